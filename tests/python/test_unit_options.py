"""Survey weights, subareas and modelled variances in the nested-error model."""

import dense
import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from incomes import MODEL, by_area, conditional, design, effect_covariance, fit, population
from scipy.stats import norm
from support import assert_same, poke, quietly, refused

SAMPLE, CENSUS = population(income=lambda t: 3 + t)
Y, X = SAMPLE["income"].to_numpy(), design(SAMPLE)


def plain(sample=SAMPLE, **options):
    return sae.NestedError.fit(sample, **MODEL | options)


def means(*keys, census=CENSUS):
    hill = (pl.col("zone") == "hill").mean().alias("zone[hill]")
    return census.group_by(keys).agg(pl.mean("x"), hill, size=pl.len()).sort(keys)


def rows_of(frame):
    return np.column_stack([np.ones(frame.height), frame["x"], frame["zone[hill]"]])


@pytest.mark.parametrize("scale", [None, "k"])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_two_fold_fit_equals_the_dense_one(method, scale):
    levels = [{"area_variance": 1}, {"area_variance": 0, "subarea_variance": 1}]
    parts = [effect_covariance(level, SAMPLE, SAMPLE) for level in levels]
    parts.append(np.diag(SAMPLE["k"].to_numpy() ** bool(scale)))
    model, restricted = dense.Model(Y, X, 0 * parts[0], parts), method == "reml"
    theta = model.maximise(restricted)
    _, covariance, beta, _ = model.gls(theta)
    fitted = plain(subarea="village", method=method, variance_scale=scale)
    np.testing.assert_allclose(list(fitted.parameters.values()), theta, rtol=1e-5)
    np.testing.assert_allclose(fitted.coefficients["estimate"], beta, rtol=1e-6)
    np.testing.assert_allclose(
        fitted.coefficients["std_error"] ** 2, np.diag(covariance), rtol=1e-5
    )
    assert fitted.log_likelihood == pytest.approx(model.log_likelihood(theta, restricted))


def test_two_fold_means_of_areas_and_subareas():
    fitted = plain(subarea="village")
    expected, _ = conditional(fitted, SAMPLE, CENSUS)
    units = CENSUS.with_columns(model=expected).join(SAMPLE["id", "income"], on="id", how="left")
    units = units.with_columns(best=pl.coalesce("income", "model"))
    subareas = (
        units.group_by("area", "village").agg(pl.mean("model", "best")).sort("area", "village")
    )
    for options, expected in [
        ({"census": CENSUS}, by_area(units, units["best"].to_numpy())),
        ({"means": means("area", "village")}, subareas["model"]),
        ({"means": means("area", "village"), "size": "size"}, subareas["best"]),
    ]:
        np.testing.assert_allclose(fitted.predict(**options, mse=None)["estimate"], expected)

    # An area's model mean is that of a subarea of it that has no sample.
    elsewhere, _ = conditional(fitted, SAMPLE, CENSUS.with_columns(village=9))
    got = fitted.predict(means=means("area"))
    np.testing.assert_allclose(got["estimate"], by_area(CENSUS, elsewhere))
    assert got["n"].to_list() == [*SAMPLE["area"].unique_counts(), 0]
    with refused(sae.OptionError, "`size`", "each subarea"):
        fitted.predict(means=means("area"), size="size")


@pytest.mark.parametrize(
    ("village", "reason"),
    [(pl.col("area"), "two sampled subareas"), (pl.col("id"), "two sampled units")],
)
def test_subareas_that_are_areas_or_units_are_refused(village, reason):
    with refused(sae.ModelError, "subarea variance", reason):
        plain(SAMPLE.with_columns(village=village), subarea="village")


def test_a_subarea_variance_of_zero_warns_and_gives_the_one_fold_fit():
    income = pl.col("income")
    level = income - income.mean().over("area", "village") + income.mean().over("area")
    sample = SAMPLE.with_columns(level)
    with pytest.warns(sae.SaeWarning, match="subarea variance is estimated at zero"):
        fitted = plain(sample, subarea="village", x=())
    assert fitted.on_boundary
    assert fitted.parameters == pytest.approx(
        plain(sample, x=()).parameters | {"subarea_variance": 0}
    )


