//! Reads a census in batches: its cells, covariates, weights, lines and sampled units.

use polars::prelude::{DataFrame, PlHashMap};
use serde::{Deserialize, Serialize};

use super::{IndicatorOptions, OwnIndicators};
use crate::error::{Error, Result};
use crate::frame::codes::MISSING;
use crate::frame::key_index::KeyIndex;
use crate::frame::keys::{Key, Keyed, Keys};
use crate::frame::layout::{Layout, Reader, Terms};
use crate::frame::options::{Input, inputs};
use crate::frame::screen::{Faults, Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::model::nested_error::{NestedErrorOptions, Places};
use crate::poverty::{Batch, Census, PerUnit, Populations, Round, Rows, Tallies};
use crate::unit::effects::Place;
use crate::unit::model::Predictor;

/// How a batch is read. Threads share it, and a cluster sends it to its executors.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Columns {
    pub model: NestedErrorOptions,
    pub options: IndicatorOptions,
    /// Those of a cell: the area's, the subarea's, and any others that results go by.
    pub keys: Vec<Input>,
    pub lines: Vec<PerUnit<Input>>,
    /// Of the mean, and of the unit variance.
    pub terms: [Terms; 2],
    /// The sample's.
    pub areas: Keys,
    pub groups: Keys,
    /// Under the linked method, the key of each of the sample's rows.
    pub units: Option<Keys>,
}

/// The sample's row of each of [`Columns::units`].
type UnitRows<'a> = PlHashMap<&'a Key, u32>;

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
    pub projection: Projection<'a>,
    pub columns: Columns,
    pub cells: Cells,
    own: &'a dyn OwnIndicators,
    /// The number of its first unit.
    start: u64,
    /// Where an executor keeps them for the driver. Otherwise they are an error.
    pub faults: Option<Faults>,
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
    pub fn new(
        source: &'a dyn Source,
        columns: Columns,
        own: &'a dyn OwnIndicators,
    ) -> Result<Self> {
        let Columns { model, options, keys, lines, units, areas, groups, .. } = &columns;
        let mut wanted =
            [keys, &model.x, &model.variance_x, &inputs(own.columns())].map(Vec::clone).concat();
        wanted.extend(model.variance_scale.iter().chain(&options.census_weight).cloned());
        wanted.extend(lines.iter().filter_map(|line| line.each()).cloned());
        wanted.extend(model.unit.iter().filter(|_| units.is_some()).cloned());
        let cells = Cells {
            keys: Keys { fields: vec![], values: vec![] },
            places: vec![],
            dropped: 0,
            found: vec![false; units.as_ref().map_or(0, |units| units.values.len())],
            index: KeyIndex::default(),
            known: Places::new(areas, groups),
        };
        let projection = Projection::new(source, "the census", &mut wanted)?;
        Ok(Self { projection, columns, cells, own, start: 0, faults: None })
    }

    /// Makes it the reader of one partition of a census, of which these cells have been `seen`.
    #[cfg(feature = "python")]
    pub fn resume(&mut self, seen: &Keys, partition: u64) {
        seen.values.iter().for_each(|key| _ = self.cells.known.of(key));
        // A unit's number chooses its random numbers, so no two partitions may share one.
        (self.start, self.faults) = (partition << 40, Some(Faults::default()));
    }
}

impl Columns {
    fn code(
        &self,
        frame: &DataFrame,
        (predictors, evaluate): (&[&Predictor], bool),
        sampled: &UnitRows,
        own: &[String],
    ) -> Result<(Coded, Faults)> {
        let Self { model, options, terms: [terms, variance_terms], .. } = self;
        let table = &Table::of_frame(frame);
        let keyed = Keyed::new(&table.many(&self.keys)?, table.height)?;
        keyed.keys.check_kinds(&self.groups)?;
        let mut screen = Screen::new(&keyed, options.nulls);
        let x = Reader::covariates(&table.many(&model.x)?, &mut screen)?;
        let variance_x = Reader::covariates(&table.many(&model.variance_x)?, &mut screen)?;
        let scales = screen.read_optional(table, model.variance_scale.as_ref(), Rule::Positive)?;
        let weights =
            screen.read_optional(table, options.census_weight.as_ref(), Rule::NotNegative)?;
        let lines = read_lines(&self.lines, table, &mut screen)?;
        let (rows, faults) = screen.into_parts();
        for (terms, readers) in [(terms, &x), (variance_terms, &variance_x)] {
            terms.observed.check_covers(&Layout::new(readers, rows.rows())?, "the census")?;
        }

        let Keyed { keys, codes, .. } = keyed;
        let units = Rows {
            cells: rows.gather(codes),
            cell_count: keys.values.len(),
            linked: self.link(table, &rows, sampled)?,
            x: &|block| terms.read_block(&x, &rows, block),
            variance_x: &|block| variance_terms.read_block(&variance_x, &rows, block),
            scales: scales.map(|scales| rows.gather(scales)),
            weights: weights.map(|weights| rows.gather(weights)),
            lines: lines.iter().map(|line| line.gather(rows.rows())).collect(),
        };
        let own = (!own.is_empty()).then(|| rows.of_frame(frame.select(own)?));
        let batch = Batch::new(units, predictors, evaluate);
        Ok((Coded { batch, keys, dropped: rows.left_out(), own: own.transpose()? }, faults))
    }

