//! Saved fits, as files and as the bytes that a pickle holds.

use std::path::{Path, PathBuf};

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use super::area_level as classes;
use super::classes::PyNestedError;
use super::interpreter::Interpreter;
use crate::model::saved::{self, Fit};

fn into_class(py: Python, fit: Fit) -> PyResult<Py<PyAny>> {
    match fit {
        Fit::NestedError(fit) => PyNestedError(fit).into_py_any(py),
        Fit::FayHerriot(fit) => classes::FayHerriot(fit).into_py_any(py),
        Fit::SpatialFayHerriot(fit) => classes::SpatialFayHerriot(fit).into_py_any(py),
        Fit::RaoYu(fit) => classes::RaoYu(fit).into_py_any(py),
        Fit::MultivariateFayHerriot(fit) => classes::MultivariateFayHerriot(fit).into_py_any(py),
        Fit::PoissonGamma(fit) => classes::PoissonGamma(fit).into_py_any(py),
        Fit::BetaBinomial(fit) => classes::BetaBinomial(fit).into_py_any(py),
    }
}

#[pyfunction]
fn load(py: Python, path: PathBuf) -> PyResult<Py<PyAny>> {
    into_class(py, Interpreter::run(py, |host| Fit::read(&path, host))?)
}

#[pyfunction]
fn from_bytes(py: Python, bytes: &[u8]) -> PyResult<Py<PyAny>> {
    let name = Path::new("<pickle>");
    into_class(py, Interpreter::run(py, |host| Fit::from_bytes(bytes, name, host))?)
}

#[pyfunction]
fn write(py: Python, path: PathBuf, bytes: &[u8]) -> PyResult<()> {
    Interpreter::run(py, |_| saved::write(&path, bytes))
}

pub(super) fn add_to(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(load, module)?)?;
    module.add_function(wrap_pyfunction!(from_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(write, module)?)
}
