//! How well a posterior predicts its own data: CPO, WAIC and posterior predictive p-values.
//!
//! An observation's conditional predictive ordinate, its density given all the others, is the harmonic
//! mean of its density over the draws (You and Rao 2000, section 3.2).

use std::f64::consts::TAU;

use super::Posterior;
use super::marginal::moments;
use crate::diagnostics::{AreaEffect, Evidence, Fitness, Predictive};
use crate::error::Result;
use crate::host::Host;
use crate::numeric::kernels::add;
use crate::numeric::parallel::{pieces, pipeline};
use crate::numeric::random::Seed;

/// The draws are thinned to about this many.
const MOST_DRAWS: usize = 4_000;

/// An observation in one draw.
#[derive(Clone, Copy)]
pub(crate) struct Point {
    /// With the area's own effect integrated out, where the model can do that.
    pub log_density: f64,
    /// Its mean without the effect, and with it.
    pub regression: f64,
    pub mean: f64,
    pub variance: f64,
    /// Another observation like it.
    pub replicate: f64,
}

pub(super) fn log_normal(residual: f64, variance: f64) -> f64 {
    -((TAU * variance).ln() + residual * residual / variance) / 2.0
}

pub(super) fn log_mean_exp(logs: impl Iterator<Item = f64> + Clone) -> f64 {
    let (peak, count) =
        (logs.clone().fold(f64::NEG_INFINITY, f64::max), logs.clone().count() as f64);
    peak + (logs.map(|log| (log - peak).exp()).sum::<f64>() / count).ln()
}

/// In each draw, of the data and of the replicates: the sum of the squared standardised residuals, and
/// the largest.
#[derive(Clone)]
struct Discrepancies {
    sums: [Vec<f64>; 2],
    largest: [Vec<f64>; 2],
}

/// `[y, fitted, regression, transformed, ln cpo, p_value, ln mean density, variance of ln density]`.
type Figures = [f64; 8];

fn figures(y: f64, points: &[Point], found: &mut Discrepancies) -> Figures {
    for (s, point) in points.iter().enumerate().filter(|point| point.1.variance > 0.0) {
        for (k, value) in [y, point.replicate].into_iter().enumerate() {
            let square = (value - point.mean).powi(2) / point.variance;
            found.sums[k][s] += square;
            found.largest[k][s] = found.largest[k][s].max(square);
        }
    }
    let of = |part: &dyn Fn(&Point) -> f64| moments(&points.iter().map(part).collect::<Vec<_>>());
    let ((fitted, spread), logs) =
        (of(&|point| point.mean), points.iter().map(|point| point.log_density));
    let (noise, count) = (of(&|point| point.variance).0, points.len() as f64);
    // In a normal model the posterior mean's residual has the variance of the noise, less its own.
    let transformed =
        if noise > 1.05 * spread { (y - fitted) / (noise - spread).sqrt() } else { f64::NAN };
    let beyond =
        of(&|point| f64::from(point.replicate > y).midpoint(f64::from(point.replicate >= y))).0;
    let (log_cpo, penalty) =
        (-log_mean_exp(logs.clone().map(|log| -log)), of(&|point| point.log_density).1);
    [
        y,
        fitted,
        of(&|point| point.regression).0,
        transformed,
        log_cpo,
        beyond,
        log_mean_exp(logs),
        penalty * count / (count - 1.0),
    ]
}

/// The observations are in the order of the sampled `areas`, which have these `rows` in all.
pub(crate) fn evidence(
    posterior: &dyn Posterior,
    (areas, rows): (usize, usize),
    seed: Seed,
    host: &dyn Host,
) -> Result<Evidence> {
    let parameters = posterior.parameters();
    let most = (200_000_000 / rows).clamp(250, MOST_DRAWS);
    let chosen: Vec<_> =
        (0..parameters.draws.len()).step_by(parameters.draws.len().div_ceil(most)).collect();
    let zeros = || [vec![0.0; chosen.len()], vec![0.0; chosen.len()]];
    let (mut total, mut all) = (Discrepancies { sums: zeros(), largest: zeros() }, Vec::new());
    let work = |areas: std::ops::Range<usize>| {
        let mut found = Discrepancies { sums: zeros(), largest: zeros() };
        let of_area = |area: usize| {
            let (mut stream, mut rows) = (seed.child(area).stream(), Vec::new());
            posterior.observe(area, &chosen, &mut stream, &mut |y, points| {
                rows.push(figures(y, points, &mut found))
            });
            rows
        };
        Ok((areas.map(of_area).collect::<Vec<_>>(), found))
    };
    let consume = |(rows, found): (Vec<Vec<Figures>>, Discrepancies)| {
        for k in 0..2 {
            add(&mut total.sums[k], &found.sums[k]);
            total.largest[k].iter_mut().zip(&found.largest[k]).for_each(|(a, b)| *a = a.max(*b));
        }
        all.extend(rows);
        host.progress(all.len() as f64 / areas as f64);
        host.poll()
    };
    pipeline(
        |visit| pieces(0..areas, (areas * 50).div_ceil(rows)).try_for_each(visit),
        work,
        consume,
    )?;

    let mut evidence = Evidence::new(rows);
    for (row, &[y, fitted, regression, transformed, ..]) in all.iter().flatten().enumerate() {
        evidence.set(row, [fitted, y - regression, y - fitted, transformed, f64::NAN, f64::NAN]);
    }
    let column = |k: usize| all.iter().flatten().map(move |figures| figures[k]);
    evidence.own = vec![("log_cpo", column(4).collect()), ("p_value", column(5).collect())];
    for (area, rows) in all.iter().enumerate().filter(|area| !area.1.is_empty()) {
        let effect = rows.iter().map(|row| row[1] - row[2]).sum::<f64>() / rows.len() as f64;
        evidence.effects.push(AreaEffect::plain(area, effect));
    }
    let p_value = |[data, replicates]: &[Vec<f64>; 2]| {
        data.iter().zip(replicates).filter(|(data, replicate)| replicate >= data).count() as f64
            / data.len() as f64
    };
    let (effective, (mean, variance)) =
        (column(7).sum::<f64>(), moments(&column(0).collect::<Vec<_>>()));
    let predictive = Predictive {
        lpml: column(4).sum(),
        waic: -2.0 * (column(6).sum::<f64>() - effective),
        effective,
        chi_squared: (moments(&total.sums[0]).0, p_value(&total.sums)),
        largest: (moments(&total.largest[0]).0.sqrt(), p_value(&total.largest)),
        integrated: posterior.integrates_effects(),
    };
    let discrete = posterior.is_discrete();
    evidence.fitness = Fitness {
        discrete,
        response: (mean, variance.sqrt()),
        predictive: Some(predictive),
        ..Fitness::default()
    };
    let centres: Vec<_> =
        (0..parameters.coefficients).map(|j| moments(parameters.draws.of(j)).0).collect();
    let centred = |j: usize, s: usize| parameters.draws.of(j)[chosen[s]] - centres[j];
    evidence.roots = vec![faer::Mat::from_fn(centres.len(), chosen.len(), centred)];
    Ok(evidence)
}
