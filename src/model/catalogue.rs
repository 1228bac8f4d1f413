//! The list of all models, and what each must be able to do. Saving, Python and the checks that take
//! any fit go through it.

use std::path::Path;

use polars::prelude::DataFrame;
use serde::Serialize;
use serde::de::DeserializeOwned;

#[cfg(feature = "lazy")]
use super::checks::diagnose::{DiagnoseOptions, Diagnostics};
use super::checks::diagnose::{Findings, Given};
use super::checks::tallies::Tallies;
use super::fit::FitSummary;
use super::population::Known;
use super::predict::PredictOptions;
use super::publish::Frames;
use super::saved::{self, Data, incomplete};
use crate::diagnostics::Fitness;
use crate::error::{Error, Result};
use crate::frame::source::Source;
use crate::host::Host;

/// A fitted model, whatever its kind.
pub(crate) trait Model: Send + Sync {
    /// What it was fitted to, with the sample's rows unless `rows` is false.
    fn data(&self, rows: bool) -> Result<Data>;

    /// A unit-level model is given a population, and an area-level one is not.
    fn estimate(
        &self,
        population: Option<&Known>,
        frames: Frames,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame>;

    fn examine(&self, given: Given, host: &dyn Host) -> Result<Findings>;

    fn fitness(&self, host: &dyn Host) -> Result<Fitness>;

    fn tallies(&self) -> Tallies;

    #[cfg_attr(not(feature = "python"), expect(dead_code))]
    fn bayesian(&self) -> Option<&dyn super::bayes::Bayesian> {
        None
    }
}

pub(crate) trait Fitting: Sized {
    type Options: Serialize + DeserializeOwned;

    /// `neighbors` are given only to a model that takes them.
    fn fit_source(
        source: &dyn Source,
        neighbors: Option<&dyn Source>,
        options: Self::Options,
        host: &dyn Host,
    ) -> Result<Self>;

    fn model(&self) -> &dyn Model;

