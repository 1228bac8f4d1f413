//! Intrinsic conditional autoregressive effects, scaled as in Riebler and others (2016).
//!
//! In each connected part of the map the effects add up to zero, and the geometric mean of their variances
//! is 1. An area with no neighbour has an independent standard normal one.

use faer::Mat;

use crate::error::{Error, Result};
use crate::numeric::sparse::Pattern;

pub(super) struct Car {
    /// Each pair once, with the precision of its difference.
    pairs: Vec<(usize, usize, f64)>,
    /// The areas of each connected part.
    parts: Vec<Vec<usize>>,
}

impl Car {
    /// A pair that is listed twice has the larger of its weights.
    pub fn new(links: &[Vec<(usize, f64)>]) -> Result<Self> {
        let mut both = vec![std::collections::BTreeMap::new(); links.len()];
        for (a, row) in links.iter().enumerate() {
            for (from, to, weight) in
                row.iter().flat_map(|&(b, weight)| [(a, b, weight), (b, a, weight)])
            {
                both[from]
                    .entry(to)
                    .and_modify(|known: &mut f64| *known = known.max(weight))
                    .or_insert(weight);
            }
        }
        let (mut part_of, mut parts) = (vec![usize::MAX; links.len()], Vec::<Vec<usize>>::new());
        for start in 0..links.len() {
            let mut waiting = Vec::from_iter((part_of[start] == usize::MAX).then_some(start));
            parts.extend(waiting.first().map(|_| vec![]));
            while let Some(area) = waiting.pop() {
                let part = parts.len() - 1;
                if std::mem::replace(&mut part_of[area], part) == usize::MAX {
                    parts[part].push(area);
                    waiting.extend(both[area].keys().filter(|&&next| part_of[next] == usize::MAX));
                }
            }
        }

        // With one area of each part pinned the precision has an inverse `G`, and centring that gives the
        // covariance.
        let (mut entries, mut values) = (Vec::new(), Vec::new());
        for (a, row) in both.iter().enumerate() {
            let total = row.values().sum::<f64>();
            let pin = if parts[part_of[a]][0] == a { total + f64::from(total == 0.0) } else { 0.0 };
            for (b, value) in
                row.range(..a).map(|(&b, weight)| (b, -weight)).chain([(a, total + pin)])
            {
                entries.push((a, b));
                values.push(value);
            }
        }
        let pattern = Pattern::new(links.len(), &entries)?;
        let (factor, mut sums) =
            (pattern.factor(&values).ok_or_else(Error::overflow)?, Mat::ones(links.len(), 1));
        factor.solve(sums.as_mut());
        let diagonal = factor.inverse_diagonal();
        let scale = |areas: &Vec<usize>| {
            let (count, total) =
                (areas.len() as f64, areas.iter().map(|&i| sums[(i, 0)]).sum::<f64>());
            let variance =
                |&i: &usize| diagonal[i] - 2.0 * sums[(i, 0)] / count + total / (count * count);
            (areas.iter().map(variance).map(f64::ln).sum::<f64>() / count).exp()
        };
        let scales: Vec<_> = parts.iter().map(scale).collect();
        let pairs = both
            .iter()
            .enumerate()
            .flat_map(|(a, row)| row.range(..a).map(move |(&b, &weight)| (a, b, weight)));
        let pairs = pairs.map(|(a, b, weight)| (a, b, weight * scales[part_of[a]])).collect();
        Ok(Self { pairs, parts })
    }

    /// Takes each part's mean from its values, or from their slopes.
    pub fn centre(&self, values: &mut [f64]) {
        for areas in self.parts.iter().filter(|areas| areas.len() > 1) {
            let mean = areas.iter().map(|&i| values[i]).sum::<f64>() / areas.len() as f64;
            areas.iter().for_each(|&i| values[i] -= mean);
        }
    }

    /// That of values before they are centred, whose slopes it adds to the `gradient`. The means have a
    /// prior only to keep them finite.
    pub fn log_density(&self, values: &[f64], gradient: &mut [f64]) -> f64 {
        let mut squares = 0.0;
        for &(a, b, precision) in &self.pairs {
            let pull = precision * (values[a] - values[b]);
            squares += pull * (values[a] - values[b]);
            (gradient[a], gradient[b]) = (gradient[a] - pull, gradient[b] + pull);
        }
        for areas in &self.parts {
            let mean = areas.iter().map(|&i| values[i]).sum::<f64>() / areas.len() as f64;
            squares += mean * mean * areas.len() as f64;
            areas.iter().for_each(|&i| gradient[i] -= mean);
        }
        -squares / 2.0
    }
}
