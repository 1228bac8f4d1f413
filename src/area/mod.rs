//! Estimators that have one row for each area.

mod areas;
pub(crate) mod composite;
pub(crate) mod correlated;
pub(crate) mod counts;
pub(crate) mod demographic;
pub(crate) mod fay_herriot;
pub(crate) mod james_stein;
pub(crate) mod smoothing;

pub(crate) use areas::Areas;
