//! The covariance matrix `V` of all direct estimates, at some values of the parameters.
//!
//! Each area has a block `R = Gamma + Psi`. Spatial effects add `sigma^2 Z Q^-1 Z'`, where `Z` repeats
//! an area's effect over its values. With the sparse `M = Q + sigma^2 Z' R^-1 Z`,
//!
//! ```text
//! V^-1 = R^-1 - sigma^2 R^-1 Z M^-1 Z' R^-1,        det V = det R  det M / det Q
//! ```
//!
//! Every area has a row for each period or response. Those with no direct estimate are zero in `R^-1`.

use faer::{Mat, MatRef};

use super::{Graph, Structure};
use crate::mixed::product;
use crate::numeric::cholesky::{invert, ordered_factor};
use crate::numeric::kernels::{column, packed_index, packed_len};
use crate::numeric::sparse::Factor;

/// The sampling errors.
#[derive(Debug)]
pub(super) struct Noise {
    pub observed: Vec<bool>,
    /// Each area's `Psi`, packed. It is zero where there is no direct estimate.
    pub blocks: Vec<f64>,
}

pub(super) struct Covariance<'a> {
    noise: &'a Noise,
    /// `Gamma`.
    within: Mat<f64>,
    /// Each area's `R^-1`, row by row.
    inverses: Vec<f64>,
    /// Their row sums.
    loads: Vec<f64>,
    spatial: Option<Spatial<'a>>,
    pub log_determinant: f64,
}

struct Spatial<'a> {
    graph: &'a Graph,
    variance: f64,
    rho: f64,
    q: Factor<'a>,
    m: Factor<'a>,
}

/// The effects that some residuals imply.
pub(super) struct Solution {
    /// `V^-1` times the residuals.
    pub weighted: Mat<f64>,
    /// The residuals less the spatial effects.
    rest: Mat<f64>,
    /// Those effects over `sigma^2`, by area.
    spatial: Mat<f64>,
}

/// Multiplies the rows of each area by a matrix, of which `entry(area, s, t)` gives the entries.
#[inline(always)]
fn by_area(
    values: MatRef<'_, f64>,
    size: usize,
    entry: impl Fn(usize, usize, usize) -> f64,
) -> Mat<f64> {
    let mut results = Mat::zeros(values.nrows(), values.ncols());
    for j in 0..values.ncols() {
        let areas = results
            .col_as_slice_mut(j)
            .chunks_exact_mut(size)
            .zip(column(values, j).chunks_exact(size));
        for (area, (results, values)) in areas.enumerate() {
            for (s, result) in results.iter_mut().enumerate() {
                *result =
                    values.iter().enumerate().map(|(t, value)| entry(area, s, t) * value).sum();
            }
        }
    }
    results
}

impl<'a> Covariance<'a> {
    /// `None` if it is not positive definite.
    pub fn new(structure: &'a Structure, noise: &'a Noise, values: &[f64]) -> Option<Self> {
        let (size, within) = (structure.size(), structure.within(values));
        let mut inverses = Vec::with_capacity(noise.observed.len() * size);
        let (mut block, mut log_determinant) = (vec![0.0; packed_len(size)], 0.0);
        for (area, observed) in noise.observed.chunks(size).enumerate() {
            fill_block(&mut block, noise, area, Some(&within));
            (0..size).filter(|&s| !observed[s]).for_each(|s| block[packed_index(s, s)] = 1.0);
            let mut factor = ordered_factor(&block, size, |_| 0.0);
            log_determinant += (0..size).map(|s| 2.0 * factor[(s, s)].ln()).sum::<f64>();
            invert(&mut factor);
            let start = inverses.len();
            inverses.resize(start + size * size, 0.0);
            for k in (0..size).filter(|&k| observed[k]) {
                let column = &factor.col_as_slice(k)[..=k];
                for (row, a) in inverses[start..].chunks_exact_mut(size).zip(column) {
                    row.iter_mut().zip(column).for_each(|(entry, b)| *entry += a * b);
                }
            }
        }
        let loads: Vec<f64> = inverses.chunks(size).map(|row| row.iter().sum()).collect();
        let mut spatial = None;
        if let Some(graph) = &structure.graph {
            let (variance, rho) = (values[0], values[1]);
            let load = |area: usize| variance * loads[area * size..][..size].iter().sum::<f64>();
            let (q, m) = (graph.factor(rho, |_| 0.0)?, graph.factor(rho, load)?);
            log_determinant += m.log_determinant() - q.log_determinant();
            spatial = Some(Spatial { graph, variance, rho, q, m });
        }
        let covariance = Self { noise, within, inverses, loads, spatial, log_determinant };
        log_determinant.is_finite().then_some(covariance)
    }

