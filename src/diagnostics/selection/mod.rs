//! The choice of covariates by the full likelihood, from sufficient statistics.

mod fence;
mod lasso;
mod subset;

use std::ops::Range;

use serde::{Deserialize, Serialize};
use subset::Subset;

use super::{Reduced, Replicates};
use crate::error::{Error, Result};
use crate::host::Host;

/// How the covariates are searched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SelectionMethod {
    /// Adds or removes the best covariate until none helps, both from none and from all.
    #[default]
    Stepwise,
    /// Takes the best of the sets along the path of the group lasso.
    Lasso,
    /// The adaptive fence of Jiang, Rao, Gu and Nguyen (2008).
    Fence,
}

/// What a model pays for each term.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Criterion {
    /// The logarithm of the number of rows.
    #[default]
    Bic,
    /// 2.
    Aic,
}

pub(crate) struct Candidate {
    /// Its columns of the design.
    pub terms: Range<usize>,
    /// Whether every model must have it.
    pub kept: bool,
}

/// For each candidate, whether it is chosen, and how much the criterion would rise if that alone were
/// reversed. It is infinite for one that cannot be added. `Err` is a kept one that cannot be.
pub(crate) fn select(
    data: &Reduced,
    candidates: &[Candidate],
    (method, criterion): (SelectionMethod, Criterion),
    replicates: Replicates,
    host: &dyn Host,
) -> Result<Result<Vec<(bool, f64)>, usize>> {
    let price = if criterion == Criterion::Bic { data.count().ln() } else { 2.0 };
    let empty = Subset::new(data, candidates, host)?;
    let least = match empty.with_kept()? {
        Ok(least) => least,
        Err(candidate) => return Ok(Err(candidate)),
    };
    // The largest model says little when it has a term for every other row.
    let crowded = 2.0 * data.terms() as f64 > data.count();
    let best = match method {
        SelectionMethod::Fence if crowded => {
            let problem =
                "the fence needs twice as many rows as terms; use \"stepwise\" or \"lasso\"";
            return Err(Error::option("method", problem));
        }
        SelectionMethod::Stepwise if crowded => stepwise(least, price, host)?,
        SelectionMethod::Stepwise => {
            let (up, down) = (stepwise(least.clone(), price, host)?, least.filled()?);
            let down = stepwise(down, price, host)?;
            if down.criterion(price)? < up.criterion(price)? - 1e-6 { down } else { up }
        }
        SelectionMethod::Lasso => lasso::best(&least, price, host)?,
        SelectionMethod::Fence => fence::best(&empty, &least, replicates, host)?,
    };
    let here = best.criterion(price)?;
    let verdict = |i| Ok((best.chosen[i], best.criterion_if_toggled(i, price)? - here));
    (0..candidates.len()).map(verdict).collect::<Result<_>>().map(Ok)
}

fn stepwise<'a>(mut subset: Subset<'a>, price: f64, host: &dyn Host) -> Result<Subset<'a>> {
    let mut here = subset.criterion(price)?;
    while let Some((candidate, value)) = subset.best_toggle(price, |_| true)? {
        if value >= here - 1e-6 {
            break;
        }
        host.poll()?;
        subset.toggle(candidate);
        here = value;
    }
    Ok(subset)
}
