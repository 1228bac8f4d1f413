"""Demographic estimators, and SPREE."""

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from scipy.optimize import minimize
from support import ROOT, assert_same, poke, refused

ComputeError = pl.exceptions.ComputeError


def evaluate(data, expr):
    return data.select(expr.struct.unnest())


def test_the_vital_rates_example_of_the_paper():
    data = pl.DataFrame({"births": [400], "deaths": [350]})
    changes = {"birth_rate_change": 2.1 / 2, "death_rate_change": 1.9 / 1.8}
    expr = sae.vital_rates("births", "deaths", birth_rate=0.02, death_rate=0.018, **changes)
    assert evaluate(data, expr)["estimate", "mse"].row(0) == (pytest.approx(18_734, abs=0.5), None)
    with refused(ComputeError, "`birth_rate`", "between 0 and 1"):
        evaluate(
            data, sae.vital_rates("births", "deaths", birth_rate=2, death_rate=0.018, **changes)
        )


def test_components():
    data = pl.DataFrame({"p": [1000, 10], "b": [50, 0], "d": [30, 1], "m": [-5, -12]})
    with pytest.warns(sae.SaeWarning, match="negative at row 1"):
        got = evaluate(data, sae.components("p", births="b", deaths="d", migration="m"))
    assert got["estimate"].to_list() == [1015, -3]


RNG = np.random.default_rng(0)
SIZES = RNG.uniform(1000, 5000, 12) * RNG.lognormal(0, 0.1, (3, 12))
REGION = pl.DataFrame(
    {
        f"{name}{time}": SIZES[time] * RNG.lognormal(0, 0.02, 12)
        for name in "pst"
        for time in range(3)
    }
)


@pytest.mark.parametrize(
    "method", ["ratio_correlation", "difference_correlation", "sample_regression"]
)
def test_population_regressions_against_least_squares(method):
    shares = {name: (REGION[name] / REGION[name].sum()).to_numpy() for name in REGION.columns}
    change = np.subtract if method == "difference_correlation" else np.divide
    past, present = (
        np.column_stack(
            [np.ones(12), *(change(shares[f"{s}{t}"], shares[f"{s}{t - 1}"]) for s in "st")]
        )
        for t in (1, 2)
    )
    symptoms = [{"census": f"{s}1", "current": f"{s}2"} for s in "st"]
    if method == "sample_regression":
        x, y = present[:8], (REGION["p2"].to_numpy() / 40_000 / shares["p1"])[:8]
        options = {"direct": pl.when(pl.int_range(12) < 8).then("p2"), "symptoms": symptoms}
    else:
        x, y = past, change(shares["p1"], shares["p0"])
        symptoms = [
            symptom | {"earlier": f"{s}0"} for symptom, s in zip(symptoms, "st", strict=True)
        ]
        options = {"earlier": "p0", "symptoms": symptoms}
    beta, (squares,), *_ = np.linalg.lstsq(x, y, rcond=None)
    variance = squares / (len(y) - 3) * (1 + np.diag(present @ np.linalg.inv(x.T @ x) @ present.T))
    start, scale = (shares["p1"], 1) if change is np.subtract else (0, shares["p1"])

    got = evaluate(REGION, sae.population_regression("p1", total=40_000, method=method, **options))
    np.testing.assert_allclose(
        got["estimate"], 40_000 * (start + scale * (present @ beta)), rtol=1e-10
    )
    np.testing.assert_allclose(got["mse"], (40_000 * scale) ** 2 * variance, rtol=1e-9)
    assert got["sampled"].sum() == (8 if "direct" in options else 0)


def test_population_regression_checks_its_input():
    symptoms = [{"earlier": "s0", "census": "s1", "current": "s2"}]
    with refused(sae.OptionError, "`earlier`", "needed"):
        sae.population_regression("p1", symptoms=symptoms, total=1)
    with refused(sae.OptionError, "`earlier`", "does not apply"):
        sae.population_regression("p1", symptoms=symptoms, total=1, method="sample_regression")
    expr = sae.population_regression("p1", earlier="p0", symptoms=symptoms, total=1)
    with refused(ComputeError, "`s1`", "positive"):
        evaluate(poke(REGION, "s1", 0), expr)
    dropping = sae.population_regression(
        "p1", earlier="p0", symptoms=symptoms, total=1, nulls="drop"
    )
    with pytest.warns(sae.SaeWarning, match="dropped 1 row.*whole `total`"):
        evaluate(poke(REGION, "s1", None), dropping)
    with refused(ComputeError, "too few areas", "`s2`"):
        evaluate(REGION.head(2), expr)


