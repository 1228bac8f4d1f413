//! From passes over the census to the indicators of each domain, and their bootstrap.

use std::borrow::Cow;

use super::batch::Batch;
use super::benchmark::Benchmark;
use super::pass::{Census, Count, Reading, Tallies};
use super::simulate::Simulator;
use super::statistics::Statistic;
use super::sums::{CUT, TOTAL, poverty};
use super::world::{Law, Round, Scenario, World};
use crate::error::{Error, Result};
use crate::host::{Host, Stage};
use crate::numeric::kernels::add;
use crate::numeric::parallel::try_map_polling;
use crate::numeric::quadrature::Digits;
use crate::numeric::random::Seed;
use crate::resample::{Bootstrap, in_replicate, mean_squared_errors, round_of};
use crate::unit::errors::Errors;
use crate::unit::model::Model;
use crate::unit::replicate::{Draws, ESTIMATE, POPULATION, Resampler};

/// A round of simulated replicates holds a fitted value of each for every unit. Their simulations
/// take so much longer than a pass that a longer round would gain nothing.
const LONGEST_SIMULATED_ROUND: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Measure {
    Mean,
    Total,
    /// The mean probability that the transform cuts off.
    Cut,
    /// Of Foster, Greer and Thorbecke.
    Poverty {
        line: usize,
        exponent: usize,
    },
    /// An index among the statistics, and then the user's own indicators.
    Simulated(usize),
}

/// What the results are for.
pub(crate) struct Reporting {
    /// Their number, over all levels.
    pub domains: usize,
    /// For each level, each cell's domain.
    pub levels: Vec<Vec<usize>>,
    pub benchmark: Option<Benchmark>,
}

impl Reporting {
    /// From `width` values for each cell to their sums in each domain.
    pub fn add_up(&self, of_cells: &[f64], width: usize) -> Vec<f64> {
        let mut sums = vec![0.0; self.domains * width];
        for level in &self.levels {
            let cells = level.iter().zip(of_cells.chunks(width));
            cells.for_each(|(domain, values)| add(&mut sums[domain * width..], values));
        }
        sums
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Study<'a> {
    pub model: &'a Model,
    pub measures: &'a [Measure],
    pub statistics: &'a [Statistic],
    /// The number of the user's own indicators.
    pub own: usize,
    /// The number of poverty lines.
    pub lines: usize,
    /// Whether effects are predicted from the sample.
    pub conditional: bool,
    pub simulations: usize,
    pub seed: Seed,
}

/// What is left of the census after one reading.
pub(crate) struct Pass<'a> {
    pub tallies: Tallies,
    round: Round<'a>,
    /// For simulations.
    held: Vec<Batch>,
}

impl<'a> Study<'a> {
    fn simulated(&self) -> usize {
        self.statistics.len() + self.own
    }

    fn law(&self) -> Law {
        if self.conditional { Law::Conditional } else { Law::Marginal }
    }

