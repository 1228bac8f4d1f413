//! The Bayesian models of a frame with a row for each unit.

use std::collections::BTreeMap;

use polars::prelude::DataFrame;

use super::{Core, Level, bayes_model, bayes_options, require_proper};
use crate::error::{Error, Result, suggestion};
use crate::frame::options::{Input, inputs};
use crate::frame::screen::Rule;
use crate::frame::source::Source;
use crate::host::Host;
use crate::mixed::Outcome;
use crate::model::fit::{Counts, FitSummary};
use crate::model::saved::Data;
use crate::model::unit_rows::UnitRows;
use crate::posterior::exact::Exact;
use crate::posterior::latent::{Latent, Law, Rows};
use crate::posterior::multilevel::{self, ErrorVariance, Modifier};
use crate::posterior::prior::Prior;

bayes_options!(
    /// The columns and the prior of a Bayesian nested-error model.
    NestedErrorOptions, "The response.", {}
);

bayes_options!(
    /// The columns and the priors of a multilevel model.
    MultilevelOptions, "The response.", {
    /// For `intercept` or a column of `x`, the areas' numeric covariates that its coefficient follows.
    #[builder(default, with = |pairs: impl IntoIterator<Item = (impl Into<String>, Vec<impl Into<Input>>)>| {
        pairs.into_iter().map(|(term, covariates)| (term.into(), inputs(covariates))).collect()
    })]
    #[serde(default)]
    pub area_x: BTreeMap<String, Vec<Input>>,
    /// How the variance of the errors differs between areas.
    #[builder(default)]
    #[serde(default)]
    pub error_variance: ErrorVariance,
});

bayes_options!(
    /// The columns and the prior of a Bayesian logistic model.
    LogisticMixedOptions, "The response, 0 or 1, or the numbers of successes.", {
    /// The numbers that those are out of.
    #[builder(into)]
    pub trials: Option<Input>,
});

bayes_model!(
    /// The posterior of a nested-error model.
    NestedError, NestedErrorOptions, population: population
);
bayes_model!(
    /// The posterior of a model in which each area has its own coefficients (You and Rao 2000).
    Multilevel, MultilevelOptions, population: population
);
bayes_model!(
    /// The posterior of a logistic regression with area effects.
    LogisticMixed, LogisticMixedOptions, population: population
);

fn parts(rows: UnitRows, linear: bool, of_areas: Vec<usize>) -> (Level, Data, Counts) {
    let (data, counts) = (rows.saved(), rows.counts());
    (Level::Units { rows, linear, of_areas }, data, counts)
}

impl NestedErrorOptions {
    fn posterior(
        &self,
        source: &dyn Source,
        _: Option<&dyn Source>,
        host: &dyn Host,
    ) -> Result<(Core, FitSummary)> {
        if matches!(self.prior, Prior::DattaRaoSmith | Prior::GaneshLahiri | Prior::YouRao) {
            return Err(self.prior.refused("this model"));
        }
        let settings = self.sampling.exact()?;
        let rows =
            UnitRows::read(source, &[(&self.y, Rule::Finite)], [&self.x, &self.area], self.nulls)?;
        let posterior = Exact::nested_error(rows.data.clone(), self.prior, settings, host)?;
        Core::new(
            format!("nested-error model of {}", self.y.name),
            posterior,
            parts(rows, true, vec![]),
            settings,
            host,
        )
    }
}

impl LogisticMixedOptions {
    fn posterior(
        &self,
        source: &dyn Source,
        _: Option<&dyn Source>,
        host: &dyn Host,
    ) -> Result<(Core, FitSummary)> {
        let (settings, outcome) =
            (require_proper(self.prior).and(self.sampling.settings())?, Outcome::Binomial);
        let rows = UnitRows::of_counts(
            source,
            (outcome, &self.y, self.trials.as_ref()),
            [&self.x, &self.area],
            self.nulls,
        )?;
        let observed = Rows {
            data: rows.data.clone(),
            law: Law::Counts(outcome),
            sizes: rows.sizes(),
            noise: vec![],
            are_units: true,
        };
        let posterior = Latent::fit(observed, None, self.prior, settings, host)?;
        Core::new(
            format!("logistic model of {}", self.y.name),
            posterior,
            parts(rows, false, vec![]),
            settings,
            host,
        )
    }
}

impl MultilevelOptions {
    fn posterior(
        &self,
        source: &dyn Source,
        _: Option<&dyn Source>,
        host: &dyn Host,
    ) -> Result<(Core, FitSummary)> {
        let Self { y, x, area, area_x, error_variance, prior, nulls, .. } = self;
        match prior {
            Prior::Auto | Prior::YouRao => {}
            Prior::InverseGamma(..) if *error_variance != ErrorVariance::Random => {}
            Prior::InverseGamma(..) => {
                return Err(
                    prior.refused("random error variances, whose distribution is estimated")
                );
            }
            _ => {
                return Err(
                    prior.refused("this model; use \"auto\", \"you_rao\" or an inverse-gamma one")
                );
            }
        }
        let (settings, mut columns) = (self.sampling.settings()?, x.clone());
        for covariate in area_x.values().flatten() {
            columns.extend((!columns.contains(covariate)).then(|| covariate.clone()));
        }
        let rows = UnitRows::read(source, &[(y, Rule::Finite)], [&columns, area], *nulls)?;
        let (own, modifiers) =
            (rows.terms.names.len() - (columns.len() - x.len()), self.modifiers(&rows)?);
        let of_areas = modifiers.iter().map(|modifier| modifier.covariate).collect();
        let posterior = multilevel::Multilevel::fit(
            rows.data.clone(),
            (own, modifiers),
            (*error_variance, *prior),
            settings,
            &|areas| rows.areas.labels(areas),
            host,
        )?;
        Core::new(
            format!("multilevel model of {}", y.name),
            posterior,
            parts(rows, true, of_areas),
            settings,
            host,
        )
    }

    fn modifiers(&self, rows: &UnitRows) -> Result<Vec<Modifier>> {
        let (mut modifiers, data) = (Vec::new(), &rows.data);
        for (name, covariates) in &self.area_x {
            let valid: Vec<_> =
                ["intercept"].into_iter().chain(self.x.iter().map(|x| &*x.name)).collect();
            if !valid.contains(&&**name) {
                return Err(Error::option(
                    "area_x",
                    format!("`{name}` is not in `x`; {}", suggestion(name, &valid)),
                ));
            }
            for column in covariates {
                let Some(covariate) = rows.terms.names.iter().position(|term| *term == column.name)
                else {
                    return Err(Error::column(
                        &column.name,
                        "must be numeric in `area_x`; make a column for each level",
                    ));
                };
                rows.of_areas(&column.name, data.x.col_as_slice(covariate), "is in `area_x`")?;
                modifiers.extend(
                    rows.terms
                        .of_column(name)
                        .map(|coefficient| Modifier { coefficient, covariate }),
                );
            }
        }
        Ok(modifiers)
    }
}
