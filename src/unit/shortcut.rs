//! Bootstrap errors of the plainest nested-error model, without a new fit for each.
//!
//! The covariates stay as they are, and the errors of an EBLUP do not depend on the coefficients. So a
//! replicate is only each area's mean error, and its products with the terms. Areas with the same sample
//! size have the same weight at any variance, so a trial of the likelihood reads one sum for each size.

use std::ops::Range;

use faer::{Col, ColRef, Mat};

use super::model::Model;
use super::nested_error::{NestedErrorMethod, within_factor};
use crate::error::Result;
use crate::mixed::{DEVIANCE_TOLERANCE, product};
use crate::numeric::cholesky::{invert, ordered_factor};
use crate::numeric::kernels::{add_cross_product, packed_index, packed_len, sum_of, vectorised};
use crate::numeric::random::Stream;
use crate::numeric::search::{Domain, Parts, global_minimum};

/// The sums that it may hold, 32 MB.
const MOST_SUMS: usize = 4_000_000;

/// The response is in multiples of the errors' standard deviation, and the terms are about orthonormal.
pub(super) struct Shortcut {
    /// The sampled areas' means of the terms, in the order of their sizes.
    means: Mat<f64>,
    /// Each of the model's areas' row there.
    rows: Vec<Option<usize>>,
    sizes: Vec<Size>,
    /// A root of the terms' products within areas, and the degrees of freedom that it leaves.
    within: Mat<f64>,
    degrees: f64,
    /// Packed products of the terms: a column for each size, and then that within areas.
    products: Mat<f64>,
    ratio: f64,
    /// Of the likelihood.
    dimension: f64,
    restricted: bool,
}

/// The areas with one sample size, whose inverse is their noise.
struct Size {
    noise: f64,
    rows: Range<usize>,
}

/// A replicate's errors.
pub(super) struct Errors {
    /// Of the coefficients, in the basis of the fit's root.
    pub coefficients: Col<f64>,
    /// Of the effects, by row.
    effects: Vec<f64>,
}

impl Shortcut {
    /// There is none for a model that needs more.
    pub fn new(model: &Model) -> Option<Self> {
        let Model { specification, sample, fit, .. } = model;
        let count = |area: usize| fit.moments.area(area).tally.count;
        let mut areas: Vec<_> =
            (0..fit.moments.areas().len()).filter(|&area| count(area) > 0).collect();
        areas.sort_by_key(|&area| count(area));
        let (terms, mut sizes) = (specification.terms.len(), Vec::<Size>::new());
        for same in areas.chunk_by(|&a, &b| count(a) == count(b)) {
            let start = sizes.last().map_or(0, |size| size.rows.end);
            sizes.push(Size {
                noise: (count(same[0]) as f64).recip(),
                rows: start..start + same.len(),
            });
        }
        let plain = !specification.two_fold
            && specification.method != NestedErrorMethod::Henderson
            && !sample.as_ref().is_some_and(|sample| specification.needs_rows(sample))
            && !fit.moments.shape().scaled;
        if !plain || sizes.len() * packed_len(terms) > MOST_SUMS {
            return None;
        }

        let (origin, sd) = (&fit.predictor.regression.origin, fit.predictor.unit_variance.sqrt());
        let basis = fit.components.fitted.coefficients.root() / sd;
        let entry = |i: usize, j: usize| {
            if j == 0 { 1.0 } else { fit.moments.area(areas[i]).mean_from(j - 1, origin[j - 1]) }
        };
        let means = product(Mat::from_fn(areas.len(), terms, entry).as_ref(), basis.as_ref());
        let factor = within_factor(&fit.moments, terms - 1);
        let varying: Vec<_> = (0..terms - 1).filter(|&j| factor[(j, j)] > 0.0).collect();
        let within = Mat::from_fn(varying.len(), terms - 1, |i, j| factor[(varying[i], j)]);
        let within = product(within.as_ref(), basis.subrows(1, terms - 1));
        let mut products = Mat::zeros(packed_len(terms), sizes.len() + 1);
        let parts =
            sizes.iter().map(|size| means.get(size.rows.clone(), ..)).chain([within.as_ref()]);
        parts
            .enumerate()
            .for_each(|(k, rows)| add_cross_product(products.col_as_slice_mut(k), rows, None));

        let mut rows = vec![None; fit.moments.areas().len()];
        areas.iter().enumerate().for_each(|(row, &area)| rows[area] = Some(row));
        let (units, restricted) = (
            areas.iter().map(|&area| count(area)).sum::<u64>() as f64,
            specification.method == NestedErrorMethod::Reml,
        );
        Some(Self {
            degrees: units - (areas.len() + varying.len()) as f64,
            dimension: units - f64::from(restricted) * terms as f64,
            ratio: fit.components.ratio.value,
            means,
            rows,
            sizes,
            within,
            products,
            restricted,
        })
    }

