//! The second-order MSE of any of these models (Datta and Lahiri 2000; Singh, Shukla and Kundu 2005).
//!
//! ```text
//! mse = g1 + g2 + g3 - bias(g1),     bias(g1) = tr(g1'' I^-1) / 2 + b' g1' = -g3 + g4 + b' g1'
//! ```
//!
//! `I` is the expected information of the parameters, and `b` their bias under maximum likelihood.
//! `g4` is for spatial models alone: in an autoregression in time, the bias of the parameters all but
//! cancels it. The derivatives are finite differences.
//!
//! `I` and `g3` are means over the data of quadratic forms. So they are sums over *probes*: residuals
//! whose outer products add up to `V`. Independent areas can share their probes, and so need few.
//! Spatial ones need one for each row and each area or, if that is many, take random ones. Their error
//! is then about a tenth of `g3`, which is itself of the order of the MSE over the number of areas.

use std::ops::Range;

use faer::Mat;

use super::covariance::{Covariance, Parts};
use super::{Model, least_squares};
use crate::error::{Error, Result};
use crate::host::{Host, Stage};
use crate::mixed::{Likelihood, product};
use crate::numeric::cholesky::{invert, ordered_factor};
use crate::numeric::kernels::{add, packed_index, packed_len};
use crate::numeric::parallel::{map_polling, pieces, try_map_polling};
use crate::numeric::random::Seed;
use crate::resample::Uncertainty;

/// The most probes that are exact, and the number of random ones.
const PROBES: (usize, usize) = (1_200, 192);

/// The probes that are worked on together.
const BATCH: usize = 16;

/// The covariances a little way to each side of the estimates.
struct Pair<'a> {
    sides: [Covariance<'a>; 2],
    /// In multiples of the direction.
    step: f64,
}

impl Pair<'_> {
    fn slope(&self, function: impl Fn(&Covariance) -> Mat<f64>) -> Mat<f64> {
        (function(&self.sides[0]) - function(&self.sides[1])) / (2.0 * self.step)
    }
}

