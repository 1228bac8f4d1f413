//! Hierarchical Bayes models, from their options to frames.

pub(crate) mod area_level;
mod output;
pub(crate) mod unit_level;

use std::fmt::{self, Debug};
use std::sync::Arc;

use bon::Builder;
use polars::prelude::{Column, DataFrame};
use serde::{Deserialize, Serialize};

use super::checks::diagnose::{Findings, Given};
use super::checks::tallies::Tallies;
use super::fit::{Counts, FitSummary};
use super::population::Known;
use super::predict::{PredictOptions, check_count};
use super::publish::Frames;
use super::saved::Data;
use super::unit_rows::{Placed, UnitRows};
use crate::diagnostics::{Evidence, Examine};
use crate::error::{Error, Result, Warning, quoted};
use crate::frame::keys::Keys;
use crate::frame::options::refuse_unless;
use crate::frame::results::with_floats;
use crate::host::Host;
use crate::mixed::{Combinations, Fitted};
use crate::numeric::random::Seed;
use crate::posterior::chains::Settings;
use crate::posterior::convergence::Convergence;
use crate::posterior::prior::Prior;
use crate::posterior::{Posterior, predictive};

const MOST_CHAINS: usize = 64;

/// How many draws are made of a posterior.
#[derive(Clone, Copy, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Sampling {
    /// The number of chains, 4 unless given.
    #[builder(default = 4)]
    pub chains: usize,
    /// The draws that each keeps, 2,000 unless given.
    #[builder(default = 2_000)]
    pub draws: usize,
    /// Those that it makes before them, 1,000 unless given.
    #[builder(default = 1_000)]
    pub warmup: usize,
    /// Of the random numbers.
    #[builder(default)]
    pub seed: u64,
}

impl Default for Sampling {
    fn default() -> Self {
        Self::builder().build()
    }
}

impl Sampling {
    fn settings(self) -> Result<Settings> {
        let Self { chains, draws, warmup, seed } = self;
        check_count("draws", draws).and(check_count("warmup", warmup))?;
        if !(1..=MOST_CHAINS).contains(&chains) {
            return Err(Error::option("chains", format!("must be from 1 to {MOST_CHAINS}")));
        } else if let Some((option, _)) =
            [("draws", draws), ("warmup", warmup)].into_iter().find(|o| o.1 < 20)
        {
            return Err(Error::option(option, "must be at least 20"));
        }
        Ok(Settings { chains, draws, warmup, seed: Seed::new(seed) })
    }

    /// The same, for a model that needs no chain to warm up.
    fn exact(self) -> Result<Settings> {
        let warmup = [("warmup", self.warmup != Self::default().warmup)];
        refuse_unless(false, &warmup, "to a model that is solved by quadrature")?;
        self.settings()
    }
}

/// What every such fit holds.
#[derive(Clone)]
pub(crate) struct Core {
    posterior: Arc<dyn Posterior>,
    level: Arc<Level>,
    pub data: Data,
    seed: Seed,
    convergence: Vec<Convergence>,
}

enum Level {
    /// With the keys of the posterior's areas, and those of them that have an observation.
    Areas { all: Placed, areas: Keys, observed: Vec<usize> },
    /// With whether a population's means will do, and the terms that are the areas' own.
    Units { rows: UnitRows, linear: bool, of_areas: Vec<usize> },
}

impl Debug for Core {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} draws", self.posterior.parameters().draws.len())
    }
}

/// What is asked of a posterior.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Output {
    Estimates,
    Draws,
    Ranks,
}

/// A population, and what else a prediction is given.
pub(crate) type Request<'a> = (Option<&'a Known>, Frames<'a>, &'a PredictOptions);

