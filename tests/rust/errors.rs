//! How errors reach a Rust program.

use polars::prelude::*;
use polars_sae::{Error, *};

use crate::scan;

fn options(y: impl Into<Input>) -> FayHerriotOptions {
    FayHerriotOptions::builder().y(y).variance("variance").area(["district"]).build()
}

#[test]
fn a_variant_carries_the_column() {
    let error = FayHerriot::fit(scan("districts.csv"), &options("drect")).unwrap_err();
    assert!(error.to_string().contains("did you mean `direct`?"));
    assert!(matches!(error, Error::Column { column, .. } if column == "drect"));
}

#[test]
fn a_fit_takes_names_and_no_expressions() {
    let error =
        FayHerriot::fit(scan("districts.csv"), &options(col("direct") * lit(2))).unwrap_err();
    assert!(error.to_string().contains("derive the column first"));
}

#[test]
fn an_option_of_another_model_is_refused() {
    let fit = FayHerriot::fit(scan("districts.csv"), &options("direct")).unwrap();
    let error = fit.predict(&PredictOptions::builder().size("n").build()).unwrap_err();
    assert!(matches!(error, Error::Option { option, .. } if option == "size"));
}

#[test]
fn an_expression_fails_with_the_same_words() {
    let data = scan("districts.csv").with_column(-col("variance"));
    let words = FayHerriot::fit(data.clone(), &options("direct")).unwrap_err().to_string();
    let query = data.select([expr::fay_herriot(&options("direct"), &PredictOptions::default())]);
    assert!(words.contains("72 negative values"));
    assert!(query.collect().unwrap_err().to_string().contains(&words));
}
