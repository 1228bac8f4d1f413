//! Keys of one or several columns, which match by value whatever their types.

use num_traits::NumCast;
use polars::prelude::{AnyValue, Column, CompatLevel, DataType, Field, IntoColumn, Series};
use polars_arrow::array::{ArrayRef, BooleanArray, PrimitiveArray, Utf8ViewArray};
use polars_arrow::datatypes::PhysicalType;
use polars_arrow::with_match_primitive_type_full;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::codes::{Codes, Kind, MISSING, Value, encode_pairs, rank};
use super::key_index::KeyIndex;
use super::selection::Selection;
use super::stored::StoredKeys;
use super::table::{Col, type_name};
use crate::error::{EXAMPLES, Error, Result, counted, listed};

/// A value for each key column.
pub(crate) type Key = SmallVec<[Value; 1]>;

/// Distinct keys, with the names and types of their columns.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "StoredKeys", try_from = "StoredKeys")]
pub(crate) struct Keys {
    pub fields: Vec<Field>,
    pub values: Vec<Key>,
}

impl Keys {
    /// A key as a message shows it: `12`, `"north"` or `(2024, "north")`.
    pub fn label(&self, index: usize) -> String {
        self.part_label(index, self.fields.len())
    }

    /// The label of a key's first `columns` values.
    pub fn part_label(&self, index: usize, columns: usize) -> String {
        let parts = self.values[index][..columns].iter().zip(&self.fields).map(|pair| match pair {
            (Value::Text(text), _) => format!("{:?}", text.as_str()),
            (value, field) => text(value, &field.dtype),
        });
        match parts.collect::<Vec<_>>().as_slice() {
            [] => "the whole table".into(),
            [only] => only.clone(),
            parts => format!("({})", parts.join(", ")),
        }
    }

    /// The labels of the first few of these keys, and the number of the others.
    pub fn labels(&self, indices: &[usize]) -> String {
        listed(indices.iter().map(|&index| self.label(index)), EXAMPLES)
    }

    /// A key of one column as plain text.
    pub fn text(&self, index: usize) -> String {
        text(&self.values[index][0], &self.fields[0].dtype)
    }

    /// The names of the key columns, as one.
    pub fn name(&self) -> String {
        let names: Vec<_> = self.fields.iter().map(|field| field.name.as_str()).collect();
        names.join("`, `")
    }

    /// The indices of all keys, in sorted order.
    pub fn order(&self) -> Vec<usize> {
        let mut indices: Vec<_> = (0..self.values.len()).collect();
        self.sort(&mut indices, |index| index);
        indices
    }

    /// Sorts anything by its key, an Enum in its own order.
    pub fn sort(&self, items: &mut [usize], key_of: impl Fn(usize) -> usize) {
        let key = |item| &self.values[key_of(item)];
        if self.fields.iter().any(|field| field.dtype.is_enum()) {
            items.sort_by_cached_key(|&item| {
                let parts = key(item).iter().zip(&self.fields);
                parts.map(|(value, field)| (rank(&field.dtype, value), value)).collect::<Vec<_>>()
            });
        } else if items.iter().all(|&item| as_integer(key(item)).is_some()) {
            items.sort_by_cached_key(|&item| as_integer(key(item)));
        } else {
            items.sort_unstable_by_key(|&item| key(item));
        }
    }

    /// The distinct keys in some of the columns, and the place of each of ours among them.
    pub fn project(&self, columns: &[usize]) -> (Self, Vec<usize>) {
        let fields: Vec<_> = columns.iter().map(|&j| self.fields[j].clone()).collect();
        let part = |key: &Key| columns.iter().map(|&j| key[j].clone()).collect();
        let parts = Self { fields: vec![], values: self.values.iter().map(part).collect() };
        let mut keys = Self { fields, values: vec![] };
        let places = KeyIndex::default().absorb(&mut keys, parts);
        (keys, places)
    }

    /// The same, with the distinct keys sorted.
    pub fn project_sorted(&self, columns: &[usize]) -> (Self, Vec<usize>) {
        let (mut keys, places) = self.project(columns);
        let (order, mut ranks) = (keys.order(), vec![0; keys.values.len()]);
        order.iter().enumerate().for_each(|(rank, &key)| ranks[key] = rank);
        keys.values = order.iter().map(|&key| std::mem::take(&mut keys.values[key])).collect();
        (keys, places.into_iter().map(|key| ranks[key]).collect())
    }

