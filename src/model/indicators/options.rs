//! What to estimate over a census, and how.

use bon::Builder;
use serde::{Deserialize, Serialize};

use super::indicator::{Indicator, PovertyLine};
use crate::error::{Error, Result};
use crate::frame::options::{Input, Nulls, inputs, refuse_unless};
use crate::model::predict::{
    DEFAULT_LEVEL, DEFAULT_REPLICATES, Mse, check_count, check_level, check_replicates,
};
use crate::poverty::{Measure, Statistic};

/// How the sample informs the census.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum IndicatorMethod {
    /// Every unit is predicted, with the effects that the sample shows.
    CensusEb,
    /// The same, but sampled units keep their values. It needs a fit with a `unit` key.
    LinkedEb,
    /// Every unit is predicted without those effects, as by Elbers, Lanjouw and Lanjouw.
    Ell,
}

/// What to estimate over a census, and how to state its uncertainty.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct IndicatorOptions {
    /// The mean and the three poverty measures, unless given.
    #[builder(default = USUAL.into(), with = FromIterator::from_iter)]
    pub indicators: Vec<Indicator>,
    /// One or several.
    #[builder(default, with = |lines: impl IntoIterator<Item = impl Into<PovertyLine>>| {
        lines.into_iter().map(Into::into).collect()
    })]
    pub poverty_line: Vec<PovertyLine>,
    /// The key columns of each level to report, and the fit's areas unless given. A level with no
    /// keys is the whole census.
    #[builder(with = |levels: impl IntoIterator<Item = impl IntoIterator<Item = impl Into<Input>>>| {
        levels.into_iter().map(inputs).collect()
    })]
    pub by: Option<Vec<Vec<Input>>>,
    /// How many each row counts for, such as the members of a household.
    #[builder(into)]
    pub census_weight: Option<Input>,
    /// Unless given, the linked EB if the fit has a `unit` key and otherwise Census EB.
    pub method: Option<IndicatorMethod>,
    /// The keys of regions whose estimates must agree with the survey's direct ones.
    #[builder(with = |keys: impl IntoIterator<Item = impl Into<Input>>| inputs(keys))]
    pub benchmark: Option<Vec<Input>>,
    /// The weights of the survey's direct estimates and median, and the fit's unless given.
    #[builder(into)]
    pub survey_weight: Option<Input>,
    /// What happens to incomplete rows of the census.
    #[builder(default)]
    pub nulls: Nulls,
    /// How the mean squared error is estimated: by the parametric bootstrap unless given.
    #[builder(default)]
    pub mse: Mse,
    /// Of the bootstrap, 200 unless given.
    #[builder(default = DEFAULT_REPLICATES)]
    pub replicates: usize,
    /// The populations over which an indicator with no formula is averaged, 50 unless given.
    #[builder(default = 50)]
    pub simulations: usize,
    /// Of the random numbers.
    #[builder(default)]
    pub seed: u64,
    /// The coverage of the intervals, 0.95 unless given.
    #[builder(default = DEFAULT_LEVEL)]
    pub level: f64,
}

const USUAL: [Indicator; 4] =
    [Indicator::Mean, Indicator::Headcount, Indicator::PovertyGap, Indicator::PovertySeverity];

impl Default for IndicatorOptions {
    fn default() -> Self {
        Self::builder().build()
    }
}

/// The rows that each domain gets.
pub(super) struct Request {
    pub names: Vec<String>,
    pub measures: Vec<Measure>,
    pub statistics: Vec<Statistic>,
    pub own: usize,
    /// None, if no indicator needs them.
    pub lines: Vec<PovertyLine>,
}

impl IndicatorOptions {
    #[cfg(feature = "python")]
    pub(crate) fn validate(&self) -> Result<()> {
        self.request().map(drop)
    }

