"""Sufficient statistics by area."""

from typing import overload

import polars as pl

from polars_sae import _native
from polars_sae._options import Names, Nulls, known_options, name, names, optional_name, to_json
from polars_sae._plugin import Inputs, IntoExpr, IntoExprs
from polars_sae._source import ArrowStream, Frame, Source
from polars_sae._spark import SparkFrame


def unit_columns(y: str, x: Names, area: Names, variance_scale: str | None) -> dict[str, object]:
    """The options that name the columns of a unit-level sample."""
    return {
        "y": name("y", y),
        "x": names("x", x),
        "area": names("area", area),
        "variance_scale": optional_name("variance_scale", variance_scale),
    }


@known_options
def moments(
    y: IntoExpr,
    x: IntoExprs = (),
    *,
    variance_scale: IntoExpr | None = None,
    nulls: Nulls = "error",
) -> pl.Expr:
    """Aggregate unit-level rows to all that the nested-error model needs of them.

    Use it in `group_by(area).agg()`. It holds its input in memory, where `area_moments`, which has
    the same options, streams it.

    Returns:
        A struct `moments`, whose fields `n` and `dropped` count the rows used and left out.
    """
    inputs = Inputs()
    options = {
        "y": inputs.one("y", y),
        "x": inputs.many("x", x),
        "variance_scale": inputs.optional("variance_scale", variance_scale),
        "nulls": nulls,
    }
    return inputs.call("moments", options, aggregates=True).alias("moments")


@known_options
def merge_moments(moments: IntoExpr = "moments") -> pl.Expr:
    """Aggregate moments to those of all their rows together. A null counts as no rows."""
    inputs = Inputs()
    options = {"moments": inputs.one("moments", moments)}
    return inputs.call("merge_moments", options, aggregates=True)


@overload
def area_moments(
    data: pl.LazyFrame,
    *,
    y: str,
    area: Names,
    x: Names = ...,
    variance_scale: str | None = ...,
    nulls: Nulls = ...,
) -> pl.LazyFrame: ...
@overload
def area_moments(
    data: pl.DataFrame | ArrowStream | SparkFrame,
    *,
    y: str,
    area: Names,
    x: Names = ...,
    variance_scale: str | None = ...,
    nulls: Nulls = ...,
) -> pl.DataFrame: ...
@known_options
def area_moments(
    data: Frame,
    *,
    y: str,
    area: Names,
    x: Names = (),
    variance_scale: str | None = None,
    nulls: Nulls = "error",
) -> pl.DataFrame | pl.LazyFrame:
    """Reduce unit-level rows to one row of moments for each area, streaming them.

    Args:
        data: A row for each sampled unit. A LazyFrame is not read until the result is collected.
        y: The response.
        area: The key column, or several.
        x: The covariates.
        variance_scale: A positive column to which a unit's error variance is proportional.
        nulls: "drop" leaves out rows with a null or NaN, and counts them in the field `dropped`.

    Returns:
        The keys and a struct `moments`, sorted by key. It is lazy if `data` is.
    """
    options = to_json(unit_columns(y, x, area, variance_scale) | {"nulls": nulls})
    if not isinstance(data, pl.LazyFrame):
        return _native.area_moments(Source(data), options)
    shape = _native.area_moments(Source(data).without_rows(), options)
    return pl.defer(lambda: _native.area_moments(Source(data), options), schema=shape.schema)
