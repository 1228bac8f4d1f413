//! The parameters of each model, and the covariances that they give.

use faer::Mat;

use super::Graph;
use crate::numeric::kernels::{packed_index, packed_len};

/// No correlation is larger than this, either way.
const LARGEST_RHO: f64 = 0.999;

/// How the values of one area are related.
#[derive(Debug)]
pub(crate) enum Within {
    /// There is only one.
    Single,
    /// By a stationary first-order autoregression, at these periods.
    Autoregressive(Vec<i32>),
    /// By a random walk that takes its first step at period 0.
    RandomWalk(Vec<i32>),
    /// By any covariance matrix, of the responses with these names.
    Responses(Vec<String>),
}

#[derive(Debug)]
pub(crate) struct Structure {
    pub within: Within,
    /// Without one the areas are independent.
    pub graph: Option<Graph>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Variance,
    /// That of the effects whose variance comes just before it.
    Rho,
    /// An entry of the responses' covariance matrix, which is packed.
    Entry(usize, usize),
}

impl Kind {
    pub fn is_variance(self) -> bool {
        self == Self::Variance || matches!(self, Self::Entry(i, j) if i == j)
    }
}

impl Structure {
    /// The values in an area.
    pub fn size(&self) -> usize {
        match &self.within {
            Within::Single => 1,
            Within::Autoregressive(periods) | Within::RandomWalk(periods) => periods.len(),
            Within::Responses(names) => names.len(),
        }
    }

    pub(super) fn parameters(&self) -> Vec<(String, Kind)> {
        let mut named = vec![("area_variance", Kind::Variance)];
        named.extend(self.graph.as_ref().map(|_| ("spatial_rho", Kind::Rho)));
        match &self.within {
            Within::Single => {}
            Within::Autoregressive(_) => {
                named.extend([("time_variance", Kind::Variance), ("time_rho", Kind::Rho)])
            }
            Within::RandomWalk(_) => named.push(("time_variance", Kind::Variance)),
            Within::Responses(names) => {
                let entry = |(i, j): (usize, usize)| match i == j {
                    true => (format!("area_variance[{}]", names[i]), Kind::Entry(i, j)),
                    false => {
                        (format!("area_covariance[{}, {}]", names[j], names[i]), Kind::Entry(i, j))
                    }
                };
                return (0..names.len())
                    .flat_map(|i| (0..=i).map(move |j| (i, j)))
                    .map(entry)
                    .collect();
            }
        }
        named.into_iter().map(|(name, kind)| (name.into(), kind)).collect()
    }

    pub(super) fn kinds(&self) -> Vec<Kind> {
        self.parameters().into_iter().map(|parameter| parameter.1).collect()
    }

    /// The parameters at a place of the search, where every place is allowed and the edge of a range is
    /// a turning point. For responses, the place is a Cholesky factor whose rows have these `spreads`.
    pub(super) fn at(&self, place: &[f64], spreads: &[f64]) -> Vec<f64> {
        let factor = |i: usize, k: usize| match i == k {
            true => place[packed_index(i, i)].sinh(),
            false => place[packed_index(i, k)] * spreads[i],
        };
        let kinds = self.kinds();
        let rho = |j: usize| {
            if kinds.get(j) == Some(&Kind::Rho) { LARGEST_RHO * place[j].sin() } else { 0.0 }
        };
        let value = |(j, &kind): (usize, &Kind)| match kind {
            // As a correlation nears 1 either way, ever smaller variances matter.
            Kind::Variance => (place[j].sinh() * (1.0 - rho(j + 1).powi(2))).powi(2),
            Kind::Rho => rho(j),
            Kind::Entry(i, j) => (0..=j).map(|k| factor(i, k) * factor(j, k)).sum(),
        };
        kinds.iter().enumerate().map(value).collect()
    }

    /// Places to begin at, for effects with about these standard deviations. The first is the usual one.
    pub(super) fn starts(&self, spreads: &[f64]) -> Vec<Vec<f64>> {
        let kinds = self.kinds();
        let start = |rho: f64| {
            let place = |&kind: &Kind| match kind {
                Kind::Variance => (spreads[0] / (1.0 - rho * rho).sqrt() / 1.5).asinh(),
                Kind::Rho => rho.asin(),
                Kind::Entry(i, j) => {
                    if i == j {
                        spreads[i].asinh()
                    } else {
                        0.0
                    }
                }
            };
            kinds.iter().map(place).collect()
        };
        let rhos: &[f64] = if kinds.contains(&Kind::Rho) { &[0.4, 0.9, -0.7] } else { &[0.0] };
        rhos.iter().map(|&rho| start(rho)).collect()
    }

    /// How far each parameter can move before much changes.
    pub(super) fn scales(&self, values: &[f64]) -> Vec<f64> {
        let scale = |(kind, value): (Kind, &f64)| match kind {
            Kind::Variance => 1.0 + value,
            Kind::Rho => 1.0 - value.abs(),
            Kind::Entry(i, j) => {
                ((1.0 + values[packed_len(i) + i]) * (1.0 + values[packed_len(j) + j])).sqrt()
            }
        };
        self.kinds().into_iter().zip(values).map(scale).collect()
    }

    /// The covariance matrix of an area's effects, apart from any spatial one.
    pub(super) fn within(&self, values: &[f64]) -> Mat<f64> {
        let (area, time) = match self.graph {
            Some(_) => (0.0, &values[2..]),
            None => (values[0], &values[1..]),
        };
        Mat::from_fn(self.size(), self.size(), |s, t| match &self.within {
            Within::Single => area,
            Within::Autoregressive(at) => {
                area + time[0] * time[1].powi((at[s] - at[t]).abs()) / (1.0 - time[1].powi(2))
            }
            Within::RandomWalk(at) => area + time[0] * f64::from(at[s].min(at[t]) + 1),
            Within::Responses(_) => values[packed_index(s, t)],
        })
    }
}
