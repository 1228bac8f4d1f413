//! Numbers keys by value, in the order in which they first come.

use foldhash::HashMap;

use super::codes::Value;
use super::keys::{Key, Keys, as_integer};

/// A key that is one integer has a table of its own, a quarter of the size, which a million areas feel.
#[derive(Default)]
pub(crate) struct KeyIndex {
    integers: HashMap<i64, usize>,
    others: HashMap<Key, usize>,
}

impl KeyIndex {
    pub fn of(keys: &Keys) -> Self {
        let mut index = Self::default();
        match keys.values.first().and_then(|key| as_integer(key)) {
            Some(_) => index.integers.reserve(keys.values.len()),
            None => index.others.reserve(keys.values.len()),
        }
        keys.values.iter().for_each(|key| _ = index.number(key));
        index
    }

    fn len(&self) -> usize {
        self.integers.len() + self.others.len()
    }

    #[inline]
    pub fn get(&self, key: &[Value]) -> Option<usize> {
        as_integer(key).map_or_else(|| self.others.get(key), |key| self.integers.get(&key)).copied()
    }

    /// A new key gets the next number.
    #[inline]
    pub fn number(&mut self, key: &[Value]) -> usize {
        self.get(key).unwrap_or_else(|| {
            let next = self.len();
            match as_integer(key) {
                Some(key) => self.integers.insert(key, next),
                None => self.others.insert(key.into(), next),
            };
            next
        })
    }

    /// Adds the new ones of `other` to `keys`, which are the same at every call, and gives the place
    /// of each there.
    pub fn absorb(&mut self, keys: &mut Keys, other: Keys) -> Vec<usize> {
        if self.len() == 0 {
            *self = Self::of(keys);
        }
        // Lookups with no insertions between them wait for memory at the same time.
        let known: Vec<_> = other.values.iter().map(|key| self.get(key)).collect();
        let place = |(known, key): (Option<usize>, Key)| {
            let place = known.unwrap_or_else(|| self.number(&key));
            if place == keys.values.len() {
                keys.values.push(key);
            }
            place
        };
        known.into_iter().zip(other.values).map(place).collect()
    }
}
