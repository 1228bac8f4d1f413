//! Sources of several batches.

use polars::prelude::*;
use polars_sae::*;

use crate::{assert_close, floats};

/// Each area's values alternate between its number plus and minus 1.
fn alternating(areas: i32, rows: i32) -> LazyFrame {
    let y = (0..rows).map(|row| f64::from(row % areas + 2 * (row / areas % 2) - 1));
    let area: Vec<_> = (0..rows).map(|row| row % areas).collect();
    df!("area" => area, "y" => y.collect::<Vec<_>>()).unwrap().lazy()
}

#[test]
fn a_balanced_sample_gives_the_analysis_of_variance() {
    let options = NestedErrorOptions::builder().y("y").area(["area"]).build();
    let fit = NestedError::fit(alternating(3, 600_000), &options).unwrap();
    let unit_variance = 600_000.0 / 599_997.0;
    let got: Vec<_> = fit.summary().parameters().map(|parameter| parameter.1).collect();
    assert_close(&got, &[1.0 - unit_variance / 200_000.0, unit_variance], 1e-9);
    assert_close(&floats(&fit.summary().coefficients().unwrap(), "estimate"), &[1.0], 1e-12);
}

#[test]
fn a_query_that_fails_late_is_an_error_and_not_a_short_sample() {
    let broken = df!("area" => ["x"], "y" => [1.0]).unwrap().lazy();
    let broken = broken.with_column(col("area").strict_cast(DataType::Int32));
    let data = concat([alternating(3, 600_000), broken], UnionArgs::default()).unwrap();
    let options = NestedErrorOptions::builder().y("y").area(["area"]).build();
    assert!(matches!(NestedError::fit(data, &options), Err(Error::External(_))));
}

#[test]
fn area_moments_can_be_filtered_and_projected() {
    let options = MomentsOptions::builder().y("y").area(["area"]).build();
    let moments = area_moments(alternating(5, 50), &options).unwrap();
    let query =
        moments.filter(col("area").gt(2)).select([col("moments").struct_().field_by_name("n")]);
    for engine in [Engine::InMemory, Engine::Streaming] {
        let got = query.clone().collect_with_engine(engine).unwrap().unwrap_single();
        assert_eq!(got, df!("n" => [10i64, 10]).unwrap());
    }
}
