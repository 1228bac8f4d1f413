//! The options of a prediction.

use bon::Builder;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::frame::options::{Input, Nulls, Options, refuse_unless};
use crate::frame::results::Results;
use crate::mixed::Estimates;
use crate::unit::prediction::Quantity;

pub(crate) const DEFAULT_LEVEL: f64 = 0.95;

pub(crate) fn default_level() -> f64 {
    DEFAULT_LEVEL
}

pub(crate) const DEFAULT_REPLICATES: usize = 200;

/// Of replicates, or of simulations.
const MOST_DRAWS: usize = 1_000_000;

pub(crate) fn check_count(option: &str, count: usize) -> Result<()> {
    match count {
        1..=MOST_DRAWS => Ok(()),
        _ => Err(Error::option(option, format!("must be from 1 to {MOST_DRAWS}, but is {count}"))),
    }
}

pub(crate) fn check_replicates(resampled: bool, replicates: usize) -> Result<()> {
    check_count("replicates", replicates)?;
    let given = [("replicates", replicates != DEFAULT_REPLICATES)];
    refuse_unless(resampled, &given, "without a bootstrap")
}

/// For an estimator that has only its formula.
pub(crate) fn check_uncertainty(mse: Mse, level: f64) -> Result<()> {
    match mse.is_resampled() {
        true => Err(Error::option("mse", "this estimator has no bootstrap; use \"analytic\"")),
        false => check_level(mse, level),
    }
}

pub(crate) fn check_level(mse: Mse, level: f64) -> Result<()> {
    if !(level > 0.0 && level < 1.0) {
        return Err(Error::option(
            "level",
            format!("must lie between 0 and 1, as 0.95 does, but is {level}"),
        ));
    }
    refuse_unless(mse != Mse::None, &[("level", level != DEFAULT_LEVEL)], "without an `mse`")
}

/// How the mean squared error is estimated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Mse {
    /// By a formula where the estimator has one, and otherwise by the parametric bootstrap.
    #[default]
    Auto,
    /// By the estimator's own formula: a model's second-order one, or the design variance.
    Analytic,
    /// By the parametric bootstrap.
    Bootstrap,
    /// By a bootstrap whose unit errors are residuals with random signs.
    Wild,
    /// Not at all: `mse`, `cv`, `lower` and `upper` are null.
    None,
}

impl Mse {
    fn is_resampled(self) -> bool {
        matches!(self, Self::Bootstrap | Self::Wild)
    }
}

/// What to predict, and how to state its uncertainty.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PredictOptions {
    /// How the mean squared error is estimated.
    #[builder(default)]
    pub mse: Mse,
    /// Of a bootstrap, 200 unless given.
    #[builder(default = DEFAULT_REPLICATES)]
    pub replicates: usize,
    /// Of its random numbers.
    #[builder(default)]
    pub seed: u64,
    /// The coverage of the intervals, 0.95 unless given.
    #[builder(default = DEFAULT_LEVEL)]
    pub level: f64,
    /// With a population: the column, beside the means, that holds each area's number of units.
    #[builder(into)]
    pub size: Option<Input>,
    /// With a population: the mean or the total.
    #[builder(default)]
    pub quantity: Quantity,
    /// With a population: what happens to incomplete rows of the population.
    #[builder(default)]
    pub nulls: Nulls,
}

impl Default for PredictOptions {
    fn default() -> Self {
        Self::builder().build()
    }
}

impl Options for PredictOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        self.size.iter_mut().collect()
    }

    fn check(&self) -> Result<()> {
        check_uncertainty(self.mse, self.level)?;
        self.check_resampled()
    }
}

impl PredictOptions {
    /// For a model that has a bootstrap.
    pub(crate) fn check_resampled(&self) -> Result<()> {
        check_level(self.mse, self.level)?;
        check_replicates(self.mse.is_resampled(), self.replicates)?;
        refuse_unless(self.mse.is_resampled(), &[("seed", self.seed != 0)], "without a bootstrap")
    }

    pub(crate) fn check_area_level(&self) -> Result<()> {
        let for_units = [
            ("size", self.size.is_some()),
            ("quantity", self.quantity != Quantity::default()),
            ("nulls", self.nulls != Nulls::default()),
        ];
        refuse_unless(false, &for_units, "to the predictions of an area-level model")?;
        self.check()
    }

    /// The result columns of a mixed model, for areas with `n` sampled units.
    pub(crate) fn results(&self, mut estimates: Estimates, n: Vec<f64>) -> Results {
        if self.mse == Mse::None {
            estimates.mse.fill(f64::NAN);
        }
        let Estimates { estimate, mse, sampled, direct, synthetic, shrinkage } = estimates;
        let own = MIXED_COLUMNS.into_iter().zip([direct, synthetic, shrinkage]).collect();
        Results { estimate, mse, interval: None, n, sampled, own }
    }
}

/// What a mixed model adds to the common result columns.
pub(crate) const MIXED_COLUMNS: [&str; 3] = ["direct", "synthetic", "shrinkage"];
