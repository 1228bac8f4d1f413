//! A Cholesky factor that finds dependent columns without reordering them.
//!
//! Pivoting would find them too, but a message should blame the later of two collinear terms, and
//! the response has to stay last.

use faer::Mat;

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

/// Whether the symmetric matrix with these entries, which are about 1 at most, is clearly so.
pub(crate) fn is_positive_definite(order: usize, entry: impl Fn(usize, usize) -> f64) -> bool {
    let entries = (0..order).flat_map(|i| (0..=i).map(move |j| (i, j))).map(|(i, j)| entry(i, j));
    let factor = ordered_factor(&entries.collect::<Vec<_>>(), order, |_| 1e-9);
    (0..order).all(|j| factor[(j, j)] > 0.0)
}
