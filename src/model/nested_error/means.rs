//! The means of an untransformed response, from those of its covariates.

use super::UnitFit;
use crate::error::{Error, Result};
use crate::frame::keys::Keyed;
use crate::frame::results::Results;
use crate::frame::selection::Selection;
use crate::host::Host;
use crate::mixed::Estimates;
use crate::model::population::{Needs, PopulationAreas, check_sizes, refuse_rows};
use crate::model::predict::{Mse, PredictOptions};
use crate::numeric::random::Seed;
use crate::resample::mean_squared_errors;
use crate::unit::effects::Place;
use crate::unit::prediction::{Prediction, Quantity, Target};
use crate::unit::replicate::{Draws, Resampler};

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

    fn size(&self, part: usize) -> f64 {
        self.population.sizes.as_ref().map_or(f64::INFINITY, |sizes| sizes.1[self.rows.row(part)])
    }
}

impl UnitFit {
    /// `finite` is whether the areas' sizes will be known.
    pub fn needs(&self, finite: bool, options: &PredictOptions) -> Needs<'_> {
        Needs::new(&self.terms, self.variance_scale.as_deref(), finite, options)
    }

    pub fn predict(
        &self,
        parts: &Parts,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<Results> {
        let (targets, rows, heads) = self.targets(parts, options)?;
        let mean_from = |i: usize, j, origin| parts.population.mean_from(rows[i], j, origin);
        // An area with no units has no mean.
        let inhabited = (0..heads.len()).filter(|&result| heads[result].1 > 0.0);
        let inhabited = Selection::of(inhabited.collect(), heads.len());
        let prediction = Prediction::new(&self.model, &targets, mean_from, heads.len());
        let mse = match options.mse {
            Mse::Auto | Mse::Analytic => prediction.analytic_mse(),
            Mse::None => vec![0.0; heads.len()],
            Mse::Bootstrap | Mse::Wild => {
                let draws = if options.mse == Mse::Wild { Draws::Wild } else { Draws::Fits };
                let mut bootstrap = (&prediction, Resampler::new(&self.model, draws));
                mean_squared_errors(
                    &mut bootstrap,
                    options.replicates,
                    Seed::new(options.seed),
                    host,
                )?
            }
        };
        let (estimate, synthetic) = (prediction.estimates(&self.model.fit), prediction.synthetic());

        let (groups, areas) = self.model.direct();
        let by_subarea = self.model.specification.two_fold && !parts.by_area;
        let (effects, mut estimates) = (&self.model.fit.predictor.effects, Estimates::default());
        let mut n = Vec::with_capacity(heads.len());
        for (i, &(place, size)) in heads.iter().enumerate() {
            let (direct, shrinkage) = match place.group.filter(|_| by_subarea) {
                Some(group) => (groups.get(group), effects.subarea_shrinkage(place)),
                None => (areas.get(place.area), effects.area_shrinkage(place.area)),
            };
            let direct = direct.copied().unwrap_or_default();
            let factor = if options.quantity == Quantity::Total { size } else { 1.0 };
            n.push(direct.count);
            if size > 0.0 {
                estimates.estimate.push(factor * estimate[i]);
                estimates.mse.push(factor * factor * mse[i]);
                estimates.sampled.push(direct.count > 0.0);
                estimates.direct.push(factor * direct.mean());
                estimates.synthetic.push(factor * synthetic[i]);
                estimates.shrinkage.push(shrinkage);
            }
        }
        Ok(Results { n, ..options.results(estimates.checked()?, vec![]).scatter(&inhabited) })
    }

    /// The parts that have units, their rows in the population, and each result's place and size.
    #[expect(clippy::type_complexity)]
    fn targets(
        &self,
        parts: &Parts,
        options: &PredictOptions,
    ) -> Result<(Vec<Target>, Vec<usize>, Vec<(Place, f64)>)> {
        let Parts { population, keyed, rows, places, .. } = *parts;
        let needs = self.needs(population.sizes.is_some(), options);
        let tally = |place: &Place| self.model.fit.sample(place.group).map(|sample| sample.tally);
        let n: Vec<_> = places.iter().map(|p| tally(p).map_or(0.0, |t| t.count as f64)).collect();
        population.sizes.iter().try_for_each(|sizes| check_sizes(sizes, keyed, rows, &n))?;
        population.check_shares(&needs, keyed, rows)?;

        let (mut targets, mut inhabited, mut short) = (Vec::new(), Vec::new(), Vec::new());
        let mut heads: Vec<(Place, f64)> = Vec::new();
        for (part, (row, &place)) in rows.rows().zip(places).enumerate() {
            heads.extend(parts.begins_result(part).then_some((place, 0.0)));
            let (size, result) = (parts.size(part), heads.len() - 1);
            if size == 0.0 {
                continue;
            }
            heads[result].1 += size;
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
        if parts.by_area {
            targets
                .iter_mut()
                .for_each(|target| target.weight = target.size / heads[target.result].1);
        }
        Ok((targets, inhabited, heads))
    }
}

/// The error of an option that needs the sample's rows, of which a plain fit keeps only moments.
pub(crate) fn without_rows(option: &str, what: &str) -> Error {
    let problem = format!(
        "{what} needs the sample's rows, and this fit keeps only their moments; call `indicators` \
         with the sample as its `survey`"
    );
    Error::option(option, problem)
}
