"""The bootstrap, against one that draws every unit in NumPy and calls the estimator afresh."""

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from incomes import LINE, by_area, design, fit, measures, population, transform_of
from support import X, assert_same, quietly, refused, run_python, units

SAMPLE, CENSUS = population()
AREA, VILLAGE, ID = CENSUS["area"].to_numpy(), CENSUS["village"].to_numpy(), SAMPLE["id"].to_numpy()


def naive_mse(fitted, estimates, truths, in_census, replicates=600):
    """`in_census` is whether the sample's errors are those of its units in the census."""
    rng, theta, errors = np.random.default_rng(1), fitted.parameters, []
    scales = CENSUS["k"].to_numpy() ** bool(fitted.options["variance_scale"])
    sds, inverse = np.sqrt(theta["unit_variance"] * scales), transform_of(fitted)[1]
    for _ in range(replicates):
        means = design(CENSUS) @ fitted.coefficients["estimate"].to_numpy()
        means += rng.normal(0, theta["area_variance"] ** 0.5, 12)[AREA]
        means += rng.normal(0, theta.get("subarea_variance", 0) ** 0.5, (12, 3))[AREA, VILLAGE]
        y, other = inverse(rng.normal(means, sds, (2, len(sds))))
        sample = SAMPLE.with_columns(income=(y if in_census else other)[ID])
        with quietly():
            refit = sae.NestedError.fit(sample, **fitted.options)
            errors.append(estimates(refit, sample)["estimate"].to_numpy() - truths(y))
    return np.mean(np.square(errors), axis=0)


def assert_agree(got, expected):
    """One ratio has a simulation error of 6 to 15%, and their mean of a quarter of that."""
    ratios = (got["mse"].to_numpy() / expected).reshape(12, -1)
    np.testing.assert_allclose(np.log(ratios), 0, atol=0.5)
    np.testing.assert_allclose(ratios.mean(0), 1, atol=0.1)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"unit": "id"}, {}),
        ({"subarea": "village", "variance_scale": "k"}, {}),
        ({"weight": "w", "transform": "log_shift"}, {}),
        ({}, {"method": "ell"}),
        ({}, {"benchmark": "region", "survey_weight": "w"}),
    ],
)
def test_the_mse_of_indicators(model, options):
    def estimates(fitted, sample, **uncertainty):
        survey = sample if "benchmark" in options else None
        given = {"census": CENSUS, "poverty_line": LINE, "survey": survey, "mse": None}
        return fitted.indicators(indicators=["mean", "headcount"], **given | options | uncertainty)

    fitted = fit(SAMPLE, **model)
    expected = naive_mse(
        fitted, estimates, lambda y: by_area(CENSUS, measures(y)[:, :2]), "unit" in model
    )
    assert_agree(estimates(fitted, SAMPLE, mse="bootstrap", replicates=3000), expected)


def test_the_mse_of_a_simulated_indicator():
    options = {"census": CENSUS, "indicators": "median", "simulations": 4}
    seeds, fitted = iter(range(1000)), fit(SAMPLE)
    expected = naive_mse(
        fitted,
        lambda refit, _: refit.indicators(**options, mse=None, seed=next(seeds)),
        lambda y: np.median(y.reshape(12, -1), axis=1),
        in_census=False,
    )
    assert_agree(fitted.indicators(**options, replicates=1500), expected)


@pytest.mark.parametrize(
    "model", [{"subarea": "village"}, {"variance_scale": "k"}, {"weight": "w"}]
)
def test_the_mse_of_means(model):
    fitted = fit(SAMPLE.with_columns(pl.col("income").log()), transform=None, **model)
    expected = naive_mse(
        fitted,
        lambda refit, _: refit.predict(census=CENSUS, mse=None),
        lambda y: by_area(CENSUS, y),
        in_census=True,
    )
    assert_agree(fitted.predict(census=CENSUS, mse="bootstrap", replicates=3000), expected)