    /// The error of an area's effect, if it has a sample.
    pub fn effect(&self, errors: &Errors, area: usize) -> Option<f64> {
        Some(errors.effects[(*self.rows.get(area)?)?])
    }

    pub fn draw(&self, stream: &mut Stream) -> Result<Errors> {
        let (areas, terms) = self.means.shape();
        let mut normals = vec![0.0; 2 * areas + self.within.nrows()];
        stream.fill_normal(&mut normals);
        let (effects, rest) = normals.split_at_mut(areas);
        let (y, within) = rest.split_at_mut(areas);

        // The response's products with the terms and with itself, in the columns of the terms' own.
        let mut sums = Mat::zeros(terms + 1, self.sizes.len() + 1);
        vectorised(
            #[inline(always)]
            || {
                for (k, Size { noise, rows }) in self.sizes.iter().enumerate() {
                    let (y, sds) = (&mut y[rows.clone()], (self.ratio.sqrt(), noise.sqrt()));
                    for (y, effect) in y.iter_mut().zip(&mut effects[rows.clone()]) {
                        *effect *= sds.0;
                        *y = *effect + sds.1 * *y;
                    }
                    for j in 0..=terms {
                        let other =
                            if j < terms { &self.means.col_as_slice(j)[rows.clone()] } else { &*y };
                        sums[(j, k)] = sum_of(y, other, |y, other| y * other);
                    }
                }
            },
        );
        let (within, residual) = (ColRef::from_slice(within), stream.chi_squared(self.degrees));
        sums.get_mut(..terms, self.sizes.len()).copy_from(self.within.transpose() * within);
        sums[(terms, self.sizes.len())] = within.squared_norm_l2() + residual;

        let offset = self.sizes[self.sizes.len() - 1].noise;
        let domain =
            Domain { lower: 0.0, offset, start: self.ratio, tolerance: DEVIANCE_TOLERANCE };
        let ratio = global_minimum(|ratio| Ok(self.solve(&sums, residual, ratio).0), &domain)?;
        let coefficients = self.solve(&sums, residual, ratio).1;
        let fitted = &self.means * &coefficients;
        for Size { noise, rows } in &self.sizes {
            let shrinkage = ratio / (ratio + noise);
            rows.clone().for_each(|i| effects[i] = shrinkage * (y[i] - fitted[i]) - effects[i]);
        }
        normals.truncate(areas);
        Ok(Errors { coefficients, effects: normals })
    }

    /// The deviance at a ratio, and the coefficients. No ratio leaves less than the `least` squares.
    fn solve(&self, sums: &Mat<f64>, least: f64, ratio: f64) -> (Parts, Col<f64>) {
        let terms = self.means.ncols();
        // Each column's weight, and how fast that falls.
        let weights = Mat::from_fn(self.sizes.len() + 1, 2, |k, order| match self.sizes.get(k) {
            Some(size) if order == 0 => (ratio + size.noise).recip(),
            Some(size) => (ratio + size.noise).powi(2).recip(),
            None => f64::from(order == 0),
        });
        let parts = [&self.products, sums].map(|part| product(part.as_ref(), weights.as_ref()));
        let [products, decline] = [0, 1]
            .map(|order| [parts[0].col_as_slice(order), parts[1].col_as_slice(order)].concat());
        let mut transform = ordered_factor(&products, terms + 1, |_| 0.0);
        let squares = std::mem::replace(&mut transform[(terms, terms)], 1.0).powi(2);
        let mut concave = f64::from(self.restricted)
            * (0..terms).map(|j| 2.0 * transform[(j, j)].ln()).sum::<f64>();
        invert(&mut transform);
        let decline = Mat::from_fn(terms + 1, terms + 1, |i, j| decline[packed_index(i, j)]);
        let moved = product(decline.as_ref(), transform.as_ref());
        let decline =
            |j: usize| sum_of(moved.col_as_slice(j), transform.col_as_slice(j), |a, b| a * b);
        let mut concave_slope = -f64::from(self.restricted) * (0..terms).map(decline).sum::<f64>();
        for (Size { rows, .. }, weight) in self.sizes.iter().zip(weights.col_as_slice(0)) {
            concave -= rows.len() as f64 * weight.ln();
            concave_slope += rows.len() as f64 * weight;
        }
        let (convex, convex_slope) =
            (self.dimension * (squares / least).ln(), -self.dimension * decline(terms) / squares);
        (Parts { convex, convex_slope, concave, concave_slope }, -transform.get(..terms, terms))
    }
}
