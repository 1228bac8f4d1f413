//! Synthetic and GREG estimates: a regression from the whole sample, applied to each domain.

use std::sync::Arc;

use bon::Builder;
use polars::prelude::DataFrame;
use serde::{Deserialize, Serialize};

use super::Survey;
use super::batch::Batch;
use super::options::SurveyOptions;
use super::output::results;
use crate::area::composite::averaged_mse;
use crate::error::{Error, Result, Warning, quoted};
use crate::frame::keys::{Keyed, Keys};
use crate::frame::layout::{Layout, Reader, Terms};
use crate::frame::options::{Input, Options, inputs, refuse_unless};
use crate::frame::screen::Rule;
use crate::frame::selection::Selection;
use crate::frame::source::Source;
use crate::frame::table::Table;
use crate::host::Host;
use crate::model::population::Known;
use crate::model::population::{
    Needs, PopulationAreas, check_sizes, require_rows, warn_of_unmatched,
};
use crate::model::predict::{Mse, PredictOptions};
use crate::numeric::parallel::pieces;
use crate::survey::interval::Intervals;
use crate::survey::regression::{AssistingModel, Regression};
use crate::survey::{Direct, Statistic};
use crate::unit::prediction::Quantity;

/// The regression behind a synthetic or a GREG estimate.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct AssistedOptions {
    /// The response.
    #[builder(into)]
    pub y: Input,
    /// The covariates. With none, the model is the overall mean.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub x: Vec<Input>,
    /// The keys of the domains. With none, the whole population is one.
    #[builder(default, with = |by: impl IntoIterator<Item = impl Into<Input>>| inputs(by))]
    #[serde(default)]
    pub by: Vec<Input>,
    /// The form of the regression.
    #[builder(default)]
    #[serde(default)]
    pub model: AssistingModel,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Synthetic,
    Greg,
}

#[cfg(feature = "lazy")]
mod lazy {
    use super::*;
    use crate::frame::lazy::Program;
    use crate::model::population::Population;

    impl Survey {
        /// The regression's mean in each domain of the population, with an MSE that is their average.
        pub fn synthetic(
            &self,
            population: Population,
            options: &AssistedOptions,
            predict: &PredictOptions,
        ) -> Result<DataFrame> {
            self.assisted(Kind::Synthetic, population.into(), options, predict, &Program)
        }

        /// The synthetic estimate, corrected by the domain's own weighted residuals.
        pub fn greg(
            &self,
            population: Population,
            options: &AssistedOptions,
            predict: &PredictOptions,
        ) -> Result<DataFrame> {
            self.assisted(Kind::Greg, population.into(), options, predict, &Program)
        }
    }
}

/// The regression, and what the sample says of each of its domains.
struct Sample {
    terms: Terms,
    regression: Regression,
    domains: Keys,
    /// The mean of the response, and the total of the residuals.
    estimates: Vec<Vec<Direct>>,
    binary: bool,
}

/// The population's domains, as the `rows` of `keyed`, with a value for each row of it.
struct Domains {
    keyed: Keyed,
    rows: Selection,
    synthetic: Vec<f64>,
    sizes: Option<(String, Vec<f64>)>,
}

