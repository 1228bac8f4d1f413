//! Python as the host: its exceptions, its warnings, its progress line and its Ctrl-C.

use std::cell::{Cell, OnceCell};
use std::time::{Duration, Instant};

use pyo3::prelude::*;

use crate::error::{Error, Result, Warning};
use crate::host::Host;

mod exceptions {
    pyo3::import_exception!(polars_sae._errors, SaeError);
    pyo3::import_exception!(polars_sae._errors, OptionError);
    pyo3::import_exception!(polars_sae._errors, ColumnError);
    pyo3::import_exception!(polars_sae._errors, DataError);
    pyo3::import_exception!(polars_sae._errors, FileError);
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
            Error::File { .. } => exceptions::FileError::new_err(message),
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
    /// `None` in a plugin, whose threads receive no signals.
    watch: Option<Watch>,
}

struct Watch {
    /// When to look for a signal again.
    next_poll: Cell<Instant>,
    share: Cell<f64>,
    /// A `polars_sae._progress.Share`, once there is progress to show.
    line: OnceCell<Py<PyAny>>,
}

/// Taking the GIL may mean waiting for another thread, so it is not done more often than this.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

impl Interpreter {
    pub fn plugin() -> Self {
        Self { watch: None }
    }

    /// Runs `work` with the GIL released.
    pub fn run<T: Send>(py: Python, work: impl FnOnce(&Self) -> Result<T> + Send) -> PyResult<T> {
        let (result, line) = py.detach(|| {
            let next_poll = Cell::new(Instant::now() + POLL_INTERVAL);
            let watch = Watch { next_poll, share: Cell::new(0.0), line: OnceCell::new() };
            let host = Self { watch: Some(watch) };
            (work(&host), host.watch.and_then(|watch| watch.line.into_inner()))
        });
        line.iter().try_for_each(|line| line.call_method0(py, "close").map(drop))?;
        Ok(result?)
    }
}

impl Watch {
    fn show(&self, py: Python) -> PyResult<()> {
        if self.line.get().is_none() && self.share.get() > 0.0 {
            let line = py.import("polars_sae._progress")?.call_method0("Share")?;
            self.line.get_or_init(|| line.unbind());
        }
        let show = |line: &Py<PyAny>| line.call_method1(py, "show", (self.share.get(),)).map(drop);
        self.line.get().map_or(Ok(()), show)
    }
}

impl Host for Interpreter {
    fn poll(&self) -> Result<()> {
        if let Some(watch) = self.watch.as_ref().filter(|w| w.next_poll.get() <= Instant::now()) {
            Python::attach(|py| py.check_signals().and_then(|()| watch.show(py)))?;
            watch.next_poll.set(Instant::now() + POLL_INTERVAL);
        }
        Ok(())
    }

    fn progress(&self, share: f64) {
        self.watch.iter().for_each(|watch| watch.share.set(share));
    }

    fn warn(&self, warning: &Warning) -> Result<()> {
        let warn = |py: Python| {
            py.import("polars_sae._errors")?.call_method1("warn", (warning.to_string(),)).map(drop)
        };
        // An interpreter that is shutting down has nobody left to tell.
        Ok(Python::try_attach(warn).unwrap_or(Ok(()))?)
    }
}
