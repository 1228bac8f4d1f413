//! What a prediction is told besides its options: the areas' regions and sizes, and pairs of them.

use crate::error::{Error, Result, Warning};
use crate::frame::keys::{Key, Keyed, Keys};
use crate::frame::options::{Input, Nulls, inputs, refuse_unless};
use crate::frame::repeated::Repeated;
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::host::Host;
use crate::model::predict::PredictOptions;
use crate::resample::{Benchmark, Combination, Constraint};
use crate::unit::prediction::Quantity;

#[derive(Clone, Copy, Default)]
pub(crate) struct Frames<'a> {
    pub areas: Option<&'a dyn Source>,
    pub differences: Option<&'a dyn Source>,
}

/// Sums over a model's rows.
pub(super) struct Figures {
    pub keys: Keys,
    pub combination: Combination,
    /// Of groups.
    pub sizes: Option<Vec<f64>>,
}

/// A model's rows, with what `areas` says of each.
pub(super) struct Wide<'a> {
    own: &'a Keys,
    area_columns: usize,
    /// Their own, and then any others that regions go by.
    keys: std::borrow::Cow<'a, Keys>,
    pub sizes: Option<Vec<f64>>,
    /// For each constraint that has them.
    targets: Vec<Option<Vec<f64>>>,
}

