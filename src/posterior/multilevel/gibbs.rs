//! A sweep of the multilevel model, whose cost does not depend on the number of rows.
//!
//! The steps are You and Rao's full conditionals, with three changes that help the chain along. `gamma` is
//! drawn with the `beta_i` integrated out, and `eta` and `lambda` with the `tau_i`. And each coefficient's
//! effects are stretched together with their variance, which frees a variance that is near zero.

use super::ErrorVariance;
use super::design::{Area, Design};
use super::priors::{HALF_T_DEGREES, Priors};
use crate::error::Result;
use crate::numeric::kernels::packed_len;
use crate::numeric::random::Stream;
use crate::numeric::small::{backward, dot, factor, forward, invert, times};
use crate::posterior::chains::{Chain, slice};
use statrs::function::gamma::ln_gamma;

/// With `P` coefficients, or with any number if that is zero.
struct Sweep<'a, const P: usize> {
    design: &'a Design,
    priors: &'a Priors,
    gamma: Vec<f64>,
    /// `Phi^-1`, and the `R` of its prior.
    omega: Vec<f64>,
    scale: Vec<f64>,
    /// For each area: `beta`, that less `Z gamma`, and the factor of its conditional precision.
    betas: Vec<f64>,
    effects: Vec<f64>,
    factors: Vec<f64>,
    taus: Vec<f64>,
    /// The logarithms of `eta` and of `lambda / eta`.
    hyper: (f64, f64),
    room: [Vec<f64>; 4],
}

/// Gives the sums that [`Multilevel`](super::Multilevel) keeps the means of.
pub(super) fn run(
    design: &Design,
    priors: &Priors,
    errors: ErrorVariance,
    chain: &mut Chain,
) -> Result<Vec<f64>> {
    Ok(match design.terms {
        1 => Sweep::<1>::run(design, priors, errors, chain),
        2 => Sweep::<2>::run(design, priors, errors, chain),
        3 => Sweep::<3>::run(design, priors, errors, chain),
        4 => Sweep::<4>::run(design, priors, errors, chain),
        _ => Sweep::<0>::run(design, priors, errors, chain),
    })
}

fn gamma_draw(shape: f64, rate: f64, stream: &mut Stream) -> f64 {
    (stream.chi_squared(2.0 * shape) / (2.0 * rate)).max(1e-100)
}

impl<'a, const P: usize> Sweep<'a, P> {
    #[inline(always)]
    fn terms(&self) -> usize {
        if P > 0 { P } else { self.design.terms }
    }

    fn run(
        design: &'a Design,
        priors: &'a Priors,
        errors: ErrorVariance,
        chain: &mut Chain,
    ) -> Vec<f64> {
        let (p, q, m, variance) =
            (design.terms, design.names.len(), design.areas.len(), priors.first_variance(design));
        let diagonal = |value: f64| (0..p * p).map(|k| f64::from(k / p == k % p) * value).collect();
        let given =
            priors.wishart.as_ref().map(|r| r.col_iter().flat_map(|c| c.iter().copied()).collect());
        let mut sweep = Self {
            design,
            priors,
            gamma: vec![0.0; q],
            omega: diagonal((2.0 + chain.stream.normal()).exp()),
            scale: given.unwrap_or_else(|| diagonal(1.0)),
            betas: vec![0.0; m * p],
            effects: vec![0.0; m * p],
            factors: vec![0.0; m * p * p],
            taus: vec![chain.stream.normal().exp(); m],
            hyper: (0.0, variance.ln()),
            room: std::array::from_fn(|_| vec![0.0; q * q]),
        };
        let (mut sums, mut row) = (vec![0.0; m * (p + packed_len(p))], Vec::new());
        while chain.next() {
            let (warm, stream) = (chain.is_warm(), &mut chain.stream);
            sweep.draw_gamma(stream);
            sweep.draw_betas(warm.then_some(&mut sums), stream);
            sweep.draw_omega(stream);
            (0..p).for_each(|term| sweep.stretch(term, stream));
            sweep.draw_taus(errors, stream);
            if warm {
                sweep.record(errors, &mut row);
                chain.keep(row.drain(..));
            }
        }
        sums
    }

