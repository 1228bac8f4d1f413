//! From a posterior to estimates, draws and ranks: of areas, or of their groups or differences.

use polars::prelude::{Column, DataFrame};

use super::{Core, Level, Output, Request};
use crate::error::{Error, Result, Warning};
use crate::frame::options::{Nulls, refuse_unless};
use crate::frame::results::{Results, beside_keys, with_floats};
use crate::host::Host;
use crate::model::predict::{Mse, PredictOptions};
use crate::model::publish::Plan;
use crate::model::unit_rows::Placed;
use crate::numeric::parallel::{map_polling, try_map_polling};
use crate::posterior::chains::check_room;
use crate::posterior::convergence::{Convergence, Judge};
use crate::posterior::marginal::{Marginal, interval, moments, stable_moments};
use crate::posterior::ranks::{COLUMNS, ranks};
use crate::resample::Interval;

/// One row of estimates. NaN stands for what does not exist.
#[derive(Default)]
struct Summary {
    estimate: f64,
    mse: f64,
    bounds: (f64, f64),
    own: Vec<(&'static str, f64)>,
    poor: bool,
    /// Whether a few draws leave the mean or the variance unknown.
    unstable: bool,
}

/// How the posterior of a figure is summed up.
struct Summariser<'a> {
    options: &'a PredictOptions,
    /// With the number of chains, unless the draws are independent.
    judge: Option<(Judge, usize)>,
}

impl Summariser<'_> {
    fn bounds(&self, of: impl FnOnce(f64, bool) -> (f64, f64)) -> (f64, f64) {
        let PredictOptions { mse, level, interval, .. } = *self.options;
        if mse == Mse::None {
            (f64::NAN, f64::NAN)
        } else {
            of(level, interval == Interval::HighestDensity)
        }
    }

    fn of_draws(
        &self,
        Marginal { draws, moments: known, own, rates, limit, .. }: &Marginal,
    ) -> Summary {
        let unbounded = *limit == Some(f64::INFINITY);
        let stable = |draws: &[f64], (mean, variance): (f64, f64)| {
            let found = if unbounded { stable_moments(draws) } else { (0.0, 0.0) };
            (mean + 0.0 * found.0, variance + 0.0 * found.1)
        };
        let ((estimate, mse), mut own) =
            (stable(draws, known.unwrap_or_else(|| moments(draws))), own.clone());
        let bounds =
            |draws: &[f64]| self.bounds(|level, shortest| interval(draws, level, shortest));
        let inside = |end: f64| limit.map_or(end, |limit| end.clamp(0.0, limit));
        let (lower, upper) = bounds(draws);
        if let Some(rates) = rates {
            let ((rate, variance), (lower, upper)) = (stable(rates, moments(rates)), bounds(rates));
            let variance = if self.options.mse == Mse::None { f64::NAN } else { variance };
            own.extend([
                ("rate", rate),
                ("rate_mse", variance),
                ("rate_lower", lower),
                ("rate_upper", upper),
            ]);
        }
        let beyond = |threshold| {
            draws.iter().filter(|&&value| value > threshold).count() as f64 / draws.len() as f64
        };
        own.extend(self.options.threshold.map(|threshold| ("exceedance", beyond(threshold))));
        let judged = self.judge.as_ref().map(|(judge, chains)| (judge.of(draws), *chains));
        own.extend(
            judged
                .iter()
                .flat_map(|judged| Convergence::COLUMNS.into_iter().zip(judged.0.figures())),
        );
        Summary {
            estimate,
            mse,
            bounds: (inside(lower), inside(upper)),
            unstable: unbounded && mse.is_nan() && !draws[0].is_nan(),
            own,
            poor: judged.is_some_and(|(found, chains)| found.is_poor(chains)),
        }
    }
}

