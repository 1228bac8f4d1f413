//! Direct estimates by domain: means, totals, ratios, proportions and quantiles.

use bon::Builder;
use polars::prelude::{Column, DataFrame};
use serde::{Deserialize, Serialize};

use super::Survey;
use super::batch::Batch;
use super::output::{direct_frame, labels};
use super::tasks::{Categories, category_items};
use crate::error::{Error, Result};
use crate::frame::codes::MISSING;
use crate::frame::options::{Input, inputs, refuse_unless};
use crate::frame::screen::Rule;
use crate::frame::source::Projection;
use crate::frame::table::Table;
use crate::host::Host;
use crate::model::predict::{DEFAULT_LEVEL, Mse, check_uncertainty};
use crate::survey::interval::Intervals;
use crate::survey::quantile::Distribution;
use crate::survey::{Direct, Statistic};

/// What to estimate directly, and for which domains.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct DirectOptions {
    /// The variables, or the numerators of ratios.
    #[builder(with = |y: impl IntoIterator<Item = impl Into<Input>>| inputs(y))]
    pub y: Vec<Input>,
    /// The keys of the domains. With none, the whole population is one.
    #[builder(default, with = |by: impl IntoIterator<Item = impl Into<Input>>| inputs(by))]
    #[serde(default)]
    pub by: Vec<Input>,
    /// For a mean: a column that repeats the domain's known size, to divide by in place of the sum
    /// of its weights.
    #[builder(into)]
    pub size: Option<Input>,
    /// For a ratio.
    #[builder(into)]
    pub denominator: Option<Input>,
    /// For quantiles: the shares, each between 0 and 1.
    #[builder(default, into)]
    #[serde(default)]
    pub q: Vec<f64>,
    /// Whether there is a design variance.
    #[builder(default)]
    #[serde(default)]
    pub mse: Mse,
    /// The coverage of the intervals, 0.95 unless given.
    #[builder(default = DEFAULT_LEVEL)]
    #[serde(default = "crate::model::predict::default_level")]
    pub level: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Mean,
    Total,
    Ratio,
    Proportion,
    Quantile,
}

impl DirectOptions {
    fn check(&self, kind: Kind) -> Result<()> {
        refuse_unless(kind == Kind::Mean, &[("size", self.size.is_some())], "except to a mean")?;
        refuse_unless(
            kind == Kind::Ratio,
            &[("denominator", self.denominator.is_some())],
            "except to a ratio",
        )?;
        refuse_unless(kind == Kind::Quantile, &[("q", !self.q.is_empty())], "except to quantiles")?;
        if self.y.is_empty() || (1..self.y.len()).any(|i| self.y[..i].contains(&self.y[i])) {
            return Err(Error::option("y", "must name one column or more, each once"));
        } else if kind == Kind::Ratio && self.denominator.is_none() {
            return Err(Error::option("denominator", "is needed by a ratio"));
        } else if kind == Kind::Quantile
            && (self.q.is_empty() || !self.q.iter().all(|&q| q > 0.0 && q < 1.0))
        {
            return Err(Error::option("q", "must hold one share or more, each between 0 and 1"));
        }
        check_uncertainty(self.mse, self.level)
    }

    pub(super) fn variance(&self) -> bool {
        self.mse != Mse::None
    }

    /// The column `response`, if there are several. `of_items` has each item's place in `y`.
    fn responses(&self, of_items: impl Iterator<Item = usize>) -> Option<Column> {
        labels("response", of_items.map(|j| self.y[j].name.as_str()).collect())
    }
}

#[cfg(feature = "lazy")]
impl Survey {
    /// Weighted means. That of a column of zeros and ones gets the interval of a proportion.
    pub fn mean(&self, options: &DirectOptions) -> Result<DataFrame> {
        self.direct(Kind::Mean, options, &crate::frame::lazy::Program)
    }

    /// Horvitz-Thompson totals.
    pub fn total(&self, options: &DirectOptions) -> Result<DataFrame> {
        self.direct(Kind::Total, options, &crate::frame::lazy::Program)
    }

    /// Ratios of the totals of `y` to that of the `denominator`.
    pub fn ratio(&self, options: &DirectOptions) -> Result<DataFrame> {
        self.direct(Kind::Ratio, options, &crate::frame::lazy::Program)
    }

    /// The share of each `category` of a column.
    pub fn proportion(&self, options: &DirectOptions) -> Result<DataFrame> {
        self.direct(Kind::Proportion, options, &crate::frame::lazy::Program)
    }

    /// Quantiles, with Woodruff's intervals. The columns are held in memory.
    pub fn quantile(&self, options: &DirectOptions) -> Result<DataFrame> {
        self.direct(Kind::Quantile, options, &crate::frame::lazy::Program)
    }
}

impl Survey {
    pub(crate) fn direct(
        &self,
        kind: Kind,
        options: &DirectOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        options.check(kind)?;
        match kind {
            Kind::Proportion => self.proportions(options, host),
            Kind::Quantile => self.quantiles(options, host),
            _ => self.totals_and_ratios(kind, options, host),
        }
    }

