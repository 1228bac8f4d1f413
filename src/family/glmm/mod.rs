//! The logistic and the Poisson model with a normal area effect (Jiang and Lahiri 2001; Pfeffermann 2013,
//! section 5.2.3), by maximum likelihood.
//!
//! The empirical best estimate is the posterior mean, over the effect, of the population's mean.

mod likelihood;

use std::sync::Arc;

use faer::{Col, ColRef, Mat, MatRef, Side};
use likelihood::{Nodes, Problem};

use super::{Predicted, Shared, UnitModel, of_each, unsampled};
use crate::diagnostics::{Cluster, Evidence, Examine, Replicates, Statistic, effects_test};
use crate::error::{Error, Result, Warning, quoted};
use crate::host::{Host, Silent, Stage};
use crate::mixed::{Combinations, Fitted, Likelihood, Outcome, product};
use crate::numeric::cholesky::inverse_root;
use crate::numeric::newton::{Derivatives, newton_minimum};
use crate::numeric::random::{Seed, Stream};
use crate::resample::{Mse, Range};
use crate::unit::clustered::{Cells, Clustered};

/// Of the effects on log-odds, and on log-rates, whose mean grows with the exponential of its square.
const LARGEST_SD: (f64, f64) = (30.0, 4.0);

#[derive(Clone)]
pub(crate) struct Glmm {
    data: Clustered,
    problem: Arc<Problem>,
    /// The coefficients in the problem's basis, and then the effects' standard deviation.
    point: Vec<f64>,
    /// About the data's origin, with a root of their covariance matrix.
    beta: Col<f64>,
    root: Mat<f64>,
    /// The posterior of each area's standardised effect.
    nodes: Vec<Nodes>,
    log_likelihood: f64,
    iterations: usize,
}

impl Glmm {
    /// Each row's count is out of its size.
    pub fn fit(
        data: Clustered,
        (outcome, sizes): (Outcome, Vec<f64>),
        points: usize,
        host: &dyn Host,
    ) -> Result<Self> {
        let (basis, (total, size)) =
            (data.basis()?, (data.y.iter().sum::<f64>(), sizes.iter().sum::<f64>()));
        let pure = |range: std::ops::Range<usize>| {
            let count: f64 = data.y[range.clone()].iter().sum();
            count == 0.0 || count == sizes[range].iter().sum::<f64>()
        };
        if total == 0.0 || (outcome == Outcome::Binomial && total == size) {
            return Err(Error::Model(
                "the response is all zeros or all successes, so there is no rate to model".into(),
            ));
        } else if outcome == Outcome::Binomial && data.ranges().all(pure) {
            let problem = "no area has both a success and a failure, so the area variance cannot be estimated";
            return Err(Error::Model(problem.into()));
        }
        let problem = Arc::new(Problem::new(&data, (outcome, sizes), basis, points));
        let mut start = vec![0.0; data.terms.len() + 1];
        (start[0], start[data.terms.len()]) = (outcome.link(total / size), 0.5);
        let mut fit = Self::maximise(data, problem, start, &|_| false, host)?;
        fit.check_separation()?;
        fit.check_variance()?;
        let (hessian, last) = (
            fit.problem.derivatives(&fit.data.y, &fit.point, &|_| false, host)?.hessian,
            fit.beta.nrows(),
        );
        let order = last + usize::from(fit.sd() > 0.0);
        let root = inverse_root(hessian.submatrix(0, 0, order, order), 0.0).ok_or_else(|| {
            Error::Convergence("the likelihood is flat at its maximum; try more `quadrature_points`, or fewer terms".into())
        })?;
        fit.root = &fit.problem.basis * root.subrows(0, last);
        Ok(fit)
    }

    /// To other counts, or without some areas. If those have no finite coefficients, it gives their limit.
    pub(super) fn refit(
        &self,
        y: Vec<f64>,
        deleted: &(dyn Fn(usize) -> bool + Sync),
    ) -> Result<Self> {
        let mut start = self.point.clone();
        start[self.beta.nrows()] = self.sd().max(0.2);
        Self::maximise(
            self.data.with_response(y),
            Arc::clone(&self.problem),
            start,
            deleted,
            &Silent,
        )
    }

