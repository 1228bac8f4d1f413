//! Raking, from columns to a column.

use bon::Builder;
use serde::{Deserialize, Serialize};

use crate::adjust::rake as fitting;
use crate::error::{Error, Result};
use crate::frame::codes::encode;
use crate::frame::keys::Keyed;
use crate::frame::options::{Input, Nulls, Options, inputs};
use crate::frame::repeated::Repeated;
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::table::Table;
use crate::host::Host;

/// Groups of cells, and the totals that they are to have.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Margin {
    /// The columns that form the groups. With none, the whole table is one group.
    pub by: Vec<Input>,
    /// The group's total, repeated in each of its rows.
    pub total: Input,
}

impl Margin {
    /// The cells that agree on the columns `by` are to add up to `total`.
    pub fn new(by: impl IntoIterator<Item = impl Into<Input>>, total: impl Into<Input>) -> Self {
        Self { by: inputs(by), total: total.into() }
    }
}

/// A table with one cell in each row, and the margins that it is to meet.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RakeOptions {
    /// The cells, which must not be negative.
    #[builder(into)]
    pub value: Input,
    /// One margin or more.
    #[builder(with = FromIterator::from_iter)]
    pub margins: Vec<Margin>,
    /// How far a total may be missed, relative to its size: 1e-8 unless given.
    #[builder(default = default_tolerance())]
    #[serde(default = "default_tolerance")]
    pub tolerance: f64,
    /// How many passes over all margins are allowed: 10,000 unless given.
    #[builder(default = default_max_iterations())]
    #[serde(default = "default_max_iterations")]
    pub max_iterations: usize,
    /// What happens to incomplete rows. A dropped row gets a null, and the others meet the totals.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

pub(super) fn default_tolerance() -> f64 {
    1e-8
}

pub(super) fn default_max_iterations() -> usize {
    10_000
}

impl Options for RakeOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let margins = self.margins.iter_mut().flat_map(|m| m.by.iter_mut().chain([&mut m.total]));
        [&mut self.value].into_iter().chain(margins).collect()
    }

    fn check(&self) -> Result<()> {
        check_iteration(self.margins.len(), self.tolerance, self.max_iterations)
    }
}

pub(super) fn check_iteration(margins: usize, tolerance: f64, max_iterations: usize) -> Result<()> {
    if margins == 0 {
        Err(Error::option("margins", "must hold at least one margin"))
    } else if !(1e-13..1.0).contains(&tolerance) {
        Err(Error::option("tolerance", "must be at least 1e-13 and less than 1"))
    } else if max_iterations == 0 {
        Err(Error::option("max_iterations", "must be at least 1"))
    } else {
        Ok(())
    }
}

impl RakeOptions {
    /// A value for each row, or NaN.
    pub(crate) fn apply(&self, table: &Table, host: &dyn Host) -> Result<Vec<f64>> {
        let unkeyed = Keyed::new(&[], table.height)?;
        let mut screen = Screen::new(&unkeyed, self.nulls);
        let cells = screen.read(table.one(&self.value)?, Rule::NotNegative)?;
        let mut columns = Vec::new();
        for Margin { by, total } in &self.margins {
            let (groups, total) = (Keyed::new(&table.many(by)?, table.height)?, table.one(total)?);
            screen.keys(&groups);
            columns.push((groups, total.name, screen.read(total, Rule::NotNegative)?));
        }
        let rows = screen.finish()?;
        let margins =
            columns.iter().map(|(groups, name, totals)| margin(groups, name, totals, &rows));
        let margins = margins.collect::<Result<Vec<_>>>()?;
        let raked =
            fitting::rake(rows.gather(cells), &margins, self.tolerance, self.max_iterations, host)?;
        Ok(rows.scatter(raked, f64::NAN))
    }
}

/// The margin of the selected rows, whose totals stand in the column `name`.
pub(super) fn margin<'a>(
    keyed: &'a Keyed,
    name: &str,
    repeated: &[f64],
    rows: &Selection,
) -> Result<fitting::Margin<'a>> {
    let (groups, keys) = encode(rows.len(), rows.rows().map(|row| Some(keyed.codes[row])));
    let of_keys = Repeated::new(name, repeated, keyed)?.values;
    let totals = keys.iter().map(|&key| of_keys[key as usize]).collect();
    let label = move |group: usize| match keyed.has_keys() {
        true => format!("the group {}", keyed.keys.label(keys[group] as usize)),
        false => "the whole table".into(),
    };
    let name = match keyed.has_keys() {
        true => format!("`{name}` (by `{}`)", keyed.keys.name()),
        false => format!("`{name}`"),
    };
    Ok(fitting::Margin { name, groups, totals, label: Box::new(label) })
}
