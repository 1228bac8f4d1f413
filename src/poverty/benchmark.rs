//! Makes the additive indicators of each region agree with its direct estimates.
//!
//! The headcount is a share of the units, the gap a share of the headcount, and the severity a share
//! of the gap. In turn, each share has its odds multiplied by one factor in all cells of a region. So
//! no rate passes 1, or the rate before it. The mean of a transformed response is multiplied, and any
//! other is shifted.

use super::pass::Count;
use super::sums::{PerUnit, TOTAL, add_values, poverty};
use crate::error::Result;
use crate::numeric::search::root;

pub(crate) struct Benchmark {
    pub regions: Vec<Region>,
    /// Whether the response has a transform.
    pub multiply: bool,
}

/// A region's cells, and its part of the sample.
pub(crate) struct Region {
    pub cells: Vec<usize>,
    pub rows: Vec<usize>,
    /// They are positive.
    pub weights: Vec<f64>,
    pub lines: Vec<PerUnit<Vec<f64>>>,
}

impl Region {
    /// The weighted mean of each sum's terms, given the sample's response.
    fn direct(&self, y: &[f64]) -> Vec<f64> {
        let values: Vec<_> = self.rows.iter().map(|&row| y[row]).collect();
        let lines: Vec<_> = self.lines.iter().map(|line| line.slice(0..values.len())).collect();
        let (mut sums, weight) =
            (vec![0.0; poverty(lines.len())], self.weights.iter().sum::<f64>());
        add_values(&mut sums, &values, &self.weights, &lines);
        sums.iter().map(|sum| sum / weight).collect()
    }

    /// Whether its sampled units are all on one side of some line.
    pub fn is_one_sided(&self, y: &[f64]) -> bool {
        let direct = self.direct(y);
        (0..self.lines.len())
            .any(|line| direct[poverty(line)] == 0.0 || direct[poverty(line)] > 1.0 - 1e-12)
    }
}

impl Benchmark {
    /// Changes the `sums` of the `cells`, given the sample's response.
    pub(super) fn apply(&self, sums: &mut [f64], cells: &[Count], y: &[f64]) -> Result<()> {
        for region in &self.regions {
            let (direct, width) = (region.direct(y), poverty(region.lines.len()));
            let sizes: Vec<_> = region.cells.iter().map(|&cell| cells[cell].size).collect();
            let size: f64 = sizes.iter().sum();
            // The sums that the next ones are shares of, before their change and after.
            let mut wholes = (vec![], vec![]);
            for j in [TOTAL].into_iter().chain(poverty(0)..width).filter(|_| size > 0.0) {
                if j == TOTAL || (j - poverty(0)).is_multiple_of(3) {
                    wholes = (sizes.clone(), sizes.clone());
                }
                let old: Vec<_> = region.cells.iter().map(|cell| sums[cell * width + j]).collect();
                let target = direct[j] * size;
                let shifted =
                    if j == TOTAL { None } else { shift_odds(&old, &wholes, &sizes, target)? };
                let new = shifted
                    .unwrap_or_else(|| linear(&old, &sizes, target, j != TOTAL || self.multiply));
                region.cells.iter().zip(&new).for_each(|(cell, &sum)| sums[cell * width + j] = sum);
                wholes = (old, new);
            }
        }
        Ok(())
    }
}

/// Sums that add up to the target: by a factor if that is wanted and positive, or else by a shift.
fn linear(sums: &[f64], sizes: &[f64], target: f64, multiply: bool) -> Vec<f64> {
    let (current, size) = (sums.iter().sum::<f64>(), sizes.iter().sum::<f64>());
    let (factor, offset) = match multiply && current > 0.0 && target >= 0.0 {
        true => (target / current, 0.0),
        false => (1.0, (target - current) / size),
    };
    sums.iter().zip(sizes).map(|(sum, size)| factor * sum + offset * size).collect()
}

/// `None` if the sums are no shares, as the gaps of negative incomes need not be.
fn shift_odds(
    sums: &[f64],
    (before, after): &(Vec<f64>, Vec<f64>),
    sizes: &[f64],
    target: f64,
) -> Result<Option<Vec<f64>>> {
    let most: f64 = after.iter().sum();
    let exceeds = |i: usize| sums[i] > before[i] + 1e-4 * sizes[i];
    if target > most * (1.0 + 1e-12) || (0..sums.len()).any(exceeds) {
        return Ok(None);
    }
    // Every share must be able to move, and a rounded one may be just out of range.
    let share = |i: usize| if before[i] > 0.0 { sums[i] / before[i] } else { 0.0 };
    let shares: Vec<_> = (0..sums.len()).map(|i| share(i).clamp(1e-30, 1.0 - 1e-15)).collect();
    let shifted = |shift: f64| {
        let factor = shift.exp();
        shares.iter().zip(after).map(move |(p, whole)| whole * factor * p / (1.0 - p + factor * p))
    };
    let excess = |shift| shifted(shift).sum::<f64>() - target;
    Ok(Some(match (excess(-REACH) >= 0.0, excess(REACH) <= 0.0) {
        (true, _) => vec![0.0; sums.len()],
        (_, true) => after.clone(),
        _ => shifted(root(|shift| Ok(excess(shift)), (-REACH, REACH), 1e-13)?).collect(),
    }))
}

/// A change in the log-odds that takes any share to 0 or 1.
const REACH: f64 = 120.0;
