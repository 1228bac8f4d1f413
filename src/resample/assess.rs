//! The figures of a report, with their uncertainty by any method.

use super::interval::bootstrap_interval;
use super::jackknife::jackknife;
use super::{
    Bootstrap, Estimator, Interval, Mse, Range, Report, Uncertainty, in_replicate,
    mean_squared_errors, round_of,
};
use crate::error::{Error, Result, Warning};
use crate::host::Host;
use crate::numeric::parallel::try_map_polling;
use crate::numeric::random::Seed;

/// The replicates times the figures for which bootstrap intervals hold their errors, 1.6 GB.
const MOST_ERRORS: usize = 100_000_000;

#[derive(Clone, Copy)]
pub(crate) struct Method {
    pub mse: Mse,
    pub interval: Interval,
    pub replicates: usize,
    pub seed: u64,
    pub level: f64,
}

/// NaN stands for what does not exist.
pub(crate) struct Assessment {
    pub estimates: Vec<f64>,
    pub uncertainty: Uncertainty,
}

impl Method {
    /// The method that is meant, if it applies.
    pub fn settle(&self, model: &dyn Estimator, benchmarked: bool, combined: bool) -> Result<Mse> {
        let no_covariances = || combined && model.loadings().is_none();
        let mse = match (self.mse, model.usual_mse()) {
            (Mse::None, _) => return Ok(Mse::None),
            (Mse::Auto, _) if benchmarked => Mse::Bootstrap,
            (Mse::Auto, Mse::Analytic) if no_covariances() => Mse::Bootstrap,
            (Mse::Auto, mse) | (mse, _) => mse,
        };
        model.check(mse)?;
        match mse {
            _ if mse.is_bootstrap() => Ok(mse),
            _ if benchmarked => Err(mse.refused("benchmarked estimates", Mse::Bootstrap)),
            _ if mse.is_jackknife() || !combined => Ok(mse),
            Mse::Analytic if !no_covariances() => Ok(mse),
            _ => Err(mse.refused("this model's groups or differences", Mse::Bootstrap)),
        }
    }
}

/// The method has been [settled](Method::settle). `range` is that of the figures.
pub(crate) fn assess(
    model: &dyn Estimator,
    (report, range): (&Report, Range),
    method: Method,
    host: &dyn Host,
) -> Result<Assessment> {
    let estimates = report.estimates(model, None)?;
    let mut uncertainty = match method.mse {
        Mse::None => Uncertainty { mse: vec![f64::NAN; estimates.len()], ..Default::default() },
        mse if mse.is_jackknife() => jackknife(model, report, mse, host)?,
        mse if mse.is_bootstrap() => Uncertainty::default(),
        mse => combined(model.formula(mse, method.level, host)?, model, report),
    };
    if method.mse.is_bootstrap() || method.interval == Interval::Bootstrap {
        let mut replicates = Replicates::new(model, report, method, estimates.len())?;
        let mse =
            mean_squared_errors(&mut replicates, method.replicates, Seed::new(method.seed), host)?;
        if method.interval == Interval::Bootstrap {
            uncertainty.interval = Some(replicates.intervals(&estimates, range));
        }
        let scale = estimates.iter().map(|estimate| estimate * estimate).fold(0.0, f64::max);
        let dominated = |(&mse, &largest): (&f64, &f64)| {
            largest > 0.9 * mse * method.replicates as f64 || mse > 1e4 * scale
        };
        let unstable = mse.iter().zip(&replicates.largest).map(dominated).filter(|&is| is).count();
        if unstable > 0 && method.replicates >= 100 && range != Range::REAL {
            host.warn(&Warning::UnstableBootstrap(unstable as u64))?;
        }
        if method.mse.is_bootstrap() {
            uncertainty.mse = replicates.corrected(mse);
        }
    }
    if uncertainty.interval.is_none() && range != Range::REAL {
        // An MSE over all the data that an area might have had is too small where its own are large.
        let mut local = uncertainty.mse.clone();
        if !matches!(method.mse, Mse::None | Mse::ConditionalJackknife) {
            let [average, own] = [false, true].map(|own| report.variances(model.variances(own)));
            let known = |i: usize| average[i] > 0.0 && (average[i] + own[i]).is_finite();
            for (i, mse) in local.iter_mut().enumerate().filter(|(i, _)| known(*i)) {
                *mse = match *mse - average[i] {
                    rest if rest > 0.0 => own[i] + rest,
                    _ => own[i] * (*mse / average[i]),
                };
            }
        }
        uncertainty.interval = Some(range.intervals(&estimates, &local, method.level));
    }
    Ok(Assessment { estimates, uncertainty })
}

/// From the areas' analytic MSE to the figures'.
fn combined(areas: Uncertainty, model: &dyn Estimator, report: &Report) -> Uncertainty {
    let Some((combination, loadings)) =
        report.combination.as_ref().and_then(|c| Some((c, model.loadings()?)))
    else {
        return areas;
    };
    let own = |area: usize| (areas.mse[area] - loadings.row(area).squared_norm_l2()).max(0.0);
    let mut mse = combination.sums(|area, coefficient| coefficient * coefficient * own(area));
    for column in loadings.col_iter() {
        let shared = combination.sums(|area, coefficient| coefficient * column[area]);
        mse.iter_mut().zip(shared).for_each(|(mse, shared)| *mse += shared * shared);
    }
    let flags = combination.sums(|area, _| f64::from(areas.fallback.get(area) == Some(&true)));
    Uncertainty { mse, fallback: flags.iter().map(|&count| count > 0.0).collect(), interval: None }
}

