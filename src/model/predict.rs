//! The options of a prediction.

use bon::Builder;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::frame::options::{Input, Nulls, Options};
use crate::frame::results::Results;
use crate::mixed::Estimates;
use crate::unit::prediction::Quantity;

const DEFAULT_LEVEL: f64 = 0.95;

/// How the mean squared error is estimated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Mse {
    /// By the second-order formula that goes with the fitting method.
    #[default]
    Analytic,
    /// Not at all: `mse`, `cv`, `lower` and `upper` are null.
    None,
}

/// What to predict, and how to state its uncertainty.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PredictOptions {
    /// How the mean squared error is estimated.
    #[builder(default)]
    pub mse: Mse,
    /// The coverage of the intervals, 0.95 unless given.
    #[builder(default = DEFAULT_LEVEL)]
    pub level: f64,
    /// Unit-level models: the column, beside the means, that holds each area's number of units.
    #[builder(into)]
    pub size: Option<Input>,
    /// Unit-level models: the mean or the total.
    #[builder(default)]
    pub quantity: Quantity,
    /// Unit-level models: what happens to incomplete rows of the population.
    #[builder(default)]
    pub nulls: Nulls,
}

impl Default for PredictOptions {
    fn default() -> Self {
        Self::builder().build()
    }
}

impl Options for PredictOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        self.size.iter_mut().collect()
    }

    fn check(&self) -> Result<()> {
        if !(self.level > 0.0 && self.level < 1.0) {
            let problem = format!("must lie between 0 and 1, as 0.95 does, but is {}", self.level);
            return Err(Error::option("level", problem));
        } else if self.mse == Mse::None && self.level != DEFAULT_LEVEL {
            return Err(Error::option("level", "does not apply, since there is no `mse`"));
        }
        Ok(())
    }
}

impl PredictOptions {
    pub(crate) fn check_area_level(&self) -> Result<()> {
        let for_units = [
            ("size", self.size.is_some()),
            ("quantity", self.quantity != Quantity::default()),
            ("nulls", self.nulls != Nulls::default()),
        ];
        match for_units.into_iter().find(|(_, given)| *given) {
            Some((option, _)) => Err(Error::option(
                option,
                "does not apply to the predictions of an area-level model",
            )),
            None => self.check(),
        }
    }

    /// The result columns of a mixed model, for areas with `n` sampled units.
    pub(crate) fn results(&self, mut estimates: Estimates, n: Vec<f64>) -> Results {
        if self.mse == Mse::None {
            estimates.mse.fill(f64::NAN);
        }
        let Estimates { estimate, mse, sampled, direct, synthetic, shrinkage } = estimates;
        let own = MIXED_COLUMNS.into_iter().zip([direct, synthetic, shrinkage]).collect();
        Results { estimate, mse, n, sampled, own }
    }
}

/// What a mixed model adds to the common result columns.
pub(crate) const MIXED_COLUMNS: [&str; 3] = ["direct", "synthetic", "shrinkage"];
