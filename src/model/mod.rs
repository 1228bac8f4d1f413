//! Estimators as users meet them: options in, frames out.
//!
//! Each module holds one estimator's options and takes it from columns to results. The classes, the
//! expressions, Python and Rust all go through the same functions here.

pub(crate) mod area_level;
pub(crate) mod areas;
pub(crate) mod bayes;
pub(crate) mod benchmark;
pub(crate) mod catalogue;
pub(crate) mod checks;
pub(crate) mod composite;
pub(crate) mod demographic;
pub(crate) mod family;
pub(crate) mod fit;
pub(crate) mod indicators;
pub(crate) mod james_stein;
pub(crate) mod moments;
pub(crate) mod nested_error;
pub(crate) mod population;
pub(crate) mod predict;
pub(crate) mod publish;
pub(crate) mod rake;
pub(crate) mod saved;
pub(crate) mod smooth_variance;
pub(crate) mod spree;
pub(crate) mod survey;
pub(crate) mod unit_rows;
