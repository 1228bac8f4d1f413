//! Design-based estimates as a frame.

use polars::prelude::{Column, DataFrame, IdxSize};

use crate::error::Result;
use crate::frame::keys::Keys;
use crate::frame::results::{Results, beside_keys};
use crate::survey::Direct;

/// An estimate with its interval.
pub(super) type Row = (Direct, (f64, f64));

/// The common columns. `own` names the others, and gives their values.
pub(super) fn results(rows: &[Row], own: Vec<(&'static str, Vec<f64>)>) -> Results {
    let column = |figure: fn(&Row) -> f64| rows.iter().map(figure).collect::<Vec<_>>();
    Results {
        estimate: column(|row| row.0.estimate),
        mse: column(|row| row.0.variance),
        interval: Some((column(|row| row.1.0), column(|row| row.1.1))),
        n: column(|row| row.0.rows as f64),
        sampled: rows.iter().map(|row| row.0.rows > 0).collect(),
        own,
    }
}

/// A column with a value for each item, if it is needed to tell the items apart.
pub(super) fn labels(name: &str, values: Vec<&str>) -> Option<Column> {
    let several = values.iter().any(|value| *value != values[0]);
    several.then(|| Column::new(name.into(), values))
}

/// A row for each domain and item, sorted by domain. `row` takes their indices.
pub(super) fn direct_frame(
    domains: &Keys,
    (items, labels): (usize, Vec<Column>),
    mut row: impl FnMut(usize, usize) -> Row,
) -> Result<DataFrame> {
    let sorted = domains.order();
    let pairs = || sorted.iter().flat_map(|&domain| (0..items).map(move |item| (domain, item)));
    let rows: Vec<_> = pairs().map(|(domain, item)| row(domain, item)).collect();

    let column = |figure: fn(&Direct) -> f64| rows.iter().map(|row| figure(&row.0)).collect();
    let own = vec![
        ("df", column(|direct| direct.degrees)),
        ("design_effect", column(|direct| direct.design_effect)),
        ("effective_n", column(|direct| direct.rows as f64 / direct.design_effect)),
        ("estimated_size", column(|direct| direct.size)),
        ("dropped", column(|direct| direct.dropped as f64)),
    ];
    let of_rows: Vec<_> = pairs().map(|pair| pair.1 as IdxSize).collect();
    let labels =
        labels.iter().map(|label| Ok(label.take_slice(&of_rows)?)).collect::<Result<_>>()?;
    let keys = domains.to_columns(&pairs().map(|pair| pair.0).collect::<Vec<_>>())?;
    results(&rows, own).into_frame(beside_keys(keys, labels)?.into_columns(), f64::NAN)
}
