//! A sample held area by area, and a population in the same terms.

use std::ops::Range;
use std::sync::Arc;

use faer::{Col, ColRef, Mat, MatRef};

use crate::error::{Error, Result, counted};
use crate::mixed::{Combinations, Design, Outcome, product};
use crate::moments::{Moments, Products};
use crate::numeric::kernels::{add_cross_product, packed_len, sum_of};

use super::sample::Sample;

#[derive(Clone, Debug)]
pub(crate) struct Clustered {
    pub terms: Vec<String>,
    /// What has been subtracted from each term: its mean, and zero for the intercept.
    pub origin: Vec<f64>,
    /// A column for each term.
    pub x: Arc<Mat<f64>>,
    pub y: Vec<f64>,
    /// The row after each area's last. An area may have none.
    pub ends: Vec<usize>,
}

/// An area's population, as groups of units with the same covariates.
#[derive(Clone, Debug)]
pub(crate) struct Cells {
    /// Its place among the sample's areas.
    pub area: Option<usize>,
    /// A row for each cell, less the sample's origin. For a linear model the area's mean will do.
    pub x: Mat<f64>,
    /// The units in each. It is infinite for a model mean.
    pub counts: Vec<f64>,
}

impl Clustered {
    /// The rows are in the order of their areas.
    pub fn new(terms: Vec<String>, covariates: &[Vec<f64>], y: Vec<f64>, ends: Vec<usize>) -> Self {
        let (mut x, mut origin) = (Mat::ones(y.len(), covariates.len() + 1), vec![0.0]);
        for (j, values) in (1..).zip(covariates) {
            origin.push(sum_of(values, values, |value, _| value) / y.len().max(1) as f64);
            x.col_as_slice_mut(j)
                .iter_mut()
                .zip(values)
                .for_each(|(x, value)| *x = value - origin[j]);
        }
        Self { terms, origin, x: Arc::new(x), y, ends }
    }

    pub fn with_response(&self, y: Vec<f64>) -> Self {
        let Self { terms, origin, x, ends, .. } = self;
        Self {
            terms: terms.clone(),
            origin: origin.clone(),
            x: Arc::clone(x),
            y,
            ends: ends.clone(),
        }
    }

    /// Some of the rows, in the same areas and about the same origin.
    pub fn filter(&self, keep: impl Fn(usize) -> bool) -> Self {
        let rows: Vec<_> = (0..self.y.len()).filter(|&row| keep(row)).collect();
        Self {
            x: Arc::new(Mat::from_fn(rows.len(), self.x.ncols(), |i, j| self.x[(rows[i], j)])),
            ends: self.ends.iter().map(|&end| rows.partition_point(|&row| row < end)).collect(),
            ..self.with_response(rows.iter().map(|&row| self.y[row]).collect())
        }
    }

    /// A population's own sample, whose rows count this much each.
    pub fn sample_of(&self, cells: &Cells, count: impl Fn(usize) -> f64) -> Option<Cells> {
        let area = cells.area?;
        Some(Cells {
            area: cells.area,
            x: self.rows(area).to_owned(),
            counts: self.range(area).map(count).collect(),
        })
    }

    pub fn total(&self, area: Option<usize>) -> f64 {
        area.map_or(0.0, |area| self.y[self.range(area)].iter().sum())
    }

    pub fn matrix(&self) -> MatRef<'_, f64> {
        Mat::as_ref(&self.x)
    }

    /// The sum of the logarithms of the terms' standard deviations.
    pub fn log_spreads(&self) -> f64 {
        self.x.col_iter().map(|column| (column.norm_l2() / (self.y.len() as f64).sqrt()).ln()).sum()
    }

    pub fn areas(&self) -> usize {
        self.ends.len()
    }

    pub fn range(&self, area: usize) -> Range<usize> {
        area.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[area]
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<usize>> + Clone {
        (0..self.areas()).map(|area| self.range(area))
    }

    pub fn rows(&self, area: usize) -> MatRef<'_, f64> {
        self.x.subrows(self.range(area).start, self.range(area).len())
    }

    /// An area's means of the terms, and of the response.
    pub fn means(&self, area: usize) -> (Col<f64>, f64) {
        let (rows, range) = (self.rows(area), self.range(area));
        let count = range.len() as f64;
        (
            Col::from_fn(rows.ncols(), |j| rows.col(j).sum() / count),
            self.y[range].iter().sum::<f64>() / count,
        )
    }

    /// The upper triangular matrix that makes the terms orthonormal. It is an error if there is none, or
    /// if fewer than two areas have rows.
    pub fn basis(&self) -> Result<Mat<f64>> {
        let sampled = self.ranges().filter(|range| !range.is_empty()).count();
        if sampled < 2 || self.y.len() <= self.terms.len() {
            let (rows, areas) =
                (counted(self.y.len() as u64, "row"), counted(sampled as u64, "sampled area"));
            return Err(Error::Model(format!(
                "too few areas: {rows} in {areas} cannot determine the model"
            )));
        }
        let (terms, origin) = (self.terms.len(), [&*self.origin, &[0.0]].concat());
        let design = Design { terms: &self.terms, origin, areas: Mat::new(), within: Mat::new() };
        let mut products = vec![0.0; packed_len(terms + 1)];
        add_cross_product(&mut products, self.matrix(), None);
        Ok(design.basis_of(&products)?.submatrix(0, 0, terms, terms).to_owned())
    }

    /// Of the terms after the intercept, and of the response.
    pub fn moments(&self, products: Products) -> Moments {
        let groups = self.ranges().zip(0..).flat_map(|(range, area)| range.map(move |_| area));
        let x = (1..self.x.ncols()).map(|j| self.x.col_as_slice(j).to_vec()).collect();
        let (groups, group_count) = (groups.collect(), self.areas());
        let sample = Sample {
            y: self.y.clone(),
            x,
            groups,
            group_count,
            scales: None,
            variance_x: vec![],
            weights: None,
        };
        sample.moments(&self.y, None, products)
    }

    /// The matrix that takes coefficients about the origin to those of the user's own columns.
    pub fn uncentring(&self) -> Mat<f64> {
        crate::mixed::uncentring(&self.origin)
    }

    /// Those coefficients, given a square root of the covariance matrix.
    pub fn uncentred(&self, beta: ColRef<'_, f64>, root: MatRef<'_, f64>) -> Combinations {
        let change = self.uncentring();
        let variances =
            product(change.as_ref(), root).row_iter().map(|row| row.squared_norm_l2()).collect();
        Combinations { values: (&change * beta).iter().copied().collect(), variances }
    }
}

impl Cells {
    pub fn size(&self) -> f64 {
        self.counts.iter().sum()
    }

    /// The mean of a value for each cell.
    pub fn mean(&self, values: &[f64]) -> f64 {
        match values {
            [only] => *only,
            _ => sum_of(&self.counts, values, |count, value| count * value) / self.size(),
        }
    }

    /// From the cells' linear predictors, which it replaces with their means: the area's mean, and the
    /// variance of its units' observed mean about that.
    pub fn moments(&self, outcome: Outcome, values: &mut [f64]) -> (f64, f64) {
        outcome.to_means(values);
        self.spread(outcome, values)
    }

    /// The same from the means.
    pub fn spread(&self, outcome: Outcome, values: &[f64]) -> (f64, f64) {
        let size = self.size();
        let variances = sum_of(&self.counts, values, |count, mean| count * outcome.variance(mean));
        (self.mean(values), if size.is_finite() { variances / (size * size) } else { 0.0 })
    }
}
