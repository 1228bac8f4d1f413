//! Rules that replace an integral, or a long sum, with a short weighted sum.

use std::f64::consts::PI;
use std::sync::LazyLock;

use super::kernels::{BLOCK, sum_of};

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

/// [`condense`] gives a multiple of this many nodes.
const STEP: usize = 8;

pub(crate) const MOST_NODES: usize = 16 * STEP;

/// For each number of nodes, the Chebyshev polynomials of every lower degree at each node.
static POLYNOMIALS: LazyLock<Vec<Vec<f64>>> = LazyLock::new(|| {
    let table = |count: usize| {
        let angle = |i: usize| PI * ((i / count) as f64 + 0.5) / count as f64;
        (0..count * count).map(|i| (angle(i) * (i % count) as f64).cos()).collect()
    };
    (0..=MOST_NODES).step_by(STEP).map(table).collect()
});

/// A few nodes with weights, over which a smooth function sums to what it does over all the weighted
/// `points`, to about ten digits. The function must vary no faster than a normal density of this
/// `width` does. It is `None` where that would take too many nodes to be worth it.
///
/// The function is replaced with its Chebyshev interpolant, whose sum follows from the sums of the
/// Chebyshev polynomials.
#[inline(always)]
pub(crate) fn condense(points: &[f64], weights: &[f64], width: f64) -> Option<Vec<(f64, f64)>> {
    let (low, high) = points.iter().fold((f64::MAX, f64::MIN), |(low, high), &point| {
        (if point < low { point } else { low }, if point > high { point } else { high })
    });
    let (centre, radius) = (low.midpoint(high), (high - low) / 2.0);
    let count = (((radius / width).min(1e3) * 7.0) as usize + 12).next_multiple_of(STEP);
    if count > MOST_NODES.min(points.len()) {
        return None;
    }
    let factor = if radius > 0.0 { 2.0 / radius } else { 0.0 };
    let mut sums = [0.0; MOST_NODES];
    for (points, weights) in points.chunks(BLOCK).zip(weights.chunks(BLOCK)) {
        // Twice the standardised points, and the weighted polynomials of two degrees in a row.
        let (mut twice, mut even, mut odd) = ([0.0; BLOCK], [0.0; BLOCK], [0.0; BLOCK]);
        for (i, (point, &weight)) in (0..BLOCK).zip(points.iter().zip(weights)) {
            twice[i] = (point - centre) * factor;
            (even[i], odd[i]) = (weight, weight * twice[i] / 2.0);
        }
        for pair in sums[..count].as_chunks_mut::<2>().0 {
            pair[0] += sum_of(&even, &even, |value, _| value);
            pair[1] += sum_of(&odd, &odd, |value, _| value);
            for i in 0..BLOCK {
                even[i] = twice[i].mul_add(odd[i], -even[i]);
                odd[i] = twice[i].mul_add(even[i], -odd[i]);
            }
        }
    }
    sums[0] /= 2.0;
    let mut nodes = Vec::with_capacity(count);
    for polynomials in POLYNOMIALS[count / STEP].chunks(count) {
        let weight = 2.0 / count as f64 * sum_of(polynomials, &sums[..count], |a, b| a * b);
        nodes.push((centre + radius * polynomials[1], weight));
    }
    Some(nodes)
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
            let nodes = condense(&points, &weights, 1.0).unwrap();
            let short: f64 = nodes.iter().map(|&(x, weight)| weight * bell(x)).sum();
            let long = sum_of(&points, &weights, |x, weight| weight * bell(x));
            assert!((short / long - 1.0).abs() < 1e-9, "{radius}");
        }
    }
}
