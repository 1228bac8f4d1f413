//! From a sample's moments or rows to a fitted model that knows its keys and terms.

use super::{NestedErrorOptions, SampleMoments};
use crate::error::{Error, Result, Warning, counted};
use crate::frame::key_index::KeyIndex;
use crate::frame::keys::{Key, Keyed, Keys};
use crate::frame::layout::{Layout, Reader, Terms};
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::table::Table;
use crate::host::Host;
use crate::model::fit::{Counts, FitSummary};
use crate::model::population::{unmatched, warn_of_unmatched};
use crate::unit::effects::{Nesting, Place};
use crate::unit::model::{Model, Specification};
use crate::unit::nested_error::NestedErrorMethod;
use crate::unit::sample::Sample;
use crate::unit::transform::NestedErrorTransform;

#[derive(Clone, Debug)]
pub(crate) struct UnitFit {
    pub model: Model,
    pub areas: Keys,
    /// The keys of the area, and then those of any subarea.
    pub groups: Keys,
    /// For each row, the keys of its group and its own.
    pub units: Option<Keys>,
    pub terms: Terms,
    pub variance_terms: Terms,
    pub variance_scale: Option<String>,
}

/// The areas of some groups, whose first `columns` keys are the area's.
fn nest(groups: &Keys, columns: usize) -> (Keys, Nesting) {
    if columns == groups.fields.len() {
        return (groups.clone(), Nesting::one_fold(groups.values.len()));
    }
    let (areas, parents) = groups.project(&(0..columns).collect::<Vec<_>>());
    let nesting = Nesting { parents, areas: areas.values.len() };
    (areas, nesting)
}

impl UnitFit {
    /// The first `area_columns` keys are the area's, and any others the subarea's.
    pub fn of_moments(
        sample: SampleMoments,
        area_columns: usize,
        (method, shift): (NestedErrorMethod, f64),
        host: &dyn Host,
    ) -> Result<Self> {
        let SampleMoments { groups, covariates, moments, means, variance_scale, .. } = sample;
        let terms = Terms::new(covariates)?;
        let ((areas, nesting), variance_terms) =
            (nest(&groups, area_columns), Terms::new(Layout(vec![]))?);
        let specification = Specification {
            terms: terms.names.clone(),
            variance_terms: variance_terms.names.clone(),
            method,
            transform: means
                .as_ref()
                .map_or(NestedErrorTransform::None, |_| NestedErrorTransform::Log),
            shift,
            two_fold: area_columns < groups.fields.len(),
            nesting,
        };
        let model = Model::of_moments(specification, moments, means, host)?;
        Ok(Self { model, areas, groups, units: None, terms, variance_terms, variance_scale })
    }

    /// The fit, and the table's rows that are in its sample.
    pub fn of_rows(
        table: &Table,
        options: &NestedErrorOptions,
        host: &dyn Host,
    ) -> Result<(Self, Selection)> {
        let keyed = Keyed::new(&table.many(&options.group())?, table.height)?;
        let mut screen = Screen::new(&keyed, options.nulls);
        let x = Reader::covariates(&table.many(&options.x)?, &mut screen)?;
        let variance_x = Reader::covariates(&table.many(&options.variance_x)?, &mut screen)?;
        let y = screen.read(table.one(&options.y)?, Rule::Finite)?;
        let scales =
            screen.read_optional(table, options.variance_scale.as_ref(), Rule::Positive)?;
        let weights = screen.read_optional(table, options.weight.as_ref(), Rule::Positive)?;
        let unit_keys = table.many(&[options.group(), options.unit.clone()].concat())?;
        let units = (!options.unit.is_empty()).then(|| Keyed::new(&unit_keys, table.height));
        let units = units.transpose()?;
        units.iter().for_each(|units| screen.keys(units));
        let rows = screen.finish()?;
        check_domain(&y, options, &keyed, &rows)?;

        let terms = Terms::new(Layout::new(&x, rows.rows())?)?;
        let variance_terms = Terms::new(Layout::new(&variance_x, rows.rows())?)?;
        let Keyed { keys: groups, codes, .. } = keyed;
        let sample = Sample {
            y: rows.gather(y),
            x: terms.read(&x, &rows)?,
            groups: rows.gather(codes),
            group_count: groups.values.len(),
            scales: scales.map(|scales| rows.gather(scales)),
            variance_x: variance_terms.read(&variance_x, &rows)?,
            weights: weights.map(|weights| rows.gather(weights)),
        };
        let units = units.map(|units| distinct(units, &rows, options)).transpose()?;
        let (areas, nesting) = nest(&groups, options.area.len());
        let specification = Specification {
            terms: terms.names.clone(),
            variance_terms: variance_terms.names.clone(),
            method: options.method,
            transform: options.transform,
            shift: options.shift,
            two_fold: !options.subarea.is_empty(),
            nesting,
        };
        let model = Model::of_sample(specification, sample, host)?;
        let variance_scale = options.variance_scale.as_ref().map(|scale| scale.name.clone());
        Ok((Self { model, areas, groups, units, terms, variance_terms, variance_scale }, rows))
    }

