//! From rows to moments, one block at a time.

use faer::{Mat, MatMut};

use super::{Moments, Products, Shape};
use crate::numeric::kernels::{BLOCK, add_cross_product, packed_len, vectorised};

/// Moments in the making: their offsets are still sums, and their products are about the centres.
pub(crate) struct Accumulator {
    sums: Moments,
    /// A block of rows, column by column.
    block: Vec<f64>,
    weights: Vec<f64>,
}

/// The distance between a block's columns. A power of two would map them to the same cache lines.
const STRIDE: usize = BLOCK + 8;

impl Accumulator {
    pub fn new(shape: Shape, areas: usize) -> Self {
        Self {
            sums: Moments::new(shape, areas),
            block: vec![0.0; shape.width * STRIDE],
            weights: vec![1.0; BLOCK],
        }
    }

    /// The columns of the next block, for the caller to fill with `rows` values each.
    pub fn columns(&mut self, rows: usize) -> impl Iterator<Item = &mut [f64]> {
        let columns = self.block.chunks_exact_mut(STRIDE);
        columns.map(move |column| &mut column[..rows])
    }

    /// Adds the block, given the area of each of its rows and, if the shape has them, their scales.
    pub fn add_block(&mut self, areas: &[u32], scales: &[f64]) {
        self.tally(areas, scales);
        self.centre(areas);
        self.multiply(areas);
    }

    /// Counts the rows, and makes an area's first row its centre.
    fn tally(&mut self, areas: &[u32], scales: &[f64]) {
        let Moments { shape, tallies, records, .. } = &mut self.sums;
        for (i, &area) in areas.iter().enumerate() {
            let tally = &mut tallies[area as usize];
            if tally.count == 0 {
                let centre = &mut records[area as usize * shape.record()..];
                for (centre, column) in centre.iter_mut().zip(self.block.chunks_exact(STRIDE)) {
                    *centre = column[i];
                }
            }
            tally.count += 1;
            if shape.scaled {
                self.weights[i] = scales[i].recip();
                tally.weight += self.weights[i];
                tally.scale += scales[i];
                tally.log_scale += scales[i].ln();
            }
        }
    }

    /// Replaces the block's values by their distances from the centres, and sums those.
    fn centre(&mut self, areas: &[u32]) {
        let shape = self.sums.shape;
        let (columns, _) = self.block.as_chunks_mut::<STRIDE>();
        for (i, &area) in areas.iter().enumerate().take(BLOCK) {
            let record = &mut self.sums.records[area as usize * shape.record()..][..shape.record()];
            let (centre, sums) = record.split_at_mut(shape.width);
            let (sums, plain_sums) = sums.split_at_mut(shape.width);
            for ((column, centre), sum) in columns.iter_mut().zip(&*centre).zip(sums) {
                column[i] -= centre;
                *sum += self.weights[i] * column[i];
            }
            for (column, sum) in columns.iter().zip(plain_sums) {
                *sum += column[i];
            }
        }
    }

    fn multiply(&mut self, areas: &[u32]) {
        let Moments { shape, tallies, products, .. } = &mut self.sums;
        let (rows, width) = (areas.len(), shape.width);
        let block =
            MatMut::from_column_major_slice_with_stride_mut(&mut self.block, rows, width, STRIDE);
        let (block, weights) = (block.as_ref(), &self.weights[..rows]);
        match shape.products {
            Products::None => {}
            Products::ByArea if tallies.len() > 1 => vectorised(
                #[inline(always)]
                || {
                    let mut row = vec![0.0; width];
                    for (i, &area) in areas.iter().enumerate() {
                        row.iter_mut().zip(block.row(i).iter()).for_each(|(a, b)| *a = *b);
                        let products = &mut products[area as usize * packed_len(width)..];
                        add_outer_product(products, &row, weights[i]);
                    }
                },
            ),
            Products::ByArea | Products::Pooled => {
                add_cross_product(products, block, Some(weights))
            }
        }
    }

    pub fn finish(self) -> Moments {
        let mut moments = self.sums;
        let shape = moments.shape;
        let mut spread = Spread::new(shape);
        for (area, tally) in moments.tallies.iter_mut().enumerate() {
            if tally.count == 0 {
                continue;
            }
            let count = tally.count as f64;
            if !shape.scaled {
                (tally.weight, tally.scale) = (count, count);
            }
            let record = &mut moments.records[area * shape.record()..][..shape.record()];
            let (offset, plain_offset) = record[shape.width..].split_at_mut(shape.width);
            offset.iter_mut().for_each(|sum| *sum /= tally.weight);
            plain_offset.iter_mut().for_each(|sum| *sum /= count);
            spread.add(&mut moments.products, area, offset, -tally.weight);
        }
        spread.flush(&mut moments.products);
        moments
    }
}

/// Adds `weight * row row'` to a packed matrix.
#[inline(always)]
fn add_outer_product(mut products: &mut [f64], row: &[f64], weight: f64) {
    for (j, value) in row.iter().enumerate() {
        let (sums, rest) = products.split_at_mut(j + 1);
        for (sum, other) in sums.iter_mut().zip(row) {
            *sum += weight * value * other;
        }
        products = rest;
    }
}

/// Corrects cross-products for a move of the point that they are about. Corrections to pooled
/// products are gathered into blocks, for the fast kernel.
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
