//! The second-order MSE under REML, `g1 + g2 + 2 g3` (Moura and Holt 1999; Datta and Lahiri 2000).
//!
//! The parameters are the entries of `Lambda = L L'`, with the unit variance profiled out. With
//! `S = Z'Z`, `W = (I + S Lambda)^-1 S` and `a = (I + S Lambda)^-1 z`, their information is
//! `sum(tr(W E_k W E_l)) / 2 - t_k t_l / 2n`, where `t_k = sum(tr(W E_k))`, and
//! `g3 = sigma_e^2 sum(C_kl a' E_k W E_l a)` for its inverse `C`.

use faer::{Col, Mat};

use super::{Area, Rest, Slopes};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::numeric::cholesky::inverse_root;
use crate::numeric::parallel::{map_polling, map_reduce};
use crate::unit::clustered::Cells;

impl Area {
    /// `(I + S Lambda)^-1`.
    fn pull(&self) -> Mat<f64> {
        Mat::<f64>::identity(self.zz.nrows(), self.zz.nrows()) - &self.zz * &self.uncertainty
    }
}

impl Slopes {
    /// Each `E_k` has ones at a pair of places, and a two if those are the same.
    fn pairs(&self) -> Vec<(usize, usize)> {
        (0..self.fit.l.nrows()).flat_map(|i| (0..=i).map(move |j| (i, j))).collect()
    }

    /// A square root of `C`. It is an error if the data cannot tell the parameters apart.
    pub(super) fn parameter_covariance(&self) -> Result<Mat<f64>> {
        let (pairs, count) = (self.pairs(), self.pairs().len());
        let of_areas = |areas: std::ops::Range<usize>| {
            let mut sums = Mat::<f64>::zeros(count, count + 1);
            for area in areas.map(|area| self.area(Some(area))) {
                let w = area.pull() * &area.zz;
                for (k, &(a, b)) in pairs.iter().enumerate() {
                    pairs.iter().enumerate().for_each(|(l, &(c, d))| {
                        sums[(k, l)] += w[(a, c)] * w[(b, d)] + w[(a, d)] * w[(b, c)]
                    });
                    sums[(k, count)] += 2.0 * w[(a, b)];
                }
            }
            sums
        };
        let sums = map_reduce(self.design.data.areas(), of_areas, |a, b| a + b);
        let information = sums.subcols(0, count)
            - sums.col(count) * sums.col(count).transpose() / (2.0 * self.y.len() as f64);
        inverse_root(information.as_ref(), 1e-9).ok_or_else(|| {
            Error::Model(
                "the variances of the random slopes cannot be told apart, as when a covariate varies too little \
                 within areas; remove it from `random_slopes`"
                    .into(),
            )
        })
    }

    pub(super) fn second_order_mse(
        &self,
        population: &[Cells],
        host: &dyn Host,
    ) -> Result<Vec<f64>> {
        let (pairs, root) = (self.pairs(), self.parameter_covariance()?);
        let mse = |i: usize| {
            let rest = self.rest(&population[i]);
            let Rest { area, x, z, fraction } = &rest;
            let (a, w) = (area.pull() * z, area.pull() * &area.zz);
            let d: Col<f64> = x - area.zx.transpose() * (&area.uncertainty * z);
            let entry = |j: usize, k: usize| {
                f64::from(j == pairs[k].0) * a[pairs[k].1]
                    + f64::from(j == pairs[k].1) * a[pairs[k].0]
            };
            let slopes = Mat::from_fn(z.nrows(), pairs.len(), entry) * &root;
            let g3 = self.fit.unit_variance
                * (slopes.transpose() * w * &slopes).diagonal().column_vector().sum();
            let estimated = (self.fit.root.transpose() * d).squared_norm_l2() + 2.0 * g3;
            self.variance(&population[i], &rest) + if *fraction < 1.0 { estimated } else { 0.0 }
        };
        map_polling(population.len(), mse, host)
    }
}
