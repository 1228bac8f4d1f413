//! The expressions, for Rust.

use polars::prelude::{
    Column, Expr, Field, IntoColumn, PlSmallStr, PlanCallback, PolarsResult, Schema, as_struct, col,
};

use super::NestedErrorExprOptions;
use super::kernels::{FitAndPredict, Kernel, MergeMoments};
use crate::frame::lazy::Program;
use crate::frame::options::Input;
use crate::frame::table::TAG_END;
use crate::model::area_level::fay_herriot::FayHerriotOptions;
use crate::model::benchmark::BenchmarkOptions;
use crate::model::checks::reliability::ReliabilityOptions;
use crate::model::composite::CompositeOptions;
use crate::model::demographic::{
    ComponentsOptions, PopulationRegressionOptions, VitalRatesOptions,
};
use crate::model::james_stein::JamesSteinOptions;
use crate::model::moments::MomentsOptions;
use crate::model::predict::PredictOptions;
use crate::model::rake::RakeOptions;
use crate::model::smooth_variance::SmoothVarianceOptions;

/// Fits a Fay-Herriot model to rows that are areas, and gives each a struct of result columns.
pub fn fay_herriot(options: &FayHerriotOptions, predict: &PredictOptions) -> Expr {
    let kernel = FitAndPredict { model: options.clone(), predict: predict.clone() };
    build("fay_herriot", kernel, Yields::EachRow).alias("fay_herriot")
}

/// Fits a nested-error model to rows that hold areas' moments, and gives each a struct of result
/// columns.
pub fn nested_error(options: &NestedErrorExprOptions, predict: &PredictOptions) -> Expr {
    let kernel = FitAndPredict { model: options.clone(), predict: predict.clone() };
    build("nested_error", kernel, Yields::EachRow).alias("nested_error")
}

/// Aggregates unit-level rows to their sufficient statistics.
///
/// It holds its input in memory. [`area_moments`](crate::area_moments) streams it.
pub fn moments(options: &MomentsOptions) -> Expr {
    build("moments", options.clone(), Yields::OneValue).alias("moments")
}

/// Aggregates moments to those of all their rows together. Nulls count as no rows.
pub fn merge_moments(moments: impl Into<Input>) -> Expr {
    build("merge_moments", MergeMoments { moments: moments.into() }, Yields::OneValue)
}

/// Adjusts estimates so that their weighted mean, or their sum, meets a target.
pub fn benchmark(options: &BenchmarkOptions) -> Expr {
    build("benchmark", options.clone(), Yields::EachRow)
}

/// Scales the cells of a table to its margins, by iterative proportional fitting.
pub fn rake(options: &RakeOptions) -> Expr {
    build("rake", options.clone(), Yields::EachRow)
}

/// Replaces sampling variances by a smooth function of the sample size, and fills zeros and nulls.
pub fn smooth_variance(options: &SmoothVarianceOptions) -> Expr {
    build("smooth_variance", options.clone(), Yields::EachRow)
}

/// Averages a direct and a synthetic estimate, and gives each row a struct of result columns.
pub fn composite(options: &CompositeOptions) -> Expr {
    build("composite", options.clone(), Yields::EachRow).alias("composite")
}

/// Shrinks direct estimates by a common factor, and gives each row a struct of result columns.
pub fn james_stein(options: &JamesSteinOptions) -> Expr {
    build("james_stein", options.clone(), Yields::EachRow).alias("james_stein")
}

/// The population that an area's births and deaths imply, as a struct of result columns.
pub fn vital_rates(options: &VitalRatesOptions) -> Expr {
    build("vital_rates", options.clone(), Yields::EachRow).alias("vital_rates")
}

/// A census population with its changes added, as a struct of result columns.
pub fn components(options: &ComponentsOptions) -> Expr {
    build("components", options.clone(), Yields::EachRow).alias("components")
}

/// Populations from the changes in their symptoms, as a struct of result columns.
pub fn population_regression(options: &PopulationRegressionOptions) -> Expr {
    build("population_regression", options.clone(), Yields::EachRow).alias("population_regression")
}

/// Says of each estimate whether it is `reliable`, to be used with `caution`, or `unreliable`.
pub fn reliability(options: &ReliabilityOptions) -> Expr {
    build("reliability", options.clone(), Yields::EachRow).alias("reliability")
}

enum Yields {
    EachRow,
    OneValue,
}

fn build<K: Kernel + Send + Sync + 'static>(name: &str, mut kernel: K, yields: Yields) -> Expr {
    let tagged = kernel.inputs().into_iter().enumerate().map(|(tag, input)| {
        let Input { name, expr } = std::mem::replace(input, tag.to_string().into());
        expr.unwrap_or_else(|| col(name)).name().prefix(&format!("{tag}{TAG_END}"))
    });
    let packed = as_struct(tagged.collect());
    let output = |_: &Schema, packed: &Field| Ok(K::output(packed));
    let run = move |packed: Column| -> PolarsResult<Column> {
        Ok(kernel.run(packed.as_materialized_series(), &Program)?.into_column())
    };
    let result = match yields {
        Yields::EachRow => packed.apply_with_fmt_str(run, output, name),
        Yields::OneValue => packed.agg_with_fmt_str(run, output, name),
    };
    // The name of the first input, as with Polars' own functions.
    let untagged =
        |name: PlSmallStr| Ok(name.split_once(TAG_END).map_or("", |parts| parts.1).into());
    result.name().map(PlanCallback::new(untagged))
}
