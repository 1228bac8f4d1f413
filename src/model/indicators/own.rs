//! A user's own indicators, which Python evaluates as expressions and Rust as closures.

use polars::prelude::DataFrame;

use super::{Indicator, IndicatorOptions};
use crate::error::{Error, Result};
use crate::host::Silent;
use crate::numeric::parallel::map_polling;
use crate::poverty::Populations;

pub(crate) trait OwnIndicators: Sync {
    /// The columns of the census that they refer to.
    fn columns(&self) -> &[String] {
        &[]
    }

    /// Receives those columns, batch by batch. Each pass has a `first`, which is empty.
    fn keep(&self, _batch: DataFrame, _first: bool) -> Result<()> {
        Ok(())
    }

    /// Each one's value in each population.
    fn evaluate(&self, populations: Populations) -> Result<Vec<Vec<f64>>>;
}

impl OwnIndicators for IndicatorOptions {
    fn evaluate(&self, populations: Populations) -> Result<Vec<Vec<f64>>> {
        let Populations { values, weights, ends, .. } = &populations;
        let customs = self.indicators.iter().filter_map(|indicator| match indicator {
            Indicator::Custom(custom) => Some((indicator, &custom.function)),
            _ => None,
        });
        let evaluated = customs.map(|(name, function)| {
            let missing = || Error::option("indicators", format!("`{name}` has no function"));
            let function = function.as_ref().ok_or_else(missing)?;
            let of_population = |i: usize| {
                let units = i.checked_sub(1).map_or(0, |before| ends[before])..ends[i];
                function(&values[units.clone()], &weights[units])
            };
            map_polling(ends.len(), of_population, &Silent)
        });
        evaluated.collect()
    }
}
