//! The checks of one fit, as frames.

use bon::Builder;
use polars::prelude::{Column, DataFrame};
use serde::{Deserialize, Serialize};

use super::compare::criteria;
use super::statistics_frame;
use crate::diagnostics::{Evidence, Examine, RESIDUALS, Replicates, Statistic};
use crate::error::{Error, Result};
use crate::frame::keys::Keys;
use crate::frame::results::with_floats;
use crate::frame::selection::Selection;
use crate::frame::source::Source;
use crate::host::Host;
use crate::model::area_level::neighbors::read_links;
use crate::model::catalogue::Model;
use crate::model::fit::FitSummary;
use crate::model::predict::{DEFAULT_REPLICATES, check_count};
use crate::numeric::random::Seed;

/// What the checks of a fit are given.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DiagnoseOptions {
    /// The sample again, for a unit-level fit that does not hold its rows.
    #[serde(skip)]
    pub data: Option<DataFrame>,
    /// A row for each `area` and each `neighbor` of it, for Moran's I.
    #[serde(skip)]
    pub neighbors: Option<DataFrame>,
    /// Of the bootstrap test of the area effects, 200 unless given.
    #[builder(default = DEFAULT_REPLICATES)]
    pub replicates: usize,
    /// Of its random numbers.
    #[builder(default)]
    pub seed: u64,
}

impl Default for DiagnoseOptions {
    fn default() -> Self {
        Self::builder().build()
    }
}

/// The same, with frames from any source.
#[derive(Clone, Copy)]
pub(crate) struct Given<'a> {
    pub data: Option<&'a dyn Source>,
    pub neighbors: Option<&'a dyn Source>,
    pub replicates: Replicates,
}

impl DiagnoseOptions {
    pub(crate) fn given(&self) -> Given<'_> {
        Given {
            data: self.data.as_ref().map(|frame| frame as _),
            neighbors: self.neighbors.as_ref().map(|frame| frame as _),
            replicates: (self.replicates, Seed::new(self.seed)),
        }
    }
}

/// A model's evidence, with its keys.
pub(crate) struct Findings {
    pub evidence: Evidence,
    /// Any that are the model's own.
    pub statistics: Vec<Statistic>,
    /// The keys of the rows that have residuals.
    pub rows: Vec<Column>,
    /// Those of the effects, in their order.
    pub areas: Keys,
}

impl Findings {
    /// `rows` gives the keys of some rows, and `areas` those of the places of the effects.
    pub fn new(
        model: &dyn Examine,
        given: Given,
        rows: impl FnOnce(&Selection) -> Result<Vec<Column>>,
        areas: &Keys,
        host: &dyn Host,
    ) -> Result<Self> {
        let mut evidence = model.evidence(host)?;
        let fitted = &evidence.residuals[0];
        let used = (0..fitted.len()).filter(|&row| !fitted[row].is_nan());
        let used = Selection::of(used.collect(), fitted.len());
        evidence.residuals = evidence.residuals.map(|column| used.gather(column));
        // An area's responses stay in their order.
        let columns = areas.fields.len() - usize::from(evidence.roots.len() > 1);
        let ranks = areas.project_sorted(&(0..columns).collect::<Vec<_>>()).1;
        evidence.effects.sort_by_key(|area| ranks[area.place]);
        let places: Vec<_> = evidence.effects.iter().map(|area| area.place).collect();
        Ok(Self {
            statistics: model.test_effects(given.replicates, host)?.into_iter().collect(),
            rows: rows(&used)?,
            areas: areas.take(&places),
            evidence,
        })
    }

    fn moran(&self, neighbors: &dyn Source, host: &dyn Host) -> Result<Statistic> {
        let problem = if self.evidence.spatial {
            "does not apply to a model whose effects are spatial already; see its `spatial_rho`"
        } else if self.evidence.roots.len() > 1 {
            "does not apply to several responses; fit each alone"
        } else {
            return Ok(self.evidence.moran(&read_links(neighbors, &self.areas, None, host)?));
        };
        Err(Error::option("neighbors", problem))
    }
}

/// The checks of a fit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Diagnostics {
    /// A row for each `statistic`, with its `value` and any `p_value`.
    pub statistics: DataFrame,
    /// A row for each observation: its keys, `fitted`, the `marginal`, `conditional` and `transformed`
    /// residuals, `leverage` and `cook`.
    pub residuals: DataFrame,
    /// A row for each sampled area: its keys, `effect`, `standardised` and `cook`.
    pub effects: DataFrame,
    /// A row for each `term` but the intercept, with its `variance_inflation`.
    pub collinearity: DataFrame,
}

impl Diagnostics {
    pub(crate) fn new(
        model: &dyn Model,
        summary: &FitSummary,
        given: Given,
        host: &dyn Host,
    ) -> Result<Self> {
        check_count("replicates", given.replicates.0)?;
        let findings = model.examine(given, host)?;
        let moran = given.neighbors.map(|source| findings.moran(source, host)).transpose()?;
        let Findings { evidence, statistics: own, rows, areas } = findings;
        let mut statistics = evidence.statistics(given.replicates.1);
        statistics.extend(own.into_iter().chain(moran));
        statistics.extend(criteria(summary, &evidence.fitness));

        let inflation = evidence.inflation();
        let width = inflation.len() / evidence.roots.len().max(1);
        let slopes = (0..inflation.len()).filter(|j| j % width > 0).collect();
        let slopes = Selection::of(slopes, inflation.len());
        let terms: Vec<_> = summary.terms().take(inflation.len()).collect();
        let terms = Column::new("term".into(), slopes.gather(terms));
        let of_areas = |figure: fn(&_) -> f64| evidence.effects.iter().map(figure).collect();
        let effects = [
            ("effect", of_areas(|area| area.effect)),
            ("standardised", of_areas(|area| area.standardised())),
            ("cook", of_areas(|area| area.cook)),
        ];
        Ok(Self {
            statistics: statistics_frame(&statistics)?,
            effects: with_floats(
                areas.columns()?,
                effects.into_iter().chain(evidence.of_areas.iter().map(|c| (&*c.0, c.1.clone()))),
            )?,
            residuals: with_floats(
                rows,
                RESIDUALS.into_iter().zip(evidence.residuals).chain(evidence.own),
            )?,
            collinearity: with_floats(
                vec![terms],
                [("variance_inflation", slopes.gather(inflation))],
            )?,
        })
    }
}
