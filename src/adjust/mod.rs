//! Adjustments that make estimates agree with known totals.

pub(crate) mod benchmark;
pub(crate) mod constraints;
pub(crate) mod rake;
pub(crate) mod spree;
