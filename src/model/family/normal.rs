//! The unit-level models of a continuous response that are linear in the covariates.

use bon::Builder;
use serde::{Deserialize, Serialize};

use super::{Core, Form, unit_model};
use crate::error::{Error, Result};
use crate::family::{direct, informative, m_quantile, multivariate, robust};
use crate::frame::options::{Input, Nulls, inputs, require_positive};
use crate::frame::screen::Rule;
use crate::frame::source::Source;
use crate::host::Host;
use crate::model::catalogue::model_options;
use crate::model::fit::FitSummary;
use crate::model::unit_rows::UnitRows;

const MOST_RESPONSES: usize = 6;

fn usual_huber() -> f64 {
    crate::area::fay_herriot::USUAL_HUBER
}

model_options!(
    /// The columns and the bounds of a robust nested-error model.
    RobustNestedErrorOptions, "The response.", {
    /// The bound on a standardised residual, 1.345 unless given.
    #[builder(default = usual_huber())]
    #[serde(default = "usual_huber")]
    pub huber: f64,
    /// A wider bound, such as 3, within which an area's residuals are added back.
    pub bias_correction: Option<f64>,
});

model_options!(
    /// The columns and the form of an M-quantile estimator.
    MQuantileOptions, "The response.", {
    /// The bound on a standardised residual, 1.345 unless given.
    #[builder(default = usual_huber())]
    #[serde(default = "usual_huber")]
    pub huber: f64,
    /// Whether an area's mean residual is added back in full.
    #[builder(default)]
    #[serde(default)]
    pub bias_adjusted: bool,
});

model_options!(
    /// The columns of a model-based direct estimator.
    ModelBasedDirectOptions, "The response.", {}
);

model_options!(
    /// The columns of a nested-error model of an informative sample. It needs one of the weights, or both.
    InformativeNestedErrorOptions, "The response.", {
    /// The units' survey weights. Only their ratios within an area matter.
    #[builder(into)]
    pub weight: Option<Input>,
    /// The inverse of each area's probability of being sampled, repeated in its rows.
    #[builder(into)]
    pub area_weight: Option<Input>,
});

/// The columns of a nested-error model of several responses.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MultivariateNestedErrorOptions {
    /// The responses, all of which each unit has.
    #[builder(with = |y: impl IntoIterator<Item = impl Into<Input>>| inputs(y))]
    pub y: Vec<Input>,
    /// The covariates of each. An intercept is always added.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub x: Vec<Input>,
    /// The key columns.
    #[builder(with = |area: impl IntoIterator<Item = impl Into<Input>>| inputs(area))]
    pub area: Vec<Input>,
    /// What happens to incomplete rows.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

unit_model!(
    /// A nested-error model that resists outliers (Sinha and Rao 2009).
    RobustNestedError, RobustNestedErrorOptions
);
unit_model!(
    /// Fitted M-quantile regressions, with an order for each area (Chambers and Tzavidis 2006).
    MQuantile, MQuantileOptions
);
unit_model!(
    /// A weighted mean of each area's own sample, with weights from a nested-error model.
    ModelBasedDirect, ModelBasedDirectOptions
);
unit_model!(
    /// A nested-error model of a sample whose weights depend on the response (Pfeffermann and Sverchkov 2007).
    InformativeNestedError, InformativeNestedErrorOptions
);
unit_model!(
    /// A fitted nested-error model of several responses, whose effects and errors are correlated.
    MultivariateNestedError, MultivariateNestedErrorOptions
);

impl RobustNestedErrorOptions {
    fn core(&self, source: &dyn Source, host: &dyn Host) -> Result<(Core, FitSummary)> {
        require_positive("huber", Some(self.huber))
            .and(require_positive("bias_correction", self.bias_correction))?;
        let rows =
            UnitRows::read(source, &[(&self.y, Rule::Finite)], [&self.x, &self.area], self.nulls)?;
        let model = robust::Robust::fit(rows.data.clone(), self.huber, self.bias_correction, host)?;
        let title = format!(
            "Nested-error model of {}, fitted by the robust method of Sinha and Rao",
            self.y.name
        );
        Core::new(title, model, rows, Form { no_likelihood: true, ..Form::default() }, host)
    }
}

