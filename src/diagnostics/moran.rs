//! Moran's I of a regression's residuals, with the moments of Cliff and Ord (1981).
//!
//! The residuals have the covariance `M = I - U U'`. With `W` the weights made symmetric and
//! `A = W - E(I)`, the mean is `tr(WM) / tr(M)` and the variance `2 tr(AMAM) / (tr(M) (tr(M) + 2))`.

use faer::{Mat, MatRef};
use statrs::distribution::{ContinuousCDF, Normal};

use crate::mixed::product;

/// The statistic, and its p-value against positive correlation. Each area's weights are scaled to add
/// up to 1, and its neighbours are sorted.
pub(super) fn moran(
    residuals: &[f64],
    basis: MatRef<'_, f64>,
    neighbours: &[Vec<(usize, f64)>],
) -> (f64, f64) {
    let totals: Vec<f64> = neighbours.iter().map(|row| row.iter().map(|l| l.1).sum()).collect();
    let weight = |from: usize, to| {
        let place = neighbours[from].binary_search_by_key(&to, |link| link.0);
        place.map_or(0.0, |place| neighbours[from][place].1 / totals[from])
    };
    let (mut lagged, mut form, mut squares) = (Mat::zeros(basis.nrows(), basis.ncols()), 0.0, 0.0);
    for (i, row) in neighbours.iter().enumerate() {
        for &(j, _) in row {
            let half = weight(i, j) / 2.0;
            form += 2.0 * half * residuals[i] * residuals[j];
            squares += half * (weight(i, j) + weight(j, i));
            for k in 0..basis.ncols() {
                lagged[(i, k)] += half * basis[(j, k)];
                lagged[(j, k)] += half * basis[(i, k)];
            }
        }
    }
    let (count, ratio) =
        (residuals.len() as f64, form / residuals.iter().map(|r| r * r).sum::<f64>());
    let degrees = count - basis.squared_norm_l2();
    let mean =
        -product(basis.transpose(), lagged.as_ref()).diagonal().column_vector().sum() / degrees;
    lagged -= basis * mean;
    let trace = squares + count * mean * mean - 2.0 * lagged.squared_norm_l2()
        + product(basis.transpose(), lagged.as_ref()).squared_norm_l2();
    let z = (ratio - mean) / (2.0 * trace / (degrees * (degrees + 2.0))).sqrt();
    let linked = totals.iter().filter(|&&total| total > 0.0).count() as f64;
    (ratio * count / linked, if z.is_finite() { Normal::standard().sf(z) } else { f64::NAN })
}
