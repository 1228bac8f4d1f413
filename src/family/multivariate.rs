//! The multivariate nested-error model (Datta, Day and Basawa 1999), by REML.
//!
//! ```text
//! y_ij = B' x_ij + v_i + e_ij,    Cov(v_i) = Sigma_v,    Cov(e_ij) = Sigma_e
//! ```
//!
//! Some matrix `T` makes `T' Sigma_e T` the identity and `T' Sigma_v T` diagonal. The responses `y' T` are
//! then independent nested-error ones, with a unit variance of 1. Areas with the same sample size have the
//! same weight in each, so a trial of the parameters reads only their summed products.

use std::collections::BTreeMap;
use std::f64::consts::TAU;
use std::sync::Arc;

use faer::linalg::solvers::DenseSolveCore;
use faer::{Col, Mat, Side};

use super::plain::{Known, Plain};
use super::{Predicted, Shared, UnitModel};
use crate::diagnostics::{Evidence, Examine};
use crate::error::{Error, Result, Warning};
use crate::host::{Host, Silent, Stage};
use crate::mixed::{Combinations, Fitted, Likelihood, product};
use crate::numeric::cholesky::{dense_factor, invert};
use crate::numeric::kernels::{moments, packed_index, packed_len};
use crate::numeric::newton::{Derivatives, newton_minimum};
use crate::numeric::random::Seed;
use crate::unit::clustered::{Cells, Clustered};

pub(crate) struct Multivariate {
    names: Arc<[String]>,
    responses: Vec<Clustered>,
    /// The independent models, and the matrix that takes their responses back to the user's.
    parts: Vec<Plain>,
    back: Mat<f64>,
    deviance: f64,
    iterations: usize,
}

/// Of the orthonormal terms, and of the responses' standardised residuals.
struct Products {
    terms: usize,
    within: Mat<f64>,
    /// For each sample size, the number of areas and the sum of their means' products.
    between: Vec<(f64, f64, Mat<f64>)>,
    rows: f64,
}

/// `T`, and the area variances.
type Rotation = (Mat<f64>, Vec<f64>);

impl Products {
    fn new(rows: &Mat<f64>, data: &Clustered) -> Self {
        let (mut centred, mut sizes) = (rows.clone(), BTreeMap::new());
        for range in data.ranges() {
            let means =
                Col::from_fn(rows.ncols(), |j| moments(&rows.col_as_slice(j)[range.clone()]).0);
            (0..rows.ncols()).for_each(|j| {
                centred.col_as_slice_mut(j)[range.clone()]
                    .iter_mut()
                    .for_each(|value| *value -= means[j])
            });
            let entry = sizes
                .entry(range.len())
                .or_insert_with(|| (0.0, Mat::zeros(rows.ncols(), rows.ncols())));
            (entry.0, entry.1) = (entry.0 + 1.0, &entry.1 + &means * means.transpose());
        }
        let between = sizes.into_iter().map(|(n, (count, sums))| (n as f64, count, sums)).collect();
        Self {
            terms: data.terms.len(),
            within: product(centred.transpose(), centred.as_ref()),
            between,
            rows: rows.nrows() as f64,
        }
    }

    /// A place is the triangular inverse root of `Sigma_e`, with the logarithms of its diagonal, and then
    /// a root of the area variances after that has been applied.
    fn rotation(&self, place: &[f64]) -> Option<Rotation> {
        let count = self.within.ncols() - self.terms;
        let triangle = |first: usize, diagonal: fn(f64) -> f64| {
            let entry = move |i, j| place[first + packed_index(i, j)];
            Mat::from_fn(count, count, |i, j| {
                if i == j { diagonal(entry(i, j)) } else { f64::from(i < j) * entry(i, j) }
            })
        };
        let (whitening, root) = (triangle(0, f64::exp), triangle(packed_len(count), f64::sinh));
        let axes = (root.transpose() * &root)
            .self_adjoint_eigen(Side::Lower)
            .ok()
            .filter(|axes| axes.U().is_all_finite())?;
        Some((
            whitening * axes.U(),
            axes.S().column_vector().iter().map(|variance| variance.max(0.0)).collect(),
        ))
    }

    /// The factor of the weighted products of the terms and of one rotated response.
    fn factor(&self, (rotation, variances): &Rotation, part: usize) -> Mat<f64> {
        let (mut sums, terms) = (self.within.clone(), self.terms);
        self.between
            .iter()
            .for_each(|(n, _, products)| sums += products * (n / (1.0 + n * variances[part])));
        let weight = |i: usize, j: usize| match i < terms {
            true => f64::from(i == j),
            false => f64::from(j == terms) * rotation[(i - terms, part)],
        };
        let reduce = Mat::from_fn(sums.nrows(), terms + 1, weight);
        dense_factor((reduce.transpose() * sums * &reduce).as_ref(), 0.0)
    }

