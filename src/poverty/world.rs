//! The distributions of the census that one pass over it serves.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::numeric::quadrature::Digits;
use crate::numeric::random::Seed;
use crate::unit::effects::{Effect, Place};
use crate::unit::errors::Errors;
use crate::unit::model::Predictor;
use crate::unit::replicate::true_effect;

/// All that a pass needs to know, which a cluster sends to its executors.
#[derive(Serialize, Deserialize)]
pub(crate) struct Round<'a> {
    /// That of the survey's own fit comes first.
    pub(super) predictors: Vec<Cow<'a, Predictor>>,
    /// Responses of the sampled units.
    pub(super) samples: Vec<Cow<'a, [f64]>>,
    /// Of the populations that are drawn.
    pub(super) errors: Cow<'a, Errors>,
    pub(super) scenarios: Vec<Scenario>,
    pub(super) digits: Digits,
    /// The number of poverty lines.
    pub(super) lines: usize,
}

/// A world, with its predictor and its sample as their places in the round.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Scenario {
    pub predictor: usize,
    pub sample: usize,
    pub law: Law,
    pub seed: Seed,
}

pub(super) struct World<'a> {
    /// With its index in the round.
    pub predictor: (usize, &'a Predictor),
    pub law: Law,
    pub errors: &'a Errors,
    /// The values of the sampled units.
    pub observed: &'a [f64],
    pub seed: Seed,
    /// Six serve a replicate, whose own noise is far larger.
    pub digits: Digits,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Law {
    /// All populations, given the sample.
    Conditional,
    /// All populations, whatever the sample.
    Marginal,
    /// The one population of the bootstrap replicate with this seed.
    Drawn(Seed),
}

/// The children of a world's seed.
pub(super) const SUMMED: usize = 0;
pub(super) const SIMULATED: usize = 1;
pub(super) const EFFECTS: usize = 2;

impl Round<'_> {
    pub(super) fn worlds(&self) -> Vec<World<'_>> {
        let world = |&Scenario { predictor, sample, law, seed }| World {
            predictor: (predictor, &self.predictors[predictor]),
            law,
            errors: &self.errors,
            observed: &self.samples[sample],
            seed,
            digits: self.digits,
        };
        self.scenarios.iter().map(world).collect()
    }
}

impl World<'_> {
    pub fn is_drawn(&self) -> bool {
        matches!(self.law, Law::Drawn(_))
    }

    pub fn effect(&self, place: Place) -> Effect {
        let predictor = self.predictor.1;
        match self.law {
            Law::Conditional => predictor.effects.conditional(place),
            Law::Marginal => predictor.effects.marginal(place),
            Law::Drawn(seed) => Effect::known(true_effect(predictor, seed, place)),
        }
    }
}
