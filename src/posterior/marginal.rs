//! The posterior of one value, as draws or as a mixture of normal distributions.

pub(crate) use crate::numeric::kernels::{moments, quantile};
use crate::numeric::kernels::{sum_of, vectorised};
use crate::numeric::random::normal_quantile;
use crate::numeric::search::root;
use crate::numeric::special::{density, normal_share};

#[derive(Default)]
pub(crate) struct Marginal {
    pub draws: Vec<f64>,
    /// The mean and the variance, if the model knows them better than the draws do.
    pub moments: Option<(f64, f64)>,
    /// The mean of the regression's value alone.
    pub synthetic: f64,
    /// Figures that are the model's own.
    pub own: Vec<(&'static str, f64)>,
    /// The draws of the same value as a rate.
    pub rates: Option<Vec<f64>>,
    /// The value's upper limit, if a link keeps it above zero. Where that is infinite, a mean or a
    /// variance may be too.
    pub limit: Option<f64>,
}

/// The mean and the variance, or NaN for one that a thousandth of the draws dominate.
pub(crate) fn stable_moments(draws: &[f64]) -> (f64, f64) {
    let (mut rest, kept) = (draws.to_vec(), draws.len() - draws.len().div_ceil(1_000));
    rest.select_nth_unstable_by(kept, f64::total_cmp);
    let ((mean, variance), trimmed) = (moments(draws), moments(&rest[..kept]));
    let or_nan = |stable: bool, value: f64| if stable { value } else { f64::NAN };
    let steady = (mean - trimmed.0).powi(2) <= 0.1 * trimmed.1;
    (or_nan(steady, mean), or_nan(steady && variance <= 2.0 * trimmed.1, variance))
}

/// The equal-tailed interval, or the shortest one.
pub(crate) fn interval(draws: &[f64], level: f64, shortest: bool) -> (f64, f64) {
    let mut sorted = draws.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    if !shortest {
        return (quantile(&sorted, (1.0 - level) / 2.0), quantile(&sorted, (1.0 + level) / 2.0));
    }
    let span = ((level * sorted.len() as f64) as usize).min(sorted.len() - 1);
    let ends = sorted.iter().copied().zip(sorted[span..].iter().copied());
    ends.min_by(|a, b| (a.1 - a.0).total_cmp(&(b.1 - b.0))).unwrap_or((f64::NAN, f64::NAN))
}

#[derive(Default)]
pub(crate) struct Mixture {
    /// They add up to 1.
    pub weights: Vec<f64>,
    pub means: Vec<f64>,
    pub sds: Vec<f64>,
    /// As in a [`Marginal`].
    pub synthetic: f64,
    pub own: Vec<(&'static str, f64)>,
}

impl Mixture {
    pub fn moments(&self) -> (f64, f64) {
        let first = self.means[0];
        let mean =
            first + sum_of(&self.weights, &self.means, |weight, mean| weight * (mean - first));
        let between =
            sum_of(&self.weights, &self.means, |weight, own| weight * (own - mean).powi(2));
        (mean, between + sum_of(&self.weights, &self.sds, |weight, sd| weight * sd * sd))
    }

    /// The probability of no more than a value, and the density there.
    pub fn at(&self, value: f64) -> (f64, f64) {
        if self.sds.contains(&0.0) {
            return (f64::from(value >= self.means[0]), 0.0);
        }
        let (mut shares, mut peaks) = (self.means.clone(), self.sds.clone());
        vectorised(
            #[inline(always)]
            || {
                for (share, peak) in shares.iter_mut().zip(&mut peaks) {
                    let z = (value - *share) / *peak;
                    (*share, *peak) = (normal_share(z, 1.0, density(z)), density(z) / *peak);
                }
                (
                    sum_of(&self.weights, &shares, |w, s| w * s),
                    sum_of(&self.weights, &peaks, |w, p| w * p),
                )
            },
        )
    }

    /// By Newton's method from that of a normal distribution, within the bounds of Cantelli's inequality.
    fn quantile(&self, (mean, sd): (f64, f64), share: f64) -> f64 {
        let odds = (share / (1.0 - share)).sqrt();
        let (mut low, mut high) = (mean - sd / odds, mean + sd * odds);
        let mut value =
            mean + sd * normal_quantile((2.0 * share - 1.0).abs()).copysign(share - 0.5);
        for _ in 0..100 {
            let (below, slope) = self.at(value);
            *(if below < share { &mut low } else { &mut high }) = value;
            let step = (share - below) / slope;
            if step.abs() < 1e-6 * sd {
                return value + step;
            }
            value = if (low..high).contains(&(value + step)) {
                value + step
            } else {
                low.midpoint(high)
            };
        }
        value
    }

    pub fn interval(&self, level: f64, shortest: bool) -> (f64, f64) {
        let ((mean, variance), rest) = (self.moments(), 1.0 - level);
        if self.sds.contains(&0.0) {
            return (mean, mean);
        }
        let end = |share| self.quantile((mean, variance.sqrt()), share);
        let gap = |below: f64| Ok(self.at(end(below)).1 - self.at(end(below + level)).1);
        let balanced = shortest.then(|| root(gap, (1e-4 * rest, 0.9999 * rest), 1e-8 * rest).ok());
        let below = balanced.flatten().unwrap_or(rest / 2.0);
        (end(below), end(below + level))
    }
}
