//! Populations between censuses, from registers (Rao 2000, section 2.1).

use serde::{Deserialize, Serialize};

use super::Areas;
use crate::error::{Error, Result};
use crate::host::Host;

/// The mean of the two populations that the births and the deaths imply, at the census's rates as
/// they have changed since in a larger area (eq. 2.1 and 2.2).
pub(crate) fn vital_rates(
    [births, deaths, birth_rate, death_rate, birth_change, death_change]: [f64; 6],
) -> f64 {
    (births / (birth_rate * birth_change)).midpoint(deaths / (death_rate * death_change))
}

/// Eq. 2.3.
pub(crate) fn components([census, births, deaths, migration]: [f64; 4]) -> f64 {
    census + births - deaths + migration
}

/// How changes in an area's share of the population follow those in its shares of some symptoms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PopulationMethod {
    /// Changes are ratios, and the regression is that between the last two censuses.
    #[default]
    RatioCorrelation,
    /// The same, where changes are differences.
    DifferenceCorrelation,
    /// Changes are ratios, and the regression is that of survey estimates for some of the areas.
    SampleRegression,
}

/// A value for each area: at the census before the last, at the last, and now.
pub(crate) struct Series {
    /// Empty for the sample regression.
    pub earlier: Vec<f64>,
    pub census: Vec<f64>,
    /// Of the population: the survey's estimates or NaN, and empty for the other methods.
    pub current: Vec<f64>,
}

/// Each area's current population, and the variance of that prediction (eq. 2.4 and 2.5).
pub(crate) fn regression(
    method: PopulationMethod,
    (population, total): (&Series, f64),
    (terms, symptoms): (&[String], &[Series]),
    host: &dyn Host,
) -> Result<(Vec<f64>, Vec<f64>)> {
    let shares =
        |values: &[f64], total: f64| values.iter().map(|value| value / total).collect::<Vec<_>>();
    let own_shares = |values: &[f64]| shares(values, values.iter().sum());
    let by_difference = method == PopulationMethod::DifferenceCorrelation;
    let changes = |before: &[f64], after: Vec<f64>| -> Vec<f64> {
        let pairs = own_shares(before).into_iter().zip(after);
        pairs
            .map(|(before, after)| if by_difference { after - before } else { after / before })
            .collect()
    };
    let past = |series: &Series| changes(&series.earlier, own_shares(&series.census));
    let present = |series: &Series| changes(&series.census, own_shares(&series.current));

    // The rows to predict come last. For the correlation methods those to fit come before them.
    let areas = population.census.len();
    let (covariates, response): (Vec<_>, _) = match method {
        PopulationMethod::SampleRegression => (
            symptoms.iter().map(present).collect(),
            changes(&population.census, shares(&population.current, total)),
        ),
        _ => (
            symptoms.iter().map(|symptom| [past(symptom), present(symptom)].concat()).collect(),
            [past(population), vec![f64::NAN; areas]].concat(),
        ),
    };
    if !covariates.iter().flatten().all(|change| change.is_finite()) {
        return Err(Error::Model("a symptom is zero in every area, so it has no shares".into()));
    }
    let first = response.len() - areas;
    let fit = Areas::unweighted(covariates, response).least_squares(terms, host)?;
    let predict = |(i, share): (usize, f64)| {
        let (start, scale) =
            if by_difference { (share * total, total) } else { (0.0, share * total) };
        let variance = fit.residual_variance * (1.0 + fit.variances[first + i]);
        (start + scale * fit.values[first + i], scale * scale * variance)
    };
    Ok(own_shares(&population.census).into_iter().enumerate().map(predict).unzip())
}
