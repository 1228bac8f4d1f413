//! Informative sampling (Pfeffermann and Sverchkov 2007; Pfeffermann 2013, eqs. 7.3 to 7.5).
//!
//! The sample follows a nested-error model, and a unit's weight within its area has the mean
//! `k_i exp(a' x + b y)`. The unsampled units of an area then exceed that model by `b sigma_e^2`. An
//! unsampled area's effect is the mean of the sampled ones', each weighted by its area's weight less 1.

use std::sync::Arc;

use faer::{Col, Mat};
use statrs::distribution::{ContinuousCDF, StudentsT};

use super::plain::Plain;
use super::{Predicted, Shared, UnitModel, of_each};
use crate::diagnostics::{Evidence, Examine, Statistic};
use crate::error::{Error, Result};
use crate::host::{Host, Silent};
use crate::mixed::{Combinations, Fitted, product};
use crate::numeric::cholesky::{dense_factor, inverse_root};
use crate::numeric::kernels::{moments, sum_of};
use crate::numeric::newton::{Derivatives, newton_minimum};
use crate::numeric::random::{Seed, Stream};
use crate::unit::clustered::{Cells, Clustered};

pub(crate) struct Informative {
    fit: Plain,
    /// Of the units within their areas, and of the areas.
    weights: Option<Vec<f64>>,
    area_weights: Option<Arc<[f64]>>,
    /// `b`, and its variance.
    slope: (f64, f64),
    unsampled_effect: f64,
}

/// `b` and its sandwich variance, by the quasi-likelihood of a log-linear mean with each `k_i` profiled out.
fn weight_slope(data: &Clustered, weights: &[f64], host: &dyn Host) -> Result<(f64, f64)> {
    let (count, width) = (data.y.len(), data.terms.len());
    let mut within =
        Mat::from_fn(
            count,
            width,
            |i, j| if j + 1 < width { data.x[(i, j + 1)] } else { data.y[i] },
        );
    let mut shares = weights.to_vec();
    for range in data.ranges() {
        for j in 0..width {
            let mean = moments(&within.col_as_slice(j)[range.clone()]).0;
            within.col_as_slice_mut(j)[range.clone()].iter_mut().for_each(|value| *value -= mean);
        }
        let mean = moments(&weights[range.clone()]).0;
        shares[range].iter_mut().for_each(|share| *share /= mean);
    }
    // Covariates that do not vary within areas are in the `k_i`. The response stays last.
    let factor = dense_factor(product(within.transpose(), within.as_ref()).as_ref(), 1e-10);
    let kept: Vec<_> = (0..width)
        .filter(|&j| j + 1 == width || factor[(j, j)] > 1e-9 * data.x.col(j + 1).norm_l2())
        .collect();
    let within = Mat::from_fn(count, kept.len(), |i, j| within[(i, kept[j])]);
    let root = inverse_root(product(within.transpose(), within.as_ref()).as_ref(), 0.0)
        .ok_or_else(Error::overflow)?;
    let (basis, last) = (root * (count as f64).sqrt(), kept.len() - 1);
    let x = product(within.as_ref(), basis.as_ref());

    // With the value, the rows less their area's expected mean, and their expected shares.
    let evaluate = |point: &[f64]| {
        let (linear, mut centred) = (&x * faer::ColRef::from_slice(point), x.clone());
        let (mut value, mut means) = (0.0, linear.iter().map(|eta| eta.exp()).collect::<Vec<_>>());
        for range in data.ranges() {
            let (n, level) = (range.len() as f64, moments(&means[range.clone()]).0);
            value += range.clone().map(|row| shares[row] * (level.ln() - linear[row])).sum::<f64>();
            means[range.clone()].iter_mut().for_each(|mean| *mean /= level);
            for j in 0..=last {
                let centre =
                    sum_of(&x.col_as_slice(j)[range.clone()], &means[range.clone()], |x, mean| {
                        x * mean
                    }) / n;
                centred.col_as_slice_mut(j)[range.clone()]
                    .iter_mut()
                    .for_each(|value| *value -= centre);
            }
        }
        (if value.is_nan() { f64::INFINITY } else { value }, centred, means)
    };
    let weighted = |rows: &Mat<f64>, weight: &dyn Fn(usize) -> f64| {
        product(
            rows.transpose(),
            Mat::from_fn(count, last + 1, |i, j| weight(i) * rows[(i, j)]).as_ref(),
        )
    };
    let derivatives = |point: &[f64]| {
        let (value, rows, means) = evaluate(point);
        let gradient = (rows.transpose() * Col::from_fn(count, |i| means[i] - shares[i]))
            .iter()
            .copied()
            .collect();
        host.poll().map(|()| Derivatives {
            value,
            gradient,
            hessian: weighted(&rows, &|i| means[i]),
            flat: 1e-12,
        })
    };
    let point = newton_minimum(|point| evaluate(point).0, derivatives, vec![0.0; last + 1])?.0;
    if point[last].abs() < 1e-7 {
        // As when the covariates settle the weights. A test of what is left would be one of rounding.
        return Ok((0.0, 1.0));
    }
    let (_, rows, means) = evaluate(&point);
    let root =
        inverse_root(weighted(&rows, &|i| means[i]).as_ref(), 0.0).ok_or_else(Error::overflow)?;
    let influence = &rows * (&root * root.row(last).transpose());
    let of_area = |range: std::ops::Range<usize>| {
        range.map(|i| influence[i] * (shares[i] - means[i])).sum::<f64>().powi(2)
    };
    let variance =
        data.ranges().map(of_area).sum::<f64>() * data.areas() as f64 / (data.areas() - 1) as f64;
    Ok((basis[(last, last)] * point[last], basis[(last, last)].powi(2) * variance))
}

