"""Transforms, the further fitting methods, and the further MSE formulas of Fay-Herriot."""

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from dense import Model
from scipy import optimize, special, stats
from support import ROOT, X, areas, assert_same, design, poke, quietly, refused

DATA = areas()
SAMPLED = DATA.drop_nulls("y")
Y, PSI, Z = SAMPLED["y"].to_numpy(), SAMPLED["variance"].to_numpy(), design(SAMPLED)
DENSE = Model(Y, Z, np.diag(PSI), [np.eye(len(Y))])
RATES = DATA.with_columns(
    y=(pl.col("y") / 2 - 6).tanh() / 2.2 + 0.5, variance=pl.col("variance") / 90
)


def fit(data=DATA, **options):
    return sae.FayHerriot.fit(
        data, **{"y": "y", "variance": "variance", "x": X, "area": "area"} | options
    )


def parameters(fitted):
    return fitted.parameters["area_variance"], fitted.coefficients["estimate"].to_numpy()


TRANSFORMS = {
    "log": (np.log, np.exp, lambda y: 1 / y),
    "logit": (special.logit, special.expit, lambda y: 1 / (y - y * y)),
    "arcsine": (
        lambda y: np.arcsin(y**0.5),
        lambda t: np.sin(t) ** 2,
        lambda y: (4 * y * (1 - y)) ** -0.5,
    ),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_transform_gives_the_conditional_mean(transform):
    (forward, inverse, slope), y = TRANSFORMS[transform], RATES["y"].to_numpy()
    scaled = RATES.with_columns(y=forward(y), variance=pl.col("variance") * slope(y) ** 2).fill_nan(
        None
    )
    plain, fitted = fit(scaled), fit(RATES, transform=transform)
    assert_same(fitted.coefficients, plain.coefficients)
    on_scale, got = plain.predict(), fitted.predict()
    variances = plain.parameters["area_variance"] * (1 - on_scale["shrinkage"].to_numpy())
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    centres = on_scale["estimate"].to_numpy()
    centres = centres.clip(0, np.pi / 2) if transform == "arcsine" else centres
    values = inverse(centres[:, None] + np.sqrt(variances)[:, None] * nodes)
    means = values @ weights / weights.sum()
    spreads = (values - means[:, None]) ** 2 @ weights / weights.sum()
    np.testing.assert_allclose(got["estimate"], means, rtol=1e-10)
    np.testing.assert_allclose(got["mse"], spreads / variances * on_scale["mse"], rtol=1e-9)
    ends = on_scale["lower", "upper"].to_numpy()
    ends = ends.clip(0, np.pi / 2) if transform == "arcsine" else ends
    np.testing.assert_allclose(got["lower", "upper"], inverse(ends), atol=1e-12)
    assert_same(got["direct"].to_frame(), RATES.select(direct="y"), 0)


def test_rates_of_zero_and_one():
    data = poke(poke(RATES, "y", 0.0), "y", 1.0, [2]).with_columns(n=30)
    got = fit(data, transform="arcsine", variance=None, effective_n="n").predict()
    assert 0 <= got["lower"].min() < got["estimate"].min()
    assert got["estimate"].max() < got["upper"].max() <= 1
    for transform, words in [
        ("log", ["1 value", "at 1,", "arcsine"]),
        ("logit", ["2 values", "at 1, 2,", "arcsine"]),
        ("arcsine", ["2 values", "`effective_n`"]),
    ]:
        with refused(sae.DataError, "`y`", *words):
            fit(poke(data, "variance", 0.0), transform=transform)
    ignored = fit(poke(data, "variance", 0.0), transform="log", unusable_variance="unsampled")
    assert not ignored.predict()["sampled"][1]


ADJUSTMENTS = {
    "adjusted_reml": np.log,
    "yoshimori_lahiri": lambda a: np.log(np.arctan(np.sum(a / (a + PSI)))) / len(PSI),
}


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("method", ADJUSTMENTS)
def test_adjusted_reml_maximises_its_likelihood_and_stays_positive(method, flat):
    y = Z[:, 1] + np.sin(np.arange(len(Y))) / 9 if flat else Y
    model = Model(y, Z, DENSE.fixed, DENSE.parts)
    best = optimize.minimize_scalar(
        lambda t: -model.log_likelihood([np.exp(t)], True) - ADJUSTMENTS[method](np.exp(t)),
        bounds=(-12, 3),
        options={"xatol": 1e-9},
    )
    fitted = fit(SAMPLED.with_columns(y=y), method=method)
    assert fitted.parameters["area_variance"] == pytest.approx(np.exp(best.x), rel=1e-5)
    assert not fitted.on_boundary


def test_the_mse_of_adjusted_reml_is_the_formula_unless_that_is_negative():
    theta = np.array([fit(method="adjusted_reml").parameters["area_variance"]])
    error = DENSE.likelihood_error(theta, True)[0], 2 / theta / np.sum((theta + PSI) ** -2)
    expected = [
        DENSE.predict(theta, error, z, unit)[1] for z, unit in zip(Z, np.eye(len(Y)), strict=True)
    ]
    got = fit(SAMPLED, method="adjusted_reml").predict()
    np.testing.assert_allclose(got["mse"], expected)
    assert not got["mse_fallback"].any()

    # Here the formula is negative in every area, and emdi reports it so.
    districts = pl.read_csv(ROOT / "data" / "districts.csv").sort("district")
    fitted = fit(districts, y="direct_flat", area="district", method="adjusted_reml")
    with pytest.warns(sae.SaeWarning, match="negative.*`mse_fallback`.*D001.* 67 more"):
        got = fitted.predict()
    a, psi, z = (
        fitted.parameters["area_variance"],
        districts["variance"].to_numpy(),
        design(districts),
    )
    w = 1 / (a + psi)
    g2 = (psi * w) ** 2 * (z @ np.linalg.inv(z.T * w @ z) * z).sum(1)
    g3, bias = psi**2 * w**3 * 2 / (w @ w), (psi * w) ** 2 * 2 / a / (w @ w)
    formula = a * psi * w + g2 + 2 * g3 - bias
    assert formula[0] == pytest.approx(-0.10407603512, rel=1e-5)
    np.testing.assert_allclose(got["mse"], g2 + g3)
    assert got["mse_fallback"].all()


def test_limited_translation():
    free, got = fit(SAMPLED).predict(), fit(SAMPLED, limit=0.5).predict()
    expected = free["estimate"].to_numpy().clip(Y - PSI**0.5 / 2, Y + PSI**0.5 / 2)
    np.testing.assert_allclose(got["estimate"], expected)
    np.testing.assert_allclose(got["mse"], free["mse"] + (free["estimate"] - expected) ** 2)
    assert 3 < (got["estimate"] != free["estimate"]).sum() < 24


def test_the_predictor_of_ghosh_maiti_and_roy():
    a, beta = parameters(fit())
    sd = np.sqrt(a + PSI - (Z @ DENSE.gls([a])[1] * Z).sum(1))
    expected = Y - PSI / (a + PSI) * sd * ((Y - Z @ beta) / sd).clip(-1, 1)
    np.testing.assert_allclose(fit(SAMPLED, huber=1).predict()["estimate"], expected)


@pytest.mark.parametrize("huber", [None, 0.8])
def test_the_robust_fit_solves_the_equations_of_sinha_and_rao(huber):
    y, bound = Y + 15 * np.isin(range(len(Y)), [2, 5]) - 9 * (max(PSI) == PSI), huber or 1.345
    fitted = fit(SAMPLED.with_columns(y=y), method="sinha_rao", huber=huber)
    (a, beta), h = parameters(fitted), lambda r: np.clip(r, -bound, bound)
    v, residuals = a + PSI, y - Z @ beta
    c = stats.norm.expect(lambda r: h(r) ** 2, lb=-9, ub=9, points=[-bound, bound])
    np.testing.assert_allclose(Z.T @ (h(residuals / v**0.5) / v**0.5), 0, atol=1e-8)
    assert np.sum((h(residuals / v**0.5) ** 2 - c) / v) == pytest.approx(0, abs=1e-8)
    u = fitted.predict(mse=None)["estimate"].to_numpy() - Z @ beta
    np.testing.assert_allclose(h((residuals - u) / PSI**0.5) / PSI**0.5, h(u / a**0.5) / a**0.5)
    assert a < fit(SAMPLED.with_columns(y=y)).parameters["area_variance"] / 3


def test_a_robust_effect_is_bounded_where_the_sampling_error_is_the_larger():
    data = poke(poke(SAMPLED, "y", 200.0), "variance", 400.0)
    fitted = fit(data, method="sinha_rao")
    estimate, synthetic = fitted.predict(mse=None)["estimate", "synthetic"].row(1)
    assert estimate - synthetic == pytest.approx(1.345 * parameters(fitted)[0] / 20)


def test_the_observed_best_predictor_makes_the_observed_risk_least():
    def risk(point):
        pull = PSI / (point[0] ** 2 + PSI)
        return np.sum((pull * (Y - Z @ point[1:])) ** 2 + 2 * point[0] ** 2 * pull)

    best = optimize.minimize(risk, np.ones(6), method="BFGS", jac="cs", tol=1e-10).x
    a, beta = parameters(fit(method="observed_best"))
    np.testing.assert_allclose([a, *beta], [best[0] ** 2, *best[1:]], rtol=1e-5)


def test_measurement_error_solves_the_equations_of_ybarra_and_lohr():
    data = DATA.with_columns(e1=pl.col("variance") / 9, e2=pl.col("area") / 99)
    fitted = fit(data, x_mse={"x2": "e2", "x1": "e1"})
    (a, beta), errors = parameters(fitted), np.pad(data["e1", "e2"].to_numpy(), [(0, 0), (1, 2)])
    prior, residuals = a + errors @ beta**2, Y - Z @ beta
    w = 1 / (prior[:-3] + PSI)
    np.testing.assert_allclose(w @ (Z * residuals[:, None] + errors[:-3] * beta), 0, atol=1e-8)
    assert a == pytest.approx(np.sum(residuals**2 - PSI - prior[:-3] + a) / (len(Y) - 5))
    assert fitted.log_likelihood == pytest.approx(stats.norm.logpdf(residuals, 0, w**-0.5).sum())
    got = fitted.predict()
    np.testing.assert_allclose(got["estimate"][:-3], Y - PSI * w * residuals)
    assert_same(got, fitted.predict(mse="jackknife"))
    with refused(sae.ModelError, "`x_mse`", "all the variation"):
        fit(data.with_columns(e1=5.0), x_mse={"x1": "e1"})


def test_area_specific_and_estimated_variance_terms():
    (a, beta), usual = parameters(fit()), fit(SAMPLED).predict()["mse"].to_numpy()
    g3 = PSI**2 / (a + PSI) ** 3 * 2 / np.sum((a + PSI) ** -2)
    change = g3 * (Y - Z @ beta) ** 2 / (a + PSI) - g3
    np.testing.assert_allclose(
        fit(SAMPLED).predict(mse="fully_area_specific")["mse"], usual + 2 * change
    )
    got = fit(SAMPLED.with_columns(df=pl.col("x2") + 2), variance_df="df").predict()
    delta = 2 * PSI**2 / (SAMPLED["x2"].to_numpy() + 2)
    np.testing.assert_allclose(got["mse"], usual + 2 * delta * a**2 / (a + PSI) ** 3)


@pytest.mark.parametrize("method", ["reml", "ml", "fay_herriot", "prasad_rao", *ADJUSTMENTS])
def test_the_design_mse_is_stein_s_estimate(method):
    def moves(y):
        return (
            fit(SAMPLED.with_columns(y=y), method=method).predict(mse=None)["estimate"].to_numpy()
            - y
        )

    steps = np.eye(len(Y)) * 1e-4
    slopes = np.diag([(moves(Y + step) - moves(Y - step)) / 2e-4 for step in steps])
    expected, fitted = PSI + 2 * PSI * slopes + moves(Y) ** 2, fit(method=method)
    with pytest.warns(sae.SaeWarning, match="mse_fallback"):
        got = fitted.predict(mse="design")
    fallback = np.append(expected < 0, [True] * 3)
    assert got["mse_fallback"].to_list() == fallback.tolist()
    expected = np.where(fallback, fitted.predict()["mse"], np.append(expected, [0] * 3))
    np.testing.assert_allclose(got["mse"], expected, rtol=1e-5)


@pytest.mark.parametrize("weight", [pl.col("area") + 5, 1 / pl.col("variance")])
def test_the_augmented_model_benchmarks_itself(weight):
    data = DATA.with_columns(w=weight)
    got = fit(data, self_benchmark="w").predict()
    assert got["estimate"][:-3].dot(data["w"][:-3]) == pytest.approx(
        data["y"].dot(data["w"]), rel=1e-12
    )
    assert got["estimate"].null_count() == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"variance": None}, ["`variance`", "needed"]),
        ({"effective_n": "x2"}, ["`effective_n`", "arcsine"]),
        ({"effective_n": "x2", "transform": "arcsine"}, ["together with `variance`"]),
        ({"limit": 0}, ["`limit`", "positive"]),
        ({"huber": -1}, ["`huber`", "positive"]),
        ({"x_mse": {"zone": "variance"}}, ["`zone` is not a numeric column"]),
        ({"x_mse": "variance"}, ["mapping"]),
        ({"x_mse": {"x1": "variance"}, "method": "ml"}, ["`method`", "`x_mse`"]),
        ({"self_benchmark": "x2", "limit": 1}, ["`self_benchmark`", "plain EBLUP"]),
    ],
)
def test_options_that_cannot_go_together(options, words):
    with refused(sae.OptionError, *words):
        fit(**options)


@pytest.mark.parametrize(
    ("options", "mse"),
    [({"method": "sinha_rao"}, "analytic"), ({"limit": 1}, "design"), ({}, "wild")],
)
def test_an_mse_that_does_not_apply(options, mse):
    with quietly(), refused(sae.OptionError, "`mse`", f'"{mse}" does not apply', "; use"):
        fit(**options).predict(mse=mse)


def test_the_expression_has_the_class_s_options():
    model = {"variance": "variance", "x": X, "transform": "logit", "limit": 2, "variance_df": "df"}
    predict = {"mse": "double_bootstrap", "interval": "bootstrap", "replicates": 40, "seed": 3}
    data = RATES.with_columns(pl.col("variance") / 9, df=9)
    model["x_mse"] = {"x1": "variance"}
    got = data.select(sae.fay_herriot("y", **model, **predict).struct.unnest())
    assert_same(got, fit(data, **model).predict(**predict)[got.columns])
