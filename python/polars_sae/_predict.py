"""The options that every model's `predict` has, and that method of each level."""

from collections.abc import Iterable, Mapping
from typing import Literal, TypeAlias, TypedDict

import polars as pl

from polars_sae._fit import Fit
from polars_sae._options import (
    Names,
    Nulls,
    Quantity,
    known_options,
    names,
    one_or_several,
    optional_name,
    prediction,
    records,
    to_json,
)
from polars_sae._source import Frame, Source, optional, population

ModelMse: TypeAlias = (
    Literal[
        "auto",
        "analytic",
        "area_specific",
        "fully_area_specific",
        "design",
        "jackknife",
        "weighted_jackknife",
        "conditional_jackknife",
        "bootstrap",
        "double_bootstrap",
        "wild",
    ]
    | None
)
Interval: TypeAlias = Literal["standard", "bootstrap"]
BenchmarkMethod: TypeAlias = Literal["ratio", "difference", "optimal", "constrained_bayes"]


class Regions(TypedDict, total=False):
    by: Names
    target: str


Benchmark: TypeAlias = Names | Regions | Iterable[Iterable[str] | Regions]
Frames: TypeAlias = tuple[Source | None, Source | None]


def frames(areas: Frame | None, differences: Frame | None) -> Frames:
    return optional(areas, "areas"), optional(differences, "differences")


def grouping(
    by: Names | None, benchmark: Benchmark | None, method: BenchmarkMethod
) -> dict[str, object]:
    """A benchmark is the keys of one level of regions, or a list of levels."""
    levels = one_or_several(benchmark)
    if benchmark is not None and all(isinstance(level, str) for level in levels):
        levels = [levels]
    mappings = [level if isinstance(level, Mapping) else {"by": level} for level in levels]
    constraints = [
        {
            "by": names("benchmark", level.get("by")),
            "target": optional_name("benchmark", level.get("target")),
        }
        for level in records("benchmark", mappings, [], ["by", "target"])
    ]
    keys = None if by is None else names("by", by)
    return {"by": keys, "benchmark": constraints, "benchmark_method": method}


class AreaFit(Fit):
    """A model that is fitted to a row for each area."""

    __slots__ = ()

    @known_options
    def predict(
        self,
        *,
        mse: ModelMse = "auto",
        interval: Interval = "standard",
        replicates: int = 200,
        seed: int = 0,
        level: float = 0.95,
        areas: Frame | None = None,
        size: str | None = None,
        quantity: Quantity = "mean",
        by: Names | None = None,
        differences: Frame | None = None,
        benchmark: Benchmark | None = None,
        benchmark_method: BenchmarkMethod = "ratio",
    ) -> pl.DataFrame:
        """The estimate of every row in the data, or of groups of areas, or of differences.

        Args:
            mse: "auto" is the model's formula if it has one, and otherwise a resampling method.
                None skips it.
            interval: "bootstrap" takes it from the replicates' errors, and not from the MSE.
            replicates: Of a bootstrap.
            seed: Of its random numbers.
            level: The coverage of the intervals.
            areas: A row for each area, with its keys and the columns that the next options name.
            size: Each area's number of units, by which it is weighted. Without it each counts as 1.
            quantity: The mean, or the total over the units.
            by: The keys of groups of areas, to estimate in their place. `[]` is all of them.
            differences: Pairs of areas, whose differences are estimated in their place. The keys of
                the one to subtract have the suffix `_right`, as after a cross join.
            benchmark: The keys of regions whose estimates must agree with their direct ones; or
                `{"by": keys, "target": column}` for known means; or a list of such levels.
            benchmark_method: How a region's gap is shared, as in `benchmark`.

        Returns:
            The keys, `estimate`, `mse`, `cv`, `lower`, `upper`, `n`, `sampled` and the model's own
            columns, sorted by key.
        """
        options = prediction(mse, interval=interval, replicates=replicates, seed=seed, level=level)
        options |= {"size": optional_name("size", size), "quantity": quantity}
        options |= grouping(by, benchmark, benchmark_method)
        return self._native.predict(None, frames(areas, differences), to_json(options))

    def _own_estimates(self) -> pl.DataFrame:
        return self.predict()


class UnitFit(Fit):
    """A model that is fitted to a row for each sampled unit."""

    __slots__ = ()

    @known_options
    def predict(
        self,
        *,
        means: Frame | None = None,
        size: str | None = None,
        census: Frame | None = None,
        quantity: Quantity = "mean",
        nulls: Nulls = "error",
        mse: ModelMse = "auto",
        interval: Interval = "standard",
        replicates: int = 200,
        seed: int = 0,
        level: float = 0.95,
        areas: Frame | None = None,
        by: Names | None = None,
        differences: Frame | None = None,
        benchmark: Benchmark | None = None,
        benchmark_method: BenchmarkMethod = "ratio",
    ) -> pl.DataFrame:
        """The mean of every area in the population, which is given as `means` or as a `census`.

        A model that is not linear in its terms needs the census. Options from `mse` on
        are those of `FayHerriot.predict`, with the population's sizes as weights.

        Args:
            means: A row for each area: its keys, and the population mean of each term in a column
                of the term's name, such as `rooms` or `education[tertiary]`.
            size: The column of `means` with each area's number of units. With it the estimate is
                the mean of those units, and without it the model mean. For a logistic, Poisson,
                two-part or spline model it is a column of the census, whose rows are then cells.
            census: A row for each unit, the sampled ones included, with its keys and covariates.
            quantity: The mean, or the total, which needs `size` or a `census`.
            nulls: "drop" leaves out incomplete rows of the population, with a warning.

        Returns:
            The keys, `estimate`, `mse`, `cv`, `lower`, `upper`, `n`, `sampled`, `direct`,
            `synthetic`, any `shrinkage` and `mse_fallback`, sorted by key.
        """
        size = optional_name("size", size)
        options = prediction(mse, interval=interval, replicates=replicates, seed=seed, level=level)
        options |= {"size": size, "quantity": quantity, "nulls": nulls}
        options |= grouping(by, benchmark, benchmark_method)
        known = population(means, census)
        return self._native.predict(known, frames(areas, differences), to_json(options))