impl Core {
    pub fn output(
        &self,
        what: Output,
        (known, frames, options): Request,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        options.check_bayesian(what == Output::Estimates)?;
        let population;
        let placed = match &*self.level {
            Level::Areas { all, .. } => {
                let unused =
                    [("means", known.is_some()), ("nulls", options.nulls != Nulls::default())];
                refuse_unless(false, &unused, "to an area-level model, which has no population")?;
                all
            }
            Level::Units { rows, linear, of_areas } => {
                population =
                    rows.population(super::Known::required(known)?, *linear, options, host)?;
                of_areas.iter().try_for_each(|&term| rows.check_constant(&population, term))?;
                &population
            }
        };
        let area = (&placed.keys, placed.keys.fields.len());
        let mut plan =
            Plan::new(area, (&placed.used(), placed.sizes.as_deref()), frames, options, host)?;
        let (draws, joint) = (
            &self.posterior.parameters().draws,
            plan.report.combination.is_some() || plan.report.benchmark.is_some(),
        );
        let exact = self.posterior.parameters().exact.is_some();
        let judge = (!exact && what == Output::Estimates)
            .then(|| (Judge::new(draws.chains, draws.len()), draws.chains));
        let (summariser, factors) =
            (Summariser { options, judge }, plan.factors(placed.cells.len(), options)?);
        if what == Output::Estimates && !joint {
            let summaries = map_polling(
                factors.len(),
                |i| self.summary(placed, (i, factors[i]), &summariser),
                host,
            )?;
            return Self::estimates(summaries, (placed, &plan, &factors), options, host);
        }
        let figures = self.joint(placed, &mut plan, &factors, host)?;
        let keys = plan.keys.as_ref().unwrap_or(&placed.keys);
        let present: Vec<_> =
            (0..figures.len()).filter(|&i| !figures[i].draws[0].is_nan()).collect();
        match what {
            Output::Estimates => {
                let summaries =
                    map_polling(figures.len(), |i| summariser.of_draws(&figures[i]), host)?;
                Self::estimates(summaries, (placed, &plan, &factors), options, host)
            }
            Output::Draws => {
                let rows: Vec<_> = present
                    .iter()
                    .flat_map(|&i| std::iter::repeat_n(i as u32, draws.len()))
                    .collect();
                let keys = keys
                    .columns()?
                    .iter()
                    .map(|key| Ok(key.take_slice(&rows)?))
                    .collect::<Result<_>>()?;
                let values = present.iter().flat_map(|&i| &figures[i].draws).copied().collect();
                with_floats(
                    beside_keys(keys, self.numbering(present.len()))?.into_columns(),
                    [("value", values)],
                )
            }
            Output::Ranks => {
                let found = ranks(
                    &present.iter().map(|&i| &*figures[i].draws).collect::<Vec<_>>(),
                    options.level,
                    host,
                )?;
                let order = Column::new(
                    COLUMNS[0].into(),
                    found.iter().map(|row| row[0] as i64).collect::<Vec<_>>(),
                );
                let columns = (1..COLUMNS.len())
                    .map(|j| (COLUMNS[j], found.iter().map(|row| row[j]).collect()));
                with_floats(
                    beside_keys(keys.to_columns(&present)?, vec![order])?.into_columns(),
                    columns,
                )
            }
        }
    }

    /// An area's draws, with its best moments. One with no units has NaN.
    fn marginal(&self, placed: &Placed, area: usize) -> Marginal {
        let cells = &placed.cells[area];
        if cells.size() == 0.0 {
            let draws = vec![f64::NAN; self.posterior.parameters().draws.len()];
            return Marginal { draws, moments: Some((f64::NAN, f64::NAN)), ..Marginal::default() };
        }
        let marginal = self.posterior.marginal(cells, self.seed.child(1).child(area));
        match self.posterior.mixture(cells) {
            Some(exact) => Marginal {
                moments: Some(exact.moments()),
                synthetic: exact.synthetic,
                own: exact.own,
                ..marginal
            },
            None => Marginal {
                moments: marginal.moments.or_else(|| Some(moments(&marginal.draws))),
                ..marginal
            },
        }
    }

