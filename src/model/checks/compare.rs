//! Information criteria, for one fit and side by side.

use std::collections::BTreeSet;

use polars::prelude::{Column, DataFrame};

use super::tallies::Tallies;
use crate::diagnostics::{Fitness, Statistic};
use crate::error::{Error, Result};
use crate::frame::results::with_floats;
use crate::host::Host;
use crate::mixed::Likelihood;
use crate::model::catalogue::Fit;
use crate::model::fit::FitSummary;

/// There are none unless the fit maximises a likelihood, or has a posterior.
pub(super) fn criteria(summary: &FitSummary, fitness: &Fitness) -> Vec<Statistic> {
    if let Some(found) = fitness.predictive {
        return vec![
            Statistic::plain("lpml", found.lpml),
            Statistic::plain("waic", found.waic),
            Statistic::plain("effective_parameters", found.effective),
            Statistic::test("predictive_chi_squared", found.chi_squared),
            Statistic::test("predictive_largest", found.largest),
        ];
    }
    let Some((likelihood, log_likelihood)) = fitness.likelihood.zip(summary.log_likelihood) else {
        return vec![];
    };
    let count = (summary.terms().count() + summary.parameters().count()) as f64;
    let (deviance, conditional) = (-2.0 * log_likelihood, fitness.conditional);
    let figures = [
        ("log_likelihood", log_likelihood),
        ("parameters", count),
        ("aic", deviance + 2.0 * count),
        ("bic", deviance + (summary.rows_used as f64).ln() * count),
        ("effective_parameters", conditional.map_or(f64::NAN, |parts| parts.effective)),
        ("conditional_aic", conditional.map_or(f64::NAN, |parts| parts.aic(likelihood))),
    ];
    figures.map(|(name, value)| Statistic::plain(name, value)).into()
}

/// A row for each named fit, in their order: `model`, `log_likelihood`, `parameters`, `aic`, `bic`,
/// `effective_parameters` and `conditional_aic`. It is an error if their likelihoods are not comparable.
#[cfg(feature = "lazy")]
pub fn compare<'a>(fits: impl IntoIterator<Item = (&'a str, &'a Fit)>) -> Result<DataFrame> {
    side_by_side(&fits.into_iter().collect::<Vec<_>>(), &crate::frame::lazy::Program)
}

pub(crate) fn side_by_side(fits: &[(&str, &Fit)], host: &dyn Host) -> Result<DataFrame> {
    let entry = |&(name, fit): &(&str, &Fit)| {
        let (summary, fitness) = (fit.summary().clone(), fit.model().fitness(host)?);
        let figures = criteria(&summary, &fitness);
        if figures.is_empty() {
            let problem = format!(
                "`{name}` maximises no likelihood that can be compared; if it has a `method`, use \"ml\""
            );
            return Err(Error::option("fits", problem));
        }
        let options: serde_json::Value = serde_json::from_str(&fit.options()?).unwrap_or_default();
        let (response, tallies) = (options["y"].to_string(), fit.model().tallies());
        Ok(Entry { response, summary, fitness, tallies, figures })
    };
    let entries = fits.iter().map(entry).collect::<Result<Vec<_>>>()?;
    let first = entries.first().ok_or_else(|| Error::option("fits", "must hold a fit or more"))?;
    for (entry, (name, _)) in entries.iter().zip(fits) {
        if let Some(reason) = first.obstacle(entry) {
            let problem =
                format!("`{}` and `{name}` are not comparable, since {reason}", fits[0].0);
            return Err(Error::option("fits", problem));
        }
    }
    let column = |j: usize| entries.iter().map(|entry| shown(&entry.figures[j]).1).collect();
    let names = Column::new("model".into(), fits.iter().map(|fit| fit.0).collect::<Vec<_>>());
    let labels: Vec<_> = first.figures.iter().map(|figure| shown(figure).0).collect();
    with_floats(vec![names], labels.iter().map(String::as_str).zip((0..).map(column)))
}

/// A test is shown by its p-value.
fn shown(Statistic { name, value, p_value }: &Statistic) -> (String, f64) {
    if p_value.is_nan() { (name.clone(), *value) } else { (format!("{name}_p"), *p_value) }
}

struct Entry {
    response: String,
    summary: FitSummary,
    fitness: Fitness,
    tallies: Tallies,
    figures: Vec<Statistic>,
}

impl Entry {
    fn obstacle(&self, other: &Self) -> Option<String> {
        let (ours, theirs) = (&self.fitness, &other.fitness);
        let rows = (self.summary.rows_used, other.summary.rows_used);
        let terms = |entry: &Self| entry.summary.terms().map(String::from).collect::<BTreeSet<_>>();
        let rounding =
            1e-7 * ours.response.1.max(theirs.response.1).max(0.0) + 1e-11 * ours.response.0.abs();
        let differ = |a: f64, b: f64| (a - b).abs() > rounding;
        Some(if self.response != other.response {
            format!("they model {} and {}", self.response, other.response)
        } else if rows.0 != rows.1 {
            format!(
                "they use {} and {} rows; fit both to the rows that both can use",
                rows.0, rows.1
            )
        } else if ours.discrete != theirs.discrete {
            "one models counts and the other a continuous response".into()
        } else if differ(ours.response.0, theirs.response.0)
            || differ(ours.response.1, theirs.response.1)
        {
            "their responses have different values, or a different transform".into()
        } else if let Some(area) = self.tallies.difference(&other.tallies, rounding) {
            format!(
                "they have different rows in the area {area}; fit both to the same rows, and give \
                 another grouping of them a column of its own"
            )
        } else if ours.predictive.is_some() != theirs.predictive.is_some() {
            "only one of them is Bayesian".into()
        } else if ours
            .predictive
            .zip(theirs.predictive)
            .is_some_and(|(a, b)| a.integrated != b.integrated)
        {
            "only one of them integrates the area effects out of its predictive densities".into()
        } else if ours.likelihood != theirs.likelihood {
            "they are fitted by different methods; fit both with method=\"ml\"".into()
        } else if ours.likelihood == Some(Likelihood::Restricted)
            && (terms(self) != terms(other) || (ours.terms - theirs.terms).abs() > 1e-6)
        {
            "REML cannot compare different covariates; fit both with method=\"ml\"".into()
        } else {
            return None;
        })
    }
}
