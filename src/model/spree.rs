//! SPREE, from a census table and separate frames of margins.

use bon::Builder;
use polars::prelude::{Column, IntoColumn};
#[cfg(feature = "lazy")]
use polars::prelude::{IntoLazy, LazyFrame};
use serde::{Deserialize, Serialize};

use super::rake::{Margin, check_iteration, default_max_iterations, default_tolerance, margin};
use crate::adjust::rake::rake;
use crate::adjust::spree::{exponent, powered};
use crate::error::{Error, Result};
use crate::frame::keys::Keyed;
#[cfg(feature = "lazy")]
use crate::frame::lazy::{Program, deferred, without_rows};
use crate::frame::options::{Input, Nulls};
use crate::frame::results::float_series;
use crate::frame::screen::{Rule, Screen};
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::host::Host;

/// The columns of a census table, with one cell in each row.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SpreeOptions {
    /// The census counts.
    #[builder(into)]
    pub value: Input,
    /// For generalised SPREE: the survey's counts of the same cells, or nulls.
    #[builder(into)]
    pub direct: Option<Input>,
    /// How far a total may be missed, relative to its size: 1e-8 unless given.
    #[builder(default = default_tolerance())]
    #[serde(default = "default_tolerance")]
    pub tolerance: f64,
    /// How many passes over all margins are allowed: 10,000 unless given.
    #[builder(default = default_max_iterations())]
    #[serde(default = "default_max_iterations")]
    pub max_iterations: usize,
}

/// A census table with the column `estimate`: its cells, brought up to current margins. Each margin
/// is a frame with a row for each group. With `direct`, the column `exponent` has the estimated
/// strength of the census's interactions.
#[cfg(feature = "lazy")]
pub fn spree(
    census: LazyFrame,
    margins: impl IntoIterator<Item = (LazyFrame, Margin)>,
    options: &SpreeOptions,
) -> Result<LazyFrame> {
    let (margins, options): (Vec<_>, _) = (margins.into_iter().collect(), options.clone());
    let run = move |census: LazyFrame, margins: &[(_, Margin)]| {
        let census = census.collect()?;
        Ok(census.hstack(&of_sources(&census.clone().lazy(), margins, &options, &Program)?)?)
    };
    let empty = margins.iter().map(|(frame, margin)| Ok((without_rows(frame)?, margin.clone())));
    let shape = run(without_rows(&census)?, &empty.collect::<Result<Vec<_>>>()?)?;
    Ok(deferred("spree", shape, move || run(census.clone(), &margins)))
}

/// The columns to add to the census table.
pub(crate) fn of_sources(
    census: &dyn Source,
    margins: &[(impl Source, Margin)],
    options: &SpreeOptions,
    host: &dyn Host,
) -> Result<Vec<Column>> {
    check_iteration(margins.len(), options.tolerance, options.max_iterations)?;
    let names = &["estimate", "exponent"][..1 + usize::from(options.direct.is_some())];
    if options.direct.is_some() && margins.len() < 2 {
        return Err(Error::option(
            "margins",
            "must hold the areas' totals and the categories' for generalised SPREE",
        ));
    } else if let Some(name) =
        census.column_names()?.iter().find(|name| names.contains(&name.as_str()))
    {
        return Err(Error::column(
            name,
            "is in the census table, and the result has one of that name; rename it",
        ));
    }
    let keys = margins.iter().flat_map(|(_, margin)| &margin.by);
    let mut wanted: Vec<_> = keys.chain([&options.value]).chain(&options.direct).cloned().collect();
    let frame = Projection::new(census, "the census table", &mut wanted)?.collect()?;
    let table = Table::of_frame(&frame);
    let unkeyed = Keyed::new(&[], table.height)?;
    let mut screen = Screen::new(&unkeyed, Nulls::Error);
    let cells = screen.read(table.one(&options.value)?, Rule::NotNegative)?;
    let direct = table.optional(options.direct.as_ref())?;
    let direct = direct
        .map(|column| screen.read_with_gaps(column, Rule::NotNegative, |_| true))
        .transpose()?;
    let groups =
        margins.iter().map(|(_, margin)| Keyed::new(&table.many(&margin.by)?, table.height));
    let groups = groups.collect::<Result<Vec<_>>>()?;
    groups.iter().for_each(|groups| screen.keys(groups));
    let rows = screen.finish()?;

    let fitting = margins.iter().zip(&groups).map(|((source, columns), groups)| {
        margin(groups, &columns.total.name, &totals_of_rows(source, columns, groups)?, &rows)
    });
    let fitting = fitting.collect::<Result<Vec<_>>>()?;
    let power = direct
        .filter(|_| table.height > 0)
        .map(|d| exponent(&cells, &d, &fitting, options.max_iterations, host));
    let power = power.transpose()?;
    let cells = power.map(|power| powered(&cells, power)).unwrap_or(cells);
    let raked = rake(cells, &fitting, options.tolerance, options.max_iterations, host)?;
    let column = |(name, values): (&&str, _)| Ok(float_series(name, values)?.into_column());
    names.iter().zip([raked, vec![power.unwrap_or(1.0); table.height]]).map(column).collect()
}

/// The total of the group of each row of the census table.
fn totals_of_rows(source: &dyn Source, margin: &Margin, groups: &Keyed) -> Result<Vec<f64>> {
    let mut wanted = [&margin.by, std::slice::from_ref(&margin.total)].concat();
    let frame = Projection::new(source, "its margin's frame", &mut wanted)?.collect()?;
    let table = Table::of_frame(&frame);
    let keyed = Keyed::new(&table.many(&margin.by)?, table.height)?;
    keyed.check_unique()?;
    let mut screen = Screen::new(&keyed, Nulls::Error);
    let totals = screen.read(table.one(&margin.total)?, Rule::NotNegative)?;
    screen.finish()?;
    if !keyed.has_keys() && table.height != usize::from(!groups.codes.is_empty()) {
        return Err(Error::option(
            "by",
            format!("is needed, since the margin's frame has {} rows", table.height),
        ));
    }

    let refuse = |labels: String, problem: &str| match labels.is_empty() {
        true => Ok(()),
        false => Err(Error::data(groups.keys.name(), format!("has groups {problem}: {labels}"))),
    };
    let in_census = keyed.keys.positions_in(&groups.keys)?;
    let stray: Vec<_> =
        (0..table.height).filter(|&row| in_census[row].is_none() && totals[row] > 0.0).collect();
    refuse(keyed.keys.labels(&stray), "in a margin that the census table lacks")?;
    let in_margin = groups.keys.positions_in(&keyed.keys)?;
    let bare: Vec<_> = (0..in_margin.len()).filter(|&group| in_margin[group].is_none()).collect();
    refuse(groups.keys.labels(&bare), "in the census table that their margin lacks")?;
    Ok(groups.codes.iter().filter_map(|&group| Some(totals[in_margin[group as usize]?])).collect())
}
