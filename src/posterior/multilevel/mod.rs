//! The multilevel models of You and Rao (2000), in which each area has its own coefficients.
//!
//! ```text
//! y_ij ~ N(x_ij' beta_i, 1 / tau_i),    beta_i ~ N(Z_i gamma, Phi)
//! ```
//!
//! The `tau_i` are equal, or unrelated, or drawn from Gamma(eta, lambda). Inside, the covariates and the
//! response are standardised, and each area's rows are only their cross-products.

mod design;
mod gibbs;
mod priors;

use design::Design;
pub(crate) use design::Modifier;
use faer::Col;
use serde::{Deserialize, Serialize};

use super::chains::{Settings, sample};
use super::marginal::{Marginal, moments};
use super::predictive::{Point, log_normal};
use super::prior::Prior;
use super::{Parameters, Posterior};
use crate::error::Result;
use crate::host::Host;
use crate::mixed::covariance_name;
use crate::numeric::cholesky::dense_factor;
use crate::numeric::kernels::{packed_index, packed_len};
use crate::numeric::random::{Seed, Stream};
use crate::unit::clustered::{Cells, Clustered};

/// How the variance of the errors differs between areas.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorVariance {
    /// It does not.
    #[default]
    Equal,
    /// Each area has its own, unrelated to the others.
    Unequal,
    /// The areas' precisions come from one gamma distribution.
    Random,
}

pub(crate) struct Multilevel {
    /// Its first terms are those of the units, and any others are only the areas'.
    data: Clustered,
    design: Design,
    errors: ErrorVariance,
    /// For each area, the means of its coefficients' conditional mean, and of their conditional second
    /// moments, packed.
    means: Vec<f64>,
    /// The draws go on, standardised, with `gamma`, `Phi` packed, and each area's coefficients and error
    /// variance.
    parameters: Parameters,
}

impl Multilevel {
    /// `labels` names some areas, for an error.
    pub fn fit(
        data: Clustered,
        (terms, modifiers): (usize, Vec<Modifier>),
        (errors, prior): (ErrorVariance, Prior),
        settings: Settings,
        labels: &dyn Fn(&[usize]) -> String,
        host: &dyn Host,
    ) -> Result<Self> {
        let design = Design::new(&data, terms, modifiers)?;
        let (priors, mut names) =
            (priors::Priors::new(&design, prior, errors), design.names.clone());
        priors.check(&design, errors, labels)?;
        names.extend(
            (0..terms)
                .flat_map(|i| (0..=i).map(move |j| (i, j)))
                .map(|(i, j)| covariance_name(&data.terms, i, j)),
        );
        let own: &[&str] = match errors {
            ErrorVariance::Equal => &["unit_variance"],
            ErrorVariance::Unequal => &[],
            ErrorVariance::Random => &["precision_shape", "precision_rate"],
        };
        names.extend(own.iter().map(|&name| name.into()));
        let width =
            names.len() + design.names.len() + packed_len(terms) + data.areas() * (terms + 1);
        let (draws, means) =
            sample(settings, width, |chain| gibbs::run(&design, &priors, errors, chain), host)?;
        let parameters = Parameters {
            names,
            coefficients: design.names.len(),
            draws,
            exact: None,
            warnings: Vec::from_iter(priors.conflict(&data)),
        };
        Ok(Self { data, design, errors, means, parameters })
    }

    /// The place in the draws of an area's coefficients, which its error variance follows.
    fn place(&self, area: usize) -> usize {
        let terms = self.design.terms;
        self.parameters.names.len()
            + self.parameters.coefficients
            + packed_len(terms)
            + area * (terms + 1)
    }

    fn error_variances(&self, area: usize) -> &[f64] {
        self.parameters.draws.of(self.place(area) + self.design.terms)
    }

    /// In every draw, the standardised `x' Z gamma`, where `Z` is that of an area with these terms.
    fn regression(&self, x: &Col<f64>, area: faer::RowRef<'_, f64>) -> Vec<f64> {
        let weights = self.design.area_matrix(area).transpose() * x;
        self.parameters.draws.combine(self.parameters.names.len(), weights.iter().copied())
    }

