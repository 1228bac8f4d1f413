//! The likelihood of such a model, with the coefficients and the unit variance profiled out.
//!
//! An area's effects take `C' Z L (I + L' Z'Z L)^-1 L' Z' C` from the products of the columns `C`. So a trial
//! costs a small factorisation for each area, whatever its rows.

use std::f64::consts::TAU;

use faer::{Col, ColRef, Mat};

use super::design::Design;
use crate::error::{Error, Result};
use crate::host::{Host, Stage};
use crate::mixed::Likelihood;
use crate::numeric::cholesky::{dense_factor, invert};
use crate::numeric::kernels::{BLOCK, add_cross_product, packed_index, packed_len};
use crate::numeric::newton::{Derivatives, newton_minimum};
use crate::numeric::small::{dot, factor, forward};

pub(super) struct Solved {
    /// `L` packed, with the inverse hyperbolic sines of its diagonal, and then that of any `spline`.
    pub place: Vec<f64>,
    pub l: Mat<f64>,
    /// The standard deviation of the spline's coefficients, over the errors'.
    pub spline: f64,
    pub beta: Col<f64>,
    /// Of the covariance matrix of their errors.
    pub root: Mat<f64>,
    pub unit_variance: f64,
    pub deviance: f64,
    pub iterations: usize,
}

/// The products of the response's least-squares residuals, which keep more digits than its own.
struct Search<'a> {
    design: &'a Design,
    /// Of `x` and the residuals, and each area's of `z` with those.
    products: Mat<f64>,
    zr: Vec<f64>,
}

impl Search<'_> {
    fn parameters(&self, place: &[f64]) -> (Mat<f64>, f64) {
        let q = self.design.z.ncols();
        let diagonal = |j: usize| place[packed_index(j, j)];
        let entry = |i, j| {
            if i == j {
                diagonal(j).sinh()
            } else {
                f64::from(i > j) * place[packed_index(i, j)] * diagonal(j).cosh()
            }
        };
        (Mat::from_fn(q, q, entry), place.get(packed_len(q)).map_or(0.0, |place| place.sinh()))
    }

    /// The factor of the weighted products, whose spline columns are scaled and penalised, and the deviance.
    fn solve(&self, place: &[f64]) -> (Mat<f64>, f64) {
        let ((l, spline), (q, width)) =
            (self.parameters(place), (self.design.z.ncols(), self.design.x.ncols()));
        let (mut taken, mut determinant) = (vec![0.0; packed_len(width + 1)], 0.0);
        match q {
            1 => self.take::<1>(&l, &mut taken, &mut determinant),
            2 => self.take::<2>(&l, &mut taken, &mut determinant),
            3 => self.take::<3>(&l, &mut taken, &mut determinant),
            _ => self.take::<0>(&l, &mut taken, &mut determinant),
        }
        let (Design { data, structure, basis, .. }, terms) =
            (self.design, self.design.data.terms.len());
        let scale = |j: usize| if (terms..width).contains(&j) { spline } else { 1.0 };
        let entry = |i, j| {
            scale(i) * scale(j) * (self.products[(i, j)] - taken[packed_index(i, j)])
                + f64::from(i == j && (terms..width).contains(&j))
        };
        let factor = dense_factor(Mat::from_fn(width + 1, width + 1, entry).as_ref(), 0.0);
        let rows = (data.y.len()
            - usize::from(structure.likelihood == Likelihood::Restricted) * terms)
            as f64;
        if structure.likelihood == Likelihood::Restricted {
            determinant += 2.0
                * ((0..width).map(|j| factor[(j, j)].ln()).sum::<f64>()
                    - (0..terms).map(|j| basis[(j, j)].ln()).sum::<f64>());
        }
        let deviance =
            determinant + rows * (1.0 + (TAU * factor[(width, width)].powi(2) / rows).ln());
        (factor, if deviance.is_finite() { deviance } else { f64::INFINITY })
    }

    /// With `Q` effects in an area, or with any number if that is zero.
    fn take<const Q: usize>(&self, l: &Mat<f64>, taken: &mut [f64], determinant: &mut f64) {
        let (q, width) = (if Q > 0 { Q } else { l.nrows() }, self.design.x.ncols());
        let l: Vec<_> = (0..q * q).map(|k| l[(k % q, k / q)]).collect();
        let (mut inner, mut half, mut values) = (vec![0.0; q * q], vec![0.0; q * q], vec![0.0; q]);
        let (mut rows, mut filled, mut product) = (Mat::zeros(BLOCK + q, width + 1), 0, 1.0);
        let areas = self
            .design
            .zz
            .chunks_exact(q * q)
            .zip(self.design.zx.chunks_exact(q * width))
            .zip(self.zr.chunks_exact(q));
        for (area, ((zz, zx), zr)) in areas.enumerate() {
            (0..q * q).for_each(|k| half[k] = dot(&zz[k % q * q..][..q], &l[k / q * q..][..q]));
            (0..q * q).for_each(|k| {
                inner[k] =
                    f64::from(k % q == k / q) + dot(&l[k % q * q..][..q], &half[k / q * q..][..q])
            });
            factor(&mut inner, q);
            (0..q).for_each(|j| product *= inner[j * q + j]);
            for (j, column) in zx.chunks_exact(q).chain([zr]).enumerate() {
                (0..q).for_each(|i| values[i] = dot(&l[i * q..][..q], column));
                forward(&inner, q, &mut values[..q]);
                rows.col_as_slice_mut(j)[filled..filled + q].copy_from_slice(&values[..q]);
            }
            filled += q;
            let last = (area + 1) * q == self.zr.len();
            if last || filled + q > BLOCK {
                add_cross_product(taken, rows.subrows(0, std::mem::take(&mut filled)), None);
            }
            if last || product < 1e-100 {
                *determinant -= 2.0 * std::mem::replace(&mut product, 1.0).ln();
            }
        }
    }
}

