//! The additive sums of each cell in every world of a round, a batch at a time.

use serde::{Deserialize, Serialize};

use super::batch::{Batch, Evaluated, Run};
use super::expected::{Room, Units, add_expected};
use super::sums::{PerUnit, RUN, add_values};
use super::world::{SUMMED, World};
use crate::error::Result;
use crate::host::Host;
use crate::numeric::kernels::{add, vectorised};
use crate::numeric::parallel::{map_polling, pieces};

/// A task is about one full run in this many worlds, so that the host is never long unheard.
const WORLDS: usize = 50;

/// By cell, then by world.
#[derive(Serialize, Deserialize)]
pub(super) struct CellSums {
    values: Vec<f64>,
    worlds: usize,
    width: usize,
}

impl CellSums {
    pub fn new(worlds: usize, width: usize) -> Self {
        Self { values: Vec::new(), worlds, width }
    }

    /// Those of one world, cell after cell.
    pub fn of_world(&self, world: usize, cells: usize) -> Vec<f64> {
        let of_cell = |cell: &[f64]| cell[world * self.width..][..self.width].to_vec();
        let mut sums: Vec<_> =
            self.values.chunks(self.worlds * self.width).flat_map(of_cell).collect();
        sums.resize(cells * self.width, 0.0);
        sums
    }

    /// Adds `other`, whose cells are at these `places` of ours.
    pub fn merge(&mut self, other: &Self, places: &[usize]) {
        let len = self.worlds * self.width;
        for (&cell, sums) in places.iter().zip(other.values.chunks(len)) {
            self.values.resize(self.values.len().max((cell + 1) * len), 0.0);
            add(&mut self.values[cell * len..], sums);
        }
    }

    pub fn add_batch(&mut self, batch: &Batch, worlds: &[World], host: &dyn Host) -> Result<()> {
        let (len, width) = (self.worlds * self.width, self.width);
        let units = RUN * (WORLDS / worlds.len()).max(1);
        let runs = batch.runs.chunk_by(|a, b| a.units.start / units == b.units.start / units);
        let tasks: Vec<_> = runs
            .flat_map(|runs| pieces(0..worlds.len(), WORLDS).map(move |some| (runs, some)))
            .collect();
        let work = |task: usize| {
            let (runs, worlds) = (tasks[task].0, &worlds[tasks[task].1.clone()]);
            let (mut sums, mut desk) =
                (vec![0.0; runs.len() * worlds.len() * width], Desk::default());
            for (run, sums) in runs.iter().zip(sums.chunks_mut(worlds.len() * width)) {
                desk.add_run(sums, batch, run, worlds);
            }
            sums
        };
        let results = map_polling(tasks.len(), work, host)?;
        let cells = batch.runs.iter().map(|run| run.cell + 1).max().unwrap_or(0);
        self.values.resize(self.values.len().max(cells * len), 0.0);
        for ((runs, worlds), sums) in tasks.iter().zip(results) {
            for (run, sums) in runs.iter().zip(sums.chunks(worlds.len() * width)) {
                add(&mut self.values[run.cell * len + worlds.start * width..], sums);
            }
        }
        Ok(())
    }
}

/// A thread's room to work in.
#[repr(align(64))]
struct Desk([[f64; RUN]; 3], Room, Evaluated);

impl Default for Desk {
    fn default() -> Self {
        Self([[0.0; RUN]; 3], Room::default(), Evaluated::default())
    }
}

impl Desk {
    fn add_run(&mut self, sums: &mut [f64], batch: &Batch, run: &Run, worlds: &[World]) {
        let Self(columns, room, evaluated) = self;
        let [sds, values, spreads] = columns.each_mut().map(|c| &mut c[..run.units.len()]);
        let (weights, lines) = (batch.weights(run), batch.lines(run));
        let mut sums = sums.chunks_mut(sums.len() / worlds.len());
        if run.linked {
            for (world, sums) in worlds.iter().zip(sums) {
                let rows = values.iter_mut().zip(batch.sample_rows(run));
                rows.for_each(|(value, row)| *value = world.observed[row]);
                add_values(sums, values, weights, &lines);
            }
            return;
        }
        let kind = |world: &World| (world.predictor.0, world.is_drawn());
        for alike in worlds.chunk_by(|a, b| kind(a) == kind(b)) {
            let (fitted, sds) = batch.describe(run, alike[0].predictor, evaluated, sds);
            let transform = &alike[0].predictor.1.transform;
            if alike[0].is_drawn() {
                let (sds, first) = (sds.each_in(spreads), batch.start as usize + run.units.start);
                for (world, sums) in alike.iter().zip(&mut sums) {
                    let mut stream = world.seed.child(SUMMED).child(first).stream();
                    world.errors.draw(fitted, &mut stream, values);
                    transform.respond(
                        (fitted, world.effect(run.place).mean),
                        sds,
                        &mut stream,
                        values,
                    );
                    add_values(sums, values, weights, &lines);
                }
                continue;
            }
            for (world, sums) in alike.iter().zip(&mut sums) {
                let effect = world.effect(run.place);
                let spread = |sd: f64| (sd * sd + effect.variance()).sqrt();
                vectorised(
                    #[inline(always)]
                    || {
                        values.iter_mut().zip(fitted).for_each(|(mean, x)| *mean = x + effect.mean);
                        if let PerUnit::Each(sds) = sds {
                            spreads.iter_mut().zip(sds).for_each(|(out, &sd)| *out = spread(sd));
                        }
                    },
                );
                let sds =
                    sds.same().map_or(PerUnit::Each(&*spreads), |sd| PerUnit::Same(spread(sd)));
                let units =
                    Units { means: values, sds, weights, lines: &lines, digits: world.digits };
                add_expected(sums, transform, &units, room);
            }
        }
    }
}