    /// Each row's place in the sample. One whose key is null has none.
    fn link(
        &self,
        table: &Table,
        rows: &Selection,
        sampled: &UnitRows,
    ) -> Result<Vec<Option<u32>>> {
        let Some(keys) = &self.units else { return Ok(vec![]) };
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
    /// Before a pass.
    pub fn restart(&mut self) {
        self.found.fill(false);
        self.dropped = 0;
    }

    /// Counts rows that were dropped, and the sample's rows that were found.
    pub fn note(
        &mut self,
        dropped: u64,
        mut found: impl Iterator<Item = usize>,
        columns: &Columns,
    ) -> Result<()> {
        self.dropped += dropped;
        let again = found.find(|&row| std::mem::replace(&mut self.found[row], true));
        let Some((row, units)) = again.zip(columns.units.as_ref()) else { return Ok(()) };
        let problem = format!("has the sampled unit {} twice in the census", units.label(row));
        Err(Error::data(&columns.model.unit[0].name, problem))
    }

    /// The numbers in the census of the cells that have these keys.
    pub fn absorb(&mut self, keys: Keys) -> Vec<usize> {
        if self.keys.fields.is_empty() {
            // Only the first batch is sure to have the user's own types.
            self.keys.fields.clone_from(&keys.fields);
        }
        let cells = self.index.absorb(&mut self.keys, keys);
        let new = &self.keys.values[self.places.len()..];
        self.places.extend(new.iter().map(|key| self.known.of(key)));
        cells
    }
}

impl Census for CensusReader<'_> {
    fn read(
        &mut self,
        predictors: &[&Predictor],
        evaluate: bool,
        visit: &mut dyn FnMut(Batch) -> Result<()>,
    ) -> Result<()> {
        let Self { projection, columns, cells, own, .. } = self;
        let (mut start, mut first) = (self.start, true);
        cells.restart();
        let sampled = columns.units.iter().flat_map(|units| &units.values).zip(0..).collect();
        let derived: usize = columns.terms.iter().map(|terms| terms.names.len()).sum();
        // Longer batches make longer runs of a cell, which are quicker to sum.
        let derived = derived.saturating_sub(columns.model.x.len());
        let faults = projection.for_each(
            derived,
            |frame| columns.code(frame, (predictors, evaluate), &sampled, own.columns()),
            |Coded { mut batch, keys, dropped, own: kept }| {
                let numbers = cells.absorb(keys);
                batch.locate(start, |cell| (numbers[cell], cells.places[numbers[cell]]));
                start += batch.len() as u64;
                cells.note(dropped, batch.linked_rows(), columns)?;
                let first = std::mem::take(&mut first);
                kept.into_iter().try_for_each(|kept| own.keep(kept, first))?;
                visit(batch)
            },
        )?;
        match &mut self.faults {
            Some(kept) => kept.merge(faults),
            None => faults.check()?,
        }
        Ok(())
    }

    fn read_remotely(&mut self, round: &Round) -> Result<Option<Tallies>> {
        self.projection.source.cluster().map(|cluster| self.gather(cluster, round)).transpose()
    }

    fn cells(&self) -> usize {
        self.cells.places.len()
    }

    fn own_indicators(&self, populations: Populations) -> Result<Vec<Vec<f64>>> {
        self.own.evaluate(populations)
    }
}
