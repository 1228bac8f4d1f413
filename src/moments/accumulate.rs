//! From rows to moments, one block at a time.
//!
//! Rows come in any order, so each one reaches for its area's record somewhere in memory. To make
//! that one short run of vector instructions, values are handled row by row, four at a time.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use super::spread::Spread;
use super::{LOOKAHEAD, Moments, Products, Quad, Shape, zip};
use crate::numeric::kernels::{BLOCK, packed_len, prefetch, vectorised};
use crate::numeric::sorting::sort_by_code;

/// The distance between a block's columns. A power of two would make them compete for cache lines.
const STRIDE: usize = BLOCK + 8;

/// Products by area wait for this many quads, 32 MB, so that each area has a run of rows.
const MOST_WAITING: usize = 1 << 20;

pub(crate) struct Accumulator {
    /// With the tallies, and the products about the centres. The records come last of all.
    moments: Moments,
    /// The length of a row: the variables, a 1 that sums to the area's weight, and padding.
    quads: usize,
    /// The block that the caller fills.
    columns: Vec<[f64; STRIDE]>,
    /// For each area a row that is its centre, one of weighted sums and, with scales, one of sums.
    records: Vec<Quad>,
    /// Room for rows less their centres, times the roots of their weights, until they are multiplied.
    waiting: Vec<Quad>,
    /// The areas of the rows that are waiting.
    waiting_areas: Vec<u32>,
}

impl Accumulator {
    /// An accumulator for as many as `rows` rows.
    pub fn new(shape: Shape, areas: usize, rows: usize) -> Self {
        let quads = (shape.width + 1).div_ceil(4);
        let mut columns = vec![[0.0; STRIDE]; 4 * quads];
        columns[shape.width].fill(1.0);
        let most_waiting = if shape.products == Products::ByArea { MOST_WAITING } else { 0 };
        Self {
            moments: Moments::new(shape, areas),
            quads,
            columns,
            records: vec![[0.0; 4]; areas * quads * shape.parts()],
            waiting: Vec::with_capacity((rows * quads).min(most_waiting + BLOCK * quads)),
            waiting_areas: Vec::new(),
        }
    }

    /// The columns of the next block, for the caller to fill with `rows` values each.
    pub fn columns(&mut self, rows: usize) -> impl Iterator<Item = &mut [f64]> {
        self.columns[..self.moments.shape.width].iter_mut().map(move |column| &mut column[..rows])
    }

    /// Adds the block, given the area of each of its rows and, if the shape has them, their scales.
    pub fn add_block(&mut self, areas: &[u32], scales: &[f64]) {
        let needed = (self.waiting_areas.len() + areas.len()) * self.quads;
        self.waiting.resize(needed, [0.0; 4]);
        vectorised(
            #[inline(always)]
            || match self.moments.shape.scaled {
                true => self.centre::<true>(areas, scales),
                false => self.centre::<false>(areas, scales),
            },
        );
        self.waiting_areas.extend(areas);
        if self.moments.shape.products != Products::ByArea || needed >= MOST_WAITING {
            self.multiply();
        }
    }

    /// Takes each row from its area's centre, which is the area's first row, and sums it.
    #[inline(always)]
    fn centre<const SCALED: bool>(&mut self, areas: &[u32], scales: &[f64]) {
        let (groups, _) = self.columns.as_chunks::<4>();
        let (quads, one) = (groups.len(), self.moments.shape.width);
        let (records, len) = (self.records.as_mut_slice(), quads * if SCALED { 3 } else { 2 });
        let rows = self.waiting[self.waiting_areas.len() * quads..].chunks_exact_mut(quads);
        for ((i, row), &area) in (0..BLOCK).zip(rows).zip(areas) {
            if let Some(&ahead) = areas.get(i + LOOKAHEAD) {
                prefetch(&records[ahead as usize * len..][..len]);
            }
            let values = groups.iter().map(|[a, b, c, d]| [a[i], b[i], c[i], d[i]]);
            let (centre, sums) = records[area as usize * len..][..len].split_at_mut(quads);
            let (sums, plain_sums) = sums.split_at_mut(quads);
            if sums.as_flattened()[one] == 0.0 {
                centre.iter_mut().zip(values.clone()).for_each(|(centre, value)| *centre = value);
                centre.as_flattened_mut()[one] = 0.0;
            }
            let weight = if SCALED { scales[i].recip() } else { 1.0 };
            for (((value, row), centre), sum) in values.zip(&mut *row).zip(&*centre).zip(sums) {
                let distance = zip(value, *centre, |value, centre| value - centre);
                (*row, *sum) = (distance, zip(*sum, distance, |sum, value| sum + weight * value));
            }
            if SCALED {
                let (tally, root) = (&mut self.moments.tallies[area as usize], weight.sqrt());
                tally.scale += scales[i];
                tally.log_scale += scales[i].ln();
                for (row, sum) in row.iter_mut().zip(plain_sums) {
                    *sum = zip(*sum, *row, |sum, value| sum + value);
                    *row = row.map(|value| root * value);
                }
            }
        }
    }

