//! Corrects cross-products for a move of the point that they are about.

use faer::Mat;

use super::{Products, Shape};
use crate::numeric::kernels::{BLOCK, add_cross_product, packed_len};

/// Corrections to pooled products are gathered into blocks, for the fast kernel.
pub(super) struct Spread {
    shape: Shape,
    moves: Mat<f64>,
    weights: Vec<f64>,
}

impl Spread {
    pub fn new(shape: Shape) -> Self {
        let rows = if shape.products == Products::Pooled { BLOCK } else { 0 };
        Self { shape, moves: Mat::zeros(rows, shape.width), weights: Vec::new() }
    }

    /// Adds `weight * distance distance'` to the area's products, at the latest in [`Self::flush`].
    pub fn add(&mut self, products: &mut [f64], area: usize, distance: &[f64], weight: f64) {
        match self.shape.products {
            Products::None => {}
            Products::ByArea => {
                let products = &mut products[area * packed_len(self.shape.width)..];
                add_outer_product(products, distance, weight);
            }
            Products::Pooled => {
                let row = self.moves.row_mut(self.weights.len());
                row.iter_mut().zip(distance).for_each(|(a, b)| *a = *b);
                self.weights.push(weight);
                if self.weights.len() == BLOCK {
                    self.flush(products);
                }
            }
        }
    }

    pub fn flush(&mut self, products: &mut [f64]) {
        let moves = self.moves.subrows(0, self.weights.len());
        add_cross_product(products, moves, Some(&self.weights));
        self.weights.clear();
    }
}

/// Adds `weight * row row'` to a packed matrix.
fn add_outer_product(mut products: &mut [f64], row: &[f64], weight: f64) {
    for (j, value) in row.iter().enumerate() {
        let (sums, rest) = products.split_at_mut(j + 1);
        for (sum, other) in sums.iter_mut().zip(row) {
            *sum += weight * value * other;
        }
        products = rest;
    }
}
