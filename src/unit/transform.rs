//! Transforms of the response, and the families from which one is chosen.
//!
//! ```text
//! log        t = ln(y + shift)
//! Box-Cox    t = ((y + shift)^lambda - 1) / lambda
//! dual       t = sinh(lambda ln(y + shift)) / lambda
//! ```
//!
//! Box-Cox has no inverse where `1 + lambda t` is not positive. The normal distribution of `t` is
//! truncated there. With a negative `lambda` the mean of `y` would still be infinite, so it is
//! truncated sooner, at a [`CEILING`].

use serde::{Deserialize, Serialize};

use crate::numeric::kernels::vectorised;
use crate::numeric::special::{asinh, exp, exp_m1, ln, ln_1p};

/// What the model takes to be normal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NestedErrorTransform {
    /// The response itself.
    #[default]
    None,
    /// The logarithm of the response plus a given shift.
    Log,
    /// The same, with the shift chosen by REML.
    LogShift,
    /// The Box-Cox transform, with `lambda` from -2 to 2 chosen by REML.
    BoxCox,
    /// The dual power transform of Yang (2006), with `lambda` from 0 to 2 chosen by REML.
    Dual,
}

/// In multiples of the largest `y + shift` in the sample.
const CEILING: f64 = 10.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Shape {
    Identity,
    Log,
    /// Of `y + shift` over its geometric mean, which keeps the digits whatever the units.
    BoxCox {
        lambda: f64,
        log_unit: f64,
        log_ceiling: f64,
    },
    Dual {
        lambda: f64,
    },
}

/// An increasing function from `y` to `t`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Transform {
    pub shape: Shape,
    pub shift: f64,
}

/// Replaces each value with an expression in it. A closure might not be inlined, nor vectorised.
macro_rules! map {
    ($values:expr, |$value:ident| $result:expr) => {
        for place in $values.iter_mut() {
            let $value = *place;
            *place = $result;
        }
    };
}

impl Transform {
    pub const IDENTITY: Self = Self { shape: Shape::Identity, shift: 0.0 };

    /// Replaces each `y` with its `t`.
    pub fn apply(&self, values: &mut [f64]) {
        let shift = self.shift;
        vectorised(
            #[inline(always)]
            || {
                if self.shape != Shape::Identity {
                    map!(values, |y| ln(y + shift));
                }
                match self.shape {
                    Shape::Identity | Shape::Log => {}
                    Shape::BoxCox { lambda, log_unit, .. } => {
                        map!(values, |log| exp_m1(lambda * (log - log_unit)) / lambda);
                    }
                    Shape::Dual { lambda } => {
                        let half = (2.0 * lambda).recip();
                        map!(values, |log| (exp_m1(lambda * log) - exp_m1(-lambda * log)) * half);
                    }
                }
            },
        );
    }

    pub fn of(&self, y: f64) -> f64 {
        let mut value = [y];
        self.apply(&mut value);
        value[0]
    }

    /// Replaces each `t`, which is within the [`range`](Self::range), with its `y`.
    #[inline(always)]
    pub fn invert(&self, values: &mut [f64]) {
        match self.shape {
            Shape::Identity => return,
            Shape::Log => {}
            Shape::BoxCox { lambda, log_unit, .. } => {
                let power = lambda.recip();
                map!(values, |t| ln_1p(lambda * t).mul_add(power, log_unit));
            }
            Shape::Dual { lambda } => {
                let power = lambda.recip();
                map!(values, |t| asinh(lambda * t) * power);
            }
        }
        let shift = self.shift;
        map!(values, |log| exp(log) - shift);
    }

    /// The values of `t` that stand for a `y`.
    pub fn range(&self) -> (f64, f64) {
        match self.shape {
            Shape::BoxCox { lambda, .. } if lambda > 0.0 => (-lambda.recip(), f64::INFINITY),
            Shape::BoxCox { lambda, log_unit, log_ceiling } => {
                (f64::NEG_INFINITY, (lambda * (log_ceiling - log_unit)).exp_m1() / lambda)
            }
            _ => (f64::NEG_INFINITY, f64::INFINITY),
        }
    }

