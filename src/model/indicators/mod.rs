//! Indicators of a nested-error fit over a census, from their options to a frame.

mod census;
mod domains;
mod indicator;
mod options;
mod output;
mod own;
pub(crate) mod remote;
mod survey;

use census::{CensusReader, Columns};
pub use indicator::{CustomIndicator, Indicator, PovertyLine};
pub use options::{IndicatorMethod, IndicatorOptions};
use output::Outcome;
pub(crate) use own::OwnIndicators;
use polars::prelude::DataFrame;
use survey::{SurveyRows, settle_lines};

use super::nested_error::{Intercepts, NestedError};
use super::predict::{Mse, PredictOptions};
use crate::error::{Error, Result};
use crate::frame::options::{Input, refuse_unless};
use crate::frame::source::Source;
use crate::host::{Host, Stage};
use crate::numeric::random::Seed;
use crate::poverty::{Measure, Study};
use crate::resample::Interval;
use crate::unit::prediction::Quantity;
use crate::unit::replicate::Draws;

#[cfg(feature = "lazy")]
impl NestedError {
    /// Empirical best estimates of poverty and inequality, from a census with a row for each unit.
    ///
    /// There is a row for each domain and indicator. The census is streamed, and read again for
    /// each round of the bootstrap.
    pub fn indicators(
        &self,
        census: polars::prelude::LazyFrame,
        options: &IndicatorOptions,
    ) -> Result<DataFrame> {
        self.indicators_of(&census, None, options, options, &crate::frame::lazy::Program)
    }

    /// The same, given the rows that the model was fitted to, with the columns that a benchmark or
    /// a weighted median needs.
    pub fn indicators_with_survey(
        &self,
        census: polars::prelude::LazyFrame,
        survey: polars::prelude::LazyFrame,
        options: &IndicatorOptions,
    ) -> Result<DataFrame> {
        self.indicators_of(&census, Some(&survey), options, options, &crate::frame::lazy::Program)
    }
}

impl NestedError {
    pub(crate) fn indicators_of(
        &self,
        census: &dyn Source,
        survey: Option<&dyn Source>,
        options: &IndicatorOptions,
        own: &dyn OwnIndicators,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        let model = self.intercepts("indicators")?;
        let job = Job { model, census, survey, options, own, synthetic: false };
        job.run(host)?.indicators(options.level)
    }
}

/// The mean or the total of a fit under which it depends on each unit's covariates.
pub(super) fn predict(
    model: &Intercepts,
    census: &dyn Source,
    predict: &PredictOptions,
    host: &dyn Host,
) -> Result<DataFrame> {
    let interval = [("interval", predict.interval != Interval::Standard)];
    refuse_unless(false, &interval, "to a census under a `transform` or `variance_x`")?;
    let PredictOptions { mse, level, quantity, nulls, replicates, seed, .. } = *predict;
    let indicators =
        vec![if quantity == Quantity::Total { Indicator::Total } else { Indicator::Mean }];
    let options =
        &IndicatorOptions { indicators, mse, level, nulls, replicates, seed, ..Default::default() };
    let job = Job { model, census, survey: None, options, own: options, synthetic: true };
    job.run(host)?.prediction(&model.fit.model, predict)
}

struct Job<'a> {
    model: &'a Intercepts,
    census: &'a dyn Source,
    survey: Option<&'a dyn Source>,
    options: &'a IndicatorOptions,
    own: &'a dyn OwnIndicators,
    /// Whether estimates without the sample's effects are wanted too.
    synthetic: bool,
}

