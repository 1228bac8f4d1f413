//! Numerical building blocks that know nothing of statistics.

pub(crate) mod cholesky;
pub(crate) mod kernels;
pub(crate) mod parallel;
pub(crate) mod search;
