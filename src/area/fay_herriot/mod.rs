//! The Fay-Herriot model (Rao 2003, sections 2 and 3; Rao 2000, section 3.2).
//!
//! ```text
//! direct_i = x_i' beta + v_i + e_i,    Var(v_i) = sigma_v^2,    Var(e_i) = psi_i, known
//! EBLUP_i  = gamma_i direct_i + (1 - gamma_i) x_i' beta,    gamma_i = sigma_v^2 / (sigma_v^2 + psi_i)
//! ```
//!
//! `sigma_v^2` is the area variance, `psi_i` the sampling variance or noise, and `gamma_i` the
//! shrinkage. Time and memory are linear in the number of areas.

mod checks;
mod equations;
mod estimator;
mod link;
mod mse;
mod variance;

use std::f64::consts::TAU;
use std::sync::Arc;

use equations::Equations;
pub use link::FayHerriotTransform;
use serde::{Deserialize, Serialize};

use super::Areas;
use crate::error::{Result, Warning};
use crate::host::Host;
use crate::mixed::{Fitted, Likelihood, VarianceEstimate};

/// How the area variance of a Fay-Herriot model is estimated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FayHerriotMethod {
    /// Restricted maximum likelihood.
    #[default]
    Reml,
    /// Maximum likelihood.
    Ml,
    /// The iterative moment method of Fay and Herriot (1979).
    FayHerriot,
    /// The explicit moment method of Prasad and Rao (1990).
    PrasadRao,
    /// The adjusted REML of Li and Lahiri (2010), which never gives zero.
    AdjustedReml,
    /// That of Yoshimori and Lahiri (2014), which never gives zero and stays closer to REML.
    YoshimoriLahiri,
    /// The robust fit and predictor of Sinha and Rao (2009).
    SinhaRao,
    /// The observed best predictor of Jiang, Nguyen and Rao (2011).
    ObservedBest,
}

/// Huber's constant for the robust fit, which loses 5% of the efficiency at normal data.
pub(crate) const USUAL_HUBER: f64 = 1.345;

/// No area's total variance is taken below this share of the median sampling variance. It matters
/// only to areas that are exact, or nearly, whose weight would otherwise be infinite.
const LEAST_VARIANCE: f64 = 1e-10;

#[derive(Debug)]
pub(crate) struct Specification {
    pub terms: Vec<String>,
    pub method: FayHerriotMethod,
    pub transform: FayHerriotTransform,
    /// How many standard errors an estimate may be from the direct one.
    pub limit: Option<f64>,
    /// The bound on a standardised residual.
    pub huber: Option<f64>,
    /// Terms that are estimates, each with its MSE in every area.
    pub errors: Vec<(usize, Vec<f64>)>,
    /// The degrees of freedom of each sampling variance, if those are estimates.
    pub degrees: Option<Vec<f64>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Model {
    specification: Arc<Specification>,
    pub fitted: Fitted,
    /// On the scale of the transform.
    areas: Areas,
    /// In multiples of `unit`.
    area_variance: VarianceEstimate,
    /// The median sampling variance, which is the unit of variance inside.
    unit: f64,
    /// In a replicate, how far each direct estimate is too large on average once it is transformed
    /// back. Real ones are unbiased.
    direct_bias: Vec<f64>,
}

/// What is known of an area's value at the estimated parameters, on the scale of the transform.
#[derive(Clone, Copy)]
struct Posterior {
    mean: f64,
    variance: f64,
    synthetic: f64,
    /// The variance about the synthetic value, before the area's own data.
    prior: f64,
    /// How far a limit or a robust predictor has moved the mean.
    shift: f64,
    shrinkage: f64,
}

impl Model {
    pub fn fit(areas: Areas, specification: Arc<Specification>, host: &dyn Host) -> Result<Self> {
        let Specification { terms, method, errors, huber, .. } = &*specification;
        let (regression, unit) = areas.regression(terms, host)?;
        let least_noise = regression.noise().iter().copied().fold(f64::INFINITY, f64::min);
        let lower = (LEAST_VARIANCE - least_noise).max(0.0);
        let equations = Equations::new(&regression, lower);
        let sampled = |(term, mse): &(usize, Vec<f64>)| (*term, areas.sampled(mse).collect());
        let solved = match method {
            _ if !errors.is_empty() => {
                Some(equations.ybarra_lohr(&errors.iter().map(sampled).collect::<Vec<_>>())?)
            }
            FayHerriotMethod::SinhaRao => Some(equations.sinha_rao(huber.unwrap_or(USUAL_HUBER))?),
            FayHerriotMethod::ObservedBest => Some(equations.observed_best()?),
            _ => None,
        };
        let (value, coefficients) = match solved {
            Some((value, coefficients)) => (value, Some(coefficients)),
            None => (variance::estimate(&regression, *method, lower)?, None),
        };
        let (iterations, solution) = (regression.iterations(), regression.solve(value)?);

        let (sampled, by_equations) = (regression.noise().len(), coefficients.is_some());
        let (likelihood, dimension) = match method.is_restricted() {
            true => (Likelihood::Restricted, sampled - terms.len()),
            false => (Likelihood::Full, sampled),
        };
        let deviance = dimension as f64 * (TAU * unit).ln()
            + solution.determinants(likelihood).0
            + solution.sums.squares;
        let coefficients = coefficients.unwrap_or_else(|| regression.coefficients(&solution, 1.0));
        let on_boundary = value == lower;
        let fitted = Fitted {
            coefficients: coefficients.rescaled(unit.sqrt()),
            parameters: vec![(
                "area_variance".into(),
                if on_boundary { 0.0 } else { value * unit },
            )],
            log_likelihood: -deviance / 2.0,
            iterations,
            on_boundary,
            warnings: on_boundary.then_some(Warning::ZeroAreaVariance).into_iter().collect(),
        };
        let area_variance = variance::with_error(value, *method, regression.noise(), &solution);
        let mut model =
            Self { specification, fitted, areas, area_variance, unit, direct_bias: vec![] };
        if by_equations {
            model.fitted.log_likelihood = model.log_likelihood();
        }
        Ok(model)
    }

