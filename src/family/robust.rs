//! The robust EBLUP of Sinha and Rao (2009; Pfeffermann 2013, eqs. 6.26 and 6.27).
//!
//! With `s^2 = sigma_v^2 + sigma_e^2`, `t = s psi((y - X beta) / s)` and `c` the mean square of `psi` of a
//! standard normal value, the estimates solve
//!
//! ```text
//! X' V^-1 t = 0,        t' V^-1 dV V^-1 t = c tr(V^-1 dV),    for the slope dV in each variance
//! ```
//!
//! The bias correction is that of Chambers, Chandra, Salvati and Tzavidis (2014).

use std::sync::Arc;

use faer::{Col, Mat};
use statrs::distribution::{Continuous, ContinuousCDF, Normal};

use super::plain::Plain;
use super::{Predicted, Shared, UnitModel, of_each};
use crate::diagnostics::{Evidence, Examine};
use crate::error::{Error, Result, Warning};
use crate::host::{Host, Silent};
use crate::mixed::{Combinations, Fitted, product};
use crate::numeric::cholesky::inverse_root;
use crate::numeric::kernels::{robust_scale, sum_of};
use crate::numeric::random::Seed;
use crate::unit::clustered::{Cells, Clustered};

const MOST_STEPS: usize = 10_000;

/// With fewer units, one outlier would set its own area's scale.
const FEWEST_FOR_SCALE: usize = 4;

pub(crate) struct Robust {
    /// With the robust parameters.
    fit: Plain,
    huber: f64,
    correction: Option<f64>,
    /// By how much each area's unsampled units are taken to exceed the regression.
    effects: Vec<f64>,
    iterations: usize,
}

impl Robust {
    pub fn fit(
        data: Clustered,
        huber: f64,
        correction: Option<f64>,
        host: &dyn Host,
    ) -> Result<Self> {
        let mut fit = Plain::fit(data, host)?;
        let (data, normal) = (fit.data.clone(), Normal::standard());
        let inside = 1.0 - 2.0 * normal.sf(huber);
        let c = inside - 2.0 * huber * normal.pdf(huber) + huber * huber * (1.0 - inside);
        let basis = fit.root.clone();
        let x = product(data.matrix(), basis.as_ref());
        let counts: Vec<_> = data.ranges().map(|range| range.len() as f64).collect();
        let sums = Mat::from_fn(data.areas(), x.ncols(), |i, j| {
            x.col_as_slice(j)[data.range(i)].iter().sum()
        });
        let products = product(x.transpose(), x.as_ref());
        let (mut share, mut last_move) = (1.0f64, 0.0);
        for iterations in 1..=MOST_STEPS {
            host.poll()?;
            let (area, unit) = (fit.area_variance, fit.unit_variance);
            let bound = huber * (area + unit).sqrt();
            let t: Vec<_> =
                fit.residuals().iter().map(|residual| residual.clamp(-bound, bound)).collect();
            let totals: Vec<f64> = data.ranges().map(|range| t[range].iter().sum()).collect();
            // In multiples of the unit variance, `V^-1` is the identity less `lost` in every entry.
            let lost = |i: usize| area / (unit + counts[i] * area);
            let weighted = Mat::from_fn(sums.nrows(), sums.ncols(), |i, j| lost(i) * sums[(i, j)]);
            let information = &products - product(sums.transpose(), weighted.as_ref());
            let inverse = inverse_root(information.as_ref(), 0.0).ok_or_else(Error::overflow)?;
            let score = x.transpose() * Col::from_fn(t.len(), |row| t[row])
                - weighted.transpose() * Col::from_fn(totals.len(), |i| totals[i]);
            let (root, standardised) = (&basis * &inverse, inverse.transpose() * score);

            // The two equations are linear in the variances that stand for `V` in `tr(V^-1 dV V^-1 V)`.
            let (mut forms, mut traces) = ([0.0; 2], [0.0; 3]);
            for (i, range) in data.ranges().enumerate() {
                let (n, kept) = (counts[i], 1.0 - counts[i] * lost(i));
                let (between, squares) =
                    (totals[i] * totals[i] / n, sum_of(&t[range.clone()], &t[range], |a, b| a * b));
                forms = [
                    forms[0] + n * kept * kept * between,
                    forms[1] + squares - between + kept * kept * between,
                ];
                traces = [
                    traces[0] + (n * kept).powi(2),
                    traces[1] + n * kept * kept,
                    traces[2] + n - 1.0 + kept * kept,
                ];
            }
            let next_area = ((traces[2] * forms[0] - traces[1] * forms[1])
                / (traces[0] * traces[2] - traces[1] * traces[1])
                / c)
                .max(0.0);
            let next_unit = (forms[1] / c - traces[1] * next_area) / traces[2];
            if next_unit.is_nan() || next_unit <= 1e-20 * fit.record.parameters[1].1 {
                return Err(Error::Model(
                    "the robust unit variance is zero: most units follow the regression exactly"
                        .into(),
                ));
            }
            fit.beta += &root * &standardised;
            (fit.area_variance, fit.unit_variance, fit.root) =
                (next_area, next_unit, root * (next_unit * c).sqrt() / inside);
            let change = standardised.norm_max() / unit.sqrt() / (t.len() as f64).sqrt()
                + ((next_area - area).abs() + (next_unit - unit).abs()) / (area + unit);
            if change < 1e-10 + 4.0 * f64::EPSILON * fit.beta[0].abs() / unit.sqrt() {
                let mut model = Self { fit, huber, correction, effects: vec![], iterations };
                let residuals = model.fit.residuals();
                model.effects =
                    data.ranges().map(|range| model.effect(&residuals[range])).collect();
                return Ok(model);
            }
            // The area variance can swing to and fro, so each swing that is not dying out shortens the steps.
            let moved = next_area - area;
            if moved * last_move < -0.25 * last_move * last_move {
                share = (share / 2.0).max(0.02);
            }
            (fit.area_variance, fit.unit_variance) =
                (area + share * moved, unit + share * (next_unit - unit));
            last_move = moved;
        }
        Err(Error::Convergence(
            "the robust equations have no solution that could be found; try a larger `huber`"
                .into(),
        ))
    }

