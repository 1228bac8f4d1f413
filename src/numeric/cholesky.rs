//! A Cholesky factor that finds dependent columns without reordering them.
//!
//! Pivoting would find them too, but a message should blame the later of two collinear terms, and
//! the response has to stay last.

use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::{Mat, MatRef, Par};

use super::kernels::{column, packed_index, sum_of};

/// The upper triangular `R` with `R'R` equal to the packed matrix `products`.
///
/// Column `j` depends on the earlier ones when they leave at most `negligible(j)` of its sum of
/// squares unexplained. Row `j` of the factor is then zero.
pub(crate) fn ordered_factor(
    products: &[f64],
    order: usize,
    negligible: impl Fn(usize) -> f64,
) -> Mat<f64> {
    let mut factor = Mat::zeros(order, order);
    for j in 0..order {
        for i in 0..=j {
            let above = |k| &column(factor.as_ref(), k)[..i];
            let rest = products[packed_index(i, j)] - sum_of(above(i), above(j), |a, b| a * b);
            if i == j && rest > negligible(j) {
                factor[(j, j)] = rest.sqrt();
            } else if i < j && factor[(i, i)] > 0.0 {
                factor[(i, j)] = rest / factor[(i, i)];
            }
        }
    }
    factor
}

/// Replaces an upper triangular matrix with its inverse.
///
/// A search does this at every step, mostly to a matrix of a few rows, where the set-up of a
/// blocked algorithm would take several times as long as the arithmetic.
pub(crate) fn invert(factor: &mut Mat<f64>) {
    for j in 0..factor.ncols() {
        let (inverted, rest) = factor.as_mut().split_at_col_mut(j);
        let values = rest.col_mut(0).try_as_col_major_mut().expect("matrices are column-major");
        let values = values.as_slice_mut();
        values[j] = values[j].recip();
        for k in 0..j {
            let multiple = -std::mem::take(&mut values[k]) * values[j];
            let pairs = values[..=k].iter_mut().zip(column(inverted.as_ref(), k));
            pairs.for_each(|(value, earlier)| *value += multiple * earlier);
        }
    }
}

/// The [`ordered_factor`] of a whole matrix, where this `share` of a diagonal entry is negligible.
pub(crate) fn dense_factor(matrix: MatRef<'_, f64>, share: f64) -> Mat<f64> {
    let entries = (0..matrix.nrows()).flat_map(|i| (0..=i).map(move |j| matrix[(i, j)]));
    ordered_factor(&entries.collect::<Vec<_>>(), matrix.nrows(), |j| share * matrix[(j, j)])
}

/// The upper triangular `T` for which `T T'` is the inverse, unless a column is dependent.
pub(crate) fn inverse_root(matrix: MatRef<'_, f64>, share: f64) -> Option<Mat<f64>> {
    let mut factor = dense_factor(matrix, share);
    (0..factor.ncols()).all(|j| factor[(j, j)] > 0.0).then(|| {
        invert(&mut factor);
        factor
    })
}

/// Divides columns by the transpose of an upper triangular factor.
pub(crate) fn solve_transposed(factor: &Mat<f64>, columns: &mut Mat<f64>) {
    solve_lower_triangular_in_place(factor.transpose(), columns.as_mut(), Par::Seq);
}

/// Whether the symmetric matrix with these entries, which are about 1 at most, is clearly so.
pub(crate) fn is_positive_definite(order: usize, entry: impl Fn(usize, usize) -> f64) -> bool {
    inverse_root(Mat::from_fn(order, order, |i, j| entry(i.max(j), i.min(j))).as_ref(), 1e-9)
        .is_some()
}
