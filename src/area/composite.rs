//! Composite estimators (Rao 2000, section 2.3): `weight direct + (1 - weight) synthetic`.

use crate::error::{Result, Warning};
use crate::host::Host;

/// The MSE of synthetic estimates, averaged over the areas (eq. 2.11).
///
/// Each area gives the difference from its direct estimate, and that estimate's variance, or NaN.
/// If the variances exceed the squared differences, their own mean is taken, as an upper bound.
pub(crate) fn averaged_mse(
    areas: impl Iterator<Item = (f64, f64)>,
    host: &dyn Host,
) -> Result<f64> {
    let (count, squares, variances) = sums(areas);
    if count > 0.0 && squares <= variances {
        host.warn(&Warning::NoSyntheticError)?;
        return Ok(variances / count);
    }
    Ok((squares - variances) / count)
}

/// The common weight of least average MSE (eq. 2.14), from the same pairs.
pub(crate) fn optimal_weight(areas: impl Iterator<Item = (f64, f64)>) -> f64 {
    let (_, squares, variances) = sums(areas);
    (1.0 - variances / squares).max(0.0)
}

fn sums(areas: impl Iterator<Item = (f64, f64)>) -> (f64, f64, f64) {
    let known = areas.filter(|(difference, variance)| !(difference + variance).is_nan());
    known.fold((0.0, 0.0, 0.0), |(n, squares, variances), (d, v)| {
        (n + 1.0, squares + d * d, variances + v)
    })
}

/// The weight that is 1 once the sample's estimate of the size reaches `delta` of it (eq. 2.15).
pub(crate) fn sample_size_weight(estimated_size: f64, size: f64, delta: f64) -> f64 {
    (estimated_size / (delta * size)).min(1.0)
}

/// The estimate and its MSE, from those of its two parts, whose errors are taken as independent.
pub(crate) fn combine(weight: f64, direct: (f64, f64), synthetic: (f64, f64)) -> (f64, f64) {
    let rest = 1.0 - weight;
    match weight {
        0.0 => synthetic,
        1.0 => direct,
        _ => (
            weight * direct.0 + rest * synthetic.0,
            weight * weight * direct.1 + rest * rest * synthetic.1,
        ),
    }
}
