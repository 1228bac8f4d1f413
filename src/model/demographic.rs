//! Demographic estimates, from columns to result columns.

use bon::Builder;
use serde::{Deserialize, Serialize};

use super::areas::RowEstimator;
use super::predict::{DEFAULT_LEVEL, Mse, check_uncertainty};
use crate::area::demographic::{PopulationMethod, Series, components, regression, vital_rates};
use crate::error::{Error, Result, Warning};
use crate::frame::keys::Keyed;
use crate::frame::options::{Input, Nulls, Options, refuse_unless};
use crate::frame::repeated::Repeated;
use crate::frame::results::Results;
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::table::Table;
use crate::host::Host;

/// This year's births and deaths, and the rates that turn them into a population.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[builder(on(Input, into))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct VitalRatesOptions {
    /// The area's births this year.
    pub births: Input,
    /// Its deaths this year.
    pub deaths: Input,
    /// Its births for each inhabitant in the census year.
    pub birth_rate: Input,
    /// Its deaths for each inhabitant in the census year.
    pub death_rate: Input,
    /// A larger area's birth rate this year, over that in the census year.
    pub birth_rate_change: Input,
    /// The same of its death rate.
    pub death_rate_change: Input,
    /// What happens to incomplete rows.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

/// A census population, and all that has changed it since.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[builder(on(Input, into))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ComponentsOptions {
    /// The population at the census.
    pub census: Input,
    /// The births since.
    pub births: Input,
    /// The deaths since.
    pub deaths: Input,
    /// Arrivals less departures since.
    pub migration: Input,
    /// What happens to incomplete rows.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

/// Something that is registered every year and follows the population, such as school enrolment.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[builder(on(Input, into))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Symptom {
    /// At the census before the last, for the correlation methods.
    pub earlier: Option<Input>,
    /// At the last census.
    pub census: Input,
    /// Now.
    pub current: Input,
}

/// The areas of one region, with the symptoms that tell how their shares of it have changed.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[builder(on(Input, into))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PopulationRegressionOptions {
    /// The population at the last census.
    pub census: Input,
    /// One or more.
    #[builder(with = FromIterator::from_iter)]
    pub symptoms: Vec<Symptom>,
    /// The current population of all the areas together, in every row.
    pub total: Input,
    /// The form of the regression.
    #[builder(default)]
    #[serde(default)]
    pub method: PopulationMethod,
    /// For the correlation methods: the population at the census before the last.
    pub earlier: Option<Input>,
    /// For the sample regression: survey estimates of the current population, or nulls.
    pub direct: Option<Input>,
    /// What happens to incomplete rows. Dropped areas must be left out of the `total` too.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
    /// Whether there is an MSE.
    #[builder(default)]
    #[serde(default)]
    pub mse: Mse,
    /// The coverage of the intervals, 0.95 unless given.
    #[builder(default = DEFAULT_LEVEL)]
    #[serde(default = "super::predict::default_level")]
    pub level: f64,
}

impl Options for VitalRatesOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self {
            births,
            deaths,
            birth_rate,
            death_rate,
            birth_rate_change,
            death_rate_change,
            ..
        } = self;
        vec![births, deaths, birth_rate, death_rate, birth_rate_change, death_rate_change]
    }
}

impl RowEstimator for VitalRatesOptions {
    const OWN: &[&str] = &[];

    fn results(&self, table: &Table, host: &dyn Host) -> Result<(Results, f64)> {
        let columns = [
            (&self.births, Rule::NotNegative),
            (&self.deaths, Rule::NotNegative),
            (&self.birth_rate, Rule::Rate),
            (&self.death_rate, Rule::Rate),
            (&self.birth_rate_change, Rule::Positive),
            (&self.death_rate_change, Rule::Positive),
        ];
        row_by_row(table, columns, self.nulls, vital_rates, host)
    }
}

impl Options for ComponentsOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        vec![&mut self.census, &mut self.births, &mut self.deaths, &mut self.migration]
    }
}

impl RowEstimator for ComponentsOptions {
    const OWN: &[&str] = &[];

    fn results(&self, table: &Table, host: &dyn Host) -> Result<(Results, f64)> {
        let count = |input| (input, Rule::NotNegative);
        let columns = [
            count(&self.census),
            count(&self.births),
            count(&self.deaths),
            (&self.migration, Rule::Finite),
        ];
        row_by_row(table, columns, self.nulls, components, host)
    }
}

/// An estimate from registers alone, which has no MSE.
fn row_by_row<const N: usize>(
    table: &Table,
    columns: [(&Input, Rule); N],
    nulls: Nulls,
    formula: fn([f64; N]) -> f64,
    host: &dyn Host,
) -> Result<(Results, f64)> {
    let keyed = Keyed::new(&[], table.height)?;
    let mut screen = Screen::new(&keyed, nulls);
    let read = |(input, rule)| screen.read(table.one(input)?, rule);
    let columns = columns.into_iter().map(read).collect::<Result<Vec<_>>>()?;
    let rows = screen.finish()?;
    let estimates =
        rows.rows().map(|row| formula(std::array::from_fn(|j| columns[j][row]))).collect();
    let results = populations(estimates, vec![f64::NAN; rows.len()], (&keyed, &rows), host)?;
    Ok((results.scatter(&rows), DEFAULT_LEVEL))
}

