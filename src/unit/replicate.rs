//! Bootstrap samples from a fitted nested-error model, and the fits to them.
//!
//! Under normal errors the moments can be drawn without the rows. With `R'R` the products of the
//! covariates within groups, and `c = R beta + sigma_e z`, their products with the response are
//! `R'c`, and the response's own are `c'c` plus `sigma_e^2` times a chi-squared variable.

use std::sync::Arc;

use faer::{Col, ColRef, Mat};

use super::effects::Place;
use super::errors::Errors;
use super::model::{Fit, Model, Predictor};
use super::nested_error::within_factor;
use super::sample::Sample;
use crate::error::Result;
use crate::host::Silent;
use crate::numeric::random::{Seed, Stream};

/// What a bootstrap asks of its samples.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Draws {
    /// Normal errors, and no more than the fit.
    Fits,
    /// The rows' values too.
    Values,
    /// The same, with wild errors.
    Wild,
}

pub(crate) struct Resampler<'a> {
    model: &'a Model,
    /// What the replicates are drawn from.
    fit: Arc<Fit>,
    route: Route<'a>,
    /// Those of the populations that go with the samples.
    pub errors: Errors,
}

enum Route<'a> {
    /// With `R`.
    Moments(Mat<f64>),
    Rows {
        sample: &'a Sample,
        fitted: Vec<f64>,
        sds: Vec<f64>,
        /// For wild errors, with a variance of 1.
        residuals: Option<Vec<f64>>,
    },
}

pub(crate) struct Replicate {
    pub fit: Fit,
    /// The sample's response, if rows were drawn.
    pub y: Vec<f64>,
}

/// The children of a replicate's seed.
const EFFECTS: usize = 0;
const SAMPLE: usize = 1;
pub(crate) const POPULATION: usize = 2;
pub(crate) const ESTIMATE: usize = 3;

/// The true effects at a place, which the sample and the population of a replicate share.
pub(crate) fn true_effect(predictor: &Predictor, seed: Seed, place: Place) -> f64 {
    predictor.effects.marginal(place).deviation(seed.child(EFFECTS), place)
}

impl<'a> Resampler<'a> {
    /// The model must have its rows, unless only fits are asked for.
    pub fn new(model: &'a Model, fit: Arc<Fit>, draws: Draws) -> Self {
        let Model { specification, sample, .. } = model;
        let needed = |sample: &&Sample| draws != Draws::Fits || specification.needs_rows(sample);
        let Some(sample) = sample.as_ref().filter(needed) else {
            let factor = within_factor(&fit.moments, specification.terms.len() - 1);
            return Self { model, fit, route: Route::Moments(factor), errors: Errors::Normal };
        };
        let predictor = &fit.predictor;
        let fitted = predictor.regression.values(&sample.x, sample.len());
        let sds = predictor.error_sds(sample);
        let residuals = (draws == Draws::Wild).then(|| residuals(model, sample, &fitted, &sds));
        let errors = residuals.as_ref().map_or(Errors::Normal, |all| Errors::wild(&fitted, all));
        Self { model, fit, route: Route::Rows { sample, fitted, sds, residuals }, errors }
    }

    pub fn effect(&self, seed: Seed, place: Place) -> f64 {
        true_effect(&self.fit.predictor, seed, place)
    }

    pub fn replicate(&self, seed: Seed) -> Result<Replicate> {
        let (specification, original) = (&self.model.specification, &*self.fit);
        let groups = 0..specification.nesting.parents.len();
        let effects: Vec<_> = groups.map(|g| self.effect(seed, place_of(self.model, g))).collect();
        let (mut stream, mut y) = (seed.child(SAMPLE).stream(), Vec::new());
        let fit = match &self.route {
            Route::Moments(factor) => self.fit_to_moments(factor, &effects, &mut stream),
            Route::Rows { sample, fitted, sds, residuals } => {
                y = match residuals {
                    Some(residuals) => residuals.iter().map(|e| e * stream.sign()).collect(),
                    None => fitted.iter().map(|_| stream.normal()).collect(),
                };
                let mean = |(fitted, &group): (&f64, &u32)| fitted + effects[group as usize];
                let means: Vec<_> = fitted.iter().zip(&sample.groups).map(mean).collect();
                original.predictor.transform.respond((&means, 0.0), sds, &mut stream, &mut y);
                specification.fit_rows(sample, &y, Some(original), &Silent)
            }
        };
        Ok(Replicate { fit: fit?, y })
    }

    fn fit_to_moments(
        &self,
        factor: &Mat<f64>,
        effects: &[f64],
        stream: &mut Stream,
    ) -> Result<Fit> {
        let (specification, original) = (&self.model.specification, &*self.fit);
        let (predictor, sd) = (&original.predictor, original.predictor.unit_variance.sqrt());
        let mut rotated: Col<f64> = factor * ColRef::from_slice(&predictor.regression.slopes);
        let within = original.moments.areas().map(|group| group.tally.count.saturating_sub(1));
        let mut degrees = within.sum::<u64>() as f64;
        for j in (0..factor.nrows()).filter(|&j| factor[(j, j)] > 0.0) {
            rotated[j] += sd * stream.normal();
            degrees -= 1.0;
        }
        let residual = if degrees > 0.0 { sd * sd * stream.chi_squared(degrees) } else { 0.0 };
        let mut products: Vec<_> = (factor.transpose() * &rotated).iter().copied().collect();
        products.push(rotated.squared_norm_l2() + residual);

        let mut moments = original.moments.clone();
        moments.replace_last(&products, |index| {
            let Some(group) = original.sample(Some(index)) else { return (0.0, 0.0) };
            let (tally, regression) = (group.tally, &predictor.regression);
            let shared = effects[index] + sd * stream.normal() / tally.weight.sqrt();
            let mean = regression.at(|j, origin| group.mean_from(j, origin)) + shared;
            if [tally.weight, tally.scale] == [tally.count as f64; 2] {
                return (mean, mean);
            }
            // The unweighted mean error is the weighted one, and a part that is independent of it.
            let excess =
                (tally.scale / (tally.count as f64).powi(2) - tally.weight.recip()).max(0.0);
            let fitted = regression.at(|j, origin| group.plain_mean_from(j, origin));
            (mean, fitted + shared + sd * excess.sqrt() * stream.normal())
        });
        specification.fit_moments(moments, predictor.transform, Some(original), &Silent)
    }
}

fn place_of(model: &Model, group: usize) -> Place {
    Place { area: model.specification.nesting.parents[group], group: Some(group) }
}

/// The sample's errors as the fit sees them, with a mean of 0 and a variance of 1.
fn residuals(model: &Model, sample: &Sample, fitted: &[f64], sds: &[f64]) -> Vec<f64> {
    let (predictor, mut values) = (&model.fit.predictor, sample.y.clone());
    predictor.transform.apply(&mut values);
    for (row, value) in values.iter_mut().enumerate() {
        let effect = predictor.effects.conditional(place_of(model, sample.groups[row] as usize));
        *value = (*value - fitted[row] - effect.mean) / sds[row];
    }
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let sd = (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt();
    values.iter().map(|value| (value - mean) / sd).collect()
}
