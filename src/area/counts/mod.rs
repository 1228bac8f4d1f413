//! Empirical Bayes rates from counts (Rao 2000, section 4.1; Clayton and Kaldor 1987).
//!
//! ```text
//! y ~ Poisson(n rate),     rate ~ Gamma with the mean m = exp(x' beta), and the shape s
//! y ~ Binomial(n, rate),   rate ~ Beta(s m, s (1 - m)),  with m = 1 / (1 + exp(-x' beta))
//! ```
//!
//! `beta` and `s` maximise the likelihood, with the rates integrated out. A rate's posterior is of
//! the same family as its prior.

mod checks;

use std::sync::Arc;

use faer::Mat;
use rand_distr::{Beta, Gamma};

use super::Areas;
use crate::error::{Error, Result, Warning};
use crate::host::{Host, Silent};
use crate::mixed::{Fitted, Outcome, product};
use crate::numeric::cholesky::{invert, ordered_factor};
use crate::numeric::gamma::ln_rising;
use crate::numeric::kernels::{add_cross_product, column, packed_index, packed_len, sum_of};
use crate::numeric::newton::{Derivatives, newton_minimum};
use crate::numeric::random::Seed;
use crate::resample::{Estimator, Mse, Range, Replicate};

/// The `s` that stands for rates with no variation about the regression.
const LARGEST_PRECISION: f64 = 1e18;

#[derive(Debug)]
pub(crate) struct Specification {
    pub family: Outcome,
    pub terms: Vec<String>,
    /// `n`, which is positive where there is a count.
    pub sizes: Vec<f64>,
}

#[derive(Clone, Debug)]
pub(crate) struct Model {
    specification: Arc<Specification>,
    pub fitted: Fitted,
    /// The counts are their direct estimates.
    areas: Areas,
    /// `s`.
    precision: f64,
}

/// What a fit is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    /// With the errors of the coefficients.
    Report,
    Replicate,
    /// With rates that do not vary about the regression.
    NoEffects,
}

impl Outcome {
    /// The log-likelihood of a count but for its constant; its slopes in `x' beta` and `ln s`; and its
    /// second derivatives in the first, in both, and in the second.
    fn terms(self, y: f64, n: f64, linear: f64, s: f64) -> [f64; 6] {
        let m = self.mean(linear);
        if self == Self::Poisson {
            let ([rising, first, second], mu) = (ln_rising(s, y), n * m);
            let (growth, own, rest) = ((mu / s).ln_1p(), mu / (s + mu), s / (s + mu));
            let slope = s * (first - growth) + (mu - y) * rest;
            let bend = slope + s * s * second + s * own + (y - mu) * rest * rest;
            let value = rising + y * (mu / s).ln() - (s + y) * growth;
            return [
                value,
                (y - mu) * rest,
                slope,
                -(s + y) * own * rest,
                (y - mu) * own * rest,
                bend,
            ];
        }
        let other = self.mean(-linear);
        let (a, b, c) = (s * m, s * other, s * m * other);
        let (of_a, of_b, of_s) = (ln_rising(a, y), ln_rising(b, n - y), ln_rising(s, n));
        let slopes = (c * (of_a[1] - of_b[1]), a * of_a[1] + b * of_b[1] - s * of_s[1]);
        [
            of_a[0] + of_b[0] - of_s[0],
            slopes.0,
            slopes.1,
            slopes.0 * (other - m) + c * c * (of_a[2] + of_b[2]),
            slopes.0 + c * (a * of_a[2] - b * of_b[2]),
            slopes.1 + a * a * of_a[2] + b * b * of_b[2] - s * s * of_s[2],
        ]
    }
}

/// Less the log-likelihood, as a function of a change in the coefficients and of `ln s`.
struct Objective {
    family: Outcome,
    /// The covariates in a basis with a mean square of 1.
    basis: Mat<f64>,
    /// Each area's count, size, and first `x' beta`.
    areas: Vec<[f64; 3]>,
}

impl Objective {
    fn terms(&self, point: &[f64]) -> Vec<[f64; 6]> {
        let (change, s) = (&point[..self.basis.ncols()], point[self.basis.ncols()].exp());
        let change = product(self.basis.as_ref(), faer::ColRef::from_slice(change).as_mat());
        let areas = self.areas.iter().zip(change.col_as_slice(0));
        areas.map(|(&[y, n, first], change)| self.family.terms(y, n, first + change, s)).collect()
    }

    fn value(&self, point: &[f64]) -> f64 {
        -self.terms(point).iter().map(|terms| terms[0]).sum::<f64>()
    }

