//! Direct estimates with their variances and covariates, as a regression.

use faer::Mat;

use crate::diagnostics::{Evidence, Independent, Reduced};
use crate::error::{Error, Result, counted, quoted};
use crate::host::{Host, Silent};
use crate::mixed::{Coefficients, Combinations, Design, Regression, product};
use crate::numeric::kernels::{moments, sum_of};

/// The data of all areas, sampled or not.
#[derive(Clone, Debug)]
pub(crate) struct Areas {
    /// A column for each term but the intercept.
    pub covariates: Vec<Vec<f64>>,
    /// Finite wherever there is a sampling variance.
    pub direct: Vec<f64>,
    /// `None` for an unsampled area.
    pub sampling_variance: Vec<Option<f64>>,
}

/// A fit to the sampled areas, with a value for every area.
pub(crate) struct LeastSquares {
    pub coefficients: Vec<f64>,
    pub values: Vec<f64>,
    /// Of the values, if the sampling variances were all the error that there is.
    pub variances: Vec<f64>,
    /// How many times as much there is.
    pub residual_variance: f64,
}

impl Areas {
    /// Areas of equal weight, of which those whose `response` is NaN are only to be predicted.
    pub fn unweighted(covariates: Vec<Vec<f64>>, response: Vec<f64>) -> Self {
        let sampling_variance = response.iter().map(|y| (!y.is_nan()).then_some(1.0)).collect();
        Self { covariates, direct: response, sampling_variance }
    }

