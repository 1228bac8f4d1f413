//! A density of one variable on evenly spaced points. For a smooth one that vanishes at both ends, the
//! trapezium rule converges faster than any power of the step.

use crate::error::{Error, Result};

/// The log-density falls by this much before the points end.
const DEPTH: f64 = 23.0;
const MOST_STEPS: usize = 1_000;
/// The parts of a step, for drawing.
const PARTS: usize = 8;

pub(super) struct Grid<T> {
    first: f64,
    step: f64,
    /// They add up to 1.
    pub weights: Vec<f64>,
    pub nodes: Vec<T>,
    /// The logarithm of the integral.
    pub log_total: f64,
    /// The probability up to the end of each part.
    shares: Vec<f64>,
}

impl<T> Grid<T> {
    /// `node` gives the log-density of the logarithm of a variance, and anything else of a point. The
    /// points reach far enough for the mean of that variance too.
    pub fn new(
        mut node: impl FnMut(f64) -> Result<(f64, T)>,
        mut start: f64,
        mut step: f64,
    ) -> Result<Self> {
        for _ in 0..40 {
            let mut points = vec![(start, node(start)?)];
            for direction in [-step, step] {
                Self::extend(&mut points, &mut node, direction)?;
                points.reverse();
            }
            points.reverse();
            let best = points
                .iter()
                .max_by(|a, b| a.1.0.total_cmp(&b.1.0))
                .map_or((start, 0.0), |p| (p.0, p.1.0));
            // The curvature at the peak says how many standard deviations a step is.
            let near = points.iter().filter(|point| (point.0 - best.0).abs() < 1.5 * step);
            let bend: f64 = near.map(|point| best.1 - point.1.0).sum();
            if bend <= 0.8 {
                return Ok(Self::of(points, best.1, step));
            }
            (start, step) = (best.0, step * (0.8 / bend.sqrt()).max(0.1));
        }
        Err(Error::Convergence("the posterior of the variance is too narrow to integrate".into()))
    }

    fn extend(
        points: &mut Vec<(f64, (f64, T))>,
        node: &mut impl FnMut(f64) -> Result<(f64, T)>,
        step: f64,
    ) -> Result<()> {
        for _ in 0..MOST_STEPS {
            let peak = |tilt: f64| {
                points.iter().map(|p| p.1.0 + tilt * p.0).fold(f64::NEG_INFINITY, f64::max)
            };
            let (place, last) = (points[points.len() - 1].0, points[points.len() - 1].1.0);
            let fallen = (peak(0.0) - last, peak(1.0) - last - place);
            if fallen.0 > DEPTH && fallen.1 > DEPTH / 2.0 {
                return Ok(());
            }
            match node(place + step) {
                Ok(next) if next.0.is_nan() || next.0 == f64::INFINITY => {
                    return Err(Error::overflow());
                }
                Ok(next) => points.push((place + step, next)),
                Err(Error::Model(_)) if fallen.0 > DEPTH / 2.0 => return Ok(()),
                Err(error) => return Err(error),
            }
        }
        Err(Error::Model(
            "the posterior is improper, or its variance is far beyond the data's scale: it does not fall \
             off at both ends. Check the prior's units, and any areas with no sampling error"
                .into(),
        ))
    }

    fn of(points: Vec<(f64, (f64, T))>, peak: f64, step: f64) -> Self {
        let first = points[0].0;
        let (logs, nodes): (Vec<_>, Vec<_>) =
            points.into_iter().map(|(_, (log, node))| ((log - peak).max(-99.0), node)).unzip();
        let total: f64 = logs.iter().map(|log| log.exp()).sum();
        // A cubic through the four nearest points, which may not rise far above them.
        let part = |index: usize| {
            let (k, t) = (index / PARTS, ((index % PARTS) as f64 + 0.5) / PARTS as f64);
            let [a, b, c, d] =
                [k.saturating_sub(1), k, k + 1, (k + 2).min(logs.len() - 1)].map(|k| logs[k]);
            let bend = t * (t - 1.0) / 6.0
                * ((2.0 - t) * (a - 2.0 * b + c) + (1.0 + t) * (b - 2.0 * c + d));
            (b + t * (c - b) + bend.min(1.0)).exp()
        };
        let sums = (0..(logs.len() - 1) * PARTS).map(part).scan(0.0, |sum, part| {
            *sum += part;
            Some(*sum)
        });
        let (shares, weights) =
            (sums.collect(), logs.iter().map(|log| log.exp() / total).collect());
        Self { first, step, weights, nodes, log_total: peak + (total * step).ln(), shares }
    }

    pub fn place(&self, index: f64) -> f64 {
        self.first + self.step * index
    }

    /// A quantile, counted in steps from the first point. It is before the last.
    pub fn quantile(&self, share: f64) -> f64 {
        let target = share * self.shares[self.shares.len() - 1];
        let part = self.shares.partition_point(|&sum| sum <= target).min(self.shares.len() - 1);
        let before = part.checked_sub(1).map_or(0.0, |part| self.shares[part]);
        (part as f64 + ((target - before) / (self.shares[part] - before)).clamp(0.0, 0.999_999))
            / PARTS as f64
    }
}
