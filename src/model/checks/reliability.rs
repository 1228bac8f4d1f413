//! A verdict on each estimate, from thresholds on its CV and its sample size.

use bon::Builder;
use polars::prelude::Series;
use polars_arrow::array::Utf8ViewArray;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::frame::keys::Keyed;
use crate::frame::options::{Input, Nulls, Options};
use crate::frame::screen::{Rule, Screen};
use crate::frame::table::Table;

/// What an estimate needs to be `reliable`, and to be used with `caution`. Any other is `unreliable`.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ReliabilityOptions {
    /// The coefficients of variation, `cv` unless given.
    #[builder(into, default = "cv")]
    pub cv: Input,
    /// The largest CV of each of the two, 0.165 and 0.333 unless given.
    #[builder(default = [0.165, 0.333])]
    pub max_cv: [f64; 2],
    /// The sample sizes, which `min_n` needs.
    #[builder(into)]
    pub n: Option<Input>,
    /// The least sample size of each.
    pub min_n: Option<[f64; 2]>,
}

impl Options for ReliabilityOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        [&mut self.cv].into_iter().chain(&mut self.n).collect()
    }

    fn check(&self) -> Result<()> {
        if !(0.0 < self.max_cv[0] && self.max_cv[0] <= self.max_cv[1]) {
            Err(Error::option(
                "max_cv",
                "must be positive, and its second value no less than its first",
            ))
        } else if self.min_n.is_some_and(|[first, second]| !(0.0 <= second && second <= first)) {
            Err(Error::option(
                "min_n",
                "must not be negative, nor its second value above its first",
            ))
        } else if self.n.is_some() != self.min_n.is_some() {
            Err(Error::option("min_n", "goes with `n`; give both or neither"))
        } else {
            Ok(())
        }
    }
}

impl ReliabilityOptions {
    /// A figure that is missing meets no threshold.
    pub(crate) fn apply(&self, table: &Table) -> Result<Series> {
        let keyed = Keyed::new(&[], table.height)?;
        let mut screen = Screen::new(&keyed, Nulls::Error);
        let mut read =
            |input| screen.read_with_gaps(table.one(input)?, Rule::NotNegative, |_| true);
        let (cv, n) = (read(&self.cv)?, self.n.as_ref().map(read).transpose()?);
        let meets = |row: usize, grade: usize| {
            let enough = n.as_ref().zip(self.min_n).is_none_or(|(n, least)| n[row] >= least[grade]);
            enough && cv[row] <= self.max_cv[grade]
        };
        let verdict = |row| {
            ["reliable", "caution", "unreliable"][(0..2).find(|&g| meets(row, g)).unwrap_or(2)]
        };
        let verdicts: Vec<_> = screen.finish()?.rows().map(verdict).collect();
        Ok(Series::from_arrow("".into(), Utf8ViewArray::from_slice_values(verdicts).boxed())?)
    }
}
