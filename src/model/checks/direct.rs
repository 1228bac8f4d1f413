//! Any model's estimates against direct ones, in areas and in larger regions.

use bon::Builder;
use polars::prelude::{Column, DataFrame};
use serde::{Deserialize, Serialize};

use super::statistics_frame;
use crate::diagnostics::Statistic;
use crate::diagnostics::direct::{Pair, statistics};
use crate::error::{Error, Result, Warning};
use crate::frame::keys::{Keyed, Keys};
use crate::frame::options::{Input, Nulls, inputs, refuse_unless, require_area};
use crate::frame::results::with_floats;
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::host::Host;
use crate::model::population::unmatched;
use crate::model::predict::{DEFAULT_LEVEL, Mse, check_level};

/// How a model's estimates and the direct ones go together.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct CompareDirectOptions {
    /// The key columns of both frames.
    #[builder(with = |area: impl IntoIterator<Item = impl Into<Input>>| inputs(area))]
    pub area: Vec<Input>,
    /// The column of the direct estimates, `estimate` unless given.
    #[builder(into, default = "estimate")]
    pub y: Input,
    /// That of their variances, `mse` unless given.
    #[builder(into, default = "mse")]
    pub variance: Input,
    /// The direct estimates of larger regions, in the same two columns.
    #[serde(skip)]
    pub regions: Option<DataFrame>,
    /// The keys of those regions, which the model's estimates have too.
    #[builder(default, with = |by: impl IntoIterator<Item = impl Into<Input>>| inputs(by))]
    pub by: Vec<Input>,
    /// The areas' weights in a region's mean, beside the model's estimates. Without them they are summed.
    #[builder(into)]
    pub weight: Option<Input>,
    /// How often the intervals are to overlap, 0.95 unless given.
    #[builder(default = DEFAULT_LEVEL)]
    pub level: f64,
}

/// A model's estimates beside the direct ones.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DirectComparison {
    /// A row for each `statistic`, with its `value` and any `p_value`.
    pub statistics: DataFrame,
    /// A row for each area that has both: its keys, `estimate`, `direct`, `cv`, `direct_cv`, `cv_gain`,
    /// `z` and `overlap`.
    pub areas: DataFrame,
    /// A row for each region: its keys, `estimate`, `direct`, `gap`, `relative_gap` and `z`.
    pub regions: DataFrame,
}

/// Tests whether a model's `estimates` agree with `direct` ones, and measures what they gain.
#[cfg(feature = "lazy")]
pub fn compare_direct(
    estimates: polars::prelude::LazyFrame,
    direct: polars::prelude::LazyFrame,
    options: &CompareDirectOptions,
) -> Result<DirectComparison> {
    let regions = options.regions.as_ref().map(|frame| frame as _);
    DirectComparison::new((&estimates, &direct, regions), options, &crate::frame::lazy::Program)
}

/// A frame of estimates, sorted by key. Any figure may be NaN.
pub(super) struct Estimates {
    pub keys: Keys,
    pub columns: Vec<Vec<f64>>,
}

impl Estimates {
    pub fn read(
        source: &dyn Source,
        what: &str,
        keys: &[Input],
        columns: &[(Input, Rule)],
    ) -> Result<Self> {
        let mut wanted: Vec<_> = keys.iter().chain(columns.iter().map(|c| &c.0)).cloned().collect();
        let frame = Projection::new(source, what, &mut wanted)?.collect()?;
        let table = Table::of_frame(&frame);
        let keyed = Keyed::new(&table.many(keys)?, table.height)?;
        keyed.check_unique()?;
        if keys.is_empty() && table.height > 1 {
            return Err(Error::option("by", format!("is needed, since {what} has several rows")));
        }
        let mut screen = Screen::new(&keyed, Nulls::Error);
        let read = |(input, rule): &(Input, Rule)| {
            screen.read_with_gaps(table.one(input)?, *rule, |_| true)
        };
        let columns = columns.iter().map(read).collect::<Result<Vec<_>>>()?;
        let rows = keyed.sorted(&screen.finish_in(what)?);
        Ok(Self {
            keys: keyed.keys_of(&rows),
            columns: columns.into_iter().map(|c| rows.gather(c)).collect(),
        })
    }
}

