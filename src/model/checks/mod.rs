//! Checks of fits and of their estimates, and the choice among models.

pub(crate) mod compare;
pub(crate) mod diagnose;
pub(crate) mod direct;
pub(crate) mod evaluate;
pub(crate) mod reliability;
pub(crate) mod select;
pub(crate) mod tallies;

use polars::prelude::{Column, DataFrame};

use crate::diagnostics::Statistic;
use crate::error::Result;
use crate::frame::results::with_floats;

/// A row for each `statistic`, with its `value` and any `p_value`.
fn statistics_frame(statistics: &[Statistic]) -> Result<DataFrame> {
    let names: Vec<_> = statistics.iter().map(|statistic| statistic.name.as_str()).collect();
    let (values, p_values) = statistics.iter().map(|s| (s.value, s.p_value)).unzip();
    with_floats(
        vec![Column::new("statistic".into(), names)],
        [("value", values), ("p_value", p_values)],
    )
}
