//! The domains that results are for, and how they lie against the sample.

use polars::prelude::{Column, Field};

use super::census::CensusReader;
use super::survey::SurveyRows;
use crate::error::{EXAMPLES, Error, Result, Warning, listed};
use crate::frame::keys::{Keyed, Keys};
use crate::frame::options::Input;
use crate::frame::selection::Selection;
use crate::host::Host;
use crate::model::nested_error::UnitFit;
use crate::model::population::{check_sizes, require_rows};
use crate::poverty::{Benchmark, Count, Reporting};
use crate::unit::model::Direct;

#[derive(Clone, Copy, Default)]
pub(super) struct Domain {
    /// Its sampled units, or NaN if it has only a part of a sampled group.
    pub n: f64,
    /// Whether any of its units is in a sampled group.
    pub sampled: bool,
    pub size: f64,
    /// That of one of its cells.
    pub area: usize,
}

/// The domain in which each sampled area or group lies, and its sampled units that are still to be
/// counted. They are NaN if it lies in several.
struct Homes(Vec<(Option<usize>, f64)>);

impl Homes {
    fn new(samples: &[Direct]) -> Self {
        Self(samples.iter().map(|sample| (None, sample.count)).collect())
    }

    fn visit(&mut self, index: Option<usize>, domain: usize) {
        if let Some((home, n)) = index.and_then(|index| self.0.get_mut(index))
            && *home.get_or_insert(domain) != domain
            && *n > 0.0
        {
            *n = f64::NAN;
        }
    }

    /// Its sampled units, which only the first of its cells gets.
    fn claim(&mut self, index: Option<usize>) -> f64 {
        let Some((_, n)) = index.and_then(|index| self.0.get_mut(index)) else { return 0.0 };
        if n.is_nan() { *n } else { std::mem::take(n) }
    }
}

/// Level after level, each in the order of its keys.
pub(super) struct Domains {
    levels: Vec<Keys>,
    pub all: Vec<Domain>,
    pub reporting: Reporting,
}

