//! The minimum of a smooth function of a few variables, each of which matters on a scale of about 1.

use faer::{Mat, Side};

use super::parallel::map_polling;
use crate::error::{Error, Result};
use crate::host::Host;

const MOST_STEPS: usize = 500;

/// The search ends when a step promises to gain less than this.
const NEGLIGIBLE_GAIN: f64 = 1e-10;

/// The longest step of the finite differences, and the shortest.
const STEPS: (f64, f64) = (1e-3, 1e-7);

pub(crate) struct Derivatives {
    pub value: f64,
    pub gradient: Vec<f64>,
    pub hessian: Mat<f64>,
    /// A curvature below this is rounding.
    pub flat: f64,
}

impl Derivatives {
    /// By central differences, on several threads. `steps` begin empty, and are kept from call to
    /// call: each is shortened where the function bends sharply.
    pub fn of(
        function: &(impl Fn(&[f64]) -> f64 + Sync),
        at: &[f64],
        steps: &mut Vec<f64>,
        host: &dyn Host,
    ) -> Result<Self> {
        let len = at.len();
        steps.resize(len, STEPS.0);
        let pairs: Vec<_> = (0..len).flat_map(|i| (0..=i).map(move |j| (i, j))).collect();
        let moved = |index: usize| {
            let mut point = at.to_vec();
            if let Some(&(i, j)) = pairs.get(index / 2) {
                let sign = if index.is_multiple_of(2) { 1.0 } else { -1.0 };
                (point[i], point[j]) = (at[i] + sign * steps[i], at[j] + sign * steps[j]);
            }
            function(&point)
        };
        let values = map_polling(2 * pairs.len() + 1, moved, host)?;
        let (value, place) = (values[2 * pairs.len()], |i: usize, j: usize| i * (i + 1) + 2 * j);
        let bend = |i, j| values[place(i, j)] + values[place(i, j) + 1] - 2.0 * value;
        let slope = |i| (values[place(i, i)] - values[place(i, i) + 1]) / (2.0 * steps[i]);
        let hessian = Mat::from_fn(len, len, |i, j| {
            let cross = || (bend(i.max(j), i.min(j)) - bend(i, i) - bend(j, j)) / 2.0;
            (if i == j { bend(i, i) } else { cross() }) / (steps[i] * steps[j])
        });
        let (gradient, flat) = ((0..len).map(slope).collect(), 1e-3 + 1e-8 * value.abs());
        let rise = 1e-4 * (1.0 + value.abs() / 100.0);
        (0..len)
            .for_each(|i| steps[i] = (rise / hessian[(i, i)].abs()).sqrt().clamp(STEPS.1, STEPS.0));
        Ok(Self { value, gradient, hessian, flat })
    }

    /// Newton's step, and what it promises. It is at most `reach` along each axis of the curvature, and
    /// goes downhill even where that is negative.
    fn step(&self, reach: f64) -> Result<(Vec<f64>, f64)> {
        let finite = self.hessian.is_all_finite() && self.gradient.iter().all(|g| g.is_finite());
        let axes = finite.then(|| self.hessian.self_adjoint_eigen(Side::Lower).ok()).flatten();
        let axes = axes.ok_or_else(Error::overflow)?;
        let (mut step, mut gain) = (vec![0.0; self.gradient.len()], 0.0);
        for (axis, &curvature) in axes.U().col_iter().zip(axes.S().column_vector().iter()) {
            let slope: f64 = axis.iter().zip(&self.gradient).map(|(a, g)| a * g).sum();
            let mut length = (slope.abs() / curvature.abs().max(self.flat)).min(reach);
            if curvature < -10.0 * self.flat {
                length = length.max(0.2);
                gain -= curvature * length * length;
            }
            gain += slope.abs() * length * if curvature.abs() < self.flat { 1e-5 } else { 1.0 };
            step.iter_mut().zip(axis.iter()).for_each(|(s, a)| *s -= length.copysign(slope) * a);
        }
        Ok((step, gain))
    }
}

/// A local minimum and the number of steps to it. `function` is infinite where it has no value.
pub(crate) fn newton_minimum(
    function: impl Fn(&[f64]) -> f64,
    mut derivatives: impl FnMut(&[f64]) -> Result<Derivatives>,
    mut point: Vec<f64>,
) -> Result<(Vec<f64>, usize)> {
    for steps in 1..=MOST_STEPS {
        // A search that is still going has far to go.
        let (here, reach) = (derivatives(&point)?, 1.0 + (steps / 20).pow(2) as f64);
        let ((step, gain), rounding) = (here.step(reach)?, 1e-10 + 1e-14 * here.value.abs());
        let moved = |share: f64| point.iter().zip(&step).map(|(x, s)| x + share * s).collect();
        let trials = (0..20).map(|halvings| (halvings, moved(0.5f64.powi(halvings))));
        let mut rated = trials.map(|(halvings, trial): (_, Vec<f64>)| {
            (halvings, here.value - function(&trial), trial)
        });
        match rated.find(|trial| trial.1 > -rounding) {
            // A step that had to be shortened, and gains nothing, was promised by inexact derivatives.
            Some((1.., gained, next)) if gained < rounding && gain < 1e-4 => {
                return Ok((next, steps));
            }
            Some((.., next)) if gain > NEGLIGIBLE_GAIN.max(rounding) => point = next,
            Some((.., next)) => return Ok((next, steps)),
            None if gain < 1e-4 => return Ok((point, steps)),
            None => break,
        }
    }
    Err(Error::Convergence(
        "the search for the parameters found no maximum of the likelihood; the data may not tell \
         them apart"
            .into(),
    ))
}