    /// Reads the census for the estimates and, if asked, for synthetic ones after them.
    pub fn first_pass(
        &self,
        census: &mut dyn Census,
        synthetic: bool,
        host: &dyn Host,
    ) -> Result<Pass<'a>> {
        let scenario = |law| Scenario { predictor: 0, sample: 0, law, seed: self.seed.child(0) };
        let laws = [self.law()].into_iter().chain(synthetic.then_some(Law::Marginal));
        let round = Round {
            predictors: vec![Cow::Borrowed(&self.model.fit.predictor)],
            samples: vec![self.model.response().into()],
            errors: Cow::Owned(Errors::Normal),
            scenarios: laws.map(scenario).collect(),
            digits: Digits::Ten,
            lines: self.lines,
        };
        self.read(round, census, None, host)
    }

    /// `units` is how many there are, if that is known.
    fn read<'w>(
        &self,
        round: Round<'w>,
        census: &mut dyn Census,
        units: Option<usize>,
        host: &dyn Host,
    ) -> Result<Pass<'w>> {
        let sums = self.measures.iter().any(|m| !matches!(m, Measure::Simulated(_)));
        let reading = Reading { sums, batches: self.simulated() > 0, units };
        let (tallies, held) = round.read(census, reading, host)?;
        Ok(Pass { tallies, round, held })
    }

    /// For each world of the pass, each domain's measures. NaN stands for what is not defined.
    pub fn figures(
        &self,
        pass: &Pass,
        reporting: &Reporting,
        census: &dyn Census,
        host: &dyn Host,
    ) -> Result<Vec<Vec<f64>>> {
        let (width, simulated_width) = (poverty(self.lines), self.simulated());
        let (Tallies { cells, sums }, worlds) = (&pass.tallies, pass.round.worlds());
        let sizes: Vec<_> = cells.iter().map(|cell| cell.size).collect();
        let sizes = reporting.add_up(&sizes, 1);
        let simulator = Simulator::new(&pass.held, reporting, self.statistics, self.own);
        let simulations = |world: &World| if world.is_drawn() { 1 } else { self.simulations };
        let (all, mut done) = (worlds.iter().map(simulations).sum(), 0);
        let of_world = |(index, world): (usize, &World)| {
            host.poll()?;
            let mut sums = sums.of_world(index, cells.len());
            if let (Some(benchmark), Law::Conditional | Law::Marginal) =
                (&reporting.benchmark, world.law)
            {
                benchmark.apply(&mut sums, cells, world.observed)?;
            }
            let sums = reporting.add_up(&sums, width);
            let stage = Stage::new(host, done..done + simulations(world), all);
            done += simulations(world);
            let simulated = simulator.means(world, simulations(world), census, &stage)?;

            let mut figures = Vec::with_capacity(reporting.domains * self.measures.len());
            for (domain, (sums, &size)) in sums.chunks(width).zip(&sizes).enumerate() {
                figures.extend(self.measures.iter().map(|measure| match *measure {
                    _ if size == 0.0 => f64::NAN,
                    Measure::Mean => sums[TOTAL] / size,
                    Measure::Total => sums[TOTAL],
                    Measure::Cut => sums[CUT] / size,
                    Measure::Poverty { line, exponent } => {
                        let most = if exponent == 0 { 1.0 } else { f64::INFINITY };
                        (sums[poverty(line) + exponent] / size).clamp(0.0, most)
                    }
                    Measure::Simulated(j) => simulated[domain * simulated_width + j],
                }));
            }
            Ok(figures)
        };
        worlds.iter().enumerate().map(of_world).collect()
    }

    /// Of each domain's measures. The `cells` are those of the first pass.
    ///
    /// The MSE is over all the effects that an area might have, but a poor area's rate has a larger
    /// error than a rich one's. So there is a second result: the MSE at the level of the `estimates`.
    pub fn mse(
        &self,
        census: &mut dyn Census,
        (cells, reporting): (&[Count], &Reporting),
        (draws, replicates): (Draws, usize),
        estimates: &[f64],
        host: &dyn Host,
    ) -> Result<(Vec<f64>, Vec<f64>)> {
        let (resampler, spreads) =
            (Resampler::new(self.model, self.model.fit.clone(), draws), vec![0.0; estimates.len()]);
        let mut bootstrap =
            Replicates { study: self, census, cells, reporting, resampler, draws, spreads };
        let mse = mean_squared_errors(&mut bootstrap, replicates, self.seed.child(1), host)?;
        let figures = mse.iter().zip(self.spreads(estimates).zip(bootstrap.spreads));
        let local = figures.map(|(mse, (here, sum))| match here * replicates as f64 / sum {
            ratio if ratio.is_normal() => mse * ratio,
            _ => *mse,
        });
        let local = local.collect();
        Ok((mse, local))
    }

    /// What the squared error of each estimate is roughly in proportion to.
    fn spreads(&self, estimates: &[f64]) -> impl Iterator<Item = f64> {
        let transformed = self.model.fit.predictor.transform.floor().is_finite();
        estimates.iter().zip(self.measures.iter().cycle()).map(move |(&estimate, measure)| {
            let quantile = |j| matches!(self.statistics.get(j), Some(Statistic::Quantile(_)));
            match *measure {
                // Between the binomial variance of a small area, and its square for a large one.
                Measure::Poverty { .. } => (estimate * (1.0 - estimate)).max(0.0).powf(1.5),
                Measure::Mean | Measure::Total if transformed => estimate * estimate,
                Measure::Simulated(j) if transformed && quantile(j) => estimate * estimate,
                _ => 1.0,
            }
        })
    }
}