    /// Of an area's value times a factor.
    fn summary(
        &self,
        placed: &Placed,
        (area, factor): (usize, f64),
        summariser: &Summariser,
    ) -> Summary {
        let cells = &placed.cells[area];
        let Some(mut exact) = (cells.size() > 0.0).then(|| self.posterior.mixture(cells)).flatten()
        else {
            return summariser.of_draws(&scaled(self.marginal(placed, area), factor));
        };
        exact.means.iter_mut().chain(&mut exact.sds).for_each(|value| *value *= factor);
        let (estimate, mse) = exact.moments();
        let beyond = summariser
            .options
            .threshold
            .map(|threshold| ("exceedance", (1.0 - exact.at(threshold).0).max(0.0)));
        let own = [("synthetic", factor * exact.synthetic)]
            .into_iter()
            .chain(exact.own.clone())
            .chain(beyond)
            .collect();
        Summary {
            estimate,
            mse,
            bounds: summariser.bounds(|level, shortest| exact.interval(level, shortest)),
            own,
            ..Summary::default()
        }
    }

    /// The figures of a plan, whose draws go together.
    ///
    /// Known targets are true, so every draw is made to meet them. Direct ones are not, so they move only
    /// the estimates, whose MSE gains the square of the move (Datta, Ghosh, Steorts and Maples 2011).
    fn joint(
        &self,
        placed: &Placed,
        plan: &mut Plan,
        factors: &[f64],
        host: &dyn Host,
    ) -> Result<Vec<Marginal>> {
        let count = self.posterior.parameters().draws.len();
        check_room(
            count,
            placed.cells.len().max(plan.keys.as_ref().map_or(0, |keys| keys.values.len())),
        )?;
        let mut areas = map_polling(placed.cells.len(), |area| self.marginal(placed, area), host)?;
        let (mut estimates, variances): (Vec<_>, Vec<_>) =
            areas.iter().filter_map(|area| area.moments).unzip();
        if let Some(benchmark) = &mut plan.report.benchmark {
            let (direct, first) = (placed.used(), estimates.clone());
            benchmark.mse = variances;
            estimates = benchmark.apply(&first, &direct, None)?;
            let known = benchmark.constraints.iter().all(|constraint| constraint.targets.is_some());
            let project = |s: usize| {
                benchmark.of_draw(&areas.iter().map(|area| area.draws[s]).collect::<Vec<_>>())
            };
            for (s, values) in try_map_polling(if known { count } else { 0 }, project, host)?
                .into_iter()
                .enumerate()
            {
                areas.iter_mut().zip(values).for_each(|(area, value)| area.draws[s] = value);
            }
            for (i, area) in areas.iter_mut().enumerate() {
                let moved = (estimates[i], benchmark.mse[i] + (estimates[i] - first[i]).powi(2));
                area.moments = Some(if known { about(estimates[i], &area.draws) } else { moved });
                area.rates = None;
                area.own.push(("unbenchmarked", factors[i] * first[i]));
            }
            let strays = |&i: &usize| {
                let outside = |value: &&f64| {
                    areas[i].limit.is_some_and(|limit| **value < 0.0 || **value > limit)
                };
                outside(&&estimates[i])
                    || areas[i].draws.iter().filter(outside).count() * 100 > count
            };
            if let strays @ [_, ..] = &*(0..areas.len()).filter(strays).collect::<Vec<_>>() {
                host.warn(&Warning::OutOfRange(placed.keys.labels(strays)))?;
            }
        }
        let Some(combination) = &plan.report.combination else {
            return Ok(areas
                .into_iter()
                .zip(factors)
                .map(|(area, &factor)| scaled(area, factor))
                .collect());
        };
        let estimates = combination.sums(|area, coefficient| coefficient * estimates[area]);
        let figure = |i: usize| {
            let mut draws = vec![0.0 * estimates[i]; count];
            for &(area, coefficient) in &combination.0[i] {
                draws
                    .iter_mut()
                    .zip(&areas[area].draws)
                    .for_each(|(sum, value)| *sum += coefficient * value);
            }
            // A difference has no limits.
            let limits = combination.0[i]
                .iter()
                .map(|&(area, c)| Some(c * areas[area].limit.filter(|_| c >= 0.0)?));
            let limit = limits.sum::<Option<f64>>().filter(|limit| *limit > 0.0);
            Marginal {
                moments: Some(about(estimates[i], &draws)),
                draws,
                limit,
                ..Marginal::default()
            }
        };
        map_polling(estimates.len(), figure, host)
    }

