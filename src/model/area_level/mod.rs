//! The models of a frame with a row for each area, from their options to a frame of estimates.

pub(crate) mod counts;
pub(crate) mod fay_herriot;
pub(crate) mod multivariate;
pub(crate) mod neighbors;
pub(crate) mod rao_yu;
pub(crate) mod spatial;

use std::fmt::{self, Debug};
use std::sync::Arc;

use polars::prelude::DataFrame;
use serde::{Deserialize, Serialize};

use super::checks::diagnose::{Findings, Given};
use super::checks::tallies::Tallies;
use super::fit::{Counts, FitSummary};
use super::predict::PredictOptions;
use super::publish::{Frames, Targets};
use super::saved::Data;
use crate::diagnostics::Examine;
use crate::error::Result;
use crate::frame::keys::Keys;
use crate::frame::options::{Nulls, Options, refuse_unless};
use crate::frame::recorded::Recorded;
use crate::frame::selection::Selection;
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::host::Host;
use crate::mixed::{Combinations, Fitted, Likelihood};
use crate::resample::Estimator;

/// Which likelihood is maximised.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LikelihoodMethod {
    /// The restricted one.
    #[default]
    Reml,
    /// The full one.
    Ml,
}

impl LikelihoodMethod {
    fn likelihood(self) -> Likelihood {
        if self == Self::Reml { Likelihood::Restricted } else { Likelihood::Full }
    }

    fn name(self) -> &'static str {
        if self == Self::Reml { "REML" } else { "maximum likelihood" }
    }
}

/// The options of such a model.
pub(crate) trait AreaOptions: Options {
    /// `neighbors` are given only to a model that takes them.
    fn fit(&self, table: &Table, neighbors: Option<&dyn Source>, host: &dyn Host) -> Result<Made>;
}

/// A fitted model, and the rows that it gives results for.
pub(crate) struct Made {
    pub title: String,
    pub fitted: Fitted<Combinations>,
    pub terms: Vec<String>,
    pub rows: Rows,
    pub rows_dropped: u64,
}

pub(crate) trait AreaModel: Estimator + Examine {}

impl<T: Estimator + Examine> AreaModel for T {}

#[derive(Clone)]
pub(crate) struct Rows {
    pub estimator: Arc<dyn AreaModel>,
    /// Each one's, in order: those of its area, and then that of any period or response.
    pub keys: Keys,
    pub area_columns: usize,
    pub n: Vec<f64>,
    /// As they were given, even if they are not used.
    pub direct: Vec<f64>,
}

impl Debug for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} rows", self.n.len())
    }
}

/// Reads the columns that the options name, and fits the model.
fn fit(
    (source, neighbors): (&dyn Source, Option<&dyn Source>),
    options: &mut impl AreaOptions,
    host: &dyn Host,
) -> Result<(FitSummary, Rows, Data)> {
    options.check()?;
    let frame = Projection::new(source, "the data", options.inputs())?.collect()?;
    let neighbors = neighbors.map(Recorded::new);
    let Made { title, fitted, terms, rows, rows_dropped } = options.fit(
        &Table::of_frame(&frame),
        neighbors.as_ref().map(|source| source as _),
        host,
    )?;
    let used = rows.keys.values.iter().zip(rows.estimator.direct()).filter(|row| !row.1.is_nan());
    let used: Vec<_> = used.map(|(key, _)| &key[..rows.area_columns]).collect();
    let sampled_areas = used.chunk_by(|a, b| a == b).count() as u64;
    let counts = Counts { rows_used: used.len() as u64, rows_dropped, sampled_areas };
    let neighbors = neighbors.and_then(Recorded::into_rows);
    let data = Data { rows: Some(frame), neighbors, moments: None };
    Ok((FitSummary::new(title, &fitted, &terms, counts, host)?, rows, data))
}

