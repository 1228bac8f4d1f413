//! Both ends of a cluster: the driver's `polars_sae._spark.Cluster`, and the work of an executor.

use polars::prelude::DataFrame;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3_polars::PyDataFrame;

use super::interpreter::Interpreter;
use super::source::{PySource, for_each_item};
use crate::error::{Error, Result};
use crate::frame::options::inputs;
use crate::frame::source::{Projection, Source};
use crate::frame::summary::Plan;
use crate::frame::task::{Cluster, Task};
use crate::model::indicators::remote::{CENSUS_TASK, reply_of_census};
use crate::model::nested_error::Logarithms;
use crate::model::survey::tasks::{Categories, Sum};

#[derive(FromPyObject)]
pub(super) struct PyCluster(Py<PyAny>);

impl Cluster for PyCluster {
    fn empty(&self, columns: &[String]) -> Result<DataFrame> {
        Python::attach(|py| {
            Ok(self.0.call_method1(py, "empty", (columns,))?.extract::<PyDataFrame>(py)?.0)
        })
    }

    fn for_each_reply(
        &self,
        columns: &[String],
        task: (&str, &[u8]),
        visit: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let replies = Python::attach(|py| self.0.call_method1(py, "replies", (columns, task)))?;
        let extract = |reply: Bound<PyAny>| Ok(reply.extract::<PyBackedBytes>()?);
        for_each_item(&replies, extract, |reply| visit(&reply))
    }
}

/// Runs a task on the rows of one partition.
#[pyfunction]
pub(super) fn reply(
    py: Python,
    rows: PySource,
    partition: u64,
    name: &str,
    task: &[u8],
) -> PyResult<Vec<u8>> {
    Interpreter::run(py, |host| {
        let all = Projection::new(&rows, "the data", &mut inputs(rows.column_names()?))?;
        match name {
            Plan::NAME => all.reply::<Plan>(task),
            Logarithms::NAME => all.reply::<Logarithms>(task),
            Sum::NAME => all.reply::<Sum>(task),
            Categories::NAME => all.reply::<Categories>(task),
            CENSUS_TASK => reply_of_census(&rows, partition, task, host),
            _ => Err(Error::option("name", format!("there is no task `{name}`"))),
        }
    })
}
