//! The nested-error model, from unit-level rows to a frame of estimates.

use std::fmt::{self, Display};

use bon::Builder;
use polars::prelude::DataFrame;
use serde::{Deserialize, Serialize};

use super::fit::{Counts, FitSummary};
use super::moments::MomentsOptions;
use super::population::{Needs, PopulationAreas, check_quantity};
use super::predict::PredictOptions;
use crate::error::{EXAMPLES, Error, Result, Warning, listed};
use crate::frame::keys::{Keyed, Keys};
use crate::frame::layout::{Layout, Terms};
use crate::frame::options::{Input, Nulls, Options, inputs, require_area};
use crate::frame::results::Results;
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::source::{Projection, Source};
use crate::frame::summary::{Plan, Summary};
use crate::frame::table::Table;
use crate::host::Host;
use crate::moments::Products;
use crate::unit::nested_error::{Model, NestedErrorMethod};
use crate::unit::prediction::Target;

/// The columns and the method of a nested-error model.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NestedErrorOptions {
    /// The response.
    #[builder(into)]
    pub y: Input,
    /// The covariates. An intercept is always added.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub x: Vec<Input>,
    /// The key columns.
    #[builder(with = |area: impl IntoIterator<Item = impl Into<Input>>| inputs(area))]
    pub area: Vec<Input>,
    /// A positive column to which the variance of a unit's error is proportional.
    #[builder(into)]
    pub variance_scale: Option<Input>,
    /// How the variances are estimated.
    #[builder(default)]
    #[serde(default)]
    pub method: NestedErrorMethod,
    /// What happens to incomplete rows of the sample.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

/// What is known of the covariates in the population.
#[cfg(feature = "lazy")]
#[derive(Clone)]
#[non_exhaustive]
pub enum Population {
    /// A row for each area: its keys, and the mean of each term in a column of the term's name.
    Means(polars::prelude::LazyFrame),
    /// A row for each unit, the sampled ones included: its keys and covariates. It is streamed.
    Census(polars::prelude::LazyFrame),
}

/// A fitted nested-error model.
#[derive(Clone, Debug)]
pub struct NestedError {
    options: NestedErrorOptions,
    summary: FitSummary,
    fit: MomentsFit,
}

#[cfg(feature = "lazy")]
impl NestedError {
    /// Fits the model in one pass over a frame with a row for each sampled unit.
    pub fn fit(data: polars::prelude::LazyFrame, options: &NestedErrorOptions) -> Result<Self> {
        Self::fit_source(&data, options.clone(), &crate::frame::lazy::Program)
    }

    /// The EBLUP of every area in the population, sorted by key.
    pub fn predict(&self, population: Population, options: &PredictOptions) -> Result<DataFrame> {
        let host = &crate::frame::lazy::Program;
        match population {
            Population::Means(means) => self.predict_means(&means, options, host),
            Population::Census(census) => self.predict_census(&census, options, host),
        }
    }
}

impl NestedError {
    /// The coefficients, the variances and the record of the fit.
    pub fn summary(&self) -> &FitSummary {
        &self.summary
    }

    /// The options that it was fitted with.
    pub fn options(&self) -> &NestedErrorOptions {
        &self.options
    }

    pub(crate) fn fit_source(
        source: &dyn Source,
        options: NestedErrorOptions,
        host: &dyn Host,
    ) -> Result<Self> {
        require_area(&options.area)?;
        let NestedErrorOptions { y, x, area, variance_scale, nulls, method } = options.clone();
        let plan = MomentsOptions { y, x, area, variance_scale, nulls }.into_plan(Products::Pooled);
        let sample = plan.stream(source, "the data")?;
        let counts = Counts {
            rows_used: sample.rows_used(),
            rows_dropped: sample.rows_dropped(),
            sampled_areas: sample.moments.areas().filter(|area| area.tally.count > 0).count()
                as u64,
        };
        let fit = MomentsFit::new(sample, method, host)?;
        let method = match method {
            NestedErrorMethod::Reml => "REML",
            NestedErrorMethod::Ml => "maximum likelihood",
            NestedErrorMethod::Henderson => "Henderson's method III",
        };
        let title = format!("Nested-error model of {}, fitted by {method}", options.y.name);
        let summary = FitSummary::new(title, &fit.model.fitted, &fit.terms.names, counts, host)?;
        Ok(Self { options, summary, fit })
    }

    pub(crate) fn predict_means(
        &self,
        source: &dyn Source,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        options.check()?;
        check_quantity(options)?;
        let needs = self.fit.needs(options.size.is_some(), options);
        let shares =
            source.column_names()?.into_iter().filter(|name| needs.level_of(name).is_some());
        let means = inputs(needs.names().map(String::from).chain(shares));
        let mut wanted = [&self.options.area, &means, options.size.as_slice()].concat();
        let frame = Projection::new(source, "`means`", &mut wanted)?.collect()?;

        let table = Table::of_frame(&frame);
        let keyed = Keyed::new(&table.many(&self.options.area)?, table.height)?;
        keyed.check_unique()?;
        let mut screen = Screen::new(&keyed, options.nulls);
        let size = table.optional(options.size.as_ref())?;
        let population =
            PopulationAreas::from_means(&needs, &table.many(&means)?, size, &mut screen)?;
        let rows = screen.finish()?;
        if let count @ 1.. = rows.left_out() {
            host.warn(&Warning::DroppedRows { count, from: "with nulls from `means`" })?;
        }
        self.match_and_predict(&population, &keyed, &rows, options, host)
    }

