//! The inner loops, with vector instructions chosen at run time.
//!
//! A symmetric matrix is *packed*: its lower triangle, row by row.

use std::array::from_fn;

use faer::MatRef;
use pulp::{Arch, Simd, WithSimd};

/// Rows in a block: a dozen columns of it fit the first-level cache.
pub(crate) const BLOCK: usize = 256;

/// Independent partial results, which let the compiler turn a reduction into vector instructions.
const LANES: usize = 8;

/// The length of a packed matrix of this order, and so the place where row `order` starts.
pub(crate) const fn packed_len(order: usize) -> usize {
    order * (order + 1) / 2
}

/// The place of an entry in a packed matrix.
pub(crate) fn packed_index(i: usize, j: usize) -> usize {
    packed_len(i.max(j)) + i.min(j)
}

/// Runs `body` compiled for the best instructions of this processor. Mark it `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorised<T>(body: impl FnOnce() -> T) -> T {
    Arch::new().dispatch(body)
}

/// Asks for values to be brought into the cache, without waiting for them.
#[inline(always)]
pub(crate) fn prefetch<T>(values: &[T]) {
    #[cfg(target_arch = "x86_64")]
    if let Some(sse) = pulp::core_arch::x86::Sse::try_new() {
        for line in 0..size_of_val(values).div_ceil(64) {
            let address = values.as_ptr().cast::<i8>().wrapping_add(64 * line);
            sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address);
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = values;
}

/// One column of a column-major matrix.
#[inline(always)]
pub(crate) fn column(matrix: MatRef<'_, f64>, j: usize) -> &[f64] {
    let column = matrix.col(j).try_as_col_major();
    column.expect("matrices are column-major").as_slice()
}

/// Adds `terms` to `sums`, place by place.
#[inline]
pub(crate) fn add(sums: &mut [f64], terms: &[f64]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
}

/// The sum of `term(a[i], b[i])`.
#[inline(always)]
pub(crate) fn sum_of(a: &[f64], b: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..LANES {
            sums[lane] += term(a[lane], b[lane]);
        }
    }
    let mut total = sums.iter().sum();
    for (&a, &b) in a_rest.iter().zip(b_rest) {
        total += term(a, b);
    }
    total
}

/// The mean, and the mean squared distance from it.
pub(crate) fn moments(values: &[f64]) -> (f64, f64) {
    let (first, count) = (values.first().copied().unwrap_or(f64::NAN), values.len() as f64);
    let mean = first + sum_of(values, values, |value, _| value - first) / count;
    (mean, sum_of(values, values, |value, _| (value - mean) * (value - mean)) / count)
}

/// Between the sorted values, in a straight line.
pub(crate) fn quantile(sorted: &[f64], share: f64) -> f64 {
    let place = share * (sorted.len() - 1) as f64;
    let (below, above) = (sorted[place as usize], sorted[place.ceil() as usize]);
    below + place.fract() * (above - below)
}

/// The median distance of some residuals from zero, scaled to be a normal standard deviation.
pub(crate) fn robust_scale(residuals: &[f64]) -> f64 {
    let mut sizes: Vec<_> = residuals.iter().map(|residual| residual.abs()).collect();
    let (smaller, &mut middle, _) =
        sizes.select_nth_unstable_by(residuals.len() / 2, f64::total_cmp);
    let other =
        if residuals.len() % 2 == 1 { middle } else { smaller.iter().copied().fold(0.0, f64::max) };
    middle.midpoint(other) / 0.6745
}

/// The least and the greatest of some finite values.
#[inline(always)]
pub(crate) fn extremes(values: &[f64]) -> (f64, f64) {
    // Whole numbers in the same order, whose extremes the compiler finds with vector instructions.
    let flip = |bits: i64| bits ^ ((bits >> 63) & i64::MAX);
    let (mut low, mut high) = (i64::MAX, i64::MIN);
    for value in values {
        let rank = flip(value.to_bits() as i64);
        (low, high) = (low.min(rank), high.max(rank));
    }
    (f64::from_bits(flip(low) as u64), f64::from_bits(flip(high) as u64))
}

/// The sum of the logarithms of up to [`BLOCK`] positive numbers, for the price of one logarithm:
/// their exponents are added and their mantissas, which lie in [1, 2), multiplied.
#[inline(always)]
pub(crate) fn sum_of_logs(values: &[f64]) -> f64 {
    debug_assert!(values.len() <= BLOCK);
    const MANTISSA: u64 = (1 << 52) - 1;
    let mantissa = |value: f64| f64::from_bits(value.to_bits() & MANTISSA | 1f64.to_bits());
    let exponents: u64 = values.iter().map(|value| value.to_bits() >> 52).sum();
    let (chunks, rest) = values.as_chunks::<LANES>();
    let mut products = [1.0; LANES];
    for chunk in chunks {
        for lane in 0..LANES {
            products[lane] *= mantissa(chunk[lane]);
        }
    }
    let rest = rest.iter().map(|&value| mantissa(value));
    let product: f64 = products.into_iter().chain(rest).product();
    product.ln() + (exponents as f64 - 1023.0 * values.len() as f64) * std::f64::consts::LN_2
}

