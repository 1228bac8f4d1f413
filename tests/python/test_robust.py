"""The estimators for outliers and informative samples, against their papers' formulas."""

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import ROOT, X, design, means_of, poke, quietly, refused, units

UNIT = {"y": "y", "x": X, "area": "area"}
AREAS = 30
SAMPLE, CENSUS = (
    frame.with_columns(pl.col("y") + 8 * (pl.col("k") > 3.8)) for frame in units(AREAS)
)
Y, XS, AREA = SAMPLE["y"].to_numpy(), design(SAMPLE), SAMPLE["area"].to_numpy()
SAME = AREA[:, None] == AREA
REST = [design(CENSUS.filter(~pl.col("in_sample"), area=i)) for i in range(AREAS)]
SIZES = means_of(CENSUS)["size"].to_numpy()


def psi(values, bound=1.345):
    return np.clip(values, -bound, bound)


def completed(beta, effects):
    """Each area's mean, where its unsampled units exceed the regression by its effect."""
    return [
        (Y[i == AREA].sum() + (REST[i] @ beta + effects[i]).sum()) / SIZES[i] for i in range(AREAS)
    ]


def parameters(fit):
    found = fit.parameters
    return fit.coefficients["estimate"].to_numpy(), found["area_variance"], found["unit_variance"]


@pytest.mark.parametrize("correction", [None, 3])
def test_the_robust_fit_solves_its_equations(correction):
    fit = sae.RobustNestedError.fit(SAMPLE, **UNIT, bias_correction=correction)
    beta, area, unit = parameters(fit)
    w, residuals = inv(area * SAME + unit * np.eye(len(Y))), Y - XS @ beta
    t, c = psi(residuals, 1.345 * (area + unit) ** 0.5), stats.norm.expect(lambda z: psi(z) ** 2)
    assert_allclose(XS.T @ w @ t, 0, atol=1e-6)
    for part in (SAME, np.eye(len(Y))):
        assert t @ w @ part @ w @ t == pytest.approx(c * np.trace(w @ part), rel=1e-6)

    def effect(own):
        def slope(v):
            return psi((own - v) / unit**0.5).sum() / unit**0.5 - psi(v / area**0.5) / area**0.5

        found = optimize.brentq(slope, -50, 50)
        if correction is None or len(own) == 0:
            return found
        scale = np.median(abs(own - found)) / 0.6745 if len(own) > 3 else unit**0.5
        return found + psi(own - found, correction * scale).mean()

    expected = completed(beta, [effect(residuals[i == AREA]) for i in range(AREAS)])
    assert_allclose(fit.predict(census=CENSUS, mse=None)["estimate"], expected, rtol=1e-5)


def quantile_line(q):
    """The coefficients, and the matrix that takes the response to them."""
    beta = np.linalg.lstsq(XS, Y)[0]
    for _ in range(300):
        r = Y - XS @ beta
        w = np.minimum(1, 1.345 * np.median(abs(r)) / 0.6745 / abs(r)) * np.where(r > 0, q, 1 - q)
        hat = inv(XS.T * w @ XS) @ XS.T * w
        beta = hat @ Y
    return beta, hat


def conditional_mse(i, weights, means, squares, rest_mean):
    """Chambers, Chandra and Tzavidis (2011), for a weighted sum of the whole sample."""
    own = i == AREA
    variance = (weights - own / SIZES[i]) ** 2 @ squares[0] + len(REST[i]) * squares[1] / SIZES[
        i
    ] ** 2
    return variance + (weights @ means - (means[own].sum() + rest_mean.sum()) / SIZES[i]) ** 2


@pytest.mark.parametrize("adjusted", [False, True])
def test_m_quantile_estimates_are_those_of_each_areas_own_line(adjusted):
    fit = sae.MQuantile.fit(SAMPLE, **UNIT, bias_adjusted=adjusted)
    orders = fit.diagnose().effects["order"].to_numpy()
    grid = np.array([0.001, 0.01, *np.arange(1, 50) / 50, 0.99, 0.999])
    betas, hats = map(np.array, zip(*map(quantile_line, grid), strict=True))
    values = np.sort(XS @ betas.T)
    of_units = np.array([np.interp(y, row, grid) for y, row in zip(Y, values, strict=True)])
    # Where lines cross, sorting them is not quite our rule.
    assert_allclose(orders, np.bincount(AREA, of_units) / np.bincount(AREA), atol=0.005)

    shares = np.transpose([np.interp(orders, grid, node) for node in np.eye(len(grid))])
    means = (XS * (shares @ betas)[AREA]).sum(1)
    n, squares, expected = SAME.sum(1), (Y - means) ** 2, np.zeros((len(orders), 2))
    typical = squares.sum() / (len(Y) - len(orders))
    squares = np.where(n > 1, squares * n / np.maximum(n - 1, 1), typical), typical
    for i, node in zip(*shares.nonzero(), strict=True):
        own, hat = i == AREA, hats[node]
        weights = own + REST[i].sum(0) @ hat
        if adjusted:
            weights += len(REST[i]) / own.sum() * (own - XS[own].sum(0) @ hat)
        weights /= SIZES[i]
        mse = conditional_mse(i, weights, means, squares, REST[i] @ (shares[i] @ betas))
        expected[i] += shares[i, node] * np.array([weights @ Y, mse])
    assert_allclose(
        fit.predict(census=CENSUS).filter("sampled")["estimate", "mse"], expected, rtol=1e-4
    )


