//! What the estimators of area-level frames read alike: direct estimates, and covariates.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, counted};
use crate::frame::keys::Keyed;
use crate::frame::layout::{Layout, Reader, Terms};
use crate::frame::options::Options;
use crate::frame::results::Results;
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::table::{Col, Table};
use crate::host::Host;

/// What happens to a direct estimate whose sampling variance is zero or null.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum UnusableVariance {
    /// It is an error.
    #[default]
    Error,
    /// The direct estimate is ignored, and the area gets the synthetic one.
    Unsampled,
    /// The direct estimate is taken for the true value.
    Exact,
}

/// An estimator that gives result columns for the rows of a table, and has no fit to keep.
pub(crate) trait RowEstimator: Options {
    /// The columns that it adds to the common ones.
    const OWN: &[&str];

    /// The results, in the table's order, and the level of their intervals.
    fn results(&self, table: &Table, host: &dyn Host) -> Result<(Results, f64)>;
}

/// Direct estimates, of which a null is an unsampled area.
pub(crate) fn read_direct(column: &Col, screen: &mut Screen) -> Result<Vec<f64>> {
    let unsampled = column.null_mask();
    screen.read_with_gaps(column, Rule::Estimate, |row| unsampled[row])
}

/// The sampling variance of each of the `rows`, or `None` if the area counts as unsampled.
pub(crate) fn usable_variances(
    direct: &[f64],
    (column, variances): (&str, &[f64]),
    (keyed, rows): (&Keyed, &Selection),
    policy: UnusableVariance,
) -> Result<Vec<Option<f64>>> {
    let mut unusable = Vec::new();
    let usable = |row: usize| match policy {
        _ if direct[row].is_nan() => None,
        // The variance of equal values often comes out as rounding, and not as zero.
        _ if variances[row].sqrt() > 1e-14 * direct[row].abs() => Some(variances[row]),
        UnusableVariance::Exact => Some(0.0),
        UnusableVariance::Unsampled => None,
        UnusableVariance::Error => {
            unusable.push(row);
            None
        }
    };
    let usable = rows.rows().map(usable).collect();
    if unusable.is_empty() {
        return Ok(usable);
    }
    let problem = format!(
        "is zero or null for {}: {}. Smooth the variances with `smooth_variance`, or pass \
         unusable_variance=\"unsampled\" to ignore these estimates, or \"exact\" if they have no \
         sampling error",
        counted(unusable.len() as u64, "direct estimate"),
        keyed.labels(&unusable),
    );
    Err(Error::data(column, problem))
}

/// The terms of the `rows` that have a variance, and their values in all the `rows`.
pub(crate) fn covariates(
    readers: &[Reader],
    rows: &Selection,
    variances: &[Option<f64>],
) -> Result<(Terms, Vec<Vec<f64>>)> {
    let sampled = rows.rows().zip(variances).filter_map(|(row, variance)| variance.map(|_| row));
    let terms = Terms::new(Layout::new(readers, sampled)?)?;
    if variances.iter().any(Option::is_some) && variances.contains(&None) {
        terms.observed.check_covers(&Layout::new(readers, rows.rows())?, "unsampled areas")?;
    }
    let values = terms.read(readers, rows);
    Ok((terms, values))
}
