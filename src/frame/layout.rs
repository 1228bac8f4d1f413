//! How columns become the numeric variables of a model.
//!
//! A numeric column is one variable, and a text column one indicator for each of its levels. All
//! levels are kept until the fit, because the first, which it drops, may be in the last batch.

use std::ops::Range;

use polars::prelude::PlHashMap;
use serde::{Deserialize, Serialize};

use super::codes::{Codes, Kind, Value, rank};
use super::numbers::Numbers;
use super::screen::{Rule, Screen};
use super::selection::Selection;
use super::table::Col;
use crate::error::{EXAMPLES, Error, Result, counted, listed};
use crate::moments::bulk::Column;

/// Memory grows with the square of the number of terms, and time with up to its cube.
pub(crate) const MOST_VARIABLES: usize = 1_000;

/// The values that a model's terms, or their moments, may take in memory, 4 GB. A fit needs a few copies.
const MOST_VALUES: usize = 500_000_000;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Level {
    /// Its place in an Enum, and otherwise 0.
    #[serde(default, skip_serializing_if = "is_zero")]
    rank: u32,
    pub name: String,
}

fn is_zero(rank: &u32) -> bool {
    *rank == 0
}

/// A column and, if it is text, the levels that have a variable, in order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Coding {
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub levels: Option<Vec<Level>>,
}

impl Coding {
    pub fn term(&self, level: &str) -> String {
        format!("{}[{level}]", self.name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.levels.iter().flatten().any(|level| level.name == name)
    }
}

/// The level, if `term` is that of one of this column's.
pub(crate) fn level_in<'a>(term: &'a str, column: &str) -> Option<&'a str> {
    term.strip_prefix(column)?.strip_prefix('[')?.strip_suffix(']')
}

/// The covariates in order, and then any columns that follow them, such as the response.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Layout(pub Vec<Coding>);

impl Layout {
    /// The layout of these columns, with the levels that occur in these rows.
    pub fn new(columns: &[Reader], rows: impl Iterator<Item = usize> + Clone) -> Result<Self> {
        let coding = |reader: &Reader| match reader {
            Reader::Numbers(numbers) => Coding { name: numbers.column.name.into(), levels: None },
            Reader::Levels(column, coded) => {
                let mut occurs = vec![false; coded.values.len()];
                rows.clone().for_each(|row| occurs[coded.codes[row] as usize] = true);
                let values = coded.values.iter().zip(occurs).filter(|pair| pair.1);
                let level =
                    |value| Level { rank: rank(column.dtype, value), name: text(value).into() };
                let mut levels: Vec<_> = values.map(|(value, _)| level(value)).collect();
                levels.sort();
                Coding { name: column.name.into(), levels: Some(levels) }
            }
        };
        Self(columns.iter().map(coding).collect()).within_limit()
    }

    pub fn within_limit(self) -> Result<Self> {
        let levels = |coding: &&Coding| coding.levels.as_ref().map_or(0, Vec::len);
        match self.0.iter().max_by_key(levels) {
            _ if self.width() <= MOST_VARIABLES => Ok(self),
            Some(widest) if levels(&widest) > 1 => Err(Error::data(
                &widest.name,
                format!(
                    "has at least {} levels, and a model may have {MOST_VARIABLES} terms in all; \
                     is it an identifier, or a number stored as text?",
                    levels(&widest)
                ),
            )),
            _ => {
                Err(Error::option("x", format!("a model may have {MOST_VARIABLES} terms at most")))
            }
        }
    }

    /// Refuses to hold this many values for `each` of `count` things.
    pub fn check_room(&self, count: usize, thing: &str, each: usize) -> Result<()> {
        if count.saturating_mul(each) <= MOST_VALUES {
            return Ok(());
        }
        let levels =
            self.0.iter().filter_map(|coding| Some((coding.levels.as_ref()?.len(), &coding.name)));
        let widest = levels
            .max()
            .map_or(String::new(), |(count, name)| format!(", of which `{name}` has {count}"));
        Err(Error::Model(format!(
            "too large: {} and {}{widest}, need {each} values for each {thing}, and {MOST_VALUES} may be \
             held in all. Use fewer terms or fewer {thing}s",
            counted(count as u64, thing),
            counted(self.width() as u64, "variable"),
        )))
    }

