//! The jackknife of Jiang, Lahiri and Wan (Rao 2003, section 4).
//!
//! With `g` the MSE at known parameters, and `-l` marking parameters estimated without area `l`,
//!
//! ```text
//! mse = g - sum(w_l (g_-l - g)) + sum(w_l (estimate_-l - estimate)^2)
//! ```
//!
//! `w_l` is `1 - 1/m` or, in the weighted form, 1 less the area's leverage.

use super::{Estimator, Mse, Report, Uncertainty, round_of};
use crate::error::{Error, Result};
use crate::host::{Host, Stage};
use crate::numeric::kernels::add;
use crate::numeric::parallel::{pieces, try_map_polling};

/// With more areas than this they are deleted in this many groups, so that the time stays linear.
const MOST_DELETIONS: usize = 1_000;

pub(super) fn jackknife(
    model: &dyn Estimator,
    report: &Report,
    form: Mse,
    host: &dyn Host,
) -> Result<Uncertainty> {
    let figures = |model: &dyn Estimator| {
        let variances = model.variances(form == Mse::ConditionalJackknife);
        (report.combine(model.estimates()), report.variances(variances))
    };
    let ((estimates, variances), leverages) = (figures(model), model.leverages()?);
    let groups = leverages.len().min(MOST_DELETIONS);
    let terms = |group: usize| {
        let share = |&leverage: &f64| match form {
            Mse::WeightedJackknife => leverage,
            _ => (leverages.len() as f64).recip(),
        };
        let weight = 1.0 - leverages[group..].iter().step_by(groups).map(share).sum::<f64>();
        let refit = model.without(&|area| area % groups == group).map_err(|error| {
            let problem = format!("without one of the areas {error}. Use mse=\"bootstrap\"");
            Error::Model(format!("the jackknife fails, since {problem}"))
        })?;
        let (mut squares, mut changes) = figures(&*refit);
        squares
            .iter_mut()
            .zip(&estimates)
            .for_each(|(new, old)| *new = weight * (*new - old).powi(2));
        changes.iter_mut().zip(&variances).for_each(|(new, old)| *new = weight * (*new - old));
        Ok((squares, changes))
    };

    let (mut mse, mut bias) = (vec![0.0; estimates.len()], vec![0.0; estimates.len()]);
    for round in pieces(0..groups, round_of(2 * estimates.len())) {
        let stage = Stage::new(host, round.clone(), groups);
        for (squares, changes) in try_map_polling(round.len(), |i| terms(round.start + i), &stage)?
        {
            add(&mut mse, &squares);
            add(&mut bias, &changes);
        }
    }
    let fallback: Vec<_> =
        variances.iter().zip(&bias).map(|(variance, bias)| variance < bias).collect();
    for (i, mse) in mse.iter_mut().enumerate() {
        *mse += if fallback[i] { variances[i] } else { variances[i] - bias[i] };
    }
    Ok(Uncertainty { mse, fallback, interval: None })
}