impl Rows {
    fn findings(&self, given: Given, host: &dyn Host) -> Result<Findings> {
        let data = [("data", given.data.is_some())];
        refuse_unless(false, &data, "to an area-level fit, which holds its rows")?;
        // An area has an effect for each response, but one for all its periods.
        let is_period = |field: &polars::prelude::Field| field.name != "response";
        let periods = self.keys.fields.get(self.area_columns).is_some_and(is_period);
        let mut areas = self.keys.clone();
        if periods {
            areas.fields.truncate(self.area_columns);
            areas.values.iter_mut().for_each(|key| key.truncate(self.area_columns));
        }
        let rows = |used: &Selection| self.keys.to_columns(&used.rows().collect::<Vec<_>>());
        Findings::new(&*self.estimator, given, rows, &areas, host)
    }

    fn predict(
        &self,
        frames: Frames,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        let nulls = [("nulls", options.nulls != Nulls::default())];
        refuse_unless(false, &nulls, "to the predictions of an area-level model")?;
        let targets =
            Targets { estimator: &*self.estimator, n: &self.n, direct: &self.direct, sizes: None };
        targets.frame((&self.keys, self.area_columns), frames, options, host)
    }
}

/// Defines the class of a model, but for its `fit`.
macro_rules! area_model {
    ($(#[$doc:meta])* $name:ident, $options:ty) => {
        $(#[$doc])*
        #[derive(Clone, Debug)]
        pub struct $name {
            options: $options,
            summary: $crate::FitSummary,
            rows: super::Rows,
            data: $crate::model::saved::Data,
        }

        impl $crate::model::catalogue::Fitting for $name {
            type Options = $options;

            fn fit_source(
                source: &dyn Source,
                neighbors: Option<&dyn Source>,
                mut options: $options,
                host: &dyn Host,
            ) -> Result<Self> {
                $crate::frame::options::require_area(&options.area)?;
                let (summary, rows, data) = super::fit((source, neighbors), &mut options, host)?;
                Ok(Self { options, summary, rows, data })
            }

            fn model(&self) -> &dyn $crate::model::catalogue::Model {
                self
            }
        }

        impl $crate::model::catalogue::Model for $name {
            fn data(&self, _: bool) -> Result<$crate::model::saved::Data> {
                Ok(self.data.clone())
            }

            fn estimate(
                &self,
                _: Option<&$crate::model::population::Known>,
                frames: $crate::model::publish::Frames,
                options: &$crate::PredictOptions,
                host: &dyn Host,
            ) -> Result<polars::prelude::DataFrame> {
                self.rows.predict(frames, options, host)
            }

            fn examine(&self, given: super::Given, host: &dyn Host) -> Result<super::Findings> {
                self.rows.findings(given, host)
            }

            fn fitness(&self, host: &dyn Host) -> Result<$crate::diagnostics::Fitness> {
                Ok(self.rows.estimator.evidence(host)?.fitness)
            }

            fn tallies(&self) -> super::Tallies {
                let direct = self.rows.estimator.direct();
                super::Tallies::of_used(&self.rows.keys, direct.iter().map(|y| !y.is_nan()))
            }
        }

        impl $name {
            /// The estimate of every row in the data, or of the groups that are asked for, sorted by key.
            #[cfg(feature = "lazy")]
            pub fn predict(&self, options: &$crate::PredictOptions) -> Result<polars::prelude::DataFrame> {
                self.rows.predict(options.frames(), options, &$crate::frame::lazy::Program)
            }

            /// The coefficients, the other parameters and the record of the fit.
            pub fn summary(&self) -> &$crate::FitSummary {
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
    ($(#[$doc:meta])* $name:ident, $options:ty, fit: $fit:literal) => {
        super::area_model!($(#[$doc])* $name, $options);

        #[cfg(feature = "lazy")]
        impl $name {
            #[doc = $fit]
            pub fn fit(data: polars::prelude::LazyFrame, options: &$options) -> Result<Self> {
                $crate::model::catalogue::Fitting::fit_source(&data, None, options.clone(), &$crate::frame::lazy::Program)
            }
        }
    };
}

use area_model;
