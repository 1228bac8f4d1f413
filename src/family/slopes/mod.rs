//! The nested-error model with random slopes (Moura and Holt 1999), a penalised spline (Opsomer and others
//! 2008), or both.
//!
//! ```text
//! y_ij = x_ij' beta + s_ij' gamma + z_ij' v_i + e_ij,    Cov(v_i) = sigma_e^2 L L',    gamma ~ N(0, sigma_s^2 I)
//! ```
//!
//! `z` is the intercept and the terms with random slopes. `s` is the spline's basis, whose coefficients are
//! treated as further ones of the regression, with a penalty. The fit reads only each area's products.

mod design;
mod mse;
mod search;

use std::sync::Arc;

use design::Design;
pub(crate) use design::Structure;
use faer::{Col, Mat};
use search::Solved;

use super::{Predicted, Shared, UnitModel, of_each};
use crate::diagnostics::{Cluster, Conditional, Evidence, Examine, Shares};
use crate::error::{Result, Warning};
use crate::host::{Host, Silent};
use crate::mixed::{Combinations, Fitted, Likelihood, covariance_name, product};
use crate::numeric::cholesky::inverse_root;
use crate::numeric::kernels::moments;
use crate::numeric::random::{Seed, Stream};
use crate::resample::Mse;
use crate::unit::clustered::{Cells, Clustered};

pub(crate) struct Slopes {
    design: Arc<Design>,
    y: Vec<f64>,
    /// Each area's `Z'y`, one after another.
    zy: Vec<f64>,
    fit: Solved,
}

/// An area's sample, as its effects see it.
struct Area {
    n: f64,
    /// `Z'Z`, and `Z'` times the columns of the regression.
    zz: Mat<f64>,
    zx: Mat<f64>,
    /// `Z'` times the residuals.
    zr: Col<f64>,
    /// The covariance matrix of its effects given the sample, in multiples of the unit variance.
    uncertainty: Mat<f64>,
}

/// A population's row, less what its sample accounts for.
struct Rest {
    area: Area,
    fraction: f64,
    x: Col<f64>,
    z: Col<f64>,
}

impl Slopes {
    pub fn fit(data: Clustered, structure: Structure, host: &dyn Host) -> Result<Self> {
        let y = data.y.clone();
        let fit = Self::of_response(Arc::new(Design::new(data, structure)?), y, None, host)?;
        fit.parameter_covariance().map(|_| fit)
    }

    fn of_response(
        design: Arc<Design>,
        y: Vec<f64>,
        near: Option<&[f64]>,
        host: &dyn Host,
    ) -> Result<Self> {
        let (fit, zy) = (search::maximise(&design, &y, near, host)?, design.by_area(&y));
        Ok(Self { design, y, zy, fit })
    }

    fn area(&self, area: Option<usize>) -> Area {
        let (design, l) = (&self.design, &self.fit.l);
        let (q, width) = (l.nrows(), design.x.ncols());
        let read = |values: &[f64], columns: usize| {
            Mat::from_fn(q, columns, |i, j| area.map_or(0.0, |a| values[(a * columns + j) * q + i]))
        };
        let (zz, zx) = (read(&design.zz, q), read(&design.zx, width));
        let inner = Mat::<f64>::identity(q, q) + l.transpose() * &zz * l;
        let half =
            l * inverse_root(inner.as_ref(), 0.0).unwrap_or_else(|| Mat::full(q, q, f64::NAN));
        Area {
            n: zz[(0, 0)],
            zr: read(&self.zy, 1).col(0) - &zx * &self.fit.beta,
            uncertainty: &half * half.transpose(),
            zz,
            zx,
        }
    }

    fn rest(&self, cells: &Cells) -> Rest {
        let (area, width) = (self.area(cells.area), self.design.x.ncols());
        let (row, share) = (cells.x.row(0).transpose(), cells.size().recip());
        let (x, z) = (
            row.subrows(0, width) - area.zx.row(0).transpose() * share,
            row.subrows(width, area.zz.nrows()) - area.zz.col(0) * share,
        );
        Rest { fraction: area.n * share, area, x, z }
    }

