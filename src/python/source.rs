//! Rows that Python reads for us, through `polars_sae._source.Source`.

use polars::prelude::{DataFrame, Schema};
use pyo3::prelude::*;
use pyo3_polars::PyDataFrame;

use crate::error::Result;
use crate::frame::source::Source;

#[derive(FromPyObject)]
pub(super) struct PySource(Py<PyAny>);

impl Source for PySource {
    fn column_names(&self) -> Result<Vec<String>> {
        Python::attach(|py| Ok(self.0.call_method0(py, "column_names")?.extract(py)?))
    }

    fn expect_rereading(&self) -> Result<()> {
        Ok(Python::attach(|py| self.0.call_method0(py, "expect_rereading").map(drop))?)
    }

    fn collect(&self, columns: &[String]) -> Result<DataFrame> {
        Python::attach(|py| {
            Ok(self.0.call_method1(py, "collect", (columns,))?.extract::<PyDataFrame>(py)?.0)
        })
    }

    fn for_each_batch(
        &self,
        columns: &[String],
        rows: usize,
        visit: &mut dyn FnMut(DataFrame) -> Result<()>,
    ) -> Result<()> {
        let batches = Python::attach(|py| self.0.call_method1(py, "batches", (columns, rows)))?;
        let next = |py: Python| {
            let batch = batches.bind(py).try_iter()?.next();
            batch.map(|batch| batch?.extract::<PyDataFrame>()).transpose()
        };
        let mut schema = None;
        let visited =
            std::iter::from_fn(|| Python::attach(next).transpose()).try_for_each(|batch| {
                let batch = batch?.0;
                let schema = schema.get_or_insert_with(|| batch.schema().clone());
                visit(with_enums(batch, schema)?)
            });
        // Closing the generator stops the query and clears the progress line.
        Python::attach(|py| batches.call_method0(py, "close").map(drop))?;
        visited
    }
}

/// Gives the Enum columns of the first batch, which later ones bring as codes, their type again.
#[expect(unsafe_code)]
fn with_enums(mut batch: DataFrame, schema: &Schema) -> Result<DataFrame> {
    for (name, dtype) in schema.iter().filter(|(_, dtype)| dtype.is_enum()) {
        let codes = batch.column(name)?;
        if codes.dtype() == &dtype.to_physical() {
            // SAFETY: these are the physical values of a column of this very type.
            let column = unsafe { codes.from_physical_unchecked(dtype) }?;
            batch.with_column(column)?;
        }
    }
    Ok(batch)
}
