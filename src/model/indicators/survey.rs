//! The survey's own figures: its median, and the rows of its direct estimates.

use polars::prelude::DataFrame;

use super::census::read_lines;
use super::{IndicatorOptions, PovertyLine};
use crate::error::{Error, Result};
use crate::frame::keys::{Keyed, Keys};
use crate::frame::options::{Input, Nulls, Options};
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::host::{Host, Silent};
use crate::model::nested_error::{Intercepts, UnitFit};
use crate::poverty::{PerUnit, Region, median};
use crate::unit::model::Direct;

/// The fit's sample read again, with the columns that the fit did not keep.
pub(super) struct SurveyRows {
    /// The same fit, which now has its rows.
    pub fit: UnitFit,
    frame: DataFrame,
    rows: Selection,
}

impl SurveyRows {
    pub fn read(
        source: &dyn Source,
        model: &Intercepts,
        (options, lines): (&IndicatorOptions, &[PovertyLine]),
        host: &dyn Host,
    ) -> Result<Self> {
        let mut wanted: Vec<Input> = options.benchmark.iter().flatten().cloned().collect();
        if options.benchmark.is_some() || lines.iter().any(PovertyLine::is_relative) {
            wanted.extend(options.survey_weight.iter().chain(&options.census_weight).cloned());
        }
        for line in lines.iter().filter(|_| options.benchmark.is_some()) {
            if let PovertyLine::Column(name) = line {
                wanted.push(name.into());
            }
        }
        let mut own = model.options.clone();
        let wanted = own.inputs().into_iter().chain(&mut wanted);
        let frame = Projection::new(source, "`survey`", wanted)?.collect()?;
        let (fit, rows) = UnitFit::of_rows(&Table::of_frame(&frame), &own, host)?;

        if rows.len() as u64 != model.summary.rows_used
            || fit.terms.names != model.fit.terms.names
            || !same_groups(&fit, &model.fit)?
            || !fit.summary(&own, 0, &Silent)?.agrees_with(&model.summary.figures())
        {
            let problem = "must hold the rows that the model was fitted to, but gives another fit";
            return Err(Error::option("survey", problem));
        }
        Ok(Self { fit, frame, rows })
    }

    /// Reads more of the sample's rows. The fit has used them all, so none may be dropped now.
    fn screened<T>(&self, read: impl FnOnce(&Table, &mut Screen) -> Result<T>) -> Result<T> {
        let table = Table::of_frame(&self.frame);
        let (keyed, mut used) = (Keyed::new(&[], table.height)?, vec![false; table.height]);
        let mut screen = Screen::new(&keyed, Nulls::Error);
        self.rows.rows().for_each(|row| used[row] = true);
        (0..table.height).filter(|&row| !used[row]).for_each(|row| screen.leave_out(row));
        let values = read(&table, &mut screen)?;
        screen.finish_in("`survey`").map(|_| values)
    }

    /// The survey weight times the census weight.
    fn weights(&self, options: &IndicatorOptions) -> Result<Vec<f64>> {
        let own = self.fit.model.sample.as_ref().and_then(|sample| sample.weights.clone());
        let own = own.filter(|_| options.survey_weight.is_none());
        let mut weights = own.unwrap_or_else(|| vec![1.0; self.rows.len()]);
        for column in options.survey_weight.iter().chain(&options.census_weight) {
            let factors =
                self.screened(|table, screen| screen.read(table.one(column)?, Rule::NotNegative))?;
            weights
                .iter_mut()
                .zip(self.rows.rows())
                .for_each(|(weight, row)| *weight *= factors[row]);
        }
        Ok(weights)
    }

    /// The sample's part of each of the census's `regions`. Their cells are left for the caller.
    pub fn regions(
        &self,
        regions: &Keys,
        lines: &[PerUnit<Input>],
        options: &IndicatorOptions,
    ) -> Result<(Vec<Region>, Vec<String>)> {
        let (keyed, lines) = self.screened(|table, screen| {
            let keys = table.many(options.benchmark.as_deref().unwrap_or(&[]))?;
            let keyed = Keyed::new(&keys, table.height)?;
            screen.codes(&keyed.keys.name(), &keyed.codes);
            Ok((keyed, read_lines(lines, table, screen)?))
        })?;
        let (weights, mut rows) = (self.weights(options)?, vec![vec![]; keyed.keys.values.len()]);
        for (place, row) in self.rows.rows().enumerate().filter(|&(place, _)| weights[place] > 0.0)
        {
            rows[keyed.codes[row] as usize].push(place);
        }
        let region = |position: Option<usize>| {
            let rows = position.map_or(vec![], |position| std::mem::take(&mut rows[position]));
            let of_table = || rows.iter().map(|&place| self.rows.row(place));
            let lines = lines.iter().map(|line| line.gather(of_table())).collect();
            Region {
                cells: vec![],
                weights: rows.iter().map(|&row| weights[row]).collect(),
                rows,
                lines,
            }
        };
        let regions = regions.positions_in(&keyed.keys)?.into_iter().map(region).collect();
        let unmatched = (0..rows.len()).filter(|&region| !rows[region].is_empty());
        Ok((regions, unmatched.map(|region| keyed.keys.label(region)).collect()))
    }
}

/// Whether each key has the same sample in both.
fn same_groups(ours: &UnitFit, theirs: &UnitFit) -> Result<bool> {
    let (direct, others) = (ours.model.direct().0, theirs.model.direct().0);
    let scale = direct.iter().map(|group| group.mean().abs()).fold(0.0, f64::max);
    let same = |(group, position): (&Direct, Option<usize>)| {
        let other = position.map_or_else(Direct::default, |position| others[position]);
        let close = (group.mean() - other.mean()).abs() <= 1e-9 * scale;
        group.count == other.count && (close || group.count == 0.0)
    };
    Ok(direct.iter().zip(ours.groups.positions_in(&theirs.groups)?).all(same))
}

/// Each line as a number or a column.
pub(super) fn settle_lines(
    lines: &[PovertyLine],
    (fit, survey): (&UnitFit, Option<&SurveyRows>),
    options: &IndicatorOptions,
) -> Result<Vec<PerUnit<Input>>> {
    let median = match lines.iter().any(PovertyLine::is_relative) {
        true => survey_median(fit, survey, options)?,
        false => f64::NAN,
    };
    let settle = |line: &PovertyLine| match line {
        PovertyLine::Value(value) => PerUnit::Same(*value),
        PovertyLine::Column(name) => PerUnit::Each(name.into()),
        PovertyLine::ShareOfMedian(share) => PerUnit::Same(share * median),
    };
    Ok(lines.iter().map(settle).collect())
}

fn survey_median(
    fit: &UnitFit,
    survey: Option<&SurveyRows>,
    options: &IndicatorOptions,
) -> Result<f64> {
    let sample = fit.model.sample.as_ref().expect("a median has the rows");
    let weights = match (survey, options.survey_weight.as_ref().or(options.census_weight.as_ref()))
    {
        (Some(survey), _) => survey.weights(options)?,
        (None, None) => sample.weights.clone().unwrap_or_else(|| vec![1.0; sample.len()]),
        (None, Some(column)) => {
            let problem = format!("is needed, since its median is weighted by `{}`", column.name);
            return Err(Error::option("survey", problem));
        }
    };
    match median(&sample.y, &weights) {
        median if median > 0.0 => Ok(median),
        median => {
            let problem = format!("must be positive, but the survey's median is {median}");
            Err(Error::option("poverty_line", problem))
        }
    }
}