    /// The mean of a population, given the coefficients, the effects and the sample's response.
    fn mean(
        &self,
        cells: &Cells,
        rest: &Rest,
        (beta, effects): (&Col<f64>, &Col<f64>),
        y: &[f64],
    ) -> f64 {
        let known =
            cells.area.map_or(0.0, |area| y[self.design.data.range(area)].iter().sum::<f64>())
                / cells.size();
        if rest.fraction == 1.0 {
            known
        } else {
            known + rest.x.transpose() * beta + rest.z.transpose() * effects
        }
    }

    /// At known parameters: `g1`, and the variance of the unsampled units' errors.
    fn variance(&self, cells: &Cells, Rest { area, fraction, z, .. }: &Rest) -> f64 {
        let effects = if *fraction < 1.0 { z.transpose() * &area.uncertainty * z } else { 0.0 };
        self.fit.unit_variance * (effects + (1.0 - fraction) / cells.size())
    }

    fn effects(&self, area: usize) -> Col<f64> {
        let area = self.area(Some(area));
        area.uncertainty * area.zr
    }

    /// Those of the user's own terms.
    fn covariance(&self) -> Mat<f64> {
        let half = self.design.effects_back() * &self.fit.l;
        &half * half.transpose() * self.fit.unit_variance
    }
}

impl UnitModel for Slopes {
    fn fitted(&self) -> Fitted<Combinations> {
        let (Design { data, structure, basis, .. }, fit) = (&*self.design, &self.fit);
        let (own, covariance) = (basis.subrows(0, data.terms.len()), self.covariance());
        let names: Vec<_> = structure.random().map(|term| data.terms[term].clone()).collect();
        let entries = (0..names.len()).flat_map(|i| (0..=i).map(move |j| (i, j)));
        let mut parameters: Vec<_> =
            entries.map(|(i, j)| (covariance_name(&names, i, j), covariance[(i, j)])).collect();
        parameters.extend(structure.spline.map(|_| {
            (
                "spline_variance".into(),
                fit.unit_variance * (fit.spline * self.design.spline_unit).powi(2),
            )
        }));
        parameters.push(("unit_variance".into(), fit.unit_variance));
        let singular = (0..names.len()).any(|j| fit.l[(j, j)] == 0.0);
        let warning =
            if names.len() == 1 { Warning::ZeroAreaVariance } else { Warning::SingularSlopes };
        let flat =
            (structure.spline.is_some() && fit.spline == 0.0).then_some(Warning::StraightSpline);
        let warnings: Vec<_> = singular.then_some(warning).into_iter().chain(flat).collect();
        let coefficients = data.uncentred((own * &fit.beta).as_ref(), (own * &fit.root).as_ref());
        Fitted {
            coefficients,
            parameters,
            log_likelihood: -fit.deviance / 2.0,
            iterations: fit.iterations,
            on_boundary: !warnings.is_empty(),
            warnings,
        }
    }

    /// One row: the means of the regression's columns, and then of `z`.
    fn prepare(&self, cells: Cells) -> Cells {
        let (x, z) = self.design.columns(cells.x.as_ref());
        let mean = |j: usize| {
            cells.mean(if j < x.ncols() {
                x.col_as_slice(j)
            } else {
                z.col_as_slice(j - x.ncols())
            })
        };
        Cells {
            x: Mat::from_fn(1, x.ncols() + z.ncols(), |_, j| mean(j)),
            counts: vec![cells.size()],
            area: cells.area,
        }
    }

    fn predict(&self, population: &[Cells], host: &dyn Host) -> Result<Vec<Predicted>> {
        let predict = |cells: &Cells| {
            let (rest, beta) = (self.rest(cells), &self.fit.beta);
            Predicted {
                estimate: self.mean(
                    cells,
                    &rest,
                    (beta, &(&rest.area.uncertainty * &rest.area.zr)),
                    &self.y,
                ),
                variance: self.variance(cells, &rest),
                synthetic: cells.x.row(0).subcols(0, beta.nrows()) * beta,
                // By how much the effects move when the whole sample does.
                shrinkage: cells.x.row(0).subcols(beta.nrows(), rest.z.nrows())
                    * &rest.area.uncertainty
                    * rest.area.zz.col(0),
                direct: cells
                    .area
                    .map_or(f64::NAN, |area| moments(&self.y[self.design.data.range(area)]).0),
            }
        };
        of_each(population, predict, host)
    }

