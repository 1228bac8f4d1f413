//! M-quantile estimation (Chambers and Tzavidis 2006; Pfeffermann 2013, eqs. 6.29 and 6.30).
//!
//! The regression of order `q` weights a residual by Huber's function, and by `q` above the line and `1 - q`
//! below it. Each unit lies on the line of some order, and an area gets the line of its units' mean order.
//! Lines are fitted at a grid of orders, and everything between two is interpolated.
//!
//! An estimate is a weighted sum of the sample. Its conditional MSE is the variance of that sum plus its
//! squared bias, if each area's own line were its true mean (Chambers, Chandra and Tzavidis 2011).

use faer::{Col, ColRef, Mat};

use super::plain::Known;
use super::{Predicted, UnitModel, of_each};
use crate::diagnostics::{AreaEffect, Evidence, Examine};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::mixed::{Combinations, Fitted, product};
use crate::numeric::cholesky::inverse_root;
use crate::numeric::kernels::{add_cross_product, moments, packed_index, packed_len, robust_scale};
use crate::numeric::parallel::{map_polling, try_map_polling};
use crate::resample::Mse;
use crate::unit::clustered::{Cells, Clustered};

const MOST_STEPS: usize = 1_000;

/// The orders are 0.001, 0.01, then 0.02 to 0.98 in steps of 0.02, 0.99 and 0.999.
const ORDERS: usize = 53;
const MEDIAN: usize = ORDERS / 2;

fn order(node: usize) -> f64 {
    match node {
        0 => 0.001,
        1 => 0.01,
        2..=MEDIAN => 0.02 * (node - 1) as f64,
        _ => 1.0 - order(ORDERS - 1 - node),
    }
}

/// The regression of one order, about the data's origin.
#[derive(Clone)]
struct Line {
    beta: Col<f64>,
    scale: f64,
    /// The inverse of `X'WX`.
    inverse: Mat<f64>,
    steps: usize,
}

pub(crate) struct MQuantile {
    data: Clustered,
    huber: f64,
    adjusted: bool,
    lines: Vec<Line>,
    /// Each area's.
    orders: Vec<f64>,
}

fn weights(residuals: &[f64], q: f64, bound: f64) -> Vec<f64> {
    residuals
        .iter()
        .map(|&r| (bound / r.abs()).min(1.0) * if r > 0.0 { q } else { 1.0 - q })
        .collect()
}

fn residuals(data: &Clustered, beta: &Col<f64>) -> Vec<f64> {
    (data.matrix() * beta).iter().zip(&data.y).map(|(fitted, y)| y - fitted).collect()
}

fn cross_product(rows: &Mat<f64>, weights: &[f64]) -> Mat<f64> {
    let mut packed = vec![0.0; packed_len(rows.ncols())];
    add_cross_product(&mut packed, rows.as_ref(), Some(weights));
    Mat::from_fn(rows.ncols(), rows.ncols(), |i, j| packed[packed_index(i, j)])
}

fn check_spread(data: &Clustered) -> Result<()> {
    let mut sorted = data.y.clone();
    sorted.sort_unstable_by(f64::total_cmp);
    let problem = if sorted.len() <= data.areas() {
        "too few units in each area: none has two, so nothing tells an area's line from its unit's error"
    } else if sorted.chunk_by(|a, b| a == b).any(|tied| 2 * tied.len() >= sorted.len()) {
        "half of the units or more have the same response, so the residuals have no scale; for zeros, use `TwoPart` or `PoissonMixed`"
    } else {
        return Ok(());
    };
    Err(Error::Model(problem.into()))
}

/// The two nodes about an order, each with its share.
fn between(q: f64) -> [(usize, f64); 2] {
    let above = (1..ORDERS - 1).find(|&node| order(node) >= q).unwrap_or(ORDERS - 1);
    let share = ((q - order(above - 1)) / (order(above) - order(above - 1))).clamp(0.0, 1.0);
    [(above - 1, 1.0 - share), (above, share)]
}

impl Line {
    /// By reweighted least squares from the coefficients of a `start`. `x` is the data's times the `basis`.
    fn fit(
        data: &Clustered,
        (x, basis): (&Mat<f64>, &Mat<f64>),
        (q, huber): (f64, f64),
        mut beta: Col<f64>,
    ) -> Result<Self> {
        let mut scale = f64::NAN;
        for steps in 1..=MOST_STEPS {
            let residuals = residuals(data, &beta);
            // The median of the residuals can jump to and fro, so it is damped once it has had its time.
            let latest = robust_scale(&residuals);
            scale = if steps > 50 {
                scale + (latest - scale) * (50.0 / steps as f64).powi(3)
            } else {
                latest
            };
            if scale <= 1e-13 * beta[0].abs() {
                return Err(Error::Model(
                    "half of the units or more lie on one line, so the residuals have no scale"
                        .into(),
                ));
            }
            let weights = weights(&residuals, q, huber * scale);
            let root = inverse_root(cross_product(x, &weights).as_ref(), 0.0)
                .ok_or_else(Error::overflow)?;
            let score =
                x.transpose() * Col::from_fn(weights.len(), |row| weights[row] * residuals[row]);
            let step = &root * (root.transpose() * score);
            beta += basis * &step;
            if step.norm_l2() < 1e-8 * scale * (weights.len() as f64).sqrt()
                || (steps == MOST_STEPS && step.norm_l2() < 1e-2 * scale)
            {
                let root = basis * root;
                return Ok(Self { beta, scale, inverse: &root * root.transpose(), steps });
            }
        }
        Err(Error::Convergence(format!(
            "the M-quantile regression of order {q} does not settle, as when many responses are tied; try a larger `huber`"
        )))
    }
}

