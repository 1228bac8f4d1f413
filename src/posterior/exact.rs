//! The Fay-Herriot and the nested-error model, by quadrature (Rao 2003, section 6).
//!
//! The coefficients have a flat prior. Given the variances, they and every area's value are normal, as
//! the best linear predictor describes them. So the posterior is a mixture over the area variance or, with
//! units, over its ratio to the unit variance, inside which the unit variance is integrated.

use faer::{Col, Mat};

use super::chains::{Settings, sample};
use super::grid::Grid;
use super::marginal::{Marginal, Mixture};
use super::predictive::Point;
use super::prior::Prior;
use super::{Parameters, Posterior};
use crate::area::Areas;
use crate::error::Result;
use crate::host::Host;
use crate::mixed::{Likelihood, Regression};
use crate::moments::Products;
use crate::numeric::random::{Seed, Stream};
use crate::unit::clustered::{Cells, Clustered};
use crate::unit::nested_error;

/// The fit at one area variance or ratio.
struct Node {
    variance: f64,
    beta: Col<f64>,
    /// Of the coefficients' covariance matrix, at a unit variance of 1.
    root: Mat<f64>,
    /// The logarithm of the unit variance, if that is not known.
    scale: Option<Grid<()>>,
}

impl Node {
    /// Unit variances, each with its probability.
    fn scales(&self) -> Vec<(f64, f64)> {
        let Some(grid) = &self.scale else { return vec![(1.0, 1.0)] };
        grid.weights
            .iter()
            .zip(0..)
            .map(|(&weight, k)| (grid.place(f64::from(k)).exp(), weight))
            .collect()
    }
}

pub(crate) struct Exact {
    data: Clustered,
    /// Of each area's mean, in multiples of `unit` or of the unit variance.
    noise: Vec<f64>,
    /// The variance that is 1 inside.
    unit: f64,
    nodes: Vec<Node>,
    /// At each node, with the unit variances there.
    weights: Vec<(f64, Vec<(f64, f64)>)>,
    /// Whether each area has its own matching prior.
    matched: bool,
    /// The draws go on with the coefficients about the origin, the variance or ratio, and the unit
    /// variance.
    parameters: Parameters,
}

/// A regression, and what a posterior needs to know of its data.
struct Problem<'a> {
    regression: Regression<'a>,
    noise: Vec<f64>,
    unit: f64,
    /// The rows, if their variance is not known.
    rows: Option<f64>,
    /// Those of the differences between areas.
    degrees: f64,
}

impl Exact {
    /// `data` has a row for each of the `areas` that is sampled, and an area for each.
    pub fn fay_herriot(
        data: Clustered,
        noise: Vec<f64>,
        prior: Prior,
        settings: Settings,
        host: &dyn Host,
    ) -> Result<Self> {
        let covariates = (1..data.x.ncols()).map(|j| data.x.col_as_slice(j).to_vec()).collect();
        data.basis()?;
        let sampling_variance = noise.iter().copied().map(Some).collect();
        let areas = Areas { covariates, direct: data.y.clone(), sampling_variance };
        let (regression, unit) = areas.regression(&data.terms, host)?;
        let (noise, degrees) =
            (regression.noise().to_vec(), (data.y.len() - data.terms.len()) as f64);
        Self::new(
            data,
            Problem { regression, noise, unit, rows: None, degrees },
            prior,
            settings,
            host,
        )
    }

    pub fn nested_error(
        data: Clustered,
        prior: Prior,
        settings: Settings,
        host: &dyn Host,
    ) -> Result<Self> {
        data.basis()?;
        let (regression, degrees) =
            nested_error::regression(&data.moments(Products::Pooled), &data.terms, host)?;
        let (noise, rows) = (regression.noise().to_vec(), Some(data.y.len() as f64));
        Self::new(
            data,
            Problem { regression, noise, unit: 1.0, rows, degrees },
            prior,
            settings,
            host,
        )
    }

