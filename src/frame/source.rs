//! Where rows come from: a Rust `LazyFrame`, or a frame that Python reads for us.

use polars::prelude::DataFrame;

use super::options::Input;
use super::table::absent;
use crate::error::Result;

/// A batch holds about this many values, whatever the number of columns.
const BATCH_VALUES: usize = 3_000_000;

pub(crate) trait Source {
    fn column_names(&self) -> Result<Vec<String>>;

    /// These columns, whole.
    fn collect(&self, columns: &[String]) -> Result<DataFrame>;

    /// These columns with no rows, and then in order, in batches of about `rows` rows.
    fn for_each_batch(
        &self,
        columns: &[String],
        rows: usize,
        visit: &mut dyn FnMut(DataFrame) -> Result<()>,
    ) -> Result<()>;
}

/// The columns of a source that a computation needs.
pub(crate) struct Projection<'a> {
    source: &'a dyn Source,
    columns: Vec<String>,
}

impl<'a> Projection<'a> {
    /// `what` is how a message refers to the source.
    pub fn new<'i>(
        source: &'a dyn Source,
        what: &str,
        inputs: impl IntoIterator<Item = &'i mut Input>,
    ) -> Result<Self> {
        let (present, mut columns) = (source.column_names()?, Vec::new());
        for input in inputs {
            #[cfg(feature = "lazy")]
            if input.expr.is_some() {
                let problem = "is an expression where a name is needed; derive the column first";
                return Err(crate::error::Error::column(&input.name, problem));
            }
            if !present.contains(&input.name) {
                return Err(absent(&input.name, what, &present));
            } else if !columns.contains(&input.name) {
                columns.push(input.name.clone());
            }
        }
        Ok(Self { source, columns })
    }

    pub fn collect(&self) -> Result<DataFrame> {
        self.source.collect(&self.columns)
    }

    pub fn for_each_batch(&self, visit: &mut dyn FnMut(DataFrame) -> Result<()>) -> Result<()> {
        let rows = (BATCH_VALUES / self.columns.len().max(1)).clamp(10_000, 500_000);
        self.source.for_each_batch(&self.columns, rows, visit)
    }
}
