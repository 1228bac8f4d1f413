//! The likelihood of a set of covariates, at its own best variance of the effects.
//!
//! The deviance is smooth in the logarithm of that variance. So the cross-products are held at some
//! Chebyshev points, each swept on the chosen terms, and the deviance is interpolated between them.
//! A set that differs by one covariate then costs nothing that grows with the data.

use std::f64::consts::PI;
use std::sync::Arc;

use faer::Mat;

use super::{Candidate, Reduced};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::numeric::minimum::smooth_minimum;
use crate::numeric::parallel::map_polling;

/// A term is collinear when the chosen ones leave less than this share of its sum of squares.
const COLLINEAR: f64 = 1e-9;

/// The points at which cross-products are held, which rise with the variance.
struct Points {
    /// `ln(variance + offset)`.
    places: Vec<f64>,
    offset: f64,
    /// At each, the log-determinant of the covariance matrix, and each term's sum of squares.
    determinants: Vec<f64>,
    squares: Vec<Vec<f64>>,
}

#[derive(Clone)]
pub(super) struct Subset<'a> {
    pub data: &'a Reduced,
    pub candidates: &'a [Candidate],
    pub chosen: Vec<bool>,
    points: Arc<Points>,
    products: Vec<Mat<f64>>,
}

/// Brings a term into the regression of a symmetric matrix, or takes it out again (Dempster 1969).
pub(super) fn sweep(matrix: &mut Mat<f64>, term: usize) {
    let pivot = matrix[(term, term)];
    let column = matrix.col_as_slice(term).to_vec();
    for (j, &entry) in column.iter().enumerate() {
        let (values, multiple) = (matrix.col_as_slice_mut(j), entry / pivot);
        values.iter_mut().zip(&column).for_each(|(value, other)| *value -= multiple * other);
        values[term] = entry / pivot.abs();
    }
    let values = matrix.col_as_slice_mut(term).iter_mut();
    values.zip(&column).for_each(|(value, entry)| *value = entry / pivot.abs());
    matrix[(term, term)] = -pivot.recip();
}

impl<'a> Subset<'a> {
    /// Not yet swept, even on the intercept.
    pub fn new(data: &'a Reduced, candidates: &'a [Candidate], host: &dyn Host) -> Result<Self> {
        let offset = data.noise.iter().copied().fold(f64::INFINITY, f64::min);
        let (low, high) =
            (offset.ln(), (offset + data.largest_variance()?).ln().max(offset.ln() + 1.0));
        let count = 9 + (3.0 * (high - low)).min(150.0) as usize;
        let share = |k: usize| (1.0 - (PI * k as f64 / (count - 1) as f64).cos()) / 2.0;
        let places: Vec<_> = (0..count).map(|k| low + (high - low) * share(k)).collect();
        let mut points = Points { places, offset, determinants: vec![], squares: vec![] };
        let at = |k: usize| {
            let variance = points.variance(points.places[k]);
            let logs = data.noise.iter().map(|noise| (variance + noise).ln());
            (data.products(variance), logs.sum::<f64>())
        };
        let products: Vec<_>;
        (products, points.determinants) = map_polling(count, at, host)?.into_iter().unzip();
        let diagonal = |matrix: &Mat<f64>| (0..matrix.ncols()).map(|j| matrix[(j, j)]).collect();
        points.squares = products.iter().map(diagonal).collect();
        let chosen = vec![false; candidates.len()];
        Ok(Self { data, candidates, chosen, points: Arc::new(points), products })
    }

    /// One that is not yet swept, for another response.
    pub fn with_response(&self, response: &[f64]) -> Self {
        let mut other = self.clone();
        for (products, &place) in other.products.iter_mut().zip(&self.points.places) {
            self.data.replace(products, response, self.points.variance(place));
        }
        other
    }

    /// From one that is not yet swept, the least model; or a kept candidate that cannot be added.
    pub fn with_kept(&self) -> Result<Result<Self, usize>> {
        let mut least = self.clone();
        least.products.iter_mut().for_each(|products| sweep(products, 0));
        for i in (0..self.candidates.len()).filter(|&i| self.candidates[i].kept) {
            if least.criterion_if_toggled(i, 0.0)?.is_infinite() {
                return Ok(Err(i));
            }
            least.toggle(i);
        }
        Ok(Ok(least))
    }

    /// With every further candidate that can be added, in their order.
    pub fn filled(&self) -> Result<Self> {
        let mut full = self.clone();
        for i in (0..self.chosen.len()).filter(|&i| !self.chosen[i]) {
            if full.criterion_if_toggled(i, 0.0)?.is_finite() {
                full.toggle(i);
            }
        }
        Ok(full)
    }

