//! The nested-error model as the checks see it: on the scale of its transform, and without any survey
//! weights.

use std::f64::consts::TAU;
use std::sync::Arc;

use faer::Mat;

use super::effects::Place;
use super::model::{Fit, Model};
use super::nested_error::{NestedErrorMethod, reduced};
use crate::diagnostics::{
    Cluster, Conditional, Evidence, Examine, Fitness, Replicates, Shares, Statistic,
};
use crate::error::Result;
use crate::host::Host;
use crate::mixed::{Likelihood, product};
use crate::numeric::kernels::packed_index;
use crate::numeric::sorting::sort_by_code;

impl Model {
    fn unweighted(&self, host: &dyn Host) -> Result<Arc<Fit>> {
        let Self { specification, fit, sample, .. } = self;
        if sample.as_ref().is_none_or(|sample| sample.weights.is_none()) {
            return Ok(Arc::clone(fit));
        }
        let transform = fit.predictor.transform;
        let mut plain =
            specification.fit_moments(fit.moments.clone(), transform, Some(fit), host)?;
        plain.predictor.alpha.clone_from(&fit.predictor.alpha);
        Ok(Arc::new(plain))
    }

    /// The sampled groups of each area.
    fn members(&self) -> Vec<Vec<usize>> {
        let mut members = vec![Vec::new(); self.specification.nesting.areas];
        for (group, &area) in self.specification.nesting.parents.iter().enumerate() {
            members[area].extend(self.fit.sample(Some(group)).map(|_| group));
        }
        members
    }

    /// From the moments alone. With `Z` the indicators of the effects and `G` their variances, the
    /// effective number of parameters is that of the terms plus `tr(G Z'PZ)`.
    pub fn fitness(&self, host: &dyn Host) -> Result<Fitness> {
        let fit = self.unweighted(host)?;
        let (components, regression) = (&fit.components, &fit.predictor.regression);
        let (of_area, of_group) = (components.ratio.value, components.subarea_ratio);
        let (unit, terms) = (components.unit_variance, self.specification.terms.len());
        let root = components.fitted.coefficients.root() / unit.sqrt();
        let (mut effective, mut penalty, mut rows, mut total) = (terms as f64, 0.0, 0.0, 0.0);
        for groups in self.members().iter().filter(|groups| !groups.is_empty()) {
            let samples: Vec<_> = groups.iter().map(|&group| fit.moments.area(group)).collect();
            let means = Mat::from_fn(groups.len(), terms, |i, j| match j {
                0 => 1.0,
                _ => samples[i].mean_from(j - 1, regression.origin[j - 1]),
            });
            let mut values = product(means.as_ref(), root.as_ref());
            values.resize_with(groups.len(), terms + 1, |i, _| {
                let fitted = regression.at(|j, origin| samples[i].mean_from(j, origin));
                samples[i].mean_from(terms - 1, fitted) / unit.sqrt()
            });
            let weights = faer::Row::from_fn(groups.len(), |i| {
                (of_group + samples[i].tally.weight.recip()).recip()
            });
            let (sums, uncertainty) =
                (&weights * &values, of_area / (1.0 + of_area * weights.sum()));
            let mut add = |variance: f64, precision: f64, solved: faer::Row<f64>| {
                effective += variance * (precision - solved.subcols(0, terms).squared_norm_l2());
                penalty += variance * solved[terms] * solved[terms];
            };
            for (row, &weight) in values.row_iter().zip(weights.iter()) {
                add(
                    of_group,
                    weight * (1.0 - uncertainty * weight),
                    (row - &sums * uncertainty) * weight,
                );
            }
            let left = 1.0 - uncertainty * weights.sum();
            add(of_area, weights.sum() * left, sums * left);
            for sample in samples {
                rows += sample.tally.count as f64;
                total += sample.tally.count as f64 * sample.plain_mean_from(terms - 1, 0.0);
            }
        }
        let likelihood = match self.specification.method {
            NestedErrorMethod::Reml => Some(Likelihood::Restricted),
            NestedErrorMethod::Ml => Some(Likelihood::Full),
            NestedErrorMethod::Henderson => None,
        };
        let squares = rows - if likelihood == Some(Likelihood::Full) { 0.0 } else { terms as f64 };
        let (factor, offset) = fit.predictor.transform.to_textbook();
        let log_scales: f64 = fit.moments.areas().map(|group| group.tally.log_scale).sum();
        let deviance = rows * (TAU * unit * factor * factor).ln() + log_scales + squares - penalty;
        // Under variance scales the moments are weighted, and do not tell the plain spread.
        let whole = fit.moments.regrouped(&vec![0; fit.moments.areas().len()], 1, 0.0);
        let plain = log_scales == 0.0 && whole.area(0).tally.weight == rows;
        let spread =
            |j| if plain { (whole.pooled()[packed_index(j, j)] / rows).sqrt() } else { f64::NAN };
        Ok(Fitness {
            likelihood,
            discrete: false,
            predictive: None,
            response: (offset + factor * total / rows, factor * spread(terms - 1)),
            terms: (0..terms - 1).map(|j| spread(j).ln()).sum(),
            conditional: Some(Conditional {
                deviance,
                effective,
                estimated: Some((rows, terms as f64)),
            }),
        })
    }
}

