//! The unit-level models beyond the nested-error one. Each holds its rows, and is a [`UnitModel`].

pub(crate) mod direct;
pub(crate) mod glmm;
pub(crate) mod informative;
pub(crate) mod m_quantile;
pub(crate) mod multivariate;
mod plain;
pub(crate) mod robust;
pub(crate) mod slopes;
pub(crate) mod two_part;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::diagnostics::Examine;
use crate::error::{Error, Result, Warning};
use crate::host::Host;
use crate::mixed::{Combinations, Fitted};
use crate::numeric::parallel::map_polling;
use crate::numeric::random::Seed;
use crate::resample::{Estimator, Mse, Range, Replicate, Uncertainty};
use crate::unit::clustered::Cells;

/// An area's result. NaN stands for what does not exist.
#[derive(Clone, Copy)]
pub(crate) struct Predicted {
    pub estimate: f64,
    /// Its MSE if the parameters were known.
    pub variance: f64,
    pub synthetic: f64,
    pub shrinkage: f64,
    /// The sample's own mean.
    pub direct: f64,
}

impl Predicted {
    const NOTHING: Self = Self {
        estimate: f64::NAN,
        variance: f64::NAN,
        synthetic: f64::NAN,
        shrinkage: f64::NAN,
        direct: f64::NAN,
    };
}

pub(crate) type Shared = Arc<dyn UnitModel>;

/// A population is given as each area's cells. Where there are several responses, each area has a result
/// for one after another.
pub(crate) trait UnitModel: Examine + Send + Sync {
    fn fitted(&self) -> Fitted<Combinations>;

    /// The cells in the form that the other methods take. It is made once, and serves every replicate.
    fn prepare(&self, cells: Cells) -> Cells {
        cells
    }

    fn predict(&self, population: &[Cells], host: &dyn Host) -> Result<Vec<Predicted>>;

    /// The MSEs that it has: the first is the default.
    fn methods(&self) -> &'static [Mse] {
        &[Mse::Bootstrap, Mse::DoubleBootstrap]
    }

    /// The analytic one, if that is among them.
    fn formula(&self, _: &[Cells], _: &dyn Host) -> Result<Vec<f64>> {
        Err(Mse::Analytic.refused("this model", Mse::Bootstrap))
    }

    /// The fit to a sample from a population that is drawn from this fit, and that population's values.
    fn replicate(&self, _: &[Cells], _: Seed) -> Result<(Shared, Vec<f64>)> {
        Err(Mse::Bootstrap.refused("this model", Mse::Analytic))
    }

    /// The same data, with parameters that are estimated without some of the areas.
    fn without(&self, _: &dyn Fn(usize) -> bool) -> Result<Shared> {
        Err(Mse::Jackknife.refused("this model", Mse::Bootstrap))
    }

    fn range(&self) -> Range {
        Range::REAL
    }
}

/// Of each area that has units, on several threads if there are many cells.
fn of_each(
    population: &[Cells],
    predict: impl Fn(&Cells) -> Predicted + Sync,
    host: &dyn Host,
) -> Result<Vec<Predicted>> {
    let one = |cells: &Cells| if cells.size() > 0.0 { predict(cells) } else { Predicted::NOTHING };
    match population.iter().map(|cells| cells.counts.len()).sum::<usize>() > 20_000 {
        true => map_polling(population.len(), |i| one(&population[i]), host),
        false => Ok(population.iter().map(one).collect()),
    }
}

/// The mean of an area's unsampled units and its variance, from those of all `size` and of the `n` sampled.
fn unsampled((whole, size): ((f64, f64), f64), (sample, n): ((f64, f64), f64)) -> (f64, f64) {
    let (all, part) = (size / (size - n), n / (size - n));
    match size > n {
        true => (
            (all * whole.0 - part * sample.0).max(0.0),
            (all * all * whole.1 - part * part * sample.1).max(0.0),
        ),
        false => (0.0, 0.0),
    }
}

