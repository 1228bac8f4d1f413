//! Intervals of direct estimates, from Student's t with each domain's degrees of freedom.

use std::collections::HashMap;

use statrs::distribution::{ContinuousCDF, StudentsT};

use crate::numeric::random::normal_quantile;

use super::Direct;

pub(crate) struct Intervals {
    level: f64,
    /// By degrees of freedom, of which many domains share few.
    quantiles: HashMap<u64, f64>,
}

impl Intervals {
    pub fn new(level: f64) -> Self {
        Self { level, quantiles: HashMap::new() }
    }

    /// It is NaN where the degrees of freedom are, and normal where they are infinite.
    pub fn quantile(&mut self, degrees: f64) -> f64 {
        let tail = (1.0 - self.level) / 2.0;
        *self.quantiles.entry(degrees.to_bits()).or_insert_with(|| {
            if degrees < 5_000.0 {
                return StudentsT::new(0.0, 1.0, degrees)
                    .map_or(f64::NAN, |t| -t.inverse_cdf(tail));
            }
            // The library's inverse loses digits out here, where Fisher's expansion is exact.
            let z = normal_quantile(self.level);
            let second = (5.0 * z.powi(5) + 16.0 * z.powi(3) + 3.0 * z) / (96.0 * degrees);
            z + ((z.powi(3) + z) / 4.0 + second) / degrees
        })
    }

    pub fn symmetric(&mut self, direct: &Direct) -> (f64, f64) {
        let margin = self.quantile(direct.degrees) * direct.variance.sqrt();
        (direct.estimate - margin, direct.estimate + margin)
    }

    /// The symmetric interval, cut off at 0 and 1.
    pub fn clipped(&mut self, direct: &Direct) -> (f64, f64) {
        let (lower, upper) = self.symmetric(direct);
        (lower.clamp(0.0, 1.0), upper.clamp(0.0, 1.0))
    }

    /// Wilson's interval at the sample size `p (1 - p) / variance`. A proportion of 0 or 1 has no
    /// variance to go by, and takes the number of rows.
    pub fn wilson(&mut self, direct: &Direct) -> (f64, f64) {
        let p = direct.estimate;
        let per_row = match p * (1.0 - p) {
            spread if spread > 0.0 => direct.variance / spread,
            0.0 => (direct.rows as f64).recip(),
            // Negative weights can take a proportion out of its range.
            _ => return self.clipped(direct),
        };
        let k = self.quantile(direct.degrees).powi(2) * per_row;
        let margin = (k * (p * (1.0 - p) + k / 4.0)).sqrt();
        let bound = |sign: f64| (p + k / 2.0 + sign * margin) / (1.0 + k);
        (bound(-1.0).clamp(0.0, p), bound(1.0).clamp(p, 1.0))
    }
}