impl Survey {
    pub(crate) fn assisted(
        &self,
        kind: Kind,
        population: Known,
        options: &AssistedOptions,
        predict: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        predict.check()?;
        let from_means = matches!(population, Known::Means(_));
        refuse_unless(
            from_means,
            &[("size", predict.size.is_some())],
            "to a census, whose rows are counted",
        )?;
        if from_means && options.model == AssistingModel::Logistic {
            return Err(Error::option("model", "a logistic model needs a `census`, not `means`"));
        } else if from_means
            && predict.size.is_none()
            && (kind == Kind::Greg || predict.quantity == Quantity::Total)
        {
            return Err(Error::option(
                "size",
                "is needed beside `means`, for GREG and for a total",
            ));
        }
        let variance = predict.mse != Mse::None;
        let sample = self.fit(options, variance, host)?;
        let Domains { keyed, rows, synthetic, sizes } = match population {
            Known::Means(means) => sample.of_means(&*means, options, predict, host)?,
            Known::Census(census) => sample.of_census(census, options, predict, host)?,
        };

        require_rows(&rows)?;
        let (rows, positions) = (keyed.sorted(&rows), keyed.keys.positions_in(&sample.domains)?);
        let domain = |row: usize| positions[keyed.codes[row] as usize];
        let direct = |row: usize, item: usize| {
            domain(row).map_or(Direct::UNSAMPLED, |d| sample.estimates[d][item])
        };
        let n: Vec<_> = rows.rows().map(|row| direct(row, 0).rows as f64).collect();
        sizes.iter().try_for_each(|sizes| check_sizes(sizes, &keyed, &rows, &n))?;
        let sampled = sample.estimates.iter().map(|domain| domain[0].rows > 0).collect();
        warn_of_unmatched(&sample.domains, sampled, rows.rows().filter_map(domain), host)?;

        // GREG needs the synthetic estimates' MSE only for domains with no sample.
        let differences = rows
            .rows()
            .map(|row| (synthetic[row] - direct(row, 0).estimate, direct(row, 0).variance));
        let needed = variance && (kind == Kind::Synthetic || n.contains(&0.0));
        let synthetic_mse = if needed { averaged_mse(differences, host)? } else { f64::NAN };

        let mut intervals = Intervals::new(predict.level);
        let size = |row: usize| sizes.as_ref().map_or(f64::INFINITY, |sizes| sizes.1[row]);
        let factor = |row: usize| if predict.quantity == Quantity::Total { size(row) } else { 1.0 };
        let estimate = |row: usize| {
            let residuals = direct(row, 1).times(size(row).recip());
            let mean = match kind {
                _ if size(row) == 0.0 => Direct::UNSAMPLED,
                Kind::Greg if residuals.rows > 0 => {
                    Direct { estimate: synthetic[row] + residuals.estimate, ..residuals }
                }
                _ => Direct {
                    estimate: synthetic[row],
                    variance: synthetic_mse,
                    degrees: f64::INFINITY,
                    ..residuals
                },
            };
            let (lower, upper) =
                if sample.binary { intervals.clipped(&mean) } else { intervals.symmetric(&mean) };
            (mean.times(factor(row)), (lower * factor(row), upper * factor(row)))
        };
        let estimates: Vec<_> = rows.rows().map(estimate).collect();
        let column = |figure: &dyn Fn(usize) -> f64| rows.rows().map(figure).collect();
        let own = vec![
            ("direct", column(&|row| direct(row, 0).estimate * factor(row))),
            ("synthetic", column(&|row| synthetic[row] * factor(row))),
            ("size", column(&size)),
            ("dropped", column(&|row| direct(row, 0).dropped as f64)),
        ];
        let mut results = results(&estimates, own);
        if kind == Kind::Synthetic {
            results = results.without("synthetic");
        }
        results.into_frame(keyed.to_columns(&rows)?, predict.level)
    }

