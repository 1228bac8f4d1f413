//! From each domain's figures to result columns and warnings.

use polars::prelude::{Column, DataFrame};

use super::IndicatorMethod;
use super::domains::{Domain, Domains};
use super::options::Request;
use crate::error::{Error, Result, Warning, quoted};
use crate::frame::options::Input;
use crate::frame::results::{Results, beside_keys};
use crate::host::Host;
use crate::model::predict::{MIXED_COLUMNS, PredictOptions};
use crate::numeric::random::normal_quantile;
use crate::poverty::{Measure, PerUnit, Statistic};
use crate::resample::Range;
use crate::unit::model::Model;
use crate::unit::prediction::Quantity;
use crate::unit::transform::Transform;

/// The probability that Box-Cox may cut off in a domain without a warning: at the lower end, and at
/// the upper, where a little of it has a large part in the mean.
const NEGLIGIBLE_CUT: (f64, f64) = (1e-3, 1e-6);

/// One of a domain's results.
struct Row {
    name: String,
    /// NaN unless it has a poverty line that is one number.
    line: f64,
    /// Of its possible values, for a domain of size 1 if it is a total.
    range: (f64, f64),
    is_total: bool,
}

/// The figures are by domain, then by row.
pub(super) struct Outcome {
    pub domains: Domains,
    rows: Vec<Row>,
    pub estimate: Vec<f64>,
    synthetic: Vec<f64>,
    /// The one that is reported, and the one that the intervals go by.
    pub mse: Option<(Vec<f64>, Vec<f64>)>,
    conditional: bool,
}

impl Outcome {
    /// `figures` are the estimates and any synthetic ones. A domain's end with the probability that
    /// is cut off, if the transform cuts any.
    pub fn new(
        request: &Request,
        lines: &[PerUnit<Input>],
        domains: Domains,
        figures: Vec<Vec<f64>>,
        (transform, method): (Transform, IndicatorMethod),
        host: &dyn Host,
    ) -> Result<Self> {
        let (count, width) = (request.names.len(), figures[0].len() / domains.all.len());
        let cuts =
            figures[0].chunks(width).map(|figures| figures.get(count).copied().unwrap_or(0.0));
        let at_upper_end = transform.range().1.is_finite();
        let negligible = if at_upper_end { NEGLIGIBLE_CUT.1 } else { NEGLIGIBLE_CUT.0 };
        let large = cuts.enumerate().filter(|&(_, cut)| cut > negligible);
        if let Some((domain, cut)) = large.max_by(|a, b| a.1.total_cmp(&b.1)) {
            host.warn(&Warning::CutMass(format!("{cut:.1e} in {}", domains.label(domain))))?;
        }
        let floor = transform.floor();
        if floor < 0.0 && request.statistics.iter().any(|s| matches!(s, Statistic::Entropy(_))) {
            host.warn(&Warning::EntropyOfPositive)?;
        }

        let row = |(name, &measure): (&String, &Measure)| {
            let line = match measure {
                Measure::Poverty { line, .. } => lines[line].same().unwrap_or(f64::NAN),
                _ => f64::NAN,
            };
            let range = range(measure, &request.statistics, floor);
            Row { name: name.clone(), line, range, is_total: measure == Measure::Total }
        };
        let asked =
            |figures: &Vec<f64>| figures.chunks(width).flat_map(|f| &f[..count]).copied().collect();
        Ok(Self {
            rows: request.names.iter().zip(&request.measures).map(row).collect(),
            estimate: asked(&figures[0]),
            synthetic: figures.get(1).map(asked).unwrap_or_default(),
            mse: None,
            conditional: method != IndicatorMethod::Ell,
            domains,
        })
    }

