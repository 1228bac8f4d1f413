//! EBLUPs of the nested-error model, with the MSE of Prasad and Rao.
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

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use faer::Mat;
use serde::{Deserialize, Serialize};

use super::effects::Place;
use super::model::{Direct, Fit, Model};
use super::replicate::{Draws, POPULATION, Resampler};
use super::shortcut::Shortcut;
use crate::error::Result;
use crate::host::Host;
use crate::mixed::{Linear, product};
use crate::numeric::random::Seed;
use crate::resample::{Estimator, Mse, Replicate, Uncertainty};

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

/// What is to be predicted.
pub(crate) struct Setting<'a> {
    pub model: &'a Model,
    pub targets: Vec<Target>,
    /// The targets' means of each term after the intercept, less the origin of the fit.
    pub means: Vec<Vec<f64>>,
    /// Each result's place, which has no group if it is a whole area, and its size.
    pub results: Vec<(Place, f64)>,
}

/// The setting under one fit: the survey's, or a replicate's.
pub(crate) struct Prediction<'a> {
    setting: &'a Setting<'a>,
    fit: Arc<Fit>,
    /// The sample's response, if it has rows.
    y: Cow<'a, [f64]>,
    draws: Draws,
    resampler: OnceLock<Resampler<'a>>,
    quick: OnceLock<Option<Quick>>,
}

/// A shortcut, with what takes its errors to those of the results.
struct Quick {
    shortcut: Shortcut,
    contrasts: Mat<f64>,
    /// For each target, the factor of its effect's error, and the standard deviation of the rest.
    factors: Vec<(f64, f64)>,
}

