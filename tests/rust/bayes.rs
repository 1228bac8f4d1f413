//! The Bayesian models.

use polars::prelude::*;
use polars_sae::bayes::{
    BinomialLogit, BinomialLogitOptions, ErrorVariance, FayHerriot, FayHerriotOptions, Link,
    LogisticMixed, LogisticMixedOptions, Multilevel, MultilevelOptions, NestedError,
    NestedErrorOptions, PoissonLognormal, PoissonLognormalOptions, Prior, Sampling, Unmatched,
    UnmatchedOptions,
};
use polars_sae::{Interval, Population, PredictOptions};

use crate::reference::check;
use crate::saved::{check_as_saved, schools};
use crate::{assert_close, assert_within_simulation, floats, scan};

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

#[test]
fn with_very_many_degrees_of_freedom_gibbs_meets_the_quadrature() {
    let data = scan("districts.csv").with_column(lit(1e6).alias("df"));
    let estimates = |options| {
        FayHerriot::fit(data.clone(), &options).unwrap().predict(&Default::default()).unwrap()
    };
    let model = || {
        FayHerriotOptions::builder().y("direct").variance("variance").x(["x1"]).area(["district"])
    };
    let exact = floats(&estimates(model().build()), "estimate");
    assert_within_simulation(&estimates(model().t_effects(1e6).build()), &exact);
    assert_within_simulation(&estimates(model().t_errors(1e6).build()), &exact);
    assert_within_simulation(&estimates(model().variance_df("df").build()), &exact);
}

#[test]
fn the_unit_level_models_give_what_python_gave() {
    let (census, predict) = (|| Population::Census(scan("schools.csv")), PredictOptions::default());
    let options = NestedErrorOptions::builder().y("api00").x(["meals", "stype"]).area(["county"]);
    let fit = NestedError::fit(schools(), &options.build()).unwrap();
    check_as_saved("bayes_nested_error", &fit.predict(census(), &predict).unwrap());
    let options = LogisticMixedOptions::builder().y("high").x(["stype"]).area(["county"]);
    let fit = LogisticMixed::fit(schools(), &options.build()).unwrap();
    check_as_saved("bayes_logistic", &fit.predict(census(), &predict).unwrap());
}

#[test]
fn rare_successes_are_poisson_counts_with_or_without_neighbours() {
    let data = scan("districts.csv").with_column((col("population") * lit(100)).alias("size"));
    let (predict, map) = (PredictOptions::default(), || scan("district_neighbors.csv"));
    let binomial = BinomialLogitOptions::builder().y("cases").trials("size").area(["district"]);
    let poisson = PoissonLognormalOptions::builder().y("cases").exposure("size").area(["district"]);
    let short = Sampling::builder().chains(2).draws(500).warmup(300).build();
    let (binomial, poisson) = (binomial.sampling(short).build(), poisson.sampling(short).build());
    let independent = (
        BinomialLogit::fit(data.clone(), &binomial),
        PoissonLognormal::fit(data.clone(), &poisson),
    );
    let spatial = (
        BinomialLogit::fit_with_neighbors(data.clone(), map(), &binomial),
        PoissonLognormal::fit_with_neighbors(data, map(), &poisson),
    );
    for ((shares, rates), parameters) in [(independent, 1), (spatial, 2)] {
        let (shares, rates) = (shares.unwrap(), rates.unwrap());
        assert_eq!(shares.summary().parameters().count(), parameters);
        let expected = floats(&rates.predict(&predict).unwrap(), "estimate");
        assert_within_simulation(&shares.predict(&predict).unwrap(), &expected);
    }
}

#[test]
fn exceedance_intervals_and_ordered_means_follow_from_the_draws() {
    let options = PoissonLognormalOptions::builder().y("cases").exposure("exposure");
    let fit =
        PoissonLognormal::fit(scan("districts.csv"), &options.area(["district"]).build()).unwrap();
    let (usual, shortest) = (
        PredictOptions::default(),
        PredictOptions::builder().threshold(1.0).interval(Interval::HighestDensity).build(),
    );
    let (draws, estimates) = (fit.draws(&usual).unwrap().lazy(), fit.predict(&shortest).unwrap());

    let above = col("value").gt(lit(1.0)).cast(DataType::Float64).mean();
    let shares = draws.clone().group_by_stable(["district"]).agg([above]).collect().unwrap();
    assert_close(&floats(&estimates, "exceedance"), &floats(&shares, "value"), 1e-12);

    let width = |frame: &DataFrame| {
        floats(frame, "upper").iter().sum::<f64>() - floats(frame, "lower").iter().sum::<f64>()
    };
    assert!(width(&estimates) < width(&fit.predict(&usual).unwrap()));

    let least = draws.group_by(["chain", "draw"]).agg([col("value").min()]);
    let least = least.select([col("value").mean()]).collect().unwrap();
    let ranks = fit.ranks(&usual).unwrap().sort(["rank"], Default::default()).unwrap();
    assert_close(&floats(&ranks, "ordered_mean")[..1], &floats(&least, "value"), 1e-9);
    assert!(floats(&ranks, "triple_goal").is_sorted());
}
