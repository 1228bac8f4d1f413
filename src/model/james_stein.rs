//! James-Stein estimates, from columns to result columns.

use bon::Builder;
use serde::{Deserialize, Serialize};

use super::areas::{DirectColumns, DirectRows, RowEstimator, UnusableVariance};
use super::predict::{DEFAULT_LEVEL, Mse, check_uncertainty};
use crate::area::james_stein::{Centre, james_stein};
use crate::error::Result;
use crate::frame::keys::Keyed;
use crate::frame::options::{Input, Nulls, Options, inputs, refuse_unless, require_positive};
use crate::frame::results::Results;
use crate::frame::screen::{Rule, Screen};
use crate::frame::table::Table;
use crate::host::Host;
use crate::mixed::Estimates;

/// Direct estimates, and what to shrink them towards: a guess, a regression, or else their mean.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct JamesSteinOptions {
    /// The direct estimates. A null marks an unsampled area.
    #[builder(into)]
    pub y: Input,
    /// Their sampling variances.
    #[builder(into)]
    pub variance: Input,
    /// A value for each area that was not taken from these estimates.
    #[builder(into)]
    pub guess: Option<Input>,
    /// The covariates. An intercept is always added.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub x: Vec<Input>,
    /// The most standard errors by which an estimate may move.
    pub limit: Option<f64>,
    /// What happens where `variance` is zero or null and `y` is not null.
    #[builder(default)]
    #[serde(default)]
    pub unusable_variance: UnusableVariance,
    /// What happens to incomplete rows.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
    /// Whether there is an MSE.
    #[builder(default)]
    #[serde(default)]
    pub mse: Mse,
    /// The coverage of the intervals, 0.95 unless given.
    #[builder(default = DEFAULT_LEVEL)]
    #[serde(default = "super::predict::default_level")]
    pub level: f64,
}

impl Options for JamesSteinOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self { y, variance, guess, x, .. } = self;
        [y, variance].into_iter().chain(guess).chain(x).collect()
    }

    fn check(&self) -> Result<()> {
        refuse_unless(self.guess.is_none(), &[("x", !self.x.is_empty())], "together with `guess`")?;
        require_positive("limit", self.limit)?;
        check_uncertainty(self.mse, self.level)
    }
}

impl RowEstimator for JamesSteinOptions {
    const OWN: &[&str] = &["synthetic", "shrinkage"];

    fn results(&self, table: &Table, host: &dyn Host) -> Result<(Results, f64)> {
        let keyed = Keyed::new(&[], table.height)?;
        let mut screen = Screen::new(&keyed, self.nulls);
        let columns =
            DirectColumns::read(table, (&self.y, &self.variance), &self.x, None, &mut screen)?;
        let guess = screen.read_optional(table, self.guess.as_ref(), Rule::Finite)?;
        let rows = screen.finish()?;

        let DirectRows { areas, terms, n } =
            columns.select(&keyed, &rows, self.unusable_variance)?;
        let centre = guess
            .map_or(Centre::Regression(&terms.names), |guess| Centre::Guess(rows.gather(guess)));
        let Estimates { estimate, mut mse, sampled, synthetic, shrinkage } =
            james_stein(areas, centre, self.limit.unwrap_or(f64::INFINITY), host)?;
        if self.mse == Mse::None {
            mse.fill(f64::NAN);
        }
        let own = Self::OWN.iter().copied().zip([synthetic, shrinkage]).collect();
        let results = Results { estimate, mse, interval: None, n, sampled, own };
        Ok((results.scatter(&rows), self.level))
    }
}
