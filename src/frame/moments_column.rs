//! Moments as a struct column, with a row for each area. Users save these, so the format has a
//! version. `docs/moments.md` describes it.

use std::sync::LazyLock;

use polars::prelude::{CompatLevel, DataType, Field, PlHashMap, PlSmallStr, Series};
use polars_arrow::array::{
    Array, ArrayRef, Float64Array, Int64Array, ListArray, StructArray, Utf8ViewArray,
};
use polars_arrow::offset::Offsets;
use serde::{Deserialize, Serialize};

use super::keys::{Key, Keys};
use super::layout::Layout;
use super::summary::Summary;
use super::table::{Col, typed};
use crate::error::{Error, Result, quoted};
use crate::moments::{Area, MOST_ROWS, Moments, Products, Shape, Tally};
use crate::numeric::kernels::{packed_index, packed_len};

const VERSION: u32 = 1;

const NAME: PlSmallStr = PlSmallStr::from_static("moments");

pub(crate) static DTYPE: LazyLock<DataType> = LazyLock::new(|| {
    DataType::Struct(vec![
        Field::new("n".into(), DataType::Int64),
        Field::new("dropped".into(), DataType::Int64),
        Field::new("header".into(), DataType::String),
        Field::new("values".into(), DataType::List(Box::new(DataType::Float64))),
    ])
});

/// What a row's values mean.
#[derive(Serialize, Deserialize)]
struct Header {
    version: u32,
    /// The covariates, and then the response.
    columns: Layout,
    variance_scale: Option<String>,
}

impl Header {
    fn parse(text: &str, column: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        match serde_json::from_str(text) {
            Ok(Versioned { version: VERSION }) => {}
            Ok(Versioned { version }) if version > VERSION => {
                let problem = format!(
                    "holds moments of format {version}, and this release reads format {VERSION}; \
                     upgrade polars-sae"
                );
                return Err(Error::data(column, problem));
            }
            _ => return Err(damaged(column)),
        }
        let mut header: Self = serde_json::from_str(text).map_err(|_| damaged(column))?;
        header.columns = header.columns.within_limit()?;
        match header.columns.0.last() {
            Some(response) if response.levels.is_none() => Ok(header),
            _ => Err(damaged(column)),
        }
    }

    fn shape(&self, products: Products) -> Shape {
        Shape { width: self.columns.width(), scaled: self.variance_scale.is_some(), products }
    }

    /// Widens this header to take in the levels of `other`.
    fn unite(&mut self, other: &Self, column: &str) -> Result<()> {
        let union = self.columns.union(&other.columns);
        let Some(union) = union.filter(|_| self.variance_scale == other.variance_scale) else {
            let (ours, theirs) = (self.describe(), other.describe());
            let problem = format!("mixes moments of {ours} with moments of {theirs}");
            return Err(Error::data(column, problem));
        };
        self.columns = union.within_limit()?;
        Ok(())
    }

    fn describe(&self) -> String {
        let names = self.columns.0.iter().map(|coding| match coding.levels {
            Some(_) => coding.term("..."),
            None => coding.name.clone(),
        });
        let scale = self.variance_scale.iter().map(|scale| format!(" scaled by `{scale}`"));
        quoted(&names.collect::<Vec<_>>()) + &scale.collect::<String>()
    }
}

fn damaged(column: &str) -> Error {
    Error::data(column, "holds damaged moments; make them again with `moments` or `area_moments`")
}

/// These areas of a summary, as rows.
pub(crate) fn write(summary: &Summary, areas: &[usize]) -> Result<Series> {
    if !summary.moments.is_finite() {
        return Err(Error::overflow());
    }
    let header = Header {
        version: VERSION,
        columns: summary.layout.clone(),
        variance_scale: summary.variance_scale.clone(),
    };
    let (mut values, mut offsets) = (Vec::new(), Offsets::<i64>::with_capacity(areas.len()));
    for area in areas.iter().map(|&area| summary.moments.area(area)) {
        let start = values.len();
        values.extend([area.centre, area.offset, area.products].into_iter().flatten());
        if header.variance_scale.is_some() {
            values.extend([area.tally.weight, area.tally.scale, area.tally.log_scale]);
            values.extend(area.plain_offset);
        }
        offsets.try_push(values.len() - start)?;
    }
    let values = Float64Array::from_vec(values).boxed();
    let list_type = ListArray::<i64>::default_datatype(values.dtype().clone());
    let counts = |count: &dyn Fn(usize) -> u64| {
        Int64Array::from_vec(areas.iter().map(|&area| count(area) as i64).collect()).boxed()
    };
    let text = serde_json::to_string(&header).map_err(|error| Error::External(error.into()))?;
    let mut headers = polars_arrow::array::MutableBinaryViewArray::<str>::new();
    headers.extend_constant(areas.len(), Some(&text));
    let fields: Vec<ArrayRef> = vec![
        counts(&|area| summary.moments.area(area).tally.count),
        counts(&|area| summary.dropped[area]),
        headers.freeze().boxed(),
        ListArray::new(list_type, offsets.into(), values, None).boxed(),
    ];
    let array =
        StructArray::try_new(DTYPE.to_arrow(CompatLevel::newest()), areas.len(), fields, None)?;
    Ok(Series::from_arrow(NAME, array.boxed())?)
}

