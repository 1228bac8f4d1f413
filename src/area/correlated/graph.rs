//! Areas' neighbours, and the precision `Q = (I - rho W)' (I - rho W)` of their effects.

use faer::{Mat, MatRef};

use crate::error::Result;
use crate::numeric::kernels::column;
use crate::numeric::sparse::{Factor, Pattern, too_dense};

/// The pairs of areas that may have a neighbour in common.
const MOST_PAIRS: usize = 50_000_000;

#[derive(Debug)]
pub(crate) struct Graph {
    /// The rows of `W`, each of which adds up to 1 or is empty.
    rows: Vec<Vec<(usize, f64)>>,
    pattern: Pattern,
    /// The multiples of `rho` and of its square in each entry of `Q`, and its area if it is diagonal.
    entries: Vec<(f64, f64, Option<usize>)>,
}

impl Graph {
    /// Each area's neighbours, which are other areas, with their positive weights.
    pub fn new(mut rows: Vec<Vec<(usize, f64)>>) -> Result<Self> {
        if rows.iter().map(|row| row.len() * row.len() / 2).sum::<usize>() > MOST_PAIRS {
            return Err(too_dense());
        }
        let mut terms = Vec::new();
        for (area, row) in rows.iter_mut().enumerate() {
            row.sort_unstable_by_key(|link| link.0);
            let total: f64 = row.iter().map(|link| link.1).sum();
            row.iter_mut().for_each(|link| link.1 /= total);
            terms.push(((area, area), 0.0, 0.0));
            for (k, &(neighbour, weight)) in row.iter().enumerate() {
                terms.push(((area.max(neighbour), area.min(neighbour)), -weight, 0.0));
                terms.extend(
                    row[..=k].iter().map(|&(other, w)| ((neighbour, other), 0.0, weight * w)),
                );
            }
        }
        terms.sort_by_key(|term| term.0);
        let entry = |terms: &[((usize, usize), f64, f64)]| {
            let ((j, i), sums) =
                (terms[0].0, terms.iter().fold((0.0, 0.0), |s, t| (s.0 + t.1, s.1 + t.2)));
            ((j, i), (sums.0, sums.1, (i == j).then_some(i)))
        };
        let (places, entries): (Vec<_>, _) = terms.chunk_by(|a, b| a.0 == b.0).map(entry).unzip();
        Ok(Self { pattern: Pattern::new(rows.len(), &places)?, rows, entries })
    }

    /// Of `Q`, with something added to each area's diagonal entry.
    pub(super) fn factor(&self, rho: f64, added: impl Fn(usize) -> f64) -> Option<Factor<'_>> {
        let value = |&(once, twice, area): &(f64, f64, Option<usize>)| {
            rho * (once + rho * twice) + area.map_or(0.0, |area| 1.0 + added(area))
        };
        self.pattern.factor(&self.entries.iter().map(value).collect::<Vec<_>>())
    }

    /// `I - rho W`, or its transpose, times some values.
    pub(super) fn filter(&self, rho: f64, transposed: bool, values: MatRef<'_, f64>) -> Mat<f64> {
        let mut filtered = values.to_owned();
        for j in 0..values.ncols() {
            let (values, filtered) = (column(values, j), filtered.col_as_slice_mut(j));
            for (area, row) in self.rows.iter().enumerate() {
                for &(neighbour, weight) in row {
                    let (to, from) = if transposed { (neighbour, area) } else { (area, neighbour) };
                    filtered[to] -= rho * weight * values[from];
                }
            }
        }
        filtered
    }
}
