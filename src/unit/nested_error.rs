//! The nested-error model of Battese, Harter and Fuller (Rao 2003, section 5; Rao 2000, 3.4).
//!
//! ```text
//! y_ij = x_ij' beta + v_i + e_ij,    Var(v_i) = sigma_v^2,    Var(e_ij) = k_ij sigma_e^2
//! ```
//!
//! `sigma_v^2` is the area variance, `sigma_e^2` the unit variance and `k_ij` the variance scale.
//! With `a_i` the sum of `1 / k_ij`, the weighted sample means have the noise `sigma_e^2 / a_i` and
//! are independent of the differences within areas. So the fit needs only moments, and costs
//! `O(m p^2)` for each trial of the ratio `sigma_v^2 / sigma_e^2`, whatever the number of rows.

use std::f64::consts::TAU;

use faer::Mat;
use serde::{Deserialize, Serialize};

use crate::diagnostics::Reduced;
use crate::error::{Error, Result, Warning, counted, quoted};
use crate::host::Host;
use crate::mixed::{Design, Fitted, Likelihood, Regression, Solution, VarianceEstimate};
use crate::moments::{Area, Moments};
use crate::numeric::cholesky::ordered_factor;
use crate::numeric::kernels::{add_cross_product, packed_index, packed_len};

/// How the variances of a nested-error model are estimated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NestedErrorMethod {
    /// Restricted maximum likelihood.
    #[default]
    Reml,
    /// Maximum likelihood.
    Ml,
    /// Henderson's method III, also called fitting of constants.
    Henderson,
}

/// The variances, and the regression that goes with them.
#[derive(Clone, Debug)]
pub(crate) struct Components {
    pub fitted: Fitted,
    pub unit_variance: f64,
    /// The area variance in multiples of the unit variance.
    pub ratio: VarianceEstimate,
    /// The same of the subarea variance, which is zero in a one-fold model.
    pub subarea_ratio: f64,
}

impl Components {
    /// The moments are pooled. Their variables are the terms after the intercept, and the response.
    pub fn fit(
        moments: &Moments,
        terms: &[String],
        method: NestedErrorMethod,
        host: &dyn Host,
    ) -> Result<Self> {
        let sample = Sample::new(moments, terms, host)?;
        let regression = &sample.regression;
        let henderson = Henderson::new(&sample)?;
        let (likelihood, dimension) = match method {
            NestedErrorMethod::Reml => (Likelihood::Restricted, sample.rows - sample.terms),
            _ => (Likelihood::Full, sample.rows),
        };
        let ratio = match method {
            NestedErrorMethod::Henderson => henderson.ratio,
            _ => regression.maximise(likelihood, (0.0, henderson.ratio), |squares| {
                // The unit variance is profiled out. No ratio fits better than free area effects.
                (dimension * (squares / sample.within_squares).ln(), dimension / squares)
            })?,
        };
        let iterations =
            if method == NestedErrorMethod::Henderson { 0 } else { regression.iterations() };
        let solution = regression.solve(ratio)?;
        let (unit_variance, ratio) = match method {
            NestedErrorMethod::Henderson => {
                (henderson.unit_variance, henderson.with_error(&sample))
            }
            _ => {
                (solution.sums.squares / dimension, sample.with_error(ratio, likelihood, &solution))
            }
        };

        let log_scales: f64 = moments.areas().map(|area| area.tally.log_scale).sum();
        let log_weights: f64 = sample.weights.iter().map(|weight| weight.ln()).sum();
        let deviance = dimension * (TAU * unit_variance).ln()
            + (solution.determinants(likelihood).0 + log_weights + log_scales)
            + solution.sums.squares / unit_variance;
        let on_boundary = ratio.value == 0.0;
        let fitted = Fitted {
            coefficients: regression.coefficients(&solution, unit_variance),
            parameters: vec![
                ("area_variance".into(), ratio.value * unit_variance),
                ("unit_variance".into(), unit_variance),
            ],
            log_likelihood: -deviance / 2.0,
            iterations,
            on_boundary,
            warnings: on_boundary.then_some(Warning::ZeroAreaVariance).into_iter().collect(),
        };
        Ok(Self { fitted, unit_variance, ratio, subarea_ratio: 0.0 })
    }
}

