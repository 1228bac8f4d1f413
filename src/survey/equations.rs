//! The estimating equations of calibration and of survey-weighted regression, which are the same:
//!
//! ```text
//! sum(w F(h' lambda) x) = totals
//! ```
//!
//! In calibration `F` is the factor on a weight and the totals are the population's (Deville and
//! Särndal 1992; Pfeffermann 2013, eq. 4.6 and 4.7). In a regression `F` is the mean of the response
//! and the totals are `sum(w y x)`. Newton's method solves them.

use faer::linalg::solvers::DenseSolveCore;
use faer::{Col, ColRef, Mat, MatRef};

use crate::error::Result;
use crate::host::Host;
use crate::numeric::cholesky::ordered_factor;
use crate::numeric::kernels::{BLOCK, add_cross_product, column, packed_index, packed_len, sum_of};
use crate::numeric::parallel::pieces;

const MOST_STEPS: usize = 100;

/// How far a total may be missed, as a share of the sum of `|w x|`. Totals that follow from others
/// can be met no better than they were rounded.
const TOLERANCE: f64 = 1e-8;

/// `F`.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Link {
    /// `at_zero + u`.
    Linear {
        at_zero: f64,
    },
    Exponential,
    /// Rises from `lower` to `upper`, and has the value `at_zero` at 0.
    Logistic {
        lower: f64,
        at_zero: f64,
        upper: f64,
    },
}

impl Link {
    /// The value and the slope.
    pub fn at(self, u: f64) -> (f64, f64) {
        match self {
            Self::Linear { at_zero } => (at_zero + u, 1.0),
            Self::Exponential => (u.exp(), u.exp()),
            Self::Logistic { lower, at_zero, upper } => {
                let share = 1.0 / (1.0 + (upper - at_zero) / (at_zero - lower) * (-u).exp());
                (lower + (upper - lower) * share, (upper - lower) * share * (1.0 - share))
            }
        }
    }
}

pub(crate) struct Equations<'a> {
    x: MatRef<'a, f64>,
    h: MatRef<'a, f64>,
    weights: &'a [f64],
    /// The terms that do not follow from earlier ones.
    free: Vec<usize>,
    /// The sums of `|w x|`.
    scales: Vec<f64>,
}

/// The term whose total is missed most.
pub(crate) struct Unmet {
    pub term: usize,
    pub cause: Cause,
}

pub(crate) enum Cause {
    /// It is zero in every row.
    Absent,
    /// Its total follows from those of earlier terms, as another figure.
    Dependent,
    NoSolution,
}

impl<'a> Equations<'a> {
    pub fn new(x: MatRef<'a, f64>, h: MatRef<'a, f64>, weights: &'a [f64]) -> Self {
        let terms = x.ncols();
        let mut products = vec![0.0; packed_len(terms)];
        add_cross_product(
            &mut products,
            x,
            Some(&weights.iter().map(|w| w.abs()).collect::<Vec<_>>()),
        );
        let factor = ordered_factor(&products, terms, |j| 1e-10 * products[packed_index(j, j)]);
        let free = (0..terms).filter(|&j| factor[(j, j)] > 0.0).collect();
        let scales =
            (0..terms).map(|j| sum_of(weights, column(x, j), |w, x| (w * x).abs())).collect();
        Self { x, h, weights, free, scales }
    }

    /// The inverse of `sum(w slope x h')` over the free terms, with zeros for the others.
    pub fn inverse(&self, slope: impl Fn(usize) -> f64) -> Mat<f64> {
        let (free, terms) = (&self.free, self.x.ncols());
        let mut products = Mat::<f64>::zeros(terms, terms);
        for rows in pieces(0..self.weights.len(), 4 * BLOCK) {
            let factors: Vec<_> = rows.clone().map(|row| self.weights[row] * slope(row)).collect();
            let weighted =
                Mat::from_fn(rows.len(), terms, |i, j| factors[i] * self.x[(rows.start + i, j)]);
            products += weighted.transpose() * self.h.subrows(rows.start, rows.len());
        }
        let entry = |i: usize, j: usize| products[(free[i], free[j])] / self.scales[free[i]];
        let reduced = Mat::from_fn(free.len(), free.len(), entry).partial_piv_lu().inverse();
        let mut inverse = Mat::zeros(terms, terms);
        for (i, &row) in free.iter().enumerate() {
            for (j, &col) in free.iter().enumerate() {
                inverse[(row, col)] = reduced[(i, j)] / self.scales[col];
            }
        }
        inverse
    }

    /// `lambda`. Values of `F` should be of the order of 1.
    pub fn solve(
        &self,
        totals: &[f64],
        link: Link,
        host: &dyn Host,
    ) -> Result<std::result::Result<Vec<f64>, Unmet>> {
        let trial = |lambda: Col<f64>| {
            let u = self.h * &lambda;
            let weights: Vec<_> =
                u.iter().zip(self.weights).map(|(&u, w)| w * link.at(u).0).collect();
            let gaps =
                ColRef::from_slice(totals) - self.x.transpose() * ColRef::from_slice(&weights);
            let distance =
                self.free.iter().map(|&j| (gaps[j] / self.scales[j]).powi(2)).sum::<f64>();
            (distance.sqrt(), lambda, u, gaps)
        };
        let (mut distance, mut lambda, mut u, mut gaps) = trial(Col::zeros(totals.len()));
        for _ in 0..MOST_STEPS {
            host.poll()?;
            if distance < 1e-15 {
                break;
            }
            let step = self.inverse(|row| link.at(u[row]).1) * &gaps;
            // Near the solution a whole step does best, and a failure means that rounding is reached.
            let halvings = if distance < 1e-12 { 1 } else { 30 };
            let mut trials =
                (0..halvings).map(|k| trial(&lambda + &step * faer::Scale(0.5f64.powi(k))));
            let Some(better) = trials.find(|trial| trial.0 < distance) else { break };
            (distance, lambda, u, gaps) = better;
        }

        let miss = |j: usize| if gaps[j] == 0.0 { 0.0 } else { (gaps[j] / self.scales[j]).abs() };
        let worst = |terms: &mut dyn Iterator<Item = usize>| {
            let worst = terms.max_by(|&a, &b| miss(a).total_cmp(&miss(b)));
            worst.filter(|&term| miss(term) > TOLERANCE || miss(term).is_nan())
        };
        let absent = &mut (0..totals.len()).filter(|&j| self.scales[j] == 0.0);
        let unmet = (worst(absent).map(|term| (term, Cause::Absent)))
            .or_else(|| Some((worst(&mut self.free.iter().copied())?, Cause::NoSolution)))
            .or_else(|| Some((worst(&mut (0..totals.len()))?, Cause::Dependent)));
        Ok(match unmet {
            Some((term, cause)) => Err(Unmet { term, cause }),
            None => Ok(lambda.iter().copied().collect()),
        })
    }
}
