//! Types, keys and frames as plain values, for saved fits and for states that travel.
//!
//! These structures are part of the format of saved fits: see `docs/saving.md`. What is read may be
//! damaged, so it is checked before it becomes a column.

use polars::prelude::{
    Categories, Column, DataFrame, DataType, Field, FrozenCategories, IdxCa, IdxSize, IntoColumn,
    Series,
};
use polars_arrow::array::Float64Array;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::codes::{Kind, MISSING, Value};
use super::keys::{Keyed, Keys};
use super::numbers::Numbers;
use super::table::{Col, Table, type_name};
use crate::error::{Error, Result};

/// As MessagePack, with the names of the fields.
pub(crate) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    rmp_serde::to_vec_named(value).map_err(|error| Error::External(error.into()))
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let mut reader = rmp_serde::Deserializer::from_read_ref(bytes);
    reader.set_max_depth(32);
    T::deserialize(&mut reader).map_err(|error| Error::External(error.into()))
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Type {
    /// One that has no parameters, under its name in Polars.
    Plain(String),
    Decimal {
        precision: usize,
        scale: usize,
    },
    Enum(Vec<String>),
    Categorical {
        name: String,
        namespace: String,
        physical: String,
    },
}

impl Type {
    fn of(dtype: &DataType) -> Self {
        match dtype {
            &DataType::Decimal(precision, scale) => Self::Decimal { precision, scale },
            DataType::Enum(levels, _) => {
                Self::Enum(levels.categories().values_iter().map(String::from).collect())
            }
            DataType::Categorical(categories, _) => Self::Categorical {
                name: categories.name().to_string(),
                namespace: categories.namespace().to_string(),
                physical: categories.physical().as_str().into(),
            },
            _ => Self::Plain(type_name(dtype)),
        }
    }

