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
mod linear;
mod outcome;
mod regression;
mod standardise;

pub(crate) use coefficients::{Coefficients, Combinations, uncentring};
pub(crate) use effect::{Estimates, VarianceEstimate};
pub(crate) use linear::Linear;
pub(crate) use outcome::Outcome;
pub(crate) use regression::{DEVIANCE_TOLERANCE, Likelihood, Regression, Solution, product};
pub(crate) use standardise::Design;

use crate::error::Warning;

/// What every fit of such a model reports.
#[derive(Clone, Debug)]
pub(crate) struct Fitted<C = Coefficients> {
    pub coefficients: C,
    pub parameters: Vec<(String, f64)>,
    pub log_likelihood: f64,
    /// How often the search solved the regression.
    pub iterations: usize,
    pub on_boundary: bool,
    pub warnings: Vec<Warning>,
}

impl Fitted {
    /// With the coefficients of the user's own columns.
    pub fn uncentred(&self) -> Fitted<Combinations> {
        let Self { parameters, log_likelihood, iterations, on_boundary, warnings, .. } =
            self.clone();
        let coefficients = self.coefficients.uncentred();
        Fitted { coefficients, parameters, log_likelihood, iterations, on_boundary, warnings }
    }
}

/// The parameter that is an entry of the covariance matrix of an area's coefficients. `j` is at most `i`.
pub(crate) fn covariance_name(terms: &[String], i: usize, j: usize) -> String {
    match (i, j) {
        (0, _) => "area_variance".into(),
        _ if i == j => format!("slope_variance[{}]", terms[i]),
        _ => format!("area_covariance[{}, {}]", terms[j], terms[i]),
    }
}
