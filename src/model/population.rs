//! What a unit-level model is told about the population: means by area, or a whole census.

use super::predict::{Mse, PredictOptions};
use crate::error::{Error, Result, counted};
use crate::frame::keys::Keyed;
use crate::frame::layout::{Coding, Terms, unknown_levels};
use crate::frame::numbers::Numbers;
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::summary::Summary;
use crate::frame::table::{Col, absent};
use crate::unit::prediction::Quantity;

/// The population's areas, one for each row of some table.
pub(crate) struct PopulationAreas {
    means: Means,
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

    /// The covariate and the level, if this is the name of a level's share.
    pub fn level_of<'n>(&self, name: &'n str) -> Option<(&'a Coding, &'n str)> {
        let mut text = self.terms.observed.0.iter().filter(|coding| coding.levels.is_some());
        text.find_map(|coding| {
            Some((coding, name.strip_prefix(&coding.name)?.strip_prefix('[')?.strip_suffix(']')?))
        })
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
                return Err(absent(name, "`means`, whose columns are named by term", &names));
            };
            let rule = match needs.level_of(name) {
                Some(_) => Rule::Share,
                None if needs.variance_scale == Some(name) => Rule::Positive,
                None => Rule::Finite,
            };
            means.push(screen.read(column, rule)?);
        }
        for column in offered {
            if let Some((coding, level)) = needs.level_of(column.name)
                && !coding.has(level)
                && Numbers::new(column)?.to_vec().iter().any(|&share| share > 0.0)
            {
                return Err(unknown_levels(&coding.name, &[level], "the population"));
            }
        }
        let sizes = size
            .map(|size| Ok::<_, Error>((size.name.into(), screen.read(size, Rule::NotNegative)?)));
        Ok(Self { means: Means::Columns(means), sizes: sizes.transpose()? })
    }

    /// Takes the summary of a census of the covariates and, if it is needed, the variance scale.
    pub fn from_census(needs: &Needs, mut census: Summary) -> Result<(Self, Keyed)> {
        needs.terms.observed.check_covers(&census.layout, "the census")?;
        let mut variables = needs.terms.coded.positions_in(&census.layout);
        variables.extend(needs.variance_scale.map(|_| Some(census.layout.width() - 1)));
        census.moments.select(&variables);
        let sizes = census.moments.areas().map(|area| area.tally.count as f64).collect();
        let sizes = Some((census.keys.name(), sizes));
        Ok((Self { means: Means::Census(census.moments), sizes }, Keyed::of_each(census.keys)))
    }

    /// The mean of a variable in a row's area, less `origin`.
    pub fn mean_from(&self, row: usize, variable: usize, origin: f64) -> f64 {
        match &self.means {
            Means::Columns(columns) => columns[variable][row] - origin,
            Means::Census(moments) => moments.area(row).mean_from(variable, origin),
        }
    }

    /// Refuses sizes below the samples', and shares of one covariate's levels that exceed the whole.
    pub fn check(&self, needs: &Needs, keyed: &Keyed, rows: &Selection, n: &[f64]) -> Result<()> {
        let refuse = |column: &str, problem: &str, rows: Vec<usize>| match rows.len() as u64 {
            0 => Ok(()),
            count => {
                let (areas, labels) = (counted(count, "area"), keyed.labels(&rows));
                Err(Error::data(column, format!("gives {areas} {problem}: {labels}")))
            }
        };
        if let Some((column, sizes)) = &self.sizes {
            let small = rows.rows().zip(n).filter(|&(row, &n)| sizes[row] < n).map(|pair| pair.0);
            refuse(column, "a population smaller than the sample", small.collect())?;
        }
        let mut first = 0;
        for coding in &needs.terms.coded.0 {
            let levels = coding.levels.as_ref().map_or(1, Vec::len);
            if levels > 1 {
                let total =
                    |row| (first..first + levels).map(|j| self.mean_from(row, j, 0.0)).sum::<f64>();
                // Shares that were rounded to two decimals must pass.
                let over = rows.rows().filter(|&row| total(row) > 1.0 + 0.005 * levels as f64);
                refuse(&coding.term("..."), "shares that add up to more than 1", over.collect())?;
            }
            first += levels;
        }
        Ok(())
    }
}
