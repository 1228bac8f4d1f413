"""Data and assertions that several test modules share."""

import contextlib
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from polars.testing import assert_frame_equal

ROOT = Path(__file__).parents[2]
X = ["x1", "x2", "zone"]
ZONES = ["coast", "hill", "plain"]
TERMS = ["x1", "x2", "zone[hill]", "zone[plain]"]
MULTISTAGE = pl.read_csv(ROOT / "data" / "multistage.csv")
TWO_STAGES = {
    "weight": "weight",
    "strata": "stratum",
    "cluster": ["psu", "ssu"],
    "fpc": ["psus", "ssus"],
}


def covariates(rng, n):
    """Multiples of 1/64, which a shift by 1e9 leaves exact."""
    return pl.DataFrame(
        {
            "x1": np.round(rng.normal(size=n) * 64) / 64,
            "x2": rng.integers(0, 6, n),
            "zone": rng.permutation(np.resize(ZONES, n)),
        }
    )


def design(frame):
    dummies = [frame["zone"] == zone for zone in ZONES[1:]]
    return np.column_stack([np.ones(frame.height), frame["x1"], frame["x2"], *dummies])


def areas(m=30, seed=0):
    """Direct estimates, of which the last three are missing."""
    rng = np.random.default_rng(seed)
    frame = covariates(rng, m)
    variance = rng.uniform(0.2, 2, m)
    y = design(frame) @ [10, 1, -0.5, 1, 2] + rng.normal(0, np.sqrt(1.5 + variance))
    y[-3:] = np.nan
    return frame.with_columns(area=np.arange(m), y=y, variance=variance).fill_nan(None)


def counts(m=60, seed=0):
    """Counts `y` out of `size`, of which the last three are missing."""
    rng = np.random.default_rng(seed)
    frame, size = covariates(rng, m), rng.integers(10, 150, m)
    mean = 1 / (1 + np.exp(-design(frame) @ [-1.5, 0.4, -0.1, 0.3, 0.6]))
    y = pl.Series(rng.binomial(size, rng.beta(12 * mean, 12 * (1 - mean))))
    return frame.with_columns(
        area=np.arange(m), size=size, y=pl.when(pl.int_range(m) < m - 3).then(y)
    )


def lattice(side):
    """The neighbours of areas on a square grid."""
    grid = np.arange(side * side).reshape(side, side)
    a, b = np.append(grid[:, :-1], grid[:-1]), np.append(grid[:, 1:], grid[1:])
    return pl.DataFrame({"area": np.append(a, b), "neighbor": np.append(b, a)})


def units(m=15, seed=0):
    """A sample and its census. Area 0 has one sampled unit, and the last two areas have none."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(m), rng.integers(20, 40, m))
    census = covariates(rng, len(area)).with_columns(area=area, k=rng.uniform(0.3, 4, len(area)))
    errors = rng.normal(0, 1.2, m)[area] + rng.normal(size=len(area))
    census = census.with_columns(y=design(census) @ [10, 1, -0.5, 1, 2] + errors)
    n = np.array([1, *rng.integers(2, 9, m - 3), 0, 0])
    census = census.with_columns(in_sample=pl.int_range(pl.len()).over("area") < pl.Series(n[area]))
    return census.filter("in_sample"), census


def means_of(census, area="area"):
    shares = {f"zone[{zone}]": (pl.col("zone") == zone).mean() for zone in ZONES[1:]}
    numbers = pl.col("x1", "x2", "k").cast(pl.Float64).mean()
    return census.group_by(area).agg(numbers, **shares, size=pl.len()).sort(area)


def naive_variance(data, z, strata, cluster=(), fpc=()):
    """The design variance of the total of `z`, stage within stage, visiting every unit."""

    def within(rows, stages, corrections):
        units = rows.partition_by(stages[0])
        share = rows[corrections[0]][0] if corrections else 0
        share = len(units) / share if share > 1 else share
        variance = (1 - share) * len(units) * np.var([unit["z"].sum() for unit in units], ddof=1)
        if len(stages) > 1:
            variance += share * sum(within(unit, stages[1:], corrections[1:]) for unit in units)
        return variance

    parts = data.with_columns(z=z).with_row_index().partition_by(strata)
    return sum(within(part, cluster or ["index"], fpc) for part in parts)


def poke(frame, column, value, rows=(1,)):
    """The frame with `value` in some rows of a column."""
    chosen = pl.int_range(pl.len()).is_in(list(rows))
    return frame.with_columns(pl.when(chosen).then(pl.lit(value)).otherwise(column).alias(column))


def assert_same(got, expected, tolerance=1e-9):
    assert_frame_equal(got, expected, rel_tol=tolerance, abs_tol=0)


@contextlib.contextmanager
def refused(kind, *words, in_query=False):
    """Expects an error whose message has all of these words."""
    with pytest.raises((kind, pl.exceptions.ComputeError) if in_query else kind) as caught:
        yield
    for word in words:
        assert word in str(caught.value)


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SaeWarning)
        yield


def run_python(code, **environment):
    """The output of a program, run where an abort or a hang cannot take the tests with it."""
    path = os.pathsep.join([str(Path(__file__).parent), str(Path(sae.__file__).parents[1])])
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONPATH": path} | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
