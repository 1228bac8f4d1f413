//! Matrices of a few rows, flat and by column. For one of them in each of many areas, a general
//! library would spend most of its time setting up.

#[inline(always)]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Replaces the upper triangle of a positive definite matrix with its Cholesky factor `R`, whose
/// diagonal is held as its reciprocals.
#[inline(always)]
pub(crate) fn factor(matrix: &mut [f64], order: usize) {
    for j in 0..order {
        let (earlier, column) = matrix[..(j + 1) * order].split_at_mut(j * order);
        forward(earlier, order, &mut column[..j]);
        column[j] = (column[j] - dot(&column[..j], &column[..j])).sqrt().recip();
    }
}

/// Divides by `R'`.
#[inline(always)]
pub(crate) fn forward(factor: &[f64], order: usize, values: &mut [f64]) {
    for i in 0..values.len() {
        values[i] = (values[i] - dot(&factor[i * order..][..i], values)) * factor[i * order + i];
    }
}

/// Divides by `R`.
#[inline(always)]
pub(crate) fn backward(factor: &[f64], order: usize, values: &mut [f64]) {
    for i in (0..order).rev() {
        let (earlier, rest) = values.split_at_mut(i);
        rest[0] *= factor[i * order + i];
        earlier
            .iter_mut()
            .zip(&factor[i * order..])
            .for_each(|(value, entry)| *value -= entry * rest[0]);
    }
}

/// The inverse of the matrix that has this factor.
#[inline(always)]
pub(crate) fn invert(factor: &[f64], order: usize, inverse: &mut [f64]) {
    for (j, column) in inverse.chunks_exact_mut(order).enumerate() {
        column.iter_mut().enumerate().for_each(|(i, value)| *value = f64::from(i == j));
        forward(factor, order, column);
        backward(factor, order, column);
    }
}

/// A matrix's transpose times a vector.
#[inline(always)]
pub(crate) fn times(matrix: &[f64], vector: &[f64], product: &mut [f64]) {
    product
        .iter_mut()
        .zip(matrix.chunks_exact(vector.len()))
        .for_each(|(value, column)| *value = dot(column, vector));
}
