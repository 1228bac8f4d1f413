//! What deserves a warning.

use std::fmt::{self, Display};

use super::counted;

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
    Redrawn(u64),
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
            Self::Redrawn(count) => write!(
                f,
                "the model had no fit to {}, and others were drawn in their place. If those are \
                 many, the data are too sparse and the MSE too small; try fewer terms",
                counted(*count, "bootstrap sample")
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
