//! Checks, selection and evaluation.

use polars::prelude::*;
use polars_sae::{
    CompareDirectOptions, DiagnoseOptions, DirectOptions, EvaluateOptions, Fit, NestedError,
    NestedErrorOptions, Population, PredictOptions, ReliabilityOptions, SampleSize, SelectOptions,
    Survey, SurveyOptions, compare, compare_direct, evaluate, expr, select_covariates,
};

use crate::{assert_close, floats, scan};

fn statistic(statistics: &DataFrame, name: &str) -> Vec<f64> {
    let row = statistics.clone().lazy().filter(col("statistic").eq(lit(name)));
    floats(&row.collect().unwrap(), "value")
}

#[test]
fn the_corn_data_have_the_published_w() {
    let options = NestedErrorOptions::builder().y("corn_hectares").x(["corn_pixels", "soy_pixels"]);
    let fit =
        NestedError::fit(scan("corn_segments.csv"), &options.area(["county"]).build()).unwrap();
    let checks = fit.diagnose(&DiagnoseOptions::default()).unwrap();
    assert_close(&statistic(&checks.statistics, "residual_shapiro_wilk"), &[0.9872], 5e-5);
    let table = compare([("corn", &Fit::from(fit))]).unwrap();
    assert_close(&floats(&table, "aic"), &statistic(&checks.statistics, "aic"), 1e-12);
}

#[test]
fn the_schools_go_from_selection_to_a_verdict() {
    let (sample, census) = (scan("schools_stratified.csv"), scan("schools.csv"));
    let options =
        SelectOptions::builder().y("api00").x(["api99", "school"]).area(["county"]).build();
    let chosen = select_covariates(sample.clone(), &options).unwrap();
    assert_eq!(chosen["selected"].bool().unwrap().get(0), Some(true));

    let survey =
        Survey::new(sample.clone(), &SurveyOptions::builder().weight("pw").build()).unwrap();
    let covariates = survey.compare_covariates(["api99"], census.clone()).unwrap();
    let mean = census.clone().select([col("api99").mean()]).collect().unwrap();
    assert_close(&floats(&covariates, "census"), &floats(&mean, "api99"), 1e-12);

    let options = NestedErrorOptions::builder().y("api00").x(["meals"]).area(["county"]).build();
    let fit = NestedError::fit(sample, &options).unwrap();
    let estimates =
        fit.predict(Population::Census(census), &PredictOptions::default()).unwrap().lazy();
    let direct =
        survey.mean(&DirectOptions::builder().y(["api00"]).by(["county"]).build()).unwrap();
    let options = CompareDirectOptions::builder().area(["county"]).build();
    let comparison = compare_direct(estimates.clone(), direct.lazy(), &options).unwrap();
    assert!(statistic(&comparison.statistics, "median_cv_gain")[0] > 0.0);
    let verdicts = estimates.select([expr::reliability(&ReliabilityOptions::builder().build())]);
    assert_eq!(verdicts.collect().unwrap()["reliability"].str().unwrap().get(0), Some("reliable"));
}

#[test]
fn a_sample_mean_is_unbiased() {
    let mean = |sample: &DataFrame| {
        let means =
            sample.clone().lazy().group_by(["stype"]).agg([col("api00").mean().alias("estimate")]);
        Ok(means.collect()?)
    };
    let options = EvaluateOptions::builder().y("api00").area(["stype"]).strata(["stype"]);
    let options = options.n(SampleSize::Each(100)).build();
    let result = evaluate(scan("schools.csv"), &[("mean", &mean)], &options).unwrap();
    assert!(floats(&result, "relative_bias").iter().all(|bias| bias.abs() < 0.005));
}
