//! Quantiles of a weighted distribution, and Woodruff's (1952) interval for them.

use super::Direct;

/// Values in increasing order, each with the weight up to and including it.
pub(crate) struct Distribution(Vec<(f64, f64)>);

impl Distribution {
    /// From values and their weights, which are positive.
    pub fn new(mut rows: Vec<(f64, f64)>) -> Self {
        rows.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let mut total = 0.0;
        for (_, weight) in &mut rows {
            total += *weight;
            *weight = total;
        }
        Self(rows)
    }

    /// The least value at which the distribution function reaches `share`. It is NaN if there are
    /// no values, or if that is no share.
    pub fn quantile(&self, share: f64) -> f64 {
        match self.0.last() {
            Some(&(_, total)) if (0.0..=1.0).contains(&share) => {
                // Half of ten weights of 0.1 is reached at the fifth, whatever their sum rounds to.
                let needed = share * total * (1.0 - 1e-12);
                self.0[self.0.partition_point(|row| row.1 < needed)].0
            }
            _ => f64::NAN,
        }
    }

    /// Turns the estimated share of values up to the `q` quantile into that quantile's estimate and
    /// interval. `t` is the quantile of Student's distribution.
    pub fn woodruff(&self, q: f64, share: Direct, t: f64) -> (Direct, (f64, f64)) {
        // At the largest value the share is 1 in every sample, and says nothing of the error.
        let margin = if share.estimate < 1.0 { t * share.variance.sqrt() } else { f64::NAN };
        let (lower, upper) =
            (self.quantile(share.estimate - margin), self.quantile(share.estimate + margin));
        let (estimate, variance) = (self.quantile(q), ((upper - lower) / (2.0 * t)).powi(2));
        let overflowed = variance.is_infinite();
        (Direct { estimate, variance, overflowed, ..share }, (lower, upper))
    }
}
