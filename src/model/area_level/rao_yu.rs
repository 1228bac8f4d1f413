//! The model of Rao and Yu, for direct estimates of several periods.

use std::sync::Arc;

use bon::Builder;
use polars::prelude::DataType;
use serde::{Deserialize, Serialize};

use super::neighbors::read_graph;
use super::{AreaOptions, LikelihoodMethod, Made, Rows};
use crate::area::correlated::{Model, Panel, Structure, Within};
use crate::error::{Error, Result};
use crate::frame::codes::{Value, rank};
use crate::frame::keys::{Keyed, Keys};
use crate::frame::options::{Input, Nulls, Options, inputs};
use crate::frame::screen::Screen;
use crate::frame::source::Source;
use crate::frame::table::Table;
use crate::host::Host;
use crate::model::areas::{DirectColumns, DirectRows, UnusableVariance};
use crate::numeric::cholesky::is_positive_definite;

/// The time grows with the cube of their number.
const MOST_PERIODS: usize = 500;

/// How an area's effects follow one another in time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TimeEffects {
    /// As a stationary first-order autoregression.
    #[default]
    Ar1,
    /// As a random walk.
    RandomWalk,
}

/// The columns and the method of a Rao-Yu model.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RaoYuOptions {
    /// The direct estimates. A null marks a row with no sample.
    #[builder(into)]
    pub y: Input,
    /// Their sampling variances.
    #[builder(into)]
    pub variance: Input,
    /// The covariates. An intercept is always added.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub x: Vec<Input>,
    /// The key columns.
    #[builder(with = |area: impl IntoIterator<Item = impl Into<Input>>| inputs(area))]
    pub area: Vec<Input>,
    /// The period: whole numbers, dates or an Enum.
    #[builder(into)]
    pub time: Input,
    /// How the time effects follow one another.
    #[builder(default)]
    #[serde(default)]
    pub time_effects: TimeEffects,
    /// The correlation of an area's sampling errors one period apart, two apart, and so on.
    #[builder(default, with = FromIterator::from_iter)]
    #[serde(default)]
    pub sampling_correlation: Vec<f64>,
    /// The numbers of sampled units, which are only copied to the result.
    #[builder(into)]
    pub n: Option<Input>,
    /// How the parameters are estimated.
    #[builder(default)]
    #[serde(default)]
    pub method: LikelihoodMethod,
    /// What happens where a variance is zero or null and its direct estimate is not null.
    #[builder(default)]
    #[serde(default)]
    pub unusable_variance: UnusableVariance,
    /// What happens to rows that lack a key or a covariate, or whose `y` is NaN.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

impl Options for RaoYuOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self { y, variance, x, area, time, n, .. } = self;
        [y, variance, time].into_iter().chain(x).chain(area).chain(n).collect()
    }
}

super::area_model!(
    /// A fitted Rao-Yu model: an effect for each area, and one for each of its periods.
    RaoYu, RaoYuOptions,
    fit: "Fits the model to a frame with a row for each area and period. Some may be missing."
);

#[cfg(feature = "lazy")]
impl RaoYu {
    /// The same with spatially correlated area effects, as in [`SpatialFayHerriot`](crate::SpatialFayHerriot).
    pub fn fit_with_neighbors(
        data: polars::prelude::LazyFrame,
        neighbors: polars::prelude::LazyFrame,
        options: &RaoYuOptions,
    ) -> Result<Self> {
        crate::model::catalogue::Fitting::fit_source(
            &data,
            Some(&neighbors),
            options.clone(),
            &crate::frame::lazy::Program,
        )
    }
}

