//! The indicators of one population that are not sums over its units.

use crate::numeric::kernels::{sum_of, vectorised};
use crate::numeric::sorting::Sorter;
use crate::numeric::special::{exp_m1, ln};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Statistic {
    /// The least value at which the distribution function reaches this share. If it is the share
    /// exactly, as for the median of an even number, the midpoint of that value and the next.
    Quantile(f64),
    Gini,
    /// What the richest fifth have, over what the poorest fifth have.
    QuintileShare,
    /// The generalised entropy with this exponent, among the positive values.
    Entropy(f64),
}

/// A value with its weight.
trait Unit: Copy + Default {
    fn value(&self) -> f64;
    fn weight(&self) -> f64;

    /// The weighted sum of the differences between all pairs of sorted units, whose weight is `size`.
    #[inline(always)]
    fn spread(units: &[Self], size: f64) -> f64 {
        let (mut below, mut sum) = (0.0, 0.0);
        for unit in units {
            sum += unit.weight() * unit.value() * (2.0 * below + unit.weight() - size);
            below += unit.weight();
        }
        sum
    }
}

impl Unit for f64 {
    #[inline(always)]
    fn value(&self) -> f64 {
        *self
    }

    #[inline(always)]
    fn weight(&self) -> f64 {
        1.0
    }

    /// No rank waits for the one before it.
    #[inline(always)]
    fn spread(units: &[Self], size: f64) -> f64 {
        let (mut factors, mut sum) =
            (std::array::from_fn::<_, 128, _>(|i| (2 * i + 1) as f64 - size), 0.0);
        for units in units.chunks(128) {
            sum += sum_of(units, &factors[..units.len()], |value, factor| value * factor);
            factors.iter_mut().for_each(|factor| *factor += 256.0);
        }
        sum
    }
}

impl Unit for (f64, f64) {
    #[inline(always)]
    fn value(&self) -> f64 {
        self.0
    }

    #[inline(always)]
    fn weight(&self) -> f64 {
        self.1
    }
}

/// Keeps its memory from one population to the next.
#[derive(Default)]
pub(super) struct Evaluator {
    values: Sorter<f64>,
    pairs: Vec<(f64, f64)>,
    sorted_pairs: Sorter<(f64, f64)>,
    terms: Vec<f64>,
}

impl Evaluator {
    /// Adds each statistic to its sum, or NaN if it is not defined. `weighted` is whether any weight
    /// differs from 1.
    pub fn add(
        &mut self,
        sums: &mut [f64],
        statistics: &[Statistic],
        (values, weights): (&[f64], &[f64]),
        weighted: bool,
    ) {
        let ranked = statistics.iter().any(|statistic| !matches!(statistic, Statistic::Entropy(_)));
        vectorised(
            #[inline(always)]
            || {
                let size = sum_of(weights, weights, |weight, _| weight);
                let total = sum_of(values, weights, |value, weight| weight * value);
                if ranked && weighted {
                    let Self { pairs, sorted_pairs: sorter, .. } = self;
                    pairs.clear();
                    pairs.extend(values.iter().copied().zip(weights.iter().copied()));
                    pairs.retain(|pair| pair.1 > 0.0);
                    Sorted { units: sorter.sort(pairs, Unit::value), size, total }
                        .add(sums, statistics);
                } else if ranked {
                    let units = self.values.sort(values, Unit::value);
                    Sorted { units, size, total }.add(sums, statistics);
                }
                for (sum, statistic) in sums.iter_mut().zip(statistics) {
                    if let Statistic::Entropy(exponent) = *statistic {
                        *sum += entropy(exponent, values, weights, &mut self.terms);
                    }
                }
            },
        );
    }
}

pub(crate) fn median(values: &[f64], weights: &[f64]) -> f64 {
    let mut median = [0.0];
    Evaluator::default().add(&mut median, &[Statistic::Quantile(0.5)], (values, weights), true);
    median[0]
}

/// Units of positive weight, in increasing order.
struct Sorted<'a, T> {
    units: &'a [T],
    size: f64,
    total: f64,
}

impl<T: Unit> Sorted<'_, T> {
    #[inline(always)]
    fn add(&self, sums: &mut [f64], statistics: &[Statistic]) {
        for (sum, statistic) in sums.iter_mut().zip(statistics) {
            *sum += match *statistic {
                Statistic::Quantile(share) => self.quantile(share),
                Statistic::Gini => self.gini(),
                Statistic::QuintileShare => {
                    let poorest = self.of_a_fifth(self.units.iter());
                    let ratio = self.of_a_fifth(self.units.iter().rev()) / poorest;
                    if poorest > 0.0 { ratio } else { f64::NAN }
                }
                Statistic::Entropy(_) => 0.0,
            };
        }
    }

    fn quantile(&self, share: f64) -> f64 {
        let (mut missing, rounding) = (share * self.size, 1e-12 * self.size);
        for (i, unit) in self.units.iter().enumerate() {
            missing -= unit.weight();
            match self.units.get(i + 1) {
                Some(_) if missing > rounding => {}
                Some(next) if missing > -rounding => return unit.value().midpoint(next.value()),
                _ => return unit.value(),
            }
        }
        f64::NAN
    }

    #[inline(always)]
    fn gini(&self) -> f64 {
        let sum = T::spread(self.units, self.size);
        if self.total > 0.0 { sum / self.size / self.total } else { f64::NAN }
    }

    /// The total of the first fifth of the weight. The unit at its edge counts in part.
    fn of_a_fifth<'u>(&self, units: impl Iterator<Item = &'u T>) -> f64
    where
        T: 'u,
    {
        let parts = units.scan(self.size / 5.0, |left, unit| {
            let weight = unit.weight().min(*left);
            *left -= weight;
            (weight > 0.0).then(|| weight * unit.value())
        });
        parts.sum()
    }
}

/// `mean((r^a - 1) / (a (a - 1)))` of the values `r` over their mean, with its limits at 0 and 1.
#[inline(always)]
fn entropy(a: f64, values: &[f64], weights: &[f64], terms: &mut Vec<f64>) -> f64 {
    let size = sum_of(values, weights, |value, weight| if value > 0.0 { weight } else { 0.0 });
    let inverse = size / sum_of(values, weights, |value, weight| weight * value.max(0.0));
    // The mean of `r` is 1, so the mean of `r^a - 1` is also that of `r (r^(a - 1) - 1)`.
    let (power, divisor) = if a < 0.5 { (a, a - 1.0) } else { (a - 1.0, a) };
    terms.resize(values.len(), 0.0);
    for (term, &value) in terms.iter_mut().zip(values) {
        let (ratio, log) = (value * inverse, ln(value * inverse));
        let quotient = if power == 0.0 { log } else { exp_m1(power * log) / power };
        let weighted = if a < 0.5 { quotient } else { ratio * quotient };
        *term = if value > 0.0 { weighted } else { 0.0 };
    }
    sum_of(terms, weights, |term, weight| weight * term) / size / divisor
}
