//! Sufficient statistics by area: counts, means and cross-products about the means.
//!
//! An [`Accumulator`] reduces rows to [`Moments`], and moments merge exactly, so batches, threads
//! and machines can work apart.
//!
//! Each area's values are taken relative to a *centre*, such as its first row. A mean is kept as that
//! centre and an *offset* from it, which loses no digits when values near 1e9 differ by 1, and a
//! variable that is constant in an area has cross-products of exactly zero.

mod accumulate;
pub(crate) mod bulk;
mod merge;
mod spread;

pub(crate) use accumulate::Accumulator;

use serde::{Deserialize, Serialize};

use crate::numeric::kernels::packed_len;

/// More rows than any survey has, and few enough that sums of them cannot overflow.
pub(crate) const MOST_ROWS: u64 = 1 << 42;

/// How many rows ahead a record is asked for.
const LOOKAHEAD: usize = 12;

/// Four values of a row. Rows are padded with zeros to a whole number of these.
type Quad = [f64; 4];

#[inline(always)]
fn zip(a: Quad, b: Quad, combine: impl Fn(f64, f64) -> f64) -> Quad {
    [combine(a[0], b[0]), combine(a[1], b[1]), combine(a[2], b[2]), combine(a[3], b[3])]
}

/// Which cross-products are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Products {
    /// Enough for a census.
    None,
    /// Their sum over the areas: enough for a fit.
    Pooled,
    /// Each area's own, so that areas can be regrouped later.
    ByArea,
}

/// What an area's rows add up to, apart from their variables.
///
/// A row has a known variance scale `k`, or 1 if there is none, and the weight `1 / k`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub count: u64,
    pub weight: f64,
    pub scale: f64,
    pub log_scale: f64,
}

/// One area's part of [`Moments`].
#[derive(Clone, Copy)]
pub(crate) struct Area<'a> {
    pub tally: Tally,
    pub centre: &'a [f64],
    /// Of the weighted mean.
    pub offset: &'a [f64],
    /// Of the unweighted mean.
    pub plain_offset: &'a [f64],
    /// Packed, weighted and about the weighted mean. Empty unless they are kept by area.
    pub products: &'a [f64],
}

impl Area<'_> {
    /// The weighted mean of a variable, less `origin`.
    pub fn mean_from(&self, variable: usize, origin: f64) -> f64 {
        (self.centre[variable] - origin) + self.offset[variable]
    }

    /// The unweighted mean of a variable, less `origin`.
    pub fn plain_mean_from(&self, variable: usize, origin: f64) -> f64 {
        (self.centre[variable] - origin) + self.plain_offset[variable]
    }
}

/// What [`Moments`] hold for each area.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Shape {
    /// The number of variables.
    pub width: usize,
    /// Whether the rows have variance scales.
    pub scaled: bool,
    pub products: Products,
}

impl Shape {
    /// The parts of a record: the centre, the offset and, with scales, the plain offset.
    fn parts(&self) -> usize {
        if self.scaled { 3 } else { 2 }
    }

    /// How many matrices of products there are.
    fn matrices(&self, areas: usize) -> usize {
        match self.products {
            Products::None => 0,
            Products::Pooled => 1,
            Products::ByArea => areas,
        }
    }

    /// The values that each area takes.
    pub fn per_area(&self) -> usize {
        self.record() + (self.matrices(2) - self.matrices(1)) * packed_len(self.width)
    }

    fn record(&self) -> usize {
        self.width * self.parts()
    }
}

/// The moments of some variables in some areas. An area may have no rows.
///
/// The fields are part of the format of saved fits.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Moments {
    shape: Shape,
    tallies: Vec<Tally>,
    records: Vec<f64>,
    products: Vec<f64>,
}

impl Moments {
    /// Moments of areas that have no rows yet.
    pub fn new(shape: Shape, areas: usize) -> Self {
        let mut moments = Self { shape, tallies: vec![], records: vec![], products: vec![] };
        moments.grow(areas);
        moments
    }

    /// Adds empty areas until there are `areas`.
    pub fn grow(&mut self, areas: usize) {
        self.tallies.resize(areas, Tally::default());
        self.records.resize(areas * self.shape.record(), 0.0);
        self.products.resize(self.shape.matrices(areas) * packed_len(self.shape.width), 0.0);
    }

    pub fn area(&self, index: usize) -> Area<'_> {
        let (width, len) = (self.shape.width, self.shape.record());
        let record = &self.records[index * len..][..len];
        let products = match self.shape.products {
            Products::ByArea => &self.products[index * packed_len(width)..][..packed_len(width)],
            Products::None | Products::Pooled => &[],
        };
        Area {
            tally: self.tallies[index],
            centre: &record[..width],
            offset: &record[width..2 * width],
            plain_offset: &record[len - width..],
            products,
        }
    }

    pub fn areas(&self) -> impl ExactSizeIterator<Item = Area<'_>> + Clone {
        (0..self.tallies.len()).map(|index| self.area(index))
    }

    /// The packed within-area cross-products of pooled moments.
    pub fn pooled(&self) -> &[f64] {
        debug_assert_eq!(self.shape.products, Products::Pooled);
        &self.products
    }

    /// Whether moments that were read from a file can be of this shape and number of areas.
    pub fn is_sound(&self, shape: Shape, areas: usize) -> bool {
        let possible = |tally: &Tally| match tally.count {
            0 => *tally == Tally::default(),
            count => count < MOST_ROWS && tally.weight > 0.0 && tally.scale > 0.0,
        };
        self.shape == shape
            && self.tallies.len() == areas
            && self.records.len() == areas * shape.record()
            && self.products.len() == shape.matrices(areas) * packed_len(shape.width)
            && self.tallies.iter().all(possible)
            && self.is_finite()
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn is_finite(&self) -> bool {
        let mut tallies = self.tallies.iter().map(|t| t.weight + t.scale + t.log_scale);
        let finite =
            |values: &[f64]| values.iter().fold(true, |all, value| all & value.is_finite());
        finite(&self.records) && finite(&self.products) && tallies.all(f64::is_finite)
    }
}
