//! The adaptive fence (Jiang, Rao, Gu and Nguyen 2008; Jiang, Nguyen and Rao 2009).
//!
//! The choice is the simplest model whose deviance is within a height `c` of the largest model's. Data
//! are drawn from the largest model, and `c` is the height at which they agree most on their choice.
//! The models are those of backward elimination.

use std::collections::BTreeMap;

use statrs::distribution::{ChiSquared, ContinuousCDF};

use super::subset::{Subset, sweep};
use crate::diagnostics::Replicates;
use crate::error::Result;
use crate::host::Host;
use crate::numeric::parallel::try_map_polling;

const HEIGHTS: usize = 100;

/// The least model is chosen unless the largest is better at this level.
const THRESHOLD: f64 = 0.01;

/// The sets from the largest to the least, each with its deviance less the first one's.
struct Path(Vec<(Vec<bool>, f64)>);

impl Path {
    fn new(mut subset: Subset) -> Result<Self> {
        let (first, mut sets) = (subset.fit()?.1, vec![(subset.chosen.clone(), 0.0)]);
        // Of two covariates that explain as much, the one with more terms goes first.
        while let Some((candidate, _)) = subset.best_toggle(1.0, |chosen| chosen)? {
            subset.toggle(candidate);
            sets.push((subset.chosen.clone(), subset.fit()?.1 - first));
        }
        Ok(Self(sets))
    }

    fn within(&self, height: f64) -> &[bool] {
        &self.0.iter().rfind(|set| set.1 <= height).unwrap_or(&self.0[0]).0
    }
}

/// `unswept` is the subset from which the `least` one was made.
pub(super) fn best<'a>(
    unswept: &Subset<'a>,
    least: &Subset<'a>,
    (replicates, seed): Replicates,
    host: &dyn Host,
) -> Result<Subset<'a>> {
    let (data, full) = (least.data, least.filled()?);
    let (variance, deviance) = full.fit()?;
    let (gain, degrees) = (least.fit()?.1 - deviance, full.terms().count() - least.terms().count());
    if !ChiSquared::new(degrees as f64).is_ok_and(|null| null.sf(gain.max(0.0)) < THRESHOLD) {
        return Ok(least.clone());
    }
    let (mut products, last) = (data.products(variance), data.terms());
    full.terms().for_each(|term| sweep(&mut products, term));
    let mut beta = vec![0.0; last];
    full.terms().for_each(|term| beta[term] = products[(term, last)]);
    let unit = data.units.map_or(1.0, |units| products[(last, last)].max(0.0) / units);
    let replicate = |i: usize| {
        let response = data.draw(&beta, (variance, unit), &mut seed.child(i).stream());
        let mut subset = unswept.with_response(&response).with_kept()?.unwrap_or(least.clone());
        subset.choose(&full.chosen);
        Path::new(subset)
    };
    let paths = try_map_polling(replicates, replicate, host)?;

    let height = |k: usize| gain.powf(k as f64 / (HEIGHTS - 1) as f64);
    let agreement = |k| {
        let mut counts = BTreeMap::new();
        paths.iter().for_each(|path| *counts.entry(path.within(height(k))).or_insert(0) += 1);
        f64::from(counts.into_values().max().unwrap_or(0)) / replicates as f64
    };
    let shares: Vec<_> = (0..HEIGHTS).map(agreement).collect();
    // The first peak that is as high as any but for chance. A later one leaves out a real covariate.
    let highest = shares.iter().copied().fold(0.0, f64::max);
    let margin = |share: f64| 2.0 * (share * (1.0 - share) / replicates as f64).sqrt();
    let first = shares.iter().position(|&share| share + margin(share) >= highest).unwrap_or(0);
    let peak = (first..HEIGHTS - 1).find(|&k| shares[k + 1] <= shares[k]).unwrap_or(HEIGHTS - 1);
    let mut best = least.clone();
    best.choose(Path::new(full)?.within(height(peak)));
    Ok(best)
}
