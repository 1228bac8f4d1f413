"""Adjustments that make estimates agree with known totals."""

from collections.abc import Iterable
from typing import TypedDict, overload

import polars as pl

from polars_sae import _native
from polars_sae._errors import OptionError
from polars_sae._options import (
    Names,
    Nulls,
    known_options,
    name,
    names,
    optional_name,
    records,
    to_json,
)
from polars_sae._plugin import Inputs, IntoExpr, IntoExprs
from polars_sae._predict import BenchmarkMethod
from polars_sae._source import Frame, Source


class Margin(TypedDict):
    by: IntoExprs
    total: IntoExpr | float


class Constraint(TypedDict):
    by: IntoExprs
    target: IntoExpr | float


class MarginFrame(TypedDict):
    frame: Frame
    by: Names
    total: str


@known_options
def benchmark(
    estimate: IntoExpr,
    *,
    target: IntoExpr | float | None = None,
    constraints: Iterable[Constraint] = (),
    weight: IntoExpr | None = None,
    method: BenchmarkMethod = "ratio",
    mse: IntoExpr | None = None,
    nulls: Nulls = "error",
) -> pl.Expr:
    """Adjust estimates so that their weighted mean, or their sum, meets a target.

    Use `.over()` where each region has a target of its own.

    Args:
        estimate: The estimates.
        target: A number, or a column that repeats it in every row.
        constraints: In its place or beside it, `{"by": columns, "target": column}` for each level
            of regions. They may be nested or cross.
        weight: The weights of the mean, usually populations. Without them the sum is benchmarked.
        method: "ratio" multiplies all estimates by one factor, "difference" adds one amount, and
            "optimal" moves each in proportion to its weight times its `mse`.
            "constrained_bayes" also spreads them out as far as the true values are expected to be.
        mse: The estimates' mean squared errors, for the last two methods.
        nulls: "drop" gives an incomplete row a null, and makes the others meet the target.

    Returns:
        The benchmarked estimates, under the name of `estimate`.
    """
    inputs = Inputs()
    options = {
        "estimate": inputs.one("estimate", estimate),
        "target": None if target is None else inputs.one_or_number("target", target),
        "constraints": [
            {
                "by": inputs.many("by", constraint["by"]),
                "target": inputs.one_or_number("target", constraint["target"]),
            }
            for constraint in records("constraints", constraints, ["by", "target"])
        ],
        "weight": inputs.optional("weight", weight),
        "method": method,
        "mse": inputs.optional("mse", mse),
        "nulls": nulls,
    }
    return inputs.call("benchmark", options)


@known_options
def rake(
    value: IntoExpr,
    *,
    margins: Iterable[Margin],
    tolerance: float = 1e-8,
    max_iterations: int = 10_000,
    nulls: Nulls = "error",
) -> pl.Expr:
    """Scale the cells of a table, one in each row, until they meet all of its margins.

    This is iterative proportional fitting. A census table raked to one current margin is one-step
    SPREE, and raked to two it is two-step SPREE.

    Args:
        value: The cells, which must not be negative. An empty cell stays empty.
        margins: Each is `{"by": columns, "total": column}`: the rows that agree on `by` are to add
            up to the `total` that they all repeat.
        tolerance: How far a total may be missed, relative to its size.
        max_iterations: How many passes over all margins are allowed.
        nulls: "drop" gives an incomplete row a null, and makes the others meet the totals.

    Returns:
        The raked cells, under the name of `value`.
    """
    inputs = Inputs()
    options = {
        "value": inputs.one("value", value),
        "margins": [
            {"by": inputs.many("by", m["by"]), "total": inputs.one_or_number("total", m["total"])}
            for m in records("margins", margins, ["by", "total"])
        ],
        "tolerance": tolerance,
        "max_iterations": max_iterations,
        "nulls": nulls,
    }
    return inputs.call("rake", options)


@overload
def spree(
    census: pl.LazyFrame,
    *,
    value: str,
    margins: Iterable[MarginFrame],
    direct: str | None = ...,
    tolerance: float = ...,
    max_iterations: int = ...,
) -> pl.LazyFrame: ...
@overload
def spree(
    census: pl.DataFrame,
    *,
    value: str,
    margins: Iterable[MarginFrame],
    direct: str | None = ...,
    tolerance: float = ...,
    max_iterations: int = ...,
) -> pl.DataFrame: ...
@known_options
def spree(
    census: pl.DataFrame | pl.LazyFrame,
    *,
    value: str,
    margins: Iterable[MarginFrame],
    direct: str | None = None,
    tolerance: float = 1e-8,
    max_iterations: int = 10_000,
) -> pl.DataFrame | pl.LazyFrame:
    """Bring a census table up to current margins, each of which is a frame of its own.

    Args:
        census: The table, with one cell in each row.
        value: Its counts.
        margins: Each is `{"frame": frame, "by": columns, "total": column}`, where the frame has a
            row for each group. They are matched to the table by value.
        direct: For generalised SPREE, a column of the table with the survey's count of each cell,
            or null. It tells how much stronger or weaker the census's interactions are today.
        tolerance: How far a total may be missed, relative to its size.
        max_iterations: How many passes over all margins are allowed.

    Returns:
        The table with the column `estimate` and, with `direct`, `exponent`. It is lazy if `census`
        is.
    """
    if not isinstance(census, pl.DataFrame | pl.LazyFrame):
        raise OptionError("option `census`: takes a Polars DataFrame or LazyFrame")
    sources = [
        (
            Source(margin["frame"], "margins", reread=True),
            to_json({"by": names("by", margin["by"]), "total": name("total", margin["total"])}),
        )
        for margin in records("margins", margins, ["frame", "by", "total"])
    ]
    options = {"value": name("value", value), "direct": optional_name("direct", direct)}
    text = to_json({**options, "tolerance": tolerance, "max_iterations": max_iterations})

    def run(table: pl.DataFrame, margins: list[tuple[Source, str]]) -> pl.DataFrame:
        return table.hstack(_native.spree(Source(table), margins, text))

    if isinstance(census, pl.DataFrame):
        return run(census, sources)
    empty = [(source.without_rows(), margin) for source, margin in sources]
    shape = run(pl.DataFrame(schema=census.collect_schema()), empty)
    return pl.defer(lambda: run(census.collect(), sources), schema=shape.schema)
