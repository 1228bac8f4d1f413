//! A fitted regression as a function of the covariates.

use crate::numeric::kernels::vectorised;

/// `intercept + sum(slope * (x - origin))`. About an origin among the data, no digits are lost.
#[derive(Clone, Debug)]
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
        out.fill(self.intercept);
        vectorised(
            #[inline(always)]
            || {
                for ((column, slope), origin) in columns.iter().zip(&self.slopes).zip(&self.origin)
                {
                    for (out, value) in out.iter_mut().zip(&column[start..]) {
                        *out = slope.mul_add(value - origin, *out);
                    }
                }
            },
        );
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
