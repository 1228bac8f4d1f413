//! The Fay-Herriot model (Rao 2003, sections 2 and 3; Rao 2000, section 3.2).
//!
//! ```text
//! direct_i = x_i' beta + v_i + e_i,    Var(v_i) = sigma_v^2,    Var(e_i) = psi_i, known
//! EBLUP_i  = gamma_i direct_i + (1 - gamma_i) x_i' beta,    gamma_i = sigma_v^2 / (sigma_v^2 + psi_i)
//! ```
//!
//! `sigma_v^2` is the area variance, `psi_i` the sampling variance or noise, and `gamma_i` the
//! shrinkage. Time and memory are linear in the number of areas.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use super::Areas;
use crate::error::{Error, Result, Warning};
use crate::host::Host;
use crate::mixed::{Estimates, Fitted, Likelihood, Regression, Solution, VarianceEstimate};
use crate::numeric::kernels::{column, sum_of};
use crate::numeric::search::root;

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
}

/// No area's total variance is taken below this share of the median sampling variance. It matters
/// only to areas that are exact, or nearly, whose weight would otherwise be infinite.
const LEAST_VARIANCE: f64 = 1e-10;

#[derive(Clone, Debug)]
pub(crate) struct Model {
    pub fitted: Fitted,
    areas: Areas,
    /// In multiples of `unit`.
    area_variance: VarianceEstimate,
    /// The median sampling variance, which is the unit of variance inside.
    unit: f64,
}

impl Model {
    pub fn fit(
        areas: Areas,
        terms: &[String],
        method: FayHerriotMethod,
        host: &dyn Host,
    ) -> Result<Self> {
        let (regression, unit) = areas.regression(terms, host)?;
        let sampled = regression.noise().len();
        let least_noise = regression.noise().iter().copied().fold(f64::INFINITY, f64::min);
        let lower = (LEAST_VARIANCE - least_noise).max(0.0);
        let value = estimate_variance(&regression, method, lower)?;
        let iterations = regression.iterations();
        let solution = regression.solve(value)?;

        let (likelihood, dimension) = match method {
            FayHerriotMethod::Reml => (Likelihood::Restricted, sampled - terms.len()),
            _ => (Likelihood::Full, sampled),
        };
        let deviance = dimension as f64 * (TAU * unit).ln()
            + solution.determinants(likelihood).0
            + solution.sums.squares;
        let on_boundary = value == lower;
        let fitted = Fitted {
            coefficients: regression.coefficients(&solution, 1.0).rescaled(unit.sqrt()),
            parameters: vec![(
                "area_variance".into(),
                if on_boundary { 0.0 } else { value * unit },
            )],
            log_likelihood: -deviance / 2.0,
            iterations,
            on_boundary,
            warnings: on_boundary.then_some(Warning::ZeroAreaVariance).into_iter().collect(),
        };
        let area_variance = with_error(value, method, regression.noise(), &solution);
        Ok(Self { fitted, areas, area_variance, unit })
    }

    pub fn predict(&self) -> Result<Estimates> {
        let (areas, coefficients) = (&self.areas, &self.fitted.coefficients);
        let (len, regression) = (areas.direct.len(), areas.fitted(coefficients));
        let mut estimates = Estimates {
            estimate: vec![0.0; len],
            mse: regression.variances,
            sampled: areas.sampling_variance.iter().map(Option::is_some).collect(),
            direct: areas.direct.clone(),
            synthetic: regression.values,
            shrinkage: vec![0.0; len],
        };
        for (i, variance) in areas.sampling_variance.iter().enumerate() {
            let noise = variance.map(|variance| variance / self.unit);
            let shrinkage = self.area_variance.shrinkage(noise);
            let synthetic = estimates.synthetic[i];
            let g2 = (1.0 - shrinkage).powi(2) * estimates.mse[i];
            estimates.estimate[i] = match noise {
                Some(_) => shrinkage * areas.direct[i] + (1.0 - shrinkage) * synthetic,
                None => synthetic,
            };
            estimates.mse[i] = self.unit * self.area_variance.effect_mse(noise) + g2;
            estimates.shrinkage[i] = shrinkage;
        }
        estimates.checked()
    }
}

