//! From any model's estimator to result columns: for its own rows, or for groups or differences.

mod frames;

pub(crate) use frames::Frames;
use frames::{Figures, Wide};
use polars::prelude::DataFrame;

use super::predict::PredictOptions;
use crate::error::{Error, Result, Warning};
use crate::frame::keys::Keys;
use crate::frame::options::refuse_unless;
use crate::frame::results::{FALLBACK, Results};
use crate::host::Host;
use crate::resample::{Assessment, Estimator, Interval, Method, Mse, Range, Report, assess};
use crate::unit::prediction::Quantity;

/// The rows that a model estimates.
#[derive(Clone, Copy)]
pub(crate) struct Targets<'a> {
    pub estimator: &'a dyn Estimator,
    pub n: &'a [f64],
    /// As they are shown.
    pub direct: &'a [f64],
    /// If the model has them itself. A row of size zero has no estimate.
    pub sizes: Option<&'a [f64]>,
}

/// What is to be published of a model's rows.
pub(crate) struct Plan {
    /// Any benchmark has no `mse` yet.
    pub report: Report,
    /// Of the rows.
    pub sizes: Option<Vec<f64>>,
    /// Those of the figures, unless they are the rows themselves.
    pub keys: Option<Keys>,
    pub group_sizes: Option<Vec<f64>>,
}

impl Plan {
    /// There is a key for each row, whose first few columns are those of its area. `direct` are the
    /// estimates that the model uses, and `sizes` any that it has itself.
    pub fn new(
        keys: (&Keys, usize),
        (direct, sizes): (&[f64], Option<&[f64]>),
        frames: Frames,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<Self> {
        refuse_unless(
            frames.differences.is_none(),
            &[("by", options.by.is_some())],
            "together with `differences`",
        )?;
        let wide = Wide::read(keys, frames.areas, sizes, options)?;
        let benchmark = wide.benchmark(direct, options, host)?;
        let figures = match (&options.by, frames.differences) {
            (Some(by), _) => Some(wide.groups(by, options.quantity)),
            (_, pairs) => {
                pairs.map(|pairs| wide.differences(pairs, options.quantity)).transpose()?
            }
        };
        let (keys, combination, group_sizes) = figures
            .map_or((None, None, None), |Figures { keys, combination, sizes }| {
                (Some(keys), Some(combination), sizes)
            });
        Ok(Self { report: Report { benchmark, combination }, sizes: wide.sizes, keys, group_sizes })
    }

    /// What each of the rows' means is multiplied by, unless they are combined.
    pub fn factors(&self, rows: usize, options: &PredictOptions) -> Result<Vec<f64>> {
        match (options.quantity, &self.sizes) {
            (Quantity::Total, None) => Err(Error::option("quantity", "a total needs `size`")),
            (Quantity::Total, Some(sizes)) => Ok(sizes.clone()),
            _ => Ok(vec![1.0; rows]),
        }
    }
}

/// Names some results in a message.
pub(crate) type Labels<'a> = &'a dyn Fn(&[usize]) -> String;

impl Targets<'_> {
    fn method(&self, report: &Report, options: &PredictOptions) -> Result<Method> {
        let PredictOptions { mse, interval, replicates, seed, level, .. } = *options;
        let mut method = Method { mse, interval, replicates, seed, level };
        method.mse = method.settle(
            self.estimator,
            report.benchmark.is_some(),
            report.combination.is_some(),
        )?;
        options.check_resampled(method.mse).map(|()| method)
    }