    /// Adds the cross-products of the waiting rows.
    fn multiply(&mut self) {
        let Moments { shape, tallies, products, .. } = &mut self.moments;
        if self.waiting_areas.is_empty() {
            return;
        }
        let mut square = Mat::zeros(4 * self.quads, shape.width);
        match shape.products {
            Products::None => {}
            Products::ByArea if tallies.len() > 1 => {
                let (ends, order) = sort_by_code(&self.waiting_areas, tallies.len());
                let row = |place: u32| &self.waiting[place as usize * self.quads..][..self.quads];
                let (mut start, mut run) = (0, Vec::new());
                for (end, sums) in
                    ends.into_iter().zip(products.chunks_mut(packed_len(shape.width)))
                {
                    run.clear();
                    for i in start..end {
                        if let Some(&ahead) = order.get(i + LOOKAHEAD) {
                            prefetch(row(ahead));
                        }
                        row(order[i]).iter().for_each(|&quad| run.push(quad));
                    }
                    add_products(sums, &run, &mut square);
                    start = end;
                }
            }
            Products::ByArea | Products::Pooled => {
                add_products(products, &self.waiting, &mut square)
            }
        }
        self.waiting_areas.clear();
    }

    pub fn finish(mut self) -> Moments {
        self.multiply();
        let Moments { shape, tallies, records, products } = &mut self.moments;
        let (width, padded) = (shape.width, 4 * self.quads);
        let mut spread = Spread::new(*shape);
        let all_sums = self.records.as_flattened().chunks_exact(padded * shape.parts());
        for (area, (tally, sums)) in tallies.iter_mut().zip(all_sums).enumerate() {
            let (weight, count) = (sums[padded + width], sums[sums.len() - padded + width]);
            if count == 0.0 {
                continue;
            }
            (tally.weight, tally.count) = (weight, count as u64);
            if !shape.scaled {
                tally.scale = count;
            }
            let record = &mut records[area * shape.record()..][..shape.record()];
            for (part, divisor) in [1.0, weight, count].into_iter().enumerate().take(shape.parts())
            {
                let pairs = record[part * width..][..width].iter_mut().zip(&sums[part * padded..]);
                pairs.for_each(|(value, sum)| *value = sum / divisor);
            }
            spread.add(products, area, &record[width..2 * width], -weight);
        }
        spread.flush(products);
        self.moments
    }
}

/// Adds the cross-products of `rows` to a packed matrix. `square` is room to work in.
fn add_products(packed: &mut [f64], rows: &[Quad], square: &mut Mat<f64>) {
    let (padded, width) = square.shape();
    if rows.is_empty() {
        return;
    }
    let rows = MatRef::from_row_major_slice(rows.as_flattened(), 4 * rows.len() / padded, padded);
    matmul(&mut *square, Accum::Replace, rows.transpose(), rows.subcols(0, width), 1.0, Par::Seq);
    for j in 0..width {
        let sums = packed[packed_len(j)..][..=j].iter_mut();
        sums.zip(square.col_as_slice(j)).for_each(|(sum, product)| *sum += product);
    }
}