impl<'a> Wide<'a> {
    /// `sizes` are the model's own, if it has any.
    pub fn read(
        (own, area_columns): (&'a Keys, usize),
        source: Option<&dyn Source>,
        sizes: Option<&[f64]>,
        options: &PredictOptions,
    ) -> Result<Self> {
        let mut wanted: Vec<Input> = Vec::new();
        for key in options.by.iter().flatten().chain(options.benchmark.iter().flat_map(|c| &c.by)) {
            if own.position(&key.name).is_none() && !wanted.contains(key) {
                wanted.push(key.clone());
            }
        }
        let size = options.size.as_ref().filter(|_| sizes.is_none());
        let targets = options.benchmark.iter().map(|constraint| constraint.target.as_ref());
        let used = options.by.is_some()
            || !options.benchmark.is_empty()
            || options.quantity == Quantity::Total;
        refuse_unless(used, &[("size", size.is_some())], "without `by`, a `benchmark` or a total")?;
        let (keys, sizes) = (std::borrow::Cow::Borrowed(own), sizes.map(Vec::from));
        let mut wide =
            Self { own, area_columns, keys, sizes, targets: vec![None; options.benchmark.len()] };
        let mut columns: Vec<_> =
            wanted.iter().chain(size).chain(targets.clone().flatten()).cloned().collect();
        let source = match (source, columns.first()) {
            (Some(source), _) if used => source,
            (Some(_), _) => {
                return Err(Error::option(
                    "areas",
                    "does not apply without `by`, a `benchmark` or a total",
                ));
            }
            (None, Some(column)) => {
                let problem =
                    format!("is needed: a frame with the areas' keys and `{}`", column.name);
                return Err(Error::option("areas", problem));
            }
            (None, None) => return Ok(wide),
        };

        // A frame with no period or response serves them all.
        let present = source.column_names()?;
        let given =
            |&j: &usize| j < area_columns || present.contains(&own.fields[j].name.to_string());
        let (ours, of_rows) = own.project(&(0..own.fields.len()).filter(given).collect::<Vec<_>>());
        let mut key_columns = inputs(ours.fields.iter().map(|field| field.name.as_str()));
        let frame = Projection::new(source, "`areas`", key_columns.iter_mut().chain(&mut columns))?
            .collect()?;
        let table = Table::of_frame(&frame);
        let (keyed, regions) = (
            Keyed::new(&table.many(&key_columns)?, table.height)?,
            Keyed::new(&table.many(&wanted)?, table.height)?,
        );
        keyed.check_unique()?;
        let mut screen = Screen::new(&keyed, Nulls::Error);
        screen.keys(&regions);
        let sizes = screen.read_optional(&table, size, Rule::NotNegative)?;
        let targets = targets
            .map(|target| screen.read_optional(&table, target, Rule::Finite))
            .collect::<Result<Vec<_>>>()?;
        screen.finish_in("`areas`")?;
        keyed.keys.require_in(
            &ours,
            "`areas`",
            "with no estimate, so their groups would be incomplete",
        )?;
        let places = ours.require_in(&keyed.keys, "the estimates", "that `areas` lacks")?;

        // The keys are distinct and none is null, so each has the number of its row.
        let rows = Selection::of(of_rows.iter().map(|&key| places[key]).collect(), table.height);
        wide.sizes = wide.sizes.or(sizes.map(|sizes| rows.gather(sizes)));
        wide.targets = targets
            .into_iter()
            .map(|targets| targets.map(|targets| rows.gather(targets)))
            .collect();
        let (keys, regions) = (wide.keys.to_mut(), regions.keys_of(&rows));
        keys.fields.extend(regions.fields);
        keys.values.iter_mut().zip(regions.values).for_each(|(key, region)| key.extend(region));
        Ok(wide)
    }

    fn size(&self, row: usize) -> f64 {
        self.sizes.as_ref().map_or(1.0, |sizes| sizes[row])
    }

    /// The regions that these columns make in each period or response: their sorted keys, each row's
    /// region, and each region's rows that have a size.
    fn regions(&self, by: &[Input]) -> (Keys, Vec<usize>, Vec<Vec<usize>>) {
        let mut columns = Vec::new();
        let named = by.iter().filter_map(|key| self.keys.position(&key.name));
        for column in named.chain(self.area_columns..self.own.fields.len()) {
            columns.extend((!columns.contains(&column)).then_some(column));
        }
        let (keys, of_rows) = self.keys.project_sorted(&columns);
        let mut rows = vec![Vec::new(); keys.values.len()];
        (0..of_rows.len())
            .filter(|&row| self.size(row) > 0.0)
            .for_each(|row| rows[of_rows[row]].push(row));
        (keys, of_rows, rows)
    }

    pub fn groups(&self, by: &[Input], quantity: Quantity) -> Figures {
        let (keys, _, groups) = self.regions(by);
        let sizes: Vec<f64> = groups
            .iter()
            .map(|rows| rows.iter().fold(0.0, |sum, &row| sum + self.size(row)))
            .collect();
        let terms = |(rows, &size): (&Vec<usize>, &f64)| {
            let divisor = if quantity == Quantity::Total { 1.0 } else { size };
            rows.iter().map(|&row| (row, self.size(row) / divisor)).collect()
        };
        Figures {
            keys,
            combination: Combination(groups.iter().zip(&sizes).map(terms).collect()),
            sizes: Some(sizes),
        }
    }

    /// The frame has the keys, and those of the row to subtract under the same names with `_right`.
    /// One of those that is absent is the same on both sides.
    pub fn differences(&self, source: &dyn Source, quantity: Quantity) -> Result<Figures> {
        let (own, present) = (self.own, source.column_names()?);
        let mut left = inputs(own.fields.iter().map(|field| field.name.as_str()));
        let renamed: Vec<_> = left.iter().map(|key| format!("{}_right", key.name)).collect();
        let differ: Vec<_> = (0..left.len()).filter(|&j| present.contains(&renamed[j])).collect();
        let mut right = inputs(
            differ
                .iter()
                .map(|&j| &renamed[j])
                .chain(renamed.first().filter(|_| differ.is_empty())),
        );
        let frame = Projection::new(source, "`differences`", left.iter_mut().chain(&mut right))?
            .collect()?;
        let table = Table::of_frame(&frame);
        let keyed = Keyed::new(&table.many(&[left, right].concat())?, table.height)?;
        keyed.check_unique()?;
        let keys = keyed
            .keys_of(&keyed.sorted(&Screen::new(&keyed, Nulls::Error).finish_in("`differences`")?));
        if quantity == Quantity::Total && self.sizes.is_none() {
            return Err(Error::option("quantity", "a total needs `size`"));
        }

        let count = own.fields.len();
        let side = |column: &dyn Fn(usize) -> usize| {
            let part = |key: &Key| (0..count).map(|j| key[column(j)].clone()).collect();
            let fields = (0..count).map(|j| keys.fields[column(j)].clone()).collect();
            Keys { fields, values: keys.values.iter().map(part).collect() }.require_in(
                own,
                "`differences`",
                "with no estimate",
            )
        };
        let others =
            side(&|j| differ.iter().position(|&k| k == j).map_or(j, |place| count + place))?;
        let size = |row: usize| if quantity == Quantity::Total { self.size(row) } else { 1.0 };
        let terms =
            |(a, b)| if a == b { vec![(a, 0.0)] } else { vec![(a, size(a)), (b, -size(b))] };
        let combination = Combination(side(&|j| j)?.into_iter().zip(others).map(terms).collect());
        Ok(Figures { keys, combination, sizes: None })
    }

    /// It has no `mse` yet. Only the rows with a `direct` estimate are benchmarked to those.
    pub fn benchmark(
        &self,
        direct: &[f64],
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<Option<Benchmark>> {
        let mut constraints = Vec::new();
        for (constraint, targets) in options.benchmark.iter().zip(&self.targets) {
            let (keys, of_rows, mut regions) = self.regions(&constraint.by);
            let keyed = Keyed {
                codes: of_rows.iter().map(|&region| region as u32).collect(),
                missing: vec![],
                keys,
            };
            let known = constraint.target.as_ref().zip(targets.as_ref());
            let known = known
                .map(|(column, targets)| Repeated::new(&column.name, targets, &keyed))
                .transpose()?;
            regions
                .iter_mut()
                .for_each(|rows| rows.retain(|&row| known.is_some() || !direct[row].is_nan()));
            let (empty, kept): (Vec<_>, Vec<_>) =
                (0..regions.len()).partition(|&i| regions[i].is_empty());
            if !empty.is_empty() {
                host.warn(&Warning::NoBenchmark(keyed.keys.labels(&empty)))?;
            }
            let divisor = |region: usize| match options.quantity {
                Quantity::Total => regions[region].iter().map(|&row| self.size(row)).sum(),
                _ => 1.0,
            };
            let targets =
                known.map(|known| kept.iter().map(|&i| known.values[i] / divisor(i)).collect());
            regions.retain(|rows| !rows.is_empty());
            constraints.push(Constraint { regions, targets });
        }
        let (weights, method) =
            ((0..direct.len()).map(|row| self.size(row)), options.benchmark_method);
        Ok((!constraints.is_empty()).then(|| Benchmark {
            constraints,
            weights: weights.collect(),
            method,
            mse: vec![],
        }))
    }
}
