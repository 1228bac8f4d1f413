//! The nested-error model with all its options, fitted in steps.
//!
//! 1. The transform is chosen, by REML with equal or known unit variances.
//! 2. The unit variances are modelled on the residuals of that fit.
//! 3. The variance components and the coefficients are estimated.
//! 4. Survey weights change the coefficients and the predicted effects.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::alpha::Alpha;
use super::effects::{Effects, Nesting, Place, Residual};
use super::nested_error::{Components, NestedErrorMethod};
use super::sample::Sample;
use super::transform::{Family, NestedErrorTransform, Transform};
use super::{twofold, weighted};
use crate::area::Areas;
use crate::error::{Result, Warning};
use crate::host::{Host, Silent};
use crate::mixed::{Fitted, Linear};
use crate::moments::{Area, Moments, Products};
use crate::numeric::minimum::smooth_minimum;

#[derive(Clone, Debug)]
pub(crate) struct Specification {
    pub terms: Vec<String>,
    /// Of the unit variance. With the intercept alone there is no such model.
    pub variance_terms: Vec<String>,
    pub method: NestedErrorMethod,
    pub transform: NestedErrorTransform,
    pub shift: f64,
    pub two_fold: bool,
    pub nesting: Nesting,
}

#[derive(Clone, Debug)]
pub(crate) struct Model {
    pub specification: Specification,
    /// The rows, unless the fit was made from moments.
    pub sample: Option<Sample>,
    /// Each group's mean of `y`, if there are only moments and they are of its logarithm.
    means: Option<Vec<f64>>,
    pub fit: Arc<Fit>,
}

/// The estimates from one response: the survey's, or a replicate's.
#[derive(Clone, Debug)]
pub(crate) struct Fit {
    pub components: Components,
    pub predictor: Predictor,
    /// By group, of the covariates and the transformed response, without survey weights.
    pub moments: Moments,
    /// The same with them.
    weighted: Option<Moments>,
    /// The transform's, in its family.
    place: f64,
}

/// All that it takes to give the distribution of a unit's response.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Predictor {
    pub transform: Transform,
    pub regression: Linear,
    pub unit_variance: f64,
    pub alpha: Option<Alpha>,
    pub effects: Effects,
}

impl Predictor {
    /// The standard deviation of each row's error.
    pub(super) fn error_sds(&self, sample: &Sample) -> Vec<f64> {
        let mut sds = sample.scales.clone().unwrap_or_else(|| vec![1.0; sample.len()]);
        if let Some(alpha) = &self.alpha {
            alpha.regression.fill(&sample.variance_x, 0, &mut sds);
            alpha.to_scales(&mut sds);
        }
        sds.iter_mut().for_each(|scale| *scale = (*scale * self.unit_variance).sqrt());
        sds
    }
}

/// The sample in some groups.
#[derive(Clone, Copy, Default)]
pub(crate) struct Direct {
    pub count: f64,
    weight: f64,
    mean: f64,
}

impl Direct {
    pub fn add(&mut self, other: Self) {
        if other.count > 0.0 {
            (self.count, self.weight) = (self.count + other.count, self.weight + other.weight);
            self.mean += other.weight / self.weight * (other.mean - self.mean);
        }
    }

    /// Of `y`, with any survey weights.
    pub fn mean(&self) -> f64 {
        if self.count > 0.0 { self.mean } else { f64::NAN }
    }
}

impl Model {
    pub fn of_moments(
        specification: Specification,
        moments: Moments,
        means: Option<Vec<f64>>,
        host: &dyn Host,
    ) -> Result<Self> {
        let fit = specification.fit_moments(
            moments,
            specification.family(&[]).member(0.0),
            None,
            host,
        )?;
        Ok(Self { specification, sample: None, means, fit: Arc::new(fit) })
    }

    pub fn of_sample(
        specification: Specification,
        sample: Sample,
        host: &dyn Host,
    ) -> Result<Self> {
        let fit = specification.fit_rows(&sample, &sample.y, None, host)?;
        Ok(Self { specification, sample: Some(sample), means: None, fit: Arc::new(fit) })
    }

    /// The fit as users see it.
    pub fn report(&self) -> Fitted {
        let Self { specification, sample, fit, .. } = self;
        let mut fitted = fit.components.fitted.clone();
        let Some(sample) = sample else { return fitted };

        let (factor, offset) = fit.predictor.transform.to_textbook();
        fitted.coefficients = fitted.coefficients.rescaled(factor).shifted(offset);
        fitted.parameters.iter_mut().for_each(|variance| variance.1 *= factor * factor);
        let restricted = specification.method == NestedErrorMethod::Reml;
        let dimension = sample.len() - usize::from(restricted) * specification.terms.len();
        fitted.log_likelihood -= dimension as f64 * factor.ln();

        if let Some((name, value, at_limit)) = specification.family(&sample.y).parameter(fit.place)
        {
            fitted.parameters.push((name.into(), value));
            fitted.warnings.extend(at_limit.then_some(Warning::TransformAtLimit(name)));
        }
        if let Some(alpha) = &fit.predictor.alpha {
            fitted.parameters.extend(alpha.parameters(&specification.variance_terms));
        }
        fitted
    }

