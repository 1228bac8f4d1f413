//! The classes of the area-level models, which all have the same methods.

use pyo3::prelude::*;
use pyo3_polars::PyDataFrame;

use super::classes::{Description, PyFrames, describe};
use super::interpreter::Interpreter;
use super::source::PySource;
use crate::frame::options::parse;

macro_rules! classes {
    ($($name:ident)*) => {
        $(#[pyclass(frozen, module = "polars_sae._native")]
        pub(super) struct $name(pub crate::$name);

        #[pymethods]
        impl $name {
            #[new]
            fn fit(py: Python, data: PySource, neighbors: Option<PySource>, options: &str) -> PyResult<Self> {
                Interpreter::run(py, |host| {
                    let neighbors = neighbors.as_ref().map(|neighbors| neighbors as _);
                    crate::$name::fit_source(&data, neighbors, parse(options)?, host).map(Self)
                })
            }

            fn to_bytes(&self, py: Python, rows: bool) -> PyResult<Vec<u8>> {
                Interpreter::run(py, |_| self.0.to_bytes(rows))
            }

            fn describe(&self) -> PyResult<Description> {
                describe(self.0.summary(), self.0.options())
            }

            fn predict(&self, py: Python, frames: PyFrames, options: &str) -> PyResult<PyDataFrame> {
                Interpreter::run(py, |host| self.0.predict_with(frames.get(), &parse(options)?, host))
                    .map(PyDataFrame)
            }
        })*

        pub(super) fn add_classes(module: &Bound<'_, PyModule>) -> PyResult<()> {
            $(module.add_class::<$name>()?;)*
            module.add_function(wrap_pyfunction!(read_gal, module)?)
        }
    };
}

classes!(FayHerriot SpatialFayHerriot RaoYu MultivariateFayHerriot PoissonGamma BetaBinomial);

#[pyfunction]
fn read_gal(path: std::path::PathBuf) -> PyResult<PyDataFrame> {
    Ok(PyDataFrame(crate::read_gal(path)?))
}
