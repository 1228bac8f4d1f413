//! The change of basis that makes the covariates orthonormal and the response their residual.
//!
//! In that basis the normal equations are well conditioned whatever the units of the data. Finding
//! it also finds collinear terms.

use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::{Mat, Par};

use crate::error::{Error, Result, quoted};
use crate::numeric::cholesky::{invert, ordered_factor};
use crate::numeric::kernels::{add_cross_product, packed_index, packed_len};

/// A term is collinear when the earlier ones leave less than this share of its variance.
const COLLINEAR: f64 = 1e-10;

/// A term is constant when its spread is below this share of its size, which is rounding.
const CONSTANT: f64 = 1e-15;

/// A regression's data. The columns are the intercept, the covariates and the response.
pub(crate) struct Design<'a> {
    /// The names of all columns but the response.
    pub terms: &'a [String],
    /// What has been subtracted from each column: about its mean, and zero for the intercept.
    pub origin: Vec<f64>,
    /// One row for each sampled area.
    pub areas: Mat<f64>,
    /// Rows that have no area effect and a variance of 1.
    pub within: Mat<f64>,
}

impl Design<'_> {
    /// The upper triangular matrix that takes rows to the basis of the least-squares fit with these
    /// weights for the areas.
    pub fn basis(&self, weights: Option<&[f64]>) -> Result<Mat<f64>> {
        let mut products = vec![0.0; packed_len(self.terms.len() + 1)];
        add_cross_product(&mut products, self.areas.as_ref(), weights);
        add_cross_product(&mut products, self.within.as_ref(), None);
        self.basis_of(&products)
    }

    /// The same from the packed products of the columns.
    pub fn basis_of(&self, products: &[f64]) -> Result<Mat<f64>> {
        let (terms, width) = (self.terms.len(), self.terms.len() + 1);
        if !products.iter().all(|value| value.is_finite()) {
            return Err(Error::overflow());
        }
        let squares = |j| products[packed_index(j, j)];
        let rounding = |j: usize| squares(0) * (CONSTANT * self.origin[j]).powi(2);
        let mut factor =
            ordered_factor(products, width, |j| rounding(j).max(COLLINEAR * squares(j)));
        if let Some(term) = (0..terms).find(|&j| factor[(j, j)] == 0.0) {
            return Err(self.collinear(&factor, term, squares));
        }
        factor[(terms, terms)] = 1.0;
        invert(&mut factor);
        Ok(factor)
    }

    /// The error that names a dependent term and those that it depends on.
    fn collinear(&self, factor: &Mat<f64>, term: usize, squares: impl Fn(usize) -> f64) -> Error {
        let mut slopes = factor.get(..term, term..term + 1).to_owned();
        solve_upper_triangular_in_place(factor.get(..term, ..term), slopes.as_mut(), Par::Seq);
        let others: Vec<_> = (1..term)
            .filter(|&j| slopes[(j, 0)].powi(2) * squares(j) > COLLINEAR * squares(term))
            .map(|j| &self.terms[j])
            .collect();
        let term = &self.terms[term];
        Error::Model(match others.as_slice() {
            [] => format!(
                "the term `{term}` is constant in the sample, and so collinear with the \
                 intercept; remove it"
            ),
            _ => format!(
                "the term `{term}` is collinear with {} in the sample; remove one of them",
                quoted(&others)
            ),
        })
    }
}
