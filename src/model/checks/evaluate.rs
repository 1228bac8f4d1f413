//! Estimators on repeated samples from a known population (Rao 2000, section 3.5).

use bon::Builder;
use polars::prelude::{Column, DataFrame, IntoColumn};
use serde::{Deserialize, Serialize};

use super::direct::Estimates;
use crate::error::{Error, Result};
use crate::frame::keys::{Keyed, Keys};
use crate::frame::options::{Input, Nulls, inputs, refuse_unless, require_area};
use crate::frame::repeated::Repeated;
use crate::frame::results::{beside_keys, float_series, with_floats};
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::host::Host;
use crate::model::predict::{DEFAULT_REPLICATES, check_count};
use crate::numeric::random::Seed;

/// The size of the sample in each stratum.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "a whole number, or the name of a column")]
#[non_exhaustive]
pub enum SampleSize {
    /// The same in all.
    Each(u64),
    /// A column that repeats it in each of the stratum's rows.
    Column(Input),
}

/// What is estimated, and how samples are drawn: at random in each stratum, without replacement.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct EvaluateOptions {
    /// The key columns.
    #[builder(with = |area: impl IntoIterator<Item = impl Into<Input>>| inputs(area))]
    pub area: Vec<Input>,
    /// The column whose mean in each area is estimated.
    #[builder(into)]
    pub y: Option<Input>,
    /// In its place, the keys and the `truth` of whatever is estimated.
    #[serde(skip)]
    pub truth: Option<DataFrame>,
    /// How many units, or clusters, are drawn in each stratum.
    pub n: SampleSize,
    /// The keys of the strata. With none, the population is one.
    #[builder(default, with = |keys: impl IntoIterator<Item = impl Into<Input>>| inputs(keys))]
    pub strata: Vec<Input>,
    /// The keys of clusters within a stratum, which are drawn whole.
    #[builder(default, with = |keys: impl IntoIterator<Item = impl Into<Input>>| inputs(keys))]
    pub cluster: Vec<Input>,
    /// The number of samples, 200 unless given.
    #[builder(default = DEFAULT_REPLICATES)]
    pub replicates: usize,
    /// Of their random numbers.
    #[builder(default)]
    pub seed: u64,
}

/// From a sample to a frame with the keys and `estimate`, and with any of `mse`, `lower` and `upper`.
pub type SampleEstimator<'a> = &'a dyn Fn(&DataFrame) -> Result<DataFrame>;

/// Runs each named estimator on the same samples, which have the population's columns, `sample_weight`
/// and `stratum_size`.
///
/// There is a row for each `estimator` and area: `truth`, the number of `samples` that gave an estimate,
/// `relative_bias`, `rrmse`, `efficiency` against the first estimator, `coverage` and `mse_ratio`.
#[cfg(feature = "lazy")]
pub fn evaluate(
    population: polars::prelude::LazyFrame,
    estimators: &[(&str, SampleEstimator)],
    options: &EvaluateOptions,
) -> Result<DataFrame> {
    let truth = options.truth.as_ref().map(|frame| frame as _);
    options.apply((&population, truth), estimators, &crate::frame::lazy::Program)
}

/// The sums over the samples in which an estimator gave an area a figure.
#[derive(Clone, Copy, Default)]
struct Tally {
    samples: f64,
    errors: f64,
    squares: f64,
    /// Its own squared errors and the first estimator's, where both have one.
    paired: (f64, f64),
    /// The intervals that hold the truth, and all.
    intervals: (f64, f64),
    /// The reported MSEs, and the squared errors that go with them.
    reported: (f64, f64),
}

