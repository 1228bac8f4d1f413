//! The Fay-Herriot model as the resampling methods see it.

use std::sync::Arc;

use faer::Mat;

use super::{FayHerriotMethod, FayHerriotTransform, Model, Posterior, Specification};
use crate::error::Result;
use crate::host::{Host, Silent};
use crate::numeric::random::Seed;
use crate::resample::{Estimator, Mse, Range, Replicate, Uncertainty};

impl Model {
    /// Whether the estimates are the EBLUPs themselves.
    fn is_linear(&self) -> bool {
        let Specification { transform, limit, huber, .. } = &*self.specification;
        *transform == FayHerriotTransform::None && limit.is_none() && huber.is_none()
    }

    /// What an area's MSE gains from a shift of its estimate, and from the error of its sampling
    /// variance (Rivest and Vandal 2002).
    pub(super) fn extra_error(&self, i: usize, area: &Posterior) -> f64 {
        let estimated = self.specification.degrees.as_ref().zip(self.areas.sampling_variance[i]);
        let of_noise = estimated.map_or(0.0, |(degrees, noise)| {
            4.0 * area.variance.powi(2) / (area.prior + noise) / degrees[i]
        });
        area.shift * area.shift + of_noise
    }
}

impl Estimator for Model {
    fn estimates(&self) -> Vec<f64> {
        let transform = self.specification.transform;
        self.posteriors().iter().map(|area| transform.moments(area.mean, area.variance).0).collect()
    }

    fn variances(&self, conditional: bool) -> Vec<f64> {
        let transform = self.specification.transform;
        let variance = |(i, area): (usize, &Posterior)| {
            let between = (area.prior - area.variance).max(0.0);
            let multiple = match conditional {
                true => transform.moments(area.mean, area.variance).1,
                false => transform.mean_multiple(area.synthetic, between, area.variance),
            };
            multiple * (area.variance + self.extra_error(i, area))
        };
        self.posteriors().iter().enumerate().map(variance).collect()
    }

    fn direct(&self) -> Vec<f64> {
        let direct = |(i, &t): (usize, &f64)| match self.areas.sampling_variance[i] {
            Some(_) => {
                self.specification.transform.invert(t) - self.direct_bias.get(i).unwrap_or(&0.0)
            }
            None => f64::NAN,
        };
        self.areas.direct.iter().enumerate().map(direct).collect()
    }

    fn synthetic_and_shrinkage(&self) -> (Vec<f64>, Option<Vec<f64>>) {
        let synthetic =
            |area: &Posterior| self.specification.transform.moments(area.synthetic, area.prior).0;
        let (synthetic, shrinkage) =
            self.posteriors().iter().map(|area| (synthetic(area), area.shrinkage)).unzip();
        (synthetic, Some(shrinkage))
    }

    fn range(&self) -> Range {
        self.specification.transform.range()
    }

    fn usual_mse(&self) -> Mse {
        match self.specification.method {
            _ if !self.specification.errors.is_empty() => Mse::Jackknife,
            FayHerriotMethod::SinhaRao | FayHerriotMethod::ObservedBest => Mse::Bootstrap,
            _ => Mse::Analytic,
        }
    }

    fn check(&self, mse: Mse) -> Result<()> {
        let to = match mse {
            Mse::Wild => "an area-level model",
            _ if mse.is_bootstrap() || mse.is_jackknife() => return Ok(()),
            _ if self.usual_mse() != Mse::Analytic => "a fit by this `method`, or with `x_mse`",
            Mse::Design if !self.is_linear() || self.specification.degrees.is_some() => {
                "a fit with a `transform`, `limit`, `huber` or `variance_df`"
            }
            _ => return Ok(()),
        };
        Err(mse.refused(to, self.usual_mse()))
    }

    fn formula(&self, mse: Mse, level: f64, _: &dyn Host) -> Result<Uncertainty> {
        match mse {
            Mse::Design => Ok(self.design_mse()),
            _ => Ok(self.second_order_mse(mse, level)),
        }
    }

    fn loadings(&self) -> Option<Mat<f64>> {
        self.is_linear().then(|| {
            let (coefficients, posteriors) = (&self.fitted.coefficients, self.posteriors());
            let mut rows = self.areas.basis(coefficients);
            for column in rows.col_iter_mut() {
                column.iter_mut().zip(&posteriors).for_each(|(x, area)| *x *= 1.0 - area.shrinkage);
            }
            rows
        })
    }

    fn replicate(&self, seed: Seed) -> Result<Replicate<'_>> {
        let (Specification { transform, errors, degrees, .. }, mut areas) =
            (&*self.specification, self.areas.clone());
        let (len, mut stream) = (areas.direct.len(), seed.stream());
        let mut normals = || {
            let mut values = vec![0.0; len];
            stream.fill_normal(&mut values);
            values
        };
        let mut truths = self.fitted.coefficients.regression().values(&areas.covariates, len);
        let sd = (self.unit * self.area_variance.value).sqrt();
        truths.iter_mut().zip(normals()).for_each(|(truth, z)| *truth += sd * z);
        for (i, z) in normals().into_iter().enumerate() {
            areas.direct[i] = truths[i] + z * areas.sampling_variance[i].unwrap_or(0.0).sqrt();
        }
        for (term, mse) in errors {
            let values = areas.covariates[term - 1].iter_mut().zip(mse).zip(normals());
            values.for_each(|((value, mse), z)| *value += mse.sqrt() * z);
        }
        for (noise, &degrees) in areas.sampling_variance.iter_mut().zip(degrees.iter().flatten()) {
            noise.iter_mut().for_each(|noise| *noise *= stream.chi_squared(degrees) / degrees);
        }
        let mut fit = Self::fit(areas, Arc::clone(&self.specification), &Silent)?;
        if *transform != FayHerriotTransform::None {
            for (truth, noise) in truths.iter_mut().zip(&self.areas.sampling_variance) {
                let mean = transform.moments(*truth, noise.unwrap_or(0.0)).0;
                *truth = transform.invert(*truth);
                fit.direct_bias.push(mean - *truth);
            }
        }
        Ok((Box::new(fit), truths))
    }

    fn leverages(&self) -> Result<Vec<f64>> {
        self.areas.leverages(&self.specification.terms)
    }

    fn without(&self, deleted: &dyn Fn(usize) -> bool) -> Result<Box<dyn Estimator + '_>> {
        let mut model =
            Self::fit(self.areas.without(deleted), Arc::clone(&self.specification), &Silent)?;
        model.areas.sampling_variance.clone_from(&self.areas.sampling_variance);
        Ok(Box::new(model))
    }
}