    /// With `M = tau X'X + Omega`, an area adds `Z' Omega M^-1 tau X'X Z` to the precision, and
    /// `Z' Omega M^-1 tau X'y` to its product with the mean.
    fn draw_gamma(&mut self, stream: &mut Stream) {
        let (p, q) = (self.terms(), self.gamma.len());
        let Self {
            design,
            priors,
            gamma,
            omega,
            factors,
            taus,
            room: [precision, left, right, _],
            ..
        } = self;
        precision
            .iter_mut()
            .enumerate()
            .for_each(|(k, value)| *value = priors.precision[(k % q, k / q)]);
        gamma.iter_mut().zip(priors.shift.iter()).for_each(|(value, shift)| *value = *shift);
        for ((area, matrix), &tau) in
            design.areas.iter().zip(factors.chunks_exact_mut(p * p)).zip(&*taus)
        {
            matrix
                .iter_mut()
                .zip(area.xx.iter().zip(&*omega))
                .for_each(|(m, (xx, omega))| *m = tau * xx + omega);
            factor(matrix, p);
            for ((z, left), right) in
                area.z.chunks_exact(p).zip(left.chunks_exact_mut(p)).zip(right.chunks_exact_mut(p))
            {
                times(omega, z, left);
                forward(matrix, p, left);
                backward(matrix, p, left);
                times(&area.xx, z, right);
            }
            for (j, (column, own)) in
                precision.chunks_exact_mut(q).zip(left.chunks_exact(p)).enumerate()
            {
                column[..=j]
                    .iter_mut()
                    .zip(right.chunks_exact(p))
                    .for_each(|(sum, other)| *sum += tau * dot(own, other));
                gamma[j] += tau * dot(own, &area.xy);
            }
        }
        factor(precision, q);
        forward(precision, q, gamma);
        gamma.iter_mut().for_each(|value| *value += stream.normal());
        backward(precision, q, gamma);
    }

    fn draw_betas(&mut self, mut sums: Option<&mut Vec<f64>>, stream: &mut Stream) {
        let p = self.terms();
        let Self {
            design,
            gamma,
            omega,
            betas,
            effects,
            factors,
            taus,
            room: [inverse, noise, ..],
            ..
        } = self;
        let areas = design.areas.iter().zip(factors.chunks_exact(p * p)).zip(&*taus);
        for (i, (((area, matrix), tau), (beta, effect))) in
            areas.zip(betas.chunks_exact_mut(p).zip(effects.chunks_exact_mut(p))).enumerate()
        {
            effect.fill(0.0);
            for (z, gamma) in area.z.chunks_exact(p).zip(&*gamma) {
                effect.iter_mut().zip(z).for_each(|(mean, z)| *mean += gamma * z);
            }
            times(omega, effect, beta);
            beta.iter_mut().zip(&area.xy).for_each(|(sum, xy)| *sum += tau * xy);
            forward(matrix, p, beta);
            backward(matrix, p, beta);
            if let Some(sums) = &mut sums {
                invert(matrix, p, &mut inverse[..p * p]);
                let (first, second) = sums[i * (p + packed_len(p))..].split_at_mut(p);
                for j in 0..p {
                    first[j] += beta[j];
                    (0..=j).for_each(|k| {
                        second[packed_len(j) + k] += inverse[j * p + k] + beta[j] * beta[k]
                    });
                }
            }
            noise[..p].fill_with(|| stream.normal());
            backward(matrix, p, noise);
            for j in 0..p {
                beta[j] += noise[j];
                effect[j] = beta[j] - effect[j];
            }
        }
    }

    /// By Bartlett's decomposition, and then any scales of its prior.
    fn draw_omega(&mut self, stream: &mut Stream) {
        let p = self.terms();
        let Self { design, priors, omega, scale, effects, room: [squares, column, ..], .. } = self;
        squares[..p * p].copy_from_slice(scale);
        for effect in effects.chunks_exact(p) {
            (0..p).for_each(|j| (0..=j).for_each(|i| squares[j * p + i] += effect[i] * effect[j]));
        }
        factor(squares, p);
        omega.fill(0.0);
        for j in 0..p {
            column[..j].fill(0.0);
            column[j] =
                stream.chi_squared(priors.degrees + design.areas.len() as f64 - j as f64).sqrt();
            column[j + 1..p].fill_with(|| stream.normal());
            backward(squares, p, column);
            (0..p).for_each(|a| (0..p).for_each(|b| omega[a * p + b] += column[a] * column[b]));
        }
        for k in (0..p * p).step_by(p + 1).filter(|_| priors.wishart.is_none()) {
            let degrees = HALF_T_DEGREES;
            scale[k] = 2.0
                * degrees
                * gamma_draw((degrees + p as f64) / 2.0, degrees * omega[k] + 1.0, stream);
        }
    }

