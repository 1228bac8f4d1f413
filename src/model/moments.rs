//! Sufficient statistics as a column.

use bon::Builder;
use polars::prelude::{DataFrame, IntoColumn};
use serde::{Deserialize, Serialize};

use crate::error::{Result, Warning};
use crate::frame::moments_column;
use crate::frame::options::{Input, Nulls, Options, inputs, require_area};
use crate::frame::results::beside_keys;
use crate::frame::screen::Rule;
use crate::frame::source::Source;
use crate::frame::summary::Plan;
use crate::host::Host;
use crate::moments::Products;

/// The columns whose sufficient statistics are wanted.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MomentsOptions {
    /// The response.
    #[builder(into)]
    pub y: Input,
    /// The covariates.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub x: Vec<Input>,
    /// The key columns, for `area_moments`. The aggregation takes its areas from the `group_by`.
    #[builder(default, with = |area: impl IntoIterator<Item = impl Into<Input>>| inputs(area))]
    #[serde(default)]
    pub area: Vec<Input>,
    /// A positive column to which the variance of a unit's error is proportional.
    #[builder(into)]
    pub variance_scale: Option<Input>,
    /// What happens to incomplete rows.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

impl Options for MomentsOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self { y, x, area, variance_scale, .. } = self;
        [y].into_iter().chain(x).chain(area).chain(variance_scale).collect()
    }
}

impl MomentsOptions {
    pub(crate) fn into_plan(self, products: Products) -> Plan {
        let Self { y, x, area, variance_scale, nulls } = self;
        Plan { area, x, last: Some((y, Rule::Finite)), variance_scale, products, nulls }
    }
}

pub(crate) fn of_source(
    source: &dyn Source,
    options: MomentsOptions,
    host: &dyn Host,
) -> Result<DataFrame> {
    require_area(&options.area)?;
    let summary = options.into_plan(Products::ByArea).stream(source, "the data")?;
    if let count @ 1.. = summary.dropped_without_area {
        host.warn(&Warning::DroppedRows { count, from: "with a null area" })?;
    }
    let areas = summary.keys.order();
    let moments = moments_column::write(&summary, &areas)?;
    beside_keys(summary.keys.to_columns(&areas)?, vec![moments.into_column()])
}

/// Reduces unit-level rows to one row for each area: its keys, and a struct column `moments`.
///
/// Nothing is read until the result is collected, and then the rows are streamed.
#[cfg(feature = "lazy")]
pub fn area_moments(
    data: polars::prelude::LazyFrame,
    options: &MomentsOptions,
) -> Result<polars::prelude::LazyFrame> {
    use crate::frame::lazy::{Program, deferred, without_rows};

    let options = options.clone();
    let shape = of_source(&without_rows(&data)?, options.clone(), &Program)?;
    Ok(deferred("area_moments", shape, move || of_source(&data, options.clone(), &Program)))
}
