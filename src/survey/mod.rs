//! Design-based estimation (Rao 2000, part 1; Pfeffermann 2013, section 4).
//!
//! Every estimate is a domain's weighted total of some variable, or the ratio of two. Rows are
//! reduced to [`Totals`], which merge, and an [`Estimator`] takes estimates and variances from them.

mod cells;
pub(crate) mod design;
pub(crate) mod equations;
mod estimate;
pub(crate) mod interval;
mod pooled;
pub(crate) mod quantile;
pub(crate) mod regression;
pub(crate) mod replicates;
mod totals;

pub(crate) use estimate::{Direct, Estimator, Statistic, Variance};
pub(crate) use totals::{Auxiliary, Drawn, Item, Rows, Totals};

/// The domain, unit or group of a row that has none.
pub(crate) const NONE: u32 = u32::MAX;
