//! A fit's residuals and effects, and the figures that sum them up.
//!
//! Cook's distances hold the variances fixed. Deleting some rows moves the coefficients by
//! `X' V^-1 P^-1 V^-1 r` standard errors, with every matrix cut down to those rows (Christensen,
//! Pearson and Johnson 1992). The distance is the square of that, over the number of terms.

use faer::{Mat, MatRef};

use super::moran::moran;
use super::normality::shape;
use super::{Fitness, Statistic};
use crate::numeric::cholesky::inverse_root;
use crate::numeric::kernels::moments;
use crate::numeric::random::Seed;

/// The figures of an observation.
pub(crate) const RESIDUALS: [&str; 6] =
    ["fitted", "marginal", "conditional", "transformed", "leverage", "cook"];

/// Rows with less than this share of their precision left in `P` determine a coefficient alone.
pub(super) const DETERMINED: f64 = 1e-9;

#[derive(Default)]
pub(crate) struct Evidence {
    /// A column for each of [`RESIDUALS`]. A row with no data is NaN.
    pub residuals: [Vec<f64>; 6],
    /// Further ones that are the model's own. Such a model has no rows without data.
    pub own: Vec<(&'static str, Vec<f64>)>,
    pub effects: Vec<AreaEffect>,
    /// Further figures of those, if they are in the order of their keys.
    pub of_areas: Vec<(String, Vec<f64>)>,
    /// Any that are the model's own.
    pub tests: Vec<Statistic>,
    pub fitness: Fitness,
    pub shares: Option<Shares>,
    /// For each response, a square root of the covariance matrix of its coefficients.
    pub roots: Vec<Mat<f64>>,
    /// Whether the model takes the effects of neighbours to be correlated.
    pub spatial: bool,
}

/// With `z` the indicator of an area's rows.
pub(crate) struct AreaEffect {
    /// The area's number or, in an area-level model, that of its first row.
    pub place: usize,
    pub effect: f64,
    pub cook: f64,
    /// `z' V^-1 r` and `z' V^-1 X`, over the root of `z' V^-1 z`.
    pub(super) score: f64,
    pub(super) loadings: Vec<f64>,
}

impl AreaEffect {
    /// `sums` are `z' V^-1` times `X`, `r` and `z`.
    pub(super) fn new(place: usize, effect: f64, cook: f64, mut sums: Vec<f64>) -> Self {
        let root = sums.pop().unwrap_or(f64::NAN).sqrt();
        sums.iter_mut().for_each(|sum| *sum /= root);
        Self { place, effect, cook, score: sums.pop().unwrap_or(f64::NAN), loadings: sums }
    }

    /// Of a model that has no standard deviation for it.
    pub fn plain(place: usize, effect: f64) -> Self {
        Self { place, effect, cook: f64::NAN, score: f64::NAN, loadings: vec![] }
    }

    pub fn at(self, place: impl FnOnce(usize) -> usize) -> Self {
        Self { place: place(self.place), ..self }
    }

    /// The predicted effect over its own standard deviation.
    pub fn standardised(&self) -> f64 {
        let left = 1.0 - self.loadings.iter().map(|u| u * u).sum::<f64>();
        if left > DETERMINED { self.score / left.sqrt() } else { f64::NAN }
    }
}

/// Of a row with this entry of `V^-1 r`, this diagonal entry of `V^-1`, and this one of `P`.
pub(super) fn row_cook(solved: f64, precision: f64, left: f64, terms: usize) -> f64 {
    match left > DETERMINED * precision {
        true => (precision - left) * (solved / left).powi(2) / terms as f64,
        false => f64::NAN,
    }
}

/// The variances that add up to the response's, on average over the rows.
#[derive(Clone, Copy)]
pub(crate) struct Shares {
    pub effects: f64,
    pub errors: f64,
}

impl Evidence {
    pub fn new(rows: usize) -> Self {
        Self { residuals: std::array::from_fn(|_| vec![f64::NAN; rows]), ..Self::default() }
    }

