//! The posterior density, in coordinates where it is nearly standard normal.
//!
//! A pilot fit replaces each area's data with one normal value `t` of precision `w`. With `A` the variance
//! of the independent effects and `gamma = A w / (1 + A w)`, such an effect is
//!
//! ```text
//! gamma (t - all else in the area's predictor) + sqrt(A (1 - gamma)) z
//! ```
//!
//! This is centred where an area's data are strong, and not where they are weak. It changes only the
//! coordinates, and never the posterior.

use faer::{Col, Mat};

use super::rows::Rows;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::mixed::product;
use crate::numeric::cholesky::inverse_root;
use crate::numeric::kernels::{sum_of, vectorised};
use crate::posterior::car::Car;
use crate::posterior::prior::Prior;

/// That of the prior of a standardised coefficient.
const COEFFICIENT_SD: f64 = 5.0;

/// A position is the coefficients' change in the basis, `ln sigma^2`, each area's `z` and, with
/// neighbours, the log-odds of `rho` and each area's uncentred `s`.
pub(super) struct Density<'a> {
    rows: &'a Rows,
    car: Option<&'a Car>,
    prior: Prior,
    /// Of each coefficient's prior: its mean and its precision.
    coefficients: Vec<(f64, f64)>,
    pilot: Pilot,
}

struct Pilot {
    beta: Col<f64>,
    basis: Mat<f64>,
    variance: f64,
    /// Each area's weighted means of the terms, and its `t` and `w`.
    means: Mat<f64>,
    areas: Vec<(f64, f64)>,
}

/// The parameters at a position, and room to work in.
#[derive(Default)]
pub(super) struct State {
    pub beta: Vec<f64>,
    pub variance: f64,
    pub share: f64,
    /// The whole of each area's, and its spatial part.
    pub effects: Vec<f64>,
    pub spatial: Vec<f64>,
    /// Each area's `gamma`, the standard deviation of its `z`, and what `gamma` multiplies.
    parts: Vec<[f64; 3]>,
    eta: Vec<f64>,
    slopes: Vec<f64>,
    of_beta: Vec<f64>,
}

impl Pilot {
    /// By penalised quasi-likelihood, in steps that move no predictor by more than 1.
    fn new(rows: &Rows, prior: &[(f64, f64)], host: &dyn Host) -> Result<Self> {
        let (data, terms, count) = (&rows.data, prior.len(), rows.data.y.len());
        let (mut beta, mut effects) =
            (Col::from_fn(terms, |j| prior[j].0), vec![0.0; data.areas()]);
        let mut pilot = Self {
            beta: beta.clone(),
            basis: Mat::new(),
            variance: 0.5,
            means: Mat::new(),
            areas: vec![],
        };
        for _ in 0..60 {
            host.poll()?;
            let (linear, variance) = (data.matrix() * &beta, pilot.variance);
            let (mut weighted, mut working) = (data.matrix().to_owned(), Col::zeros(count));
            (pilot.means, pilot.areas) =
                (Mat::zeros(data.areas(), terms), vec![(0.0, 0.0); data.areas()]);
            for (area, range) in data.ranges().enumerate() {
                let (mut sum, mut total) = (0.0, 0.0);
                for row in range {
                    let eta = linear[row] + effects[area];
                    let (slope, weight) = rows.score(row, eta);
                    working[row] = weight * eta + slope;
                    (sum, total) = (sum + working[row], total + weight);
                    for j in 0..terms {
                        weighted[(row, j)] *= weight;
                        pilot.means[(area, j)] += weighted[(row, j)];
                    }
                }
                if total > 0.0 {
                    pilot.areas[area] = (sum / total, total);
                    pilot.means.row_mut(area).iter_mut().for_each(|mean| *mean /= total);
                }
            }
            let (mut information, mut sums) =
                (product(data.x.transpose(), weighted.as_ref()), data.x.transpose() * &working);
            for (mean, &(t, w)) in pilot.means.row_iter().zip(&pilot.areas) {
                let lost = w * variance * w / (1.0 + variance * w);
                information -= mean.transpose() * mean * lost;
                sums -= mean.transpose() * (lost * t);
            }
            for (j, (mean, precision)) in prior.iter().enumerate() {
                information[(j, j)] += precision;
                sums[j] += precision * mean;
            }
            pilot.basis = inverse_root(information.as_ref(), 0.0).ok_or_else(Error::overflow)?;
            let next = &pilot.basis * (pilot.basis.transpose() * sums);
            let (fitted, moved) = (&pilot.means * &next, data.matrix() * (&next - &beta));
            let shrinkage = |i: usize| 1.0 - (1.0 + variance * pilot.areas[i].1).recip();
            let steps: Vec<_> = (0..data.areas())
                .map(|i| shrinkage(i) * (pilot.areas[i].0 - fitted[i]) - effects[i])
                .collect();
            let (mut longest, mut share) = (0.0f64, 1.0f64);
            for (area, range) in data.ranges().enumerate() {
                for (eta, step) in
                    range.map(|row| (linear[row] + effects[area], moved[row] + steps[area]))
                {
                    longest = longest.max(step.abs());
                    // The share's link ends at zero.
                    share = share.min(if rows.law.mean(eta + 2.0 * step).0.is_finite() {
                        1.0
                    } else {
                        (eta / step).abs() / 2.0
                    });
                }
            }
            share = share.min(longest.recip());
            beta += (next - &beta) * share;
            effects.iter_mut().zip(steps).for_each(|(effect, step)| *effect += share * step);
            let squares =
                (0..data.areas()).map(|i| effects[i].powi(2) + variance * (1.0 - shrinkage(i)));
            pilot.variance = (squares.sum::<f64>() / data.areas() as f64).clamp(0.01, 25.0);
            if longest < 0.01 {
                break;
            }
        }
        Some(Self { beta, ..pilot })
            .filter(|pilot| pilot.beta.is_all_finite())
            .ok_or_else(Error::overflow)
    }
}

