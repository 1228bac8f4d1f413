//! Benchmarking to one target (Pfeffermann 2013, section 6.3).
//!
//! With shares `b_i` that are the weights over their sum, or all 1 for a sum, every method closes
//! the gap `target - sum(b_i estimate_i)` by moving area `i` in proportion to some `a_i`:
//!
//! ```text
//! benchmarked_i = estimate_i + gap a_i / sum(b_j a_j)
//! ```

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// How the gap to the target is shared among the areas.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum BenchmarkMethod {
    /// Every estimate is multiplied by the same factor.
    #[default]
    Ratio,
    /// The same amount is added to every estimate.
    Difference,
    /// An estimate moves in proportion to its weight times its MSE, which makes the sum of the
    /// squared moves over the MSEs least.
    Optimal,
    /// The estimates are shifted to the target and stretched about it, until they vary as much as the
    /// true values are expected to (eq. 6.16).
    ConstrainedBayes,
}

impl BenchmarkMethod {
    pub(crate) fn needs_mse(self) -> bool {
        matches!(self, Self::Optimal | Self::ConstrainedBayes)
    }

    /// `a_i`.
    pub(super) fn direction(self, estimate: f64, weight: f64, mse: Option<f64>) -> f64 {
        match self {
            Self::Ratio => estimate,
            Self::Difference | Self::ConstrainedBayes => 1.0,
            Self::Optimal => weight * mse.unwrap_or(0.0),
        }
    }

    /// Refuses a method that cannot serve this many levels of regions.
    pub(crate) fn check_levels(self, option: &str, levels: usize) -> Result<()> {
        match self == Self::ConstrainedBayes && levels > 1 {
            true => Err(Error::option(option, "\"constrained_bayes\" takes one level of regions")),
            false => Ok(()),
        }
    }
}

/// `mse` is read only by the methods that need it.
pub(crate) fn benchmark(
    estimates: &[f64],
    target: f64,
    weights: Option<&[f64]>,
    mse: &[f64],
    method: BenchmarkMethod,
) -> Result<Vec<f64>> {
    let refuse = |reason: &str| Err(Error::Model(format!("cannot benchmark: {reason}")));
    let total_weight: f64 = weights.map_or(1.0, |weights| weights.iter().sum());
    if total_weight == 0.0 {
        return refuse("every `weight` is zero");
    }
    let share = |i: usize| weights.map_or(1.0, |weights| weights[i] / total_weight);
    let aggregate =
        |term: &dyn Fn(usize) -> f64| (0..estimates.len()).map(|i| share(i) * term(i)).sum::<f64>();
    let direction = |i: usize| method.direction(estimates[i], share(i), mse.get(i).copied());

    let current = aggregate(&|i| estimates[i]);
    if method == BenchmarkMethod::ConstrainedBayes {
        let whole = aggregate(&|_| 1.0);
        let spread = aggregate(&|i| (estimates[i] - current / whole).powi(2));
        let missing = aggregate(&|i| (1.0 - share(i) / whole) * mse[i]);
        if missing > 0.0 && spread <= 1e-24 * aggregate(&|i| estimates[i].powi(2)) {
            return refuse("the estimates of a region are all equal, so they cannot be spread out");
        }
        let stretch = if missing > 0.0 { (1.0 + missing / spread).sqrt() } else { 1.0 };
        return finite(estimates.iter().map(|e| target / whole + stretch * (e - current / whole)));
    } else if current == target {
        return Ok(estimates.to_vec());
    }
    let reach = aggregate(&direction);
    if !(total_weight + current + reach).is_finite() {
        return Err(Error::overflow());
    } else if method == BenchmarkMethod::Optimal && reach == 0.0 {
        return refuse("no estimate may move, since each has an `mse` or a `weight` of zero");
    } else if method == BenchmarkMethod::Ratio {
        let cancelled = current.abs() <= 1e-12 * aggregate(&|i| estimates[i].abs());
        if cancelled || target / current < 0.0 {
            return refuse(&format!(
                "the estimates come to {}, and no positive factor takes that to the target \
                 {target}; use method=\"difference\"",
                if cancelled { 0.0 } else { current }
            ));
        }
    }
    let step = (target - current) / reach;
    let moved = estimates.iter().enumerate().map(|(i, estimate)| match method {
        // The same as the general form, without its cancellation when the factor is tiny.
        BenchmarkMethod::Ratio => estimate * (target / current),
        _ => estimate + step * direction(i),
    });
    finite(moved)
}

fn finite(values: impl Iterator<Item = f64>) -> Result<Vec<f64>> {
    values.map(|value| if value.is_finite() { Ok(value) } else { Err(Error::overflow()) }).collect()
}