/// The moments as a regression, with the counts that the estimators need.
struct Sample<'a> {
    regression: Regression<'a>,
    /// `a_i`.
    weights: Vec<f64>,
    rows: f64,
    terms: f64,
    /// The residual sum of squares when every area has an intercept of its own.
    within_squares: f64,
    /// Its degrees of freedom.
    within_degrees: f64,
}

impl<'a> Sample<'a> {
    fn new(moments: &Moments, terms: &[String], host: &'a dyn Host) -> Result<Self> {
        if !moments.is_finite() {
            return Err(Error::overflow());
        }
        let areas: Vec<_> = moments.areas().filter(|area| area.tally.count > 0).collect();
        let rows: u64 = areas.iter().map(|area| area.tally.count).sum();
        let too_few = |what: &str, problem: &str| {
            Error::Model(format!(
                "too few {what}: {} in {}, with the terms {}, {problem}",
                counted(rows, "row"),
                counted(areas.len() as u64, "sampled area"),
                quoted(terms),
            ))
        };
        let too_few_areas = || too_few("areas", "leave no variation to estimate the area variance");
        if areas.len() < 2 || rows <= terms.len() as u64 {
            return Err(too_few_areas());
        }

        let design = design(moments, &areas, terms);
        let response = terms.len();
        let within_rank = (1..response).filter(|&j| design.within[(j - 1, j)] > 0.0).count();
        let within_squares = design.within[(response - 1, response)].powi(2);
        let weights: Vec<_> = areas.iter().map(|area| area.tally.weight).collect();
        let noise = weights.iter().map(|weight| weight.recip()).collect();
        let regression = Regression::new(design, noise, Some(&weights), host)?;

        let within_degrees = rows as f64 - (areas.len() + within_rank) as f64;
        if areas.len() + within_rank <= terms.len() {
            return Err(too_few_areas());
        } else if within_degrees < 1.0 {
            let problem = "leave no variation within areas to estimate the unit variance";
            return Err(too_few("units in each area", problem));
        } else if within_squares < f64::MIN_POSITIVE {
            return Err(Error::Model(format!(
                "the unit variance is zero: within areas, the response is constant or follows \
                 exactly from the terms {}",
                quoted(terms)
            )));
        }
        let (rows, terms) = (rows as f64, terms.len() as f64);
        Ok(Self { regression, weights, rows, terms, within_squares, within_degrees })
    }

    /// Adds the error of a likelihood estimate, from the expected information (Datta and Lahiri
    /// 2000). The unit variance is 1 here.
    fn with_error(
        &self,
        ratio: f64,
        likelihood: Likelihood,
        solution: &Solution,
    ) -> VarianceEstimate {
        let (mut area, mut cross) = (0.0, 0.0);
        let mut unit = (self.rows - self.weights.len() as f64) / 2.0;
        for noise in self.regression.noise() {
            let information = 0.5 / (ratio + noise).powi(2);
            area += information;
            cross += information * noise;
            unit += information * noise * noise;
        }
        let determinant = area * unit - cross * cross;
        let (of_area, of_unit, covariance) =
            (unit / determinant, area / determinant, -cross / determinant);
        // The mean of the score when the coefficients are estimated but taken as known.
        let decline = solution.sums.information_decline;
        let (area_score, unit_score) = match likelihood {
            Likelihood::Restricted => (0.0, 0.0),
            Likelihood::Full => (-decline / 2.0, -(self.terms - ratio * decline) / 2.0),
        };
        VarianceEstimate {
            value: ratio,
            variance: variance_of_ratio(ratio, of_area, of_unit, covariance),
            bias: of_area * area_score + covariance * unit_score,
            noise_bias: covariance * area_score + of_unit * unit_score,
        }
    }
}

/// The delta method, from the covariance matrix of the area variance and the unit variance.
fn variance_of_ratio(ratio: f64, of_area: f64, of_unit: f64, covariance: f64) -> f64 {
    of_area + ratio * ratio * of_unit - 2.0 * ratio * covariance
}

/// The regression of some moments, and the degrees of freedom of the differences between their areas.
pub(crate) fn regression<'a>(
    moments: &Moments,
    terms: &[String],
    host: &'a dyn Host,
) -> Result<(Regression<'a>, f64)> {
    let sample = Sample::new(moments, terms, host)?;
    Ok((sample.regression, sample.rows - sample.terms - sample.within_degrees))
}