    fn new(
        data: Clustered,
        problem: Problem,
        prior: Prior,
        settings: Settings,
        host: &dyn Host,
    ) -> Result<Self> {
        let Problem { regression, noise, unit, rows, degrees } = problem;
        let spread = (super::marginal::moments(&data.y).1 / unit).sqrt();
        let prior = prior.settled(unit, if rows.is_some() { spread } else { spread.max(1.0) });
        prior.check_tail(degrees)?;
        let node = |log: f64| {
            let (variance, terms) = (log.exp(), data.terms.len());
            let solution = regression.solve(variance)?;
            let squares = solution.sums.squares;
            let scale = rows
                .map(|rows| unit_variance(prior, log, (rows - terms as f64, squares)))
                .transpose()?;
            let fit = scale
                .as_ref()
                .map_or(prior.log_density(log).0 - squares / 2.0, |grid| grid.log_total);
            let matching = match prior {
                Prior::DattaRaoSmith | Prior::GaneshLahiri => {
                    (solution.sums.squared_weights / mean_square_pull(&noise, variance)).ln()
                }
                _ => 0.0,
            };
            let coefficients = regression.coefficients(&solution, 1.0).rescaled(unit.sqrt());
            let (beta, root) = coefficients.about_zero();
            let density = fit + matching - solution.determinants(Likelihood::Restricted).0 / 2.0;
            Ok((density, Node { variance, beta, root, scale }))
        };
        let start = noise.iter().sum::<f64>() / noise.len() as f64;
        let grid = Grid::new(node, if start > 0.0 { start.ln() } else { 0.0 }, 0.35)?;
        let matched = prior == Prior::DattaRaoSmith;
        let weights: Vec<_> =
            grid.weights.iter().zip(&grid.nodes).map(|(&w, node)| (w, node.scales())).collect();
        let parameters = parameters(&data, (&grid, &weights), unit, settings, host)?;
        // An area's own prior is the common one times this, and the square of its total variance.
        let own = |node: &Node| if matched { mean_square_pull(&noise, node.variance) } else { 1.0 };
        let weights =
            weights.into_iter().zip(&grid.nodes).map(|((w, scales), node)| (w * own(node), scales));
        Ok(Self {
            weights: weights.collect(),
            nodes: grid.nodes,
            data,
            noise,
            unit,
            matched,
            parameters,
        })
    }

    /// An area's value is `row' beta + own`, with this variance, given the variance or ratio.
    fn conditional(&self, cells: &Cells) -> impl Fn(f64) -> Conditional {
        let sample = cells
            .area
            .map(|area| (self.data.means(area), self.noise[area], self.data.range(area).len()));
        let (size, has_units) = (cells.size(), self.nodes[0].scale.is_some());
        move |variance| {
            let (shrinkage, fraction) = sample.as_ref().map_or((0.0, 0.0), |(_, noise, n)| {
                (variance / (variance + noise), if has_units { *n as f64 / size } else { 0.0 })
            });
            let (rest, weight) = (1.0 - fraction, fraction + (1.0 - fraction) * shrinkage);
            let unseen = if has_units { rest / size } else { 0.0 };
            let variance = self.unit * (rest * rest * variance * (1.0 - shrinkage) + unseen);
            Conditional { weight, shrinkage, variance }
        }
    }

    /// The rows whose products with the coefficients are the regression's value in the population, and
    /// in the sample; and the sample's mean. A population that is all sampled has the sample's row.
    fn rows(&self, cells: &Cells) -> (Col<f64>, Col<f64>, f64) {
        let whole = cells.x.row(0).transpose().to_owned();
        match cells.area.map(|area| (self.data.means(area), self.data.range(area).len() as f64)) {
            Some(((own, mean), n)) => {
                (if n == cells.size() { own.clone() } else { whole }, own, mean)
            }
            None => (whole.clone(), whole, 0.0),
        }
    }

    /// The places in the draws of the coefficients about the origin, and of the two variances.
    fn places(&self) -> (usize, usize) {
        (self.parameters.names.len(), self.parameters.names.len() + self.data.terms.len())
    }
}

struct Conditional {
    /// Of the sample's mean residual.
    weight: f64,
    shrinkage: f64,
    /// At a unit variance of 1.
    variance: f64,
}

fn mean_square_pull(noise: &[f64], variance: f64) -> f64 {
    noise.iter().map(|noise| (noise / (noise + variance)).powi(2)).sum::<f64>() / noise.len() as f64
}

