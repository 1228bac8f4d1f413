//! The means of an untransformed response, from those of its covariates.

use super::UnitFit;
use crate::error::Result;
use crate::frame::keys::Keyed;
use crate::frame::selection::Selection;
use crate::model::population::{Needs, PopulationAreas, check_sizes, refuse_rows};
use crate::model::predict::{Mse, PredictOptions};
use crate::model::publish::Targets;
use crate::unit::effects::Place;
use crate::unit::prediction::{Prediction, Setting, Target};
use crate::unit::replicate::Draws;

/// Some rows of a population.
pub(crate) struct Parts<'a> {
    pub population: &'a PopulationAreas,
    pub keyed: &'a Keyed,
    pub rows: &'a Selection,
    /// For each of the rows.
    pub places: &'a [Place],
    /// Whether the rows are sorted subareas, of which each area's are to be added up.
    pub by_area: bool,
}

impl Parts<'_> {
    /// Whether the row at this place of the selection is the first of its result.
    pub fn begins_result(&self, part: usize) -> bool {
        !self.by_area || part == 0 || self.places[part - 1].area != self.places[part].area
    }
}

impl UnitFit {
    /// `finite` is whether the areas' sizes will be known.
    pub fn needs(&self, finite: bool, options: &PredictOptions) -> Needs<'_> {
        Needs::new(&self.terms, self.variance_scale.as_deref(), finite, options)
    }

    /// Hands `publish` the estimator of the parts' results.
    pub fn predict<T>(
        &self,
        parts: &Parts,
        options: &PredictOptions,
        publish: impl FnOnce(Targets) -> Result<T>,
    ) -> Result<T> {
        let setting = self.setting(parts, options)?;
        let draws = if options.mse == Mse::Wild { Draws::Wild } else { Draws::Fits };
        let estimator = &Prediction::new(&setting, draws);
        let (n, direct): (Vec<_>, Vec<_>) =
            estimator.samples().map(|s| (s.count, s.mean())).unzip();
        let sizes: Vec<_> = setting.results.iter().map(|result| result.1).collect();
        publish(Targets {
            estimator,
            n: &n,
            direct: &direct,
            sizes: parts.population.sizes.as_ref().map(|_| &*sizes),
        })
    }

    fn setting(&self, parts: &Parts, options: &PredictOptions) -> Result<Setting<'_>> {
        let Parts { population, keyed, rows, places, by_area } = *parts;
        let (model, needs) = (&self.model, self.needs(population.sizes.is_some(), options));
        let tally = |place: &Place| model.fit.sample(place.group).map(|sample| sample.tally);
        let n: Vec<_> = places.iter().map(|p| tally(p).map_or(0.0, |t| t.count as f64)).collect();
        population.sizes.iter().try_for_each(|sizes| check_sizes(sizes, keyed, rows, &n))?;
        population.check_shares(&needs, keyed, rows)?;

        let (mut targets, mut inhabited, mut short) = (Vec::new(), Vec::new(), Vec::new());
        let (mut results, by_subarea) = (Vec::new(), model.specification.two_fold && !by_area);
        for (part, (row, &place)) in rows.rows().zip(places).enumerate() {
            let whole = Place { group: place.group.filter(|_| by_subarea), ..place };
            results.extend(parts.begins_result(part).then_some((whole, 0.0)));
            let (size, result) =
                (population.sizes.as_ref().map_or(f64::INFINITY, |s| s.1[row]), results.len() - 1);
            if size == 0.0 {
                continue;
            }
            results[result].1 += size;
            let mean_scale = (needs.variance_scale)
                .map_or(1.0, |_| population.mean_from(row, self.terms.names.len() - 1, 0.0));
            // Means that were rounded to three digits must pass.
            if tally(&place).is_some_and(|sample| 1.01 * mean_scale * size < sample.scale) {
                short.push(row);
            }
            targets.push(Target { place, size, mean_scale, result, weight: 1.0 });
            inhabited.push(row);
        }
        if let Some(scale) = needs.variance_scale {
            refuse_rows(scale, "a total below that of the sample alone", keyed, &short)?;
        }
        if by_area {
            targets
                .iter_mut()
                .for_each(|target| target.weight = target.size / results[target.result].1);
        }
        let column = |(j, &origin)| {
            inhabited.iter().map(|&row| population.mean_from(row, j, origin)).collect()
        };
        let means = model.fit.predictor.regression.origin.iter().enumerate().map(column).collect();
        Ok(Setting { model, targets, means, results })
    }
}
