//! Calibration, from a frame of totals to a survey with new weights.

use std::collections::BTreeMap;
use std::sync::Arc;

use bon::Builder;
use faer::Mat;
use polars::prelude::{DataFrame, IntoColumn};
use serde::{Deserialize, Serialize};

use super::Survey;
use super::batch::Batch;
use super::calibration::Calibration;
use super::known_totals::KnownTotals;
use crate::error::{Error, Result, Warning, quoted};
use crate::frame::options::{Input, inputs, refuse_unless};
use crate::frame::results::{beside_keys, float_series};
use crate::frame::source::Source;
use crate::frame::table::Table;
use crate::host::Host;
use crate::survey::equations::{Cause, Equations, Link, Unmet};
use crate::survey::{NONE, Rows};

/// The form of the factors on the weights.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CalibrationMethod {
    /// Linear in the covariates. Weights can become negative.
    #[default]
    Linear,
    /// Multiplicative, and so positive.
    Raking,
    /// Within `bounds`.
    Logit,
}

/// How weights are made to meet known totals.
#[derive(Clone, Debug, Default, PartialEq, Builder, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CalibrateOptions {
    /// The keys of groups that are calibrated apart. The totals have a row for each.
    #[builder(default, with = |by: impl IntoIterator<Item = impl Into<Input>>| inputs(by))]
    pub by: Vec<Input>,
    /// The column of the totals that holds the number of units.
    #[builder(into)]
    pub size: Option<Input>,
    /// The form of the factors.
    #[builder(default)]
    pub method: CalibrationMethod,
    /// For the logit method: the least and the greatest factor, on either side of 1.
    pub bounds: Option<(f64, f64)>,
    /// For some numeric columns with totals, the column on which the factors depend in their place.
    #[builder(default, into)]
    pub instruments: BTreeMap<String, Input>,
}

impl CalibrateOptions {
    fn link(&self) -> Result<Link> {
        let is_logit = self.method == CalibrationMethod::Logit;
        refuse_unless(
            is_logit,
            &[("bounds", self.bounds.is_some())],
            "except to method=\"logit\"",
        )?;
        match (self.method, self.bounds) {
            (CalibrationMethod::Linear, _) => Ok(Link::Linear { at_zero: 1.0 }),
            (CalibrationMethod::Raking, _) => Ok(Link::Exponential),
            (_, Some((lower, upper)))
                if (0.0..1.0).contains(&lower) && upper > 1.0 && upper.is_finite() =>
            {
                Ok(Link::Logistic { lower, at_zero: 1.0, upper })
            }
            _ => Err(Error::option("bounds", "must be two factors with 0 <= lower < 1 < upper")),
        }
    }
}

#[cfg(feature = "lazy")]
impl Survey {
    /// The survey with weights that meet the `totals`, and with variances that allow for that.
    ///
    /// Besides its keys and its `size`, each column of `totals` is named by term: `income` for the
    /// total of a numeric column, and `sex[female]` for the count of a level.
    pub fn calibrate(
        &self,
        totals: polars::prelude::LazyFrame,
        options: &CalibrateOptions,
    ) -> Result<Self> {
        self.calibrate_source(&totals, options, &crate::frame::lazy::Program)
    }

    /// The columns `keep`, the final `weight` and any replicates, for each row.
    pub fn weights(&self, keep: impl IntoIterator<Item = impl Into<Input>>) -> Result<DataFrame> {
        self.weight_frame(&inputs(keep))
    }
}

impl Survey {
    pub(crate) fn weight_frame(&self, keep: &[Input]) -> Result<DataFrame> {
        let frame = self.projection(keep)?.collect()?;
        let table = Table::of_frame(&frame);
        let mut batch = Batch::new(self.design(), &table, &[], false)?;
        batch.check()?;
        let names =
            ["weight"].into_iter().chain(self.options.replicates.iter().map(|r| r.name.as_str()));
        let column = |(name, values): (&str, _)| Ok(float_series(name, values)?.into_column());
        let weights =
            names.zip([batch.rows.weights].into_iter().chain(batch.rows.replicates)).map(column);
        let kept = frame.select(keep.iter().map(|input| input.name.as_str()))?;
        beside_keys(kept.into_columns(), weights.collect::<Result<_>>()?)
    }