/// The joint density of the logarithms of the ratio and the unit variance, in the second. The unit
/// variance shares an inverse-gamma prior, and otherwise its logarithm has a flat one.
fn unit_variance(prior: Prior, log_ratio: f64, (degrees, squares): (f64, f64)) -> Result<Grid<()>> {
    let shared = matches!(prior, Prior::InverseGamma(..));
    let density = |log: f64| {
        let (area, unit) = (prior.log_density(log_ratio + log), prior.log_density(log));
        let (own, misfit) = (if shared { unit } else { (0.0, 0.0) }, squares * (-log).exp());
        (area.0 + own.0 - (degrees * log + misfit) / 2.0, area.1 + own.1 - (degrees - misfit) / 2.0)
    };
    let usual = (squares / degrees).ln();
    let mode = crate::numeric::search::root(
        |log| Ok(density(log).1.asinh()),
        (usual - 300.0, usual + 300.0),
        1e-9,
    )?;
    let bend = (density(mode - 1e-4).1 - density(mode + 1e-4).1) / 2e-4;
    let peak = density(mode).0;
    if bend > 1e12 || peak.abs() > 1e13 {
        // So far from the data that rounding is all that is left of its shape.
        let mut grid = Grid::new(|log| Ok((-(1e3 * (log - mode)).powi(2), ())), mode, 5e-4)?;
        grid.log_total = peak;
        return Ok(grid);
    }
    Grid::new(|log| Ok((density(log).0, ())), mode, (0.8 / bend.sqrt()).min(0.35))
}

type Weights = [(f64, Vec<(f64, f64)>)];

fn parameters(
    data: &Clustered,
    (grid, weights): (&Grid<Node>, &Weights),
    unit: f64,
    settings: Settings,
    host: &dyn Host,
) -> Result<Parameters> {
    let (terms, has_units, change) =
        (data.terms.len(), grid.nodes[0].scale.is_some(), data.uncentring());
    let mut names = data.terms.clone();
    names.extend(
        ["area_variance", "unit_variance"][..1 + usize::from(has_units)]
            .iter()
            .map(|&name| name.into()),
    );

    let mut mixtures: Vec<_> = names.iter().map(|_| Mixture::default()).collect();
    for (node, (weight, scales)) in grid.nodes.iter().zip(weights) {
        let coefficients = data.uncentred(node.beta.as_ref(), node.root.as_ref());
        for &(scale, share) in scales {
            let variances = [(unit * node.variance * scale, 0.0), (scale, 0.0)];
            let parts = coefficients
                .values
                .iter()
                .copied()
                .zip(coefficients.variances.iter().map(|v| v * scale));
            for (mixture, (mean, variance)) in mixtures.iter_mut().zip(parts.chain(variances)) {
                mixture.weights.push(weight * share);
                mixture.means.push(mean);
                mixture.sds.push(variance.sqrt());
            }
        }
    }

    // Between two nodes, a draw is a blend of theirs from the same random numbers.
    let run = |chain: &mut super::chains::Chain| {
        while chain.next() {
            let (index, share) = (grid.quantile(chain.stream.uniform()), chain.stream.uniform());
            let (pair, t) = (&grid.nodes[index as usize..][..2], index.fract());
            let log = |node: &Node| {
                node.scale.as_ref().map_or(0.0, |grid| grid.place(grid.quantile(share)))
            };
            let (variance, scale) =
                (grid.place(index).exp(), ((1.0 - t) * log(&pair[0]) + t * log(&pair[1])).exp());
            let z = Col::from_fn(terms, |_| scale.sqrt() * chain.stream.normal());
            let beta = (&pair[0].beta + &pair[0].root * &z) * (1.0 - t)
                + (&pair[1].beta + &pair[1].root * &z) * t;
            let variances = [unit * variance * scale, scale].into_iter().take(names.len() - terms);
            chain.keep(
                (&change * &beta)
                    .iter()
                    .copied()
                    .chain(variances)
                    .chain(beta.iter().copied())
                    .chain([variance, scale]),
            );
        }
        Ok(vec![])
    };
    let draws = sample(Settings { warmup: 0, ..settings }, names.len() + terms + 2, run, host)?.0;
    let exact = Some(mixtures.iter().map(Mixture::moments).collect());
    Ok(Parameters { names, coefficients: terms, draws, exact, warnings: vec![] })
}

