//! Roots and global minima of functions of one variable.
//!
//! The deviance of a model with one variance to search is a convex function plus a concave one.
//! Between two points the first lies above its tangents and the second above its chord, which
//! bounds their sum from below. [`global_minimum`] descends to a local minimum and then divides
//! every interval whose bound leaves room for a lower one, so it cannot step over a narrow valley
//! as a grid can.

use std::cell::RefCell;

use argmin::core::{CostFunction, Executor, IterState, Solver, State, TerminationReason};
use argmin::solver::brent::BrentRoot;

use crate::error::{Error, Result};

const MOST_EVALUATIONS: usize = 1_000;

/// How closely a minimum is located, on the logarithmic scale of the search.
const RESOLUTION: f64 = 1e-11;

/// The root of `function` between two points where it has opposite signs, by Brent's method.
pub(crate) fn root(
    function: impl FnMut(f64) -> Result<f64>,
    (low, high): (f64, f64),
    tolerance: f64,
) -> Result<f64> {
    solve(function, BrentRoot::new(low, high, tolerance))
}

pub(super) struct Problem<F>(RefCell<F>);

impl<F: FnMut(f64) -> Result<f64>> CostFunction for Problem<F> {
    type Param = f64;
    type Output = f64;

    fn cost(&self, at: &f64) -> std::result::Result<f64, argmin::core::Error> {
        Ok(self.0.borrow_mut()(*at)?)
    }
}

/// The point at which a solver converges.
pub(super) fn solve<F: FnMut(f64) -> Result<f64>>(
    function: F,
    solver: impl Solver<Problem<F>, IterState<f64, (), (), (), (), f64>>,
) -> Result<f64> {
    let outcome = Executor::new(Problem(RefCell::new(function)), solver)
        .configure(|state| state.max_iters(MOST_EVALUATIONS as u64))
        .timer(false)
        .run()
        .map_err(|error| {
            let foreign = |error: argmin::core::Error| Error::Convergence(error.to_string());
            error.downcast().unwrap_or_else(foreign)
        })?;
    let state = outcome.state();
    match (state.get_termination_reason(), state.get_param()) {
        (Some(TerminationReason::SolverConverged), Some(&root)) => Ok(root),
        _ => Err(gave_up()),
    }
}

fn gave_up() -> Error {
    Error::Convergence(format!("the search for the variance took over {MOST_EVALUATIONS} steps"))
}

/// A function's value and slope at one point, in two parts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Parts {
    /// Convex and never negative.
    pub convex: f64,
    pub convex_slope: f64,
    /// Concave, and increasing without limit.
    pub concave: f64,
    pub concave_slope: f64,
}

/// Where and how finely to search.
pub(crate) struct Domain {
    /// The function is minimised from here to infinity.
    pub lower: f64,
    /// The function is smooth in `ln(x + offset)`, which is the scale of the search.
    pub offset: f64,
    pub start: f64,
    /// No point is lower than the result by more than this.
    pub tolerance: f64,
}

/// The point where `function` is least. It is exactly `domain.lower` if that is the place.
pub(crate) fn global_minimum(
    function: impl FnMut(f64) -> Result<Parts>,
    domain: &Domain,
) -> Result<f64> {
    let points = Vec::with_capacity(32);
    let mut search = Search { function, domain, points };
    search.visit(search.origin())?;
    search.visit((domain.start.max(domain.lower) + domain.offset).ln())?;
    let mut best = search.descend()?;
    for _ in 0..MOST_EVALUATIONS {
        let Some(place) = search.doubtful(&best) else { return Ok(best.x) };
        if search.visit(place)?.value() < best.value() - domain.tolerance / 2.0 {
            best = search.descend()?;
        }
    }
    Err(gave_up())
}

#[derive(Clone, Copy)]
struct Point {
    /// `ln(x + offset)`.
    place: f64,
    x: f64,
    parts: Parts,
}

impl Point {
    fn value(&self) -> f64 {
        self.parts.convex + self.parts.concave
    }

    fn slope(&self) -> f64 {
        self.parts.convex_slope + self.parts.concave_slope
    }

    /// A value that the function does not go below between this point and the `next`.
    fn bound(&self, next: &Self) -> f64 {
        let (a, b, width) = (self.parts, next.parts, next.x - self.x);
        // The share of the interval at which the two tangents cross.
        let crossing = (b.convex_slope * width - (b.convex - a.convex))
            / ((b.convex_slope - a.convex_slope) * width);
        let crossing = if crossing.is_nan() { 0.5 } else { crossing.clamp(0.0, 1.0) };
        // From the right, since the convex part may be vast on the left.
        let rise = b.convex_slope * width + b.concave - a.concave;
        let lowest = next.value() - (1.0 - crossing) * rise;
        lowest.min(self.value()).min(next.value())
    }
}

struct Search<'a, F> {
    function: F,
    domain: &'a Domain,
    /// In increasing order.
    points: Vec<Point>,
}

