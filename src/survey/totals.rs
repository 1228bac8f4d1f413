//! Weighted sums by domain, and by domain and sampling unit. They merge, and their size follows the
//! number of such cells.

use faer::Mat;
use serde::{Deserialize, Serialize};

use super::NONE;
use super::cells::Cells;
use super::pooled;
use crate::numeric::kernels::add;

/// How rows lie in units.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Drawn {
    InClusters,
    /// Each row is a unit.
    Singly,
    /// The same, but the rows of a stratum share a number and their sums are [`pooled`].
    Pooled,
}

/// Some rows of a sample.
pub(crate) struct Rows {
    /// The last-stage sampling unit of each row. `None` if the variance does not go by units.
    pub units: Option<Vec<u32>>,
    pub drawn: Drawn,
    /// Zero for a row that is left out.
    pub weights: Vec<f64>,
    /// A column of weights for each replicate.
    pub replicates: Vec<Vec<f64>>,
    /// See [`patterns`](super::replicates::patterns).
    pub patterns: Vec<u64>,
    pub auxiliary: Option<Auxiliary>,
}

/// What calibrated rows were calibrated on.
pub(crate) struct Auxiliary {
    pub groups: Vec<u32>,
    /// The weights before calibration.
    pub design_weights: Vec<f64>,
    pub x: Mat<f64>,
    /// The instruments, where they are not `x` itself.
    pub h: Option<Mat<f64>>,
}

impl Auxiliary {
    pub fn instruments(&self) -> &Mat<f64> {
        self.h.as_ref().unwrap_or(&self.x)
    }
}

/// The values `a` and `b` of one estimate, in each row. A row where either is NaN is dropped.
pub(crate) struct Item {
    pub numerator: Vec<f64>,
    /// `None` is 1 in every row.
    pub denominator: Option<Vec<f64>>,
}

impl From<Vec<f64>> for Item {
    fn from(numerator: Vec<f64>) -> Self {
        Self { numerator, denominator: None }
    }
}

/// An item's weighted moments in one domain, about its first row.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Tally {
    pub rows: u64,
    pub dropped: u64,
    pub weight: f64,
    /// Whether the replicates treat some row otherwise than the first, which has this `pattern`.
    pub mixed: bool,
    pattern: u64,
    centre: [f64; 2],
    sums: [f64; 2],
    /// Of `a a`, `a b` and `b b`.
    products: [f64; 3],
}

impl Tally {
    #[inline]
    fn add(&mut self, weight: f64, values: [f64; 2], pattern: u64) {
        if self.rows == 0 {
            (self.centre, self.pattern) = (values, pattern);
        }
        self.mixed |= pattern != self.pattern;
        let (a, b) = (values[0] - self.centre[0], values[1] - self.centre[1]);
        self.rows += 1;
        self.weight += weight;
        self.sums = [self.sums[0] + weight * a, self.sums[1] + weight * b];
        let [aa, ab, bb] = self.products;
        self.products = [aa + weight * a * a, ab + weight * a * b, bb + weight * b * b];
    }

    fn merge(&mut self, other: &Self) {
        if self.rows == 0 {
            (self.centre, self.pattern) = (other.centre, other.pattern);
        }
        self.mixed |= other.mixed || (other.rows > 0 && other.pattern != self.pattern);
        let shift = [0, 1].map(|j| other.centre[j] - self.centre[j]);
        let sums = [0, 1].map(|j| other.sums[j] + other.weight * shift[j]);
        for (k, (i, j)) in [(0, 0), (0, 1), (1, 1)].into_iter().enumerate() {
            self.products[k] += other.products[k] + shift[i] * other.sums[j] + shift[j] * sums[i];
        }
        self.sums = [0, 1].map(|j| self.sums[j] + sums[j]);
        self.rows += other.rows;
        self.dropped += other.dropped;
        self.weight += other.weight;
    }

