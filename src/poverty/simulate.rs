//! The indicators that need whole populations, averaged over simulated ones.

use std::ops::Range;

use super::batch::{Batch, Evaluated, Run};
use super::pass::Census;
use super::statistics::{Evaluator, Statistic};
use super::study::Reporting;
use super::sums::RUN;
use super::world::{EFFECTS, SIMULATED, World};
use crate::error::Result;
use crate::host::{Host, Stage};
use crate::numeric::kernels::add;
use crate::numeric::parallel::{map_polling, pieces};
use crate::unit::errors::Errors;

/// A task draws about this many values, or one population if that is larger.
const TASK: usize = 200_000;

/// The values that are drawn before their results are gathered: if they are kept, and if not.
const WAVE: (usize, usize) = (2_000_000, 200_000_000);

/// Simulated populations, one after another, for the user's own indicators.
#[derive(Default)]
pub(crate) struct Populations {
    pub values: Vec<f64>,
    pub weights: Vec<f64>,
    /// Each unit's number in the census.
    pub units: Vec<u64>,
    pub ends: Vec<usize>,
}

impl Populations {
    fn append(&mut self, other: Self) {
        self.ends.extend(other.ends.iter().map(|end| self.values.len() + end));
        self.values.extend(other.values);
        self.weights.extend(other.weights);
        self.units.extend(other.units);
    }
}

pub(super) struct Simulator<'a> {
    /// The runs of each domain.
    domains: Vec<Vec<(&'a Batch, &'a Run)>>,
    statistics: &'a [Statistic],
    /// The number of the user's own indicators.
    own: usize,
}

impl<'a> Simulator<'a> {
    pub fn new(
        census: &'a [Batch],
        reporting: &Reporting,
        statistics: &'a [Statistic],
        own: usize,
    ) -> Self {
        let mut domains = vec![Vec::new(); reporting.domains];
        for (batch, run) in census.iter().flat_map(|b| b.runs.iter().map(move |run| (b, run))) {
            reporting.levels.iter().for_each(|level| domains[level[run.cell]].push((batch, run)));
        }
        Self { domains, statistics, own }
    }

    fn units(&self, domain: usize) -> usize {
        self.domains[domain].iter().map(|(_, run)| run.units.len()).sum()
    }

    /// For each domain, the means of the statistics and then of the user's own indicators.
    pub fn means(
        &self,
        world: &World,
        simulations: usize,
        census: &dyn Census,
        host: &dyn Host,
    ) -> Result<Vec<f64>> {
        let (built_in, width) = (self.statistics.len(), self.statistics.len() + self.own);
        let mut sums = vec![0.0; self.domains.len() * width];
        let sizes = (0..self.domains.len()).map(|domain| (domain, self.units(domain)));
        let all = sizes.clone().map(|size| size.1 * simulations).sum();
        let tasks = sizes.filter(|size| size.1 > 0).flat_map(|(domain, units)| {
            pieces(0..simulations, (TASK / units).max(1)).map(move |some| (domain, some, units))
        });
        let (mut tasks, mut done) = (tasks.peekable(), 0);
        while tasks.peek().is_some() {
            let (mut wave, start) = (Vec::new(), done);
            let most = if self.own > 0 { WAVE.0 } else { WAVE.1 };
            while let Some((domain, simulations, units)) = tasks.next_if(|_| done - start < most) {
                done += units * simulations.len();
                wave.push((domain, simulations));
            }
            let draw = |task: usize| self.draw(world, wave[task].0, wave[task].1.clone());
            let results = map_polling(wave.len(), draw, &Stage::new(host, start..done, all))?;
            let mut populations = Populations::default();
            for ((domain, _), (statistics, drawn)) in wave.iter().zip(results) {
                add(&mut sums[domain * width..], &statistics);
                populations.append(drawn);
            }
            let own = if self.own > 0 { census.own_indicators(populations)? } else { vec![] };
            for (j, values) in own.into_iter().enumerate() {
                let domains = wave.iter().flat_map(|task| task.1.clone().map(|_| task.0));
                domains.zip(values).for_each(|(d, value)| sums[d * width + built_in + j] += value);
            }
        }
        sums.iter_mut().for_each(|sum| *sum /= simulations as f64);
        Ok(sums)
    }

    /// The sums of the statistics over some simulations of a domain, and those if they are wanted.
    fn draw(
        &self,
        world: &World,
        domain: usize,
        simulations: Range<usize>,
    ) -> (Vec<f64>, Populations) {
        let runs = &self.domains[domain];
        let mut weights = Vec::with_capacity(self.units(domain));
        runs.iter().for_each(|(batch, run)| weights.extend(batch.weights(run)));
        let (mut values, mut evaluator) = (vec![0.0; weights.len()], Evaluator::default());
        let (mut sums, mut kept) = (vec![0.0; self.statistics.len()], Populations::default());
        for simulation in simulations {
            self.populate(world, domain, simulation, &mut values);
            evaluator.add(&mut sums, self.statistics, (&values, &weights), runs[0].0.is_weighted());
            if self.own > 0 {
                kept.values.extend(&values);
                kept.weights.extend(&weights);
                kept.ends.push(kept.values.len());
                for (batch, run) in runs {
                    let units = batch.order[run.units.clone()].iter();
                    kept.units.extend(units.map(|&unit| batch.start + u64::from(unit)));
                }
            }
        }
        (sums, kept)
    }

    /// Simulations come in pairs with opposite effects, which removes most of the error that the
    /// effects would add to a mean over them.
    fn populate(&self, world: &World, domain: usize, simulation: usize, mut values: &mut [f64]) {
        let mut stream = world.seed.child(SIMULATED).child(domain).child(simulation).stream();
        let effects = world.seed.child(EFFECTS).child(simulation / 2);
        let sign = if simulation.is_multiple_of(2) { 1.0 } else { -1.0 };
        let errors = if world.is_drawn() { world.errors } else { &Errors::Normal };
        let mut room = vec![0.0; 2 * values.len().min(RUN)];
        for &(batch, run) in &self.domains[domain] {
            let len = run.units.len();
            let part = values.split_off_mut(..len).expect("there is a value for each unit");
            if run.linked {
                let rows = part.iter_mut().zip(batch.sample_rows(run));
                rows.for_each(|(value, row)| *value = world.observed[row]);
                continue;
            }
            let ((sds, same), mut evaluated) =
                (room[..2 * len].split_at_mut(len), Evaluated::default());
            let (fitted, sds) = batch.describe(run, world.predictor, &mut evaluated, sds);
            let effect = world.effect(run.place);
            let effect = effect.mean + sign * effect.deviation(effects, run.place);
            errors.draw(fitted, &mut stream, part);
            world.predictor.1.transform.respond(
                (fitted, effect),
                sds.each_in(same),
                &mut stream,
                part,
            );
        }
    }
}
