//! Generalised least squares at a given variance, and the likelihood of that variance.
//!
//! With weights `w_i = 1 / (variance + noise_i)` and `G = X' W X`, a solution costs two passes over
//! the areas, `O(m p^2)`.

use std::cell::Cell;
use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use super::{Coefficients, Design};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::numeric::cholesky::{invert, ordered_factor};
use crate::numeric::kernels::{
    BLOCK, add, add_cross_product, column, packed_index, packed_len, sum_of, sum_of_logs,
    vectorised,
};
use crate::numeric::parallel::{map_reduce, pieces};
use crate::numeric::search::{Domain, Parts, global_minimum};

/// No variance has a deviance that is lower than the estimate's by more than this.
pub(crate) const DEVIANCE_TOLERANCE: f64 = 1e-4;

/// Below this share of a diagonal entry, a pivot of the normal equations is mostly rounding.
const SMALLEST_PIVOT: f64 = 1e-13;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Likelihood {
    Restricted,
    Full,
}

/// A design in its standard basis, ready to be solved at any variance.
pub(crate) struct Regression<'a> {
    rows: Rows,
    within: Mat<f64>,
    within_products: Vec<f64>,
    origin: Vec<f64>,
    basis: Mat<f64>,
    host: &'a dyn Host,
    solutions: Cell<usize>,
}

/// The fit at one variance.
pub(crate) struct Solution {
    /// Takes a row `(x, y)` to `(u, residual)`, where `u'u = x' G^-1 x`.
    transform: Mat<f64>,
    /// `ln det G`, in the user's units.
    log_information: f64,
    pub sums: Sums,
}

/// Sums over the areas, where `r` is the residual.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sums {
    /// Of `w`.
    pub weights: f64,
    /// Of `w^2`.
    pub squared_weights: f64,
    /// Of `ln w`.
    pub log_weights: f64,
    /// Of `w r^2`, with the rows within areas: the residual sum of squares.
    pub squares: f64,
    /// Of `w^2 r^2`, which is how fast `squares` falls as the variance grows.
    pub squares_decline: f64,
    /// Of `w^2 x' G^-1 x`, which is how fast `ln det G` falls.
    pub information_decline: f64,
}

impl Solution {
    /// The log-determinants in the deviance, and their slope in the variance.
    pub fn determinants(&self, likelihood: Likelihood) -> (f64, f64) {
        let Sums { log_weights, weights, information_decline, .. } = self.sums;
        match likelihood {
            Likelihood::Full => (-log_weights, weights),
            Likelihood::Restricted => {
                (self.log_information - log_weights, weights - information_decline)
            }
        }
    }
}

impl<'a> Regression<'a> {
    /// `weights` choose the least-squares fit that defines the basis.
    pub fn new(
        design: Design<'_>,
        noise: Vec<f64>,
        weights: Option<&[f64]>,
        host: &'a dyn Host,
    ) -> Result<Self> {
        let basis = design.basis(weights)?;
        let within = product(design.within.as_ref(), basis.as_ref());
        let mut within_products = vec![0.0; packed_len(basis.ncols())];
        add_cross_product(&mut within_products, within.as_ref(), None);
        let rows = Rows { values: product(design.areas.as_ref(), basis.as_ref()), noise };
        let (origin, solutions) = (design.origin, Cell::new(0));
        Ok(Self { rows, within, within_products, origin, basis, host, solutions })
    }