impl CensusReader<'_> {
    /// The sorted keys that the cells have in these columns, and each cell's place among them.
    fn project(&self, columns: &[Input]) -> (Keys, Vec<usize>) {
        let position = |key: &Input| self.columns.keys.iter().position(|k| k.name == key.name);
        self.cells.keys.project_sorted(&columns.iter().filter_map(position).collect::<Vec<_>>())
    }

    /// Refuses a census that cannot hold the sample, and warns of what it lacks.
    pub fn check(&self, fit: &UnitFit, counts: &[Count], host: &dyn Host) -> Result<()> {
        let cells = &self.cells;
        if let count @ 1.. = cells.dropped {
            host.warn(&Warning::DroppedRows { count, from: "with nulls from the census" })?;
        }
        require_rows(&Selection::all(counts.iter().map(|count| count.units as usize).sum()))?;
        let ((keys, areas), direct) =
            (self.project(&self.columns.model.area), fit.model.direct().1);
        let (mut sizes, mut n) = (vec![0.0; keys.values.len()], vec![0.0; keys.values.len()]);
        let mut present = vec![false; direct.len()];
        for ((&area, place), count) in areas.iter().zip(&cells.places).zip(counts) {
            sizes[area] += count.size.max(count.units as f64);
            n[area] = direct.get(place.area).map_or(0.0, |direct| direct.count);
            present.get_mut(place.area).into_iter().for_each(|present| *present = true);
        }
        check_sizes(&(keys.name(), sizes), &Keyed::of_each(keys), &Selection::all(n.len()), &n)?;
        fit.warn_of_unmatched(&cells.places, host)?;

        let (Some(sample), Some(_)) = (&fit.model.sample, &self.columns.units) else {
            return Ok(());
        };
        let parents = &fit.model.specification.nesting.parents;
        let lost = |(found, &group): (&bool, &u32)| !found && present[parents[group as usize]];
        match cells.found.iter().zip(&sample.groups).map(lost).filter(|&lost| lost).count() as u64 {
            0 => Ok(()),
            _ if !cells.found.contains(&true) => Err(Error::data(
                &self.columns.model.unit[0].name,
                "finds no sampled unit in its area of the census; correct the keys, or pass \
                 method=\"census_eb\"",
            )),
            count => host.warn(&Warning::UnlinkedUnits(count)),
        }
    }

    pub fn domains(&self, fit: &UnitFit, levels: &[Vec<Input>], counts: &[Count]) -> Domains {
        let (mut keys, mut of_cells, mut all) = (Vec::new(), Vec::new(), Vec::new());
        let (groups, areas) = fit.model.direct();
        for level in levels {
            let ((level, cells), start) = (self.project(level), all.len());
            let cells: Vec<_> = cells.into_iter().map(|domain| start + domain).collect();
            all.resize(start + level.values.len(), Domain::default());
            let rows = || cells.iter().zip(&self.cells.places).zip(counts);
            let inhabited = || rows().filter(|(_, count)| count.units > 0);
            let (mut of_areas, mut of_groups) = (Homes::new(&areas), Homes::new(&groups));
            for ((&domain, place), _) in inhabited() {
                of_areas.visit(Some(place.area), domain);
                of_groups.visit(place.group, domain);
            }
            for ((&domain, place), count) in rows() {
                (all[domain].size, all[domain].area) = (all[domain].size + count.size, place.area);
            }
            for ((&domain, place), count) in inhabited() {
                let n = match of_areas.claim(Some(place.area)) {
                    whole if !whole.is_nan() => whole,
                    _ => of_groups.claim(place.group),
                };
                all[domain].sampled |= n != 0.0;
                let linked = n.is_nan() && self.columns.units.is_some();
                all[domain].n += if linked { count.linked as f64 } else { n };
            }
            keys.push(level);
            of_cells.push(cells);
        }
        let reporting = Reporting { domains: all.len(), levels: of_cells, benchmark: None };
        Domains { levels: keys, all, reporting }
    }

    pub fn benchmark(
        &self,
        keys: &[Input],
        survey: &SurveyRows,
        host: &dyn Host,
    ) -> Result<Benchmark> {
        let (keys, of_cells) = self.project(keys);
        let (mut regions, unmatched) =
            survey.regions(&keys, &self.columns.lines, &self.columns.options)?;
        if !unmatched.is_empty() {
            let regions = listed(unmatched.iter(), EXAMPLES);
            return Err(Error::data(
                keys.name(),
                format!("has regions in `survey` that the census lacks: {regions}"),
            ));
        }
        of_cells
            .into_iter()
            .enumerate()
            .for_each(|(cell, region)| regions[region].cells.push(cell));
        let empty: Vec<_> = (0..regions.len()).filter(|&i| regions[i].rows.is_empty()).collect();
        if !empty.is_empty() {
            host.warn(&Warning::NoBenchmark(keys.labels(&empty)))?;
        }
        let y = survey.fit.model.response();
        let one_sided: Vec<_> =
            (0..regions.len()).filter(|&i| regions[i].is_one_sided(y)).collect();
        if !one_sided.is_empty() {
            host.warn(&Warning::OneSidedBenchmark(keys.labels(&one_sided)))?;
        }
        regions.retain(|region| !region.rows.is_empty());
        let multiply = survey.fit.model.fit.predictor.transform.floor().is_finite();
        Ok(Benchmark { regions, multiply })
    }
}

impl Domains {
    pub fn label(&self, mut domain: usize) -> String {
        for level in &self.levels {
            match domain.checked_sub(level.values.len()) {
                Some(rest) => domain = rest,
                None => return level.label(domain),
            }
        }
        unreachable!("every domain is in a level")
    }

    /// The key columns of all levels, with `rows` for each domain. A level has nulls in the others'.
    pub fn key_columns(&self, rows: usize) -> Result<Vec<Column>> {
        let mut columns: Vec<Column> = Vec::new();
        for Field { name, dtype } in self.levels.iter().flat_map(|level| &level.fields) {
            if columns.iter().all(|column| column.name() != name) {
                columns.push(Column::new_empty(name.clone(), dtype));
            }
        }
        for level in &self.levels {
            let indices: Vec<_> = (0..level.values.len() * rows).map(|row| row / rows).collect();
            let own = level.to_columns(&indices)?;
            for column in &mut columns {
                let null =
                    || Column::full_null(column.name().clone(), indices.len(), column.dtype());
                let part = own
                    .iter()
                    .find(|own| own.name() == column.name())
                    .cloned()
                    .unwrap_or_else(null);
                column.append(&part)?;
            }
        }
        Ok(columns)
    }
}