    fn methods(&self) -> &'static [Mse] {
        let Structure { spline, likelihood, .. } = self.design.structure;
        &[Mse::Analytic, Mse::Bootstrap, Mse::DoubleBootstrap]
            [usize::from(spline.is_some() || likelihood == Likelihood::Full)..]
    }

    fn formula(&self, population: &[Cells], host: &dyn Host) -> Result<Vec<f64>> {
        self.second_order_mse(population, host)
    }

    /// The spline stays as it was fitted, since its own draws would be rougher than any real curve.
    fn replicate(&self, population: &[Cells], seed: Seed) -> Result<(Shared, Vec<f64>)> {
        let (Self { design, fit, .. }, stream) = (self, &mut seed.stream());
        let (sd, mut y) = (fit.unit_variance.sqrt(), vec![0.0; self.y.len()]);
        let draw =
            |stream: &mut Stream| &fit.l * Col::from_fn(fit.l.nrows(), |_| sd * stream.normal());
        let (effects, fitted): (Vec<_>, _) =
            ((0..design.data.areas()).map(|_| draw(stream)).collect(), &design.x * &fit.beta);
        stream.fill_normal(&mut y);
        for (range, effects) in design.data.ranges().zip(&effects) {
            range.for_each(|row| {
                y[row] = fitted[row]
                    + sd * y[row]
                    + effects.iter().enumerate().map(|(j, v)| design.z[(row, j)] * v).sum::<f64>()
            });
        }
        let truth = |cells: &Cells| {
            let (rest, effects) = (
                self.rest(cells),
                cells.area.map_or_else(|| draw(stream), |area| effects[area].clone()),
            );
            self.mean(cells, &rest, (&fit.beta, &effects), &y)
                + sd * ((1.0 - rest.fraction) / cells.size()).sqrt() * stream.normal()
        };
        let truths = population.iter().map(truth).collect();
        Ok((Arc::new(Self::of_response(Arc::clone(design), y, Some(&fit.place), &Silent)?), truths))
    }
}

impl Examine for Slopes {
    fn evidence(&self, host: &dyn Host) -> Result<Evidence> {
        let (Design { data, x, z, structure, basis, .. }, fit) = (&*self.design, &self.fit);
        let (sd, fitted, back) =
            (fit.unit_variance.sqrt(), x * &fit.beta, self.design.effects_back());
        let effects: Vec<_> = (0..data.areas()).map(|area| &back * self.effects(area)).collect();
        let cluster = |area: usize| {
            let range = data.range(area);
            let mut values = product(x.subrows(range.start, range.len()), fit.root.as_ref());
            values.resize_with(range.len(), fit.root.ncols() + 1, |i, _| {
                self.y[range.start + i] - fitted[range.start + i]
            });
            let loadings = z.subrows(range.start, range.len()) * &fit.l * sd;
            let rows = range.map(|row| (row, fitted[row], sd)).collect();
            Some(Cluster {
                area,
                effect: effects[area][0],
                rows,
                values,
                loadings,
                subareas: vec![],
            })
        };
        let (mut evidence, rows) = (
            Evidence::of_clusters((self.y.len(), data.areas()), cluster, host)?,
            self.y.len() as f64,
        );
        let slope = |(j, term): (usize, usize)| {
            (format!("effect[{}]", data.terms[term]), effects.iter().map(|area| area[j]).collect())
        };
        evidence.of_areas = structure.random().enumerate().skip(1).map(slope).collect();
        let [_, _, conditional, _, leverages, _] = &evidence.residuals;
        let squares =
            conditional.iter().map(|residual| residual * residual).sum::<f64>() / fit.unit_variance;
        let (deviance, effective) = (
            rows * (std::f64::consts::TAU * fit.unit_variance).ln() + squares,
            leverages.iter().sum(),
        );
        evidence.fitness.conditional = Some(Conditional {
            deviance,
            effective,
            estimated: Some((rows, data.terms.len() as f64)),
        });
        (evidence.fitness.likelihood, evidence.fitness.terms) =
            (Some(structure.likelihood), data.log_spreads());
        evidence.set_response(self.y.iter().copied());
        evidence.shares = Some(Shares {
            effects: (z * &fit.l * sd).squared_norm_l2() / rows,
            errors: fit.unit_variance,
        });
        evidence.roots = vec![basis.subrows(0, data.terms.len()) * &fit.root];
        Ok(evidence)
    }
}
