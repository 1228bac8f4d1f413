//! EBLUPs of the nested-error model, with the MSE of Prasad and Rao.
//!
//! Of an area's `N` units a share `f` is sampled, and their values are known. With `X` the
//! population means of the covariates, `(x, y)` the sample means and `(x_w, y_w)` the weighted ones,
//!
//! ```text
//! EBLUP = X' beta + f (y - x' beta) + (1 - f) gamma (y_w - x_w' beta)
//! MSE   = (1 - f)^2 (g1 + 2 g3) + Var(d' beta) + sigma_e^2 (sum of k over the unsampled) / N^2
//! d     = X - f x - (1 - f) gamma x_w
//! ```
//!
//! The model mean `X' beta + v` is the limit of infinite `N`.

use faer::Mat;
use serde::{Deserialize, Serialize};

use super::nested_error::Model;
use crate::error::Result;
use crate::mixed::Estimates;
use crate::moments::Area;

/// What is estimated for each area.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Quantity {
    /// The mean of the response.
    #[default]
    Mean,
    /// Its total, which takes the areas' sizes.
    Total,
}

/// What is known of an area that is to be predicted, apart from its covariates.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    /// Its index among the model's moments.
    pub area: Option<usize>,
    /// Positive and no less than the sample's; infinite for the model mean.
    pub size: f64,
    /// The population mean of the variance scale.
    pub mean_scale: f64,
}

impl Model {
    pub fn sample(&self, target: &Target) -> Option<Area<'_>> {
        let area = target.area.map(|area| self.moments.area(area));
        area.filter(|area| area.tally.count > 0)
    }

    /// `mean_from(i, j, origin)` is the population mean of variable `j` in target `i`, less `origin`.
    pub fn predict(
        &self,
        targets: &[Target],
        mean_from: impl Fn(usize, usize, f64) -> f64,
        quantity: Quantity,
    ) -> Result<Estimates> {
        let coefficients = &self.fitted.coefficients;
        let (terms, origin) = (coefficients.terms(), |term| coefficients.origin(term));
        let population = Mat::from_fn(targets.len(), terms, |i, term| match term {
            0 => 1.0,
            _ => mean_from(i, term - 1, origin(term)),
        });
        let synthetic = coefficients.combine(population.as_ref()).values;

        // The EBLUP is `d' beta` and the part that the sample gives directly.
        let (mut contrasts, mut observed) = (population, vec![0.0; targets.len()]);
        for (i, target) in targets.iter().enumerate() {
            let Some(sample) = self.sample(target) else { continue };
            let fraction = sample.tally.count as f64 / target.size;
            let borrowed = (1.0 - fraction) * self.ratio.shrinkage(Some(noise(&sample)));
            let blend = |term: usize| {
                fraction * sample.plain_mean_from(term - 1, origin(term))
                    + borrowed * sample.mean_from(term - 1, origin(term))
            };
            contrasts[(i, 0)] -= fraction + borrowed;
            (1..terms).for_each(|term| contrasts[(i, term)] -= blend(term));
            observed[i] = blend(terms);
            if fraction == 1.0 {
                // Every unit is observed, whatever the population's covariates say.
                contrasts.row_mut(i).fill(0.0);
            }
        }
        let modelled = coefficients.combine(contrasts.as_ref());

        let mut estimates = Estimates::default();
        for (i, target) in targets.iter().enumerate() {
            let sample = self.sample(target);
            let (tally, noise) =
                (sample.map(|s| s.tally).unwrap_or_default(), sample.as_ref().map(noise));
            let rest = 1.0 - tally.count as f64 / target.size;
            let unsampled_scale = (target.mean_scale - tally.scale / target.size).max(0.0);
            let units = if rest > 0.0 { unsampled_scale / target.size } else { 0.0 };
            let mse = self.unit_variance * (rest * rest * self.ratio.effect_mse(noise) + units)
                + modelled.variances[i];
            let direct = sample.map_or(f64::NAN, |sample| sample.plain_mean_from(terms - 1, 0.0));

            let factor = if quantity == Quantity::Total { target.size } else { 1.0 };
            estimates.estimate.push(factor * (origin(terms) + modelled.values[i] + observed[i]));
            estimates.mse.push(factor * factor * mse);
            estimates.sampled.push(sample.is_some());
            estimates.direct.push(factor * direct);
            estimates.synthetic.push(factor * (origin(terms) + synthetic[i]));
            estimates.shrinkage.push(self.ratio.shrinkage(noise));
        }
        estimates.checked()
    }
}

/// The variance of an area's weighted sample mean, in multiples of the unit variance.
fn noise(sample: &Area<'_>) -> f64 {
    sample.tally.weight.recip()
}
