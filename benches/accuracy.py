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


def summarise(study, replicates):
    """For sampled and unsampled areas: the mean MSE over the true one, and the coverage."""
    results = pl.concat(
        result.with_columns(estimator=pl.lit(label), truth=truth)
        for _ in range(replicates)
        for label, result, truth in next(study)
    )
    ratio = pl.mean("mse") / (pl.col("estimate") - pl.col("truth")).pow(2).mean()
    coverage = pl.col("truth").is_between("lower", "upper").mean()
    figures = results.group_by("estimator", "sampled", maintain_order=True).agg(ratio, coverage)
    for (label,), rows in figures.group_by("estimator", maintain_order=True):
        cells = [f"{ratio:.3f} | {coverage:.1%}" for *_, ratio, coverage in rows.rows()]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sae.SaeWarning)
    print("| estimator | MSE ratio | coverage | unsampled: MSE ratio | unsampled: coverage |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for study in (fay_herriot, nested_error):
        summarise(study(np.random.default_rng(1)), options.replicates)
