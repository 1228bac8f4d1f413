//! What the sample says of the effects of areas and subareas.
//!
//! A *group* is a subarea, or an area in a one-fold model, where `sigma_u^2` is zero. Its mean
//! residual is `r_j = v + u_j + error`, and the error's variance is its noise. With variances in
//! multiples of `sigma_e^2`, `p_j = 1 / (sigma_u^2 + noise_j)` and `P` their sum over an area,
//!
//! ```text
//! v   | r     ~  N(sigma_v^2 sum(p_j r_j) / (1 + sigma_v^2 P),  sigma_v^2 / (1 + sigma_v^2 P))
//! u_j | r, v  ~  N(gamma_j (r_j - v),  sigma_u^2 (1 - gamma_j)),        gamma_j = sigma_u^2 p_j
//! ```

use serde::{Deserialize, Serialize};

use super::nested_error::Components;
use crate::numeric::random::Seed;

/// How the sample's groups lie in its areas.
#[derive(Clone, Debug)]
pub(crate) struct Nesting {
    /// Each group's area.
    pub parents: Vec<usize>,
    pub areas: usize,
}

impl Nesting {
    pub fn one_fold(areas: usize) -> Self {
        Self { parents: (0..areas).collect(), areas }
    }
}

/// Where some units are. The numbers after the sample's own stand for places with no sample.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub area: usize,
    /// `None` is the whole area of a two-fold model, over which the subareas' effects cancel.
    pub group: Option<usize>,
}

/// The normal distribution of the effects at a place, added up.
#[derive(Clone, Copy)]
pub(crate) struct Effect {
    pub mean: f64,
    /// The standard deviation of the part that the whole area shares.
    pub area_sd: f64,
    pub subarea_sd: f64,
}

impl Effect {
    pub fn known(mean: f64) -> Self {
        Self { mean, area_sd: 0.0, subarea_sd: 0.0 }
    }

    pub fn variance(&self) -> f64 {
        self.area_sd * self.area_sd + self.subarea_sd * self.subarea_sd
    }

    /// A draw, less the mean. With one seed, places in the same area get the same area effect.
    pub fn deviation(&self, seed: Seed, place: Place) -> f64 {
        let normal = |level: usize, index: usize| seed.child(level).child(index).stream().normal();
        let subarea = place.group.filter(|_| self.subarea_sd > 0.0);
        self.area_sd * normal(0, place.area)
            + subarea.map_or(0.0, |group| self.subarea_sd * normal(1, group))
    }
}

/// A group's mean residual.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Residual {
    pub mean: f64,
    /// In multiples of the unit variance. It is infinite for a group with no rows.
    pub noise: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Effects {
    unit_variance: f64,
    area_ratio: f64,
    subarea_ratio: f64,
    /// For each area, `P` and `sum(p_j r_j)`.
    areas: Vec<(f64, f64)>,
    groups: Vec<Residual>,
}

impl Effects {
    pub(super) fn new(components: &Components, nesting: &Nesting, groups: Vec<Residual>) -> Self {
        let Components { unit_variance, subarea_ratio, ratio, .. } = *components;
        let mut areas = vec![(0.0, 0.0); nesting.areas];
        for (&area, residual) in nesting.parents.iter().zip(&groups) {
            let precision = (subarea_ratio + residual.noise).recip();
            areas[area] = (areas[area].0 + precision, areas[area].1 + precision * residual.mean);
        }
        Self { unit_variance, area_ratio: ratio.value, subarea_ratio, areas, groups }
    }

    fn group(&self, place: Place) -> Option<&Residual> {
        self.groups.get(place.group?)
    }

    /// The noise of the place's group, if it has a sample.
    pub fn noise(&self, place: Place) -> Option<f64> {
        self.group(place).map(|group| group.noise).filter(|noise| noise.is_finite())
    }

    /// The variance of an area's effect given the sample, in multiples of the unit variance.
    fn uncertainty(&self, area: usize) -> f64 {
        self.area_ratio / (1.0 + self.area_ratio * self.areas.get(area).map_or(0.0, |a| a.0))
    }

    /// The weight of an area's own data in its effect.
    pub fn area_shrinkage(&self, area: usize) -> f64 {
        self.uncertainty(area) * self.areas.get(area).map_or(0.0, |area| area.0)
    }

    /// `gamma_j`.
    pub fn subarea_shrinkage(&self, place: Place) -> f64 {
        self.noise(place).map_or(0.0, |noise| self.subarea_ratio / (self.subarea_ratio + noise))
    }

    /// The weight of a group's residual in its area's effect.
    pub(super) fn influence(&self, place: Place) -> f64 {
        let of_noise = |noise| self.uncertainty(place.area) / (self.subarea_ratio + noise);
        self.noise(place).map_or(0.0, of_noise)
    }

    /// Given the sample.
    pub fn conditional(&self, place: Place) -> Effect {
        let (uncertainty, own) = (self.uncertainty(place.area), self.subarea_shrinkage(place));
        let area = uncertainty * self.areas.get(place.area).map_or(0.0, |area| area.1);
        Effect {
            mean: own * self.group(place).map_or(0.0, |group| group.mean) + (1.0 - own) * area,
            area_sd: (1.0 - own) * (self.unit_variance * uncertainty).sqrt(),
            subarea_sd: self.marginal(place).subarea_sd * (1.0 - own).sqrt(),
        }
    }

    /// As if there were no sample.
    pub fn marginal(&self, place: Place) -> Effect {
        let sd = |ratio: f64| (self.unit_variance * ratio).sqrt();
        let subarea_sd = place.group.map_or(0.0, |_| sd(self.subarea_ratio));
        Effect { mean: 0.0, area_sd: sd(self.area_ratio), subarea_sd }
    }
}
