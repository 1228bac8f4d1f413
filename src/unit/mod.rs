//! Unit-level models: a row for each sampled person, household or firm.

pub(crate) mod nested_error;
pub(crate) mod prediction;
