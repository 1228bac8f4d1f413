//! Information criteria, for one fit and side by side.

use std::collections::BTreeSet;

use polars::prelude::{Column, DataFrame};

use crate::diagnostics::{Fitness, Statistic};
use crate::error::{Error, Result};
use crate::frame::results::with_floats;
use crate::host::Host;
use crate::mixed::Likelihood;
use crate::model::catalogue::Fit;
use crate::model::fit::FitSummary;

/// There are none unless the fit maximises a likelihood.
pub(super) fn criteria(summary: &FitSummary, fitness: &Fitness) -> Vec<Statistic> {
    let Some(likelihood) = fitness.likelihood else { return vec![] };
    let count = (summary.terms().count() + summary.parameters().count()) as f64;
    let (deviance, conditional) = (-2.0 * summary.log_likelihood, fitness.conditional);
    let figures = [
        ("log_likelihood", summary.log_likelihood),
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
            let problem = format!("`{name}` maximises no likelihood; fit it with method=\"ml\"");
            return Err(Error::option("fits", problem));
        }
        let options: serde_json::Value = serde_json::from_str(&fit.options()?).unwrap_or_default();
        Ok(Entry { response: options["y"].to_string(), summary, fitness, figures })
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
    let column = |j: usize| entries.iter().map(|entry| entry.figures[j].value).collect();
    let names = Column::new("model".into(), fits.iter().map(|fit| fit.0).collect::<Vec<_>>());
    with_floats(vec![names], first.figures.iter().enumerate().map(|(j, s)| (&*s.name, column(j))))
}

struct Entry {
    response: String,
    summary: FitSummary,
    fitness: Fitness,
    figures: Vec<Statistic>,
}

impl Entry {
    fn obstacle(&self, other: &Self) -> Option<String> {
        let (ours, theirs) = (&self.fitness, &other.fitness);
        let rows = (self.summary.rows_used, other.summary.rows_used);
        let terms = |entry: &Self| entry.summary.terms().map(String::from).collect::<BTreeSet<_>>();
        let rounding = 1e-7 * ours.response.1 + 1e-12 * ours.response.0.abs();
        Some(if self.response != other.response {
            format!("they model {} and {}", self.response, other.response)
        } else if rows.0 != rows.1 {
            format!(
                "they use {} and {} rows; fit both to the rows that both can use",
                rows.0, rows.1
            )
        } else if ours.discrete != theirs.discrete {
            "one models counts and the other a continuous response".into()
        } else if (ours.response.0 - theirs.response.0).abs() > rounding {
            "their responses have different values, or a different transform".into()
        } else if ours.likelihood != theirs.likelihood {
            "they are fitted by different methods; fit both with method=\"ml\"".into()
        } else if ours.likelihood == Some(Likelihood::Restricted) && terms(self) != terms(other) {
            "REML cannot compare different covariates; fit both with method=\"ml\"".into()
        } else {
            return None;
        })
    }
}
