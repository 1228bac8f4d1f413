//! The unit-level models beyond the nested-error one, from their options to frames.

pub(crate) mod counts;
pub(crate) mod normal;

use std::fmt::{self, Debug};
use std::sync::Arc;

use polars::prelude::{Column, DataFrame};

use super::checks::diagnose::{Findings, Given};
use super::fit::FitSummary;
use super::population::Known;
use super::predict::PredictOptions;
use super::publish::{Frames, Targets};
use super::saved::Data;
use super::unit_rows::UnitRows;
use crate::diagnostics::Fitness;
use crate::error::Result;
use crate::family::{Predictions, Shared, UnitModel};
use crate::frame::keys::Keys;
use crate::frame::options::refuse_unless;
use crate::frame::results::beside_keys;
use crate::frame::selection::Selection;
use crate::host::Host;
use crate::model::catalogue::Model;
use crate::model::checks::tallies::Tallies;
use crate::resample::Estimator;

/// What every such fit holds.
#[derive(Clone)]
pub(crate) struct Core {
    model: Shared,
    rows: Arc<UnitRows>,
    form: Form,
}

/// What a model takes and gives.
#[derive(Clone, Default)]
pub(crate) struct Form {
    /// Whether a population's means will not do.
    pub needs_census: bool,
    /// Whether it maximises no likelihood.
    pub no_likelihood: bool,
    /// The names of several responses, or of parts, each of which has its own coefficients.
    pub responses: Vec<String>,
    pub parts: Vec<String>,
}

impl Debug for Core {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} rows", self.rows.data.y.len())
    }
}

impl Core {
    pub fn new(
        title: String,
        model: impl UnitModel + 'static,
        rows: UnitRows,
        form: Form,
        host: &dyn Host,
    ) -> Result<(Self, FitSummary)> {
        let of_part = |part: &String| {
            rows.terms.names.iter().map(|term| format!("{part}:{term}")).collect::<Vec<_>>()
        };
        let prefixed: Vec<_> = form.responses.iter().chain(&form.parts).flat_map(of_part).collect();
        let terms = if prefixed.is_empty() { &rows.terms.names } else { &prefixed };
        let mut summary = FitSummary::new(title, &model.fitted(), terms, rows.counts(), host)?;
        summary.log_likelihood = summary.log_likelihood.filter(|_| !form.no_likelihood);
        Ok((Self { model: Arc::new(model), rows: Arc::new(rows), form }, summary))
    }

    /// A key for each response of each area.
    fn keys(&self, areas: &Keys) -> Keys {
        if self.form.responses.is_empty() {
            areas.clone()
        } else {
            areas.with_responses(&self.form.responses)
        }
    }
}

impl Model for Core {
    fn data(&self, rows: bool) -> Result<Data> {
        refuse_unless(rows, &[("rows", true)], "as false to a model that needs the sample's rows")?;
        Ok(self.rows.saved())
    }

    fn estimate(
        &self,
        population: Option<&Known>,
        frames: Frames,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        options.check_resampled(options.mse)?;
        let placed = self.rows.population(
            Known::required(population)?,
            !self.form.needs_census,
            options,
            host,
        )?;
        let cells: Vec<_> =
            placed.cells.into_iter().map(|cells| self.model.prepare(cells)).collect();
        let estimator =
            &Predictions::new(Arc::clone(&self.model), &cells, self.rows.data.areas(), host)?;
        let repeated = |values: &Vec<f64>| {
            values
                .iter()
                .flat_map(|&value| vec![value; self.form.responses.len().max(1)])
                .collect::<Vec<_>>()
        };
        let (n, sizes) = (repeated(&placed.n), placed.sizes.as_ref().map(repeated));
        let targets =
            Targets { estimator, n: &n, direct: &estimator.direct(), sizes: sizes.as_deref() };
        let frame = targets.frame(
            (&self.keys(&placed.keys), placed.keys.fields.len()),
            frames,
            options,
            host,
        )?;
        estimator.warning().map_or(Ok(()), |warning| host.warn(&warning)).map(|()| frame)
    }

    fn examine(&self, given: Given, host: &dyn Host) -> Result<Findings> {
        refuse_unless(false, &[("data", given.data.is_some())], "to a fit that holds its rows")?;
        let (names, count) = (&self.form.responses, self.form.responses.len().max(1));
        let keys = |used: &Selection| {
            let rows: Vec<_> = used.rows().map(|place| (place / count) as u32).collect();
            let keys = self
                .rows
                .keys()?
                .iter()
                .map(|key| Ok(key.take_slice(&rows)?))
                .collect::<Result<_>>()?;
            let responses = || used.rows().map(|place| &*names[place % count]).collect::<Vec<_>>();
            let responses =
                (!names.is_empty()).then(|| Column::new("response".into(), responses()));
            Ok(beside_keys(keys, Vec::from_iter(responses))?.into_columns())
        };
        Findings::new(&*self.model, given, keys, &self.keys(&self.rows.areas), host)
    }

    fn fitness(&self, host: &dyn Host) -> Result<Fitness> {
        Ok(self.model.evidence(host)?.fitness)
    }

    fn tallies(&self) -> Tallies {
        self.rows.tallies()
    }
}

/// Defines the class of a model whose options have `fn core`.
macro_rules! unit_model {
    ($(#[$doc:meta])* $name:ident, $options:ty) => {
        $(#[$doc])*
        #[derive(Clone, Debug)]
        pub struct $name {
            options: $options,
            summary: FitSummary,
            core: Core,
        }

        impl $crate::model::catalogue::Fitting for $name {
            type Options = $options;

            fn fit_source(source: &dyn Source, _: Option<&dyn Source>, options: $options, host: &dyn Host) -> Result<Self> {
                let (core, summary) = options.core(source, host)?;
                Ok(Self { options, summary, core })
            }

            fn model(&self) -> &dyn $crate::model::catalogue::Model {
                &self.core
            }
        }

        impl $name {
            /// Fits the model to a frame with a row for each sampled unit, which it holds in memory.
            #[cfg(feature = "lazy")]
            pub fn fit(data: polars::prelude::LazyFrame, options: &$options) -> Result<Self> {
                $crate::model::catalogue::Fitting::fit_source(&data, None, options.clone(), &$crate::frame::lazy::Program)
            }

            /// The mean or the total of every area in the population, sorted by key.
            #[cfg(feature = "lazy")]
            pub fn predict(&self, population: $crate::Population, options: &$crate::PredictOptions) -> Result<polars::prelude::DataFrame> {
                let (known, host) = (population.into(), &$crate::frame::lazy::Program);
                $crate::model::catalogue::Model::estimate(&self.core, Some(&known), options.frames(), options, host)
            }

            /// The coefficients, the other parameters and the record of the fit.
            pub fn summary(&self) -> &FitSummary {
                &self.summary
            }

            /// The options that it was fitted with.
            pub fn options(&self) -> &$options {
                &self.options
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(&self.summary, f)
            }
        }
    };
}

use unit_model;
