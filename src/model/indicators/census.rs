//! Reads a census in batches: its cells, covariates, weights, lines and sampled units.

use polars::prelude::{DataFrame, PlHashMap};

use super::{IndicatorOptions, OwnIndicators};
use crate::error::{Error, Result};
use crate::frame::codes::MISSING;
use crate::frame::keys::{Key, KeyIndex, Keyed, Keys};
use crate::frame::layout::{Layout, Reader};
use crate::frame::options::{Input, inputs};
use crate::frame::screen::{Faults, Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::model::nested_error::{NestedErrorOptions, Places, UnitFit};
use crate::poverty::{Batch, Census, PerUnit, Populations, Rows};
use crate::unit::effects::Place;
use crate::unit::model::Predictor;

/// How a batch is read. Threads share it.
pub(super) struct Columns<'a> {
    pub fit: &'a UnitFit,
    pub model: &'a NestedErrorOptions,
    pub options: &'a IndicatorOptions,
    /// Those of a cell: the area's, the subarea's, and any others that results go by.
    pub keys: Vec<Input>,
    pub lines: &'a [PerUnit<Input>],
    /// Under the linked method, the sample's row of each key.
    pub units: Option<PlHashMap<&'a Key, u32>>,
    pub own: &'a dyn OwnIndicators,
}

/// What has been learnt of the census.
pub(super) struct Cells {
    pub keys: Keys,
    pub places: Vec<Place>,
    /// In the last pass.
    pub dropped: u64,
    /// Under the linked method, whether each row of the sample was found.
    pub found: Vec<bool>,
    index: KeyIndex,
    known: Places,
}

pub(super) struct CensusReader<'a> {
    projection: Projection<'a>,
    pub columns: Columns<'a>,
    pub cells: Cells,
}

struct Coded {
    batch: Batch,
    keys: Keys,
    dropped: u64,
    /// The columns that the user's own indicators need, if there are any.
    own: Option<DataFrame>,
}

/// The value of each poverty line in every row of a table.
pub(super) fn read_lines(
    lines: &[PerUnit<Input>],
    table: &Table,
    screen: &mut Screen,
) -> Result<Vec<PerUnit<Vec<f64>>>> {
    let read = |line: &PerUnit<Input>| match line {
        PerUnit::Same(value) => Ok(PerUnit::Same(*value)),
        PerUnit::Each(column) => screen.read(table.one(column)?, Rule::Positive).map(PerUnit::Each),
    };
    lines.iter().map(read).collect()
}

impl<'a> CensusReader<'a> {
    pub fn new(source: &'a dyn Source, columns: Columns<'a>) -> Result<Self> {
        let Columns { fit, model, options, keys, lines, units, own } = &columns;
        let mut wanted =
            [keys, &model.x, &model.variance_x, &inputs(own.columns())].map(Vec::clone).concat();
        wanted.extend(model.variance_scale.iter().chain(&options.census_weight).cloned());
        wanted.extend(lines.iter().filter_map(|line| line.each()).cloned());
        wanted.extend(model.unit.iter().filter(|_| units.is_some()).cloned());
        let cells = Cells {
            keys: Keys { fields: vec![], values: vec![] },
            places: vec![],
            dropped: 0,
            found: vec![false; units.as_ref().map_or(0, PlHashMap::len)],
            index: KeyIndex::default(),
            known: fit.places(),
        };
        Ok(Self { projection: Projection::new(source, "the census", &mut wanted)?, columns, cells })
    }
}

