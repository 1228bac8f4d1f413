//! The nested-error model, from unit-level rows to a frame of estimates.

mod checks;
mod means;
mod options;
mod reduced;
mod sample;
mod saved;
mod slopes;

use std::borrow::Cow;
use std::fmt::{self, Display};

pub(crate) use means::Parts;
pub use options::NestedErrorOptions;
use polars::prelude::DataFrame;
#[cfg(feature = "python")]
pub(crate) use reduced::Logarithms;
pub(crate) use reduced::SampleMoments;
use sample::outside_domain;
pub(crate) use sample::{Places, UnitFit};

use super::catalogue::{Fitting, Model};
use super::checks::diagnose::{Findings, Given};
use super::checks::tallies::Tallies;
use super::fit::FitSummary;
use super::indicators;
#[cfg(feature = "lazy")]
use super::population::Population;
use super::population::{Known, PopulationAreas, check_quantity, require_rows};
use super::predict::{Mse, PredictOptions};
use super::publish::Frames;
use super::saved::Data;
use crate::diagnostics::Fitness;
use crate::error::{Error, Result};
use crate::frame::keys::Keyed;
use crate::frame::options::{Options, refuse_unless};
use crate::frame::recorded::{MOST_RECORDED, Recorded};
use crate::frame::selection::Selection;
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::host::Host;

/// A fitted nested-error model.
#[derive(Clone, Debug)]
pub struct NestedError {
    options: NestedErrorOptions,
    summary: FitSummary,
    kind: Kind,
}

#[derive(Clone, Debug)]
enum Kind {
    Intercepts(Box<Intercepts>),
    Slopes(super::family::Core),
}

/// A fit in which each area, and any subarea, has one effect.
#[derive(Clone, Debug)]
pub(crate) struct Intercepts {
    pub(super) options: NestedErrorOptions,
    pub(super) summary: FitSummary,
    pub(super) fit: UnitFit,
    /// The sample's columns, if the model needs them or they are small.
    rows: Option<DataFrame>,
}

#[cfg(feature = "lazy")]
impl NestedError {
    /// Fits the model to a frame with a row for each sampled unit.
    ///
    /// With a transform, a weight, a unit key or `variance_x` the fit holds the rows in memory.
    /// Otherwise they are streamed.
    pub fn fit(data: polars::prelude::LazyFrame, options: &NestedErrorOptions) -> Result<Self> {
        Self::fit_source(&data, None, options.clone(), &crate::frame::lazy::Program)
    }

    /// The mean or the total of every area in the population, sorted by key.
    pub fn predict(&self, population: Population, options: &PredictOptions) -> Result<DataFrame> {
        self.model().estimate(
            Some(&population.into()),
            options.frames(),
            options,
            &crate::frame::lazy::Program,
        )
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

    /// For what only a fit without slopes can do, which is `option`.
    pub(super) fn intercepts(&self, option: &str) -> Result<&Intercepts> {
        match &self.kind {
            Kind::Intercepts(fit) => Ok(fit),
            Kind::Slopes(_) => Err(Error::option(
                option,
                "does not apply to a fit with `random_slopes` or a `spline`",
            )),
        }
    }
}

impl From<Intercepts> for NestedError {
    fn from(fit: Intercepts) -> Self {
        Self {
            options: fit.options.clone(),
            summary: fit.summary.clone(),
            kind: Kind::Intercepts(Box::new(fit)),
        }
    }
}

impl Fitting for NestedError {
    type Options = NestedErrorOptions;

    fn fit_source(
        source: &dyn Source,
        _: Option<&dyn Source>,
        options: NestedErrorOptions,
        host: &dyn Host,
    ) -> Result<Self> {
        options.check()?;
        if !options.has_slopes() {
            return Intercepts::of_source(source, options, host).map(Self::from);
        }
        let (core, summary) = options.fit_slopes(source, host)?;
        Ok(Self { options, summary, kind: Kind::Slopes(core) })
    }

    fn model(&self) -> &dyn Model {
        match &self.kind {
            Kind::Intercepts(fit) => &**fit,
            Kind::Slopes(core) => core,
        }
    }

    fn restore(options: NestedErrorOptions, data: Data, host: &dyn Host) -> Result<Self> {
        let Some(moments) = data.moments else {
            return Self::fit_source(
                &data.rows.ok_or_else(super::saved::incomplete)?,
                None,
                options,
                host,
            );
        };
        options.check()?;
        moments.check(&options)?;
        Intercepts::of_moments(moments, options, data.rows, host).map(Self::from)
    }
}

impl Intercepts {
    fn of_source(
        source: &dyn Source,
        mut options: NestedErrorOptions,
        host: &dyn Host,
    ) -> Result<Self> {
        let (source, remote) = (Recorded::new(source), source.cluster().is_some());
        if remote && !options.fits_moments() {
            let problem = format!("is distributed, and {} on one machine", saved::NEEDS_ROWS);
            return Err(Error::option("data", problem));
        } else if remote || !options.keeps_rows() {
            let moments = SampleMoments::stream(&source, &options)?;
            return Self::of_moments(moments, options, source.into_rows(), host);
        }
        let frame = Projection::new(&source, "the data", options.inputs())?.collect()?;
        let (fit, rows) = UnitFit::of_rows(&Table::of_frame(&frame), &options, host)?;
        let summary = fit.summary(&options, rows.left_out(), host)?;
        Ok(Self { options, summary, fit, rows: Some(frame) })
    }

    fn of_moments(
        moments: SampleMoments,
        options: NestedErrorOptions,
        rows: Option<DataFrame>,
        host: &dyn Host,
    ) -> Result<Self> {
        let (dropped, columns) = (moments.rows_dropped, options.area.len());
        let fit = UnitFit::of_moments(moments, columns, (options.method, options.shift), host)?;
        Ok(Self { summary: fit.summary(&options, dropped, host)?, options, fit, rows })
    }

