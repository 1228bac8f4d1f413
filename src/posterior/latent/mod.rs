//! Models with a normal effect on the scale of a link, and data that are not normal there: counts, and
//! unmatched direct estimates (Rao 2003, section 6; You and Rao 2002).
//!
//! ```text
//! eta = x' beta + sigma (sqrt(rho) s + sqrt(1 - rho) v)
//! ```
//!
//! `v` is standard normal. Only with neighbours is there a conditional autoregressive `s`, and a uniform
//! `rho`. The coefficients of the standardised covariates are normal, with a standard deviation of 5.

mod density;
mod rows;
mod sampler;

use density::Density;
use faer::{Col, ColRef};
pub use rows::Link;
pub(crate) use rows::{Law, Rows};

use super::car::Car;
use super::chains::{Chain, Settings, sample};
use super::marginal::{Marginal, moments};
use super::predictive::Point;
use super::prior::Prior;
use super::{Parameters, Posterior};
use crate::error::{Result, Warning};
use crate::host::Host;
use crate::numeric::random::{Seed, Stream};
use crate::unit::clustered::Cells;

pub(crate) struct Latent {
    rows: Rows,
    spatial: bool,
    /// The draws go on with the coefficients about the origin, each area's effect, and the spatial part
    /// of each.
    parameters: Parameters,
}

impl Latent {
    /// `links` are the neighbours of each area, which may have no rows.
    pub fn fit(
        rows: Rows,
        links: Option<&[Vec<(usize, f64)>]>,
        prior: Prior,
        settings: Settings,
        host: &dyn Host,
    ) -> Result<Self> {
        let (data, car) = (&rows.data, links.map(Car::new).transpose()?);
        let density = Density::new(&rows, car.as_ref(), prior.settled(1.0, 1.0), host)?;
        let mut names = [&*data.terms, &["area_variance".into()]].concat();
        names.extend(links.map(|_| "spatial_share".into()));
        let (terms, change) = (data.terms.len(), data.uncentring());
        let run = |chain: &mut Chain| {
            let diverged = sampler::run(&density, settings.warmup, chain, |chain, state| {
                let own = (0..terms)
                    .map(|i| state.beta.iter().enumerate().map(|(j, b)| change[(i, j)] * b).sum());
                let variances = [state.variance].into_iter().chain(links.map(|_| state.share));
                chain.keep(own.chain(variances).chain(
                    [&state.beta, &state.effects, &state.spatial].into_iter().flatten().copied(),
                ));
            })?;
            Ok(vec![diverged as f64])
        };
        let width = names.len() + terms + data.areas() * (1 + usize::from(links.is_some()));
        let (draws, diverged) = sample(settings, width, run, host)?;
        let count = (diverged[0] * draws.len() as f64).round() as u64;
        let warnings =
            (diverged[0] > 0.002).then_some(Warning::Divergences(count)).into_iter().collect();
        let parameters = Parameters { names, coefficients: terms, draws, exact: None, warnings };
        Ok(Self { rows, spatial: links.is_some(), parameters })
    }

    fn beta(&self, s: usize) -> Col<f64> {
        Col::from_fn(self.parameters.coefficients, |j| {
            self.parameters.draws.of(self.parameters.names.len() + j)[s]
        })
    }

    /// The effects of an area or, `areas` further on, their spatial parts.
    fn effects(&self, place: usize) -> &[f64] {
        self.parameters.draws.of(self.parameters.names.len() + self.parameters.coefficients + place)
    }

    fn variances(&self) -> &[f64] {
        self.parameters.draws.of(self.parameters.coefficients)
    }

