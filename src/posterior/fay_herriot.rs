//! The Fay-Herriot model with estimated sampling variances (You and Chapman 2006), or with t-distributed
//! effects or errors (Bell and Huang 2006; Pfeffermann 2013, eq. 6.23), by Gibbs sampling.
//!
//! ```text
//! d s^2 / psi ~ chi-squared(d),  with a flat prior on ln psi
//! Var(effect) = delta sigma^2, or Var(error) = delta psi,  with 1 / delta ~ Gamma(k / 2, (k - 2) / 2)
//! ```
//!
//! The area variance and the coefficients are drawn with the areas' values integrated out.

use faer::{Col, Mat};

use super::chains::{Chain, Settings, sample, slice};
use super::marginal::{Marginal, moments};
use super::predictive::{Point, log_normal};
use super::prior::Prior;
use super::{Parameters, Posterior};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::mixed::product;
use crate::numeric::cholesky::{invert, ordered_factor};
use crate::numeric::kernels::{add_cross_product, packed_len};
use crate::numeric::random::{Seed, Stream};
use crate::unit::clustered::{Cells, Clustered};

/// How the model departs from the normal one with known variances.
#[derive(Default)]
pub(crate) struct Departures {
    /// Of each sampling variance.
    pub degrees: Option<Vec<f64>>,
    /// Those of a t distribution.
    pub effects: Option<f64>,
    pub errors: Option<f64>,
}

pub(crate) struct Gibbs {
    data: Clustered,
    noise: Vec<f64>,
    departures: Departures,
    /// For each area, the means of: its conditional mean less its direct estimate, the square of that
    /// plus the conditional variance, `delta`, and `psi`.
    means: Vec<f64>,
    /// The draws go on with the coefficients about the origin, and each area's value.
    parameters: Parameters,
}

/// A scaled inverse chi-squared variable: `squares` over a chi-squared one.
fn inverse(degrees: f64, squares: f64, stream: &mut Stream) -> f64 {
    squares / stream.chi_squared(degrees)
}

/// A rule for such a variable, or for a constant 1: its values, each with the logarithm of its weight.
fn rule(law: Option<(f64, f64)>) -> Vec<(f64, f64)> {
    let Some((degrees, squares)) = law else { return vec![(1.0, 0.0)] };
    let step = (2.0 / degrees).sqrt().min(0.8);
    let logs = (-20..12).map(|k| f64::from(k) * step);
    let nodes: Vec<_> =
        logs.map(|t| (squares / degrees * (-t).exp(), degrees / 2.0 * (t - t.exp_m1()))).collect();
    let total = nodes.iter().map(|node| node.1.exp()).sum::<f64>().ln();
    nodes
        .into_iter()
        .filter(|node| node.1 > -40.0)
        .map(|(value, log)| (value, log - total))
        .collect()
}

impl Gibbs {
    /// `data` has a row for each sampled area, whose `noise` is positive.
    pub fn fit(
        data: Clustered,
        (noise, departures): (Vec<f64>, Departures),
        prior: Prior,
        settings: Settings,
        host: &dyn Host,
    ) -> Result<Self> {
        let (basis, (centre, spread)) = (data.basis()?, moments(&data.y));
        let (areas, terms, unit) = (noise.len(), data.terms.len(), spread.max(moments(&noise).0));
        let prior = prior.settled(unit, 1.0);
        prior.check_tail((areas - terms) as f64)?;
        let mut rows = product(data.matrix(), basis.as_ref());
        rows.resize_with(areas, terms + 1, |i, _| (data.y[i] - centre) / unit.sqrt());
        let (change, y) = (data.uncentring(), rows.col_as_slice(terms));
        let run = |chain: &mut Chain| {
            let mut psi: Vec<_> = noise.iter().map(|noise| noise / unit).collect();
            let (mut scales, mut sums) = (vec![(1.0, 1.0); areas], vec![0.0; 4 * areas]);
            let (mut log, mut values) = (chain.stream.normal() - 1.0, vec![0.0; areas]);
            while chain.next() {
                let (warm, stream) = (f64::from(chain.is_warm()), &mut chain.stream);
                let total = |i: usize, variance: f64| scales[i].0 * variance + scales[i].1 * psi[i];
                let weights: Vec<_> = (0..areas).map(|i| total(i, log.exp()).recip()).collect();
                let beta = coefficients(&rows, &weights, stream)?;
                let fitted = rows.subcols(0, terms) * &beta;
                let density = |log: f64| {
                    let variance = log.exp();
                    prior.log_density(log).0
                        + (0..areas)
                            .map(|i| log_normal(y[i] - fitted[i], total(i, variance)))
                            .sum::<f64>()
                };
                log = slice(log, (8.0 / (areas as f64).sqrt()).min(2.0), density, stream);
                for i in 0..areas {
                    let (prior, error) = (scales[i].0 * log.exp(), scales[i].1 * psi[i]);
                    let (gap, variance) = (
                        (fitted[i] - y[i]) * error / (prior + error),
                        prior * error / (prior + error),
                    );
                    let miss = gap + variance.sqrt() * stream.normal();
                    values[i] = data.y[i] + unit.sqrt() * miss;
                    if let Some(k) = departures.effects {
                        scales[i].0 = inverse(
                            k + 1.0,
                            k - 2.0 + (y[i] + miss - fitted[i]).powi(2) / log.exp(),
                            stream,
                        );
                    }
                    if let Some(k) = departures.errors {
                        scales[i].1 = inverse(k + 1.0, k - 2.0 + miss * miss / psi[i], stream);
                    }
                    if let Some(d) = departures.degrees.as_ref().map(|degrees| degrees[i]) {
                        psi[i] = inverse(
                            d + 1.0,
                            d * noise[i] / unit + miss * miss / scales[i].1,
                            stream,
                        );
                    }
                    let parts = [
                        gap * unit.sqrt(),
                        (gap * gap + variance) * unit,
                        scales[i].0 * scales[i].1,
                        psi[i] * unit,
                    ];
                    sums[4 * i..].iter_mut().zip(parts).for_each(|(sum, part)| *sum += warm * part);
                }
                if chain.is_warm() {
                    let mut beta = &basis * beta * unit.sqrt();
                    beta[0] += centre;
                    let own = (&change * &beta)
                        .iter()
                        .copied()
                        .chain([unit * log.exp()])
                        .collect::<Vec<_>>();
                    chain.keep(
                        own.into_iter().chain(beta.iter().copied()).chain(values.iter().copied()),
                    );
                }
            }
            Ok(sums)
        };
        let (draws, means) = sample(settings, 2 * terms + 1 + areas, run, host)?;
        let names = [&*data.terms, &["area_variance".into()]].concat();
        let parameters =
            Parameters { names, coefficients: terms, draws, exact: None, warnings: vec![] };
        Ok(Self { data, noise, departures, means, parameters })
    }