    /// The weighted totals of `a` and `b`.
    pub fn totals(&self) -> [f64; 2] {
        [0, 1].map(|j| self.weight * self.centre[j] + self.sums[j])
    }

    /// The ratio of the totals. A constant `a / b` comes out exactly.
    pub fn ratio(&self) -> f64 {
        let [a, b] = [0, 1].map(|j| self.centre[j] + self.sums[j] / self.weight);
        a / b
    }

    /// The weighted variance among the rows of `c[0] a + c[1] b`.
    pub fn variance(&self, c: [f64; 2]) -> f64 {
        let [aa, ab, bb] = self.products;
        let mean = (c[0] * self.sums[0] + c[1] * self.sums[1]) / self.weight;
        (c[0] * c[0] * aa + 2.0 * c[0] * c[1] * ab + c[1] * c[1] * bb) / self.weight - mean * mean
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Totals {
    pub(super) items: usize,
    /// Whether an item's `a` is 0 or 1, and its `b` 1, in every row.
    pub binary: Vec<bool>,
    /// By domain, and then by item.
    pub(super) tallies: Vec<Tally>,
    /// By domain and unit, for each item: the sums of `w a` and `w b`, and the number of rows. A pool
    /// has more after those.
    pub(super) units: Cells,
    pub(super) pooled: bool,
    /// By domain and 0, for each item and each replicate: the sums of `w a` and `w b`.
    pub(super) replicates: Cells,
    /// By calibration group and unit: the sums of `w x`.
    pub(super) auxiliary: Cells,
    /// By domain and calibration group, for each item and each `h`: the sums of `d h a` and `d h b`.
    pub(super) instruments: Cells,
}

impl Totals {
    pub fn new(
        rows: &Rows,
        (domains, domain_count): (&[u32], usize),
        (items, item): (usize, &dyn Fn(usize) -> Item),
    ) -> Self {
        let auxiliary = rows.auxiliary.as_ref().filter(|_| rows.units.is_some());
        let units = rows.units.as_deref().unwrap_or_default();
        let terms = auxiliary.map_or(0, |auxiliary| auxiliary.x.ncols());
        let (clustered, pooled) = (rows.drawn != Drawn::Singly, rows.drawn == Drawn::Pooled);
        let mut totals = Self {
            items,
            binary: vec![true; items],
            tallies: vec![Tally::default(); domain_count * items],
            units: Cells::new(if pooled { 6 } else { 3 } * items, clustered),
            pooled,
            replicates: Cells::new(2 * items * rows.replicates.len(), true),
            auxiliary: Cells::new(terms, clustered),
            instruments: Cells::new(2 * items * terms, true),
        };
        let cells = |cells: &mut Cells, firsts: &[u32], seconds: &[u32]| -> Vec<u32> {
            let find = |(&first, &second)| match first == NONE || second == NONE {
                true => NONE,
                false => cells.find(first, second),
            };
            firsts.iter().zip(seconds).map(find).collect()
        };
        let unit_cells = cells(&mut totals.units, domains, units);
        let zeros = vec![0; rows.replicates.first().map_or(0, Vec::len)];
        let replicate_cells = cells(&mut totals.replicates, domains, &zeros);
        let group_cells =
            cells(&mut totals.instruments, domains, auxiliary.map_or(&[], |a| &a.groups));
        if let Some(Auxiliary { groups, x, .. }) = auxiliary {
            let cells = cells(&mut totals.auxiliary, groups, units);
            for j in 0..terms {
                let values = x.col_as_slice(j).iter().zip(&rows.weights).zip(&cells);
                for ((x, weight), &cell) in values.filter(|(_, cell)| **cell != NONE) {
                    totals.auxiliary.sums_mut(cell)[j] += weight * x;
                }
            }
        }

        for k in 0..items {
            let item = item(k);
            totals.tally(k, &item, domains, rows);
            item.add_to(&mut totals.units, &unit_cells, |row, sums, [a, b]| {
                match rows.weights[row] {
                    0.0 => {}
                    weight if pooled => {
                        pooled::add_rows(
                            &mut sums.as_chunks_mut().0[k],
                            1.0,
                            [weight * a, weight * b],
                        );
                    }
                    weight => add(&mut sums[3 * k..][..3], &[weight * a, weight * b, 1.0]),
                }
            });
            for (r, weights) in rows.replicates.iter().enumerate() {
                let place = 2 * (k * rows.replicates.len() + r);
                item.add_weighted(&mut totals.replicates, &replicate_cells, place, |row| {
                    weights[row]
                });
            }
            for (j, auxiliary) in auxiliary.into_iter().cycle().take(terms).enumerate() {
                let h = auxiliary.instruments().col_as_slice(j);
                let weight = |row: usize| auxiliary.design_weights[row] * h[row];
                item.add_weighted(
                    &mut totals.instruments,
                    &group_cells,
                    2 * (k * terms + j),
                    weight,
                );
            }
        }
        totals
    }

    fn tally(&mut self, k: usize, item: &Item, domains: &[u32], rows: &Rows) {
        let mut binary = item.denominator.is_none();
        for (row, (&domain, &weight)) in domains.iter().zip(&rows.weights).enumerate() {
            if domain != NONE && weight != 0.0 {
                let tally = &mut self.tallies[domain as usize * self.items + k];
                match item.values(row) {
                    Some(values) => {
                        tally.add(weight, values, rows.patterns.get(row).copied().unwrap_or(0));
                        binary &= (values[0] == 0.0) | (values[0] == 1.0);
                    }
                    None => tally.dropped += 1,
                }
            }
        }
        self.binary[k] = binary;
    }

    /// Adds `other`, given where its domains and its units are among ours.
    pub fn merge(&mut self, other: &Self, domains: &[usize], unit: impl Fn(u32) -> u32) {
        let needed = domains.iter().max().map_or(0, |last| (last + 1) * self.items);
        self.tallies.resize(needed.max(self.tallies.len()), Tally::default());
        for (&domain, theirs) in domains.iter().zip(other.tallies.chunks(self.items.max(1))) {
            let ours = &mut self.tallies[domain * self.items..];
            ours.iter_mut().zip(theirs).for_each(|(ours, theirs)| ours.merge(theirs));
        }
        self.binary.iter_mut().zip(&other.binary).for_each(|(ours, theirs)| *ours &= theirs);
        let domain = |theirs: u32| domains[theirs as usize] as u32;
        let combine = if self.pooled { pooled::merge } else { add };
        self.units.merge(&other.units, |a, b| (domain(a), unit(b)), combine);
        self.replicates.merge(&other.replicates, |a, b| (domain(a), b), add);
        self.auxiliary.merge(&other.auxiliary, |a, b| (a, unit(b)), add);
        self.instruments.merge(&other.instruments, |a, b| (domain(a), b), add);
    }
}

impl Item {
    #[inline]
    fn values(&self, row: usize) -> Option<[f64; 2]> {
        let (a, b) = (self.numerator[row], self.denominator.as_ref().map_or(1.0, |b| b[row]));
        (!a.is_nan() && !b.is_nan()).then_some([a, b])
    }

    /// Calls `add` with each row that has values and a cell, and with the sums of that cell.
    fn add_to(
        &self,
        cells: &mut Cells,
        of_rows: &[u32],
        add: impl Fn(usize, &mut [f64], [f64; 2]),
    ) {
        for (row, &cell) in of_rows.iter().enumerate().filter(|(_, cell)| **cell != NONE) {
            if let Some(values) = self.values(row) {
                add(row, cells.sums_mut(cell), values);
            }
        }
    }

    fn add_weighted(
        &self,
        cells: &mut Cells,
        of_rows: &[u32],
        place: usize,
        weight: impl Fn(usize) -> f64,
    ) {
        self.add_to(cells, of_rows, |row, sums, [a, b]| {
            sums[place] += weight(row) * a;
            sums[place + 1] += weight(row) * b;
        });
    }
}
