//! Rows that Python reads for us, through `polars_sae._source.Source`.

use polars::prelude::DataFrame;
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
        let visited = std::iter::from_fn(|| Python::attach(next).transpose())
            .try_for_each(|batch| visit(batch?.0));
        // Closing the generator stops the query and clears the progress line.
        Python::attach(|py| batches.call_method0(py, "close").map(drop))?;
        visited
    }
}
