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