impl Informative {
    pub fn fit(
        data: Clustered,
        weights: Option<Vec<f64>>,
        area_weights: Option<Arc<[f64]>>,
        host: &dyn Host,
    ) -> Result<Self> {
        let fit = Plain::fit(data, host)?;
        let slope = weights
            .as_ref()
            .map_or(Ok((0.0, 0.0)), |weights| weight_slope(&fit.data, weights, host))?;
        let others = area_weights.as_deref().unwrap_or_default();
        let total = sum_of(others, others, |weight, _| weight - 1.0);
        let sum = fit
            .effects()
            .iter()
            .zip(others)
            .map(|(effect, weight)| effect * (weight - 1.0))
            .sum::<f64>();
        Ok(Self {
            unsampled_effect: if total > 0.0 { sum / total } else { 0.0 },
            fit,
            weights,
            area_weights,
            slope,
        })
    }

    /// By how much an area's unsampled units exceed the sample's model.
    fn correction(&self) -> f64 {
        self.slope.0 * self.fit.unit_variance
    }

    /// The weighted regression of the areas' mean residuals on the logarithms of their weights: each one's
    /// value on that line, and the t statistic of its slope.
    fn area_trend(&self) -> Option<(Vec<f64>, f64)> {
        let (fit, logs) = (
            &self.fit,
            self.area_weights.as_ref()?.iter().map(|weight| weight.ln()).collect::<Vec<_>>(),
        );
        let residuals = fit.residuals();
        let of_area = |range: std::ops::Range<usize>| {
            (
                moments(&residuals[range.clone()]).0,
                (fit.area_variance + fit.unit_variance / range.len() as f64).recip(),
            )
        };
        let (means, precisions): (Vec<_>, Vec<_>) = fit.data.ranges().map(of_area).unzip();
        let centre = sum_of(&precisions, &logs, |p, log| p * log) / precisions.iter().sum::<f64>();
        let sum = |term: &dyn Fn(f64, f64) -> f64| {
            (0..logs.len()).map(|i| precisions[i] * term(logs[i] - centre, means[i])).sum::<f64>()
        };
        let squares =
            Some(sum(&|x, _| x * x)).filter(|&squares| squares > 1e-20 * sum(&|_, _| 1.0))?;
        let slope = sum(&|x, y| x * y) / squares;
        let variance = sum(&|x, y| (y - slope * x).powi(2)) / (logs.len() as f64 - 2.0) / squares;
        Some((logs.iter().map(|log| slope * (log - centre)).collect(), slope / variance.sqrt()))
    }
}

