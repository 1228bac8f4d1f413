"""Area-level models whose effects are correlated in space, over time or between responses."""

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, Protocol, TypeAlias

import polars as pl

from polars_sae import _native
from polars_sae._errors import OptionError
from polars_sae._options import (
    Names,
    Nulls,
    UnusableVariance,
    known_options,
    name,
    names,
    one_or_several,
    optional_name,
)
from polars_sae._predict import AreaFit
from polars_sae._source import Frame, Source

Method: TypeAlias = Literal["reml", "ml"]


class Graph(Protocol):
    """A libpysal `W` or `Graph`."""

    @property
    def neighbors(self) -> Mapping[Any, Iterable[Any]]: ...

    @property
    def weights(self) -> Mapping[Any, Iterable[float]]: ...


def neighbors(
    source: str | os.PathLike[str] | Graph | Mapping[Hashable, Iterable[Hashable]],
) -> pl.DataFrame:
    """The frame of `area` and `neighbor` that the spatial models take.

    Args:
        source: The path of a GAL file; a libpysal `W` or `Graph`, whose weights become a column
            `weight`; or a mapping from each area to its neighbours. A file's keys are integers if
            all are written as such with no leading zero, and otherwise text.
    """
    if isinstance(source, str | os.PathLike):
        return _native.read_gal(os.fspath(source))
    lists = source if isinstance(source, Mapping) else getattr(source, "neighbors", None)
    if not isinstance(lists, Mapping):
        raise OptionError(
            "option `source`: takes the path of a GAL file, a libpysal graph or a mapping, "
            f"not {type(source).__name__}"
        )
    pairs = [(area, other) for area, others in lists.items() for other in one_or_several(others)]
    columns = {"area": [pair[0] for pair in pairs], "neighbor": [pair[1] for pair in pairs]}
    if not isinstance(source, Mapping):
        weights = source.weights
        columns["weight"] = [float(weight) for area in lists for weight in weights[area]]
    return pl.DataFrame(columns)


def _columns(x: Names, area: Names, n: str | None) -> dict[str, object]:
    return {"x": names("x", x), "area": names("area", area), "n": optional_name("n", n)}


class SpatialFayHerriot(AreaFit):
    """The Fay-Herriot model with effects that follow a simultaneous autoregression (SAR)."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        variance: str,
        area: Names,
        neighbors: Frame,
        x: Names = (),
        n: str | None = None,
        method: Method = "reml",
        unusable_variance: UnusableVariance = "error",
        nulls: Nulls = "error",
    ) -> "SpatialFayHerriot":
        """Fit the model. The other options are those of `FayHerriot.fit`.

        Args:
            neighbors: A row for each `area` and each `neighbor` of it, both ways round, and
                perhaps a `weight`. An area with no row is an island.
            method: REML or maximum likelihood.
        """
        options = {
            "y": name("y", y),
            "variance": name("variance", variance),
            **_columns(x, area, n),
        }
        options |= {"method": method, "unusable_variance": unusable_variance, "nulls": nulls}
        graph = Source(neighbors, "neighbors")
        return cls._fit(data, options, graph)


class RaoYu(AreaFit):
    """Direct estimates of several periods, with an effect for each area and each of its periods."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        variance: str,
        area: Names,
        time: str,
        x: Names = (),
        time_effects: Literal["ar1", "random_walk"] = "ar1",
        sampling_correlation: Iterable[float] = (),
        neighbors: Frame | None = None,
        n: str | None = None,
        method: Method = "reml",
        unusable_variance: UnusableVariance = "error",
        nulls: Nulls = "error",
    ) -> "RaoYu":
        """Fit the model. The other options are those of `FayHerriot.fit`.

        Args:
            data: A row for each area and period. A row may be absent, or have a null `y`.
            time: The period: whole numbers, dates or an Enum.
            time_effects: Whether they are a stationary AR(1) process or a random walk.
            sampling_correlation: That of an area's sampling errors one period apart, two apart,
                and so on. It is zero beyond the last.
            neighbors: With them the area effects are those of `SpatialFayHerriot`.
            method: REML or maximum likelihood.
        """
        options = {
            "y": name("y", y),
            "variance": name("variance", variance),
            **_columns(x, area, n),
        }
        options |= {"time": name("time", time), "time_effects": time_effects}
        options |= {"sampling_correlation": one_or_several(sampling_correlation)}
        options |= {"method": method, "unusable_variance": unusable_variance, "nulls": nulls}
        graph = None if neighbors is None else Source(neighbors, "neighbors")
        return cls._fit(data, options, graph)


class MultivariateFayHerriot(AreaFit):
    """The Fay-Herriot model of several responses, each of which informs the others."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: Names,
        variance: Names,
        area: Names,
        covariance: Names = (),
        x: Names = (),
        n: str | None = None,
        method: Method = "reml",
        unusable_variance: UnusableVariance = "error",
        nulls: Nulls = "error",
    ) -> "MultivariateFayHerriot":
        """Fit the model. The other options are those of `FayHerriot.fit`.

        Args:
            y: The direct estimates of each response. A null marks an area that lacks that one.
            variance: Their sampling variances, in the same order.
            covariance: Their sampling covariances, which are zero unless given: the first response
                with each later one, then the second, and so on.
            x: The covariates, which have their own coefficients for each response.
            method: REML or maximum likelihood.
        """
        options = {"y": names("y", y), "variance": names("variance", variance)} | _columns(
            x, area, n
        )
        options |= {"covariance": names("covariance", covariance)}
        options |= {"method": method, "unusable_variance": unusable_variance, "nulls": nulls}
        return cls._fit(data, options)
