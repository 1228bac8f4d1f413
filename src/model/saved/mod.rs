//! Saved fits. `docs/saving.md` describes the format.
//!
//! A file holds the options and the data that the fit needs, and loading fits the model to them
//! again. So it passes through the checks that all input does, and the format is free of the
//! estimators' inner workings. The estimates are saved too, to tell if they have changed.

mod file;

use std::path::Path;

use polars::prelude::DataFrame;
use serde::{Deserialize, Serialize};

use super::catalogue::Fit;
use super::fit::{Figures, FitSummary};
use super::nested_error::SampleMoments;
use crate::error::{Error, Result, Warning};
use crate::frame::stored::{StoredFrame, decode, encode};
use crate::host::{Host, Muted};

/// What a model was fitted to.
#[derive(Clone, Debug, Default)]
pub(crate) struct Data {
    pub rows: Option<DataFrame>,
    pub neighbors: Option<DataFrame>,
    pub moments: Option<SampleMoments>,
}

#[derive(Serialize, Deserialize)]
struct Body {
    model: String,
    /// Of the release that wrote it.
    version: String,
    /// As JSON.
    options: String,
    estimates: Figures,
    rows: Option<StoredFrame>,
    neighbors: Option<StoredFrame>,
    moments: Option<SampleMoments>,
}

pub(crate) fn incomplete() -> Error {
    Error::Model("its data are incomplete".into())
}

/// The options are JSON.
pub(crate) fn to_bytes(
    model: &str,
    options: String,
    summary: &FitSummary,
    data: Data,
) -> Result<Vec<u8>> {
    let store = |frame: Option<DataFrame>| frame.as_ref().map(StoredFrame::of).transpose();
    Ok(file::wrap(&encode(&Body {
        model: model.into(),
        version: env!("CARGO_PKG_VERSION").into(),
        options,
        estimates: summary.figures(),
        rows: store(data.rows)?,
        neighbors: store(data.neighbors)?,
        moments: data.moments,
    })?))
}

pub(crate) fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    file::replace(path, bytes)
        .map_err(|error| Error::file(path, format!("cannot be written: {error}")))
}

/// Reads a fit that was saved from Rust or from Python. It runs no code from the file.
#[cfg(feature = "lazy")]
pub fn load(path: impl AsRef<Path>) -> Result<Fit> {
    Fit::read(path.as_ref(), &crate::frame::lazy::Program)
}

impl Fit {
    pub(crate) fn read(path: &Path, host: &dyn Host) -> Result<Self> {
        let unreadable = |error| Error::file(path, format!("cannot be read: {error}"));
        Self::from_bytes(&file::read(path).map_err(unreadable)?, path, host)
    }

    /// `path` is how a message refers to them.
    pub(crate) fn from_bytes(bytes: &[u8], path: &Path, host: &dyn Host) -> Result<Self> {
        let damaged = |error: Error| Error::file(path, format!("is damaged: {error}"));
        let bytes = file::unwrap(bytes).map_err(|problem| Error::file(path, problem))?;
        let Body { model, version, options, estimates, rows, neighbors, moments } =
            decode(bytes).map_err(damaged)?;
        let frame = |frame: Option<StoredFrame>| {
            frame.map(StoredFrame::into_frame).transpose().map_err(damaged)
        };
        let data = Data { rows: frame(rows)?, neighbors: frame(neighbors)?, moments };

        let advice = match version == env!("CARGO_PKG_VERSION") {
            true => "is damaged".into(),
            false => {
                format!("is damaged, or needs version {version} of polars-sae, which wrote it")
            }
        };
        let fit = match Self::restore(&model, &options, data, &Muted(host)) {
            Ok(fit) => fit,
            Err(interruption @ Error::External(_)) => return Err(interruption),
            Err(error) => return Err(Error::file(path, format!("{advice}: {error}"))),
        };
        if !fit.summary().agrees_with(&estimates) {
            host.warn(&Warning::ChangedFit(version))?;
        }
        Ok(fit)
    }
}
