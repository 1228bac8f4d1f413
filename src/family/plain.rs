//! The plain nested-error fit, on which several of the family build.

use std::sync::Arc;

use faer::{Col, Mat};

use super::Predicted;
use crate::diagnostics::{Cluster, Evidence, Shares};
use crate::error::Result;
use crate::host::Host;
use crate::mixed::{Combinations, Fitted, product};
use crate::moments::Products;
use crate::numeric::random::Stream;
use crate::unit::clustered::{Cells, Clustered};
use crate::unit::nested_error::{Components, NestedErrorMethod};

#[derive(Clone)]
pub(super) struct Plain {
    pub data: Clustered,
    /// About the data's origin, with a square root of their covariance matrix.
    pub beta: Col<f64>,
    pub root: Mat<f64>,
    pub area_variance: f64,
    pub unit_variance: f64,
    pub record: Arc<Fitted>,
}

/// An area's population beside its sample.
pub(super) struct Known {
    /// The share that is sampled, and the population's size.
    pub fraction: f64,
    pub size: f64,
    /// The regression's mean over the population, and the sample's mean residual.
    pub synthetic: f64,
    pub residual: f64,
    pub direct: f64,
    pub n: f64,
}

impl Known {
    /// The population's mean, if the unsampled units exceed the regression by this much on average.
    pub fn with(&self, rest: f64) -> f64 {
        match self.fraction {
            1.0 => self.direct,
            fraction => self.synthetic + fraction * self.residual + (1.0 - fraction) * rest,
        }
    }

    /// The variance that the unsampled units' errors give that mean, for a unit variance of 1.
    pub fn unseen(&self) -> f64 {
        (1.0 - self.fraction) / self.size
    }

    /// Where a response and its regression have these coefficients.
    pub fn new(data: &Clustered, beta: &Col<f64>, cells: &Cells) -> Self {
        let (size, synthetic) = (cells.size(), cells.x.row(0) * beta);
        let Some(area) = cells.area.filter(|&area| !data.range(area).is_empty()) else {
            return Self {
                fraction: 0.0,
                size,
                synthetic,
                residual: 0.0,
                direct: f64::NAN,
                n: 0.0,
            };
        };
        let ((means, direct), n) = (data.means(area), data.range(area).len() as f64);
        Self {
            fraction: n / size,
            size,
            synthetic,
            residual: direct - means.transpose() * beta,
            direct,
            n,
        }
    }
}

impl Plain {
    /// By REML.
    pub fn fit(data: Clustered, host: &dyn Host) -> Result<Self> {
        let moments = data.moments(Products::Pooled);
        let Components { fitted, unit_variance, ratio, .. } =
            Components::fit(&moments, &data.terms, NestedErrorMethod::Reml, host)?;
        let (beta, root) = fitted.coefficients.about_zero();
        Ok(Self {
            data,
            beta,
            root,
            area_variance: ratio.value * unit_variance,
            unit_variance,
            record: Arc::new(fitted),
        })
    }

    pub fn fitted(&self) -> Fitted<Combinations> {
        let parameters = vec![
            ("area_variance".into(), self.area_variance),
            ("unit_variance".into(), self.unit_variance),
        ];
        Fitted {
            coefficients: self.data.uncentred(self.beta.as_ref(), self.root.as_ref()),
            parameters,
            ..self.record.uncentred()
        }
    }

    pub fn shrinkage(&self, n: f64) -> f64 {
        n * self.area_variance / (n * self.area_variance + self.unit_variance)
    }

    pub fn known(&self, cells: &Cells) -> Known {
        Known::new(&self.data, &self.beta, cells)
    }

    pub fn residuals(&self) -> Vec<f64> {
        (self.data.matrix() * &self.beta)
            .iter()
            .zip(&self.data.y)
            .map(|(fitted, y)| y - fitted)
            .collect()
    }

    /// Each area's best linear prediction.
    pub fn effects(&self) -> Vec<f64> {
        let residuals = self.residuals();
        let effect = |range: std::ops::Range<usize>| {
            self.shrinkage(range.len() as f64) * residuals[range.clone()].iter().sum::<f64>()
                / range.len().max(1) as f64
        };
        self.data.ranges().map(effect).collect()
    }

    /// The result where the unsampled units are taken to exceed the regression by `rest`.
    pub fn predicted(&self, known: &Known, rest: f64) -> Predicted {
        let shrinkage = self.shrinkage(known.n);
        let variance = (1.0 - known.fraction).powi(2) * self.area_variance * (1.0 - shrinkage)
            + self.unit_variance * known.unseen();
        Predicted {
            estimate: known.with(rest),
            variance,
            synthetic: known.synthetic,
            shrinkage,
            direct: known.direct,
        }
    }

    pub fn draw_effects(&self, stream: &mut Stream) -> Vec<f64> {
        (0..self.data.areas()).map(|_| self.area_variance.sqrt() * stream.normal()).collect()
    }

    /// A sample with these effects.
    pub fn draw_sample(&self, effects: &[f64], stream: &mut Stream) -> Clustered {
        let (mut y, fitted) = (vec![0.0; self.data.y.len()], self.data.matrix() * &self.beta);
        stream.fill_normal(&mut y);
        for (range, effect) in self.data.ranges().zip(effects) {
            range
                .for_each(|row| y[row] = fitted[row] + effect + self.unit_variance.sqrt() * y[row]);
        }
        self.data.with_response(y)
    }

    /// The means of the population that goes with such a sample. `rest` gives the effect on an area's
    /// unsampled units.
    pub fn draw_truths(
        &self,
        sample: &Clustered,
        population: &[Cells],
        mut rest: impl FnMut(&Cells, &mut Stream) -> f64,
        stream: &mut Stream,
    ) -> Vec<f64> {
        let truth = |cells: &Cells| {
            let known = Known::new(sample, &self.beta, cells);
            known.with(rest(cells, stream))
                + (self.unit_variance * known.unseen()).sqrt() * stream.normal()
        };
        population.iter().map(truth).collect()
    }

    /// A sample from the model, and the means of its population.
    pub fn draw(&self, population: &[Cells], stream: &mut Stream) -> (Clustered, Vec<f64>) {
        let effects = self.draw_effects(stream);
        let sample = self.draw_sample(&effects, stream);
        let effect = |cells: &Cells, stream: &mut Stream| {
            cells
                .area
                .map_or_else(|| self.area_variance.sqrt() * stream.normal(), |area| effects[area])
        };
        let truths = self.draw_truths(&sample, population, effect, stream);
        (sample, truths)
    }

    /// Of the linear predictor at these parameters.
    pub fn evidence(&self, host: &dyn Host) -> Result<Evidence> {
        let (data, effects, residuals) = (&self.data, self.effects(), self.residuals());
        let cluster = |area: usize| {
            let (range, sd) = (
                Some(data.range(area)).filter(|range| !range.is_empty())?,
                self.unit_variance.sqrt(),
            );
            let mut values = product(data.rows(area), self.root.as_ref());
            values
                .resize_with(range.len(), self.root.ncols() + 1, |i, _| residuals[range.start + i]);
            let loadings = Mat::full(range.len(), 1, self.area_variance.sqrt());
            let rows = range.map(|row| (row, data.y[row] - residuals[row], sd)).collect();
            Some(Cluster { area, effect: effects[area], rows, values, loadings, subareas: vec![] })
        };
        let mut evidence = Evidence::of_clusters((data.y.len(), data.areas()), cluster, host)?;
        evidence.shares = Some(Shares { effects: self.area_variance, errors: self.unit_variance });
        evidence.roots = vec![self.root.clone()];
        Ok(evidence)
    }
}
