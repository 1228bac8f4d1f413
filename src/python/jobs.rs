//! What the command line needs of Rust: checks before a fit exists, fingerprints, and example data.

use std::io::Read;
use std::path::PathBuf;

use pyo3::prelude::*;
use xxhash_rust::xxh3::Xxh3;

use super::source::PySource;
use crate::error::{Error, Result};
use crate::frame::keys::Keyed;
use crate::frame::layout::{Layout, Reader};
use crate::frame::options::{Input, Nulls, inputs, parse};
use crate::frame::screen::Screen;
use crate::frame::source::Projection;
use crate::frame::table::Table;
use crate::{IndicatorOptions, NestedErrorOptions, PredictOptions};

/// Refuses the options of a fit's method that no data could make right. Saving has the fit's own.
#[pyfunction]
fn check_method(name: &str, options: &str) -> PyResult<()> {
    Ok(match name {
        "indicators" => parse::<IndicatorOptions>(options)?.validate(),
        "predict" => {
            parse(options).and_then(|options: PredictOptions| options.check_resampled(options.mse))
        }
        "posterior" => {
            parse(options).and_then(|options: PredictOptions| options.check_bayesian(true))
        }
        "save_without_rows" => parse::<NestedErrorOptions>(options)?.check_without_rows(),
        _ => Ok(()),
    }?)
}

/// Refuses a frame that lacks one of the `keys` or `covariates` of a sample, or has it as another
/// kind. Neither has rows.
#[pyfunction]
fn check_population(
    sample: PySource,
    population: PySource,
    what: &str,
    keys: Vec<String>,
    covariates: Vec<String>,
) -> PyResult<()> {
    let (keys, covariates) = (inputs(keys), inputs(covariates));
    let read = |source: &PySource, what: &str| -> Result<_> {
        let mut wanted: Vec<Input> = [&*keys, &covariates].concat();
        let frame = Projection::new(source, what, &mut wanted)?.collect()?;
        let table = Table::of_frame(&frame);
        let keyed = Keyed::new(&table.many(&keys)?, 0)?;
        let mut screen = Screen::new(&keyed, Nulls::Error);
        let readers = Reader::covariates(&table.many(&covariates)?, &mut screen)?;
        Ok((Layout::new(&readers, 0..0)?, keyed.keys))
    };
    let (ours, theirs) = (read(&sample, "the data")?, read(&population, what)?);
    theirs.1.check_kinds(&ours.1)?;
    Ok(ours.0.check_covers(&theirs.0, what)?)
}

/// The XXH3 hash of a file, of 128 bits.
#[pyfunction]
fn fingerprint(py: Python, path: PathBuf) -> PyResult<String> {
    let hash = || -> std::io::Result<u128> {
        let (mut file, mut hash) = (std::fs::File::open(&path)?, Xxh3::new());
        let mut buffer = vec![0; 1 << 17];
        while let length @ 1.. = file.read(&mut buffer)? {
            hash.update(&buffer[..length]);
        }
        Ok(hash.digest128())
    };
    let hash = py.detach(hash).map_err(|e| Error::file(&path, format!("cannot be read: {e}")))?;
    Ok(format!("{hash:032x}"))
}

pub(super) fn add_to(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let examples = [
        ("schools.csv", include_str!("../../data/schools.csv")),
        ("schools_stratified.csv", include_str!("../../data/schools_stratified.csv")),
    ];
    module.add("EXAMPLES", examples.to_vec())?;
    module.add_function(wrap_pyfunction!(check_method, module)?)?;
    module.add_function(wrap_pyfunction!(check_population, module)?)?;
    module.add_function(wrap_pyfunction!(fingerprint, module)?)
}
