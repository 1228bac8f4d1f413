//! The fits whose coefficients are not those of generalised least squares.
//!
//! They work in the orthonormal basis `U` of the covariates, on the least-squares residuals, and give
//! the coefficients the sandwich covariance of their estimating equations.

use faer::{Col, Mat, MatRef};
use statrs::distribution::{ContinuousCDF, Normal};

use crate::error::{Error, Result};
use crate::mixed::{Coefficients, Regression, product};
use crate::numeric::cholesky::{invert, ordered_factor};
use crate::numeric::kernels::{add_cross_product, column, packed_index, packed_len, sum_of};
use crate::numeric::minimum::smooth_minimum;
use crate::numeric::search::root;
use crate::numeric::special::density;

const MOST_STEPS: usize = 1_000;

/// The area variance and the coefficients, in the units of the regression.
pub(super) type Solved = (f64, Coefficients);

pub(super) struct Equations<'a> {
    regression: &'a Regression<'a>,
    u: MatRef<'a, f64>,
    residuals: &'a [f64],
    noise: &'a [f64],
    /// The least area variance.
    lower: f64,
}

fn no_convergence(what: &str) -> Error {
    Error::Convergence(format!("{what} did not settle in {MOST_STEPS} steps"))
}

impl<'a> Equations<'a> {
    pub fn new(regression: &'a Regression<'a>, lower: f64) -> Self {
        let (rows, noise) = (regression.least_squares(), regression.noise());
        let terms = rows.ncols() - 1;
        Self { regression, u: rows.subcols(0, terms), residuals: column(rows, terms), noise, lower }
    }

    fn each(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        (0..self.noise.len()).map(value).collect()
    }

    /// `U' diag(weights) U`, packed.
    fn products(&self, weights: &[f64]) -> Vec<f64> {
        let mut products = vec![0.0; packed_len(self.u.ncols())];
        add_cross_product(&mut products, self.u, Some(weights));
        products
    }

    /// The inverse of a packed matrix, if that is positive definite.
    fn inverse(&self, products: &[f64]) -> Option<Mat<f64>> {
        let terms = self.u.ncols();
        let mut factor =
            ordered_factor(products, terms, |j| 1e-13 * products[packed_index(j, j)].abs());
        (0..terms).all(|j| factor[(j, j)] > 0.0).then(|| {
            invert(&mut factor);
            product(factor.as_ref(), factor.transpose())
        })
    }

    fn scores(&self, weights: &[f64]) -> Col<f64> {
        let weighted = self.each(|i| weights[i] * self.residuals[i]);
        Col::from_fn(self.u.ncols(), |j| sum_of(column(self.u, j), &weighted, |u, e| u * e))
    }

    /// The residuals after a `change` of the least-squares coefficients.
    fn residuals(&self, change: &Col<f64>) -> Vec<f64> {
        let fitted = product(self.u, change.as_mat());
        self.each(|i| self.residuals[i] - fitted[(i, 0)])
    }

    /// Weighted least squares: the change, and the inverse of the equations' slope.
    fn solve(&self, weights: &[f64]) -> Result<(Col<f64>, Mat<f64>)> {
        self.regression.poll()?;
        let inverse = self.inverse(&self.products(weights)).ok_or_else(|| {
            Error::Model("too few areas have any weight in this method's regression".into())
        })?;
        Ok((&inverse * self.scores(weights), inverse))
    }

    /// `variances` are those of the areas' terms in the equations.
    fn coefficients(
        &self,
        (change, inverse): (Col<f64>, Mat<f64>),
        variances: &[f64],
    ) -> Coefficients {
        let terms = self.u.ncols();
        let factor = ordered_factor(&self.products(variances), terms, |_| 0.0);
        let mut moved = product(inverse.as_ref(), factor.transpose());
        moved.resize_with(terms, terms + 1, |i, _| change[i]);
        self.regression.least_squares_coefficients().moved(moved.as_ref())
    }

    /// The best predictive estimator of Jiang, Nguyen and Rao (2011). With `B = 1 - gamma` it makes
    /// `sum(B^2 r^2 + 2 A B)` least, which is the total squared error but for a constant.
    pub fn observed_best(&self) -> Result<Solved> {
        let pull = |variance: f64, i: usize| self.noise[i] / (variance + self.noise[i]);
        let variance = |place: f64| self.lower + place.sinh().powi(2);
        let risk = |place| {
            let variance = variance(place);
            let residuals =
                self.residuals(&self.solve(&self.each(|i| pull(variance, i).powi(2)))?.0);
            let term =
                |i| pull(variance, i) * (pull(variance, i) * residuals[i].powi(2) + 2.0 * variance);
            Ok((0..self.noise.len()).map(term).sum())
        };
        let largest = self.residuals.iter().fold(0.0, |most, e| e.abs().max(most));
        let variance = variance(smooth_minimum(risk, (0.0, (2.0 * largest + 1.0).asinh()), None)?);
        let weights = self.each(|i| pull(variance, i).powi(2));
        let variances = self.each(|i| weights[i].powi(2) * (variance + self.noise[i]));
        Ok((variance, self.coefficients(self.solve(&weights)?, &variances)))
    }