impl<'a> Density<'a> {
    pub fn new(
        rows: &'a Rows,
        car: Option<&'a Car>,
        prior: Prior,
        host: &dyn Host,
    ) -> Result<Self> {
        let data = &rows.data;
        data.basis()?;
        let total: f64 = data.y.iter().map(|y| y.max(0.0)).sum();
        let least =
            rows.noise.iter().map(|noise| noise.sqrt() / 2.0).reduce(f64::min).unwrap_or(0.5);
        let centre = rows.law.link(total.max(least) / rows.sizes.iter().sum::<f64>());
        let coefficient = |j: usize| {
            let square = data.x.col(j).squared_norm_l2() / data.y.len() as f64;
            (if j == 0 { centre } else { 0.0 }, square / (COEFFICIENT_SD * COEFFICIENT_SD))
        };
        let coefficients: Vec<_> = (0..data.terms.len()).map(coefficient).collect();
        Ok(Self { pilot: Pilot::new(rows, &coefficients, host)?, rows, car, prior, coefficients })
    }

    pub fn len(&self) -> usize {
        self.coefficients.len()
            + (1 + self.rows.data.areas()) * (1 + usize::from(self.car.is_some()))
    }

    /// Sets the parameters of a state.
    pub fn unpack(&self, position: &[f64], state: &mut State) {
        let Pilot { beta, basis, variance, means, areas } = &self.pilot;
        let (change, rest) = position.split_at(beta.nrows());
        let ((log, z), spatial) = ((rest[0], &rest[1..=areas.len()]), &rest[areas.len() + 1..]);
        state.beta.clear();
        state.beta.extend(
            beta.iter().enumerate().map(|(i, b)| {
                b + (i..change.len()).map(|j| basis[(i, j)] * change[j]).sum::<f64>()
            }),
        );
        (state.variance, state.share) = (variance * log.exp(), 0.0);
        state.spatial.clear();
        if let Some(car) = self.car {
            state.share = (1.0 + (-spatial[0]).exp()).recip();
            state
                .spatial
                .extend(spatial[1..].iter().map(|s| s * (state.variance * state.share).sqrt()));
            car.centre(&mut state.spatial);
        }
        let own = state.variance * (1.0 - state.share);
        state.parts.clear();
        state.effects.clear();
        for (i, &(t, w)) in areas.iter().enumerate() {
            let (shared, left) =
                (state.spatial.get(i).copied().unwrap_or(0.0), (1.0 + own * w).recip());
            let gap = t
                - shared
                - state.beta.iter().enumerate().map(|(j, b)| means[(i, j)] * b).sum::<f64>();
            let (shrinkage, sd) = (own * w * left, (own * left).sqrt());
            state.parts.push([shrinkage, sd, gap]);
            state.effects.push(shared + shrinkage * gap + sd * z[i]);
        }
    }

