//! The program that called us, as the computations see it.

use crate::error::{Result, Warning};

/// Receives warnings and may stop the work. Both are called on the thread that started it.
pub(crate) trait Host {
    /// Fails if the user has asked to stop. Long computations call it between their steps.
    fn poll(&self) -> Result<()> {
        Ok(())
    }

    /// Fails if the user treats warnings as errors.
    fn warn(&self, warning: &Warning) -> Result<()>;
}
