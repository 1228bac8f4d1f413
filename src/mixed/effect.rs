//! The prediction of an area effect, and its error to second order.
//!
//! With `gamma = variance / (variance + noise)`, the MSE of the EBLUP is estimated by
//!
//! ```text
//! g1 + g2 + 2 g3 - bias' grad(g1)
//! g1 = gamma noise                                         the effect is not known
//! g2                                                       nor are the coefficients
//! g3 = (1 - gamma)^2 Var(variance) / (variance + noise)    nor is the variance
//! ```
//!
//! (Prasad and Rao 1990; Datta and Lahiri 2000; Datta, Rao and Smith 2005). `g2` is the model's to
//! add. An unsampled area is the limit of infinite noise.

use crate::error::{Error, Result};

/// An estimate of the variance of the area effects, with its asymptotic error.
#[derive(Clone, Copy, Debug)]
pub(crate) struct VarianceEstimate {
    pub value: f64,
    /// The variance of the estimator.
    pub variance: f64,
    pub bias: f64,
    /// The relative bias of the noises, where they have an estimated factor in common.
    pub noise_bias: f64,
}

impl VarianceEstimate {
    /// `gamma`: the share of an area's residual that is taken for its effect.
    pub fn shrinkage(&self, noise: Option<f64>) -> f64 {
        noise.map_or(0.0, |noise| self.value / (self.value + noise))
    }

    /// Everything but `g2`, and whether it was cut off. The two `g3` terms have these `multiples`.
    ///
    /// `g1 + g3 - bias' grad(g1)` estimates the true `g1`. A positive bias can make it negative when
    /// the variance is near zero, and zero is then taken.
    pub fn effect_mse(&self, noise: Option<f64>, multiples: (f64, f64)) -> (f64, bool) {
        let Some(noise) = noise else {
            return ((self.value - self.bias).max(0.0), self.value < self.bias);
        };
        let total = self.value + noise;
        let (shrinkage, rest) = (self.value / total, noise / total);
        let g3 = rest * rest * self.variance / total;
        let bias = self.bias * rest * rest + self.noise_bias * shrinkage * shrinkage * noise;
        let g1 = shrinkage * noise + multiples.0 * g3 - bias;
        (g1.max(0.0) + multiples.1 * g3, g1 < 0.0)
    }
}

/// Predictions for some areas. NaN stands for what does not exist.
#[derive(Clone, Debug, Default)]
pub(crate) struct Estimates {
    pub estimate: Vec<f64>,
    pub mse: Vec<f64>,
    pub sampled: Vec<bool>,
    pub synthetic: Vec<f64>,
    pub shrinkage: Vec<f64>,
}

impl Estimates {
    /// Refuses figures that have overflowed, before they can pass for missing ones.
    pub fn checked(self) -> Result<Self> {
        let mut figures = self.estimate.iter().chain(&self.mse).chain(&self.synthetic);
        match figures.all(|figure| figure.is_finite()) {
            true => Ok(self),
            false => Err(Error::overflow()),
        }
    }
}