    fn maximise(
        data: Clustered,
        problem: Arc<Problem>,
        start: Vec<f64>,
        deleted: &(dyn Fn(usize) -> bool + Sync),
        host: &dyn Host,
    ) -> Result<Self> {
        let (value, last) =
            (|point: &[f64]| problem.value(&data.y, point, deleted), data.terms.len());
        let quick = newton_minimum(
            value,
            |point| problem.derivatives(&data.y, point, deleted, host),
            start.clone(),
        );
        // Where the quadrature is coarse, Louis's information can be too far from the curvature.
        let (mut point, iterations) = match quick {
            Err(Error::Convergence(_)) => {
                let (mut steps, host) = (vec![], &Stage::new(host, 0..0, 1));
                newton_minimum(
                    value,
                    |point| Derivatives::of(&value, point, &mut steps, host),
                    start,
                )
            }
            found => found,
        }?;
        let (mut least, inside) = (value(&point), std::mem::take(&mut point[last]).abs());
        match value(&point) {
            edge if edge < least + 1e-7 => least = edge,
            _ => point[last] = inside,
        }
        let (beta, nodes) = (
            &problem.basis * ColRef::from_slice(&point[..last]),
            problem.posteriors(&data.y, &point, host)?,
        );
        Ok(Self {
            data,
            problem,
            point,
            beta,
            root: Mat::new(),
            nodes,
            log_likelihood: -least,
            iterations,
        })
    }

    fn check_variance(&self) -> Result<()> {
        match self.sd() <= if self.problem.outcome == Outcome::Binomial { LARGEST_SD.0 } else { LARGEST_SD.1 } {
            true => Ok(()),
            false => Err(Error::Model(
                "the area variance is as good as infinite: the areas all but separate the responses, or a few have all the events. Use a Bayesian model".into(),
            )),
        }
    }

    /// Coefficients are infinite in a direction where the rows' variances have all but vanished.
    fn check_separation(&self) -> Result<()> {
        let (rows, x) = (self.working(), &self.problem.x);
        let weighted = Mat::from_fn(x.nrows(), x.ncols(), |i, j| rows[i].1 * x[(i, j)]);
        let axes = product(x.transpose(), weighted.as_ref())
            .self_adjoint_eigen(Side::Lower)
            .map_err(|_| Error::overflow())?;
        let flat = (0..x.ncols()).filter(|&k| axes.S()[k] < 1e-5).count();
        if flat == 0 {
            return Ok(());
        }
        // Of those directions, the one in which the search has gone.
        let directions = axes.U().subcols(0, flat);
        let gone = &self.problem.basis
            * (directions
                * (directions.transpose() * ColRef::from_slice(&self.point[..x.ncols()])));
        let sizes: Vec<_> =
            (1..x.ncols()).map(|j| gone[j].abs() * self.data.x.col(j).norm_l2()).collect();
        let largest = sizes.iter().copied().fold(0.0, f64::max);
        let terms: Vec<_> = self.data.terms[1..]
            .iter()
            .zip(&sizes)
            .filter(|term| *term.1 > 0.2 * largest)
            .map(|term| term.0)
            .collect();
        Err(Error::Model(format!(
            "separation: {} picks out rows that are all zeros or all successes, so a coefficient is infinite. \
             Remove it or combine its levels, or use a Bayesian model",
            quoted(&terms)
        )))
    }

    pub(super) fn sd(&self) -> f64 {
        self.point[self.beta.nrows()]
    }