    /// A census's mean in every draw: that of its units, whose own chance is drawn too.
    fn of_census(&self, cells: &Cells, effects: &[f64], stream: &mut Stream) -> Marginal {
        let Law::Counts(outcome) = self.rows.law else { unreachable!("a census is of counts") };
        let (mut marginal, mut means, mut chance) = (Marginal::default(), Vec::new(), 0.0);
        // The regression alone needs few draws.
        let (stride, mut synthetic) = (effects.len().div_ceil(200), Vec::new());
        for (s, effect) in effects.iter().enumerate() {
            let linear = &cells.x * self.beta(s);
            let given = |effect: f64| {
                cells.moments(outcome, &mut linear.iter().map(|x| x + effect).collect::<Vec<_>>())
            };
            let (mean, variance) = given(*effect);
            synthetic.extend((s % stride == 0).then(|| given(0.0).0));
            marginal.draws.push(outcome.realised(cells.size(), (mean, variance), stream));
            means.push(mean);
            chance += variance / effects.len() as f64;
        }
        let (mean, variance) = moments(&means);
        Marginal {
            moments: Some((mean, variance + chance)),
            synthetic: moments(&synthetic).0,
            limit: Some(self.rows.law.mean(f64::INFINITY).0),
            ..marginal
        }
    }
}

impl Posterior for Latent {
    fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// The count of an area-level model's one cell is its base.
    fn marginal(&self, cells: &Cells, seed: Seed) -> Marginal {
        let (law, mut stream) = (self.rows.law, seed.stream());
        let linear = self
            .parameters
            .draws
            .combine(self.parameters.names.len(), cells.x.row(0).iter().copied());
        let fresh = |(variance, linear): (&f64, &f64)| match law {
            Law::Unmatched(Link::LogShare) => {
                -variance.sqrt() * stream.normal_above(linear / variance.sqrt())
            }
            _ => variance.sqrt() * stream.normal(),
        };
        let effects = match cells.area {
            Some(area) => self.effects(area).to_vec(),
            None => self.variances().iter().zip(&linear).map(fresh).collect(),
        };
        if self.rows.are_units {
            return self.of_census(cells, &effects, &mut stream);
        }
        let base = if cells.size().is_finite() { cells.size() } else { 1.0 };
        let over_draws = |value: &dyn Fn(f64) -> f64| {
            linear.iter().zip(&effects).map(|(x, u)| value(x + u)).collect()
        };
        Marginal {
            draws: over_draws(&|eta| base * law.mean(eta).0),
            synthetic: base * law.mean(moments(&linear).0).0,
            limit: Some(base * law.mean(f64::INFINITY).0),
            rates: cells.size().is_finite().then(|| over_draws(&|eta| law.rate(eta))),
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
        let (rows, terms) = (&self.rows, self.parameters.coefficients);
        let betas: Vec<_> = chosen.iter().map(|&s| self.beta(s)).collect();
        for row in rows.data.range(area) {
            let point = |(&s, beta): (&usize, &Col<f64>)| {
                let (linear, effect) =
                    (dot(rows.data.x.row(row).transpose(), beta.as_ref()), self.effects(area)[s]);
                let (shared, share) = match self.spatial {
                    true => (
                        self.effects(rows.data.areas() + area)[s],
                        self.parameters.draws.of(terms + 1)[s],
                    ),
                    false => (0.0, 0.0),
                };
                let log_density = match rows.are_units {
                    true => rows.log_density(row, linear + effect),
                    false => rows.integrated(
                        row,
                        (linear + shared, (1.0 - share) * self.variances()[s]),
                        linear + effect,
                    ),
                };
                let (mean, variance) = rows.moments(row, linear + effect);
                let replicate = rows.draw(row, linear + effect, stream);
                Point {
                    log_density,
                    regression: rows.moments(row, linear).0,
                    mean,
                    variance,
                    replicate,
                }
            };
            visit(rows.data.y[row], &chosen.iter().zip(&betas).map(point).collect::<Vec<_>>());
        }
    }

    fn is_discrete(&self) -> bool {
        matches!(self.rows.law, Law::Counts(_))
    }

    fn integrates_effects(&self) -> bool {
        !self.rows.are_units
    }
}

fn dot(a: ColRef<'_, f64>, b: ColRef<'_, f64>) -> f64 {
    a.iter().zip(b.iter()).map(|(a, b)| a * b).sum()
}
