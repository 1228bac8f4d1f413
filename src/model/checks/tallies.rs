//! Where a fit's observations lie, which tells other rows apart where their mean and spread do not.

use crate::frame::keys::Keys;

pub(crate) struct Tallies {
    areas: Keys,
    /// Each one's number of rows, and their mean response or NaN.
    figures: Vec<(u64, f64)>,
}

impl Tallies {
    /// Areas with no rows are left out.
    pub fn new(areas: &Keys, figures: impl Iterator<Item = (u64, f64)>) -> Self {
        let (sampled, figures): (Vec<_>, _) = figures.enumerate().filter(|a| a.1.0 > 0).unzip();
        Self { areas: areas.take(&sampled), figures }
    }

    /// Of a model with a row for each area.
    pub fn of_used(areas: &Keys, used: impl Iterator<Item = bool>) -> Self {
        Self::new(areas, used.map(|used| (used.into(), f64::NAN)))
    }

    /// The first of our areas that has other rows in `other`, if that goes by the same columns.
    pub fn difference(&self, other: &Self, rounding: f64) -> Option<String> {
        let places = self.areas.positions_in(&other.areas).ok();
        let places = places.filter(|_| self.areas.name() == other.areas.name())?;
        let largest = self.figures.iter().map(|area| area.1.abs()).fold(0.0, f64::max);
        let differs = |(&(rows, mean), place): (&(u64, f64), Option<usize>)| {
            place.map(|place| other.figures[place]).is_none_or(|theirs| {
                rows != theirs.0 || (mean - theirs.1).abs() > rounding + 1e-11 * largest
            })
        };
        self.figures.iter().zip(places).position(differs).map(|area| self.areas.label(area))
    }
}
