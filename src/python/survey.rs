//! The class `Survey`.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3_polars::PyDataFrame;

use super::interpreter::Interpreter;
use super::source::{PyPopulation, PySource};
use crate::frame::options::{inputs, parse};
use crate::model::survey::Survey;

#[pyclass(frozen, name = "Survey", module = "polars_sae._native")]
pub(super) struct PySurvey(Survey);

#[pymethods]
impl PySurvey {
    #[new]
    fn new(data: PySource, options: &str) -> PyResult<Self> {
        Ok(Self(Survey::of_source(Arc::new(data), "the data", parse(options)?)?))
    }

    fn describe(&self) -> String {
        self.0.to_string()
    }

    fn direct(&self, py: Python, kind: &str, options: &str) -> PyResult<PyDataFrame> {
        Interpreter::run(py, |host| self.0.direct(parse(kind)?, &parse(options)?, host))
            .map(PyDataFrame)
    }

    fn assisted(
        &self,
        py: Python,
        kind: &str,
        population: PyPopulation,
        options: &str,
        predict: &str,
    ) -> PyResult<PyDataFrame> {
        let population = population.into_known();
        let (kind, options, predict) = (parse(kind)?, parse(options)?, parse(predict)?);
        Interpreter::run(py, |host| self.0.assisted(kind, population, &options, &predict, host))
            .map(PyDataFrame)
    }

    fn calibrate(&self, py: Python, totals: PySource, options: &str) -> PyResult<Self> {
        Interpreter::run(py, |host| self.0.calibrate_source(&totals, &parse(options)?, host))
            .map(Self)
    }

    fn compare_covariates(
        &self,
        py: Python,
        x: Vec<String>,
        census: PySource,
    ) -> PyResult<PyDataFrame> {
        Interpreter::run(py, |host| self.0.covariates(inputs(x), &census, host)).map(PyDataFrame)
    }

    fn weights(&self, py: Python, keep: Vec<String>) -> PyResult<PyDataFrame> {
        Interpreter::run(py, |_| self.0.weight_frame(&inputs(keep))).map(PyDataFrame)
    }
}