    fn totals_and_ratios(
        &self,
        kind: Kind,
        options: &DirectOptions,
        host: &dyn Host,
    ) -> Result<DataFrame> {
        let (DirectOptions { y, size, .. }, sums) = (options, self.sum(options, None)?);
        let is_total = kind == Kind::Total || size.is_some();
        let statistics = vec![if is_total { Statistic::Total } else { Statistic::Ratio }; y.len()];
        let estimates = self.estimates(&sums, &statistics, host)?;

        if let Some(sizes) = &sums.sizes {
            let rows = |domain: usize| estimates[domain][0].rows + estimates[domain][0].dropped;
            let small: Vec<_> =
                (0..estimates.len()).filter(|&d| sizes.values[d] < rows(d) as f64).collect();
            if !small.is_empty() {
                let labels = sums.domains.labels(&small);
                return Err(Error::data(
                    &sizes.name,
                    format!("gives a population smaller than the sample: {labels}"),
                ));
            }
        }
        let mut intervals = Intervals::new(options.level);
        let labels = options.responses(0..y.len()).into_iter().collect();
        direct_frame(&sums.domains, (y.len(), labels), |domain, item| {
            let size = sums.sizes.as_ref().map_or(1.0, |sizes| sizes.values[domain]);
            let direct = estimates[domain][item].times(size.recip());
            let interval = match (kind == Kind::Mean && sums.totals.binary[item], is_total) {
                (true, false) => intervals.wilson(&direct),
                (true, true) => intervals.clipped(&direct),
                (false, _) => intervals.symmetric(&direct),
            };
            (direct, interval)
        })
    }

    fn proportions(&self, options: &DirectOptions, host: &dyn Host) -> Result<DataFrame> {
        let mut y = options.y.clone();
        let categories = Projection::new(&*self.source, self.what, &mut y)?.run(&Categories(y))?;
        let (items, sums) =
            (category_items(&categories), self.sum(options, Some(categories.clone()))?);
        let estimates = self.estimates(&sums, &vec![Statistic::Ratio; items.len()], host)?;

        let texts: Vec<_> =
            items.iter().map(|&(j, category)| categories[j].text(category)).collect();
        let responses = options.responses(items.iter().map(|item| item.0));
        let labels = responses.into_iter().chain([Column::new("category".into(), texts)]).collect();
        let mut intervals = Intervals::new(options.level);
        direct_frame(&sums.domains, (items.len(), labels), |domain, item| {
            (estimates[domain][item], intervals.wilson(&estimates[domain][item]))
        })
    }

    fn quantiles(&self, options: &DirectOptions, host: &dyn Host) -> Result<DataFrame> {
        let DirectOptions { y, by, q, .. } = options;
        let frame = self.projection(&[&**by, y].concat())?.collect()?;
        let table = Table::of_frame(&frame);
        let mut batch = Batch::new(self.design(), &table, by, options.variance())?;
        let columns =
            y.iter().map(|y| batch.numbers(y, Rule::Finite)).collect::<Result<Vec<_>>>()?;
        batch.check()?;
        if batch.rows.weights.iter().any(|&weight| weight < 0.0) {
            let problem =
                "quantiles need weights that are not negative; calibrate by raking or logit";
            return Err(Error::Model(problem.into()));
        }

        let (domains, mut distributions) = (batch.domains.codes.clone(), Vec::new());
        for values in &columns {
            host.poll()?;
            let mut rows = vec![Vec::new(); batch.domains.keys.values.len()];
            for ((&domain, &value), &weight) in domains.iter().zip(values).zip(&batch.rows.weights)
            {
                if domain != MISSING && !value.is_nan() && weight > 0.0 {
                    rows[domain as usize].push((value, weight));
                }
            }
            distributions.push(rows.into_iter().map(Distribution::new).collect::<Vec<_>>());
        }
        let items: Vec<_> = (0..y.len()).flat_map(|j| q.iter().map(move |&q| (j, q))).collect();
        let (sums, _) = batch.sum(items.len(), &|item| {
            let (j, q) = items[item];
            let quantiles: Vec<_> =
                distributions[j].iter().map(|domain| domain.quantile(q)).collect();
            let below = |(&value, &domain): (&f64, &u32)| match quantiles.get(domain as usize) {
                Some(&quantile) if !value.is_nan() => f64::from(value <= quantile),
                _ => f64::NAN,
            };
            columns[j].iter().zip(&domains).map(below).collect::<Vec<_>>().into()
        });
        let shares = self.estimates(&sums, &vec![Statistic::Ratio; items.len()], host)?;

        let shares_asked = (q.len() > 1)
            .then(|| Column::new("q".into(), items.iter().map(|i| i.1).collect::<Vec<_>>()));
        let labels = options
            .responses(items.iter().map(|item| item.0))
            .into_iter()
            .chain(shares_asked)
            .collect();
        let mut intervals = Intervals::new(options.level);
        direct_frame(&sums.domains, (items.len(), labels), |domain, item| {
            let ((j, q), share): (_, Direct) = (items[item], shares[domain][item]);
            distributions[j][domain].woodruff(q, share, intervals.quantile(share.degrees))
        })
    }
}
