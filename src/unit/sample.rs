//! The sampled rows, for the models that need more than moments.

use crate::moments::{Accumulator, Moments, Products, Shape};
use crate::numeric::kernels::BLOCK;
use crate::numeric::parallel::pieces;

#[derive(Clone, Debug)]
pub(crate) struct Sample {
    pub y: Vec<f64>,
    /// A column for each term after the intercept.
    pub x: Vec<Vec<f64>>,
    /// Each row's subarea, or its area in a one-fold model.
    pub groups: Vec<u32>,
    pub group_count: usize,
    /// Known variance scales.
    pub scales: Option<Vec<f64>>,
    /// The covariates of the unit variance.
    pub variance_x: Vec<Vec<f64>>,
    /// The survey's.
    pub weights: Option<Vec<f64>>,
}

impl Sample {
    pub fn len(&self) -> usize {
        self.y.len()
    }

    /// Of the covariates and this response, by group. A row weighs the inverse of its scale.
    pub fn moments(&self, response: &[f64], scales: Option<&[f64]>, products: Products) -> Moments {
        let shape = Shape { width: self.x.len() + 1, scaled: scales.is_some(), products };
        let mut accumulator = Accumulator::new(shape, self.group_count, self.len());
        for block in pieces(0..self.len(), BLOCK) {
            let variables = self.x.iter().map(Vec::as_slice).chain([response]);
            for (column, values) in accumulator.columns(block.len()).zip(variables) {
                column.copy_from_slice(&values[block.clone()]);
            }
            let scales = scales.map_or(&[][..], |scales| &scales[block.clone()]);
            accumulator.add_block(&self.groups[block], scales);
        }
        let mut moments = accumulator.finish();
        moments.recentre();
        moments
    }

    /// The rows of some groups.
    pub fn filter(&self, keep: impl Fn(usize) -> bool) -> Self {
        let rows: Vec<_> = (0..self.len()).filter(|&row| keep(self.groups[row] as usize)).collect();
        let gather = |values: &Vec<f64>| rows.iter().map(|&row| values[row]).collect();
        Self {
            y: gather(&self.y),
            x: self.x.iter().map(gather).collect(),
            groups: rows.iter().map(|&row| self.groups[row]).collect(),
            group_count: self.group_count,
            scales: self.scales.as_ref().map(gather),
            variance_x: self.variance_x.iter().map(gather).collect(),
            weights: self.weights.as_ref().map(gather),
        }
    }

    /// The sum of `term(row)` in each group.
    pub fn sum_by_group(&self, term: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut sums = vec![0.0; self.group_count];
        self.groups.iter().enumerate().for_each(|(row, &group)| sums[group as usize] += term(row));
        sums
    }
}
