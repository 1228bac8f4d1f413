//! A column of keys or levels as its distinct values, and a code for each row.

use std::hash::Hash;

use num_traits::{AsPrimitive, ToPrimitive};
use polars::prelude::{DataType, PlHashMap, PlSmallStr};
use polars_arrow::array::{Array, BooleanArray, PrimitiveArray, Utf8ViewArray};
use polars_arrow::datatypes::PhysicalType;
use polars_arrow::types::NativeType;
use polars_arrow::with_match_primitive_type_full;

use super::table::{Col, typed};
use crate::error::{Error, Result};
use crate::numeric::kernels::{BLOCK, vectorised};

/// The code of a null or NaN.
pub(crate) const MISSING: u32 = u32::MAX;

/// A value, free of the type that held it. Dates and Booleans are whole numbers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Value {
    Whole(i128),
    Text(PlSmallStr),
}

/// Values can match only within one kind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Number,
    Text,
    Date,
    Boolean,
}

impl Kind {
    pub fn of(dtype: &DataType) -> Option<Self> {
        match dtype {
            DataType::String | DataType::Categorical(..) | DataType::Enum(..) => Some(Self::Text),
            DataType::Date => Some(Self::Date),
            DataType::Boolean => Some(Self::Boolean),
            _ => (dtype.is_primitive_numeric() || dtype.is_decimal()).then_some(Self::Number),
        }
    }
}

/// Where text comes in an Enum's order. It is 0 for other types, which sort by value.
pub(crate) fn rank(dtype: &DataType, value: &Value) -> u32 {
    match (dtype, value) {
        (DataType::Enum(_, mapping), Value::Text(text)) => mapping.get_cat(text).unwrap_or(0),
        _ => 0,
    }
}

pub(crate) struct Codes {
    /// For each row, an index into `values`, or [`MISSING`].
    pub codes: Vec<u32>,
    /// In order of first appearance.
    pub values: Vec<Value>,
}

impl Codes {
    pub fn new(column: &Col) -> Result<Self> {
        if Kind::of(column.dtype).is_none() {
            return Err(
                column.wrong_type("whole numbers, String, Categorical, Enum, Date or Boolean")
            );
        }
        let physical = column.chunks.first().map(|chunk| chunk.dtype().to_physical_type());
        let mut coded = match physical {
            Some(PhysicalType::Primitive(primitive)) => {
                with_match_primitive_type_full!(primitive, |$T| of_numbers::<$T>(column)?)
            }
            Some(PhysicalType::Boolean) => {
                let rows = column.chunks.iter().flat_map(|&c| typed::<BooleanArray>(c).iter());
                let (codes, values) = encode(column.len(), rows);
                Self {
                    codes,
                    values: values.into_iter().map(|bit| Value::Whole(bit.into())).collect(),
                }
            }
            _ => of_text(column),
        };
        for value in &mut coded.values {
            let Value::Whole(physical) = *value else { break };
            match column.dtype {
                DataType::Categorical(_, mapping) | DataType::Enum(_, mapping) => {
                    let text = mapping.cat_to_str(physical as u32);
                    *value = Value::Text(text.expect("a code is in its own mapping").into());
                }
                DataType::Decimal(_, scale) => {
                    let one = 10i128.pow(*scale as u32);
                    if physical % one != 0 {
                        return Err(not_whole(column, physical as f64 / one as f64));
                    }
                    *value = Value::Whole(physical / one);
                }
                _ => break,
            }
        }
        Ok(coded)
    }
}

/// Codes anything by hashing, and returns the distinct items in order of first appearance.
pub(crate) fn encode<T: Copy + Eq + Hash>(
    len: usize,
    rows: impl Iterator<Item = Option<T>>,
) -> (Vec<u32>, Vec<T>) {
    let (mut known, mut distinct) = (PlHashMap::default(), Vec::new());
    let mut codes = Vec::with_capacity(len);
    rows.for_each(|row| {
        codes.push(row.map_or(MISSING, |item| {
            *known.entry(item).or_insert_with(|| {
                distinct.push(item);
                distinct.len() as u32 - 1
            })
        }));
    });
    (codes, distinct)
}