def you_rao(fitted, keys, scales):
    """The coefficients, their covariance, and the matrix from residuals to groups' effects."""
    parameters, w = fitted.parameters, SAMPLE["w"].to_numpy() / scales
    groups = SAMPLE.unique(keys, maintain_order=True)
    member = np.all([groups[key].to_numpy()[:, None] == SAMPLE[key].to_numpy() for key in keys], 0)
    average = member * w / (member @ w)[:, None]
    v = effect_covariance(parameters, SAMPLE, SAMPLE) + parameters["unit_variance"] * np.diag(
        scales
    )
    between = effect_covariance(parameters, groups, groups)
    effects = between @ np.linalg.solve(average @ v @ average.T, average)
    equations = (X.T * w) @ (np.eye(len(Y)) - member.T @ effects)
    solution = np.linalg.solve(equations @ X, equations)
    return solution @ Y, solution @ v @ solution.T, effects


@pytest.mark.parametrize("scale", [None, "k"])
@pytest.mark.parametrize("keys", [["area"], ["area", "village"]])
def test_the_pseudo_eblup_equals_the_dense_one(keys, scale):
    fitted = plain(weight="w", subarea=keys[1:], variance_scale=scale)
    beta, covariance, effects = you_rao(fitted, keys, SAMPLE["k"].to_numpy() ** bool(scale))
    np.testing.assert_allclose(fitted.coefficients["estimate"], beta)
    np.testing.assert_allclose(fitted.coefficients["std_error"] ** 2, np.diag(covariance))
    assert fitted.parameters == pytest.approx(
        plain(subarea=keys[1:], variance_scale=scale).parameters
    )
    sampled = means(*keys).join(SAMPLE, on=keys, how="semi").sort(keys)
    got = fitted.predict(means=sampled, mse=None)["estimate"]
    np.testing.assert_allclose(got, rows_of(sampled) @ beta + effects @ (Y - X @ beta))


def test_the_pseudo_eblup_has_the_mse_of_you_and_rao():
    fitted, sampled = plain(weight="w"), means("area")[:-1]
    (_, covariance, effects), theta = you_rao(fitted, ["area"], np.ones(len(Y))), fitted.parameters
    area, unit = theta["area_variance"], theta["unit_variance"]
    parts = [effect_covariance({"area_variance": 1}, SAMPLE, SAMPLE), np.eye(len(Y))]
    error, _ = dense.Model(Y, X, 0 * parts[0], parts).likelihood_error([area, unit], True)
    gamma, d = effects.sum(1), rows_of(sampled) - effects @ X
    h = np.array([unit, -area]) @ error @ [unit, -area]
    g3 = gamma * (1 - gamma) ** 2 * h / unit**2 / area
    expected = (1 - gamma) * area + ((d @ covariance) * d).sum(1) + 2 * g3
    np.testing.assert_allclose(fitted.predict(means=sampled)["mse"], expected)


def test_the_pseudo_eblup_benchmarks_itself_to_the_regression_estimator():
    sample = SAMPLE.with_columns(w=60 * pl.col("w") / pl.sum("w").over("area"))
    fitted, known, w = plain(sample, weight="w"), means("area")[:-1], sample["w"].to_numpy()
    beta = fitted.coefficients["estimate"].to_numpy()
    regression = w @ Y + (60 * rows_of(known).sum(0) - w @ X) @ beta
    assert 60 * fitted.predict(means=known)["estimate"].sum() == pytest.approx(
        regression, rel=1e-12
    )
    assert 60 * plain().predict(means=known)["estimate"].sum() != pytest.approx(
        regression, rel=1e-4
    )


