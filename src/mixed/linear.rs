//! A fitted regression as a function of the covariates.

use serde::{Deserialize, Serialize};

use crate::numeric::kernels::vectorised;

/// The rows whose sums stay in registers while the columns are added to them.
const ROWS: usize = 32;

/// `intercept + sum(slope * (x - origin))`. About an origin among the data, no digits are lost.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Linear {
    pub intercept: f64,
    pub slopes: Vec<f64>,
    pub origin: Vec<f64>,
}

impl Linear {
    /// Its value at the covariates of which `from(j, origin)` gives each, less that origin.
    pub fn at(&self, from: impl Fn(usize, f64) -> f64) -> f64 {
        let terms = self.slopes.iter().zip(&self.origin).enumerate();
        self.intercept + terms.map(|(j, (slope, &origin))| slope * from(j, origin)).sum::<f64>()
    }

    /// Its values in as many rows of these columns as `out` holds, from `start` on.
    pub fn fill(&self, columns: &[Vec<f64>], start: usize, out: &mut [f64]) {
        let (blocks, rest) = out.as_chunks_mut::<ROWS>();
        vectorised(
            #[inline(always)]
            || {
                for (i, block) in blocks.iter_mut().enumerate() {
                    *block = self.block(columns, start + i * ROWS);
                }
                let start = start + blocks.len() * ROWS;
                for (i, value) in rest.iter_mut().enumerate() {
                    [*value] = self.block(columns, start + i);
                }
            },
        );
    }

    #[inline(always)]
    fn block<const N: usize>(&self, columns: &[Vec<f64>], start: usize) -> [f64; N] {
        let mut sums = [self.intercept; N];
        for ((column, slope), origin) in columns.iter().zip(&self.slopes).zip(&self.origin) {
            for (sum, value) in sums.iter_mut().zip(&column[start..start + N]) {
                *sum = slope.mul_add(value - origin, *sum);
            }
        }
        sums
    }

    /// Its values in all the `rows` of these columns.
    pub fn values(&self, columns: &[Vec<f64>], rows: usize) -> Vec<f64> {
        let mut values = vec![0.0; rows];
        self.fill(columns, 0, &mut values);
        values
    }

    /// The same function of covariates from which `origin` has been subtracted.
    pub fn of_centred(&self, origin: &[f64]) -> Self {
        let origin = self.origin.iter().zip(origin).map(|(ours, theirs)| ours - theirs).collect();
        Self { origin, ..self.clone() }
    }
}
