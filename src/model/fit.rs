//! What every fitted model can tell about itself.

use std::fmt::{self, Display};

use polars::prelude::{Column, DataFrame};
use serde::Serialize;
use statrs::distribution::{ContinuousCDF, Normal};

use crate::error::{Error, Result, Warning};
use crate::frame::results::with_floats;
use crate::host::Host;
use crate::mixed::{Combinations, Fitted};

/// A fit's estimates, and the record of how it was made. Printing it gives a summary.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FitSummary {
    /// The model and the method, in words.
    pub title: String,
    /// With its constants. It is the restricted one for REML, as lme4 defines it, and otherwise the
    /// full one at the estimates. A Bayesian fit has none, nor has one that assumes no distribution.
    pub log_likelihood: Option<f64>,
    /// The rows that the estimates rest on.
    pub rows_used: u64,
    /// The rows left out by [`Nulls::Drop`](crate::Nulls::Drop).
    pub rows_dropped: u64,
    /// The areas with data of their own.
    pub sampled_areas: u64,
    /// The steps of the search; 0 for an explicit method.
    pub iterations: usize,
    /// False only for chains that drew a warning. A search that does not converge is an error.
    pub converged: bool,
    /// Whether a variance of effects is estimated at zero, or another parameter at its limit.
    pub on_boundary: bool,
    /// What the fit warned of.
    pub warnings: Vec<String>,
    /// Whether the estimates are means of draws.
    #[serde(skip)]
    pub(crate) simulated: bool,
    parameters: Vec<(String, f64)>,
    #[serde(skip)]
    coefficients: Vec<(String, [f64; 4])>,
}

/// The columns of the table of coefficients, after `term`.
const STATISTICS: [&str; 4] = ["estimate", "std_error", "statistic", "p_value"];

/// Each coefficient with its standard error, and then the log-likelihood with 1.
pub(crate) type Figures = Vec<(f64, f64)>;

/// How much data a fit had.
pub(crate) struct Counts {
    pub rows_used: u64,
    pub rows_dropped: u64,
    pub sampled_areas: u64,
}

/// Tells the host what it should know of a fit.
pub(crate) fn warn_of<C>(fitted: &Fitted<C>, host: &dyn Host) -> Result<()> {
    fitted.warnings.iter().try_for_each(|warning| host.warn(warning))
}

impl FitSummary {
    pub(crate) fn new(
        title: String,
        fitted: &Fitted<Combinations>,
        terms: &[String],
        counts: Counts,
        host: &dyn Host,
    ) -> Result<Self> {
        let coefficients = &fitted.coefficients;
        let parameters = fitted.parameters.iter().map(|parameter| &parameter.1);
        let mut figures = parameters.chain(&coefficients.values).chain(&coefficients.variances);
        if !(fitted.log_likelihood.is_finite() && figures.all(|figure| figure.is_finite())) {
            return Err(Error::overflow());
        }
        let row = |(&estimate, variance): (&f64, &f64)| {
            let statistic = estimate / variance.sqrt();
            [estimate, variance.sqrt(), statistic, 2.0 * Normal::standard().sf(statistic.abs())]
        };
        let rows = coefficients.values.iter().zip(&coefficients.variances).map(row);
        warn_of(fitted, host)?;
        Ok(Self {
            title,
            log_likelihood: Some(fitted.log_likelihood),
            simulated: false,
            rows_used: counts.rows_used,
            rows_dropped: counts.rows_dropped,
            sampled_areas: counts.sampled_areas,
            iterations: fitted.iterations,
            converged: true,
            on_boundary: fitted.on_boundary,
            warnings: fitted.warnings.iter().map(Warning::to_string).collect(),
            parameters: fitted.parameters.clone(),
            coefficients: terms.iter().cloned().zip(rows).collect(),
        })
    }

    pub(crate) fn terms(&self) -> impl Iterator<Item = &str> {
        self.coefficients.iter().map(|row| row.0.as_str())
    }

    pub(crate) fn figures(&self) -> Figures {
        let coefficients = self.coefficients.iter().map(|(_, row)| (row[0], row[1]));
        coefficients.chain(self.log_likelihood.map(|value| (value, 1.0))).collect()
    }

    /// Whether these are the figures of the same fit, but for rounding and the error of simulation.
    pub(crate) fn agrees_with(&self, figures: &Figures) -> bool {
        let ours = self.figures();
        let close = |(a, b): (&(f64, f64), &(f64, f64))| {
            (a.0 - b.0).abs() <= if self.simulated { 0.5 } else { 1e-4 } * a.1 + 1e-12 * a.0.abs()
        };
        ours.len() == figures.len() && ours.iter().zip(figures).all(close)
    }

    /// The variances by name, such as `area_variance`, and any other parameters but the coefficients.
    pub fn parameters(&self) -> impl Iterator<Item = (&str, f64)> {
        self.parameters.iter().map(|(name, value)| (name.as_str(), *value))
    }

    /// One of the [`parameters`](Self::parameters).
    pub fn parameter(&self, name: &str) -> Option<f64> {
        self.parameters().find(|parameter| parameter.0 == name).map(|parameter| parameter.1)
    }

    /// A row for each `term`, with its `estimate`, `std_error`, z `statistic` and `p_value`.
    pub fn coefficients(&self) -> Result<DataFrame> {
        let terms = Column::new("term".into(), self.terms().collect::<Vec<_>>());
        let column = |j: usize| self.coefficients.iter().map(|row| row.1[j]).collect();
        with_floats(vec![terms], STATISTICS.into_iter().zip((0..).map(column)))
    }
}

impl Display for FitSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.title)?;
        let Self { sampled_areas, rows_used, rows_dropped, .. } = self;
        write!(f, "{sampled_areas} sampled areas, {rows_used} rows used, {rows_dropped} dropped")?;
        self.log_likelihood
            .iter()
            .try_for_each(|value| write!(f, "\nLog-likelihood {value:.3}"))?;
        if self.iterations > 0 {
            write!(f, ", converged in {} iterations", self.iterations)?;
        }
        writeln!(f, "\n")?;

        let names = self.coefficients.iter().map(|row| row.0.chars().count());
        let width = names.chain(self.parameters().map(|p| p.0.len())).max().unwrap_or(0);
        write!(f, "{:width$}", "term")?;
        STATISTICS.iter().try_for_each(|name| write!(f, "{name:>13}"))?;
        for (term, [estimate, error, statistic, p_value]) in &self.coefficients {
            let p_value = if *p_value < 1e-4 { "<0.0001".into() } else { format!("{p_value:.4}") };
            let (estimate, error) = (six_digits(*estimate), six_digits(*error));
            write!(f, "\n{term:width$}{estimate:>13}{error:>13}{statistic:>13.2}{p_value:>13}")?;
        }
        writeln!(f)?;
        for (name, value) in self.parameters() {
            write!(f, "\n{name:width$}{:>13}", six_digits(value))?;
        }
        self.warnings.iter().try_for_each(|warning| write!(f, "\n\nWarning: {warning}."))
    }
}

fn six_digits(value: f64) -> String {
    match value.abs().log10().floor() as i32 {
        _ if value == 0.0 => "0".into(),
        magnitude @ -3..=5 => format!("{value:.*}", (5 - magnitude) as usize),
        _ => format!("{value:.5e}"),
    }
}
