//! The no-U-turn sampler of nuts-rs, on a [`Density`].

use std::collections::HashMap;

use nuts_rs::{
    Chain as _, CpuLogpFunc, CpuMath, CpuMathError, DiagNutsSettings, HasDims, LogpError, Settings,
};

use super::density::{Density, State};
use crate::error::{Error, Result};
use crate::posterior::chains::Chain;

struct Target<'a>(&'a Density<'a>, State);

#[derive(Debug, thiserror::Error)]
#[error("the density is zero here")]
struct Outside;

impl LogpError for Outside {
    fn is_recoverable(&self) -> bool {
        true
    }
}

impl HasDims for Target<'_> {
    fn dim_sizes(&self) -> HashMap<String, u64> {
        [("unconstrained_parameter".into(), self.0.len() as u64)].into()
    }
}

impl CpuLogpFunc for Target<'_> {
    type LogpError = Outside;
    type ExpandedVector = Vec<f64>;
    type FlowParameters = ();

    fn dim(&self) -> usize {
        self.0.len()
    }

    fn logp(&mut self, position: &[f64], gradient: &mut [f64]) -> Result<f64, Outside> {
        let value = self.0.evaluate(position, gradient, &mut self.1);
        (value + gradient.iter().sum::<f64>()).is_finite().then_some(value).ok_or(Outside)
    }

    fn expand_vector<R: rand::Rng + ?Sized>(
        &mut self,
        _: &mut R,
        position: &[f64],
    ) -> Result<Vec<f64>, CpuMathError> {
        Ok(position.to_vec())
    }
}

/// Hands each draw after the warm-up to `keep`, and counts those of them that diverged.
pub(super) fn run(
    density: &Density,
    warmup: usize,
    chain: &mut Chain,
    mut keep: impl FnMut(&mut Chain, &State),
) -> Result<u64> {
    let failed =
        |error: &dyn std::fmt::Display| Error::Convergence(format!("the sampler failed: {error}"));
    let mut settings = DiagNutsSettings { num_tune: warmup as u64, ..Default::default() };
    settings.adapt_options.step_size_settings.target_accept = 0.85;
    let math = CpuMath::new(Target(density, State::default()));
    let mut sampler =
        settings.new_chain(0, math, chain.stream.generator()).map_err(|e| failed(&e))?;
    // The chains begin apart, and nearer to the pilot fit if that is outside the link's range.
    let mut begin = |halvings: i32| {
        let start: Vec<_> =
            (0..density.len()).map(|_| 0.5f64.powi(halvings) * chain.stream.normal()).collect();
        sampler.set_position(&start).is_ok()
    };
    if !(0..20).any(&mut begin) {
        return Err(failed(&"it found no place to begin"));
    }
    let (mut state, mut diverged) = (State::default(), 0);
    while chain.next() {
        let (position, progress) = sampler.draw().map_err(|e| failed(&e))?;
        if chain.is_warm() {
            diverged += u64::from(progress.diverging);
            density.unpack(&position, &mut state);
            keep(chain, &state);
        }
    }
    Ok(diverged)
}
