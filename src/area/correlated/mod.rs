//! Area-level models whose effects are correlated: in space, over time, or between responses.
//!
//! ```text
//! direct_it = x_it' beta + v_i + u_it + e_it
//! ```
//!
//! `t` is a period or a response. The `v_i` are independent, or follow the simultaneous
//! autoregression `v = rho W v + noise`. The `u_it` and the sampling errors `e_it` are correlated
//! within an area only. All matrices are sparse or in blocks.

mod checks;
mod covariance;
mod estimator;
mod graph;
mod mse;
mod structure;

use std::f64::consts::{FRAC_PI_2, TAU};
use std::sync::Arc;

use covariance::{Covariance, Noise};
use faer::{Mat, MatRef};
pub(crate) use graph::Graph;
use structure::Kind;
pub(crate) use structure::{Structure, Within};

use super::Areas;
use crate::error::{Error, Result, Warning, quoted};
use crate::host::{Host, Stage};
use crate::mixed::{Coefficients, Combinations, Fitted, Likelihood, product};
use crate::numeric::cholesky::{invert, ordered_factor};
use crate::numeric::kernels::{column, packed_index, packed_len};
use crate::numeric::newton::{Derivatives, newton_minimum};

/// No sampling variance is taken below this share of the median one.
const LEAST_NOISE: f64 = 1e-8;

/// The entries that the blocks of all areas may have, 1.6 GB of them.
const MOST_ENTRIES: usize = 200_000_000;

/// What a model is fitted to. A *cell* is an area's number times the structure's size, plus that of a
/// period or response.
pub(crate) struct Panel<'a> {
    pub structure: Structure,
    pub areas: usize,
    /// Each response's rows, which have coefficients of their own, and the cell of each row.
    pub responses: Vec<(Areas, Vec<usize>)>,
    pub terms: &'a [String],
    /// Of the sampling errors of two of an area's direct estimates.
    pub correlation: &'a dyn Fn(usize, usize, usize) -> f64,
    pub likelihood: Likelihood,
}

/// What a fit shares with its replicates. Each response is a least-squares residual, in units of its
/// median standard error, and the covariates are orthonormal.
#[derive(Debug)]
struct Data {
    structure: Structure,
    noise: Noise,
    x: Mat<f64>,
    likelihood: Likelihood,
    /// The cells that have a row, in order, each with its least-squares value and its unit.
    rows: Vec<(usize, f64, f64)>,
    /// For each response, its least-squares coefficients in that unit, and the unit.
    responses: Vec<(Coefficients, f64)>,
    /// For each, about the standard deviation of its effects.
    spreads: Vec<f64>,
    /// What the deviance lacks of that in the user's units.
    constant: f64,
    /// Those of the covariates.
    log_spreads: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Model {
    data: Arc<Data>,
    /// Zero where there is no direct estimate.
    y: Vec<f64>,
    place: Vec<f64>,
    /// The parameters there.
    values: Vec<f64>,
    beta: Vec<f64>,
    /// Of their covariance matrix.
    root: Mat<f64>,
    /// `x' beta`, and the predicted effects.
    synthetic: Vec<f64>,
    effects: Vec<f64>,
    deviance: f64,
    iterations: usize,
}

/// Generalised least squares.
struct LeastSquares {
    /// Takes a row `(x, y)` to `(u, residual)`, where `u'u` is the variance of `x' beta`.
    transform: Mat<f64>,
    log_information: f64,
    squares: f64,
}

fn least_squares(covariance: &Covariance, x: MatRef<'_, f64>, y: &[f64]) -> Option<LeastSquares> {
    let (terms, mut rows) = (x.ncols(), x.to_owned());
    rows.resize_with(y.len(), terms + 1, |i, _| y[i]);
    let products = covariance.products(&covariance.solve(rows.as_ref()));
    let mut transform =
        ordered_factor(&products, terms + 1, |j| 1e-14 * products[packed_index(j, j)]);
    let squares = std::mem::replace(&mut transform[(terms, terms)], 1.0).powi(2);
    let log_information: f64 = (0..terms).map(|j| 2.0 * transform[(j, j)].ln()).sum();
    invert(&mut transform);
    log_information.is_finite().then_some(LeastSquares { transform, log_information, squares })
}

impl Data {
    /// With the response.
    fn new(panel: Panel, host: &dyn Host) -> Result<(Self, Vec<f64>)> {
        let Panel { structure, areas, responses, terms, correlation, likelihood } = panel;
        let (size, width) = (structure.size(), terms.len());
        if areas.saturating_mul(size * size) > MOST_ENTRIES {
            let problem =
                format!("{areas} areas of {size} periods or responses would not fit in memory");
            return Err(Error::Model(problem));
        }
        let (mut y, mut sds) = (vec![0.0; areas * size], vec![0.0; areas * size]);
        let mut data = Self {
            noise: Noise { observed: vec![], blocks: Vec::with_capacity(areas * packed_len(size)) },
            x: Mat::zeros(areas * size, width * responses.len()),
            structure,
            likelihood,
            rows: vec![],
            responses: vec![],
            spreads: vec![],
            constant: 0.0,
            log_spreads: responses.iter().map(|response| response.0.log_spreads()).sum(),
        };
        for (r, (areas, cells)) in responses.iter().enumerate() {
            let (regression, unit) = areas.regression(terms, host)?;
            let (coefficients, scale) = (regression.least_squares_coefficients(), unit.sqrt());
            let basis = product(areas.rows(&coefficients).as_ref(), coefficients.root());
            let fitted = coefficients
                .clone()
                .rescaled(scale)
                .regression()
                .values(&areas.covariates, cells.len());
            let mut residuals = column(regression.least_squares(), width).iter();
            for (i, &cell) in cells.iter().enumerate() {
                (0..width).for_each(|j| data.x[(cell, r * width + j)] = basis[(i, j)]);
                data.rows.push((cell, fitted[i], scale));
                if let Some(variance) = areas.sampling_variance[i] {
                    y[cell] = *residuals.next().expect("a sampled row has a residual");
                    sds[cell] = (variance / unit).max(LEAST_NOISE).sqrt();
                }
            }
            let count = regression.noise().len() as f64;
            let squares = regression.least_squares().col(width).squared_norm_l2() / count;
            data.spreads.push((squares - 1.0).max(0.3 * squares).max(0.1).sqrt());
            data.constant += count * (TAU * unit).ln();
            if likelihood == Likelihood::Restricted {
                let pivots = (0..width).map(|j| TAU * unit * coefficients.root()[(j, j)].powi(2));
                data.constant -= pivots.map(f64::ln).sum::<f64>();
            }
            data.responses.push((coefficients, scale));
        }
        data.rows.sort_unstable_by_key(|row| row.0);
        data.noise.observed = sds.iter().map(|&sd| sd > 0.0).collect();
        for (area, sds) in sds.chunks(size).enumerate() {
            data.noise.blocks.extend((0..size).flat_map(|s| (0..=s).map(move |t| (s, t))).map(
                |(s, t)| match sds[s] * sds[t] {
                    product if s == t || product == 0.0 => product,
                    product => product * correlation(area, s, t),
                },
            ));
        }
        Ok((data, y))
    }