@pytest.mark.parametrize("options", [{}, {"variance_scale": "k"}, {"subarea": "village"}])
def test_equal_weights_change_nothing(options):
    sample, mse = SAMPLE.with_columns(w=7.0), None if "subarea" in options else "analytic"
    got, expected = (plain(sample, weight=w, **options) for w in ["w", None])
    assert_same(got.predict(census=CENSUS, mse=mse), expected.predict(census=CENSUS, mse=mse), 1e-8)


def test_pseudo_eb_conditions_on_the_weighted_means():
    fitted = plain(weight="w")
    beta, _, effects = you_rao(fitted, ["area"], np.ones(len(Y)))
    area, theta = CENSUS["area"].to_numpy(), fitted.parameters
    mean = design(CENSUS) @ beta + np.append(effects @ (Y - X @ beta), 0)[area]
    variance = theta["area_variance"] * (1 - np.append(effects.sum(1), 0)[area])
    expected = norm.cdf(2.5, mean, np.sqrt(variance + theta["unit_variance"]))
    got = fitted.indicators(census=CENSUS, indicators="headcount", poverty_line=2.5, mse=None)
    np.testing.assert_allclose(got["estimate"], by_area(CENSUS, expected))


@pytest.mark.parametrize(("value", "words"), [(0.0, "zero or negative"), (None, "1 null")])
def test_an_unusable_weight(value, words):
    with refused(sae.DataError, "`w`", words):
        plain(poke(SAMPLE, "w", value), weight="w")


def test_the_alpha_model_follows_its_formula():
    residuals = pl.Series(Y - X @ plain().coefficients["estimate"].to_numpy())
    e, n = pl.col("e"), pl.len().over("area")
    squares = SAMPLE.with_columns(e=residuals).select(
        (e - e.mean().over("area")) ** 2 * n / (n - 1)
    )
    squares, bound = squares["e"].to_numpy(), 1.05 * squares["e"].max()
    alpha, (residual,), *_ = np.linalg.lstsq(X, np.log(squares / (bound - squares)))

    def variances(frame):
        b, spread = np.exp(design(frame) @ alpha), residual / (len(Y) - 3)
        return bound * b / (1 + b) + spread / 2 * bound * b * (1 - b) / (1 + b) ** 3

    def with_scale(frame):
        return frame.with_columns(k=variances(frame) / variances(SAMPLE).mean())

    got, known = plain(variance_x=["x", "zone"]), plain(with_scale(SAMPLE), variance_scale="k")
    names = ["alpha[intercept]", "alpha[x]", "alpha[zone[hill]]"]
    assert got.parameters == pytest.approx(known.parameters | dict(zip(names, alpha, strict=True)))
    options = {"census": with_scale(CENSUS), "poverty_line": 2.5, "mse": None}
    assert_same(got.indicators(**options), known.indicators(**options), 1e-8)


def test_the_alpha_model_finds_variances_that_differ():
    sample, _ = population(areas=400)
    noise = np.random.default_rng(1).normal(size=sample.height) * np.exp(sample["x"] / 4)
    with quietly():
        fitted = fit(sample.with_columns(income=np.exp(noise)), variance_x=["x", "members"])
    assert fitted.parameters["alpha[x]"] == pytest.approx(0.5, abs=0.12)
    assert fitted.parameters["alpha[members]"] == pytest.approx(0, abs=0.06)


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"variance_x": "x", "variance_scale": "k"}, sae.OptionError, ["`variance_x`"]),
        ({"subarea": "village", "method": "henderson"}, sae.OptionError, ["Henderson"]),
        ({"variance_x": ["x", "twice"]}, sae.ModelError, ["`variance_x`", "`twice` is collinear"]),
        ({"subarea": "area"}, sae.ColumnError, ["`area`", "twice"]),
        ({"unit": "zone"}, sae.DataError, ["`zone`", "repeats"]),
    ],
)
def test_options_that_cannot_go_together(options, kind, words):
    with refused(kind, *words):
        plain(SAMPLE.with_columns(twice=2 * pl.col("x")), **options)
