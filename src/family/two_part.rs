//! A response that is zero or positive (Karlberg 2000; Chandra and Chambers 2016).
//!
//! Whether it is positive follows a logistic model, and the logarithm of a positive value a nested-error
//! one. Their area effects are independent, so a unit's best prediction is the product of the two parts'.

use std::sync::Arc;

use super::glmm::Glmm;
use super::plain::Plain;
use super::{Predicted, Shared, UnitModel, of_each, unsampled};
use crate::diagnostics::{Evidence, Examine};
use crate::error::{Error, Result};
use crate::host::{Host, Silent};
use crate::mixed::{Combinations, Fitted, Outcome};
use crate::numeric::kernels::{moments, sum_of};
use crate::numeric::random::Seed;
use crate::resample::Range;
use crate::unit::clustered::{Cells, Clustered};

pub(crate) struct TwoPart {
    data: Clustered,
    occurrence: Glmm,
    amount: Plain,
    /// The amount's, in each area.
    effects: Vec<f64>,
}

fn in_part(part: &str) -> impl Fn(Error) -> Error + '_ {
    move |error| match error {
        Error::Model(problem) => Error::Model(format!("in the model of {part}, {problem}")),
        other => other,
    }
}

impl TwoPart {
    /// A replicate begins `near` an earlier fit.
    pub fn fit(
        data: Clustered,
        points: usize,
        near: Option<&Self>,
        host: &dyn Host,
    ) -> Result<Self> {
        let flags = data.with_response(data.y.iter().map(|&y| f64::from(y > 0.0)).collect());
        let occurrence = match near {
            Some(near) => near.occurrence.refit(flags.y, &|_| false),
            None => Glmm::fit(flags, (Outcome::Binomial, vec![1.0; data.y.len()]), points, host),
        };
        let occurrence = occurrence.map_err(in_part("whether it is positive"))?;
        let mut positive = data.filter(|row| data.y[row] > 0.0);
        positive.y.iter_mut().for_each(|y| *y = y.ln());
        let amount = Plain::fit(positive, host).map_err(in_part("the positive values"))?;
        Ok(Self { effects: amount.effects(), data, occurrence, amount })
    }

    /// Each cell's mean amount where the area's effect is zero, times its share of the area.
    fn amounts(&self, cells: &Cells) -> Vec<f64> {
        let (half, size) = (self.amount.unit_variance / 2.0, cells.size());
        let mut values: Vec<_> =
            (&cells.x * &self.amount.beta).iter().map(|linear| linear + half).collect();
        Outcome::Poisson.to_means(&mut values);
        values.iter_mut().zip(&cells.counts).for_each(|(value, count)| *value *= count / size);
        values
    }

    /// From each cell's probability and those amounts: the area's mean, and the variance of its units'.
    fn given(&self, cells: &Cells, chances: &[f64], amounts: &[f64]) -> (f64, f64) {
        let growth = self.amount.unit_variance.exp();
        let variance =
            |i: usize| amounts[i].powi(2) * chances[i] * (growth - chances[i]) / cells.counts[i];
        (
            sum_of(chances, amounts, |p, amount| p * amount),
            (0..amounts.len()).filter(|&i| cells.counts[i] > 0.0).map(variance).sum(),
        )
    }

    /// The mean and the variance, given an area's sample.
    fn posterior(&self, cells: &Cells, area: Option<usize>, amounts: &[f64]) -> (f64, f64) {
        let (mut first, mut second) = (0.0, 0.0);
        self.occurrence.over_effects(cells, area, |weight, chances| {
            let (mean, variance) = self.given(cells, chances, amounts);
            (first, second) = (first + weight * mean, second + weight * (mean * mean + variance));
        });
        let n = area.map_or(0, |area| self.amount.data.range(area).len()) as f64;
        let variance = self.amount.area_variance * (1.0 - self.amount.shrinkage(n));
        let factor = (area.map_or(0.0, |area| self.effects[area]) + variance / 2.0).exp();
        (factor * first, factor * factor * (variance.exp() * second - first * first).max(0.0))
    }
}

