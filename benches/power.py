"""Prints how often each check rejects at 5%, on sound data and on data with the fault it is for."""

import warnings
from functools import partial

import numpy as np
import polars as pl
import polars_sae as sae

SIDE = 10
AREAS = SIDE * SIDE
GRID = np.arange(AREAS).reshape(SIDE, SIDE)
ENDS = np.append(GRID[:, :-1], GRID[:-1]), np.append(GRID[:, 1:], GRID[1:])
NEIGHBORS = pl.DataFrame({"area": np.append(*ENDS), "neighbor": np.append(*ENDS[::-1])})


def p_value(checks, statistic):
    return checks.statistics.filter(statistic=statistic)["p_value"].item()


def skewed(rng, size):
    return rng.exponential(size=size) - 1


def smooth(rng, size):
    w = np.zeros((size, size))
    w[tuple(NEIGHBORS.to_numpy().T)] = 1
    return np.linalg.solve(np.eye(size) - 0.7 * w / w.sum(1, keepdims=True), rng.normal(size=size))


def normal(rng, size):
    return rng.normal(size=size)


def units(statistic, fault, rng, faulty):
    area = np.repeat(np.arange(AREAS), rng.integers(1, 10, AREAS))
    parts = {"effects": normal, "errors": normal, "sd": 1} | fault[faulty]
    x = rng.normal(size=len(area))
    y = x + parts["sd"] * parts["effects"](rng, AREAS)[area] + parts["errors"](rng, len(area))
    fit = sae.NestedError.fit(
        pl.DataFrame({"area": area, "x": x, "y": y}), y="y", x="x", area="area"
    )
    return p_value(fit.diagnose(neighbors=NEIGHBORS), statistic)


def fay_herriot(rng, effects=normal, sd=1, slope=1):
    x, v = rng.normal(size=AREAS), rng.uniform(0.3, 1, AREAS)
    y = rng.normal(10 + slope * x + sd * effects(rng, AREAS), np.sqrt(v))
    data = pl.DataFrame({"area": range(AREAS), "x": x, "estimate": y, "mse": v})
    return data, sae.FayHerriot.fit(data, y="estimate", variance="mse", x="x", area="area")


def areas(statistic, fault, rng, faulty):
    return p_value(fay_herriot(rng, **fault[faulty])[1].diagnose(neighbors=NEIGHBORS), statistic)


def counts(rng, faulty):
    x, n = rng.normal(size=AREAS), rng.uniform(1, 10, AREAS)
    y = rng.poisson(n * np.exp(0.3 * x) * (rng.gamma(5, 0.2, AREAS) if faulty else 1))
    data = pl.DataFrame({"area": range(AREAS), "x": x, "y": y, "n": n})
    fit = sae.PoissonGamma.fit(data, y="y", exposure="n", x="x", area="area")
    return p_value(fit.diagnose(), "datta_hall_mandal")


def against_direct(statistic, spoil, rng, faulty, **model):
    data, fit = fay_herriot(rng, **model)
    estimates = fit.predict().with_columns(
        estimate=spoil(pl.col("estimate")) if faulty else "estimate"
    )
    return p_value(sae.compare_direct(estimates, data, area="area"), statistic)


def synthetic(rng, faulty):
    data, fit = fay_herriot(rng, sd=0.5)
    value = pl.col("synthetic")
    value = (2 * value + value.mean()) / 3 if faulty else value
    estimates = fit.predict().with_columns(estimate=value, sampled=False)
    return p_value(sae.compare_direct(estimates, data, area="area"), "bias")


def covariates(rng, faulty):
    census = pl.DataFrame({"x": rng.exponential(size=20_000)})
    sample = pl.DataFrame({"x": rng.choice(census["x"], 400) + 0.2 * faulty})
    return sae.Survey(sample).compare_covariates("x", census=census)["p_value"].item()


SKEWED, SMOOTH = ({}, {"effects": skewed}), ({}, {"effects": smooth})

#: For each test, its fault in words, and the function that gives a p-value.
TESTS = {
    "`residual_shapiro_wilk`, units": (
        "Exponential errors",
        partial(units, "residual_shapiro_wilk", ({}, {"errors": skewed})),
    ),
    "`effect_shapiro_wilk`, units": (
        "Exponential effects",
        partial(units, "effect_shapiro_wilk", SKEWED),
    ),
    "`effect_shapiro_wilk`, areas": (
        "Exponential effects, sd 2",
        partial(areas, "effect_shapiro_wilk", ({}, {"effects": skewed, "sd": 2})),
    ),
    "`moran_i`, units": ("Spatial effects, rho 0.7", partial(units, "moran_i", SMOOTH)),
    "`moran_i`, areas": ("Spatial effects, rho 0.7", partial(areas, "moran_i", SMOOTH)),
    "`datta_hall_mandal`, units": (
        "Effects with sd 0.4",
        partial(units, "datta_hall_mandal", ({"sd": 0}, {"sd": 0.4})),
    ),
    "`datta_hall_mandal`, areas": (
        "Effects with sd 0.6",
        partial(areas, "datta_hall_mandal", ({"sd": 0}, {"sd": 0.6})),
    ),
    "`datta_hall_mandal`, counts": ("Rates with a CV of 45%", counts),
    "`brown`": ("Estimates 12% too high", partial(against_direct, "brown", lambda e: e * 1.12)),
    "`overlap`": ("Estimates 16% too high", partial(against_direct, "overlap", lambda e: e * 1.16)),
    "`bias`": ("Estimates 3% too high", partial(against_direct, "bias", lambda e: e * 1.03)),
    "`bias`, synthetic": ("Estimates a third too close to their mean", synthetic),
    "`bias`, a weak model": (
        "Estimates 4% too high",
        partial(against_direct, "bias", lambda e: e * 1.04, sd=0.1, slope=0.2),
    ),
    "`compare_covariates`": ("A shift of 0.2 sd", covariates),
}


def rejections(name, faulty, replicates):
    rng = np.random.default_rng(1)
    return np.mean([TESTS[name][1](rng, faulty) <= 0.05 for _ in range(replicates)])


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SaeWarning)
    print("| test | level | fault | power |\n| --- | ---: | --- | ---: |")
    for name, (fault, _) in TESTS.items():
        level, power = rejections(name, False, 2000), rejections(name, True, 500)
        print(f"| {name} | {level:.1%} | {fault} | {power:.0%} |", flush=True)
