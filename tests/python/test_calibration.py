import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import MULTISTAGE, TWO_STAGES, assert_same, naive_variance, poke, refused

ROWS = MULTISTAGE
SURVEY = sae.Survey(ROWS, **TWO_STAGES)
TOTALS = {"sex": {"f": 600, "m": 550}, "x": 5800}
D = ROWS["weight"].to_numpy()


def columns(*series):
    return np.column_stack(series).astype(float)


def check_linear(survey, x, h, totals):
    """Pfeffermann's eq. 4.7, and the variance of the residuals from the instrumental regression."""
    weights = D * (1 + h @ np.linalg.solve((x.T * D) @ h, totals - D @ x))
    np.testing.assert_allclose(survey.weights()["weight"], weights, rtol=1e-10)
    for domain, estimate, mse in survey.total("y", by="domain")["domain", "estimate", "mse"].rows():
        y = (ROWS["y"] * (ROWS["domain"] == domain)).to_numpy()
        residuals = y - x @ np.linalg.solve((h.T * D) @ x, (h.T * D) @ y)
        design = [TWO_STAGES[name] for name in ("strata", "cluster", "fpc")]
        expected = weights @ y, naive_variance(ROWS, weights * residuals, *design)
        assert (estimate, mse) == pytest.approx(expected, rel=1e-9)


def test_instruments():
    female, male = ROWS["sex"] == "f", ROWS["sex"] == "m"
    x, h = (columns(female, male, ROWS[name]) for name in "xz")
    check_linear(SURVEY.calibrate(TOTALS, instruments={"x": "z"}), x, h, [600, 550, 5800])


def test_without_a_count_there_is_no_intercept():
    x = columns(ROWS["x"])
    check_linear(SURVEY.calibrate({"x": 5800}), x, x, [5800])


def test_within_groups_that_cut_across_clusters():
    totals = pl.DataFrame({"sex": ["m", "f"], "people": [550, 600], "x": [2700, 3100]})
    female, male = ROWS["sex"] == "f", ROWS["sex"] == "m"
    x = columns(female, female * ROWS["x"], male, male * ROWS["x"])
    check_linear(SURVEY.calibrate(totals, by="sex", size="people"), x, x, [600, 3100, 550, 2700])


@given(seed=st.integers(0, 10_000), method=st.sampled_from(["linear", "raking", "logit"]))
def test_redundant_margins_are_met_and_have_no_variance(seed, method):
    factors = np.random.default_rng(seed).uniform(0.7, 1.4, ROWS.height)
    truth = ROWS.with_columns(pl.col("weight") * factors)
    totals = {
        name: dict(truth.group_by(name).agg(pl.sum("weight")).rows()) for name in ["sex", "psu"]
    }
    totals["x"] = truth["x"].dot(truth["weight"])
    bounds = (0.7, 1.4) if method == "logit" else None
    survey = SURVEY.calibrate(totals, method=method, bounds=bounds)

    weights = survey.weights(["psu", "x"])
    assert dict(weights.group_by("psu").agg(pl.sum("weight")).rows()) == pytest.approx(
        totals["psu"]
    )
    assert survey.total("x")["estimate", "mse"].row(0) == (pytest.approx(totals["x"], 1e-12), 0)
    assert bounds is None or (weights["weight"] / D).is_between(*bounds).all()


def test_a_covariate_near_a_billion():
    data = ROWS.with_columns((pl.col("x") * 64).round() / 64)
    shifted = sae.Survey(data.with_columns(pl.col("x") + 1e9), **TWO_STAGES)
    got = shifted.calibrate(TOTALS | {"x": 5800 + 1150e9}, method="raking")
    expected = sae.Survey(data, **TWO_STAGES).calibrate(TOTALS, method="raking")
    assert_same(got.mean("y", by="domain"), expected.mean("y", by="domain"), 1e-6)


def test_weights_follow_the_rows_when_a_query_reorders_them():
    unsteady = ROWS.lazy().map_batches(lambda rows: rows.sample(fraction=1, shuffle=True))
    got = sae.Survey(unsteady, **TWO_STAGES).calibrate(TOTALS).quantile("y", 0.5, by="domain")
    assert_same(got, SURVEY.calibrate(TOTALS).quantile("y", 0.5, by="domain"))
    assert SURVEY.weights()["weight"].equals(ROWS["weight"])


def test_a_dropped_row_has_no_weight():
    survey = sae.Survey(poke(ROWS, "x", None), **TWO_STAGES, nulls="drop")
    with pytest.warns(sae.SaeWarning, match="dropped 1 row"):
        got = survey.calibrate(TOTALS).weights()
    assert_same(got, sae.Survey(poke(ROWS, "weight", 0), **TWO_STAGES).calibrate(TOTALS).weights())


def test_negative_weights_warn():
    with pytest.warns(sae.SaeWarning, match="negative weight"):
        survey = SURVEY.calibrate(TOTALS | {"x": 9000})
    with refused(sae.ModelError, "quantiles", "negative"):
        survey.quantile("y", 0.5)


def test_totals_that_cannot_be_met_are_named():
    with refused(sae.ModelError, "`sex[x]`", "no sampled row"):
        SURVEY.calibrate({"sex": {"f": 600, "m": 550, "x": 5}})
    with refused(sae.DataError, "`sex`", '"m"', "`totals` lacks"):
        SURVEY.calibrate({"sex": {"f": 600}})
    with refused(sae.ModelError, "`poor[1]`", "disagree", "`sex[f]`"):
        SURVEY.calibrate({"sex": {"f": 600, "m": 550}, "poor": {0: 800, 1: 300}})
    with refused(sae.ConvergenceError, "`bounds`"):
        SURVEY.calibrate(TOTALS | {"x": 9000}, method="logit", bounds=(0.9, 1.1))
    with refused(sae.ConvergenceError, "positive weights"):
        SURVEY.calibrate(TOTALS | {"x": 90_000}, method="raking")
    cells = pl.DataFrame({"domain": list("abcd"), "size": 300})
    with refused(sae.ModelError, "`size`", 'group "d"'):
        SURVEY.calibrate(cells, by="domain", size="size")
    with refused(sae.DataError, "`domain`", '"c"'):
        SURVEY.calibrate(cells.head(2), by="domain", size="size")
    with refused(sae.ColumnError, "`size`", "`totals`"):
        SURVEY.calibrate(cells, by="domain")
    with refused(sae.DataError, "`sex[m]`", "negative"):
        SURVEY.calibrate({"sex": {"f": 600, "m": -1}})


def test_options_that_do_not_go_together():
    for options in [
        {"bounds": (0.5, 2)},
        {"method": "logit"},
        {"method": "logit", "bounds": (2, 3)},
    ]:
        with refused(sae.OptionError, "`bounds`"):
            SURVEY.calibrate(TOTALS, **options)
    with refused(sae.OptionError, "`instruments`", "`sex`"):
        SURVEY.calibrate(TOTALS, instruments={"sex": "z"})
    with refused(sae.OptionError, "calibrated already"):
        SURVEY.calibrate(TOTALS).calibrate(TOTALS)
    with refused(sae.OptionError, "`by`", "2 rows"):
        SURVEY.calibrate(pl.DataFrame({"x": [1, 2]}))
