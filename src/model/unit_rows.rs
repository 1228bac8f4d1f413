//! What the models of a row for each unit do alike with those rows.

use polars::prelude::{Column, DataFrame};

use crate::error::Result;
use crate::frame::options::Input;
use crate::frame::results::beside_keys;
use crate::frame::selection::Selection;

/// These keys of some rows, and each one's number in the frame as `row`.
pub(crate) fn row_keys(frame: &DataFrame, keys: &[Input], rows: &Selection) -> Result<Vec<Column>> {
    let keys = rows.of_frame(frame.select(keys.iter().map(|key| key.name.as_str()))?)?;
    let numbers: Vec<_> = rows.rows().map(|row| row as i64).collect();
    Ok(beside_keys(keys.into_columns(), vec![Column::new("row".into(), numbers)])?.into_columns())
}