impl Core {
    fn new(
        title: String,
        posterior: impl Posterior + 'static,
        (level, data, counts): (Level, Data, Counts),
        settings: Settings,
        host: &dyn Host,
    ) -> Result<(Self, FitSummary)> {
        let parameters = posterior.parameters();
        let (names, moments, exact) =
            (&parameters.names, parameters.moments(), parameters.exact.is_some());
        let convergence = parameters.convergence(host)?;
        let poor =
            names.iter().zip(&convergence).filter(|pair| !exact && pair.1.is_poor(settings.chains));
        let (poor, mut warnings): (Vec<_>, _) =
            (poor.map(|pair| pair.0).collect(), parameters.warnings.clone());
        warnings.extend((!poor.is_empty()).then(|| Warning::PoorMixing(quoted(&poor))));
        let (values, variances) = moments[..parameters.coefficients].iter().copied().unzip();
        let fitted = Fitted {
            coefficients: Combinations { values, variances },
            parameters: names
                .iter()
                .cloned()
                .zip(moments.iter().map(|m| m.0))
                .skip(parameters.coefficients)
                .collect(),
            log_likelihood: 0.0,
            iterations: 0,
            on_boundary: false,
            warnings,
        };
        let how = match exact {
            true => "by quadrature".into(),
            false => format!("from {} chains of {} draws", settings.chains, settings.draws),
        };
        let mut summary =
            FitSummary::new(format!("Bayesian {title}, {how}"), &fitted, names, counts, host)?;
        (summary.log_likelihood, summary.converged, summary.simulated) = (
            None,
            fitted.warnings.iter().all(|warning| *warning == Warning::PriorConflict),
            !exact,
        );
        let (posterior, level) = (Arc::new(posterior), Arc::new(level));
        Ok((Self { posterior, level, data, seed: settings.seed, convergence }, summary))
    }

    /// A row for each `parameter`.
    pub fn convergence(&self) -> Result<DataFrame> {
        let parameters = self.posterior.parameters();
        let (means, sds) = parameters
            .moments()
            .into_iter()
            .map(|(mean, variance)| (mean, variance.sqrt()))
            .unzip();
        let column =
            |j: usize| self.convergence.iter().map(|figures| figures.figures()[j]).collect();
        let figures = Convergence::COLUMNS.into_iter().zip((0..).map(column));
        let names = vec![Column::new("parameter".into(), &parameters.names)];
        with_floats(names, [("estimate", means), ("std_error", sds)].into_iter().chain(figures))
    }

    /// A row for each `chain` and `draw`, and a column for each parameter.
    pub fn parameter_draws(&self) -> Result<DataFrame> {
        let parameters = self.posterior.parameters();
        let columns = parameters
            .names
            .iter()
            .enumerate()
            .map(|(j, name)| (&**name, parameters.draws.of(j).to_vec()));
        with_floats(self.numbering(1), columns)
    }

    /// The columns `chain` and `draw`, this many times over.
    fn numbering(&self, times: usize) -> Vec<Column> {
        let draws = &self.posterior.parameters().draws;
        let (places, length) = (
            (0..draws.len() as i32).cycle().take(times * draws.len()),
            (draws.len() / draws.chains) as i32,
        );
        let (chains, numbers): (Vec<_>, Vec<_>) = places.map(|s| (s / length, s % length)).unzip();
        vec![Column::new("chain".into(), chains), Column::new("draw".into(), numbers)]
    }

    fn tallies(&self) -> Tallies {
        match &*self.level {
            Level::Areas { all, .. } => Tallies::of_used(&all.keys, all.sampled.iter().copied()),
            Level::Units { rows, .. } => rows.tallies(),
        }
    }

    fn findings(&self, given: Given, host: &dyn Host) -> Result<Findings> {
        let unused = [("data", given.data.is_some()), ("neighbors", given.neighbors.is_some())];
        refuse_unless(false, &unused, "to a Bayesian fit")?;
        match &*self.level {
            Level::Areas { areas, observed, .. } => {
                Findings::new(self, given, |_| areas.to_columns(observed), areas, host)
            }
            Level::Units { rows, .. } => {
                Findings::new(self, given, |_| rows.keys(), &rows.areas, host)
            }
        }
    }
}