/// The moments are as for a fit, and have some rows.
pub(crate) fn reduced(moments: &Moments, terms: &[String]) -> Reduced {
    let areas: Vec<_> = moments.areas().filter(|area| area.tally.count > 0).collect();
    let noise = areas.iter().map(|area| area.tally.weight.recip()).collect();
    let rows = areas.iter().map(|area| area.tally.count as f64).sum();
    Reduced::new(design(moments, &areas, terms), noise, Some(rows))
}

/// The areas' means, and a triangular factor of the products within areas.
fn design<'a>(moments: &Moments, areas: &[Area<'_>], terms: &'a [String]) -> Design<'a> {
    let variables = terms.len();
    let total: f64 = areas.iter().map(|area| area.tally.weight).sum();
    let mut origin = vec![0.0; variables + 1];
    for area in areas {
        for (j, origin) in origin[1..].iter_mut().enumerate() {
            *origin += area.tally.weight / total * area.mean_from(j, 0.0);
        }
    }
    let means = Mat::from_fn(areas.len(), variables + 1, |i, j| match j {
        0 => 1.0,
        _ => areas[i].mean_from(j - 1, origin[j]),
    });
    let factor = within_factor(moments, variables);
    let within = Mat::from_fn(variables, variables + 1, |i, j| match j {
        0 => 0.0,
        _ => factor[(i, j - 1)],
    });
    Design { terms, origin, areas: means, within }
}

/// A triangular factor of the products within areas of the first few variables. One that does not
/// vary, because earlier ones explain it or it is the rounding of an area's value, has a row of zeros.
pub(super) fn within_factor(moments: &Moments, variables: usize) -> Mat<f64> {
    ordered_factor(moments.pooled(), variables, |j| {
        let rounding = |area: Area| area.tally.weight * (1e-15 * area.centre[j]).powi(2);
        let explained = 1e-12 * moments.pooled()[packed_index(j, j)];
        explained.max(moments.areas().map(rounding).sum())
    })
}

/// Fitting of constants. `M` is the residual projection of the fit without area effects, and `Z`
/// holds the areas' indicators.
struct Henderson {
    unit_variance: f64,
    ratio: f64,
    /// `tr(Z'MZ)`.
    trace: f64,
}

impl Henderson {
    fn new(sample: &Sample) -> Result<Self> {
        let pooled = sample.regression.solve(0.0)?;
        let (_, trace) = pooled.determinants(Likelihood::Restricted);
        let unit_variance = sample.within_squares / sample.within_degrees;
        let excess = pooled.sums.squares / unit_variance - (sample.rows - sample.terms);
        Ok(Self { unit_variance, ratio: (excess / trace).max(0.0), trace })
    }

    /// Adds the exact variance under normality (Prasad and Rao 1990; Stukel and Rao 1997).
    fn with_error(&self, sample: &Sample) -> VarianceEstimate {
        let rows = sample.regression.least_squares();
        let terms = rows.ncols() - 1;
        let covariates = rows.subcols(0, terms);
        // tr((Z'MZ)^2), where Z'MZ = diag(a) - diag(a) U U' diag(a).
        let squared: Vec<_> = sample.weights.iter().map(|weight| weight * weight).collect();
        let mut products = vec![0.0; packed_len(terms)];
        add_cross_product(&mut products, covariates, Some(&squared));
        let entries = (0..terms * terms).map(|k| products[packed_index(k / terms, k % terms)]);
        let diagonal = (covariates.row_iter().zip(&sample.weights))
            .map(|(row, weight)| weight * weight * (1.0 - 2.0 * weight * row.squared_norm_l2()));
        let second_trace = diagonal.sum::<f64>() + entries.map(|entry| entry * entry).sum::<f64>();

        let (ratio, trace, within) = (self.ratio, self.trace, sample.within_degrees);
        let degrees = sample.rows - sample.terms;
        let between = degrees - within;
        let of_area = 2.0 / (trace * trace)
            * (between * degrees / within + 2.0 * trace * ratio + second_trace * ratio * ratio);
        let covariance = -2.0 * between / (trace * within);
        let variance = variance_of_ratio(ratio, of_area, 2.0 / within, covariance);
        VarianceEstimate { value: ratio, variance, bias: 0.0, noise_bias: 0.0 }
    }
}
