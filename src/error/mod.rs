//! What can go wrong, and the words for it.

mod warning;

use std::fmt::Display;
use std::path::{Path, PathBuf};

pub(crate) use warning::Warning;

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why there is no result. The message names the cause and, where there is one, the remedy.
///
/// Each variant but the last is an exception class in Python: `Option` is `OptionError`, and so on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An option is unknown, has an invalid value, or does not apply.
    #[error("option `{option}`: {problem}")]
    #[non_exhaustive]
    Option {
        /// The option's name.
        option: String,
        /// What is wrong with it.
        problem: String,
    },
    /// A column is absent, or has a type that cannot serve.
    #[error("column `{column}` {problem}")]
    #[non_exhaustive]
    Column {
        /// The column's name.
        column: String,
        /// What is wrong with it.
        problem: String,
    },
    /// A column holds values that cannot serve.
    #[error("column `{column}` {problem}")]
    #[non_exhaustive]
    Data {
        /// The column's name.
        column: String,
        /// What is wrong, how often and where.
        problem: String,
    },
    /// The data are valid but do not determine the model or the adjustment.
    #[error("{0}")]
    Model(String),
    /// An iteration did not reach its solution.
    #[error("no convergence: {0}")]
    Convergence(String),
    /// A file cannot be read or written, or does not hold what it should.
    #[error("the file {} {problem}", path.display())]
    #[non_exhaustive]
    File {
        /// The file's path.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// The query that supplies the data failed, or the caller interrupted the work.
    #[error(transparent)]
    External(Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    pub(crate) fn option(option: impl Into<String>, problem: impl Into<String>) -> Self {
        let (option, problem) = (option.into(), problem.into());
        Self::Option { option, problem }
    }

    pub(crate) fn column(column: impl Into<String>, problem: impl Into<String>) -> Self {
        let (column, problem) = (column.into(), problem.into());
        Self::Column { column, problem }
    }

    pub(crate) fn data(column: impl Into<String>, problem: impl Into<String>) -> Self {
        let (column, problem) = (column.into(), problem.into());
        Self::Data { column, problem }
    }

    pub(crate) fn file(path: &Path, problem: impl Into<String>) -> Self {
        Self::File { path: path.into(), problem: problem.into() }
    }

    pub(crate) fn overflow() -> Self {
        Self::Model("the data are too large or too small for 64-bit floats; rescale them".into())
    }
}

/// How many examples a message shows.
pub(crate) const EXAMPLES: usize = 5;

/// "1 row", "2 rows".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The first `most` items, and how many were left out: "a, b and 7 more".
pub(crate) fn listed(items: impl ExactSizeIterator<Item = impl Display>, most: usize) -> String {
    let left_out = items.len().saturating_sub(most);
    let shown: Vec<_> = items.take(most).map(|item| item.to_string()).collect();
    match left_out {
        0 => shown.join(", "),
        _ => format!("{} and {left_out} more", shown.join(", ")),
    }
}

/// Names in backticks, as many as a message can hold.
pub(crate) fn quoted(names: &[impl Display]) -> String {
    listed(names.iter().map(|name| format!("`{name}`")), 30)
}

/// The nearest of the `valid` names if one is near, and all of them otherwise.
pub(crate) fn suggestion(unknown: &str, valid: &[impl AsRef<str> + Display]) -> String {
    let unknown = unknown.to_lowercase();
    let likeness = |name: &str| strsim::jaro_winkler(&unknown, &name.to_lowercase());
    let scored = valid.iter().map(|name| (likeness(name.as_ref()), name));
    match scored.rev().max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((likeness, name)) if likeness > 0.8 => format!("did you mean `{name}`?"),
        Some(_) => format!("choose from {}", quoted(valid)),
        None => "there are none".into(),
    }
}
