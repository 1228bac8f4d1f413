//! What a saved nested-error fit holds: the sample's moments, its rows, or both.

use super::{Intercepts, NestedError, NestedErrorOptions, SampleMoments};
use crate::error::{Error, Result};
use crate::model::catalogue::to_json;
use crate::model::saved::{Data, to_bytes, write};

impl NestedError {
    /// The same as [`save`](Self::save), with the moments of each area and none of the sample's
    /// rows. A fit with a `weight`, a `unit` key, `variance_x` or a chosen transform needs the rows.
    pub fn save_without_rows(&self, path: impl AsRef<std::path::Path>) -> Result<()> {
        let data = self.intercepts("rows")?.saved_data(false)?;
        write(
            path.as_ref(),
            &to_bytes("NestedError", to_json(&self.options)?, &self.summary, data)?,
        )
    }
}

impl NestedErrorOptions {
    pub(crate) fn check_without_rows(&self) -> Result<()> {
        let refusal = || Error::option("rows", format!("cannot be false, since {NEEDS_ROWS}"));
        self.fits_moments().then_some(()).ok_or_else(refusal)
    }
}

impl Intercepts {
    pub(super) fn saved_data(&self, rows: bool) -> Result<Data> {
        let (fit, rows) = (&self.fit, self.rows.clone().filter(|_| rows));
        if rows.is_some() && self.options.keeps_rows() {
            return Ok(Data { rows, ..Data::default() });
        }
        self.options.check_without_rows()?;
        let means = || fit.model.direct().0.iter().map(|group| group.mean()).collect();
        let moments = SampleMoments {
            groups: fit.groups.clone(),
            covariates: fit.terms.observed.clone(),
            moments: fit.model.fit.moments.clone(),
            means: self.options.is_transformed().then(means),
            variance_scale: fit.variance_scale.clone(),
            rows_dropped: self.summary.rows_dropped,
        };
        Ok(Data { rows, moments: Some(moments), ..Data::default() })
    }
}

pub(super) const NEEDS_ROWS: &str = "a fit with a `weight`, a `unit` key, `variance_x`, \
                                     `random_slopes`, a `spline` or any transform but \"log\" needs \
                                     the sample's rows";
