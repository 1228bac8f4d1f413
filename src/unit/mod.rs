//! Unit-level models: a row for each sampled person, household or firm.

pub(crate) mod alpha;
mod checks;
pub(crate) mod clustered;
pub(crate) mod effects;
pub(crate) mod errors;
pub(crate) mod model;
pub(crate) mod nested_error;
pub(crate) mod prediction;
pub(crate) mod replicate;
pub(crate) mod sample;
mod shortcut;
pub(crate) mod transform;
mod twofold;
mod weighted;