/// The model has its rows.
impl Examine for Model {
    fn evidence(&self, host: &dyn Host) -> Result<Evidence> {
        let (fit, sample) =
            (self.unweighted(host)?, self.sample.as_ref().expect("it has its rows"));
        let (predictor, coefficients) = (&fit.predictor, &fit.components.fitted.coefficients);
        let (factor, offset) = predictor.transform.to_textbook();
        let (mut response, sds) = (sample.y.clone(), predictor.error_sds(sample));
        predictor.transform.apply(&mut response);
        let fitted = predictor.regression.values(&sample.x, sample.len());
        let ((ends, order), members) =
            (sort_by_code(&sample.groups, sample.group_count), self.members());
        let cluster = |area: usize| {
            let place = Place { area, group: Some(*members[area].first()?) };
            let (prior, mut rows, mut subareas) =
                (predictor.effects.marginal(place), vec![], vec![]);
            for &group in &members[area] {
                let (start, first) = (group.checked_sub(1).map_or(0, |g| ends[g]), rows.len());
                rows.extend(order[start..ends[group]].iter().map(|&row| row as usize));
                let sd = factor * prior.subarea_sd;
                subareas.extend((sd > 0.0).then_some((first..rows.len(), sd)));
            }
            let mut x = Mat::full(rows.len(), coefficients.terms(), factor);
            for (j, column) in sample.x.iter().enumerate() {
                let (values, origin) = (x.col_as_slice_mut(j + 1), coefficients.origin(j + 1));
                values.iter_mut().zip(&rows).for_each(|(x, &row)| *x *= column[row] - origin);
            }
            let mut values = product(x.as_ref(), coefficients.root());
            values.resize_with(rows.len(), x.ncols() + 1, |i, _| {
                factor * (response[rows[i]] - fitted[rows[i]])
            });
            Some(Cluster {
                area,
                effect: factor * predictor.effects.conditional(Place { area, group: None }).mean,
                loadings: Mat::full(rows.len(), 1, factor * prior.area_sd),
                rows: rows
                    .iter()
                    .map(|&i| (i, offset + factor * fitted[i], factor * sds[i]))
                    .collect(),
                values,
                subareas,
            })
        };
        let evidence = Evidence::of_clusters((sample.len(), members.len()), cluster, host)?;
        let effects = predictor.effects.marginal(Place { area: 0, group: Some(0) }).variance();
        let errors = sds.iter().map(|sd| sd * sd).sum::<f64>() / sds.len() as f64;
        Ok(Evidence {
            fitness: self.fitness(host)?,
            shares: Some(Shares {
                effects: factor * factor * effects,
                errors: factor * factor * errors,
            }),
            roots: vec![coefficients.root().to_owned()],
            ..evidence
        })
    }

    fn test_effects(&self, replicates: Replicates, host: &dyn Host) -> Result<Option<Statistic>> {
        if self.specification.two_fold {
            return Ok(None);
        }
        reduced(&self.fit.moments, &self.specification.terms).test_effects(replicates, host)
    }
}
