//! The likelihood by adaptive Gauss-Hermite quadrature, and its derivatives by Louis's identity.
//!
//! An effect is `sigma z`. The nodes of `z` are laid about its posterior mode, at the scale of the curvature
//! there. The score is the posterior mean of the score given `z`, and the information is the posterior mean
//! of the information, less the posterior variance of that score. The score also allows for the nodes' own
//! movement, so that it is exactly the slope of what is maximised, however few they are.

use std::ops::Range;

use faer::{Col, ColRef, Mat};

use crate::error::Result;
use crate::host::{Host, Silent};
use crate::mixed::{Outcome, product};
use crate::numeric::kernels::{
    add_cross_product, column, packed_index, packed_len, sum_of, vectorised,
};
use crate::numeric::newton::Derivatives;
use crate::numeric::parallel::map_polling;
use crate::numeric::quadrature::hermite;
use crate::unit::clustered::Clustered;

/// The rows that one thread takes at a time, or a little more.
const ROWS: usize = 8_192;

/// Values of `z`, each with its probability.
pub(super) type Nodes = Vec<(f64, f64)>;

/// All but the counts. A *point* is the coefficients in the basis, and then `sigma`.
pub(super) struct Problem {
    pub outcome: Outcome,
    pub sizes: Vec<f64>,
    /// Whether those are numbers of units, and no exposures.
    pub of_units: bool,
    /// It gives the terms a mean square of 1, and makes them orthogonal.
    pub basis: Mat<f64>,
    pub x: Mat<f64>,
    ranges: Vec<Range<usize>>,
    /// The areas that are worked on together.
    pieces: Vec<Range<usize>>,
    pub prior: Nodes,
}

/// Room for one area's figures.
#[derive(Default)]
struct Area {
    eta: Vec<f64>,
    /// Each row's mean at one node after another.
    means: Vec<f64>,
    nodes: Nodes,
    /// The posterior mode, the curvature there, and each row's mean there.
    mode: (f64, f64),
    at_mode: Vec<f64>,
}

impl Problem {
    pub fn new(
        data: &Clustered,
        (outcome, sizes): (Outcome, Vec<f64>),
        basis: Mat<f64>,
        points: usize,
    ) -> Self {
        let basis = basis * (data.y.len() as f64).sqrt();
        let (ranges, mut pieces) = (data.ranges().collect::<Vec<_>>(), Vec::<Range<usize>>::new());
        for (area, range) in ranges.iter().enumerate() {
            match pieces.last_mut().filter(|piece| range.start - ranges[piece.start].start < ROWS) {
                Some(piece) => piece.end = area + 1,
                None => pieces.push(area..area + 1),
            }
        }
        Self {
            outcome,
            of_units: outcome == Outcome::Binomial || sizes.iter().all(|&size| size == 1.0),
            sizes,
            x: product(data.matrix(), basis.as_ref()),
            basis,
            ranges,
            pieces,
            prior: hermite(points),
        }
    }

    /// The logarithm of an area's likelihood, but for its constant. It leaves its posterior in `area`.
    fn integrate(
        &self,
        (y, n): (&[f64], &[f64]),
        linear: &[f64],
        sigma: f64,
        area: &mut Area,
    ) -> f64 {
        let (Area { eta, means, nodes, at_mode, mode: found }, rows, outcome) =
            (area, y.len(), self.outcome);
        means.resize(rows * self.prior.len(), 0.0);
        let (total, mut mode, mut bend) = (y.iter().sum::<f64>(), 0.0, 1.0);
        // The slope falls, so each step narrows the range in which the mode lies.
        let (mut low, mut high) = (f64::NEG_INFINITY, f64::INFINITY);
        for _ in 0..200 {
            eta.clear();
            eta.extend(linear.iter().map(|linear| linear + sigma * mode));
            outcome.to_means(eta);
            let (expected, variance) = vectorised(
                #[inline(always)]
                || {
                    (
                        sum_of(n, eta, |n, mean| n * mean),
                        sum_of(n, eta, |n, mean| n * outcome.variance(mean)),
                    )
                },
            );
            let slope = sigma * (total - expected) - mode;
            bend = 1.0 + sigma * sigma * variance;
            *(if slope > 0.0 { &mut low } else { &mut high }) = mode;
            let step = (slope / bend).clamp(-2.0 / sigma.abs(), 2.0 / sigma.abs());
            if step.is_nan() || step * step * bend < 1e-14 {
                break;
            }
            mode = if low < mode + step && mode + step < high {
                mode + step
            } else {
                low.midpoint(high)
            };
        }
        nodes.clear();
        at_mode.clone_from(eta);
        *found = (mode, bend);
        for (&(standard, weight), means) in
            self.prior.iter().zip(means.chunks_exact_mut(rows.max(1)))
        {
            let z = mode + standard / bend.sqrt();
            eta.iter_mut().zip(linear).for_each(|(eta, linear)| *eta = linear + sigma * z);
            let fit = outcome.log_likelihood((y, n), eta, means);
            nodes.push((
                z,
                if fit.is_nan() { f64::NEG_INFINITY } else { fit }
                    + weight.ln()
                    + (standard * standard - z * z) / 2.0,
            ));
        }
        let peak = nodes.iter().map(|node| node.1).fold(f64::NEG_INFINITY, f64::max);
        nodes.iter_mut().for_each(|node| node.1 = (node.1 - peak).exp());
        let sum: f64 = nodes.iter().map(|node| node.1).sum();
        nodes.iter_mut().for_each(|node| node.1 /= sum);
        peak + sum.ln() - bend.ln() / 2.0
    }

