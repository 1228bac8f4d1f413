//! Sums for those pairs of indices that occur, such as a domain and a cluster.

use std::collections::HashMap;

use foldhash::fast::RandomState;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(super) struct Cells {
    width: usize,
    pairs: Vec<(u32, u32)>,
    sums: Vec<f64>,
    /// `None` where no pair can come twice, because each row is a unit of its own. Cells that are
    /// sent elsewhere go without, since they are only merged into others.
    #[serde(skip)]
    index: Option<HashMap<u64, u32, RandomState>>,
}

/// The cells in order of their first index, and then of their second.
pub(super) struct Sorted<'a> {
    cells: &'a Cells,
    /// The first index, the second one as it was renumbered, and the cell.
    order: Vec<[u32; 3]>,
}

impl Cells {
    pub fn new(width: usize, repeats: bool) -> Self {
        Self { width, pairs: vec![], sums: vec![], index: repeats.then(HashMap::default) }
    }

    /// The cell of a pair, which is added if it is new.
    #[inline]
    pub fn find(&mut self, first: u32, second: u32) -> u32 {
        let new = self.pairs.len() as u32;
        let key = u64::from(first) << 32 | u64::from(second);
        let cell = self.index.as_mut().map_or(new, |index| *index.entry(key).or_insert(new));
        if cell == new {
            self.pairs.push((first, second));
            self.sums.resize(self.sums.len() + self.width, 0.0);
        }
        cell
    }

    #[inline]
    pub fn sums_mut(&mut self, cell: u32) -> &mut [f64] {
        &mut self.sums[cell as usize * self.width..][..self.width]
    }

    fn sums(&self, cell: u32) -> &[f64] {
        &self.sums[cell as usize * self.width..][..self.width]
    }

    /// Adds `other`, whose pairs `renumber` turns into ours.
    pub fn merge(
        &mut self,
        other: &Self,
        renumber: impl Fn(u32, u32) -> (u32, u32),
        add: impl Fn(&mut [f64], &[f64]),
    ) {
        for (theirs, &(first, second)) in (0..).zip(&other.pairs) {
            let (first, second) = renumber(first, second);
            let ours = self.find(first, second);
            add(self.sums_mut(ours), other.sums(theirs));
        }
    }

    pub fn sorted(&self, renumber_second: impl Fn(u32) -> u32) -> Sorted<'_> {
        let entry = |(cell, &(first, second))| [first, renumber_second(second), cell];
        let mut order: Vec<_> = (0..).zip(&self.pairs).map(entry).collect();
        order
            .sort_unstable_by_key(|&[first, second, _]| u64::from(first) << 32 | u64::from(second));
        Sorted { cells: self, order }
    }
}

impl Sorted<'_> {
    /// The second index and the sums of each cell that has this first index.
    pub fn of(&self, first: u32) -> impl Iterator<Item = (u32, &[f64])> {
        let start = self.order.partition_point(|entry| entry[0] < first);
        let entries = self.order[start..].iter().take_while(move |entry| entry[0] == first);
        entries.map(|&[_, second, cell]| (second, self.cells.sums(cell)))
    }
}
