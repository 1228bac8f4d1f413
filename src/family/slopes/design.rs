//! The columns of such a model, in bases that suit a search, and each area's products of them.

use faer::{Mat, MatRef};

use crate::error::{Error, Result};
use crate::mixed::{Likelihood, product};
use crate::numeric::kernels::{column, sum_of, vectorised};
use crate::numeric::parallel::map_reduce;
use crate::unit::clustered::Clustered;

#[derive(Clone)]
pub(crate) struct Structure {
    /// The terms with random slopes.
    pub slopes: Vec<usize>,
    /// The term of a spline, and its most knots.
    pub spline: Option<(usize, usize)>,
    pub likelihood: Likelihood,
}

impl Structure {
    /// The terms of `z`.
    pub(super) fn random(&self) -> impl Iterator<Item = usize> + Clone {
        [0].into_iter().chain(self.slopes.iter().copied())
    }
}

pub(super) struct Design {
    pub data: Clustered,
    pub structure: Structure,
    /// At quantiles of the covariate's distinct values, about its origin.
    knots: Vec<f64>,
    /// What a spline coefficient of 1 in `x` is for the truncated line itself.
    pub spline_unit: f64,
    /// From the terms and the truncated lines to `x`: the orthonormal terms, and what they leave of the lines.
    pub basis: Mat<f64>,
    pub x: Mat<f64>,
    /// The standardised `z`, and the standard deviations that it was divided by.
    pub z: Mat<f64>,
    scales: Vec<f64>,
    /// `x'x`. Then each area's `Z'Z` and `Z'x`, flat and by column.
    pub xx: Mat<f64>,
    pub zz: Vec<f64>,
    pub zx: Vec<f64>,
}

impl Design {
    pub fn new(data: Clustered, structure: Structure) -> Result<Self> {
        let (terms, count, mut basis) = (data.terms.len(), data.y.len() as f64, data.basis()?);
        let knots = structure.spline.map_or(Ok(vec![]), |(term, most)| {
            knots(data.x.col_as_slice(term), most, &data.terms[term])
        })?;
        let scales =
            structure.random().map(|term| data.x.col(term).norm_l2() / count.sqrt()).collect();
        let empty = Mat::new;
        let mut design = Self {
            data,
            structure,
            knots,
            spline_unit: 1.0,
            basis: empty(),
            x: empty(),
            z: empty(),
            scales,
            xx: empty(),
            zz: vec![],
            zx: vec![],
        };
        let (x, lines) = (design.data.matrix(), design.knots.len());
        if lines > 0 {
            let truncated = design.lines(x);
            let explained =
                &basis * (basis.transpose() * product(x.transpose(), truncated.as_ref()));
            let unit = count.sqrt() / (truncated - x * &explained).norm_l2();
            basis.resize_with(terms + lines, terms + lines, |i, j| match (i < terms, j < terms) {
                (true, _) => -explained[(i, j - terms)] * unit,
                (false, _) => f64::from(i == j) * unit,
            });
            design.spline_unit = unit;
        }
        design.basis = basis;
        (design.x, design.z) = design.columns(design.data.matrix());
        design.xx = product(design.x.transpose(), design.x.as_ref());
        (design.zz, design.zx) =
            (design.products(design.z.as_ref()), design.products(design.x.as_ref()));
        Ok(design)
    }

    fn lines(&self, rows: MatRef<'_, f64>) -> Mat<f64> {
        let term = self.structure.spline.map_or(0, |spline| spline.0);
        Mat::from_fn(rows.nrows(), self.knots.len(), |i, k| {
            (rows[(i, term)] - self.knots[k]).max(0.0)
        })
    }

    /// `x` and `z` of some rows of the terms.
    pub fn columns(&self, rows: MatRef<'_, f64>) -> (Mat<f64>, Mat<f64>) {
        let (of_terms, of_lines) = self.basis.split_at_row(rows.ncols());
        let mut x = product(rows, of_terms);
        if !self.knots.is_empty() {
            x += product(self.lines(rows).as_ref(), of_lines);
        }
        let terms: Vec<_> = self.structure.random().collect();
        (x, Mat::from_fn(rows.nrows(), terms.len(), |i, j| rows[(i, terms[j])] / self.scales[j]))
    }

    /// Each area's `Z'` times some columns.
    fn products(&self, columns: MatRef<'_, f64>) -> Vec<f64> {
        let of_rows = |rows: std::ops::Range<usize>| {
            let first = |row: usize| self.data.ends.partition_point(|&end| end <= row);
            let areas = first(rows.start)..first(rows.end);
            vectorised(
                #[inline(always)]
                || {
                    let mut sums =
                        Vec::with_capacity(areas.len() * columns.ncols() * self.z.ncols());
                    for range in areas.map(|area| self.data.range(area)) {
                        for k in 0..columns.ncols() * self.z.ncols() {
                            let (z, other) = (
                                self.z.col_as_slice(k % self.z.ncols()),
                                column(columns, k / self.z.ncols()),
                            );
                            sums.push(sum_of(&z[range.clone()], &other[range.clone()], |a, b| {
                                a * b
                            }));
                        }
                    }
                    sums
                },
            )
        };
        map_reduce(columns.nrows(), of_rows, |mut all, more| {
            all.extend(more);
            all
        })
    }

    pub fn by_area(&self, values: &[f64]) -> Vec<f64> {
        self.products(faer::ColRef::from_slice(values).as_mat())
    }

    /// The matrix that takes the effects on `z` to those on the user's own terms.
    pub fn effects_back(&self) -> Mat<f64> {
        let origin: Vec<_> = self.structure.random().map(|term| self.data.origin[term]).collect();
        let change = crate::mixed::uncentring(&origin);
        Mat::from_fn(origin.len(), origin.len(), |i, j| change[(i, j)] / self.scales[j])
    }
}

/// No more than one for every four distinct values (Ruppert 2002).
fn knots(values: &[f64], most: usize, term: &str) -> Result<Vec<f64>> {
    let mut distinct = values.to_vec();
    distinct.sort_unstable_by(f64::total_cmp);
    distinct.dedup();
    match most.min(distinct.len() / 4) {
        0 => Err(Error::data(
            term,
            "has fewer than four distinct values, too few for a spline; make it text",
        )),
        count => Ok((1..=count)
            .map(|k| crate::numeric::kernels::quantile(&distinct, k as f64 / (count + 1) as f64))
            .collect()),
    }
}