    /// The fit, with its rows if some `option` needs them.
    pub(super) fn with_rows(
        &self,
        option: Option<&str>,
        host: &dyn Host,
    ) -> Result<Cow<'_, UnitFit>> {
        match (option.filter(|_| self.fit.model.sample.is_none()), &self.rows) {
            (None, _) => Ok(Cow::Borrowed(&self.fit)),
            (_, Some(rows)) => {
                Ok(Cow::Owned(UnitFit::of_rows(&Table::of_frame(rows), &self.options, host)?.0))
            }
            (Some(option), None) => {
                let problem = format!(
                    "this value needs the sample's rows. A fit lacks them if it was saved without, \
                     if they are on a cluster, or if it has over {MOST_RECORDED} values and no \
                     `unit` key, `weight` or `transform`"
                );
                Err(Error::option(option, problem))
            }
        }
    }

    fn predict_means(
        &self,
        source: &dyn Source,
        frames: Frames,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        if self.options.is_transformed() {
            let problem = "cannot serve a fit with a `transform`, since the mean of the response \
                           then depends on each unit's covariates; give a `census`";
            return Err(Error::option("means", problem));
        }
        options.check_resampled(options.mse)?;
        check_quantity(options)?;
        let (present, subarea) = (source.column_names()?, &self.options.subarea);
        let by_group = subarea.is_empty() || subarea.iter().any(|key| present.contains(&key.name));
        let size = [("size", options.size.is_some())];
        refuse_unless(
            by_group,
            &size,
            "to a two-fold fit unless `means` has a row for each subarea",
        )?;
        let known_scales = self.options.variance_x.is_empty() || options.mse == Mse::None;
        refuse_unless(
            known_scales,
            &size,
            "to the MSE of a fit with `variance_x`; give a `census`",
        )?;

        let keys = if by_group { self.options.group() } else { self.options.area.clone() };
        let needs = self.fit.needs(options.size.is_some(), options);
        let (population, keyed, rows) =
            PopulationAreas::read_means(source, &keys, &needs, options, host)?;
        self.match_and_predict(&population, (&keyed, &rows), false, (frames, options), host)
    }

    fn predict_census(
        &self,
        source: &dyn Source,
        frames: Frames,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        options.check_resampled(options.mse)?;
        refuse_unless(
            false,
            &[("size", options.size.is_some())],
            "to a census, whose rows are counted",
        )?;
        if self.options.is_transformed() || !self.options.variance_x.is_empty() {
            options.check_plain(
                frames,
                "to a census under a `transform` or `variance_x`; see `indicators`",
            )?;
            return indicators::predict(self, source, options, host);
        }
        let needs = self.fit.needs(true, options);
        let (population, keyed) =
            PopulationAreas::read_census(source, self.options.group(), &needs, options, host)?;
        let (rows, by_area) = (Selection::all(keyed.codes.len()), !self.options.subarea.is_empty());
        self.match_and_predict(&population, (&keyed, &rows), by_area, (frames, options), host)
    }

    fn match_and_predict(
        &self,
        population: &PopulationAreas,
        (keyed, rows): (&Keyed, &Selection),
        by_area: bool,
        (frames, options): (Frames, &PredictOptions),
        host: &dyn Host,
    ) -> Result<DataFrame> {
        require_rows(rows)?;
        let needs_rows = options.mse == Mse::Wild || options.mse.is_jackknife();
        let fit = self.with_rows(needs_rows.then_some("mse"), host)?;
        keyed.keys.check_kinds(&fit.groups)?;
        let (rows, mut known) = (&keyed.sorted(rows), Places::new(&fit.areas, &fit.groups));
        let place = |row: usize| known.of(&keyed.keys.values[keyed.codes[row] as usize]);
        let places: Vec<_> = rows.rows().map(place).collect();
        let parts = Parts { population, keyed, rows, places: &places, by_area };

        let heads = (0..rows.len()).filter(|&part| parts.begins_result(part));
        let mut keys = keyed
            .keys_of(&Selection::of(heads.map(|part| rows.row(part)).collect(), keyed.codes.len()));
        if by_area {
            keys = keys.project(&(0..self.options.area.len()).collect::<Vec<_>>()).0;
        }
        fit.predict(&parts, options, |targets| {
            fit.warn_of_unmatched(&places, host)?;
            targets.frame((&keys, keys.fields.len()), frames, options, host)
        })
    }
}

impl Model for Intercepts {
    fn data(&self, rows: bool) -> Result<Data> {
        self.saved_data(rows)
    }

    fn estimate(
        &self,
        population: Option<&Known>,
        frames: Frames,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        match Known::required(population)? {
            Known::Means(means) => self.predict_means(&**means, frames, options, host),
            Known::Census(census) => self.predict_census(&**census, frames, options, host),
        }
    }

    fn examine(&self, given: Given, host: &dyn Host) -> Result<Findings> {
        self.findings(given, host)
    }

    fn fitness(&self, host: &dyn Host) -> Result<Fitness> {
        self.fit.model.fitness(host)
    }

    fn tallies(&self) -> Tallies {
        let (response, plain) = (self.fit.terms.names.len() - 1, !self.options.is_transformed());
        let figures = self.fit.model.fit.moments.areas().map(|group| {
            (group.tally.count, if plain { group.plain_mean_from(response, 0.0) } else { f64::NAN })
        });
        Tallies::new(&self.fit.groups, figures)
    }
}

impl Display for NestedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.summary.fmt(f)
    }
}
