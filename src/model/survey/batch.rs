//! One table of a survey's rows, with its domains, sampling units and final weights.

use super::calibration::Calibration;
use super::options::SurveyOptions;
use super::sums::Sums;
use super::units::Units;
use crate::error::Result;
use crate::frame::codes::MISSING;
use crate::frame::keys::Keyed;
use crate::frame::layout::Reader;
use crate::frame::options::Input;
use crate::frame::repeated::Repeated;
use crate::frame::screen::{Faults, Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::table::{Col, Table};
use crate::survey::replicates::patterns;
use crate::survey::{Drawn, Item, NONE, Rows, Totals};

const _: () = assert!(NONE == MISSING);

/// Under `Nulls::Drop` rows stay in place: a missing number is NaN, a missing key has the code
/// `MISSING`, and a row that lacks part of its design has no weight.
pub(super) struct Batch<'a> {
    options: &'a SurveyOptions,
    pub table: &'a Table<'a>,
    pub domains: Keyed,
    pub rows: Rows,
    /// Whether a variance is wanted.
    variance: bool,
    /// `None` if it does not go by units.
    units: Option<Units>,
    /// Each domain's known size, if there is one.
    sizes: Option<Repeated>,
    /// The rows that are in no estimate, for want of a domain or of a weight.
    unplaced: u64,
    faults: Faults,
}

impl<'a> Batch<'a> {
    /// `variance` is whether one will be wanted.
    pub fn new(
        (options, calibration): (&'a SurveyOptions, Option<&Calibration>),
        table: &'a Table<'a>,
        by: &[Input],
        variance: bool,
    ) -> Result<Self> {
        let domains = Keyed::new(&table.many(by)?, table.height)?;
        let mut screen = Screen::new(&domains, options.nulls);
        let mut weights = match table.optional(options.weight.as_ref())? {
            Some(column) => screen.read(column, Rule::NotNegative)?,
            None => vec![1.0; table.height],
        };
        // Successive differences can make a replicate's weight negative.
        let replicates = table.many(&options.replicates)?.into_iter();
        let mut replicates: Vec<_> =
            replicates.map(|c| screen.read(c, Rule::Finite)).collect::<Result<_>>()?;
        let drawn = match calibration {
            _ if !options.cluster.is_empty() => Drawn::InClusters,
            Some(_) => Drawn::Singly,
            None => Drawn::Pooled,
        };
        let (units, of_rows) = Units::read(options, drawn, table, &mut screen)?;
        let terms = calibration.map(|c| c.terms.read(table, &mut screen)).transpose()?;
        let faults = screen.into_faults();

        let mut incomplete: Vec<_> =
            weights.iter().zip(&of_rows).map(|(w, &u)| w.is_nan() | (u == NONE)).collect();
        for column in &replicates {
            incomplete.iter_mut().zip(column).for_each(|(flag, weight)| *flag |= weight.is_nan());
        }
        if let Some(terms) = &terms {
            incomplete
                .iter_mut()
                .zip(&terms.groups)
                .for_each(|(flag, &group)| *flag |= group == NONE);
        }
        let unplaced =
            incomplete.iter().zip(&domains.codes).filter(|&(&flag, &d)| flag | (d == NONE)).count();
        if incomplete.contains(&true) {
            for column in replicates.iter_mut().chain([&mut weights]) {
                column
                    .iter_mut()
                    .zip(&incomplete)
                    .filter(|pair| *pair.1)
                    .for_each(|pair| *pair.0 = 0.0);
            }
        }

        let by_units = variance && replicates.is_empty();
        let patterns = patterns(&weights, &replicates);
        let mut rows = Rows {
            units: by_units.then_some(of_rows),
            drawn,
            weights,
            replicates,
            patterns,
            auxiliary: terms,
        };
        if let Some(calibration) = calibration {
            calibration.apply(&mut rows);
        }
        let units = by_units.then_some(units);
        Ok(Self {
            options,
            variance,
            table,
            domains,
            rows,
            units,
            sizes: None,
            unplaced: unplaced as u64,
            faults,
        })
    }

    /// Reads further columns through a screen.
    pub fn screened<T>(&mut self, read: impl FnOnce(&mut Screen) -> T) -> T {
        let faults = std::mem::take(&mut self.faults);
        let mut screen = Screen::resume(&self.domains, self.options.nulls, faults);
        let read = read(&mut screen);
        self.faults = screen.into_faults();
        read
    }

    pub fn numbers(&mut self, input: &Input, rule: Rule) -> Result<Vec<f64>> {
        let column = self.table.one(input)?;
        self.screened(|screen| screen.read(column, rule))
    }

    /// With the rows in which all are present.
    pub fn covariates<'c>(
        &mut self,
        columns: &[&'c Col<'c>],
    ) -> Result<(Vec<Reader<'c>>, Selection)> {
        self.screened(|screen| Ok((Reader::covariates(columns, screen)?, screen.remaining())))
    }

    pub fn read_sizes(&mut self, input: &Input) -> Result<()> {
        let values = self.numbers(input, Rule::Positive)?;
        let name = self.table.one(input)?.name;
        self.sizes = Some(Repeated::new(name, &values, &self.domains)?);
        Ok(())
    }

    /// Fails on what has been found so far. For a table that is the whole sample.
    pub fn check(&mut self) -> Result<()> {
        std::mem::take(&mut self.faults).check()
    }

    pub fn unplaced(&self) -> u64 {
        self.unplaced
    }

    /// Sums `item(0)` to `item(items - 1)`.
    pub fn sum(self, items: usize, item: &dyn Fn(usize) -> Item) -> (Sums, Faults) {
        let Self { domains, mut rows, variance, units, sizes, unplaced, faults, .. } = self;
        if !variance {
            rows.replicates.clear();
        }
        let replicated = !rows.replicates.is_empty();
        let totals = Totals::new(&rows, (&domains.codes, domains.keys.values.len()), (items, item));
        (Sums { domains: domains.keys, units, replicated, sizes, totals, unplaced }, faults)
    }
}
