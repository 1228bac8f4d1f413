"""The estimators that need no mixed model."""

import numpy as np
import polars as pl
import polars_sae as sae

from studies import AREAS, SAMPLED


def shrinkage(rng):
    x, n = rng.normal(size=AREAS), rng.integers(3, 20, AREAS)
    frame = pl.DataFrame({"x": x, "n": n, "variance": 1.0, "synthetic": 10 + x})
    estimators = {
        "`james_stein`": sae.james_stein("y", variance="variance", x="x"),
        "`james_stein`, `limit=1`": sae.james_stein("y", variance="variance", x="x", limit=1),
        "`composite`, optimal": sae.composite("y", "synthetic", variance="variance"),
        "`composite`, given": sae.composite("y", "synthetic", variance="variance", weight=0.7),
    }
    while True:
        truth = 10 + x + rng.normal(size=AREAS)
        equal, unequal = (
            frame.with_columns(y=pl.when(pl.int_range(AREAS) < SAMPLED).then(pl.Series(y)))
            for y in (rng.normal(truth), rng.normal(truth, np.sqrt(8 / n)))
        )
        unequal = unequal.with_columns(variance=8 / n * rng.chisquare(n - 1) / (n - 1))
        results = [(label, equal.select(expr), truth) for label, expr in estimators.items()]
        for method in ["pooled", "log_linear"]:
            variance = sae.smooth_variance("variance", n="n", method=method)
            result = unequal.select(sae.fay_herriot("y", variance=variance, x="x"))
            results.append((f"`fay_herriot` after `smooth_variance`, {method}", result, truth))
        yield [(label, frame.to_series().struct.unnest(), truth) for label, frame, truth in results]


def survey(rng):
    """One population, and stratified samples of its clusters. Each domain has about 30 rows."""
    clusters, size = 3000, 10
    cluster = np.repeat(range(clusters), size)
    area, x = rng.integers(0, SAMPLED, len(cluster)), rng.normal(size=len(cluster))
    y = 10 + x + rng.normal(0, 0.3, SAMPLED)[area] + rng.normal(0, 0.5, clusters)[cluster]
    census = pl.DataFrame({"area": area, "stratum": cluster % 6, "cluster": cluster, "x": x})
    census = census.with_columns(y=y + rng.normal(size=len(y))).with_columns(poor=pl.col("y") < 9.5)
    median = pl.quantile("y", 0.5, "lower").alias("median")
    truth = census.group_by("area").agg(pl.mean("y", "poor"), median, pl.len()).sort("area")
    drawn = np.array([20, 25, 30, 30, 35, 40])
    population = {"x": "x", "by": "area", "census": census}
    while True:
        chosen = [h + 6 * rng.choice(500, n, replace=False) for h, n in enumerate(drawn)]
        sample = census.filter(np.isin(cluster, np.concatenate(chosen)))
        sample = sample.with_columns(weight=500 / drawn[sample["stratum"]], fpc=500)
        design = sae.Survey(sample, weight="weight", strata="stratum", cluster="cluster", fpc="fpc")
        calibrated = design.calibrate({"n": len(x), "x": x.sum()}, size="n", method="raking")
        yield [
            ("`Survey.mean`", design.mean("y", by="area"), truth["y"]),
            ("`Survey.mean`, a proportion", design.mean("poor", by="area"), truth["poor"]),
            ("`Survey.mean`, calibrated", calibrated.mean("y", by="area"), truth["y"]),
            ("`Survey.total`", design.total("y", by="area"), truth["y"] * truth["len"]),
            ("`Survey.quantile`", design.quantile("y", 0.5, by="area"), truth["median"]),
            ("`Survey.synthetic`", design.synthetic("y", **population), truth["y"]),
            ("`Survey.greg`", design.greg("y", **population), truth["y"]),
            (
                "`Survey.greg`, logistic",
                design.greg("poor", **population, model="logistic"),
                truth["poor"],
            ),
        ]


def demographic(rng):
    """Populations that change as a symptom does, but for an error of 2% in each period."""
    symptom = rng.uniform(500, 1500, AREAS) * rng.lognormal(0, 0.05, (3, AREAS)).cumprod(0)
    frame = pl.DataFrame(dict(zip(["earlier", "census", "current"], symptom, strict=True)))
    options = {"earlier": "before", "symptoms": [{name: name for name in frame.columns}]}
    while True:
        before, people, truth = 6 * symptom * rng.lognormal(0, 0.02, (3, AREAS)).cumprod(0)
        data = frame.with_columns(before=before, people=people)
        expr = sae.population_regression("people", total=truth.sum(), **options)
        yield [("`population_regression`", data.select(expr.struct.unnest()), truth)]
