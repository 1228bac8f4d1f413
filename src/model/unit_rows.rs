//! What the models of a row for each unit do alike with those rows.

use faer::Mat;
use polars::prelude::{Column, DataFrame, PlHashMap};

use super::checks::tallies::Tallies;
use super::fit::Counts;
use super::population::{
    Known, Needs, PopulationAreas, check_sizes, refuse_rows, require_rows, warn_of_unmatched,
};
use super::predict::PredictOptions;
use super::saved::Data;
use crate::error::{Error, Result, Warning};
use crate::frame::keys::{Keyed, Keys};
use crate::frame::layout::{Layout, Reader, Terms};
use crate::frame::options::{Input, Nulls, inputs, require_area};
use crate::frame::results::beside_keys;
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::host::Host;
use crate::mixed::Outcome;
use crate::numeric::kernels::moments;
use crate::numeric::parallel::map_polling;
use crate::numeric::sorting::sort_by_code;
use crate::unit::clustered::{Cells, Clustered};

/// A sample in memory.
#[derive(Clone, Debug)]
pub(crate) struct UnitRows {
    frame: DataFrame,
    /// Those that are used, in the order of their areas.
    rows: Selection,
    area: Vec<Input>,
    /// Sorted. Each has a row.
    pub areas: Keys,
    pub terms: Terms,
    pub data: Clustered,
    /// The columns that were asked for after the response.
    pub others: Vec<Vec<f64>>,
    /// Whether the first of those is what each row's count is out of, and whether that is a number of units.
    sized: Option<bool>,
}

/// The areas of a population, sorted by key.
pub(crate) struct Placed {
    pub keys: Keys,
    pub cells: Vec<Cells>,
    pub n: Vec<f64>,
    /// As they are shown, and whether they are used.
    pub direct: Vec<f64>,
    pub sampled: Vec<bool>,
    pub sizes: Option<Vec<f64>>,
}

impl Placed {
    /// The direct estimates that are used, and NaN for the others.
    pub fn used(&self) -> Vec<f64> {
        self.direct
            .iter()
            .zip(&self.sampled)
            .map(|(&y, &used)| if used { y } else { f64::NAN })
            .collect()
    }
}

/// Some rows in the order of their keys: the distinct keys, the row after each one's last, and the rows.
fn by_area(keyed: &Keyed, rows: &Selection) -> (Keys, Vec<usize>, Selection) {
    let (mut order, mut ranks) = (keyed.keys.order(), vec![None; keyed.keys.values.len()]);
    rows.rows().for_each(|row| ranks[keyed.codes[row] as usize] = Some(0));
    order.retain(|&key| ranks[key].is_some());
    order.iter().zip(0..).for_each(|(&key, rank)| ranks[key] = Some(rank));
    let codes: Vec<u32> = rows.rows().filter_map(|row| ranks[keyed.codes[row] as usize]).collect();
    let (ends, places) = sort_by_code(&codes, order.len());
    let rows = places.into_iter().map(|place| rows.row(place as usize)).collect();
    (keyed.keys.take(&order), ends, Selection::of(rows, keyed.codes.len()))
}

impl UnitRows {
    /// The first of the `numbers` is the response.
    pub fn read(
        source: &dyn Source,
        numbers: &[(&Input, Rule)],
        [x, area]: [&[Input]; 2],
        nulls: Nulls,
    ) -> Result<Self> {
        require_area(area)?;
        let mut wanted: Vec<_> =
            numbers.iter().map(|number| number.0).chain(x).chain(area).cloned().collect();
        let frame = Projection::new(source, "the data", &mut wanted)?.collect()?;
        let table = Table::of_frame(&frame);
        let keyed = Keyed::new(&table.many(area)?, table.height)?;
        let mut screen = Screen::new(&keyed, nulls);
        let readers = Reader::covariates(&table.many(x)?, &mut screen)?;
        let read = |&(input, rule): &(&Input, Rule)| screen.read(table.one(input)?, rule);
        let columns = numbers.iter().map(read).collect::<Result<Vec<_>>>()?;
        let (areas, ends, rows) = by_area(&keyed, &screen.finish()?);
        let terms = Terms::new(Layout::new(&readers, rows.rows())?)?;
        let whole = terms.read(&readers, &Selection::all(table.height))?;
        let covariates: Vec<_> = whole.into_iter().map(|values| rows.gather(values)).collect();
        let mut others: Vec<_> = columns.into_iter().map(|values| rows.gather(values)).collect();
        let data = Clustered::new(terms.names.clone(), &covariates, others.remove(0), ends);
        Ok(Self { frame, rows, area: area.into(), areas, terms, data, others, sized: None })
    }