impl Examine for Core {
    fn evidence(&self, host: &dyn Host) -> Result<Evidence> {
        let shape = match &*self.level {
            Level::Areas { areas, observed, .. } => (areas.values.len(), observed.len()),
            Level::Units { rows, .. } => (rows.data.areas(), rows.data.y.len()),
        };
        predictive::evidence(&*self.posterior, shape, self.seed.child(2), host)
    }
}

/// A Bayesian fit, whatever its model.
pub(crate) trait Bayesian {
    #[cfg_attr(not(feature = "python"), expect(dead_code))]
    fn core(&self) -> &Core;

    fn with_prior(&self, prior: Prior, host: &dyn Host) -> Result<Core>;

    /// The estimates under each prior, one after another.
    fn under_priors(
        &self,
        priors: &[Prior],
        request: Request,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        let mut all: Option<DataFrame> = None;
        for &prior in priors {
            let frame = self.with_prior(prior, host)?.output(Output::Estimates, request, host)?;
            let label = match prior {
                Prior::InverseGamma(shape, scale) => format!("inverse_gamma({shape}, {scale})"),
                Prior::HalfNormal(scale) => format!("half_normal({scale})"),
                _ => super::catalogue::to_json(&prior)?.replace('"', ""),
            };
            let labels = vec![Column::new("prior".into(), vec![label; frame.height()])];
            let frame = crate::frame::results::beside_keys(labels, frame.into_columns())?;
            all = Some(all.map_or(Ok(frame.clone()), |all| all.vstack(&frame))?);
        }
        all.ok_or_else(|| Error::option("priors", "must hold a prior or more"))
    }
}

