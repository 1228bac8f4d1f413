//! Smoothing sampling variances, from columns to a column.

use bon::Builder;
use serde::{Deserialize, Serialize};

use super::areas::covariates;
use crate::area::smoothing::{SmoothingMethod, log_linear, pooled};
use crate::error::{Error, Result};
use crate::frame::keys::Keyed;
use crate::frame::layout::Reader;
use crate::frame::options::{Input, Nulls, Options, inputs, refuse_unless};
use crate::frame::screen::{Rule, Screen};
use crate::frame::table::Table;
use crate::host::Host;

/// Which variances give way to smoothed ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Replace {
    /// Every one.
    #[default]
    All,
    /// Only those that are zero or null.
    Unusable,
}

/// The variances to smooth, and what explains them.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SmoothVarianceOptions {
    /// The estimated sampling variances. Zeros and nulls are filled in.
    #[builder(into)]
    pub variance: Input,
    /// The sample sizes. An area with none gets null.
    #[builder(into)]
    pub n: Input,
    /// Further covariates, for the log-linear method.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub x: Vec<Input>,
    /// The form of the function.
    #[builder(default)]
    #[serde(default)]
    pub method: SmoothingMethod,
    /// Which variances are replaced.
    #[builder(default)]
    #[serde(default)]
    pub replace: Replace,
    /// What happens to sampled areas that lack a covariate, and to variances that lack their `n`.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

impl Options for SmoothVarianceOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        [&mut self.variance, &mut self.n].into_iter().chain(&mut self.x).collect()
    }

    fn check(&self) -> Result<()> {
        refuse_unless(
            self.method == SmoothingMethod::LogLinear,
            &[("x", !self.x.is_empty())],
            "except to method=\"log_linear\"",
        )
    }
}

impl SmoothVarianceOptions {
    /// A value for each row, or NaN.
    pub(crate) fn apply(&self, table: &Table, host: &dyn Host) -> Result<Vec<f64>> {
        let keyed = Keyed::new(&[], table.height)?;
        let mut screen = Screen::new(&keyed, self.nulls);
        let variances =
            screen.read_with_gaps(table.one(&self.variance)?, Rule::NotNegative, |_| true)?;
        let sizes = table.one(&self.n)?;
        let n = screen.read_with_gaps(sizes, Rule::NotNegative, |row| variances[row].is_nan())?;
        for row in (0..table.height).filter(|&row| n[row].is_nan() || n[row] == 0.0) {
            if n[row] == 0.0 && variances[row] > 0.0 {
                return Err(Error::data(
                    sizes.name,
                    format!("is zero at row {row}, which has a variance"),
                ));
            }
            screen.leave_out(row);
        }
        let readers = Reader::covariates(&table.many(&self.x)?, &mut screen)?;
        let rows = screen.finish()?;

        let (variances, n) = (rows.gather(variances), rows.gather(n));
        // The variance of equal values often comes out as rounding, and not as zero.
        let rounding = 1e-24 * variances.iter().copied().fold(0.0, f64::max);
        let usable: Vec<_> = variances.into_iter().map(|v| (v > rounding).then_some(v)).collect();
        let mut smoothed = match self.method {
            SmoothingMethod::Pooled => pooled(&usable, &n)?,
            SmoothingMethod::LogLinear => {
                let (terms, values) = covariates(&readers, &rows, &usable)?;
                log_linear(&usable, &n, (terms.names, values), host)?
            }
        };
        if !smoothed.iter().all(|variance| variance.is_normal()) {
            return Err(Error::overflow());
        } else if self.replace == Replace::Unusable {
            smoothed
                .iter_mut()
                .zip(usable)
                .for_each(|(smoothed, own)| *smoothed = own.unwrap_or(*smoothed));
        }
        Ok(rows.scatter(smoothed, f64::NAN))
    }
}
