//! The path of the group lasso (Yuan and Lin 2006), by coordinate descent.
//!
//! The penalty on a covariate is the length of its fitted values, times the root of its number of
//! terms. The variance of the effects is held at that of the largest model. Each set on the path is then
//! fitted without a penalty.

use faer::Mat;

use super::subset::{Subset, sweep};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::numeric::cholesky::inverse_root;

/// The penalties fall by this factor, until none could keep out a covariate that pays its price.
const STEP: f64 = 0.95;
const MOST_SWEEPS: usize = 100_000;

pub(super) fn best<'a>(least: &Subset<'a>, price: f64, host: &dyn Host) -> Result<Subset<'a>> {
    let (data, full) = (least.data, least.filled()?);
    let (mut products, last) = (data.products(full.fit()?.0), data.terms());
    let mut fitted = products.clone();
    least.terms().for_each(|term| sweep(&mut products, term));
    full.terms().for_each(|term| sweep(&mut fitted, term));
    let sd = data.units.map_or(1.0, |units| (fitted[(last, last)] / units).sqrt());
    let sd = sd.max(1e-6 * products[(last, last)].sqrt() / data.count());

    // In a basis where each free covariate's own terms are orthonormal.
    let (mut basis, mut groups) = (Mat::zeros(last + 1, last + 1), Vec::new());
    for (i, candidate) in least.candidates.iter().enumerate() {
        let (first, size) = (candidate.terms.start, candidate.terms.len());
        let free = !candidate.kept && least.criterion_if_toggled(i, 0.0)?.is_finite();
        let root = inverse_root(products.submatrix(first, first, size, size), 0.0);
        if let Some(root) = root.filter(|_| free) {
            basis.submatrix_mut(first, first, size, size).copy_from(root);
            groups.push((i, candidate.terms.clone()));
        }
    }
    basis[(last, last)] = sd.recip();
    let products = basis.transpose() * &products * &basis;
    let (mut slopes, mut beta) = (products.col_as_slice(last).to_vec(), vec![0.0; last]);

    let (mut subset, mut best) = (least.clone(), (least.criterion(price)?, least.clone()));
    let mut penalty = slopes[..last].iter().map(|slope| slope * slope).sum::<f64>().sqrt();
    while penalty > 0.05 {
        host.poll()?;
        let mut descend = || {
            let mut moved = 0.0f64;
            for (_, terms) in &groups {
                let target: Vec<_> = terms.clone().map(|j| beta[j] + slopes[j]).collect();
                let length =
                    (target.iter().map(|t| t * t).sum::<f64>() / target.len() as f64).sqrt();
                for (j, target) in terms.clone().zip(target) {
                    let next =
                        if length > penalty { target * (1.0 - penalty / length) } else { 0.0 };
                    let step = next - std::mem::replace(&mut beta[j], next);
                    if step != 0.0 {
                        let pairs = slopes.iter_mut().zip(products.col_as_slice(j));
                        pairs.for_each(|(slope, product)| *slope -= step * product);
                        moved = moved.max(step.abs());
                    }
                }
            }
            moved < 1e-4 * penalty
        };
        if !(0..MOST_SWEEPS).any(|_| descend()) {
            let problem = "the lasso does not settle; remove covariates that are nearly collinear";
            return Err(Error::Convergence(problem.into()));
        }
        for (i, terms) in &groups {
            let active = beta[terms.clone()].iter().any(|&value| value != 0.0);
            if active != subset.chosen[*i] && subset.criterion_if_toggled(*i, price)?.is_finite() {
                subset.toggle(*i);
                let value = subset.criterion(price)?;
                if value < best.0 {
                    best = (value, subset.clone());
                }
            }
        }
        penalty *= STEP;
    }
    Ok(best.1)
}
