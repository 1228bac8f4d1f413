//! The scales on which a Fay-Herriot model can be fitted, and the way back from them.

use std::f64::consts::FRAC_PI_2;

use serde::{Deserialize, Serialize};

use crate::numeric::kernels::{sum_of, vectorised};
use crate::numeric::special::{density, exp};
use crate::resample::Range;

/// The scale on which the area effects are normal and the sampling variances known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FayHerriotTransform {
    /// That of the direct estimates.
    #[default]
    None,
    /// The logarithm, for positive values.
    Log,
    /// The log-odds, for rates between 0 and 1.
    Logit,
    /// The arcsine of the square root, for rates from 0 to 1.
    Arcsine,
}

/// Below this a variance is too small to find by differences, and the delta method is exact.
const LEAST_VARIANCE: f64 = 1e-12;

impl FayHerriotTransform {
    /// The transformed value, and the slope of the transform there.
    pub(crate) fn apply(self, y: f64) -> (f64, f64) {
        match self {
            Self::None => (y, 1.0),
            Self::Log => (y.ln(), y.recip()),
            Self::Logit => ((y / (1.0 - y)).ln(), (y * (1.0 - y)).recip()),
            Self::Arcsine => (y.sqrt().asin(), 0.5 / (y * (1.0 - y)).sqrt()),
        }
    }

    /// What is beyond the arcsine's range counts as its end.
    pub(super) fn invert(self, t: f64) -> f64 {
        match self {
            Self::None => t,
            Self::Log => t.exp(),
            Self::Logit => (1.0 + (-t).exp()).recip(),
            Self::Arcsine => t.clamp(0.0, FRAC_PI_2).sin().powi(2),
        }
    }

    pub(super) fn range(self) -> Range {
        match self {
            Self::None => Range::REAL,
            Self::Log => Range::Between(0.0, f64::INFINITY),
            Self::Logit | Self::Arcsine => Range::Between(0.0, 1.0),
        }
    }

    /// For a normal `t`, the mean of `y`, and its variance in multiples of that of `t`.
    pub(super) fn moments(self, mean: f64, variance: f64) -> (f64, f64) {
        let floored = variance.max(LEAST_VARIANCE);
        match self {
            Self::None => (mean, 1.0),
            Self::Log => {
                let expected = (mean + variance / 2.0).exp();
                (expected, expected * expected * floored.exp_m1() / floored)
            }
            Self::Logit => {
                // From the nearer end, which keeps the digits.
                let values = |z: f64| (1.0 + exp(mean.abs() - floored.sqrt() * z)).recip();
                let (tail, spread) = normal_moments::<64>(values);
                (if mean > 0.0 { 1.0 - tail } else { tail }, spread / floored)
            }
            Self::Arcsine => {
                let angle = 2.0 * mean.clamp(0.0, FRAC_PI_2);
                let lost = -(-4.0 * floored).exp_m1();
                let spread = lost * (lost + 2.0 * (1.0 - lost) * angle.sin().powi(2)) / 8.0;
                ((1.0 - (-2.0 * variance).exp() * angle.cos()) / 2.0, spread / floored)
            }
        }
    }

    /// That multiple, on average over a normal `mean` whose own variance is `between`.
    pub(super) fn mean_multiple(self, mean: f64, between: f64, variance: f64) -> f64 {
        match self {
            Self::None => 1.0,
            Self::Log => self.moments(mean + between, variance).1,
            _ => normal_moments::<24>(|z| self.moments(mean + between.sqrt() * z, variance).1).0,
        }
    }
}

/// The mean and the variance of a smooth function of a standard normal variable, by the trapezium
/// rule.
fn normal_moments<const N: usize>(function: impl Fn(f64) -> f64) -> (f64, f64) {
    vectorised(
        #[inline(always)]
        || {
            let (step, mut values, mut weights) = (16.0 / N as f64, [0.0; N], [0.0; N]);
            for i in 0..N {
                let z = (f64::from(i as i32) + 0.5) * step - 8.0;
                (values[i], weights[i]) = (function(z), step * density(z));
            }
            let mean = sum_of(&values, &weights, |value, weight| weight * value);
            (mean, sum_of(&values, &weights, |value, weight| weight * (value - mean).powi(2)))
        },
    )
}
