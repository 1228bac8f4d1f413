//! The passes over a survey that its direct estimates make.

use std::cell::Cell;

use polars::prelude::DataFrame;
use serde::{Deserialize, Serialize};

use super::Survey;
use super::batch::Batch;
use super::direct::DirectOptions;
use super::options::SurveyOptions;
use super::sums::{Indices, Sums};
use crate::error::{Error, Result};
use crate::frame::codes::MISSING;
use crate::frame::key_index::KeyIndex;
use crate::frame::keys::{Keyed, Keys};
use crate::frame::options::Input;
use crate::frame::screen::{Faults, Rule};
use crate::frame::table::Table;
use crate::frame::task::Task;
use crate::survey::Item;

const MOST_CATEGORIES: usize = 1_000;

/// The distinct values of each of these columns.
#[derive(Serialize, Deserialize)]
pub(crate) struct Categories(pub(super) Vec<Input>);

impl Task for Categories {
    const NAME: &str = "categories";

    type State = Vec<Keys>;
    type Index = Vec<KeyIndex>;

    fn reduce(&self, batch: &DataFrame) -> Result<(Vec<Keys>, Faults)> {
        let table = Table::of_frame(batch);
        let keys = |column| Ok(Keyed::new(&[column], table.height)?.keys);
        Ok((table.many(&self.0)?.into_iter().map(keys).collect::<Result<_>>()?, Faults::default()))
    }

    fn merge(total: &mut Vec<Keys>, other: Vec<Keys>, indices: &mut Vec<KeyIndex>) -> Result<()> {
        indices.resize_with(total.len(), KeyIndex::default);
        for ((ours, theirs), index) in total.iter_mut().zip(other).zip(indices) {
            index.absorb(ours, theirs);
            if ours.values.len() > MOST_CATEGORIES {
                let problem = format!("has more than {MOST_CATEGORIES} categories");
                return Err(Error::data(ours.name(), problem));
            }
        }
        Ok(())
    }
}

/// The sums of a direct estimate. As a task it is for a survey that is not calibrated.
#[derive(Serialize, Deserialize)]
pub(crate) struct Sum {
    design: SurveyOptions,
    options: DirectOptions,
    /// For proportions, those of each `y`.
    categories: Option<Vec<Keys>>,
}

/// Each category's column, and its place among that column's.
pub(super) fn category_items(categories: &[Keys]) -> Vec<(usize, usize)> {
    let of_column = |(j, keys): (usize, &Keys)| keys.order().into_iter().map(move |key| (j, key));
    categories.iter().enumerate().flat_map(of_column).collect()
}

impl Survey {
    pub(super) fn sum(
        &self,
        options: &DirectOptions,
        categories: Option<Vec<Keys>>,
    ) -> Result<Sums> {
        let DirectOptions { y, by, size, denominator, .. } = options;
        let inputs = [y, size.as_slice(), denominator.as_slice()].concat();
        let task = Sum { design: self.options.clone(), options: options.clone(), categories };
        match self.calibration {
            None => self.projection(&[by, &*inputs].concat())?.run(&task),
            Some(_) => self.stream((by, &inputs), options.variance(), |batch| task.of(batch)),
        }
    }
}

impl Sum {
    fn of(&self, mut batch: Batch) -> Result<(Sums, Faults)> {
        let DirectOptions { y, size, denominator, .. } = &self.options;
        if let Some(categories) = &self.categories {
            return self.of_categories(batch, categories);
        }
        let mut read = |input| batch.numbers(input, Rule::Finite);
        let columns = y.iter().map(|y| Ok(read(y)?.into())).collect::<Result<Vec<Cell<_>>>>()?;
        let denominator = denominator.as_ref().map(read).transpose()?;
        size.iter().try_for_each(|size| batch.read_sizes(size))?;
        let item =
            |j: usize| Item { numerator: columns[j].take(), denominator: denominator.clone() };
        Ok(batch.sum(y.len(), &item))
    }

    fn of_categories(&self, mut batch: Batch, categories: &[Keys]) -> Result<(Sums, Faults)> {
        let (items, mut columns) = (category_items(categories), Vec::new());
        for (column, known) in batch.table.many(&self.options.y)?.into_iter().zip(categories) {
            let keyed = Keyed::new(&[column], batch.table.height)?;
            batch.screened(|screen| screen.codes(column.name, &keyed.codes));
            columns.push((keyed.keys.positions_in(known)?, keyed.codes));
        }
        Ok(batch.sum(items.len(), &|item| {
            let ((places, codes), category) = (&columns[items[item].0], Some(items[item].1));
            let indicator = |&code: &u32| match code {
                MISSING => f64::NAN,
                _ => f64::from(places[code as usize] == category),
            };
            codes.iter().map(indicator).collect::<Vec<_>>().into()
        }))
    }
}

impl Task for Sum {
    const NAME: &str = "survey";

    type State = Sums;
    type Index = Indices;

    fn reduce(&self, batch: &DataFrame) -> Result<(Sums, Faults)> {
        let (table, options) = (Table::of_frame(batch), &self.options);
        self.of(Batch::new((&self.design, None), &table, &options.by, options.variance())?)
    }

    fn merge(total: &mut Sums, other: Sums, indices: &mut Indices) -> Result<()> {
        total.merge(other, indices)
    }
}
