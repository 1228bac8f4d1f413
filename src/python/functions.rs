//! The functions that read whole frames.

use polars::prelude::DataFrame;
use pyo3::prelude::*;
use pyo3_polars::PyDataFrame;

use super::interpreter::Interpreter;
use super::source::{PySource, optional};
use crate::error::{Error, Result};
use crate::frame::options::parse;
use crate::model::checks::direct::DirectComparison;
use crate::model::checks::evaluate::{EvaluateOptions, SampleEstimator};
use crate::model::checks::select::SelectOptions;
use crate::model::moments;
use crate::model::spree::of_sources;

#[pyfunction]
fn area_moments(py: Python, data: PySource, options: &str) -> PyResult<PyDataFrame> {
    Interpreter::run(py, |host| moments::of_source(&data, parse(options)?, host)).map(PyDataFrame)
}

/// The columns to add to the census table.
#[pyfunction]
fn spree(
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

#[pyfunction]
fn read_gal(path: std::path::PathBuf) -> PyResult<PyDataFrame> {
    Ok(PyDataFrame(crate::neighbors(path)?))
}

#[pyfunction]
fn compare_direct(
    py: Python,
    estimates: PySource,
    direct: PySource,
    regions: Option<PySource>,
    options: &str,
) -> PyResult<[PyDataFrame; 3]> {
    let DirectComparison { statistics, areas, regions } = Interpreter::run(py, |host| {
        DirectComparison::new((&estimates, &direct, optional(&regions)), &parse(options)?, host)
    })?;
    Ok([statistics, areas, regions].map(PyDataFrame))
}

#[pyfunction]
fn select_covariates(py: Python, data: PySource, options: &str) -> PyResult<PyDataFrame> {
    Interpreter::run(py, |host| parse::<SelectOptions>(options)?.apply(&data, host))
        .map(PyDataFrame)
}

#[pyfunction]
fn evaluate(
    py: Python,
    population: PySource,
    truth: Option<PySource>,
    estimators: Vec<(String, Py<PyAny>)>,
    options: &str,
) -> PyResult<PyDataFrame> {
    Interpreter::run(py, |host| {
        let call = |function: &Py<PyAny>, sample: &DataFrame| -> Result<DataFrame> {
            let result =
                |py: Python| function.call1(py, (PyDataFrame(sample.clone()),))?.extract(py);
            Ok(Python::attach(result).map(|PyDataFrame(frame)| frame)?)
        };
        let functions: Vec<_> =
            estimators.iter().map(|entry| |sample: &DataFrame| call(&entry.1, sample)).collect();
        let named =
            estimators.iter().zip(&functions).map(|(entry, f)| (&*entry.0, f as SampleEstimator));
        parse::<EvaluateOptions>(options)?.apply(
            (&population, optional(&truth)),
            &named.collect::<Vec<_>>(),
            host,
        )
    })
    .map(PyDataFrame)
}

pub(super) fn add_to(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(area_moments, module)?)?;
    module.add_function(wrap_pyfunction!(spree, module)?)?;
    module.add_function(wrap_pyfunction!(read_gal, module)?)?;
    module.add_function(wrap_pyfunction!(compare_direct, module)?)?;
    module.add_function(wrap_pyfunction!(select_covariates, module)?)?;
    module.add_function(wrap_pyfunction!(evaluate, module)?)
}
