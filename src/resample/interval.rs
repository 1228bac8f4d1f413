//! Intervals: from an MSE, or from the bootstrap's errors.

use statrs::distribution::{Beta, ContinuousCDF, Gamma};

use crate::numeric::random::normal_quantile;
use crate::numeric::search::root;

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
        // The library's own inverse of the beta distribution can loop for ever.
        let ends = |distribution: &dyn Fn(f64) -> f64, value: fn(f64) -> f64| {
            let quantile = |p: f64| {
                root(|t| Ok(distribution(value(t)) - p), (-700.0, 36.0), 1e-10).ok().map(value)
            };
            Some((quantile((1.0 - level) / 2.0).unwrap_or(0.0), quantile((1.0 + level) / 2.0)?))
        };
        let (shape, size) = (estimate * estimate / mse, estimate * (1.0 - estimate) / mse - 1.0);
        let (a, b) = (estimate * size, (1.0 - estimate) * size);
        let skewed = match self {
            Self::Rate if estimate > 0.0 && usable(shape) => {
                let relative = Gamma::new(shape, shape)
                    .ok()
                    .and_then(|gamma| ends(&|x| gamma.cdf(x), f64::exp));
                relative.map(|(lower, upper)| (estimate * lower, estimate * upper))
            }
            Self::Proportion if usable(a.min(b)) && size < 1e9 => {
                let share = |t: f64| (1.0 + (-t).exp()).recip();
                Beta::new(a, b).ok().and_then(|beta| ends(&|x| beta.cdf(x), share))
            }
            _ => None,
        };
        let margin = z * mse.sqrt();
        let skewed = skewed.map(|(lower, upper)| (lower.min(estimate), upper.max(estimate)));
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
