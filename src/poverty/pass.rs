//! One reading of the census, and what is left of it.

use serde::{Deserialize, Serialize};

use super::additive::CellSums;
use super::batch::Batch;
use super::simulate::Populations;
use super::sums::poverty;
use super::world::Round;
use crate::error::Result;
use crate::host::{Host, Stage};
use crate::unit::model::Predictor;

pub(crate) trait Census {
    /// Reads every unit. The batches are made for these predictors, and located.
    fn read(
        &mut self,
        predictors: &[&Predictor],
        evaluate: bool,
        visit: &mut dyn FnMut(Batch) -> Result<()>,
    ) -> Result<()>;

    /// If the units are on other machines, has those read them in place of [`read`](Self::read).
    fn read_remotely(&mut self, round: &Round) -> Result<Option<Tallies>>;

    /// The number of cells so far. Each keeps its own from pass to pass.
    fn cells(&self) -> usize;

    /// Each of the user's own indicators in each population, whose units are those of the last pass.
    fn own_indicators(&self, populations: Populations) -> Result<Vec<Vec<f64>>>;
}

/// A cell's units.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Count {
    pub units: u64,
    /// Those that are in the sample.
    pub linked: u64,
    /// The sum of their weights.
    pub size: f64,
}

/// What the units of each cell add up to.
#[derive(Serialize, Deserialize)]
pub(crate) struct Tallies {
    pub cells: Vec<Count>,
    pub(super) sums: CellSums,
}

impl Tallies {
    pub fn new(round: &Round) -> Self {
        Self { cells: vec![], sums: CellSums::new(round.scenarios.len(), poverty(round.lines)) }
    }

    fn count(&mut self, cell: usize, more: Count) {
        self.cells.resize(self.cells.len().max(cell + 1), Count::default());
        let count = &mut self.cells[cell];
        count.units += more.units;
        count.linked += more.linked;
        count.size += more.size;
    }

    /// Adds `other`, whose cells are at these `places` of ours.
    pub fn merge(&mut self, other: &Self, places: &[usize]) {
        places.iter().zip(&other.cells).for_each(|(&cell, &count)| self.count(cell, count));
        self.sums.merge(&other.sums, places);
    }
}

/// What is wanted of the units.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub sums: bool,
    /// The batches themselves, for simulations.
    pub batches: bool,
    /// How many units there are, if that is known.
    pub units: Option<usize>,
}

impl Round<'_> {
    pub fn read(
        &self,
        census: &mut dyn Census,
        reading: Reading,
        host: &dyn Host,
    ) -> Result<(Tallies, Vec<Batch>)> {
        let (mut tallies, mut held) = (Tallies::new(self), Vec::new());
        if let Some(remote) = census.read_remotely(self)? {
            return Ok((remote, held));
        }
        let predictors: Vec<_> = self.predictors.iter().map(AsRef::as_ref).collect();
        let worlds = self.worlds();
        census.read(&predictors, reading.batches, &mut |batch| {
            for run in &batch.runs {
                let (units, size) = (run.units.len() as u64, batch.weights(run).iter().sum());
                tallies
                    .count(run.cell, Count { units, linked: u64::from(run.linked) * units, size });
            }
            let done = batch.start as usize..batch.start as usize + batch.len();
            let stage = (reading.units)
                .map_or(Stage::new(host, 0..0, 1), |units| Stage::new(host, done, units));
            match reading.sums {
                true => tallies.sums.add_batch(&batch, &worlds, &stage)?,
                false => host.poll()?,
            }
            held.extend(reading.batches.then_some(batch));
            Ok(())
        })?;
        tallies.cells.resize(census.cells(), Count::default());
        Ok((tallies, held))
    }
}
