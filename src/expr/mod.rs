//! Estimators as expressions, for `select`, `with_columns`, `over` and `group_by().agg()`.
//!
//! Their options take column names or expressions. An invalid option shows when the query is run,
//! as a `ComputeError`. Warnings go where Polars sends its own.

#[cfg(feature = "lazy")]
mod builders;
pub(crate) mod kernels;
mod nested_error;

#[cfg(feature = "lazy")]
pub use builders::{
    benchmark, components, composite, fay_herriot, james_stein, merge_moments, moments,
    nested_error, population_regression, rake, reliability, smooth_variance, vital_rates,
};
pub use nested_error::NestedErrorExprOptions;
