//! What can go wrong, and what deserves a warning.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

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

/// Something about a result that its user should know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Warning {
    ZeroAreaVariance,
    /// The sampled areas, listed.
    MissingFromPopulation(String),
    DroppedRows {
        count: u64,
        from: &'static str,
    },
    /// The domains, listed.
    LostReplicates(String),
    NegativeWeights(u64),
    /// The rows, listed.
    NegativePopulation(String),
    NoSyntheticError,
    RisingVariances,
    /// Of a two-fold model: "area" or "subarea".
    ZeroComponent(&'static str),
    /// The name of a transform's parameter.
    TransformAtLimit(&'static str),
    /// The largest share that is cut off, and where that is.
    CutMass(String),
    UnlinkedUnits(u64),
    /// The regions, listed.
    NoBenchmark(String),
    /// The regions, listed.
    OneSidedBenchmark(String),
    /// The sampled subareas, listed.
    MissingSubareas(String),
    /// The indicators, listed.
    UndefinedIndicators(String),
    EntropyOfPositive,
    /// The parameters, listed.
    AtEdge(String),
    SingularEffects,
    OneWayNeighbours,
    UnstableBootstrap(u64),
    /// The results, listed.
    MseFallback(String),
    /// The results, listed.
    OutOfRange(String),
    /// The areas, listed.
    OnlyDirect(String),
    /// The parameters or the results, listed.
    PoorMixing(String),
    Divergences(u64),
    /// The results, listed.
    HeavyTail(String),
    PriorConflict,
    SingularSlopes,
    StraightSpline,
    NegativeModelWeights(u64),
    /// The version that saved it.
    ChangedFit(String),
}

impl Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ZeroAreaVariance => f.write_str(
                "the area variance is estimated at zero: the areas differ from the regression by \
                 no more than sampling error explains. The estimates rest on the regression alone \
                 and their MSE is unreliable. Try fewer covariates, more areas or another \
                 method, and check any variances that you supplied",
            ),
            Self::MissingFromPopulation(areas) => write!(
                f,
                "sampled areas are missing from the population; they are used in the fit but get \
                 no estimate: {areas}"
            ),
            Self::LostReplicates(domains) => write!(
                f,
                "some replicates leave a domain empty; its variance comes from the others, and may \
                 be too small: {domains}"
            ),
            Self::NegativeWeights(count) => write!(
                f,
                "calibration gives {} a negative weight; method=\"raking\" and \"logit\" do not",
                counted(*count, "row")
            ),
            Self::NegativePopulation(rows) => {
                write!(f, "the estimated population is negative at {rows}")
            }
            Self::RisingVariances => f.write_str(
                "the smoothed variances do not fall as `n` grows, so a model would trust the \
                 smallest samples most. Try method=\"pooled\"",
            ),
            Self::NoSyntheticError => f.write_str(
                "the synthetic estimates differ from the direct ones by less than sampling error \
                 explains, so their own error cannot be estimated. An optimal weight is zero, and \
                 an averaged MSE is taken as the mean variance of the direct estimates, \
                 which errs high",
            ),
            Self::ZeroComponent(level) => write!(
                f,
                "the {level} variance is estimated at zero, so {level}s get no effect of their own \
                 and the MSE may be too small. Try fewer covariates, or a one-fold model"
            ),
            Self::TransformAtLimit(parameter) => write!(
                f,
                "the transform's `{parameter}` is at the end of the range that is searched, so the \
                 errors may still be far from normal. Try another transform, or none"
            ),
            Self::CutMass(worst) => write!(
                f,
                "the model gives probability to values that Box-Cox cannot transform back, as much \
                 as {worst}. They are left out, and the estimates depend on that. Try \
                 transform=\"dual\" or \"log_shift\""
            ),
            Self::UnlinkedUnits(count) => write!(
                f,
                "the census lacks {} of its areas; they are used in the fit, but their values are \
                 not counted in the estimates",
                counted(*count, "sampled unit")
            ),
            Self::NoBenchmark(regions) => {
                write!(f, "regions with no sample are not benchmarked: {regions}")
            }
            Self::OneSidedBenchmark(regions) => write!(
                f,
                "in some regions none or all of the sampled units are poor, so benchmarking gives \
                 every area there a headcount of 0 or 1; benchmark to larger regions: {regions}"
            ),
            Self::MissingSubareas(subareas) => write!(
                f,
                "sampled subareas are missing from the population; they inform their areas' \
                 effects, but their own go unused: {subareas}"
            ),
            Self::UndefinedIndicators(names) => write!(
                f,
                "some simulated populations have no finite value of {names}, as when their total \
                 is not positive; the estimate or its MSE is null there"
            ),
            Self::AtEdge(parameters) => write!(
                f,
                "the estimate of {parameters} is at the edge of its range: a variance of zero, or a \
                 correlation of 0.999 either way. The MSE is then unreliable. Try a simpler model, \
                 or check any variances that you supplied"
            ),
            Self::UnstableBootstrap(count) => write!(
                f,
                "a few replicates make nearly all of the MSE of {}, which is unreliable. \
                 The data are too sparse for this model; try fewer covariates, or a jackknife",
                counted(*count, "result")
            ),
            Self::SingularEffects => f.write_str(
                "the covariance matrix of the area effects is singular: a response's effects are \
                 zero, or follow from those of the others. The MSE is then unreliable. Try fewer \
                 responses",
            ),
            Self::OneWayNeighbours => f.write_str(
                "no pair of areas is in `neighbors` both ways round, so each influences the other in \
                 one direction only. If that is not meant, list each pair twice",
            ),
            Self::MseFallback(results) => write!(
                f,
                "the method gives some results no MSE or a negative one. They have a simpler \
                 estimate of it, and `mse_fallback` marks them: {results}"
            ),
            Self::OutOfRange(results) => write!(
                f,
                "benchmarking takes estimates out of their range; try another `benchmark_method`: \
                 {results}"
            ),
            Self::ChangedFit(version) => write!(
                f,
                "this fit's estimates are not those that version {version} saved with it: the \
                 results that it gives now differ from those that it gave then"
            ),
            Self::OnlyDirect(areas) => {
                write!(f, "areas with a direct estimate are not among the model's: {areas}")
            }
            Self::PoorMixing(figures) => write!(
                f,
                "the chains disagree or move slowly, with an R-hat above 1.01 or under 100 effective \
                 draws a chain, so these figures are uncertain: {figures}. Ask for more `draws`"
            ),
            Self::Divergences(count) => write!(
                f,
                "the sampler diverged in {}, so it may miss a part of the posterior. Try a longer \
                 `warmup`, or a half-normal prior",
                counted(*count, "draw")
            ),
            Self::HeavyTail(results) => write!(
                f,
                "some posteriors have so long a tail that their variance, or even their mean, may be \
                 infinite. That figure is null, and the interval stands: {results}. A half-normal \
                 prior with a smaller scale shortens the tail"
            ),
            Self::PriorConflict => f.write_str(
                "this prior keeps each coefficient within a few hundred of zero, and the data put one \
                 further out, so the estimates are biased. Rescale the data, or use the default prior",
            ),
            Self::SingularSlopes => f.write_str(
                "the covariance matrix of the areas' intercepts and slopes is singular: a variance is zero, \
                 or a correlation is 1 either way. The estimates stand, but their MSE is unreliable. Try \
                 fewer `random_slopes`",
            ),
            Self::StraightSpline => f.write_str(
                "the spline's variance is estimated at zero, so it is a straight line. Try leaving out `spline`",
            ),
            Self::NegativeModelWeights(count) => write!(
                f,
                "the model gives {} a negative weight, so an estimate may lie outside its area's values. Try \
                 fewer covariates",
                counted(*count, "row")
            ),
            Self::EntropyOfPositive => f.write_str(
                "this model can give values that are not positive, and an entropy leaves those out",
            ),
            Self::DroppedRows { count, from } => {
                write!(f, "dropped {} {from}", counted(*count, "row"))
            }
        }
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