    /// Each variable's column, and its level if it has one.
    pub fn variables(&self) -> impl Iterator<Item = (usize, Option<&str>)> {
        self.0.iter().enumerate().flat_map(|(column, coding)| {
            let levels = coding.levels.iter().flatten().map(|level| Some(level.name.as_str()));
            levels.chain(coding.levels.is_none().then_some(None)).map(move |level| (column, level))
        })
    }

    pub fn width(&self) -> usize {
        self.variables().count()
    }

    /// Where each of our variables is in `other`, which has the same columns or the first of them.
    pub fn positions_in(&self, other: &Self) -> Vec<Option<usize>> {
        let positions: PlHashMap<_, _> = other.variables().zip(0..).collect();
        self.variables().map(|variable| positions.get(&variable).copied()).collect()
    }

    /// The layout with the levels of both, or `None` if their columns differ.
    pub fn union(&self, other: &Self) -> Option<Self> {
        let shape = |coding: &Coding| (coding.name.clone(), coding.levels.is_some());
        if !self.0.iter().map(shape).eq(other.0.iter().map(shape)) {
            return None;
        }
        let mut union = self.clone();
        for ((union, ours), theirs) in union.0.iter_mut().zip(&self.0).zip(&other.0) {
            if let (Some(levels), Some(theirs)) = (&mut union.levels, &theirs.levels) {
                levels.extend(theirs.iter().filter(|level| !ours.has(&level.name)).cloned());
                levels.sort();
            }
        }
        Some(union)
    }

    /// Refuses a `population` whose covariates the sample, which has this layout, cannot speak for.
    pub fn check_covers(&self, population: &Self, place: &str) -> Result<()> {
        for (ours, theirs) in self.0.iter().zip(&population.0) {
            if ours.levels.is_some() != theirs.levels.is_some() {
                let kind = |coding: &Coding| coding.levels.as_ref().map_or("numeric", |_| "text");
                let problem =
                    format!("is {} in the sample but {} in {place}", kind(ours), kind(theirs));
                return Err(Error::column(&ours.name, problem));
            }
            let levels = theirs.levels.iter().flatten().map(|level| level.name.as_str());
            let unknown: Vec<_> = levels.filter(|level| !ours.has(level)).collect();
            if !unknown.is_empty() {
                return Err(unknown_levels(&ours.name, &unknown, place));
            }
        }
        Ok(())
    }
}

pub(crate) fn unknown_levels(column: &str, levels: &[&str], place: &str) -> Error {
    Error::data(
        column,
        format!(
            "has {} in {place} that the sample lacks, so no effect can be estimated: {}. Combine \
             such a level with another",
            counted(levels.len() as u64, "level"),
            listed(levels.iter().map(|level| format!("{level:?}")), EXAMPLES),
        ),
    )
}

/// The covariates of a fit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Terms {
    /// With every level in the sample.
    pub observed: Layout,
    /// Without the first levels: a variable for each term but the intercept.
    pub coded: Layout,
    /// The intercept first.
    pub names: Vec<String>,
}

impl Terms {
    pub fn new(observed: Layout) -> Result<Self> {
        let mut coded = observed.clone();
        for Coding { name, levels } in &mut coded.0 {
            match levels.as_deref() {
                None | Some([]) => {}
                Some([only]) => {
                    return Err(Error::Model(format!(
                        "the term `{name}` is constant in the sample, where its only level is \
                         {:?}; remove it",
                        only.name
                    )));
                }
                Some([_, others @ ..]) => *levels = Some(others.to_vec()),
            }
        }
        let mut names = vec!["intercept".to_owned()];
        for (column, level) in coded.variables() {
            let coding = &coded.0[column];
            let name = level.map_or_else(|| coding.name.clone(), |level| coding.term(level));
            if names.contains(&name) {
                return Err(Error::Model(format!(
                    "two terms are named `{name}`: remove one if they are the same, and so \
                     collinear, and otherwise rename it. The intercept is always included"
                )));
            }
            names.push(name);
        }
        Ok(Self { observed, coded, names })
    }

