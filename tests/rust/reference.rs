//! Cases of `tests/reference`, through each class and expression.

use std::collections::HashMap;

use polars::prelude::*;
use polars_sae::expr::{self, NestedErrorExprOptions};
use polars_sae::*;
use serde_json::Value;

use crate::{ROOT, assert_close, scan};

/// Holds a result, and the fit if there is one, against a case.
pub fn check(name: &str, result: &DataFrame, fit: Option<&FitSummary>) {
    let text = std::fs::read_to_string(format!("{ROOT}/tests/reference/{name}.json")).unwrap();
    let case: Value = serde_json::from_str(&text).unwrap();
    let tolerance = |quantity: &str| {
        case["tolerance"].get(quantity).unwrap_or(&case["tolerance"]["default"]).as_f64().unwrap()
    };
    let keys: Vec<_> = case["key"].as_array().unwrap().iter().filter_map(Value::as_str).collect();
    let key_of = |row| keys.iter().map(|&key| result[key].get(row).unwrap().to_string()).collect();
    let rows: HashMap<Vec<String>, usize> = (0..result.height()).map(|r| (key_of(r), r)).collect();

    for (column, expected) in case["rows"].as_object().unwrap() {
        if !keys.contains(&column.as_str()) {
            let got = result[column.as_str()].f64().unwrap();
            for (i, expected) in expected.as_array().unwrap().iter().enumerate() {
                let key: Vec<_> = keys.iter().map(|key| case["rows"][key][i].to_string()).collect();
                let (got, expected) = (got.get(rows[&key]), expected.as_f64());
                assert_close(got.as_slice(), expected.as_slice(), tolerance(column));
            }
        }
    }
    if let Some(fit) = fit {
        for (name, expected) in case["parameters"].as_object().unwrap() {
            let (got, expected) = (fit.parameter(name).unwrap(), expected.as_f64().unwrap());
            assert_close(&[got], &[expected], tolerance("parameters"));
        }
    }
}

#[test]
fn fay_herriot_class_and_expression() {
    for (case, method) in [
        ("fay_herriot_reml", FayHerriotMethod::Reml),
        ("fay_herriot_ml", FayHerriotMethod::Ml),
        ("fay_herriot_moment", FayHerriotMethod::FayHerriot),
        ("fay_herriot_prasad_rao", FayHerriotMethod::PrasadRao),
    ] {
        let options = FayHerriotOptions::builder()
            .y("direct")
            .variance("variance")
            .x(["x1", "x2", "zone"])
            .area(["district"])
            .method(method)
            .build();
        let (data, predict) = (scan("districts.csv"), PredictOptions::default());
        let fit = FayHerriot::fit(data.clone(), &options).unwrap();
        check(case, &fit.predict(&predict).unwrap(), Some(fit.summary()));

        let query = data.select([col("district"), expr::fay_herriot(&options, &predict)]);
        check(case, &query.unnest(cols(["fay_herriot"]), None).collect().unwrap(), None);
    }
}

#[test]
fn nested_error_from_means_sizes_and_a_census() {
    let options = NestedErrorOptions::builder()
        .y("api00")
        .x(["meals", "ell", "stype"])
        .area(["county"])
        .build();
    let fit = NestedError::fit(scan("schools_stratified.csv"), &options).unwrap();
    let means = Population::Means(scan("county_school_means.csv"));
    let (plain, sized) =
        (PredictOptions::default(), PredictOptions::builder().size("size").build());

    check("nested_error_reml", &fit.predict(means.clone(), &plain).unwrap(), Some(fit.summary()));
    check("nested_error_sizes", &fit.predict(means, &sized).unwrap(), None);
    let census = Population::Census(scan("schools.csv"));
    check("nested_error_census", &fit.predict(census, &plain).unwrap(), None);
    assert!(fit.to_string().contains("stype[H]"));
}

#[test]
fn nested_error_expression_from_streamed_and_from_merged_moments() {
    let sample = scan("schools_stratified.csv");
    let columns = || MomentsOptions::builder().y("api00").x(["meals", "ell", "stype"]);
    let streamed = area_moments(sample.clone(), &columns().area(["county"]).build()).unwrap();
    let merged = sample
        .group_by(["county", "stype"])
        .agg([expr::moments(&columns().build())])
        .group_by(["county"])
        .agg([expr::merge_moments("moments")]);

    let terms = ["meals", "ell", "stype[H]", "stype[M]"];
    let options = NestedErrorExprOptions::builder().moments("moments").means(terms).build();
    for moments in [streamed, merged] {
        let result = scan("county_school_means.csv")
            .left_join(moments, "county", "county")
            .select([col("county"), expr::nested_error(&options, &PredictOptions::default())])
            .unnest(cols(["nested_error"]), None);
        check("nested_error_reml", &result.collect().unwrap(), None);
    }
}

#[test]
fn benchmark_over_regions() {
    for (case, method, mse) in [
        ("benchmark_ratio", BenchmarkMethod::Ratio, None),
        ("benchmark_difference", BenchmarkMethod::Difference, None),
        ("benchmark_optimal", BenchmarkMethod::Optimal, Some("model_mse")),
    ] {
        let options = BenchmarkOptions::builder()
            .estimate("model")
            .target(col("region_mean").first())
            .weight("population")
            .method(method)
            .maybe_mse(mse)
            .build();
        let result = scan("district_estimates.csv")
            .with_column(expr::benchmark(&options).over(["region"]).unwrap())
            .rename(["model"], ["estimate"], true);
        check(case, &result.collect().unwrap(), None);
    }
}

#[test]
fn rake_to_two_margins() {
    let margins = [
        Margin::new(["status", "age"], "status_age_total"),
        Margin::new(["district"], "district_total"),
    ];
    let raked = expr::rake(&RakeOptions::builder().value("census").margins(margins).build());
    let result = scan("labour_table.csv").with_column(raked.alias("estimate"));
    check("rake_two_margins", &result.collect().unwrap(), None);
}
