//! The expectations of the additive sums, for units whose `t` is normal.
//!
//! With `a` the line on the standard normal scale and `s` the standard deviation,
//!
//! ```text
//! y = t:    E[(z - y)+] = s (a Phi(a) + phi(a)),    E[(z - y)+^2] = s^2 ((a^2 + 1) Phi(a) + a phi(a))
//! y = e^t:  E[(y / z)^k; y < z] = exp(k^2 s^2 / 2 - k a s) Phi(a - k s)
//! ```
//!
//! Box-Cox and the dual transform take a quadrature. An expectation is smooth in the mean, so many
//! units that differ in nothing else can be condensed to a few.

use std::sync::LazyLock;

use super::sums::{CUT, PerUnit, RUN, TOTAL, add_poor, poverty};
use crate::numeric::kernels::{sum_of, vectorised};
use crate::numeric::quadrature::{Digits, Rule, condense};
use crate::numeric::special::{density, exp, ln, normal_share};
use crate::unit::transform::{Shape, Transform};

/// At most [`RUN`] units.
#[derive(Clone, Copy)]
pub(super) struct Units<'a> {
    /// Of `t`.
    pub means: &'a [f64],
    pub sds: PerUnit<&'a [f64]>,
    pub weights: &'a [f64],
    pub lines: &'a [PerUnit<&'a [f64]>],
    /// What a condensed sum must keep. Ten digits leave a formula exact.
    pub digits: Digits,
}

/// For each unit, its mean of `y + shift`, and its three terms for one line.
pub(super) struct Room([f64; RUN], [[f64; RUN]; 3]);

impl Default for Room {
    fn default() -> Self {
        Self([0.0; RUN], [[0.0; RUN]; 3])
    }
}

pub(super) fn add_expected(
    sums: &mut [f64],
    transform: &Transform,
    units: &Units,
    room: &mut Room,
) {
    vectorised(
        #[inline(always)]
        || {
            let most = match (transform.shape, units.digits) {
                (Shape::Identity | Shape::Log, Digits::Ten) => 0,
                (Shape::Identity | Shape::Log, Digits::Six) => units.means.len() / 4,
                _ => units.means.len(),
            };
            let condensed = match units.sds {
                PerUnit::Same(sd) if units.lines.iter().all(|line| line.same().is_some()) => {
                    condense((units.means, units.weights), sd, units.digits, most)
                }
                _ => None,
            };
            let few = condensed.as_ref().map(|(means, weights)| Units { means, weights, ..*units });
            let units = few.as_ref().unwrap_or(units);
            match transform.shape {
                Shape::Identity => add_closed::<false>(sums, 0.0, units, room),
                Shape::Log => add_closed::<true>(sums, transform.shift, units, room),
                _ => add_integrated(sums, transform, units),
            }
        },
    );
}

#[inline(always)]
fn add_closed<const LOG: bool>(sums: &mut [f64], shift: f64, units: &Units, room: &mut Room) {
    let (len, Room(expected, terms)) = (units.means.len().min(RUN), room);
    let (means, weights) = (&units.means[..len], &units.weights[..len]);
    let expected = &mut expected[..len];
    expected.copy_from_slice(means);
    if LOG {
        match units.sds {
            PerUnit::Same(sd) => expected.iter_mut().for_each(|mean| *mean += sd * sd / 2.0),
            PerUnit::Each(sds) => {
                expected.iter_mut().zip(sds).for_each(|(mean, sd)| *mean += sd * sd / 2.0);
            }
        }
        for value in &mut *expected {
            *value = exp(*value);
        }
    }
    sums[TOTAL] += sum_of(expected, weights, |mean, weight| weight * (mean - shift));

    for (sums, &line) in sums[poverty(0)..].as_chunks_mut::<3>().0.iter_mut().zip(units.lines) {
        let [first, second, third] = &mut *terms;
        if let (PerUnit::Same(sd), PerUnit::Same(line)) = (units.sds, line) {
            let unit = Poverty::<LOG>::new(sd, line, shift);
            // Two short loops overlap their steps better than one long one does.
            for i in 0..len {
                third[i] = density(unit.score(means[i]));
            }
            for i in 0..len {
                [first[i], second[i], third[i]] = unit.terms(means[i], expected[i], third[i]);
            }
        } else {
            (0..len).for_each(|i| (first[i], second[i]) = (units.sds.at(i), line.at(i)));
            for i in 0..len {
                let unit = Poverty::<LOG>::new(first[i], second[i], shift);
                let peak = density(unit.score(means[i]));
                [first[i], second[i], third[i]] = unit.terms(means[i], expected[i], peak);
            }
        }
        for (sum, terms) in sums.iter_mut().zip(&*terms) {
            *sum += sum_of(&terms[..len], weights, |term, weight| weight * term);
        }
    }
}

