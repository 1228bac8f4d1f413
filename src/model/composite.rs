//! Composite estimates, from columns to result columns.

use bon::Builder;
use serde::{Deserialize, Serialize};

use super::areas::{RowEstimator, UnusableVariance, read_direct, usable_variances};
use super::predict::{DEFAULT_LEVEL, Mse, check_uncertainty};
use crate::area::composite::{averaged_mse, combine, optimal_weight, sample_size_weight};
use crate::error::{Error, Result};
use crate::frame::keys::Keyed;
use crate::frame::options::{Input, Nulls, Options, refuse_unless};
use crate::frame::results::Results;
use crate::frame::screen::{Rule, Screen};
use crate::frame::table::Table;
use crate::host::Host;

/// Two estimates of each area, and what weighs one against the other.
///
/// The weight of the direct estimate is the given `weight`, or depends on the sample's size if there
/// is a `size`. With neither it is the common optimal one.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct CompositeOptions {
    /// The direct estimates. A null marks an unsampled area.
    #[builder(into)]
    pub direct: Input,
    /// The synthetic estimates.
    #[builder(into)]
    pub synthetic: Input,
    /// The variances of the direct estimates. Without them there is no MSE.
    #[builder(into)]
    pub variance: Option<Input>,
    /// The MSEs of the synthetic estimates. Without them their average is estimated.
    #[builder(into)]
    pub synthetic_mse: Option<Input>,
    /// The weight of each direct estimate, from 0 to 1.
    #[builder(into)]
    pub weight: Option<Input>,
    /// The areas' known sizes.
    #[builder(into)]
    pub size: Option<Input>,
    /// The sums of their sampling weights.
    #[builder(into)]
    pub estimated_size: Option<Input>,
    /// The share of `size` at which the weight reaches 1. It is 1 unless given.
    pub delta: Option<f64>,
    /// What happens where `variance` is zero or null and `direct` is not null.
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

impl Options for CompositeOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self {
            direct, synthetic, variance, synthetic_mse, weight, size, estimated_size, ..
        } = self;
        let optional =
            [variance, synthetic_mse, weight, size, estimated_size].into_iter().flatten();
        [direct, synthetic].into_iter().chain(optional).collect()
    }

    fn check(&self) -> Result<()> {
        let (by_size, has_variance) = (self.size.is_some(), self.variance.is_some());
        refuse_unless(!by_size, &[("weight", self.weight.is_some())], "together with `size`")?;
        let for_size =
            [("estimated_size", self.estimated_size.is_some()), ("delta", self.delta.is_some())];
        refuse_unless(by_size, &for_size, "without `size`")?;
        let for_variance = [
            ("synthetic_mse", self.synthetic_mse.is_some()),
            ("unusable_variance", self.unusable_variance != UnusableVariance::Error),
            ("level", self.level != DEFAULT_LEVEL),
        ];
        refuse_unless(has_variance, &for_variance, "without `variance`")?;
        if by_size && self.estimated_size.is_none() {
            return Err(Error::option("estimated_size", "is needed beside `size`"));
        } else if self.delta.is_some_and(|delta| !(delta > 0.0 && delta.is_finite())) {
            return Err(Error::option("delta", "must be positive"));
        } else if !by_size && self.weight.is_none() && !has_variance {
            return Err(Error::option(
                "variance",
                "is needed for the optimal weight; or give `weight` or `size`",
            ));
        }
        check_uncertainty(self.mse, self.level)
    }
}

impl RowEstimator for CompositeOptions {
    const OWN: &[&str] = &["shrinkage"];

    fn results(&self, table: &Table, host: &dyn Host) -> Result<(Results, f64)> {
        let keyed = Keyed::new(&[], table.height)?;
        let mut screen = Screen::new(&keyed, self.nulls);
        let direct = read_direct(table.one(&self.direct)?, &mut screen)?;
        let synthetic = screen.read(table.one(&self.synthetic)?, Rule::Finite)?;
        let mut read = |input: &Option<Input>, rule, gap: &dyn Fn(usize) -> bool| {
            table
                .optional(input.as_ref())?
                .map(|column| screen.read_with_gaps(column, rule, gap))
                .transpose()
        };
        let unsampled = |row: usize| direct[row].is_nan();
        let variances = read(&self.variance, Rule::NotNegative, &|_| true)?;
        let synthetic_mse = read(&self.synthetic_mse, Rule::NotNegative, &|_| false)?;
        let weights = read(&self.weight, Rule::Share, &unsampled)?;
        let sizes = read(&self.size, Rule::Positive, &unsampled)?;
        let sizes = sizes.zip(read(&self.estimated_size, Rule::NotNegative, &unsampled)?);
        let rows = screen.finish()?;

        // With no variances given, a sampled area's is unknown.
        let variances = match table.optional(self.variance.as_ref())?.zip(variances) {
            Some((column, values)) => usable_variances(
                &direct,
                (column.name, &values),
                (&keyed, &rows),
                self.unusable_variance,
            )?,
            None => rows.rows().map(|row| (!unsampled(row)).then_some(f64::NAN)).collect(),
        };
        let differences = || {
            let pairs = rows.rows().zip(&variances);
            pairs.filter_map(|(row, v)| {
                Some((direct[row] - synthetic[row], v.filter(|&v| v != 0.0)?))
            })
        };
        let is_optimal = weights.is_none() && sizes.is_none();
        if is_optimal && differences().next().is_none() {
            return Err(Error::Model(
                "too few areas: none has a direct estimate with a variance".into(),
            ));
        }
        let optimal = optimal_weight(differences());
        let with_mse = self.mse != Mse::None && self.variance.is_some();
        let estimate_average =
            (with_mse && synthetic_mse.is_none()) || (is_optimal && optimal == 0.0);
        let average = if estimate_average { averaged_mse(differences(), host)? } else { f64::NAN };

        let mut shrinkage = Vec::new();
        let area = |(row, variance): (usize, &Option<f64>)| {
            let weight = match (variance, &weights, &sizes) {
                (None, ..) => 0.0,
                (Some(0.0), ..) => 1.0,
                (_, Some(weights), _) => weights[row].min(1.0),
                (_, _, Some((size, estimated))) => {
                    sample_size_weight(estimated[row], size[row], self.delta.unwrap_or(1.0))
                }
                _ => optimal,
            };
            shrinkage.push(weight);
            let synthetic =
                (synthetic[row], synthetic_mse.as_ref().map_or(average, |mse| mse[row]));
            let (estimate, mse) =
                combine(weight, (direct[row], variance.unwrap_or(f64::NAN)), synthetic);
            (estimate, if with_mse { mse } else { f64::NAN })
        };
        let (estimate, mse) = rows.rows().zip(&variances).map(area).unzip();
        let sampled = variances.iter().map(Option::is_some).collect();
        let results =
            Results { sampled, own: vec![("shrinkage", shrinkage)], ..Results::of(estimate, mse)? };
        Ok((results.scatter(&rows), self.level))
    }
}
