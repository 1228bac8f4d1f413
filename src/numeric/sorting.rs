//! Sorting by counting, which takes time in proportion to the number of items.

use std::hint::select_unpredictable;

/// Where the run of each of `count` codes ends, and the places of the items in the order of codes.
pub(crate) fn sort_by_code(codes: &[u32], count: usize) -> (Vec<usize>, Vec<u32>) {
    let mut ends = vec![0; count];
    codes.iter().for_each(|&code| ends[code as usize] += 1);
    // Each entry begins as the start of its run, and moves on as the run is filled.
    ends.iter_mut().fold(0, |start, entry| start + std::mem::replace(entry, start));
    let mut order = vec![0; codes.len()];
    for (place, &code) in (0..).zip(codes) {
        order[ends[code as usize]] = place;
        ends[code as usize] += 1;
    }
    (ends, order)
}

/// Sorts items by a value that is drawn from a smooth distribution. It keeps its memory between uses.
#[derive(Default)]
pub(crate) struct Sorter<T> {
    sorted: Vec<T>,
    buckets: Vec<u32>,
    /// How many earlier items are in each one's bucket.
    ranks: Vec<u32>,
    starts: Vec<u32>,
}

/// A bucket that is fuller than this is sorted by comparisons.
const CROWDED: usize = 24;

impl<T: Copy + Default> Sorter<T> {
    /// The items are dealt into buckets of equal width, and the few in each put in order.
    #[inline(always)]
    pub fn sort(&mut self, items: &[T], value: impl Fn(&T) -> f64) -> &[T] {
        let Self { sorted, buckets, ranks, starts } = self;
        let bits = |item: &T| value(item).to_bits() as i64;
        let (least, most) =
            items.iter().map(bits).fold((i64::MAX, i64::MIN), |(a, b), c| (a.min(c), b.max(c)));
        if items.len() <= CROWDED || items.len() >= 1 << 30 {
            sorted.clear();
            sorted.extend(items);
            sorted.sort_unstable_by(|a, b| value(a).total_cmp(&value(b)));
            return sorted;
        }
        // The bits of a positive number are close to its logarithm, which spreads incomes evenly.
        // Values that are not positive are rare, and share the first bucket.
        let positive = || items.iter().map(bits).filter(|&bits| bits > 0).min().unwrap_or(0);
        let least = if least > 0 { least } else { positive() };
        let range = (most.max(least) - least) as u64;
        let shift = (range / (3 * items.len() as u64)).checked_ilog2().map_or(0, |log| log + 1);
        buckets.clear();
        buckets.extend(items.iter().map(|item| ((bits(item).max(least) - least) >> shift) as u32));

        // Eight items are read before anything is stored, so that no read waits for a store.
        starts.clear();
        starts.resize((range >> shift) as usize + 2, 0);
        ranks.resize(items.len(), 0);
        let mut count = |bucket: u32| {
            let count = &mut starts[bucket as usize];
            std::mem::replace(count, *count + 1)
        };
        let ((eights, rest), (of_eights, of_rest)) =
            (buckets.as_chunks::<8>(), ranks.as_chunks_mut::<8>());
        for (&buckets, ranks) in eights.iter().zip(&mut *of_eights) {
            for i in 0..8 {
                ranks[i] = count(buckets[i]);
            }
        }
        rest.iter().zip(&mut *of_rest).for_each(|(&bucket, rank)| *rank = count(bucket));
        starts.iter_mut().fold(0, |start, entry| start + std::mem::replace(entry, start));
        sorted.resize(items.len(), T::default());
        let (all, last) = items.as_chunks::<8>();
        for ((buckets, ranks), items) in eights.iter().zip(&*of_eights).zip(all) {
            let mut places = *ranks;
            for i in 0..8 {
                places[i] += starts[buckets[i] as usize];
            }
            for i in 0..8 {
                sorted[places[i] as usize] = items[i];
            }
        }
        for ((&bucket, rank), item) in rest.iter().zip(&*of_rest).zip(last) {
            sorted[(starts[bucket as usize] + rank) as usize] = *item;
        }
        if ranks.iter().fold(0, |most, &rank| rank.max(most)) as usize >= CROWDED {
            for ends in starts.windows(2).filter(|ends| (ends[1] - ends[0]) as usize > CROWDED) {
                sorted[ends[0] as usize..ends[1] as usize]
                    .sort_unstable_by(|a, b| value(a).total_cmp(&value(b)));
            }
        }
        // Swaps of neighbours need no branches, and leave few items for the insertion sort to move.
        for phase in 0..6 {
            for pair in sorted[phase % 2..].as_chunks_mut().0 {
                let ([a, b], swap) = (*pair, value(&pair[0]) > value(&pair[1]));
                *pair = [select_unpredictable(swap, b, a), select_unpredictable(swap, a, b)];
            }
        }
        insertion_sort(sorted, value);
        sorted
    }
}

#[inline(always)]
fn insertion_sort<T: Copy>(items: &mut [T], value: impl Fn(&T) -> f64) {
    for next in 1..items.len() {
        let (item, mut place) = (items[next], next);
        while place > 0 && value(&items[place - 1]) > value(&item) {
            items[place] = items[place - 1];
            place -= 1;
        }
        items[place] = item;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn it_agrees_with_a_sort_by_comparisons(
            mut values in prop::collection::vec(
                prop_oneof![9 => 1.0..9.0, 1 => Just(2.0), 1 => -5.0..0.0], 0..400),
            extreme in prop::sample::select(vec![1.0, 0.0, 1e-300, -1e300, f64::INFINITY]),
            offset in prop::sample::select(vec![0.0, 10.0, -20.0, 1e17]),
        ) {
            values.iter_mut().for_each(|value| *value += offset);
            values.push(extreme);
            let sorted = Sorter::default().sort(&values, |&value| value).to_vec();
            values.sort_by(f64::total_cmp);
            prop_assert_eq!(sorted, values);
        }
    }
}
