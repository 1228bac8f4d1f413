"""The models of areas."""

from functools import partial

import numpy as np
import polars as pl
import polars_sae as sae

from studies import AREAS, SAMPLED, grid


def fay_herriot(rng):
    x, variance = rng.normal(size=AREAS), rng.uniform(0.3, 2, AREAS)
    frame = pl.DataFrame({"area": range(AREAS), "x": x, "variance": variance})
    while True:
        truth = 10 + x + rng.normal(size=AREAS)
        direct = pl.Series(rng.normal(truth, np.sqrt(variance)))
        data = frame.with_columns(y=pl.when(pl.col("area") < SAMPLED).then(direct))
        options = {"y": "y", "variance": "variance", "x": "x", "area": "area"}
        yield [
            (
                f"`FayHerriot`, {method}",
                sae.FayHerriot.fit(data, **options, method=method).predict(),
                truth,
            )
            for method in ["reml", "ml", "fay_herriot", "prasad_rao"]
        ]


def variants(rng):
    """The Fay-Herriot model's other fits, transforms and formulas."""
    x, variance, n = (
        rng.normal(size=AREAS),
        rng.uniform(0.3, 2, AREAS),
        rng.integers(20, 200, AREAS),
    )
    frame = pl.DataFrame({"area": range(AREAS), "x": x, "variance": variance, "n": n, "df": 5})
    while True:
        truth = x + rng.normal(size=AREAS)
        y, rate = rng.normal(truth, np.sqrt(variance)), np.sin(0.6 + truth / 14) ** 2
        linear = partial(area_level, frame.with_columns(y=y), truth)
        level, share = np.exp(y / 4), 1 / (1 + np.exp(1 - y / 2))
        logs = frame.with_columns(y=level, variance=variance * (level / 4) ** 2)
        logits = frame.with_columns(y=share, variance=variance * (share * (1 - share) / 2) ** 2)
        rates = frame.with_columns(y=rng.binomial(n, rate) / n)
        estimated = frame.with_columns(y=y, variance=variance * rng.chisquare(5, AREAS) / 5)
        yield [
            *(linear({"method": method}) for method in ["adjusted_reml", "yoshimori_lahiri"]),
            linear({"limit": 1}),
            linear({"huber": 1.345}),
            linear({"self_benchmark": "n"}),
            *(linear({}, mse=mse) for mse in ["area_specific", "fully_area_specific", "design"]),
            area_level(logs, np.exp(truth / 4), {"transform": "log"}),
            area_level(logits, 1 / (1 + np.exp(1 - truth / 2)), {"transform": "logit"}),
            area_level(rates, rate, {"transform": "arcsine", "effective_n": "n", "variance": None}),
            area_level(estimated, truth, {"variance_df": "df"}),
        ]


def area_level(data, truth, model, kind=sae.FayHerriot, **options):
    """A study's item, for a frame whose last areas are to have no sample."""
    given = (model | options).items()
    shown = [
        f"`{name}`" if name in COLUMN_OPTIONS else str(value)
        for name, value in given
        if value is not None and name not in UNSHOWN
    ]
    columns = {"y": "y", "x": "x", "area": "area"} | model
    columns = {"variance": "variance"} | columns if "variance" in data.columns else columns
    data = data.with_columns(pl.when(pl.col("area") < SAMPLED).then("y"))
    return (
        ", ".join([f"`{kind.__name__}`", *shown]),
        kind.fit(data, **columns).predict(**options),
        truth,
    )


COLUMN_OPTIONS = {
    "limit",
    "huber",
    "self_benchmark",
    "variance_df",
    "x_mse",
    "interval",
    "benchmark",
}
COLUMN_OPTIONS |= {"by", "differences"}
UNSHOWN = {
    "effective_n",
    "seed",
    "areas",
    "neighbors",
    "time",
    "exposure",
    "trials",
    "y",
    "variance",
}