    /// The draws and the moments of an unsampled area, standardised. Its units have the mean variance of
    /// the sampled areas'.
    fn unsampled(
        &self,
        x: &Col<f64>,
        mut values: Vec<f64>,
        size: f64,
        stream: &mut Stream,
    ) -> (Vec<f64>, (f64, f64)) {
        let (draws, areas, terms) = (&self.parameters.draws, self.data.areas(), x.nrows());
        let weights = (0..terms)
            .flat_map(|i| (0..=i).map(move |j| x[i] * x[j] * if i == j { 1.0 } else { 2.0 }));
        let mut variances = draws.combine(self.place(0) - packed_len(terms), weights);
        for area in (0..areas).filter(|_| size.is_finite()) {
            variances
                .iter_mut()
                .zip(self.error_variances(area))
                .for_each(|(sum, own)| *sum += own / size / areas as f64);
        }
        let (mean, spread) = moments(&values);
        values
            .iter_mut()
            .zip(&variances)
            .for_each(|(value, variance)| *value += variance.max(0.0).sqrt() * stream.normal());
        (values, (mean, spread + moments(&variances).0))
    }

    /// The same of a sampled one. Its moments are Rao-Blackwellised (eqs. 8 to 10).
    fn sampled(
        &self,
        area: usize,
        x: Col<f64>,
        size: f64,
        stream: &mut Stream,
    ) -> (Vec<f64>, (f64, f64)) {
        let (terms, fraction) = (x.nrows(), self.data.range(area).len() as f64 / size);
        let (own, mean) = self.data.means(area);
        let row = if fraction < 1.0 {
            x - self.design.standardised(own.transpose()) * fraction
        } else {
            Col::zeros(terms)
        };
        let (known, unseen) =
            (fraction * (mean - self.design.centre) / self.design.unit, (1.0 - fraction) / size);
        let mut values = self.parameters.draws.combine(self.place(area), row.iter().copied());
        for (value, variance) in values.iter_mut().zip(self.error_variances(area)) {
            *value += known + (unseen * variance).sqrt() * stream.normal();
        }
        let (first, second) = self.means[area * (terms + packed_len(terms))..].split_at(terms);
        let covariance = faer::Mat::from_fn(terms, terms, |i, j| {
            second[packed_index(i, j)] - first[i] * first[j]
        });
        let variance = (dense_factor(covariance.as_ref(), 0.0) * &row).squared_norm_l2();
        let mean = known + row.iter().zip(first).map(|(x, b)| x * b).sum::<f64>();
        (values, (mean, variance + unseen * moments(self.error_variances(area)).0))
    }
}

impl Posterior for Multilevel {
    fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    fn marginal(&self, cells: &Cells, seed: Seed) -> Marginal {
        let (Design { centre, unit, .. }, x) =
            (&self.design, self.design.standardised(cells.x.row(0)));
        let of_area = cells.area.map_or(cells.x.row(0), |area| self.data.rows(area).row(0));
        let (regression, stream) = (self.regression(&x, of_area), &mut seed.stream());
        let synthetic = centre + unit * moments(&regression).0;
        let (mut draws, (mean, variance)) = match cells.area {
            Some(area) => self.sampled(area, x, cells.size(), stream),
            None => self.unsampled(&x, regression, cells.size(), stream),
        };
        draws.iter_mut().for_each(|value| *value = centre + unit * *value);
        let error =
            cells.area.map_or(f64::NAN, |area| unit * unit * moments(self.error_variances(area)).0);
        let own = Vec::from_iter(
            (self.errors != ErrorVariance::Equal).then_some(("unit_variance", error)),
        );
        Marginal {
            draws,
            moments: Some((centre + unit * mean, unit * unit * variance)),
            synthetic,
            own,
            ..Marginal::default()
        }
    }

    fn integrates_effects(&self) -> bool {
        false
    }

    fn observe(
        &self,
        area: usize,
        chosen: &[usize],
        stream: &mut Stream,
        visit: &mut dyn FnMut(f64, &[Point]),
    ) {
        let (Design { centre, unit, .. }, draws) = (&self.design, &self.parameters.draws);
        for (row, &y) in self.data.rows(area).row_iter().zip(&self.data.y[self.data.range(area)]) {
            let x = self.design.standardised(row);
            let of_gamma = self.design.area_matrix(row).transpose() * &x;
            let point = |&s: &usize| {
                let value = |first: usize, x: &Col<f64>| {
                    centre
                        + unit * x.iter().zip(first..).map(|(x, j)| x * draws.of(j)[s]).sum::<f64>()
                };
                let (mean, variance) =
                    (value(self.place(area), &x), unit * unit * self.error_variances(area)[s]);
                let (regression, replicate) = (
                    value(self.parameters.names.len(), &of_gamma),
                    mean + variance.sqrt() * stream.normal(),
                );
                Point {
                    log_density: log_normal(y - mean, variance),
                    regression,
                    mean,
                    variance,
                    replicate,
                }
            };
            visit(y, &chosen.iter().map(point).collect::<Vec<_>>());
        }
    }
}