impl EvaluateOptions {
    pub(crate) fn apply(
        &self,
        (population, truth): (&dyn Source, Option<&dyn Source>),
        estimators: &[(&str, SampleEstimator)],
        host: &dyn Host,
    ) -> Result<DataFrame> {
        require_area(&self.area)?;
        check_count("replicates", self.replicates)?;
        refuse_unless(truth.is_none(), &[("y", self.y.is_some())], "together with `truth`")?;
        if estimators.is_empty() {
            return Err(Error::option("estimators", "must hold an estimator or more"));
        }
        let frame = population.collect(&population.column_names()?)?;
        let (strata, (keys, truth)) = (self.strata(&frame)?, self.truth(&frame, truth)?);
        let mut tallies = vec![vec![Tally::default(); truth.len()]; estimators.len()];
        for replicate in 0..self.replicates {
            host.progress(replicate as f64 / self.replicates as f64);
            host.poll()?;
            let sample = draw(&frame, &strata, Seed::new(self.seed).child(replicate))?;
            let mut first = vec![f64::NAN; truth.len()];
            for (index, ((name, estimator), tallies)) in
                estimators.iter().zip(&mut tallies).enumerate()
            {
                for (area, [estimate, mse, lower, upper]) in
                    self.read(&estimator(&sample)?, name, &keys)?
                {
                    let (tally, error) = (&mut tallies[area], estimate - truth[area]);
                    if index == 0 {
                        first[area] = error * error;
                    }
                    let covers = f64::from(lower <= truth[area] && truth[area] <= upper);
                    tally.add(
                        error,
                        first[area],
                        mse,
                        (!(lower + upper).is_nan()).then_some(covers),
                    );
                }
            }
        }
        let areas: Vec<_> = estimators.iter().flat_map(|_| 0..truth.len()).collect();
        let names: Vec<_> =
            estimators.iter().flat_map(|entry| vec![entry.0; truth.len()]).collect();
        let column = |figure: fn(&Tally, f64) -> f64| {
            tallies
                .iter()
                .flatten()
                .zip(&areas)
                .map(|(tally, &i)| figure(tally, truth[i]))
                .collect::<Vec<_>>()
        };
        let counts: Vec<_> =
            column(|tally, _| tally.samples).iter().map(|&count| count as i64).collect();
        let labels =
            vec![Column::new("estimator".into(), names), Column::new("samples".into(), counts)];
        let figures = [
            ("truth", column(|_, truth| truth)),
            ("relative_bias", column(|t, truth| t.errors / t.samples / truth.abs())),
            ("rrmse", column(|t, truth| (t.squares / t.samples).sqrt() / truth.abs())),
            ("efficiency", column(|t, _| (t.paired.1 / t.paired.0).sqrt())),
            ("coverage", column(|t, _| t.intervals.0 / t.intervals.1)),
            ("mse_ratio", column(|t, _| t.reported.0 / t.reported.1)),
        ];
        with_floats(beside_keys(keys.to_columns(&areas)?, labels)?.into_columns(), figures)
    }

    /// The sorted keys, and their true values.
    fn truth(
        &self,
        population: &DataFrame,
        given: Option<&dyn Source>,
    ) -> Result<(Keys, Vec<f64>)> {
        if let Some(source) = given {
            let mut truth =
                Estimates::read(source, "`truth`", &self.area, &[("truth".into(), Rule::Finite)])?;
            return Ok((truth.keys, truth.columns.remove(0)));
        }
        let y = self.y.as_ref().ok_or_else(|| Error::option("y", "is needed, or else `truth`"))?;
        Projection::new(
            population,
            "the population",
            self.area.clone().iter_mut().chain([&mut y.clone()]),
        )?;
        let table = Table::of_frame(population);
        let keyed = Keyed::new(&table.many(&self.area)?, table.height)?;
        let mut screen = Screen::new(&keyed, Nulls::Error);
        let (values, mut sums) =
            (screen.read(table.one(y)?, Rule::Finite)?, vec![(0.0, 0.0); keyed.keys.values.len()]);
        for row in screen.finish_in("the population")?.rows() {
            let sum = &mut sums[keyed.codes[row] as usize];
            *sum = (sum.0 + values[row], sum.1 + 1.0);
        }
        let order = keyed.keys.order();
        let means = order.iter().map(|&key| sums[key].0 / sums[key].1).collect();
        Ok((keyed.keys.take(&order), means))
    }

