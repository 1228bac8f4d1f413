//! The symbols that Polars calls. Each takes one struct of inputs, and its options as JSON.

use polars::prelude::*;
use pyo3::prelude::*;
use pyo3_polars::derive::polars_expr;
use serde::Deserialize;

use super::interpreter::Interpreter;
use crate::error::Error;
use crate::expr::NestedErrorExprOptions;
use crate::expr::kernels::{FitAndPredict, Kernel, MergeMoments};
use crate::frame::options::{Options, parse};
use crate::model::area_level::fay_herriot::FayHerriotOptions;
use crate::model::benchmark::BenchmarkOptions;
use crate::model::composite::CompositeOptions;
use crate::model::demographic::{
    ComponentsOptions, PopulationRegressionOptions, VitalRatesOptions,
};
use crate::model::james_stein::JamesSteinOptions;
use crate::model::moments::MomentsOptions;
use crate::model::rake::RakeOptions;
use crate::model::smooth_variance::SmoothVarianceOptions;

#[derive(Deserialize)]
struct Arguments {
    options: String,
}

macro_rules! plugins {
    ($($name:ident: $kernel:ty,)*) => {
        $(mod $name {
            use super::*;

            fn output(inputs: &[Field]) -> PolarsResult<Field> {
                Ok(<$kernel>::output(&inputs[0]))
            }

            #[polars_expr(output_type_func = output)]
            fn $name(inputs: &[Series], kwargs: Arguments) -> PolarsResult<Series> {
                Ok(parse::<$kernel>(&kwargs.options)?.run(&inputs[0], &Interpreter::plugin())?)
            }
        })*

        /// Refuses bad options when an expression is written, long before it may be run.
        #[pyfunction]
        pub(super) fn check_expression(name: &str, options: &str) -> PyResult<()> {
            Ok(match name {
                $(stringify!($name) => parse::<$kernel>(options)?.check(),)*
                _ => Err(Error::option("name", format!("there is no expression `{name}`"))),
            }?)
        }
    };
}

plugins! {
    benchmark: BenchmarkOptions,
    fay_herriot: FitAndPredict<FayHerriotOptions>,
    merge_moments: MergeMoments,
    moments: MomentsOptions,
    nested_error: FitAndPredict<NestedErrorExprOptions>,
    rake: RakeOptions,
    reliability: crate::ReliabilityOptions,
    smooth_variance: SmoothVarianceOptions,
    composite: CompositeOptions,
    james_stein: JamesSteinOptions,
    vital_rates: VitalRatesOptions,
    components: ComponentsOptions,
    population_regression: PopulationRegressionOptions,
}