    /// The root of a function that falls in straight pieces, by bisection.
    fn effect(&self, residuals: &[f64]) -> f64 {
        let (area, unit) = (self.fit.area_variance.sqrt(), self.fit.unit_variance.sqrt());
        let psi = |value: f64| value.clamp(-self.huber, self.huber);
        let (mut low, mut high) =
            residuals.iter().fold((0.0f64, 0.0f64), |ends, &r| (ends.0.min(r), ends.1.max(r)));
        let mut effect = 0.0;
        while area > 0.0 && high - low > 1e-12 * (unit + low.abs()) {
            effect = low.midpoint(high);
            let slope = sum_of(residuals, residuals, |r, _| psi((r - effect) / unit)) / unit
                - psi(effect / area) / area;
            *(if slope > 0.0 { &mut low } else { &mut high }) = effect;
        }
        let Some(bound) = self.correction else { return effect };
        let rest: Vec<_> = residuals.iter().map(|residual| residual - effect).collect();
        let bound = bound * if rest.len() < FEWEST_FOR_SCALE { unit } else { robust_scale(&rest) };
        effect
            + rest.iter().map(|value| value.clamp(-bound, bound)).sum::<f64>() / rest.len() as f64
    }
}

impl UnitModel for Robust {
    fn fitted(&self) -> Fitted<Combinations> {
        let on_boundary = self.fit.area_variance == 0.0;
        let warnings = on_boundary.then_some(Warning::ZeroAreaVariance).into_iter().collect();
        Fitted { iterations: self.iterations, on_boundary, warnings, ..self.fit.fitted() }
    }

    fn predict(&self, population: &[Cells], host: &dyn Host) -> Result<Vec<Predicted>> {
        let predict = |cells: &Cells| Predicted {
            shrinkage: f64::NAN,
            ..self.fit.predicted(
                &self.fit.known(cells),
                cells.area.map_or(0.0, |area| self.effects[area]),
            )
        };
        of_each(population, predict, host)
    }

    fn replicate(&self, population: &[Cells], seed: Seed) -> Result<(Shared, Vec<f64>)> {
        let (sample, truths) = self.fit.draw(population, &mut seed.stream());
        Ok((Arc::new(Self::fit(sample, self.huber, self.correction, &Silent)?), truths))
    }
}

impl Examine for Robust {
    fn evidence(&self, host: &dyn Host) -> Result<Evidence> {
        let data = &self.fit.data;
        let mut evidence = self.fit.evidence(host)?;
        evidence.set_effects(data.ranges().zip(self.effects.iter().copied()));
        Ok(evidence)
    }
}
