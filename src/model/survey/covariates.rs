//! Whether a survey and a census measure the covariates alike.

use polars::prelude::{Column, DataFrame};
use statrs::distribution::{ContinuousCDF, StudentsT};

use super::Survey;
use super::direct::{DirectOptions, Kind};
use crate::error::{Error, Result, Warning};
use crate::frame::numbers::Numbers;
use crate::frame::options::Input;
use crate::frame::results::with_floats;
use crate::frame::source::Source;
use crate::frame::summary::Plan;
use crate::frame::table::Table;
use crate::host::Host;
use crate::moments::Products;
use crate::numeric::kernels::packed_index;

#[cfg(feature = "lazy")]
impl Survey {
    /// Tests whether the weighted mean of each covariate, or the share of each level, is the census's.
    ///
    /// There is a row for each `term`: `survey`, `std_error`, `census`, `standardised_difference`, the t
    /// `statistic` and its `p_value`.
    pub fn compare_covariates(
        &self,
        x: impl IntoIterator<Item = impl Into<Input>>,
        census: polars::prelude::LazyFrame,
    ) -> Result<DataFrame> {
        self.covariates(crate::frame::options::inputs(x), &census, &crate::frame::lazy::Program)
    }
}

/// A level, or none, with its estimate, its variance and its degrees of freedom.
type Share = (Option<String>, [f64; 3]);

impl Survey {
    pub(crate) fn covariates(
        &self,
        x: Vec<Input>,
        census: &dyn Source,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        let (products, nulls) = (Products::Pooled, self.options.nulls);
        let plan =
            Plan { area: vec![], x: x.clone(), last: None, variance_scale: None, products, nulls };
        if x.is_empty() {
            return Err(Error::option("x", "must name a covariate or more"));
        }
        let summary = plan.stream(census, "the census")?;
        if let count @ 1.. = summary.rows_dropped() {
            host.warn(&Warning::DroppedRows { count, from: "with nulls from the census" })?;
        }
        let whole = summary.moments.areas().find(|area| area.tally.count > 0);
        let whole = whole.ok_or_else(|| Error::Model("the population has no rows".into()))?;
        let (mut terms, mut rows, mut first) = (Vec::new(), Vec::<[f64; 5]>::new(), 0);
        let mut sampled = 0.0f64;
        for (input, coding) in x.into_iter().zip(&summary.layout.0) {
            if coding.levels.is_some() && self.shares_or_mean(input.clone(), false, host).is_ok() {
                return Err(Error::column(
                    &coding.name,
                    "is numeric in the sample but text in the census",
                ));
            }
            let (mut found, n) = self.shares_or_mean(input, coding.levels.is_some(), host)?;
            sampled = sampled.max(n);
            let levels: Vec<_> =
                summary.layout.variables().skip(first).map(|variable| variable.1).collect();
            for level in &levels[..coding.levels.as_ref().map_or(1, Vec::len)] {
                let place = found.iter().position(|entry| entry.0.as_deref() == *level);
                let [mean, variance, df] =
                    place.map_or([0.0, 0.0, n - 1.0], |place| found.remove(place).1);
                let spread =
                    summary.moments.pooled()[packed_index(first, first)] / whole.tally.weight;
                terms.push(level.map_or_else(|| coding.name.clone(), |level| coding.term(level)));
                rows.push([mean, variance.sqrt(), df, whole.mean_from(first, 0.0), spread.sqrt()]);
                first += 1;
            }
            for (level, [mean, variance, df]) in found {
                terms.push(coding.term(&level.unwrap_or_default()));
                rows.push([mean, variance.sqrt(), df, 0.0, 0.0]);
            }
        }
        // The share of a stratum, or of a level that the sample lacks, has no design variance. It is judged
        // as if the sample were a simple random one.
        let statistic = |&[mean, error, _, census, spread]: &[f64; 5]| {
            (mean - census)
                / if error > 1e-12 * mean.abs() { error } else { spread / sampled.sqrt() }
        };
        let p_value = |row: &[f64; 5]| match StudentsT::new(0.0, 1.0, row[2]) {
            Ok(t) if statistic(row).is_finite() => 2.0 * t.sf(statistic(row).abs()),
            _ => f64::NAN,
        };
        let column = |figure: &dyn Fn(&[f64; 5]) -> f64| rows.iter().map(figure).collect();
        let columns = [
            ("survey", column(&|row| row[0])),
            ("std_error", column(&|row| row[1])),
            ("census", column(&|row| row[3])),
            ("standardised_difference", column(&|row| (row[0] - row[3]) / row[4])),
            ("statistic", column(&statistic)),
            ("p_value", column(&p_value)),
        ];
        with_floats(vec![Column::new("term".into(), terms)], columns)
    }

    /// With the number of rows.
    fn shares_or_mean(&self, x: Input, text: bool, host: &dyn Host) -> Result<(Vec<Share>, f64)> {
        let kind = if text { Kind::Proportion } else { Kind::Mean };
        let frame = self.direct(kind, &DirectOptions::builder().y([x]).build(), host)?;
        let table = Table::of_frame(&frame);
        let read = |name: &str| Ok::<_, Error>(Numbers::new(table.one(&name.into())?)?.to_vec());
        let (columns, levels) =
            ([read("estimate")?, read("mse")?, read("df")?], frame.column("category").ok());
        let level = |row| Some(levels?.str().ok()?.get(row)?.to_owned());
        let shares =
            (0..frame.height()).map(|row| (level(row), [0, 1, 2].map(|j| columns[j][row])));
        Ok((shares.collect(), read("n")?.first().copied().unwrap_or(0.0)))
    }
}
