//! A figure of a group, such as its size, that each of the group's rows repeats.

use serde::{Deserialize, Serialize};

use super::codes::MISSING;
use super::keys::{Keyed, Keys};
use crate::error::{Error, Result};

#[derive(Serialize, Deserialize)]
pub(crate) struct Repeated {
    /// Of the column.
    pub name: String,
    /// For each key. It is NaN where no row has a value.
    pub values: Vec<f64>,
}

impl Repeated {
    pub fn new(name: &str, of_rows: &[f64], keyed: &Keyed) -> Result<Self> {
        let mut repeated =
            Self { name: name.into(), values: vec![f64::NAN; keyed.keys.values.len()] };
        for (&key, &value) in keyed.codes.iter().zip(of_rows).filter(|row| *row.0 != MISSING) {
            repeated.set(key as usize, value, &keyed.keys)?;
        }
        Ok(repeated)
    }

    /// Adds `other`, whose keys are at these `places` of our `keys`.
    pub fn merge(&mut self, other: &Self, places: &[usize], keys: &Keys) -> Result<()> {
        self.values.resize(keys.values.len(), f64::NAN);
        places.iter().zip(&other.values).try_for_each(|(&key, &value)| self.set(key, value, keys))
    }

    /// The figure of several keys, which must be the same. `place` names them together.
    pub fn common(
        &self,
        mut keys: impl Iterator<Item = usize>,
        place: impl Fn() -> String,
    ) -> Result<f64> {
        keys.try_fold(f64::NAN, |common, key| self.agree(common, self.values[key], &place))
    }

    #[inline]
    fn set(&mut self, key: usize, value: f64, keys: &Keys) -> Result<()> {
        self.values[key] = self.agree(self.values[key], value, || keys.label(key))?;
        Ok(())
    }

    #[inline]
    fn agree(&self, known: f64, value: f64, place: impl Fn() -> String) -> Result<f64> {
        // What is not finite has been reported by the screen, or is to be dropped.
        if !value.is_finite() || (known - value).abs() <= 1e-12 * known.abs() {
            Ok(known)
        } else if known.is_nan() {
            Ok(value)
        } else {
            let problem = format!(
                "must be the same in every row of {}, but has {known} and {value}",
                place()
            );
            let hint = "; in an expression, take each group apart with `over`";
            let problem = if self.values.len() == 1 { problem + hint } else { problem };
            Err(Error::data(&self.name, problem))
        }
    }
}
