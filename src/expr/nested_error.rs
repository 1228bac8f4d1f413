//! The nested-error model of a frame that holds each area's moments and population means.

use bon::Builder;
use polars::prelude::{DataType, Series};
use serde::{Deserialize, Serialize};

use super::kernels::{FitAndPredict, Kernel};
use crate::error::{Error, Result, Warning, quoted};
use crate::frame::codes::MISSING;
use crate::frame::keys::Keyed;
use crate::frame::options::{Input, Options, inputs};
use crate::frame::screen::Screen;
use crate::frame::table::Table;
use crate::frame::{moments_column, results};
use crate::host::Host;
use crate::model::fit::warn_of;
use crate::model::nested_error::{Parts, SampleMoments, UnitFit};
use crate::model::population::{PopulationAreas, check_quantity};
use crate::model::predict::{MIXED_COLUMNS, Mse};
use crate::moments::Products;
use crate::unit::effects::Place;
use crate::unit::nested_error::NestedErrorMethod;

/// The columns and the method of the expression `nested_error`.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NestedErrorExprOptions {
    /// Each area's moments, or null if it has no sample.
    #[builder(into)]
    pub moments: Input,
    /// The population mean of each term, under the term's name, in any order.
    #[builder(default, with = |means: impl IntoIterator<Item = impl Into<Input>>| inputs(means))]
    #[serde(default)]
    pub means: Vec<Input>,
    /// The key columns. With them, messages name areas and not rows, and a repeated area is found.
    #[builder(default, with = |area: impl IntoIterator<Item = impl Into<Input>>| inputs(area))]
    #[serde(default)]
    pub area: Vec<Input>,
    /// How the variances are estimated.
    #[builder(default)]
    #[serde(default)]
    pub method: NestedErrorMethod,
}

impl Options for FitAndPredict<NestedErrorExprOptions> {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let NestedErrorExprOptions { moments, means, area, .. } = &mut self.model;
        [moments].into_iter().chain(means).chain(area).chain(self.predict.inputs()).collect()
    }

    fn check(&self) -> Result<()> {
        if self.predict.mse == Mse::Wild {
            return Err(Mse::Wild.refused("a fit to moments", Mse::Bootstrap));
        }
        self.check_predictions()?;
        check_quantity(&self.predict)
    }
}

impl Kernel for FitAndPredict<NestedErrorExprOptions> {
    fn dtype() -> DataType {
        results::dtype(&MIXED_COLUMNS)
    }

    fn compute(&self, table: &Table, host: &dyn Host) -> Result<Series> {
        let Self { model, predict } = self;
        let keyed = Keyed::new(&table.many(&model.area)?, table.height)?;
        keyed.check_unique()?;
        let moments = table.one(&model.moments)?;
        // Rows with no area are no area of their own. The screen refuses or drops them.
        let area = |row: usize| (keyed.codes[row] != MISSING).then_some(row);
        let sample = moments_column::read(moments, table.height, area, Products::Pooled)?;
        let no_sample =
            || Error::Model(format!("too few areas: `{}` holds no moments", moments.name));
        let sample = sample.ok_or_else(no_sample)?;
        let scale = sample.variance_scale.clone();
        let covariates = sample.layout.0.len() - 1;
        let sample = SampleMoments::of(sample, covariates)?;
        let fit = UnitFit::of_moments(sample, 0, (model.method, 0.0), host)?;
        warn_of(&fit.model.report(), host)?;

        let (means, size) = (table.many(&model.means)?, table.optional(predict.size.as_ref())?);
        let needs = fit.needs(size.is_some(), predict);
        for (i, name) in means.iter().map(|column| column.name).enumerate() {
            let is_term = needs.names().any(|term| term == name) || needs.level_of(name).is_some();
            if !is_term && scale.as_deref() != Some(name) {
                let terms = quoted(&needs.names().collect::<Vec<_>>());
                let problem =
                    format!("is in `means`, which must be named by term; those are: {terms}");
                return Err(Error::column(name, problem));
            } else if means[..i].iter().any(|earlier| earlier.name == name) {
                return Err(Error::column(name, "is in `means` twice"));
            }
        }

        // A full join leaves nothing but nulls beside a sampled area that the population lacks.
        let nulls: Vec<_> = means.iter().chain(&size).map(|column| column.null_mask()).collect();
        let sampled = |row| fit.model.fit.sample(Some(row)).is_some();
        let unmatched =
            |&row: &usize| !nulls.is_empty() && nulls.iter().all(|n| n[row]) && sampled(row);
        let unmatched: Vec<_> = (0..table.height).filter(unmatched).collect();
        let mut screen = Screen::new(&keyed, predict.nulls);
        unmatched.iter().for_each(|&row| screen.leave_out(row));
        let population = PopulationAreas::from_means(&needs, &means, size, &mut screen)?;
        let rows = screen.finish()?;
        let places: Vec<_> = rows.rows().map(|area| Place { area, group: Some(area) }).collect();
        let (population, keyed) = (&population, &keyed);
        let parts = Parts { population, keyed, rows: &rows, places: &places, by_area: false };
        let results = fit.predict(&parts, predict, |targets| {
            targets.results(&|areas| keyed.labels_at(&rows, areas), predict, host)
        })?;
        if !unmatched.is_empty() {
            host.warn(&Warning::MissingFromPopulation(keyed.labels(&unmatched)))?;
        }
        results.scatter(&rows).into_struct(predict.level)
    }
}
