//! From the areas' estimates to the published figures: benchmarks, and sums over areas.

use super::Estimator;
use crate::adjust::benchmark::BenchmarkMethod;
use crate::adjust::constraints::{Level, meet};
use crate::error::Result;

#[derive(Default)]
pub(crate) struct Report {
    pub benchmark: Option<Benchmark>,
    /// Without one, each area is a figure.
    pub combination: Option<Combination>,
}

/// For each figure, its areas and their coefficients.
pub(crate) struct Combination(pub Vec<Vec<(usize, f64)>>);

impl Combination {
    /// Each figure's sum of `term(area, coefficient)`.
    pub fn sums(&self, term: impl Fn(usize, f64) -> f64) -> Vec<f64> {
        let sum = |terms: &Vec<(usize, f64)>| match terms.is_empty() {
            true => f64::NAN,
            false => terms.iter().map(|&(area, coefficient)| term(area, coefficient)).sum(),
        };
        self.0.iter().map(sum).collect()
    }
}

pub(crate) struct Benchmark {
    pub constraints: Vec<Constraint>,
    pub weights: Vec<f64>,
    pub method: BenchmarkMethod,
    /// Of the estimates, if the method needs it. Replicates keep the original's.
    pub mse: Vec<f64>,
}

pub(crate) struct Constraint {
    /// The areas of each region.
    pub regions: Vec<Vec<usize>>,
    /// The regions' true means. Without them the means are those of the direct estimates.
    pub targets: Option<Vec<f64>>,
}

impl Report {
    pub fn combine(&self, values: Vec<f64>) -> Vec<f64> {
        match &self.combination {
            Some(combination) => combination.sums(|area, coefficient| coefficient * values[area]),
            None => values,
        }
    }

    /// The variances of the figures, if those of independent areas are these.
    pub fn variances(&self, variances: Vec<f64>) -> Vec<f64> {
        match &self.combination {
            Some(combination) => combination.sums(|area, c| c * c * variances[area]),
            None => variances,
        }
    }

    /// A replicate has `truths`, whose means take the place of any known targets.
    pub fn estimates(&self, model: &dyn Estimator, truths: Option<&[f64]>) -> Result<Vec<f64>> {
        let Some(benchmark) = &self.benchmark else { return Ok(self.combine(model.estimates())) };
        Ok(self.combine(benchmark.apply(&model.estimates(), &model.direct(), truths)?))
    }
}

impl Benchmark {
    /// A replicate's known targets are the means of its `truths`.
    pub fn apply(
        &self,
        estimates: &[f64],
        direct: &[f64],
        truths: Option<&[f64]>,
    ) -> Result<Vec<f64>> {
        self.meet(estimates, (direct, truths), self.method, truths.is_some())
    }

    /// One draw of a posterior, under known targets. Draws are spread out already.
    pub fn of_draw(&self, values: &[f64]) -> Result<Vec<f64>> {
        let spreads = self.method == BenchmarkMethod::ConstrainedBayes;
        self.meet(
            values,
            (&[], None),
            if spreads { BenchmarkMethod::Difference } else { self.method },
            true,
        )
    }

    /// Values that are `random` are shifted if the method cannot serve them, as by chance it may not.
    fn meet(
        &self,
        estimates: &[f64],
        (direct, truths): (&[f64], Option<&[f64]>),
        method: BenchmarkMethod,
        random: bool,
    ) -> Result<Vec<f64>> {
        let Self { constraints, weights, mse, .. } = self;
        let level = |Constraint { regions, targets }: &'_ Constraint| {
            let means = |values: &[f64]| {
                let mean = |areas: &Vec<usize>| {
                    let total: f64 = areas.iter().map(|&i| weights[i] * values[i]).sum();
                    total / areas.iter().map(|&i| weights[i]).sum::<f64>()
                };
                regions.iter().map(mean).collect()
            };
            match (targets, truths) {
                (None, _) => means(direct),
                (Some(_), Some(truths)) => means(truths),
                (Some(targets), None) => targets.clone(),
            }
        };
        let levels: Vec<_> =
            constraints.iter().map(|c| Level { regions: &c.regions, targets: level(c) }).collect();
        let meet_by = |method| meet(estimates, &levels, Some(weights), mse, method);
        match meet_by(method) {
            Err(_) if random => meet_by(BenchmarkMethod::Difference),
            met => met,
        }
    }
}
