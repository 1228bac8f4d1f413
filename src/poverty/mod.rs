//! Empirical best prediction of indicators over a census (Molina and Rao 2010; Pfeffermann 2013,
//! section 6.8).
//!
//! The estimate of an indicator is its expectation over the census, given the sample and the fitted
//! model. The census comes in *cells*, whose units share their effects and every reported domain.
//! Indicators that add up over units are summed by cell as the census streams past. The others are
//! simulated from the units' fitted values, which are held for that.

mod additive;
mod batch;
mod benchmark;
mod expected;
mod pass;
mod simulate;
mod statistics;
mod study;
mod sums;
mod world;

pub(crate) use batch::{Batch, Rows};
pub(crate) use benchmark::{Benchmark, Region};
#[cfg(feature = "python")]
pub(crate) use pass::Reading;
pub(crate) use pass::{Census, Count, Tallies};
pub(crate) use simulate::Populations;
pub(crate) use statistics::{Statistic, median};
pub(crate) use study::{Measure, Reporting, Study};
pub(crate) use sums::PerUnit;
pub(crate) use world::Round;
