//! The evidence of a unit-level model, in which an area may have any number of rows.
//!
//! With rows over their errors' standard deviations, effects with the loadings `Z` make the
//! covariance `I + Z Z'`. Its inverse square root only shrinks the directions of `Z`. For one area
//! effect that is the transformation of Fuller and Battese (1973).

use std::ops::Range;

use faer::{Mat, MatMut, MatRef, Side};

use super::evidence::{AreaEffect, DETERMINED, Evidence, row_cook};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::mixed::product;
use crate::numeric::cholesky::inverse_root;
use crate::numeric::parallel::{pieces, pipeline};

/// The rows that one thread takes at a time, on average.
const ROWS: usize = 50_000;

/// An area's sample.
pub(crate) struct Cluster {
    pub area: usize,
    pub effect: f64,
    /// Each row's number, its regression value, and the standard deviation of its error.
    pub rows: Vec<(usize, f64, f64)>,
    /// `X`, and then `r`.
    pub values: Mat<f64>,
    /// The covariance matrix of the area's effects on its rows is the square of this.
    pub loadings: Mat<f64>,
    /// The rows of each subarea, and the standard deviation of its effect.
    pub subareas: Vec<(Range<usize>, f64)>,
}

/// The inverse square root of `I + Z Z'` in some rows.
struct Shrink {
    rows: Range<usize>,
    /// Orthonormal, or zero.
    directions: Mat<f64>,
    /// The share that is left of each.
    kept: Vec<f64>,
}

impl Shrink {
    fn new(rows: Range<usize>, loadings: MatRef<'_, f64>) -> Result<Self> {
        let axes = product(loadings.transpose(), loadings).self_adjoint_eigen(Side::Lower);
        let axes = axes.map_err(|_| Error::overflow())?;
        let (mut directions, mut kept) = (product(loadings, axes.U()), Vec::new());
        for (column, &square) in directions.col_iter_mut().zip(axes.S().column_vector().iter()) {
            let factor = if square > 1e-14 { square.sqrt().recip() } else { 0.0 };
            column.iter_mut().for_each(|value| *value *= factor);
            kept.push((1.0 + square.max(0.0)).sqrt().recip());
        }
        Ok(Self { rows, directions, kept })
    }

    fn apply(&self, values: MatMut<'_, f64>) {
        let mut values = values.subrows_mut(self.rows.start, self.rows.len());
        let mut parts = product(self.directions.transpose(), values.as_ref());
        for (row, kept) in parts.row_iter_mut().zip(&self.kept) {
            row.iter_mut().for_each(|part| *part *= 1.0 - kept);
        }
        values -= product(self.directions.as_ref(), parts.as_ref());
    }

    /// Takes from the diagonal of the precision what these directions lose.
    fn reduce(&self, precision: &mut [f64]) {
        for (column, kept) in self.directions.col_iter().zip(&self.kept) {
            let pairs = precision[self.rows.clone()].iter_mut().zip(column.iter());
            pairs.for_each(|(precision, q)| *precision -= (1.0 - kept * kept) * q * q);
        }
    }
}

type Examined = (Vec<(usize, [f64; 6])>, AreaEffect);

impl Cluster {
    fn examine(self) -> Result<Examined> {
        let Self { area, effect, rows, mut values, mut loadings, subareas } = self;
        let (size, terms) = (rows.len(), values.ncols() - 1);
        let marginal = values.col_as_slice(terms).to_vec();
        values.resize_with(size, terms + 2, |_, _| 1.0);
        for column in values.col_iter_mut().chain(loadings.col_iter_mut()) {
            column.iter_mut().zip(&rows).for_each(|(value, row)| *value /= row.2);
        }
        let inner = |(range, sd): (Range<usize>, f64)| {
            let loadings = Mat::from_fn(range.len(), 1, |i, _| sd / rows[range.start + i].2);
            Shrink::new(range, loadings.as_ref())
        };
        let inner = subareas.into_iter().map(inner).collect::<Result<Vec<_>>>()?;
        let within = |values: &mut Mat<f64>| inner.iter().for_each(|s| s.apply(values.as_mut()));
        within(&mut loadings);
        let mut outer = Shrink::new(0..size, loadings.as_ref())?;

        within(&mut values);
        outer.apply(values.as_mut());
        let transformed = values.col_as_slice(terms).to_vec();
        let products = product(values.transpose(), values.as_ref());
        outer.apply(values.as_mut());
        within(&mut values);

        let (mut precision, mut explained) = (vec![1.0; size], vec![0.0; size]);
        within(&mut outer.directions);
        inner.iter().chain([&outer]).for_each(|shrink| shrink.reduce(&mut precision));
        for j in 0..terms {
            explained.iter_mut().zip(values.col_as_slice(j)).for_each(|(sum, x)| *sum += x * x);
        }
        let figures = |(i, &(row, regression, sd)): (usize, &(usize, f64, f64))| {
            let (solved, left) = (values[(i, terms)], precision[i] - explained[i]);
            let (error, cook) = (sd * solved, row_cook(solved, precision[i], left, terms));
            let fitted = regression + marginal[i] - error;
            (row, [fitted, marginal[i], error, transformed[i], 1.0 - left, cook])
        };

        let others = Mat::<f64>::identity(terms, terms) - products.submatrix(0, 0, terms, terms);
        let determined = (0..terms).any(|j| others[(j, j)] <= DETERMINED);
        let root = inverse_root(others.as_ref(), DETERMINED).filter(|_| !determined);
        let cook = root.map_or(f64::NAN, |root| {
            (&root * (root.transpose() * products.get(..terms, terms))).squared_norm_l2()
        });
        let sums = products.col_as_slice(terms + 1).to_vec();
        let effect = AreaEffect::new(area, effect, cook / terms as f64, sums);
        Ok((rows.iter().enumerate().map(figures).collect(), effect))
    }
}

impl Evidence {
    /// `cluster` gives each of the `areas` that has a sample.
    pub fn of_clusters(
        (rows, areas): (usize, usize),
        cluster: impl Fn(usize) -> Option<Cluster> + Sync,
        host: &dyn Host,
    ) -> Result<Self> {
        let mut evidence = Self::new(rows);
        pipeline(
            |visit| pieces(0..areas, (areas * ROWS).div_ceil(rows)).try_for_each(visit),
            |areas| areas.filter_map(&cluster).map(Cluster::examine).collect::<Result<Vec<_>>>(),
            |examined| {
                for (rows, effect) in examined {
                    rows.into_iter().for_each(|(row, figures)| evidence.set(row, figures));
                    evidence.effects.push(effect);
                }
                host.progress(evidence.effects.len() as f64 / areas as f64);
                host.poll()
            },
        )?;
        Ok(evidence)
    }
}