impl Posterior for Exact {
    fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    fn mixture(&self, cells: &Cells) -> Option<Mixture> {
        let ((whole, own, mean), conditional) = (self.rows(cells), self.conditional(cells));
        let (mut mixture, mut shrinkage, mut total) = (Mixture::default(), 0.0, 0.0);
        for (node, (weight, scales)) in self.nodes.iter().zip(&self.weights) {
            let given = conditional(node.variance);
            let noise = cells.area.filter(|_| self.matched).map(|area| self.noise[area]);
            let weight = weight * noise.map_or(1.0, |noise| (noise + node.variance).powi(2));
            let row = |j: usize| whole[j] - given.weight * own[j];
            let product = |column: faer::ColRef<f64>| {
                column.iter().enumerate().map(|(j, value)| row(j) * value).sum::<f64>()
            };
            let variance = given.variance
                + node.root.col_iter().map(|column| product(column).powi(2)).sum::<f64>();
            let value = product(node.beta.as_ref()) + given.weight * mean;
            for (scale, share) in scales
                .iter()
                .filter(|scale| weight * scale.1 * (1.0 + node.variance) > 1e-14 * total)
            {
                mixture.weights.push(weight * share);
                mixture.means.push(value);
                mixture.sds.push((variance * scale).sqrt());
            }
            mixture.synthetic += weight
                * cells.x.row(0).iter().zip(node.beta.iter()).map(|(x, b)| x * b).sum::<f64>();
            (shrinkage, total) = (shrinkage + weight * given.shrinkage, total + weight);
        }
        mixture.weights.iter_mut().for_each(|weight| *weight /= total);
        Some(Mixture {
            synthetic: mixture.synthetic / total,
            own: vec![("shrinkage", shrinkage / total)],
            ..mixture
        })
    }

    fn marginal(&self, cells: &Cells, seed: Seed) -> Marginal {
        let ((whole, own, mean), conditional) = (self.rows(cells), self.conditional(cells));
        let ((first, last), draws, mut stream) =
            (self.places(), &self.parameters.draws, seed.stream());
        let (mut values, fitted) = (
            draws.combine(first, whole.iter().copied()),
            draws.combine(first, own.iter().copied()),
        );
        for (s, value) in values.iter_mut().enumerate() {
            let given = conditional(draws.of(last)[s]);
            *value += given.weight * (mean - fitted[s])
                + (given.variance * draws.of(last + 1)[s]).sqrt() * stream.normal();
        }
        Marginal { draws: values, ..Marginal::default() }
    }

    /// An observation's density is that given the area's others, with the effect integrated out.
    fn observe(
        &self,
        area: usize,
        chosen: &[usize],
        stream: &mut Stream,
        visit: &mut dyn FnMut(f64, &[Point]),
    ) {
        let ((first, last), draws, rows) =
            (self.places(), &self.parameters.draws, self.data.rows(area));
        let (n, (means, mean)) = (rows.nrows() as f64, self.data.means(area));
        let regression = |x: faer::RowRef<f64>, s: usize| {
            x.iter().zip(first..).map(|(x, j)| x * draws.of(j)[s]).sum::<f64>()
        };
        let state = |&s: &usize| {
            let (scale, gap) =
                (self.unit * draws.of(last + 1)[s], mean - regression(means.transpose(), s));
            let (prior, error) = (scale * draws.of(last)[s], scale * self.noise[area] * n);
            let shrinkage = n * prior / (n * prior + error);
            (
                prior,
                error,
                gap,
                shrinkage * gap + (prior * (1.0 - shrinkage)).sqrt() * stream.normal(),
            )
        };
        let states: Vec<_> = chosen.iter().map(state).collect();
        for (x, &y) in rows.row_iter().zip(&self.data.y[self.data.range(area)]) {
            let point = |(&s, &(prior, error, gap, effect)): (&usize, &(f64, f64, f64, f64))| {
                let regression = regression(x, s);
                let others = if n > 1.0 { prior / ((n - 1.0) * prior + error) } else { 0.0 };
                let expected = regression + others * (n * gap - (y - regression));
                let log_density = super::predictive::log_normal(
                    y - expected,
                    error + prior * (1.0 - (n - 1.0) * others),
                );
                let mean = regression + effect;
                Point {
                    log_density,
                    regression,
                    mean,
                    variance: error,
                    replicate: mean + error.sqrt() * stream.normal(),
                }
            };
            visit(y, &chosen.iter().zip(&states).map(point).collect::<Vec<_>>());
        }
    }
}
