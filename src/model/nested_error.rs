//! The nested-error model, from unit-level rows to a frame of estimates.

use std::fmt::{self, Display};

use bon::Builder;
use polars::prelude::DataFrame;
use serde::{Deserialize, Serialize};

use super::fit::{Counts, FitSummary};
use super::moments::MomentsOptions;
#[cfg(feature = "lazy")]
use super::population::Population;
use super::population::{
    Needs, PopulationAreas, check_quantity, check_sizes, refuse_rows, require_rows,
    warn_of_unmatched,
};
use super::predict::PredictOptions;
use crate::error::{Result, Warning};
use crate::frame::keys::{Keyed, Keys};
use crate::frame::layout::{Layout, Terms};
use crate::frame::options::{Input, Nulls, Options, inputs, refuse_unless, require_area};
use crate::frame::results::Results;
use crate::frame::screen::Rule;
use crate::frame::selection::Selection;
use crate::frame::source::Source;
use crate::frame::summary::{Plan, Summary};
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
        let (population, keyed, rows) =
            PopulationAreas::read_means(source, &self.options.area, &needs, options, host)?;
        self.match_and_predict(&population, &keyed, &rows, options, host)
    }

    pub(crate) fn predict_census(
        &self,
        source: &dyn Source,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        options.check()?;
        refuse_unless(
            false,
            &[("size", options.size.is_some())],
            "to a census, whose rows are counted",
        )?;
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
        require_rows(rows)?;
        let (sample, rows) = (&self.fit.keys, keyed.sorted(rows));
        let positions = keyed.keys.positions_in(sample)?;
        let area = |row: usize| positions[keyed.codes[row] as usize];
        let results = self.fit.predict(population, keyed, &rows, area, options)?;

        let sampled = self.fit.model.moments.areas().map(|area| area.tally.count > 0).collect();
        warn_of_unmatched(sample, sampled, rows.rows().filter_map(area), host)?;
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
        population.sizes.iter().try_for_each(|sizes| check_sizes(sizes, keyed, rows, &n))?;
        population.check_shares(&needs, keyed, rows)?;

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
        if let Some(scale) = needs.variance_scale {
            let short = |&place: &usize| {
                let (target, sample) = (&targets[place], self.model.sample(&targets[place]));
                // Means that were rounded to three digits must pass.
                sample.is_some_and(|sample| {
                    1.01 * target.mean_scale * target.size < sample.tally.scale
                })
            };
            let short: Vec<_> = (0..targets.len()).filter(short).map(row).collect();
            refuse_rows(scale, "a total below that of the sample alone", keyed, &short)?;
        }
        let mean_from =
            |place, variable, origin| population.mean_from(row(place), variable, origin);
        let estimates = self.model.predict(&targets, mean_from, options.quantity)?;
        Ok(Results { n, ..options.results(estimates, vec![]).scatter(&inhabited) })
    }
}
