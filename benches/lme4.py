"""Prints our times beside those of R's lme4, from data in memory. It needs R with lme4."""

import statistics
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import polars_sae as sae
from jobs import timed
from workloads import units

X = ["x1", "x2", "x5"]
TERMS = " + ".join(X)


def in_r(data, call):
    """The seconds of one fit, and its area variance."""
    with tempfile.TemporaryDirectory() as folder:
        data.select("y", "area", *X).write_csv(path := Path(folder) / "data.csv")
        code = f"""suppressMessages(library(lme4)); data <- read.csv("{path}")
            cat(system.time(fit <- {call})[["elapsed"]], VarCorr(fit)$area[1, 1])"""
        return map(float, subprocess.check_output(["Rscript", "-e", code], text=True).split())


def row(label, data, call, model, **options):
    fit = partial(model.fit, data, y="y", x=X, area="area", **options)
    theirs, variance = in_r(data, call)
    ours = statistics.median(timed(fit) for _ in range(5))
    assert abs(fit().parameters["area_variance"] / variance - 1) < 0.01
    print(f"| {label} | {ours:.3g} | {theirs:.3g} | {theirs / ours:.0f} |", flush=True)


if __name__ == "__main__":
    print("| model | ours | lme4 | ratio |\n| --- | ---: | ---: | ---: |")
    rng = np.random.default_rng(1)
    area = rng.integers(0, 10_000, 1_000_000)
    data = units(rng, area, rng.normal(0, 0.2, 10_000))
    data = data.with_columns(pl.col("y") + pl.col("x1") * rng.normal(0, 0.1, 10_000)[area])
    call = f"lmer(y ~ {TERMS} + (x1 | area), data)"
    row("A random slope, 1M rows", data, call, sae.NestedError, random_slopes="x1")

    data = units(rng, rng.integers(0, 2_000, 200_000), rng.normal(0, 0.5, 2_000))
    data = data.with_columns(y=(pl.col("y") + rng.logistic(size=200_000) > 10).cast(pl.Int8))
    call = f"glmer(y ~ {TERMS} + (1 | area), data, binomial, nAGQ = 5)"
    row("Logistic, 200,000 rows", data, call, sae.LogisticMixed, quadrature_points=5)