    /// The place of a column among ours.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| field.name == name)
    }

    /// Where each of our keys is in `others`. Ours are those of a `frame`, and the `problem` says what
    /// the ones that are not found are.
    pub fn require_in(&self, others: &Self, frame: &str, problem: &str) -> Result<Vec<usize>> {
        if let Some((ours, theirs)) = self.mismatch(others) {
            let (name, ours, theirs) =
                (&ours.name, type_name(&ours.dtype), type_name(&theirs.dtype));
            let problem = format!(
                "of {frame} is {ours}, and cannot match keys that are {theirs}; cast one of them"
            );
            return Err(Error::column(name.as_str(), problem));
        }
        let positions = self.positions_in(others)?;
        let missing: Vec<_> =
            (0..positions.len()).filter(|&key| positions[key].is_none()).collect();
        positions.into_iter().collect::<Option<_>>().ok_or_else(|| {
            let (count, labels) = (counted(missing.len() as u64, "key"), self.labels(&missing));
            Error::data(self.name(), format!("of {frame} has {count} {problem}: {labels}"))
        })
    }

    /// The first two columns whose kinds differ.
    fn mismatch<'a>(&'a self, other: &'a Self) -> Option<(&'a Field, &'a Field)> {
        self.fields
            .iter()
            .zip(&other.fields)
            .find(|(a, b)| Kind::of(&a.dtype) != Kind::of(&b.dtype))
    }

    /// Refuses columns whose kinds differ from those of the `sample`'s.
    pub fn check_kinds(&self, sample: &Self) -> Result<()> {
        let Some((ours, theirs)) = self.mismatch(sample) else { return Ok(()) };
        let (ours, name, theirs) = (type_name(&ours.dtype), &ours.name, type_name(&theirs.dtype));
        let problem = format!(
            "is {theirs} in the sample but {ours} in the population, so its keys cannot match; \
             cast one of them"
        );
        Err(Error::column(name.as_str(), problem))
    }

    /// Where each of our keys is in `sample`, whose columns must be of the same kinds.
    pub fn positions_in(&self, sample: &Self) -> Result<Vec<Option<usize>>> {
        self.check_kinds(sample)?;
        let index = KeyIndex::of(sample);
        Ok(self.values.iter().map(|key| index.get(key)).collect())
    }

    /// A key for each response of each, in the further column `response`.
    pub fn with_responses(&self, names: &[String]) -> Self {
        let with = |key: &Key, name: &String| {
            key.iter().cloned().chain([Value::Text(name.as_str().into())]).collect()
        };
        Self {
            fields: self
                .fields
                .iter()
                .cloned()
                .chain([Field::new("response".into(), DataType::String)])
                .collect(),
            values: self
                .values
                .iter()
                .flat_map(|key| names.iter().map(move |name| with(key, name)))
                .collect(),
        }
    }

    /// Some of them, in this order.
    pub fn take(&self, indices: &[usize]) -> Self {
        let values = indices.iter().map(|&index| self.values[index].clone()).collect();
        Self { fields: self.fields.clone(), values }
    }

    /// All of them as columns.
    pub fn columns(&self) -> Result<Vec<Column>> {
        self.to_columns(&(0..self.values.len()).collect::<Vec<_>>())
    }

    /// These keys as columns of the user's own names and types.
    pub fn to_columns(&self, indices: &[usize]) -> Result<Vec<Column>> {
        let column = |(j, field): (usize, &Field)| {
            let values = indices.iter().map(|&index| &self.values[index][j]);
            let series = Series::from_arrow(field.name.clone(), to_array(&field.dtype, values))?;
            Ok(series.cast(&field.dtype)?.into_column())
        };
        self.fields.iter().enumerate().map(column).collect()
    }
}

/// The key's value, if it is one integer of an ordinary size.
#[inline]
pub(super) fn as_integer(key: &[Value]) -> Option<i64> {
    if let [Value::Whole(value)] = key { i64::try_from(*value).ok() } else { None }
}

fn text(value: &Value, dtype: &DataType) -> String {
    match (value, dtype) {
        (Value::Text(text), _) => text.to_string(),
        // Beyond some 260,000 years a date has no name in the calendar.
        (Value::Whole(days @ -90_000_000..90_000_000), DataType::Date) => {
            AnyValue::Date(*days as i32).to_string()
        }
        (Value::Whole(value), DataType::Boolean) => (*value == 1).to_string(),
        (Value::Whole(value), _) => value.to_string(),
    }
}

fn to_array<'a>(dtype: &DataType, values: impl ExactSizeIterator<Item = &'a Value>) -> ArrayRef {
    let whole = |value: &Value| match (value, dtype) {
        (Value::Whole(value), DataType::Decimal(_, scale)) => value * 10i128.pow(*scale as u32),
        (Value::Whole(value), _) => *value,
        (Value::Text(_), _) => unreachable!("a column of numbers has no text"),
    };
    let arrow_type = dtype.to_arrow(CompatLevel::newest());
    match arrow_type.to_physical_type() {
        PhysicalType::Primitive(primitive) => with_match_primitive_type_full!(primitive, |$T| {
            let values = values.map(|value| <$T as NumCast>::from(whole(value)).unwrap_or_default());
            PrimitiveArray::from_vec(values.collect()).to(arrow_type).boxed()
        }),
        PhysicalType::Boolean => {
            BooleanArray::from_slice(values.map(|value| whole(value) == 1).collect::<Vec<_>>())
                .boxed()
        }
        _ => {
            let texts = values.map(|value| match value {
                Value::Text(text) => text.as_str(),
                Value::Whole(_) => unreachable!("a column of text has no numbers"),
            });
            Utf8ViewArray::from_slice_values(texts.collect::<Vec<_>>()).boxed()
        }
    }
}

