//! The rules for values: what is missing, what is impossible, and which rows remain.

use serde::{Deserialize, Serialize};

use super::codes::MISSING;
use super::keys::Keyed;
use super::numbers::Numbers;
use super::options::{Input, Nulls};
use super::selection::Selection;
use super::table::{Col, Table};
use crate::error::{EXAMPLES, Error, Result, counted};
use crate::numeric::kernels::{BLOCK, vectorised};
use crate::numeric::parallel::pieces;

/// The values that a column may hold. None may be infinite.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Rule {
    Finite,
    /// Finite, in a column where a null has a meaning and NaN has none.
    Estimate,
    NotNegative,
    Positive,
    /// From 0 to 1.
    Share,
    /// Above 0 and below 1.
    Rate,
    /// Whole and not negative.
    Count,
}

impl Rule {
    #[inline(always)]
    fn bounds(self) -> (f64, f64) {
        match self {
            Self::Finite | Self::Estimate => (f64::MIN, f64::MAX),
            Self::NotNegative => (0.0, f64::MAX),
            Self::Positive => (f64::MIN_POSITIVE, f64::MAX),
            Self::Share => (0.0, 1.0 + 1e-6),
            Self::Rate => (f64::MIN_POSITIVE, 1f64.next_down()),
            Self::Count => (0.0, 1e18),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Problem {
    Infinite,
    Breaks(Rule),
    Missing,
    NanEstimate,
}

#[derive(Serialize, Deserialize)]
struct Fault {
    column: String,
    problem: Problem,
    count: u64,
    /// The first few distinct keys, and one more to show that there are others.
    places: Vec<String>,
}

/// What is wrong with some rows. Those of several batches add up, so that counts are whole.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Faults(Vec<Fault>);

impl Faults {
    fn entry(&mut self, column: &str, problem: Problem) -> &mut Fault {
        let same = |fault: &Fault| fault.problem == problem && fault.column == column;
        let index = self.0.iter().position(same).unwrap_or_else(|| {
            self.0.push(Fault { column: column.into(), problem, count: 0, places: vec![] });
            self.0.len() - 1
        });
        &mut self.0[index]
    }

    pub fn merge(&mut self, other: Self) {
        for theirs in other.0 {
            let fault = self.entry(&theirs.column, theirs.problem);
            fault.count += theirs.count;
            theirs.places.into_iter().for_each(|place| fault.note(|| place));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The gravest fault as an error.
    pub fn check(self) -> Result<()> {
        let Some(mut fault) = self.0.into_iter().min_by_key(|fault| fault.problem) else {
            return Ok(());
        };
        let (what, remedy) = match fault.problem {
            Problem::Missing => ("null or NaN", "; fill them in, or pass nulls=\"drop\""),
            Problem::Infinite | Problem::Breaks(Rule::Finite | Rule::Estimate) => ("infinite", ""),
            Problem::Breaks(Rule::NotNegative) => ("negative", ""),
            Problem::Breaks(Rule::Positive) => ("zero or negative", "; it must be positive"),
            Problem::Breaks(Rule::Share) => ("impossible", "; a share lies from 0 to 1"),
            Problem::Breaks(Rule::Rate) => ("impossible", "; a rate lies between 0 and 1"),
            Problem::NanEstimate => (
                "null or NaN",
                "; `fill_nan(None)` makes these areas unsampled, and nulls=\"drop\" leaves them out",
            ),
            Problem::Breaks(Rule::Count) => ("impossible", "; a count is whole and not negative"),
        };
        if let Some(last) = fault.places.get_mut(EXAMPLES) {
            *last = "...".into();
        }
        let values = counted(fault.count, &format!("{what} value"));
        let places = match fault.places.is_empty() {
            true => String::new(),
            false => format!(", at {}", fault.places.join(", ")),
        };
        Err(Error::data(fault.column, format!("has {values}{places}{remedy}")))
    }
}

impl Fault {
    fn note(&mut self, place: impl FnOnce() -> String) {
        if self.places.len() <= EXAMPLES {
            let place = place();
            if !self.places.contains(&place) {
                self.places.push(place);
            }
        }
    }
}

/// Goes over the columns of one table.
pub(crate) struct Screen<'a> {
    rows: &'a Keyed,
    nulls: Nulls,
    faults: Faults,
    /// Empty for as long as no row is left out.
    left_out: Vec<bool>,
    /// Whether NaN and infinity in long columns are left for the caller to notice.
    trusting: bool,
}

impl<'a> Screen<'a> {
    /// Begins with the key columns.
    pub fn new(rows: &'a Keyed, nulls: Nulls) -> Self {
        let mut screen = Self::resume(rows, nulls, Faults::default());
        screen.keys(rows);
        screen
    }

    /// Goes on after an earlier screen of the same rows.
    pub fn resume(rows: &'a Keyed, nulls: Nulls, faults: Faults) -> Self {
        Self { rows, nulls, faults, left_out: vec![], trusting: false }
    }

    /// Spares a pass over columns whose NaN and infinities will show in sums that the caller takes.
    pub fn trusting(self, trusting: bool) -> Self {
        Self { trusting, ..self }
    }

    pub fn keys(&mut self, keyed: &Keyed) {
        let columns = keyed.keys.fields.iter().zip(&keyed.missing);
        for (field, &count) in columns.filter(|(_, count)| **count > 0) {
            match self.nulls {
                Nulls::Error => self.faults.entry(&field.name, Problem::Missing).count = count,
                Nulls::Drop => self.codes(&field.name, &keyed.codes),
            }
        }
    }

    /// Leaves a row out, and no longer minds what it lacks.
    pub fn leave_out(&mut self, row: usize) {
        self.left_out.resize(self.rows.codes.len(), false);
        self.left_out[row] = true;
    }

    pub fn codes(&mut self, column: &str, codes: &[u32]) {
        if codes.contains(&MISSING) {
            let rows = (0..codes.len()).filter(|&row| codes[row] == MISSING);
            self.report(column, rows.map(|row| (row, Problem::Missing)));
        }
    }

    /// Screens a column that is too long to hold as `f64`.
    pub fn numbers(&mut self, numbers: &Numbers, rule: Rule) {
        let Col { dtype, chunks, .. } = numbers.column;
        let complete = chunks.iter().all(|chunk| chunk.null_count() == 0);
        if rule == Rule::Finite && complete && (self.trusting || !dtype.is_float()) {
            return;
        }
        let (mut block, mut problems) = ([0.0; BLOCK], vec![]);
        for rows in pieces(0..self.rows.codes.len(), BLOCK) {
            let block = &mut block[..rows.len()];
            numbers.fill(rows.start, block);
            find_problems(rows.start, block, rule, &mut problems);
        }
        self.report(numbers.column.name, problems);
    }

    /// Reads and screens a column.
    pub fn read(&mut self, column: &Col, rule: Rule) -> Result<Vec<f64>> {
        self.read_with_gaps(column, rule, |_| false)
    }

    /// The same for an optional input.
    pub fn read_optional(
        &mut self,
        table: &Table,
        input: Option<&Input>,
        rule: Rule,
    ) -> Result<Option<Vec<f64>>> {
        table.optional(input)?.map(|column| self.read(column, rule)).transpose()
    }

    /// The same, where a missing value is in order in the rows for which `gap` holds.
    pub fn read_with_gaps(
        &mut self,
        column: &Col,
        rule: Rule,
        gap: impl Fn(usize) -> bool,
    ) -> Result<Vec<f64>> {
        let (values, mut problems) = (Numbers::new(column)?.to_vec(), vec![]);
        find_problems(0, &values, rule, &mut problems);
        problems.retain(|&(row, problem)| problem != Problem::Missing || !gap(row));
        if rule == Rule::Estimate && self.nulls == Nulls::Error {
            let missing = problems.iter_mut().filter(|(_, problem)| *problem == Problem::Missing);
            missing.for_each(|(_, problem)| *problem = Problem::NanEstimate);
        }
        self.report(column.name, problems);
        Ok(values)
    }

    fn report(&mut self, column: &str, problems: impl IntoIterator<Item = (usize, Problem)>) {
        let mut faults = Faults::default();
        for (row, problem) in problems {
            let left_out = self.left_out.get(row) == Some(&true);
            if problem == Problem::Missing && (self.nulls == Nulls::Drop || left_out) {
                self.leave_out(row);
            } else {
                let fault = faults.entry(column, problem);
                fault.count += 1;
                fault.note(|| self.rows.label(row));
            }
        }
        // A column that serves twice is counted once.
        let known = |new: &Fault| {
            self.faults.0.iter().any(|old| (&old.column, old.problem) == (&new.column, new.problem))
        };
        faults.0.retain(|fault| !known(fault));
        self.faults.merge(faults);
    }

    /// The rows that are fit to use: none, if anything is wrong.
    pub fn remaining(&self) -> Selection {
        let height = self.rows.codes.len();
        match (self.faults.is_empty(), self.left_out.is_empty()) {
            (false, _) => Selection::of(vec![], height),
            (true, true) => Selection::all(height),
            (true, false) => {
                Selection::of((0..height).filter(|&row| !self.left_out[row]).collect(), height)
            }
        }
    }

    pub fn into_faults(self) -> Faults {
        self.faults
    }

    pub fn into_parts(self) -> (Selection, Faults) {
        (self.remaining(), self.faults)
    }

    /// The rows that remain, if nothing is wrong with them.
    pub fn finish(self) -> Result<Selection> {
        let (remaining, faults) = self.into_parts();
        faults.check().map(|()| remaining)
    }

    /// The same for a `frame` beside the main one, from which no row can be dropped.
    pub fn finish_in(self, frame: &str) -> Result<Selection> {
        self.finish().map_err(|error| match error {
            Error::Data { column, problem } => {
                let problem = problem.trim_end_matches(", or pass nulls=\"drop\"");
                Error::data(column, format!("of {frame} {problem}"))
            }
            other => other,
        })
    }
}

fn find_problems(first_row: usize, values: &[f64], rule: Rule, found: &mut Vec<(usize, Problem)>) {
    let (low, high) = rule.bounds();
    let in_range = |value: f64| (value >= low) & (value <= high);
    let all_in_range = vectorised(
        #[inline(always)]
        || values.iter().fold(true, |all, &value| all & in_range(value)),
    );
    if all_in_range && rule != Rule::Count {
        return;
    }
    let sound = |value: f64| in_range(value) && (rule != Rule::Count || value.fract() == 0.0);
    for (row, &value) in (first_row..).zip(values).filter(|(_, value)| !sound(**value)) {
        found.push(match value {
            _ if value.is_nan() => (row, Problem::Missing),
            _ if value.is_infinite() => (row, Problem::Infinite),
            _ => (row, Problem::Breaks(rule)),
        });
    }
}