/// How often a bootstrap draws one replicate before it gives up.
const MOST_TRIES: usize = 20;

/// A model's predictions of a population, as the resampling methods see them.
pub(crate) struct Predictions<'a> {
    model: Shared,
    population: &'a [Cells],
    results: Vec<Predicted>,
    /// The number of the sample's areas.
    sampled: usize,
    /// The bootstrap samples that had no fit, and were drawn again.
    redrawn: Arc<AtomicU64>,
}

impl<'a> Predictions<'a> {
    /// The population has been prepared.
    pub fn new(
        model: Shared,
        population: &'a [Cells],
        sampled: usize,
        host: &dyn Host,
    ) -> Result<Self> {
        Ok(Self {
            results: model.predict(population, host)?,
            model,
            population,
            sampled,
            redrawn: Arc::default(),
        })
    }

    pub fn warning(&self) -> Option<Warning> {
        Some(self.redrawn.load(Relaxed)).filter(|&count| count > 0).map(Warning::Redrawn)
    }

    fn column(&self, figure: fn(&Predicted) -> f64) -> Vec<f64> {
        self.results.iter().map(figure).collect()
    }

    fn under(&self, model: Shared) -> Result<Box<dyn Estimator + 'a>> {
        let new = Self::new(model, self.population, self.sampled, &crate::host::Silent)?;
        Ok(Box::new(Self { redrawn: Arc::clone(&self.redrawn), ..new }))
    }
}

impl Estimator for Predictions<'_> {
    fn estimates(&self) -> Vec<f64> {
        self.column(|area| area.estimate)
    }

    fn variances(&self, _: bool) -> Vec<f64> {
        self.column(|area| area.variance)
    }

    fn direct(&self) -> Vec<f64> {
        self.column(|area| area.direct)
    }

    fn synthetic_and_shrinkage(&self) -> (Vec<f64>, Option<Vec<f64>>) {
        let shrinkage = self.column(|area| area.shrinkage);
        (
            self.column(|area| area.synthetic),
            shrinkage.iter().any(|value| !value.is_nan()).then_some(shrinkage),
        )
    }

    fn range(&self) -> Range {
        self.model.range()
    }

    fn usual_mse(&self) -> Mse {
        self.model.methods()[0]
    }

    fn check(&self, mse: Mse) -> Result<()> {
        match self.model.methods() {
            methods if methods.contains(&mse) => Ok(()),
            [Mse::Analytic] => Err(Error::option(
                "mse",
                "this estimator has only its conditional formula, for single areas; groups and benchmarks \
                 need mse=None",
            )),
            methods => Err(mse.refused("this model", methods[0])),
        }
    }

    fn formula(&self, _: Mse, _: f64, host: &dyn Host) -> Result<Uncertainty> {
        Ok(Uncertainty {
            mse: self.model.formula(self.population, host)?,
            ..Uncertainty::default()
        })
    }

    /// The survey's own sample had a fit, so its error is that among the samples which have one.
    fn replicate(&self, seed: Seed) -> Result<Replicate<'_>> {
        let mut drawn = self.model.replicate(self.population, seed);
        for attempt in 1..MOST_TRIES {
            if matches!(drawn, Err(Error::Model(_) | Error::Convergence(_))) {
                self.redrawn.fetch_add(1, Relaxed);
                drawn = self.model.replicate(self.population, seed.child(attempt));
            }
        }
        let (model, truths) = drawn?;
        Ok((self.under(model)?, truths))
    }

    /// Only their number is used, since no model here has a weighted jackknife.
    fn leverages(&self) -> Result<Vec<f64>> {
        Ok(vec![(self.sampled as f64).recip(); self.sampled])
    }

    fn without(&self, deleted: &dyn Fn(usize) -> bool) -> Result<Box<dyn Estimator + '_>> {
        self.under(self.model.without(deleted)?)
    }
}
