//! Unit-level rows reduced to moments by area: one table at a time, or a whole source.

use polars::prelude::DataFrame;
use serde::{Deserialize, Serialize};

use super::codes::MISSING;
use super::key_index::KeyIndex;
use super::keys::{Keyed, Keys};
use super::layout::{Layout, Reader};
use super::options::{Input, Nulls};
use super::screen::{Faults, Rule, Screen};
use super::source::{Projection, Source};
use super::table::Table;
use super::task::Task;
use crate::error::{Error, Result};
use crate::moments::{Accumulator, Moments, Products, Shape};
use crate::numeric::kernels::BLOCK;
use crate::numeric::parallel::pieces;

/// What to summarise.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub area: Vec<Input>,
    pub x: Vec<Input>,
    /// A numeric variable after the covariates: a sample's response, or a census's variance scale.
    pub last: Option<(Input, Rule)>,
    pub variance_scale: Option<Input>,
    pub products: Products,
    pub nulls: Nulls,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub keys: Keys,
    pub layout: Layout,
    pub variance_scale: Option<String>,
    pub moments: Moments,
    /// The rows left out of each area.
    pub dropped: Vec<u64>,
    /// The rows left out that have no area.
    pub dropped_without_area: u64,
}

impl Plan {
    pub fn summarise(&self, table: &Table) -> Result<Summary> {
        let (summary, faults) = self.batch(table)?;
        faults.check().map(|()| summary)
    }

    /// Summarises batches on several threads while the source reads on.
    pub fn stream(&self, source: &dyn Source, what: &str) -> Result<Summary> {
        let Self { area, x, last, variance_scale, .. } = &mut self.clone();
        let others = last.iter_mut().map(|last| &mut last.0).chain(variance_scale);
        Projection::new(source, what, area.iter_mut().chain(x).chain(others))?.run(self)
    }

    /// With faults, the summary is of no rows.
    fn batch(&self, table: &Table) -> Result<(Summary, Faults)> {
        match self.attempt(table, true)? {
            Some(clean) => Ok(clean),
            None => Ok(self.attempt(table, false)?.expect("a full screen settles every row")),
        }
    }

    /// Most batches are clean. One that is taken on trust and turns out otherwise gives `None`.
    fn attempt(&self, table: &Table, trusting: bool) -> Result<Option<(Summary, Faults)>> {
        let keyed = Keyed::new(&table.many(&self.area)?, table.height)?;
        let mut screen = Screen::new(&keyed, self.nulls).trusting(trusting);
        let mut readers = Reader::covariates(&table.many(&self.x)?, &mut screen)?;
        if let Some((input, rule)) = &self.last {
            readers.push(Reader::numbers(table.one(input)?, *rule, &mut screen)?);
        }
        let scale_column = table.optional(self.variance_scale.as_ref())?;
        let scale =
            scale_column.map(|c| Reader::numbers(c, Rule::Positive, &mut screen)).transpose()?;
        let (rows, faults) = screen.into_parts();
        if trusting && (rows.left_out() > 0 || !faults.is_empty()) {
            return Ok(None);
        }

        let layout = Layout::new(&readers, rows.rows())?;
        let variables: Vec<_> =
            layout.variables().map(|(j, level)| readers[j].variable(level)).collect();
        let shape =
            Shape { width: variables.len(), scaled: scale.is_some(), products: self.products };
        layout.check_room(keyed.keys.values.len(), "area", shape.per_area())?;
        let mut dropped = vec![0; keyed.keys.values.len()];
        if rows.left_out() > 0 {
            let present = keyed.codes.iter().filter(|&&code| code != MISSING);
            present.for_each(|&code| dropped[code as usize] += 1);
            rows.rows().for_each(|row| dropped[keyed.codes[row] as usize] -= 1);
        }

        let areas = rows.gather(keyed.codes);
        let in_bulk = || {
            let columns =
                readers.iter().zip(&layout.0).map(|(reader, coding)| reader.in_bulk(coding, &rows));
            Moments::of_bulk(shape, (&areas, dropped.len()), &columns.collect::<Vec<_>>())
        };
        let row_by_row = || {
            let mut accumulator = Accumulator::new(shape, dropped.len(), rows.len());
            let mut scales = [1.0; BLOCK];
            for block in pieces(0..rows.len(), BLOCK) {
                for (variable, column) in variables.iter().zip(accumulator.columns(block.len())) {
                    variable.fill(&rows, block.clone(), column);
                }
                if let Some(scale) = &scale {
                    scale.variable(None).fill(&rows, block.clone(), &mut scales);
                }
                accumulator.add_block(&areas[block], &scales);
            }
            accumulator.finish()
        };
        let moments = Moments::suit_bulk(shape, rows.len(), dropped.len())
            .then(in_bulk)
            .flatten()
            .unwrap_or_else(row_by_row);
        let summary = Summary {
            keys: keyed.keys,
            variance_scale: scale_column.map(|column| column.name.into()),
            moments,
            dropped_without_area: rows.left_out() - dropped.iter().sum::<u64>(),
            dropped,
            layout,
        };
        Ok((!trusting || summary.moments.is_finite()).then_some((summary, faults)))
    }
}

impl Task for Plan {
    const NAME: &str = "moments";

    type State = Summary;
    type Index = KeyIndex;

    fn reduce(&self, batch: &DataFrame) -> Result<(Summary, Faults)> {
        self.batch(&Table::of_frame(batch))
    }

    fn merge(total: &mut Summary, other: Summary, index: &mut KeyIndex) -> Result<()> {
        total.merge(other, index)
    }
}

impl Summary {
    pub fn rows_dropped(&self) -> u64 {
        self.dropped_without_area + self.dropped.iter().sum::<u64>()
    }

    /// Adds `other`, matching its areas and levels by value. `index` is that of our keys.
    fn merge(&mut self, mut other: Self, index: &mut KeyIndex) -> Result<()> {
        let changed = || Error::Model("the types of the columns change between batches".into());
        let union = self.layout.union(&other.layout).ok_or_else(changed)?.within_limit()?;
        let targets = index.absorb(&mut self.keys, other.keys);
        let shape = Shape { width: union.width(), ..self.moments.shape() };
        union.check_room(self.keys.values.len(), "area", shape.per_area())?;
        if self.layout != other.layout {
            self.moments.select(&union.positions_in(&self.layout));
            other.moments.select(&union.positions_in(&other.layout));
            self.layout = union;
        }
        self.moments.grow(self.keys.values.len());
        self.dropped.resize(self.keys.values.len(), 0);
        self.moments.merge(&other.moments, &targets);
        targets.iter().zip(other.dropped).for_each(|(&area, count)| self.dropped[area] += count);
        self.dropped_without_area += other.dropped_without_area;
        Ok(())
    }
}
