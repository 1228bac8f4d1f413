import dense
import numpy as np
import polars as pl
import polars.selectors as cs
import polars_sae as sae
import pytest
from scipy.optimize import brentq
from scipy.stats import norm
from support import X, areas, assert_same, design, poke, quietly, refused

METHODS = ["reml", "ml", "fay_herriot", "prasad_rao"]


def fit(data, **options):
    return sae.FayHerriot.fit(
        data, **{"y": "y", "variance": "variance", "x": X, "area": "area"} | options
    )


def dense_model(data, x=None):
    sample = data.drop_nulls("y")
    x = design(sample) if x is None else x
    return dense.Model(sample["y"].to_numpy(), x, np.diag(sample["variance"]), [np.eye(len(x))])


def dense_estimate(model, method):
    m, p = model.x.shape
    noise = np.diag(model.fixed)
    if method in ("reml", "ml"):
        theta = model.maximise(method == "reml")
        return theta, model.likelihood_error(theta, method == "reml")
    if method == "prasad_rao":
        theta, _ = model.quadratic_estimates([dense.residual_maker(model.x, np.ones(m))])
        return theta, (np.array([[2 * np.sum((theta + noise) ** 2) / m**2]]), np.zeros(1))
    a = brentq(lambda a: model.y @ model.gls([a])[3] @ model.y - (m - p), 1e-3, 100, xtol=1e-14)
    first, second = np.sum(1 / (a + noise)), np.sum(1 / (a + noise) ** 2)
    bias = 2 * (m * second - first**2) / first**3
    return np.array([a]), (np.array([[2 * m / first**2]]), np.array([bias]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("exact", [[], [4, 11]], ids=["plain", "exact"])
def test_against_dense_formulas(method, exact):
    data = poke(areas(), "variance", 0.0, exact)
    model = dense_model(data)
    theta, error = dense_estimate(model, method)
    indicators = np.eye(data.height)[:, : len(model.y)]
    expected = [
        model.predict(theta, error, *area) for area in zip(design(data), indicators, strict=True)
    ]

    got = fit(data, method=method, unusable_variance="exact")
    assert got.parameters == {"area_variance": pytest.approx(theta[0], rel=1e-9)}
    assert got.log_likelihood == pytest.approx(model.log_likelihood(theta, method == "reml"))
    result = got.predict()
    np.testing.assert_allclose(result.select("estimate", "mse"), expected, rtol=1e-8, atol=1e-12)
    _, cov, beta, _ = model.gls(theta)
    z = beta / np.sqrt(np.diag(cov))
    table = np.column_stack([beta, beta / z, z, 2 * norm.sf(abs(z))])
    np.testing.assert_allclose(got.coefficients.drop("term"), table, rtol=1e-6)
    np.testing.assert_allclose(result["synthetic"], design(data) @ beta, rtol=1e-9)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_maximum_is_global(method):
    """Precise areas that agree and imprecise ones that do not give the likelihood two peaks."""
    grid = np.concatenate([[0], np.geomspace(1e-5, 1e5, 200)])
    winners = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        variance = np.repeat([0.01, 30], [6, 4])
        y = rng.normal(0, np.repeat([0.12, 27], [6, 4]))
        data = pl.DataFrame({"area": range(10), "y": y, "variance": variance})
        model = dense_model(data, np.ones((10, 1)))
        curve = np.array([model.log_likelihood([a], method == "reml") for a in grid])
        with quietly():
            got = fit(data, x=[], method=method)
        assert got.log_likelihood >= curve.max() - 1e-9
        padded = np.pad(curve, 1, constant_values=-np.inf)
        if ((curve > padded[:-2]) & (curve > padded[2:])).sum() > 1:
            winners.append(got.parameters["area_variance"])
    assert 0 in winners
    assert any(0 < winner < 1 for winner in winners)
    assert max(winners) > 50


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("variance", [0.0, 1e-12, 1e-40])
def test_with_no_sampling_error_it_is_least_squares(method, variance):
    data = areas().with_columns(variance=variance)
    model = dense_model(data)
    squares = np.linalg.lstsq(model.x, model.y, rcond=None)[1][0]
    got = fit(data, method=method, unusable_variance="exact").parameters["area_variance"]
    assert got == pytest.approx(squares / (27 if method == "ml" else 22), rel=1e-9)


def test_a_model_large_enough_for_threads_solves_the_score_equation():
    data = areas(40_000).drop_nulls()
    a = fit(data).parameters["area_variance"]
    x, y, w = design(data), data["y"].to_numpy(), 1 / (a + data["variance"].to_numpy())
    cov = np.linalg.inv((x.T * w) @ x)
    residuals = y - x @ cov @ (x.T * w) @ y
    trace = w.sum() - np.trace(cov @ (x.T * w**2) @ x)
    assert np.sum((w * residuals) ** 2) == pytest.approx(trace, rel=1e-10)


@pytest.mark.parametrize("value", [0.0, 1e-33, None, np.nan])
def test_unusable_variances(value):
    data = poke(areas(), "variance", value, [4, 11])
    with refused(sae.DataError, "`variance`", "4, 11", "Smooth", '"unsampled"', '"exact"'):
        fit(data, nulls="drop")

    ignored = fit(data, unusable_variance="unsampled").predict()
    assert_same(
        ignored.drop("direct"), fit(poke(data, "y", None, [4, 11])).predict().drop("direct")
    )
    exact = fit(data, unusable_variance="exact").predict()[[4, 11]]
    assert exact.select("estimate", "mse").rows() == [(y, 0) for y in data["y"][[4, 11]]]


@pytest.mark.parametrize("method", ["reml", "fay_herriot", "prasad_rao"])
@pytest.mark.parametrize("tiny", [0.0, 1e-33])
def test_an_exact_area_on_the_boundary_pins_the_regression(method, tiny):
    y, variance = [5.0, 5.1, 4.8, 5.2, 4.95], [tiny, 1, 1, 1, 1]
    data = pl.DataFrame({"area": range(5), "y": y, "variance": variance})
    with pytest.warns(sae.SaeWarning):
        got = fit(data, x=[], method=method, unusable_variance="exact")
    assert got.parameters["area_variance"] == 0
    np.testing.assert_allclose(got.predict(mse=None)["estimate"], 5.0, rtol=1e-9)


def test_a_likelihood_without_a_maximum_is_an_error():
    data = pl.DataFrame({"area": range(8), "y": [0.0] * 5 + [0.02, 0.01, 0.03]})
    data = data.with_columns(variance=pl.col("y") / 20)
    with refused(sae.ConvergenceError, "keeps rising", "Smooth"):
        fit(data, x=[], unusable_variance="exact")


def test_the_mse_of_the_moment_method_stays_positive_on_the_boundary():
    """Here the bias correction exceeds all the other terms for the imprecise areas."""
    variance = [0.001] + [5.0] * 29
    data = pl.DataFrame({"area": range(30), "y": np.cos(np.arange(30)), "variance": variance})
    with pytest.warns(sae.SaeWarning):
        result = fit(data, x=[], method="fay_herriot").predict()
    assert (result["mse"] >= 1 / np.sum(1 / np.array(variance))).all()


def test_impossible_input_is_named():
    with refused(sae.DataError, "`variance`", "1 negative", "at 7"):
        fit(poke(areas(), "variance", -1.0, [7]))
    with refused(sae.DataError, "`area`", "1 repeated area", ": 3"):
        fit(poke(areas(), "area", 3, [7]))
    with refused(sae.DataError, "`zone`", '"fen"', "unsampled"):
        fit(poke(areas(), "zone", "fen", [29]))
    with refused(sae.DataError, "`y`", "fill_nan(None)"):
        fit(poke(areas(), "y", np.nan))
    with refused(sae.DataError, "`x1`", "whole"):
        fit(areas(), n="x1")
    with refused(sae.ModelError, "too few areas", "5 sampled", "`zone[plain]`"):
        fit(areas(8))
    with refused(sae.ColumnError, "`mse`", "rename"):
        fit(areas().rename({"area": "mse"}), area="mse").predict()


def test_over_fits_each_group_and_keeps_the_order():
    years = [areas(seed=year).with_columns(year=year) for year in range(3)]
    panel = pl.concat(years).sample(fraction=1, shuffle=True, seed=0).rename({"y": "direct"})
    expr = sae.fay_herriot("direct", variance="variance", x=X)
    expected = pl.concat(fit(year).predict().with_columns(year["year"]) for year in years)
    expected = panel.select("year", "area").join(
        expected, on=["year", "area"], maintain_order="left"
    )

    for engine in ["in-memory", "streaming"]:
        got = panel.lazy().with_columns(fh=expr.over("year")).unnest("fh").collect(engine=engine)
        assert_same(got.select(expected.columns), expected)
    grouped = panel.group_by("year").agg("area", expr).explode("area", "fay_herriot")
    assert_same(
        grouped.unnest("fay_herriot").sort("year", "area"),
        expected.drop("direct").sort("year", "area"),
    )


def test_inputs_may_be_expressions_selectors_and_literals():
    data = areas()
    expr = sae.fay_herriot(pl.col("y") * 2, variance=pl.lit(0.5), x=[cs.starts_with("x"), "zone"])
    expected = fit(data.with_columns(pl.col("y") * 2, variance=0.5)).predict()
    assert_same(data.select(expr).unnest("fay_herriot"), expected.drop("area", "direct"))
    with refused(pl.exceptions.ComputeError, "`x1`", "`x2`", "one column"):
        data.select(sae.fay_herriot(cs.starts_with("x"), variance="variance"))


def test_a_later_filter_does_not_change_the_fit():
    query = areas().lazy().with_columns(sae.fay_herriot("y", variance="variance", x=X))
    assert_same(query.filter(pl.col("area") < 9).collect(), query.collect().head(9))
    assert_same(query.head(9).collect(), query.collect().head(9))
