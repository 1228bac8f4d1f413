//! The Bayesian models.

use polars_sae::bayes::{
    ErrorVariance, FayHerriot, FayHerriotOptions, Link, Multilevel, MultilevelOptions, Prior,
    Sampling, Unmatched, UnmatchedOptions,
};
use polars_sae::{Population, PredictOptions};

use crate::reference::check;
use crate::scan;

#[test]
fn fay_herriot_with_its_draws_and_ranks() {
    let options = FayHerriotOptions::builder().y("direct").variance("variance").x(["x1", "x2"]);
    let options = options.area(["district"]).prior(Prior::Flat).build();
    let (fit, predict) =
        (FayHerriot::fit(scan("districts.csv"), &options).unwrap(), PredictOptions::default());
    let estimates = fit.predict(&predict).unwrap();
    check("bayes_fay_herriot", &estimates, Some(fit.summary()));
    assert_eq!(
        fit.draws(&predict).unwrap().height(),
        8_000 * fit.ranks(&predict).unwrap().height()
    );
    let again = fit.sensitivity(&[Prior::Flat], &predict).unwrap();
    assert!(again.drop("prior").unwrap().equals_missing(&estimates));
}

#[test]
fn the_samplers_meet_their_cases() {
    let sampling = Sampling::builder().draws(5_000).build();
    let options =
        UnmatchedOptions::builder().y("missed").variance("variance").x(["log_census_count"]);
    let options = options.area(["province"]).link(Link::LogShare).base("census_count");
    let options = options.prior(Prior::InverseGamma(0.01, 0.01)).sampling(sampling).build();
    let fit = Unmatched::fit(scan("undercoverage.csv"), &options).unwrap();
    check("published_undercoverage", &fit.predict(&PredictOptions::default()).unwrap(), None);

    let options =
        MultilevelOptions::builder().y("income").x(["rooms", "schooling"]).area(["county"]);
    let options = options.area_x([("rooms", vec!["cars"]), ("schooling", vec!["cars"])]);
    let options =
        options.error_variance(ErrorVariance::Unequal).prior(Prior::YouRao).sampling(sampling);
    let fit = Multilevel::fit(scan("county_incomes.csv"), &options.build()).unwrap();
    let means = Population::Means(scan("county_means.csv"));
    check(
        "bayes_multilevel_unequal",
        &fit.predict(means, &PredictOptions::default()).unwrap(),
        None,
    );
}