LABOUR = pl.read_csv(ROOT / "data" / "labour_table.csv")
CELLS = LABOUR.select("district", "status", "age", "census")
MARGINS = [
    {"by": ["status", "age"], "total": "status_age_total"},
    {"by": ["district"], "total": "district_total"},
]
FRAMES = [m | {"frame": LABOUR.select(*m["by"], m["total"]).unique().lazy()} for m in MARGINS]


def test_spree_from_frames_is_the_raking_of_the_joined_table():
    expected = CELLS.hstack(LABOUR.select(estimate=sae.rake("census", margins=MARGINS)))
    assert_same(sae.spree(CELLS, value="census", margins=FRAMES), expected)
    lazy = (
        CELLS.cast({"age": pl.Categorical}).lazy().pipe(sae.spree, value="census", margins=FRAMES)
    )
    assert_same(lazy.collect().cast({"age": pl.String}), expected)


def test_spree_names_groups_that_do_not_match():
    with refused(sae.DataError, "`district`", '"D001"', "census table lacks"):
        sae.spree(CELLS.filter(pl.col("district") != "D001"), value="census", margins=FRAMES)
    short = FRAMES[1] | {"frame": FRAMES[1]["frame"].filter(pl.col("district") != "D001")}
    with refused(sae.DataError, "`district`", '"D001"', "margin lacks"):
        sae.spree(CELLS, value="census", margins=[short])
    with refused(sae.DataError, "repeated"):
        sae.spree(CELLS, value="census", margins=[MARGINS[1] | {"frame": LABOUR}])


def generalised(census, truth, direct):
    area, category = np.indices(census.shape).reshape(2, -1)
    table = pl.DataFrame({"area": area, "category": category, "census": census.ravel()})
    table = table.with_columns(truth=truth.ravel(), direct=direct.ravel()).fill_nan(None)
    margins = [
        {"frame": table.group_by(by).agg(pl.sum("truth")), "by": by, "total": "truth"}
        for by in ["area", "category"]
    ]
    return sae.spree(table, value="census", margins=margins, direct="direct")


def test_generalised_spree_recovers_proportional_interactions():
    census = np.random.default_rng(1).lognormal(5, 0.7, (9, 3))
    truth = census**0.6 * np.arange(1, 10)[:, None] * [1, 2, 4]
    direct = truth * np.linspace(0.01, 0.1, 9)[:, None]
    direct[7:] = np.nan
    got = generalised(census, truth, direct)
    np.testing.assert_allclose(got["exponent"], 0.6, rtol=1e-7)
    np.testing.assert_allclose(got["estimate"], got["truth"], rtol=1e-7)
    with refused(sae.ModelError, "does not determine"):
        generalised(np.outer(range(1, 10), [1.0, 2, 3]), truth, direct)


def test_the_exponent_is_that_of_the_poisson_regression():
    rng = np.random.default_rng(2)
    census = rng.lognormal(5, 0.7, (9, 3))
    direct = rng.poisson(census**1.3 / 100).astype(float)
    area, category = np.indices(census.shape).reshape(2, -1)
    x = np.column_stack([np.log(census.ravel()) - 5, np.eye(9)[area], np.eye(3)[category, 1:]])
    y = direct.ravel()
    fit = minimize(
        lambda b: np.sum(np.exp(x @ b) - y * (x @ b)),
        np.zeros(12),
        jac=lambda b: x.T @ (np.exp(x @ b) - y),
        hess=lambda b: (x.T * np.exp(x @ b)) @ x,
        method="trust-exact",
        options={"gtol": 1e-9},
    )
    assert generalised(census, census, direct)["exponent"][0] == pytest.approx(fit.x[0], rel=1e-7)