    /// The regression of the sampled areas, and the variance that is 1 inside it.
    pub fn regression<'a>(
        &self,
        terms: &[String],
        host: &'a dyn Host,
    ) -> Result<(Regression<'a>, f64)> {
        let mut noise: Vec<f64> = self.sampling_variance.iter().flatten().copied().collect();
        let sampled = noise.len();
        if sampled <= terms.len() {
            return Err(Error::Model(format!(
                "too few areas: {} cannot determine a variance and the terms {}; that takes \
                 at least {}",
                counted(sampled as u64, "sampled area"),
                quoted(terms),
                terms.len() + 1,
            )));
        }
        let unit = self.unit(&noise);
        noise.iter_mut().for_each(|noise| *noise /= unit);
        let regression = Regression::new(self.design(terms, unit.sqrt()), noise, None, host)?;
        Ok((regression, unit))
    }

    /// Every area's terms, less the origin of a fit.
    pub(super) fn rows(&self, coefficients: &Coefficients) -> Mat<f64> {
        let mut rows = Mat::ones(self.direct.len(), coefficients.terms());
        for (j, values) in (1..).zip(&self.covariates) {
            let (row, origin) = (rows.col_as_slice_mut(j), coefficients.origin(j));
            row.iter_mut().zip(values).for_each(|(row, value)| *row = value - origin);
        }
        rows
    }

    /// The same in a basis that is about orthonormal.
    pub(super) fn basis(&self, coefficients: &Coefficients) -> Mat<f64> {
        product(self.rows(coefficients).as_ref(), coefficients.root())
    }

    pub(super) fn evidence(
        &self,
        rows: &[Independent],
        coefficients: &Coefficients,
    ) -> Result<Evidence> {
        let mut evidence = Evidence::of_independent(rows, self.basis(coefficients).as_ref())?;
        evidence.set_response(self.sampled(&self.direct));
        evidence.fitness.terms = self.log_spreads();
        Ok(Evidence { roots: vec![coefficients.root().to_owned()], ..evidence })
    }

    /// The sum of the logarithms of the covariates' standard deviations.
    pub(super) fn log_spreads(&self) -> f64 {
        let log =
            |values: &Vec<f64>| moments(&self.sampled(values).collect::<Vec<_>>()).1.ln() / 2.0;
        self.covariates.iter().map(log).sum()
    }

    /// There is a sampled area.
    pub fn reduced(&self, terms: &[String]) -> Reduced {
        let noise: Vec<_> = self.sampling_variance.iter().flatten().copied().collect();
        let unit = self.unit(&noise);
        Reduced::new(
            self.design(terms, unit.sqrt()),
            noise.iter().map(|n| n / unit).collect(),
            None,
        )
    }

    /// Those of the sampled areas, under ordinary least squares.
    pub fn leverages(&self, terms: &[String]) -> Result<Vec<f64>> {
        let (regression, _) = self.regression(terms, &Silent)?;
        let basis = regression.least_squares().subcols(0, terms.len());
        Ok(basis.row_iter().map(|row| row.squared_norm_l2()).collect())
    }

    /// With some of the sampled areas, which are counted among themselves, as unsampled.
    pub(super) fn without(&self, deleted: &dyn Fn(usize) -> bool) -> Self {
        let mut areas = self.clone();
        let sampled = areas.sampling_variance.iter_mut().filter(|noise| noise.is_some());
        sampled.enumerate().filter(|(i, _)| deleted(*i)).for_each(|(_, noise)| *noise = None);
        areas
    }

    /// The regression's value in every area.
    pub(super) fn fitted(&self, coefficients: &Coefficients) -> Combinations {
        let rows = self.rows(coefficients);
        let (mut fitted, origin) =
            (coefficients.combine(rows.as_ref()), coefficients.origin(rows.ncols()));
        fitted.values.iter_mut().for_each(|value| *value += origin);
        fitted
    }

    /// Weighted by the inverses of the sampling variances, which are positive.
    pub fn least_squares(&self, terms: &[String], host: &dyn Host) -> Result<LeastSquares> {
        let (regression, unit) = self.regression(terms, host)?;
        let solution = regression.solve(0.0)?;
        let coefficients = regression.coefficients(&solution, 1.0).rescaled(unit.sqrt());
        let Combinations { values, variances } = self.fitted(&coefficients);
        let degrees = (regression.noise().len() - terms.len()) as f64;
        Ok(LeastSquares {
            coefficients: coefficients.uncentred().values,
            values,
            variances,
            residual_variance: solution.sums.squares / degrees,
        })
    }

    pub(super) fn sampled<'a>(
        &'a self,
        values: &'a [f64],
    ) -> impl Iterator<Item = f64> + Clone + 'a {
        let pairs = values.iter().zip(&self.sampling_variance);
        pairs.filter_map(|(&value, variance)| variance.map(|_| value))
    }

    /// The median positive sampling variance or, if every area is exact, the squared range.
    fn unit(&self, noise: &[f64]) -> f64 {
        let mut positive: Vec<_> = noise.iter().copied().filter(|&noise| noise > 0.0).collect();
        if positive.is_empty() {
            let direct = self.sampled(&self.direct);
            let range = direct.clone().fold(f64::MIN, f64::max) - direct.fold(f64::MAX, f64::min);
            return if range > 0.0 { range * range } else { 1.0 };
        }
        let middle = (positive.len() - 1) / 2;
        *positive.select_nth_unstable_by(middle, f64::total_cmp).1
    }

    /// The sampled areas' rows, with the response in multiples of `response_unit`.
    fn design<'a>(&self, terms: &'a [String], response_unit: f64) -> Design<'a> {
        let (len, width) = (self.sampled(&self.direct).count(), terms.len() + 1);
        let (mut rows, mut origin) = (Mat::ones(len, width), vec![0.0; width]);
        for (j, values) in (1..).zip(self.covariates.iter().chain([&self.direct])) {
            let row = rows.col_as_slice_mut(j);
            row.iter_mut().zip(self.sampled(values)).for_each(|(row, value)| *row = value);
            let mean = sum_of(row, row, |value, _| value) / len as f64;
            let scale = if j == terms.len() { response_unit.recip() } else { 1.0 };
            row.iter_mut().for_each(|value| *value = (*value - mean) * scale);
            origin[j] = mean * scale;
        }
        Design { terms, origin, areas: rows, within: Mat::zeros(0, width) }
    }
}
