//! The composite and demographic expressions, and SPREE.

use polars::prelude::*;
use polars_sae::*;

use crate::reference::check;
use crate::{assert_close, floats, scan};

fn estimates(data: PolarsResult<DataFrame>, result: Expr) -> Vec<f64> {
    let query = data.unwrap().lazy().select([result.struct_().field_by_name("estimate")]);
    floats(&query.collect().unwrap(), "estimate")
}

#[test]
fn james_stein() {
    let options = JamesSteinOptions::builder().y("direct").variance("variance").limit(1.0).build();
    let query = scan("baseball.csv").select([col("player"), expr::james_stein(&options)]);
    check(
        "published_baseball",
        &query.unnest(cols(["james_stein"]), None).collect().unwrap(),
        None,
    );
}

#[test]
fn a_composite_with_smoothed_variances() {
    // Both variances become 2, and the optimal weight 1 - 4 / 20.
    let data = df!("direct" => [12.0, 6.0], "variance" => [Some(2.0), None], "n" => [4, 4]);
    let pooled = SmoothVarianceOptions::builder()
        .variance("variance")
        .n("n")
        .method(SmoothingMethod::Pooled);
    let variance = expr::smooth_variance(&pooled.build());
    let options =
        CompositeOptions::builder().direct("direct").synthetic(lit(10)).variance(variance);
    assert_close(&estimates(data, expr::composite(&options.build())), &[11.6, 6.8], 1e-12);
}

#[test]
fn demographic_estimators() {
    let data = || df!("births" => [400], "deaths" => [350]);
    let rates = VitalRatesOptions::builder()
        .births("births")
        .deaths("deaths")
        .birth_rate(lit(0.02))
        .death_rate(lit(0.018))
        .birth_rate_change(lit(2.1 / 2.0))
        .death_rate_change(lit(1.9 / 1.8));
    assert_close(&estimates(data(), expr::vital_rates(&rates.build())), &[18_734.0], 3e-5);

    let changes = ComponentsOptions::builder().census(lit(1000)).births("births").deaths("deaths");
    let changes = changes.migration(lit(-5)).build();
    assert_close(&estimates(data(), expr::components(&changes)), &[1045.0], 0.0);

    // A symptom that has been the population itself foretells it exactly.
    let data = df!("earlier" => [10, 20, 30], "census" => [15, 20, 25], "now" => [2, 3, 5]);
    let symptom = Symptom::builder().earlier("earlier").census("census").current("now").build();
    let options = PopulationRegressionOptions::builder().census("census").earlier("earlier");
    let options = options.symptoms([symptom]).total(lit(100)).build();
    assert_close(
        &estimates(data, expr::population_regression(&options)),
        &[20.0, 30.0, 50.0],
        1e-10,
    );
}

#[test]
fn spree_from_separate_margins() {
    let table = scan("labour_table.csv");
    let margin = |by: &[&str], total: &str| {
        let frame = table.clone().group_by(by).agg([col(total).first()]);
        (frame, Margin::new(by.iter().copied(), total))
    };
    let margins =
        [margin(&["status", "age"], "status_age_total"), margin(&["district"], "district_total")];
    let result = spree(table.clone(), margins, &SpreeOptions::builder().value("census").build());
    check("rake_two_margins", &result.unwrap().collect().unwrap(), None);
}