    fn deviance(&self, place: &[f64]) -> f64 {
        let Some(rotation) = self.rotation(place) else { return f64::INFINITY };
        let of_part = |(part, variance): (usize, &f64)| {
            let factor = self.factor(&rotation, part);
            let determinant = self
                .between
                .iter()
                .map(|(n, count, _)| count * (n * variance).ln_1p())
                .sum::<f64>();
            let own = (self.rows - self.terms as f64)
                * (TAU.ln() - 2.0 * place[packed_index(part, part)]);
            own + determinant
                + (0..self.terms).map(|j| 2.0 * factor[(j, j)].ln()).sum::<f64>()
                + factor[(self.terms, self.terms)].powi(2)
        };
        Some(rotation.1.iter().enumerate().map(of_part).sum::<f64>())
            .filter(|value| value.is_finite())
            .unwrap_or(f64::INFINITY)
    }
}

impl Multivariate {
    /// The responses have the same rows.
    pub fn fit(responses: Vec<Clustered>, names: Arc<[String]>, host: &dyn Host) -> Result<Self> {
        let (data, count) = (&responses[0], responses.len());
        let (basis, terms) = (data.basis()?, data.terms.len());
        let alone = responses
            .iter()
            .map(|response| Plain::fit(response.clone(), host))
            .collect::<Result<Vec<_>>>()?;
        let residuals: Vec<_> = alone.iter().map(Plain::residuals).collect();
        let mut rows = product(data.matrix(), basis.as_ref());
        rows.resize_with(data.y.len(), terms + count, |i, j| {
            residuals[j - terms][i] / alone[j - terms].unit_variance.sqrt()
        });
        // The search is easiest where the errors are about uncorrelated.
        let within = dense_factor(Products::new(&rows, data).within.as_ref(), 1e-10);
        let mut whitening = within.submatrix(terms, terms, count, count)
            / ((data.y.len() - data.areas()) as f64).sqrt();
        if (0..count).any(|k| whitening[(k, k)] == 0.0) {
            return Err(Error::Model(
                "within areas, one response follows exactly from the others and the covariates"
                    .into(),
            ));
        }
        invert(&mut whitening);
        let whitened = rows.subcols(terms, count) * &whitening;
        rows.subcols_mut(terms, count).copy_from(whitened);
        let standardising =
            Mat::from_fn(count, count, |i, j| whitening[(i, j)] / alone[i].unit_variance.sqrt());

        let (products, mut start, mut steps) =
            (Products::new(&rows, data), vec![0.0; 2 * packed_len(count)], vec![]);
        for (k, fit) in alone.iter().enumerate() {
            start[packed_len(count) + packed_index(k, k)] =
                (0.05 + fit.area_variance / fit.unit_variance).sqrt().asinh();
        }
        let (deviance, host) =
            (|place: &[f64]| products.deviance(place), &Stage::new(host, 0..0, 1));
        let (place, iterations) =
            newton_minimum(deviance, |at| Derivatives::of(&deviance, at, &mut steps, host), start)?;
        let mut rotation = products.rotation(&place).ok_or_else(Error::overflow)?;
        let largest = data.ranges().map(|range| range.len()).max().unwrap_or(1) as f64;
        rotation
            .1
            .iter_mut()
            .filter(|variance| **variance * largest < 1e-6)
            .for_each(|variance| *variance = 0.0);

        let forward = &standardising * &rotation.0;
        let part = |k: usize| {
            let mut factor = products.factor(&rotation, k);
            factor[(terms, terms)] = 1.0;
            invert(&mut factor);
            let first =
                (0..count).fold(Col::zeros(terms), |sum, r| sum + &alone[r].beta * forward[(r, k)]);
            let y = (0..data.y.len())
                .map(|i| (0..count).map(|r| responses[r].y[i] * forward[(r, k)]).sum());
            let (beta, root) = (
                first - &basis * factor.get(..terms, terms),
                &basis * factor.get(..terms, ..terms),
            );
            Plain {
                data: data.with_response(y.collect()),
                beta,
                root,
                area_variance: rotation.1[k],
                unit_variance: 1.0,
                ..alone[k].clone()
            }
        };
        // By columns, so that responses in very different units lose no digits.
        let unscaled = (&whitening * &rotation.0).full_piv_lu().inverse();
        let back =
            Mat::from_fn(count, count, |k, r| unscaled[(k, r)] * alone[r].unit_variance.sqrt());
        let log_scales = (0..count)
            .map(|k| (products.rows - terms as f64) * standardising[(k, k)].ln())
            .sum::<f64>();
        let log_basis = count as f64 * (0..terms).map(|j| basis[(j, j)].ln()).sum::<f64>();
        let (parts, deviance) =
            ((0..count).map(part).collect(), deviance(&place) - 2.0 * (log_scales + log_basis));
        Ok(Self { names, responses, parts, back, deviance, iterations })
    }

    /// From a figure of each part to one of each response. A variance takes the `power` 2.
    fn combine(&self, power: i32, of_part: impl Fn(usize) -> f64) -> impl Iterator<Item = f64> {
        let values: Vec<_> = (0..self.parts.len()).map(of_part).collect();
        (0..values.len()).map(move |r| {
            values.iter().enumerate().map(|(k, value)| value * self.back[(k, r)].powi(power)).sum()
        })
    }