impl UnitModel for TwoPart {
    fn fitted(&self) -> Fitted<Combinations> {
        let (mut all, amount) = (self.occurrence.fitted(), self.amount.fitted());
        all.coefficients.values.extend(amount.coefficients.values);
        all.coefficients.variances.extend(amount.coefficients.variances);
        all.parameters[0].0 = "area_variance[occurrence]".into();
        all.parameters.extend([
            ("area_variance[amount]".into(), self.amount.area_variance),
            ("unit_variance".into(), self.amount.unit_variance),
        ]);
        all.warnings.extend(amount.warnings);
        all.warnings.dedup();
        Fitted {
            on_boundary: all.on_boundary || amount.on_boundary,
            iterations: all.iterations + amount.iterations,
            ..all
        }
    }

    fn predict(&self, population: &[Cells], host: &dyn Host) -> Result<Vec<Predicted>> {
        let predict = |cells: &Cells| {
            let (amounts, size) = (self.amounts(cells), cells.size());
            let (mut estimate, mut variance) = self.posterior(cells, cells.area, &amounts);
            if let Some(sample) = self.data.sample_of(cells, |_| 1.0) {
                let (own, n) =
                    (self.posterior(&sample, cells.area, &self.amounts(&sample)).0, sample.size());
                let rest = unsampled(((estimate, 0.0), size), ((own, 0.0), n)).0;
                estimate = (self.data.total(cells.area) + (size - n) * rest) / size;
                variance *= (1.0 - n / size).powi(2);
            }
            let synthetic = self.posterior(cells, None, &amounts).0;
            let direct =
                cells.area.map_or(f64::NAN, |area| moments(&self.data.y[self.data.range(area)]).0);
            Predicted { estimate, variance, synthetic, shrinkage: f64::NAN, direct }
        };
        of_each(population, predict, host)
    }

    fn replicate(&self, population: &[Cells], seed: Seed) -> Result<(Shared, Vec<f64>)> {
        let (stream, amount) = (&mut seed.stream(), &self.amount);
        let ((first, flags), second) =
            (self.occurrence.draw_sample(stream), amount.draw_effects(stream));
        let logs =
            Plain { data: self.data.clone(), ..amount.clone() }.draw_sample(&second, stream).y;
        let sample = self
            .data
            .with_response(logs.iter().zip(flags).map(|(log, flag)| flag * log.exp()).collect());
        let truth = |cells: &Cells| {
            let fresh = (
                self.occurrence.sd() * stream.normal(),
                amount.area_variance.sqrt() * stream.normal(),
            );
            let (first, second) = cells.area.map_or(fresh, |area| (first[area], second[area]));
            let spread = |cells: &Cells| {
                (
                    self.given(cells, &self.occurrence.means(cells, first), &self.amounts(cells)),
                    cells.size(),
                )
            };
            let own =
                self.data.sample_of(cells, |_| 1.0).map_or(((0.0, 0.0), 0.0), |own| spread(&own));
            let (mean, variance) = unsampled(spread(cells), own);
            // A log-normal value with the mean and the variance of the unsampled units' mean.
            let spread = if mean > 0.0 { (variance / (mean * mean)).ln_1p() } else { 0.0 };
            let rest = mean * (second + spread.sqrt() * stream.normal() - spread / 2.0).exp();
            (sample.total(cells.area) + (cells.size() - own.1) * rest) / cells.size()
        };
        let truths = population.iter().map(truth).collect();
        Ok((Arc::new(Self::fit(sample, 0, Some(self), &Silent)?), truths))
    }

    fn range(&self) -> Range {
        Range::Rate
    }
}

/// That of the positive values, on the scale of their logarithms.
impl Examine for TwoPart {
    fn evidence(&self, host: &dyn Host) -> Result<Evidence> {
        let (mut evidence, rows) = (self.amount.evidence(host)?, &self.data.y);
        for column in &mut evidence.residuals {
            let mut values = std::mem::take(column).into_iter();
            *column = rows
                .iter()
                .map(|&y| if y > 0.0 { values.next().unwrap_or(f64::NAN) } else { f64::NAN })
                .collect();
        }
        evidence.roots.insert(0, self.occurrence.root().to_owned());
        Ok(evidence)
    }
}
