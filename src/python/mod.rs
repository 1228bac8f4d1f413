//! The native half of the Python package. Options cross as JSON, and frames as Arrow data.

mod cluster;
mod fit;
mod functions;
mod indicators;
mod interpreter;
mod jobs;
mod plugin;
mod source;
mod survey;

use pyo3::prelude::*;
use pyo3_polars::PolarsAllocator;

#[global_allocator]
static ALLOCATOR: PolarsAllocator = PolarsAllocator::new();

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    fit::add_to(module)?;
    jobs::add_to(module)?;
    functions::add_to(module)?;
    module.add_function(wrap_pyfunction!(cluster::reply, module)?)?;
    module.add_class::<survey::PySurvey>()?;
    module.add_function(wrap_pyfunction!(plugin::check_expression, module)?)?;
    module.add_function(wrap_pyfunction!(interpreter::suggestion, module)?)
}
