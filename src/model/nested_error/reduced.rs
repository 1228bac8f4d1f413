//! A sample as no more than its moments: all that a fit needs, unless it has weights, unit keys,
//! modelled variances or a transform to choose.

use polars::prelude::{DataFrame, IntoColumn};
use serde::{Deserialize, Serialize};

use super::{NestedErrorOptions, outside_domain};
use crate::error::Result;
use crate::frame::key_index::KeyIndex;
use crate::frame::keys::Keys;
use crate::frame::layout::{Layout, Terms};
use crate::frame::numbers::Numbers;
use crate::frame::options::{Input, Options};
use crate::frame::results::float_series;
use crate::frame::screen::{Faults, Rule};
use crate::frame::source::{Projection, Source};
use crate::frame::summary::{Plan, Summary};
use crate::frame::table::Table;
use crate::frame::task::Task;
use crate::model::moments::MomentsOptions;
use crate::model::saved::incomplete;
use crate::moments::{Moments, Products, Shape};

/// It is part of the format of saved fits.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SampleMoments {
    /// The keys of the area, and then those of any subarea.
    pub groups: Keys,
    /// With every level in the sample.
    pub covariates: Layout,
    /// Pooled, of the terms after the intercept and of the transformed response.
    pub moments: Moments,
    /// Under a transform, each group's mean of the response itself.
    pub means: Option<Vec<f64>>,
    pub variance_scale: Option<String>,
    pub rows_dropped: u64,
}

impl SampleMoments {
    /// Of a summary whose first columns are the covariates, and whose last is the response.
    pub fn of(summary: Summary, covariates: usize) -> Result<Self> {
        let rows_dropped = summary.rows_dropped();
        let Summary { keys: groups, layout, variance_scale, mut moments, .. } = summary;
        let terms = Terms::new(Layout(layout.0[..covariates].to_vec()))?;
        let mut variables = terms.coded.positions_in(&layout);
        variables.push(Some(layout.width() - 1));
        moments.select(&variables);
        moments.recentre();
        let covariates = terms.observed;
        Ok(Self { groups, covariates, moments, means: None, variance_scale, rows_dropped })
    }

    pub(super) fn stream(source: &dyn Source, options: &NestedErrorOptions) -> Result<Self> {
        let NestedErrorOptions { y, x, variance_scale, nulls, shift, .. } = options.clone();
        let moments =
            MomentsOptions { y: y.clone(), x, area: options.group(), variance_scale, nulls };
        let mut plan = moments.into_plan(Products::Pooled);
        if !options.is_transformed() {
            return Self::of(plan.stream(source, "the data")?, options.x.len());
        }

        let mut options = options.clone();
        let projection = Projection::new(source, "the data", options.inputs())?;
        let log = Input::from(projection.columns.concat() + " log");
        plan.x.push(y.clone());
        plan.last = Some((log.clone(), Rule::Finite));
        let (summary, outside, least) = projection.run(&Logarithms { plan, y, log, shift })?;
        if outside > 0 {
            return Err(outside_domain(&options, outside, least, ""));
        }
        let response = summary.layout.width() - 2;
        let means = summary.moments.areas().map(|group| group.plain_mean_from(response, 0.0));
        Ok(Self { means: Some(means.collect()), ..Self::of(summary, options.x.len())? })
    }

    /// Refuses saved moments that do not go with these options, or with each other.
    pub(super) fn check(&self, options: &NestedErrorOptions) -> Result<()> {
        let names = |inputs: &[Input]| inputs.iter().map(|i| i.name.clone()).collect::<Vec<_>>();
        let (groups, columns) = (self.groups.values.len(), 0..self.groups.fields.len());
        let shape = Shape {
            width: Terms::new(self.covariates.clone().within_limit()?)?.names.len(),
            scaled: options.variance_scale.is_some(),
            products: Products::Pooled,
        };
        let sound = options.fits_moments()
            && self
                .groups
                .fields
                .iter()
                .map(|field| field.name.as_str())
                .eq(names(&options.group()))
            && self.covariates.0.iter().map(|x| x.name.as_str()).eq(names(&options.x))
            && self.variance_scale.as_slice() == names(options.variance_scale.as_slice())
            && self.groups.project(&columns.collect::<Vec<_>>()).0.values.len() == groups
            && self.means.as_ref().map(Vec::len) == options.is_transformed().then_some(groups)
            && self.moments.is_sound(shape, groups);
        sound.then_some(()).ok_or_else(incomplete)
    }
}

/// The moments of a plan whose last variable is `log`, the logarithm of `y + shift`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Logarithms {
    plan: Plan,
    y: Input,
    log: Input,
    shift: f64,
}

impl Task for Logarithms {
    const NAME: &str = "logarithms";

    /// With the number of values that have no logarithm, and the least of them.
    type State = (Summary, u64, f64);
    type Index = KeyIndex;

    fn reduce(&self, batch: &DataFrame) -> Result<(Self::State, Faults)> {
        let mut values = Numbers::new(Table::of_frame(batch).one(&self.y)?)?.to_vec();
        let (mut outside, mut least) = (0, f64::INFINITY);
        for value in &mut values {
            if *value + self.shift <= 0.0 {
                (outside, least) = (outside + 1, least.min(*value));
            }
            // What is wrong with a value is reported under its own column.
            *value = Some((*value + self.shift).ln()).filter(|log| log.is_finite()).unwrap_or(0.0);
        }
        let batch = batch.hstack(&[float_series(&self.log.name, values)?.into_column()])?;
        let (summary, faults) = self.plan.reduce(&batch)?;
        Ok(((summary, outside, least), faults))
    }

    fn merge(total: &mut Self::State, other: Self::State, index: &mut KeyIndex) -> Result<()> {
        (total.1, total.2) = (total.1 + other.1, total.2.min(other.2));
        Plan::merge(&mut total.0, other.0, index)
    }
}
