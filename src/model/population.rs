//! What an estimator is told about the population: means by area, or a whole census.

use std::sync::Arc;

use super::predict::{Mse, PredictOptions};
use crate::error::{EXAMPLES, Error, Result, Warning, counted, listed};
use crate::frame::keys::{Keyed, Keys};
use crate::frame::layout::{Coding, Terms, level_in, unknown_levels};
use crate::frame::numbers::Numbers;
use crate::frame::options::{Input, inputs, refuse_unless};
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::source::{Projection, Source};
use crate::frame::summary::{Plan, Summary};
use crate::frame::table::{Col, Table, absent};
use crate::host::Host;
use crate::unit::prediction::Quantity;

/// What is known of the covariates in the population.
#[cfg(feature = "lazy")]
#[derive(Clone)]
#[non_exhaustive]
pub enum Population {
    /// A row for each area: its keys, and the mean of each term in a column of the term's name.
    Means(polars::prelude::LazyFrame),
    /// A row for each unit, the sampled ones included: its keys and covariates. It is streamed.
    Census(polars::prelude::LazyFrame),
}

/// The same, from any source.
pub(crate) enum Known {
    Means(Arc<dyn Source + Send + Sync>),
    Census(Arc<dyn Source + Send + Sync>),
}

impl Known {
    pub fn required(population: Option<&Self>) -> Result<&Self> {
        let problem = "give the population as either `means` or `census`";
        population.ok_or_else(|| Error::option("means", problem))
    }
}

#[cfg(feature = "lazy")]
impl From<Population> for Known {
    fn from(population: Population) -> Self {
        match population {
            Population::Means(means) => Self::Means(Arc::new(means)),
            Population::Census(census) => Self::Census(Arc::new(census)),
        }
    }
}

/// The population's areas, one for each row of some table.
pub(crate) struct PopulationAreas {
    means: Means,
    /// The shares of first levels, which no term needs, where they are given: by covariate.
    references: Vec<(String, Vec<f64>)>,
    /// With the name of the column to blame. `None` for model means.
    pub sizes: Option<(String, Vec<f64>)>,
}

/// A variable for each term after the intercept and then, if it is needed, the variance scale.
enum Means {
    Columns(Vec<Vec<f64>>),
    Census(crate::moments::Moments),
}

/// The covariates whose population means a prediction needs.
pub(crate) struct Needs<'a> {
    pub terms: &'a Terms,
    /// The variance scale matters only to the MSE of a finite population's mean.
    pub variance_scale: Option<&'a str>,
}

impl<'a> Needs<'a> {
    pub fn new(
        terms: &'a Terms,
        scale: Option<&'a str>,
        finite: bool,
        options: &PredictOptions,
    ) -> Self {
        Self { terms, variance_scale: scale.filter(|_| finite && options.mse != Mse::None) }
    }

    /// The names of the columns of means, in the order of the variables.
    pub fn names(&self) -> impl Iterator<Item = &'a str> {
        self.terms.names[1..].iter().map(String::as_str).chain(self.variance_scale)
    }

    fn absent(&self, term: &str, present: &[impl AsRef<str> + std::fmt::Display]) -> Error {
        match self.level_of(term) {
            Some(_) => Error::column(
                term,
                "is not in `means`, which needs each level's share of the area under such a name; \
                 a census would give them",
            ),
            None => absent(term, "`means`, whose columns are named by term", present),
        }
    }

    /// The covariate and the level, if this is the name of a level's share.
    pub fn level_of<'n>(&self, name: &'n str) -> Option<(&'a Coding, &'n str)> {
        let mut text = self.terms.observed.0.iter().filter(|coding| coding.levels.is_some());
        text.find_map(|coding| Some((coding, level_in(name, &coding.name)?)))
    }
}

pub(crate) fn check_quantity(options: &PredictOptions) -> Result<()> {
    match (options.quantity, &options.size) {
        (Quantity::Total, None) => {
            Err(Error::option("quantity", "a total needs `size`, or a census"))
        }
        _ => Ok(()),
    }
}

