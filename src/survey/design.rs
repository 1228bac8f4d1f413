//! The variance of a total under stratified sampling in several stages.
//!
//! At each stage, `n` units are drawn from a *parent*: a stratum, or a unit of the stage before. With
//! `f` the share drawn, `F` the product of the shares at earlier stages and `z` the units' weighted
//! totals, the parent adds
//!
//! ```text
//! F (1 - f) n / (n - 1) sum((z - mean(z))^2)
//! ```
//!
//! A domain's `z` is zero in most units. Those are counted but not visited, so all domains together
//! cost one pass over the cells that occur.

use serde::{Deserialize, Serialize};

/// What is done about a stratum with one cluster, whose variance the sample cannot show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SingleCluster {
    /// It is an error.
    #[default]
    Error,
    /// It adds no variance at that stage, as if its cluster had been certain to be drawn.
    Certainty,
    /// Its cluster's total is compared with the mean of all clusters, which errs on the safe side.
    Adjust,
    /// It adds the average of what the other strata add.
    Average,
}

/// Units are numbered so that those of one parent follow one another.
pub(crate) struct Stage {
    /// Of each unit.
    pub parents: Vec<u32>,
    /// Of each parent: the number of its units, and the share of its population that they are.
    pub counts: Vec<u32>,
    pub fractions: Vec<f64>,
}

pub(crate) struct Design {
    stages: Vec<Stage>,
    /// `F`, for each parent of each stage.
    earlier: Vec<Vec<f64>>,
    single_cluster: SingleCluster,
}

/// A unit with its total, or several units that are pooled under one number.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub unit: u32,
    pub count: u32,
    pub total: f64,
    /// The sum of squares of the units' totals about their mean.
    pub spread: f64,
}

impl Entry {
    pub fn of(unit: u32, total: f64) -> Self {
        Self { unit, count: 1, total, spread: 0.0 }
    }

    /// The sum of squares about another mean.
    fn squares(&self, mean: f64) -> f64 {
        let count = f64::from(self.count);
        self.spread + count * (self.total / count - mean).powi(2)
    }
}

/// In increasing order of their units.
pub(super) type Entries = Vec<Entry>;

impl Design {
    pub fn new(stages: Vec<Stage>, single_cluster: SingleCluster) -> Self {
        let mut earlier = vec![vec![1.0; stages[0].counts.len()]];
        for (s, stage) in stages[..stages.len() - 1].iter().enumerate() {
            let share =
                |&parent: &u32| earlier[s][parent as usize] * stage.fractions[parent as usize];
            earlier.push(stage.parents.iter().map(share).collect());
        }
        Self { stages, earlier, single_cluster }
    }

    /// `F (1 - f)`.
    fn factor(&self, stage: usize, parent: usize) -> f64 {
        self.earlier[stage][parent] * (1.0 - self.stages[stage].fractions[parent])
    }

    /// The parents at a stage that have one unit and should add some variance.
    pub fn lonely(&self, stage: usize) -> Vec<usize> {
        let counts = &self.stages[stage].counts;
        (0..counts.len()).filter(|&p| counts[p] == 1 && self.factor(stage, p) > 0.0).collect()
    }

    /// The degrees of freedom that these units give, which are their clusters less their strata, and
    /// whether they are all in one cluster. A cluster that was certain to be drawn counts as a
    /// stratum of the next stage.
    pub(super) fn extent(&self, entries: &Entries) -> (usize, bool) {
        let mut units: Vec<_> =
            entries.iter().map(|entry| (entry.unit, entry.count as usize)).collect();
        let (mut clusters, mut strata, mut certain) = (0, 0, 0);
        for (s, stage) in self.stages.iter().enumerate().rev() {
            let mut parents = Vec::new();
            let parent = |unit: &(u32, usize)| stage.parents[unit.0 as usize];
            for run in units.chunk_by(|a, b| parent(a) == parent(b)) {
                let (index, count) =
                    (parent(&run[0]), run.iter().map(|unit| unit.1).sum::<usize>());
                parents.push((index, 1));
                if self.earlier[s][index as usize] < 1.0 {
                    continue;
                } else if stage.fractions[index as usize] < 1.0 {
                    (clusters, strata) = (clusters + count, strata + 1);
                } else if s + 1 == self.stages.len() {
                    certain += count;
                }
            }
            units = parents;
        }
        (clusters - strata, clusters + certain == 1)
    }

    /// It is NaN if a lone cluster calls for other ones, and there are none.
    pub(super) fn variance(&self, mut entries: Entries) -> f64 {
        let mut variance = 0.0;
        for (s, stage) in self.stages.iter().enumerate().rev() {
            let parent = |entry: &Entry| stage.parents[entry.unit as usize];
            let (mut parents, mut lonely) = (Entries::new(), Vec::new());
            let mut added = 0.0;
            for run in entries.chunk_by(|a, b| parent(a) == parent(b)) {
                let (index, total) =
                    (parent(&run[0]), run.iter().map(|entry| entry.total).sum::<f64>());
                let (n, factor) =
                    (f64::from(stage.counts[index as usize]), self.factor(s, index as usize));
                if n > 1.0 {
                    let present: f64 = run.iter().map(|entry| entry.squares(total / n)).sum();
                    let count = f64::from(run.iter().map(|entry| entry.count).sum::<u32>());
                    let absent = (n - count) * (total / n).powi(2);
                    added += factor * n / (n - 1.0) * (present + absent);
                } else if factor > 0.0 {
                    lonely.push((factor, total));
                }
                parents.push(Entry::of(index, total));
            }
            variance += match self.single_cluster {
                SingleCluster::Adjust if !lonely.is_empty() && stage.counts == [1] => f64::NAN,
                SingleCluster::Adjust if !lonely.is_empty() => {
                    let units: f64 = stage.counts.iter().copied().map(f64::from).sum();
                    let mean = parents.iter().map(|parent| parent.total).sum::<f64>() / units;
                    added + lonely.iter().map(|(f, total)| f * (total - mean).powi(2)).sum::<f64>()
                }
                SingleCluster::Average if !lonely.is_empty() => {
                    added * parents.len() as f64 / (parents.len() - lonely.len()) as f64
                }
                _ => added,
            };
            entries = parents;
        }
        variance
    }
}
