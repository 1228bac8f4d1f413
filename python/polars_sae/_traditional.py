"""Expressions that take direct estimates further: smoothing, and the composite estimators."""

from typing import Literal

import polars as pl

from polars_sae._options import Mse, Nulls, UnusableVariance, known_options, prediction
from polars_sae._plugin import Inputs, IntoExpr, IntoExprs


@known_options
def smooth_variance(
    variance: IntoExpr,
    *,
    n: IntoExpr,
    x: IntoExprs = (),
    method: Literal["pooled", "log_linear"] = "pooled",
    replace: Literal["all", "unusable"] = "all",
    nulls: Nulls = "error",
) -> pl.Expr:
    """Replace sampling variances by a smooth function of the sample size.

    Args:
        variance: The estimated variances. Zeros and nulls are not used, and are filled in.
        n: The sample sizes. An area with none gets null.
        x: Further covariates, for the log-linear method.
        method: One pooled variance of a unit, over `n`; or the regression of the log variance on
            log `n`, corrected for bias.
        replace: "unusable" keeps the positive variances, and only fills the others.
        nulls: "drop" gives a null to a sampled area that lacks a covariate.

    Returns:
        The variances, under the name of `variance`.
    """
    inputs = Inputs()
    options = {
        "variance": inputs.one("variance", variance),
        "n": inputs.one("n", n),
        "x": inputs.many("x", x),
        "method": method,
        "replace": replace,
        "nulls": nulls,
    }
    return inputs.call("smooth_variance", options)


@known_options
def composite(
    direct: IntoExpr,
    synthetic: IntoExpr,
    *,
    variance: IntoExpr | None = None,
    synthetic_mse: IntoExpr | None = None,
    weight: IntoExpr | float | None = None,
    size: IntoExpr | None = None,
    estimated_size: IntoExpr | None = None,
    delta: float | None = None,
    unusable_variance: UnusableVariance = "error",
    nulls: Nulls = "error",
    mse: Mse = "auto",
    level: float = 0.95,
) -> pl.Expr:
    """A weighted average of a direct and a synthetic estimate.

    The direct estimate has the given `weight`, or with `size` the sample-size dependent one. With
    neither it has the common weight that makes the average MSE least.

    Args:
        direct: The direct estimates. A null marks an unsampled area.
        synthetic: The synthetic estimates.
        variance: The variances of the direct estimates. Without them there is no MSE.
        synthetic_mse: The MSEs of the synthetic ones. Without them their average is estimated.
        weight: A number or a column, from 0 to 1.
        size: The areas' known sizes.
        estimated_size: The sums of their sampling weights, as direct estimates give them.
        delta: The share of `size` at which the weight reaches 1. It is 1 unless given.

    Returns:
        A struct `composite` with the common result columns and `shrinkage`, which is the weight.
    """
    inputs = Inputs()
    options = {
        "direct": inputs.one("direct", direct),
        "synthetic": inputs.one("synthetic", synthetic),
        "variance": inputs.optional("variance", variance),
        "synthetic_mse": inputs.optional("synthetic_mse", synthetic_mse),
        "weight": None if weight is None else inputs.one_or_number("weight", weight),
        "size": inputs.optional("size", size),
        "estimated_size": inputs.optional("estimated_size", estimated_size),
        "delta": delta,
        "unusable_variance": unusable_variance,
        "nulls": nulls,
    }
    return inputs.call("composite", prediction(mse, level=level, **options)).alias("composite")


@known_options
def james_stein(
    y: IntoExpr,
    *,
    variance: IntoExpr | float,
    guess: IntoExpr | float | None = None,
    x: IntoExprs = (),
    limit: float | None = None,
    unusable_variance: UnusableVariance = "error",
    nulls: Nulls = "error",
    mse: Mse = "auto",
    level: float = 0.95,
) -> pl.Expr:
    """Shrink direct estimates by a common factor: to a guess, to a regression, or to their mean.

    Args:
        y: The direct estimates. A null marks an unsampled area.
        variance: Their sampling variances.
        guess: A value for each area that was not taken from these estimates.
        x: In place of a guess, covariates. An intercept is always added.
        limit: The most standard errors by which an estimate may move.

    Returns:
        A struct `james_stein` with the common result columns, `synthetic` and `shrinkage`.
    """
    inputs = Inputs()
    options = {
        "y": inputs.one("y", y),
        "variance": inputs.one_or_number("variance", variance),
        "guess": None if guess is None else inputs.one_or_number("guess", guess),
        "x": inputs.many("x", x),
        "limit": limit,
        "unusable_variance": unusable_variance,
        "nulls": nulls,
    }
    return inputs.call("james_stein", prediction(mse, level=level, **options)).alias("james_stein")
