//! The models with correlated effects as the checks see them.
//!
//! With spatial effects, an area's block of `V^-1` compares it with what all the others predict.

use faer::Mat;

use super::{Model, Within};
use crate::diagnostics::{Block, Evidence, Examine, Shares};
use crate::error::Result;
use crate::host::Host;
use crate::mixed::product;
use crate::numeric::kernels::{packed_index, packed_len};
use crate::resample::Estimator;

impl Examine for Model {
    fn evidence(&self, host: &dyn Host) -> Result<Evidence> {
        let (data, covariance, size) = (&*self.data, self.covariance(), self.data.structure.size());
        let mut values = product(data.x.as_ref(), self.root.as_ref());
        values.resize_with(self.y.len(), data.x.ncols() + 1, |i, _| self.y[i] - self.synthetic[i]);
        let (solved, precision) =
            (covariance.solve(values.as_ref()).weighted, covariance.precision());
        let noise = |a: usize, b: usize| {
            data.noise.blocks[a / size * packed_len(size) + packed_index(a % size, b % size)]
        };
        let observed: Vec<_> =
            data.rows.iter().enumerate().filter(|row| data.noise.observed[row.1.0]).collect();
        let (mut evidence, apart) =
            (Evidence::new(data.rows.len()), matches!(data.structure.within, Within::Responses(_)));
        for rows in observed.chunk_by(|a, b| a.1.0 / size == b.1.0 / size) {
            host.poll()?;
            let (cell, count) = (|i: usize| rows[i].1.0, rows.len());
            let row = |&(row, &(cell, fitted, unit)): &(usize, &(usize, f64, f64))| {
                let synthetic = self.synthetic[cell];
                (row, fitted + unit * synthetic, unit * (self.y[cell] - synthetic), unit)
            };
            let block = Block {
                rows: rows.iter().map(row).collect(),
                precision: Mat::from_fn(count, count, |i, j| precision(cell(i), cell(j))),
                noise: Mat::from_fn(count, count, |i, j| noise(cell(i), cell(j))),
                solved: Mat::from_fn(count, solved.ncols(), |i, j| solved[(cell(i), j)]),
            };
            evidence.add_block(&block, apart);
        }

        let (count, unit, priors) =
            (observed.len() as f64, data.responses[0].1, covariance.priors());
        let mean = |of_cell: &dyn Fn(usize) -> f64| {
            observed.iter().map(|row| unit * unit * of_cell(row.1.0) / count).sum::<f64>()
        };
        let shares =
            Shares { effects: mean(&|cell| priors[cell]), errors: mean(&|cell| noise(cell, cell)) };
        evidence.shares = (!apart).then_some(shares);
        evidence.spatial = data.structure.graph.is_some();
        evidence.fitness.likelihood = Some(data.likelihood);
        evidence.set_response(self.direct().into_iter());
        evidence.fitness.terms = data.log_spreads;
        for (r, (first, _)) in data.responses.iter().enumerate() {
            let root = self.root.subrows(r * first.terms(), first.terms());
            evidence.roots.push(product(first.root(), root));
        }
        Ok(evidence)
    }
}