impl Model {
    /// The direction is in multiples of the parameters' scales. The step is shortened if it must be.
    fn pair(&self, direction: &[f64], mut step: f64) -> Result<Pair<'_>> {
        let scales = self.data.structure.scales(&self.values);
        for _ in 0..6 {
            let side = |sign: f64| {
                let moves = self.values.iter().zip(direction.iter().zip(&scales));
                self.data.covariance(
                    &moves.map(|(v, (d, s))| v + sign * step * d * s).collect::<Vec<_>>(),
                )
            };
            if let (Some(up), Some(down)) = (side(1.0), side(-1.0)) {
                return Ok(Pair { sides: [up, down], step });
            }
            step /= 30.0;
        }
        Err(Error::Model("the MSE has no formula at these estimates; use mse=\"bootstrap\"".into()))
    }

    /// The sum of `work` over all batches of probes.
    fn over_probes(
        &self,
        base: &Covariance,
        work: impl Fn(&Mat<f64>) -> Vec<f64> + Sync,
        host: &dyn Host,
    ) -> Result<Vec<f64>> {
        let (rows, size) = (self.y.len(), self.data.structure.size());
        let (areas, spatial) = (rows / size, self.data.structure.graph.is_some());
        let random = spatial && areas + rows > PROBES.0;
        let count = if random {
            PROBES.1
        } else if spatial {
            areas + rows
        } else {
            size
        };
        let standard = |len: usize, first: usize, probes: &Range<usize>| {
            let mut values = Mat::zeros(len, probes.len());
            for (j, probe) in probes.clone().enumerate() {
                let mut stream = Seed::new(first as u64).child(probe).stream();
                for (i, value) in values.col_as_slice_mut(j).iter_mut().enumerate() {
                    *value = match (random, spatial) {
                        (true, _) => stream.sign() / (count as f64).sqrt(),
                        (_, true) => f64::from(first + i == probe),
                        _ => f64::from(i % size == probe),
                    };
                }
            }
            values
        };
        let (batches, mut sums): (Vec<_>, Vec<f64>) = (pieces(0..count, BATCH).collect(), vec![]);
        let of_batch = |batch: usize| {
            let (of_areas, of_rows) =
                (standard(areas, 0, &batches[batch]), standard(rows, areas, &batches[batch]));
            work(&base.correlate(Parts::Both, of_areas.as_ref(), of_rows.as_ref()))
        };
        for terms in map_polling(batches.len(), of_batch, host)? {
            sums.resize(terms.len(), 0.0);
            add(&mut sums, &terms);
        }
        Ok(sums)
    }

    /// Changes of the parameters whose outer products add up to `I^-1`. A parameter that the data say
    /// next to nothing of, as a correlation of effects with no variance, is taken as known.
    fn standard_errors(&self, base: &Covariance, host: &dyn Host) -> Result<Vec<Vec<f64>>> {
        let len = self.values.len();
        let axis =
            |a: usize| self.pair(&(0..len).map(|b| f64::from(a == b)).collect::<Vec<_>>(), 1e-4);
        let pairs = try_map_polling(len, axis, &Stage::new(host, 0..1, 3))?;
        let information = |probes: &Mat<f64>| {
            let slopes: Vec<_> = pairs
                .iter()
                .map(|pair| pair.slope(|v| v.solve(probes.as_ref()).weighted))
                .collect();
            let mut entries = Vec::with_capacity(packed_len(len));
            for (a, slope) in slopes.iter().enumerate() {
                let multiplied = base.multiply(slope.as_ref());
                let dot = |other: &Mat<f64>| {
                    (0..other.ncols())
                        .map(|j| other.col(j).transpose() * multiplied.col(j))
                        .sum::<f64>()
                };
                entries.extend(slopes[..=a].iter().map(|other| dot(other) / 2.0));
            }
            entries
        };
        let information = self.over_probes(base, information, &Stage::new(host, 1..3, 3))?;
        let mut factor = ordered_factor(&information, len, |j| {
            1e-2f64.max(1e-8 * information[packed_index(j, j)])
        });
        let (known, estimated): (Vec<_>, Vec<_>) = (0..len).partition(|&j| factor[(j, j)] == 0.0);
        known.iter().for_each(|&j| factor[(j, j)] = 1.0);
        invert(&mut factor);
        Ok(estimated.iter().map(|&j| factor.col_as_slice(j).to_vec()).collect())
    }

    /// For every row, in the units of the fit.
    pub(super) fn second_order_mse(&self, host: &dyn Host) -> Result<Uncertainty> {
        let (base, x) = (self.covariance(), self.data.x.as_ref());
        let contrasts = x - base.effects(&base.solve(x));
        let (loadings, g1) = (product(contrasts.as_ref(), self.root.as_ref()), base.variances());

        let directions = self.standard_errors(&base, &Stage::new(host, 0..1, 3))?;
        let along = |d: usize| {
            let longest = directions[d].iter().fold(1.0, |most, step| step.abs().max(most));
            let pair = self.pair(&directions[d], 0.01 / longest)?;
            let [up, down] = pair.sides.each_ref().map(Covariance::variances);
            let log_information =
                |side| least_squares(side, x, &self.y).map_or(f64::NAN, |fit| fit.log_information);
            let bias = match self.data.likelihood {
                Likelihood::Restricted => 0.0,
                Likelihood::Full => {
                    (log_information(&pair.sides[0]) - log_information(&pair.sides[1]))
                        / (4.0 * pair.step)
                }
            };
            let bend = |i: usize| (up[i] + down[i] - 2.0 * g1[i]) / (2.0 * pair.step * pair.step);
            let terms: Vec<_> = (0..g1.len())
                .map(|i| (bend(i), bias * (up[i] - down[i]) / (2.0 * pair.step)))
                .collect();
            Ok((pair, terms))
        };
        let (pairs, terms): (Vec<_>, Vec<_>) =
            try_map_polling(directions.len(), along, &Stage::new(host, 1..2, 3))?
                .into_iter()
                .unzip();
        let g3 = |probes: &Mat<f64>| {
            let mut squares = vec![0.0; probes.nrows()];
            for slopes in
                pairs.iter().map(|pair| pair.slope(|v| v.effects(&v.solve(probes.as_ref()))))
            {
                slopes.col_iter().for_each(|slopes| {
                    squares.iter_mut().zip(slopes.iter()).for_each(|(sum, s)| *sum += s * s)
                });
            }
            squares
        };
        let g3 = self.over_probes(&base, g3, &Stage::new(host, 2..3, 3))?;

        let of_row = |i: usize| {
            let (bend, bias) = terms
                .iter()
                .fold((0.0, 0.0), |sums, terms| (sums.0 + terms[i].0, sums.1 + terms[i].1));
            let bend = if self.data.structure.graph.is_some() { bend } else { -g3[i] };
            let (known, correction) = (g1[i].max(0.0) + g3[i], bend + g3[i] + bias);
            // Near a variance of zero `g4` is no longer small, and means nothing.
            let rounding = 1e-9 * (1.0 + known);
            let fallback = (bend + g3[i]).abs().max(correction) > known + rounding;
            let effects = if fallback { known } else { (known - correction).max(0.0) };
            (effects + loadings.row(i).squared_norm_l2() + g3[i], fallback)
        };
        let (mse, fallback) = (0..g1.len()).map(of_row).unzip();
        Ok(Uncertainty { mse, fallback, interval: None })
    }
}