    fn derivatives(&self, point: &[f64]) -> Derivatives {
        let (terms, last) = (self.terms(point), self.basis.ncols());
        let part = |k: usize| terms.iter().map(|terms| -terms[k]).collect::<Vec<_>>();
        let border = |of_linear: usize, of_last: usize| {
            let weights = part(of_linear);
            let sums =
                (0..last).map(|j| sum_of(column(self.basis.as_ref(), j), &weights, |x, w| x * w));
            sums.chain([part(of_last).iter().sum()]).collect::<Vec<_>>()
        };
        let mut products = vec![0.0; packed_len(last)];
        add_cross_product(&mut products, self.basis.as_ref(), Some(&part(3)));
        products.extend(border(4, 5));
        let hessian = Mat::from_fn(last + 1, last + 1, |i, j| products[packed_index(i, j)]);
        Derivatives { value: part(0).iter().sum(), gradient: border(1, 2), hessian, flat: 1e-12 }
    }
}

impl Model {
    /// The areas are unweighted, and their direct estimates are the counts.
    pub fn fit(areas: Areas, specification: Arc<Specification>, host: &dyn Host) -> Result<Self> {
        let counts = areas.sampled(&areas.direct).zip(areas.sampled(&specification.sizes));
        let all = |test: fn(f64, f64) -> bool| {
            counts.clone().map(|(y, n)| test(y, n)).reduce(|a, b| a && b) == Some(true)
        };
        let problem = if all(|y, _| y == 0.0) {
            "every count is zero, so there is no rate to model"
        } else if specification.family == Outcome::Binomial && all(|y, n| y == 0.0 || y == n) {
            "no area has both a success and a failure, so the areas' variation cannot be estimated"
        } else {
            drop(counts);
            return Self::maximise(areas, specification, Goal::Report, host);
        };
        Err(Error::Model(problem.into()))
    }

    /// A fit to resampled counts. If they have no finite coefficients, its rates are the limits.
    fn refit(&self, areas: Areas) -> Result<Self> {
        Self::maximise(areas, Arc::clone(&self.specification), Goal::Replicate, &Silent)
    }

    fn maximise(
        areas: Areas,
        specification: Arc<Specification>,
        goal: Goal,
        host: &dyn Host,
    ) -> Result<Self> {
        let Specification { family, terms, sizes } = &*specification;
        let counts: Vec<_> = areas.sampled(&areas.direct).zip(areas.sampled(sizes)).collect();
        let (total, size) = counts.iter().fold((0.0, 0.0), |sums, (y, n)| (sums.0 + y, sums.1 + n));
        let binomial = *family == Outcome::Binomial;
        // The search begins at the least-squares fit to the rates, pulled a little towards their mean.
        let mean = (total + 0.5) / (size + f64::from(binomial));
        let rough = |(y, n): (&f64, &f64)| match binomial {
            true => ((y + mean) / (n - y + 1.0 - mean)).ln(),
            false => ((y + 1.0) / (n + mean.recip())).ln(),
        };
        let rough =
            Areas { direct: areas.direct.iter().zip(sizes).map(rough).collect(), ..areas.clone() };
        let (regression, _) = rough.regression(terms, host)?;
        let (rows, last, scale) =
            (regression.least_squares(), terms.len(), (counts.len() as f64).sqrt());
        let first = areas
            .sampled(&rough.direct)
            .zip(column(rows, last))
            .map(|(value, residual)| value - residual);
        let objective = Objective {
            family: *family,
            basis: rows.subcols(0, last) * scale,
            areas: counts.iter().zip(first).map(|(&(y, n), first)| [y, n, first]).collect(),
        };

        let mut start = vec![0.0; last + 1];
        let values = (0..6).map(|i| {
            start[last] = f64::from(2 * i);
            (objective.value(&start), start[last])
        });
        start[last] = values.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(0.0, |best| best.1);
        if goal == Goal::NoEffects {
            start[last] = LARGEST_PRECISION.ln();
        }
        let derivatives = |point: &[f64]| host.poll().map(|()| objective.derivatives(point));
        let (mut point, iterations) =
            newton_minimum(|point| objective.value(point), derivatives, start)?;
        // The most that any area's own data weigh against `s`.
        let most = counts.iter().map(|&(y, n)| if binomial { n } else { y }).fold(0.0, f64::max);
        let on_boundary = most < 1e-5 * point[last].exp();
        if on_boundary {
            point[last] = LARGEST_PRECISION.ln();
        }

        let found = objective.derivatives(&point);
        let mut change = match goal == Goal::Report {
            true => covariance_root(&found.hessian, on_boundary, terms)?,
            false => Mat::zeros(last, last),
        };
        change.resize_with(last, last + 1, |i, _| point[i]);
        let coefficients = regression.least_squares_coefficients().moved((change * scale).as_ref());
        let precision = if on_boundary { LARGEST_PRECISION } else { point[last].exp() };
        let fitted = Fitted {
            coefficients,
            parameters: vec![(if binomial { "precision" } else { "shape" }.into(), precision)],
            log_likelihood: counts.iter().map(|&(y, n)| family.arrangements(y, n)).sum::<f64>()
                - found.value,
            iterations,
            on_boundary,
            warnings: on_boundary.then_some(Warning::ZeroAreaVariance).into_iter().collect(),
        };
        Ok(Self { specification, fitted, areas, precision })
    }

