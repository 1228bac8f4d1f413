//! Rows that were drawn singly, pooled by domain and stratum so that the sums do not grow with them.
//!
//! The variance needs the spread of `z = c[0] w a + c[1] w b` among a cell's rows, for slopes `c` that
//! are known only at the end. The products of `(w a, w b)` about their means are kept as the factors
//! `L D L'`, updated as by Gentleman (1973), since the two may be all but collinear.

/// The sums of `w a` and `w b`, the number of rows, and then `D[0]`, `L[1, 0]` and `D[1]`.
pub(super) type Pool = [f64; 6];

#[inline]
fn rotate_in(pool: &mut Pool, weight: f64, [a, b]: [f64; 2]) {
    let (first, rest) = (pool[3] + weight * a * a, b - pool[4] * a);
    if first > 0.0 {
        pool[4] += weight * a / first * rest;
        pool[5] += weight * (pool[3] / first) * rest * rest;
        pool[3] = first;
    } else {
        pool[5] += weight * b * b;
    }
}

/// Adds `count` rows that have these `sums`, apart from their own spread.
#[inline]
pub(super) fn add_rows(pool: &mut Pool, count: f64, sums: [f64; 2]) {
    if pool[2] > 0.0 {
        let distance = [0, 1].map(|j| sums[j] / count - pool[j] / pool[2]);
        rotate_in(pool, pool[2] * count / (pool[2] + count), distance);
    }
    (pool[0], pool[1], pool[2]) = (pool[0] + sums[0], pool[1] + sums[1], pool[2] + count);
}

pub(super) fn merge(ours: &mut [f64], theirs: &[f64]) {
    let pairs = ours.as_chunks_mut().0.iter_mut().zip(theirs.as_chunks::<6>().0);
    for (ours, theirs) in pairs.filter(|(_, theirs)| theirs[2] > 0.0) {
        rotate_in(ours, theirs[3], [1.0, theirs[4]]);
        ours[5] += theirs[5];
        add_rows(ours, theirs[2], [theirs[0], theirs[1]]);
    }
}

/// The sum of squares of `z` about its mean.
pub(super) fn spread(pool: &[f64], c: [f64; 2]) -> f64 {
    (pool[3].sqrt() * (c[0] + pool[4] * c[1])).powi(2) + (pool[5].sqrt() * c[1]).powi(2)
}
