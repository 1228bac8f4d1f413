//! Combining and rearranging moments.
//!
//! Two parts of an area with weights `a` and `b` and means `d` apart have the products of both and
//! `a b / (a + b) d d'` besides (Chan, Golub and LeVeque 1979).

use super::spread::Spread;
use super::{Area, LOOKAHEAD, Moments, Products, Shape};
use crate::numeric::kernels::{add, packed_index, packed_len, prefetch};

impl Moments {
    /// Adds `other`, whose variables are the same, and whose area `i` is our `targets[i]`.
    pub fn merge(&mut self, other: &Self, targets: &[usize]) {
        if other.shape.products == Products::Pooled {
            add(&mut self.products, other.pooled());
        }
        self.absorb(targets, other.areas());
    }

    /// Adds each of the `parts` to its target.
    pub fn absorb<'a>(&mut self, targets: &[usize], parts: impl IntoIterator<Item = Area<'a>>) {
        let Shape { width, products, .. } = self.shape;
        let mut spread = Spread::new(self.shape);
        let mut distance = vec![0.0; width];
        let parts = targets.iter().zip(parts).enumerate();
        for (i, (&area, part)) in parts.filter(|(_, (_, part))| part.tally.count > 0) {
            if let Some(&ahead) = targets.get(i + LOOKAHEAD) {
                prefetch(&self.tallies[ahead..=ahead]);
                prefetch(&self.records[ahead * self.shape.record()..][..self.shape.record()]);
            }
            let tally = &mut self.tallies[area];
            let record = &mut self.records[area * self.shape.record()..][..self.shape.record()];
            let (centre, offsets) = record.split_at_mut(width);
            let (offset, plain_offset) = offsets.split_at_mut(width);
            if tally.count == 0 {
                centre.copy_from_slice(part.centre);
            }
            let earlier_weight = tally.weight;
            tally.count += part.tally.count;
            tally.weight += part.tally.weight;
            tally.scale += part.tally.scale;
            tally.log_scale += part.tally.log_scale;

            let share = part.tally.weight / tally.weight;
            for j in 0..width {
                distance[j] = part.mean_from(j, centre[j]) - offset[j];
                offset[j] += share * distance[j];
            }
            let plain_share = part.tally.count as f64 / tally.count as f64;
            for (j, offset) in plain_offset.iter_mut().enumerate() {
                *offset += plain_share * (part.plain_mean_from(j, centre[j]) - *offset);
            }
            let start = if products == Products::ByArea { area * packed_len(width) } else { 0 };
            add(&mut self.products[start..], part.products);
            spread.add(&mut self.products, area, &distance, earlier_weight * share);
        }
        spread.flush(&mut self.products);
    }

    /// The pooled moments of larger areas, of which our area `i` is a part of `parents[i]`, when
    /// every part has an effect with the variance `ratio`. A part then counts as one value whose
    /// variance is `ratio + 1 / weight`.
    pub fn regrouped(&self, parents: &[usize], count: usize, ratio: f64) -> Self {
        let mut regrouped = Self::new(self.shape, count);
        regrouped.products.copy_from_slice(self.pooled());
        regrouped.absorb(
            parents,
            self.areas().map(|mut part| {
                let inflation = ratio * part.tally.weight;
                part.tally.weight /= 1.0 + inflation;
                part.tally.log_scale += inflation.ln_1p();
                part
            }),
        );
        regrouped
    }

    /// Gives the last variable of pooled moments other values: its products with every variable,
    /// and by area its weighted and its unweighted mean.
    pub fn replace_last(&mut self, products: &[f64], mut means: impl FnMut(usize) -> (f64, f64)) {
        let (width, len) = (self.shape.width, self.shape.record());
        self.products[packed_len(width - 1)..].copy_from_slice(products);
        for (area, record) in self.records.chunks_mut(len).enumerate() {
            let (mean, plain_mean) = means(area);
            record[len - 1] = plain_mean - mean;
            (record[width - 1], record[2 * width - 1]) = (mean, 0.0);
        }
    }

    /// Moves each centre to its area's mean, so that no row's own values are kept.
    pub fn recentre(&mut self) {
        let width = self.shape.width;
        for record in self.records.chunks_mut(self.shape.record().max(1)) {
            for j in 0..width {
                let mean = record[j] + record[width + j];
                let moved = std::mem::replace(&mut record[j], mean) - mean;
                record[width + j..].iter_mut().step_by(width).for_each(|offset| *offset += moved);
            }
        }
    }

    /// Changes to other variables: each is one of the present ones, or zero in every row.
    pub fn select(&mut self, variables: &[Option<usize>]) {
        let width = self.shape.width;
        if variables.iter().copied().eq((0..width).map(Some)) {
            return;
        }
        let pairs: Vec<_> = (0..variables.len())
            .flat_map(|i| (0..=i).map(move |j| Some(packed_index(variables[i]?, variables[j]?))))
            .collect();
        let shape = Shape { width: variables.len(), ..self.shape };
        let mut selected = Self::new(shape, self.tallies.len());
        gather(&mut selected.records, &self.records, width, variables);
        gather(&mut selected.products, &self.products, packed_len(width), &pairs);
        (self.shape, self.records, self.products) = (shape, selected.records, selected.products);
    }
}

/// Copies the chosen places of each run of `len` values.
fn gather(target: &mut [f64], source: &[f64], len: usize, places: &[Option<usize>]) {
    if len == 0 || places.is_empty() {
        return;
    }
    for (target, source) in target.chunks_mut(places.len()).zip(source.chunks(len)) {
        for (value, place) in target.iter_mut().zip(places) {
            *value = place.map_or(0.0, |place| source[place]);
        }
    }
}
