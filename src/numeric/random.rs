//! Random numbers that depend on what they are for, and not on the thread or the order of the work.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::{ChiSquared, StandardNormal};
use statrs::distribution::{ContinuousCDF, Normal};

/// A node in a tree of independent streams.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seed(u64);

impl Seed {
    pub fn new(seed: u64) -> Self {
        Self(seed).child(0)
    }

    /// The mixing is that of SplitMix64.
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

    pub fn fill_normal(&mut self, values: &mut [f64]) {
        // A copy stays in registers.
        let mut stream = Self(self.0.clone());
        values.iter_mut().for_each(|value| *value = stream.normal());
        *self = stream;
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
        ChiSquared::new(degrees).map_or(f64::NAN, |distribution| self.0.sample(distribution))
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
