//! The evidence of an area-level model, in which an area has one row or a few.

use std::f64::consts::TAU;

use faer::{Mat, MatRef};

use super::Conditional;
use super::evidence::{AreaEffect, DETERMINED, Evidence, Shares, row_cook};
use crate::error::{Error, Result};
use crate::mixed::product;
use crate::numeric::cholesky::{dense_factor, inverse_root, solve_transposed};

/// An area's rows that have data.
pub(crate) struct Block {
    /// Each one's number, its regression value, its residual, and the unit of the matrices' entries.
    pub rows: Vec<(usize, f64, f64, f64)>,
    /// The block of `V^-1`.
    pub precision: Mat<f64>,
    /// The covariance matrix of the sampling errors.
    pub noise: Mat<f64>,
    /// The rows of `V^-1 X`, and then of `V^-1 r`.
    pub solved: Mat<f64>,
}

/// A row that is independent of all others.
pub(crate) struct Independent {
    pub row: usize,
    pub value: f64,
    pub regression: f64,
    /// Of the regression value in `x' beta`.
    pub slope: f64,
    /// The variances of the effect and of the error.
    pub prior: f64,
    pub noise: f64,
}

impl Evidence {
    /// `basis` has the covariates of every row, in any basis that is about orthonormal.
    pub fn of_independent(rows: &[Independent], basis: MatRef<'_, f64>) -> Result<Self> {
        let (terms, count) = (basis.ncols(), rows.len() as f64);
        let weighted = Mat::from_fn(rows.len(), terms, |i, j| {
            basis[(rows[i].row, j)] * rows[i].slope / (rows[i].prior + rows[i].noise).sqrt()
        });
        let root = inverse_root(product(weighted.transpose(), weighted.as_ref()).as_ref(), 0.0);
        let whitened = product(weighted.as_ref(), root.ok_or_else(Error::overflow)?.as_ref());
        let mut evidence = Self::new(basis.nrows());
        for (i, row) in rows.iter().enumerate() {
            let (sd, residual) = ((row.prior + row.noise).sqrt(), row.value - row.regression);
            let entry = |_, j| if j < terms { whitened[(i, j)] } else { residual / sd };
            let block = Block {
                rows: vec![(row.row, row.regression, residual, sd)],
                precision: Mat::ones(1, 1),
                noise: Mat::full(1, 1, row.noise / (row.prior + row.noise)),
                solved: Mat::from_fn(1, terms + 1, entry),
            };
            evidence.add_block(&block, false);
        }
        let mean = |part: fn(&Independent) -> f64| rows.iter().map(part).sum::<f64>() / count;
        evidence.shares = Some(Shares { effects: mean(|r| r.prior), errors: mean(|r| r.noise) });
        Ok(evidence)
    }

    /// The area has one effect, or with `apart` one for each row.
    pub fn add_block(&mut self, Block { rows, precision, noise, solved }: &Block, apart: bool) {
        let (size, terms) = (rows.len(), solved.ncols() - 1);
        let (x, r) = solved.split_at_col(terms);
        let left = precision - product(x, x.transpose());
        let (errors, mut transformed) = (product(noise.as_ref(), r), r.to_owned());
        solve_transposed(&dense_factor(precision.as_ref(), 0.0), &mut transformed);

        let (noise_root, conditional) = (dense_factor(noise.as_ref(), 0.0), self.conditional());
        let mut effects = Vec::with_capacity(size);
        let mut figures = Vec::with_capacity(size);
        for (j, &(_, regression, residual, unit)) in rows.iter().enumerate() {
            let (error, leverage) = (unit * errors[(j, 0)], 1.0 - noise.row(j) * left.col(j));
            let cook = row_cook(r[(j, 0)], precision[(j, j)], left[(j, j)], terms);
            conditional.effective += leverage;
            conditional.deviance +=
                TAU.ln() + 2.0 * (unit * noise_root[(j, j)]).ln() + r[(j, 0)] * errors[(j, 0)];
            let fitted = regression + residual - error;
            figures.push([fitted, residual, error, transformed[(j, 0)], leverage, cook]);
            effects.push(residual - error);
        }
        rows.iter().zip(figures).for_each(|(row, figures)| self.set(row.0, figures));

        let determined = (0..size).any(|j| left[(j, j)] <= DETERMINED * precision[(j, j)]);
        let root = inverse_root(left.as_ref(), DETERMINED).filter(|_| !determined);
        let cook = root.map_or(f64::NAN, |root| {
            (x.transpose() * (&root * (root.transpose() * r))).squared_norm_l2() / terms as f64
        });
        let length = if apart { 1 } else { size };
        for first in (0..size).step_by(length) {
            let mut sums: Vec<_> =
                solved.subrows(first, length).col_iter().map(|c| c.sum()).collect();
            sums.push(precision.submatrix(first, first, length, length).sum());
            let effect = effects[first..][..length].iter().sum::<f64>() / length as f64;
            self.effects.push(AreaEffect::new(rows[first].0, effect, cook, sums));
        }
    }

    fn conditional(&mut self) -> &mut Conditional {
        self.fitness.conditional.get_or_insert_default()
    }
}