    /// The `t` at which the inverse bends most sharply.
    pub fn bend(&self) -> f64 {
        match self.shape {
            Shape::BoxCox { lambda, .. } => -lambda.recip(),
            _ => 0.0,
        }
    }

    /// What every `y` is above.
    pub fn floor(&self) -> f64 {
        if self.shape == Shape::Identity { f64::NEG_INFINITY } else { 0.0 - self.shift }
    }

    /// The factor and the offset that take our `t` to that of the formulas above.
    pub fn to_textbook(self) -> (f64, f64) {
        match self.shape {
            Shape::BoxCox { lambda, log_unit, .. } => {
                ((lambda * log_unit).exp(), (lambda * log_unit).exp_m1() / lambda)
            }
            _ => (1.0, 0.0),
        }
    }

    /// The sum of `ln(dt/dy)`.
    pub fn log_jacobian(&self, y: &[f64]) -> f64 {
        let mut terms = y.to_vec();
        Self { shape: Shape::Log, ..*self }.apply(&mut terms);
        vectorised(
            #[inline(always)]
            || match self.shape {
                Shape::Identity => terms.fill(0.0),
                Shape::Log => map!(terms, |log| -log),
                Shape::BoxCox { lambda, log_unit, .. } => {
                    map!(terms, |log| lambda * (log - log_unit) - log);
                }
                Shape::Dual { lambda } => {
                    map!(terms, |log| ln((exp(lambda * log) + exp(-lambda * log)) / 2.0) - log);
                }
            },
        );
        terms.iter().sum()
    }
}

/// The transforms of one kind that suit a sample. Each has a *place*, which a search varies.
pub(super) struct Family {
    kind: NestedErrorTransform,
    /// For log-shift, the shift that takes the least value to zero.
    shift: f64,
    /// For log-shift, how far the mean is above the least value.
    spread: f64,
    log_unit: f64,
    log_ceiling: f64,
}

impl Family {
    pub fn new(kind: NestedErrorTransform, shift: f64, y: &[f64]) -> Self {
        let mut family = Self { kind, shift, spread: 0.0, log_unit: 0.0, log_ceiling: 0.0 };
        let count = y.len() as f64;
        if kind == NestedErrorTransform::LogShift {
            family.shift = -y.iter().copied().fold(f64::INFINITY, f64::min);
            family.spread = y.iter().map(|y| y + family.shift).sum::<f64>() / count;
        } else if kind == NestedErrorTransform::BoxCox {
            family.log_unit = -Transform { shape: Shape::Log, shift }.log_jacobian(y) / count;
            family.log_ceiling =
                (CEILING * y.iter().fold(0.0, |most, y| (y + shift).max(most))).ln();
        }
        family
    }

    /// The places to search, if there is a choice.
    pub fn places(&self) -> Option<(f64, f64)> {
        match self.kind {
            NestedErrorTransform::None | NestedErrorTransform::Log => None,
            NestedErrorTransform::LogShift => Some((-12.0, 6.0)),
            NestedErrorTransform::BoxCox => Some((-2.0, 2.0)),
            NestedErrorTransform::Dual => Some((0.0, 2.0)),
        }
    }

    pub fn member(&self, place: f64) -> Transform {
        let Self { kind, shift, spread, log_unit, log_ceiling } = *self;
        let (shape, shift) = match kind {
            NestedErrorTransform::None => return Transform::IDENTITY,
            NestedErrorTransform::LogShift => (Shape::Log, shift + spread * place.exp()),
            NestedErrorTransform::BoxCox if place != 0.0 => {
                (Shape::BoxCox { lambda: place, log_unit, log_ceiling }, shift)
            }
            NestedErrorTransform::Dual if place != 0.0 => (Shape::Dual { lambda: place }, shift),
            _ => (Shape::Log, shift),
        };
        Transform { shape, shift }
    }

    /// The name and the value of the parameter, and whether the search could go no further.
    pub fn parameter(&self, place: f64) -> Option<(&'static str, f64, bool)> {
        let (low, high) = self.places()?;
        Some(match self.kind {
            NestedErrorTransform::LogShift => {
                ("shift", self.member(place).shift, place == low || place == high)
            }
            // A dual `lambda` of zero is the logarithm, and as good a choice as any other.
            _ => ("lambda", place, place.abs() == high),
        })
    }
}