struct Replicates<'a> {
    model: &'a dyn Estimator,
    report: &'a Report,
    method: Method,
    figures: usize,
    done: usize,
    /// For a double bootstrap, the mean squared errors of the replicates' own replicates.
    second: Vec<f64>,
    /// The largest squared error of each figure.
    largest: Vec<f64>,
    /// For intervals, each replicate's errors and variances.
    kept: Vec<(Vec<f64>, Vec<f64>)>,
}

impl<'a> Replicates<'a> {
    fn new(
        model: &'a dyn Estimator,
        report: &'a Report,
        method: Method,
        figures: usize,
    ) -> Result<Self> {
        let (Method { replicates, level, .. }, with_intervals) =
            (method, method.interval == Interval::Bootstrap);
        let fewest = (2.0 / (1.0 - level) - 1.0 - 1e-6).ceil();
        if with_intervals && (replicates as f64) < fewest {
            let problem =
                format!("must be at least {fewest} for a bootstrap interval at the level {level}");
            return Err(Error::option("replicates", problem));
        } else if with_intervals && replicates * figures > MOST_ERRORS {
            let problem = format!(
                "holds every replicate's error, and {replicates} for each of {figures} results are \
                 more than the {MOST_ERRORS} that it may"
            );
            return Err(Error::option("interval", problem));
        } else if method.mse == Mse::DoubleBootstrap && replicates < 2 {
            return Err(Error::option("replicates", "must be at least 2 for a double bootstrap"));
        }
        Ok(Self {
            model,
            report,
            method,
            figures,
            done: 0,
            second: vec![0.0; figures],
            largest: vec![0.0; figures],
            kept: vec![],
        })
    }

    /// A replicate of a fit, and its errors.
    fn draw<'m>(
        &self,
        model: &'m dyn Estimator,
        seed: Seed,
    ) -> Result<(Box<dyn Estimator + 'm>, Vec<f64>)> {
        let (fit, truths) = model.replicate(seed).map_err(in_replicate)?;
        let mut errors = self.report.estimates(&*fit, Some(&truths)).map_err(in_replicate)?;
        errors
            .iter_mut()
            .zip(self.report.combine(truths))
            .for_each(|(error, truth)| *error -= truth);
        Ok((fit, errors))
    }

    /// Removes the bias that a second level of replicates shows (Pfeffermann 2013, eq. 6.6).
    fn corrected(&self, mut mse: Vec<f64>) -> Vec<f64> {
        if self.method.mse == Mse::DoubleBootstrap {
            for (first, &second) in mse.iter_mut().zip(&self.second) {
                let change = *first - second;
                *first =
                    if change >= 0.0 { *first + change } else { *first * (change / second).exp() };
            }
        }
        mse
    }

    fn intervals(&self, estimates: &[f64], range: Range) -> (Vec<f64>, Vec<f64>) {
        let variances = self.report.variances(self.model.variances(true));
        let interval = |i: usize| {
            let replicates = self.kept.iter().map(|(errors, variances)| (errors[i], variances[i]));
            let bounds =
                bootstrap_interval((estimates[i], variances[i]), replicates, self.method.level);
            range.cut(estimates[i], bounds)
        };
        (0..self.figures).map(interval).unzip()
    }
}

impl Bootstrap for Replicates<'_> {
    fn round(&self) -> usize {
        round_of(self.figures).max(8)
    }

    fn errors(&mut self, seeds: &[Seed], host: &dyn Host) -> Result<Vec<Vec<f64>>> {
        let Method { mse, interval, replicates, seed, .. } = self.method;
        let only_errors = mse == Mse::Bootstrap
            && interval != Interval::Bootstrap
            && self.report.benchmark.is_none();
        let one = |i: usize| {
            if let Some(errors) = only_errors.then(|| self.model.quick_errors(seeds[i])).flatten() {
                return Ok((self.report.combine(errors.map_err(in_replicate)?), None, None));
            }
            let (fit, errors) = self.draw(self.model, seeds[i])?;
            // One second replicate is enough when it takes the random numbers of the next first one.
            // Both levels then have the same numbers, whose noise cancels in their difference.
            let next = Seed::new(seed).child((self.done + i + 1) % replicates);
            let second =
                (mse == Mse::DoubleBootstrap).then(|| self.draw(&*fit, next).map(|drawn| drawn.1));
            let variances = (interval == Interval::Bootstrap)
                .then(|| self.report.variances(fit.variances(true)));
            Ok((errors, second.transpose()?, variances))
        };
        let mut all = Vec::with_capacity(seeds.len());
        for (errors, second, variances) in try_map_polling(seeds.len(), one, host)? {
            let pairs = self.second.iter_mut().zip(second.into_iter().flatten());
            pairs.for_each(|(mse, error)| *mse += error * error / replicates as f64);
            self.kept.extend(variances.map(|variances| (errors.clone(), variances)));
            self.largest.iter_mut().zip(&errors).for_each(|(most, e)| *most = most.max(e * e));
            all.push(errors);
        }
        self.done += seeds.len();
        Ok(all)
    }
}