    /// A formula with no finite value has overflowed. A simulated indicator may have none by nature.
    pub fn check(&self, request: &Request, host: &dyn Host) -> Result<()> {
        let mut undefined = Vec::new();
        for (j, (row, measure)) in self.rows.iter().zip(&request.measures).enumerate() {
            let inhabited =
                self.domains.all.iter().enumerate().filter(|(_, domain)| domain.size > 0.0);
            let finite = |figures: &Vec<f64>| {
                inhabited.clone().all(|(i, _)| figures[i * self.rows.len() + j].is_finite())
            };
            match measure {
                _ if finite(&self.estimate) && self.mse.iter().all(|mse| finite(&mse.0)) => {}
                Measure::Simulated(_) => undefined.push(&row.name),
                _ => return Err(Error::overflow()),
            }
        }
        match undefined.as_slice() {
            [] => Ok(()),
            names => host.warn(&Warning::UndefinedIndicators(quoted(names))),
        }
    }

    fn results(&self, own: Vec<(&'static str, Vec<f64>)>, level: f64) -> Results {
        let cells =
            || self.domains.all.iter().flat_map(|d| self.rows.iter().map(move |row| (d, row)));
        let none = || vec![f64::NAN; self.estimate.len()];
        let (mut mse, local) = self.mse.clone().unwrap_or_else(|| (none(), none()));
        let undefined = mse.iter_mut().zip(&self.estimate).filter(|pair| !pair.1.is_finite());
        undefined.for_each(|(mse, _)| *mse = f64::NAN);
        let (z, figures) = (normal_quantile(level), self.estimate.iter().zip(local));
        let interval = |((domain, row), (&estimate, mse)): ((&Domain, &Row), _)| {
            let low = if row.is_total { row.range.0 * domain.size } else { row.range.0 };
            Range::Between(low, row.range.1).interval(estimate, mse, (level, z))
        };
        Results {
            estimate: self.estimate.clone(),
            mse,
            interval: Some(cells().zip(figures).map(interval).unzip()),
            n: cells().map(|(domain, _)| domain.n).collect(),
            sampled: cells().map(|(domain, _)| domain.sampled && self.conditional).collect(),
            own,
        }
    }

    pub fn indicators(self, level: f64) -> Result<DataFrame> {
        let rows = || self.domains.all.iter().flat_map(|_| &self.rows);
        let sizes = self.domains.all.iter().flat_map(|d| self.rows.iter().map(|_| d.size));
        let own =
            vec![("poverty_line", rows().map(|row| row.line).collect()), ("size", sizes.collect())];
        let names =
            Column::new("indicator".into(), rows().map(|row| &*row.name).collect::<Vec<_>>());
        let keys = beside_keys(self.domains.key_columns(self.rows.len())?, vec![names])?;
        self.results(own, level).into_frame(keys.into_columns(), level)
    }

    /// The columns of `predict`, for one row in each of the model's areas.
    pub fn prediction(self, model: &Model, options: &PredictOptions) -> Result<DataFrame> {
        let (areas, effects) = (model.direct().1, &model.fit.predictor.effects);
        let direct = self.domains.all.iter().map(|domain| {
            let factor = if options.quantity == Quantity::Total { domain.size } else { 1.0 };
            factor * areas.get(domain.area).map_or(f64::NAN, |direct| direct.mean())
        });
        let shrinkage = self.domains.all.iter().map(|domain| effects.area_shrinkage(domain.area));
        let own = [
            direct.collect(),
            self.synthetic.clone(),
            shrinkage.collect(),
            vec![0.0; self.synthetic.len()],
        ];
        let results = self.results(MIXED_COLUMNS.into_iter().zip(own).collect(), options.level);
        results.into_frame(self.domains.key_columns(1)?, options.level)
    }
}

/// `floor` is what every value of the response is above.
fn range(measure: Measure, statistics: &[Statistic], floor: f64) -> (f64, f64) {
    match measure {
        Measure::Mean | Measure::Total => (floor, f64::INFINITY),
        Measure::Cut | Measure::Poverty { .. } => (0.0, 1.0),
        Measure::Simulated(index) => match statistics.get(index) {
            Some(Statistic::Quantile(_)) => (floor, f64::INFINITY),
            Some(Statistic::Gini) => (0.0, 1.0),
            Some(Statistic::QuintileShare) => (1.0, f64::INFINITY),
            Some(Statistic::Entropy(_)) => (0.0, f64::INFINITY),
            None => (f64::NEG_INFINITY, f64::INFINITY),
        },
    }
}
