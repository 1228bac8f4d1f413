"""The nested-error model, as an expression and as a class."""

from typing import Literal, TypeAlias

import polars as pl

from polars_sae import _native
from polars_sae._fit import Fit
from polars_sae._moments import unit_columns
from polars_sae._options import (
    Mse,
    Names,
    Nulls,
    Quantity,
    known_options,
    optional_name,
    prediction,
    to_json,
)
from polars_sae._plugin import Inputs, IntoExpr, IntoExprs
from polars_sae._source import Frame, Source, population

Method: TypeAlias = Literal["reml", "ml", "henderson"]


@known_options
def nested_error(
    moments: IntoExpr,
    *,
    means: IntoExprs = (),
    size: IntoExpr | None = None,
    area: IntoExprs = (),
    method: Method = "reml",
    quantity: Quantity = "mean",
    nulls: Nulls = "error",
    mse: Mse = "analytic",
    level: float = 0.95,
) -> pl.Expr:
    """Fit a nested-error model to rows that hold areas' moments, and give each its EBLUP.

    The other options are those of `NestedError.fit` and `NestedError.predict`.

    Args:
        moments: The struct from `area_moments` or `moments`. A null marks an unsampled area.
        means: The population mean of each term, under the term's name, in any order.
        size: The number of units in each area. Without it the estimate is the model mean.
        area: Optional keys. With them, messages name areas and a repeated area is found.

    Returns:
        A struct `nested_error` with the fields `estimate`, `mse`, `cv`, `lower`, `upper`, `n`,
        `sampled`, `direct`, `synthetic` and `shrinkage`, in the order of the rows.
    """
    inputs = Inputs()
    model = {
        "moments": inputs.one("moments", moments),
        "means": inputs.many("means", means),
        "area": inputs.many("area", area),
        "method": method,
    }
    size = inputs.optional("size", size)
    predict = prediction(mse, level=level, size=size, quantity=quantity, nulls=nulls)
    return inputs.call("nested_error", {"model": model, "predict": predict}).alias("nested_error")


class NestedError(Fit[_native.NestedError]):
    """The unit-level model of Battese, Harter and Fuller: a regression with area effects."""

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
        variance_scale: str | None = None,
        method: Method = "reml",
        nulls: Nulls = "error",
    ) -> "NestedError":
        """Fit the model in one pass over the rows, which need not fit in memory.

        Args:
            data: A row for each sampled unit.
            y: The response.
            area: The key column, or several.
            x: The covariates. Text is dummy-coded, and an intercept is always added.
            variance_scale: A positive column to which a unit's error variance is proportional.
            method: How the variances are estimated: by REML, by maximum likelihood, or by
                Henderson's method III.
            nulls: "drop" leaves out rows with a null or NaN in one of these columns.
        """
        options = unit_columns(y, x, area, variance_scale) | {"method": method, "nulls": nulls}
        return cls(_native.NestedError(Source(data), to_json(options)))

    @known_options
    def predict(
        self,
        *,
        means: Frame | None = None,
        size: str | None = None,
        census: Frame | None = None,
        quantity: Quantity = "mean",
        nulls: Nulls = "error",
        mse: Mse = "analytic",
        level: float = 0.95,
    ) -> pl.DataFrame:
        """The EBLUP of every area in the population, which is given as `means` or as a `census`.

        Args:
            means: A row for each area: its keys, and the population mean of each term in a column
                of the term's name, such as `rooms` or `education[tertiary]`.
            size: The column of `means` with each area's number of units. With it the estimate is
                the mean of those units, and without it the model mean.
            census: A row for each unit, the sampled ones included, with its keys and covariates.
                It is streamed.
            quantity: The mean, or the total, which needs `size` or a `census`.
            nulls: "drop" leaves out incomplete rows of the population, with a warning.
            mse: "analytic" is the second-order formula of Prasad and Rao. None skips it.
            level: The coverage of the intervals.

        Returns:
            The keys, `estimate`, `mse`, `cv`, `lower`, `upper`, `n`, `sampled`, `direct`,
            `synthetic` and `shrinkage`, sorted by key.
        """
        size = optional_name("size", size)
        options = to_json(prediction(mse, level=level, size=size, quantity=quantity, nulls=nulls))
        source, is_census = population(means, census)
        predict = self._native.predict_census if is_census else self._native.predict_means
        return predict(source, options)
