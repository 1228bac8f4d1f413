"""Adjustments that make estimates agree with known totals."""

from collections.abc import Iterable, Mapping
from typing import Literal, TypedDict

import polars as pl

from polars_sae._errors import OptionError
from polars_sae._options import Nulls, check_known, known_options
from polars_sae._plugin import Inputs, IntoExpr, IntoExprs


class Margin(TypedDict):
    by: IntoExprs
    total: IntoExpr | float


@known_options
def benchmark(
    estimate: IntoExpr,
    *,
    target: IntoExpr | float,
    weight: IntoExpr | None = None,
    method: Literal["ratio", "difference", "optimal"] = "ratio",
    mse: IntoExpr | None = None,
    nulls: Nulls = "error",
) -> pl.Expr:
    """Adjust estimates so that their weighted mean, or their sum, meets a target.

    Use `.over()` where each region has a target of its own.

    Args:
        estimate: The estimates.
        target: A number, or a column that repeats it in every row.
        weight: The weights of the mean, usually populations. Without them the sum is benchmarked.
        method: "ratio" multiplies all estimates by one factor, "difference" adds one amount, and
            "optimal" moves each in proportion to its weight times its `mse`.
        mse: The estimates' mean squared errors, for the optimal method.
        nulls: "drop" gives an incomplete row a null, and makes the others meet the target.

    Returns:
        The benchmarked estimates, under the name of `estimate`.
    """
    inputs = Inputs()
    options = {
        "estimate": inputs.one("estimate", estimate),
        "target": inputs.one_or_number("target", target),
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
        "margins": [_margin(inputs, margin) for margin in margins],
        "tolerance": tolerance,
        "max_iterations": max_iterations,
        "nulls": nulls,
    }
    return inputs.call("rake", options)


def _margin(inputs: Inputs, margin: Margin) -> dict[str, object]:
    if isinstance(margin, Mapping):
        check_known(margin, ["by", "total"], "a margin")
    if not isinstance(margin, Mapping) or len(margin) != 2:
        raise OptionError('option `margins`: takes a list of {"by": columns, "total": column}')
    return {
        "by": inputs.many("by", margin["by"]),
        "total": inputs.one_or_number("total", margin["total"]),
    }
