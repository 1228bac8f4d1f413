"""Prints the effective draws a second of our samplers and of JAGS, which needs R with rjags.

The effective size is the least bulk size, by ArviZ, over the areas' values and the area variance.
"""

import sys
import time
from functools import partial
from pathlib import Path

import arviz
import numpy as np
import polars as pl
from jobs import timed
from polars_sae import bayes

sys.path.append(str(Path(__file__).parents[1] / "tests" / "python"))
import jags

DRAWS = 20_000


def least_size(columns):
    return min(float(np.squeeze(arviz.ess(np.reshape(column, (4, -1))))) for column in columns)


def against_jags(name, model, data, fit, population):
    theirs = jags.run(model, data, DRAWS)
    start = time.perf_counter()
    fit = fit(draws=DRAWS)
    fit.predict(**population)
    seconds = time.perf_counter() - start
    values = fit.draws(**population)["value"].to_numpy().reshape(10, -1)
    ours = least_size([*values, fit.parameter_draws()["area_variance"].to_numpy()]) / seconds
    peer = least_size(theirs.drop("seconds").to_numpy().T) / theirs["seconds"][0]
    print(f"| {name} | {ours:,.0f} | {peer:,.0f} | {ours / peer:.1f} |", flush=True)


def sweep(copies):
    """The microseconds of a sweep, from the difference between a long warm-up and a short one."""
    data = pl.concat([jags.INCOMES] * copies)
    options = {"y": "income", "x": ["rooms", "schooling"], "area": "county", "chains": 1}
    seconds = [
        timed(partial(bayes.Multilevel.fit, data, **options, warmup=warmup))
        for warmup in (1_000, 201_000)
    ]
    print(f"{data.height:,} rows: {5 * (seconds[1] - seconds[0]):.1f} microseconds a sweep")


if __name__ == "__main__":
    print("| model | ours | JAGS | ratio |\n| --- | ---: | ---: | ---: |")
    for errors in ("equal", "unequal", "random"):
        against_jags(f"`Multilevel`, {errors}", *jags.multilevel(errors, "you_rao"))
    against_jags("`Unmatched`", *jags.unmatched("log_share", {"inverse_gamma": [0.01, 0.01]}))
    sweep(1)
    sweep(1_000)
