//! The weighted sums from which the additive indicators follow.
//!
//! They are that of `y`, that of the probability which the transform cuts off, and for each line
//! `z` those of `((z - y) / z)^k` over the units below it, where `k` is 0, 1 and 2.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::numeric::kernels::{sum_of, vectorised};

pub(super) const TOTAL: usize = 0;
pub(super) const CUT: usize = 1;

/// The place of a line's first sum, and so the number of sums if there are that many lines.
pub(super) const fn poverty(line: usize) -> usize {
    2 + 3 * line
}

/// The most units that are summed in one step.
pub(super) const RUN: usize = 1024;

pub(super) static ONES: [f64; RUN] = [1.0; RUN];

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum PerUnit<T> {
    Same(f64),
    Each(T),
}

impl<T> PerUnit<T> {
    pub fn same(&self) -> Option<f64> {
        if let Self::Same(value) = self { Some(*value) } else { None }
    }

    pub fn each(&self) -> Option<&T> {
        if let Self::Each(values) = self { Some(values) } else { None }
    }
}

impl PerUnit<Vec<f64>> {
    pub fn slice(&self, units: Range<usize>) -> PerUnit<&[f64]> {
        match self {
            Self::Same(value) => PerUnit::Same(*value),
            Self::Each(values) => PerUnit::Each(&values[units]),
        }
    }

    pub fn gather(&self, units: impl Iterator<Item = usize>) -> Self {
        match self {
            Self::Same(value) => Self::Same(*value),
            Self::Each(values) => Self::Each(units.map(|unit| values[unit]).collect()),
        }
    }
}

impl<'a> PerUnit<&'a [f64]> {
    /// A value for each unit. `room` has a place for each.
    pub fn each_in(self, room: &'a mut [f64]) -> &'a [f64] {
        match self {
            Self::Same(value) => {
                room.fill(value);
                room
            }
            Self::Each(values) => values,
        }
    }

    #[inline(always)]
    pub fn at(&self, unit: usize) -> f64 {
        match self {
            Self::Same(value) => *value,
            Self::Each(values) => values[unit],
        }
    }
}

/// Adds units whose values are known.
pub(super) fn add_values(
    sums: &mut [f64],
    values: &[f64],
    weights: &[f64],
    lines: &[PerUnit<&[f64]>],
) {
    vectorised(
        #[inline(always)]
        || {
            sums[TOTAL] += sum_of(values, &weights[..values.len()], |y, weight| weight * y);
            for (sums, line) in sums[poverty(0)..].as_chunks_mut().0.iter_mut().zip(lines) {
                match *line {
                    PerUnit::Same(line) => add_poor(sums, values, weights, line),
                    PerUnit::Each(lines) => {
                        let shares: Vec<_> = values.iter().zip(lines).map(|(y, z)| y / z).collect();
                        add_poor(sums, &shares, weights, 1.0);
                    }
                }
            }
        },
    );
}

/// Adds known values to the three sums of a line.
#[inline(always)]
pub(super) fn add_poor(sums: &mut [f64; 3], values: &[f64], weights: &[f64], line: f64) {
    let (weights, inverse) = (&weights[..values.len()], line.recip());
    let gap = |y: f64| (line - y).max(0.0) * inverse;
    sums[0] += sum_of(values, weights, |y, weight| if y < line { weight } else { 0.0 });
    sums[1] += sum_of(values, weights, |y, weight| weight * gap(y));
    sums[2] += sum_of(values, weights, |y, weight| weight * gap(y) * gap(y));
}
