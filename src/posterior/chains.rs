//! Markov chains side by side, and their draws.

use crate::error::{Error, Result};
use crate::host::Host;
use crate::numeric::parallel::{Watch, map_watched};
use crate::numeric::random::{Seed, Stream};

/// The values that draws may hold, 2 GB.
const MOST_VALUES: usize = 250_000_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub chains: usize,
    /// Of each chain.
    pub draws: usize,
    pub warmup: usize,
    pub seed: Seed,
}

pub(crate) struct Draws {
    pub chains: usize,
    /// Each variable's, one chain after another.
    variables: Vec<Vec<f64>>,
}

impl Draws {
    pub fn of(&self, variable: usize) -> &[f64] {
        &self.variables[variable]
    }

    /// Over all chains.
    pub fn len(&self) -> usize {
        self.variables[0].len()
    }

    /// In every draw, the sum of some consecutive variables times these weights.
    pub fn combine(&self, first: usize, weights: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut sums = vec![0.0; self.len()];
        for (values, weight) in self.variables[first..].iter().zip(weights) {
            sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += weight * value);
        }
        sums
    }
}

pub(crate) fn check_room(draws: usize, variables: usize) -> Result<()> {
    match draws.saturating_mul(variables) <= MOST_VALUES {
        true => Ok(()),
        false => Err(Error::option(
            "draws",
            format!(
                "{draws} of each of {variables} values are more than the {MOST_VALUES} that may be held"
            ),
        )),
    }
}

/// One chain's course. A sampler steps for as long as [`next`](Self::next) says.
pub(super) struct Chain<'a> {
    pub stream: Stream,
    settings: Settings,
    steps: usize,
    variables: Vec<Vec<f64>>,
    watch: &'a Watch,
}

impl Chain<'_> {
    pub fn next(&mut self) -> bool {
        self.steps += 1;
        let total = self.settings.warmup + self.settings.draws;
        self.steps <= total && self.watch.advance(self.steps, total)
    }

    pub fn is_warm(&self) -> bool {
        self.steps > self.settings.warmup
    }

    /// Keeps a value of each variable.
    pub fn keep(&mut self, values: impl IntoIterator<Item = f64>) {
        self.variables.iter_mut().zip(values).for_each(|(kept, value)| kept.push(value));
    }
}

/// The draws of `width` variables, and the mean over the draws of what each chain has summed.
pub(super) fn sample(
    settings: Settings,
    width: usize,
    run: impl Fn(&mut Chain) -> Result<Vec<f64>> + Sync,
    host: &dyn Host,
) -> Result<(Draws, Vec<f64>)> {
    let Settings { chains, draws, seed, .. } = settings;
    check_room(chains * draws, width)?;
    let one = |index: usize, watch: &Watch| {
        let variables = (0..width).map(|_| Vec::with_capacity(draws)).collect();
        let mut chain = Chain {
            stream: seed.child(0).child(index).stream(),
            settings,
            steps: 0,
            variables,
            watch,
        };
        run(&mut chain).map(|sums| (chain.variables, sums))
    };
    let mut results = map_watched(chains, one, host)?.into_iter().collect::<Result<Vec<_>>>()?;
    let joined = |j: usize| {
        results.iter_mut().map(|chain| std::mem::take(&mut chain.0[j])).collect::<Vec<_>>().concat()
    };
    let variables: Vec<_> = (0..width).map(joined).collect();
    if !variables.iter().flatten().fold(true, |all, value| all & value.is_finite()) {
        return Err(Error::overflow());
    }
    let mean =
        |k: usize| results.iter().map(|chain| chain.1[k]).sum::<f64>() / (chains * draws) as f64;
    Ok((Draws { chains, variables }, (0..results[0].1.len()).map(mean).collect()))
}

/// One step of Neal's slice sampler, for a variable that has no conjugate one.
pub(super) fn slice(
    here: f64,
    width: f64,
    mut log_density: impl FnMut(f64) -> f64,
    stream: &mut Stream,
) -> f64 {
    let level = log_density(here) + (1.0 - stream.uniform()).ln();
    let mut low = here - width * stream.uniform();
    let (mut high, leftwards) = (low + width, (32.0 * stream.uniform()) as usize);
    for (end, step, most) in [(&mut low, -width, leftwards), (&mut high, width, 31 - leftwards)] {
        for _ in 0..most {
            if log_density(*end) <= level {
                break;
            }
            *end += step;
        }
    }
    for _ in 0..100 {
        let next = low + (high - low) * stream.uniform();
        if log_density(next) > level {
            return next;
        }
        *(if next < here { &mut low } else { &mut high }) = next;
    }
    here
}
