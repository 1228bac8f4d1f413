//! One class for the fit of any model, and the ways to save and compare fits.

use std::path::{Path, PathBuf};

use pyo3::prelude::*;
use pyo3_polars::PyDataFrame;

use super::indicators::PyExpressions;
use super::interpreter::Interpreter;
use super::source::{PyPopulation, PySource, optional};
use crate::error::Error;
use crate::frame::options::parse;
use crate::model::catalogue::Fit;
use crate::model::checks::compare::side_by_side;
use crate::model::checks::diagnose::{DiagnoseOptions, Diagnostics, Given};
use crate::model::publish::Frames;
use crate::model::saved;

#[pyclass(frozen, name = "Fit", module = "polars_sae._native")]
struct PyFit(Fit);

#[derive(serde::Deserialize)]
struct Priors {
    priors: Vec<crate::bayes::Prior>,
}

impl PyFit {
    fn bayesian(&self) -> Result<&dyn crate::model::bayes::Bayesian, Error> {
        self.0.model().bayesian().ok_or_else(|| Error::Model("the fit is not Bayesian".into()))
    }
}

#[pymethods]
impl PyFit {
    #[new]
    fn new(
        py: Python,
        model: &str,
        data: PySource,
        neighbors: Option<PySource>,
        options: &str,
    ) -> PyResult<Self> {
        Interpreter::run(py, |host| Fit::new(model, (&data, optional(&neighbors)), options, host))
            .map(Self)
    }

    #[getter]
    fn model(&self) -> &str {
        self.0.name()
    }

    /// The record and the options as JSON, the coefficients, and the printed summary.
    fn describe(&self) -> PyResult<(String, String, PyDataFrame, String)> {
        let summary = self.0.summary();
        let record =
            serde_json::to_string(summary).map_err(|error| Error::External(error.into()))?;
        Ok((record, self.0.options()?, PyDataFrame(summary.coefficients()?), summary.to_string()))
    }

    /// Those that it holds of its data.
    fn rows(&self) -> PyResult<PyDataFrame> {
        Ok(PyDataFrame(self.0.model().data(true)?.rows.unwrap_or_default()))
    }

    fn to_bytes(&self, py: Python, rows: bool) -> PyResult<Vec<u8>> {
        let fit = &self.0;
        Interpreter::run(py, |_| {
            saved::to_bytes(fit.name(), fit.options()?, fit.summary(), fit.model().data(rows)?)
        })
    }

    fn predict(
        &self,
        py: Python,
        population: Option<PyPopulation>,
        frames: (Option<PySource>, Option<PySource>),
        options: &str,
    ) -> PyResult<PyDataFrame> {
        Interpreter::run(py, |host| {
            let frames = Frames { areas: optional(&frames.0), differences: optional(&frames.1) };
            let population = population.map(PyPopulation::into_known);
            self.0
                .model()
                .estimate(population.as_ref(), frames, &parse(options)?, host)
                .map(PyDataFrame)
        })
    }

    /// The `output` of a Bayesian fit, which is its estimates under each of any `priors`.
    fn posterior(
        &self,
        py: Python,
        output: &str,
        priors: Option<&str>,
        population: Option<PyPopulation>,
        frames: (Option<PySource>, Option<PySource>),
        options: &str,
    ) -> PyResult<PyDataFrame> {
        Interpreter::run(py, |host| {
            let frames = Frames { areas: optional(&frames.0), differences: optional(&frames.1) };
            let (population, options) = (population.map(PyPopulation::into_known), parse(options)?);
            let (fit, request) = (self.bayesian()?, (population.as_ref(), frames, &options));
            match priors {
                Some(priors) => fit.under_priors(&parse::<Priors>(priors)?.priors, request, host),
                None => fit.core().output(parse(output)?, request, host),
            }
        })
        .map(PyDataFrame)
    }

    fn convergence(&self) -> PyResult<PyDataFrame> {
        Ok(PyDataFrame(self.bayesian()?.core().convergence()?))
    }

    fn parameter_draws(&self) -> PyResult<PyDataFrame> {
        Ok(PyDataFrame(self.bayesian()?.core().parameter_draws()?))
    }

    fn indicators(
        &self,
        py: Python,
        census: PySource,
        survey: Option<PySource>,
        options: &str,
        own: PyExpressions,
    ) -> PyResult<PyDataFrame> {
        let Fit::NestedError(fit) = &self.0 else {
            return Err(Error::Model("only a nested-error model has indicators".into()).into());
        };
        Interpreter::run(py, |host| {
            fit.indicators_of(&census, optional(&survey), &parse(options)?, &own, host)
        })
        .map(PyDataFrame)
    }

    fn diagnose(
        &self,
        py: Python,
        data: Option<PySource>,
        neighbors: Option<PySource>,
        options: &str,
    ) -> PyResult<[PyDataFrame; 4]> {
        let options: DiagnoseOptions = parse(options)?;
        let Diagnostics { statistics, residuals, effects, collinearity } =
            Interpreter::run(py, |host| {
                let given = Given {
                    data: optional(&data),
                    neighbors: optional(&neighbors),
                    ..options.given()
                };
                Diagnostics::new(self.0.model(), self.0.summary(), given, host)
            })?;
        Ok([statistics, residuals, effects, collinearity].map(PyDataFrame))
    }
}

#[pyfunction]
fn compare(py: Python, fits: Vec<(String, Py<PyFit>)>) -> PyResult<PyDataFrame> {
    let fits: Vec<_> = fits.iter().map(|(name, fit)| (name.as_str(), &fit.get().0)).collect();
    Interpreter::run(py, |host| side_by_side(&fits, host)).map(PyDataFrame)
}

#[pyfunction]
fn load(py: Python, path: PathBuf) -> PyResult<PyFit> {
    Interpreter::run(py, |host| Fit::read(&path, host)).map(PyFit)
}

#[pyfunction]
fn from_bytes(py: Python, bytes: &[u8]) -> PyResult<PyFit> {
    Interpreter::run(py, |host| Fit::from_bytes(bytes, Path::new("<pickle>"), host)).map(PyFit)
}

#[pyfunction]
fn write(py: Python, path: PathBuf, bytes: &[u8]) -> PyResult<()> {
    Interpreter::run(py, |_| saved::write(&path, bytes))
}

pub(super) fn add_to(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<PyFit>()?;
    module.add_function(wrap_pyfunction!(compare, module)?)?;
    module.add_function(wrap_pyfunction!(load, module)?)?;
    module.add_function(wrap_pyfunction!(from_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(write, module)?)
}
