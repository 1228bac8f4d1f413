//! The columns that every estimator gives, with their intervals.

use polars::prelude::{
    ArrowDataType, ArrowField, Column, DataFrame, DataType, Field, IntoColumn, PlSmallStr, Series,
};
use polars_arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, StructArray};
use polars_arrow::bitmap::Bitmap;

use super::selection::Selection;
use crate::error::{Error, Result};
use crate::numeric::random::normal_quantile;

/// The columns after the keys, before a model's own.
const COMMON: [&str; 7] = ["estimate", "mse", "cv", "lower", "upper", "n", "sampled"];

/// The columns that hold whole numbers.
const COUNTS: [&str; 3] = ["n", "df", "dropped"];

/// Marks an MSE that is not the method's own. It is 0 or 1 until it becomes a Boolean column.
pub(crate) const FALLBACK: &str = "mse_fallback";

/// The type of a result whose model adds these numeric columns.
pub(crate) fn dtype(own: &[&'static str]) -> DataType {
    let field = |&name: &&'static str| match name {
        _ if COUNTS.contains(&name) => Field::new(name.into(), DataType::Int64),
        "sampled" | FALLBACK => Field::new(name.into(), DataType::Boolean),
        _ => Field::new(name.into(), DataType::Float64),
    };
    DataType::Struct(COMMON.iter().chain(own).map(field).collect())
}

/// Figures for some areas. NaN stands for null.
pub(crate) struct Results {
    pub estimate: Vec<f64>,
    pub mse: Vec<f64>,
    /// The lower and the upper bounds. `None` is the normal interval.
    pub interval: Option<(Vec<f64>, Vec<f64>)>,
    pub n: Vec<f64>,
    pub sampled: Vec<bool>,
    /// The model's own columns.
    pub own: Vec<(&'static str, Vec<f64>)>,
}

impl Results {
    /// Estimates that rest on no sample of the area's own.
    pub fn of(estimate: Vec<f64>, mse: Vec<f64>) -> Result<Self> {
        if !estimate.iter().all(|value| value.is_finite()) || mse.contains(&f64::INFINITY) {
            return Err(Error::overflow());
        }
        let (n, sampled) = (vec![f64::NAN; mse.len()], vec![false; mse.len()]);
        Ok(Self { estimate, mse, interval: None, n, sampled, own: vec![] })
    }

    /// Puts the areas at the selected rows of a table, with nulls in the others.
    pub fn scatter(self, rows: &Selection) -> Self {
        let scatter = |values| rows.scatter(values, f64::NAN);
        Self {
            estimate: scatter(self.estimate),
            mse: scatter(self.mse),
            interval: self.interval.map(|(lower, upper)| (scatter(lower), scatter(upper))),
            n: scatter(self.n),
            sampled: rows.scatter(self.sampled, false),
            own: self.own.into_iter().map(|(name, values)| (name, scatter(values))).collect(),
        }
    }

    /// Leaves out one of the model's own columns.
    pub fn without(mut self, name: &str) -> Self {
        self.own.retain(|column| column.0 != name);
        self
    }

    fn names(&self) -> Vec<&'static str> {
        self.own.iter().map(|column| column.0).collect()
    }

    /// A figure of each estimate and its standard error.
    fn derived(&self, formula: impl Fn(f64, f64) -> f64) -> Vec<f64> {
        let pairs = self.estimate.iter().zip(&self.mse);
        pairs.map(|(&estimate, mse)| formula(estimate, mse.sqrt())).collect()
    }

    fn normal_interval(&self, level: f64) -> (Vec<f64>, Vec<f64>) {
        let z = normal_quantile(level);
        (
            self.derived(|estimate, error| estimate - z * error),
            self.derived(|estimate, error| estimate + z * error),
        )
    }

    fn into_arrays(mut self, level: f64) -> Vec<ArrayRef> {
        let cv = self.derived(|estimate, error| error / estimate.abs());
        let (lower, upper) = self.interval.take().unwrap_or_else(|| self.normal_interval(level));
        let array = |(name, values): (&str, Vec<f64>)| match COUNTS.contains(&name) {
            true => {
                let counts =
                    Int64Array::from_vec(values.iter().map(|&count| count as i64).collect());
                counts.with_validity(validity(&values)).boxed()
            }
            false if name == FALLBACK => {
                BooleanArray::from_trusted_len_values_iter(values.iter().map(|&flag| flag == 1.0))
                    .boxed()
            }
            false => floats(values),
        };
        let figures = COMMON.into_iter().zip([self.estimate, self.mse, cv, lower, upper, self.n]);
        let sampled = BooleanArray::from_slice(self.sampled).boxed();
        figures.map(array).chain([sampled]).chain(self.own.into_iter().map(array)).collect()
    }

    pub fn into_struct(self, level: f64) -> Result<Series> {
        let (names, len) = (COMMON.into_iter().chain(self.names()), self.estimate.len());
        let arrays = self.into_arrays(level);
        let field = |(name, array): (&'static str, &ArrayRef)| {
            ArrowField::new(PlSmallStr::from_static(name), array.dtype().clone(), true)
        };
        let dtype = ArrowDataType::Struct(names.zip(&arrays).map(field).collect());
        let array = StructArray::try_new(dtype, len, arrays, None)?;
        Ok(Series::from_arrow(PlSmallStr::EMPTY, array.boxed())?)
    }

    pub fn into_frame(self, keys: Vec<Column>, level: f64) -> Result<DataFrame> {
        let names = COMMON.into_iter().chain(self.names());
        let column =
            |(name, array): (&str, _)| Ok(Series::from_arrow(name.into(), array)?.into_column());
        beside_keys(keys, names.zip(self.into_arrays(level)).map(column).collect::<Result<_>>()?)
    }
}

/// A frame of the user's key columns and ours.
pub(crate) fn beside_keys(mut keys: Vec<Column>, columns: Vec<Column>) -> Result<DataFrame> {
    if let Some(key) = keys.iter().find(|key| columns.iter().any(|c| c.name() == key.name())) {
        let problem = "cannot be a key, because the result has a column of that name; rename it";
        return Err(Error::column(key.name().as_str(), problem));
    }
    keys.extend(columns);
    Ok(DataFrame::new_infer_height(keys)?)
}

/// The same, where ours are numbers.
pub(crate) fn with_floats<'a>(
    keys: Vec<Column>,
    columns: impl IntoIterator<Item = (&'a str, Vec<f64>)>,
) -> Result<DataFrame> {
    let column = |(name, values)| Ok(float_series(name, values)?.into_column());
    beside_keys(keys, columns.into_iter().map(column).collect::<Result<_>>()?)
}

fn validity(values: &[f64]) -> Option<Bitmap> {
    let complete = values.iter().fold(true, |all, value| all & value.is_finite());
    (!complete).then(|| values.iter().map(|value| value.is_finite()).collect())
}

/// A column with nulls wherever there is no finite value.
pub(crate) fn float_series(name: &str, values: Vec<f64>) -> Result<Series> {
    Ok(Series::from_arrow(name.into(), floats(values))?)
}

/// An array with nulls wherever there is no finite value.
fn floats(values: Vec<f64>) -> ArrayRef {
    let validity = validity(&values);
    Float64Array::from_vec(values).with_validity(validity).boxed()
}
