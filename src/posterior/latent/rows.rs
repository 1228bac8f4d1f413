//! The observations of such a model, given their linear predictors.

use serde::{Deserialize, Serialize};

use crate::mixed::Outcome;
use crate::numeric::random::Stream;
use crate::posterior::predictive::{log_mean_exp, log_normal};
use crate::unit::clustered::Clustered;

/// The function of an area's value `M`, with its base `C`, that follows the regression.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Link {
    /// `ln(M / C)`.
    #[default]
    Log,
    /// The log-odds of `M / C`.
    Logit,
    /// `ln(M / (M + C))`, as for the people that a census count `C` missed.
    LogShare,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Law {
    Counts(Outcome),
    /// Normal, with known variances.
    Unmatched(Link),
}

impl Law {
    /// For a size of 1, with its slope. Beyond the link's range it is infinite.
    pub(super) fn mean(self, eta: f64) -> (f64, f64) {
        let outcome = match self {
            Self::Unmatched(Link::LogShare) => {
                let odds = if eta < 0.0 { (-eta).exp_m1().recip() } else { f64::INFINITY };
                return (odds, odds * (1.0 + odds));
            }
            Self::Unmatched(Link::Log) => Outcome::Poisson,
            Self::Unmatched(Link::Logit) => Outcome::Binomial,
            Self::Counts(outcome) => outcome,
        };
        let mean = outcome.mean(eta);
        (mean, outcome.variance(mean))
    }

    pub(super) fn rate(self, eta: f64) -> f64 {
        if self == Self::Unmatched(Link::LogShare) { eta.exp() } else { self.mean(eta).0 }
    }

    /// The linear predictor that has about this positive mean.
    pub(super) fn link(self, mean: f64) -> f64 {
        match self {
            Self::Unmatched(Link::LogShare) => -mean.recip().ln_1p(),
            Self::Unmatched(Link::Log) | Self::Counts(Outcome::Poisson) => mean.ln(),
            _ => Outcome::Binomial.link(mean.min(0.999_999)),
        }
    }
}

pub(crate) struct Rows {
    pub data: Clustered,
    pub law: Law,
    /// Each one's trials, exposure or base.
    pub sizes: Vec<f64>,
    /// The sampling variances of direct estimates.
    pub noise: Vec<f64>,
    /// Whether an area has many, and is predicted over a census.
    pub are_units: bool,
}

impl Rows {
    /// The log-likelihood but for its constant. Its slope in each row goes to `slopes`.
    pub(super) fn log_likelihood(&self, eta: &[f64], slopes: &mut [f64]) -> f64 {
        let y = &self.data.y;
        if let Law::Counts(outcome) = self.law {
            let value = outcome.log_likelihood((y, &self.sizes), eta, slopes);
            slopes
                .iter_mut()
                .zip(y.iter().zip(&self.sizes))
                .for_each(|(mean, (y, n))| *mean = y - n * *mean);
            return value;
        }
        let term = |(row, slope): (usize, &mut f64)| {
            let (mean, rise) = self.law.mean(eta[row]);
            let residual = y[row] - self.sizes[row] * mean;
            *slope = residual / self.noise[row] * self.sizes[row] * rise;
            -residual * residual / self.noise[row] / 2.0
        };
        slopes.iter_mut().enumerate().map(term).sum()
    }

    /// The mean and the variance of an observation.
    pub(super) fn moments(&self, row: usize, eta: f64) -> (f64, f64) {
        let ((mean, slope), size) = (self.law.mean(eta), self.sizes[row]);
        (size * mean, self.noise.get(row).map_or(size * slope, |&noise| noise))
    }

    /// The slope of its log-density, and Fisher's information.
    pub(super) fn score(&self, row: usize, eta: f64) -> (f64, f64) {
        let ((mean, variance), rise) =
            (self.moments(row, eta), self.sizes[row] * self.law.mean(eta).1);
        let weight = if self.noise.is_empty() { 1.0 } else { rise / variance };
        ((self.data.y[row] - mean) * weight, rise * weight)
    }

    pub(super) fn log_density(&self, row: usize, eta: f64) -> f64 {
        let (y, n) = (self.data.y[row], self.sizes[row]);
        match self.law {
            Law::Counts(outcome) => {
                outcome.constant(y, n) + outcome.log_likelihood((&[y], &[n]), &[eta], &mut [0.0])
            }
            Law::Unmatched(_) => log_normal(y - self.moments(row, eta).0, self.noise[row]),
        }
    }

    /// The same where the predictor is normal. The trapezium rule is laid about the mode, which is
    /// searched for from a place `near` it.
    pub(super) fn integrated(
        &self,
        row: usize,
        (mean, variance): (f64, f64),
        mut near: f64,
    ) -> f64 {
        let mut sd = variance.sqrt();
        for _ in 0..8 {
            let (slope, information) = self.score(row, near);
            sd = (information + variance.recip()).sqrt().recip();
            let step = (sd * sd * (slope - (near - mean) / variance)).clamp(-1.0, 1.0);
            near += if self.law.mean(near + step).0.is_finite() { step } else { -near / 2.0 };
        }
        let joint = |eta: f64| self.log_density(row, eta) + log_normal(eta - mean, variance);
        let logs: Vec<_> = (-12..=12).map(|k| joint(near + 0.7 * sd * f64::from(k))).collect();
        log_mean_exp(logs.iter().copied()) + (0.7 * sd * logs.len() as f64).ln()
    }

    pub(super) fn draw(&self, row: usize, eta: f64, stream: &mut Stream) -> f64 {
        match self.law {
            Law::Counts(outcome) => outcome.count(self.sizes[row], outcome.mean(eta), stream),
            Law::Unmatched(_) => {
                self.moments(row, eta).0 + self.noise[row].sqrt() * stream.normal()
            }
        }
    }
}
