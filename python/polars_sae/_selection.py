"""The choice of covariates, and of an estimator."""

from collections.abc import Callable, Mapping
from typing import Literal, TypeAlias

import polars as pl

from polars_sae import _native
from polars_sae._errors import OptionError, SaeError
from polars_sae._options import Names, Nulls, known_options, name, names, optional_name, to_json
from polars_sae._source import Frame, Source, optional

Estimator: TypeAlias = Callable[[pl.DataFrame], pl.DataFrame | pl.LazyFrame | None]


@known_options
def select_covariates(
    data: Frame,
    *,
    y: str,
    x: Names,
    area: Names,
    variance: str | None = None,
    keep: Names = (),
    method: Literal["stepwise", "lasso", "fence"] = "stepwise",
    criterion: Literal["bic", "aic"] = "bic",
    replicates: int = 200,
    seed: int = 0,
    unusable_variance: Literal["error", "unsampled"] = "error",
    nulls: Nulls = "error",
) -> pl.DataFrame:
    """Choose the covariates of a nested-error or a Fay-Herriot model, in one pass over the rows.

    Args:
        data: A row for each sampled unit or, with `variance`, for each area.
        y: The response, or the direct estimates.
        x: The candidates. The levels of a text column come and go together.
        area: The key column, or several.
        variance: The sampling variances of direct estimates.
        keep: Those of `x` that every model must have.
        method: Stepwise in both directions, the best set on the path of the lasso, or the adaptive
            fence.
        criterion: What the first two minimise, and what `change` is of.
        replicates: Of the fence's bootstrap.
        seed: Of its random numbers.
        unusable_variance: "unsampled" ignores a direct estimate whose variance is zero or null.
        nulls: "drop" leaves out rows with a null or NaN in any of these columns, with a warning.

    Returns:
        A row for each `covariate`, with whether it is `selected`, and the `change` in the criterion
        if that alone were reversed. That is null for one that is collinear with the selected ones.
    """
    options = {
        "y": name("y", y),
        "x": names("x", x),
        "area": names("area", area),
        "variance": optional_name("variance", variance),
        "keep": names("keep", keep),
        "method": method,
        "criterion": criterion,
        "replicates": replicates,
        "seed": seed,
        "unusable_variance": unusable_variance,
        "nulls": nulls,
    }
    return _native.select_covariates(Source(data), to_json(options))


@known_options
def evaluate(
    population: Frame,
    estimators: Mapping[str, Estimator],
    *,
    area: Names,
    n: int | str,
    y: str | None = None,
    truth: Frame | None = None,
    strata: Names = (),
    cluster: Names = (),
    replicates: int = 200,
    seed: int = 0,
) -> pl.DataFrame:
    """Draw samples from a known population, and measure each estimator's errors in each area.

    Args:
        population: A row for each unit. It is held in memory.
        estimators: By name, functions from a sample to a frame with the keys and `estimate`, and
            with any of `mse`, `lower` and `upper`; or to None, for no estimates. A sample has the
            population's columns, `sample_weight` and `stratum_size`.
        area: The key column, or several.
        n: How many units, or clusters, are drawn in each stratum, at random and without
            replacement. It is a number, or a column that repeats it in the stratum's rows.
        y: The column whose mean in each area is estimated.
        truth: In its place, the keys and the `truth` of whatever is estimated.
        strata: The keys of the strata. Without them the population is one.
        cluster: The keys of clusters within a stratum, which are drawn whole.
        replicates: The number of samples.
        seed: Of their random numbers.

    Returns:
        A row for each `estimator` and area, with the `samples` that gave an estimate, `truth`,
        `relative_bias`, `rrmse`, `efficiency` against the first estimator, `coverage` and
        `mse_ratio`.
    """
    if not isinstance(estimators, Mapping) or not all(map(callable, estimators.values())):
        raise OptionError("option `estimators`: takes functions of a sample, by name")
    keys = names("area", area)
    options = {
        "area": keys,
        "n": n,
        "y": optional_name("y", y),
        "strata": names("strata", strata),
        "cluster": names("cluster", cluster),
        "replicates": replicates,
        "seed": seed,
    }
    functions = [(str(label), _checked(str(label), f, keys)) for label, f in estimators.items()]
    sources = Source(population, "population"), optional(truth, "truth")
    return _native.evaluate(*sources, functions, to_json(options))


def _checked(
    label: str, estimator: Estimator, keys: list[str]
) -> Callable[[pl.DataFrame], pl.DataFrame]:
    def run(sample: pl.DataFrame) -> pl.DataFrame:
        try:
            result = estimator(sample)
        except SaeError as error:
            advice = "to pass over such a sample, catch the error and return None"
            raise type(error)(f"`{label}` fails on a sample: {error}; {advice}") from error
        if result is None:
            return sample.select(*keys, estimate=pl.lit(0.0)).clear()
        if not isinstance(result, pl.DataFrame | pl.LazyFrame):
            kind = type(result).__name__
            raise OptionError(f"option `estimators`: `{label}` must give a frame, not {kind}")
        return result.lazy().collect()

    return run
