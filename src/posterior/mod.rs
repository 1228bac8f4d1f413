//! Hierarchical Bayes models (Rao 2003, section 6; You and Rao 2000).
//!
//! Each is a [`Posterior`]. It keeps the draws of what the sampled areas have in common, and gives the
//! draws of one area of a population at a time.

mod car;
pub(crate) mod chains;
pub(crate) mod convergence;
pub(crate) mod exact;
pub(crate) mod fay_herriot;
mod grid;
pub(crate) mod latent;
pub(crate) mod marginal;
pub(crate) mod multilevel;
pub(crate) mod predictive;
pub(crate) mod prior;
pub(crate) mod ranks;

use chains::Draws;
use marginal::{Marginal, Mixture};
use predictive::Point;

use crate::error::{Result, Warning};
use crate::host::Host;
use crate::numeric::random::{Seed, Stream};
use crate::unit::clustered::Cells;

/// What a fit has learnt of its parameters.
pub(crate) struct Parameters {
    /// Those of the coefficients, and then of the others. They are the first variables of the draws.
    pub names: Vec<String>,
    pub coefficients: usize,
    pub draws: Draws,
    /// Each one's mean and variance, if those are exact. The draws are then independent.
    pub exact: Option<Vec<(f64, f64)>>,
    pub warnings: Vec<Warning>,
}

pub(crate) trait Posterior: Send + Sync {
    fn parameters(&self) -> &Parameters;

    /// The value of an area's population in every draw. What is the area's own is drawn from `seed`.
    fn marginal(&self, cells: &Cells, seed: Seed) -> Marginal;

    /// The same without simulation, if the model can.
    fn mixture(&self, _: &Cells) -> Option<Mixture> {
        None
    }

    /// Visits each of a sampled area's observations, with its value and how it looks in these draws.
    fn observe(
        &self,
        area: usize,
        draws: &[usize],
        stream: &mut Stream,
        visit: &mut dyn FnMut(f64, &[Point]),
    );

    /// Whether the observations are counts.
    fn is_discrete(&self) -> bool {
        false
    }

    /// Whether their densities have the area's own effect integrated out.
    fn integrates_effects(&self) -> bool {
        true
    }
}

impl Parameters {
    /// Each one's mean and variance.
    pub fn moments(&self) -> Vec<(f64, f64)> {
        let of_draws =
            || (0..self.names.len()).map(|j| marginal::moments(self.draws.of(j))).collect();
        self.exact.clone().unwrap_or_else(of_draws)
    }

    pub fn convergence(&self, host: &dyn Host) -> Result<Vec<convergence::Convergence>> {
        let judge = convergence::Judge::new(self.draws.chains, self.draws.len());
        crate::numeric::parallel::map_polling(
            self.names.len(),
            |j| judge.of(self.draws.of(j)),
            host,
        )
    }
}