impl MQuantileOptions {
    fn core(&self, source: &dyn Source, host: &dyn Host) -> Result<(Core, FitSummary)> {
        require_positive("huber", Some(self.huber))?;
        let rows =
            UnitRows::read(source, &[(&self.y, Rule::Finite)], [&self.x, &self.area], self.nulls)?;
        let model =
            m_quantile::MQuantile::fit(rows.data.clone(), self.huber, self.bias_adjusted, host)?;
        let title = format!("M-quantile model of {}, shown at the order 0.5", self.y.name);
        Core::new(title, model, rows, Form { no_likelihood: true, ..Form::default() }, host)
    }
}

impl ModelBasedDirectOptions {
    fn core(&self, source: &dyn Source, host: &dyn Host) -> Result<(Core, FitSummary)> {
        let rows =
            UnitRows::read(source, &[(&self.y, Rule::Finite)], [&self.x, &self.area], self.nulls)?;
        let model = direct::ModelBasedDirect::fit(rows.data.clone(), host)?;
        let title = format!("Model-based direct estimator of {}, from a fit by REML", self.y.name);
        Core::new(title, model, rows, Form::default(), host)
    }
}

impl InformativeNestedErrorOptions {
    fn core(&self, source: &dyn Source, host: &dyn Host) -> Result<(Core, FitSummary)> {
        let Self { y, x, area, weight, area_weight, nulls } = self;
        if weight.is_none() && area_weight.is_none() {
            return Err(Error::option("weight", "is needed, or `area_weight`, or both"));
        }
        let weights = weight.iter().chain(area_weight).map(|column| (column, Rule::Positive));
        let rows = UnitRows::read(
            source,
            &[(y, Rule::Finite)].into_iter().chain(weights).collect::<Vec<_>>(),
            [x, area],
            *nulls,
        )?;
        let of_areas = |column: &Input| {
            let values = rows.of_areas(
                &column.name,
                &rows.others[rows.others.len() - 1],
                "is an `area_weight`",
            )?;
            match &*(0..values.len()).filter(|&area| values[area] < 1.0 - 1e-6).collect::<Vec<_>>()
            {
                [] => Ok(values.into()),
                low => Err(Error::data(
                    &column.name,
                    format!(
                        "is the inverse of a probability, but is below 1 in {}",
                        rows.areas.labels(low)
                    ),
                )),
            }
        };
        let (of_units, of_areas) = (
            weight.as_ref().map(|_| rows.others[0].clone()),
            area_weight.as_ref().map(of_areas).transpose()?,
        );
        let model = informative::Informative::fit(rows.data.clone(), of_units, of_areas, host)?;
        let title =
            format!("Nested-error model of {} in an informative sample, fitted by REML", y.name);
        Core::new(title, model, rows, Form::default(), host)
    }
}

impl MultivariateNestedErrorOptions {
    fn core(&self, source: &dyn Source, host: &dyn Host) -> Result<(Core, FitSummary)> {
        let Self { y, x, area, nulls } = self;
        if !(2..=MOST_RESPONSES).contains(&y.len()) || (1..y.len()).any(|i| y[..i].contains(&y[i]))
        {
            return Err(Error::option(
                "y",
                format!("must name from 2 to {MOST_RESPONSES} different columns"),
            ));
        }
        let rows = UnitRows::read(
            source,
            &y.iter().map(|y| (y, Rule::Finite)).collect::<Vec<_>>(),
            [x, area],
            *nulls,
        )?;
        let responses = [&rows.data.y]
            .into_iter()
            .chain(&rows.others)
            .map(|y| rows.data.with_response(y.clone()));
        let names: Vec<_> = y.iter().map(|y| y.name.clone()).collect();
        let model =
            multivariate::Multivariate::fit(responses.collect(), names.clone().into(), host)?;
        let title =
            format!("Multivariate nested-error model of {}, fitted by REML", names.join(", "));
        Core::new(title, model, rows, Form { responses: names, ..Form::default() }, host)
    }
}
