//! Benchmarking, from columns to a column.

use bon::Builder;
use serde::{Deserialize, Serialize};

use crate::adjust::benchmark::{BenchmarkMethod, benchmark};
use crate::error::{Error, Result};
use crate::frame::keys::Keyed;
use crate::frame::options::{Input, Nulls, Options};
use crate::frame::repeated::Repeated;
use crate::frame::screen::{Rule, Screen};
use crate::frame::table::Table;

/// The estimates to benchmark, and what they are to agree with.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct BenchmarkOptions {
    /// The estimates.
    #[builder(into)]
    pub estimate: Input,
    /// What their weighted mean, or with no weight their sum, is to be. The same in every row.
    #[builder(into)]
    pub target: Input,
    /// The weights of the mean, usually the areas' populations.
    #[builder(into)]
    pub weight: Option<Input>,
    /// How the gap is shared.
    #[builder(default)]
    #[serde(default)]
    pub method: BenchmarkMethod,
    /// The estimates' mean squared errors, for the optimal method.
    #[builder(into)]
    pub mse: Option<Input>,
    /// What happens to incomplete rows. A dropped row gets a null, and the others meet the target.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

impl Options for BenchmarkOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self { estimate, target, weight, mse, .. } = self;
        [estimate, target].into_iter().chain(weight).chain(mse).collect()
    }

    fn check(&self) -> Result<()> {
        match (self.method == BenchmarkMethod::Optimal, &self.mse) {
            (true, None) => Err(Error::option("mse", "is needed by method=\"optimal\"")),
            (false, Some(_)) => Err(Error::option("mse", "applies only to method=\"optimal\"")),
            _ => Ok(()),
        }
    }
}

impl BenchmarkOptions {
    /// A value for each row, or NaN.
    pub(crate) fn apply(&self, table: &Table) -> Result<Vec<f64>> {
        let keyed = Keyed::new(&[], table.height)?;
        let mut screen = Screen::new(&keyed, self.nulls);
        let target = table.one(&self.target)?;
        let estimates = screen.read(table.one(&self.estimate)?, Rule::Finite)?;
        let targets = screen.read(target, Rule::Finite)?;
        let mut not_negative = |input: &Option<Input>| {
            let column = table.optional(input.as_ref())?;
            column.map(|column| screen.read(column, Rule::NotNegative)).transpose()
        };
        let (weights, mse) = (not_negative(&self.weight)?, not_negative(&self.mse)?);
        let rows = screen.finish()?;

        if rows.len() == 0 {
            return Ok(vec![f64::NAN; table.height]);
        }
        let target = Repeated::new(target.name, &targets, &keyed)?.values[0];
        let weights = weights.map(|weights| rows.gather(weights));
        let mse = mse.map_or(vec![], |mse| rows.gather(mse));
        let benchmarked =
            benchmark(&rows.gather(estimates), target, weights.as_deref(), &mse, self.method)?;
        Ok(rows.scatter(benchmarked, f64::NAN))
    }
}