/// What the terms of a unit need, apart from its mean.
struct Poverty<const LOG: bool> {
    sd: f64,
    precision: f64,
    /// The line's `t`.
    threshold: f64,
    /// The unit of the gap in the formulas, over the line.
    ratio: f64,
    /// Of the shifted line.
    inverse: f64,
    /// `exp(sd^2)`.
    spread: f64,
}

impl<const LOG: bool> Poverty<LOG> {
    #[inline(always)]
    fn new(sd: f64, line: f64, shift: f64) -> Self {
        let (threshold, unit) = if LOG { (ln(line + shift), line + shift) } else { (line, sd) };
        let (inverse, spread) = ((line + shift).recip(), exp(sd * sd));
        Self { sd, precision: sd.recip(), threshold, ratio: unit / line, inverse, spread }
    }

    /// `a`.
    #[inline(always)]
    fn score(&self, mean: f64) -> f64 {
        (self.threshold - mean) * self.precision
    }

    /// `peak` is the density at the score.
    #[inline(always)]
    fn terms(&self, mean: f64, expected: f64, peak: f64) -> [f64; 3] {
        let a = self.score(mean);
        let poor = normal_share(a, 1.0, peak);
        let (gap, square) = if LOG {
            let whole = expected * self.inverse;
            let first = normal_share(a - self.sd, whole, peak);
            let second = normal_share(a - 2.0 * self.sd, whole * whole * self.spread, peak);
            (poor - first, poor - 2.0 * first + second)
        } else {
            let gap = a.mul_add(poor, peak);
            (gap, a.mul_add(gap, poor))
        };
        [poor, self.ratio * gap, self.ratio * self.ratio * square]
    }
}

#[inline(always)]
fn add_integrated(sums: &mut [f64], transform: &Transform, units: &Units) {
    let (range, mut nodes) = (transform.range(), Nodes::default());
    let mut thresholds = vec![(f64::NAN, 0.0); units.lines.len()];
    for (i, (&mean, weight)) in units.means.iter().zip(units.weights).enumerate() {
        let sd = units.sds.at(i);
        let (low, high) = ((range.0 - mean) / sd, (range.1 - mean) / sd);
        let cut = low.max(-high);
        sums[CUT] += weight * normal_share(cut, 1.0, density(cut));

        let (y, masses) = nodes.below(f64::INFINITY, transform, (mean, sd), (low, high));
        let weight = weight / sum_of(masses, masses, |mass, _| mass);
        sums[TOTAL] += weight * sum_of(y, masses, |y, mass| y * mass);
        let lines = units.lines.iter().zip(&mut thresholds);
        for (sums, (line, known)) in sums[poverty(0)..].as_chunks_mut::<3>().0.iter_mut().zip(lines)
        {
            let (line, mut terms) = (line.at(i), [0.0; 3]);
            if line != known.0 {
                *known = (line, transform.of(line));
            }
            let (y, masses) = nodes.below(known.1, transform, (mean, sd), (low, high));
            add_poor(&mut terms, y, masses, line);
            sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += weight * term);
        }
    }
}

const NODES: usize = 48;

static LEGENDRE: LazyLock<Rule<NODES>> = LazyLock::new(Rule::legendre);

/// How many standard deviations an integral spans below the mean, and above, where `y` is larger.
const REACH: (f64, f64) = (7.5, 10.5);

/// Values of `y`, and masses in proportion to their probabilities.
struct Nodes([[f64; NODES]; 2], [[f64; NODES]; 2]);

impl Default for Nodes {
    fn default() -> Self {
        Self([[0.0; NODES]; 2], [[0.0; NODES]; 2])
    }
}

impl Nodes {
    /// The part below a `limit` of a normal `t` that is truncated to the standard scores from `low`
    /// to `high`. There is a panel on each side of the transform's bend, with its nodes crowded there.
    #[inline(always)]
    fn below(
        &mut self,
        limit: f64,
        transform: &Transform,
        (mean, sd): (f64, f64),
        (low, high): (f64, f64),
    ) -> (&[f64], &[f64]) {
        let mode = low.max(0.0).min(high);
        let reach = |reach: f64| mode.mul_add(mode, reach * reach).sqrt();
        let low = low.max(-reach(REACH.0));
        let high = high.min(reach(REACH.1)).min((limit - mean) / sd).max(low);
        let bend = ((transform.bend() - mean) / sd).max(low).min(high);
        let (rule, mut panels) = (&*LEGENDRE, 0);
        for width in [low - bend, high - bend] {
            if width == 0.0 {
                continue;
            }
            let (values, masses) = (&mut self.0[panels], &mut self.1[panels]);
            for i in 0..NODES {
                let score = width.mul_add(rule.nodes[i] * rule.nodes[i], bend);
                let height = exp((mode - score) * (mode + score) / 2.0);
                values[i] = sd.mul_add(score, mean);
                masses[i] = width.abs() * rule.nodes[i] * rule.weights[i] * height;
            }
            transform.invert(values);
            panels += 1;
        }
        (self.0[..panels].as_flattened(), self.1[..panels].as_flattened())
    }
}
