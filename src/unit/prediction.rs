//! EBLUPs of the nested-error model, with the MSE of Prasad and Rao or the bootstrap's.
//!
//! Of a group's `N` units a share `f` is sampled, and their values are known. With `X` the
//! population means of the covariates, `(x, y)` the sample means and `x_w` the weighted ones,
//!
//! ```text
//! EBLUP = X' beta + f (y - x' beta) + (1 - f) effect
//! MSE   = (1 - f)^2 (g1 + 2 g3) + Var(d' beta) + sigma_e^2 (sum of k over the unsampled) / N^2
//! d     = X - f x - (1 - f) gamma x_w
//! ```
//!
//! The model mean `X' beta + v` is the limit of infinite `N`. The MSE is that of a one-fold model.

use faer::Mat;
use serde::{Deserialize, Serialize};

use super::effects::Place;
use super::model::{Fit, Model};
use super::replicate::{POPULATION, Resampler};
use crate::error::Result;
use crate::host::Host;
use crate::mixed::Linear;
use crate::numeric::parallel::try_map_polling;
use crate::numeric::random::Seed;
use crate::resample::{Bootstrap, round_of};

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

/// Units with the same effects whose mean is to be predicted, apart from their covariates.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub place: Place,
    /// Positive and no less than the sample's; infinite for the model mean.
    pub size: f64,
    /// The population mean of the variance scale.
    pub mean_scale: f64,
    /// The result that it is a part of, and its weight there.
    pub result: usize,
    pub weight: f64,
}

pub(crate) struct Prediction<'a> {
    model: &'a Model,
    targets: &'a [Target],
    /// The targets' means of each term after the intercept, less the origin of the fit.
    means: Vec<Vec<f64>>,
    results: usize,
}

impl<'a> Prediction<'a> {
    /// `mean_from(i, j, origin)` is the population mean of variable `j` in target `i`, less `origin`.
    pub fn new(
        model: &'a Model,
        targets: &'a [Target],
        mean_from: impl Fn(usize, usize, f64) -> f64,
        results: usize,
    ) -> Self {
        let column = |(j, &origin)| (0..targets.len()).map(|i| mean_from(i, j, origin)).collect();
        let means = model.fit.predictor.regression.origin.iter().enumerate().map(column).collect();
        Self { model, targets, means, results }
    }

    fn fitted(&self, regression: &Linear) -> Vec<f64> {
        let origin = &self.model.fit.predictor.regression.origin;
        regression.of_centred(origin).values(&self.means, self.targets.len())
    }

    fn add_up(&self, of_targets: Vec<f64>) -> Vec<f64> {
        let mut results = vec![0.0; self.results];
        for (target, value) in self.targets.iter().zip(of_targets) {
            results[target.result] += target.weight * value;
        }
        results
    }

    /// `f`.
    fn fraction(&self, target: &Target) -> f64 {
        self.model
            .fit
            .sample(target.place.group)
            .map_or(0.0, |s| s.tally.count as f64 / target.size)
    }

    /// The variance of the unsampled units' part in a target's mean.
    fn unit_error(&self, target: &Target) -> f64 {
        let sampled = self.model.fit.sample(target.place.group).map_or(0.0, |s| s.tally.scale);
        let scale = (target.mean_scale - sampled / target.size).max(0.0);
        let unit_variance = self.model.fit.predictor.unit_variance;
        if self.fraction(target) < 1.0 { unit_variance * scale / target.size } else { 0.0 }
    }

    /// The results under a regression, given the sample of a fit. `rest(target)` is what the
    /// unsampled units add to the regression's mean.
    fn results(
        &self,
        regression: &Linear,
        fit: &Fit,
        mut rest: impl FnMut(&Target) -> f64,
    ) -> Vec<f64> {
        let (mut values, response) = (self.fitted(regression), self.means.len());
        for (value, target) in values.iter_mut().zip(self.targets) {
            let fraction = self.fraction(target);
            *value += rest(target);
            match fit.sample(target.place.group) {
                // Every unit is observed, whatever the population's covariates say.
                Some(sample) if fraction == 1.0 => *value = sample.plain_mean_from(response, 0.0),
                Some(sample) if fraction > 0.0 => {
                    let fitted = regression.at(|j, origin| sample.plain_mean_from(j, origin));
                    *value += fraction * sample.plain_mean_from(response, fitted);
                }
                _ => {}
            }
        }
        self.add_up(values)
    }

    pub fn estimates(&self, fit: &Fit) -> Vec<f64> {
        self.results(&fit.predictor.regression, fit, |target| {
            (1.0 - self.fraction(target)) * fit.predictor.effects.conditional(target.place).mean
        })
    }

    pub fn synthetic(&self) -> Vec<f64> {
        self.add_up(self.fitted(&self.model.fit.predictor.regression))
    }

    /// For a one-fold model, where each result has one target.
    pub fn analytic_mse(&self) -> Vec<f64> {
        let fit = &self.model.fit;
        let (coefficients, ratio) = (&fit.components.fitted.coefficients, fit.components.ratio);
        let mut contrasts = Mat::ones(self.targets.len(), coefficients.terms());
        for (j, means) in self.means.iter().enumerate() {
            contrasts.col_as_slice_mut(j + 1).copy_from_slice(means);
        }
        for (i, target) in self.targets.iter().enumerate() {
            let (place, fraction) = (target.place, self.fraction(target));
            let Some(sample) = fit.sample(place.group) else { continue };
            let borrowed = (1.0 - fraction) * fit.predictor.effects.area_shrinkage(place.area);
            let weighted = fit.weighted_sample(place.area);
            contrasts[(i, 0)] -= fraction + borrowed;
            for (j, &origin) in fit.predictor.regression.origin.iter().enumerate() {
                contrasts[(i, j + 1)] -= fraction * sample.plain_mean_from(j, origin)
                    + borrowed * weighted.mean_from(j, origin);
            }
            if fraction == 1.0 {
                contrasts.row_mut(i).fill(0.0);
            }
        }
        let mut mse = coefficients.combine(contrasts.as_ref()).variances;
        for (mse, target) in mse.iter_mut().zip(self.targets) {
            let effect = ratio.effect_mse(fit.predictor.effects.noise(target.place));
            let effect =
                fit.predictor.unit_variance * (1.0 - self.fraction(target)).powi(2) * effect;
            *mse = target.weight * (*mse + effect + self.unit_error(target));
        }
        self.add_up(mse)
    }
}

impl Bootstrap for (&Prediction<'_>, Resampler<'_>) {
    fn round(&self) -> usize {
        round_of(self.0.results)
    }

    fn errors(&mut self, seeds: &[Seed], host: &dyn Host) -> Result<Vec<Vec<f64>>> {
        let (prediction, resampler) = &*self;
        let errors = |replicate: usize| {
            let seed = seeds[replicate];
            let (fit, mut stream) =
                (resampler.replicate(seed)?.fit, seed.child(POPULATION).stream());
            let regression = &prediction.model.fit.predictor.regression;
            let truths = prediction.results(regression, &fit, |target| {
                (1.0 - prediction.fraction(target)) * resampler.effect(seed, target.place)
                    + prediction.unit_error(target).sqrt() * stream.normal()
            });
            Ok(prediction.estimates(&fit).iter().zip(truths).map(|(a, b)| a - b).collect())
        };
        try_map_polling(seeds.len(), errors, host)
    }
}
