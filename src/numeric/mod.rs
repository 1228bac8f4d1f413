//! Numerical building blocks that know nothing of statistics.

pub(crate) mod cholesky;
pub(crate) mod gamma;
pub(crate) mod kernels;
pub(crate) mod minimum;
pub(crate) mod newton;
pub(crate) mod parallel;
pub(crate) mod quadrature;
pub(crate) mod random;
pub(crate) mod search;
pub(crate) mod small;
pub(crate) mod sorting;
pub(crate) mod sparse;
pub(crate) mod special;