    /// The log-density but for a constant, with its gradient.
    pub fn evaluate(&self, position: &[f64], gradient: &mut [f64], state: &mut State) -> f64 {
        self.unpack(position, state);
        let (data, terms, areas) =
            (&self.rows.data, self.coefficients.len(), self.rows.data.areas());
        let State { beta, variance, share, effects, spatial, parts, eta, slopes, of_beta } = state;
        eta.clear();
        data.ends.iter().zip(&*effects).for_each(|(&end, &effect)| eta.resize(end, effect));
        slopes.resize(eta.len(), 0.0);
        of_beta.clear();
        let mut value = vectorised(
            #[inline(always)]
            || {
                for (j, b) in beta.iter().enumerate() {
                    eta.iter_mut().zip(data.x.col_as_slice(j)).for_each(|(eta, x)| *eta += b * x);
                }
                let value = self.rows.log_likelihood(eta, slopes);
                for j in 0..terms {
                    of_beta.push(sum_of(data.x.col_as_slice(j), slopes, |x, slope| x * slope));
                }
                value
            },
        );

        let (of_change, rest) = gradient.split_at_mut(terms);
        let (of_own, of_spatial) = rest.split_at_mut(areas + 1);
        // Half the slopes in the logarithms of the two standard deviations.
        let (own, mut of_independent, mut of_shared, mut determinant) =
            (*variance * (1.0 - *share), 0.0, 0.0, 1.0);
        for (i, (range, &[shrinkage, sd, gap])) in data.ranges().zip(&*parts).enumerate() {
            let (z, slope) = (position[terms + 1 + i], slopes[range].iter().sum::<f64>());
            let (effect, rest) = (shrinkage * gap + sd * z, sd * sd / own);
            let pull = slope - effect / own;
            value -= effect * effect / own / 2.0;
            determinant *= rest;
            if determinant < 1e-150 {
                value += std::mem::replace(&mut determinant, 1.0).ln() / 2.0;
            }
            of_own[1 + i] = sd * pull;
            of_independent += (pull * rest * (2.0 * shrinkage * gap + sd * z)
                + effect * effect / own
                - shrinkage)
                / 2.0;
            of_beta
                .iter_mut()
                .enumerate()
                .for_each(|(j, sum)| *sum -= shrinkage * pull * self.pilot.means[(i, j)]);
            if let Some(shared) = spatial.get(i) {
                of_spatial[1 + i] = (slope - shrinkage * pull) * (*variance * *share).sqrt();
                of_shared += (slope - shrinkage * pull) * shared / 2.0;
            }
        }
        let prior = self.prior.log_density(variance.ln());
        value += determinant.ln() / 2.0 + prior.0;
        of_own[0] = of_independent + of_shared + prior.1;
        if let Some(car) = self.car {
            car.centre(&mut of_spatial[1..]);
            value += car.log_density(&position[terms + areas + 2..], &mut of_spatial[1..])
                + (*share * (1.0 - *share)).ln();
            of_spatial[0] =
                of_shared * (1.0 - *share) - of_independent * *share + 1.0 - 2.0 * *share;
        }
        for ((slope, b), (mean, precision)) in
            of_beta.iter_mut().zip(&*beta).zip(&self.coefficients)
        {
            value -= precision * (b - mean).powi(2) / 2.0;
            *slope -= precision * (b - mean);
        }
        for (j, slope) in of_change.iter_mut().enumerate() {
            *slope = (0..=j).map(|i| self.pilot.basis[(i, j)] * of_beta[i]).sum();
        }
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Silent;
    use crate::mixed::Outcome;
    use crate::posterior::latent::{Law, Link};
    use crate::unit::clustered::Clustered;

    #[test]
    fn the_gradient_is_the_slope_of_the_density() {
        let car =
            Car::new(&[vec![(1, 1.0)], vec![(2, 2.0)], vec![], vec![], vec![(0, 1.0)]]).unwrap();
        for law in [
            Law::Counts(Outcome::Binomial),
            Law::Counts(Outcome::Poisson),
            Law::Unmatched(Link::LogShare),
        ] {
            let (terms, x) =
                (vec!["intercept".into(), "x".into()], [vec![0.3, 1.0, -2.0, 0.5, 4.0]]);
            let data =
                Clustered::new(terms, &x, vec![1.0, 0.0, 5.0, 3.0, 9.0], vec![2, 3, 3, 4, 5]);
            let noise = if matches!(law, Law::Counts(_)) { vec![] } else { vec![2.0; 5] };
            let rows = Rows { data, law, sizes: vec![40.0; 5], noise, are_units: false };
            let density = Density::new(&rows, Some(&car), Prior::HalfNormal(1.0), &Silent).unwrap();
            let position: Vec<_> = (0..density.len()).map(|i| (i as f64).sin() / 3.0).collect();
            let (mut gradient, mut state) = (position.clone(), State::default());
            density.evaluate(&position, &mut gradient, &mut state);
            for (j, slope) in gradient.iter().enumerate() {
                let mut moved = |step: f64| {
                    let mut position = position.clone();
                    position[j] += step;
                    density.evaluate(&position, &mut position.clone(), &mut state)
                };
                assert!(((moved(1e-5) - moved(-1e-5)) / 2e-5 - slope).abs() < 1e-6, "{j}");
            }
        }
    }
}
