//! Regression coefficients and their covariance, kept about the origin of the fit.

use faer::{Mat, MatRef};

use super::Linear;
use super::regression::product;
use crate::numeric::kernels::{add, column};

#[derive(Clone, Debug)]
pub(crate) struct Coefficients {
    /// Of the intercept, the covariates and the response.
    origin: Vec<f64>,
    /// A square root of the covariance matrix, and then the coefficients as the last column.
    root_and_values: Mat<f64>,
}

/// Linear combinations of the coefficients.
#[derive(Default)]
pub(crate) struct Combinations {
    pub values: Vec<f64>,
    pub variances: Vec<f64>,
}

impl Coefficients {
    /// `transform` takes a row `(x, y)`, less the origin, to `(u, residual)`.
    pub(super) fn new(origin: Vec<f64>, transform: MatRef<'_, f64>, std_deviation: f64) -> Self {
        let terms = transform.ncols() - 1;
        let root_and_values = Mat::from_fn(terms, terms + 1, |i, j| {
            transform[(i, j)] * if j == terms { -1.0 } else { std_deviation }
        });
        Self { origin, root_and_values }
    }

    /// The same fit to a response that is `unit` times as large.
    pub fn rescaled(mut self, unit: f64) -> Self {
        let response = self.terms();
        self.origin[response] *= unit;
        self.root_and_values *= faer::Scale(unit);
        self
    }

    /// The same fit to a response that is larger by `offset`.
    pub fn shifted(mut self, offset: f64) -> Self {
        let response = self.terms();
        self.origin[response] += offset;
        self
    }

    /// A square root of the covariance matrix. Rows times it are about orthonormal.
    pub fn root(&self) -> MatRef<'_, f64> {
        self.root_and_values.subcols(0, self.root_and_values.ncols() - 1)
    }

    fn values(&self) -> &[f64] {
        self.root_and_values.col_as_slice(self.root_and_values.ncols() - 1)
    }

    /// Another estimate. In the basis of the [`root`](Self::root), the columns of `change` are a
    /// square root of its covariance matrix, and then its distance from this one.
    pub fn moved(&self, change: MatRef<'_, f64>) -> Self {
        let mut root_and_values = product(self.root(), change);
        add(root_and_values.col_as_slice_mut(change.ncols() - 1), self.values());
        Self { origin: self.origin.clone(), root_and_values }
    }

    pub fn regression(&self) -> Linear {
        let (terms, values) = (self.terms(), self.values());
        let (slopes, origin) = (values[1..].to_vec(), self.origin[1..terms].to_vec());
        Linear { intercept: self.origin[terms] + values[0], slopes, origin }
    }

    /// The coefficients and their root, where the covariates have an origin of zero, and so has the response.
    pub fn about_zero(&self) -> (faer::Col<f64>, Mat<f64>) {
        let mut moved = product(self.uncentring().as_ref(), self.root_and_values.as_ref());
        let last = moved.ncols() - 1;
        moved[(0, last)] += self.origin[self.terms()];
        (moved.col(last).to_owned(), moved.subcols(0, last).to_owned())
    }

    fn uncentring(&self) -> Mat<f64> {
        uncentring(&self.origin[..self.terms()])
    }

    pub fn terms(&self) -> usize {
        self.root_and_values.nrows()
    }

    /// What the fit subtracted from a term. The index after the last term is the response's.
    pub fn origin(&self, term: usize) -> f64 {
        self.origin[term]
    }

    /// `rows * beta`, with variances. Both the rows and the values are relative to the origin.
    pub fn combine(&self, rows: MatRef<'_, f64>) -> Combinations {
        let combined = product(rows, self.root_and_values.as_ref());
        let (mut variances, last) = (vec![0.0; rows.nrows()], combined.ncols() - 1);
        for j in 0..last {
            for (variance, part) in variances.iter_mut().zip(column(combined.as_ref(), j)) {
                *variance += part * part;
            }
        }
        Combinations { values: column(combined.as_ref(), last).to_vec(), variances }
    }

    /// The coefficients of the user's own columns.
    pub fn uncentred(&self) -> Combinations {
        let terms = self.terms();
        let mut coefficients = self.combine(self.uncentring().as_ref());
        coefficients.values[0] += self.origin[terms];
        coefficients
    }
}

/// The matrix that takes coefficients about an origin to those of the columns themselves.
pub(crate) fn uncentring(origin: &[f64]) -> Mat<f64> {
    Mat::from_fn(origin.len(), origin.len(), |i, j| {
        if i == j { 1.0 } else { -f64::from(i == 0) * origin[j] }
    })
}