    fn covariance(&self, values: &[f64]) -> Option<Covariance<'_>> {
        Covariance::new(&self.structure, &self.noise, values)
    }

    /// Without its constant. It is infinite where there is no fit.
    fn deviance(&self, y: &[f64], place: &[f64]) -> f64 {
        let deviance = || {
            let covariance = self.covariance(&self.structure.at(place, &self.spreads))?;
            let fit = least_squares(&covariance, self.x.as_ref(), y)?;
            let restricted = f64::from(self.likelihood == Likelihood::Restricted);
            Some(covariance.log_determinant + fit.squares + restricted * fit.log_information)
        };
        deviance().unwrap_or(f64::INFINITY)
    }

    /// A local minimum of the deviance, which is exactly on an edge if that is as low.
    fn search(
        &self,
        y: &[f64],
        start: Vec<f64>,
        host: &dyn Host,
    ) -> Result<(Vec<f64>, f64, usize)> {
        let (deviance, host) =
            (|place: &[f64]| self.deviance(y, place), &Stage::new(host, 0..0, 1));
        let mut differences = vec![];
        let (mut place, steps) = newton_minimum(
            deviance,
            |at| Derivatives::of(&deviance, at, &mut differences, host),
            start,
        )?;
        let (mut least, kinds) = (deviance(&place), self.structure.kinds());
        for (j, &kind) in kinds.iter().enumerate() {
            let edge = match kind {
                Kind::Rho if place[j - 1] == 0.0 => 0.0,
                Kind::Rho if place[j].cos().abs() < 0.05 => FRAC_PI_2.copysign(place[j].sin()),
                _ if kind.is_variance() && place[j].abs() < 0.05 => 0.0,
                _ => continue,
            };
            let inside = std::mem::replace(&mut place[j], edge);
            match deviance(&place) {
                value if value < least + 1e-6 => least = value,
                _ => place[j] = inside,
            }
        }
        Ok((place, least, steps))
    }

    /// Whether the data are the same under either sign of the correlation in time.
    fn has_only_even_lags(&self) -> bool {
        let Within::Autoregressive(periods) = &self.structure.within else { return false };
        self.noise.observed.chunks(periods.len()).all(|observed| {
            let mut sampled =
                periods.iter().zip(observed).filter(|pair| *pair.1).map(|pair| pair.0 % 2);
            sampled.next().is_none_or(|first| sampled.all(|parity| parity == first))
        })
    }

