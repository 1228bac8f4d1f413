"""Variance smoothing, and the composite and James-Stein estimators."""

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from support import ROOT, X, areas, design, poke, refused

ComputeError = pl.exceptions.ComputeError
VARIANCES = pl.DataFrame(
    {
        "variance": [2.0, 1.5, 0.4, 0.3, 0.7, 0.0, 1e-33, None, None, None],
        "n": [2, 3, 9, 20, 5, 4, 3, 1, 0, None],
        "x": [1.0, 3, 2, 5, 1, 2, 2, 4, None, None],
    }
)


def smoothed(data=VARIANCES, **options):
    options = {"method": "log_linear"} | options
    return data.select(sae.smooth_variance("variance", n="n", **options))["variance"].to_list()


@pytest.mark.parametrize("x", [[], ["x"]])
def test_log_linear_smoothing(x):
    rows = VARIANCES.head(8).select(pl.lit(1), pl.col("n").log(), *x).to_numpy()
    known = VARIANCES["variance"].head(5).to_numpy()
    fitted = np.exp(rows @ np.linalg.lstsq(rows[:5], np.log(known), rcond=None)[0])
    expected = fitted * np.mean(known / fitted[:5])
    assert smoothed(x=x)[:8] == pytest.approx(expected, rel=1e-10)
    assert smoothed(x=x, replace="unusable")[:8] == pytest.approx(
        [*known, *expected[5:]], rel=1e-10
    )
    assert smoothed(x=x)[8:] == [None, None]


def test_smoothing_is_unbiased_for_skewed_variance_estimates():
    n = np.tile([3, 12], 20_000)
    data = pl.DataFrame({"n": n, "variance": np.random.default_rng(0).exponential(6 / n)})
    for method in ["log_linear", "pooled"]:
        assert smoothed(data, method=method)[:2] == pytest.approx([2, 0.5], rel=0.02)


def test_pooled_smoothing_by_hand():
    data = pl.DataFrame({"variance": [3.0, 1.0, None], "n": [2, 3, 1]})
    assert smoothed(data, method="pooled") == pytest.approx([2, 4 / 3, 4])
    assert smoothed(data.with_columns(n=5)) == pytest.approx([2, 2, 2])


def test_variances_that_rise_with_the_sample_size_warn():
    with pytest.warns(sae.SaeWarning, match="do not fall.*pooled"):
        smoothed(VARIANCES.head(5).with_columns(variance=1 / pl.col("variance")))
    with refused(ComputeError, "same `n`", "pooled"):
        smoothed(poke(VARIANCES, "n", 2, range(5)))


def test_smoothing_refuses_what_it_cannot_use():
    with refused(ComputeError, "too few areas"):
        smoothed(VARIANCES.tail(6))
    with refused(ComputeError, "too few areas"):
        smoothed(VARIANCES.tail(3), method="pooled")
    with refused(ComputeError, "`n`", "1 null"):
        smoothed(poke(VARIANCES, "n", None))
    with refused(ComputeError, "`variance`", "negative"):
        smoothed(poke(VARIANCES, "variance", -1))
    with refused(sae.OptionError, "`x`", "log_linear"):
        smoothed(method="pooled", x="x")


PAIRS = pl.DataFrame(
    {
        "direct": [12.0, 6.0, None],
        "synthetic": [10.0, 10.0, 8.0],
        "variance": [1.0, 4.0, None],
        "size": [100, 100, 50],
        "weights": [150.0, 40.0, None],
    }
)


def combined(data=PAIRS, **options):
    result = data.select(sae.composite("direct", "synthetic", **options)).unnest("composite")
    return np.ravel(result["shrinkage", "estimate", "mse"].rows()).tolist()


