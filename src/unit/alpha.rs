//! Unit variances that depend on covariates: the alpha model of Elbers, Lanjouw and Lanjouw (2002).
//!
//! With `e` the residuals within groups, and `A` 1.05 times their largest square,
//!
//! ```text
//! ln(e^2 / (A - e^2)) = z' alpha + r,        B = exp(z' alpha)
//! k  is proportional to  B / (1 + B) + Var(r) / 2 * B (1 - B) / (1 + B)^3
//! ```
//!
//! The scales `k` average 1 in the sample, and the unit variance is estimated with them as known.

use serde::{Deserialize, Serialize};

use super::sample::Sample;
use crate::area::Areas;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::mixed::Linear;
use crate::numeric::kernels::{sum_of, vectorised};
use crate::numeric::special::exp;

/// `Var(r)` is capped, since from 16 on the formula can be negative. Normal errors give about 4.9.
const LARGEST_RESIDUAL_VARIANCE: f64 = 12.0;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Alpha {
    pub regression: Linear,
    residual_variance: f64,
    factor: f64,
}

impl Alpha {
    /// The model, and the sample's scales. `residuals` still hold the effects.
    pub(super) fn fit(
        sample: &Sample,
        residuals: &[f64],
        terms: &[String],
        host: &dyn Host,
    ) -> Result<(Self, Vec<f64>)> {
        let (counts, sums) = (sample.sum_by_group(|_| 1.0), sample.sum_by_group(|i| residuals[i]));
        // A unit that is alone in its group gives NaN, and is left out of the regression.
        let square = |(residual, &group): (&f64, &u32)| {
            let (count, sum) = (counts[group as usize], sums[group as usize]);
            (residual - sum / count).powi(2) * count / (count - 1.0)
        };
        let squares: Vec<_> = residuals.iter().zip(&sample.groups).map(square).collect();
        let bound = 1.05 * squares.iter().copied().fold(0.0, f64::max);
        // So is a residual of zero, which has no logarithm.
        let logit = |&square: &f64| match square > 1e-24 * bound {
            true => (square / (bound - square)).ln(),
            false => f64::NAN,
        };

        let mean = |values: &Vec<f64>| sum_of(values, values, |v, _| v) / values.len() as f64;
        let origin: Vec<_> = sample.variance_x.iter().map(mean).collect();
        let centre = |(values, origin): (&Vec<f64>, _)| values.iter().map(|v| v - origin).collect();
        let centred = sample.variance_x.iter().zip(&origin).map(centre).collect();
        let fit = Areas::unweighted(centred, squares.iter().map(logit).collect())
            .least_squares(terms, host)
            .map_err(|error| match error {
                Error::Model(problem) => Error::Model(format!("in `variance_x`, {problem}")),
                other => other,
            })?;
        let (intercept, slopes) = (fit.coefficients[0], fit.coefficients[1..].to_vec());
        let mut alpha = Self {
            regression: Linear { intercept, slopes, origin },
            residual_variance: fit.residual_variance.min(LARGEST_RESIDUAL_VARIANCE),
            factor: 1.0,
        };
        let mut scales = alpha.regression.values(&sample.variance_x, sample.len());
        alpha.to_scales(&mut scales);
        alpha.factor = mean(&scales).recip();
        scales.iter_mut().for_each(|scale| *scale *= alpha.factor);
        Ok((alpha, scales))
    }

    /// Replaces each `z' alpha` with its scale.
    pub fn to_scales(&self, values: &mut [f64]) {
        let (half, factor) = (self.residual_variance / 2.0, self.factor);
        vectorised(
            #[inline(always)]
            || {
                for value in values {
                    let share = (1.0 + exp((-*value).min(200.0))).recip();
                    *value = factor * share * (1.0 + half * (1.0 - share) * (1.0 - 2.0 * share));
                }
            },
        );
    }

    /// The coefficients of the user's own columns.
    pub(super) fn parameters(&self, terms: &[String]) -> impl Iterator<Item = (String, f64)> {
        let intercept = self.regression.at(|_, origin| -origin);
        let values = [intercept].into_iter().chain(self.regression.slopes.iter().copied());
        terms.iter().map(|term| format!("alpha[{term}]")).zip(values)
    }
}
