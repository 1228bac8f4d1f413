//! The sufficient statistics of a model with one effect for each area, and draws of them.

use faer::Mat;

use super::{Replicates, Statistic};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::mixed::{Design, product};
use crate::numeric::cholesky::inverse_root;
use crate::numeric::kernels::{add_cross_product, packed_index, packed_len};
use crate::numeric::parallel::map_polling;
use crate::numeric::random::{Seed, Stream};

pub(crate) struct Reduced {
    /// The areas' rows of a [`Design`], and then those within areas, whose last holds the residual
    /// sum of squares. Each covariate has a length of 1.
    rows: Mat<f64>,
    /// Of each area.
    pub(super) noise: Vec<f64>,
    /// The number of units, if their variance is estimated. Otherwise it is 1.
    pub(super) units: Option<f64>,
}

impl Reduced {
    pub fn new(design: Design<'_>, noise: Vec<f64>, units: Option<f64>) -> Self {
        let Design { areas: mut rows, within, origin, .. } = design;
        let (areas, terms) = (noise.len(), rows.ncols() - 1);
        rows.resize_with(areas + within.nrows(), terms + 1, |i, j| within[(i - areas, j)]);
        for (column, origin) in rows.col_iter_mut().zip(origin).take(terms).skip(1) {
            let length = column.as_ref().norm_l2();
            let varies = length > 1e-14 * origin.abs() * (areas as f64).sqrt();
            column.iter_mut().for_each(|value| *value = if varies { *value / length } else { 0.0 });
        }
        Self { rows, noise, units }
    }

    pub(super) fn terms(&self) -> usize {
        self.rows.ncols() - 1
    }

    pub(super) fn count(&self) -> f64 {
        self.units.unwrap_or(self.noise.len() as f64)
    }

    /// More than any set of the covariates can estimate the variance of the effects at.
    pub(super) fn largest_variance(&self) -> Result<f64> {
        let (areas, last) = (self.noise.len(), self.terms());
        let (between, within) = self.rows.split_at_row(areas);
        let Some(units) = self.units else {
            return Ok(4.0 * between.col(last).squared_norm_l2() / areas as f64);
        };
        let squares = within[(last - 1, last)].powi(2);
        if units <= areas as f64 || squares < f64::MIN_POSITIVE {
            return Err(Error::Model(
                "the covariates leave no variation within areas to estimate the unit variance"
                    .into(),
            ));
        }
        // A slope within areas can add to the differences between them.
        let spread = |j: usize| match within.col(j).squared_norm_l2() {
            inside if inside > 1e-12 => between.col(j).squared_norm_l2() / inside,
            _ => 0.0,
        };
        let added = (1..last).map(spread).sum::<f64>() * within.col(last).squared_norm_l2();
        Ok(4.0 * (between.col(last).squared_norm_l2() + added) / areas as f64 * units / squares)
    }

    fn weights(&self, variance: f64) -> Vec<f64> {
        let mut weights: Vec<_> =
            self.noise.iter().map(|noise| (variance + noise).recip()).collect();
        weights.resize(self.rows.nrows(), 1.0);
        weights
    }

    /// The weighted cross-products of the terms and the response, at this variance of the effects.
    pub(super) fn products(&self, variance: f64) -> Mat<f64> {
        let width = self.rows.ncols();
        let mut packed = vec![0.0; packed_len(width)];
        add_cross_product(&mut packed, self.rows.as_ref(), Some(&self.weights(variance)));
        Mat::from_fn(width, width, |i, j| packed[packed_index(i, j)])
    }

    /// Puts another response in the place of the one in some `products`.
    pub(super) fn replace(&self, products: &mut Mat<f64>, response: &[f64], variance: f64) {
        let (weights, last) = (self.weights(variance), self.terms());
        let weighted = Mat::from_fn(response.len(), 1, |i, _| weights[i] * response[i]);
        let sums = product(self.rows.subcols(0, last).transpose(), weighted.as_ref());
        (0..last).for_each(|j| {
            (products[(j, last)], products[(last, j)]) = (sums[(j, 0)], sums[(j, 0)])
        });
        products[(last, last)] = (0..response.len()).map(|i| weighted[(i, 0)] * response[i]).sum();
    }

