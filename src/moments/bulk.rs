//! A quicker way to pooled moments, for a batch in which each area has many rows.
//!
//! The products are taken about one origin, and those of the areas' means are then subtracted. So a row
//! needs no centre of its own, and a level is counted where it would be a column of zeros and ones. That
//! loses digits in a variable that barely varies within areas, and such a batch is left to the
//! [`Accumulator`](super::Accumulator).

use std::ops::Range;

use faer::Mat;

use super::spread::Spread;
use super::{Moments, Products, Quad, Shape, Tally, zip};
use crate::numeric::cholesky::ordered_factor;
use crate::numeric::kernels::{
    BLOCK, add_cross_product, moments, packed_index, packed_len, vectorised,
};
use crate::numeric::parallel::pieces;

/// The rows of a batch, and the mean rows of an area, from which this pays.
const FEWEST_ROWS: (usize, usize) = (4_096, 8);

/// The least share of a variable's squares that may lie within areas, unless none does.
const LEAST_WITHIN: f64 = 0.01;

/// The least share of them that the earlier variables may leave there.
const LEAST_UNEXPLAINED: f64 = 1e-8;

/// The least that an area's mean may be, in multiples of the origin.
const LEAST_MEAN: f64 = 1e-4;

/// Reads the values of some rows.
pub(crate) type Fill<'a> = Box<dyn Fn(Range<usize>, &mut [f64]) + 'a>;

pub(crate) enum Column<'a> {
    Numbers(Fill<'a>),
    /// Each row's level, and their number. Each level is a variable.
    Levels(Vec<u32>, usize),
}

/// The mean of some values, if they lie well to one side of zero. So one vast value does not move it.
fn origin(values: &[f64]) -> f64 {
    let (mean, variance) = moments(values);
    if mean * mean > 4.0 * variance { mean } else { 0.0 }
}

/// The sums of a batch. A numeric column has a *place* among those, and is less its origin.
struct Sums<'a> {
    /// Each with its variable.
    numbers: Vec<(usize, &'a Fill<'a>)>,
    origins: Vec<f64>,
    /// Packed, of the numeric columns.
    products: Vec<f64>,
    by_area: Groups<'a>,
    /// Each with the variable of its first level.
    by_level: Vec<(usize, Groups<'a>)>,
}

/// The sums of the numeric columns and of a 1 in some groups of rows: four for every group, and then the
/// next four.
struct Groups<'a> {
    codes: &'a [u32],
    count: usize,
    sums: Vec<Quad>,
}

impl Groups<'_> {
    fn sum(&self, group: usize, place: usize) -> f64 {
        self.sums[place / 4 * self.count + group][place % 4]
    }

    #[inline(always)]
    fn add(&mut self, quad: usize, rows: Range<usize>, values: &[Quad; BLOCK]) {
        let (sums, (codes, rest)) =
            (&mut self.sums[quad * self.count..], self.codes[rows].as_chunks::<8>());
        let mut add = |code: u32, value: Quad| {
            sums[code as usize] = zip(sums[code as usize], value, |a, b| a + b)
        };
        // Eight codes are read before any sum is stored, so that no read waits for a store.
        for (&codes, values) in codes.iter().zip(values.as_chunks::<8>().0) {
            for i in 0..8 {
                add(codes[i], values[i]);
            }
        }
        for (&code, &value) in rest.iter().zip(&values[8 * codes.len()..]) {
            add(code, value);
        }
    }

    /// The rows that each of ours has in each of the `other`'s groups.
    fn counts_with(&self, other: &Self) -> Vec<u32> {
        let mut counts = vec![0; self.count * other.count];
        for (&ours, &theirs) in self.codes.iter().zip(other.codes) {
            counts[ours as usize * other.count + theirs as usize] += 1;
        }
        counts
    }
}

impl<'a> Sums<'a> {
    fn new(
        (areas, count): (&'a [u32], usize),
        columns: &'a [Column<'a>],
        with_products: bool,
    ) -> Self {
        let width = columns.iter().filter(|column| matches!(column, Column::Numbers(_))).count();
        let quads = (width + 1).div_ceil(4);
        let groups = |codes, count| Groups { codes, count, sums: vec![[0.0; 4]; count * quads] };
        let (mut numbers, mut by_level, mut variable) = (Vec::new(), Vec::new(), 0);
        for column in columns {
            match column {
                Column::Numbers(fill) => numbers.push((variable, fill)),
                Column::Levels(codes, count) => by_level.push((variable, groups(codes, *count))),
            }
            variable += if let Column::Levels(_, count) = column { *count } else { 1 };
        }
        let (mut by_area, mut origins, mut products) =
            (groups(areas, count), vec![], vec![0.0; packed_len(width)]);
        // Columns that are a power of two apart would compete for cache lines.
        let (mut block, mut values) =
            (Mat::from_fn(BLOCK + 8, 4 * quads, |_, j| f64::from(j == width)), [[0.0; 4]; BLOCK]);
        for rows in pieces(0..areas.len(), BLOCK) {
            for (place, (_, fill)) in numbers.iter().enumerate() {
                let column = &mut block.col_as_slice_mut(place)[..rows.len()];
                fill(rows.clone(), column);
                origins.extend((rows.start == 0).then(|| origin(column)));
            }
            vectorised(
                #[inline(always)]
                || {
                    for (place, origin) in origins.iter().enumerate() {
                        block.col_as_slice_mut(place).iter_mut().for_each(|value| *value -= origin);
                    }
                    for quad in 0..quads {
                        let column = |j: usize| &block.col_as_slice(4 * quad + j)[..BLOCK];
                        let (a, b, c, d) = (column(0), column(1), column(2), column(3));
                        for i in 0..BLOCK {
                            values[i] = [a[i], b[i], c[i], d[i]];
                        }
                        by_area.add(quad, rows.clone(), &values);
                        for (_, levels) in by_level.iter_mut().filter(|_| with_products) {
                            levels.add(quad, rows.clone(), &values);
                        }
                    }
                },
            );
            if with_products {
                add_cross_product(&mut products, block.submatrix(0, 0, rows.len(), width), None);
            }
        }
        Self { numbers, origins, products, by_area, by_level }
    }

