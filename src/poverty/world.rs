//! The distributions of the census that one pass over it serves.

use crate::numeric::quadrature::Digits;
use crate::numeric::random::Seed;
use crate::unit::effects::{Effect, Place};
use crate::unit::model::Predictor;
use crate::unit::replicate::Resampler;

pub(super) struct Round<'a> {
    /// That of the survey's own fit comes first.
    pub predictors: Vec<&'a Predictor>,
    pub worlds: Vec<World<'a>>,
}

pub(super) struct World<'a> {
    /// With its index in the round.
    pub predictor: (usize, &'a Predictor),
    pub law: Law<'a>,
    /// The values of the sampled units.
    pub observed: &'a [f64],
    pub seed: Seed,
    /// Six serve a replicate, whose own noise is far larger.
    pub digits: Digits,
}

#[derive(Clone, Copy)]
pub(super) enum Law<'a> {
    /// All populations, given the sample.
    Conditional,
    /// All populations, whatever the sample.
    Marginal,
    /// The one population of the bootstrap replicate with this seed.
    Drawn(&'a Resampler<'a>, Seed),
}

/// The children of a world's seed.
pub(super) const SUMMED: usize = 0;
pub(super) const SIMULATED: usize = 1;
pub(super) const EFFECTS: usize = 2;

impl World<'_> {
    pub fn effect(&self, place: Place) -> Effect {
        match self.law {
            Law::Conditional => self.predictor.1.effects.conditional(place),
            Law::Marginal => self.predictor.1.effects.marginal(place),
            Law::Drawn(resampler, seed) => Effect::known(resampler.effect(seed, place)),
        }
    }
}