    pub(super) fn root(&self) -> MatRef<'_, f64> {
        self.root.as_ref()
    }

    fn effect(&self, area: usize) -> f64 {
        self.sd() * self.nodes[area].iter().map(|(z, weight)| z * weight).sum::<f64>()
    }

    /// Each row's mean and variance, at its area's predicted effect.
    fn working(&self) -> Vec<(f64, f64)> {
        let (linear, Problem { outcome, sizes, .. }) =
            (self.data.matrix() * &self.beta, &*self.problem);
        let of_area = |(area, range): (usize, std::ops::Range<usize>)| {
            let (effect, linear) = (self.effect(area), &linear);
            range
                .map(move |row| (row, outcome.mean(linear[row] + effect)))
                .map(|(row, mean)| (sizes[row] * mean, sizes[row] * outcome.variance(mean)))
        };
        self.data.ranges().enumerate().flat_map(of_area).collect()
    }

    /// Each cell's, at an effect.
    pub(super) fn means(&self, cells: &Cells, effect: f64) -> Vec<f64> {
        let mut values: Vec<_> =
            (&cells.x * &self.beta).iter().map(|linear| linear + effect).collect();
        self.problem.outcome.to_means(&mut values);
        values
    }

    /// Visits the values of an area's effect, each with its probability and the cells' means.
    pub(super) fn over_effects(
        &self,
        cells: &Cells,
        area: Option<usize>,
        mut visit: impl FnMut(f64, &[f64]),
    ) {
        let (linear, mut means) = (&cells.x * &self.beta, Vec::new());
        for &(z, weight) in area
            .map_or(&self.problem.prior, |area| &self.nodes[area])
            .iter()
            .filter(|node| node.1 > 0.0)
        {
            means.clear();
            means.extend(linear.iter().map(|linear| linear + self.sd() * z));
            self.problem.outcome.to_means(&mut means);
            visit(weight, &means);
        }
    }

    /// Each area's effect, and each row's count.
    pub(super) fn draw_sample(&self, stream: &mut Stream) -> (Vec<f64>, Vec<f64>) {
        let effects: Vec<_> = (0..self.data.areas()).map(|_| self.sd() * stream.normal()).collect();
        let (linear, Problem { outcome, sizes, .. }) =
            (self.data.matrix() * &self.beta, &*self.problem);
        let rows = self
            .data
            .ranges()
            .zip(&effects)
            .flat_map(|(range, effect)| range.map(move |row| (row, effect)));
        let counts = rows
            .map(|(row, effect)| {
                outcome.count(sizes[row], outcome.mean(linear[row] + effect), stream)
            })
            .collect();
        (effects, counts)
    }

    /// The part of a population that is its sample. An exposure need not be a part of the population's.
    fn sample_of(&self, cells: &Cells) -> Option<Cells> {
        let Problem { sizes, of_units, .. } = &*self.problem;
        self.data
            .sample_of(cells, |row| sizes[row])
            .filter(|sample| *of_units && sample.size() > 0.0)
    }

    /// The mean of all the cells, and its mean squared distance from their actual one.
    fn posterior(&self, cells: &Cells, area: Option<usize>) -> (f64, f64) {
        let (outcome, size) = (self.problem.outcome, cells.size());
        // At each value of the effect: the sample's part of the actual mean's error, and of its variance.
        let mut known = Vec::new();
        if let Some(sample) = area.and(self.sample_of(cells)) {
            let (share, total) = (sample.size() / size, self.data.total(area));
            self.over_effects(&sample, area, |_, means| {
                let (mean, variance) = sample.spread(outcome, means);
                known.push((total / size - share * mean, share * share * variance));
            });
        }
        let (mut nodes, mut known) = (Vec::new(), known.into_iter());
        self.over_effects(cells, area, |weight, means| {
            let ((mean, variance), (error, seen)) =
                (cells.spread(outcome, means), known.next().unwrap_or_default());
            nodes.push((weight, mean, mean + error, (variance - seen).max(0.0)));
        });
        let estimate: f64 = nodes.iter().map(|node| node.0 * node.1).sum();
        (
            estimate,
            nodes
                .iter()
                .map(|(weight, _, actual, chance)| weight * ((actual - estimate).powi(2) + chance))
                .sum(),
        )
    }
}

impl UnitModel for Glmm {
    fn fitted(&self) -> Fitted<Combinations> {
        let (Problem { outcome, sizes, .. }, on_boundary) = (&*self.problem, self.sd() == 0.0);
        let constant = self
            .data
            .y
            .iter()
            .zip(sizes)
            .filter(|row| *row.1 != 1.0 || *row.0 > 1.0)
            .map(|(&y, &n)| outcome.constant(y, n));
        Fitted {
            coefficients: self.data.uncentred(self.beta.as_ref(), self.root.as_ref()),
            parameters: vec![("area_variance".into(), self.sd().powi(2))],
            log_likelihood: self.log_likelihood + constant.sum::<f64>(),
            iterations: self.iterations,
            on_boundary,
            warnings: on_boundary.then_some(Warning::ZeroAreaVariance).into_iter().collect(),
        }
    }

    fn predict(&self, population: &[Cells], host: &dyn Host) -> Result<Vec<Predicted>> {
        let predict = |cells: &Cells| {
            let ((estimate, variance), range) = (
                self.posterior(cells, cells.area),
                cells.area.map_or(0..0, |area| self.data.range(area)),
            );
            let direct = self.data.y[range.clone()].iter().sum::<f64>()
                / self.problem.sizes[range].iter().sum::<f64>();
            // Only the first fit's synthetic values are shown.
            let synthetic =
                if self.root.ncols() > 0 { self.posterior(cells, None).0 } else { f64::NAN };
            Predicted { estimate, variance, synthetic, shrinkage: f64::NAN, direct }
        };
        of_each(population, predict, host)
    }

