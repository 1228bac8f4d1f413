//! The minimum of a smooth function of one variable whose slope is not known.

use argmin::solver::brent::BrentOpt;

use super::search::solve;
use crate::error::Result;

/// The points of the first look at the whole range.
const GRID: usize = 13;

/// The step of the finite differences.
const STEP: f64 = 1e-3;

/// A Newton step that is shorter than this leaves an error of about its square.
const CLOSE: f64 = 1e-4;

/// The place in a range where `function` is least. It is exactly an end if that is the place.
///
/// The function changes on a scale of about 1, and is defined a little beyond the range. If a place
/// `near` the minimum is known, the rest of the range is searched only if none is found there.
pub(crate) fn smooth_minimum(
    mut function: impl FnMut(f64) -> Result<f64>,
    (low, high): (f64, f64),
    near: Option<f64>,
) -> Result<f64> {
    let nearby = near.map(|start| newton(&mut function, (low, high), start)).transpose()?;
    let place = match nearby.flatten() {
        Some(place) => place,
        None => {
            let at = |i: usize| low + (high - low) * i.min(GRID - 1) as f64 / (GRID - 1) as f64;
            let values = (0..GRID).map(|i| function(at(i))).collect::<Result<Vec<_>>>()?;
            let best = (0..GRID).min_by(|&a, &b| values[a].total_cmp(&values[b])).unwrap_or(0);
            let brent = BrentOpt::new(at(best.saturating_sub(1)), at(best + 1));
            let rough = solve(&mut function, brent.set_tolerance(1e-8, CLOSE / 4.0))?;
            // Comparing values gives half the digits that there are, and differences give the rest.
            newton(&mut function, (low, high), rough)?.unwrap_or(rough)
        }
    };
    Ok([low, high].into_iter().find(|end| (place - end).abs() < CLOSE).unwrap_or(place))
}

fn newton(
    function: &mut impl FnMut(f64) -> Result<f64>,
    (low, high): (f64, f64),
    mut place: f64,
) -> Result<Option<f64>> {
    for _ in 0..6 {
        let (before, after) = (function(place - STEP)?, function(place + STEP)?);
        let curvature = before - 2.0 * function(place)? + after;
        let step = STEP * (before - after) / (2.0 * curvature);
        if !(curvature > 0.0 && step.abs() < 1.0) {
            break;
        }
        let next = (place + step).clamp(low, high);
        if (next - std::mem::replace(&mut place, next)).abs() < CLOSE {
            return Ok(Some(place));
        }
    }
    Ok(None)
}
