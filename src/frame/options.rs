//! What the options of all estimators have in common.

#[cfg(feature = "lazy")]
use polars::prelude::Expr;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// A column, by name. The functions of [`expr`](crate::expr) also take an expression.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Input {
    pub(crate) name: String,
    #[cfg(feature = "lazy")]
    #[serde(skip)]
    pub(crate) expr: Option<Expr>,
}

impl From<String> for Input {
    fn from(name: String) -> Self {
        Self {
            name,
            #[cfg(feature = "lazy")]
            expr: None,
        }
    }
}

impl From<&String> for Input {
    fn from(name: &String) -> Self {
        name.clone().into()
    }
}

impl From<&str> for Input {
    fn from(name: &str) -> Self {
        name.to_owned().into()
    }
}

#[cfg(feature = "lazy")]
impl From<Expr> for Input {
    fn from(expr: Expr) -> Self {
        match expr {
            Expr::Column(name) => name.as_str().into(),
            _ => Self { name: expr.to_string(), expr: Some(expr) },
        }
    }
}

/// Lets a builder take any list of names or expressions.
pub(crate) fn inputs(items: impl IntoIterator<Item = impl Into<Input>>) -> Vec<Input> {
    items.into_iter().map(Into::into).collect()
}

/// Refuses the first of these options that is given, unless they apply. `when` ends the message.
pub(crate) fn refuse_unless(apply: bool, options: &[(&str, bool)], when: &str) -> Result<()> {
    match options.iter().find(|(_, given)| *given && !apply) {
        Some((option, _)) => Err(Error::option(*option, format!("does not apply {when}"))),
        None => Ok(()),
    }
}

pub(crate) fn require_positive(option: &str, value: Option<f64>) -> Result<()> {
    match value.is_none_or(|value| value > 0.0 && value.is_finite()) {
        true => Ok(()),
        false => Err(Error::option(option, "must be positive")),
    }
}

pub(crate) fn require_area(area: &[Input]) -> Result<()> {
    match area {
        [] => Err(Error::option(
            "area",
            "must name the column, or columns, that tell the areas apart",
        )),
        _ => Ok(()),
    }
}

/// What happens to a row with a null or NaN in a column that is needed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Nulls {
    /// It is an error.
    #[default]
    Error,
    /// The row is left out, and that is recorded.
    Drop,
}

/// An estimator's options.
pub(crate) trait Options: Clone {
    /// The columns that they refer to. An expression renames them as it packs its inputs.
    fn inputs(&mut self) -> Vec<&mut Input>;

    /// Refuses values and combinations that no data could make right.
    fn check(&self) -> Result<()> {
        Ok(())
    }
}

/// Reads options as Python sends them.
#[cfg(feature = "python")]
pub(crate) fn parse<T: serde::de::DeserializeOwned>(json: &str) -> Result<T> {
    let deserializer = &mut serde_json::Deserializer::from_str(json);
    serde_path_to_error::deserialize(deserializer).map_err(|error| {
        let option = error.path().iter().rev().find_map(|segment| match segment {
            serde_path_to_error::Segment::Map { key } => Some(key.as_str()),
            _ => None,
        });
        let problem = error.inner().to_string();
        let problem = problem.rsplit_once(" at line ").map_or(&*problem, |parts| parts.0);
        let problem = match problem {
            "expected value" => "expected a string".into(),
            _ => (problem.replace("unknown variant", "unknown value"))
                .replace("usize", "a whole number")
                .replace("u64", "a whole number")
                .replace("f64", "a number"),
        };
        Error::option(option.unwrap_or_default(), problem)
    })
}