    /// The parameters that are at an edge of their range.
    fn edges(&self, place: &[f64]) -> Vec<String> {
        let at_edge = |((_, kind), place): &((String, Kind), &f64)| match kind {
            Kind::Rho => place.abs() == FRAC_PI_2,
            _ => kind.is_variance() && **place == 0.0,
        };
        self.structure
            .parameters()
            .into_iter()
            .zip(place)
            .filter(at_edge)
            .map(|edge| edge.0.0)
            .collect()
    }
}

impl Model {
    pub fn fit(panel: Panel, host: &dyn Host) -> Result<Self> {
        let (data, y) = Data::new(panel, host)?;
        Self::fit_response(Arc::new(data), y, None, host)
    }

    /// The search begins `near` an earlier fit, or else at the best of a few places. If it ends on an
    /// edge, where a correlation can hide a better fit, the other places are tried too.
    fn fit_response(
        data: Arc<Data>,
        y: Vec<f64>,
        near: Option<&[f64]>,
        host: &dyn Host,
    ) -> Result<Self> {
        let mut starts = data.structure.starts(&data.spreads);
        match near.filter(|near| data.edges(near).is_empty()) {
            Some(near) => starts.insert(0, near.to_vec()),
            None => {
                let mut rated: Vec<_> =
                    starts.into_iter().map(|s| (data.deviance(&y, &s), s)).collect();
                rated.sort_by(|a, b| a.0.total_cmp(&b.0));
                starts = rated.into_iter().map(|start| start.1).collect();
            }
        }
        let (mut place, mut deviance, mut iterations) = data.search(&y, starts.remove(0), host)?;
        for start in starts.into_iter().filter(|_| data.structure.kinds().contains(&Kind::Rho)) {
            if data.edges(&place).is_empty() {
                break;
            }
            let (other, value, steps) = data.search(&y, start, host)?;
            iterations += steps;
            if value < deviance - 1e-5 {
                (place, deviance) = (other, value);
            }
        }

        if let Some(rho) =
            place.last_mut().filter(|rho| rho.sin() < 0.0 && data.has_only_even_lags())
        {
            *rho = -*rho;
        }

        let (values, x) = (data.structure.at(&place, &data.spreads), data.x.as_ref());
        let covariance = data.covariance(&values).ok_or_else(Error::overflow)?;
        let transform = least_squares(&covariance, x, &y).ok_or_else(Error::overflow)?.transform;
        let (root, beta) = (
            transform.get(..x.ncols(), ..x.ncols()).to_owned(),
            -transform.get(..x.ncols(), x.ncols()),
        );
        let synthetic = product(x, beta.as_mat()).col_as_slice(0).to_vec();
        let residuals = Mat::from_fn(y.len(), 1, |i, _| y[i] - synthetic[i]);
        let effects =
            covariance.effects(&covariance.solve(residuals.as_ref())).col_as_slice(0).to_vec();
        drop(covariance);
        let beta = beta.iter().copied().collect();
        Ok(Self { data, y, place, values, beta, root, synthetic, effects, deviance, iterations })
    }

    fn covariance(&self) -> Covariance<'_> {
        self.data.covariance(&self.values).expect("it was positive definite in the fit")
    }

    /// The fit in the user's units. The coefficients are those of one response after another.
    pub fn report(&self) -> Fitted<Combinations> {
        let (data, mut coefficients) = (&*self.data, Combinations::default());
        for (r, (first, scale)) in data.responses.iter().enumerate() {
            let (width, root) =
                (first.terms(), self.root.subrows(r * first.terms(), first.terms()));
            let mut change = root.to_owned();
            change.resize_with(width, root.ncols() + 1, |i, _| self.beta[r * width + i]);
            let own = first.moved(change.as_ref()).rescaled(*scale).uncentred();
            coefficients.values.extend(own.values);
            coefficients.variances.extend(own.variances);
        }
        let scale = |response: usize| data.responses[response].1;
        let parameter = |((name, kind), value): ((String, Kind), &f64)| match kind {
            Kind::Variance => (name, value * scale(0) * scale(0)),
            Kind::Rho => (name, *value),
            Kind::Entry(i, j) => (name, value * scale(i) * scale(j)),
        };
        let edges = data.edges(&self.place);
        let warning = match data.structure.within {
            _ if edges.is_empty() => None,
            Within::Responses(_) => Some(Warning::SingularEffects),
            _ => Some(Warning::AtEdge(quoted(&edges))),
        };
        Fitted {
            coefficients,
            parameters: data
                .structure
                .parameters()
                .into_iter()
                .zip(&self.values)
                .map(parameter)
                .collect(),
            log_likelihood: -(self.deviance + data.constant) / 2.0,
            iterations: self.iterations,
            on_boundary: warning.is_some(),
            warnings: warning.into_iter().collect(),
        }
    }
}