impl AreaOptions for RaoYuOptions {
    fn fit(&self, table: &Table, neighbors: Option<&dyn Source>, host: &dyn Host) -> Result<Made> {
        let (time, area_columns) = (table.one(&self.time)?, self.area.len());
        if !(time.dtype.is_numeric() || time.dtype.is_enum() || time.dtype.is_date()) {
            return Err(time.wrong_type(
                "whole numbers, a Date or an Enum, which have an order and a distance",
            ));
        }
        let keyed = Keyed::new(&[table.many(&self.area)?, vec![time]].concat(), table.height)?;
        keyed.check_unique()?;
        let mut screen = Screen::new(&keyed, self.nulls);
        let columns = DirectColumns::read(
            table,
            (&self.y, &self.variance),
            &self.x,
            self.n.as_ref(),
            &mut screen,
        )?;
        let rows = keyed.sorted(&screen.finish()?);
        let DirectRows { areas, terms, n } =
            columns.select(&keyed, &rows, self.unusable_variance)?;

        let (keys, direct) = (keyed.keys_of(&rows), areas.direct.clone());
        let of_area: Vec<_> = (0..area_columns).collect();
        let ((area_keys, of_rows), (times, places)) =
            (keys.project(&of_area), keys.project_sorted(&[area_columns]));
        let periods = periods(&times)?;
        let cells: Vec<_> =
            of_rows.iter().zip(places).map(|(area, place)| area * periods.len() + place).collect();
        let sampled = cells.iter().zip(&areas.sampling_variance).filter(|row| row.1.is_some());
        let sampled: Vec<_> = sampled.map(|row| *row.0).collect();
        self.check_lags(&sampled, &periods)?;
        let correlation = |s: usize, t: usize| match periods[s].abs_diff(periods[t]) as usize {
            0 => 1.0,
            lag => self.sampling_correlation.get(lag - 1).copied().unwrap_or(0.0),
        };
        let size = periods.len();
        let correlated = |cells: &[usize]| {
            (1..cells.len())
                .any(|i| cells[..i].iter().any(|c| correlation(c % size, cells[i] % size) != 0.0))
        };
        if self.sampling_correlation.iter().any(|&value| value != 0.0)
            && !sampled.chunk_by(|a, b| a / size == b / size).any(correlated)
        {
            let problem = "has no effect, since no two samples of an area are that close. Rows with no \
                           sample count as periods too; give a 0 for each lag that has no samples";
            return Err(Error::option("sampling_correlation", problem));
        } else if !is_positive_definite(size, correlation) {
            let problem = "has values that no series of errors can have; give the later lags too";
            return Err(Error::option("sampling_correlation", problem));
        }

        let graph = neighbors
            .map(|source| read_graph(source, &area_keys, &keyed.keys.project(&of_area).0, host));
        let (within, effects) = match self.time_effects {
            TimeEffects::Ar1 => (Within::Autoregressive(periods.clone()), "AR(1)"),
            TimeEffects::RandomWalk => (Within::RandomWalk(periods.clone()), "random-walk"),
        };
        let panel = Panel {
            structure: Structure { within, graph: graph.transpose()? },
            areas: area_keys.values.len(),
            responses: vec![(areas, cells)],
            terms: &terms.names,
            correlation: &|_, s, t| correlation(s, t),
            likelihood: self.method.likelihood(),
        };
        let (model, spatial) = (Model::fit(panel, host)?, neighbors.map_or("", |_| "spatial and "));
        let (y, method) = (&self.y.name, self.method.name());
        Ok(Made {
            title: format!(
                "Rao-Yu model of {y} with {spatial}{effects} effects, fitted by {method}"
            ),
            fitted: model.report(),
            terms: terms.names,
            rows: Rows { estimator: Arc::new(model), keys, area_columns, n, direct },
            rows_dropped: rows.left_out(),
        })
    }
}

impl RaoYuOptions {
    /// The parameters can be told apart only by as many distances in time as they have between them.
    fn check_lags(&self, sampled: &[usize], periods: &[i32]) -> Result<()> {
        let (size, mut lags) = (periods.len(), Vec::new());
        let needed = if self.time_effects == TimeEffects::Ar1 { 2 } else { 1 };
        for cells in sampled.chunk_by(|a, b| a / size == b / size) {
            lags.extend(
                cells[1..].iter().map(|cell| periods[cell % size] - periods[cells[0] % size]),
            );
            lags.sort_unstable();
            lags.dedup();
            if lags.len() >= needed {
                return Ok(());
            }
        }
        Err(Error::Model(format!(
            "too few periods: these time effects need areas that are sampled in {} or more",
            needed + 1
        )))
    }
}

/// The number of each of the sorted `times`, from 0, with gaps for periods that have no rows.
///
/// The step of numbers is the greatest that divides all their distances. That of dates is the mean
/// of their shortest distances, since months and years differ a little.
fn periods(times: &Keys) -> Result<Vec<i32>> {
    let (field, count) = (&times.fields[0], times.values.len());
    let number = |value: &Value| match value {
        Value::Whole(number) => *number,
        text => rank(&field.dtype, text).into(),
    };
    let distances: Vec<_> = times
        .values
        .windows(2)
        .map(|pair| number(&pair[1][0]).abs_diff(number(&pair[0][0])) as f64)
        .collect();
    let step = if field.dtype == DataType::Date {
        let least = distances.iter().copied().fold(f64::INFINITY, f64::min);
        let short = distances.iter().filter(|&&distance| distance < 1.15 * least);
        short.clone().sum::<f64>() / short.count() as f64
    } else {
        distances.iter().fold(0.0, |mut a, &(mut b)| {
            while b > 0.0 {
                (a, b) = (b, a % b);
            }
            a
        })
    };
    let steps = distances.iter().map(|distance| distance / step);
    let uneven = steps.clone().any(|steps| (steps - steps.round()).abs() > 0.1 + 0.03 * steps);
    if uneven || count > MOST_PERIODS || steps.clone().sum::<f64>() > 20.0 * MOST_PERIODS as f64 {
        let problem = format!(
            "has {count} values that are too many, or not evenly spaced; number the periods 1, 2, 3 \
             and so on, of which there may be {MOST_PERIODS}"
        );
        return Err(Error::data(field.name.as_str(), problem));
    }
    let numbers = steps.scan(0, |period, steps| {
        *period += steps.round() as i32;
        Some(*period)
    });
    Ok([0].into_iter().chain(numbers).collect())
}
