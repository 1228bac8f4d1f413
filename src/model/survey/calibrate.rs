//! Calibration, from a frame of totals to a survey with new weights.

use std::collections::BTreeMap;
use std::sync::Arc;

use bon::Builder;
use faer::Mat;
use polars::prelude::{DataFrame, IntoColumn, Series};
use serde::{Deserialize, Serialize};

use super::Survey;
use super::batch::Batch;
use super::calibration::{Calibration, Term, Terms};
use crate::error::{Error, Result, Warning, quoted, suggestion};
use crate::frame::keys::Keyed;
use crate::frame::layout::MOST_VARIABLES;
use crate::frame::numbers::Numbers;
use crate::frame::options::{Input, Nulls, inputs, refuse_unless};
use crate::frame::results::{beside_keys, floats};
use crate::frame::screen::{Rule, Screen};
use crate::frame::source::{Projection, Source};
use crate::frame::table::{Table, absent};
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
        let mut batch = Batch::new(self, &table, &[], false)?;
        batch.check()?;
        let names =
            ["weight"].into_iter().chain(self.options.replicates.iter().map(|r| r.name.as_str()));
        let column = |(name, values): (&str, _)| {
            Ok(Series::from_arrow(name.into(), floats(values))?.into_column())
        };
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
        let mut known = Known::read(totals, &self.source.column_names()?, options)?;
        let frame = self.projection(&known.terms.inputs())?.collect()?;
        let table = Table::of_frame(&frame);
        known.centre(&table)?;

        // With no multipliers yet, this reads the terms and leaves the weights as they are.
        let Known { terms, names, totals } = known;
        let unsolved = Arc::new(Calibration { terms, link, multipliers: vec![], inverses: vec![] });
        let mut survey = Self { calibration: Some(unsolved), ..self.clone() };
        let mut batch = Batch::new(&survey, &table, &[], false)?;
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
            "{start}: no sampled row has any of it, or all have the same. Combine it with another \
             level or group"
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

/// What a frame of totals says.
struct Known {
    terms: Terms,
    /// Of each total.
    names: Vec<String>,
    /// A row for each name, and a column for each group.
    totals: Mat<f64>,
}

impl Known {
    /// `columns` are those of the survey.
    fn read(source: &dyn Source, columns: &[String], options: &CalibrateOptions) -> Result<Self> {
        let (mut terms, present) =
            (Vec::from_iter(options.size.as_ref().map(|_| Term::Size)), source.column_names()?);
        let reserved = [&options.by, options.size.as_slice()].concat();
        for name in present.iter().filter(|name| !reserved.iter().any(|input| input.name == **name))
        {
            let level = |column: &'_ String| {
                Some((
                    column.clone(),
                    name.strip_prefix(column)?.strip_prefix('[')?.strip_suffix(']')?.to_owned(),
                ))
            };
            if columns.contains(name) {
                let instrument = options.instruments.get(name).cloned();
                terms.push(Term::Number { column: name.into(), instrument, origins: [0.0; 2] });
            } else if let Some((name, level)) = columns.iter().find_map(level) {
                match terms
                    .iter_mut()
                    .find(|t| matches!(t, Term::Levels { column, .. } if column.name == name))
                {
                    Some(Term::Levels { levels, .. }) => levels.push(level),
                    _ => terms.push(Term::Levels { column: name.into(), levels: vec![level] }),
                }
            } else {
                let from = "the data, though it is in `totals` and is not named as their `size`";
                return Err(absent(name.split('[').next().unwrap_or(name), from, columns));
            }
        }
        let (mut names, mut numeric, mut rules) = (Vec::new(), Vec::new(), Vec::new());
        for term in &terms {
            match term {
                Term::Size => names.extend(options.size.iter().map(|size| size.name.clone())),
                Term::Levels { column, levels } => {
                    names.extend(levels.iter().map(|l| format!("{}[{l}]", column.name)))
                }
                Term::Number { column, .. } => {
                    names.push(column.name.clone());
                    numeric.push(column.name.as_str());
                }
            }
            rules.resize(
                names.len(),
                if let Term::Number { .. } = term { Rule::Finite } else { Rule::NotNegative },
            );
        }
        if let Some(name) =
            options.instruments.keys().find(|name| !numeric.contains(&name.as_str()))
        {
            let problem = format!(
                "`{name}` is no numeric column of `totals`; {}",
                suggestion(name, &numeric)
            );
            return Err(Error::option("instruments", problem));
        } else if names.is_empty() || names.len() > MOST_VARIABLES {
            return Err(Error::option(
                "totals",
                format!("must hold from 1 to {MOST_VARIABLES} totals for a group"),
            ));
        }

        let mut wanted = [options.by.clone(), inputs(&names)].concat();
        let frame = Projection::new(source, "`totals`", &mut wanted)?.collect()?;
        let table = Table::of_frame(&frame);
        if options.by.is_empty() && table.height != 1 {
            return Err(Error::option(
                "by",
                format!("is needed, since `totals` has {} rows", table.height),
            ));
        }
        let keyed = Keyed::new(&table.many(&options.by)?, table.height)?;
        keyed.check_unique()?;
        let (mut screen, mut totals) =
            (Screen::new(&keyed, Nulls::Error), Mat::zeros(names.len(), table.height));
        for (j, (column, rule)) in table.many(&inputs(&names))?.into_iter().zip(rules).enumerate() {
            totals
                .row_mut(j)
                .iter_mut()
                .zip(screen.read(column, rule)?)
                .for_each(|(total, value)| *total = value);
        }
        screen.finish()?;
        Ok(Self {
            terms: Terms { terms, by: options.by.clone(), groups: keyed.keys },
            names,
            totals,
        })
    }

    /// Takes numeric terms about their means, if the totals fix the number of units. That changes no
    /// weight, and keeps the equations well conditioned.
    fn centre(&mut self, table: &Table) -> Result<()> {
        let mut places = Vec::new();
        for term in &self.terms.terms {
            let start = places.last().map_or(0, |last: &std::ops::Range<usize>| last.end);
            places.push(start..start + term.len());
        }
        let counts = self.terms.terms.iter().position(|term| !matches!(term, Term::Number { .. }));
        let Some(counts) = counts.map(|term| places[term].clone()) else { return Ok(()) };
        let sizes: Vec<f64> =
            self.totals.col_iter().map(|group| group.get(counts.clone()).sum()).collect();
        let mean = |input: &Input| -> Result<f64> {
            let mut values = Numbers::new(table.one(input)?)?.to_vec();
            values.retain(|value| value.is_finite());
            Ok(values.iter().sum::<f64>() / values.len().max(1) as f64)
        };
        for (term, place) in self.terms.terms.iter_mut().zip(places) {
            if let Term::Number { column, instrument, origins } = term {
                *origins = [mean(column)?, instrument.as_ref().map_or(Ok(0.0), mean)?];
                let totals = self.totals.row_mut(place.start).iter_mut().zip(&sizes);
                totals.for_each(|(total, size)| *total -= origins[0] * size);
            }
        }
        Ok(())
    }
}