    pub fn summary(
        &self,
        options: &NestedErrorOptions,
        rows_dropped: u64,
        host: &dyn Host,
    ) -> Result<FitSummary> {
        let areas = self.model.direct().1;
        let counts = Counts {
            rows_used: areas.iter().map(|area| area.count).sum::<f64>() as u64,
            rows_dropped,
            sampled_areas: areas.iter().filter(|area| area.count > 0.0).count() as u64,
        };
        let fitted = self.model.report().uncentred();
        FitSummary::new(options.title(), &fitted, &self.terms.names, counts, host)
    }

    /// Names the sampled areas and subareas that are at none of a population's places.
    pub fn warn_of_unmatched(&self, places: &[Place], host: &dyn Host) -> Result<()> {
        let ((groups, areas), nesting) = (self.model.direct(), &self.model.specification.nesting);
        let mut present = vec![false; areas.len()];
        let matched = places.iter().map(|place| place.area).filter(|&area| area < areas.len());
        matched.clone().for_each(|area| present[area] = true);
        let sampled = areas.iter().map(|area| area.count > 0.0).collect();
        warn_of_unmatched(&self.areas, sampled, matched, host)?;

        let sampled =
            groups.iter().zip(&nesting.parents).map(|(g, &a)| g.count > 0.0 && present[a]);
        let matched = places.iter().filter_map(|place| place.group).filter(|&g| g < groups.len());
        match unmatched(&self.groups, sampled.collect(), matched) {
            Some(subareas) if places[0].group.is_some() => {
                host.warn(&Warning::MissingSubareas(subareas))
            }
            _ => Ok(()),
        }
    }
}

/// Numbers a population's areas and groups, beginning with the sample's. Each has its key's length.
pub(crate) struct Places {
    areas: (usize, KeyIndex),
    groups: (usize, KeyIndex),
}

impl Places {
    pub fn new(areas: &Keys, groups: &Keys) -> Self {
        let numbered = |keys: &Keys| (keys.fields.len(), KeyIndex::of(keys));
        Self { areas: numbered(areas), groups: numbered(groups) }
    }

    /// The key begins with the area's columns, and goes on with the subarea's unless it ends there.
    pub fn of(&mut self, key: &Key) -> Place {
        let number =
            |(columns, known): &mut (usize, KeyIndex)| Some(known.number(key.get(..*columns)?));
        let area = number(&mut self.areas).expect("a key has the area's columns");
        Place { area, group: number(&mut self.groups) }
    }
}

fn check_domain(
    y: &[f64],
    options: &NestedErrorOptions,
    keyed: &Keyed,
    rows: &Selection,
) -> Result<()> {
    let outside = |&row: &usize| options.takes_shift() && y[row] + options.shift <= 0.0;
    let outside: Vec<_> = rows.rows().filter(outside).collect();
    let Some(least) = outside.iter().map(|&row| y[row]).min_by(f64::total_cmp) else {
        return Ok(());
    };
    let places = format!(", at {}", keyed.labels(&outside));
    Err(outside_domain(options, outside.len() as u64, least, &places))
}

pub(super) fn outside_domain(
    options: &NestedErrorOptions,
    count: u64,
    least: f64,
    places: &str,
) -> Error {
    let problem = format!(
        "has {} that the transform cannot take, since `{} + shift` must be positive{places}. The \
         least is {least}, so give a `shift` above {}, or let transform=\"log_shift\" choose one",
        counted(count, "value"),
        options.y.name,
        0.0 - least,
    );
    Error::data(&options.y.name, problem)
}

/// The key of each of the rows, no two of which may have the same.
fn distinct(units: Keyed, rows: &Selection, options: &NestedErrorOptions) -> Result<Keys> {
    let mut seen = vec![false; units.keys.values.len()];
    let again = |&row: &usize| std::mem::replace(&mut seen[units.codes[row] as usize], true);
    let repeated: Vec<_> = rows.rows().filter(again).collect();
    if !repeated.is_empty() {
        let (count, labels) = (counted(repeated.len() as u64, "unit"), units.labels(&repeated));
        let problem = format!("repeats {count}, where each must have one row: {labels}");
        return Err(Error::data(&options.unit[0].name, problem));
    }
    Ok(units.keys_of(rows))
}
