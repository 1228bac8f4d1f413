//! Makes the additive indicators of each region agree with its direct estimates.
//!
//! Every cell of a region is changed by the same linear function, so all levels stay consistent. A
//! rate `p` that must fall is multiplied. One that must rise has `1 - p` multiplied, so that neither
//! leaves 0 to 1. The mean of a transformed response is multiplied, and any other is shifted.

use super::study::Count;
use super::sums::{PerUnit, TOTAL, add_values, poverty};
use crate::numeric::kernels::add;

pub(crate) struct Benchmark {
    pub regions: Vec<Region>,
    /// Whether the response has a transform.
    pub multiply: bool,
}

/// A region's cells, and its part of the sample.
pub(crate) struct Region {
    pub cells: Vec<usize>,
    pub rows: Vec<usize>,
    /// Their sum is positive.
    pub weights: Vec<f64>,
    pub lines: Vec<PerUnit<Vec<f64>>>,
}

impl Benchmark {
    /// Changes the `sums` of the `cells`, given the sample's response.
    pub(super) fn apply(&self, sums: &mut [f64], cells: &[Count], y: &[f64]) {
        for region in &self.regions {
            let width = poverty(region.lines.len());
            let (mut direct, mut modelled) = (vec![0.0; width], vec![0.0; width]);
            let values: Vec<_> = region.rows.iter().map(|&row| y[row]).collect();
            let lines: Vec<_> = region.lines.iter().map(|l| l.slice(0..values.len())).collect();
            add_values(&mut direct, &values, &region.weights, &lines);
            region.cells.iter().for_each(|cell| add(&mut modelled, &sums[cell * width..]));

            let weight: f64 = region.weights.iter().sum();
            let size: f64 = region.cells.iter().map(|&cell| cells[cell].size).sum();
            for j in [TOTAL].into_iter().chain(poverty(0)..width).filter(|_| size > 0.0) {
                let (factor, offset) = self.change(j, modelled[j] / size, direct[j] / weight);
                for &cell in &region.cells {
                    let sum = &mut sums[cell * width + j];
                    *sum = factor * *sum + offset * cells[cell].size;
                }
            }
        }
    }

    /// The factor and the offset that take the mean of a sum from `current` to `target`.
    fn change(&self, sum: usize, current: f64, target: f64) -> (f64, f64) {
        if sum != TOTAL && current < target && target <= 1.0 {
            let factor = (1.0 - target) / (1.0 - current);
            (factor, 1.0 - factor)
        } else if (sum != TOTAL || self.multiply) && current > 0.0 && target >= 0.0 {
            (target / current, 0.0)
        } else {
            (1.0, target - current)
        }
    }
}
