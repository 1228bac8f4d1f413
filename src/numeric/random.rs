//! Random numbers that depend on what they are for, and not on the thread or the order of the work.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, PI};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::{ChiSquared, Distribution, StandardNormal};
use serde::{Deserialize, Serialize};
use statrs::distribution::{ContinuousCDF, Normal};

use super::kernels::vectorised;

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

    /// For many values it is several times as fast as [`normal`](Self::normal). They have seven digits,
    /// and lie within 6.6 of zero.
    pub fn fill_normal(&mut self, values: &mut [f64]) {
        const PAIRS: usize = 64;
        let seed = Seed(self.0.random());
        vectorised(
            #[inline(always)]
            || {
                let (mut bits, mut normals) = ([[0; PAIRS]; 2], [[0.0; PAIRS]; 2]);
                for (block, values) in values.chunks_mut(2 * PAIRS).enumerate() {
                    let [high, low] = &mut bits;
                    for (i, (high, low)) in high.iter_mut().zip(low).enumerate() {
                        let both = seed.child(block * PAIRS + i).0;
                        (*high, *low) = ((both >> 32) as u32, both as u32);
                    }
                    for i in 0..PAIRS {
                        [normals[0][i], normals[1][i]] = normal_pair(bits[0][i], bits[1][i]);
                    }
                    for (value, &normal) in values.iter_mut().zip(normals.as_flattened()) {
                        *value = normal.into();
                    }
                }
            },
        );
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

/// By the method of Box and Muller, which has no branches and so takes vector instructions. Single
/// precision doubles their width, and halves the length of each series.
#[inline(always)]
fn normal_pair(of_radius: u32, of_angle: u32) -> [f32; 2] {
    const ONE: u32 = 1f32.to_bits();
    // A uniform value, as a power of two and a mantissa from the root of 1/2 to the root of 2.
    let uniform = (((of_radius >> 1) as i32 as f32 + 0.5) / (1u32 << 31) as f32).to_bits();
    let exponent = uniform.wrapping_sub(FRAC_1_SQRT_2.to_bits()) as i32 >> 23;
    let mantissa = f32::from_bits(uniform.wrapping_sub((exponent as u32) << 23));
    let s = (mantissa - 1.0) / (mantissa + 1.0);
    let log = (exponent as f32).mul_add(LN_2, 2.0 * s * series(s * s, [1.0, 3.0, 5.0, 7.0]));
    let radius = (-2.0 * log).sqrt();

    // Half a turn, and a sign.
    let angle = PI * (f32::from_bits(of_angle >> 9 | ONE) - 1.5);
    let sine = angle * series(angle * angle, [1.0, -6.0, 120.0, -5040.0, 362_880.0, -39_916_800.0]);
    let factorials = [1.0, -2.0, 24.0, -720.0, 40_320.0, -3_628_800.0, 479_001_600.0];
    let cosine = f32::from_bits(series(angle * angle, factorials).to_bits() ^ of_angle << 31);
    [radius * sine, radius * cosine]
}

/// The sum of `x^k / divisors[k]`.
#[inline(always)]
fn series<const N: usize>(x: f32, divisors: [f32; N]) -> f32 {
    let mut sum = divisors[N - 1].recip();
    for k in (0..N - 1).rev() {
        sum = sum.mul_add(x, divisors[k].recip());
    }
    sum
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
        for lag in [1, 8, 64, 80_000] {
            let pairs = values.chunks(2 * lag).flat_map(|c| c.iter().zip(&c[lag..]));
            assert!(distance(pairs.map(|(a, b)| (a + b) / 2f64.sqrt()).collect(), cdf) < 1.95);
        }
        assert!(distance(values, cdf) < 1.95);
    }

    #[test]
    fn a_pair_is_that_of_the_formula() {
        let spread = (0..20_000u32).map(|i| (i.wrapping_mul(0x9e37_79b9), i.wrapping_mul(214_013)));
        for (a, b) in spread.chain([(1, u32::MAX), (u32::MAX, 0)]) {
            let square = -2.0 * ((f64::from(a >> 1) + 0.5) / 2f64.powi(31)).ln();
            let angle = std::f64::consts::PI * (f64::from(b >> 9) / 2f64.powi(23) - 0.5);
            let [x, y] = normal_pair(a, b).map(f64::from);
            assert!((x * x + y * y - square).abs() < 1e-6 * (1.0 + square));
            let y = if b % 2 == 1 { -y } else { y };
            assert!((x * angle.cos() - y * angle.sin()).abs() < 3e-6);
            assert!(x * angle.sin() + y * angle.cos() >= 0.0);
        }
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