/// A table's rows, each with its key. With no key columns, all rows share one empty key.
pub(crate) struct Keyed {
    pub keys: Keys,
    /// For each row, an index into the keys, or [`MISSING`].
    pub codes: Vec<u32>,
    /// How many nulls each key column has.
    pub missing: Vec<u64>,
}

impl Keyed {
    pub fn new(columns: &[&Col], height: usize) -> Result<Self> {
        for (j, column) in columns.iter().enumerate() {
            if columns[..j].iter().any(|earlier| earlier.name == column.name) {
                return Err(Error::column(column.name, "is given twice as a key"));
            }
        }
        Self::with_repeats(columns, height)
    }

    /// For keys that no result shows, where a column may serve twice.
    pub fn with_repeats(columns: &[&Col], height: usize) -> Result<Self> {
        let mut missing = Vec::with_capacity(columns.len());
        let mut keyed: Option<(Vec<u32>, Vec<Key>)> = None;
        for column in columns {
            let next = Codes::new(column)?;
            missing.push(next.codes.iter().filter(|&&code| code == MISSING).count() as u64);
            keyed = Some(match keyed {
                None => (next.codes, next.values.into_iter().map(|v| Key::from_buf([v])).collect()),
                Some((codes, keys)) => {
                    let (codes, pairs) = encode_pairs(&codes, next.codes, next.values.len());
                    let key = |(a, b): (u32, u32)| {
                        keys[a as usize].iter().chain([&next.values[b as usize]]).cloned().collect()
                    };
                    (codes, pairs.into_iter().map(key).collect())
                }
            });
        }
        let (codes, values) = keyed.unwrap_or_else(|| (vec![0; height], vec![Key::new()]));
        let fields = columns.iter().map(|column| column.field()).collect();
        Ok(Self { keys: Keys { fields, values }, codes, missing })
    }

    /// A row for each key.
    pub fn of_each(keys: Keys) -> Self {
        let (codes, missing) =
            ((0..keys.values.len() as u32).collect(), vec![0; keys.fields.len()]);
        Self { keys, codes, missing }
    }

    pub fn has_keys(&self) -> bool {
        !self.keys.fields.is_empty()
    }

    /// How a message refers to a row: by its key, or else by its number.
    pub fn label(&self, row: usize) -> String {
        match self.codes[row] {
            _ if !self.has_keys() => format!("row {row}"),
            MISSING => "null".into(),
            code => self.keys.label(code as usize),
        }
    }

    /// The labels of the first few of these rows, and the number of the others.
    pub fn labels(&self, rows: &[usize]) -> String {
        listed(rows.iter().map(|&row| self.label(row)), EXAMPLES)
    }

    /// The same for places of a selection.
    pub fn labels_at(&self, rows: &Selection, places: &[usize]) -> String {
        self.labels(&places.iter().map(|&place| rows.row(place)).collect::<Vec<_>>())
    }

    /// Refuses a key that is in several rows.
    pub fn check_unique(&self) -> Result<()> {
        if !self.has_keys() || self.keys.values.len() == self.codes.len() {
            return Ok(());
        }
        let mut counts = vec![0usize; self.keys.values.len()];
        let present = self.codes.iter().filter(|&&code| code != MISSING);
        present.for_each(|&code| counts[code as usize] += 1);
        let repeated: Vec<_> = (0..counts.len()).filter(|&key| counts[key] > 1).collect();
        if repeated.is_empty() {
            return Ok(());
        }
        let labels = self.keys.labels(&repeated);
        let areas = counted(repeated.len() as u64, "repeated area");
        Err(Error::data(
            self.keys.name(),
            format!("has {areas}, where each must have one row: {labels}"),
        ))
    }

    /// The same rows in the order of their keys, none of which may be missing.
    pub fn sorted(&self, selection: &Selection) -> Selection {
        let mut rows: Vec<_> = selection.rows().collect();
        self.keys.sort(&mut rows, |row| self.codes[row] as usize);
        Selection::of(rows, self.codes.len())
    }

    /// The key of each of these rows.
    pub fn keys_of(&self, selection: &Selection) -> Keys {
        let values = selection.rows().map(|row| self.keys.values[self.codes[row] as usize].clone());
        Keys { fields: self.keys.fields.clone(), values: values.collect() }
    }

    /// The key columns of these rows.
    pub fn to_columns(&self, selection: &Selection) -> Result<Vec<Column>> {
        let indices: Vec<_> = selection.rows().map(|row| self.codes[row] as usize).collect();
        self.keys.to_columns(&indices)
    }
}