    /// The full one, at the estimates.
    fn log_likelihood(&self) -> f64 {
        let areas = self
            .posteriors()
            .into_iter()
            .zip(&self.areas.direct)
            .zip(&self.areas.sampling_variance);
        let term = |((area, direct), noise): ((Posterior, &f64), &Option<f64>)| {
            let variance = area.prior + (*noise)?;
            Some((TAU * variance).ln() + (direct - area.synthetic).powi(2) / variance)
        };
        -areas.filter_map(term).sum::<f64>() / 2.0
    }

    fn posteriors(&self) -> Vec<Posterior> {
        let Specification { method, limit, huber, errors, .. } = &*self.specification;
        let (areas, regression) = (&self.areas, self.fitted.coefficients.regression());
        let synthetic = regression.values(&areas.covariates, areas.direct.len());
        let robust = *method == FayHerriotMethod::SinhaRao;
        let uncertainty =
            huber.filter(|_| !robust).map(|_| areas.fitted(&self.fitted.coefficients).variances);
        let posterior = |(i, synthetic): (usize, f64)| {
            let error =
                |(term, mse): &(usize, Vec<f64>)| regression.slopes[term - 1].powi(2) * mse[i];
            let prior =
                self.unit * self.area_variance.value + errors.iter().map(error).sum::<f64>();
            let Some(noise) = areas.sampling_variance[i] else {
                return Posterior {
                    mean: synthetic,
                    variance: prior,
                    synthetic,
                    prior,
                    shift: 0.0,
                    shrinkage: 0.0,
                };
            };
            let (residual, pull) = (areas.direct[i] - synthetic, noise / (prior + noise));
            // How far the estimate is from the direct one.
            let (usual, mut most) = (pull * residual.abs(), f64::INFINITY);
            let mut distance = usual;
            if let (Some(huber), Some(uncertainty)) = (huber, &uncertainty) {
                most = pull * huber * (prior + noise - uncertainty[i]).max(0.0).sqrt();
            } else if robust && prior >= noise {
                // The equation of Sinha and Rao bounds whichever part has the larger variance.
                most = huber.unwrap_or(USUAL_HUBER) * noise / prior.sqrt();
            } else if robust {
                distance =
                    usual.max(residual.abs() - huber.unwrap_or(USUAL_HUBER) * prior / noise.sqrt());
            }
            let distance =
                distance.min(most).min(limit.map_or(f64::INFINITY, |c| c * noise.sqrt()));
            let shrinkage = if distance == usual {
                prior / (prior + noise)
            } else {
                1.0 - distance / residual.abs()
            };
            Posterior {
                mean: shrinkage * areas.direct[i] + (1.0 - shrinkage) * synthetic,
                variance: pull * prior,
                synthetic,
                prior,
                shift: usual - distance,
                shrinkage,
            }
        };
        synthetic.into_iter().enumerate().map(posterior).collect()
    }
}

impl FayHerriotMethod {
    fn is_restricted(self) -> bool {
        matches!(self, Self::Reml | Self::AdjustedReml | Self::YoshimoriLahiri)
    }
}
