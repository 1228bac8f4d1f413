//! The survey-weighted regressions behind synthetic and GREG estimates (Pfeffermann 2013, section 4;
//! Rao 2000, section 2.2).

use faer::{ColRef, Mat};
use serde::{Deserialize, Serialize};

use super::equations::{Equations, Link};
use crate::error::{Error, Result, quoted};
use crate::host::Host;
use crate::mixed::Design;
use crate::numeric::kernels::sum_of;

/// The model that links the response to the covariates in a synthetic or a GREG estimate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AssistingModel {
    /// Linear regression, with an intercept.
    #[default]
    Linear,
    /// The response is proportional to one numeric covariate.
    Ratio,
    /// The response has one mean for each level of one text covariate.
    PostStratified,
    /// Logistic regression, for a response from 0 to 1.
    Logistic,
}

/// The mean of the response is `unit * link(intercept + slopes' (x - origin))`.
pub(crate) struct Regression {
    /// Of the terms after the intercept.
    pub origin: Vec<f64>,
    coefficients: Vec<f64>,
    link: Link,
    unit: f64,
}

impl Regression {
    /// `covariates` has a column for each of the `terms` after the intercept.
    pub fn fit(
        model: AssistingModel,
        terms: &[String],
        covariates: &[Vec<f64>],
        (y, weights): (&[f64], &[f64]),
        host: &dyn Host,
    ) -> Result<Self> {
        let total: f64 = weights.iter().sum();
        let mean = |values: &[f64]| sum_of(weights, values, |w, value| w * value) / total;
        let (origin, centre): (Vec<_>, _) = (covariates.iter().map(|x| mean(x)).collect(), mean(y));
        if !(centre + origin.iter().sum::<f64>()).is_finite() {
            return Err(Error::overflow());
        } else if model == AssistingModel::Ratio {
            if origin[0] == 0.0 {
                return Err(Error::Model(format!(
                    "there is no ratio to `{}`, whose total is zero",
                    terms[1]
                )));
            }
            let (coefficients, link) =
                (vec![0.0, centre / origin[0]], Link::Linear { at_zero: centre });
            return Ok(Self { origin, coefficients, link, unit: 1.0 });
        }

        let (link, unit) = match model {
            AssistingModel::Logistic => {
                (Link::Logistic { lower: 0.0, at_zero: 0.5, upper: 1.0 }, 1.0)
            }
            _ => {
                let unit = y.iter().fold(f64::MIN_POSITIVE, |largest, y| y.abs().max(largest));
                (Link::Linear { at_zero: centre / unit }, unit)
            }
        };
        let rows = Mat::from_fn(y.len(), terms.len() + 1, |i, j| match j {
            0 => 1.0,
            _ if j == terms.len() => y[i] / unit,
            _ => covariates[j - 1][i] - origin[j - 1],
        });
        let within = Mat::zeros(0, rows.ncols());
        let design =
            Design { terms, origin: [&[0.0], &*origin, &[0.0]].concat(), areas: rows, within };
        design.basis(Some(weights))?;

        let (x, response) =
            (design.areas.subcols(0, terms.len()), design.areas.col_as_slice(terms.len()));
        let weighted: Vec<_> = response.iter().zip(weights).map(|(y, w)| y * w).collect();
        let totals: Vec<_> =
            (x.transpose() * ColRef::from_slice(&weighted)).iter().copied().collect();
        let coefficients =
            Equations::new(x, x, weights).solve(&totals, link, host)?.map_err(|unmet| {
                Error::Convergence(format!(
                    "the regression has no solution for the term `{}`",
                    terms[unmet.term]
                ))
            })?;
        let fit = Self { origin, coefficients, link, unit };
        let certain = |i: usize| {
            (fit.predict(|j, origin| covariates[j][i] - origin) - 0.5).abs() > 0.5 - 1e-6
        };
        if model == AssistingModel::Logistic && (0..y.len()).all(certain) {
            return Err(Error::Convergence(format!(
                "the terms {} separate the zeros from the ones, so the logistic model has no fit",
                quoted(terms)
            )));
        }
        Ok(fit)
    }

    /// The prediction for covariates whose distances from the origin `distance` gives.
    pub fn predict(&self, distance: impl Fn(usize, f64) -> f64) -> f64 {
        let slopes = self.coefficients[1..].iter().zip(&self.origin).enumerate();
        let linear: f64 = slopes.map(|(j, (slope, &origin))| slope * distance(j, origin)).sum();
        self.unit * self.link.at(self.coefficients[0] + linear).0
    }
}