    /// What the movement of an area's nodes adds to its score: a factor for each row's terms, which goes to
    /// `factors`, and the part of `sigma`. `slopes` are the posterior means of the log-density's slope in
    /// `z`, and of that times `z`.
    #[inline(always)]
    fn movement(
        &self,
        (y, n): (&[f64], &[f64]),
        (area, sigma): (&Area, f64),
        slopes: (f64, f64),
        factors: &mut [f64],
    ) -> f64 {
        let (outcome, means, (mode, bend)) = (self.outcome, &area.at_mode, area.mode);
        let skew = |mean: f64| if outcome == Outcome::Binomial { 1.0 - 2.0 * mean } else { 1.0 };
        let variance = sum_of(n, means, |n, mean| n * outcome.variance(mean));
        let third = sum_of(n, means, |n, mean| n * outcome.variance(mean) * skew(mean));
        let residual = sum_of(y, y, |y, _| y) - sum_of(n, means, |n, mean| n * mean);
        // The slopes of the log-likelihood in the curvature, and in the mode's own slope.
        let of_bend = -(slopes.1 - mode * slopes.0 + 1.0) / (2.0 * bend);
        let of_mode = (slopes.0 + of_bend * sigma.powi(3) * third) / bend;
        for i in 0..factors.len() {
            factors[i] = sigma
                * n[i]
                * outcome.variance(means[i])
                * (of_bend * sigma * skew(means[i]) - of_mode);
        }
        of_mode * (residual - sigma * mode * variance)
            + of_bend * sigma * (2.0 * variance + sigma * third * mode)
    }

    /// Gathers a state of each piece from its areas that are not `deleted`, with their log-likelihood.
    fn over_areas<T: Send>(
        &self,
        (y, point, deleted): (&[f64], &[f64], &(dyn Fn(usize) -> bool + Sync)),
        begin: impl Fn() -> T + Sync,
        visit: impl Fn(&mut T, Range<usize>, &Area) + Sync,
        host: &dyn Host,
    ) -> Result<(f64, Vec<T>)> {
        let (beta, sigma) = (ColRef::from_slice(&point[..self.x.ncols()]), point[self.x.ncols()]);
        let piece = |index: usize| {
            let (areas, mut state, mut area, mut sum) =
                (self.pieces[index].clone(), begin(), Area::default(), 0.0);
            let (first, end) = (self.ranges[areas.start].start, self.ranges[areas.end - 1].end);
            let linear = product(self.x.subrows(first, end - first), beta.as_mat());
            for range in areas.filter(|&area| !deleted(area)).map(|area| self.ranges[area].clone())
            {
                let linear = &linear.col_as_slice(0)[range.start - first..range.end - first];
                sum += self.integrate(
                    (&y[range.clone()], &self.sizes[range.clone()]),
                    linear,
                    sigma,
                    &mut area,
                );
                visit(&mut state, range, &area);
            }
            (sum, state)
        };
        let found = if self.pieces.len() == 1 {
            vec![piece(0)]
        } else {
            map_polling(self.pieces.len(), piece, host)?
        };
        host.poll().map(|()| {
            (
                found.iter().map(|piece| piece.0).sum(),
                found.into_iter().map(|piece| piece.1).collect(),
            )
        })
    }

