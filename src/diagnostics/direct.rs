//! A model's estimates against the direct ones (Brown, Chambers, Heady and Heasman 2001).

use statrs::distribution::{Binomial, ChiSquared, ContinuousCDF, DiscreteCDF};

use super::Statistic;
use crate::numeric::random::normal_quantile;

/// An area that has both estimates, with a positive variance of the direct one.
#[derive(Clone, Copy)]
pub(crate) struct Pair {
    pub estimate: f64,
    pub mse: f64,
    pub direct: f64,
    pub variance: f64,
    /// Whether the estimate uses the area's own sample.
    pub sampled: bool,
}

impl Pair {
    pub fn z(&self) -> f64 {
        (self.estimate - self.direct) / (self.mse + self.variance).sqrt()
    }

    /// The share of the direct estimate's CV that the model removes.
    pub fn cv_gain(&self) -> f64 {
        1.0 - (self.mse / self.variance).sqrt() * (self.direct / self.estimate).abs()
    }

    /// Whether the two intervals meet, when both are narrowed until independent ones would do so with
    /// the probability `level`.
    pub fn overlaps(&self, level: f64) -> bool {
        self.z().abs() <= normal_quantile(level)
    }
}

fn chi_squared(value: f64, degrees: f64) -> (f64, f64) {
    let tail = ChiSquared::new(degrees).ok().filter(|_| value >= 0.0 && value.is_finite());
    (value, tail.map_or(f64::NAN, |distribution| distribution.sf(value)))
}

/// There is at least one pair.
pub(crate) fn statistics(pairs: &[Pair], level: f64) -> Vec<Statistic> {
    let count = pairs.len() as f64;
    let sum = |term: &dyn Fn(&Pair) -> f64| pairs.iter().map(term).sum::<f64>();
    let overlapping = sum(&|pair| f64::from(pair.overlaps(level)));
    let chance =
        Binomial::new(level, pairs.len() as u64).map_or(f64::NAN, |b| b.cdf(overlapping as u64));
    let mut gains: Vec<_> =
        pairs.iter().map(Pair::cv_gain).filter(|gain| gain.is_finite()).collect();
    gains.sort_unstable_by(f64::total_cmp);
    let median =
        gains.last().map(|_| gains[gains.len() / 2].midpoint(gains[(gains.len() - 1) / 2]));

    let (centre, direct) = (sum(&|pair| pair.estimate) / count, sum(&|pair| pair.direct) / count);
    let squares = sum(&|pair| (pair.estimate - centre).powi(2));
    let slope = sum(&|pair| (pair.estimate - centre) * (pair.direct - direct)) / squares;
    // An estimate that borrows the area's own sample shares its error, which steepens the line. That
    // covariance is from zero to about the MSE, and the test takes out the share that suits the data best.
    let unit = (squares / count).sqrt();
    let product = |pair: &Pair| (pair.direct - pair.estimate) * (pair.estimate - centre);
    let most = |pair: &Pair| f64::from(pair.sampled) * pair.mse.min(pair.variance);
    let share =
        Some(sum(&product) / sum(&most)).filter(|share| *share > 0.0).map_or(0.0, |s| s.min(1.0));
    let scores = |pair: &Pair| {
        ((pair.direct - pair.estimate) / unit, (product(pair) - share * most(pair)) / (unit * unit))
    };
    let total = |term: fn((f64, f64)) -> f64| sum(&|pair| term(scores(pair)));
    let (a, b) = (total(|s| s.0), total(|s| s.1));
    let (aa, ab, bb) = (total(|s| s.0 * s.0), total(|s| s.0 * s.1), total(|s| s.1 * s.1));
    let score = (a * a * bb - 2.0 * a * b * ab + b * b * aa) / (aa * bb - ab * ab);
    vec![
        Statistic::test("brown", chi_squared(sum(&|pair| pair.z().powi(2)), count)),
        Statistic::plain("bias_intercept", direct - slope * centre),
        Statistic::plain("bias_slope", slope),
        Statistic::test("bias", chi_squared(score, 2.0)),
        Statistic::test("overlap", (overlapping / count, chance)),
        Statistic::plain("median_cv_gain", median.unwrap_or(f64::NAN)),
    ]
}