impl UnitModel for Informative {
    fn fitted(&self) -> Fitted<Combinations> {
        let mut fitted = self.fit.fitted();
        fitted
            .parameters
            .extend(self.weights.as_ref().map(|_| ("weight_slope".into(), self.slope.0)));
        fitted.parameters.extend(
            self.area_weights.as_ref().map(|_| ("unsampled_effect".into(), self.unsampled_effect)),
        );
        fitted
    }

    fn predict(&self, population: &[Cells], host: &dyn Host) -> Result<Vec<Predicted>> {
        let predict = |cells: &Cells| {
            let known = self.fit.known(cells);
            let effect = if known.n > 0.0 {
                self.fit.shrinkage(known.n) * known.residual
            } else {
                self.unsampled_effect
            };
            let synthetic = known.synthetic + self.correction() + self.unsampled_effect;
            Predicted { synthetic, ..self.fit.predicted(&known, effect + self.correction()) }
        };
        of_each(population, predict, host)
    }

    /// The effects keep their trend in the areas' weights, and the units' weights follow the new response.
    fn replicate(&self, population: &[Cells], seed: Seed) -> Result<(Shared, Vec<f64>)> {
        let (fit, stream) = (&self.fit, &mut seed.stream());
        let trend = self.area_trend().map_or_else(|| vec![0.0; fit.data.areas()], |trend| trend.0);
        let sd = (fit.area_variance - moments(&trend).1).max(0.0).sqrt();
        let effects: Vec<_> = trend.iter().map(|mean| mean + sd * stream.normal()).collect();
        let sample = fit.draw_sample(&effects, stream);
        let mut total = 0.0;
        let ends: Vec<_> = self
            .area_weights
            .iter()
            .flat_map(|all| all.iter())
            .map(|weight| {
                total += weight - 1.0;
                total
            })
            .collect();
        let rest = |cells: &Cells, stream: &mut Stream| {
            let Some(area) = cells.area else {
                let place = total * stream.uniform();
                let like = ends.partition_point(|&end| end <= place);
                return self.correction()
                    + trend.get(like).filter(|_| total > 0.0).unwrap_or(&0.0)
                    + sd * stream.normal();
            };
            self.correction() + effects[area]
        };
        let truths = fit.draw_truths(&sample, population, rest, stream);
        let moved = |(row, weight): (usize, &f64)| {
            weight * (self.slope.0 * (sample.y[row] - fit.data.y[row])).exp()
        };
        let weights =
            self.weights.as_ref().map(|weights| weights.iter().enumerate().map(moved).collect());
        Ok((Arc::new(Self::fit(sample, weights, self.area_weights.clone(), &Silent)?), truths))
    }
}

impl Examine for Informative {
    fn evidence(&self, host: &dyn Host) -> Result<Evidence> {
        let test = |name: &str, t: f64, lost: usize| {
            let law = StudentsT::new(0.0, 1.0, self.fit.data.areas().saturating_sub(lost) as f64)
                .ok()
                .filter(|_| !t.is_nan());
            Statistic::test(name, (t, law.map_or(f64::NAN, |law| 2.0 * law.sf(t.abs().min(1e150)))))
        };
        let mut evidence = self.fit.evidence(host)?;
        let of_units = self
            .weights
            .as_ref()
            .map(|_| test("informative_units", self.slope.0 / self.slope.1.sqrt(), 1));
        let of_areas = self.area_weights.as_ref().map(|_| {
            test("informative_areas", self.area_trend().map_or(f64::NAN, |trend| trend.1), 2)
        });
        evidence.tests = of_units.into_iter().chain(of_areas).collect();
        Ok(evidence)
    }
}
