"""The Bayesian models of a row for each unit. They hold the sample in memory."""

from collections.abc import Mapping
from typing import Literal

from polars_sae._errors import OptionError
from polars_sae._options import Names, Nulls, known_options, names, optional_name
from polars_sae._source import Frame
from polars_sae.bayes._posterior import BayesFit, Prior, shared


class NestedError(BayesFit, model="BayesNestedError"):
    """A regression with area effects."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        area: Names,
        x: Names = (),
        prior: Prior = "auto",
        chains: int = 4,
        draws: int = 2000,
        warmup: int = 1000,
        seed: int = 0,
        nulls: Nulls = "error",
    ) -> "NestedError":
        """By quadrature. See `sae.bayes` for the shared options."""
        options = shared(
            y, area, x, prior, nulls, chains=chains, draws=draws, warmup=warmup, seed=seed
        )
        return cls._fit(data, options)


class Multilevel(BayesFit, model="BayesMultilevel"):
    """A regression in which each area has its own coefficients (You and Rao 2000)."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        area: Names,
        x: Names = (),
        area_x: Mapping[str, Names] | None = None,
        error_variance: Literal["equal", "unequal", "random"] = "equal",
        prior: Prior = "auto",
        chains: int = 4,
        draws: int = 2000,
        warmup: int = 1000,
        seed: int = 0,
        nulls: Nulls = "error",
    ) -> "Multilevel":
        """By Gibbs sampling. See `sae.bayes` for the shared options.

        Args:
            area_x: For "intercept" or a column of `x`, the areas' numeric covariates that its
                coefficient follows.
            error_variance: The same in all areas, each area's own, or drawn from one distribution.
            prior: "auto", "you_rao", or theirs with an inverse-gamma one on the error variances.
        """
        options = shared(
            y, area, x, prior, nulls, chains=chains, draws=draws, warmup=warmup, seed=seed
        )
        if not isinstance(area_x, Mapping | None):
            raise OptionError("option `area_x`: takes lists of columns, by term")
        options |= {
            "area_x": {term: names("area_x", z) for term, z in (area_x or {}).items()},
            "error_variance": error_variance,
        }
        return cls._fit(data, options)


class LogisticMixed(BayesFit, model="BayesLogisticMixed"):
    """A logistic regression with area effects, which predicts over a census."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        area: Names,
        x: Names = (),
        trials: str | None = None,
        prior: Prior = "auto",
        chains: int = 4,
        draws: int = 2000,
        warmup: int = 1000,
        seed: int = 0,
        nulls: Nulls = "error",
    ) -> "LogisticMixed":
        """By the no-U-turn sampler. See `sae.bayes` for the shared options.

        Args:
            trials: The numbers that `y` is out of, if it is not 0 or 1.
        """
        options = shared(
            y, area, x, prior, nulls, chains=chains, draws=draws, warmup=warmup, seed=seed
        )
        options |= {"trials": optional_name("trials", trials)}
        return cls._fit(data, options)
