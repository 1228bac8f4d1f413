//! Some of a table's rows, in some order.

use std::ops::Range;

use polars::prelude::{DataFrame, IdxCa, IdxSize};

use crate::error::Result;

#[derive(Clone, Debug)]
pub(crate) struct Selection {
    /// The number of rows in the table.
    height: usize,
    /// `None` is all of them, as they stand.
    rows: Option<Vec<usize>>,
}

impl Selection {
    pub fn all(height: usize) -> Self {
        Self { height, rows: None }
    }

    pub fn of(rows: Vec<usize>, height: usize) -> Self {
        let all = rows.iter().copied().eq(0..height);
        Self { height, rows: (!all).then_some(rows) }
    }

    pub fn len(&self) -> usize {
        self.rows.as_ref().map_or(self.height, Vec::len)
    }

    pub fn left_out(&self) -> u64 {
        (self.height - self.len()) as u64
    }

    /// The table's row at this place of the selection.
    pub fn row(&self, place: usize) -> usize {
        self.rows.as_ref().map_or(place, |rows| rows[place])
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = usize> + Clone {
        (0..self.len()).map(|place| self.row(place))
    }

    /// Calls `visit` with the rows at these places, in runs of consecutive ones.
    pub fn for_runs(&self, places: Range<usize>, mut visit: impl FnMut(Range<usize>)) {
        match &self.rows {
            None => visit(places),
            Some(rows) => (rows[places].chunk_by(|a, b| a + 1 == *b))
                .for_each(|run| visit(run[0]..run[0] + run.len())),
        }
    }

    /// From a value for each row of the table to one for each selected row.
    pub fn gather<T: Copy>(&self, values: Vec<T>) -> Vec<T> {
        match &self.rows {
            None => values,
            Some(rows) => rows.iter().map(|&row| values[row]).collect(),
        }
    }

    /// The selected rows of a frame.
    pub fn of_frame(&self, frame: DataFrame) -> Result<DataFrame> {
        let Some(rows) = &self.rows else { return Ok(frame) };
        let rows = rows.iter().map(|&row| row as IdxSize).collect();
        Ok(frame.take(&IdxCa::from_vec("".into(), rows))?)
    }

    /// The reverse of [`Self::gather`], with `filler` in the other rows.
    pub fn scatter<T: Copy>(&self, values: Vec<T>, filler: T) -> Vec<T> {
        let Some(rows) = &self.rows else { return values };
        let mut all = vec![filler; self.height];
        rows.iter().zip(values).for_each(|(&row, value)| all[row] = value);
        all
    }
}
