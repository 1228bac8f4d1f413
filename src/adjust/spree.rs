//! Generalised SPREE (Zhang and Chambers 2004).
//!
//! SPREE takes today's log-linear interactions to be the census's. Here they are `beta` times the
//! census's, so the table to rake is `census^beta`: raking supplies every main effect anew. `beta` is
//! the Poisson maximum-likelihood estimate from the survey's own table, with a free effect for each
//! group of each margin. At any `beta` that fit is a raking, so only one score equation remains.

use super::rake::{Margin, rake};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::numeric::search::root;

/// No survey supports interactions that are this many times the census's.
const FURTHEST: f64 = 16.0;

/// `census^exponent`, up to a factor. An empty cell stays empty.
pub(crate) fn powered(census: &[f64], exponent: f64) -> Vec<f64> {
    let largest = census.iter().copied().fold(0.0, f64::max);
    census
        .iter()
        .map(|&cell| if cell > 0.0 { (cell / largest).powf(exponent) } else { 0.0 })
        .collect()
}

/// `beta`. `direct` is NaN in the cells that the survey does not cover.
pub(crate) fn exponent(
    census: &[f64],
    direct: &[f64],
    margins: &[Margin],
    sweeps: usize,
    host: &dyn Host,
) -> Result<f64> {
    let covered = |(&census, &direct): (&f64, &f64)| match census > 0.0 && !direct.is_nan() {
        true => (census, direct),
        false => (0.0, 0.0),
    };
    let (census, direct): (Vec<_>, Vec<_>) = census.iter().zip(direct).map(covered).unzip();
    let margins: Vec<_> = margins.iter().map(|margin| margin.of(&direct)).collect();
    let total: f64 = direct.iter().sum();
    let score = |exponent| -> Result<f64> {
        let fitted = rake(powered(&census, exponent), &margins, 1e-10, sweeps, host)?;
        let cells = census.iter().zip(&direct).zip(fitted).filter(|cell| *cell.0.0 > 0.0);
        Ok(cells.map(|((census, direct), fitted)| (direct - fitted) / total * census.ln()).sum())
    };
    // The score falls as the exponent rises. It is flat if the census has no interactions.
    let mut reach = 0.5;
    while reach <= FURTHEST {
        let (low, high) = (1.0 - reach, 1.0 + reach);
        if score(low)? > 1e-8 && score(high)? < -1e-8 {
            return root(score, (low, high), 1e-10);
        }
        reach *= 2.0;
    }
    Err(Error::Model(
        "the survey's table does not determine how strong the census's interactions are today: it \
         is too thin, or the census has none beyond the margins. Leave out `direct` for plain SPREE"
            .into(),
    ))
}