    /// The sample in each group, and in each area.
    pub fn direct(&self) -> (Vec<Direct>, Vec<Direct>) {
        self.direct_of(&self.fit, self.response())
    }

    /// It is empty if the rows are not kept.
    pub fn response(&self) -> &[f64] {
        self.sample.as_ref().map_or(&[], |sample| &sample.y)
    }

    /// Those of the sampled areas of a one-fold model that has its rows, under least squares.
    pub(super) fn leverages(&self) -> Result<Vec<f64>> {
        let sample = self.sample.as_ref().expect("a jackknife has the rows");
        let of_rows = Areas::unweighted(sample.x.clone(), sample.y.clone())
            .leverages(&self.specification.terms)?;
        let sums = sample.sum_by_group(|row| of_rows[row]).into_iter().enumerate();
        Ok(sums
            .filter(|&(area, _)| self.fit.sample(Some(area)).is_some())
            .map(|sum| sum.1)
            .collect())
    }

    /// For the same model, its own data with parameters that are estimated without some of those areas.
    pub(super) fn without(&self, deleted: &dyn Fn(usize) -> bool) -> Result<Fit> {
        let (Self { specification, fit, .. }, sample) =
            (self, self.sample.as_ref().expect("a jackknife has the rows"));
        let mut kept = vec![true; sample.group_count];
        let sampled = (0..kept.len()).filter(|&area| fit.sample(Some(area)).is_some());
        sampled.enumerate().for_each(|(i, area)| kept[area] = !deleted(i));
        let rest = sample.filter(|group| kept[group]);
        let components = specification.fit_rows(&rest, &rest.y, None, &Silent)?.components;
        let noise = |area| {
            fit.predictor.effects.noise(Place { area, group: Some(area) }).unwrap_or(f64::INFINITY)
        };
        let groups = (0..kept.len()).map(|area| (fit.weighted_sample(area), noise(area)));
        let predictor = specification.predictor(Transform::IDENTITY, &components, groups);
        Ok(Fit { components, predictor, ..Fit::clone(fit) })
    }

    /// The sample in each group and area of a fit to the response `y`, or to moments if that is empty.
    pub(super) fn direct_of(&self, fit: &Fit, y: &[f64]) -> (Vec<Direct>, Vec<Direct>) {
        let (nesting, response) = (&self.specification.nesting, self.specification.terms.len() - 1);
        let mut groups = vec![Direct::default(); nesting.parents.len()];
        match self.sample.as_ref().filter(|_| !y.is_empty()) {
            Some(Sample { groups: codes, weights, .. }) => {
                for (row, (&mean, &group)) in y.iter().zip(codes).enumerate() {
                    let weight = weights.as_ref().map_or(1.0, |weights| weights[row]);
                    groups[group as usize].add(Direct { count: 1.0, weight, mean });
                }
            }
            None => {
                for (i, (direct, group)) in groups.iter_mut().zip(fit.moments.areas()).enumerate() {
                    let (count, own) = (group.tally.count as f64, self.means.as_ref());
                    let mean =
                        own.map_or_else(|| group.plain_mean_from(response, 0.0), |all| all[i]);
                    direct.add(Direct { count, weight: count, mean });
                }
            }
        }
        let mut areas = vec![Direct::default(); nesting.areas];
        nesting.parents.iter().zip(&groups).for_each(|(&area, &group)| areas[area].add(group));
        (groups, areas)
    }
}

impl Specification {
    fn family(&self, y: &[f64]) -> Family {
        Family::new(self.transform, self.shift, y)
    }

    /// Whether a fit needs more of the rows than their moments.
    pub(super) fn needs_rows(&self, sample: &Sample) -> bool {
        let fixed =
            matches!(self.transform, NestedErrorTransform::None | NestedErrorTransform::Log);
        !fixed || sample.weights.is_some() || !sample.variance_x.is_empty()
    }

    fn components(
        &self,
        moments: &Moments,
        method: NestedErrorMethod,
        near: Option<f64>,
        host: &dyn Host,
    ) -> Result<Components> {
        match self.two_fold {
            true => twofold::fit(moments, &self.nesting, &self.terms, method, near, host),
            false => Components::fit(moments, &self.terms, method, host),
        }
    }