    /// The model of one response alone, at these parameters.
    fn marginal(&self, r: usize) -> Plain {
        let (terms, back) = (self.parts[0].beta.nrows(), self.back.col(r));
        Plain {
            data: self.responses[r].clone(),
            beta: self
                .parts
                .iter()
                .zip(back.iter())
                .fold(Col::zeros(terms), |sum, (part, &weight)| sum + &part.beta * weight),
            root: Mat::from_fn(terms, terms * self.parts.len(), |i, j| {
                back[j / terms] * self.parts[j / terms].root[(i, j % terms)]
            }),
            area_variance: self
                .parts
                .iter()
                .zip(back.iter())
                .map(|(part, weight)| weight * weight * part.area_variance)
                .sum(),
            unit_variance: back.squared_norm_l2(),
            ..self.parts[r].clone()
        }
    }
}

impl UnitModel for Multivariate {
    fn fitted(&self) -> Fitted<Combinations> {
        let (mut coefficients, mut parameters, names) =
            (Combinations::default(), Vec::new(), &self.names);
        for r in 0..names.len() {
            let own = self.marginal(r).fitted().coefficients;
            coefficients.values.extend(own.values);
            coefficients.variances.extend(own.variances);
        }
        for (level, variance) in
            [("area", (|part| part.area_variance) as fn(&Plain) -> f64), ("unit", |_| 1.0)]
        {
            for (i, j) in (0..names.len()).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                let parts = self
                    .parts
                    .iter()
                    .enumerate()
                    .map(|(k, part)| variance(part) * self.back[(k, i)] * self.back[(k, j)]);
                let name = match i == j {
                    true => format!("{level}_variance[{}]", names[i]),
                    false => format!("{level}_covariance[{}, {}]", names[j], names[i]),
                };
                parameters.push((name, parts.sum()));
            }
        }
        let on_boundary = self.parts.iter().any(|part| part.area_variance == 0.0);
        let warnings = on_boundary.then_some(Warning::SingularEffects).into_iter().collect();
        Fitted {
            coefficients,
            parameters,
            log_likelihood: -self.deviance / 2.0,
            iterations: self.iterations,
            on_boundary,
            warnings,
        }
    }

    fn predict(&self, population: &[Cells], _: &dyn Host) -> Result<Vec<Predicted>> {
        let mut results = Vec::new();
        for cells in population {
            let of_part = |part: &Plain| {
                let known = part.known(cells);
                part.predicted(&known, part.shrinkage(known.n) * known.residual)
            };
            let parts: Vec<_> = self.parts.iter().map(of_part).collect();
            let figures =
                self.combine(1, |k| parts[k].estimate).zip(self.combine(2, |k| parts[k].variance));
            for (((estimate, variance), synthetic), data) in
                figures.zip(self.combine(1, |k| parts[k].synthetic)).zip(&self.responses)
            {
                let direct = Known::new(data, &self.parts[0].beta, cells).direct;
                let found =
                    Predicted { estimate, variance, synthetic, shrinkage: f64::NAN, direct };
                results.push(if cells.size() > 0.0 { found } else { Predicted::NOTHING });
            }
        }
        Ok(results)
    }

    fn replicate(&self, population: &[Cells], seed: Seed) -> Result<(Shared, Vec<f64>)> {
        let stream = &mut seed.stream();
        let (samples, truths): (Vec<_>, Vec<_>) =
            self.parts.iter().map(|part| part.draw(population, stream)).unzip();
        let mut columns = vec![Vec::new(); samples.len()];
        for row in 0..samples[0].y.len() {
            columns
                .iter_mut()
                .zip(self.combine(1, |k| samples[k].y[row]))
                .for_each(|(column, y)| column.push(y));
        }
        let responses = columns.into_iter().map(|y| self.responses[0].with_response(y)).collect();
        let truths = (0..population.len())
            .flat_map(|i| self.combine(1, |k| truths[k][i]).collect::<Vec<_>>())
            .collect();
        Ok((Arc::new(Self::fit(responses, Arc::clone(&self.names), &Silent)?), truths))
    }
}

/// Each response's own, as if it were alone. A row and an area have one response after another.
impl Examine for Multivariate {
    fn evidence(&self, host: &dyn Host) -> Result<Evidence> {
        let (count, rows) = (self.names.len(), self.responses[0].y.len());
        let mut all = Evidence::new(count * rows);
        for r in 0..count {
            let mut fit = self.marginal(r);
            fit.root = dense_factor((&fit.root * fit.root.transpose()).as_ref(), 0.0)
                .transpose()
                .to_owned();
            let own = fit.evidence(host)?;
            (0..rows).for_each(|row| {
                all.set(row * count + r, own.residuals.each_ref().map(|column| column[row]))
            });
            all.effects
                .extend(own.effects.into_iter().map(|area| area.at(|place| place * count + r)));
            all.roots.extend(own.roots);
        }
        all.set_response(self.responses.iter().flat_map(|response| response.y.iter().copied()));
        (all.fitness.likelihood, all.fitness.terms) =
            (Some(Likelihood::Restricted), self.responses[0].log_spreads());
        Ok(all)
    }
}