    /// A response from the model with these coefficients, variance of effects and unit variance.
    pub(super) fn draw(
        &self,
        beta: &[f64],
        (variance, unit): (f64, f64),
        stream: &mut Stream,
    ) -> Vec<f64> {
        let (areas, terms) = (self.noise.len(), self.terms());
        let mut response = vec![0.0; self.rows.nrows()];
        stream.fill_normal(&mut response);
        let (between, within) = response.split_at_mut(areas);
        between.iter_mut().zip(&self.noise).for_each(|(z, noise)| *z *= (variance + noise).sqrt());
        if let Some((last, rotated)) = within.split_last_mut() {
            let mut degrees = self.count() - areas as f64;
            for (j, z) in rotated.iter_mut().enumerate() {
                let used = f64::from(self.rows[(areas + j, j + 1)] != 0.0);
                (*z, degrees) = (*z * used, degrees - used);
            }
            *last = if degrees > 0.0 { stream.chi_squared(degrees).sqrt() } else { 0.0 };
        }
        let means = product(self.rows.subcols(0, terms), faer::ColRef::from_slice(beta).as_mat());
        response.iter().zip(means.col_as_slice(0)).map(|(z, mean)| mean + unit.sqrt() * z).collect()
    }

    /// The test of Datta, Hall and Mandal (2011). Its statistic is the sum of the areas' squared
    /// standardised residuals, under the regression with no effects.
    pub fn test_effects(
        &self,
        replicates: Replicates,
        host: &dyn Host,
    ) -> Result<Option<Statistic>> {
        if self.noise.contains(&0.0) {
            return Ok(None);
        }
        let (terms, roots) = (self.terms(), self.weights(0.0).into_iter().map(f64::sqrt));
        let (roots, zeros): (Vec<_>, _) = (roots.collect(), vec![0.0; terms]);
        let weighted = Mat::from_fn(roots.len(), terms, |i, j| roots[i] * self.rows[(i, j)]);
        let basis = orthonormal(weighted)?;
        let statistic = |response: &[f64]| {
            let values = Mat::from_fn(roots.len(), 1, |i, _| roots[i] * response[i]);
            let residuals = residuals(&basis, values);
            let unit = self.units.map_or(1.0, |n| residuals.squared_norm_l2() / (n - terms as f64));
            residuals.subrows(0, self.noise.len()).squared_norm_l2() / unit
        };
        let drawn = |seed: Seed| statistic(&self.draw(&zeros, (0.0, 1.0), &mut seed.stream()));
        bootstrap(statistic(self.rows.col_as_slice(terms)), drawn, replicates, host).map(Some)
    }
}

/// The same test for any model, from its standardised residuals under the regression with no effects.
/// `weighted` are their slopes in the coefficients, which a replicate fits again in one step.
pub(crate) fn effects_test(
    (observed, weighted): (&[f64], Mat<f64>),
    (draw, statistic): (
        impl Fn(&mut Stream) -> Vec<f64> + Sync,
        impl Fn(faer::ColRef<f64>) -> f64 + Sync,
    ),
    replicates: Replicates,
    host: &dyn Host,
) -> Result<Statistic> {
    let basis = orthonormal(weighted)?;
    let statistic = |values: &[f64]| {
        statistic(residuals(&basis, Mat::from_fn(values.len(), 1, |i, _| values[i])).col(0))
    };
    bootstrap(statistic(observed), |seed| statistic(&draw(&mut seed.stream())), replicates, host)
}

fn orthonormal(columns: Mat<f64>) -> Result<Mat<f64>> {
    let root = inverse_root(product(columns.transpose(), columns.as_ref()).as_ref(), 0.0);
    Ok(product(columns.as_ref(), root.ok_or_else(Error::overflow)?.as_ref()))
}

fn residuals(basis: &Mat<f64>, values: Mat<f64>) -> Mat<f64> {
    &values - product(basis.as_ref(), product(basis.transpose(), values.as_ref()).as_ref())
}

fn bootstrap(
    observed: f64,
    draw: impl Fn(Seed) -> f64 + Sync,
    (replicates, seed): Replicates,
    host: &dyn Host,
) -> Result<Statistic> {
    let drawn = map_polling(replicates, |replicate| draw(seed.child(replicate)), host)?;
    let beyond = drawn.iter().filter(|&&value| value >= observed).count();
    let p_value = (beyond + 1) as f64 / (replicates + 1) as f64;
    Ok(Statistic::test("datta_hall_mandal", (observed, p_value)))
}