impl<F: FnMut(f64) -> Result<Parts>> Search<'_, F> {
    fn origin(&self) -> f64 {
        (self.domain.lower + self.domain.offset).ln()
    }

    fn visit(&mut self, place: f64) -> Result<Point> {
        let index = match self.points.binary_search_by(|p| p.place.total_cmp(&place)) {
            Ok(known) => return Ok(self.points[known]),
            Err(_) if self.points.len() >= MOST_EVALUATIONS => return Err(gave_up()),
            Err(index) => index,
        };
        let Domain { lower, offset, .. } = *self.domain;
        let x = lower + (lower + offset) * (place - self.origin()).exp_m1();
        let point = Point { place, x, parts: (self.function)(x)? };
        if !(point.value() + point.slope()).is_finite() {
            return Err(Error::overflow());
        }
        self.points.insert(index, point);
        Ok(point)
    }

    /// A local minimum that is as low as any point so far, give or take rounding.
    fn descend(&mut self) -> Result<Point> {
        let mut stride = 0.25;
        for _ in 0..MOST_EVALUATIONS {
            let values = self.points.iter().map(Point::value).enumerate();
            let index = values.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |p| p.0);
            let here = self.points[index];
            let (direction, neighbour) = match here.slope() {
                slope if slope < 0.0 => (1.0, self.points.get(index + 1).copied()),
                slope if slope > 0.0 && index > 0 => (-1.0, Some(self.points[index - 1])),
                _ => return Ok(here),
            };
            match neighbour.filter(|next| (next.place - here.place).abs() < 1.5 * stride) {
                None => {
                    self.visit(here.place + direction * stride)?;
                    stride *= 2.0;
                }
                Some(next) if next.slope() * direction >= 0.0 => {
                    let found = self.stationary(here.place, next.place)?;
                    if found.value() <= here.value() + self.domain.tolerance / 4.0 {
                        return Ok(found);
                    }
                }
                Some(next) if (next.place - here.place).abs() < RESOLUTION => return Ok(here),
                Some(next) => drop(self.visit(here.place.midpoint(next.place))?),
            }
        }
        Err(gave_up())
    }

    /// The point between two places at which the slope changes sign.
    fn stationary(&mut self, a: f64, b: f64) -> Result<Point> {
        // The logarithm of the ratio of the two slopes is far closer to a line than their sum is.
        let balance = |place| {
            let parts = self.visit(place)?.parts;
            let ratio = parts.concave_slope / -parts.convex_slope;
            Ok(ratio.max(1e-100).ln().min(230.0))
        };
        let place = root(balance, (a.min(b), a.max(b)), RESOLUTION)?;
        self.visit(place)
    }

    /// A place to look next, unless the function is proved to be nowhere lower than at `best`.
    fn doubtful(&self, best: &Point) -> Option<f64> {
        let tolerance = self.domain.tolerance;
        for pair in self.points.windows(2) {
            let room = best.value() - pair[0].bound(&pair[1]);
            let width = pair[1].place - pair[0].place;
            if room > tolerance && width > RESOLUTION {
                // The room shrinks with the square of the width, and the function rises with the
                // square of the distance from `best`. Either may settle a piece of this length.
                let rightwards = pair[0].place >= best.place;
                let near = pair[usize::from(!rightwards)].place;
                let length = (0.85 * width * (tolerance / room).sqrt())
                    .max(2.3 * (near - best.place).abs())
                    .clamp(1e-4 * width, 0.6 * width);
                return Some(if rightwards { near + length } else { near - length });
            }
        }
        let last = self.points.last()?;
        (last.parts.concave < best.value() - tolerance)
            .then(|| last.place + (last.place - best.place).max(1.25))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// The deviance of independent normal values with variances `x + noise` and these squares.
    fn deviance(terms: &[(f64, f64)], x: f64) -> Parts {
        let sum = |term: fn(f64, f64) -> f64| terms.iter().map(|t| term(x + t.0, t.1)).sum();
        Parts {
            convex: sum(|variance, square| square / variance),
            convex_slope: sum(|variance, square| -square / variance.powi(2)),
            concave: sum(|variance, _| variance.ln()),
            concave_slope: sum(|variance, _| variance.recip()),
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// Noises this far apart give several local minima in about one case out of three.
        #[test]
        fn no_point_of_a_fine_grid_is_lower(
            logs in prop::collection::vec((-12.0..12.0f64, -3.0..4.0f64), 1..6),
            start in 0.0..100.0,
        ) {
            let terms: Vec<_> = logs.iter().map(|(a, b)| (a.exp(), (a + b).exp())).collect();
            let offset = terms.iter().map(|term| term.0).fold(f64::INFINITY, f64::min);
            let domain = Domain { lower: 0.0, offset, start, tolerance: 1e-6 };
            let found = global_minimum(|x| Ok(deviance(&terms, x)), &domain).unwrap();
            let value = |x| deviance(&terms, x).convex + deviance(&terms, x).concave;
            for x in (-900..900).map(|i| (f64::from(i) / 50.0).exp()).chain([0.0]) {
                prop_assert!(value(found) <= value(x) + 1e-6);
            }
        }
    }

    #[test]
    fn a_function_that_falls_for_ever_is_an_error() {
        let falling = |x: f64| Parts {
            convex: 1.0 / (1.0 + x),
            convex_slope: -1.0 / (1.0 + x).powi(2),
            concave: -(1.0 + x).ln(),
            concave_slope: -1.0 / (1.0 + x),
        };
        let domain = Domain { lower: 0.0, offset: 1.0, start: 1.0, tolerance: 1e-6 };
        assert!(global_minimum(|x| Ok(falling(x)), &domain).is_err());
    }
}
