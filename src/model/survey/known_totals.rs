//! What a frame of calibration totals says, matched to the survey's columns.

use std::ops::Range;

use faer::Mat;

use super::calibrate::CalibrateOptions;
use super::calibration::{Term, Terms};
use crate::error::{Error, Result, suggestion};
use crate::frame::keys::Keyed;
use crate::frame::layout::{MOST_VARIABLES, level_in};
use crate::frame::numbers::Numbers;
use crate::frame::options::{Input, Nulls, inputs};
use crate::frame::screen::{Rule, Screen};
use crate::frame::source::{Projection, Source};
use crate::frame::table::{Table, absent};

pub(super) struct KnownTotals {
    pub terms: Terms,
    /// Of each total.
    pub names: Vec<String>,
    /// A row for each name, and a column for each group.
    pub totals: Mat<f64>,
}

impl KnownTotals {
    /// `columns` are those of the survey.
    pub fn read(
        source: &dyn Source,
        columns: &[String],
        options: &CalibrateOptions,
    ) -> Result<Self> {
        let (mut terms, present) =
            (Vec::from_iter(options.size.as_ref().map(|_| Term::Size)), source.column_names()?);
        let reserved = [&options.by, options.size.as_slice()].concat();
        for name in present.iter().filter(|name| !reserved.iter().any(|input| input.name == **name))
        {
            let level =
                |column: &String| Some((column.clone(), level_in(name, column)?.to_owned()));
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
        if options.by.is_empty() && table.height == 0 {
            return Err(Error::data(&names[0], "of `totals` has no rows"));
        } else if options.by.is_empty() && table.height > 1 {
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
    pub fn centre(&mut self, table: &Table) -> Result<()> {
        let mut places = Vec::new();
        for term in &self.terms.terms {
            let start = places.last().map_or(0, |last: &Range<usize>| last.end);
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
