//! The options of a nested-error fit.

use bon::Builder;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::frame::options::{Input, Nulls, Options, inputs, refuse_unless, require_area};
use crate::unit::nested_error::NestedErrorMethod;
use crate::unit::transform::NestedErrorTransform;

/// The columns and the method of a nested-error model.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NestedErrorOptions {
    /// The response.
    #[builder(into)]
    pub y: Input,
    /// The covariates. An intercept is always added.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub x: Vec<Input>,
    /// The key columns.
    #[builder(with = |area: impl IntoIterator<Item = impl Into<Input>>| inputs(area))]
    pub area: Vec<Input>,
    /// The keys of subareas within an area, which makes the model two-fold.
    #[builder(default, with = |keys: impl IntoIterator<Item = impl Into<Input>>| inputs(keys))]
    #[serde(default)]
    pub subarea: Vec<Input>,
    /// The keys by which a sampled unit is found in its area and subarea of a census.
    #[builder(default, with = |keys: impl IntoIterator<Item = impl Into<Input>>| inputs(keys))]
    #[serde(default)]
    pub unit: Vec<Input>,
    /// Those of `x` whose slopes differ at random between areas.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub random_slopes: Vec<Input>,
    /// One of `x`, whose effect is a penalised spline.
    #[builder(into)]
    pub spline: Option<Input>,
    /// The most knots that it has, 20 unless given.
    pub knots: Option<usize>,
    /// The survey weights, which are positive.
    #[builder(into)]
    pub weight: Option<Input>,
    /// What the model takes to be normal.
    #[builder(default)]
    #[serde(default)]
    pub transform: NestedErrorTransform,
    /// What is added to the response before the log, Box-Cox or dual transform.
    #[builder(default)]
    #[serde(default)]
    pub shift: f64,
    /// A positive column to which the variance of a unit's error is proportional.
    #[builder(into)]
    pub variance_scale: Option<Input>,
    /// The covariates of a model for that variance.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub variance_x: Vec<Input>,
    /// How the variances are estimated.
    #[builder(default)]
    #[serde(default)]
    pub method: NestedErrorMethod,
    /// What happens to incomplete rows of the sample.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

impl Options for NestedErrorOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self { y, x, area, subarea, unit, weight, variance_scale, variance_x, .. } = self;
        let lists = [x, area, subarea, unit, variance_x].into_iter().flatten();
        [y].into_iter().chain(lists).chain(weight).chain(variance_scale).collect()
    }

    fn check(&self) -> Result<()> {
        require_area(&self.area)?;
        self.check_slopes()?;
        if !self.shift.is_finite() {
            return Err(Error::option("shift", "must be finite"));
        }
        refuse_unless(
            self.takes_shift(),
            &[("shift", self.shift != 0.0)],
            "unless `transform` is \"log\", \"box_cox\" or \"dual\"",
        )?;
        refuse_unless(
            self.variance_scale.is_none(),
            &[("variance_x", !self.variance_x.is_empty())],
            "beside a known `variance_scale`",
        )?;
        refuse_unless(
            self.method != NestedErrorMethod::Henderson,
            &[("subarea", !self.subarea.is_empty())],
            "to Henderson's method; use \"reml\" or \"ml\"",
        )
    }
}

impl NestedErrorOptions {
    pub(super) fn takes_shift(&self) -> bool {
        !matches!(self.transform, NestedErrorTransform::None | NestedErrorTransform::LogShift)
    }

    pub(super) fn is_transformed(&self) -> bool {
        self.transform != NestedErrorTransform::None
    }

    /// Whether the fit holds the sample's rows, and not only their moments.
    pub(super) fn keeps_rows(&self) -> bool {
        let keyed_or_modelled = !self.unit.is_empty() || !self.variance_x.is_empty();
        self.is_transformed() || self.weight.is_some() || keyed_or_modelled
    }

    /// Whether the moments would do.
    pub(super) fn fits_moments(&self) -> bool {
        let fixed =
            matches!(self.transform, NestedErrorTransform::None | NestedErrorTransform::Log);
        fixed
            && !self.has_slopes()
            && self.weight.is_none()
            && self.unit.is_empty()
            && self.variance_x.is_empty()
    }

    /// The keys of the units that have the same effects.
    pub(crate) fn group(&self) -> Vec<Input> {
        [&*self.area, &self.subarea].concat()
    }

    pub(super) fn title(&self) -> String {
        let y = match self.shift {
            0.0 => self.y.name.clone(),
            shift if shift < 0.0 => format!("{} - {}", self.y.name, -shift),
            shift => format!("{} + {shift}", self.y.name),
        };
        let response = match self.transform {
            NestedErrorTransform::None => y,
            NestedErrorTransform::Log => format!("log({y})"),
            NestedErrorTransform::LogShift => format!("log({y} + shift)"),
            NestedErrorTransform::BoxCox => format!("box_cox({y})"),
            NestedErrorTransform::Dual => format!("dual({y})"),
        };
        let method = match self.method {
            NestedErrorMethod::Reml => "REML",
            NestedErrorMethod::Ml => "maximum likelihood",
            NestedErrorMethod::Henderson => "Henderson's method III",
        };
        let model = if self.subarea.is_empty() { "Nested-error" } else { "Two-fold nested-error" };
        let weights = if self.weight.is_some() { ", with survey weights" } else { "" };
        let slopes = (!self.random_slopes.is_empty()).then(|| " with random slopes".to_owned());
        let spline = self.spline.iter().map(|x| format!(" with a spline in {}", x.name));
        let response =
            response + &slopes.into_iter().chain(spline).collect::<Vec<_>>().join(" and");
        format!("{model} model of {response}, fitted by {method}{weights}")
    }
}