impl MQuantile {
    pub fn fit(data: Clustered, huber: f64, adjusted: bool, host: &dyn Host) -> Result<Self> {
        check_spread(&data)?;
        let basis = data.basis()?;
        let x = product(data.matrix(), basis.as_ref());
        let fit = |node: usize, start: Col<f64>| {
            Line::fit(&data, (&x, &basis), (order(node), huber), start)
        };
        let mut lines = vec![fit(MEDIAN, &basis * (x.transpose() * ColRef::from_slice(&data.y)))?];
        for distance in 1..=MEDIAN {
            let stage = crate::host::Stage::new(host, distance - 1..distance, MEDIAN);
            let ends =
                [(MEDIAN - distance, &lines[0]), (MEDIAN + distance, &lines[lines.len() - 1])];
            let mut pair =
                try_map_polling(2, |side| fit(ends[side].0, ends[side].1.beta.clone()), &stage)?;
            lines.extend(pair.pop());
            lines.splice(..0, pair);
        }
        let all = Mat::from_fn(basis.ncols(), ORDERS, |j, node| lines[node].beta[j]);
        let of_area = |area: usize| {
            let values = product(all.transpose(), data.rows(area).transpose());
            let of_unit = |(i, &y): (usize, &f64)| {
                // Lines can cross, so those that are nearest to the unit on each side are taken.
                let gaps = values.col_as_slice(i).iter().map(|value| value - y).enumerate();
                let below =
                    gaps.clone().filter(|gap| gap.1 <= 0.0).max_by(|a, b| a.1.total_cmp(&b.1));
                match (below, gaps.filter(|gap| gap.1 > 0.0).min_by(|a, b| a.1.total_cmp(&b.1))) {
                    (Some((low, under)), Some((high, over))) => {
                        (order(low) * over - order(high) * under) / (over - under)
                    }
                    (None, _) => order(0),
                    (_, None) => order(ORDERS - 1),
                }
            };
            moments(&data.y[data.range(area)].iter().enumerate().map(of_unit).collect::<Vec<_>>()).0
        };
        Ok(Self { orders: map_polling(data.areas(), of_area, host)?, data, huber, adjusted, lines })
    }

    fn beta(&self, area: Option<usize>) -> Col<f64> {
        let [low, high] = between(area.map_or(0.5, |area| self.orders[area]))
            .map(|(node, share)| &self.lines[node].beta * share);
        low + high
    }

    /// Each unit's value on its area's line.
    fn means(&self) -> Vec<f64> {
        (0..self.data.areas())
            .flat_map(|area| {
                (self.data.rows(area) * self.beta(Some(area))).iter().copied().collect::<Vec<_>>()
            })
            .collect()
    }

    /// Each unit's squared error, and their typical value. An area's line takes up one of its units' worth,
    /// so a lone unit has no residual of its own.
    fn squares(&self, means: &[f64]) -> (Vec<f64>, f64) {
        let mut squares: Vec<_> =
            self.data.y.iter().zip(means).map(|(y, mean)| (y - mean).powi(2)).collect();
        let degrees = (squares.len() - self.data.areas()) as f64;
        let typical = squares.iter().sum::<f64>() / degrees;
        for range in self.data.ranges() {
            let n = range.len() as f64;
            squares[range].iter_mut().for_each(|square| {
                *square = if n > 1.0 { *square * n / (n - 1.0) } else { typical }
            });
        }
        (squares, typical)
    }

    /// The weight of the sample's mean residual in the estimate.
    fn own_share(&self, known: &Known) -> f64 {
        if self.adjusted && known.n > 0.0 { 1.0 } else { known.fraction }
    }
}

