//! The program that called us, as the computations see it.

use std::ops::Range;

use crate::error::{Result, Warning};

/// Receives warnings and may stop the work. It is called on the thread that started the work.
pub(crate) trait Host {
    /// Fails if the user has asked to stop. Long computations call it between their steps.
    fn poll(&self) -> Result<()> {
        Ok(())
    }

    /// Hears what share of the work is done.
    fn progress(&self, _share: f64) {}

    /// Fails if the user treats warnings as errors.
    fn warn(&self, warning: &Warning) -> Result<()>;
}

/// The host of a fit in a worker thread, whose warnings would mean nothing to the user.
pub(crate) struct Silent;

impl Host for Silent {
    fn warn(&self, _: &Warning) -> Result<()> {
        Ok(())
    }
}

/// The host of work whose warnings the user has had before.
pub(crate) struct Muted<'a>(pub &'a dyn Host);

impl Host for Muted<'_> {
    fn poll(&self) -> Result<()> {
        self.0.poll()
    }

    fn warn(&self, _: &Warning) -> Result<()> {
        Ok(())
    }
}

/// The host of some steps of a longer job, which puts their progress in proportion.
pub(crate) struct Stage<'a> {
    host: &'a dyn Host,
    steps: Range<usize>,
    total: usize,
}

impl<'a> Stage<'a> {
    pub fn new(host: &'a dyn Host, steps: Range<usize>, total: usize) -> Self {
        Self { host, steps, total }
    }
}

impl Host for Stage<'_> {
    fn poll(&self) -> Result<()> {
        self.host.poll()
    }

    fn progress(&self, share: f64) {
        let done = self.steps.start as f64 + share * self.steps.len() as f64;
        self.host.progress(done / self.total.max(1) as f64);
    }

    fn warn(&self, warning: &Warning) -> Result<()> {
        self.host.warn(warning)
    }
}
