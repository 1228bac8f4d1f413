//! From totals to a domain's estimate, with its variance and design effect.
//!
//! A ratio `R = A / B` has, to first order, the variance of the total of `z = (a - R b) / B` within
//! the domain. After calibration `z` gives way to its residual from the regression on `x`, which is
//! not zero outside the domain (Deville and Särndal 1992).

use faer::{ColRef, Mat};

use super::cells::Sorted;
use super::design::{Design, Entries, Entry};
use super::pooled;
use super::totals::{Tally, Totals};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Statistic {
    /// Of an item's numerator.
    Total,
    /// A mean, if the item has no denominator.
    Ratio,
}

/// Where the variance comes from.
pub(crate) enum Variance<'a> {
    None,
    Taylor {
        design: Design,
        /// The design's number for each unit of the totals.
        places: Vec<u32>,
        /// Whether the design has a finite-population correction.
        finite: bool,
        /// For each calibration group, the inverse of the sum of `d h x'`.
        inverses: &'a [Mat<f64>],
    },
    /// The scale of each replicate.
    Replicates(Vec<f64>),
}

/// NaN stands for what cannot be estimated.
#[derive(Clone, Copy)]
pub(crate) struct Direct {
    pub estimate: f64,
    pub variance: f64,
    pub degrees: f64,
    pub design_effect: f64,
    pub rows: u64,
    pub dropped: u64,
    /// The sum of the weights.
    pub size: f64,
    /// Whether some replicate has no estimate, because it leaves the domain empty.
    pub lost_replicates: bool,
    pub overflowed: bool,
}

impl Direct {
    pub const UNSAMPLED: Self = Self {
        estimate: f64::NAN,
        variance: f64::NAN,
        degrees: f64::NAN,
        design_effect: f64::NAN,
        rows: 0,
        dropped: 0,
        size: 0.0,
        lost_replicates: false,
        overflowed: false,
    };

    /// The estimate of `factor` times as much.
    pub fn times(self, factor: f64) -> Self {
        Self { estimate: self.estimate * factor, variance: self.variance * factor * factor, ..self }
    }
}

pub(crate) struct Estimator<'a> {
    totals: &'a Totals,
    variance: &'a Variance<'a>,
    units: Sorted<'a>,
    replicates: Sorted<'a>,
    auxiliary: Sorted<'a>,
    instruments: Sorted<'a>,
}

impl<'a> Estimator<'a> {
    pub fn new(totals: &'a Totals, variance: &'a Variance<'a>) -> Self {
        let place = |unit: u32| match variance {
            Variance::Taylor { places, .. } => places[unit as usize],
            _ => unit,
        };
        Self {
            totals,
            variance,
            units: totals.units.sorted(place),
            replicates: totals.replicates.sorted(|zero| zero),
            auxiliary: totals.auxiliary.sorted(place),
            instruments: totals.instruments.sorted(|group| group),
        }
    }

