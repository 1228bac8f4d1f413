//! The unit-level models beyond the nested-error one.

use polars_sae::{
    LogisticMixed, LogisticMixedOptions, Mse, NestedError, NestedErrorOptions, Population,
    PredictOptions,
};

use crate::reference::check;
use crate::scan;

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
