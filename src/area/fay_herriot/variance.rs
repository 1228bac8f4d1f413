//! The area variance by the likelihood or by moments, with its asymptotic error.

use super::{FayHerriotMethod, LEAST_VARIANCE};
use crate::error::{Error, Result};
use crate::mixed::{Likelihood, Regression, Solution, VarianceEstimate};
use crate::numeric::kernels::{column, sum_of};
use crate::numeric::search::root;

/// The area variance, which is `lower` or more.
pub(super) fn estimate(
    regression: &Regression,
    method: FayHerriotMethod,
    lower: f64,
) -> Result<f64> {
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
        FayHerriotMethod::Ml => Likelihood::Full,
        _ => Likelihood::Restricted,
    };
    let peak = highest_peak(regression, likelihood, lower, prasad_rao)?;
    if matches!(method, FayHerriotMethod::Reml | FayHerriotMethod::Ml) {
        return Ok(peak);
    } else if method == FayHerriotMethod::AdjustedReml && degrees < 3.0 {
        let problem = "adjusted REML needs three more sampled areas than terms";
        return Err(Error::Model(format!("too few areas: {problem}")));
    }
    // The adjustment rises with the variance, so the adjusted likelihood is highest beyond the peak.
    let slope = |variance: f64| {
        let solution = regression.solve(variance)?;
        let of_deviance = solution.determinants(likelihood).1 - solution.sums.squares_decline;
        Ok(variance * (adjustment_slope(method, variance, noise) - of_deviance / 2.0))
    };
    let least = noise.iter().copied().fold(1.0, f64::min).max(LEAST_VARIANCE);
    let start = peak.max(1e-3 * least / (noise.len() as f64).powi(2));
    match slope(start)? > 0.0 {
        true => falling_root(slope, start, start.max(1e-3 * least)),
        false => Ok(start),
    }
}

/// The slope of the logarithm of what a method multiplies the likelihood by: the variance itself for
/// Li and Lahiri, and `arctan(sum(gamma))^(1/m)` for Yoshimori and Lahiri.
pub(super) fn adjustment_slope(method: FayHerriotMethod, variance: f64, noise: &[f64]) -> f64 {
    match method {
        FayHerriotMethod::AdjustedReml => variance.recip(),
        FayHerriotMethod::YoshimoriLahiri => {
            let sum = sum_of(noise, noise, |noise, _| variance / (variance + noise));
            let slope = sum_of(noise, noise, |noise, _| noise / (variance + noise).powi(2));
            slope / (1.0 + sum * sum) / sum.atan() / noise.len() as f64
        }
        _ => 0.0,
    }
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
pub(super) fn with_error(
    value: f64,
    method: FayHerriotMethod,
    noise: &[f64],
    solution: &Solution,
) -> VarianceEstimate {
    let (areas, sums) = (noise.len() as f64, solution.sums);
    let (variance, bias) = match method {
        FayHerriotMethod::AdjustedReml => {
            (2.0 / sums.squared_weights, 2.0 / (value * sums.squared_weights))
        }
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
        _ => (2.0 / sums.squared_weights, 0.0),
    };
    VarianceEstimate { value, variance, bias, noise_bias: 0.0 }
}

/// The first root above `low`, where the function is positive, in steps that begin with `stride`.
fn falling_root(
    mut function: impl FnMut(f64) -> Result<f64>,
    mut low: f64,
    mut stride: f64,
) -> Result<f64> {
    for _ in 0..200 {
        let high = low + stride;
        if function(high)? <= 0.0 {
            return root(function, (low, high), 1e-13 * high);
        }
        (low, stride) = (high, 3.0 * stride);
    }
    Err(Error::Convergence("the area variance grows without limit; there are too few areas".into()))
}