    /// Less the log-likelihood. It is infinite where that has no value.
    pub fn value(&self, y: &[f64], point: &[f64], deleted: &(dyn Fn(usize) -> bool + Sync)) -> f64 {
        let found = self.over_areas((y, point, deleted), || (), |_, _, _| (), &Silent);
        found.ok().map(|found| -found.0).filter(|value| value.is_finite()).unwrap_or(f64::INFINITY)
    }

    pub fn posteriors(&self, y: &[f64], point: &[f64], host: &dyn Host) -> Result<Vec<Nodes>> {
        let keep = |all: &mut Vec<Nodes>, _, area: &Area| all.push(area.nodes.clone());
        Ok(self.over_areas((y, point, &|_| false), Vec::new, keep, host)?.1.concat())
    }

    pub fn derivatives(
        &self,
        y: &[f64],
        point: &[f64],
        deleted: &(dyn Fn(usize) -> bool + Sync),
        host: &dyn Host,
    ) -> Result<Derivatives> {
        let (last, outcome, sigma) = (self.x.ncols(), self.outcome, point[self.x.ncols()]);
        let visit = |(gradient, packed): &mut (Col<f64>, Vec<f64>),
                     range: Range<usize>,
                     area: &Area| {
            let (x, y, n) = (
                self.x.subrows(range.start, range.len()),
                &y[range.clone()],
                &self.sizes[range.clone()],
            );
            let nodes = area
                .nodes
                .iter()
                .zip(area.means.chunks_exact(y.len()))
                .filter(|node| node.0.1 > 1e-18);
            // Each row's variance, averaged over the nodes, and the same times `z`.
            let (mut variances, mut tilted, mut residuals) =
                (vec![0.0; y.len()], vec![0.0; y.len()], vec![0.0; y.len()]);
            let (mut scores, mut weights) =
                (Mat::zeros(nodes.clone().count(), last + 1), Vec::new());
            vectorised(
                #[inline(always)]
                || {
                    let mut slopes = (0.0, 0.0);
                    for (k, (&(z, weight), means)) in nodes.enumerate() {
                        for i in 0..y.len() {
                            let variance = weight * n[i] * outcome.variance(means[i]);
                            (variances[i], tilted[i], residuals[i]) = (
                                variances[i] + variance,
                                tilted[i] + z * variance,
                                y[i] - n[i] * means[i],
                            );
                        }
                        for j in 0..last {
                            scores[(k, j)] = sum_of(column(x, j), &residuals, |x, r| x * r);
                        }
                        let residual = sum_of(&residuals, &residuals, |r, _| r);
                        scores[(k, last)] = z * residual;
                        let slope = weight * (sigma * residual - z);
                        slopes = (slopes.0 + slope, slopes.1 + z * slope);
                        packed[packed_index(last, last)] +=
                            weight * z * z * sum_of(n, means, |n, mean| n * outcome.variance(mean));
                        weights.push(-weight);
                    }
                    gradient[last] -= self.movement((y, n), (area, sigma), slopes, &mut residuals);
                    for j in 0..last {
                        gradient[j] -= sum_of(column(x, j), &residuals, |x, factor| x * factor);
                        packed[packed_index(last, j)] +=
                            sum_of(column(x, j), &tilted, |x, t| x * t);
                    }
                },
            );
            for j in 0..=last {
                let mean =
                    -sum_of(scores.col_as_slice(j), &weights, |score, weight| score * weight);
                scores.col_as_slice_mut(j).iter_mut().for_each(|score| *score -= mean);
                gradient[j] -= mean;
            }
            add_cross_product(packed, x, Some(&variances));
            add_cross_product(packed, scores.as_ref(), Some(&weights));
        };
        let begin = || (Col::zeros(last + 1), vec![0.0; packed_len(last + 1)]);
        let (value, pieces) = self.over_areas((y, point, deleted), begin, visit, host)?;
        let gradient = (0..=last).map(|j| pieces.iter().map(|piece| piece.0[j]).sum()).collect();
        let hessian = Mat::from_fn(last + 1, last + 1, |i, j| {
            pieces.iter().map(|piece| piece.1[packed_index(i, j)]).sum()
        });
        Ok(Derivatives { value: -value, gradient, hessian, flat: 1e-12 })
    }
}