    pub fn estimate(&self, domain: usize, item: usize, statistic: Statistic) -> Direct {
        let tally = &self.totals.tallies[domain * self.totals.items + item];
        let [a, b] = tally.totals();
        let (estimate, slopes) = match statistic {
            Statistic::Total => (a, [1.0, 0.0]),
            Statistic::Ratio => (tally.ratio(), [1.0 / b, -tally.ratio() / b]),
        };
        let Tally { rows, dropped, weight: size, .. } = *tally;
        let overflowed = !(a + b + size).is_finite();
        let mut direct = Direct { rows, dropped, size, overflowed, ..Direct::UNSAMPLED };
        if tally.rows == 0 || direct.overflowed || (statistic == Statistic::Ratio && b == 0.0) {
            return direct;
        }
        direct.estimate = estimate;

        let simple = self.simple_variance(tally, slopes);
        let (variance, degrees, one_cluster) = match self.variance {
            Variance::None => return direct,
            Variance::Taylor { design, inverses, .. } => {
                let entries = self.linearised(domain, item, slopes);
                let (degrees, one_cluster) = design.extent(&entries);
                let residuals = self.residuals(entries, domain, item, slopes, inverses);
                (design.variance(residuals), degrees, one_cluster)
            }
            Variance::Replicates(scales) => {
                let mut variance = 0.0;
                for (_, sums) in self.replicates.of(domain as u32) {
                    for (scale, sums) in
                        scales.iter().zip(sums[2 * item * scales.len()..].chunks(2))
                    {
                        match statistic {
                            Statistic::Total => variance += scale * (sums[0] - estimate).powi(2),
                            Statistic::Ratio if sums[1] == 0.0 => direct.lost_replicates = true,
                            Statistic::Ratio => {
                                variance += scale * (sums[0] / sums[1] - estimate).powi(2)
                            }
                        }
                    }
                }
                (variance, scales.len().min(tally.rows as usize) - 1, !tally.mixed)
            }
        };
        direct.overflowed = variance.is_infinite() || estimate.is_infinite();
        if variance.is_nan() || (one_cluster && statistic == Statistic::Ratio) {
            direct.lost_replicates = false;
            return direct;
        }
        // Equal values leave rounding, which must not pass for a variance.
        direct.variance = if variance.sqrt() <= 1e-13 * estimate.abs() { 0.0 } else { variance };
        direct.degrees = degrees.max(1) as f64;
        if simple > 0.0 {
            direct.design_effect = direct.variance / simple;
        }
        direct
    }

    /// The variance under simple random sampling of as many rows from the domain.
    fn simple_variance(&self, tally: &Tally, slopes: [f64; 2]) -> f64 {
        let rows = tally.rows as f64;
        let correction = match self.variance {
            Variance::Taylor { finite: true, .. } => 1.0 - rows / tally.weight,
            _ => 1.0,
        };
        correction * tally.weight.powi(2) * tally.variance(slopes) / (rows - 1.0)
    }

    /// The totals of `z` in the units where the domain has rows.
    fn linearised(&self, domain: usize, item: usize, slopes: [f64; 2]) -> Entries {
        let entry = |(unit, sums): (u32, &[f64])| {
            let sums = &sums[sums.len() / self.totals.items * item..];
            let one = Entry::of(unit, slopes[0] * sums[0] + slopes[1] * sums[1]);
            (sums[2] > 0.0).then(|| match self.totals.pooled {
                true => {
                    Entry { count: sums[2] as u32, spread: pooled::spread(sums, slopes), ..one }
                }
                false => one,
            })
        };
        self.units.of(domain as u32).filter_map(entry).collect()
    }

    /// Takes away what the calibration explains, in every unit of the groups that the domain meets.
    fn residuals(
        &self,
        mut entries: Entries,
        domain: usize,
        item: usize,
        slopes: [f64; 2],
        inverses: &[Mat<f64>],
    ) -> Entries {
        for (group, sums) in self.instruments.of(domain as u32) {
            let inverse = &inverses[group as usize];
            let sums = sums[2 * item * inverse.ncols()..].chunks(2).take(inverse.ncols());
            let products: Vec<_> =
                sums.map(|sums| slopes[0] * sums[0] + slopes[1] * sums[1]).collect();
            let coefficients: Vec<_> =
                (inverse * ColRef::from_slice(&products)).iter().copied().collect();
            let explained =
                |x: &[f64]| x.iter().zip(&coefficients).map(|(x, b)| x * b).sum::<f64>();
            entries
                .extend(self.auxiliary.of(group).map(|(unit, x)| Entry::of(unit, -explained(x))));
        }
        entries.sort_by_key(|entry| entry.unit);
        entries.dedup_by(|later, earlier| {
            earlier.total += if later.unit == earlier.unit { later.total } else { 0.0 };
            later.unit == earlier.unit
        });
        entries
    }
}