    fn fit(&self, options: &AssistedOptions, variance: bool, host: &dyn Host) -> Result<Sample> {
        let AssistedOptions { y, x, by, model } = options;
        let frame = self.projection(&[std::slice::from_ref(y), x, by].concat())?.collect()?;
        let table = Table::of_frame(&frame);
        let mut batch = Batch::new(self.design(), &table, by, variance)?;
        let rule = if *model == AssistingModel::Logistic { Rule::Share } else { Rule::Finite };
        let response = batch.numbers(y, rule)?;
        let columns = table.many(x)?;
        let (readers, complete) = batch.covariates(&columns)?;
        batch.check()?;
        match (model, readers.as_slice()) {
            (AssistingModel::Ratio, [Reader::Numbers(_)])
            | (AssistingModel::PostStratified, [Reader::Levels(..)]) => {}
            (AssistingModel::Ratio, _) => {
                return Err(Error::option("x", "must be one numeric column for a ratio"));
            }
            (AssistingModel::PostStratified, _) => {
                let problem =
                    "must be one text column for post-strata; cross several with `concat_str`";
                return Err(Error::option("x", problem));
            }
            _ => {}
        }

        let used = complete
            .rows()
            .filter(|&row| !response[row].is_nan() && batch.rows.weights[row] != 0.0);
        let used = Selection::of(used.collect(), table.height);
        let terms = Terms::new(Layout::new(&readers, used.rows())?)?;
        if used.len() < terms.names.len() {
            let names = quoted(&terms.names);
            return Err(Error::Model(format!(
                "too few rows: {} cannot determine the terms {names}",
                used.len()
            )));
        }
        let covariates = terms.read(&readers, &used)?;
        let (response, weights) = (used.gather(response), used.gather(batch.rows.weights.clone()));
        let regression =
            Regression::fit(*model, &terms.names, &covariates, (&response, &weights), host)?;
        let residual =
            |(i, y): (usize, &f64)| y - regression.predict(|j, origin| covariates[j][i] - origin);
        let items = [response.clone(), response.iter().enumerate().map(residual).collect()];
        let (sums, _) = batch.sum(2, &|item| used.scatter(items[item].clone(), f64::NAN).into());
        let estimates = self.estimates(&sums, &[Statistic::Ratio, Statistic::Total], host)?;
        let binary = sums.totals.binary[0] || *model == AssistingModel::Logistic;
        Ok(Sample { terms, regression, domains: sums.domains, estimates, binary })
    }
}

impl Sample {
    fn of_means(
        &self,
        source: &dyn Source,
        options: &AssistedOptions,
        predict: &PredictOptions,
        host: &dyn Host,
    ) -> Result<Domains> {
        let needs = Needs { terms: &self.terms, variance_scale: None };
        let (population, keyed, rows) =
            PopulationAreas::read_means(source, &options.by, &needs, predict, host)?;
        if options.by.is_empty() && keyed.codes.len() != 1 {
            return Err(Error::option(
                "by",
                format!("is needed, since `means` has {} rows", keyed.codes.len()),
            ));
        }
        population.check_shares(&needs, &keyed, &rows)?;
        let predict =
            |row| self.regression.predict(|j, origin| population.mean_from(row, j, origin));
        Ok(Domains {
            synthetic: (0..keyed.codes.len()).map(predict).collect(),
            sizes: population.sizes,
            keyed,
            rows,
        })
    }

    /// A census is a survey whose weights are all 1, and the synthetic estimates are its means.
    fn of_census(
        &self,
        source: Arc<dyn Source + Send + Sync>,
        options: &AssistedOptions,
        predict: &PredictOptions,
        host: &dyn Host,
    ) -> Result<Domains> {
        let census = Survey::of_source(
            source,
            "the census",
            SurveyOptions::builder().nulls(predict.nulls).build(),
        )?;
        let sums = census.stream((&options.by, &options.x), false, |mut batch| {
            let columns = batch.table.many(&options.x)?;
            let (readers, complete) = batch.covariates(&columns)?;
            self.terms
                .observed
                .check_covers(&Layout::new(&readers, complete.rows())?, "the census")?;
            let mut predictions = Vec::with_capacity(complete.len());
            for block in pieces(0..complete.len(), 8_192) {
                let x = self.terms.read_block(&readers, &complete, block.clone());
                predictions.extend(
                    (0..block.len()).map(|i| self.regression.predict(|j, origin| x[j][i] - origin)),
                );
            }
            Ok(batch.sum(1, &|_| complete.scatter(predictions.clone(), f64::NAN).into()))
        })?;
        let means = census.estimates(&sums, &[Statistic::Ratio], host)?;
        if let count @ 1.. = means.iter().map(|domain| domain[0].dropped).sum() {
            host.warn(&Warning::DroppedRows { count, from: "with nulls from the census" })?;
        }
        let sizes =
            Some((sums.domains.name(), means.iter().map(|domain| domain[0].size).collect()));
        let synthetic = means.iter().map(|domain| domain[0].estimate).collect();
        Ok(Domains {
            keyed: Keyed::of_each(sums.domains),
            rows: Selection::all(means.len()),
            synthetic,
            sizes,
        })
    }
}