impl Columns<'_> {
    fn code(
        &self,
        frame: &DataFrame,
        predictors: &[&Predictor],
        evaluate: bool,
    ) -> Result<(Coded, Faults)> {
        let (Self { fit, model, options, .. }, table) = (self, &Table::of_frame(frame));
        let keyed = Keyed::new(&table.many(&self.keys)?, table.height)?;
        keyed.keys.check_kinds(&fit.groups)?;
        let mut screen = Screen::new(&keyed, options.nulls);
        let x = Reader::covariates(&table.many(&model.x)?, &mut screen)?;
        let variance_x = Reader::covariates(&table.many(&model.variance_x)?, &mut screen)?;
        let scales = screen.read_optional(table, model.variance_scale.as_ref(), Rule::Positive)?;
        let weights =
            screen.read_optional(table, options.census_weight.as_ref(), Rule::NotNegative)?;
        let lines = read_lines(self.lines, table, &mut screen)?;
        let (rows, faults) = screen.into_parts();
        for (terms, readers) in [(&fit.terms, &x), (&fit.variance_terms, &variance_x)] {
            terms.observed.check_covers(&Layout::new(readers, rows.rows())?, "the census")?;
        }

        let Keyed { keys, codes, .. } = keyed;
        let units = Rows {
            cells: rows.gather(codes),
            cell_count: keys.values.len(),
            linked: self.link(table, &rows)?,
            x: &|block| fit.terms.read_block(&x, &rows, block),
            variance_x: &|block| fit.variance_terms.read_block(&variance_x, &rows, block),
            scales: scales.map(|scales| rows.gather(scales)),
            weights: weights.map(|weights| rows.gather(weights)),
            lines: lines.iter().map(|line| line.gather(rows.rows())).collect(),
        };
        let own = (!self.own.columns().is_empty())
            .then(|| rows.of_frame(frame.select(self.own.columns())?));
        let batch = Batch::new(units, predictors, evaluate);
        Ok((Coded { batch, keys, dropped: rows.left_out(), own: own.transpose()? }, faults))
    }

    /// Each row's place in the sample. One whose key is null has none.
    fn link(&self, table: &Table, rows: &Selection) -> Result<Vec<Option<u32>>> {
        let (Some(sampled), Some(keys)) = (&self.units, &self.fit.units) else { return Ok(vec![]) };
        let columns = table.many(&[self.model.group(), self.model.unit.clone()].concat())?;
        let units = Keyed::new(&columns, table.height)?;
        units.keys.check_kinds(keys)?;
        let find = |row: usize| match units.codes[row] {
            MISSING => None,
            code => sampled.get(&units.keys.values[code as usize]).copied(),
        };
        Ok(rows.rows().map(find).collect())
    }
}

impl Cells {
    /// Gives the batch's cells their numbers in the census.
    fn absorb(&mut self, batch: &mut Batch, keys: Keys, start: u64) {
        if self.keys.fields.is_empty() {
            // Only the first batch is sure to have the user's own types.
            self.keys.fields.clone_from(&keys.fields);
        }
        let cells = self.index.absorb(&mut self.keys, keys);
        let new = &self.keys.values[self.places.len()..];
        self.places.extend(new.iter().map(|key| self.known.of(key)));
        batch.locate(start, |cell| (cells[cell], self.places[cells[cell]]));
    }
}

impl Census for CensusReader<'_> {
    fn read(
        &mut self,
        predictors: &[&Predictor],
        evaluate: bool,
        visit: &mut dyn FnMut(Batch) -> Result<()>,
    ) -> Result<()> {
        let Self { projection, columns, cells } = self;
        let (mut start, mut first) = (0, true);
        cells.found.fill(false);
        cells.dropped = 0;
        let derived = columns.fit.terms.names.len() + columns.fit.variance_terms.names.len();
        // Longer batches make longer runs of a cell, which are quicker to sum.
        let derived = derived.saturating_sub(columns.model.x.len());
        projection.for_each(
            derived,
            |frame| columns.code(frame, predictors, evaluate),
            |Coded { mut batch, keys, dropped, own }| {
                cells.absorb(&mut batch, keys, start);
                (start, cells.dropped) = (start + batch.len() as u64, cells.dropped + dropped);
                let again = |&row: &usize| std::mem::replace(&mut cells.found[row], true);
                if let (Some(row), Some(units)) =
                    (batch.linked_rows().find(again), &columns.fit.units)
                {
                    let problem =
                        format!("has the sampled unit {} twice in the census", units.label(row));
                    return Err(Error::data(&columns.model.unit[0].name, problem));
                }
                let first = std::mem::take(&mut first);
                own.into_iter().try_for_each(|own| columns.own.keep(own, first))?;
                visit(batch)
            },
        )
    }

    fn cells(&self) -> usize {
        self.cells.places.len()
    }

    fn own_indicators(&self, populations: Populations) -> Result<Vec<Vec<f64>>> {
        self.columns.own.evaluate(populations)
    }
}
