//! Intervals: from an MSE, or from the bootstrap's errors.

use statrs::distribution::{Beta, ContinuousCDF, Gamma};

use crate::numeric::random::normal_quantile;

/// The values that an estimate can have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Range {
    /// Its intervals are normal, and cut off at these.
    Between(f64, f64),
    /// Positive. Its intervals are those of a gamma distribution with its mean and variance.
    Rate,
    /// From 0 to 1, with those of a beta distribution.
    Proportion,
}

/// Distributions with a larger shape are as good as normal, and their quantiles are slow to find.
const LARGEST_SHAPE: f64 = 1e4;

impl Range {
    pub const REAL: Self = Self::Between(f64::NEG_INFINITY, f64::INFINITY);

    pub fn bounds(self) -> (f64, f64) {
        match self {
            Self::Between(low, high) => (low, high),
            Self::Rate => (0.0, f64::INFINITY),
            Self::Proportion => (0.0, 1.0),
        }
    }

    /// Cuts an interval off where the range ends, unless the estimate is beyond that itself.
    pub fn cut(self, estimate: f64, (lower, upper): (f64, f64)) -> (f64, f64) {
        let (low, high) = self.bounds();
        (
            if lower < low && low <= estimate { low } else { lower },
            if upper > high && high >= estimate { high } else { upper },
        )
    }

    /// `z` is the normal quantile of the level.
    pub fn interval(self, estimate: f64, mse: f64, (level, z): (f64, f64)) -> (f64, f64) {
        let usable = |shape: f64| shape > 0.01 && shape < LARGEST_SHAPE;
        let ends = |quantile: &dyn Fn(f64) -> f64| {
            (
                quantile((1.0 - level) / 2.0).min(estimate),
                quantile((1.0 + level) / 2.0).max(estimate),
            )
        };
        let (shape, size) = (estimate * estimate / mse, estimate * (1.0 - estimate) / mse - 1.0);
        let (a, b) = (estimate * size, (1.0 - estimate) * size);
        let skewed = match self {
            Self::Rate if estimate > 0.0 && usable(shape) => Gamma::new(shape, shape)
                .ok()
                .map(|gamma| ends(&|p| estimate * gamma.inverse_cdf(p))),
            Self::Proportion if usable(a.min(b)) => {
                Beta::new(a, b).ok().map(|beta| ends(&|p| beta.inverse_cdf(p)))
            }
            _ => None,
        };
        let margin = z * mse.sqrt();
        skewed.unwrap_or_else(|| self.cut(estimate, (estimate - margin, estimate + margin)))
    }

    pub fn intervals(self, estimates: &[f64], mse: &[f64], level: f64) -> (Vec<f64>, Vec<f64>) {
        let z = normal_quantile(level);
        estimates.iter().zip(mse).map(|(&e, &mse)| self.interval(e, mse, (level, z))).unzip()
    }
}

/// The interval of Chatterjee, Lahiri and Li (2008) for one figure, whose MSE at known parameters is
/// `variance`. Each replicate has its error, and its own such variance.
///
/// They standardise by that variance alone, which is zero whenever the area variance is. Here the
/// part of the MSE that comes from the parameters is added to it.
pub(super) fn bootstrap_interval(
    (estimate, variance): (f64, f64),
    replicates: impl ExactSizeIterator<Item = (f64, f64)> + Clone,
    level: f64,
) -> (f64, f64) {
    let count = replicates.len() as f64;
    let mse = replicates.clone().map(|(error, _)| error * error / count).sum::<f64>();
    let known = replicates.clone().map(|(_, variance)| variance / count).sum::<f64>();
    let rest = (mse - known).max(0.05 * mse).max(f64::MIN_POSITIVE);
    let mut pivots: Vec<_> = replicates.map(|(error, v)| -error / (v + rest).sqrt()).collect();
    pivots.sort_unstable_by(f64::total_cmp);
    let end = |share: f64| {
        let place = (share * (count + 1.0) - 1.0).clamp(0.0, count - 1.0);
        let (below, above) = (pivots[place as usize], pivots[place.ceil() as usize]);
        estimate + (variance + rest).sqrt() * (below + place.fract() * (above - below))
    };
    (end((1.0 - level) / 2.0), end((1.0 + level) / 2.0))
}