impl PopulationAreas {
    /// Reads a frame with a row for each area, and gives its keys and the rows that are complete.
    pub fn read_means(
        source: &dyn Source,
        area: &[Input],
        needs: &Needs,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<(Self, Keyed, Selection)> {
        let present = source.column_names()?;
        if let Some(name) = needs.names().find(|name| !present.iter().any(|column| column == name))
        {
            return Err(needs.absent(name, &present));
        }
        let shares = present.into_iter().filter(|name| needs.level_of(name).is_some());
        let means = inputs(needs.names().map(String::from).chain(shares));
        let mut wanted = [area, &means, options.size.as_slice()].concat();
        let frame = Projection::new(source, "`means`", &mut wanted)?.collect()?;

        let table = Table::of_frame(&frame);
        let keyed = Keyed::new(&table.many(area)?, table.height)?;
        keyed.check_unique()?;
        let mut screen = Screen::new(&keyed, options.nulls);
        let size = table.optional(options.size.as_ref())?;
        let population = Self::from_means(needs, &table.many(&means)?, size, &mut screen)?;
        let rows = screen.finish()?;
        if let count @ 1.. = rows.left_out() {
            host.warn(&Warning::DroppedRows { count, from: "with nulls from `means`" })?;
        }
        Ok((population, keyed, rows))
    }

    /// Reads columns that are named by term. Any other column of `offered` is ignored, unless it
    /// gives a share to a level that the sample lacks.
    pub fn from_means(
        needs: &Needs,
        offered: &[&Col],
        size: Option<&Col>,
        screen: &mut Screen,
    ) -> Result<Self> {
        let mut means = Vec::new();
        for name in needs.names() {
            let Some(column) = offered.iter().find(|column| column.name == name) else {
                let names: Vec<_> = offered.iter().map(|column| column.name).collect();
                return Err(needs.absent(name, &names));
            };
            let rule = match needs.level_of(name) {
                Some(_) => Rule::Share,
                None if needs.variance_scale == Some(name) => Rule::Positive,
                None => Rule::Finite,
            };
            means.push(screen.read(column, rule)?);
        }
        let mut references = Vec::new();
        for column in offered.iter().filter(|column| needs.names().all(|name| name != column.name))
        {
            let Some((coding, level)) = needs.level_of(column.name) else { continue };
            let shares = Numbers::new(column)?.to_vec();
            if coding.has(level) {
                references.push((coding.name.clone(), shares));
            } else if shares.iter().any(|&share| share > 0.0) {
                return Err(unknown_levels(&coding.name, &[level], "the population"));
            }
        }
        let sizes = size
            .map(|size| Ok::<_, Error>((size.name.into(), screen.read(size, Rule::NotNegative)?)));
        Ok(Self { means: Means::Columns(means), references, sizes: sizes.transpose()? })
    }

    /// Streams a census of the covariates and, if it is needed, the variance scale.
    pub fn read_census(
        source: &dyn Source,
        area: Vec<Input>,
        needs: &Needs,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<(Self, Keyed)> {
        refuse_unless(
            false,
            &[("size", options.size.is_some())],
            "to a census, whose rows are counted",
        )?;
        let plan = Plan {
            area,
            x: inputs(needs.terms.observed.0.iter().map(|coding| &coding.name)),
            last: needs.variance_scale.map(|scale| (scale.into(), Rule::Positive)),
            variance_scale: None,
            products: crate::moments::Products::None,
            nulls: options.nulls,
        };
        let census = plan.stream(source, "the census")?;
        if let count @ 1.. = census.rows_dropped() {
            host.warn(&Warning::DroppedRows { count, from: "with nulls from the census" })?;
        }
        Self::from_census(needs, census)
    }

    /// Takes the summary of a census of the covariates and, if it is needed, the variance scale.
    pub fn from_census(needs: &Needs, mut census: Summary) -> Result<(Self, Keyed)> {
        needs.terms.observed.check_covers(&census.layout, "the census")?;
        let mut variables = needs.terms.coded.positions_in(&census.layout);
        variables.extend(needs.variance_scale.map(|_| Some(census.layout.width() - 1)));
        census.moments.select(&variables);
        let sizes = census.moments.areas().map(|area| area.tally.count as f64).collect();
        let sizes = Some((census.keys.name(), sizes));
        Ok((
            Self { means: Means::Census(census.moments), references: vec![], sizes },
            Keyed::of_each(census.keys),
        ))
    }

    /// The mean of a variable in a row's area, less `origin`.
    pub fn mean_from(&self, row: usize, variable: usize, origin: f64) -> f64 {
        match &self.means {
            Means::Columns(columns) => columns[variable][row] - origin,
            Means::Census(moments) => moments.area(row).mean_from(variable, origin),
        }
    }

    /// Refuses shares of a covariate's levels that exceed the whole or, if all are given, fall short.
    pub fn check_shares(&self, needs: &Needs, keyed: &Keyed, rows: &Selection) -> Result<()> {
        let mut first = 0;
        for coding in &needs.terms.coded.0 {
            let variables = first..first + coding.levels.as_ref().map_or(1, Vec::len);
            first = variables.end;
            if coding.levels.is_none() {
                continue;
            }
            let reference = self.references.iter().find(|(name, _)| *name == coding.name);
            let total = |row: usize| {
                let shares = variables.clone().map(|j| self.mean_from(row, j, 0.0));
                shares.chain(reference.map(|(_, shares)| shares[row])).sum::<f64>()
            };
            // Shares that were rounded to two decimals must pass.
            let (name, slack) = (coding.term("..."), 0.005 * (variables.len() + 1) as f64);
            let over: Vec<_> = rows.rows().filter(|&row| total(row) > 1.0 + slack).collect();
            refuse_rows(&name, "shares that add up to more than 1", keyed, &over)?;
            let short: Vec<_> = rows
                .rows()
                .filter(|&row| reference.is_some() && total(row) < 1.0 - slack)
                .collect();
            refuse_rows(
                &name,
                "shares that leave room for a level that the sample lacks",
                keyed,
                &short,
            )?;
        }
        Ok(())
    }
}

/// Refuses the `sizes` of a column that are below the samples' `n`, which has one for each of `rows`.
pub(crate) fn check_sizes(
    (column, sizes): &(String, Vec<f64>),
    keyed: &Keyed,
    rows: &Selection,
    n: &[f64],
) -> Result<()> {
    let small: Vec<_> =
        rows.rows().zip(n).filter(|&(row, &n)| sizes[row] < n).map(|pair| pair.0).collect();
    refuse_rows(column, "a population smaller than the sample", keyed, &small)
}

pub(crate) fn refuse_rows(
    column: &str,
    problem: &str,
    keyed: &Keyed,
    rows: &[usize],
) -> Result<()> {
    match rows.len() as u64 {
        0 => Ok(()),
        count => Err(Error::data(
            column,
            format!("gives {} {problem}: {}", counted(count, "area"), keyed.labels(rows)),
        )),
    }
}

/// Lists the `sampled` ones of the sample's keys that are not among the population's `matched`.
pub(crate) fn unmatched(
    sample: &Keys,
    mut sampled: Vec<bool>,
    matched: impl Iterator<Item = usize>,
) -> Option<String> {
    matched.for_each(|area| sampled[area] = false);
    let mut missing: Vec<_> = (0..sampled.len()).filter(|&area| sampled[area]).collect();
    sample.sort(&mut missing, |area| area);
    let labels = missing.iter().map(|&area| sample.label(area));
    (!missing.is_empty()).then(|| listed(labels, 4 * EXAMPLES))
}

pub(crate) fn warn_of_unmatched(
    sample: &Keys,
    sampled: Vec<bool>,
    matched: impl Iterator<Item = usize>,
    host: &dyn Host,
) -> Result<()> {
    let missing = unmatched(sample, sampled, matched).map(Warning::MissingFromPopulation);
    missing.iter().try_for_each(|warning| host.warn(warning))
}

/// A population with no rows is a mistake, such as a stream that has been read before.
pub(crate) fn require_rows(rows: &Selection) -> Result<()> {
    match rows.len() {
        0 => Err(Error::Model("the population has no rows".into())),
        _ => Ok(()),
    }
}