/// Adds `rows' diag(weights) rows` to the packed matrix `sums`.
///
/// The rows are many and the columns few, a shape for which a general matrix product spends most
/// of its time rearranging its operands.
pub(crate) fn add_cross_product(sums: &mut [f64], rows: MatRef<'_, f64>, weights: Option<&[f64]>) {
    for block in super::parallel::pieces(0..rows.nrows(), BLOCK) {
        Arch::new().dispatch(CrossProduct {
            sums: &mut *sums,
            rows: rows.subrows(block.start, block.len()),
            weights: weights.map_or(&[1.0; BLOCK][..block.len()], |weights| &weights[block]),
        });
    }
}

struct CrossProduct<'a> {
    sums: &'a mut [f64],
    rows: MatRef<'a, f64>,
    weights: &'a [f64],
}

/// The side of a square of sums that stays in registers, even where there are only sixteen.
const TILE: usize = 3;

impl WithSimd for CrossProduct<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let width = self.rows.ncols();
        // A tile that overhangs the matrix repeats the last column, and those sums are discarded.
        let columns = |first: usize| from_fn(|k| column(self.rows, (first + k).min(width - 1)));
        for i in (0..width).step_by(TILE) {
            for j in (0..=i).step_by(TILE) {
                let tile = tile(simd, columns(i), columns(j), self.weights);
                for (row, sums) in (i..width).zip(tile) {
                    for (col, sum) in (j..=row).zip(sums) {
                        self.sums[packed_len(row) + col] += simd.reduce_sum_f64s(sum);
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn tile<S: Simd>(
    simd: S,
    left: [&[f64]; TILE],
    right: [&[f64]; TILE],
    weights: &[f64],
) -> [[S::f64s; TILE]; TILE] {
    let mut sums = [[simd.splat_f64s(0.0); TILE]; TILE];
    let (weights, last_weights) = S::as_simd_f64s(weights);
    let [a, b, c] = left.map(S::as_simd_f64s);
    let [x, y, z] = right.map(S::as_simd_f64s);
    let len = weights.len();
    assert!([a, b, c, x, y, z].iter().all(|side| side.0.len() == len));
    for (k, &weight) in weights.iter().enumerate() {
        let (left, right) = ([a.0[k], b.0[k], c.0[k]], [x.0[k], y.0[k], z.0[k]]);
        add_outer(simd, &mut sums, weight, left, right);
    }
    if !last_weights.is_empty() {
        let mut last = [simd.splat_f64s(0.0); 2 * TILE + 1];
        for (vector, values) in last.iter_mut().zip([last_weights, a.1, b.1, c.1, x.1, y.1, z.1]) {
            *vector = simd.partial_load_f64s(values);
        }
        let [weight, a, b, c, x, y, z] = last;
        add_outer(simd, &mut sums, weight, [a, b, c], [x, y, z]);
    }
    sums
}

#[inline(always)]
fn add_outer<S: Simd>(
    simd: S,
    sums: &mut [[S::f64s; TILE]; TILE],
    weight: S::f64s,
    left: [S::f64s; TILE],
    right: [S::f64s; TILE],
) {
    for i in 0..TILE {
        let weighted = simd.mul_f64s(weight, left[i]);
        for j in 0..TILE {
            sums[i][j] = simd.mul_add_e_f64s(weighted, right[j], sums[i][j]);
        }
    }
}

#[cfg(test)]
mod tests {
    use faer::Mat;

    use super::*;

    #[test]
    fn cross_product_equals_the_triple_loop_for_every_remainder() {
        for (len, width) in (0..20).chain([300, 513]).zip((1..8).cycle()) {
            let rows = Mat::from_fn(len, width, |i, j| ((i * 7 + j * 13) % 11) as f64 - 4.0);
            let weights: Vec<_> = (0..len).map(|i| (i % 3) as f64 + 0.5).collect();
            let mut sums = vec![1.0; packed_len(width)];
            add_cross_product(&mut sums, rows.as_ref(), Some(&weights));
            for (j, k) in (0..width).flat_map(|j| (0..width).map(move |k| (j, k))) {
                let terms = (0..len).map(|i| weights[i] * rows[(i, j)] * rows[(i, k)]);
                assert_eq!(sums[packed_index(j, k)], 1.0 + terms.sum::<f64>());
            }
        }
    }

    #[test]
    fn sum_of_logs_survives_products_beyond_the_range_of_floats() {
        for scale in [1e-300, 1.0, 1e300] {
            let values: Vec<_> = (1..=251).map(|i| f64::from(i) * scale).collect();
            let expected: f64 = values.iter().map(|value| value.ln()).sum();
            assert!((sum_of_logs(&values) / expected - 1.0).abs() < 1e-13);
        }
    }
}