impl DirectComparison {
    pub(crate) fn new(
        (estimates, direct, regions): (&dyn Source, &dyn Source, Option<&dyn Source>),
        options: &CompareDirectOptions,
        host: &dyn Host,
    ) -> Result<Self> {
        let CompareDirectOptions { area, by, weight, level, .. } = options;
        require_area(area)?;
        check_level(Mse::Auto, *level)?;
        let given = [("by", !by.is_empty()), ("weight", weight.is_some())];
        refuse_unless(regions.is_some(), &given, "without `regions`")?;
        let mut columns =
            vec![("estimate".into(), Rule::Finite), ("mse".into(), Rule::NotNegative)];
        let flagged = estimates.column_names()?.contains(&"sampled".into());
        columns.extend(flagged.then(|| ("sampled".into(), Rule::Finite)));
        let ours = Estimates::read(estimates, "`estimates`", area, &columns)?;
        let theirs = Estimates::read(direct, "`direct`", area, &options.columns())?;
        let places = ours.keys.positions_in(&theirs.keys)?;
        let pair = |(i, place): (usize, &Option<usize>)| {
            let [direct, variance] =
                [0, 1].map(|j| place.map_or(f64::NAN, |row| theirs.columns[j][row]));
            let (estimate, mse) = (ours.columns[0][i], ours.columns[1][i]);
            let sampled = ours.columns.get(2).is_none_or(|flags| flags[i] != 0.0);
            let usable = variance.sqrt() > 1e-14 * direct.abs() && !(estimate + mse).is_nan();
            usable.then_some((i, Pair { estimate, mse, direct, variance, sampled }))
        };
        let (rows, pairs): (Vec<_>, Vec<_>) = places.iter().enumerate().filter_map(pair).unzip();
        if pairs.len() < 3 {
            return Err(Error::Model(format!(
                "too few areas: {} have an estimate with an `mse`, and a direct one with a variance",
                pairs.len()
            )));
        }
        let estimated: Vec<_> = theirs.columns[0].iter().map(|y| !y.is_nan()).collect();
        let left_out = estimated.iter().filter(|&&is| is).count() - pairs.len();
        let missing = unmatched(&theirs.keys, estimated, places.iter().flatten().copied());
        missing.map_or(Ok(()), |areas| host.warn(&Warning::OnlyDirect(areas)))?;

        let mut figures = vec![
            Statistic::plain("areas_compared", pairs.len() as f64),
            Statistic::plain("areas_left_out", left_out as f64),
        ];
        figures.extend(statistics(&pairs, *level));
        let column = |figure: fn(&Pair) -> f64| pairs.iter().map(figure).collect();
        let columns = [
            ("estimate", column(|pair| pair.estimate)),
            ("direct", column(|pair| pair.direct)),
            ("cv", column(|pair| pair.mse.sqrt() / pair.estimate.abs())),
            ("direct_cv", column(|pair| pair.variance.sqrt() / pair.direct.abs())),
            ("cv_gain", column(Pair::cv_gain)),
            ("z", column(Pair::z)),
        ];
        let mut areas = with_floats(ours.keys.to_columns(&rows)?, columns)?;
        let overlaps: Vec<_> = pairs.iter().map(|pair| pair.overlaps(*level)).collect();
        areas = areas.hstack(&[Column::new("overlap".into(), overlaps)])?;
        let regions = match regions {
            Some(regions) => options.gaps(estimates, regions)?,
            None => gaps_frame(vec![], &[], &[vec![], vec![]])?,
        };
        Ok(Self { statistics: statistics_frame(&figures)?, areas, regions })
    }
}

impl CompareDirectOptions {
    fn columns(&self) -> [(Input, Rule); 2] {
        [(self.y.clone(), Rule::Finite), (self.variance.clone(), Rule::NotNegative)]
    }

    fn gaps(&self, estimates: &dyn Source, regions: &dyn Source) -> Result<DataFrame> {
        let (direct, estimate) =
            (Estimates::read(regions, "`regions`", &self.by, &self.columns())?, "estimate".into());
        let mut wanted: Vec<_> =
            self.by.iter().chain(&self.weight).chain([&estimate]).cloned().collect();
        let frame = Projection::new(estimates, "`estimates`", &mut wanted)?.collect()?;
        let table = Table::of_frame(&frame);
        let keyed = Keyed::new(&table.many(&self.by)?, table.height)?;
        let mut screen = Screen::new(&keyed, Nulls::Error);
        let weights = screen.read_optional(&table, self.weight.as_ref(), Rule::NotNegative)?;
        let weight = |row: usize| weights.as_ref().map_or(1.0, |weights| weights[row]);
        let values =
            screen.read_with_gaps(table.one(&estimate)?, Rule::Finite, |row| weight(row) == 0.0)?;
        let (rows, mut sums): (Selection, _) =
            (screen.finish_in("`estimates`")?, vec![(0.0, 0.0); keyed.keys.values.len()]);
        for row in rows.rows().filter(|&row| weight(row) > 0.0) {
            let sum = &mut sums[keyed.codes[row] as usize];
            *sum = (sum.0 + weight(row) * values[row], sum.1 + weight(row));
        }
        let places =
            direct.keys.require_in(&keyed.keys, "`regions`", "with no area in `estimates`")?;
        let value = |&key: &usize| sums[key].0 / if weights.is_some() { sums[key].1 } else { 1.0 };
        gaps_frame(
            direct.keys.columns()?,
            &places.iter().map(value).collect::<Vec<_>>(),
            &direct.columns,
        )
    }
}

/// `direct` are the estimates and their variances.
fn gaps_frame(keys: Vec<Column>, estimates: &[f64], direct: &[Vec<f64>]) -> Result<DataFrame> {
    let gaps = |divisor: &dyn Fn(usize) -> f64| {
        (0..estimates.len()).map(|i| (estimates[i] - direct[0][i]) / divisor(i)).collect()
    };
    let columns = [
        ("estimate", estimates.to_vec()),
        ("direct", direct[0].clone()),
        ("gap", gaps(&|_| 1.0)),
        ("relative_gap", gaps(&|i| direct[0][i].abs())),
        ("z", gaps(&|i| direct[1][i].sqrt())),
    ];
    with_floats(keys, columns)
}