impl Job<'_> {
    fn method(&self) -> Result<IndicatorMethod> {
        match (self.options.method, self.model.fit.units.is_some()) {
            (Some(IndicatorMethod::LinkedEb), false) => {
                Err(Error::option("method", "\"linked_eb\" needs a fit with a `unit` key"))
            }
            (Some(method), _) => Ok(method),
            (None, true) => Ok(IndicatorMethod::LinkedEb),
            (None, false) => Ok(IndicatorMethod::CensusEb),
        }
    }

    fn check_survey(&self) -> Result<()> {
        let (options, wild) = (self.options, self.options.mse == Mse::Wild);
        let relative = options.poverty_line.iter().any(PovertyLine::is_relative);
        if self.survey.is_none() && options.benchmark.is_some() {
            let problem =
                "is needed for the direct estimates of a `benchmark`; pass the sample again";
            return Err(Error::option("survey", problem));
        }
        refuse_unless(
            wild || relative || options.benchmark.is_some(),
            &[("survey", self.survey.is_some())],
            "without a `benchmark`, a share of the median or a wild bootstrap",
        )
    }

    /// The keys of each reported level, and those of a cell.
    fn keys(&self) -> Result<(Vec<Vec<Input>>, Vec<Input>)> {
        let (model, options) = (&self.model.options, self.options);
        let levels = options.by.clone().unwrap_or_else(|| vec![model.area.clone()]);
        let mut keys = model.group();
        for level in levels.iter().chain(&options.benchmark) {
            for (i, key) in level.iter().enumerate() {
                if level[..i].contains(key) {
                    return Err(Error::column(&key.name, "is given twice as a key"));
                }
                keys.extend((!keys.contains(key)).then(|| key.clone()));
            }
        }
        Ok((levels, keys))
    }

    fn run(&self, host: &dyn Host) -> Result<Outcome> {
        let Self { model, options, own, .. } = *self;
        let (request, method, (levels, keys)) = (options.request()?, self.method()?, self.keys()?);
        self.check_survey()?;
        let mut measures = request.measures.iter().zip(&request.names);
        if let Some((_, name)) = measures.find(|pair| matches!(pair.0, Measure::Simulated(_)))
            && self.census.cluster().is_some()
        {
            let problem = format!(
                "`{name}` cannot be distributed, since it is simulated from all of an area's units \
                 at once; the mean, the total and the poverty measures can"
            );
            return Err(Error::option("indicators", problem));
        }
        let survey =
            self.survey.map(|rows| SurveyRows::read(rows, model, (options, &request.lines), host));
        let survey = survey.transpose()?;
        let relative = request.lines.iter().any(PovertyLine::is_relative).then_some("poverty_line");
        let needs_rows = relative.or((options.mse == Mse::Wild).then_some("mse"));
        let fit = model.with_rows(needs_rows.filter(|_| survey.is_none()), host)?;
        let fit = survey.as_ref().map_or(&*fit, |survey| &survey.fit);
        let lines = settle_lines(&request.lines, (fit, survey.as_ref()), options)?;
        let units = fit.units.as_ref().filter(|_| method == IndicatorMethod::LinkedEb);
        let draws = match options.mse {
            Mse::None => None,
            Mse::Wild => Some(Draws::Wild),
            _ if units.is_some() || options.benchmark.is_some() => Some(Draws::Values),
            _ => Some(Draws::Fits),
        };
        if draws.is_some() {
            self.census.expect_rereading()?;
        }
        let columns = Columns {
            model: model.options.clone(),
            options: options.clone(),
            keys,
            lines: lines.clone(),
            terms: [fit.terms.clone(), fit.variance_terms.clone()],
            areas: fit.areas.clone(),
            groups: fit.groups.clone(),
            units: units.cloned(),
        };
        let mut census = CensusReader::new(self.census, columns, own)?;

        let study = Study {
            model: &fit.model,
            measures: &request.measures,
            statistics: &request.statistics,
            own: request.own,
            lines: lines.len(),
            conditional: method != IndicatorMethod::Ell,
            simulations: options.simulations,
            seed: Seed::new(options.seed),
        };
        // The first pass also finds the probability that a transform cuts off.
        let transform = fit.model.fit.predictor.transform;
        let cut = transform.range() != (f64::NEG_INFINITY, f64::INFINITY);
        let measures = [&request.measures, &[Measure::Cut][..usize::from(cut)]].concat();
        let (first, steps) =
            (Study { measures: &measures, ..study }, draws.map_or(1, |_| 1 + options.replicates));
        let mut pass = first.first_pass(&mut census, self.synthetic, host)?;
        census.check(fit, &pass.tallies.cells, host)?;
        let mut domains = census.domains(fit, &levels, &pass.tallies.cells);
        if let (Some(keys), Some(survey)) = (&options.benchmark, &survey) {
            domains.reporting.benchmark = Some(census.benchmark(keys, survey, host)?);
        }
        let figures =
            first.figures(&pass, &domains.reporting, &census, &Stage::new(host, 0..1, steps))?;
        let cells = std::mem::take(&mut pass.tallies.cells);
        drop(pass);

        let mut outcome =
            Outcome::new(&request, &lines, domains, figures, (transform, method), host)?;
        if let Some(draws) = draws {
            let (reporting, stage) =
                (&outcome.domains.reporting, Stage::new(host, 1..steps, steps));
            outcome.mse = Some(study.mse(
                &mut census,
                (&cells, reporting),
                (draws, options.replicates),
                &outcome.estimate,
                &stage,
            )?);
        }
        outcome.check(&request, host).map(|()| outcome)
    }
}