    fn size(&self) -> usize {
        self.within.nrows()
    }

    /// Each area's sum of its rows, with these weights.
    fn sum_by_area(&self, values: MatRef<'_, f64>, weight: impl Fn(usize) -> f64) -> Mat<f64> {
        let size = self.size();
        Mat::from_fn(values.nrows() / size, values.ncols(), |area, j| {
            (area * size..(area + 1) * size).map(|row| weight(row) * values[(row, j)]).sum()
        })
    }

    /// Adds a multiple of each area's value to its rows.
    fn add_by_area(&self, rows: &mut Mat<f64>, multiple: f64, of_areas: MatRef<'_, f64>) {
        for j in 0..of_areas.ncols() {
            for (rows, value) in
                rows.col_as_slice_mut(j).chunks_mut(self.size()).zip(column(of_areas, j))
            {
                rows.iter_mut().for_each(|row| *row += multiple * value);
            }
        }
    }

    pub fn solve(&self, residuals: MatRef<'_, f64>) -> Solution {
        let (size, mut rest, mut spatial) = (self.size(), residuals.to_owned(), Mat::new());
        if let Some(Spatial { variance, m, .. }) = &self.spatial {
            spatial = self.sum_by_area(residuals, |row| self.loads[row]);
            m.solve(spatial.as_mut());
            self.add_by_area(&mut rest, -variance, spatial.as_ref());
        }
        let weighted =
            by_area(rest.as_ref(), size, |area, s, t| self.inverses[(area * size + s) * size + t]);
        Solution { weighted, rest, spatial }
    }

    /// `residuals' V^-1 residuals`, packed, as a sum of squares in which nothing cancels.
    pub fn products(&self, solution: &Solution) -> Vec<f64> {
        let mut products = product(solution.rest.transpose(), solution.weighted.as_ref());
        if let Some(Spatial { graph, variance, rho, .. }) = self.spatial {
            let filtered = graph.filter(rho, false, solution.spatial.as_ref());
            products += product(filtered.transpose(), filtered.as_ref()) * variance;
        }
        (0..products.nrows())
            .flat_map(|i| (0..=i).map(move |j| (i, j)))
            .map(|entry| products[entry])
            .collect()
    }

    /// The predicted effects in every row.
    pub fn effects(&self, solution: &Solution) -> Mat<f64> {
        let mut effects =
            by_area(solution.weighted.as_ref(), self.size(), |_, s, t| self.within[(s, t)]);
        let variance = self.spatial.as_ref().map_or(0.0, |spatial| spatial.variance);
        self.add_by_area(&mut effects, variance, solution.spatial.as_ref());
        effects
    }

    /// `g1`: the variance of the effects in every row, given the residuals.
    pub fn variances(&self) -> Vec<f64> {
        let size = self.size();
        let spatial =
            self.spatial.as_ref().map(|spatial| (spatial.variance, spatial.m.inverse_diagonal()));
        let variance = |row: usize| {
            let (area, gamma) = (row / size, self.within.col_as_slice(row % size));
            let dot = |values: &[f64]| values.iter().zip(gamma).map(|(a, b)| a * b).sum::<f64>();
            let rows = self.inverses[area * size * size..].chunks(size).zip(gamma);
            let own = gamma[row % size] - rows.map(|(row, gamma)| gamma * dot(row)).sum::<f64>();
            let left = 1.0 - dot(&self.loads[area * size..]);
            own + spatial.as_ref().map_or(0.0, |(variance, m)| left * left * variance * m[area])
        };
        (0..self.loads.len()).map(variance).collect()
    }

