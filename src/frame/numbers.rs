//! Any numeric, Decimal or Boolean column, read as `f64`. A null reads as NaN.

use num_traits::AsPrimitive;
use polars::prelude::DataType;
use polars_arrow::array::{Array, BooleanArray, PrimitiveArray};
use polars_arrow::datatypes::PhysicalType;
use polars_arrow::with_match_primitive_type_full;

use super::table::{Col, typed};
use crate::error::Result;
use crate::numeric::kernels::vectorised;

pub(crate) struct Numbers<'a> {
    pub column: &'a Col<'a>,
    /// The row after each chunk.
    ends: Vec<usize>,
    /// A Decimal's power of ten.
    divisor: f64,
}

impl<'a> Numbers<'a> {
    pub fn new(column: &'a Col<'a>) -> Result<Self> {
        let divisor = match column.dtype {
            DataType::Decimal(_, scale) => 10u128.pow(*scale as u32) as f64,
            DataType::Boolean | DataType::Null => 1.0,
            dtype if dtype.is_primitive_numeric() => 1.0,
            _ => return Err(column.wrong_type("numeric or Boolean")),
        };
        let ends = column.chunks.iter().scan(0, |end, chunk| {
            *end += chunk.len();
            Some(*end)
        });
        Ok(Self { column, ends: ends.collect(), divisor })
    }

    pub fn to_vec(&self) -> Vec<f64> {
        let mut values = vec![0.0; self.column.len()];
        self.fill(0, &mut values);
        values
    }

    /// Reads as many rows as `out` holds, from `start` on.
    pub fn fill(&self, start: usize, out: &mut [f64]) {
        let mut done = 0;
        while done < out.len() {
            let row = start + done;
            let index = self.ends.partition_point(|&end| end <= row);
            let (chunk, left) = (self.column.chunks[index], self.ends[index] - row);
            let len = left.min(out.len() - done);
            fill_from_chunk(chunk, chunk.len() - left, &mut out[done..done + len]);
            done += len;
        }
        if self.divisor != 1.0 {
            out.iter_mut().for_each(|value| *value /= self.divisor);
        }
    }
}

fn fill_from_chunk(chunk: &dyn Array, start: usize, out: &mut [f64]) {
    match chunk.dtype().to_physical_type() {
        PhysicalType::Primitive(primitive) => with_match_primitive_type_full!(primitive, |$T| {
            convert(&typed::<PrimitiveArray<$T>>(chunk).values()[start..], out)
        }),
        PhysicalType::Boolean => {
            let bits = typed::<BooleanArray>(chunk).values();
            (start..).zip(&mut *out).for_each(|(i, out)| *out = f64::from(bits.get_bit(i)));
        }
        _ => return out.fill(f64::NAN),
    }
    if let Some(validity) = chunk.validity().filter(|validity| validity.unset_bits() > 0) {
        let nulls = (start..).zip(out).filter(|(i, _)| !validity.get_bit(*i));
        nulls.for_each(|(_, out)| *out = f64::NAN);
    }
}

fn convert<T: AsPrimitive<f64>>(values: &[T], out: &mut [f64]) {
    vectorised(
        #[inline(always)]
        || out.iter_mut().zip(values).for_each(|(out, value)| *out = value.as_()),
    );
}
