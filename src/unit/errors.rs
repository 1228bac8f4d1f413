//! The distribution of the units' errors, and responses drawn with it.

use serde::{Deserialize, Serialize};

use super::transform::Transform;
use crate::numeric::kernels::vectorised;
use crate::numeric::random::Stream;

/// The fewest residuals in a pool, and the most pools.
const POOLS: (usize, usize) = (100, 16);

/// Errors with a variance of 1.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Errors {
    Normal,
    /// A sampled unit's residual with a random sign (Feng, He and Hu 2011). A census unit takes that
    /// of any sampled one whose fitted value is near its own.
    Wild {
        /// The fitted values at which the second and later pools begin.
        edges: Vec<f64>,
        pools: Vec<Vec<f64>>,
    },
}

impl Errors {
    pub(super) fn wild(fitted: &[f64], residuals: &[f64]) -> Self {
        let mut sorted = fitted.to_vec();
        sorted.sort_unstable_by(f64::total_cmp);
        let size = POOLS.0.max(sorted.len() / POOLS.1);
        let (mut edges, mut start) = (Vec::new(), 0);
        while start + size < sorted.len() {
            // Equal values stay together, and an edge lies between two that differ.
            let last = sorted[start + size - 1];
            start = sorted.partition_point(|&value| value <= last);
            if start + size <= sorted.len() {
                edges.push(last.midpoint(sorted[start]));
            }
        }
        let mut pools = vec![Vec::new(); edges.len() + 1];
        fitted.iter().zip(residuals).for_each(|(&at, &e)| pools[pool(&edges, at)].push(e));
        Self::Wild { edges, pools }
    }

    /// An error for each unit with these fitted values.
    pub fn draw(&self, fitted: &[f64], stream: &mut Stream, errors: &mut [f64]) {
        match self {
            Self::Normal => stream.fill_normal(errors),
            Self::Wild { edges, pools } => {
                for (error, &fitted) in errors.iter_mut().zip(fitted) {
                    *error = stream.sign() * stream.choose(&pools[pool(edges, fitted)]);
                }
            }
        }
    }
}

fn pool(edges: &[f64], fitted: f64) -> usize {
    edges.iter().filter(|&&edge| edge < fitted).count()
}

impl Transform {
    /// Replaces the units' standard errors with their responses. One that has no inverse is drawn
    /// again, from the normal distribution truncated to those that have.
    pub fn respond(
        &self,
        (fitted, effect): (&[f64], f64),
        sds: &[f64],
        stream: &mut Stream,
        values: &mut [f64],
    ) {
        let (low, high) = self.range();
        vectorised(
            #[inline(always)]
            || {
                let mut within = true;
                for ((value, fitted), sd) in values.iter_mut().zip(fitted).zip(sds) {
                    *value = sd.mul_add(*value, fitted + effect);
                    within &= (*value >= low) & (*value <= high);
                }
                if !within {
                    for ((value, fitted), sd) in values.iter_mut().zip(fitted).zip(sds) {
                        let mean = fitted + effect;
                        if *value < low {
                            *value = mean + sd * stream.normal_above((low - mean) / sd);
                        } else if *value > high {
                            *value = mean - sd * stream.normal_above((mean - high) / sd);
                        }
                    }
                }
                self.invert(values);
            },
        );
    }
}