    fn dtype(self) -> Option<DataType> {
        use DataType as T;
        match self {
            Self::Plain(name) => {
                let signed = [T::Int8, T::Int16, T::Int32, T::Int64, T::Int128];
                let unsigned = [T::UInt8, T::UInt16, T::UInt32, T::UInt64, T::UInt128];
                let others = [T::Float16, T::Float32, T::Float64, T::String, T::Date, T::Boolean];
                signed.into_iter().chain(unsigned).chain(others).find(|t| type_name(t) == name)
            }
            Self::Decimal { precision, scale } => ((1..=38).contains(&precision)
                && scale <= precision)
                .then_some(T::Decimal(precision, scale)),
            Self::Enum(levels) => FrozenCategories::new(levels.iter().map(String::as_str))
                .ok()
                .map(T::from_frozen_categories),
            Self::Categorical { name, namespace, physical } => Some(T::from_categories(
                Categories::new(name.into(), namespace.into(), physical.parse().ok()?),
            )),
        }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum StoredValue {
    Whole(i64),
    Text(String),
    /// The high and the low half.
    Wide(i64, u64),
}

impl From<&Value> for StoredValue {
    fn from(value: &Value) -> Self {
        match *value {
            Value::Text(ref text) => Self::Text(text.to_string()),
            Value::Whole(whole) => i64::try_from(whole)
                .map_or(Self::Wide((whole >> 64) as i64, whole as u64), Self::Whole),
        }
    }
}

impl StoredValue {
    /// `None` if a column of this type cannot hold it.
    fn of_type(self, dtype: &DataType) -> Option<Value> {
        let value = match self {
            Self::Whole(whole) => Value::Whole(whole.into()),
            Self::Wide(high, low) => Value::Whole(i128::from(high) << 64 | i128::from(low)),
            Self::Text(text) => Value::Text(text.into()),
        };
        let fits = match (&value, dtype) {
            (Value::Text(text), DataType::Enum(_, levels)) => levels.get_cat(text).is_some(),
            (Value::Text(_), _) => Kind::of(dtype) == Some(Kind::Text),
            (Value::Whole(whole), DataType::Decimal(precision, scale)) => {
                whole.unsigned_abs() < 10u128.pow((precision - scale) as u32)
            }
            (Value::Whole(_), _) => Kind::of(dtype) != Some(Kind::Text),
        };
        fits.then_some(value)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredKeys {
    columns: Vec<(String, Type)>,
    values: Vec<Vec<StoredValue>>,
}

impl From<Keys> for StoredKeys {
    fn from(Keys { fields, values }: Keys) -> Self {
        Self {
            columns: fields.iter().map(|f| (f.name.to_string(), Type::of(&f.dtype))).collect(),
            values: values.iter().map(|key| key.iter().map(Into::into).collect()).collect(),
        }
    }
}

impl TryFrom<StoredKeys> for Keys {
    type Error = &'static str;

    fn try_from(StoredKeys { columns, values }: StoredKeys) -> Result<Self, Self::Error> {
        let field = |(name, kind): (String, Type)| Some(Field::new(name.into(), kind.dtype()?));
        let fields: Vec<_> =
            columns.into_iter().map(field).collect::<Option<_>>().ok_or("an unknown type")?;
        let key = |key: Vec<StoredValue>| {
            let key = Some(key).filter(|key| key.len() == fields.len())?;
            key.into_iter().zip(&fields).map(|(value, field)| value.of_type(&field.dtype)).collect()
        };
        let values = values.into_iter().map(key).collect::<Option<_>>();
        Ok(Self { values: values.ok_or("a key does not fit its columns")?, fields })
    }
}

/// Columns of the types that a model can read. Each comes back with the values that a model reads.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct StoredFrame(Vec<StoredColumn>);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum StoredColumn {
    Numbers {
        name: String,
        dtype: Type,
        values: Vec<Option<f64>>,
    },
    /// The distinct values, and each row's place among them.
    Coded {
        keys: Keys,
        codes: Vec<Option<u32>>,
    },
}

impl StoredFrame {
    pub fn of(frame: &DataFrame) -> Result<Self> {
        Table::of_frame(frame).columns().map(StoredColumn::of).collect::<Result<_>>().map(Self)
    }

    pub fn into_frame(self) -> Result<DataFrame> {
        let columns = self.0.into_iter().map(StoredColumn::into_column).collect::<Result<_>>()?;
        Ok(DataFrame::new_infer_height(columns)?)
    }
}

impl StoredColumn {
    fn of(column: &Col) -> Result<Self> {
        let is_float = column.dtype.is_float();
        if !is_float && let Ok(Keyed { keys, codes, .. }) = Keyed::new(&[column], column.len()) {
            let codes = codes.into_iter().map(|code| (code != MISSING).then_some(code));
            return Ok(Self::Coded { keys, codes: codes.collect() });
        }
        let values = Numbers::new(column)?.to_vec().into_iter().zip(column.null_mask());
        Ok(Self::Numbers {
            name: column.name.into(),
            dtype: Type::of(if is_float { column.dtype } else { &DataType::Float64 }),
            values: values.map(|(value, null)| (!null).then_some(value)).collect(),
        })
    }

    fn into_column(self) -> Result<Column> {
        let unsound = || Error::Model("a column does not hold what it says".into());
        match self {
            Self::Numbers { name, dtype, values } => {
                let dtype = dtype.dtype().filter(DataType::is_float).ok_or_else(unsound)?;
                let series = Series::from_arrow(name.into(), Float64Array::from(values).boxed())?;
                Ok(series.cast(&dtype)?.into_column())
            }
            Self::Coded { keys, codes } => {
                let [distinct]: [Column; 1] = keys.columns()?.try_into().map_err(|_| unsound())?;
                let rows: IdxCa = codes.into_iter().map(|code| Some(code? as IdxSize)).collect();
                Ok(distinct.take(&rows)?)
            }
        }
    }
}
