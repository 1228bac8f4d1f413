//! The model-based direct estimator (Chandra and Chambers 2009).
//!
//! It is a weighted mean of the area's own sample, with the weights of the EBLUP of the whole population's
//! total. With `b = gamma (N - n) / n` in each area, and `T` the population's totals of the terms,
//!
//! ```text
//! w = 1 + b + V^-1 X (X' V^-1 X)^-1 (T - X' (1 + b))
//! ```
//!
//! Its conditional MSE is that of Chambers, Chandra and Tzavidis (2011), with unshrunken area effects.

use faer::Col;

use super::plain::Plain;
use super::{Predicted, UnitModel, of_each};
use crate::diagnostics::{Evidence, Examine};
use crate::error::{Error, Result, Warning};
use crate::host::Host;
use crate::mixed::{Combinations, Fitted};
use crate::numeric::kernels::{moments, sum_of};
use crate::resample::Mse;
use crate::unit::clustered::{Cells, Clustered};

pub(crate) struct ModelBasedDirect(Plain);

impl ModelBasedDirect {
    pub fn fit(data: Clustered, host: &dyn Host) -> Result<Self> {
        Plain::fit(data, host).map(Self)
    }

    /// Each row's, which add up to 1 in each area of the population. An area that it lacks is taken to be
    /// its sample.
    fn weights(&self, population: &[Cells]) -> Result<Vec<f64>> {
        let (fit, data) = (&self.0, &self.0.data);
        if population.iter().any(|cells| cells.size().is_infinite()) {
            return Err(Error::option(
                "size",
                "is needed by a model-based direct estimator, or else a census",
            ));
        }
        let (mut gap, mut bases) = (Col::zeros(data.terms.len()), vec![1.0; data.areas()]);
        for cells in population {
            gap += cells.x.row(0).transpose() * cells.size();
            if let Some(area) = cells.area {
                let n = data.range(area).len() as f64;
                bases[area] += fit.shrinkage(n) * (cells.size() - n) / n;
                gap -= data.means(area).0 * (n * bases[area]);
            }
        }
        let direction = &fit.root * (fit.root.transpose() * gap) / fit.unit_variance;
        let mut weights: Vec<_> = (data.matrix() * direction).iter().copied().collect();
        for (range, base) in data.ranges().zip(bases) {
            let shift =
                base - fit.shrinkage(range.len() as f64) * moments(&weights[range.clone()]).0;
            weights[range].iter_mut().for_each(|weight| *weight += shift);
        }
        for area in population.iter().filter_map(|cells| cells.area) {
            let total: f64 = weights[data.range(area)].iter().sum();
            if total <= 0.0 {
                let problem = "the weights of an area add up to less than zero; use fewer covariates, or `NestedError`";
                return Err(Error::Model(problem.into()));
            }
            weights[data.range(area)].iter_mut().for_each(|weight| *weight /= total);
        }
        Ok(weights)
    }
}

impl UnitModel for ModelBasedDirect {
    fn fitted(&self) -> Fitted<Combinations> {
        self.0.fitted()
    }

    fn predict(&self, population: &[Cells], host: &dyn Host) -> Result<Vec<Predicted>> {
        let (data, weights) = (&self.0.data, self.weights(population)?);
        let used = population
            .iter()
            .filter_map(|cells| cells.area)
            .flat_map(|area| &weights[data.range(area)]);
        if let count @ 1.. = used.filter(|&&weight| weight < 0.0).count() {
            host.warn(&Warning::NegativeModelWeights(count as u64))?;
        }
        let predict = |cells: &Cells| {
            let known = self.0.known(cells);
            let mean =
                |area| sum_of(&weights[data.range(area)], &data.y[data.range(area)], |w, y| w * y);
            let estimate =
                cells.area.filter(|_| known.fraction < 1.0).map_or(known.with(0.0), mean);
            Predicted {
                estimate,
                synthetic: known.synthetic,
                direct: known.direct,
                ..Predicted::NOTHING
            }
        };
        of_each(population, predict, host)
    }

    fn methods(&self) -> &'static [Mse] {
        &[Mse::Analytic]
    }

    fn formula(&self, population: &[Cells], _: &dyn Host) -> Result<Vec<f64>> {
        let (fit, weights, residuals) = (&self.0, self.weights(population)?, self.0.residuals());
        let mse = |cells: &Cells| {
            let known = fit.known(cells);
            let unseen = fit.unit_variance * known.unseen();
            let Some(range) = cells.area.map(|area| fit.data.range(area)) else {
                return fit.area_variance + (cells.x.row(0) * &fit.root).squared_norm_l2() + unseen;
            };
            // A lone unit has no residual of its own.
            let square = |residual: f64| match known.n {
                1.0 => fit.unit_variance,
                n => (residual - known.residual).powi(2) * n / (n - 1.0),
            };
            let (weights, residuals, y) =
                (&weights[range.clone()], &residuals[range.clone()], &fit.data.y[range]);
            let variance = sum_of(weights, residuals, |weight, residual| {
                (weight - known.size.recip()).powi(2) * square(residual)
            });
            let bias = sum_of(weights, y, |w, y| w * y)
                - sum_of(weights, residuals, |w, r| w * r)
                - known.synthetic;
            if known.fraction < 1.0 { variance + unseen + bias * bias } else { 0.0 }
        };
        Ok(population.iter().map(mse).collect())
    }
}

impl Examine for ModelBasedDirect {
    fn evidence(&self, host: &dyn Host) -> Result<Evidence> {
        self.0.evidence(host)
    }
}