    /// Each area's `m`, its count and its `n`. The last two are zero if it has no count.
    fn areas(&self) -> impl Iterator<Item = (f64, f64, f64)> {
        let (Specification { family, sizes, .. }, areas) = (&*self.specification, &self.areas);
        let linear = self.fitted.coefficients.regression().values(&areas.covariates, sizes.len());
        linear.into_iter().enumerate().map(|(i, linear)| {
            let (y, n) =
                areas.sampling_variance[i].map_or((0.0, 0.0), |_| (areas.direct[i], sizes[i]));
            (family.mean(linear), y, n)
        })
    }

    /// The `n` that the prior is worth.
    fn worth(&self, mean: f64) -> f64 {
        match self.specification.family {
            Outcome::Poisson => self.precision / mean,
            Outcome::Binomial => self.precision,
        }
    }
}

/// Of the coefficients, from the observed information. One that has none is infinite.
fn covariance_root(hessian: &Mat<f64>, on_boundary: bool, terms: &[String]) -> Result<Mat<f64>> {
    let last = terms.len();
    let lost = |i, j| {
        if on_boundary {
            0.0
        } else {
            hessian[(i, last)] * hessian[(j, last)] / hessian[(last, last)]
        }
    };
    let entries = (0..last).flat_map(|i| (0..=i).map(move |j| hessian[(i, j)] - lost(i, j)));
    let mut change = ordered_factor(&entries.collect::<Vec<_>>(), last, |_| 1e-6);
    if let Some(term) = (0..last).find(|&j| change[(j, j)] == 0.0) {
        return Err(Error::Model(format!(
            "the term `{}`, with those before it, picks out areas whose rates are all 0 or all 1, so \
             a coefficient is infinite; remove it, or combine its levels",
            terms[term]
        )));
    }
    invert(&mut change);
    Ok(change)
}

impl Estimator for Model {
    fn estimates(&self) -> Vec<f64> {
        self.areas().map(|(mean, y, n)| mean + (y - n * mean) / (n + self.worth(mean))).collect()
    }

    fn variances(&self, conditional: bool) -> Vec<f64> {
        let variance = |((mean, _, n), estimate): ((f64, f64, f64), f64)| {
            let s = self.precision;
            match (self.specification.family, conditional) {
                (Outcome::Poisson, true) => estimate / (n + s / mean),
                (Outcome::Poisson, false) => mean / (n + s / mean),
                (Outcome::Binomial, true) => estimate * (1.0 - estimate) / (s + n + 1.0),
                (Outcome::Binomial, false) => mean * (1.0 - mean) / (s + 1.0) * s / (s + n),
            }
        };
        self.areas().zip(self.estimates()).map(variance).collect()
    }

    fn direct(&self) -> Vec<f64> {
        self.areas().map(|(_, y, n)| y / n).collect()
    }

    fn synthetic_and_shrinkage(&self) -> (Vec<f64>, Option<Vec<f64>>) {
        let (synthetic, shrinkage) =
            self.areas().map(|(mean, _, n)| (mean, n / (n + self.worth(mean)))).unzip();
        (synthetic, Some(shrinkage))
    }

    fn range(&self) -> Range {
        match self.specification.family {
            Outcome::Poisson => Range::Rate,
            Outcome::Binomial => Range::Proportion,
        }
    }

    fn usual_mse(&self) -> Mse {
        Mse::Bootstrap
    }

    fn check(&self, mse: Mse) -> Result<()> {
        match mse != Mse::Wild && (mse.is_bootstrap() || mse.is_jackknife()) {
            true => Ok(()),
            false => Err(mse.refused("a model of counts", Mse::Bootstrap)),
        }
    }

    fn replicate(&self, seed: Seed) -> Result<Replicate<'_>> {
        let (mut areas, mut truths, s) = (self.areas.clone(), Vec::new(), self.precision.min(1e12));
        for (i, (mean, _, n)) in self.areas().enumerate() {
            // A stream for each area keeps the others' draws when one takes more numbers.
            let mut stream = seed.child(i).stream();
            let rate = match self.specification.family {
                Outcome::Poisson => stream.draw(Gamma::new(s, mean / s)),
                Outcome::Binomial => stream.draw(Beta::new(s * mean, s * (1.0 - mean))),
            };
            truths.push(rate.unwrap_or(mean));
            areas.direct[i] = self.specification.family.count(n, truths[i], &mut stream);
        }
        Ok((Box::new(self.refit(areas)?), truths))
    }

    fn leverages(&self) -> Result<Vec<f64>> {
        self.areas.leverages(&self.specification.terms)
    }

    fn without(&self, deleted: &dyn Fn(usize) -> bool) -> Result<Box<dyn Estimator + '_>> {
        let mut model = self.refit(self.areas.without(deleted))?;
        model.areas.sampling_variance.clone_from(&self.areas.sampling_variance);
        Ok(Box::new(model))
    }
}
