//! Generalised variance functions: a sampling variance as a smooth function of the sample size.

use serde::{Deserialize, Serialize};

use super::Areas;
use crate::error::{Error, Result, Warning};
use crate::host::Host;

/// How sampling variances are smoothed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SmoothingMethod {
    /// The regression of the logarithm of the variance on that of `n`, and on any covariates.
    LogLinear,
    /// One variance of a unit, divided by each area's `n`.
    #[default]
    Pooled,
}

/// `variances` are positive where they are usable, and `covariates` has a column for each of the
/// `terms` after the intercept.
pub(crate) fn log_linear(
    variances: &[Option<f64>],
    n: &[f64],
    (mut terms, mut covariates): (Vec<String>, Vec<Vec<f64>>),
    host: &dyn Host,
) -> Result<Vec<f64>> {
    // Where every area has the same size, it explains nothing and is not needed.
    let by_size = n.iter().any(|&size| size != n[0]);
    let mut fitted_sizes = variances.iter().zip(n).filter_map(|(variance, n)| variance.map(|_| n));
    if by_size && fitted_sizes.next().is_some_and(|first| fitted_sizes.all(|n| n == first)) {
        let problem = "too few areas: all positive variances have the same `n`, and so say nothing \
                       of other sizes; use method=\"pooled\"";
        return Err(Error::Model(problem.into()));
    } else if by_size {
        terms.push("log(n)".into());
        covariates.push(n.iter().map(|n| n.ln()).collect());
    }
    let logs = variances.iter().map(|variance| variance.map_or(f64::NAN, f64::ln)).collect();
    let fit = Areas::unweighted(covariates, logs).least_squares(&terms, host)?;
    if by_size && fit.coefficients[terms.len() - 1] >= 0.0 {
        host.warn(&Warning::RisingVariances)?;
    }
    let fitted = fit.values;
    // Undoing the logarithm gives about the median. The mean ratio to it corrects that (Duan 1983).
    let ratios: Vec<_> =
        variances.iter().zip(&fitted).filter_map(|(v, fit)| Some((*v)? / fit.exp())).collect();
    let correction = ratios.iter().sum::<f64>() / ratios.len() as f64;
    Ok(fitted.iter().map(|fit| correction * fit.exp()).collect())
}

/// The mean of `n variance`, weighted by the degrees of freedom `n - 1`, over `n`.
pub(crate) fn pooled(variances: &[Option<f64>], n: &[f64]) -> Result<Vec<f64>> {
    let (mut total, mut degrees) = (0.0, 0.0);
    for (variance, &n) in variances.iter().zip(n) {
        if let Some(variance) = variance.filter(|_| n > 1.0) {
            total += (n - 1.0) * n * variance;
            degrees += n - 1.0;
        }
    }
    match degrees {
        0.0 => Err(Error::Model(
            "too few areas: none has a positive variance and an `n` above 1".into(),
        )),
        _ => Ok(n.iter().map(|n| total / degrees / n).collect()),
    }
}