def test_the_model_based_direct_estimator_has_the_weights_of_the_total():
    fit = sae.ModelBasedDirect.fit(SAMPLE, **UNIT)
    beta, area, unit = parameters(fit)
    w = inv(area * SAME + unit * np.eye(len(Y)))
    hat, between = inv(XS.T @ w @ XS) @ XS.T @ w, area * np.array([len(REST[i]) for i in AREA])
    total = 1 + np.vstack(REST).sum(0) @ hat + between @ w @ (np.eye(len(Y)) - XS @ hat)
    n, residuals = SAME.sum(1), Y - XS @ beta
    effects = SAME @ residuals / n
    squares = np.where(n > 1, (residuals - effects) ** 2 * n / np.maximum(n - 1, 1), unit)
    expected = []
    for i in np.unique(AREA):
        weights, rest = (
            total * (i == AREA) / total[i == AREA].sum(),
            REST[i] @ beta + effects[i == AREA][0],
        )
        expected.append(
            [weights @ Y, conditional_mse(i, weights, XS @ beta + effects, (squares, unit), rest)]
        )
    with quietly():
        assert_allclose(fit.predict(census=CENSUS).filter("sampled")["estimate", "mse"], expected)
    with refused(sae.OptionError, "`size`"):
        fit.predict(means=means_of(CENSUS))


def test_an_informative_sample_is_corrected_by_its_weights():
    weight = (pl.col("y") / 10 - pl.col("x1") / 5).exp() * (1 + pl.col("area") % 3)
    sample = SAMPLE.with_columns(w=weight, of_area=1 + (pl.mean("y").over("area") / 9).exp())
    fit = sae.InformativeNestedError.fit(sample, **UNIT, weight="w", area_weight="of_area")
    assert fit.parameters["weight_slope"] == pytest.approx(0.1)
    (beta, area, unit), n = parameters(fit), np.bincount(AREA)
    effects = np.bincount(AREA, Y - XS @ beta) / (n + unit / area)
    others = np.bincount(AREA, sample["of_area"]) / n - 1
    effects = np.append(effects, [effects @ others / others.sum()] * 2) + 0.1 * unit
    assert_allclose(fit.predict(census=CENSUS, mse=None)["estimate"], completed(beta, effects))
    tests = fit.diagnose().statistics.filter(pl.col("statistic").str.starts_with("informative"))
    assert (tests["p_value"] < 0.01).to_list() == [True, True]


def test_what_these_estimators_refuse():
    for kind, word, model, data, options in [
        (sae.OptionError, "`weight`", sae.InformativeNestedError, SAMPLE, {}),
        (sae.DataError, "varies within", sae.InformativeNestedError, SAMPLE, {"area_weight": "k"}),
        (sae.DataError, "`k`", sae.InformativeNestedError, poke(SAMPLE, "k", 0), {"weight": "k"}),
        (sae.OptionError, "`huber`", sae.RobustNestedError, SAMPLE, {"huber": 0}),
        (
            sae.ModelError,
            "same response",
            sae.MQuantile,
            SAMPLE.with_columns(pl.col("y").clip(11)),
            {},
        ),
        (sae.ModelError, "one line", sae.MQuantile, SAMPLE.with_columns(y=1 + pl.col("x1")), {}),
    ]:
        with refused(kind, word):
            model.fit(data, **UNIT, **options)
    with refused(sae.OptionError, "`mse`"):
        sae.MQuantile.fit(SAMPLE, **UNIT).predict(census=CENSUS, mse="bootstrap")


@pytest.mark.parametrize("model", [sae.RobustNestedError, sae.MQuantile, sae.ModelBasedDirect])
def test_a_response_near_a_billion_loses_only_its_rounding(model):
    with quietly():
        near, far = (
            model.fit(SAMPLE.with_columns(pl.col("y") + c), **UNIT).predict(census=CENSUS)
            for c in (0, 1e9)
        )
    assert_allclose(far["estimate"] - 1e9, near["estimate"], atol=1e-4)
    assert_allclose(far["mse"], near["mse"], rtol=1e-3)


def test_weights_that_the_covariates_settle_are_not_informative():
    sample = SAMPLE.with_columns(
        w=pl.col("zone").replace_strict({"coast": 44.2, "hill": 15.1, "plain": 20.4})
    )
    fit = sae.InformativeNestedError.fit(sample, **UNIT, weight="w")
    assert fit.parameters["weight_slope"] == 0
    assert fit.diagnose().statistics.filter(statistic="informative_units")["p_value"].item() == 1


def test_the_robust_equations_settle_where_the_area_variance_swings():
    sample, census = (
        pl.read_csv(ROOT / "data" / f"{n}.csv") for n in ("schools_stratified", "schools")
    )
    fit = sae.RobustNestedError.fit(sample, y="api00", x="meals", area="county")
    assert fit.predict(census=census, replicates=1000)["mse"].is_finite().all()
