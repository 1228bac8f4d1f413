//! What the models with one random effect for each area have in common.
//!
//! Both the Fay-Herriot and the nested-error model come down to one row for each sampled area,
//!
//! ```text
//! y_i = x_i' beta + v_i + e_i,    Var(v_i) = variance,    Var(e_i) = noise_i,
//! ```
//!
//! with the noises known. For the nested-error model these rows are the sample means, variances are
//! in units of the unit variance, and the differences within areas add a few rows of variance 1.

mod coefficients;
mod effect;
mod regression;
mod standardise;

pub(crate) use coefficients::{Coefficients, Combinations};
pub(crate) use effect::{Estimates, VarianceEstimate};
pub(crate) use regression::{Likelihood, Regression, Solution};
pub(crate) use standardise::Design;

/// What every fit of such a model reports.
#[derive(Clone, Debug)]
pub(crate) struct Fitted {
    pub coefficients: Coefficients,
    pub parameters: Vec<(&'static str, f64)>,
    pub log_likelihood: f64,
    /// How often the search solved the regression.
    pub iterations: usize,
    pub on_boundary: bool,
}
