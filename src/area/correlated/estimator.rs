//! The models with correlated effects as the resampling methods see them.

use std::sync::Arc;

use faer::Mat;

use super::Model;
use super::covariance::Parts;
use crate::error::Result;
use crate::host::{Host, Silent};
use crate::numeric::random::Seed;
use crate::resample::{Estimator, Mse, Replicate, Uncertainty};

impl Model {
    /// From a value for each cell to one for each row, in the user's units.
    fn values_of(&self, of_cell: impl Fn(usize) -> f64) -> Vec<f64> {
        self.data.rows.iter().map(|&(cell, fitted, scale)| fitted + scale * of_cell(cell)).collect()
    }

    fn variances_of(&self, of_cells: &[f64]) -> Vec<f64> {
        self.data
            .rows
            .iter()
            .map(|&(cell, _, scale)| scale * scale * of_cells[cell].max(0.0))
            .collect()
    }
}

impl Estimator for Model {
    fn estimates(&self) -> Vec<f64> {
        self.values_of(|cell| self.synthetic[cell] + self.effects[cell])
    }

    fn variances(&self, _: bool) -> Vec<f64> {
        self.variances_of(&self.covariance().variances())
    }

    fn direct(&self) -> Vec<f64> {
        self.values_of(|cell| if self.data.noise.observed[cell] { self.y[cell] } else { f64::NAN })
    }

    fn synthetic_and_shrinkage(&self) -> (Vec<f64>, Option<Vec<f64>>) {
        (self.values_of(|cell| self.synthetic[cell]), None)
    }

    fn usual_mse(&self) -> Mse {
        Mse::Analytic
    }

    fn check(&self, mse: Mse) -> Result<()> {
        match mse {
            Mse::Analytic | Mse::Bootstrap | Mse::DoubleBootstrap => Ok(()),
            _ => Err(mse.refused("a model whose effects are correlated", Mse::Bootstrap)),
        }
    }

    fn formula(&self, _: Mse, _: f64, host: &dyn Host) -> Result<Uncertainty> {
        let cells = self.second_order_mse(host)?;
        let fallback = self.data.rows.iter().map(|row| cells.fallback[row.0]).collect();
        Ok(Uncertainty { mse: self.variances_of(&cells.mse), fallback, interval: None })
    }

    fn replicate(&self, seed: Seed) -> Result<Replicate<'_>> {
        let (covariance, cells, mut stream) = (self.covariance(), self.y.len(), seed.stream());
        let mut draw = |parts| {
            let [of_areas, of_rows] = [cells / self.data.structure.size(), cells].map(|len| {
                let mut values = Mat::zeros(len, 1);
                stream.fill_normal(values.col_as_slice_mut(0));
                values
            });
            covariance.correlate(parts, of_areas.as_ref(), of_rows.as_ref())
        };
        let (effects, errors) = (draw(Parts::Effects), draw(Parts::Errors));
        let truth = |cell: usize| self.synthetic[cell] + effects[(cell, 0)];
        let direct = |cell| {
            if self.data.noise.observed[cell] { truth(cell) + errors[(cell, 0)] } else { 0.0 }
        };
        let y = (0..cells).map(direct).collect();
        let fit = Self::fit_response(Arc::clone(&self.data), y, Some(&self.place), &Silent)?;
        Ok((Box::new(fit), self.values_of(truth)))
    }
}
