//! What each expression computes, for the Python plugin and the Rust builders alike.

use polars::prelude::{DataType, Field, Series};
use serde::Deserialize;

use crate::error::{Error, Result};
use crate::frame::keys::Keyed;
use crate::frame::moments_column;
use crate::frame::options::{Input, Options, refuse_unless};
use crate::frame::results::{self, float_series};
use crate::frame::table::Table;
use crate::host::Host;
use crate::model::area_level::fay_herriot::{FayHerriotOptions, TableFit};
use crate::model::areas::RowEstimator;
use crate::model::benchmark::BenchmarkOptions;
use crate::model::checks::reliability::ReliabilityOptions;
use crate::model::fit::warn_of;
use crate::model::moments::MomentsOptions;
use crate::model::predict::{MIXED_COLUMNS, PredictOptions};
use crate::model::publish::Targets;
use crate::model::rake::RakeOptions;
use crate::model::smooth_variance::SmoothVarianceOptions;
use crate::moments::Products;

/// The options of an expression, and its work.
pub(crate) trait Kernel: Options {
    fn dtype() -> DataType;

    fn compute(&self, table: &Table, host: &dyn Host) -> Result<Series>;

    /// Polars names a result after its input, whatever we call it. The caller gives it an alias.
    fn output(packed: &Field) -> Field {
        Field::new(packed.name.clone(), Self::dtype())
    }

    fn run(&self, packed: &Series, host: &dyn Host) -> Result<Series> {
        self.check()?;
        Ok(self.compute(&Table::of_packed(packed)?, host)?.with_name(packed.name().clone()))
    }
}

/// A model that is fitted and asked for its predictions in one step.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct FitAndPredict<Model> {
    pub model: Model,
    pub predict: PredictOptions,
}

impl<Model> FitAndPredict<Model> {
    pub fn check_predictions(&self) -> Result<()> {
        self.predict.check_plain(
            self.predict.frames(),
            "to an expression, which has a result for each row",
        )?;
        self.predict.check_resampled(self.predict.mse)
    }
}

impl Options for FitAndPredict<FayHerriotOptions> {
    fn inputs(&mut self) -> Vec<&mut Input> {
        self.model.inputs()
    }

    fn check(&self) -> Result<()> {
        let PredictOptions { size, quantity, nulls, .. } = &self.predict;
        let for_units = [
            ("size", size.is_some()),
            ("quantity", *quantity != Default::default()),
            ("nulls", *nulls != Default::default()),
        ];
        refuse_unless(false, &for_units, "to the expression's predictions")?;
        self.model.check().and(self.check_predictions())
    }
}

impl Kernel for FitAndPredict<FayHerriotOptions> {
    /// There is no `direct`: it is the input, beside which the struct must be able to unnest.
    fn dtype() -> DataType {
        results::dtype(&MIXED_COLUMNS[1..])
    }

    fn compute(&self, table: &Table, host: &dyn Host) -> Result<Series> {
        let keyed = Keyed::new(&table.many(&self.model.area)?, table.height)?;
        let fit = TableFit::new(table, &keyed, |rows| rows, &self.model, host)?;
        warn_of(&fit.model.fitted, host)?;
        let targets = Targets { estimator: &fit.model, n: &fit.n, direct: &[], sizes: None };
        let results = targets
            .results(&|areas| keyed.labels_at(&fit.rows, areas), &self.predict, host)?
            .without("direct");
        results.scatter(&fit.rows).into_struct(self.predict.level)
    }
}

impl Kernel for MomentsOptions {
    fn dtype() -> DataType {
        moments_column::DTYPE.clone()
    }

    fn compute(&self, table: &Table, _: &dyn Host) -> Result<Series> {
        if !self.area.is_empty() {
            return Err(Error::option("area", "does not apply to `moments`; group by it instead"));
        }
        moments_column::write(&self.clone().into_plan(Products::ByArea).summarise(table)?, &[0])
    }
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct MergeMoments {
    pub moments: Input,
}

impl Options for MergeMoments {
    fn inputs(&mut self) -> Vec<&mut Input> {
        vec![&mut self.moments]
    }
}

impl Kernel for MergeMoments {
    fn dtype() -> DataType {
        moments_column::DTYPE.clone()
    }

    fn compute(&self, table: &Table, _: &dyn Host) -> Result<Series> {
        let column = table.one(&self.moments)?;
        match moments_column::read(column, 1, |_| Some(0), Products::ByArea)? {
            Some(merged) => moments_column::write(&merged, &[0]),
            None => Ok(Series::full_null(column.name.into(), 1, &moments_column::DTYPE)),
        }
    }
}

impl Kernel for BenchmarkOptions {
    fn dtype() -> DataType {
        DataType::Float64
    }

    fn compute(&self, table: &Table, _: &dyn Host) -> Result<Series> {
        float_series("", self.apply(table)?)
    }
}

impl Kernel for RakeOptions {
    fn dtype() -> DataType {
        DataType::Float64
    }

    fn compute(&self, table: &Table, host: &dyn Host) -> Result<Series> {
        float_series("", self.apply(table, host)?)
    }
}

impl Kernel for ReliabilityOptions {
    fn dtype() -> DataType {
        DataType::String
    }

    fn compute(&self, table: &Table, _: &dyn Host) -> Result<Series> {
        self.apply(table)
    }
}

impl Kernel for SmoothVarianceOptions {
    fn dtype() -> DataType {
        DataType::Float64
    }

    fn compute(&self, table: &Table, host: &dyn Host) -> Result<Series> {
        float_series("", self.apply(table, host)?)
    }
}

impl<T: RowEstimator> Kernel for T {
    fn dtype() -> DataType {
        results::dtype(T::OWN)
    }

    fn compute(&self, table: &Table, host: &dyn Host) -> Result<Series> {
        let (results, level) = self.results(table, host)?;
        results.into_struct(level)
    }
}