/// Defines the class of a model whose options have `fn posterior`. A unit-level one names its `population`.
macro_rules! bayes_model {
    ($(#[$doc:meta])* $name:ident, $options:ty $(, neighbors: $neighbors:ident)? $(, population: $population:ident)?) => {
        $(#[$doc])*
        #[derive(Clone, Debug)]
        pub struct $name {
            options: $options,
            summary: $crate::FitSummary,
            core: super::Core,
        }

        impl $crate::model::catalogue::Fitting for $name {
            type Options = $options;

            fn fit_source(source: &dyn Source, neighbors: Option<&dyn Source>, options: $options, host: &dyn Host) -> Result<Self> {
                $crate::frame::options::require_area(&options.area).and(options.prior.check())?;
                let (core, summary) = options.posterior(source, neighbors, host)?;
                Ok(Self { options, summary, core })
            }

            fn model(&self) -> &dyn $crate::model::catalogue::Model {
                self
            }
        }

        impl $crate::model::catalogue::Model for $name {
            fn data(&self, _: bool) -> Result<$crate::model::saved::Data> {
                Ok(self.core.data.clone())
            }

            fn estimate(
                &self,
                population: Option<&super::Known>,
                frames: super::Frames,
                options: &$crate::PredictOptions,
                host: &dyn Host,
            ) -> Result<DataFrame> {
                self.core.output(super::Output::Estimates, (population, frames, options), host)
            }

            fn examine(&self, given: super::Given, host: &dyn Host) -> Result<super::Findings> {
                self.core.findings(given, host)
            }

            fn fitness(&self, host: &dyn Host) -> Result<$crate::diagnostics::Fitness> {
                Ok($crate::diagnostics::Examine::evidence(&self.core, host)?.fitness)
            }

            fn tallies(&self) -> super::Tallies {
                self.core.tallies()
            }

            fn bayesian(&self) -> Option<&dyn super::Bayesian> {
                Some(self)
            }
        }

        impl super::Bayesian for $name {
            fn core(&self) -> &super::Core {
                &self.core
            }

            fn with_prior(&self, prior: Prior, host: &dyn Host) -> Result<super::Core> {
                let mut options = self.options.clone();
                options.prior = prior;
                Ok(<Self as $crate::model::catalogue::Fitting>::restore(options, self.core.data.clone(), host)?.core)
            }
        }

        impl $name {
            /// The posterior means and standard deviations, and the record of the fit.
            pub fn summary(&self) -> &$crate::FitSummary {
                &self.summary
            }

            /// The options that it was fitted with.
            pub fn options(&self) -> &$options {
                &self.options
            }

            /// A row for each `parameter`: `estimate`, `std_error`, `mc_error`, `ess_bulk`, `ess_tail` and
            /// `r_hat`.
            pub fn convergence(&self) -> Result<DataFrame> {
                self.core.convergence()
            }

            /// A row for each `chain` and `draw`, and a column for each parameter.
            pub fn parameter_draws(&self) -> Result<DataFrame> {
                self.core.parameter_draws()
            }
        }

        #[cfg(feature = "lazy")]
        impl $name {
            /// Fits the model.
            pub fn fit(data: polars::prelude::LazyFrame, options: &$options) -> Result<Self> {
                $crate::model::catalogue::Fitting::fit_source(&data, None, options.clone(), &$crate::frame::lazy::Program)
            }

            $(/// The same with spatial effects, given a row for each `area` and each `neighbor` of it.
            pub fn fit_with_neighbors(data: polars::prelude::LazyFrame, $neighbors: polars::prelude::LazyFrame, options: &$options) -> Result<Self> {
                $crate::model::catalogue::Fitting::fit_source(&data, Some(&$neighbors), options.clone(), &$crate::frame::lazy::Program)
            })?

            fn output(&self, what: super::Output, known: Option<super::Known>, options: &$crate::PredictOptions) -> Result<DataFrame> {
                self.core.output(what, (known.as_ref(), options.frames(), options), &$crate::frame::lazy::Program)
            }

            /// Each area's posterior mean, variance and interval, sorted by key.
            pub fn predict(&self, $($population: $crate::Population,)? options: &$crate::PredictOptions) -> Result<DataFrame> {
                self.output(super::Output::Estimates, None$(.or(Some($population.into())))?, options)
            }

            /// The `value` of each of those in each `chain` and `draw`.
            pub fn draws(&self, $($population: $crate::Population,)? options: &$crate::PredictOptions) -> Result<DataFrame> {
                self.output(super::Output::Draws, None$(.or(Some($population.into())))?, options)
            }

            /// Their `rank`, `mean_rank` and its interval, `ordered_mean` and `triple_goal` estimate.
            pub fn ranks(&self, $($population: $crate::Population,)? options: &$crate::PredictOptions) -> Result<DataFrame> {
                self.output(super::Output::Ranks, None$(.or(Some($population.into())))?, options)
            }

            /// The estimates after a new fit under each `prior`.
            pub fn sensitivity(&self, priors: &[Prior], $($population: $crate::Population,)? options: &$crate::PredictOptions) -> Result<DataFrame> {
                let known: Option<super::Known> = None$(.or(Some($population.into())))?;
                let request = (known.as_ref(), options.frames(), options);
                super::Bayesian::under_priors(self, priors, request, &$crate::frame::lazy::Program)
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(&self.summary, f)
            }
        }
    };
}

/// Defines options that have the fields of every model, and some of their own.
macro_rules! bayes_options {
    ($(#[$doc:meta])* $name:ident, $y:literal, { $($own:tt)* }) => {
        $crate::model::catalogue::model_options!($(#[$doc])* $name, $y, {
            $($own)*
            /// On the variance of the area effects.
            #[builder(default)]
            #[serde(default)]
            pub prior: Prior,
            /// The chains, their lengths and their seed.
            #[builder(default)]
            #[serde(default)]
            pub sampling: super::Sampling,
        });
    };
}

use {bayes_model, bayes_options};

/// Refuses a prior that is not proper, or that is another model's.
fn require_proper(prior: Prior) -> Result<()> {
    match prior {
        Prior::Auto | Prior::HalfNormal(_) | Prior::InverseGamma(..) => Ok(()),
        Prior::Flat => Err(prior.refused(
            "a model with a link, whose posterior it can make improper, since the likelihood need not \
             vanish as the variance grows",
        )),
        _ => Err(prior.refused("this model")),
    }
}
