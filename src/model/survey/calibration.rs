//! A calibration that has been solved. It finds a row's weight from the row's own values, so it does
//! not matter in what order, or in what batches, the rows come again.

use faer::{ColRef, Mat};

use crate::error::{Error, Result};
use crate::frame::codes::MISSING;
use crate::frame::keys::{Keyed, Keys};
use crate::frame::options::Input;
use crate::frame::screen::{Rule, Screen};
use crate::frame::table::Table;
use crate::survey::equations::Link;
use crate::survey::{Auxiliary, NONE, Rows};

/// Something whose total is known.
pub(super) enum Term {
    /// The number of units.
    Size,
    /// With what is subtracted from the column, and from its instrument.
    Number { column: Input, instrument: Option<Input>, origins: [f64; 2] },
    /// The counts of these levels, which are all that the column may have.
    Levels { column: Input, levels: Vec<String> },
}

pub(super) struct Terms {
    pub terms: Vec<Term>,
    pub by: Vec<Input>,
    /// The groups that have totals.
    pub groups: Keys,
}

pub(super) struct Calibration {
    pub terms: Terms,
    pub link: Link,
    /// For the weight and then for each replicate, `lambda` in each group.
    pub multipliers: Vec<Vec<Vec<f64>>>,
    /// For each group, the inverse of the sum of `d h x'`.
    pub inverses: Vec<Mat<f64>>,
}

impl Term {
    /// The number of its totals.
    pub fn len(&self) -> usize {
        if let Self::Levels { levels, .. } = self { levels.len() } else { 1 }
    }
}

impl Terms {
    pub fn inputs(&self) -> Vec<Input> {
        let columns = self.terms.iter().flat_map(|term| match term {
            Term::Size => vec![],
            Term::Number { column, instrument, .. } => {
                [column].into_iter().chain(instrument).collect()
            }
            Term::Levels { column, .. } => vec![column],
        });
        columns.chain(&self.by).cloned().collect()
    }

    /// The number of totals in a group.
    pub fn len(&self) -> usize {
        self.terms.iter().map(Term::len).sum()
    }

    /// An incomplete row has no group, and zeros. The design weights are left to the caller.
    pub fn read(&self, table: &Table, screen: &mut Screen) -> Result<Auxiliary> {
        let keyed = Keyed::new(&table.many(&self.by)?, table.height)?;
        screen.keys(&keyed);
        let places = self.groups.positions_in(&keyed.keys)?;
        let mut groups = vec![None; keyed.keys.values.len()];
        (0..)
            .zip(places)
            .for_each(|(group, place)| place.into_iter().for_each(|p| groups[p] = Some(group)));
        let mut groups = recode(&keyed, &groups, "groups", keyed.keys.name())?;

        let mut x = Mat::zeros(table.height, self.len());
        let (mut instruments, mut j) = (Vec::new(), 0);
        for term in &self.terms {
            match term {
                Term::Size => x.col_mut(j).fill(1.0),
                Term::Number { column, instrument, origins } => {
                    let mut read = |input, origin: f64| -> Result<Vec<f64>> {
                        let values = screen.read(table.one(input)?, Rule::Finite)?;
                        let centred = |(value, group): (f64, &mut u32)| match value.is_finite() {
                            true => value - origin,
                            false => {
                                *group = NONE;
                                0.0
                            }
                        };
                        Ok(values.into_iter().zip(&mut groups).map(centred).collect())
                    };
                    x.col_as_slice_mut(j).copy_from_slice(&read(column, origins[0])?);
                    if let Some(instrument) = instrument {
                        instruments.push((j, read(instrument, origins[1])?));
                    }
                }
                Term::Levels { column, levels } => {
                    let keyed = Keyed::new(&[table.one(column)?], table.height)?;
                    screen.codes(&column.name, &keyed.codes);
                    let place =
                        |key| levels.iter().position(|level| *level == keyed.keys.text(key));
                    let places: Vec<_> =
                        (0..keyed.keys.values.len()).map(|key| Some(place(key)? as u32)).collect();
                    for (row, level) in recode(&keyed, &places, "levels", column.name.clone())?
                        .into_iter()
                        .enumerate()
                    {
                        match level {
                            NONE => groups[row] = NONE,
                            _ => x[(row, j + level as usize)] = 1.0,
                        }
                    }
                    j += levels.len() - 1;
                }
            }
            j += 1;
        }
        let h = (!instruments.is_empty()).then(|| {
            let mut h = x.clone();
            instruments
                .iter()
                .for_each(|(j, values)| h.col_as_slice_mut(*j).copy_from_slice(values));
            h
        });
        Ok(Auxiliary { groups, design_weights: vec![], x, h })
    }
}

/// Each row's key as its place among the totals, where every key must have one.
fn recode(keyed: &Keyed, places: &[Option<u32>], what: &str, column: String) -> Result<Vec<u32>> {
    let unknown: Vec<_> = (0..places.len()).filter(|&key| places[key].is_none()).collect();
    if !unknown.is_empty() {
        let labels = keyed.keys.labels(&unknown);
        return Err(Error::data(
            column,
            format!("has {what} in the sample that `totals` lacks: {labels}"),
        ));
    }
    let place =
        |&code: &u32| if code == MISSING { NONE } else { places[code as usize].unwrap_or(NONE) };
    Ok(keyed.codes.iter().map(place).collect())
}

impl Calibration {
    /// Multiplies the weight and the replicates by their factors.
    pub fn apply(&self, rows: &mut Rows) {
        let Some(auxiliary) = &mut rows.auxiliary else { return };
        auxiliary.design_weights = rows.weights.clone();
        let columns = [&mut rows.weights].into_iter().chain(&mut rows.replicates);
        for (weights, multipliers) in columns.zip(&self.multipliers) {
            let rows =
                weights.iter_mut().zip(&auxiliary.groups).zip(auxiliary.instruments().row_iter());
            for ((weight, &group), h) in rows.filter(|row| *row.0.0 != 0.0) {
                *weight *= self.link.at(h * ColRef::from_slice(&multipliers[group as usize])).0;
            }
        }
    }
}