fn populations(
    estimates: Vec<f64>,
    mse: Vec<f64>,
    (keyed, rows): (&Keyed, &Selection),
    host: &dyn Host,
) -> Result<Results> {
    let negative: Vec<_> =
        rows.rows().zip(&estimates).filter(|row| *row.1 < 0.0).map(|row| row.0).collect();
    if !negative.is_empty() {
        host.warn(&Warning::NegativePopulation(keyed.labels(&negative)))?;
    }
    Results::of(estimates, mse)
}

impl Options for PopulationRegressionOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self { census, symptoms, total, earlier, direct, .. } = self;
        let symptoms = symptoms
            .iter_mut()
            .flat_map(|s| s.earlier.iter_mut().chain([&mut s.census, &mut s.current]));
        [census, total].into_iter().chain(earlier).chain(direct).chain(symptoms).collect()
    }

    fn check(&self) -> Result<()> {
        let from_sample = self.method == PopulationMethod::SampleRegression;
        let earlier =
            || self.symptoms.iter().map(|symptom| &symptom.earlier).chain([&self.earlier]);
        refuse_unless(
            !from_sample,
            &[("earlier", earlier().any(Option::is_some))],
            "to the sample regression",
        )?;
        refuse_unless(
            from_sample,
            &[("direct", self.direct.is_some())],
            "except to method=\"sample_regression\"",
        )?;
        if self.symptoms.is_empty() {
            return Err(Error::option("symptoms", "must hold at least one"));
        } else if from_sample && self.direct.is_none() {
            return Err(Error::option("direct", "is needed by the sample regression"));
        } else if !from_sample && earlier().any(Option::is_none) {
            return Err(Error::option(
                "earlier",
                "is needed by this method, of the population and of each symptom",
            ));
        }
        check_uncertainty(self.mse, self.level)
    }
}

impl RowEstimator for PopulationRegressionOptions {
    const OWN: &[&str] = &[];

    fn results(&self, table: &Table, host: &dyn Host) -> Result<(Results, f64)> {
        let keyed = Keyed::new(&[], table.height)?;
        let mut screen = Screen::new(&keyed, self.nulls);
        // A ratio needs something to divide by.
        let before = if self.method == PopulationMethod::DifferenceCorrelation {
            Rule::NotNegative
        } else {
            Rule::Positive
        };
        let mut read =
            |earlier: &Option<Input>, census: &Input, current: Option<&Input>, may_lack: bool| {
                let mut column =
                    |input: Option<&Input>, rule, may_lack| match table.optional(input)? {
                        Some(column) => screen.read_with_gaps(column, rule, |_| may_lack),
                        None => Ok(vec![]),
                    };
                Ok([
                    column(earlier.as_ref(), before, false)?,
                    column(Some(census), before, false)?,
                    column(current, Rule::NotNegative, may_lack)?,
                ])
            };
        let population = read(&self.earlier, &self.census, self.direct.as_ref(), true)?;
        let symptoms =
            self.symptoms.iter().map(|s| read(&s.earlier, &s.census, Some(&s.current), false));
        let symptoms = symptoms.collect::<Result<Vec<_>>>()?;
        let total = table.one(&self.total)?;
        let total =
            Repeated::new(total.name, &screen.read(total, Rule::Positive)?, &keyed)?.values[0];
        let rows = screen.finish()?;

        if let count @ 1.. = rows.left_out() {
            let from =
                "with nulls. The other areas share the whole `total`, so it must leave those out";
            host.warn(&Warning::DroppedRows { count, from })?;
        }

        let series = |columns: [Vec<f64>; 3]| {
            let [earlier, census, current] =
                columns.map(|values| if values.is_empty() { values } else { rows.gather(values) });
            Series { earlier, census, current }
        };
        let (population, symptoms): (_, Vec<_>) =
            (series(population), symptoms.into_iter().map(series).collect());
        let names =
            self.symptoms.iter().map(|symptom| Ok(table.one(&symptom.current)?.name.to_owned()));
        let terms =
            [Ok("intercept".to_owned())].into_iter().chain(names).collect::<Result<Vec<_>>>()?;
        let (estimates, mut mse) =
            regression(self.method, (&population, total), (&terms, &symptoms), host)?;
        if self.mse == Mse::None {
            mse.fill(f64::NAN);
        }
        let mut results = populations(estimates, mse, (&keyed, &rows), host)?;
        results
            .sampled
            .iter_mut()
            .zip(&population.current)
            .for_each(|(sampled, direct)| *sampled = !direct.is_nan());
        Ok((results.scatter(&rows), self.level))
    }
}