    /// The response is a count, out of any `size`.
    pub fn of_counts(
        source: &dyn Source,
        (outcome, y, size): (Outcome, &Input, Option<&Input>),
        lists: [&[Input]; 2],
        nulls: Nulls,
    ) -> Result<Self> {
        let binomial = outcome == Outcome::Binomial;
        let numbers: Vec<_> = [(y, Rule::Count)]
            .into_iter()
            .chain(size.map(|size| (size, if binomial { Rule::Count } else { Rule::NotNegative })))
            .collect();
        let rows =
            Self { sized: size.map(|_| binomial), ..Self::read(source, &numbers, lists, nulls)? };
        let (counts, sizes) = (&rows.data.y, rows.sizes());
        let faulty = |&area: &usize| {
            rows.data.range(area).any(|i| counts[i] > sizes[i] && (binomial || sizes[i] == 0.0))
        };
        let problem = size.map_or("a value other than 0 and 1".into(), |size| {
            format!("a count that its `{}` cannot have", size.name)
        });
        let keyed = Keyed::of_each(rows.areas.clone());
        refuse_rows(
            &y.name,
            &problem,
            &keyed,
            &(0..rows.data.areas()).filter(faulty).collect::<Vec<_>>(),
        )?;
        if sizes.iter().all(|&size| size == 0.0) {
            return Err(Error::Model(
                "too few areas: no row has a count out of more than zero".into(),
            ));
        }
        Ok(rows)
    }

    /// What each row's count is out of.
    pub fn sizes(&self) -> Vec<f64> {
        self.sized.map_or_else(|| vec![1.0; self.data.y.len()], |_| self.others[0].clone())
    }

    /// Each area's value of a column that must not vary within it, since the column `is` something.
    pub fn of_areas(&self, name: &str, values: &[f64], is: &str) -> Result<Vec<f64>> {
        let varies =
            |&area: &usize| values[self.data.range(area)].windows(2).any(|pair| pair[0] != pair[1]);
        match &*(0..self.data.areas()).filter(varies).collect::<Vec<_>>() {
            [] => Ok(self.data.ranges().map(|range| values[range.start]).collect()),
            varying => Err(Error::data(
                name,
                format!("{is}, but varies within {}", self.areas.labels(varying)),
            )),
        }
    }

    /// Refuses a population in which a sampled area has another value of a term that is constant in it.
    pub fn check_constant(&self, population: &Placed, term: usize) -> Result<()> {
        let values = self.data.x.col(term);
        let rounding = 1e-6 * (values.norm_max() + self.data.origin[term].abs());
        let differs = |cells: &&Cells| {
            let own = |area| values[self.data.range(area).start];
            cells.area.is_some_and(|area| (cells.x[(0, term)] - own(area)).abs() > rounding)
        };
        match &*population
            .cells
            .iter()
            .filter(differs)
            .filter_map(|cells| cells.area)
            .collect::<Vec<_>>()
        {
            [] => Ok(()),
            areas => Err(Error::data(
                &self.data.terms[term],
                format!(
                    "differs between the sample and the population at {}",
                    self.areas.labels(areas)
                ),
            )),
        }
    }

    pub fn counts(&self) -> Counts {
        Counts {
            rows_used: self.rows.len() as u64,
            rows_dropped: self.rows.left_out(),
            sampled_areas: self.data.areas() as u64,
        }
    }

    pub fn tallies(&self) -> Tallies {
        let of_area =
            |rows: std::ops::Range<usize>| (rows.len() as u64, moments(&self.data.y[rows]).0);
        Tallies::new(&self.areas, self.data.ranges().map(of_area))
    }

    pub fn saved(&self) -> Data {
        Data { rows: Some(self.frame.clone()), ..Data::default() }
    }

    /// Those of the rows, in our order.
    pub fn keys(&self) -> Result<Vec<Column>> {
        row_keys(&self.frame, &self.area, &self.rows)
    }

