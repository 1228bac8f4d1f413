//! Where rows come from: a Rust `LazyFrame`, or a frame that Python reads for us.

use polars::prelude::DataFrame;

use super::options::Input;
use super::screen::Faults;
use super::table::absent;
use super::task::Cluster;
use crate::error::Result;
use crate::numeric::parallel::pipeline;

/// A batch holds about this many values.
const BATCH_VALUES: usize = 6_000_000;

pub(crate) trait Source {
    fn column_names(&self) -> Result<Vec<String>>;

    /// Hears that the columns which are next asked for will be asked for again.
    fn expect_rereading(&self) -> Result<()> {
        Ok(())
    }

    /// If its rows are on other machines. It then refuses to give them.
    fn cluster(&self) -> Option<&dyn Cluster> {
        None
    }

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

impl Source for DataFrame {
    fn column_names(&self) -> Result<Vec<String>> {
        Ok(self.get_column_names().iter().map(ToString::to_string).collect())
    }

    fn collect(&self, columns: &[String]) -> Result<DataFrame> {
        Ok(self.select(columns)?)
    }

    fn for_each_batch(
        &self,
        columns: &[String],
        _: usize,
        visit: &mut dyn FnMut(DataFrame) -> Result<()>,
    ) -> Result<()> {
        let frame = self.select(columns)?;
        [frame.clear(), frame].into_iter().try_for_each(visit)
    }
}

/// The columns of a source that a computation needs.
pub(crate) struct Projection<'a> {
    pub source: &'a dyn Source,
    pub columns: Vec<String>,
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
        if columns.is_empty() {
            // Without a column there would be no rows to count.
            columns.extend(present.into_iter().take(1));
        }
        Ok(Self { source, columns })
    }

    pub fn collect(&self) -> Result<DataFrame> {
        self.source.collect(&self.columns)
    }

    /// Works on batches on several threads while the source reads on, and consumes the results in
    /// order. Faults are counted to the end, for the caller to check. `derived` is how many more values `work` holds for each
    /// row.
    pub fn for_each<T: Send>(
        &self,
        derived: usize,
        work: impl Fn(&DataFrame) -> Result<(T, Faults)> + Sync,
        mut consume: impl FnMut(T) -> Result<()>,
    ) -> Result<Faults> {
        // Each batch has a cost for each of its areas, so one of many columns may hold four times as much.
        let columns = self.columns.len().min(50).max(self.columns.len() / 4);
        let rows = (BATCH_VALUES / (columns + derived).max(1)).clamp(10_000, 500_000);
        let mut faults = Faults::default();
        pipeline(
            |visit| self.source.for_each_batch(&self.columns, rows, visit),
            |batch| work(&batch),
            |(result, found)| {
                faults.merge(found);
                consume(result)
            },
        )?;
        Ok(faults)
    }

    /// The same, where the results are merged into one.
    pub fn reduce<T: Send>(
        &self,
        derived: usize,
        work: impl Fn(&DataFrame) -> Result<(T, Faults)> + Sync,
        mut merge: impl FnMut(&mut T, T) -> Result<()>,
    ) -> Result<(T, Faults)> {
        let mut total = None;
        let faults = self.for_each(derived, work, |state| {
            match &mut total {
                Some(total) => merge(total, state)?,
                None => total = Some(state),
            }
            Ok(())
        })?;
        Ok((total.expect("a source begins with an empty batch"), faults))
    }
}
