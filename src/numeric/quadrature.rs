//! Rules that replace an integral, or a long sum, with a short weighted sum.

use std::f64::consts::PI;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::kernels::{extremes, sum_of};

/// Places and their weights.
pub(crate) struct Rule<const N: usize> {
    pub nodes: [f64; N],
    pub weights: [f64; N],
}

impl<const N: usize> Rule<N> {
    /// The Gauss-Legendre rule from 0 to 1, by Newton's method on the Legendre polynomial.
    pub fn legendre() -> Self {
        let (mut rule, order) = (Self { nodes: [0.0; N], weights: [0.0; N] }, N as f64);
        for i in 0..N {
            let (mut x, mut slope) = ((PI * (i as f64 + 0.75) / (order + 0.5)).cos(), 0.0);
            for _ in 0..6 {
                let (value, earlier) = (0..N).map(|k| k as f64).fold((1.0, 0.0), |(p, q), k| {
                    (((2.0 * k + 1.0) * x * p - k * q) / (k + 1.0), p)
                });
                slope = order * (x * value - earlier) / (x * x - 1.0);
                x -= value / slope;
            }
            rule.nodes[i] = (1.0 - x) / 2.0;
            rule.weights[i] = ((1.0 - x * x) * slope * slope).recip();
        }
        rule
    }
}

/// The Gauss-Hermite rule for a standard normal variable: its values, each with its probability. They are
/// the eigenvalues of the polynomials' recurrence (Golub and Welsch 1969).
pub(crate) fn hermite(count: usize) -> Vec<(f64, f64)> {
    let recurrence =
        faer::Mat::from_fn(count, count, |i, j| if i == j + 1 { (i as f64).sqrt() } else { 0.0 });
    let nodes =
        recurrence.self_adjoint_eigenvalues(faer::Side::Lower).expect("the matrix is finite");
    let weight = |x: f64| {
        let step = |(value, earlier, sum): (f64, f64, f64), k: f64| {
            ((x * value - k.sqrt() * earlier) / (k + 1.0).sqrt(), value, sum + value * value)
        };
        (0..count).map(|k| k as f64).fold((1.0, 0.0, 0.0), step).2.recip()
    };
    nodes.into_iter().map(|x| (x, weight(x))).collect()
}

/// [`condense`] gives a multiple of this many nodes.
const STEP: usize = 8;

const MOST_NODES: usize = 16 * STEP;

/// The points whose polynomials stay in registers from one degree to the next, even in AVX2's sixteen.
const POINTS: usize = 24;

/// Partial sums for each degree, none of which straddles two cache lines.
#[repr(align(64))]
struct Lanes([[f64; 8]; MOST_NODES]);

/// For each number of nodes, the Chebyshev polynomials of every lower degree at each node.
static POLYNOMIALS: LazyLock<Vec<Vec<f64>>> = LazyLock::new(|| {
    let table = |count: usize| {
        let angle = |i: usize| PI * ((i / count) as f64 + 0.5) / count as f64;
        (0..count * count).map(|i| (angle(i) * (i % count) as f64).cos()).collect()
    };
    (0..=MOST_NODES).step_by(STEP).map(table).collect()
});

/// How closely a condensed sum agrees with the whole one.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Digits {
    Six,
    Ten,
}

/// A few nodes and their weights, over which a smooth function sums to what it does over all the
/// weighted `points`. The function must vary no faster than a normal distribution of this `width`
/// does. It is `None` where that would take more than `most` nodes.
///
/// The function is replaced with its Chebyshev interpolant, whose sum follows from the sums of the
/// Chebyshev polynomials.
#[inline(always)]
pub(crate) fn condense(
    (points, weights): (&[f64], &[f64]),
    width: f64,
    digits: Digits,
    most: usize,
) -> Option<(Vec<f64>, Vec<f64>)> {
    let (per_width, least) = if digits == Digits::Ten { (7.0, 12) } else { (4.0, 7) };
    if most < least {
        return None;
    }
    let (low, high) = extremes(points);
    let (centre, radius) = (low.midpoint(high), (high - low) / 2.0);
    let count = (((radius / width).min(1e3) * per_width) as usize + least).next_multiple_of(STEP);
    if count > MOST_NODES.min(most) {
        return None;
    }
    let factor = if radius > 0.0 { 2.0 / radius } else { 0.0 };
    let Lanes(lanes) = &mut Lanes([[0.0; 8]; MOST_NODES]);
    for (points, weights) in points.chunks(POINTS).zip(weights.chunks(POINTS)) {
        // Twice the standardised points, and the weighted polynomials of two degrees in a row.
        let (mut twice, mut even, mut odd) = ([0.0; POINTS], [0.0; POINTS], [0.0; POINTS]);
        match (points.first_chunk::<POINTS>(), weights.first_chunk::<POINTS>()) {
            (Some(points), Some(weights)) => (twice, even) = (*points, *weights),
            _ => {
                twice.fill(centre);
                twice[..points.len()].copy_from_slice(points);
                even[..weights.len()].copy_from_slice(weights);
            }
        }
        for i in 0..POINTS {
            twice[i] = (twice[i] - centre) * factor;
            odd[i] = even[i] * twice[i] / 2.0;
        }
        for [first, second] in lanes[..count].as_chunks_mut().0 {
            for (sums, v) in [(first, &even), (second, &odd)] {
                for i in 0..8 {
                    sums[i] += v[i] + v[i + 8] + v[i + 16];
                }
            }
            for i in 0..POINTS {
                even[i] = twice[i].mul_add(odd[i], -even[i]);
                odd[i] = twice[i].mul_add(even[i], -odd[i]);
            }
        }
    }
    let mut sums: Vec<f64> = lanes[..count].iter().map(|lanes| lanes.iter().sum()).collect();
    sums[0] /= 2.0;
    let (mut nodes, mut weights) = (Vec::with_capacity(count), Vec::with_capacity(count));
    for polynomials in POLYNOMIALS[count / STEP].chunks(count) {
        nodes.push(centre + radius * polynomials[1]);
        weights.push(2.0 / count as f64 * sum_of(polynomials, &sums, |a, b| a * b));
    }
    Some((nodes, weights))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn legendre_integrates_powers_exactly() {
        let Rule { nodes, weights } = Rule::<64>::legendre();
        for power in 0..128 {
            let integral = sum_of(&nodes, &weights, |x, weight| weight * x.powi(power));
            assert!((integral * f64::from(power + 1) - 1.0).abs() < 1e-12);
        }
    }

    #[test]
    fn a_condensed_sum_equals_the_whole_one() {
        let weights: Vec<_> = (0..700).map(|i| f64::from(i % 5)).collect();
        for radius in [0.0, 0.1, 0.55, 1.0, 1.7, 4.0, 16.0] {
            let points: Vec<_> = (0..700).map(|i| 3.0 + radius * f64::from(i).sin()).collect();
            let bell = |x: f64| (-(x - 3.3).powi(2) / 2.0).exp();
            let long = sum_of(&points, &weights, |x, weight| weight * bell(x));
            for (digits, tolerance) in [(Digits::Six, 1e-6), (Digits::Ten, 1e-10)] {
                let nodes = condense((&points, &weights), 1.0, digits, 700).unwrap();
                let short = sum_of(&nodes.0, &nodes.1, |x, weight| weight * bell(x));
                assert!((short - long).abs() / 1400.0 < tolerance, "{radius}");
            }
        }
    }
}
