"""Populations between censuses, from registers."""

from collections.abc import Iterable, Mapping
from typing import Literal

import polars as pl

from polars_sae._options import Mse, Nulls, known_options, prediction, records
from polars_sae._plugin import Inputs, IntoExpr


@known_options
def vital_rates(
    births: IntoExpr,
    deaths: IntoExpr,
    *,
    birth_rate: IntoExpr | float,
    death_rate: IntoExpr | float,
    birth_rate_change: IntoExpr | float,
    death_rate_change: IntoExpr | float,
    nulls: Nulls = "error",
) -> pl.Expr:
    """The mean of the populations that this year's births and deaths imply.

    Args:
        births: The area's births this year.
        deaths: Its deaths this year.
        birth_rate: Its births for each inhabitant in the census year, such as 0.02.
        death_rate: Its deaths for each inhabitant in the census year.
        birth_rate_change: A larger area's birth rate this year, over that in the census year.
        death_rate_change: The same of its death rate.

    Returns:
        A struct `vital_rates` with the common result columns. There is no MSE.
    """
    columns = {
        "births": births,
        "deaths": deaths,
        "birth_rate": birth_rate,
        "death_rate": death_rate,
        "birth_rate_change": birth_rate_change,
        "death_rate_change": death_rate_change,
    }
    return _row_by_row("vital_rates", columns, nulls)


@known_options
def components(
    census: IntoExpr,
    *,
    births: IntoExpr,
    deaths: IntoExpr,
    migration: IntoExpr | float,
    nulls: Nulls = "error",
) -> pl.Expr:
    """The census population, plus the births, less the deaths, plus the net migration since.

    Returns:
        A struct `components` with the common result columns. There is no MSE.
    """
    columns = {"census": census, "births": births, "deaths": deaths, "migration": migration}
    return _row_by_row("components", columns, nulls)


def _row_by_row(function: str, columns: Mapping[str, IntoExpr | float], nulls: Nulls) -> pl.Expr:
    inputs = Inputs()
    options = {option: inputs.one_or_number(option, value) for option, value in columns.items()}
    return inputs.call(function, {**options, "nulls": nulls}).alias(function)


@known_options
def population_regression(
    census: IntoExpr,
    *,
    symptoms: Iterable[Mapping[str, IntoExpr]],
    total: IntoExpr | float,
    method: Literal[
        "ratio_correlation", "difference_correlation", "sample_regression"
    ] = "ratio_correlation",
    earlier: IntoExpr | None = None,
    direct: IntoExpr | None = None,
    nulls: Nulls = "error",
    mse: Mse = "auto",
    level: float = 0.95,
) -> pl.Expr:
    """Predict each area's share of a region's population from its shares of some symptoms.

    Args:
        census: The population at the last census. The rows must be all the areas of the region.
        symptoms: For each, such as school enrolment, the columns `{"earlier": ..., "census": ...,
            "current": ...}`. The sample regression takes no "earlier".
        total: The region's current population.
        method: The correlation methods regress the changes between the last two censuses, as ratios
            or as differences. The sample regression uses survey estimates of the current change.
        earlier: For the correlation methods, the population at the census before the last.
        direct: For the sample regression, survey estimates of the current population, or nulls.

    Returns:
        A struct `population_regression` with the common result columns.
    """
    inputs = Inputs()
    options = {
        "census": inputs.one("census", census),
        "symptoms": [
            {time: inputs.one(time, column) for time, column in symptom.items()}
            for symptom in records("symptoms", symptoms, ["census", "current"], ["earlier"])
        ],
        "total": inputs.one_or_number("total", total),
        "method": method,
        "earlier": inputs.optional("earlier", earlier),
        "direct": inputs.optional("direct", direct),
        "nulls": nulls,
    }
    call = inputs.call("population_regression", prediction(mse, level=level, **options))
    return call.alias("population_regression")