    /// The areas' rows `(u, residual)` under the least-squares fit that defines the basis.
    pub fn least_squares(&self) -> MatRef<'_, f64> {
        self.rows.values.as_ref()
    }

    /// Those of that fit. Their root is the basis.
    pub fn least_squares_coefficients(&self) -> Coefficients {
        Coefficients::new(self.origin.clone(), self.basis.as_ref(), 1.0)
    }

    /// Counts a step of a search, and lets the host stop it.
    pub fn poll(&self) -> Result<()> {
        self.solutions.set(self.solutions.get() + 1);
        self.host.poll()
    }

    pub fn noise(&self) -> &[f64] {
        &self.rows.noise
    }

    pub fn iterations(&self) -> usize {
        self.solutions.get()
    }

    pub fn solve(&self, variance: f64) -> Result<Solution> {
        self.poll()?;
        let (rows, width) = (&self.rows, self.basis.ncols());
        let (areas, terms) = (rows.noise.len(), width - 1);

        let plus = |mut a: Vec<f64>, b: &[f64]| {
            add(&mut a, b);
            a
        };
        let products =
            map_reduce(areas, |range| rows.products(range, variance), |a, b| plus(a, &b));
        let products = plus(products, &self.within_products);
        let negligible = |j| SMALLEST_PIVOT * products[packed_index(j, j)];
        let mut factor = ordered_factor(&products, width, negligible);
        factor[(terms, terms)] = 1.0;
        if (0..terms).any(|j| factor[(j, j)] == 0.0) {
            return Err(Error::Model(
                "the variances differ by so many orders of magnitude that the coefficients cannot \
                 be computed; look for a placeholder or a mistake of units among them"
                    .into(),
            ));
        }
        let log_pivots = (0..terms).map(|j| (factor[(j, j)] / self.basis[(j, j)]).ln());
        let log_information = 2.0 * log_pivots.sum::<f64>();
        invert(&mut factor);
        let transform = factor;

        let of_residuals = |range| rows.sums(range, variance, transform.as_ref());
        let mut sums = map_reduce(areas, of_residuals, Sums::plus);
        for row in self.within.row_iter() {
            sums.squares += (row * transform.col(terms)).powi(2);
        }
        Ok(Solution { log_information, transform, sums })
    }

    /// The variance, from `lower` upwards, at which the likelihood is highest.
    ///
    /// `misfit` gives the deviance's term in the residual sum of squares, and its derivative. The
    /// term must not be negative, and must be convex in the variance, as the sum of squares and its
    /// logarithm both are. The determinants are concave.
    pub fn maximise(
        &self,
        likelihood: Likelihood,
        (lower, start): (f64, f64),
        misfit: impl Fn(f64) -> (f64, f64),
    ) -> Result<f64> {
        let deviance = |variance| {
            let solution = self.solve(variance)?;
            let (convex, rate) = misfit(solution.sums.squares);
            let (concave, concave_slope) = solution.determinants(likelihood);
            let convex_slope = -rate * solution.sums.squares_decline;
            Ok(Parts { convex, convex_slope, concave, concave_slope })
        };
        let offset = self.noise().iter().copied().fold(f64::INFINITY, f64::min);
        global_minimum(deviance, &Domain { lower, offset, start, tolerance: DEVIANCE_TOLERANCE })
    }

    /// The coefficients of a solution, where a variance of 1 stands for `unit_variance`.
    pub fn coefficients(&self, solution: &Solution, unit_variance: f64) -> Coefficients {
        let transform = product(self.basis.as_ref(), solution.transform.as_ref());
        Coefficients::new(self.origin.clone(), transform.as_ref(), unit_variance.sqrt())
    }
}

pub(crate) fn product(left: MatRef<'_, f64>, right: MatRef<'_, f64>) -> Mat<f64> {
    let mut product = Mat::zeros(left.nrows(), right.ncols());
    matmul(product.as_mut(), Accum::Replace, left, right, 1.0, Par::Seq);
    product
}

/// The part of a regression that threads share.
struct Rows {
    values: Mat<f64>,
    noise: Vec<f64>,
}

impl Rows {
    /// Calls `visit` with each block of the rows in `range`, and its weights.
    #[inline(always)]
    fn for_blocks(
        &self,
        range: Range<usize>,
        variance: f64,
        mut visit: impl FnMut(MatRef<'_, f64>, &[f64]),
    ) {
        let mut weights = [0.0; BLOCK];
        for block in pieces(range, BLOCK) {
            let weights = &mut weights[..block.len()];
            let rows = self.values.subrows(block.start, block.len());
            for (weight, noise) in weights.iter_mut().zip(&self.noise[block]) {
                *weight = (variance + noise).recip();
            }
            visit(rows, weights);
        }
    }

    fn products(&self, range: Range<usize>, variance: f64) -> Vec<f64> {
        let mut products = vec![0.0; packed_len(self.values.ncols())];
        vectorised(
            #[inline(always)]
            || {
                self.for_blocks(range, variance, |rows, weights| {
                    add_cross_product(&mut products, rows, Some(weights));
                });
            },
        );
        products
    }

    fn sums(&self, range: Range<usize>, variance: f64, transform: MatRef<'_, f64>) -> Sums {
        let mut sums = Sums::default();
        let mut scratch = Mat::zeros(range.len().min(BLOCK), transform.ncols());
        vectorised(
            #[inline(always)]
            || {
                self.for_blocks(
                    range,
                    variance,
                    #[inline(always)]
                    |rows, weights| {
                        let mut transformed = scratch.subrows_mut(0, rows.nrows());
                        matmul(&mut transformed, Accum::Replace, rows, transform, 1.0, Par::Seq);
                        sums = sums.plus(Sums::of(transformed.as_ref(), weights));
                    },
                );
            },
        );
        sums
    }
}

impl Sums {
    /// The sums over a block of rows `(u, residual)`.
    #[inline(always)]
    fn of(rows: MatRef<'_, f64>, weights: &[f64]) -> Self {
        let terms = rows.ncols() - 1;
        let residuals = column(rows, terms);
        let square = |w: f64, value: f64| (w * value) * (w * value);
        let mut information_decline = 0.0;
        for j in 0..terms {
            information_decline += sum_of(weights, column(rows, j), square);
        }
        Self {
            weights: sum_of(weights, weights, |w, _| w),
            squared_weights: sum_of(weights, weights, |w, _| w * w),
            log_weights: sum_of_logs(weights),
            squares: sum_of(weights, residuals, |w, r| w * r * r),
            squares_decline: sum_of(weights, residuals, square),
            information_decline,
        }
    }

    fn plus(self, other: Self) -> Self {
        Self {
            weights: self.weights + other.weights,
            squared_weights: self.squared_weights + other.squared_weights,
            log_weights: self.log_weights + other.log_weights,
            squares: self.squares + other.squares,
            squares_decline: self.squares_decline + other.squares_decline,
            information_decline: self.information_decline + other.information_decline,
        }
    }
}
