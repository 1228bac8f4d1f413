"""Transformed fits, and the expectations that follow from them."""

import dense
import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from incomes import (
    LINE,
    MODEL,
    by_area,
    conditional,
    design,
    effect_covariance,
    fit,
    measures,
    population,
    transform,
    transform_of,
)
from scipy import integrate, optimize, stats
from support import assert_same, poke, quietly, refused

#: Incomes whose best Box-Cox transform cuts off much probability, below and above.
NEAR_ZERO = {"income": lambda t: 8 * np.abs(1 + t) ** 1.3}
HEAVY_TAIL = {"income": lambda t: 15 / np.maximum(1 - 0.5 * t, 0.1) ** 2}


@pytest.mark.parametrize("subarea", [(), "village"])
@pytest.mark.parametrize(
    ("kind", "name", "bounds"),
    [
        ("box_cox", "lambda", (0.01, 1)),
        ("dual", "lambda", (0.01, 1)),
        ("log_shift", "shift", (0, 99)),
    ],
)
def test_the_parameter_maximises_the_restricted_likelihood(kind, name, bounds, subarea):
    sample, _ = population(income=lambda t: 5 * (2.2 + t) ** 2)
    y, parts = sample["income"].to_numpy(), [np.eye(sample.height)]
    for level in [(1, 0), (0, 1)][: 1 + bool(subarea)]:
        variances = dict(zip(["area_variance", "subarea_variance"], level, strict=True))
        parts.append(effect_covariance(variances, sample, sample))

    def deviance(parameter):
        forward, _, slope = transform(kind, parameter)
        scaled = forward(y) / stats.gmean(slope(y)) / 10
        model = dense.Model(scaled, design(sample), 0 * parts[0], parts)
        return -model.log_likelihood(model.maximise(restricted=True), restricted=True)

    best = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-6}).x
    assert bounds[0] + 0.01 < best < bounds[1] - 0.01
    assert fit(sample, transform=kind, subarea=subarea).parameters[name] == pytest.approx(
        best, 1e-4
    )


@pytest.mark.parametrize("method", ["reml", "ml", "henderson"])
@pytest.mark.parametrize("kind", ["log", "log_shift", "box_cox", "dual"])
def test_a_fit_reports_the_model_of_the_transformed_response(kind, method):
    sample, _ = population(income=lambda t: 5 * (2.2 + t) ** 2)
    fitted = fit(sample, transform=kind, method=method)
    response = transform_of(fitted)[0](sample["income"].to_numpy())
    plain = sae.NestedError.fit(sample.with_columns(income=response), **MODEL, method=method)
    assert_same(fitted.coefficients, plain.coefficients, 1e-7)
    assert fitted.log_likelihood == pytest.approx(plain.log_likelihood, rel=1e-10)
    for name, value in plain.parameters.items():
        assert fitted.parameters[name] == pytest.approx(value, rel=1e-8)


def integrated(fitted, sample, mean, variance, line):
    """A unit's four expectations, under the normal distribution truncated as documented."""
    (forward, inverse, _), sd = transform_of(fitted), np.sqrt(variance)
    low, high = mean - 12 * sd, mean + 12 * sd
    if fitted.options["transform"] == "box_cox":
        power = fitted.parameters["lambda"]
        low = max(low, -1 / power) if power > 0 else low
        high = min(high, forward(10 * sample["income"].max())) if power < 0 else high

    def integrand(t):
        return np.append(measures(inverse(t), line), 1) * np.exp(-((t - mean) ** 2) / variance / 2)

    integral = integrate.quad_vec(integrand, low, high, points=[forward(line)], epsrel=1e-11)[0]
    return integral[:4] / integral[4]


@pytest.mark.parametrize(
    ("options", "incomes"),
    [
        ({"transform": None}, {}),
        ({"shift": 3}, {}),
        ({"subarea": "village"}, {}),
        ({"transform": "log_shift"}, NEAR_ZERO),
        ({"transform": "box_cox"}, {}),
        ({"transform": "box_cox"}, NEAR_ZERO),
        ({"transform": "box_cox"}, HEAVY_TAIL),
        ({"transform": "dual"}, NEAR_ZERO),
    ],
)
@pytest.mark.parametrize("varying", [False, True])
def test_expectations_equal_numerical_integrals(options, incomes, varying):
    sample, census = population(**incomes)
    census = census.filter(pl.col("area").is_in([0, 11]), pl.col("id") % 10 == 0)
    census = census.with_columns(line=LINE + varying * pl.col("members"), many=99 * pl.col("k"))
    fitted = fit(sample, **options, variance_scale="k" if varying else None)
    with quietly():
        line = "line" if varying else LINE
        got = fitted.indicators(census=census, poverty_line=line, census_weight="many", mse=None)
    normal = conditional(fitted, sample, census, lambda frame: frame["k"].to_numpy() ** varying)
    units = zip(*normal, census["line"], strict=True)
    terms = np.array([integrated(fitted, sample, *unit) for unit in units])
    np.testing.assert_allclose(got["estimate"], by_area(census, terms, census["many"]), rtol=1e-7)