    /// The packed products of all variables.
    fn fill_products(&self, products: &mut [f64]) {
        for (place, &(variable, _)) in self.numbers.iter().enumerate() {
            for (other, &(earlier, _)) in self.numbers[..=place].iter().enumerate() {
                products[packed_index(variable, earlier)] =
                    self.products[packed_index(place, other)];
            }
        }
        for (k, (first, levels)) in self.by_level.iter().enumerate() {
            for level in 0..levels.count {
                products[packed_index(first + level, first + level)] =
                    levels.sum(level, self.numbers.len());
                for (place, &(variable, _)) in self.numbers.iter().enumerate() {
                    products[packed_index(first + level, variable)] = levels.sum(level, place);
                }
            }
            for (start, earlier) in &self.by_level[..k] {
                for (i, count) in levels.counts_with(earlier).into_iter().enumerate() {
                    products[packed_index(first + i / earlier.count, start + i % earlier.count)] =
                        count.into();
                }
            }
        }
    }

    /// Each area's value of a variable, if it has only one.
    fn constants(&self, variable: usize, moments: &Moments) -> Option<Vec<f64>> {
        let Some((_, fill)) = self.numbers.iter().find(|number| number.0 == variable) else {
            let shares = moments.areas().map(|area| area.offset[variable]);
            return shares.map(|share| (share.fract() == 0.0).then_some(share)).collect();
        };
        let (areas, mut block) = (self.by_area.codes, [0.0; BLOCK]);
        let mut constants = vec![None; self.by_area.count];
        let same = pieces(0..areas.len(), BLOCK).all(|rows| {
            fill(rows.clone(), &mut block[..rows.len()]);
            areas[rows]
                .iter()
                .zip(block)
                .all(|(&area, value)| *constants[area as usize].get_or_insert(value) == value)
        });
        same.then(|| constants.into_iter().map(Option::unwrap_or_default).collect())
    }
}

impl Moments {
    pub fn suit_bulk(shape: Shape, rows: usize, areas: usize) -> bool {
        !shape.scaled
            && shape.products != Products::ByArea
            && rows >= FEWEST_ROWS.0.max(FEWEST_ROWS.1 * areas)
    }

    /// Of rows that [suit](Self::suit_bulk) it, unless digits would be lost. `areas` has each row's, and
    /// their number.
    pub fn of_bulk(shape: Shape, areas: (&[u32], usize), columns: &[Column]) -> Option<Self> {
        let (width, pooled) = (shape.width, shape.products == Products::Pooled);
        let (sums, mut moments) = (Sums::new(areas, columns, pooled), Self::new(shape, areas.1));
        if pooled {
            sums.fill_products(&mut moments.products);
        }
        let squares: Vec<_> =
            (0..width).filter(|_| pooled).map(|j| moments.products[packed_index(j, j)]).collect();
        let counts: Vec<_> =
            sums.by_level.iter().map(|levels| sums.by_area.counts_with(&levels.1)).collect();
        let mut spread = Spread::new(shape);
        for area in 0..areas.1 {
            let count = sums.by_area.sum(area, sums.numbers.len());
            if count == 0.0 {
                continue;
            }
            moments.tallies[area] =
                Tally { count: count as u64, weight: count, scale: count, log_scale: 0.0 };
            let (centre, offset) =
                moments.records[2 * area * width..][..2 * width].split_at_mut(width);
            for (place, &(variable, _)) in sums.numbers.iter().enumerate() {
                (centre[variable], offset[variable]) =
                    (sums.origins[place], sums.by_area.sum(area, place) / count);
            }
            for ((first, levels), counts) in sums.by_level.iter().zip(&counts) {
                let pairs =
                    offset[*first..][..levels.count].iter_mut().zip(&counts[area * levels.count..]);
                pairs.for_each(|(share, &rows)| *share = f64::from(rows) / count);
            }
            spread.add(&mut moments.products, area, offset, -count);
        }
        spread.flush(&mut moments.products);

        let mut means = moments.areas().flat_map(|area| area.centre.iter().zip(area.offset));
        if means.any(|(centre, offset)| (centre + offset).abs() < LEAST_MEAN * centre.abs()) {
            return None;
        }
        drop(means);
        for (j, squares) in squares.iter().enumerate() {
            if moments.products[packed_index(j, j)] <= LEAST_WITHIN * squares {
                let constants = sums.constants(j, &moments)?;
                for (record, value) in moments.records.chunks_mut(2 * width).zip(constants) {
                    (record[j], record[width + j]) = (value, 0.0);
                }
                (0..width).for_each(|k| moments.products[packed_index(j, k)] = 0.0);
            }
        }
        let factor =
            ordered_factor(&moments.products, squares.len(), |j| LEAST_UNEXPLAINED * squares[j]);
        let clear = |j: usize| {
            !pooled || factor[(j, j)] > 0.0 || moments.products[packed_index(j, j)] == 0.0
        };
        (sums.numbers.iter().all(|number| clear(number.0)) && moments.is_finite())
            .then_some(moments)
    }
}