    fn methods(&self) -> &'static [Mse] {
        &[Mse::Bootstrap, Mse::DoubleBootstrap, Mse::Jackknife]
    }

    fn replicate(&self, population: &[Cells], seed: Seed) -> Result<(Shared, Vec<f64>)> {
        let (outcome, stream) = (self.problem.outcome, &mut seed.stream());
        let (effects, counts) = self.draw_sample(stream);
        let fit = self.refit(counts, &|_| false)?;
        fit.check_variance()?;
        let truth = |cells: &Cells| {
            let effect =
                cells.area.map_or_else(|| self.sd() * stream.normal(), |area| effects[area]);
            let spread =
                |cells: &Cells| (cells.spread(outcome, &self.means(cells, effect)), cells.size());
            let Some(sample) = self.sample_of(cells) else {
                return outcome.realised(cells.size(), spread(cells).0, stream);
            };
            let ((mean, variance), rest) =
                (unsampled(spread(cells), spread(&sample)), cells.size() - sample.size());
            let drawn =
                outcome.realised(rest, (mean.min(self.range().bounds().1), variance), stream);
            (fit.data.total(cells.area) + rest * drawn) / cells.size()
        };
        let truths = population.iter().map(truth).collect();
        Ok((Arc::new(fit), truths))
    }

    fn without(&self, deleted: &dyn Fn(usize) -> bool) -> Result<Shared> {
        let deleted: Vec<_> = (0..self.data.areas()).map(deleted).collect();
        Ok(Arc::new(self.refit(self.data.y.clone(), &|area| deleted[area])?))
    }

    fn range(&self) -> Range {
        if self.problem.outcome == Outcome::Binomial { Range::Proportion } else { Range::Rate }
    }
}

/// That of the linear model which approximates this one at the predicted effects, on the scale of the link.
impl Examine for Glmm {
    fn evidence(&self, host: &dyn Host) -> Result<Evidence> {
        let (data, working, linear) = (&self.data, self.working(), self.data.matrix() * &self.beta);
        let cluster = |area: usize| {
            let (used, effect): (Vec<_>, _) = (
                data.range(area).filter(|&row| working[row].1 > 1e-200).collect(),
                self.effect(area),
            );
            let x = Mat::from_fn(used.len(), data.terms.len(), |i, j| data.x[(used[i], j)]);
            let mut values = product(x.as_ref(), self.root.as_ref());
            let residual = |row: usize| effect + (data.y[row] - working[row].0) / working[row].1;
            values.resize_with(used.len(), self.root.ncols() + 1, |i, _| residual(used[i]));
            let rows =
                used.iter().map(|&row| (row, linear[row], working[row].1.sqrt().recip())).collect();
            let loadings = Mat::full(used.len(), 1, self.sd());
            (!used.is_empty()).then_some(Cluster {
                area,
                effect,
                rows,
                values,
                loadings,
                subareas: vec![],
            })
        };
        let mut evidence = Evidence::of_clusters((data.y.len(), data.areas()), cluster, host)?;
        evidence.set_response(data.y.iter().copied());
        (evidence.fitness.discrete, evidence.fitness.likelihood) = (true, Some(Likelihood::Full));
        evidence.roots = vec![self.root.clone()];
        Ok(evidence)
    }

    /// On the areas' totals, whose variances are those of the regression with no effects.
    fn test_effects(&self, replicates: Replicates, host: &dyn Host) -> Result<Option<Statistic>> {
        let mut start = self.point.clone();
        start[self.beta.nrows()] = 0.0;
        let fixed = |point: &[f64]| {
            let mut found = self.problem.derivatives(&self.data.y, point, &|_| false, host)?;
            let last = point.len() - 1;
            found.hessian.row_mut(last).fill(0.0);
            found.hessian.col_mut(last).fill(0.0);
            (found.gradient[last], found.hessian[(last, last)]) = (0.0, 1.0);
            Ok(found)
        };
        let point = newton_minimum(
            |point| self.problem.value(&self.data.y, point, &|_| false),
            fixed,
            start,
        )?
        .0;
        let null = Self {
            beta: &self.problem.basis * ColRef::from_slice(&point[..point.len() - 1]),
            point,
            ..self.clone()
        };
        let (working, x) = (null.working(), &self.problem.x);
        let sds: Vec<_> = working.iter().map(|row| row.1.sqrt().max(1e-150)).collect();
        let standardised = |y: &[f64]| {
            (0..y.len()).map(|row| (y[row] - working[row].0) / sds[row]).collect::<Vec<_>>()
        };
        let statistic = |residuals: ColRef<f64>| {
            let of_area = |range: std::ops::Range<usize>| {
                range.clone().map(|row| sds[row] * residuals[row]).sum::<f64>().powi(2)
                    / range.map(|row| sds[row].powi(2)).sum::<f64>()
            };
            self.data.ranges().map(of_area).sum()
        };
        let weighted = Mat::from_fn(x.nrows(), x.ncols(), |i, j| sds[i] * x[(i, j)]);
        let draw = |stream: &mut Stream| standardised(&null.draw_sample(stream).1);
        effects_test((&standardised(&self.data.y), weighted), (draw, statistic), replicates, host)
            .map(Some)
    }
}
