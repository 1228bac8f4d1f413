//! Hierarchical Bayes models. Each takes one call, and gives the usual result columns, where `mse` is the
//! posterior variance.

pub use crate::model::bayes::Sampling;
pub use crate::model::bayes::area_level::{
    BinomialLogit, BinomialLogitOptions, FayHerriot, FayHerriotOptions, PoissonLognormal,
    PoissonLognormalOptions, Unmatched, UnmatchedOptions,
};
pub use crate::model::bayes::unit_level::{
    LogisticMixed, LogisticMixedOptions, Multilevel, MultilevelOptions, NestedError,
    NestedErrorOptions,
};
pub use crate::posterior::latent::Link;
pub use crate::posterior::multilevel::ErrorVariance;
pub use crate::posterior::prior::Prior;