def resampling(rng):
    """The resampling methods, and the models that have no formula."""
    x, variance, n = (
        rng.normal(size=AREAS),
        rng.uniform(0.3, 2, AREAS),
        rng.integers(20, 200, AREAS),
    )
    areas = pl.DataFrame({"area": range(AREAS), "x": x, "n": n, "region": np.arange(AREAS) % 5})
    frame, pairs = areas.with_columns(variance=variance), areas[1:].with_columns(area_right=0)
    mean = 1 / (1 + np.exp(2 - x / 2))
    while True:
        truth, seed = 10 + x + rng.normal(size=AREAS), int(rng.integers(2**32))
        data = frame.with_columns(y=rng.normal(truth, np.sqrt(variance)))
        linear, measured = (
            partial(area_level, data, truth),
            data.with_columns(x=rng.normal(x, 0.4), c=0.16),
        )
        rate, share = rng.gamma(8, mean / 8), rng.beta(40 * mean, 40 * (1 - mean))
        cases, successes = (
            areas.with_columns(y=rng.poisson(n * rate)),
            areas.with_columns(y=rng.binomial(n, share)),
        )
        yield [
            *(linear({}, mse=mse) for mse in ["jackknife", "weighted_jackknife"]),
            *(linear({}, mse=mse, seed=seed) for mse in ["bootstrap", "double_bootstrap"]),
            linear({}, interval="bootstrap", seed=seed),
            *(linear({"method": method}, seed=seed) for method in ["sinha_rao", "observed_best"]),
            area_level(measured, truth, {"x_mse": {"x": "c"}}),
            linear({}, areas=areas, benchmark="region", seed=seed),
            area_level(data, truth.reshape(-1, 5).mean(0), {}, areas=areas, by="region"),
            area_level(data, truth[1:] - truth[0], {}, differences=pairs),
            *(
                area_level(counts, truths, {size: "n"}, kind, **options)
                for counts, truths, size, kind in [
                    (cases, rate, "exposure", sae.PoissonGamma),
                    (successes, share, "trials", sae.BetaBinomial),
                ]
                for options in [{"seed": seed}, {"mse": "conditional_jackknife"}]
            ),
        ]


def correlated(rng):
    """Areas in a grid, and five periods."""
    neighbors, w = grid(rng)
    spread = np.linalg.inv(np.eye(AREAS) - 0.6 * w / w.sum(1)[:, None])
    shape, lags = (AREAS, 5), np.abs(np.subtract.outer(range(5), range(5)))
    x, variance = rng.normal(size=shape), rng.uniform(0.3, 2, shape)
    keys = {"area": np.repeat(range(AREAS), 5), "t": np.tile(range(5), AREAS)}
    panel = pl.DataFrame(keys | {"x": x.ravel(), "variance": variance.ravel()})
    while True:
        own, steps, errors = (
            rng.normal(size=AREAS),
            rng.normal(size=shape),
            rng.normal(0, variance**0.5),
        )
        series = steps @ np.linalg.cholesky(0.5**lags).T

        def study(effects, model, kind=sae.RaoYu, rows=slice(None), errors=errors):
            truth = (x + effects).ravel()
            return area_level(
                panel.with_columns(y=truth + errors.ravel())[rows], truth[rows], model, kind
            )

        spatial, first = (spread @ own)[:, None], slice(None, None, 5)
        label, *both = study(spatial + series, {"time": "t", "neighbors": neighbors})
        truths = x[:, :1] + series[:, :2]
        two = panel[first].with_columns(
            y=truths[:, 0] + errors[:, 0], z=truths[:, 1] + errors[:, 1], v=variance[:, 1]
        )
        two = two.with_columns(pl.when(pl.col("area") < SAMPLED).then("z"))
        yield [
            study(spatial, {"neighbors": neighbors}, sae.SpatialFayHerriot, first),
            study(own[:, None] + series, {"time": "t"}),
            study(own[:, None] + steps.cumsum(1) / 2, {"time": "t", "time_effects": "random_walk"}),
            (f"{label}, `neighbors`", *both),
            area_level(
                two,
                truths.ravel(),
                {"y": ["y", "z"], "variance": ["variance", "v"]},
                sae.MultivariateFayHerriot,
            ),
        ]
