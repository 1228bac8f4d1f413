//! Skewness, kurtosis, and the test of Shapiro and Wilk in Royston's approximation (1992, 1995).

use std::f64::consts::{FRAC_1_SQRT_2, PI};

use statrs::distribution::{ContinuousCDF, Normal};

use super::Statistic;
use crate::numeric::random::Seed;

/// The approximation holds for this many values. Of more, a random sample is tested.
const MOST_VALUES: usize = 5_000;

/// The three statistics of the values that are not NaN, under names that begin with `of`.
pub(super) fn shape(of: &str, values: impl Iterator<Item = f64>, seed: Seed) -> [Statistic; 3] {
    let mut values: Vec<_> = values.filter(|value| !value.is_nan()).collect();
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    values.iter_mut().for_each(|value| *value -= mean);
    let moment = |order| values.iter().map(|value| value.powi(order)).sum::<f64>() / count;
    let (skewness, kurtosis) = (moment(3) / moment(2).powf(1.5), moment(4) / moment(2).powi(2));
    // Sorted first, so that the sample does not depend on the order of the rows.
    values.sort_unstable_by(f64::total_cmp);
    if values.len() > MOST_VALUES {
        values =
            seed.stream().subset(values.len(), MOST_VALUES).iter().map(|&i| values[i]).collect();
    }
    [
        Statistic::plain(format!("{of}_skewness"), skewness),
        Statistic::plain(format!("{of}_excess_kurtosis"), kurtosis - 3.0),
        Statistic::test(format!("{of}_shapiro_wilk"), shapiro_wilk(&values)),
    ]
}

/// The coefficients begin with the constant.
fn polynomial(coefficients: &[f64], x: f64) -> f64 {
    coefficients.iter().rev().fold(0.0, |sum, coefficient| sum * x + coefficient)
}

/// `W` of sorted values, and its p-value.
fn shapiro_wilk(sorted: &[f64]) -> (f64, f64) {
    let n = sorted.len() as f64;
    let mean = sorted.iter().sum::<f64>() / n;
    let squares: f64 = sorted.iter().map(|value| (value - mean).powi(2)).sum();
    if sorted.len() < 3 || squares == 0.0 {
        return (f64::NAN, f64::NAN);
    }
    let ranges = sorted.iter().rev().zip(sorted).map(|(high, low)| high - low);
    let sum: f64 = weights(sorted.len()).iter().zip(ranges).map(|(a, range)| a * range).sum();
    let w = (sum * sum / squares).min(1.0);
    let (normalised, centre, log_spread) = match sorted.len() {
        3 => return (w, (6.0 / PI * w.sqrt().asin() - 2.0).max(0.0)),
        4..=11 => (
            -(0.459 * n - 2.273 - (1.0 - w).ln()).max(0.0).ln(),
            polynomial(&[0.5440, -0.39978, 0.025054, -0.0006714], n),
            polynomial(&[1.3822, -0.77857, 0.062767, -0.0020322], n),
        ),
        _ => (
            (1.0 - w).ln(),
            polynomial(&[-1.5861, -0.31082, -0.083751, 0.0038915], n.ln()),
            polynomial(&[-0.4803, -0.082676, 0.0030302], n.ln()),
        ),
    };
    (w, Normal::standard().sf((normalised - centre) / log_spread.exp()))
}

/// Those of the upper half of the values, from the largest down.
fn weights(count: usize) -> Vec<f64> {
    const CORRECTIONS: [[f64; 6]; 2] = [
        [0.0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056],
        [0.0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633],
    ];
    if count == 3 {
        return vec![FRAC_1_SQRT_2];
    }
    let score = |i| -Normal::standard().inverse_cdf((i as f64 + 0.625) / (count as f64 + 0.25));
    let mut scores: Vec<_> = (0..count / 2).map(score).collect();
    let squares = |values: &[f64]| 2.0 * values.iter().map(|value| value * value).sum::<f64>();
    let length = squares(&scores).sqrt();
    let (outer, inner) = scores.split_at_mut(if count > 5 { 2 } else { 1 });
    for (score, correction) in outer.iter_mut().zip(CORRECTIONS) {
        *score = *score / length + polynomial(&correction, (count as f64).sqrt().recip());
    }
    let factor = ((1.0 - squares(outer)) / squares(inner)).sqrt();
    inner.iter_mut().for_each(|score| *score *= factor);
    scores
}
