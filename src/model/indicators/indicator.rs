//! The indicators and the poverty lines that a user can ask for.

use std::fmt::{self, Debug, Display};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::error::{Error, Result, suggestion};
use crate::frame::layout::level_in;

/// A figure of a population. Its name in Python and in a result is in snake case, with any number
/// in brackets: `poverty_gap`, `quantile[0.1]`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
#[non_exhaustive]
pub enum Indicator {
    /// The mean of the response.
    Mean,
    /// Its total.
    Total,
    /// The share of units below the poverty line.
    Headcount,
    /// The mean shortfall from the line, as a share of it.
    PovertyGap,
    /// The mean square of that share.
    PovertySeverity,
    /// The quantile at one half.
    Median,
    /// The quantile at a share between 0 and 1.
    Quantile(f64),
    /// The Gini coefficient.
    Gini,
    /// What the richest fifth have, over what the poorest fifth have.
    QuintileShare,
    /// Generalised entropy: 0 is the mean log deviation, and 1 is Theil's index.
    Entropy(f64),
    /// One that is made by [`Indicator::custom`].
    Custom(CustomIndicator),
}

type Function = dyn Fn(&[f64], &[f64]) -> f64 + Send + Sync;

/// A user's own indicator.
#[derive(Clone)]
pub struct CustomIndicator {
    name: String,
    /// Python evaluates its own.
    pub(super) function: Option<Arc<Function>>,
}

impl Debug for CustomIndicator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Debug::fmt(&self.name, f)
    }
}

impl PartialEq for CustomIndicator {
    fn eq(&self, other: &Self) -> bool {
        let address = |custom: &Self| custom.function.as_ref().map(|f| Arc::as_ptr(f).addr());
        self.name == other.name && address(self) == address(other)
    }
}

const NAMED: [(&str, Indicator); 8] = [
    ("mean", Indicator::Mean),
    ("total", Indicator::Total),
    ("headcount", Indicator::Headcount),
    ("poverty_gap", Indicator::PovertyGap),
    ("poverty_severity", Indicator::PovertySeverity),
    ("median", Indicator::Median),
    ("gini", Indicator::Gini),
    ("quintile_share", Indicator::QuintileShare),
];

impl Indicator {
    /// A function of a population's values and their weights, in no particular order.
    ///
    /// ```
    /// let rich = polars_sae::Indicator::custom("rich", |values, weights| {
    ///     let rich = values.iter().zip(weights).filter(|(value, _)| **value > 20_000.0);
    ///     rich.map(|(_, weight)| weight).sum::<f64>() / weights.iter().sum::<f64>()
    /// });
    /// assert_eq!(rich.to_string(), "rich");
    /// ```
    pub fn custom(
        name: impl Into<String>,
        function: impl Fn(&[f64], &[f64]) -> f64 + Send + Sync + 'static,
    ) -> Self {
        Self::Custom(CustomIndicator { name: name.into(), function: Some(Arc::new(function)) })
    }

    pub(super) fn check(&self) -> Result<()> {
        let problem = match *self {
            Self::Quantile(share) if !(share > 0.0 && share < 1.0) => "a share between 0 and 1",
            Self::Entropy(exponent) if !(-10.0..=10.0).contains(&exponent) => {
                "an exponent from -10 to 10"
            }
            _ => return Ok(()),
        };
        Err(Error::option("indicators", format!("`{self}` must have {problem}")))
    }
}

impl Display for Indicator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Quantile(share) => write!(f, "quantile[{share}]"),
            Self::Entropy(exponent) => write!(f, "entropy[{exponent}]"),
            Self::Custom(custom) => f.write_str(&custom.name),
            _ => NAMED.iter().filter(|named| named.1 == *self).try_for_each(|n| f.write_str(n.0)),
        }
    }
}

impl TryFrom<Value> for Indicator {
    type Error = String;

    fn try_from(value: Value) -> std::result::Result<Self, String> {
        if let Some(name) = value["custom"].as_str() {
            return Ok(Self::Custom(CustomIndicator { name: name.into(), function: None }));
        }
        let name = value.as_str().map_or_else(|| value.to_string(), String::from);
        let number = |kind| level_in(&name, kind)?.trim().parse().ok();
        let named = NAMED.into_iter().find(|named| named.0 == name).map(|named| named.1);
        let numbered =
            || number("quantile").map(Self::Quantile).or(number("entropy").map(Self::Entropy));
        named.or_else(numbered).ok_or_else(|| {
            let valid =
                [&NAMED.map(|named| named.0)[..], &["quantile[0.1]", "entropy[1]"]].concat();
            format!("unknown value `{name}`; {}", suggestion(&name, &valid))
        })
    }
}

impl From<Indicator> for Value {
    fn from(indicator: Indicator) -> Self {
        match indicator {
            Indicator::Custom(custom) => json!({"custom": custom.name}),
            other => other.to_string().into(),
        }
    }
}

/// A value of the response below which a unit is poor. A number or a name converts to one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
#[non_exhaustive]
pub enum PovertyLine {
    /// The same for all.
    Value(f64),
    /// A column of the census.
    Column(String),
    /// This multiple of the survey's weighted median.
    ShareOfMedian(f64),
}

impl PovertyLine {
    pub(super) fn is_relative(&self) -> bool {
        matches!(self, Self::ShareOfMedian(_))
    }
}

impl From<f64> for PovertyLine {
    fn from(value: f64) -> Self {
        Self::Value(value)
    }
}

impl From<&str> for PovertyLine {
    fn from(name: &str) -> Self {
        Self::Column(name.into())
    }
}

impl Display for PovertyLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Value(value) => Display::fmt(value, f),
            Self::Column(name) => f.write_str(name),
            Self::ShareOfMedian(share) => write!(f, "{share} of median"),
        }
    }
}

impl TryFrom<Value> for PovertyLine {
    type Error = String;

    fn try_from(value: Value) -> std::result::Result<Self, String> {
        let alone = value.as_object().is_some_and(|object| object.len() == 1);
        let share = value["share_of_median"].as_f64().filter(|_| alone).map(Self::ShareOfMedian);
        let line = share.or(value.as_f64().map(Self::from)).or(value.as_str().map(Self::from));
        line.ok_or_else(|| {
            format!("takes a number, a column or {{\"share_of_median\": 0.6}}, not {value}")
        })
    }
}

impl From<PovertyLine> for Value {
    fn from(line: PovertyLine) -> Self {
        match line {
            PovertyLine::Value(value) => value.into(),
            PovertyLine::Column(name) => name.into(),
            PovertyLine::ShareOfMedian(share) => json!({"share_of_median": share}),
        }
    }
}