    /// A model that is `linear` needs only each area's means. Any other needs a census.
    pub fn population(
        &self,
        known: &Known,
        linear: bool,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<Placed> {
        let needs = Needs::new(&self.terms, None, false, options);
        let (population, keyed, rows) = match known {
            Known::Census(census) if !linear => return self.cells(&**census, options, host),
            Known::Means(_) if !linear => {
                let problem = "cannot serve this model, whose mean depends on each unit's covariates; give a `census`";
                return Err(Error::option("means", problem));
            }
            Known::Means(means) => {
                PopulationAreas::read_means(&**means, &self.area, &needs, options, host)?
            }
            Known::Census(census) => {
                let (population, keyed) = PopulationAreas::read_census(
                    &**census,
                    self.area.clone(),
                    &needs,
                    options,
                    host,
                )?;
                let rows = Selection::all(keyed.codes.len());
                (population, keyed, rows)
            }
        };
        require_rows(&rows)?;
        population.check_shares(&needs, &keyed, &rows)?;
        let (rows, origin) = (keyed.sorted(&rows), &self.data.origin);
        let cells = |row: usize| Cells {
            area: None,
            x: Mat::from_fn(1, origin.len(), |_, j| {
                if j == 0 { 1.0 } else { population.mean_from(row, j - 1, origin[j]) }
            }),
            counts: vec![population.sizes.as_ref().map_or(f64::INFINITY, |sizes| sizes.1[row])],
        };
        let size = population.sizes.as_ref().map(|sizes| &*sizes.0);
        self.place(keyed.keys_of(&rows), rows.rows().map(cells).collect(), size, host)
    }

    /// The census is held in memory. An area's units with the same covariates become one cell.
    fn cells(
        &self,
        census: &dyn Source,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<Placed> {
        let x = inputs(self.terms.observed.0.iter().map(|coding| &coding.name));
        let mut wanted: Vec<_> = self.area.iter().chain(&x).chain(&options.size).cloned().collect();
        let frame = Projection::new(census, "the census", &mut wanted)?.collect()?;
        let table = Table::of_frame(&frame);
        let keyed = Keyed::new(&table.many(&self.area)?, table.height)?;
        let mut screen = Screen::new(&keyed, options.nulls);
        let readers = Reader::covariates(&table.many(&x)?, &mut screen)?;
        let counts = screen.read_optional(&table, options.size.as_ref(), Rule::NotNegative)?;
        let (keys, ends, rows) = by_area(&keyed, &screen.finish()?);
        require_rows(&rows)?;
        if let count @ 1.. = rows.left_out() {
            host.warn(&Warning::DroppedRows { count, from: "with nulls from the census" })?;
        }
        self.terms.observed.check_covers(&Layout::new(&readers, rows.rows())?, "the census")?;
        let cells = |area: usize| {
            let range = area.checked_sub(1).map_or(0, |before| ends[before])..ends[area];
            let columns = self.terms.read_block(&readers, &rows, range.clone());
            let bits: Vec<_> = (0..range.len())
                .flat_map(|i| columns.iter().map(move |column| column[i].to_bits()))
                .collect();
            let (mut known, mut firsts, mut sums) = (PlHashMap::default(), Vec::new(), Vec::new());
            for (i, place) in range.enumerate() {
                let cell = *known
                    .entry(&bits[i * columns.len()..][..columns.len()])
                    .or_insert(firsts.len());
                firsts.extend((cell == firsts.len()).then_some(i));
                sums.resize(firsts.len(), 0.0);
                sums[cell] += counts.as_ref().map_or(1.0, |counts| counts[rows.row(place)]);
            }
            let entry = |i: usize, j: usize| {
                if j == 0 { 1.0 } else { columns[j - 1][firsts[i]] - self.data.origin[j] }
            };
            Cells {
                area: None,
                x: Mat::from_fn(firsts.len(), columns.len() + 1, entry),
                counts: sums,
            }
        };
        let size = options.size.as_ref().map_or_else(|| keys.name(), |size| size.name.clone());
        self.place(keys, map_polling(ends.len(), cells, host)?, Some(&size), host)
    }

    /// Matches a population's areas with ours. `size` is the column to blame for their sizes.
    fn place(
        &self,
        keys: Keys,
        mut cells: Vec<Cells>,
        size: Option<&str>,
        host: &dyn Host,
    ) -> Result<Placed> {
        let (places, sizes) = (keys.positions_in(&self.areas)?, self.sizes());
        let sum = |values: &[f64], place: &Option<usize>| {
            place.map_or(0.0, |area| values[self.data.range(area)].iter().sum())
        };
        let count = |place: &Option<usize>| match self.sized {
            Some(false) => place.map_or(0.0, |area| self.data.range(area).len() as f64),
            _ => sum(&sizes, place),
        };
        let n: Vec<_> = places.iter().map(count).collect();
        let direct: Vec<_> =
            places.iter().map(|place| sum(&self.data.y, place) / sum(&sizes, place)).collect();
        cells.iter_mut().zip(&places).for_each(|(cells, &place)| cells.area = place);
        let sizes = size.map(|name| (name.to_owned(), cells.iter().map(Cells::size).collect()));
        // An exposure is no number of units.
        if let Some(sizes) = sizes.as_ref().filter(|_| self.sized != Some(false)) {
            check_sizes(sizes, &Keyed::of_each(keys.clone()), &Selection::all(n.len()), &n)?;
        }
        warn_of_unmatched(
            &self.areas,
            vec![true; self.data.areas()],
            places.iter().flatten().copied(),
            host,
        )?;
        let sampled = direct.iter().map(|mean| !mean.is_nan()).collect();
        Ok(Placed { keys, cells, n, direct, sampled, sizes: sizes.map(|sizes| sizes.1) })
    }
}

/// These keys of some rows, and each one's number in the frame as `row`.
pub(crate) fn row_keys(frame: &DataFrame, keys: &[Input], rows: &Selection) -> Result<Vec<Column>> {
    let keys = rows.of_frame(frame.select(keys.iter().map(|key| key.name.as_str()))?)?;
    let numbers: Vec<_> = rows.rows().map(|row| row as i64).collect();
    Ok(beside_keys(keys.into_columns(), vec![Column::new("row".into(), numbers)])?.into_columns())
}
