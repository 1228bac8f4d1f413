//! The unit-level models beyond the nested-error one.

use polars_sae::{
    InformativeNestedError, InformativeNestedErrorOptions, LogisticMixed, LogisticMixedOptions,
    MQuantile, MQuantileOptions, ModelBasedDirect, ModelBasedDirectOptions, Mse,
    MultivariateNestedError, MultivariateNestedErrorOptions, NestedError, NestedErrorOptions,
    PoissonMixed, PoissonMixedOptions, Population, PredictOptions, RobustNestedError,
    RobustNestedErrorOptions, TwoPart, TwoPartOptions,
};

use crate::reference::check;
use crate::saved::{check_as_saved, schools};
use crate::{floats, scan};

#[test]
fn the_logistic_model_and_random_slopes_meet_their_cases() {
    let predict = PredictOptions::builder().mse(Mse::None).build();
    let options = LogisticMixedOptions::builder().y("unemployed").x([
        "rooms",
        "members",
        "urban",
        "education",
    ]);
    let fit =
        LogisticMixed::fit(scan("households.csv"), &options.area(["district"]).build()).unwrap();
    let estimates = fit.predict(Population::Census(scan("census.csv")), &predict).unwrap();
    check("logistic_mixed", &estimates, Some(fit.summary()));

    let options = NestedErrorOptions::builder().y("rent").x(["rooms"]).random_slopes(["rooms"]);
    let fit =
        NestedError::fit(scan("households.csv"), &options.area(["district"]).build()).unwrap();
    let estimates = fit.predict(Population::Means(scan("census_means.csv")), &predict).unwrap();
    check("random_slopes", &estimates, Some(fit.summary()));
}

/// Fits a model to the schools as `tests/python/fits.py` does, and predicts with its default MSE.
macro_rules! check_model {
    ($name:literal, $model:ident, $options:expr) => {
        let fit = $model::fit(schools(), &$options.area(["county"]).build()).unwrap();
        let census = Population::Census(scan("schools.csv"));
        let estimates = fit.predict(census, &PredictOptions::default()).unwrap();
        check_as_saved($name, &estimates);
        assert!(floats(&estimates, "mse").iter().all(|&mse| mse > 0.0), $name);
    };
}

#[test]
fn the_models_of_counts_and_zeros_give_what_python_gave() {
    let options = PoissonMixedOptions::builder().y("gain").x(["stype"]).quadrature_points(9);
    check_model!("poisson", PoissonMixed, options);
    check_model!("two_part", TwoPart, TwoPartOptions::builder().y("gain").x(["stype"]));
}

#[test]
fn the_linear_models_give_what_python_gave() {
    let x = ["meals", "stype"];
    let options = RobustNestedErrorOptions::builder().y("api00").x(x).bias_correction(3.0);
    check_model!("robust", RobustNestedError, options);
    let options = MQuantileOptions::builder().y("api00").x(x).bias_adjusted(true);
    check_model!("m_quantile", MQuantile, options);
    let options = ModelBasedDirectOptions::builder().y("api00").x(x);
    check_model!("model_based_direct", ModelBasedDirect, options);
    let options = InformativeNestedErrorOptions::builder().y("api00").x(["meals"]).weight("pw");
    check_model!("informative", InformativeNestedError, options);
    let options = MultivariateNestedErrorOptions::builder().y(["api00", "api99"]).x(x);
    check_model!("multivariate_units", MultivariateNestedError, options);
    let options = NestedErrorOptions::builder().y("api00").x(["ell", "stype"]);
    check_model!("nested_error_spline", NestedError, options.spline("ell").knots(5));
}