    /// The robust likelihood equations of Sinha and Rao (2009), with Huber's function `h` of the
    /// standardised residuals: `sum(x h / sqrt(V)) = 0` and `sum((h^2 - E[h^2]) / V) = 0`.
    pub fn sinha_rao(&self, bound: f64) -> Result<Solved> {
        let inside = 1.0 - 2.0 * Normal::standard().sf(bound);
        let expected = inside - 2.0 * bound * density(bound) + bound * bound * (1.0 - inside);
        let mut change = Col::zeros(self.u.ncols());
        // The standardised residuals, after reweighted least squares from the last solution.
        let mut standardised = |variance: f64| {
            let sds = self.each(|i| (variance + self.noise[i]).sqrt());
            let mut residuals = self.residuals(&change);
            for _ in 0..MOST_STEPS {
                let weight =
                    |i: usize| (bound * sds[i] / residuals[i].abs()).min(1.0) / sds[i].powi(2);
                change = self.solve(&self.each(weight))?.0;
                let earlier = std::mem::replace(&mut residuals, self.residuals(&change));
                let settled = |i: usize| {
                    (residuals[i] - earlier[i]).abs() <= 1e-11 * (sds[i] + earlier[i].abs())
                };
                if (0..sds.len()).all(settled) {
                    return Ok((self.each(|i| residuals[i] / sds[i]), change.clone()));
                }
            }
            Err(no_convergence("the robust coefficients"))
        };
        let mut excess = |variance: f64| {
            let residuals = standardised(variance)?.0;
            let term =
                |r: f64, noise: f64| ((r * r).min(bound * bound) - expected) / (variance + noise);
            Ok(sum_of(&residuals, self.noise, term))
        };
        // From above, since the coefficients are slow to settle where most residuals are bounded.
        let mut high =
            self.lower + 1.0 + 1.01 * self.residuals.iter().map(|e| e * e).sum::<f64>() / expected;
        let least = 1e-4 * self.noise.iter().copied().fold(1.0, f64::min).max(1e-10);
        let variance = loop {
            let low = if high > self.lower + least {
                self.lower + (high - self.lower) / 4.0
            } else {
                self.lower
            };
            match excess(low)? > 0.0 {
                true => break root(excess, (low, high), 1e-13 * high)?,
                false if low == self.lower => break low,
                false => high = low,
            }
        };
        let change = standardised(variance)?.1;
        let precisions = self.each(|i| (variance + self.noise[i]).recip());
        let variances = self.each(|i| precisions[i] * expected / (inside * inside));
        Ok((variance, self.coefficients((change, self.solve(&precisions)?.1), &variances)))
    }

    /// The moment equations of Ybarra and Lohr (2008). `errors` has terms, each with its MSE in every
    /// area. With `C` those and `w = 1 / (A + psi + beta' C beta)`, `sum(w (x r + C beta)) = 0`, and
    /// `A` is the sum of `r^2 - psi - beta' C beta` over the degrees of freedom.
    pub fn ybarra_lohr(&self, errors: &[(usize, Vec<f64>)]) -> Result<Solved> {
        let (least_squares, terms) = (self.regression.least_squares_coefficients(), self.u.ncols());
        let (root, start) = (least_squares.root(), least_squares.regression().slopes);
        let mut weights = vec![1.0; self.noise.len()];
        for step in 0..MOST_STEPS {
            self.regression.poll()?;
            let (mut products, mut scores) = (self.products(&weights), self.scores(&weights));
            for (term, mse) in errors {
                let (total, row) = (sum_of(mse, &weights, |mse, w| w * mse), root.row(*term));
                for (i, j) in (0..terms).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                    products[packed_index(i, j)] -= total * row[i] * row[j];
                }
                (0..terms).for_each(|i| scores[i] += total * row[i] * start[term - 1]);
            }
            let inverse = self.inverse(&products).ok_or_else(|| {
                let problem = "the errors in `x_mse` are as large as all the variation of their \
                               covariates, which therefore say nothing; remove them from `x`";
                Error::Model(problem.into())
            })?;
            let change = &inverse * scores;
            let mut noise = self.noise.to_vec();
            for (term, mse) in errors {
                let slope = start[term - 1] + root.row(*term) * &change;
                noise.iter_mut().zip(mse).for_each(|(noise, mse)| *noise += slope * slope * mse);
            }
            let excess = sum_of(&self.residuals(&change), &noise, |r, noise| r * r - noise);
            let variance = (excess / (noise.len() - terms) as f64).max(self.lower);
            let next = self.each(|i| (variance + noise[i]).recip());
            if next.iter().zip(&weights).all(|(next, weight)| (next - weight).abs() <= 1e-11 * next)
            {
                return Ok((variance, self.coefficients((change, inverse), &next)));
            }
            // Shorter steps end an oscillation.
            let share = (30.0 / step as f64).clamp(0.2, 1.0);
            weights
                .iter_mut()
                .zip(next)
                .for_each(|(weight, next)| *weight += share * (next - *weight));
        }
        Err(no_convergence("the weights of the areas"))
    }
}
