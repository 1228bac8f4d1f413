//! Every way to measure uncertainty that does not depend on the model: see [`Estimator`].

mod assess;
mod bootstrap;
mod interval;
mod jackknife;
mod report;

pub(crate) use assess::{Assessment, Method, assess};
pub(crate) use bootstrap::{Bootstrap, mean_squared_errors, round_of};
use faer::Mat;
pub(crate) use interval::Range;
pub(crate) use report::{Benchmark, Combination, Constraint, Report};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::host::Host;
use crate::numeric::random::Seed;

/// How the mean squared error is estimated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Mse {
    /// By a formula where the estimator has one, and otherwise by its usual resampling method.
    #[default]
    Auto,
    /// By the estimator's own formula: a model's second-order one, or the design variance.
    Analytic,
    /// A Fay-Herriot formula with the area's own residual in one `g3` term (Rao 2003, eq. 3.9).
    AreaSpecific,
    /// The same with it in both (eq. 3.10).
    FullyAreaSpecific,
    /// A Fay-Herriot estimate's error over samples, for fixed true values (Rivest and Belmonte).
    Design,
    /// By the jackknife of Jiang, Lahiri and Wan.
    Jackknife,
    /// The same, where an area counts less if it has more leverage (Chen and Lahiri).
    WeightedJackknife,
    /// The same, given the area's own data (Rao 2003, eq. 4.5).
    ConditionalJackknife,
    /// By the parametric bootstrap.
    Bootstrap,
    /// The same with its bias removed (Hall and Maiti).
    DoubleBootstrap,
    /// By a bootstrap whose unit errors are residuals with random signs.
    Wild,
    /// Not at all: `mse`, `cv`, `lower` and `upper` are null.
    None,
}

impl Mse {
    pub(crate) fn is_bootstrap(self) -> bool {
        matches!(self, Self::Bootstrap | Self::DoubleBootstrap | Self::Wild)
    }

    pub(crate) fn is_jackknife(self) -> bool {
        matches!(self, Self::Jackknife | Self::WeightedJackknife | Self::ConditionalJackknife)
    }

    /// The error for a method that does not apply `to` something, with one that does.
    pub(crate) fn refused(self, to: &str, instead: Self) -> Error {
        let name = |mse| serde_json::to_string(&mse).unwrap_or_default();
        Error::option(
            "mse",
            format!("{} does not apply to {to}; use {}", name(self), name(instead)),
        )
    }
}

/// How the intervals are made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Interval {
    /// From the estimate and its MSE or, of a posterior, with equal tails.
    #[default]
    Standard,
    /// From the bootstrap's quantiles of the standardised error (Chatterjee, Lahiri and Li).
    Bootstrap,
    /// The shortest one of a posterior.
    HighestDensity,
}

/// An MSE for each area.
#[derive(Default)]
pub(crate) struct Uncertainty {
    pub mse: Vec<f64>,
    /// Whether a correction that would have made it negative was left out. It may be empty if none was.
    pub fallback: Vec<bool>,
    /// The lower and upper bounds, if the method has its own.
    pub interval: Option<(Vec<f64>, Vec<f64>)>,
}

/// A replicate's fit, and the true values of its population.
pub(crate) type Replicate<'a> = (Box<dyn Estimator + 'a>, Vec<f64>);

/// A fitted model of some areas' values.
pub(crate) trait Estimator: Send + Sync {
    fn estimates(&self) -> Vec<f64>;

    /// Their MSE if the parameters were known: given each area's own data, or on average over them.
    fn variances(&self, conditional: bool) -> Vec<f64>;

    /// NaN for an area whose data are not used.
    fn direct(&self) -> Vec<f64>;

    /// The estimates without the areas' own data, and the weight of those if that is one number.
    fn synthetic_and_shrinkage(&self) -> (Vec<f64>, Option<Vec<f64>>);

    fn range(&self) -> Range {
        Range::REAL
    }

    /// The method for `Mse::Auto`.
    fn usual_mse(&self) -> Mse;

    /// Refuses a method that does not apply.
    fn check(&self, mse: Mse) -> Result<()>;

    /// By a formula that [`check`](Self::check) accepts, with any intervals at this level.
    fn formula(&self, mse: Mse, _level: f64, _host: &dyn Host) -> Result<Uncertainty> {
        Err(mse.refused("this model", self.usual_mse()))
    }

    /// If the analytic errors are independent but for those of the coefficients, a row for each area
    /// whose products with the others are the covariances.
    fn loadings(&self) -> Option<Mat<f64>> {
        None
    }

    /// Draws a population from the fit and a sample from that, and fits the model again.
    fn replicate(&self, seed: Seed) -> Result<Replicate<'_>>;

    /// The errors of such a fit's estimates, if there is a quicker way to them than through the fit.
    fn quick_errors(&self, _: Seed) -> Option<Result<Vec<f64>>> {
        None
    }

    /// For a jackknife, that of each sampled area in the regression.
    fn leverages(&self) -> Result<Vec<f64>> {
        Err(Mse::Jackknife.refused("this model", self.usual_mse()))
    }

    /// The same data, with parameters that are estimated without some of those areas.
    fn without(&self, _deleted: &dyn Fn(usize) -> bool) -> Result<Box<dyn Estimator + '_>> {
        Err(Mse::Jackknife.refused("this model", self.usual_mse()))
    }
}

/// Says where an error came from.
pub(crate) fn in_replicate(error: Error) -> Error {
    Error::Convergence(format!(
        "a bootstrap replicate failed, which another `mse` or a simpler model may avoid: {error}"
    ))
}
