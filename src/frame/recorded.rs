//! A source that keeps what is read from it: all that is collected, and batches while they are few.

use std::cell::RefCell;

use polars::prelude::DataFrame;

use super::source::Source;
use super::task::Cluster;
use crate::error::Result;

/// The rows times the columns that are kept of batches.
pub(crate) const MOST_RECORDED: usize = 3_000_000;

pub(crate) struct Recorded<'a> {
    source: &'a dyn Source,
    /// `None` once there are too many, and if they are on other machines.
    rows: RefCell<Option<DataFrame>>,
}

impl<'a> Recorded<'a> {
    pub fn new(source: &'a dyn Source) -> Self {
        Self { source, rows: RefCell::new(source.cluster().is_none().then(DataFrame::empty)) }
    }

    pub fn into_rows(self) -> Option<DataFrame> {
        self.rows.into_inner()
    }
}

impl Source for Recorded<'_> {
    fn column_names(&self) -> Result<Vec<String>> {
        self.source.column_names()
    }

    fn cluster(&self) -> Option<&dyn Cluster> {
        self.source.cluster()
    }

    fn collect(&self, columns: &[String]) -> Result<DataFrame> {
        let frame = self.source.collect(columns)?;
        self.rows.replace(Some(frame.clone()));
        Ok(frame)
    }

    fn for_each_batch(
        &self,
        columns: &[String],
        rows: usize,
        visit: &mut dyn FnMut(DataFrame) -> Result<()>,
    ) -> Result<()> {
        self.source.for_each_batch(columns, rows, &mut |batch| {
            let fits = |kept: &DataFrame| {
                (kept.height() + batch.height()) * batch.width() <= MOST_RECORDED
            };
            // The first batch has no rows, and may have other types for text.
            let longer = |kept: DataFrame| {
                if kept.height() == 0 { Ok(batch.clone()) } else { kept.vstack(&batch) }
            };
            self.rows.replace(self.rows.take().filter(fits).map(longer).transpose()?);
            visit(batch)
        })
    }
}