    /// Refuses what no data could make right.
    pub(super) fn request(&self) -> Result<Request> {
        self.check()?;
        let statistics: Vec<_> = self.indicators.iter().filter_map(statistic).collect();
        let (mut names, mut measures) = (Vec::new(), Vec::new());
        let (mut built_in, mut own, mut lines) = (0..statistics.len(), 0, Vec::new());
        for indicator in &self.indicators {
            indicator.check()?;
            if let Some(exponent) = USUAL[1..].iter().position(|poverty| poverty == indicator) {
                lines.clone_from(&self.poverty_line);
                names.extend(match lines.as_slice() {
                    [] => {
                        return Err(Error::option(
                            "poverty_line",
                            format!("is needed for `{indicator}`"),
                        ));
                    }
                    [_] => vec![indicator.to_string()],
                    several => several.iter().map(|line| format!("{indicator}[{line}]")).collect(),
                });
                measures.extend((0..lines.len()).map(|line| Measure::Poverty { line, exponent }));
                continue;
            }
            names.push(indicator.to_string());
            let measure = match indicator {
                Indicator::Mean => Measure::Mean,
                Indicator::Total => Measure::Total,
                Indicator::Custom(_) => {
                    own += 1;
                    Measure::Simulated(statistics.len() + own - 1)
                }
                _ => Measure::Simulated(built_in.next().expect("the others are statistics")),
            };
            if self.benchmark.is_some() && matches!(measure, Measure::Simulated(_)) {
                let problem = format!(
                    "does not apply to `{indicator}`, since its value in a region does not follow \
                     from those in its parts; ask for it in another call"
                );
                return Err(Error::option("benchmark", problem));
            }
            measures.push(measure);
        }
        if let Some((_, name)) =
            names.iter().enumerate().find(|(i, name)| names[..*i].contains(name))
        {
            return Err(Error::option(
                "indicators",
                format!("two results would be named `{name}`"),
            ));
        }
        Ok(Request { names, measures, statistics, own, lines })
    }

    fn check(&self) -> Result<()> {
        if !matches!(self.mse, Mse::Auto | Mse::Bootstrap | Mse::Wild | Mse::None) {
            return Err(self.mse.refused("what is predicted unit by unit", Mse::Bootstrap));
        } else if self.indicators.is_empty() {
            return Err(Error::option("indicators", "must name at least one"));
        }
        check_level(self.mse, self.level)?;
        check_replicates(self.mse != Mse::None, self.replicates)?;
        check_count("simulations", self.simulations)?;
        for line in &self.poverty_line {
            if let PovertyLine::Value(value) | PovertyLine::ShareOfMedian(value) = *line
                && !(value > 0.0 && value.is_finite())
            {
                return Err(Error::option(
                    "poverty_line",
                    format!("must be positive, but is {line}"),
                ));
            }
        }
        if self.poverty_line.iter().any(|line| matches!(line, PovertyLine::ShareOfMedian(10.0..))) {
            return Err(Error::option(
                "poverty_line",
                "takes a share such as 0.6, not a percentage",
            ));
        }
        let levels = self.by.as_deref().unwrap_or(&[]);
        let same =
            |a: &[Input], b: &[Input]| a.len() == b.len() && a.iter().all(|key| b.contains(key));
        if self.by.as_ref().is_some_and(Vec::is_empty) {
            return Err(Error::option("by", "must have a level, even if that has no keys"));
        } else if (1..levels.len()).any(|i| levels[..i].iter().any(|level| same(level, &levels[i])))
        {
            return Err(Error::option("by", "has the same level twice"));
        }
        refuse_unless(
            self.benchmark.is_some() || self.poverty_line.iter().any(PovertyLine::is_relative),
            &[("survey_weight", self.survey_weight.is_some())],
            "without a `benchmark` or a share of the median; weight the model in `fit`",
        )
    }
}

fn statistic(indicator: &Indicator) -> Option<Statistic> {
    match *indicator {
        Indicator::Median => Some(Statistic::Quantile(0.5)),
        Indicator::Quantile(share) => Some(Statistic::Quantile(share)),
        Indicator::Gini => Some(Statistic::Gini),
        Indicator::QuintileShare => Some(Statistic::QuintileShare),
        Indicator::Entropy(exponent) => Some(Statistic::Entropy(exponent)),
        _ => None,
    }
}
