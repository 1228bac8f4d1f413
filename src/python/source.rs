//! Rows that Python reads for us, through `polars_sae._source.Source`.

use polars::prelude::{DataFrame, Schema};
use pyo3::prelude::*;
use pyo3_polars::PyDataFrame;

use super::cluster::PyCluster;
use crate::error::Result;
use crate::frame::source::Source;
use crate::frame::task::Cluster;
use crate::model::population::Known;

/// With its cluster, if it has one.
pub(super) struct PySource(Py<PyAny>, Option<PyCluster>);

impl FromPyObject<'_, '_> for PySource {
    type Error = PyErr;

    fn extract(source: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        Ok(Self(source.to_owned().unbind(), source.getattr("cluster")?.extract()?))
    }
}

pub(super) fn optional(source: &Option<PySource>) -> Option<&dyn Source> {
    source.as_ref().map(|source| source as _)
}

/// With whether it is a census, and not a frame of means.
#[derive(FromPyObject)]
pub(super) struct PyPopulation(PySource, bool);

impl PyPopulation {
    pub fn into_known(self) -> Known {
        let source = std::sync::Arc::new(self.0);
        if self.1 { Known::Census(source) } else { Known::Means(source) }
    }
}

/// Visits the items of a generator without the GIL, and then closes it. That stops its query, and
/// clears its progress line.
pub(super) fn for_each_item<T>(
    generator: &Py<PyAny>,
    extract: impl Fn(Bound<PyAny>) -> PyResult<T>,
    mut visit: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    let next =
        |py: Python| generator.bind(py).try_iter()?.next().map(|item| extract(item?)).transpose();
    let mut items = std::iter::from_fn(|| Python::attach(next).transpose());
    let visited = items.try_for_each(|item| visit(item?));
    Python::attach(|py| generator.call_method0(py, "close").map(drop))?;
    visited
}

impl Source for PySource {
    fn column_names(&self) -> Result<Vec<String>> {
        Python::attach(|py| Ok(self.0.call_method0(py, "column_names")?.extract(py)?))
    }

    fn cluster(&self) -> Option<&dyn Cluster> {
        self.1.as_ref().map(|cluster| cluster as _)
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
        let mut schema = None;
        for_each_item(
            &batches,
            |batch| batch.extract(),
            |PyDataFrame(batch)| {
                let schema = schema.get_or_insert_with(|| batch.schema().clone());
                visit(with_enums(batch, schema)?)
            },
        )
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
