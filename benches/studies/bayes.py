"""The Bayesian models."""

from functools import partial

import numpy as np
import polars as pl
import polars_sae as sae

from studies import AREAS, SAMPLED, grid

SHORT = {"chains": 2, "draws": 500, "warmup": 300}


def item(name, data, truth, label="", population=None, **options):
    if population is None:
        data = data.with_columns(y=pl.when(pl.col("area") < SAMPLED).then("y"))
    fit = getattr(sae.bayes, name).fit(data, y="y", x="x", area="area", **options)
    return f"`bayes.{name}`{label}", fit.predict(**population or {}), truth


def bayesian(rng):
    """The default priors, on data from each model at fixed parameters."""
    x, v, n = rng.normal(size=AREAS), rng.uniform(0.3, 2, AREAS), rng.integers(10, 100, AREAS)
    frame = pl.DataFrame({"area": range(AREAS), "x": x, "variance": v, "n": n, "df": 5})
    area = np.repeat(np.arange(SAMPLED), rng.integers(1, 11, SAMPLED))
    units, w = pl.DataFrame({"area": area, "x": rng.normal(size=len(area))}), rng.normal(size=AREAS)
    means = frame.select("area", x=w)
    cells = means.with_columns(count=1e9)

    while True:
        u, t, e = rng.normal(size=AREAS), rng.standard_t(5, AREAS) * 0.6**0.5, rng.normal(0, v**0.5)
        rate, share, slope = (
            np.exp(x / 4 + u / 3),
            1 / (1 + np.exp(1 - x / 2 - u / 2)),
            1 + rng.normal(0, 0.4, AREAS),
        )
        direct, xs, noise = (
            {"variance": "variance"},
            units["x"].to_numpy(),
            rng.normal(size=len(area)),
        )
        rough = frame.with_columns(y=x + u + e, variance=v * rng.chisquare(5, AREAS) / 5)
        flags = rng.random(len(area)) < 1 / (1 + np.exp(-xs - u[area]))
        yield [
            item("FayHerriot", frame.with_columns(y=x + u + e), x + u, **direct),
            item(
                "FayHerriot", rough, x + u, ", `variance_df`", **direct, **SHORT, variance_df="df"
            ),
            item(
                "FayHerriot",
                frame.with_columns(y=x + t + e),
                x + t,
                ", `t_effects`",
                **direct,
                **SHORT,
                t_effects=5,
            ),
            item(
                "FayHerriot",
                frame.with_columns(y=x + u + t * v**0.5),
                x + u,
                ", `t_errors`",
                **direct,
                **SHORT,
                t_errors=5,
            ),
            item("Unmatched", frame.with_columns(y=4 * rate + e), 4 * rate, **direct, **SHORT),
            item(
                "PoissonLognormal",
                frame.with_columns(y=rng.poisson(n * rate / 5), n=n / 5),
                rate,
                exposure="n",
                **SHORT,
            ),
            item(
                "BinomialLogit",
                frame.with_columns(y=rng.binomial(n, share)),
                share,
                trials="n",
                **SHORT,
            ),
            item(
                "NestedError",
                units.with_columns(y=xs + u[area] / 2 + noise),
                w + u / 2,
                "",
                {"means": means},
            ),
            item(
                "Multilevel",
                units.with_columns(y=slope[area] * xs + u[area] / 2 + noise),
                slope * w + u / 2,
                "",
                {"means": means},
                **SHORT,
            ),
            item(
                "LogisticMixed",
                units.with_columns(y=flags),
                1 / (1 + np.exp(-w - u)),
                "",
                {"census": cells, "size": "count"},
                **SHORT,
            ),
        ]


def disease_maps(rng):
    """Counts on a grid, where 70% of the effects' variance is spatial."""
    neighbors, w = grid(rng)
    covariance = np.linalg.pinv(np.diag(w.sum(1)) - w)
    covariance = 0.7 * covariance / np.exp(np.log(np.diag(covariance)).mean()) + 0.3 * np.eye(AREAS)
    root = np.linalg.cholesky(covariance)
    x, n = rng.normal(size=AREAS), rng.integers(10, 100, AREAS)
    frame = pl.DataFrame({"area": range(AREAS), "x": x, "n": n})
    spatial = partial(item, label=", `neighbors`", neighbors=neighbors, **SHORT)
    while True:
        u = root @ rng.normal(size=AREAS)
        rate, share = np.exp(x / 4 + u / 3), 1 / (1 + np.exp(1 - x / 2 - u / 2))
        cases = frame.with_columns(y=rng.poisson(n * rate / 5), n=n / 5)
        yield [
            spatial("PoissonLognormal", cases, rate, exposure="n"),
            spatial(
                "BinomialLogit", frame.with_columns(y=rng.binomial(n, share)), share, trials="n"
            ),
        ]