/// The search begins `near` an earlier place, if there is one.
pub(super) fn maximise(
    design: &Design,
    y: &[f64],
    near: Option<&[f64]>,
    host: &dyn Host,
) -> Result<Solved> {
    let (terms, width, q) = (design.data.terms.len(), design.x.ncols(), design.z.ncols());
    let (fixed, y) = (design.x.subcols(0, terms), ColRef::from_slice(y));
    let mut first = fixed.transpose() * y;
    let residuals = y - fixed * &first;
    let (sums, mut products) = (design.x.transpose() * &residuals, design.xx.clone());
    products.resize_with(width + 1, width + 1, |i, j| {
        if i == j { residuals.squared_norm_l2() } else { sums[i.min(j)] }
    });
    let search = Search {
        design,
        products,
        zr: design.by_area(&residuals.iter().copied().collect::<Vec<_>>()),
    };
    let deviance = |place: &[f64]| search.solve(place).1;

    let scales: Vec<_> = (0..q)
        .map(|j| packed_index(j, j))
        .chain(design.structure.spline.map(|_| packed_len(q)))
        .collect();
    let mut start =
        near.map_or_else(|| vec![0.0; packed_len(q) + usize::from(width > terms)], Vec::from);
    let usual = |start: &[f64]| (0..scales.len()).all(|k| start[scales[k]].abs() > 0.01);
    if !usual(&start) {
        scales.iter().for_each(|&j| start[j] = 0.3);
        for &j in &scales {
            let rated = [0.1, 0.3, 1.0, 2.5].map(|value| {
                start[j] = value;
                (deviance(&start), value)
            });
            start[j] = rated.iter().min_by(|a, b| a.0.total_cmp(&b.0)).map_or(0.3, |best| best.1);
        }
    }
    let (mut steps, host) = (vec![], &Stage::new(host, 0..0, 1));
    let (mut place, iterations) =
        newton_minimum(deviance, |at| Derivatives::of(&deviance, at, &mut steps, host), start)?;
    let least = deviance(&place);
    for &j in scales.iter().rev() {
        let inside = std::mem::take(&mut place[j]);
        if inside.abs() > 0.05 || deviance(&place) > least + 1e-6 {
            place[j] = inside;
        }
    }

    let ((l, spline), (mut factor, deviance)) = (search.parameters(&place), search.solve(&place));
    let rows =
        y.nrows() - usize::from(design.structure.likelihood == Likelihood::Restricted) * terms;
    let unit_variance = std::mem::replace(&mut factor[(width, width)], 1.0).powi(2) / rows as f64;
    if !deviance.is_finite()
        || unit_variance * (rows as f64) < 1e-11 * search.products[(width, width)]
    {
        return Err(Error::Model(
            "the unit variance is zero: within areas, the response follows exactly from the terms"
                .into(),
        ));
    }
    invert(&mut factor);
    let scaled = Mat::from_fn(width, width + 1, |i, j| {
        factor[(i, j)] * if i < terms { 1.0 } else { spline }
    });
    first.resize_with(width, |_| 0.0);
    let (beta, root) = (first - scaled.col(width), scaled.subcols(0, width) * unit_variance.sqrt());
    Ok(Solved { place, l, spline, beta, root, unit_variance, deviance, iterations })
}
