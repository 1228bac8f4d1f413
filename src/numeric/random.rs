//! Random numbers that depend on what they are for, and not on the thread or the order of the work.

use std::f64::consts::PI;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::{ChiSquared, Distribution, StandardNormal};
use serde::{Deserialize, Serialize};
use statrs::distribution::{ContinuousCDF, Normal};

use super::kernels::vectorised;
use super::special::{ln, sin_cos};

/// The half-width of the standard normal interval that has this level.
pub(crate) fn normal_quantile(level: f64) -> f64 {
    -Normal::standard().inverse_cdf((1.0 - level) / 2.0)
}

/// A node in a tree of independent streams.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Seed(u64);

impl Seed {
    pub fn new(seed: u64) -> Self {
        Self(seed).child(0)
    }

    /// The mixing is that of SplitMix64, whose output is the children in order.
    #[inline(always)]
    pub fn child(self, label: usize) -> Self {
        let step = (label as u64).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mixed = self.0.wrapping_add(step);
        let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        Self(mixed ^ (mixed >> 31))
    }

    pub fn stream(self) -> Stream {
        Stream(Xoshiro256PlusPlus::seed_from_u64(self.0))
    }
}

pub(crate) struct Stream(Xoshiro256PlusPlus);

impl Stream {
    #[inline(always)]
    pub fn normal(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    /// By the method of Box and Muller, which has no branches and so takes vector instructions. For
    /// many values it is several times as fast as [`normal`](Self::normal).
    pub fn fill_normal(&mut self, values: &mut [f64]) {
        let (halves, rest) = values.split_at_mut(values.len() / 16 * 16);
        let (sines, cosines) = halves.split_at_mut(halves.len() / 2);
        let seed = Seed(self.0.random());
        // From 1 to 2.
        let uniform = |bits: u64| f64::from_bits(bits >> 12 | 1f64.to_bits());
        vectorised(
            #[inline(always)]
            || {
                for (i, radius) in sines.iter_mut().enumerate() {
                    *radius = (-2.0 * ln(2.0 - uniform(seed.child(2 * i).0))).sqrt();
                }
                for (i, (radius, other)) in sines.iter_mut().zip(cosines).enumerate() {
                    let bits = seed.child(2 * i + 1).0;
                    let (sine, cosine) = sin_cos(PI * (uniform(bits) - 1.5));
                    *other = *radius * f64::from_bits(cosine.to_bits() ^ bits << 63);
                    *radius *= sine;
                }
            },
        );
        rest.iter_mut().for_each(|value| *value = self.normal());
    }

    /// A standard normal variable, given that it is above `bound`.
    pub fn normal_above(&mut self, bound: f64) -> f64 {
        let (uniform, normal) = (1.0 - self.0.random::<f64>(), Normal::standard());
        match bound < 30.0 {
            true => -normal.inverse_cdf(uniform * normal.sf(bound)),
            false => bound - uniform.ln() / bound,
        }
    }

    /// The degrees of freedom are positive.
    pub fn chi_squared(&mut self, degrees: f64) -> f64 {
        self.draw(ChiSquared::new(degrees)).unwrap_or(f64::NAN)
    }

    /// From a distribution, unless its parameters were out of range.
    pub fn draw<T, E>(&mut self, distribution: Result<impl Distribution<T>, E>) -> Option<T> {
        distribution.ok().map(|distribution| self.0.sample(distribution))
    }

    /// From 0, and below 1.
    pub fn uniform(&mut self) -> f64 {
        self.0.random()
    }

    /// For a library that draws by itself.
    pub fn generator(&mut self) -> &mut Xoshiro256PlusPlus {
        &mut self.0
    }

    /// Some of the numbers below `len`, in order.
    pub fn subset(&mut self, len: usize, count: usize) -> Vec<usize> {
        let mut chosen = rand::seq::index::sample(&mut self.0, len, count).into_vec();
        chosen.sort_unstable();
        chosen
    }

    /// 1 or -1.
    pub fn sign(&mut self) -> f64 {
        f64::from(i8::from(self.0.random::<bool>()) * 2 - 1)
    }

    /// One of some values, of which there is at least one.
    pub fn choose(&mut self, values: &[f64]) -> f64 {
        values[self.0.random_range(0..values.len())]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The Kolmogorov-Smirnov statistic, which is above 1.95 in one sample out of a thousand.
    fn distance(mut values: Vec<f64>, distribution: impl Fn(f64) -> f64) -> f64 {
        values.sort_by(f64::total_cmp);
        let count = values.len() as f64;
        let gap = |(i, &value): (usize, &f64)| (distribution(value) - i as f64 / count).abs();
        values.iter().enumerate().map(gap).fold(0.0, f64::max) * count.sqrt()
    }

    #[test]
    fn values_and_their_sums_are_normal() {
        let (mut values, cdf) = (vec![0.0; 160_000], |x| Normal::standard().cdf(x));
        Seed::new(1).stream().fill_normal(&mut values);
        for lag in [1, 8, 80_000] {
            let pairs = values.chunks(2 * lag).flat_map(|c| c.iter().zip(&c[lag..]));
            assert!(distance(pairs.map(|(a, b)| (a + b) / 2f64.sqrt()).collect(), cdf) < 1.95);
        }
        assert!(distance(values, cdf) < 1.95);
    }

    #[test]
    fn a_truncated_value_has_the_tail_s_distribution() {
        let (mut stream, tail) = (Seed::new(2).stream(), |x| Normal::standard().sf(x));
        for bound in [-1.0, 3.0, 31.0] {
            let values = (0..20_000).map(|_| stream.normal_above(bound)).collect();
            assert!(distance(values, |x| 1.0 - tail(x) / tail(bound)) < 1.95);
        }
    }
}
