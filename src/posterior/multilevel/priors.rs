//! The priors of the multilevel model, on the standardised scale.

use faer::{Col, ColRef, Mat};

use super::ErrorVariance;
use super::design::{Area, Design};
use crate::error::{Error, Result, Warning};
use crate::numeric::cholesky::dense_factor;
use crate::posterior::prior::Prior;
use crate::unit::clustered::Clustered;

/// The degrees of freedom of the half-t priors of Huang and Wand (2013), under which each correlation is
/// uniform.
pub(super) const HALF_T_DEGREES: f64 = 2.0;

/// That of You and Rao's prior on each coefficient.
const COEFFICIENT_VARIANCE: f64 = 1e4;

/// You and Rao's `eta` and `lambda` are uniform up to this.
const UNIFORM_END: f64 = 1e4;

pub(super) struct Priors {
    /// The precision of `gamma`, and its product with the mean.
    pub precision: Mat<f64>,
    pub shift: Col<f64>,
    /// The degrees of freedom of `Phi^-1`.
    pub degrees: f64,
    /// Its `R`. Without one, each standard deviation is half-t with a scale of 1.
    pub wishart: Option<Mat<f64>>,
    /// The shape and the rate of a `tau` that is not random.
    pub errors: (f64, f64),
    /// The square of the response's unit.
    unit: f64,
}

impl Priors {
    pub fn new(design: &Design, prior: Prior, errors: ErrorVariance) -> Self {
        let (terms, unit, size) = (design.terms, design.unit * design.unit, design.names.len());
        let (shape, rate) = match prior {
            Prior::InverseGamma(shape, rate) => (shape, rate),
            Prior::YouRao => (0.001, 0.001),
            _ => {
                let errors = if errors == ErrorVariance::Equal {
                    (0.001, 1e-9)
                } else {
                    (1.0, within_variance(design))
                };
                let (precision, shift) = (Mat::zeros(size, size), Col::zeros(size));
                return Self {
                    precision,
                    shift,
                    degrees: HALF_T_DEGREES + terms as f64 - 1.0,
                    wishart: None,
                    errors,
                    unit,
                };
            }
        };
        let scale = Mat::from_fn(terms, terms, |i, j| if i == j { 1.0 } else { 0.001 });
        Self {
            precision: design.to_user.transpose() * &design.to_user / COEFFICIENT_VARIANCE,
            shift: design.to_user.row(0).transpose() * (-design.centre / COEFFICIENT_VARIANCE),
            degrees: terms as f64,
            wishart: Some(&design.forward * scale * design.forward.transpose() / unit),
            errors: (shape, rate / unit),
            unit,
        }
    }

    /// Refuses areas that leave the posterior of their error variances without a mean, or at zero.
    pub fn check(
        &self,
        design: &Design,
        errors: ErrorVariance,
        labels: &dyn Fn(&[usize]) -> String,
    ) -> Result<()> {
        let terms = design.terms;
        let faulty = |area: &Area| match errors {
            ErrorVariance::Equal => false,
            ErrorVariance::Unequal => self.errors.0 + area.count / 2.0 < 1.4,
            ErrorVariance::Random => {
                let products = Mat::from_fn(terms + 1, terms + 1, |i, j| area.product(terms, i, j));
                let factor = dense_factor(products.as_ref(), 1e-12);
                let rank = (0..terms).filter(|&j| factor[(j, j)] > 0.0).count();
                factor[(terms, terms)] == 0.0 && area.count >= (rank + 2) as f64
            }
        };
        let problem = match errors {
            ErrorVariance::Random => {
                "in some areas the response follows exactly from the terms, which draws every error variance to zero. Use error_variance=\"unequal\" with the default prior"
            }
            _ => {
                "some areas have too few units for their own error variance to have a mean under this prior. Use the default one, or error_variance=\"random\""
            }
        };
        match &*(0..design.areas.len()).filter(|&i| faulty(&design.areas[i])).collect::<Vec<_>>() {
            [] => Ok(()),
            areas => Err(Error::Model(format!("{problem}: {}", labels(areas)))),
        }
    }

    /// A warning if least squares puts a coefficient over three of the prior's standard deviations out.
    pub fn conflict(&self, data: &Clustered) -> Option<Warning> {
        let basis = data.basis().ok()?;
        let sums = data.matrix().transpose() * ColRef::from_slice(&data.y);
        let beta = data.uncentring() * (&basis * (basis.transpose() * sums));
        let far = self.wishart.is_some() && beta.norm_max() > 3.0 * COEFFICIENT_VARIANCE.sqrt();
        far.then_some(Warning::PriorConflict)
    }

    /// The log-density of the logarithms of `eta` and of `lambda / eta`, which is about the typical
    /// variance.
    pub fn of_random_errors(&self, shape: f64, typical: f64) -> f64 {
        match self.wishart {
            Some(_) if shape.max(shape + typical + self.unit.ln()) > UNIFORM_END.ln() => {
                f64::NEG_INFINITY
            }
            Some(_) => 2.0 * shape + typical,
            None => {
                -(((shape - 5f64.ln()) / 1.5).powi(2)
                    + ((typical - self.errors.1.ln()) / 3.0).powi(2))
                    / 2.0
            }
        }
    }

    /// A typical variance that the prior allows beside a shape of 1.
    pub fn first_variance(&self, design: &Design) -> f64 {
        within_variance(design)
            .min(self.wishart.as_ref().map_or(f64::INFINITY, |_| UNIFORM_END / self.unit / 2.0))
    }
}

/// The residual variance of the pooled regression within areas, or 1 if they leave it unknown.
fn within_variance(design: &Design) -> f64 {
    let (terms, areas) = (design.terms, &design.areas);
    let entry = |area: &Area, i: usize, j: usize| area.product(terms, i, j);
    let within = |i, j| {
        areas.iter().map(|a| entry(a, i, j) - entry(a, 0, i) * entry(a, 0, j) / a.count).sum()
    };
    let factor =
        dense_factor(Mat::from_fn(terms, terms, |i, j| within(i + 1, j + 1)).as_ref(), 1e-10);
    let degrees = areas.iter().map(|area| area.count - 1.0).sum::<f64>() - (terms - 1) as f64;
    Some(factor[(terms - 1, terms - 1)].powi(2) / degrees)
        .filter(|&variance| degrees > 0.0 && variance > 0.0)
        .unwrap_or(1.0)
}