/// The same for the pairs of two columns' codes. The second column has `count` values.
pub(crate) fn encode_pairs(
    first: &[u32],
    second: Vec<u32>,
    count: usize,
) -> (Vec<u32>, Vec<(u32, u32)>) {
    // Clusters within strata, or counties within states, mostly have codes of their own.
    let mut parents = vec![MISSING; count];
    let nested = first.iter().zip(&second).all(|(&a, &b)| match parents.get_mut(b as usize) {
        Some(parent) if a != MISSING => *parent == a || std::mem::replace(parent, a) == MISSING,
        _ => false,
    });
    if nested {
        return (second, parents.into_iter().zip(0..).collect());
    }
    let pairs = first.iter().zip(second);
    encode(first.len(), pairs.map(|(&a, b)| (a != MISSING && b != MISSING).then_some((a, b))))
}

fn of_text(column: &Col) -> Codes {
    // A short string lies within its view, which is quicker to hash and compare than a slice is.
    let (mut short, mut long) = (foldhash::HashMap::default(), foldhash::HashMap::default());
    let (mut codes, mut values) = (Vec::with_capacity(column.len()), Vec::new());
    for &chunk in &column.chunks {
        let array = typed::<Utf8ViewArray>(chunk);
        let validity = array.validity();
        for (i, view) in array.views().iter().enumerate() {
            let mut new = || {
                values.push(Value::Text(array.value(i).into()));
                values.len() as u32 - 1
            };
            codes.push(if validity.is_some_and(|validity| !validity.get_bit(i)) {
                MISSING
            } else if !view.is_inline() {
                *long.entry(array.value(i)).or_insert_with(new)
            } else if let Some(&code) = short.get(&view.as_u128()) {
                code
            } else {
                *short.entry(view.as_u128()).or_insert(new())
            });
        }
    }
    Codes { codes, values }
}

fn of_numbers<T>(column: &Col) -> Result<Codes>
where
    T: NativeType + PartialOrd + ToPrimitive + AsPrimitive<f64>,
{
    let chunks = || column.chunks.iter().map(|&chunk| typed::<PrimitiveArray<T>>(chunk));
    if !column.dtype.is_float()
        && column.chunks.iter().all(|chunk| chunk.null_count() == 0)
        && let Some(codes) =
            of_dense_integers(&chunks().map(|c| c.values().as_slice()).collect::<Vec<_>>())
    {
        return Ok(codes);
    }
    let mut broken = None;
    let rows = chunks().flat_map(|chunk| chunk.iter()).map(|row| {
        let (value, float): (_, f64) = (row?, row?.as_());
        let whole = value.to_i128().filter(|_| float.fract() == 0.0);
        if whole.is_none() && !float.is_nan() {
            broken.get_or_insert(float);
        }
        whole
    });
    let (codes, distinct) = encode(column.len(), rows);
    match broken {
        Some(value) => Err(not_whole(column, value)),
        None => Ok(Codes { codes, values: distinct.into_iter().map(Value::Whole).collect() }),
    }
}

/// Codes integers through a table, if their range is no more than a few times their number.
fn of_dense_integers<T: Copy + PartialOrd + ToPrimitive>(chunks: &[&[T]]) -> Option<Codes> {
    let len: usize = chunks.iter().map(|chunk| chunk.len()).sum();
    let first = *chunks.iter().find_map(|chunk| chunk.first())?;
    let (low, high) = vectorised(
        #[inline(always)]
        || {
            let (mut low, mut high) = (first, first);
            for chunk in chunks {
                for &value in *chunk {
                    low = if value < low { value } else { low };
                    high = if value > high { value } else { high };
                }
            }
            (low, high)
        },
    );
    let low = low.to_i64()?;
    let range = usize::try_from(high.to_i64()?.checked_sub(low)?).ok()?;
    if range > 4 * len + 1024 {
        return None;
    }
    let (mut known, mut values) = (vec![MISSING; range + 1], Vec::new());
    let mut codes = Vec::with_capacity(len);
    // The codes are looked up apart from the search for new values, which ends once all have come.
    for block in chunks.iter().flat_map(|chunk| chunk.chunks(BLOCK)) {
        let places = block.iter().map(|value| (value.to_i64().unwrap_or(low) - low) as usize);
        if values.len() <= range {
            for place in places.clone() {
                if known[place] == MISSING {
                    known[place] = values.len() as u32;
                    values.push(Value::Whole((low + place as i64).into()));
                }
            }
        }
        let known = known.as_slice();
        codes.extend(places.map(move |place| known[place]));
    }
    Some(Codes { codes, values })
}

fn not_whole(column: &Col, value: f64) -> Error {
    Error::data(column.name, format!("is a key and must hold whole numbers, but has {value}"))
}
