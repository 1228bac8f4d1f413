//! The fitted models, and the functions that read a whole frame.

use polars::prelude::DataFrame;
use pyo3::prelude::*;
use pyo3_polars::PyDataFrame;
use serde::Serialize;

use super::indicators::PyExpressions;
use super::interpreter::Interpreter;
use super::source::PySource;
use crate::error::Error;
use crate::frame::options::parse;
use crate::model::fit::FitSummary;
use crate::model::moments;
use crate::model::nested_error::NestedError;
use crate::model::publish::Frames;
use crate::model::spree::of_sources;

/// What `polars_sae._fit.Fit` shows: the record and the options as JSON, the coefficients, and the
/// printed summary.
pub(super) type Description = (String, String, PyDataFrame, String);

pub(super) fn describe(summary: &FitSummary, options: &impl Serialize) -> PyResult<Description> {
    let failed = |error: serde_json::Error| Error::External(error.into());
    Ok((
        serde_json::to_string(summary).map_err(failed)?,
        serde_json::to_string(options).map_err(failed)?,
        PyDataFrame(summary.coefficients()?),
        summary.to_string(),
    ))
}

/// The `areas` and the `differences` of a prediction.
#[derive(FromPyObject)]
pub(super) struct PyFrames(Option<PySource>, Option<PySource>);

impl PyFrames {
    pub fn get(&self) -> Frames<'_> {
        let areas = self.0.as_ref().map(|frame| frame as _);
        Frames { areas, differences: self.1.as_ref().map(|frame| frame as _) }
    }
}

#[pyclass(frozen, name = "NestedError", module = "polars_sae._native")]
pub(super) struct PyNestedError(pub NestedError);

#[pymethods]
impl PyNestedError {
    #[new]
    fn fit(py: Python, data: PySource, options: &str) -> PyResult<Self> {
        Interpreter::run(py, |host| NestedError::fit_source(&data, parse(options)?, host)).map(Self)
    }

    fn to_bytes(&self, py: Python, rows: bool) -> PyResult<Vec<u8>> {
        Interpreter::run(py, |_| self.0.to_bytes(rows))
    }

    fn describe(&self) -> PyResult<Description> {
        describe(self.0.summary(), self.0.options())
    }

    fn predict_means(
        &self,
        py: Python,
        means: PySource,
        frames: PyFrames,
        options: &str,
    ) -> PyResult<PyDataFrame> {
        Interpreter::run(py, |host| {
            self.0.predict_means(&means, frames.get(), &parse(options)?, host)
        })
        .map(PyDataFrame)
    }

    fn predict_census(
        &self,
        py: Python,
        census: PySource,
        frames: PyFrames,
        options: &str,
    ) -> PyResult<PyDataFrame> {
        Interpreter::run(py, |host| {
            self.0.predict_census(&census, frames.get(), &parse(options)?, host)
        })
        .map(PyDataFrame)
    }

    fn indicators(
        &self,
        py: Python,
        census: PySource,
        survey: Option<PySource>,
        options: &str,
        own: PyExpressions,
    ) -> PyResult<PyDataFrame> {
        Interpreter::run(py, |host| {
            let survey = survey.as_ref().map(|survey| survey as _);
            self.0.indicators_of(&census, survey, &parse(options)?, &own, host).map(PyDataFrame)
        })
    }
}

#[pyfunction]
pub(super) fn area_moments(py: Python, data: PySource, options: &str) -> PyResult<PyDataFrame> {
    Interpreter::run(py, |host| moments::of_source(&data, parse(options)?, host)).map(PyDataFrame)
}

/// The columns to add to the census table.
#[pyfunction]
pub(super) fn spree(
    py: Python,
    census: PySource,
    margins: Vec<(PySource, String)>,
    options: &str,
) -> PyResult<PyDataFrame> {
    Interpreter::run(py, |host| {
        let margins = margins.into_iter().map(|(frame, margin)| Ok((frame, parse(&margin)?)));
        let margins = margins.collect::<Result<Vec<_>, Error>>()?;
        let columns = of_sources(&census, &margins, &parse(options)?, host)?;
        Ok(PyDataFrame(DataFrame::new_infer_height(columns)?))
    })
}