def test_composites_by_hand():
    # The squared differences are 4 and 16, so the synthetic MSE is (20 - 5) / 2.
    assert combined(variance="variance") == pytest.approx(
        [0.75, 11.5, 9 / 16 + 7.5 / 16, 0.75, 7, 36 / 16 + 7.5 / 16, 0, 8, 7.5]
    )
    assert combined(weight=0.5) == [0.5, 11, None, 0.5, 8, None, 0, 8, None]
    given = combined(weight=0.5, variance="variance", synthetic_mse=pl.lit(2))
    assert given == [0.5, 11, 0.75, 0.5, 8, 1.5, 0, 8, 2]
    by_size = {"size": "size", "estimated_size": "weights"}
    assert combined(**by_size) == pytest.approx([1, 12, None, 0.4, 8.4, None, 0, 8, None])
    assert combined(**by_size, delta=2)[::3] == pytest.approx([0.75, 0.2, 0])


def test_the_optimal_weight_stops_at_zero_with_a_warning():
    with pytest.warns(sae.SaeWarning, match="optimal weight is zero"):
        assert combined(variance=pl.lit(50)) == [0, 10, 50, 0, 10, 50, 0, 8, 50]


def test_composite_checks_its_input():
    holed = poke(PAIRS, "variance", 0.0, [0])
    with refused(ComputeError, "`variance`", "row 0", "smooth_variance"):
        combined(holed, variance="variance")
    assert combined(holed, variance="variance", unusable_variance="exact")[:3] == [1, 12, 0]
    assert combined(holed, variance="variance", unusable_variance="unsampled")[:3] == [0, 10, 12]
    with refused(ComputeError, "`weight`", "from 0 to 1"):
        combined(weight=1.5)
    for options, option in [
        ({}, "variance"),
        ({"size": "size"}, "estimated_size"),
        ({"weight": 0.5, "delta": 2}, "delta"),
        ({"weight": 0.5, "size": "size"}, "weight"),
    ]:
        with refused(sae.OptionError, f"option `{option}`"):
            combined(**options)


def shrunk(data, y="y", **options):
    return data.select(sae.james_stein(y, variance="variance", **options)).unnest("james_stein")


def test_the_baseball_players_gain_what_the_paper_says():
    players = pl.read_csv(ROOT / "data" / "baseball.csv")

    def gain(**options):
        errors = shrunk(players, "direct", **options)["estimate"] - players["season"]
        return ((players["direct"] - players["season"]) ** 2).sum() / (errors**2).sum()

    assert (gain(), gain(limit=1)) == pytest.approx((3.50, 4.08), rel=0.01)


@pytest.mark.parametrize("centre", [{"x": X}, {"guess": 10 + pl.col("x1")}], ids=["x", "guess"])
def test_james_stein_against_its_formulas(centre):
    data = areas()
    x, y, v = design(data), data["y"].to_numpy()[:27], data["variance"].to_numpy()[:27]
    if "x" in centre:
        cov = np.linalg.inv((x[:27].T / v) @ x[:27])
        fitted, spread, degrees = x @ cov @ (x[:27].T / v) @ y, np.diag(x @ cov @ x.T), 20
    else:
        fitted, spread, degrees = 10 + x[:, 1], np.zeros(30), 25
    r = y - fitted[:27]
    b = degrees / np.sum(r**2 / v)
    mse = (1 - b) * v + b * spread[:27] + 2 * (b * r) ** 2 / degrees
    got = shrunk(data, **centre)
    np.testing.assert_allclose(got["estimate"], [*(y - b * r), *fitted[27:]], rtol=1e-10)
    unsampled = (1 / b - 1) * v.mean() + spread[27:] / b
    np.testing.assert_allclose(got["mse"], [*mse, *unsampled], rtol=1e-10)

    limited = shrunk(data, **centre, limit=0.3).head(27)
    moves = np.clip(b * r, -0.3 * v**0.5, 0.3 * v**0.5)
    np.testing.assert_allclose(limited["estimate"], y - moves, rtol=1e-10)
    np.testing.assert_allclose(limited["mse"], mse + (b * r - moves) ** 2, rtol=1e-10)


def test_james_stein_needs_three_areas_more_than_terms():
    with refused(ComputeError, "too few areas", "at least 4"):
        shrunk(areas().head(3))
    with refused(sae.OptionError, "`x`", "`guess`"):
        shrunk(areas(), x="x1", guess=1)