    pub fn toggle(&mut self, candidate: usize) {
        self.chosen[candidate] ^= true;
        for products in &mut self.products {
            self.candidates[candidate].terms.clone().for_each(|term| sweep(products, term));
        }
    }

    /// Changes to a set that is known to be possible.
    pub fn choose(&mut self, chosen: &[bool]) {
        for (i, &wanted) in chosen.iter().enumerate() {
            if self.chosen[i] != wanted {
                self.toggle(i);
            }
        }
    }

    /// The chosen ones, with the intercept.
    pub fn terms(&self) -> impl Iterator<Item = usize> {
        let chosen = self.candidates.iter().zip(&self.chosen).filter(|pair| *pair.1);
        (0..1).chain(chosen.flat_map(|pair| pair.0.terms.clone()))
    }

    /// The variance of the effects at which the deviance is least, and the deviance there.
    pub fn fit(&self) -> Result<(f64, f64)> {
        let last = self.data.terms();
        self.minimise(self.products.iter().map(|products| products[(last, last)]))
    }

    pub fn criterion(&self, price: f64) -> Result<f64> {
        Ok(self.fit()?.1 + price * self.terms().count() as f64)
    }

    /// It is infinite if the candidate is collinear with the others, or would leave too few rows.
    pub fn criterion_if_toggled(&self, candidate: usize, price: f64) -> Result<f64> {
        let (terms, adding) = (self.candidates[candidate].terms.clone(), !self.chosen[candidate]);
        let change = if adding { terms.len() as f64 } else { -(terms.len() as f64) };
        let (size, last) = (self.terms().count() as f64 + change, self.data.terms());
        let index = |i: usize| if i < terms.len() { terms.start + i } else { last };
        let mut part = Mat::zeros(terms.len() + 1, terms.len() + 1);
        let squares = |(products, whole): (&Mat<f64>, &Vec<f64>)| {
            for j in 0..part.ncols() {
                (0..part.nrows()).for_each(|i| part[(i, j)] = products[(index(i), index(j))]);
            }
            for j in 0..terms.len() {
                if adding && part[(j, j)] <= COLLINEAR * whole[index(j)] {
                    return None;
                }
                sweep(&mut part, j);
            }
            Some(part[(terms.len(), terms.len())])
        };
        let squares = self.products.iter().zip(&self.points.squares).map(squares);
        match squares.collect::<Option<Vec<_>>>().filter(|_| size + 2.0 <= self.data.count()) {
            Some(squares) => Ok(self.minimise(squares.into_iter())?.1 + price * size),
            None => Ok(f64::INFINITY),
        }
    }

    /// Of the free candidates whose state is `allowed`, the best one to toggle, with the criterion.
    pub fn best_toggle(
        &self,
        price: f64,
        allowed: fn(bool) -> bool,
    ) -> Result<Option<(usize, f64)>> {
        let free =
            (0..self.chosen.len()).filter(|&i| !self.candidates[i].kept && allowed(self.chosen[i]));
        let rated = free.map(|i| Ok((i, self.criterion_if_toggled(i, price)?)));
        Ok(rated.collect::<Result<Vec<_>>>()?.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)))
    }

    fn minimise(&self, squares: impl Iterator<Item = f64>) -> Result<(f64, f64)> {
        let Points { places, determinants, squares: whole, .. } = &*self.points;
        let deviance = |((squares, determinant), whole): ((f64, &f64), &Vec<f64>)| match self
            .data
            .units
        {
            Some(units) => determinant + units * squares.max(1e-15 * whole[whole.len() - 1]).ln(),
            None => determinant + squares,
        };
        let values: Vec<_> = squares.zip(determinants).zip(whole).map(deviance).collect();
        if !values.iter().all(|value| value.is_finite()) {
            return Err(Error::overflow());
        }
        let best = (0..values.len()).min_by(|&a, &b| values[a].total_cmp(&values[b])).unwrap_or(0);
        let range = (places[best.saturating_sub(1)], places[(best + 1).min(places.len() - 1)]);
        let between = |place| self.points.interpolate(&values, place);
        let place = smooth_minimum(|place| Ok(between(place)), range, Some(places[best]))?;
        Ok((self.points.variance(place), between(place)))
    }
}

impl Points {
    fn variance(&self, place: f64) -> f64 {
        (place.exp() - self.offset).max(0.0)
    }

    /// By the barycentric formula.
    fn interpolate(&self, values: &[f64], place: f64) -> f64 {
        let (mut sum, mut total) = (0.0, 0.0);
        for (k, (&point, &value)) in self.places.iter().zip(values).enumerate() {
            if point == place {
                return value;
            }
            let size = if k == 0 || k + 1 == values.len() { 0.5 } else { 1.0 };
            let weight = if k % 2 == 0 { size } else { -size } / (place - point);
            (sum, total) = (sum + weight * value, total + weight);
        }
        sum / total
    }
}
