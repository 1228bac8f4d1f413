//! A user's own indicators as Polars expressions, through `polars_sae._indicators.Expressions`.

use polars::prelude::{DataFrame, Float64Chunked, IntoColumn, UInt32Chunked, UInt64Chunked};
use pyo3::prelude::*;
use pyo3_polars::PyDataFrame;

use crate::error::Result;
use crate::frame::numbers::Numbers;
use crate::frame::table::Table;
use crate::model::indicators::OwnIndicators;
use crate::poverty::Populations;

/// The Python object, and the columns of the census that it needs.
#[derive(FromPyObject)]
pub(super) struct PyExpressions(Py<PyAny>, Vec<String>);

impl OwnIndicators for PyExpressions {
    fn columns(&self) -> &[String] {
        &self.1
    }

    fn keep(&self, batch: DataFrame, first: bool) -> Result<()> {
        Ok(Python::attach(|py| {
            self.0.call_method1(py, "keep", (PyDataFrame(batch), first)).map(drop)
        })?)
    }

    fn evaluate(&self, populations: Populations) -> Result<Vec<Vec<f64>>> {
        let mut numbers = Vec::with_capacity(populations.values.len());
        (0u32..).zip(&populations.ends).for_each(|(number, &end)| numbers.resize(end, number));
        let frame = PyDataFrame(DataFrame::new_infer_height(vec![
            UInt32Chunked::from_vec("population".into(), numbers).into_column(),
            Float64Chunked::from_vec("value".into(), populations.values).into_column(),
            UInt64Chunked::from_vec("unit".into(), populations.units).into_column(),
        ])?);
        let evaluate = |py: Python| self.0.call_method1(py, "evaluate", (frame,))?.extract(py);
        let PyDataFrame(values) = Python::attach(evaluate)?;
        let table = Table::of_frame(&values);
        let read = |name: &&_| Ok(Numbers::new(table.one(&format!("{name}").into())?)?.to_vec());
        values.get_column_names().iter().map(read).collect()
    }
}
