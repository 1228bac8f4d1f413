//! Benchmarking to the targets of many regions at once, which may be nested or cross.
//!
//! Each region `k` has a multiplier, and an area moves by its [direction](BenchmarkMethod) times the
//! sum of its regions' multipliers. That is the least weighted change that meets every target (Wang,
//! Fuller and Qu 2008). Nested regions make the equations redundant, which conjugate gradients allow.

use super::benchmark::{BenchmarkMethod, benchmark};
use crate::error::{Error, Result};

/// Regions that do not overlap.
pub(crate) struct Level<'a> {
    /// The areas of each.
    pub regions: &'a [Vec<usize>],
    /// The weighted mean of each or, with no weights, its sum.
    pub targets: Vec<f64>,
}

/// The gap that is left, as a share of a region's total: what is tried for, and what is accepted.
const GAPS: (f64, f64) = (1e-14, 1e-9);

/// `mse` is read only by the methods that need it.
pub(crate) fn meet(
    estimates: &[f64],
    levels: &[Level],
    weights: Option<&[f64]>,
    mse: &[f64],
    method: BenchmarkMethod,
) -> Result<Vec<f64>> {
    let mut moved = estimates.to_vec();
    if let [Level { regions, targets }] = levels {
        for (areas, &target) in regions.iter().zip(targets) {
            let part = |values: &[f64]| {
                areas.iter().filter_map(|&i| values.get(i).copied()).collect::<Vec<_>>()
            };
            let values = benchmark(
                &part(estimates),
                target,
                weights.map(part).as_deref(),
                &part(mse),
                method,
            )?;
            areas.iter().zip(values).for_each(|(&area, value)| moved[area] = value);
        }
        return Ok(moved);
    }

    let refuse = |reason: &str| Err(Error::Model(format!("cannot benchmark: {reason}")));
    let weight = |i: usize| weights.map_or(1.0, |weights| weights[i]);
    let regions: Vec<_> = levels.iter().flat_map(|level| level.regions).collect();
    let total = |term: &dyn Fn(usize) -> f64| -> Vec<f64> {
        regions.iter().map(|areas| areas.iter().map(|&i| weight(i) * term(i)).sum()).collect()
    };
    if method == BenchmarkMethod::Ratio && estimates.iter().any(|&estimate| estimate < 0.0) {
        return refuse(
            "several ratios need estimates that are not negative; use method=\"difference\"",
        );
    } else if total(&|_| 1.0).contains(&0.0) {
        return refuse("every `weight` of a region is zero");
    }
    let direction = |i: usize| method.direction(estimates[i], weight(i), mse.get(i).copied());
    let moves = |multipliers: &[f64]| {
        let mut moves = vec![0.0; estimates.len()];
        for (areas, multiplier) in regions.iter().zip(multipliers) {
            areas.iter().for_each(|&i| moves[i] += multiplier * direction(i));
        }
        moves
    };
    let targets = levels.iter().flat_map(|level| &level.targets).zip(total(&|_| 1.0));
    let targets: Vec<_> =
        targets.map(|(t, size)| if weights.is_some() { t * size } else { *t }).collect();
    let scales: Vec<_> =
        total(&|i| estimates[i].abs()).iter().zip(&targets).map(|(a, t)| a + t.abs()).collect();
    let gaps =
        targets.iter().zip(total(&|i| estimates[i])).map(|(target, sum)| target - sum).collect();
    let apply = |multipliers: &[f64]| {
        let moves = moves(multipliers);
        total(&|i| moves[i])
    };
    let (multipliers, gap) = conjugate_gradients(apply, &total(&direction), gaps, &scales);
    if gap.is_nan() || gap > GAPS.1 {
        return refuse(&format!(
            "the targets contradict one another, by {gap:.1e} of a total or more. Those of every level \
             must add up to the same, and those of nested regions to their parent's"
        ));
    }
    moved.iter_mut().zip(moves(&multipliers)).for_each(|(value, change)| *value += change);
    match method == BenchmarkMethod::Ratio && moved.iter().any(|&value| value < 0.0) {
        true => refuse("the ratios would make an estimate negative; try the method \"optimal\""),
        false => Ok(moved),
    }
}

/// The best solution that is found, and its largest gap over the `scales`.
fn conjugate_gradients(
    apply: impl Fn(&[f64]) -> Vec<f64>,
    diagonal: &[f64],
    mut gaps: Vec<f64>,
    scales: &[f64],
) -> (Vec<f64>, f64) {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let largest = |gaps: &[f64]| {
        let shares =
            gaps.iter().zip(scales).map(|(gap, scale)| gap.abs() / scale.max(f64::MIN_POSITIVE));
        shares.max_by(f64::total_cmp).unwrap_or(0.0)
    };
    let (mut solution, mut course) = (vec![0.0; gaps.len()], vec![0.0; gaps.len()]);
    let (mut best, mut earlier, mut idle) = ((solution.clone(), largest(&gaps)), 1.0, 0);
    while best.1 > GAPS.0 && idle < 100 + gaps.len().min(2_000) {
        let scaled: Vec<_> =
            gaps.iter().zip(diagonal).map(|(g, &d)| if d > 0.0 { g / d } else { 0.0 }).collect();
        let length = dot(&gaps, &scaled);
        course.iter_mut().zip(scaled).for_each(|(c, s)| *c = s + length / earlier * *c);
        let effect = apply(&course);
        let step = length / dot(&course, &effect);
        solution.iter_mut().zip(&course).for_each(|(x, c)| *x += step * c);
        gaps.iter_mut().zip(effect).for_each(|(gap, effect)| *gap -= step * effect);
        (earlier, idle) = (length, idle + 1);
        match largest(&gaps) {
            gap if gap < 0.9 * best.1 => (best, idle) = ((solution.clone(), gap), 0),
            // Rounding has taken over, or there is no solution.
            gap if gap.is_nan() || (best.1 < GAPS.1 && gap > 1e3 * best.1) => break,
            _ => {}
        }
    }
    best
}
