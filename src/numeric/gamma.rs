//! The rising factorial `Gamma(a + k) / Gamma(a)`, whose logarithm keeps its digits for a large `a`.

/// From here on the asymptotic series are exact to rounding.
const LARGE: f64 = 20.0;

/// Its logarithm, and the first two derivatives of that in `a`.
pub(crate) fn ln_rising(mut a: f64, mut k: f64) -> [f64; 3] {
    let (mut product, mut first, mut second) = (1.0, 0.0, 0.0);
    while a < LARGE && k > 0.0 {
        (product, first, second) = (product * a, first + 1.0 / a, second - 1.0 / (a * a));
        (a, k) = (a + 1.0, k - 1.0);
    }
    if k == 0.0 {
        return [product.ln(), first, second];
    }
    // What Stirling's formula lacks of ln Gamma, with two derivatives.
    let rest = |x: f64| {
        let (u, v) = (x.recip(), (x * x).recip());
        [
            u * (1.0 / 12.0 - v * (1.0 / 360.0 - v * (1.0 / 1260.0 - v / 1680.0))),
            -v * (1.0 / 12.0 - v * (1.0 / 120.0 - v * (1.0 / 252.0 - v / 240.0))),
            u * v * (1.0 / 6.0 - v * (1.0 / 30.0 - v * (1.0 / 42.0 - v / 30.0))),
        ]
    };
    let (b, growth) = (a + k, (k / a).ln_1p());
    let (at_a, at_b, gap) = (rest(a), rest(b), k / (a * b));
    [
        product.ln() + k * a.ln() + ((b - 0.5) * growth - k) + (at_b[0] - at_a[0]),
        first + growth + gap / 2.0 + (at_b[1] - at_a[1]),
        second - gap * (1.0 + 0.5 / a + 0.5 / b) + (at_b[2] - at_a[2]),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_equals_the_sum_over_its_factors() {
        for a in [1e-3, 0.7, 19.5, 20.0, 400.0, 1e15] {
            for k in [0, 1, 3, 25, 1000] {
                let sum =
                    |term: fn(f64) -> f64| (0..k).map(|i| term(a + f64::from(i))).sum::<f64>();
                let expected = [sum(f64::ln), sum(f64::recip), sum(|x| -1.0 / (x * x))];
                for (got, expected) in ln_rising(a, f64::from(k)).into_iter().zip(expected) {
                    assert!((got - expected).abs() <= 1e-12 * expected.abs(), "{a} {k}");
                }
            }
        }
    }
}