struct Replicates<'a> {
    study: &'a Study<'a>,
    census: &'a mut dyn Census,
    cells: &'a [Count],
    reporting: &'a Reporting,
    resampler: Resampler<'a>,
    draws: Draws,
    /// Summed over the replicates so far.
    spreads: Vec<f64>,
}

impl Replicates<'_> {
    fn units(&self) -> usize {
        self.cells.iter().map(|cell| cell.units as usize).sum()
    }
}

impl Bootstrap for Replicates<'_> {
    fn round(&self) -> usize {
        let (study, model) = (self.study, self.study.model);
        let values = model.sample.as_ref().filter(|_| self.draws != Draws::Fits);
        let held = 2 * self.cells.len() * poverty(study.lines)
            + 3 * self.reporting.domains * study.measures.len()
            + 4 * model.specification.nesting.parents.len()
            + values.map_or(0, |sample| sample.len());
        match study.simulated() {
            0 => round_of(held),
            _ => round_of(held + self.units()).min(LONGEST_SIMULATED_ROUND),
        }
    }

    fn errors(&mut self, seeds: &[Seed], host: &dyn Host) -> Result<Vec<Vec<f64>>> {
        let (study, resampler, with_values) =
            (self.study, &self.resampler, self.draws != Draws::Fits);
        // Roughly where the time goes: to the fits, the pass, and any simulations.
        let steps = if study.simulated() > 0 { 100 } else { 5 };
        let refit = |index: usize| {
            let replicate = resampler.replicate(seeds[index]).map_err(in_replicate)?;
            Ok((replicate.fit.predictor, if with_values { replicate.y } else { vec![] }))
        };
        let fits = try_map_polling(seeds.len(), refit, &Stage::new(host, 0..1, steps))?;

        let truths = seeds.iter().enumerate().map(|(sample, &seed)| Scenario {
            predictor: 0,
            sample,
            law: Law::Drawn(seed),
            seed: seed.child(POPULATION),
        });
        let estimates = seeds.iter().enumerate().map(|(sample, seed)| Scenario {
            predictor: 1 + sample,
            sample,
            law: study.law(),
            seed: seed.child(ESTIMATE),
        });
        let (predictors, samples): (Vec<_>, _) =
            fits.into_iter().map(|(predictor, y)| (Cow::Owned(predictor), Cow::Owned(y))).unzip();
        let original = Cow::Borrowed(&study.model.fit.predictor);
        let round = Round {
            predictors: [original].into_iter().chain(predictors).collect(),
            samples,
            errors: Cow::Borrowed(&resampler.errors),
            scenarios: truths.chain(estimates).collect(),
            digits: Digits::Six,
            lines: study.lines,
        };
        let units = self.units();
        let pass = study.read(round, self.census, Some(units), &Stage::new(host, 1..5, steps))?;
        if !pass
            .tallies
            .cells
            .iter()
            .map(|cell| cell.units)
            .eq(self.cells.iter().map(|cell| cell.units))
        {
            return Err(Error::Model(
                "the census changed between two readings, and the bootstrap needs several; collect \
                 it first if its query is random or can run only once"
                    .into(),
            ));
        }

        let stage = Stage::new(host, 5..steps, steps);
        let mut figures = study.figures(&pass, self.reporting, self.census, &stage)?;
        let mut errors = figures.split_off(seeds.len());
        for (errors, truths) in errors.iter_mut().zip(figures) {
            self.spreads.iter_mut().zip(study.spreads(errors)).for_each(|(sum, one)| *sum += one);
            errors.iter_mut().zip(truths).for_each(|(estimate, truth)| *estimate -= truth);
        }
        Ok(errors)
    }
}
