//! The options of a prediction.

use bon::Builder;
use polars::prelude::DataFrame;
use serde::{Deserialize, Serialize};

use super::benchmark::BenchmarkConstraint;
use super::publish::Frames;
use crate::adjust::benchmark::BenchmarkMethod;
use crate::error::{Error, Result};
use crate::frame::options::{Input, Nulls, Options, inputs, refuse_unless};
use crate::frame::results::FALLBACK;
use crate::resample::Interval;
pub(crate) use crate::resample::Mse;
use crate::unit::prediction::Quantity;

pub(crate) const DEFAULT_LEVEL: f64 = 0.95;

pub(crate) fn default_level() -> f64 {
    DEFAULT_LEVEL
}

pub(crate) const DEFAULT_REPLICATES: usize = 200;

/// Of replicates, or of simulations.
const MOST_DRAWS: usize = 1_000_000;

/// What a mixed model adds to the common result columns.
pub(crate) const MIXED_COLUMNS: [&str; 4] = ["direct", "synthetic", "shrinkage", FALLBACK];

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
    match mse {
        Mse::Auto | Mse::Analytic | Mse::None => check_level(mse, level),
        _ => Err(mse.refused("this estimator", Mse::Analytic)),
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

/// What to predict, and how to state its uncertainty.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PredictOptions {
    /// How the mean squared error is estimated.
    #[builder(default)]
    pub mse: Mse,
    /// How the intervals are made.
    #[builder(default)]
    pub interval: Interval,
    /// Of a bootstrap, 200 unless given.
    #[builder(default = DEFAULT_REPLICATES)]
    pub replicates: usize,
    /// Of its random numbers.
    #[builder(default)]
    pub seed: u64,
    /// The coverage of the intervals, 0.95 unless given.
    #[builder(default = DEFAULT_LEVEL)]
    pub level: f64,
    /// The column with each area's number of units: beside a population's means, or else in `areas`.
    #[builder(into)]
    pub size: Option<Input>,
    /// The mean or the total.
    #[builder(default)]
    pub quantity: Quantity,
    /// With a population: what happens to incomplete rows of the population.
    #[builder(default)]
    pub nulls: Nulls,
    /// A row for each area, with its keys and any other columns that these options name.
    #[serde(skip)]
    pub areas: Option<DataFrame>,
    /// The keys of groups of areas, to estimate in their place. With none, all areas are one group.
    #[builder(with = |keys: impl IntoIterator<Item = impl Into<Input>>| inputs(keys))]
    pub by: Option<Vec<Input>>,
    /// Pairs of areas, whose differences are estimated in their place. The keys of the one to
    /// subtract have the suffix `_right`.
    #[serde(skip)]
    pub differences: Option<DataFrame>,
    /// Regions whose means the estimates must meet.
    #[builder(default, with = FromIterator::from_iter)]
    pub benchmark: Vec<BenchmarkConstraint>,
    /// How their gaps are shared.
    #[builder(default)]
    pub benchmark_method: BenchmarkMethod,
    /// For a Bayesian fit: a value, for the probability of an `exceedance`.
    pub threshold: Option<f64>,
}

impl Default for PredictOptions {
    fn default() -> Self {
        Self::builder().build()
    }
}

/// For an estimator that has only its formula, and no groups.
impl Options for PredictOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        self.size.iter_mut().collect()
    }

    fn check(&self) -> Result<()> {
        check_uncertainty(self.mse, self.level)?;
        refuse_unless(
            false,
            &[("interval", self.interval != Interval::Standard)],
            "to this estimator",
        )?;
        self.check_plain(self.frames(), "to this estimator")?;
        self.check_resampled(self.mse)
    }
}

impl PredictOptions {
    pub(crate) fn frames(&self) -> Frames<'_> {
        let areas = self.areas.as_ref().map(|frame| frame as _);
        Frames { areas, differences: self.differences.as_ref().map(|frame| frame as _) }
    }

    /// Refuses groups, differences and benchmarks. `when` ends the message.
    pub(crate) fn check_plain(&self, frames: Frames, when: &str) -> Result<()> {
        let given = [
            ("by", self.by.is_some()),
            ("differences", frames.differences.is_some()),
            ("benchmark", !self.benchmark.is_empty()),
            ("areas", frames.areas.is_some()),
        ];
        refuse_unless(false, &given, when)
    }

    /// Checks the options that go with the method of the MSE, which may still be `Auto`.
    pub(crate) fn check_resampled(&self, mse: Mse) -> Result<()> {
        refuse_unless(false, &self.of_posteriors(), "in this form except to a Bayesian fit")?;
        self.check_shared(mse)
    }

    fn of_posteriors(&self) -> [(&str, bool); 2] {
        [
            ("interval", self.interval == Interval::HighestDensity),
            ("threshold", self.threshold.is_some()),
        ]
    }

    /// Those of a posterior's `estimates`, or else of its draws or ranks.
    pub(crate) fn check_bayesian(&self, estimates: bool) -> Result<()> {
        check_uncertainty(self.mse, self.level)?;
        refuse_unless(estimates, &self.of_posteriors(), "to draws or ranks")?;
        refuse_unless(self.mse != Mse::None, &self.of_posteriors()[..1], "without an `mse`")?;
        let bootstrap = ("interval", self.interval == Interval::Bootstrap);
        let given = [
            bootstrap,
            ("replicates", self.replicates != DEFAULT_REPLICATES),
            ("seed", self.seed != 0),
        ];
        refuse_unless(false, &given, "in this form to a Bayesian fit, which has its draws")?;
        if self.threshold.is_some_and(|threshold| !threshold.is_finite()) {
            return Err(Error::option("threshold", "must be finite"));
        }
        self.check_shared(self.mse)
    }

    fn check_shared(&self, mse: Mse) -> Result<()> {
        check_level(mse, self.level)?;
        let bootstrap_interval = self.interval == Interval::Bootstrap;
        refuse_unless(mse != Mse::None, &[("interval", bootstrap_interval)], "without an `mse`")?;
        let method = [("benchmark_method", self.benchmark_method != BenchmarkMethod::default())];
        refuse_unless(!self.benchmark.is_empty(), &method, "without a `benchmark`")?;
        self.benchmark_method.check_levels("benchmark_method", self.benchmark.len())?;
        let resampled =
            mse.is_bootstrap() || bootstrap_interval || self.benchmark_method.needs_mse();
        check_replicates(resampled || mse == Mse::Auto, self.replicates)?;
        refuse_unless(
            resampled || mse == Mse::Auto,
            &[("seed", self.seed != 0)],
            "without a bootstrap",
        )
    }
}
