//! A sample's strata and clusters, gathered over batches and then numbered stage by stage.

use serde::{Deserialize, Serialize};

use super::options::SurveyOptions;
use crate::error::{EXAMPLES, Error, Result, listed};
use crate::frame::codes::MISSING;
use crate::frame::key_index::KeyIndex;
use crate::frame::keys::{Keyed, Keys};
use crate::frame::repeated::Repeated;
use crate::frame::screen::{Rule, Screen};
use crate::frame::table::Table;
use crate::survey::Drawn;
use crate::survey::design::{Design, SingleCluster, Stage};

#[derive(Serialize, Deserialize)]
pub(super) struct Units {
    /// The stratum, and then the cluster at each stage.
    keys: Keys,
    /// If each row is a unit, this holds its key. Otherwise each key is one.
    rows: Option<Vec<u32>>,
    /// If the rows are pooled, how many each key has.
    pooled: Option<Vec<u32>>,
    /// For each stage that has a correction.
    fpc: Vec<Repeated>,
}

impl Units {
    /// The units of a table, and that of each row.
    pub fn read(
        options: &SurveyOptions,
        drawn: Drawn,
        table: &Table,
        screen: &mut Screen,
    ) -> Result<(Self, Vec<u32>)> {
        let columns = table.many(&[&options.strata, options.stages()].concat())?;
        let keyed = Keyed::with_repeats(&columns, table.height)?;
        screen.keys(&keyed);
        let mut fpc = Vec::new();
        for column in table.many(&options.fpc)? {
            fpc.push(Repeated::new(column.name, &screen.read(column, Rule::Positive)?, &keyed)?);
        }
        let Keyed { keys, mut codes, .. } = keyed;
        let pooled = (drawn == Drawn::Pooled).then(|| {
            let mut counts = vec![0; keys.values.len()];
            codes
                .iter()
                .filter(|&&code| code != MISSING)
                .for_each(|&code| counts[code as usize] += 1);
            counts
        });
        let rows = (drawn == Drawn::Singly).then(|| {
            let placed = codes.iter_mut().filter(|code| **code != MISSING);
            placed.zip(0..).map(|(code, unit)| std::mem::replace(code, unit)).collect()
        });
        Ok((Self { keys, rows, pooled, fpc }, codes))
    }

    /// Adds `other`, and tells where each of its units now is.
    pub fn merge(
        &mut self,
        other: Self,
        index: &mut KeyIndex,
    ) -> Result<impl Fn(u32) -> u32 + use<>> {
        let places = index.absorb(&mut self.keys, other.keys);
        for (ours, theirs) in self.fpc.iter_mut().zip(&other.fpc) {
            ours.merge(theirs, &places, &self.keys)?;
        }
        if let Some((ours, theirs)) = self.pooled.as_mut().zip(other.pooled) {
            ours.resize(self.keys.values.len(), 0);
            places.iter().zip(theirs).for_each(|(&key, count)| ours[key] += count);
        }
        let first_row = self.rows.as_mut().zip(other.rows).map(|(ours, theirs)| {
            let first = ours.len() as u32;
            ours.extend(theirs.into_iter().map(|key| places[key as usize] as u32));
            first
        });
        Ok(move |unit: u32| {
            first_row.map_or_else(|| places[unit as usize] as u32, |first| first + unit)
        })
    }

    /// The design, and its number for each unit.
    pub fn design(&self, options: &SurveyOptions) -> Result<(Design, Vec<u32>)> {
        let sorted = self.keys.order();
        // Each unit in the design's order, with its key.
        let mut units: Vec<(u32, usize)> = sorted.iter().map(|&key| (key as u32, key)).collect();
        if let Some(rows) = &self.rows {
            let mut ranks = vec![0; sorted.len()];
            sorted.iter().enumerate().for_each(|(rank, &key)| ranks[key] = rank);
            units = (0..).zip(rows).map(|(row, &key)| (row, key as usize)).collect();
            units.sort_by_key(|unit| ranks[unit.1]);
        }
        let mut places = vec![0; units.len()];
        units.retain(|unit| self.pooled.as_ref().is_none_or(|counts| counts[unit.1] > 0));
        (0..).zip(&units).for_each(|(place, unit)| places[unit.0 as usize] = place);

        let (mut stages, mut examples) = (Vec::new(), Vec::new());
        for s in 0..options.stages().len().max(1) {
            let depth = options.strata.len() + s;
            let share = |depth: usize| {
                move |a: &(u32, usize), b: &(u32, usize)| {
                    let prefix = |key: usize| self.keys.values[key].get(..depth);
                    prefix(a.1).is_some() && (a.1 == b.1 || prefix(a.1) == prefix(b.1))
                }
            };
            let parents: Vec<_> = units.chunk_by(share(depth)).collect();
            let members: Vec<_> =
                parents.iter().map(|p| p.chunk_by(share(depth + 1)).count() as u32).collect();
            let counts = match &self.pooled {
                Some(counts) => parents.iter().map(|parent| counts[parent[0].1]).collect(),
                None => members.clone(),
            };
            let fractions = match self.fpc.get(s) {
                Some(fpc) => self.fractions(fpc, &parents, &counts, depth)?,
                None => vec![0.0; counts.len()],
            };
            examples.push((depth, parents.iter().map(|parent| parent[0].1).collect::<Vec<_>>()));
            let repeat = |(parent, &count)| std::iter::repeat_n(parent, count as usize);
            stages.push(Stage {
                parents: (0..).zip(&members).flat_map(repeat).collect(),
                counts,
                fractions,
            });
        }

        let design = Design::new(stages, options.single_cluster);
        for (s, (depth, keys)) in examples.into_iter().enumerate() {
            let lonely = design.lonely(s);
            if options.single_cluster == SingleCluster::Error && !lonely.is_empty() {
                let labels =
                    listed(lonely.iter().map(|&p| self.keys.part_label(keys[p], depth)), EXAMPLES);
                let parent =
                    if s == 0 { "stratum".into() } else { format!("cluster of stage {s}") };
                return Err(Error::Model(format!(
                    "a {parent} with one sampled cluster cannot show its variance: {labels}. \
                     Combine it with another, or pass single_cluster=\"certainty\", \"adjust\" or \
                     \"average\""
                )));
            }
        }
        Ok((design, places))
    }

    /// The share drawn from each parent, which is given as its units.
    fn fractions(
        &self,
        fpc: &Repeated,
        parents: &[&[(u32, usize)]],
        counts: &[u32],
        depth: usize,
    ) -> Result<Vec<f64>> {
        let are_counts = fpc.values.iter().any(|&value| value > 1.0);
        let fraction = |(units, &count): (&&[(u32, usize)], &u32)| {
            let place = || self.keys.part_label(units[0].1, depth);
            let value = fpc.common(units.iter().map(|unit| unit.1), place)?;
            match value {
                _ if value.is_nan() => {
                    Err(Error::data(&fpc.name, format!("is null throughout {}", place())))
                }
                _ if !are_counts => Ok(value),
                _ if value >= f64::from(count) * (1.0 - 1e-9) => {
                    Ok((f64::from(count) / value).min(1.0))
                }
                _ => Err(Error::data(
                    &fpc.name,
                    format!(
                        "gives {} a population of {value}, which is smaller than its sample of \
                         {count}; it must hold counts throughout, or shares throughout",
                        place()
                    ),
                )),
            }
        };
        parents.iter().zip(counts).map(fraction).collect()
    }
}
