//! Indicators over a census.

use polars::prelude::*;
use polars_sae::*;

use crate::reference::check;
use crate::{assert_close, floats, scan};

fn fit(change: impl FnOnce(&mut NestedErrorOptions)) -> NestedError {
    let mut options = NestedErrorOptions::builder()
        .y("income")
        .x(["rooms", "members", "urban", "education"])
        .area(["district"])
        .transform(NestedErrorTransform::Log)
        .shift(600.0)
        .build();
    change(&mut options);
    NestedError::fit(scan("households.csv"), &options).unwrap()
}

#[test]
fn exact_indicators() {
    let options = || IndicatorOptions::builder().poverty_line([5000.0]).mse(Mse::None);
    let (plain, linked) = (fit(|_| {}), fit(|options| options.unit = vec!["household".into()]));
    let regions = options().census_weight("members").by([["region"]]).build();
    for (case, fit, options) in [
        ("poverty_census_eb", &plain, options().build()),
        ("poverty_census_eb", &linked, options().method(IndicatorMethod::CensusEb).build()),
        ("poverty_linked_eb", &linked, options().build()),
        ("poverty_weighted_regions", &plain, regions),
    ] {
        check(case, &fit.indicators(scan("census.csv"), &options).unwrap(), None);
    }
}

#[test]
fn a_closure_sees_the_populations_that_the_statistics_do() {
    let half_squared_cv = Indicator::custom("own", |values, weights| {
        let sum = |power| values.iter().zip(weights).map(|(y, w)| w * y.powi(power)).sum::<f64>();
        (sum(2) * sum(0) / sum(1).powi(2) - 1.0) / 2.0
    });
    let options = IndicatorOptions::builder()
        .indicators([half_squared_cv, Indicator::Entropy(2.0)])
        .census_weight("members")
        .simulations(2)
        .mse(Mse::Wild)
        .replicates(3)
        .build();
    let fit = fit(|options| {
        (options.transform, options.shift) = (NestedErrorTransform::BoxCox, 0.0);
        (options.subarea, options.variance_x) = (vec!["village".into()], vec!["rooms".into()]);
    });
    let result = fit.indicators(scan("census.csv"), &options).unwrap();
    assert_eq!(result["indicator"].str().unwrap().get(1), Some("entropy[2]"));
    for column in ["estimate", "mse"] {
        let figures = floats(&result, column);
        figures.chunks(2).for_each(|pair| assert_close(&pair[..1], &pair[1..], 1e-9));
    }
}

#[test]
fn a_benchmark_meets_the_direct_estimate() {
    let options = IndicatorOptions::builder()
        .indicators([Indicator::Mean, Indicator::Headcount])
        .poverty_line([PovertyLine::ShareOfMedian(1.0)])
        .by([[""; 0]])
        .benchmark([""; 0])
        .replicates(2)
        .build();
    let (fit, survey) =
        (fit(|options| options.weight = Some("weight".into())), scan("households.csv"));
    let result = fit.indicators_with_survey(scan("census.csv"), survey.clone(), &options).unwrap();
    let mean = (col("income") * col("weight")).sum() / col("weight").sum();
    let (got, direct) = (floats(&result, "estimate"), survey.select([mean]).collect().unwrap());
    assert_close(&got[..1], &floats(&direct, "income"), 1e-12);
    assert_close(&got[1..], &[0.5], 0.01);
}
