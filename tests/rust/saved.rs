//! Saved fits, which Python and Rust share.

use polars::prelude::*;
use polars_sae::{
    Error, Fit, Mse, NestedError, NestedErrorOptions, Population, PredictOptions, load,
};

use crate::{ROOT, assert_close, assert_within_simulation, floats, scan};

/// The sample of the saved unit-level fits.
pub fn schools() -> LazyFrame {
    let gain = col("api00") - col("api99") - lit(20);
    scan("schools_stratified.csv").with_columns([
        col("api00").gt(lit(700)).alias("high"),
        when(gain.clone().gt(lit(0))).then(gain).otherwise(lit(0)).alias("gain"),
    ])
}

/// Holds estimates against those that Python gave for the saved fit of this name.
pub fn check_as_saved(name: &str, got: &DataFrame) {
    let file = std::fs::File::open(format!("{ROOT}/tests/formats/fit-1/{name}.parquet")).unwrap();
    let expected = ParquetReader::new(file).finish().unwrap();
    match expected.column("mc_error") {
        Ok(_) => assert_within_simulation(&expected, &floats(got, "estimate")),
        Err(_) => assert_close(&floats(got, "estimate"), &floats(&expected, "estimate"), 1e-6),
    }
}

fn predict(fit: &Fit) -> DataFrame {
    let options = &PredictOptions::builder().mse(Mse::None).build();
    let census = Population::Census(scan("schools.csv"));
    let predicted = match fit {
        Fit::NestedError(fit) => fit.predict(census, options),
        Fit::FayHerriot(fit) => fit.predict(options),
        Fit::SpatialFayHerriot(fit) => fit.predict(options),
        Fit::RaoYu(fit) => fit.predict(options),
        Fit::MultivariateFayHerriot(fit) => fit.predict(options),
        Fit::PoissonGamma(fit) => fit.predict(options),
        Fit::BetaBinomial(fit) => fit.predict(options),
        Fit::LogisticMixed(fit) => fit.predict(census, options),
        Fit::PoissonMixed(fit) => fit.predict(census, options),
        Fit::TwoPart(fit) => fit.predict(census, options),
        Fit::RobustNestedError(fit) => fit.predict(census, options),
        Fit::MQuantile(fit) => fit.predict(census, options),
        Fit::ModelBasedDirect(fit) => fit.predict(census, options),
        Fit::InformativeNestedError(fit) => fit.predict(census, options),
        Fit::MultivariateNestedError(fit) => fit.predict(census, options),
        Fit::BayesFayHerriot(fit) => fit.predict(options),
        Fit::BayesUnmatched(fit) => fit.predict(options),
        Fit::BayesBinomialLogit(fit) => fit.predict(options),
        Fit::BayesPoissonLognormal(fit) => fit.predict(options),
        Fit::BayesNestedError(fit) => fit.predict(census, options),
        Fit::BayesMultilevel(fit) => fit.predict(census, options),
        Fit::BayesLogisticMixed(fit) => fit.predict(census, options),
        _ => panic!("{fit:?} has no prediction here"),
    };
    predicted.unwrap()
}

#[test]
fn what_python_saved_gives_what_it_gave() {
    let paths = std::fs::read_dir(format!("{ROOT}/tests/formats/fit-1")).unwrap();
    let paths: Vec<_> = paths.map(|entry| entry.unwrap().path()).collect();
    assert!(paths.len() > 20);
    for path in paths.iter().filter(|path| path.extension().unwrap() == "fit") {
        let name = path.file_stem().unwrap().to_str().unwrap();
        check_as_saved(name, &predict(&load(path).unwrap()));
    }
}

#[test]
fn a_fit_comes_back_and_a_truncated_one_does_not() {
    let path = format!("{}/schools.fit", env!("CARGO_TARGET_TMPDIR"));
    let options = NestedErrorOptions::builder().y("api00").x(["meals", "stype"]).area(["county"]);
    let fit = NestedError::fit(scan("schools_stratified.csv"), &options.build()).unwrap();
    let expected = predict(&Fit::NestedError(fit.clone()));
    for save in
        [|f: &NestedError, p: &str| f.save(p), |f: &NestedError, p: &str| f.save_without_rows(p)]
    {
        save(&fit, &path).unwrap();
        assert!(predict(&load(&path).unwrap()).equals_missing(&expected));
    }
    std::fs::write(&path, &std::fs::read(&path).unwrap()[..100]).unwrap();
    assert!(
        matches!(load(&path), Err(Error::File { problem, .. }) if problem.contains("truncated"))
    );
}
