//! A `LazyFrame` as a source of rows, and a Rust program as the host.

use std::num::NonZeroUsize;
use std::sync::mpsc::sync_channel;

use polars::prelude::{
    AllowedOptimizations, DataFrame, Engine, IntoLazy, LazyFrame, PlanCallback, by_name,
    polars_warn,
};

use super::source::Source;
use crate::error::{Result, Warning};
use crate::host::Host;

/// Sends warnings where Polars sends its own.
pub(crate) struct Program;

impl Host for Program {
    fn warn(&self, warning: &Warning) -> Result<()> {
        polars_warn!("{}", warning);
        Ok(())
    }
}

/// A frame with the same columns, that reads nothing.
pub(crate) fn without_rows(frame: &LazyFrame) -> Result<LazyFrame> {
    Ok(DataFrame::empty_with_schema(&*frame.clone().collect_schema()?).lazy())
}

/// A frame with the columns of `shape`, which `make` supplies when it is collected.
pub(crate) fn deferred(
    name: &'static str,
    shape: DataFrame,
    make: impl Fn() -> Result<DataFrame> + Send + Sync + 'static,
) -> LazyFrame {
    shape.lazy().map(move |_| Ok(make()?), AllowedOptimizations::empty(), None, Some(name))
}

fn select(frame: &LazyFrame, columns: &[String]) -> LazyFrame {
    frame.clone().select([by_name(columns, true, false).as_expr()])
}

impl Source for LazyFrame {
    fn column_names(&self) -> Result<Vec<String>> {
        Ok(self.clone().collect_schema()?.iter_names().map(ToString::to_string).collect())
    }

    fn collect(&self, columns: &[String]) -> Result<DataFrame> {
        Ok(select(self, columns).collect()?)
    }

    fn for_each_batch(
        &self,
        columns: &[String],
        rows: usize,
        visit: &mut dyn FnMut(DataFrame) -> Result<()>,
    ) -> Result<()> {
        let mut query = select(self, columns);
        visit(DataFrame::empty_with_schema(&*query.collect_schema()?))?;
        // `collect_batches` would end as if the data had, should the query panic. So the query runs
        // on a thread of ours, and that is joined.
        let (sender, batches) = sync_channel(1);
        let hand_over = PlanCallback::new(move |batch| Ok(sender.send(batch).is_err()));
        let query = query.sink_batches(hand_over, true, NonZeroUsize::new(rows))?;
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| query.collect_with_engine(Engine::Streaming).map(drop));
            let visited = batches.into_iter().try_for_each(visit);
            reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            visited
        })
    }
}
