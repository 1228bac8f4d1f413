//! Elementary functions with no branches or calls, so that a loop over them takes vector
//! instructions. Use them inside [`vectorised`](super::kernels::vectorised).

use std::f64::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

/// Adding this rounds a small number to a whole one, which is then in the lowest bits of the sum.
const ROUNDER: f64 = (3u64 << 51) as f64;

/// What `LN_2` lacks of the logarithm of 2.
const LN_2_REST: f64 = 2.319_046_813_846_299_6e-17;

/// `1 / sqrt(2 pi)`.
const DENSITY_AT_ZERO: f64 = 0.398_942_280_401_432_7;

/// The coefficients begin with that of the highest power. Taking them four at a time shortens the
/// chain of operations that wait for one another.
#[inline(always)]
fn polynomial<const N: usize>(x: f64, coefficients: [f64; N]) -> f64 {
    let (first, quads) = coefficients.as_slice().as_rchunks::<4>();
    let (square, mut sum) = (x * x, None::<f64>);
    for &coefficient in first {
        sum = Some(match sum {
            Some(sum) => sum.mul_add(x, coefficient),
            None => coefficient,
        });
    }
    for [a, b, c, d] in quads {
        let quad = a.mul_add(x, *b).mul_add(square, c.mul_add(x, *d));
        sum = Some(match sum {
            Some(sum) => sum.mul_add(square * square, quad),
            None => quad,
        });
    }
    sum.unwrap_or(0.0)
}

/// `(e^x - 1) / x`, where `|x|` is below 0.35.
#[inline(always)]
fn exp_quotient(x: f64) -> f64 {
    const SERIES: [f64; 12] = {
        let (mut terms, mut k) = ([1.0; 12], 1);
        while k < 12 {
            terms[11 - k] = terms[12 - k] / (k + 1) as f64;
            k += 1;
        }
        terms
    };
    polynomial(x, SERIES)
}

/// It is 0 below -708, and infinite above 709.
#[inline(always)]
pub(crate) fn exp(x: f64) -> f64 {
    let rounded = x.mul_add(LOG2_E, ROUNDER);
    let halvings = ROUNDER - rounded;
    let rest = halvings.mul_add(LN_2_REST, halvings.mul_add(LN_2, x));
    let power = f64::from_bits((rounded.to_bits() << 52).wrapping_add(1f64.to_bits()));
    let value = power * rest.mul_add(exp_quotient(rest), 1.0);
    let value = if x < -708.0 { 0.0 } else { value };
    if x > 709.0 { f64::INFINITY } else { value }
}

#[inline(always)]
pub(crate) fn exp_m1(x: f64) -> f64 {
    let (near, far) = (x * exp_quotient(x), exp(x) - 1.0);
    if x.abs() < 0.35 { near } else { far }
}

/// For finite numbers. One that is not positive counts as the least that is.
#[inline(always)]
pub(crate) fn ln(x: f64) -> f64 {
    /// The series of `2 atanh(s) / s` in `s^2`.
    const SERIES: [f64; 10] = {
        let (mut terms, mut k) = ([0.0; 10], 0);
        while k < 10 {
            terms[9 - k] = 2.0 / (2 * k + 1) as f64;
            k += 1;
        }
        terms
    };
    let bits = (if x < f64::MIN_POSITIVE { f64::MIN_POSITIVE } else { x }).to_bits();
    // A power of two, and a mantissa from the root of 1/2 to the root of 2.
    let biased = bits.wrapping_add(1f64.to_bits() - FRAC_1_SQRT_2.to_bits()) >> 52;
    let mantissa = f64::from_bits(bits.wrapping_sub(biased << 52).wrapping_add(1f64.to_bits()));
    let exponent = f64::from_bits(ROUNDER.to_bits() | biased) - (ROUNDER + 1023.0);
    let s = (mantissa - 1.0) / (mantissa + 1.0);
    exponent.mul_add(LN_2, s * polynomial(s * s, SERIES))
}

#[inline(always)]
pub(crate) fn ln_1p(x: f64) -> f64 {
    let sum = 1.0 + x;
    let rounding = (x - (sum - 1.0)) / sum;
    ln(sum) + if sum > 0.0 { rounding } else { 0.0 }
}

#[inline(always)]
pub(crate) fn asinh(x: f64) -> f64 {
    ln_1p(x.abs() + x * x / (1.0 + x.mul_add(x, 1.0).sqrt())).copysign(x)
}

/// The standard normal density.
#[inline(always)]
pub(crate) fn density(x: f64) -> f64 {
    DENSITY_AT_ZERO * exp(-0.5 * x * x)
}

/// `whole * Phi(x)`, given `peak = whole * density(x)`.
///
/// Partial moments have one `peak` in common, and it stays finite where `whole` overflows.
#[inline(always)]
pub(crate) fn normal_share(x: f64, whole: f64, peak: f64) -> f64 {
    /// Mills' ratio over `u = 5 / (5 + |x|)`, in `2u - 1`: its interpolant at Chebyshev's points.
    const MILLS: [f64; 19] = [
        -1.6815120991515487e-08,
        -9.292929653862589e-09,
        1.8665243834747295e-07,
        1.5078225451840177e-07,
        -1.3562889523056681e-06,
        -1.9787364276692783e-06,
        8.342465716132688e-06,
        2.493719385280488e-05,
        -2.9758754731358894e-05,
        -0.0002731680674709256,
        -0.00039999418698163187,
        0.0015006557151235188,
        0.010425100706097926,
        0.03465094692203754,
        0.08272894313363917,
        0.15718221510341684,
        0.24830941231500528,
        0.33357331903788934,
        0.38561620943063135,
    ];
    let u = 5.0 / (5.0 + x.abs());
    let tail = peak * u * polynomial(u.mul_add(2.0, -1.0), MILLS);
    if x < 0.0 { tail } else { whole - tail }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn agree(ours: fn(f64) -> f64, theirs: fn(f64) -> f64, at: impl Iterator<Item = f64>) {
        for x in at {
            assert!((ours(x) - theirs(x)).abs() <= 2e-15 * theirs(x).abs(), "at {x}");
        }
    }

    #[test]
    fn they_agree_with_the_standard_library() {
        let wide = || (-70_000..70_000).map(|i| f64::from(i) * 0.0101);
        let small = || wide().map(|x| (-x.abs() / 20.0).exp().copysign(x) * 0.999);
        agree(exp, f64::exp, wide().chain(small()));
        agree(exp_m1, f64::exp_m1, wide().chain(small()));
        agree(ln, f64::ln, wide().map(f64::exp).chain(small().map(|x| 1.0 + x)));
        agree(ln_1p, f64::ln_1p, small().chain(wide().map(f64::abs)));
        agree(asinh, f64::asinh, wide().chain(small()));
        assert_eq!((exp(-1e300), exp(1e300)), (0.0, f64::INFINITY));
    }

    #[test]
    fn the_normal_distribution_is_exact_far_into_its_tail() {
        let table = [
            (-30.0, 4.906713927148187e-198),
            (-10.0, 7.619853024160527e-24),
            (-3.0, 0.0013498980316300946),
            (-1.0, 0.15865525393145705),
            (0.0, 0.5),
            (2.0, 0.9772498680518208),
        ];
        for (x, expected) in table {
            assert!((normal_share(x, 1.0, density(x)) / expected - 1.0).abs() < 1e-13, "at {x}");
        }
    }
}
