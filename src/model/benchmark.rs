//! Benchmarking, from columns to a column.

use bon::Builder;
use serde::{Deserialize, Serialize};

use crate::adjust::benchmark::BenchmarkMethod;
use crate::adjust::constraints::{Level, meet};
use crate::error::{Error, Result};
use crate::frame::keys::Keyed;
use crate::frame::options::{Input, Nulls, Options, inputs};
use crate::frame::repeated::Repeated;
use crate::frame::screen::{Rule, Screen};
use crate::frame::table::Table;

/// Regions, and what the estimates of each are to agree with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct BenchmarkConstraint {
    /// The columns that form the regions. With none, all areas are one region.
    pub by: Vec<Input>,
    /// The region's target, repeated in each of its rows. Without one, a model takes the weighted
    /// mean of its direct estimates.
    #[serde(default)]
    pub target: Option<Input>,
}

impl BenchmarkConstraint {
    /// The areas that agree on the columns `by` are to meet `target`.
    pub fn new(by: impl IntoIterator<Item = impl Into<Input>>, target: impl Into<Input>) -> Self {
        Self { by: inputs(by), target: Some(target.into()) }
    }

    /// They are to agree with their direct estimates, in a model's `predict`.
    pub fn direct(by: impl IntoIterator<Item = impl Into<Input>>) -> Self {
        Self { by: inputs(by), target: None }
    }
}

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
    pub target: Option<Input>,
    /// In its place or beside it, the targets of regions, which may be nested or cross.
    #[builder(default, with = FromIterator::from_iter)]
    #[serde(default)]
    pub constraints: Vec<BenchmarkConstraint>,
    /// The weights of the mean, usually the areas' populations.
    #[builder(into)]
    pub weight: Option<Input>,
    /// How the gap is shared.
    #[builder(default)]
    #[serde(default)]
    pub method: BenchmarkMethod,
    /// The estimates' mean squared errors, for the optimal method and constrained Bayes.
    #[builder(into)]
    pub mse: Option<Input>,
    /// What happens to incomplete rows. A dropped row gets a null, and the others meet the target.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

impl Options for BenchmarkOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self { estimate, target, constraints, weight, mse, .. } = self;
        let regions = constraints.iter_mut().flat_map(|c| c.by.iter_mut().chain(&mut c.target));
        [estimate].into_iter().chain(target).chain(regions).chain(weight).chain(mse).collect()
    }

    fn check(&self) -> Result<()> {
        if self.levels().count() == 0 || self.constraints.iter().any(|c| c.target.is_none()) {
            return Err(Error::option("target", "is needed, alone or in each of `constraints`"));
        }
        self.method.check_levels("method", self.levels().count())?;
        let methods = "method=\"optimal\" and \"constrained_bayes\"";
        match (self.method.needs_mse(), &self.mse) {
            (true, None) => Err(Error::option("mse", format!("is needed by {methods}"))),
            (false, Some(_)) => Err(Error::option("mse", format!("applies only to {methods}"))),
            _ => Ok(()),
        }
    }
}

impl BenchmarkOptions {
    /// The keys and the target of each.
    fn levels(&self) -> impl Iterator<Item = (&[Input], &Input)> {
        let regions = self.constraints.iter().filter_map(|c| Some((&*c.by, c.target.as_ref()?)));
        self.target.iter().map(|target| (&[][..], target)).chain(regions)
    }

    /// A value for each row, or NaN.
    pub(crate) fn apply(&self, table: &Table) -> Result<Vec<f64>> {
        let unkeyed = Keyed::new(&[], table.height)?;
        let mut screen = Screen::new(&unkeyed, self.nulls);
        let estimates = screen.read(table.one(&self.estimate)?, Rule::Finite)?;
        let mut columns = Vec::new();
        for (by, target) in self.levels() {
            let (keyed, target) = (Keyed::new(&table.many(by)?, table.height)?, table.one(target)?);
            screen.keys(&keyed);
            columns.push((keyed, target.name, screen.read(target, Rule::Finite)?));
        }
        let weights = screen.read_optional(table, self.weight.as_ref(), Rule::NotNegative)?;
        let mse = screen.read_optional(table, self.mse.as_ref(), Rule::NotNegative)?;
        let rows = screen.finish()?;

        let mut regions = Vec::new();
        for (keyed, name, targets) in &columns {
            let mut areas = vec![Vec::new(); keyed.keys.values.len()];
            rows.rows().enumerate().for_each(|(i, row)| areas[keyed.codes[row] as usize].push(i));
            let targets = areas.into_iter().zip(Repeated::new(name, targets, keyed)?.values);
            regions.push(
                targets.filter(|region| !region.0.is_empty()).unzip::<_, _, Vec<_>, Vec<_>>(),
            );
        }
        let levels: Vec<_> =
            regions.iter().map(|(regions, t)| Level { regions, targets: t.clone() }).collect();
        let weights = weights.map(|weights| rows.gather(weights));
        let mse = mse.map_or(vec![], |mse| rows.gather(mse));
        let benchmarked =
            meet(&rows.gather(estimates), &levels, weights.as_deref(), &mse, self.method)?;
        Ok(rows.scatter(benchmarked, f64::NAN))
    }
}