impl UnitModel for MQuantile {
    /// That of the median line, with Huber's standard errors for independent units.
    fn fitted(&self) -> Fitted<Combinations> {
        let Line { beta, scale, steps, .. } = &self.lines[MEDIAN];
        let (residuals, bound) = (residuals(&self.data, beta), self.huber * scale);
        let (count, inside) = (
            residuals.len() as f64,
            residuals.iter().filter(|r| r.abs() <= bound).count().max(1) as f64,
        );
        let squares = residuals.iter().map(|r| r.abs().min(bound).powi(2)).sum::<f64>()
            / (count - beta.nrows() as f64);
        let root = self.data.basis().unwrap_or_else(|_| Mat::zeros(beta.nrows(), beta.nrows()))
            * (squares.sqrt() * count / inside);
        Fitted {
            coefficients: self.data.uncentred(beta.as_ref(), root.as_ref()),
            parameters: vec![("scale".into(), *scale)],
            log_likelihood: 0.0,
            iterations: *steps,
            on_boundary: false,
            warnings: vec![],
        }
    }

    fn predict(&self, population: &[Cells], host: &dyn Host) -> Result<Vec<Predicted>> {
        let predict = |cells: &Cells| {
            let known = Known::new(&self.data, &self.beta(cells.area), cells);
            let (estimate, synthetic) = (
                known.with(f64::from(self.adjusted) * known.residual),
                cells.x.row(0) * self.beta(None),
            );
            Predicted { estimate, synthetic, direct: known.direct, ..Predicted::NOTHING }
        };
        of_each(population, predict, host)
    }

    fn methods(&self) -> &'static [Mse] {
        &[Mse::Analytic]
    }

    fn formula(&self, population: &[Cells], host: &dyn Host) -> Result<Vec<f64>> {
        let (data, means) = (&self.data, self.means());
        let ((squares, typical), median) = (self.squares(&means), self.beta(None));
        let shifts = Mat::from_fn(data.areas(), median.nrows(), |area, j| {
            between(self.orders[area])
                .iter()
                .map(|&(node, share)| share * self.lines[node].beta[j])
                .sum::<f64>()
                - median[j]
        });
        let spread = shifts.transpose() * &shifts / data.areas() as f64;
        let of_node = |node: usize| {
            let Line { beta, scale, inverse, .. } = &self.lines[node];
            let weights = weights(&residuals(data, beta), order(node), self.huber * scale);
            let meat = cross_product(
                &data.x,
                &weights.iter().zip(&squares).map(|(w, e)| w * w * e).collect::<Vec<_>>(),
            );
            let towards = data.x.transpose()
                * Col::from_fn(means.len(), |row| weights[row] * (means[row] - median[0]));
            let of_area = |cells: &Cells| {
                let q = cells.area.map_or(0.5, |area| self.orders[area]);
                let share =
                    between(q).iter().filter(|part| part.0 == node).map(|part| part.1).sum::<f64>();
                if share == 0.0 {
                    return 0.0;
                }
                let (own, known) =
                    (self.beta(cells.area), Known::new(data, &self.beta(cells.area), cells));
                let sample = cells.area.map_or(Col::zeros(own.nrows()), |area| data.means(area).0);
                let row = cells.x.row(0).transpose() - sample * self.own_share(&known);
                let h = inverse * &row;
                let mut variance = h.transpose() * &meat * &h + known.unseen() * typical;
                // The area's own units weigh this much more than the regression makes them.
                let extra = (self.own_share(&known) - known.fraction) / known.n;
                for unit in cells.area.map_or(0..0, |area| data.range(area)) {
                    variance += extra
                        * (extra + 2.0 * weights[unit] * (data.x.row(unit) * &h))
                        * squares[unit];
                }
                let mut centred = own.clone();
                centred[0] -= median[0];
                let bias = h.transpose() * &towards - row.transpose() * centred;
                let unknown = if known.n > 0.0 {
                    0.0
                } else {
                    cells.x.row(0) * &spread * cells.x.row(0).transpose()
                };
                if known.fraction == 1.0 { 0.0 } else { share * (variance + bias * bias + unknown) }
            };
            population.iter().map(of_area).collect::<Vec<_>>()
        };
        let parts = map_polling(ORDERS, of_node, host)?;
        Ok((0..population.len()).map(|i| parts.iter().map(|part| part[i]).sum()).collect())
    }
}

impl Examine for MQuantile {
    fn evidence(&self, _: &dyn Host) -> Result<Evidence> {
        let (data, means, marginal) =
            (&self.data, self.means(), residuals(&self.data, &self.beta(None)));
        let conditional: Vec<_> = data.y.iter().zip(&means).map(|(y, mean)| y - mean).collect();
        let (mut evidence, scale) = (Evidence::new(means.len()), robust_scale(&conditional));
        for row in 0..means.len() {
            evidence.set(
                row,
                [
                    means[row],
                    marginal[row],
                    conditional[row],
                    conditional[row] / scale,
                    f64::NAN,
                    f64::NAN,
                ],
            );
        }
        for (area, range) in data.ranges().enumerate() {
            let effect = range.clone().map(|row| marginal[row] - conditional[row]).sum::<f64>()
                / range.len() as f64;
            evidence.effects.push(AreaEffect::plain(area, effect));
        }
        (evidence.of_areas, evidence.roots) =
            (vec![("order".into(), self.orders.clone())], vec![data.basis()?]);
        Ok(evidence)
    }
}
