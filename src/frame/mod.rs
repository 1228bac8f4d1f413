//! Columns to numbers, and results to columns: types, keys, coding and validation.
//!
//! Loops over rows work on Arrow arrays. A build from source leaves Polars' own kernels
//! unoptimised, so they are called only once for a column, or once for an area at most.

pub(crate) mod codes;
pub(crate) mod key_index;
pub(crate) mod keys;
pub(crate) mod layout;
#[cfg(feature = "lazy")]
pub(crate) mod lazy;
pub(crate) mod moments_column;
pub(crate) mod numbers;
pub(crate) mod options;
pub(crate) mod recorded;
pub(crate) mod repeated;
pub(crate) mod results;
pub(crate) mod screen;
pub(crate) mod selection;
pub(crate) mod source;
pub(crate) mod stored;
pub(crate) mod summary;
pub(crate) mod table;
pub(crate) mod task;

use polars::prelude::PolarsError;

use crate::error::Error;

impl From<PolarsError> for Error {
    fn from(error: PolarsError) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<Error> for PolarsError {
    fn from(error: Error) -> Self {
        // A plugin hands its message over as a C string, and a key may hold any character.
        Self::ComputeError(error.to_string().replace('\0', "\\0").into())
    }
}
