//! Counts under their canonical links. The log-likelihood of `y` out of `n` is `y eta - n b(eta)`.

use rand_distr::{Binomial, Poisson};

use crate::numeric::gamma::ln_rising;
use crate::numeric::kernels::{sum_of, vectorised};
use crate::numeric::random::Stream;
use crate::numeric::special::{exp, ln_1p};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Poisson,
    Binomial,
}

impl Outcome {
    /// The rate or the probability.
    pub fn mean(self, linear: f64) -> f64 {
        match self {
            Self::Poisson => linear.exp(),
            Self::Binomial => (1.0 + (-linear).exp()).recip(),
        }
    }

    pub fn link(self, mean: f64) -> f64 {
        if self == Self::Poisson { mean.ln() } else { (mean / (1.0 - mean)).ln() }
    }

    /// That of a count out of 1, and also the slope of the mean.
    #[inline(always)]
    pub fn variance(self, mean: f64) -> f64 {
        if self == Self::Poisson { mean } else { mean * (1.0 - mean) }
    }

    /// Replaces each linear predictor with its mean.
    pub fn to_means(self, values: &mut [f64]) {
        vectorised(
            #[inline(always)]
            || match self {
                Self::Poisson => {
                    for value in values {
                        *value = exp(*value);
                    }
                }
                Self::Binomial => {
                    for value in values {
                        *value = (1.0 + exp(-*value)).recip();
                    }
                }
            },
        );
    }

    /// The log-likelihood of some rows but for its constant. Their means go to `means`.
    pub fn log_likelihood(
        self,
        (y, n): (&[f64], &[f64]),
        linear: &[f64],
        means: &mut [f64],
    ) -> f64 {
        vectorised(
            #[inline(always)]
            || {
                let mut cumulants = [0.0; 256];
                let mut sum = sum_of(y, linear, |y, linear| y * linear);
                for ((linear, means), n) in
                    linear.chunks(256).zip(means.chunks_mut(256)).zip(n.chunks(256))
                {
                    let rows = linear.iter().zip(means).zip(&mut cumulants);
                    match self {
                        Self::Poisson => {
                            for ((&linear, mean), cumulant) in rows {
                                *mean = exp(linear);
                                *cumulant = *mean;
                            }
                        }
                        Self::Binomial => {
                            for ((&linear, mean), cumulant) in rows {
                                let odds = exp(-linear.abs());
                                *mean = (if linear < 0.0 { odds } else { 1.0 }) / (1.0 + odds);
                                *cumulant = ln_1p(odds) + if linear < 0.0 { 0.0 } else { linear };
                            }
                        }
                    }
                    sum -= sum_of(n, &cumulants[..n.len()], |n, cumulant| n * cumulant);
                }
                sum
            },
        )
    }

    /// The logarithm of the number of arrangements, which has no `n` in it for a Poisson count.
    pub fn arrangements(self, y: f64, n: f64) -> f64 {
        let ways = if self == Self::Binomial { ln_rising(n - y + 1.0, y)[0] } else { 0.0 };
        ways - ln_rising(1.0, y)[0]
    }

    /// What [`log_likelihood`](Self::log_likelihood) leaves out of a row's.
    pub fn constant(self, y: f64, n: f64) -> f64 {
        self.arrangements(y, n) + if self == Self::Poisson && y > 0.0 { y * n.ln() } else { 0.0 }
    }

    pub fn count(self, n: f64, mean: f64, stream: &mut Stream) -> f64 {
        match self {
            Self::Poisson => stream.draw(Poisson::new(n * mean)).unwrap_or((n * mean).round()),
            Self::Binomial if n == 1.0 => f64::from(stream.uniform() < mean),
            Self::Binomial => stream.draw(Binomial::new(n as u64, mean)).unwrap_or(0) as f64,
        }
    }

    /// The observed mean of `n` units, whose own means have this mean, and whose sum has this variance.
    /// It is a count's distance from its mean, shrunk to that variance and rounded at random to a count.
    pub fn realised(self, n: f64, (mean, variance): (f64, f64), stream: &mut Stream) -> f64 {
        let whole = if self == Self::Binomial { n.ceil() } else { n };
        let usual = self.variance(mean) / whole;
        if !(usual > 0.0 && n.is_finite()) {
            return mean;
        }
        let (count, shrunk) = (self.count(whole, mean, stream), (variance / usual).min(1.0).sqrt());
        (count + (1.0 - shrunk) * (whole * mean - count) + stream.uniform()).floor() / whole
    }
}
