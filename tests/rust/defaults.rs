//! A builder has the defaults that Python, job files and saved fits get.

use polars_sae::*;
use serde_json::{from_value, json};

/// Each of the options, given only what it needs.
macro_rules! agree {
    ($($options:ty { $($name:ident: $value:tt),* })*) => {$(
        let parsed: $options = from_value(json!({ $(stringify!($name): $value),* })).unwrap();
        assert_eq!(format!("{parsed:?}"), format!("{:?}", <$options>::builder()$(.$name($value))*.build()));
    )*};
}

#[test]
fn builders_have_the_defaults_of_the_formats() {
    agree! {
        PredictOptions {}
        IndicatorOptions {}
        SurveyOptions {}
        CalibrateOptions {}
        bayes::Sampling {}
        FayHerriotOptions { y: "y" }
        SpatialFayHerriotOptions { y: "y", variance: "v", area: ["a"] }
        RaoYuOptions { y: "y", variance: "v", area: ["a"], time: "t" }
        MultivariateFayHerriotOptions { y: ["y"], variance: ["v"], area: ["a"] }
        PoissonGammaOptions { y: "y", exposure: "n", area: ["a"] }
        NestedErrorOptions { y: "y", area: ["a"] }
        LogisticMixedOptions { y: "y", area: ["a"] }
        TwoPartOptions { y: "y", area: ["a"] }
        RobustNestedErrorOptions { y: "y", area: ["a"] }
        MQuantileOptions { y: "y", area: ["a"] }
        bayes::UnmatchedOptions { y: "y", variance: "v", area: ["a"] }
        bayes::MultilevelOptions { y: "y", area: ["a"] }
    }
}