    /// Searches begin `near` another fit, if one is given.
    pub(super) fn fit_moments(
        &self,
        moments: Moments,
        transform: Transform,
        near: Option<&Fit>,
        host: &dyn Host,
    ) -> Result<Fit> {
        let near = near.map(|fit| fit.components.subarea_ratio);
        let components = self.components(&moments, self.method, near, host)?;
        let noise = moments.areas().map(|group| group.tally.weight.recip());
        let predictor = self.predictor(transform, &components, moments.areas().zip(noise));
        Ok(Fit { components, predictor, moments, weighted: None, place: 0.0 })
    }

    /// `y` takes the place of the sample's own.
    pub(super) fn fit_rows(
        &self,
        sample: &Sample,
        y: &[f64],
        near: Option<&Fit>,
        host: &dyn Host,
    ) -> Result<Fit> {
        let family = self.family(y);
        let place = self.choose_transform(&family, sample, y, near, host)?;
        let (transform, mut response) = (family.member(place), y.to_vec());
        transform.apply(&mut response);
        let fit_with = |scales: Option<&[f64]>| {
            let moments = sample.moments(&response, scales, Products::Pooled);
            self.fit_moments(moments, transform, near, host)
        };
        let mut fit = fit_with(sample.scales.as_deref())?;

        let (mut alpha, mut modelled) = (None, None);
        if !sample.variance_x.is_empty() {
            let mut residuals = fit.predictor.regression.values(&sample.x, sample.len());
            residuals.iter_mut().zip(&response).for_each(|(value, t)| *value = t - *value);
            let (model, scales) = Alpha::fit(sample, &residuals, &self.variance_terms, host)?;
            fit = fit_with(Some(&scales))?;
            (alpha, modelled) = (Some(model), Some(scales));
        }
        if let Some(weights) = &sample.weights {
            let scaled = (&*response, modelled.as_deref().or(sample.scales.as_deref()));
            let weighted =
                weighted::fit((sample, weights), scaled, &fit.components, &self.nesting)?;
            fit.components.fitted.coefficients = weighted.coefficients;
            let groups = weighted.moments.areas().zip(weighted.noise);
            fit.predictor = self.predictor(transform, &fit.components, groups);
            fit.weighted = Some(weighted.moments);
        }
        (fit.predictor.alpha, fit.place) = (alpha, place);
        Ok(fit)
    }

    /// The place at which the restricted likelihood is highest, when the transformed response is
    /// scaled to have a Jacobian of 1 (Gurka and others 2006).
    fn choose_transform(
        &self,
        family: &Family,
        sample: &Sample,
        y: &[f64],
        near: Option<&Fit>,
        host: &dyn Host,
    ) -> Result<f64> {
        let Some(places) = family.places() else { return Ok(0.0) };
        let share = 1.0 - self.terms.len() as f64 / sample.len() as f64;
        let mut subarea_ratio = near.map(|fit| fit.components.subarea_ratio);
        let deviance = |place| {
            let (transform, mut response) = (family.member(place), y.to_vec());
            transform.apply(&mut response);
            let moments = sample.moments(&response, sample.scales.as_deref(), Products::Pooled);
            let fit = self.components(&moments, NestedErrorMethod::Reml, subarea_ratio, host)?;
            subarea_ratio = Some(fit.subarea_ratio);
            Ok(-2.0 * (fit.fitted.log_likelihood + share * transform.log_jacobian(y)))
        };
        smooth_minimum(deviance, places, near.map(|fit| fit.place))
    }

    /// Each of the `groups` has its means and its noise.
    fn predictor<'a>(
        &self,
        transform: Transform,
        components: &Components,
        groups: impl Iterator<Item = (Area<'a>, f64)>,
    ) -> Predictor {
        let (regression, response) =
            (components.fitted.coefficients.regression(), self.terms.len() - 1);
        let residual = |(group, noise): (Area, f64)| {
            let fitted = regression.at(|j, origin| group.mean_from(j, origin));
            let mean = if noise.is_finite() { group.mean_from(response, fitted) } else { 0.0 };
            Residual { mean, noise }
        };
        let effects = Effects::new(components, &self.nesting, groups.map(residual).collect());
        let unit_variance = components.unit_variance;
        Predictor { transform, regression, unit_variance, alpha: None, effects }
    }
}

impl Fit {
    /// The group's moments, if it has a sample.
    pub fn sample(&self, group: Option<usize>) -> Option<Area<'_>> {
        let group = group.filter(|&group| group < self.moments.areas().len())?;
        Some(self.moments.area(group)).filter(|sample| sample.tally.count > 0)
    }

    /// The means from which a sampled group's effect is predicted.
    pub(super) fn weighted_sample(&self, group: usize) -> Area<'_> {
        self.weighted.as_ref().unwrap_or(&self.moments).area(group)
    }
}