    fn strata(&self, population: &DataFrame) -> Result<Vec<Stratum>> {
        let column = if let SampleSize::Column(column) = &self.n { Some(column) } else { None };
        let mut wanted: Vec<_> =
            self.strata.iter().chain(&self.cluster).chain(column).cloned().collect();
        Projection::new(population, "the population", &mut wanted)?;
        let table = Table::of_frame(population);
        let keyed = Keyed::new(&table.many(&self.strata)?, table.height)?;
        let clusters = Keyed::with_repeats(
            &table.many(&[&*self.strata, &self.cluster].concat())?,
            table.height,
        )?;
        let mut screen = Screen::new(&keyed, Nulls::Error);
        screen.keys(&clusters);
        let sizes = screen.read_optional(&table, column, Rule::Count)?;
        let rows = screen.finish_in("the population")?;
        let sizes = column
            .zip(sizes)
            .map(|(c, sizes)| Repeated::new(&c.name, &sizes, &keyed))
            .transpose()?;

        let mut members =
            vec![
                Vec::new();
                if self.cluster.is_empty() { rows.len() } else { clusters.keys.values.len() }
            ];
        for row in rows.rows() {
            members[if self.cluster.is_empty() { row } else { clusters.codes[row] as usize }]
                .push(row);
        }
        let size = |key: usize| match &self.n {
            SampleSize::Each(n) => *n as usize,
            SampleSize::Column(_) => sizes.as_ref().map_or(0, |sizes| sizes.values[key] as usize),
        };
        let mut strata: Vec<_> = (0..keyed.keys.values.len())
            .map(|key| Stratum { n: size(key), clusters: vec![] })
            .collect();
        members
            .into_iter()
            .for_each(|rows| strata[keyed.codes[rows[0]] as usize].clusters.push(rows));
        let wrong: Vec<_> = (0..strata.len())
            .filter(|&i| !(1..=strata[i].clusters.len()).contains(&strata[i].n))
            .collect();
        if wrong.is_empty() && !strata.is_empty() {
            return Ok(strata);
        }
        let problem = format!(
            "must be from 1 to the size of the stratum, but is not in {}",
            keyed.keys.labels(&wrong)
        );
        Err(Error::option("n", problem))
    }

    /// The areas that have an estimate, each with that, its MSE and its bounds.
    fn read(&self, results: &DataFrame, name: &str, keys: &Keys) -> Result<Vec<(usize, [f64; 4])>> {
        let (what, wanted) =
            (format!("the result of `{name}`"), ["estimate", "mse", "lower", "upper"]);
        let given = |name: &&str| *name == "estimate" || results.column(name).is_ok();
        let columns: Vec<_> =
            wanted.into_iter().filter(given).map(|name| (name.into(), Rule::Finite)).collect();
        let found = Estimates::read(results, &what, &self.area, &columns)?;
        let places =
            wanted.map(|name| columns.iter().position(|column: &(Input, _)| column.0.name == name));
        let areas =
            found.keys.require_in(keys, &what, "with no true value")?.into_iter().enumerate();
        let figures = |row: usize| places.map(|j| j.map_or(f64::NAN, |j| found.columns[j][row]));
        Ok(areas
            .map(|(row, area)| (area, figures(row)))
            .filter(|area| !area.1[0].is_nan())
            .collect())
    }
}

impl Tally {
    fn add(&mut self, error: f64, first: f64, mse: f64, covers: Option<f64>) {
        let square = error * error;
        (self.samples, self.errors, self.squares) =
            (self.samples + 1.0, self.errors + error, self.squares + square);
        let pairs = [(square, first), (covers.unwrap_or(f64::NAN), 1.0), (mse, square)];
        for (sums, (a, b)) in
            [&mut self.paired, &mut self.intervals, &mut self.reported].into_iter().zip(pairs)
        {
            if !(a + b).is_nan() {
                *sums = (sums.0 + a, sums.1 + b);
            }
        }
    }
}

struct Stratum {
    n: usize,
    /// The rows of each.
    clusters: Vec<Vec<usize>>,
}

fn draw(population: &DataFrame, strata: &[Stratum], seed: Seed) -> Result<DataFrame> {
    let (mut stream, mut rows, mut weights, mut sizes) = (seed.stream(), vec![], vec![], vec![]);
    for Stratum { n, clusters } in strata {
        rows.extend(stream.subset(clusters.len(), *n).into_iter().flat_map(|i| &clusters[i]));
        weights.resize(rows.len(), clusters.len() as f64 / *n as f64);
        sizes.resize(rows.len(), clusters.len() as f64);
    }
    let sample = Selection::of(rows, population.height()).of_frame(population.clone())?;
    let added = [float_series("sample_weight", weights)?, float_series("stratum_size", sizes)?];
    if let Some(clash) = added.iter().find(|series| sample.column(series.name()).is_ok()) {
        return Err(Error::column(
            clash.name().as_str(),
            "is one that each sample is given; rename it",
        ));
    }
    Ok(sample.hstack(&added.map(IntoColumn::into_column))?)
}