/// One row that is not null.
struct Row<'a> {
    area: usize,
    count: u64,
    dropped: u64,
    values: &'a [f64],
}

/// Merges row `i` of a column into area `target(i)` of `areas`, if it has one. The result is `None`
/// if no row has moments and an area.
pub(crate) fn read(
    column: &Col,
    areas: usize,
    target: impl Fn(usize) -> Option<usize>,
    products: Products,
) -> Result<Option<Summary>> {
    let mut groups = Vec::new();
    for (text, rows) in rows_by_header(column, target)? {
        groups.push((Header::parse(text, column.name)?, rows));
    }
    let Some((first, _)) = groups.first() else { return Ok(None) };
    let mut union = Header {
        columns: first.columns.clone(),
        variance_scale: first.variance_scale.clone(),
        ..*first
    };
    for (header, _) in &groups[1..] {
        union.unite(header, column.name)?;
    }

    let (mut moments, mut dropped) =
        (Moments::new(union.shape(products), areas), vec![0u64; areas]);
    for (header, rows) in &groups {
        let shape = header.shape(products);
        let parts = rows.iter().map(|row| row.to_area(shape).ok_or_else(|| damaged(column.name)));
        let mut part = Moments::new(shape, rows.len());
        part.absorb(&Vec::from_iter(0..rows.len()), parts.collect::<Result<Vec<_>>>()?);
        part.select(&union.columns.positions_in(&header.columns));
        moments.merge(&part, &rows.iter().map(|row| row.area).collect::<Vec<_>>());
        rows.iter().for_each(|row| dropped[row.area] += row.dropped);
    }
    Ok(Some(Summary {
        keys: Keys { fields: vec![], values: vec![Key::new(); areas] },
        layout: union.columns,
        variance_scale: union.variance_scale,
        moments,
        dropped,
        dropped_without_area: 0,
    }))
}

/// The rows that are not null, under their headers, in order of first appearance.
fn rows_by_header<'a>(
    column: &Col<'a>,
    target: impl Fn(usize) -> Option<usize>,
) -> Result<Vec<(&'a str, Vec<Row<'a>>)>> {
    if column.dtype != &*DTYPE {
        return Err(column.wrong_type("the struct that `moments` or `area_moments` gives"));
    }
    let (mut groups, mut positions) = (Vec::new(), PlHashMap::default());
    let places = column.chunks.iter().flat_map(|&chunk| (0..chunk.len()).map(move |i| (chunk, i)));
    for (index, (chunk, i)) in places.enumerate() {
        let fields = typed::<StructArray>(chunk).values();
        let nulls = fields.iter().filter(|field| field.is_null(i)).count();
        let Some(area) = target(index).filter(|_| chunk.is_valid(i) && nulls < fields.len()) else {
            continue;
        };
        let [count, dropped] = [0, 1].map(|j| typed::<Int64Array>(&*fields[j]).value(i));
        let lists = typed::<ListArray<i64>>(&*fields[3]);
        let (values, (start, end)) =
            (typed::<Float64Array>(&**lists.values()), lists.offsets().start_end(i));
        if nulls > 0
            || ![count, dropped].iter().all(|count| (0..MOST_ROWS as i64).contains(count))
            || values.null_count() > 0 && (start..end).any(|k| values.is_null(k))
        {
            return Err(damaged(column.name));
        }
        let header = typed::<Utf8ViewArray>(&*fields[2]).value(i);
        let group = *positions.entry(header).or_insert_with(|| {
            groups.push((header, Vec::new()));
            groups.len() - 1
        });
        let values = &values.values()[start..end];
        groups[group].1.push(Row { area, count: count as u64, dropped: dropped as u64, values });
    }
    Ok(groups)
}

impl<'a> Row<'a> {
    /// `None` if the values cannot be moments of this shape.
    fn to_area(&self, shape: Shape) -> Option<Area<'a>> {
        let (centre, rest) = self.values.split_at_checked(shape.width)?;
        let (offset, rest) = rest.split_at_checked(shape.width)?;
        let (products, rest) = rest.split_at_checked(packed_len(shape.width))?;
        let count = self.count;
        let (tally, plain_offset) = match *rest {
            [] if !shape.scaled => {
                (Tally { count, weight: count as f64, scale: count as f64, log_scale: 0.0 }, offset)
            }
            [weight, scale, log_scale, ..] if shape.scaled && rest.len() == 3 + shape.width => {
                (Tally { count, weight, scale, log_scale }, &rest[3..])
            }
            _ => return None,
        };
        let sound = self.values.iter().all(|value| value.is_finite())
            && (count == 0 || tally.weight > 0.0)
            // A sum of squares can be below zero by rounding, which is small beside the offset's.
            && (0..shape.width).all(|j| products[packed_index(j, j)] >= -1e-6 * tally.weight * offset[j].powi(2));
        sound.then_some(Area { tally, centre, offset, plain_offset, products })
    }
}
