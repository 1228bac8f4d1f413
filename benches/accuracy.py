"""Prints the table of docs/accuracy.md: each estimator on data drawn from its own model.

A study yields, for each replicate, rows of results with the `truth` beside them.
"""

import argparse
import warnings

import numpy as np
import polars as pl
import polars_sae as sae

SAMPLED, UNSAMPLED = 60, 15
AREAS = SAMPLED + UNSAMPLED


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


def nested_error(rng):
    size, n = 40, np.concatenate([rng.integers(1, 11, SAMPLED), np.zeros(UNSAMPLED)])
    area = np.repeat(range(AREAS), size)
    x, k = rng.normal(size=len(area)), rng.uniform(0.3, 3, len(area))
    census = pl.DataFrame({"area": area, "x": x, "k": k})
    in_sample = np.tile(range(size), AREAS) < n[area]
    means = census.group_by("area").mean().sort("area")
    while True:
        effects, errors = rng.normal(0, 0.5, AREAS), rng.normal(size=len(area))
        results = []
        for method in ["reml", "ml", "henderson"]:
            for scale in [None, "k"]:
                y = 10 + x + effects[area] + errors * (np.sqrt(k) if scale else 1)
                sample = census.with_columns(y=y).filter(in_sample)
                options = {"y": "y", "x": "x", "area": "area", "variance_scale": scale}
                fit = sae.NestedError.fit(sample, **options, method=method)
                label = f"`NestedError`, {method}"
                if not scale:
                    truth = 10 + means["x"] + effects
                    results.append((f"{label}, model mean", fit.predict(means=means), truth))
                label += ", census" + (", `variance_scale`" if scale else "")
                results.append((label, fit.predict(census=census), y.reshape(-1, size).mean(1)))
        yield results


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


def summarise(study, replicates):
    """For sampled and unsampled areas: the mean MSE over the true one, and the coverage."""
    results = pl.concat(
        result.select(
            "estimate", "mse", "lower", "upper", "sampled", estimator=pl.lit(label), truth=truth
        )
        for _ in range(replicates)
        for label, result, truth in next(study)
    )
    ratio = pl.mean("mse") / (pl.col("estimate") - pl.col("truth")).pow(2).mean()
    coverage = pl.col("truth").is_between("lower", "upper").mean()
    figures = (
        results.drop_nulls()
        .group_by("estimator", "sampled", maintain_order=True)
        .agg(ratio, coverage)
    )
    for (label,), rows in figures.group_by("estimator", maintain_order=True):
        cells = [f"{ratio:.3f} | {coverage:.1%}" for *_, ratio, coverage in rows.rows()]
        cells += ["| "] * (2 - len(cells))
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sae.SaeWarning)
    print("| estimator | MSE ratio | coverage | unsampled: MSE ratio | unsampled: coverage |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for study in (fay_herriot, nested_error, shrinkage, survey, demographic):
        summarise(study(np.random.default_rng(1)), options.replicates)
