//! The models of counts as the checks see them: as linear models of the rates, with the same means
//! and variances. Their best linear predictor is the empirical Bayes estimate.

use std::sync::Arc;

use faer::Mat;

use super::{Goal, Model};
use crate::diagnostics::{Evidence, Examine, Independent, Replicates, Statistic, effects_test};
use crate::error::Result;
use crate::host::Host;
use crate::mixed::{Likelihood, Outcome};
use crate::numeric::random::Stream;

impl Model {
    fn rates(&self) -> Vec<Independent> {
        let s = self.precision;
        let rate = |(row, (mean, y, n)): (usize, (f64, f64, f64))| {
            let (slope, prior, noise) = match self.specification.family {
                Outcome::Poisson => (mean, mean / s, 1.0 / n),
                Outcome::Binomial => (mean * (1.0 - mean), 1.0 / (s + 1.0), s / (s + 1.0) / n),
            };
            let (prior, noise) = (slope * prior, slope * noise);
            (n > 0.0).then_some(Independent {
                row,
                value: y / n,
                regression: mean,
                slope,
                prior,
                noise,
            })
        };
        self.areas().enumerate().filter_map(rate).collect()
    }
}

impl Examine for Model {
    fn evidence(&self, _: &dyn Host) -> Result<Evidence> {
        let mut evidence = self.areas.evidence(&self.rates(), &self.fitted.coefficients)?;
        evidence.fitness.likelihood = Some(Likelihood::Full);
        (evidence.fitness.discrete, evidence.fitness.conditional) = (true, None);
        Ok(evidence)
    }

    fn test_effects(&self, replicates: Replicates, host: &dyn Host) -> Result<Option<Statistic>> {
        let (areas, specification) = (self.areas.clone(), Arc::clone(&self.specification));
        let null = Self::maximise(areas, specification, Goal::NoEffects, host)?;
        let (rates, basis) = (null.rates(), self.areas.basis(&self.fitted.coefficients));
        let standardised =
            |rate: &Independent, value: f64| (value - rate.regression) / rate.noise.sqrt();
        let weighted = Mat::from_fn(rates.len(), basis.ncols(), |i, j| {
            basis[(rates[i].row, j)] * rates[i].slope / rates[i].noise.sqrt()
        });
        let observed: Vec<_> = rates.iter().map(|rate| standardised(rate, rate.value)).collect();
        let draw = |stream: &mut Stream| {
            let one = |rate: &Independent| {
                let n = self.specification.sizes[rate.row];
                standardised(rate, self.specification.family.count(n, rate.regression, stream) / n)
            };
            rates.iter().map(one).collect()
        };
        effects_test(
            (&observed, weighted),
            (draw, |residuals: faer::ColRef<f64>| residuals.squared_norm_l2()),
            replicates,
            host,
        )
        .map(Some)
    }
}