impl Setting<'_> {
    fn fitted(&self, regression: &Linear) -> Vec<f64> {
        let origin = &self.model.fit.predictor.regression.origin;
        regression.of_centred(origin).values(&self.means, self.targets.len())
    }

    /// A result with no units has no value.
    fn add_up(&self, of_targets: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut results: Vec<_> =
            self.results.iter().map(|r| if r.1 > 0.0 { 0.0 } else { f64::NAN }).collect();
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

    /// The results under a regression, given the sample of a fit. `rest(target)` is what the
    /// unsampled units add to the regression's mean.
    fn means(
        &self,
        regression: &Linear,
        fit: &Fit,
        mut rest: impl FnMut(&Target) -> f64,
    ) -> Vec<f64> {
        let (mut values, response) = (self.fitted(regression), self.means.len());
        for (value, target) in values.iter_mut().zip(&self.targets) {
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
}

impl<'a> Prediction<'a> {
    pub fn new(setting: &'a Setting<'a>, draws: Draws) -> Self {
        let (fit, y) = (Arc::clone(&setting.model.fit), setting.model.response().into());
        Self { setting, fit, y, draws, resampler: OnceLock::new(), quick: OnceLock::new() }
    }

    fn with(&self, fit: Fit, y: Vec<f64>) -> Box<dyn Estimator + 'a> {
        Box::new(Self { fit: Arc::new(fit), y: y.into(), ..Self::new(self.setting, Draws::Fits) })
    }

    /// The sample of each result.
    pub fn samples(&self) -> impl Iterator<Item = Direct> {
        let (groups, areas) = self.setting.model.direct_of(&self.fit, &self.y);
        self.setting.results.iter().map(move |(place, _)| {
            place
                .group
                .map_or(areas.get(place.area), |group| groups.get(group))
                .copied()
                .unwrap_or_default()
        })
    }

    /// The variance of the unsampled units' part in a target's mean.
    fn unit_error(&self, target: &Target) -> f64 {
        let sampled = self.fit.sample(target.place.group).map_or(0.0, |s| s.tally.scale);
        let scale = (target.mean_scale - sampled / target.size).max(0.0);
        let unit_variance = self.fit.predictor.unit_variance;
        if self.setting.fraction(target) < 1.0 { unit_variance * scale / target.size } else { 0.0 }
    }

    /// Each result's `d`, times the root of the coefficients' covariance matrix. Unless the effects are
    /// `borrowed` from the sample, it is that of the regression alone.
    fn contrasts(&self, borrowed: bool) -> Mat<f64> {
        let (Self { setting, fit, .. }, coefficients) =
            (self, &self.fit.components.fitted.coefficients);
        let mut contrasts = Mat::zeros(setting.results.len(), coefficients.terms());
        for (i, target) in setting.targets.iter().enumerate() {
            let (place, fraction) = (target.place, setting.fraction(target));
            let borrowed = f64::from(borrowed)
                * (1.0 - fraction)
                * fit.predictor.effects.area_shrinkage(place.area);
            let samples =
                fit.sample(place.group).map(|sample| (sample, fit.weighted_sample(place.area)));
            contrasts[(target.result, 0)] = 1.0 - fraction - borrowed;
            for (j, &origin) in
                fit.predictor.regression.origin.iter().enumerate().filter(|_| fraction < 1.0)
            {
                let known = samples.map_or(0.0, |(plain, weighted)| {
                    fraction * plain.plain_mean_from(j, origin)
                        + borrowed * weighted.mean_from(j, origin)
                });
                contrasts[(target.result, j + 1)] = setting.means[j][i] - known;
            }
        }
        product(contrasts.as_ref(), coefficients.root())
    }

    fn quick(&self) -> Option<Quick> {
        let (Self { setting, fit, .. }, predictor) = (self, &self.fit.predictor);
        let shortcut = Shortcut::new(setting.model).filter(|_| self.draws == Draws::Fits)?;
        let factors = |target: &Target| {
            let (rest, sampled) =
                (1.0 - setting.fraction(target), fit.sample(target.place.group).is_some());
            let unseen =
                if sampled { 0.0 } else { predictor.effects.marginal(target.place).variance() };
            (rest * predictor.unit_variance.sqrt(), (unseen + self.unit_error(target)).sqrt())
        };
        Some(Quick {
            shortcut,
            contrasts: self.contrasts(false),
            factors: setting.targets.iter().map(factors).collect(),
        })
    }
}

impl Estimator for Prediction<'_> {
    fn estimates(&self) -> Vec<f64> {
        let (setting, predictor) = (self.setting, &self.fit.predictor);
        setting.means(&predictor.regression, &self.fit, |target| {
            (1.0 - setting.fraction(target)) * predictor.effects.conditional(target.place).mean
        })
    }

    fn variances(&self, _: bool) -> Vec<f64> {
        let (setting, effects) = (self.setting, &self.fit.predictor.effects);
        let parts = setting.targets.iter().map(|target| {
            let (rest, effect) =
                (1.0 - setting.fraction(target), effects.conditional(target.place));
            (
                rest * effect.area_sd,
                target.weight * ((rest * effect.subarea_sd).powi(2) + self.unit_error(target)),
            )
        });
        let (shared, own): (Vec<_>, Vec<_>) = parts.unzip();
        setting
            .add_up(shared)
            .iter()
            .zip(setting.add_up(own))
            .map(|(shared, own)| shared * shared + own)
            .collect()
    }

    fn direct(&self) -> Vec<f64> {
        self.samples().map(|sample| sample.mean()).collect()
    }

    fn synthetic_and_shrinkage(&self) -> (Vec<f64>, Option<Vec<f64>>) {
        let (setting, predictor) = (self.setting, &self.fit.predictor);
        let shrinkage = |&(place, size): &(Place, f64)| match place.group {
            _ if size == 0.0 => f64::NAN,
            Some(_) => predictor.effects.subarea_shrinkage(place),
            None => predictor.effects.area_shrinkage(place.area),
        };
        (
            setting.add_up(setting.fitted(&predictor.regression)),
            Some(setting.results.iter().map(shrinkage).collect()),
        )
    }

    fn usual_mse(&self) -> Mse {
        if self.check(Mse::Analytic).is_ok() { Mse::Analytic } else { Mse::Bootstrap }
    }

    fn check(&self, mse: Mse) -> Result<()> {
        let Model { specification, sample, .. } = self.setting.model;
        let to = match mse {
            _ if mse.is_bootstrap() => return Ok(()),
            _ if specification.two_fold => "a fit with `subarea`",
            _ if specification.variance_terms.len() > 1 => "a fit with `variance_x`",
            Mse::Analytic => return Ok(()),
            _ if mse.is_jackknife() && sample.is_some() => return Ok(()),
            _ if mse.is_jackknife() => "a fit to moments",
            _ => "a unit-level model",
        };
        Err(mse.refused(to, Mse::Bootstrap))
    }

    fn formula(&self, _: Mse, _: f64, _: &dyn Host) -> Result<Uncertainty> {
        let (Self { setting, fit, .. }, contrasts) = (self, self.contrasts(true));
        let mut fallback = vec![false; setting.results.len()];
        let mut mse = setting.add_up(setting.targets.iter().map(|target| {
            let noise = fit.predictor.effects.noise(target.place);
            let (effect, cut) = fit.components.ratio.effect_mse(noise, (1.0, 1.0));
            fallback[target.result] = cut;
            fit.predictor.unit_variance * (1.0 - setting.fraction(target)).powi(2) * effect
                + self.unit_error(target)
        }));
        for column in contrasts.col_iter() {
            mse.iter_mut().zip(column.iter()).for_each(|(mse, part)| *mse += part * part);
        }
        Ok(Uncertainty { mse, fallback, interval: None })
    }

    fn loadings(&self) -> Option<Mat<f64>> {
        self.check(Mse::Analytic).is_ok().then(|| self.contrasts(true))
    }

    fn replicate(&self, seed: Seed) -> Result<Replicate<'_>> {
        let setting = self.setting;
        let resampler = self
            .resampler
            .get_or_init(|| Resampler::new(setting.model, Arc::clone(&self.fit), self.draws));
        let (replicate, mut stream) = (resampler.replicate(seed)?, seed.child(POPULATION).stream());
        let truths = setting.means(&self.fit.predictor.regression, &replicate.fit, |target| {
            (1.0 - setting.fraction(target)) * resampler.effect(seed, target.place)
                + self.unit_error(target).sqrt() * stream.normal()
        });
        Ok((self.with(replicate.fit, replicate.y), truths))
    }

    fn quick_errors(&self, seed: Seed) -> Option<Result<Vec<f64>>> {
        let Quick { shortcut, contrasts, factors } =
            self.quick.get_or_init(|| self.quick()).as_ref()?;
        let (mut stream, mut values) = (seed.stream(), vec![0.0; factors.len()]);
        stream.fill_normal(&mut values);
        Some(shortcut.draw(&mut stream).map(|errors| {
            for ((value, target), (factor, sd)) in
                values.iter_mut().zip(&self.setting.targets).zip(factors)
            {
                *value = sd * *value
                    + factor * shortcut.effect(&errors, target.place.area).unwrap_or(0.0);
            }
            let (mut results, shared) =
                (self.setting.add_up(values), contrasts * &errors.coefficients);
            results.iter_mut().zip(shared.iter()).for_each(|(result, shared)| *result += shared);
            results
        }))
    }

    fn leverages(&self) -> Result<Vec<f64>> {
        self.setting.model.leverages()
    }

    fn without(&self, deleted: &dyn Fn(usize) -> bool) -> Result<Box<dyn Estimator + '_>> {
        Ok(self.with(self.setting.model.without(deleted)?, vec![]))
    }
}
