"""Hierarchical Bayes models. Each takes one call, and its `mse` is the posterior variance.

These options of `fit` are the same in all:

Args:
    data: A row for each area or, for a unit-level model, for each sampled unit.
    y: The response. In an area-level model a null marks an unsampled area.
    area: The key column, or several.
    x: The covariates. Text is dummy-coded, and an intercept is always added.
    prior: On the variance of the area effects. "auto" is half-normal on their standard deviation,
        at the data's scale. Others are "flat", `{"half_normal": scale}` and
        `{"inverse_gamma": [shape, scale]}`.
    chains: How many run side by side.
    draws: How many each keeps.
    warmup: How many it makes before those.
    seed: Of the random numbers.
    nulls: "drop" leaves out incomplete rows.
"""

from polars_sae.bayes._area_level import BinomialLogit, FayHerriot, PoissonLognormal, Unmatched
from polars_sae.bayes._unit_level import LogisticMixed, Multilevel, NestedError

__all__ = [
    "BinomialLogit",
    "FayHerriot",
    "LogisticMixed",
    "Multilevel",
    "NestedError",
    "PoissonLognormal",
    "Unmatched",
]
