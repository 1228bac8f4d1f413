//! The Fay-Herriot model as the checks see it, which is on the scale of its transform.

use super::{FayHerriotMethod, Model};
use crate::diagnostics::{Evidence, Examine, Independent, Replicates, Statistic};
use crate::error::Result;
use crate::host::Host;
use crate::mixed::Likelihood;

impl Examine for Model {
    fn evidence(&self, _: &dyn Host) -> Result<Evidence> {
        let (areas, posteriors) = (&self.areas, self.posteriors());
        let row = |row: usize| {
            let (regression, prior) = (posteriors[row].synthetic, posteriors[row].prior);
            let (value, noise) = (areas.direct[row], areas.sampling_variance[row]?);
            Some(Independent { row, value, regression, slope: 1.0, prior, noise })
        };
        let rows: Vec<_> = (0..posteriors.len()).filter_map(row).collect();
        let mut evidence = areas.evidence(&rows, &self.fitted.coefficients)?;
        evidence.fitness.likelihood = match self.specification.method {
            _ if !self.specification.errors.is_empty() => None,
            FayHerriotMethod::Reml => Some(Likelihood::Restricted),
            FayHerriotMethod::Ml => Some(Likelihood::Full),
            _ => None,
        };
        Ok(evidence)
    }

    fn test_effects(&self, replicates: Replicates, host: &dyn Host) -> Result<Option<Statistic>> {
        match self.specification.errors.is_empty() {
            true => self.areas.reduced(&self.specification.terms).test_effects(replicates, host),
            false => Ok(None),
        }
    }
}