    /// The figures of a report, with every column but `n` and the model's own.
    fn assess(
        &self,
        (report, range): (&Report, Range),
        labels: Labels,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<Results> {
        let method = self.method(report, options)?;
        let Assessment { estimates, uncertainty } =
            assess(self.estimator, (report, range), method, host)?;
        let may_be_null = self.sizes.is_some_and(|sizes| sizes.contains(&0.0));
        let known = |(estimate, mse): (&f64, &f64)| {
            (estimate.is_finite() && (mse.is_finite() || method.mse == Mse::None))
                || (may_be_null && estimate.is_nan())
        };
        if !estimates.iter().zip(&uncertainty.mse).all(known) {
            return Err(Error::overflow());
        }
        let flag = |i: usize| uncertainty.fallback.get(i) == Some(&true) && !estimates[i].is_nan();
        let flagged: Vec<_> = (0..estimates.len()).filter(|&i| flag(i)).collect();
        if !flagged.is_empty() {
            host.warn(&Warning::MseFallback(labels(&flagged)))?;
        }
        let (low, high) = range.bounds();
        let outside = (0..estimates.len()).filter(|&i| estimates[i] < low || estimates[i] > high);
        let outside: Vec<_> = outside.filter(|_| report.benchmark.is_some()).collect();
        if !outside.is_empty() {
            host.warn(&Warning::OutOfRange(labels(&outside)))?;
        }

        let sampled: Vec<_> =
            self.estimator.direct().iter().map(|direct| !direct.is_nan()).collect();
        let sampled = match &report.combination {
            Some(combination) => {
                combination.0.iter().map(|rows| rows.iter().any(|row| sampled[row.0])).collect()
            }
            None => sampled,
        };
        let own = vec![(FALLBACK, (0..estimates.len()).map(|i| f64::from(flag(i))).collect())];
        let mse = uncertainty
            .mse
            .iter()
            .zip(&estimates)
            .map(|(&mse, e)| if e.is_nan() { f64::NAN } else { mse });
        Ok(Results {
            mse: mse.collect(),
            estimate: estimates,
            interval: uncertainty.interval,
            n: vec![],
            sampled,
            own,
        })
    }

    /// A result for each row.
    pub fn results(
        &self,
        labels: Labels,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<Results> {
        self.results_of(&Report::default(), labels, options, host)
    }

    fn results_of(
        &self,
        report: &Report,
        labels: Labels,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<Results> {
        let mut results = self.assess((report, self.estimator.range()), labels, options, host)?;
        let (synthetic, shrinkage) = self.estimator.synthetic_and_shrinkage();
        let mut values = vec![("direct", self.direct.to_vec()), ("synthetic", synthetic)];
        values.extend(
            report.benchmark.as_ref().map(|_| ("unbenchmarked", self.estimator.estimates())),
        );
        if options.quantity == Quantity::Total {
            let sizes =
                self.sizes.ok_or_else(|| Error::option("quantity", "a total needs `size`"))?;
            let bounds = results.interval.iter_mut().flat_map(|(lower, upper)| [lower, upper]);
            let linear = values
                .iter_mut()
                .map(|column| &mut column.1)
                .chain(bounds)
                .chain([&mut results.estimate]);
            linear.for_each(|values| {
                values.iter_mut().zip(sizes).for_each(|(value, size)| *value *= size)
            });
            results.mse.iter_mut().zip(sizes).for_each(|(mse, size)| *mse *= size * size);
            if results.mse.contains(&f64::INFINITY)
                || results.estimate.iter().any(|e| e.is_infinite())
            {
                return Err(Error::overflow());
            }
        }
        values.splice(2..2, shrinkage.map(|shrinkage| ("shrinkage", shrinkage)));
        results.own.splice(..0, values);
        Ok(Results { n: self.n.to_vec(), ..results })
    }

    /// There is a key for each row, whose first `area_columns` are those of its area.
    pub fn frame(
        &self,
        (keys, area_columns): (&Keys, usize),
        frames: Frames,
        options: &PredictOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        let mut plan = Plan::new(
            (keys, area_columns),
            (&self.estimator.direct(), self.sizes),
            frames,
            options,
            host,
        )?;
        let targets = Targets { sizes: plan.sizes.as_deref(), ..*self };
        if let Some(benchmark) =
            plan.report.benchmark.as_mut().filter(|benchmark| benchmark.method.needs_mse())
        {
            let PredictOptions { replicates, seed, level, .. } = *options;
            let method = Method {
                mse: self.estimator.usual_mse(),
                interval: Interval::Standard,
                replicates,
                seed,
                level,
            };
            benchmark.mse =
                assess(self.estimator, (&Report::default(), Range::REAL), method, host)?
                    .uncertainty
                    .mse;
        }

        let (report, sizes) = (&plan.report, plan.group_sizes.clone());
        let Some((keys, combination)) = plan.keys.as_ref().zip(report.combination.as_ref()) else {
            let results = targets.results_of(report, &|rows| keys.labels(rows), options, host)?;
            return results.into_frame(keys.columns()?, options.level);
        };
        let n = combination.sums(|row, _| self.n[row]);
        let range = match (self.estimator.range(), options.quantity) {
            _ if frames.differences.is_some() => Range::REAL,
            (range, Quantity::Total) => Range::Between(range.bounds().0, f64::INFINITY),
            (range, _) => range,
        };
        let mut results =
            targets.assess((report, range), &|rows| keys.labels(rows), options, host)?;
        results.own.splice(..0, sizes.map(|sizes| ("size", sizes)));
        Results { n, ..results }.into_frame(keys.columns()?, options.level)
    }
}
