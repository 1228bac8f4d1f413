//! The James-Stein estimator (Rao 2000, eq. 2.16 to 2.18), in its positive-part form.
//!
//! ```text
//! estimate_i = direct_i - B r_i,    B = min(1, (m - p - 2) / sum(r_i^2 / psi_i))
//! ```
//!
//! `r_i` is the distance from a guess, where `p` is 0, or from a weighted regression on `p` terms.
//! Unequal variances `psi_i` are standardised away, so all areas shrink alike. The MSE is that of
//! Morris (1983): `(1 - B) psi_i + B Var(regression_i) + 2 B^2 r_i^2 / (m - p - 2)`.

use super::Areas;
use crate::error::{Error, Result, Warning, counted};
use crate::host::Host;
use crate::mixed::Estimates;

/// What the direct estimates are shrunk towards.
pub(crate) enum Centre<'a> {
    Guess(Vec<f64>),
    /// The regression on these terms.
    Regression(&'a [String]),
}

/// No estimate ends further than `limit` standard errors from the direct one.
pub(crate) fn james_stein(
    mut areas: Areas,
    centre: Centre,
    limit: f64,
    host: &dyn Host,
) -> Result<Estimates> {
    // An exact area keeps its value, and has no place in a sum of standardised squares.
    let variances = areas.sampling_variance.clone();
    areas
        .sampling_variance
        .iter_mut()
        .for_each(|variance| *variance = variance.filter(|&v| v > 0.0));
    let noises: Vec<_> = areas.sampling_variance.iter().flatten().collect();
    let terms = if let Centre::Regression(terms) = centre { terms.len() } else { 0 };
    if noises.len() < terms + 3 {
        let (sampled, needed) = (counted(noises.len() as u64, "sampled area"), terms + 3);
        return Err(Error::Model(format!(
            "too few areas: shrinking {sampled} gains nothing; that takes at least {needed}"
        )));
    }
    let (synthetic, uncertainty) = match centre {
        Centre::Guess(guess) => (guess, vec![0.0; variances.len()]),
        Centre::Regression(terms) => {
            let fit = areas.least_squares(terms, host)?;
            (fit.values, fit.variances)
        }
    };
    let residual = |i: usize| areas.direct[i] - synthetic[i];
    let standardised = areas
        .sampling_variance
        .iter()
        .enumerate()
        .filter_map(|(i, v)| Some(residual(i).powi(2) / (*v)?));
    let degrees = (noises.len() - terms - 2) as f64;
    let pull = (degrees / standardised.sum::<f64>()).min(1.0);
    if pull == 1.0 {
        host.warn(&Warning::ZeroAreaVariance)?;
    }

    let mean_noise = noises.iter().copied().sum::<f64>() / noises.len() as f64;
    let mut estimates = Estimates::default();
    for (i, variance) in variances.iter().enumerate() {
        let (estimate, mse, shrinkage) = match *variance {
            None => (synthetic[i], ((1.0 - pull) * mean_noise + uncertainty[i]) / pull, 0.0),
            Some(0.0) => (areas.direct[i], 0.0, 1.0),
            Some(variance) => {
                let (free, most) = (pull * residual(i), limit * variance.sqrt());
                let shift = free.clamp(-most, most);
                let mse =
                    (1.0 - pull) * variance + pull * uncertainty[i] + 2.0 * free * free / degrees;
                let pull = if shift == free { pull } else { shift / residual(i) };
                (areas.direct[i] - shift, mse + (free - shift).powi(2), 1.0 - pull)
            }
        };
        estimates.estimate.push(estimate);
        estimates.mse.push(mse);
        estimates.shrinkage.push(shrinkage);
    }
    let sampled = variances.iter().map(Option::is_some).collect();
    Estimates { sampled, synthetic, ..estimates }.checked()
}