    /// Notes what the likelihood is of.
    pub fn set_response(&mut self, values: impl Iterator<Item = f64>) {
        let (mean, variance) = moments(&values.filter(|value| !value.is_nan()).collect::<Vec<_>>());
        self.fitness.response = (mean, variance.sqrt());
    }

    /// Puts another predictor's effects, each with its area's rows, in the place of the linear ones.
    pub fn set_effects(&mut self, effects: impl Iterator<Item = (std::ops::Range<usize>, f64)>) {
        let [fitted, _, conditional, ..] = &mut self.residuals;
        for ((rows, effect), area) in effects.zip(&mut self.effects) {
            let change = effect - std::mem::replace(&mut area.effect, effect);
            rows.for_each(|row| {
                (fitted[row], conditional[row]) = (fitted[row] + change, conditional[row] - change)
            });
        }
    }

    pub fn set(&mut self, row: usize, figures: [f64; 6]) {
        self.residuals.iter_mut().zip(figures).for_each(|(column, figure)| column[row] = figure);
    }

    /// The tests of normality, where the model is normal, and the shares of the variance (Nakagawa
    /// and Schielzeth 2013).
    pub fn statistics(&self, seed: Seed) -> Vec<Statistic> {
        let [fitted, marginal, conditional, transformed, ..] = &self.residuals;
        let mut statistics = self.tests.clone();
        if !self.fitness.discrete && self.fitness.predictive.is_none() {
            let effects = self.effects.iter().map(AreaEffect::standardised);
            statistics.extend(shape("residual", transformed.iter().copied(), seed));
            statistics.extend(shape("effect", effects, seed));
        }
        if let Some(Shares { effects, errors }) = self.shares {
            let regression = (0..fitted.len()).map(|i| fitted[i] + conditional[i] - marginal[i]);
            let values: Vec<_> = regression.filter(|value| !value.is_nan()).collect();
            let explained = moments(&values).1 * values.len() as f64 / (values.len() - 1) as f64;
            let total = explained + effects + errors;
            statistics.extend([
                Statistic::plain("marginal_r2", explained / total),
                Statistic::plain("conditional_r2", (explained + effects) / total),
                Statistic::plain("true_value_r2", explained / (explained + effects)),
                Statistic::plain("intraclass_correlation", effects / (effects + errors)),
            ]);
        }
        statistics
    }

    /// Each effect's neighbours are given by their places among the effects, with their weights.
    pub fn moran(&self, neighbours: &[Vec<(usize, f64)>]) -> Statistic {
        let terms = self.effects.first().map_or(0, |area| area.loadings.len());
        let basis = Mat::from_fn(self.effects.len(), terms, |i, j| self.effects[i].loadings[j]);
        let scores: Vec<_> = self.effects.iter().map(|area| area.score).collect();
        Statistic::test("moran_i", moran(&scores, basis.as_ref(), neighbours))
    }

    /// For each coefficient, how many times its variance is what it would be if the covariates were
    /// uncorrelated. An intercept has NaN.
    pub fn inflation(&self) -> Vec<f64> {
        let of_response = |root: &Mat<f64>| inflation(root.subrows(1, root.nrows() - 1));
        self.roots.iter().flat_map(|root| [f64::NAN].into_iter().chain(of_response(root))).collect()
    }
}

fn inflation(root: MatRef<'_, f64>) -> Vec<f64> {
    let lengths: Vec<_> = root.row_iter().map(|row| row.norm_l2()).collect();
    let unit = Mat::from_fn(root.nrows(), root.ncols(), |i, j| root[(i, j)] / lengths[i]);
    match inverse_root((&unit * unit.transpose()).as_ref(), 0.0) {
        Some(inverse) => inverse.row_iter().map(|row| row.squared_norm_l2()).collect(),
        None => vec![f64::NAN; root.nrows()],
    }
}