    /// From what [`Model::data`] gave.
    fn restore(options: Self::Options, data: Data, host: &dyn Host) -> Result<Self> {
        let neighbors = data.neighbors.as_ref().map(|frame| frame as _);
        Self::fit_source(&data.rows.ok_or_else(incomplete)?, neighbors, options, host)
    }
}

/// Defines options that have `y`, `x`, `area` and `nulls`, and some fields of their own.
macro_rules! model_options {
    ($(#[$doc:meta])* $name:ident, $y:literal, { $($own:tt)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, bon::Builder, serde::Serialize, serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        #[non_exhaustive]
        pub struct $name {
            #[doc = $y]
            #[builder(into)]
            pub y: $crate::Input,
            /// The covariates. An intercept is always added.
            #[builder(default, with = |x: impl IntoIterator<Item = impl Into<$crate::Input>>| $crate::frame::options::inputs(x))]
            #[serde(default)]
            pub x: Vec<$crate::Input>,
            /// The key columns.
            #[builder(with = |area: impl IntoIterator<Item = impl Into<$crate::Input>>| $crate::frame::options::inputs(area))]
            pub area: Vec<$crate::Input>,
            $($own)*
            /// What happens to incomplete rows.
            #[builder(default)]
            #[serde(default)]
            pub nulls: $crate::Nulls,
        }
    };
}

pub(super) use model_options;

macro_rules! models {
    ($($name:ident: $model:ty,)*) => {
        /// A fit of any model, as [`load`](crate::load) gives it and [`compare`](crate::compare) takes it.
        #[derive(Clone, Debug)]
        #[non_exhaustive]
        #[allow(clippy::large_enum_variant)]
        pub enum Fit {
            $(#[doc = concat!("A [`", stringify!($model), "`].")] $name($model),)*
        }

        impl Fit {
            /// The coefficients, the other parameters and the record of the fit.
            pub fn summary(&self) -> &FitSummary {
                match self { $(Self::$name(fit) => fit.summary(),)* }
            }

            /// Under which it is saved.
            #[cfg(feature = "python")]
            pub(crate) fn name(&self) -> &'static str {
                match self { $(Self::$name(_) => stringify!($name),)* }
            }

            pub(crate) fn model(&self) -> &dyn Model {
                match self { $(Self::$name(fit) => fit.model(),)* }
            }

            /// As JSON.
            pub(crate) fn options(&self) -> Result<String> {
                match self { $(Self::$name(fit) => to_json(fit.options()),)* }
            }

            /// Fits the model of this name, with options as Python sends them.
            #[cfg(feature = "python")]
            pub(crate) fn new(
                name: &str,
                (source, neighbors): (&dyn Source, Option<&dyn Source>),
                options: &str,
                host: &dyn Host,
            ) -> Result<Self> {
                use crate::frame::options::parse;
                match name {
                    $(stringify!($name) => <$model>::fit_source(source, neighbors, parse(options)?, host).map(Self::$name),)*
                    _ => Err(unknown(name)),
                }
            }

            pub(super) fn restore(name: &str, options: &str, data: Data, host: &dyn Host) -> Result<Self> {
                let invalid = |error| Error::Model(format!("its options are not valid: {error}"));
                match name {
                    $(stringify!($name) => {
                        let options = serde_json::from_str(options).map_err(invalid)?;
                        <$model>::restore(options, data, host).map(Self::$name)
                    })*
                    _ => Err(unknown(name)),
                }
            }
        }

        $(impl From<$model> for Fit {
            fn from(fit: $model) -> Self {
                Self::$name(fit)
            }
        }

        impl $model {
            /// Writes the fit to a file, which [`load`](crate::load) and Python's `load` read. It holds
            /// the rows that the fit holds.
            pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
                let bytes = saved::to_bytes(stringify!($name), to_json(self.options())?, self.summary(), self.model().data(true)?);
                saved::write(path.as_ref(), &bytes?)
            }

            /// Its residuals and effects, with tests and measures of fit.
            #[cfg(feature = "lazy")]
            pub fn diagnose(&self, options: &DiagnoseOptions) -> Result<Diagnostics> {
                Diagnostics::new(self.model(), self.summary(), options.given(), &crate::frame::lazy::Program)
            }
        })*
    };
}

pub(super) fn to_json(options: &impl Serialize) -> Result<String> {
    serde_json::to_string(options).map_err(|error| Error::External(error.into()))
}

fn unknown(name: &str) -> Error {
    Error::Model(format!("there is no model `{name}`"))
}

models! {
    NestedError: crate::NestedError,
    FayHerriot: crate::FayHerriot,
    SpatialFayHerriot: crate::SpatialFayHerriot,
    RaoYu: crate::RaoYu,
    MultivariateFayHerriot: crate::MultivariateFayHerriot,
    PoissonGamma: crate::PoissonGamma,
    BetaBinomial: crate::BetaBinomial,
    LogisticMixed: crate::LogisticMixed,
    PoissonMixed: crate::PoissonMixed,
    TwoPart: crate::TwoPart,
    RobustNestedError: crate::RobustNestedError,
    MQuantile: crate::MQuantile,
    ModelBasedDirect: crate::ModelBasedDirect,
    InformativeNestedError: crate::InformativeNestedError,
    MultivariateNestedError: crate::MultivariateNestedError,
    BayesFayHerriot: crate::bayes::FayHerriot,
    BayesUnmatched: crate::bayes::Unmatched,
    BayesBinomialLogit: crate::bayes::BinomialLogit,
    BayesPoissonLognormal: crate::bayes::PoissonLognormal,
    BayesNestedError: crate::bayes::NestedError,
    BayesMultilevel: crate::bayes::Multilevel,
    BayesLogisticMixed: crate::bayes::LogisticMixed,
}