    fn estimates(
        rows: Vec<Summary>,
        (placed, plan, factors): (&Placed, &Plan, &[f64]),
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        let keys = plan.keys.as_ref().unwrap_or(&placed.keys);
        let empty = placed.cells.iter().any(|cells| cells.size() == 0.0)
            || plan.sizes.iter().flatten().any(|&size| size == 0.0);
        if !rows.iter().all(|row| {
            (row.estimate + row.mse).is_finite() || row.unstable || (empty && row.estimate.is_nan())
        }) {
            return Err(Error::overflow());
        }
        let of = |flag: fn(&Summary) -> bool| {
            let flagged: Vec<_> = (0..rows.len()).filter(|&i| flag(&rows[i])).collect();
            (!flagged.is_empty()).then(|| keys.labels(&flagged))
        };
        let warnings = [
            of(|row| row.poor).map(Warning::PoorMixing),
            of(|row| row.unstable).map(Warning::HeavyTail),
        ];
        warnings.iter().flatten().try_for_each(|warning| host.warn(warning))?;
        let column = |figure: &dyn Fn(&Summary) -> f64| rows.iter().map(figure).collect::<Vec<_>>();
        let named = |name| {
            column(&|row| row.own.iter().find(|own| own.0 == name).map_or(f64::NAN, |own| own.1))
        };
        let names =
            rows.iter().map(|row| &row.own).max_by_key(|own| own.len()).into_iter().flatten();
        let mut own: Vec<_> = names.map(|&(name, _)| (name, named(name))).collect();
        let (used, combination) = (placed.used(), plan.report.combination.as_ref());
        let first = match combination {
            Some(_) => plan.group_sizes.clone().map(|sizes| ("size", sizes)),
            None => Some((
                "direct",
                placed.direct.iter().zip(factors).map(|(y, factor)| y * factor).collect(),
            )),
        };
        own.splice(..0, first);
        let total = |of_area: &dyn Fn(usize) -> f64| {
            combination.map_or_else(
                || (0..rows.len()).map(of_area).collect(),
                |c| c.sums(|area, _| of_area(area)),
            )
        };
        let results = Results {
            estimate: column(&|row| row.estimate),
            mse: column(&|row| if options.mse == Mse::None { f64::NAN } else { row.mse }),
            interval: Some((column(&|row| row.bounds.0), column(&|row| row.bounds.1))),
            n: total(&|area| placed.n[area]),
            sampled: total(&|area| f64::from(!used[area].is_nan()))
                .iter()
                .map(|&count| count > 0.0)
                .collect(),
            own,
        };
        results.into_frame(keys.columns()?, options.level)
    }
}

/// An estimate, and the mean squared distance of some draws from it.
fn about(estimate: f64, draws: &[f64]) -> (f64, f64) {
    let (mean, variance) = moments(draws);
    (estimate, variance + (mean - estimate).powi(2))
}

/// An area's value times a factor, with its synthetic one first among its own figures.
fn scaled(mut area: Marginal, factor: f64) -> Marginal {
    area.draws.iter_mut().for_each(|value| *value *= factor);
    area.own.insert(
        0,
        ("synthetic", if area.draws[0].is_nan() { f64::NAN } else { factor * area.synthetic }),
    );
    Marginal {
        moments: area.moments.map(|(mean, variance)| (factor * mean, factor * factor * variance)),
        limit: area.limit.map(|limit| factor * limit).filter(|limit| *limit >= 0.0),
        ..area
    }
}
