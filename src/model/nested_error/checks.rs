//! The keys that go with the checks of a nested-error fit.

use super::{Intercepts, UnitFit};
use crate::error::{Error, Result};
use crate::frame::options::Options;
use crate::frame::recorded::MOST_RECORDED;
use crate::frame::source::Projection;
use crate::frame::table::Table;
use crate::host::{Host, Muted};
use crate::model::checks::diagnose::{Findings, Given};
use crate::model::unit_rows::row_keys;

impl Intercepts {
    pub(super) fn findings(&self, given: Given, host: &dyn Host) -> Result<Findings> {
        let frame = match (given.data, &self.rows) {
            (Some(source), _) => {
                Projection::new(source, "the data", self.options.clone().inputs())?.collect()?
            }
            (None, Some(rows)) => rows.clone(),
            (None, None) => {
                let problem = format!(
                    "is needed, since this fit lacks the sample's rows: it was saved without them, \
                     they are on a cluster, or they have over {MOST_RECORDED} values"
                );
                return Err(Error::option("data", problem));
            }
        };
        let (fit, rows) = UnitFit::of_rows(&Table::of_frame(&frame), &self.options, host)?;
        if !fit.summary(&self.options, 0, &Muted(host))?.agrees_with(&self.summary.figures()) {
            return Err(Error::option("data", "is not the sample that the model was fitted to"));
        }
        let keys = [self.options.group(), self.options.unit.clone()].concat();
        Findings::new(&fit.model, given, |_| row_keys(&frame, &keys, &rows), &fit.areas, host)
    }
}
