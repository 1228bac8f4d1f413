//! The expressions, for Rust.

use polars::prelude::{
    Column, Expr, Field, IntoColumn, PlSmallStr, PlanCallback, PolarsResult, Schema, as_struct, col,
};

use super::NestedErrorExprOptions;
use super::kernels::{FitAndPredict, Kernel, MergeMoments};
use crate::frame::lazy::Program;
use crate::frame::options::Input;
use crate::frame::table::TAG_END;
use crate::model::benchmark::BenchmarkOptions;
use crate::model::fay_herriot::FayHerriotOptions;
use crate::model::moments::MomentsOptions;
use crate::model::predict::PredictOptions;
use crate::model::rake::RakeOptions;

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
