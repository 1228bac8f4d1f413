//! The variance from replicate weights: the sum of `scale_r (estimate_r - estimate)^2`.

use serde::{Deserialize, Serialize};

/// How the `R` replicate weights were made, which gives the scale of their squared deviations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReplicateMethod {
    /// The jackknife without strata: `(R - 1) / R`.
    Jk1,
    /// The stratified jackknife: `(n - 1) / n` for a stratum of `n` clusters, which must be given.
    Jkn,
    /// Balanced repeated replication: `1 / R`.
    Brr,
    /// Fay's form of it: `1 / (R (1 - rho)^2)`.
    Fay,
    /// `1 / (R - 1)`.
    Bootstrap,
    /// Successive differences, as in the American Community Survey: `4 / R`.
    Sdr,
}

impl ReplicateMethod {
    /// `None` if the method alone does not settle it.
    pub(crate) fn scale(self, replicates: usize, rho: Option<f64>) -> Option<f64> {
        let count = replicates as f64;
        match self {
            Self::Jk1 => Some((count - 1.0) / count),
            Self::Jkn => None,
            Self::Brr => Some(1.0 / count),
            Self::Fay => rho.map(|rho| 1.0 / (count * (1.0 - rho).powi(2))),
            Self::Bootstrap => Some(1.0 / (count - 1.0)),
            Self::Sdr => Some(4.0 / count),
        }
    }
}

/// A fingerprint of the factors by which the replicates multiply each row's weight. Rows of one
/// cluster share it, which is all that replicates tell of their clusters. Empty if there are none.
pub(crate) fn patterns(weights: &[f64], replicates: &[Vec<f64>]) -> Vec<u64> {
    let mut patterns = vec![0u64; replicates.first().map_or(0, Vec::len)];
    for replicate in replicates {
        for ((pattern, changed), weight) in patterns.iter_mut().zip(replicate).zip(weights) {
            // Coarse enough for rounded weights, with no step at a simple fraction.
            let factor = (changed / weight * 64.0 + 0.371) as i64 as u64;
            *pattern = (pattern.rotate_left(23) ^ factor)
                .wrapping_mul(0x9E37_79B9_7F4A_7C15)
                .wrapping_add(1);
        }
    }
    patterns
}