@pytest.mark.parametrize("transform", ["log", "box_cox"])
def test_condensed_replicates_equal_those_of_every_unit(transform):
    sample, census = population(size=900)
    census, fitted = census.with_columns(line=LINE), fit(sample, transform=transform)
    condensed, each = (
        fitted.indicators(census=census, poverty_line=line, replicates=5) for line in [LINE, "line"]
    )
    np.testing.assert_allclose(condensed["mse"], each["mse"], rtol=1e-3)


def test_the_wild_bootstrap_sees_the_bias_of_heavy_tails():
    sample, census = population(areas=150, size=200)
    rng = np.random.default_rng(1)
    effects = rng.normal(0, 0.1, 150)[sample["area"]]
    options = {"census": census, "indicators": "headcount", "poverty_line": 0.6, "by": []}
    for errors, least, most in [
        (rng.normal(size=sample.height), 0.6, 2),
        (rng.standard_t(2.5, sample.height), 8, 1000),
    ]:
        fitted = fit(sample.with_columns(income=np.exp(effects + errors / 2)))
        wild, normal = (
            fitted.indicators(**options, mse=mse)["mse"] for mse in ["wild", "bootstrap"]
        )
        assert least < (wild / normal).item() < most


def test_the_seed_decides_the_result():
    options = {"census": CENSUS, "indicators": ["mean", "gini"], "replicates": 9}
    first, again, other = (fit(SAMPLE).indicators(**options, seed=seed) for seed in [0, 0, 1])
    assert_same(first, again, 0)
    assert (first["mse"] != other["mse"]).all()
    assert (first["estimate"] == other["estimate"]).to_list() == [True, False] * 12


def test_an_estimator_without_a_bootstrap_refuses_one():
    with refused(sae.OptionError, "`mse`", "does not apply"):
        sae.Survey(SAMPLE).mean("income", mse="bootstrap")
    with refused(sae.OptionError, "`seed`", "without a bootstrap"):
        fit(SAMPLE, transform=None).predict(census=CENSUS, seed=1)


def test_results_are_identical_on_any_number_of_threads():
    code = """
import incomes
sample, census = incomes.population(size=50_000)
options = {"indicators": ["headcount", "gini"], "poverty_line": 12, "simulations": 2}
print(incomes.fit(sample).indicators(census=census, **options, replicates=3).rows())
"""
    assert len({run_python(code, POLARS_MAX_THREADS=threads) for threads in "128"}) == 1


@pytest.mark.parametrize("work", ["replicates=10**6", "simulations=10**6, indicators='gini'"])
def test_a_long_job_shows_its_progress_and_stops_at_ctrl_c(work):
    code = f"""
import io, os, signal, sys
import incomes, polars_sae as sae

class Terminal(io.StringIO):
    def isatty(self):
        return True

    def write(self, text):
        if "Estimating" in text:
            os.kill(os.getpid(), signal.SIGINT)

sample, census = incomes.population(size=5000)
sys.stderr, sae._progress.DELAY = Terminal(), 0.01
try:
    incomes.fit(sample).indicators(census=census, poverty_line=12, {work})
except KeyboardInterrupt:
    print("stopped")
"""
    assert run_python(code) == "stopped\n"


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("by", [None, []])
def test_the_shortcut_has_the_errors_of_whole_fits(method, by):
    """A bootstrap interval takes whole fits, and a plain MSE the shortcut."""
    sample, census = units()
    fit = sae.NestedError.fit(sample, y="y", x=X, area="area", method=method)
    options = {"census": census, "by": by, "mse": "bootstrap", "replicates": 40_000}
    quick, whole = fit.predict(**options), fit.predict(**options, interval="bootstrap")
    assert not quick["mse"].equals(whole["mse"])
    np.testing.assert_allclose(quick["mse"], whole["mse"], rtol=0.04)