    pub(crate) fn calibrate_source(
        &self,
        totals: &dyn Source,
        options: &CalibrateOptions,
        host: &dyn Host,
    ) -> Result<Self> {
        let link = options.link()?;
        if self.calibration.is_some() {
            let problem = "the survey is calibrated already, and a second calibration would undo \
                           the first; give all totals in one call";
            return Err(Error::option("totals", problem));
        }
        let mut known = KnownTotals::read(totals, &self.source.column_names()?, options)?;
        let frame = self.projection(&known.terms.inputs())?.collect()?;
        let table = Table::of_frame(&frame);
        known.centre(&table)?;

        // With no multipliers yet, this reads the terms and leaves the weights as they are.
        let KnownTotals { terms, names, totals } = known;
        let unsolved = Arc::new(Calibration { terms, link, multipliers: vec![], inverses: vec![] });
        let mut survey = Self { calibration: Some(unsolved), ..self.clone() };
        let mut batch = Batch::new(survey.design(), &table, &[], false)?;
        batch.check()?;
        self.warn_of_unplaced(batch.unplaced(), host)?;
        let mut rows = batch.rows;

        let calibration =
            survey.calibration.as_mut().and_then(Arc::get_mut).expect("it is not shared yet");
        solve(calibration, &rows, &totals, host)?.map_err(|(group, replicate, unmet)| {
            let groups = &calibration.terms.groups;
            let group = (!groups.fields.is_empty())
                .then(|| format!(" in the group {}", groups.label(group)));
            let replicate = replicate
                .map(|r| format!(" in the replicate `{}`", self.options.replicates[r].name));
            unmet_total(
                &names,
                unmet,
                &(group.unwrap_or_default() + &replicate.unwrap_or_default()),
                options,
            )
        })?;
        calibration.apply(&mut rows);
        if let count @ 1.. = rows.weights.iter().filter(|&&weight| weight < 0.0).count() as u64 {
            host.warn(&Warning::NegativeWeights(count))?;
        }
        Ok(survey)
    }
}

/// The group and the replicate in which a total is not met.
type Failure = (usize, Option<usize>, Unmet);

/// Finds the multipliers and the inverses. `totals` has a column for each group.
fn solve(
    calibration: &mut Calibration,
    rows: &Rows,
    totals: &Mat<f64>,
    host: &dyn Host,
) -> Result<std::result::Result<(), Failure>> {
    let auxiliary = rows.auxiliary.as_ref().expect("the terms have been read");
    let mut members = vec![Vec::new(); totals.ncols()];
    for (row, &group) in auxiliary.groups.iter().enumerate().filter(|row| *row.1 != NONE) {
        members[group as usize].push(row);
    }
    calibration.multipliers = vec![vec![]; 1 + rows.replicates.len()];
    for (group, members) in members.iter().enumerate() {
        let select =
            |all: &Mat<f64>| Mat::from_fn(members.len(), all.ncols(), |i, j| all[(members[i], j)]);
        let (x, h) = (select(&auxiliary.x), auxiliary.h.as_ref().map(select));
        for (r, weights) in [&rows.weights].into_iter().chain(&rows.replicates).enumerate() {
            let weights: Vec<_> = members.iter().map(|&row| weights[row]).collect();
            let equations = Equations::new(x.as_ref(), h.as_ref().unwrap_or(&x).as_ref(), &weights);
            match equations.solve(totals.col_as_slice(group), calibration.link, host)? {
                Ok(multipliers) => calibration.multipliers[r].push(multipliers),
                Err(unmet) => return Ok(Err((group, r.checked_sub(1), unmet))),
            }
            if r == 0 {
                calibration.inverses.push(equations.inverse(|_| 1.0).transpose().to_owned());
            }
        }
    }
    Ok(Ok(()))
}

fn unmet_total(names: &[String], unmet: Unmet, place: &str, options: &CalibrateOptions) -> Error {
    let start = format!("the total of `{}` cannot be met{place}", names[unmet.term]);
    match unmet.cause {
        Cause::Absent => Error::Model(format!(
            "{start}: there is no sampled row of it, or it is the same in all. Combine it with \
             another level or group"
        )),
        Cause::Dependent => Error::Model(format!(
            "{start}: in the sample it follows from {}, and their totals disagree with it",
            quoted(&names[..unmet.term])
        )),
        Cause::NoSolution => Error::Convergence(match options.method {
            CalibrationMethod::Logit => format!("{start} within the `bounds`; widen them"),
            CalibrationMethod::Raking => format!("{start} with positive weights"),
            CalibrationMethod::Linear => {
                format!("{start}; check that the instruments vary with their columns")
            }
        }),
    }
}
