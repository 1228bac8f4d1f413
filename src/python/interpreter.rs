//! Python as the host: its exceptions, its warnings and its Ctrl-C.

use std::cell::Cell;
use std::time::{Duration, Instant};

use pyo3::prelude::*;

use crate::error::{Error, Result, Warning};
use crate::host::Host;

mod exceptions {
    pyo3::import_exception!(polars_sae._errors, SaeError);
    pyo3::import_exception!(polars_sae._errors, OptionError);
    pyo3::import_exception!(polars_sae._errors, ColumnError);
    pyo3::import_exception!(polars_sae._errors, DataError);
    pyo3::import_exception!(polars_sae._errors, ModelError);
    pyo3::import_exception!(polars_sae._errors, ConvergenceError);
}

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error {
            Error::Option { .. } => exceptions::OptionError::new_err(message),
            Error::Column { .. } => exceptions::ColumnError::new_err(message),
            Error::Data { .. } => exceptions::DataError::new_err(message),
            Error::Model(_) => exceptions::ModelError::new_err(message),
            Error::Convergence(_) => exceptions::ConvergenceError::new_err(message),
            Error::External(cause) => match cause.downcast::<PyErr>() {
                Ok(exception) => *exception,
                Err(_) => exceptions::SaeError::new_err(message),
            },
        }
    }
}

impl From<PyErr> for Error {
    fn from(exception: PyErr) -> Self {
        Self::External(Box::new(exception))
    }
}

/// The hint for a name that is not among the `valid` ones.
#[pyfunction]
pub(super) fn suggestion(unknown: &str, valid: Vec<String>) -> String {
    crate::error::suggestion(unknown, &valid)
}

/// For work that runs without the GIL.
pub(super) struct Interpreter {
    /// When to look for a signal again. `None` in a plugin, whose threads receive none.
    next_poll: Option<Cell<Instant>>,
}

/// Taking the GIL may mean waiting for another thread, so it is not done more often than this.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

impl Interpreter {
    pub const PLUGIN: Self = Self { next_poll: None };

    /// Runs `work` with the GIL released.
    pub fn run<T: Send>(py: Python, work: impl FnOnce(&Self) -> Result<T> + Send) -> PyResult<T> {
        let next_poll = Instant::now() + POLL_INTERVAL;
        Ok(py.detach(|| work(&Self { next_poll: Some(Cell::new(next_poll)) }))?)
    }
}

impl Host for Interpreter {
    fn poll(&self) -> Result<()> {
        if let Some(next_poll) = self.next_poll.as_ref().filter(|next| next.get() <= Instant::now())
        {
            Python::attach(|py| py.check_signals())?;
            next_poll.set(Instant::now() + POLL_INTERVAL);
        }
        Ok(())
    }

    fn warn(&self, warning: &Warning) -> Result<()> {
        let warn = |py: Python| {
            py.import("polars_sae._errors")?.call_method1("warn", (warning.to_string(),)).map(drop)
        };
        // An interpreter that is shutting down has nobody left to tell.
        Ok(Python::try_attach(warn).unwrap_or(Ok(()))?)
    }
}
