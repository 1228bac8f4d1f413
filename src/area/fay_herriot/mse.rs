//! The formulas for the MSE of a Fay-Herriot estimate (Rao 2003, section 3.2).

use faer::{Col, ColRef};

use super::variance::adjustment_slope;
use super::{FayHerriotMethod, FayHerriotTransform, Model};
use crate::mixed::product;
use crate::numeric::cholesky::{invert, ordered_factor};
use crate::numeric::kernels::{add_cross_product, packed_index, packed_len, sum_of};
use crate::numeric::random::normal_quantile;
use crate::resample::{Mse, Uncertainty};

impl Model {
    /// Under a transform it is the MSE on that scale, times the ratio of the two conditional
    /// variances, and the interval is the one on that scale.
    pub(super) fn second_order_mse(&self, form: Mse, level: f64) -> Uncertainty {
        let (areas, transform) = (&self.areas, self.specification.transform);
        let (mut mse, z) =
            (areas.fitted(&self.fitted.coefficients).variances, normal_quantile(level));
        let (mut fallback, mut lower, mut upper) = (Vec::with_capacity(mse.len()), vec![], vec![]);
        for (i, (area, mse)) in self.posteriors().iter().zip(&mut mse).enumerate() {
            let noise = areas.sampling_variance[i];
            let own = || {
                noise.map_or(1.0, |noise| {
                    (areas.direct[i] - area.synthetic).powi(2) / (area.prior + noise)
                })
            };
            let multiples = match form {
                Mse::AreaSpecific => (1.0, own()),
                Mse::FullyAreaSpecific => (own(), own()),
                _ => (1.0, 1.0),
            };
            let noise = noise.map(|noise| noise / self.unit);
            let (effect, cut) = self.area_variance.effect_mse(noise, multiples);
            *mse *= (1.0 - self.area_variance.shrinkage(noise)).powi(2);
            *mse += self.unit * effect + self.extra_error(i, area);
            fallback.push(cut);
            if transform != FayHerriotTransform::None {
                let ((estimate, multiple), margin) =
                    (transform.moments(area.mean, area.variance), z * mse.sqrt());
                lower.push(transform.invert(area.mean - margin).min(estimate));
                upper.push(transform.invert(area.mean + margin).max(estimate));
                *mse *= multiple;
            }
        }
        Uncertainty { mse, fallback, interval: (!lower.is_empty()).then_some((lower, upper)) }
    }

    /// Stein's unbiased estimate, as in Rivest and Belmonte (2000). An estimate is `y - psi P y`, where
    /// `P y` are the residuals over their variances, so its MSE over samples is estimated by
    /// `psi + (psi P y)^2 - 2 psi^2 d(P y)/dy`. The derivative includes that of the area variance.
    pub(super) fn design_mse(&self) -> Uncertainty {
        let (areas, coefficients, scale) =
            (&self.areas, &self.fitted.coefficients, self.unit.sqrt());
        let (posteriors, variance) = (self.posteriors(), self.area_variance.value);
        let each = |value: &dyn Fn(usize, f64) -> f64| -> Vec<f64> {
            let noises = areas.sampling_variance.iter().enumerate();
            noises
                .map(|(i, noise)| noise.map_or(0.0, |noise| value(i, noise / self.unit)))
                .collect()
        };
        let weights = each(&|_, noise| (variance + noise).recip());
        let residuals = each(&|i, _| (areas.direct[i] - posteriors[i].synthetic) / scale);
        // The rows of `P` are those of `W - W U U' W`.
        let u = product(areas.rows(coefficients).as_ref(), coefficients.root()) / scale;
        let project = |values: &[f64], weights: &[f64], u: &faer::Mat<f64>| {
            let weighted = each(&|i, _| weights[i] * values[i]);
            let fitted: Col<f64> = u * (u.transpose() * ColRef::from_slice(&weighted));
            each(&|i, _| weighted[i] - weights[i] * fitted[i])
        };
        let once = each(&|i, _| weights[i] * residuals[i]);
        let twice = project(&once, &weights, &u);
        let leverages = each(&|i, _| weights[i] * u.row(i).squared_norm_l2());
        let (terms, dot) = (u.ncols(), |a: &[f64], b: &[f64]| sum_of(a, b, |a, b| a * b));
        let products = |weights: &[f64]| {
            let mut products = vec![0.0; packed_len(terms)];
            add_cross_product(&mut products, u.as_ref(), Some(weights));
            products
        };

        // The slope of the area variance in each direct estimate is twice `pulls` over `stiffness`.
        let (pulls, stiffness) = match self.specification.method {
            FayHerriotMethod::PrasadRao => {
                let ones = each(&|_, _| 1.0);
                let mut factor = ordered_factor(&products(&ones), terms, |_| 0.0);
                invert(&mut factor);
                (project(&residuals, &ones, &(&u * factor)), dot(&ones, &ones) - terms as f64)
            }
            FayHerriotMethod::FayHerriot => (once.clone(), dot(&once, &once)),
            FayHerriotMethod::Ml => {
                (twice.clone(), 2.0 * dot(&once, &twice) - dot(&weights, &weights))
            }
            method => {
                let squares = products(&each(&|i, _| weights[i].powi(2)));
                let squares =
                    (0..terms * terms).map(|k| squares[packed_index(k / terms, k % terms)].powi(2));
                let trace = sum_of(&weights, &leverages, |w, h| w * w * (1.0 - 2.0 * h))
                    + squares.sum::<f64>();
                let noise: Vec<_> =
                    areas.sampling_variance.iter().flatten().map(|v| v / self.unit).collect();
                let slope = |share: f64| adjustment_slope(method, share * variance, &noise);
                let bend = (slope(1.0 + 1e-5) - slope(1.0 - 1e-5)) / (2e-5 * variance);
                (twice.clone(), 2.0 * dot(&once, &twice) - trace - 2.0 * bend)
            }
        };
        let slope =
            |i: usize| if self.fitted.on_boundary { 0.0 } else { 2.0 * pulls[i] / stiffness };
        let unbiased = each(&|i, noise| {
            let derivative = weights[i] * (1.0 - leverages[i]) - twice[i] * slope(i);
            self.unit * (noise + (noise * once[i]).powi(2) - 2.0 * noise * noise * derivative)
        });

        let mut uncertainty = self.second_order_mse(Mse::Analytic, 0.5);
        for (i, unbiased) in unbiased.into_iter().enumerate() {
            uncertainty.fallback[i] = unbiased < 0.0 || areas.sampling_variance[i].is_none();
            if !uncertainty.fallback[i] {
                uncertainty.mse[i] = unbiased;
            }
        }
        uncertainty
    }
}
