//! Priors on the variance of the area effects.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// The prior on the variance of the area effects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Prior {
    /// One that follows the data's scale: half-normal on the standard deviation.
    #[default]
    Auto,
    /// Uniform on the variance.
    Flat,
    /// Inverse-gamma with this shape and scale, on a unit variance too.
    InverseGamma(f64, f64),
    /// Half-normal on the standard deviation, with this scale.
    HalfNormal(f64),
    /// For each area its own, under which the posterior variance matches the MSE.
    DattaRaoSmith,
    /// The one under which they match on average over the areas.
    GaneshLahiri,
    /// Those of You and Rao (2000), for the multilevel model.
    YouRao,
}

impl Prior {
    pub(crate) fn check(self) -> Result<()> {
        let problem = match self {
            Self::InverseGamma(a, b) if !(a > 0.0 && b > 0.0 && (a + b).is_finite()) => {
                "an inverse-gamma prior needs a positive shape and scale; with zero the posterior is \
                 improper, since it has infinite mass near a variance of zero"
            }
            Self::HalfNormal(scale) if !(scale > 0.0 && scale.is_finite()) => {
                "a half-normal prior needs a positive scale"
            }
            _ => return Ok(()),
        };
        Err(Error::option("prior", problem))
    }

    /// The error for one that does not apply `to` a model.
    pub(crate) fn refused(self, to: &str) -> Error {
        let name = serde_json::to_string(&self).unwrap_or_default();
        Error::option("prior", format!("{name} does not apply to {to}"))
    }

    /// The same in a model whose variances are in multiples of `unit`, and whose data have about this
    /// standard deviation there.
    pub(super) fn settled(self, unit: f64, spread: f64) -> Self {
        match self {
            Self::Auto => Self::HalfNormal(spread),
            Self::InverseGamma(a, b) => Self::InverseGamma(a, b / unit),
            Self::HalfNormal(scale) => Self::HalfNormal(scale / unit.sqrt()),
            other => other,
        }
    }

    /// The log-density of the logarithm of a variance, and its slope. The matching priors multiply it.
    pub(super) fn log_density(self, log: f64) -> (f64, f64) {
        match self {
            Self::InverseGamma(a, b) => (-a * log - b * (-log).exp(), b * (-log).exp() - a),
            Self::HalfNormal(scale) => {
                let square = log.exp() / (2.0 * scale * scale);
                (log / 2.0 - square, 0.5 - square)
            }
            _ => (log, 1.0),
        }
    }

    /// Refuses a posterior that has no mean. Its tail is the prior's over the variance to the power of
    /// half these `degrees`: the sampled areas, less the terms that only their differences determine.
    pub(super) fn check_tail(self, degrees: f64) -> Result<()> {
        let power = match self {
            Self::HalfNormal(_) => return Ok(()),
            Self::InverseGamma(a, _) => degrees / 2.0 + a + 1.0,
            _ => degrees / 2.0,
        };
        let fault = match power {
            ..=1.0 => "is improper",
            ..2.4 => "has no finite mean of the area variance, or barely one,",
            _ => return Ok(()),
        };
        Err(Error::Model(format!(
            "too few areas: the posterior {fault} under this prior, since the sampled areas exceed the \
             terms by only {degrees}. Use a half-normal prior, such as the default"
        )))
    }
}
