//! The Rust API. It is one binary, because each one takes long to link.
//!
//! The statistics and the rules for input are the same code as in Python, and are tested there.

mod area_level;
mod bayes;
mod checks;
mod defaults;
mod errors;
mod family;
mod layers;
mod poverty;
mod reference;
mod saved;
mod streaming;
mod survey;
mod traditional;

use polars::prelude::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn scan(name: &str) -> LazyFrame {
    let path = format!("{ROOT}/data/{name}");
    LazyCsvReader::new(path.as_str().into()).with_infer_schema_length(None).finish().unwrap()
}

fn floats(frame: &DataFrame, column: &str) -> Vec<f64> {
    frame[column].f64().unwrap().iter().map(Option::unwrap).collect()
}

fn assert_close(got: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(got.len(), expected.len());
    for (got, expected) in got.iter().zip(expected) {
        assert!((got - expected).abs() <= tolerance * expected.abs() + 1e-9, "{got} != {expected}");
    }
}

/// Seven Monte Carlo errors are five of the difference of two runs.
fn assert_within_simulation(simulated: &DataFrame, expected: &[f64]) {
    let (got, errors) = (floats(simulated, "estimate"), floats(simulated, "mc_error"));
    assert_eq!(got.len(), expected.len());
    for ((got, expected), error) in got.iter().zip(expected).zip(errors) {
        assert!((got - expected).abs() < 7.0 * error, "{got} != {expected}");
    }
}
