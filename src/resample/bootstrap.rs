//! The bootstrap, for any model that can repeat its survey on a population of its own making.

use crate::error::Result;
use crate::host::{Host, Stage};
use crate::numeric::parallel::pieces;
use crate::numeric::random::Seed;

/// The values that the replicates of one round may hold, 128 MB. Only sums outlive a round.
const ROUND_VALUES: usize = 16_000_000;

const LONGEST_ROUND: usize = 256;

pub(crate) trait Bootstrap {
    /// How many replicates are best made together.
    fn round(&self) -> usize;

    /// For each seed, a population is drawn from the fitted model and a sample from that, and the
    /// model is fitted again. The result is each estimate less that population's true value.
    fn errors(&mut self, seeds: &[Seed], host: &dyn Host) -> Result<Vec<Vec<f64>>>;
}

/// The length of a round whose replicates hold this many values each.
pub(crate) fn round_of(values: usize) -> usize {
    (ROUND_VALUES / values.max(1)).clamp(1, LONGEST_ROUND)
}

pub(crate) fn mean_squared_errors(
    model: &mut dyn Bootstrap,
    replicates: usize,
    seed: Seed,
    host: &dyn Host,
) -> Result<Vec<f64>> {
    let mut mse = Vec::new();
    for round in pieces(0..replicates, model.round()) {
        let seeds: Vec<_> = round.clone().map(|replicate| seed.child(replicate)).collect();
        for errors in model.errors(&seeds, &Stage::new(host, round, replicates))? {
            mse.resize(errors.len(), 0.0);
            let pairs = mse.iter_mut().zip(errors);
            pairs.for_each(|(mse, error)| *mse += error * error / replicates as f64);
        }
    }
    Ok(mse)
}
