//! What the estimators of area-level frames read alike: direct estimates, and covariates.

use serde::{Deserialize, Serialize};

use crate::area::Areas;
use crate::error::{Error, Result, counted};
use crate::frame::keys::Keyed;
use crate::frame::layout::{Layout, Reader, Terms};
use crate::frame::options::{Input, Options};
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

/// The screened columns of a model of direct estimates, in all rows of a table.
pub(crate) struct DirectColumns<'a> {
    /// The names of the two.
    pub y: &'a str,
    variance: &'a str,
    pub direct: Vec<f64>,
    pub variances: Vec<f64>,
    n: Option<Vec<f64>>,
    x: Vec<Reader<'a>>,
}

/// The same in some rows.
pub(crate) struct DirectRows {
    pub areas: Areas,
    pub terms: Terms,
    pub n: Vec<f64>,
}

impl<'a> DirectColumns<'a> {
    pub fn read(
        table: &'a Table<'a>,
        (y, variance): (&Input, &Input),
        x: &[Input],
        n: Option<&Input>,
        screen: &mut Screen,
    ) -> Result<Self> {
        let (y, variance) = (table.one(y)?, table.one(variance)?);
        let direct = read_direct(y, screen)?;
        let variances = screen.read_with_gaps(variance, Rule::NotNegative, |_| true)?;
        let n = table
            .optional(n)?
            .map(|n| screen.read_with_gaps(n, Rule::Count, |_| true))
            .transpose()?;
        let x = Reader::covariates(&table.many(x)?, screen)?;
        Ok(Self { y: y.name, variance: variance.name, direct, variances, n, x })
    }

    pub fn select(
        self,
        keyed: &Keyed,
        rows: &Selection,
        policy: UnusableVariance,
    ) -> Result<DirectRows> {
        let sampling_variance = usable_variances(
            &self.direct,
            (self.variance, &self.variances),
            (keyed, rows),
            policy,
        )?;
        let (terms, covariates) = covariates(&self.x, rows, &sampling_variance)?;
        let n = self.n.map_or_else(|| vec![f64::NAN; rows.len()], |n| rows.gather(n));
        Ok(DirectRows {
            areas: Areas { covariates, direct: rows.gather(self.direct), sampling_variance },
            terms,
            n,
        })
    }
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
    let values = terms.read(readers, rows)?;
    Ok((terms, values))
}