    /// Multiplies one coefficient's effects by a factor, and `Phi` and any scale of its prior to match. The
    /// factor is drawn from its likelihood, and accepted by its prior.
    fn stretch(&mut self, term: usize, stream: &mut Stream) {
        let p = self.terms();
        let Self { design, priors, omega, scale, betas, effects, taus, .. } = self;
        let (mut precision, mut slope) = (0.0, 0.0);
        for (i, (Area { xx, xy, .. }, tau)) in design.areas.iter().zip(&*taus).enumerate() {
            let (effect, column) = (effects[i * p + term], &xx[term * p..][..p]);
            precision += tau * effect * effect * column[term];
            slope += tau * effect * (xy[term] - dot(column, &betas[i * p..]));
        }
        let (c, own) =
            (1.0 + slope / precision + stream.normal() / precision.sqrt(), term * (p + 1));
        let log_ratio = if priors.wishart.is_some() {
            let others = dot(&scale[term * p..][..p], &omega[term * p..]) - scale[own] * omega[own];
            let change =
                scale[own] * omega[own] * (c.powi(-2) - 1.0) + 2.0 * others * (c.recip() - 1.0);
            -(priors.degrees + 1.0) * c.abs().ln() - change / 2.0
        } else {
            scale[own] / (2.0 * HALF_T_DEGREES) * (1.0 - c * c)
        };
        if c.is_normal() && stream.uniform().ln() < log_ratio {
            for (beta, effect) in betas[term..].iter_mut().zip(&mut effects[term..]).step_by(p) {
                *beta += (c - 1.0) * *effect;
                *effect *= c;
            }
            (0..p).for_each(|j| omega[term * p + j] /= c);
            (0..p).for_each(|j| omega[j * p + term] /= c);
            scale[own] *= if priors.wishart.is_some() { 1.0 } else { c * c };
        }
    }

    fn draw_taus(&mut self, errors: ErrorVariance, stream: &mut Stream) {
        let p = self.terms();
        let Self { design, priors, betas, taus, hyper, room: [product, ..], .. } = self;
        // For now each holds half the area's residual sum of squares.
        for ((area, beta), half) in design.areas.iter().zip(betas.chunks_exact(p)).zip(&mut *taus) {
            times(&area.xx, beta, &mut product[..p]);
            *half = (area.yy - 2.0 * dot(beta, &area.xy) + dot(beta, product)).max(0.0) / 2.0;
        }
        let (halves, (mut shape, mut rate)) =
            (design.areas.iter().map(|area| area.count / 2.0), priors.errors);
        if errors == ErrorVariance::Equal {
            let tau =
                gamma_draw(shape + halves.sum::<f64>(), rate + taus.iter().sum::<f64>(), stream);
            return taus.fill(tau);
        } else if errors == ErrorVariance::Random {
            let rest = |shape: f64, typical: f64| {
                let (eta, lambda) = (shape.exp(), (shape + typical).exp());
                let term = |(n, half): (f64, &f64)| {
                    (eta + n) * (half / lambda).ln_1p() + n * (shape + typical)
                };
                priors.of_random_errors(shape, typical)
                    - halves.clone().zip(&*taus).map(term).sum::<f64>()
            };
            let width = 3.0 / (taus.len() as f64).sqrt();
            let whole = |shape: f64| {
                rest(shape, hyper.1)
                    + halves.clone().map(|n| ln_gamma(shape.exp() + n)).sum::<f64>()
                    - taus.len() as f64 * ln_gamma(shape.exp())
            };
            hyper.0 = slice(hyper.0, 2.0 * width, whole, stream);
            hyper.1 = slice(hyper.1, width, |typical| rest(hyper.0, typical), stream);
            (shape, rate) = (hyper.0.exp(), (hyper.0 + hyper.1).exp());
        }
        taus.iter_mut()
            .zip(halves)
            .for_each(|(half, n)| *half = gamma_draw(shape + n, rate + *half, stream));
    }

    /// The values of a draw, in the order in which they are kept.
    fn record(&mut self, errors: ErrorVariance, row: &mut Vec<f64>) {
        let p = self.terms();
        let Self { design, gamma, omega, betas, taus, hyper, room: [matrix, phi, half, _], .. } =
            self;
        let (Design { to_user, back, centre, .. }, unit) = (*design, design.unit * design.unit);
        row.extend(
            (0..gamma.len())
                .map(|i| gamma.iter().enumerate().map(|(j, g)| to_user[(i, j)] * g).sum::<f64>()),
        );
        row[0] += centre;
        matrix[..p * p].copy_from_slice(omega);
        factor(matrix, p);
        invert(matrix, p, &mut phi[..p * p]);
        (0..p * p)
            .for_each(|k| half[k] = (0..p).map(|l| back[(k / p, l)] * phi[l * p + k % p]).sum());
        let lower = || (0..p).flat_map(|i| (0..=i).map(move |j| (i, j)));
        row.extend(
            lower()
                .map(|(i, j)| unit * (0..p).map(|l| half[i * p + l] * back[(j, l)]).sum::<f64>()),
        );
        match errors {
            ErrorVariance::Equal => row.push(unit / taus[0]),
            ErrorVariance::Unequal => {}
            ErrorVariance::Random => row.extend([hyper.0.exp(), unit * (hyper.0 + hyper.1).exp()]),
        }
        row.extend(gamma.iter().copied().chain(lower().map(|(i, j)| phi[i * p + j])));
        for (beta, tau) in betas.chunks_exact(p).zip(&*taus) {
            row.extend(beta.iter().copied().chain([tau.recip()]));
        }
    }
}