/// The area variance, which is `lower` or more.
fn estimate_variance(regression: &Regression, method: FayHerriotMethod, lower: f64) -> Result<f64> {
    let (rows, noise) = (regression.least_squares(), regression.noise());
    let terms = rows.ncols() - 1;
    let degrees = (noise.len() - terms) as f64;

    // Prasad and Rao: the squared least-squares residuals, less what the noise adds to them.
    let squares = rows.col(terms).squared_norm_l2();
    let absorbed = (0..terms).map(|j| sum_of(noise, column(rows, j), |noise, u| noise * u * u));
    let expected = noise.iter().sum::<f64>() - absorbed.sum::<f64>();
    let prasad_rao = ((squares - expected) / degrees).max(lower);

    let likelihood = match method {
        FayHerriotMethod::PrasadRao => return Ok(prasad_rao),
        FayHerriotMethod::FayHerriot => {
            // The weighted sum of squares falls as the variance grows. Make it meet its mean.
            let excess = |variance| Ok(1.0 - degrees / regression.solve(variance)?.sums.squares);
            let upper = lower + 1.01 * squares / degrees;
            return match excess(lower)? > 0.0 {
                true => root(excess, (lower, upper), 1e-14 * upper.min(1.0)),
                false => Ok(lower),
            };
        }
        FayHerriotMethod::Reml => Likelihood::Restricted,
        FayHerriotMethod::Ml => Likelihood::Full,
    };
    highest_peak(regression, likelihood, lower, prasad_rao)
}

/// Where the likelihood is highest, leaving aside a pole at zero.
///
/// Each exact area that the regression can pass through adds `ln(variance)` to the deviance. REML
/// takes one such term away for each coefficient that those areas pin down. If any remain, the
/// likelihood is infinite at zero whatever the other areas say, and the search moves away from it.
fn highest_peak(
    regression: &Regression,
    likelihood: Likelihood,
    lower: f64,
    start: f64,
) -> Result<f64> {
    let search = |lower| regression.maximise(likelihood, (lower, start), |squares| (squares, 1.0));
    let variance = search(lower)?;
    if variance > lower
        || lower == 0.0
        || regression.solve(lower)?.determinants(likelihood).1 * LEAST_VARIANCE < 0.1
    {
        return Ok(variance);
    }
    let floors = std::iter::successors(Some(LEAST_VARIANCE), |floor| Some(floor * 4.0));
    for floor in floors.take_while(|&floor| floor < start.clamp(1.0, 1e10)) {
        let variance = search(floor)?;
        if variance > floor {
            return Ok(variance);
        }
    }
    Err(Error::Convergence(
        "the likelihood keeps rising as the area variance goes to zero, because the regression can \
         pass through the areas whose sampling variance is zero or negligible. Smooth the \
         variances, treat those areas as unsampled, or use method=\"prasad_rao\""
            .into(),
    ))
}

/// Adds the asymptotic variance and bias of the method.
fn with_error(
    value: f64,
    method: FayHerriotMethod,
    noise: &[f64],
    solution: &Solution,
) -> VarianceEstimate {
    let (areas, sums) = (noise.len() as f64, solution.sums);
    let (variance, bias) = match method {
        FayHerriotMethod::Reml => (2.0 / sums.squared_weights, 0.0),
        FayHerriotMethod::Ml => {
            (2.0 / sums.squared_weights, -sums.information_decline / sums.squared_weights)
        }
        FayHerriotMethod::FayHerriot => {
            let spread = areas * sums.squared_weights - sums.weights.powi(2);
            (2.0 * areas / sums.weights.powi(2), 2.0 * spread / sums.weights.powi(3))
        }
        FayHerriotMethod::PrasadRao => {
            let squares: f64 = noise.iter().map(|noise| (value + noise).powi(2)).sum();
            (2.0 * squares / areas.powi(2), 0.0)
        }
    };
    VarianceEstimate { value, variance, bias, noise_bias: 0.0 }
}
