//! Reductions of rows to a state, which run on this machine's threads or on a cluster's executors.

use polars::prelude::DataFrame;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::screen::Faults;
use super::source::Projection;
use super::stored::{decode, encode};
use crate::error::Result;

/// Rows that are spread over other machines, and stay there.
pub(crate) trait Cluster {
    /// These columns with no rows.
    fn empty(&self, columns: &[String]) -> Result<DataFrame>;

    /// Has the executors run the task of this name on each partition of these columns. Each
    /// partition's reply is visited once, in their order.
    fn for_each_reply(
        &self,
        columns: &[String],
        task: (&str, &[u8]),
        visit: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()>;
}

pub(crate) trait Task: Serialize + DeserializeOwned + Sync {
    /// By which an executor knows it.
    const NAME: &str;

    type State: Serialize + DeserializeOwned + Send;

    /// What merging remembers of the total.
    type Index: Default;

    fn reduce(&self, batch: &DataFrame) -> Result<(Self::State, Faults)>;

    fn merge(total: &mut Self::State, other: Self::State, index: &mut Self::Index) -> Result<()>;
}

impl Projection<'_> {
    pub fn run<T: Task>(&self, task: &T) -> Result<T::State> {
        let Some(cluster) = self.source.cluster() else {
            let (state, faults) = self.run_here(task)?;
            return faults.check().map(|()| state);
        };
        let (mut total, mut index) =
            (task.reduce(&cluster.empty(&self.columns)?)?.0, T::Index::default());
        self.gather(cluster, (T::NAME, task), |state| T::merge(&mut total, state, &mut index))?;
        Ok(total)
    }

    fn run_here<T: Task>(&self, task: &T) -> Result<(T::State, Faults)> {
        let mut index = T::Index::default();
        self.reduce(
            0,
            |batch| task.reduce(batch),
            |total, other| T::merge(total, other, &mut index),
        )
    }

    /// Sends a task out, and consumes the state of each partition. Faults are counted to the end.
    pub fn gather<State: DeserializeOwned>(
        &self,
        cluster: &dyn Cluster,
        (name, task): (&str, &impl Serialize),
        mut consume: impl FnMut(State) -> Result<()>,
    ) -> Result<()> {
        let mut faults = Faults::default();
        cluster.for_each_reply(&self.columns, (name, &encode(task)?), &mut |reply| {
            let (state, found) = decode(reply)?;
            faults.merge(found);
            consume(state)
        })?;
        faults.check()
    }

    /// What an executor does with a task.
    #[cfg(feature = "python")]
    pub fn reply<T: Task>(&self, task: &[u8]) -> Result<Vec<u8>> {
        encode(&self.run_here(&decode::<T>(task)?)?)
    }
}
