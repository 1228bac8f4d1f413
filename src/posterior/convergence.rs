//! Rank-normalised split R-hat, effective sizes and Monte Carlo errors (Vehtari and others 2021).

use statrs::distribution::{ContinuousCDF, Normal};

use super::marginal::{moments, quantile};
use crate::numeric::kernels::{sum_of, vectorised};

/// The largest R-hat, and the least effective size for each chain, that draw no warning.
const SOUND: (f64, f64) = (1.01, 100.0);

/// NaN for a variable that does not vary.
#[derive(Clone, Copy)]
pub(crate) struct Convergence {
    pub mc_error: f64,
    pub ess_bulk: f64,
    pub ess_tail: f64,
    pub r_hat: f64,
}

impl Convergence {
    pub const COLUMNS: [&str; 4] = ["mc_error", "ess_bulk", "ess_tail", "r_hat"];

    pub fn figures(&self) -> [f64; 4] {
        [self.mc_error, self.ess_bulk, self.ess_tail, self.r_hat]
    }

    pub fn is_poor(&self, chains: usize) -> bool {
        self.r_hat > SOUND.0 || self.ess_bulk.min(self.ess_tail) < SOUND.1 * chains as f64
    }
}

/// For draws of one shape.
pub(crate) struct Judge {
    /// The length of a chain, and of its halves.
    length: usize,
    half: usize,
    /// The normal score of each rank.
    scores: Vec<f64>,
}

fn score(rank: f64, count: usize) -> f64 {
    Normal::standard().inverse_cdf((rank + 0.625) / (count as f64 + 0.25))
}

impl Judge {
    pub fn new(chains: usize, draws: usize) -> Self {
        let (length, half) = (draws / chains, draws / chains / 2);
        let scores = (0..2 * chains * half).map(|rank| score(rank as f64, 2 * chains * half));
        Self { length, half, scores: scores.collect() }
    }

    pub fn of(&self, draws: &[f64]) -> Convergence {
        let halves = draws
            .chunks(self.length)
            .flat_map(|chain| [&chain[..self.half], &chain[self.length - self.half..]]);
        let split = halves.collect::<Vec<_>>().concat();
        let mut ordered: Vec<_> = split.iter().copied().zip(0..).collect();
        ordered.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let sorted: Vec<_> = ordered.iter().map(|pair| pair.0).collect();
        if sorted.first() == sorted.last() {
            return Convergence {
                mc_error: f64::NAN,
                ess_bulk: f64::NAN,
                ess_tail: f64::NAN,
                r_hat: f64::NAN,
            };
        }
        let (median, bulk) = (quantile(&sorted, 0.5), self.normalised(&ordered));
        ordered.iter_mut().for_each(|pair| pair.0 = (pair.0 - median).abs());
        // Two runs, which a stable sort only merges.
        ordered.sort_by(|a, b| a.0.total_cmp(&b.0));
        let tail = |share: f64| {
            let bound = quantile(&sorted, share);
            self.effective_size(split.iter().map(|&value| f64::from(value <= bound)).collect())
        };
        let count = draws.len() as f64;
        Convergence {
            r_hat: self.r_hat(&bulk).max(self.r_hat(&self.normalised(&ordered))),
            ess_tail: tail(0.05).min(tail(0.95)),
            ess_bulk: self.effective_size(bulk),
            mc_error: (moments(draws).1 * count / (count - 1.0) / self.effective_size(split))
                .sqrt(),
        }
    }

    /// The scores of sorted values, each in its own place. Ties share their mean rank.
    fn normalised(&self, ordered: &[(f64, u32)]) -> Vec<f64> {
        let (mut scores, mut rank) = (vec![0.0; ordered.len()], 0);
        for ties in ordered.chunk_by(|a, b| a.0 == b.0) {
            let shared = || score(rank as f64 + (ties.len() - 1) as f64 / 2.0, ordered.len());
            let value = if ties.len() == 1 { self.scores[rank] } else { shared() };
            ties.iter().for_each(|tie| scores[tie.1 as usize] = value);
            rank += ties.len();
        }
        scores
    }

    /// The mean variance within the halves, and the estimate of the whole variance.
    fn variances(&self, values: &[f64]) -> (f64, f64) {
        let (means, variances): (Vec<_>, Vec<_>) = values.chunks(self.half).map(moments).unzip();
        let (within, count, n) = (moments(&variances).0, means.len() as f64, self.half as f64);
        (within * n / (n - 1.0), within + moments(&means).1 * count / (count - 1.0))
    }

    fn r_hat(&self, values: &[f64]) -> f64 {
        let (within, whole) = self.variances(values);
        (whole / within).sqrt()
    }

    /// By Geyer's initial monotone sequence.
    fn effective_size(&self, mut values: Vec<f64>) -> f64 {
        let ((within, whole), count) = (self.variances(&values), values.len() as f64);
        for chain in values.chunks_mut(self.half) {
            let mean = moments(chain).0;
            chain.iter_mut().for_each(|value| *value -= mean);
        }
        let correlation = |lag: usize| {
            let lagged = |chain: &[f64]| {
                vectorised(
                    #[inline(always)]
                    || sum_of(&chain[lag..], &chain[..self.half - lag], |a, b| a * b),
                )
            };
            1.0 - (within - values.chunks(self.half).map(lagged).sum::<f64>() / count) / whole
        };
        let (mut even, mut pair, mut least, mut time) =
            (1.0, 1.0 + correlation(1), f64::INFINITY, -1.0);
        for lag in (2..self.half.saturating_sub(2)).step_by(2) {
            if pair <= 0.0 || pair.is_nan() {
                break;
            }
            least = least.min(pair);
            time += 2.0 * least;
            even = correlation(lag);
            pair = even + correlation(lag + 1);
        }
        time += if even > 0.0 || pair >= 0.0 { even } else { 0.0 };
        if whole > 0.0 { count / time.max(count.log10().recip()) } else { count }
    }
}