    pub(crate) fn predict_census(
        &self,
        source: &dyn Source,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        options.check()?;
        if options.size.is_some() {
            return Err(Error::option(
                "size",
                "does not apply to a census, whose rows are counted",
            ));
        }
        let needs = self.fit.needs(true, options);
        let plan = Plan {
            area: self.options.area.clone(),
            x: self.options.x.clone(),
            last: needs.variance_scale.map(|scale| (scale.into(), Rule::Positive)),
            variance_scale: None,
            products: Products::None,
            nulls: options.nulls,
        };
        let census = plan.stream(source, "the census")?;
        if let count @ 1.. = census.rows_dropped() {
            host.warn(&Warning::DroppedRows { count, from: "with nulls from the census" })?;
        }
        let (population, keyed) = PopulationAreas::from_census(&needs, census)?;
        self.match_and_predict(
            &population,
            &keyed,
            &Selection::all(keyed.codes.len()),
            options,
            host,
        )
    }

    fn match_and_predict(
        &self,
        population: &PopulationAreas,
        keyed: &Keyed,
        rows: &Selection,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        let (sample, rows) = (&self.fit.keys, keyed.sorted(rows));
        let positions = keyed.keys.positions_in(sample)?;
        let area = |row: usize| positions[keyed.codes[row] as usize];
        let results = self.fit.predict(population, keyed, &rows, area, options)?;

        let mut missing: Vec<_> =
            self.fit.model.moments.areas().map(|a| a.tally.count > 0).collect();
        rows.rows().filter_map(area).for_each(|area| missing[area] = false);
        let mut missing: Vec<_> = (0..missing.len()).filter(|&area| missing[area]).collect();
        if !missing.is_empty() {
            sample.sort(&mut missing, |area| area);
            let labels = listed(missing.iter().map(|&area| sample.label(area)), 4 * EXAMPLES);
            host.warn(&Warning::MissingFromPopulation(labels))?;
        }
        results.into_frame(keyed.to_columns(&rows)?, options.level)
    }
}

impl Display for NestedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.summary.fmt(f)
    }
}

/// The model of a sample's moments.
#[derive(Clone, Debug)]
pub(crate) struct MomentsFit {
    pub model: Model,
    keys: Keys,
    terms: Terms,
    variance_scale: Option<String>,
}

impl MomentsFit {
    pub fn new(sample: Summary, method: NestedErrorMethod, host: &dyn Host) -> Result<Self> {
        let Summary { keys, layout, variance_scale, mut moments, .. } = sample;
        let terms = Terms::new(Layout(layout.0[..layout.0.len() - 1].to_vec()))?;
        let mut variables = terms.coded.positions_in(&layout);
        variables.push(Some(layout.width() - 1));
        moments.select(&variables);
        let model = Model::fit(moments, &terms.names, method, host)?;
        Ok(Self { model, keys, terms, variance_scale })
    }

    /// `finite` is whether the areas' sizes will be known.
    pub fn needs(&self, finite: bool, options: &PredictOptions) -> Needs<'_> {
        Needs::new(&self.terms, self.variance_scale.as_deref(), finite, options)
    }

    /// A result for each of the population's `rows`. `area` finds a row's area among the moments.
    pub fn predict(
        &self,
        population: &PopulationAreas,
        keyed: &Keyed,
        rows: &Selection,
        area: impl Fn(usize) -> Option<usize>,
        options: &PredictOptions,
    ) -> Result<Results> {
        let needs = self.needs(population.sizes.is_some(), options);
        let count =
            |row| area(row).map_or(0.0, |area| self.model.moments.area(area).tally.count as f64);
        let n: Vec<_> = rows.rows().map(count).collect();
        population.check(&needs, keyed, rows, &n)?;

        // An area with no units has no mean.
        let size =
            |row: usize| population.sizes.as_ref().map_or(f64::INFINITY, |sizes| sizes.1[row]);
        let inhabited = (0..rows.len()).filter(|&place| size(rows.row(place)) > 0.0);
        let inhabited = Selection::of(inhabited.collect(), rows.len());
        let row = |place| rows.row(inhabited.row(place));
        let target = |row| Target {
            area: area(row),
            size: size(row),
            mean_scale: (needs.variance_scale)
                .map_or(1.0, |_| population.mean_from(row, self.terms.names.len() - 1, 0.0)),
        };
        let targets: Vec<_> = (0..inhabited.len()).map(row).map(target).collect();
        let mean_from =
            |place, variable, origin| population.mean_from(row(place), variable, origin);
        let estimates = self.model.predict(&targets, mean_from, options.quantity)?;
        Ok(Results { n, ..options.results(estimates, vec![]).scatter(&inhabited) })
    }
}