@pytest.mark.parametrize("incomes", [{}, NEAR_ZERO, HEAVY_TAIL])
@pytest.mark.parametrize("kind", ["box_cox", "dual"])
def test_a_large_area_s_units_count_as_they_do_one_by_one(kind, incomes):
    sample, census = population(size=1500, **incomes)
    census, fitted = census.with_columns(line=LINE), fit(sample, transform=kind)
    with quietly():
        condensed, each = (
            fitted.indicators(census=census, poverty_line=line, mse=None) for line in [LINE, "line"]
        )
    np.testing.assert_allclose(condensed["estimate"], each["estimate"], rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("incomes", [NEAR_ZERO, HEAVY_TAIL])
def test_box_cox_warns_of_what_it_cuts_off_and_never_draws_it(incomes):
    sample, census = population(**incomes)
    income, fitted = pl.col("income"), fit(sample, transform="box_cox")
    impossible = (income <= 0) | (income > 10 * sample["income"].max())
    own = [impossible.sum().alias("impossible"), (income < LINE).mean().alias("poor")]
    with pytest.warns(
        sae.SaeWarning, match="Box-Cox cannot transform back, as much as .*e-[234] in"
    ):
        got = fitted.indicators(
            census=census,
            indicators=[*own, "headcount"],
            poverty_line=LINE,
            mse=None,
            simulations=4000,
        )
    never, simulated, exact = got["estimate"].to_numpy().reshape(-1, 3).T
    assert not never.any()
    np.testing.assert_allclose(simulated, exact, atol=0.006)


def test_predict_gives_the_mean_of_the_response_itself():
    sample, census = population()
    fitted = fit(sample, shift=2)
    mean, variance = conditional(fitted, sample, census)
    got = fitted.predict(census=census)
    np.testing.assert_allclose(got["estimate"], by_area(census, np.exp(mean + variance / 2) - 2))
    np.testing.assert_allclose(got["direct"][:-1], by_area(sample, sample["income"].to_numpy()))
    ell = fitted.indicators(census=census, indicators="mean", method="ell", mse=None)
    np.testing.assert_allclose(got["synthetic"], ell["estimate"])
    totals = fitted.predict(census=census, quantity="total")
    np.testing.assert_allclose(totals["mse"], got["mse"] * 60**2)
    with refused(sae.OptionError, "`means`", "`transform`", "census"):
        fitted.predict(means=census)
    with refused(sae.OptionError, "`mse`", '"analytic" does not apply'):
        fitted.predict(census=census, mse="analytic")


@pytest.mark.parametrize("kind", ["log", "box_cox", "dual"])
def test_a_value_outside_the_domain_names_the_shift_that_would_serve(kind):
    sample = poke(poke(population()[0], "income", -7.5), "income", 0.0, [2, 3])
    with refused(sae.DataError, "`income` has 3 values", "`shift` above 7.5"):
        fit(sample, transform=kind)
    with refused(sae.DataError, "`income` has 1 value"):
        fit(sample, transform=kind, shift=7.5)
    assert fit(sample, transform=kind, shift=7.6).rows_used == sample.height


@pytest.mark.parametrize("kind", [None, "log_shift"])
def test_a_shift_that_would_be_ignored_is_refused(kind):
    with refused(sae.OptionError, "`shift`", "does not apply"):
        fit(population()[0], transform=kind, shift=1)


@pytest.mark.parametrize(("kind", "name"), [("log_shift", "shift"), ("box_cox", "lambda")])
def test_a_parameter_at_the_end_of_its_range_warns(kind, name):
    sample, _ = population(income=lambda t: 1000 - np.exp(t))
    with pytest.warns(sae.SaeWarning, match=f"`{name}` is at the end"):
        fit(sample, transform=kind)
