//! Checks of a fitted model, and the choice among models (Pfeffermann 2013, section 8).
//!
//! Throughout, `V` is the covariance matrix of the data, `r` their residuals from the regression,
//! and `X` the covariates times a square root of the coefficients' covariance matrix. Then
//! `P = V^-1 - V^-1 X X' V^-1` is the covariance matrix of `V^-1 r`.

mod blocks;
pub(crate) mod direct;
mod evidence;
mod moran;
mod normality;
mod reduced;
pub(crate) mod selection;
mod units;

pub(crate) use blocks::{Block, Independent};
pub(crate) use evidence::{AreaEffect, Evidence, RESIDUALS, Shares};
pub(crate) use reduced::{Reduced, effects_test};
pub(crate) use units::Cluster;

use crate::error::Result;
use crate::host::Host;
use crate::mixed::Likelihood;
use crate::numeric::random::Seed;

/// A figure with its p-value. NaN stands for what does not exist.
#[derive(Clone, Debug)]
pub(crate) struct Statistic {
    pub name: String,
    pub value: f64,
    pub p_value: f64,
}

impl Statistic {
    pub fn plain(name: impl Into<String>, value: f64) -> Self {
        Self::test(name, (value, f64::NAN))
    }

    pub fn test(name: impl Into<String>, (value, p_value): (f64, f64)) -> Self {
        Self { name: name.into(), value, p_value }
    }
}

/// What a model's likelihood is of, and how well the model fits given its effects.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fitness {
    /// The one that the fit maximises, if any.
    pub likelihood: Option<Likelihood>,
    /// Whether it is a probability, and not a density.
    pub discrete: bool,
    /// The mean and the standard deviation of the response on the model's scale, and the sum of the
    /// logarithms of the terms' standard deviations. Either of the last two may be unknown, and NaN.
    pub response: (f64, f64),
    pub terms: f64,
    pub conditional: Option<Conditional>,
    pub predictive: Option<Predictive>,
}

/// How well a posterior predicts its data.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Predictive {
    /// The sum of the logarithms of the conditional predictive ordinates.
    pub lpml: f64,
    pub waic: f64,
    pub effective: f64,
    /// Two discrepancies: each one's posterior mean, and how often a replicate's is as large.
    pub chi_squared: (f64, f64),
    pub largest: (f64, f64),
    /// Whether the densities have the area's own effect integrated out.
    pub integrated: bool,
}

/// The parts of the conditional AIC (Vaida and Blanchard 2005).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Conditional {
    /// Given the predicted effects.
    pub deviance: f64,
    /// The trace of the matrix that takes the data to their fitted values.
    pub effective: f64,
    /// The rows and the terms, if the variance of the errors is estimated.
    pub estimated: Option<(f64, f64)>,
}

impl Conditional {
    pub fn aic(&self, likelihood: Likelihood) -> f64 {
        let Some((n, p)) = self.estimated else { return self.deviance + 2.0 * self.effective };
        let restricted = ((n - p - 1.0) * (self.effective + 1.0) + p + 1.0) / (n - p - 2.0);
        let factor = if likelihood == Likelihood::Full { n / (n - p) } else { 1.0 };
        if n > p + 2.0 { self.deviance + 2.0 * factor * restricted } else { f64::NAN }
    }
}

/// How many replicates a bootstrap test has, and their seed.
pub(crate) type Replicates = (usize, Seed);

/// A fitted model that holds its data.
pub(crate) trait Examine {
    fn evidence(&self, host: &dyn Host) -> Result<Evidence>;

    /// Whether area effects are needed, if the model has such a test.
    fn test_effects(&self, _: Replicates, _: &dyn Host) -> Result<Option<Statistic>> {
        Ok(None)
    }
}