    fn regression(&self, row: faer::RowRef<'_, f64>) -> Vec<f64> {
        self.parameters.draws.combine(self.data.terms.len() + 1, row.iter().copied())
    }

    fn values(&self, area: usize) -> &[f64] {
        self.parameters.draws.of(2 * self.data.terms.len() + 1 + area)
    }
}

/// A draw of the coefficients of the last column on the others.
fn coefficients(rows: &Mat<f64>, weights: &[f64], stream: &mut Stream) -> Result<Col<f64>> {
    let (terms, mut products) = (rows.ncols() - 1, vec![0.0; packed_len(rows.ncols())]);
    add_cross_product(&mut products, rows.as_ref(), Some(weights));
    let mut factor = ordered_factor(&products, terms + 1, |_| 0.0);
    factor[(terms, terms)] = 1.0;
    invert(&mut factor);
    let z = Col::from_fn(terms + 1, |j| if j < terms { stream.normal() } else { -1.0 });
    Some(factor.subrows(0, terms) * z)
        .filter(|beta| beta.is_all_finite())
        .ok_or_else(Error::overflow)
}

fn tails(degrees: Option<f64>) -> Option<(f64, f64)> {
    degrees.map(|k| (k, k - 2.0))
}

impl Posterior for Gibbs {
    fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    fn marginal(&self, cells: &Cells, seed: Seed) -> Marginal {
        let (Departures { degrees, effects, errors }, mut draws) =
            (&self.departures, self.regression(cells.x.row(0)));
        let ((synthetic, spread), variances) =
            (moments(&draws), self.parameters.draws.of(self.data.terms.len()));
        let means = cells.area.map_or(&[f64::NAN; 4][..], |area| &self.means[4 * area..]);
        let mut own = Vec::from_iter(effects.or(*errors).map(|_| ("outlier_weight", means[2])));
        // With under two degrees of freedom it has no mean, or barely one.
        let has_mean = |degrees: &Vec<f64>| cells.area.is_some_and(|area| degrees[area] >= 2.0);
        own.extend(
            degrees
                .as_ref()
                .map(|d| ("sampling_variance", if has_mean(d) { means[3] } else { f64::NAN })),
        );
        if let Some(area) = cells.area {
            let moments = Some((self.data.y[area] + means[0], means[1] - means[0] * means[0]));
            return Marginal {
                draws: self.values(area).to_vec(),
                moments,
                synthetic,
                own,
                ..Marginal::default()
            };
        }
        let mut stream = seed.stream();
        for (value, variance) in draws.iter_mut().zip(variances) {
            let scale =
                tails(*effects).map_or(1.0, |(k, squares)| inverse(k, squares, &mut stream));
            *value += (scale * variance).sqrt() * stream.normal();
        }
        Marginal {
            draws,
            moments: Some((synthetic, spread + moments(variances).0)),
            synthetic,
            own,
            ..Marginal::default()
        }
    }

    fn observe(
        &self,
        area: usize,
        chosen: &[usize],
        stream: &mut Stream,
        visit: &mut dyn FnMut(f64, &[Point]),
    ) {
        let (Departures { degrees, effects, errors }, noise) = (&self.departures, self.noise[area]);
        let estimated = degrees.as_ref().map(|degrees| (degrees[area], degrees[area]));
        let (tail, mut nodes) = (rule(tails(effects.or(*errors))), Vec::new());
        for (psi, first) in rule(estimated) {
            let node = |&(delta, second): &(f64, f64)| match effects {
                Some(_) => (delta, noise * psi, first + second),
                None => (1.0, noise * psi * delta, first + second),
            };
            nodes.extend(tail.iter().map(node).filter(|node| node.2 > -30.0));
        }
        let (y, fitted) = (self.data.y[area], self.regression(self.data.x.row(area)));
        let point = |&s: &usize| {
            let (variance, mean) =
                (self.parameters.draws.of(self.data.terms.len())[s], self.values(area)[s]);
            let logs: Vec<_> = nodes
                .iter()
                .map(|(a, b, log)| log + log_normal(y - fitted[s], a * variance + b))
                .collect();
            let log_density =
                super::predictive::log_mean_exp(logs.iter().copied()) + (nodes.len() as f64).ln();
            let scale: f64 = [estimated, tails(*errors)]
                .into_iter()
                .flatten()
                .map(|(k, sum)| inverse(k, sum, stream))
                .product();
            let replicate = mean + (noise * scale).sqrt() * stream.normal();
            Point { log_density, regression: fitted[s], mean, variance: noise, replicate }
        };
        visit(y, &chosen.iter().map(point).collect::<Vec<_>>());
    }
}
