//! A survey reduced to its sums, and the estimates of every domain from them.

use serde::{Deserialize, Serialize};

use super::Survey;
use super::batch::Batch;
use super::units::Units;
use crate::error::{Error, Result, Warning};
use crate::frame::key_index::KeyIndex;
use crate::frame::keys::Keys;
use crate::frame::options::Input;
use crate::frame::repeated::Repeated;
use crate::frame::screen::Faults;
use crate::frame::table::Table;
use crate::host::Host;
use crate::numeric::parallel::map_polling;
use crate::survey::{Direct, Estimator, Statistic, Totals, Variance};

#[derive(Serialize, Deserialize)]
pub(crate) struct Sums {
    pub domains: Keys,
    pub(super) units: Option<Units>,
    pub replicated: bool,
    pub sizes: Option<Repeated>,
    pub totals: Totals,
    pub unplaced: u64,
}

/// Of the domains and of the units of a total.
pub(super) type Indices = (KeyIndex, KeyIndex);

impl Sums {
    pub(super) fn merge(&mut self, other: Self, (domains, units): &mut Indices) -> Result<()> {
        let places = domains.absorb(&mut self.domains, other.domains);
        if let Some((ours, theirs)) = self.sizes.as_mut().zip(other.sizes) {
            ours.merge(&theirs, &places, &self.domains)?;
        }
        match self.units.as_mut().zip(other.units) {
            Some((ours, theirs)) => {
                self.totals.merge(&other.totals, &places, ours.merge(theirs, units)?)
            }
            None => self.totals.merge(&other.totals, &places, |unit| unit),
        }
        self.unplaced += other.unplaced;
        Ok(())
    }
}

impl Survey {
    /// Streams the design's columns and the `inputs`, and has `sum` reduce each batch.
    pub(super) fn stream(
        &self,
        (by, inputs): (&[Input], &[Input]),
        variance: bool,
        sum: impl Fn(Batch) -> Result<(Sums, Faults)> + Sync,
    ) -> Result<Sums> {
        let derived =
            self.calibration.as_ref().map_or(0, |calibration| 2 * calibration.terms.len());
        let mut indices = Indices::default();
        let (sums, faults) = self.projection(&[by, inputs].concat())?.reduce(
            derived,
            |frame| sum(Batch::new(self.design(), &Table::of_frame(frame), by, variance)?),
            |total, other| total.merge(other, &mut indices),
        )?;
        faults.check().map(|()| sums)
    }

    /// For each domain, an estimate of each item. `statistics` has the statistic of each.
    pub(super) fn estimates(
        &self,
        sums: &Sums,
        statistics: &[Statistic],
        host: &dyn Host,
    ) -> Result<Vec<Vec<Direct>>> {
        let variance = match &sums.units {
            Some(units) => {
                let (design, places) = units.design(&self.options)?;
                let inverses = self.calibration.as_ref().map_or(&[][..], |c| &c.inverses);
                Variance::Taylor { design, places, finite: !self.options.fpc.is_empty(), inverses }
            }
            None if !sums.replicated => Variance::None,
            None => Variance::Replicates(self.options.replicate_scales()?),
        };
        let estimator = Estimator::new(&sums.totals, &variance);
        let of_domain = |domain| -> Vec<_> {
            let items = statistics.iter().enumerate();
            items.map(|(item, &statistic)| estimator.estimate(domain, item, statistic)).collect()
        };
        let estimates = map_polling(sums.domains.values.len(), of_domain, host)?;

        self.warn_of_unplaced(sums.unplaced, host)?;
        let lost = |&domain: &usize| estimates[domain].iter().any(|direct| direct.lost_replicates);
        let lost: Vec<_> = (0..estimates.len()).filter(lost).collect();
        if !lost.is_empty() {
            let labels = sums.domains.labels(&lost);
            host.warn(&Warning::LostReplicates(labels))?;
        }
        match estimates.iter().flatten().any(|direct| direct.overflowed) {
            true => Err(Error::overflow()),
            false => Ok(estimates),
        }
    }

    pub(super) fn warn_of_unplaced(&self, count: u64, host: &dyn Host) -> Result<()> {
        let from = "with a null in a key, in the design or in the calibration";
        if count > 0 { host.warn(&Warning::DroppedRows { count, from }) } else { Ok(()) }
    }
}
