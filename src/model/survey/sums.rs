//! A survey reduced to its sums, and the estimates of every domain from them.

use super::Survey;
use super::batch::Batch;
use super::units::Units;
use crate::error::{Error, Result, Warning};
use crate::frame::keys::{KeyIndex, Keys};
use crate::frame::options::Input;
use crate::frame::repeated::Repeated;
use crate::frame::screen::Faults;
use crate::host::Host;
use crate::numeric::parallel::map_polling;
use crate::survey::{Direct, Estimator, Statistic, Totals, Variance};

pub(super) struct Sums {
    pub domains: Keys,
    pub units: Option<Units>,
    pub replicated: bool,
    pub sizes: Option<Repeated>,
    pub totals: Totals,
    pub unplaced: u64,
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
        let (mut domains, mut units) = (KeyIndex::default(), KeyIndex::default());
        self.projection(&[by, inputs].concat())?.reduce(
            derived,
            |table| sum(Batch::new(self, table, by, variance)?),
            |total, other| {
                let places = domains.absorb(&mut total.domains, other.domains);
                if let Some((ours, theirs)) = total.sizes.as_mut().zip(other.sizes) {
                    ours.merge(&theirs, &places, &total.domains)?;
                }
                match total.units.as_mut().zip(other.units) {
                    Some((ours, theirs)) => {
                        total.totals.merge(&other.totals, &places, ours.merge(theirs, &mut units)?)
                    }
                    None => total.totals.merge(&other.totals, &places, |unit| unit),
                }
                total.unplaced += other.unplaced;
                Ok(())
            },
        )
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