    /// The variance of the effects in every row, before the residuals.
    pub fn priors(&self) -> Vec<f64> {
        let (size, spatial) = (self.size(), self.spatial.as_ref());
        let spatial = spatial.map(|spatial| (spatial.variance, spatial.q.inverse_diagonal()));
        let of_area =
            |area: usize| spatial.as_ref().map_or(0.0, |(variance, q)| variance * q[area]);
        (0..self.loads.len())
            .map(|row| self.within[(row % size, row % size)] + of_area(row / size))
            .collect()
    }

    /// The entry of `V^-1` in two rows of one area.
    pub fn precision(&self) -> impl Fn(usize, usize) -> f64 {
        let (size, spatial) = (self.size(), self.spatial.as_ref());
        let spatial = spatial.map(|spatial| (spatial.variance, spatial.m.inverse_diagonal()));
        move |a, b| {
            let shared = spatial.as_ref().map_or(0.0, |(variance, m)| variance * m[a / size]);
            self.inverses[a * size + b % size] - shared * self.loads[a] * self.loads[b]
        }
    }

    /// `V` times values that are zero in the rows with no direct estimate. The result is not.
    pub fn multiply(&self, values: MatRef<'_, f64>) -> Mat<f64> {
        let (size, blocks) = (self.size(), &self.noise.blocks);
        let entry =
            |area, s, t| self.within[(s, t)] + blocks[area * packed_len(size) + packed_index(s, t)];
        let mut results = by_area(values, size, entry);
        if let Some(Spatial { variance, q, .. }) = &self.spatial {
            let mut sums = self.sum_by_area(values, |_| 1.0);
            q.solve(sums.as_mut());
            self.add_by_area(&mut results, *variance, sums.as_ref());
        }
        results
    }

    /// From independent standard values to ones that have the covariance of the chosen parts. The
    /// spatial effects take one for each area, and the others one for each row.
    pub fn correlate(
        &self,
        parts: Parts,
        of_areas: MatRef<'_, f64>,
        of_rows: MatRef<'_, f64>,
    ) -> Mat<f64> {
        let (size, mut block) = (self.size(), vec![0.0; packed_len(self.size())]);
        let mut factor = |area: usize| {
            match parts {
                Parts::Effects => (0..size * size).for_each(|k| {
                    block[packed_index(k / size, k % size)] = self.within[(k / size, k % size)];
                }),
                Parts::Errors => fill_block(&mut block, self.noise, area, None),
                Parts::Both => fill_block(&mut block, self.noise, area, Some(&self.within)),
            }
            ordered_factor(&block, size, |j| 1e-14 * block[packed_index(j, j)])
        };
        let mut factors = Vec::with_capacity(self.inverses.len());
        (0..self.loads.len() / size).for_each(|area| {
            factors.extend(factor(area).col_iter().flat_map(|c| c.iter().copied()))
        });
        let mut results =
            by_area(of_rows, size, |area, s, t| factors[(area * size + s) * size + t]);
        if let Some(Spatial { graph, variance, rho, q, .. }) =
            self.spatial.as_ref().filter(|_| parts != Parts::Errors)
        {
            let mut effects = graph.filter(*rho, true, of_areas);
            q.solve(effects.as_mut());
            self.add_by_area(&mut results, variance.sqrt(), effects.as_ref());
        }
        results
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Parts {
    Effects,
    Errors,
    /// In the rows with a direct estimate.
    Both,
}

/// An area's `Psi`, with any `Gamma` added, and zeros in the rows with no direct estimate.
fn fill_block(block: &mut [f64], noise: &Noise, area: usize, within: Option<&Mat<f64>>) {
    block.copy_from_slice(&noise.blocks[area * block.len()..][..block.len()]);
    let Some(within) = within else { return };
    let observed = &noise.observed[area * within.nrows()..][..within.nrows()];
    for s in (0..observed.len()).filter(|&s| observed[s]) {
        (0..=s).filter(|&t| observed[t]).for_each(|t| block[packed_len(s) + t] += within[(s, t)]);
    }
}
