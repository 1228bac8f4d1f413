//! Small area estimation as Polars expressions and lazy-frame operations.
//!
//! A [`Survey`] or a model takes a `LazyFrame` and gives a `DataFrame`. Estimators that have a row
//! for each area are expressions in [`expr`]. Options are made with their `builder()`.
//!
//! ```
//! use polars::prelude::*;
//! use polars_sae::{FayHerriot, FayHerriotOptions, PredictOptions};
//!
//! let areas = df!(
//!     "county" => ["a", "b", "c", "d", "e", "f"],
//!     "direct" => [Some(10.2), Some(14.9), Some(9.1), Some(17.5), Some(12.0), None],
//!     "variance" => [Some(0.5), Some(1.0), Some(0.8), Some(2.0), Some(0.4), None],
//!     "rooms" => [3.1, 3.9, 3.4, 4.8, 4.4, 4.0],
//! )?;
//! let options = FayHerriotOptions::builder()
//!     .y("direct")
//!     .variance("variance")
//!     .x(["rooms"])
//!     .area(["county"])
//!     .build();
//! let fit = FayHerriot::fit(areas.lazy(), &options)?;
//! let estimates = fit.predict(&PredictOptions::default())?;
//! assert_eq!(estimates.column("estimate")?.null_count(), 0);
//! # Ok::<(), polars_sae::Error>(())
//! ```

#![warn(missing_docs)]
#![deny(unsafe_code)]
// With neither feature there is no way in to most of the crate.
#![cfg_attr(not(any(feature = "lazy", feature = "python")), allow(dead_code))]

// The layers, from the bottom up. Each imports only from those before it.
mod error;
mod host;

mod numeric;

mod moments;

mod mixed;

mod diagnostics;

mod adjust;

mod resample;

mod area;
mod survey;
mod unit;

mod family;

mod poverty;

mod posterior;

mod frame;

mod model;

pub mod bayes;
pub mod expr;

#[cfg(feature = "python")]
mod python;

pub use adjust::benchmark::BenchmarkMethod;
pub use area::demographic::PopulationMethod;
pub use area::fay_herriot::{FayHerriotMethod, FayHerriotTransform};
pub use area::smoothing::SmoothingMethod;
pub use diagnostics::selection::{Criterion, SelectionMethod};
pub use error::{Error, Result};
pub use frame::options::{Input, Nulls};
pub use model::area_level::LikelihoodMethod;
pub use model::area_level::counts::{
    BetaBinomial, BetaBinomialOptions, PoissonGamma, PoissonGammaOptions,
};
pub use model::area_level::fay_herriot::{FayHerriot, FayHerriotOptions};
pub use model::area_level::multivariate::{MultivariateFayHerriot, MultivariateFayHerriotOptions};
pub use model::area_level::neighbors::neighbors;
pub use model::area_level::rao_yu::{RaoYu, RaoYuOptions, TimeEffects};
pub use model::area_level::spatial::{SpatialFayHerriot, SpatialFayHerriotOptions};
pub use model::areas::UnusableVariance;
pub use model::benchmark::{BenchmarkConstraint, BenchmarkOptions};
pub use model::catalogue::Fit;
pub use model::checks::diagnose::{DiagnoseOptions, Diagnostics};
pub use model::checks::direct::{CompareDirectOptions, DirectComparison};
pub use model::checks::evaluate::{EvaluateOptions, SampleEstimator, SampleSize};
pub use model::checks::reliability::ReliabilityOptions;
pub use model::checks::select::SelectOptions;
#[cfg(feature = "lazy")]
pub use model::checks::{
    compare::compare, direct::compare_direct, evaluate::evaluate, select::select_covariates,
};
pub use model::composite::CompositeOptions;
pub use model::demographic::{
    ComponentsOptions, PopulationRegressionOptions, Symptom, VitalRatesOptions,
};
pub use model::family::counts::{
    LogisticMixed, LogisticMixedOptions, PoissonMixed, PoissonMixedOptions, TwoPart, TwoPartOptions,
};
pub use model::family::normal::{
    InformativeNestedError, InformativeNestedErrorOptions, MQuantile, MQuantileOptions,
    ModelBasedDirect, ModelBasedDirectOptions, MultivariateNestedError,
    MultivariateNestedErrorOptions, RobustNestedError, RobustNestedErrorOptions,
};
pub use model::fit::FitSummary;
pub use model::indicators::{
    CustomIndicator, Indicator, IndicatorMethod, IndicatorOptions, PovertyLine,
};
pub use model::james_stein::JamesSteinOptions;
pub use model::moments::MomentsOptions;
pub use model::nested_error::{NestedError, NestedErrorOptions};
pub use model::predict::PredictOptions;
pub use model::rake::{Margin, RakeOptions};
pub use model::smooth_variance::{Replace, SmoothVarianceOptions};
pub use model::spree::SpreeOptions;
pub use model::survey::Survey;
pub use model::survey::assisted::AssistedOptions;
pub use model::survey::calibrate::{CalibrateOptions, CalibrationMethod};
pub use model::survey::direct::DirectOptions;
pub use model::survey::options::SurveyOptions;
#[cfg(feature = "lazy")]
pub use model::{moments::area_moments, population::Population, saved::load, spree::spree};
pub use resample::{Interval, Mse};
pub use survey::design::SingleCluster;
pub use survey::regression::AssistingModel;
pub use survey::replicates::ReplicateMethod;
pub use unit::nested_error::NestedErrorMethod;
pub use unit::prediction::Quantity;
pub use unit::transform::NestedErrorTransform;