    /// The places of the terms of a column, or of `intercept`.
    pub fn of_column<'a>(&'a self, name: &'a str) -> impl Iterator<Item = usize> + 'a {
        let columns = self.coded.variables().map(|variable| &*self.coded.0[variable.0].name);
        ["intercept"]
            .into_iter()
            .chain(columns)
            .enumerate()
            .filter(move |term| term.1 == name)
            .map(|term| term.0)
    }

    /// A column for each term after the intercept.
    pub fn read(&self, readers: &[Reader], rows: &Selection) -> Result<Vec<Vec<f64>>> {
        self.observed.check_room(rows.len(), "row", self.names.len())?;
        Ok(self.read_block(readers, rows, 0..rows.len()))
    }

    /// The same at some places of the selection.
    pub fn read_block(
        &self,
        readers: &[Reader],
        rows: &Selection,
        places: Range<usize>,
    ) -> Vec<Vec<f64>> {
        let column = |(j, level): (usize, _)| {
            let mut values = vec![0.0; places.len()];
            readers[j].variable(level).fill(rows, places.clone(), &mut values);
            values
        };
        self.coded.variables().map(column).collect()
    }
}

fn text(value: &Value) -> &str {
    match value {
        Value::Text(text) => text,
        Value::Whole(_) => unreachable!("levels come from text"),
    }
}

/// A screened column, from which variables can be read.
pub(crate) enum Reader<'a> {
    Numbers(Numbers<'a>),
    Levels(&'a Col<'a>, Codes),
}

impl<'a> Reader<'a> {
    pub fn covariates(columns: &[&'a Col<'a>], screen: &mut Screen) -> Result<Vec<Self>> {
        columns.iter().map(|column| Self::covariate(column, screen)).collect()
    }

    fn covariate(column: &'a Col<'a>, screen: &mut Screen) -> Result<Self> {
        if Kind::of(column.dtype) != Some(Kind::Text) {
            let wanted = "numeric, Boolean, String, Categorical or Enum";
            return Self::numbers(column, Rule::Finite, screen)
                .map_err(|_| column.wrong_type(wanted));
        }
        let coded = Codes::new(column)?;
        screen.codes(column.name, &coded.codes);
        Ok(Self::Levels(column, coded))
    }

    pub fn numbers(column: &'a Col<'a>, rule: Rule, screen: &mut Screen) -> Result<Self> {
        let numbers = Numbers::new(column)?;
        screen.numbers(&numbers, rule);
        Ok(Self::Numbers(numbers))
    }

    /// Its variables in some rows, which have the levels of this coding.
    pub fn in_bulk<'b>(&'b self, coding: &Coding, rows: &'b Selection) -> Column<'b> {
        let (Self::Levels(_, coded), Some(levels)) = (self, &coding.levels) else {
            let variable = self.variable(None);
            return Column::Numbers(Box::new(move |places, out| variable.fill(rows, places, out)));
        };
        let place =
            |value| levels.iter().position(|level| level.name == text(value)).unwrap_or(0) as u32;
        let places: Vec<_> = coded.values.iter().map(place).collect();
        Column::Levels(
            rows.rows().map(|row| places[coded.codes[row] as usize]).collect(),
            levels.len(),
        )
    }

    /// The variable of a level, or of the column itself.
    pub fn variable(&self, level: Option<&str>) -> Variable<'_> {
        match self {
            Self::Numbers(numbers) => Variable::Numbers(numbers),
            Self::Levels(_, coded) => {
                let code = coded.values.iter().position(|value| Some(text(value)) == level);
                Variable::Indicator(&coded.codes, code.unwrap_or(coded.values.len()) as u32)
            }
        }
    }
}

pub(crate) enum Variable<'a> {
    Numbers(&'a Numbers<'a>),
    /// Whether each of the codes is this one.
    Indicator(&'a [u32], u32),
}

impl Variable<'_> {
    /// Reads the rows at these places of a selection.
    pub fn fill(&self, selection: &Selection, places: Range<usize>, out: &mut [f64]) {
        let mut done = 0;
        selection.for_runs(places, |run| {
            let out = &mut out[done..done + run.len()];
            done += run.len();
            match *self {
                Self::Numbers(numbers) => numbers.fill(run.start, out),
                Self::Indicator(codes, level) => {
                    out.iter_mut()
                        .zip(&codes[run])
                        .for_each(|(out, &code)| *out = f64::from(code == level));
                }
            }
        });
    }
}
