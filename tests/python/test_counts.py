"""The Poisson-gamma and beta-binomial models, against SciPy's distributions."""

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from scipy import optimize, special, stats
from support import X, counts, design, poke, quietly, refused

DATA = counts()
Y, N, Z = DATA["y"].fill_null(0).to_numpy(), DATA["size"].to_numpy(), design(DATA)
SEEN = DATA["y"].is_not_null().to_numpy()


def poisson(data=DATA, **options):
    return sae.PoissonGamma.fit(
        data, **{"y": "y", "exposure": "size", "x": X, "area": "area"} | options
    )


def binomial(data=DATA, **options):
    return sae.BetaBinomial.fit(
        data, **{"y": "y", "trials": "size", "x": X, "area": "area"} | options
    )


def distributions(model, point, seen=SEEN):
    """Of the counts, and of the rates given the counts."""
    s, y, n = np.exp(point[-1]), Y * seen, N * seen
    if model is poisson:
        m = np.exp(Z @ point[:-1])
        return stats.nbinom(s, s / (s + N * m)), stats.gamma(s + y, scale=1 / (s / m + n))
    m = special.expit(Z @ point[:-1])
    return stats.betabinom(N, s * m, s - s * m), stats.beta(s * m + y, s - s * m + n - y)


def point_of(fitted):
    return np.append(fitted.coefficients["estimate"], np.log(list(fitted.parameters.values())))


@pytest.mark.parametrize("model", [poisson, binomial])
def test_the_fit_maximises_the_likelihood(model):
    def log_likelihood(point):
        return distributions(model, point)[0].logpmf(Y)[SEEN].sum()

    fitted = model()
    point, steps = point_of(fitted), 1e-3 * np.eye(6)
    best = optimize.minimize(
        lambda p: -log_likelihood(p), [-1, 0, 0, 0, 0, 2], jac="3-point", tol=1e-8
    )
    np.testing.assert_allclose(point, best.x, atol=1e-5)
    assert fitted.log_likelihood == pytest.approx(log_likelihood(point), abs=1e-9)
    hessian = [
        [
            sum(s * t * log_likelihood(point + s * a + t * b) for s in [1, -1] for t in [1, -1])
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-6)))
    np.testing.assert_allclose(fitted.coefficients["std_error"], errors[:-1], rtol=1e-4)
    got = fitted.predict()
    np.testing.assert_allclose(got["estimate"], distributions(model, point)[1].mean())
    np.testing.assert_allclose(got["direct"].drop_nulls(), (Y / N)[SEEN])
    assert got["sampled"].to_list() == SEEN.tolist()


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("model", [poisson, binomial])
def test_the_jackknife_and_its_intervals(model, conditional):
    def figures(data):
        point = point_of(model(data))
        (marginal, posterior), prior = (
            distributions(model, point),
            distributions(model, point, 0)[1],
        )
        # The mean posterior variance is the prior's, less the variance of the posterior mean.
        slope = 1 / (N + np.exp(point[-1]) / (prior.mean() if model is poisson else 1))
        average = prior.var() - SEEN * slope**2 * marginal.var()
        return np.array([posterior.mean(), posterior.var() if conditional else average])

    whole = figures(DATA)
    changes = np.array(
        [figures(DATA.filter(pl.col("area") != a)) - whole for a in np.flatnonzero(SEEN)]
    )
    expected = whole[1] + (1 - 1 / SEEN.sum()) * (changes[:, 0] ** 2 - changes[:, 1]).sum(0)
    got = model().predict(mse="conditional_jackknife" if conditional else "jackknife", level=0.9)
    np.testing.assert_allclose(got["mse"], expected, rtol=1e-6)
    # The interval has the area's own posterior variance in place of the average one.
    own, rest = distributions(model, point_of(model()))[1].var(), expected - whole[1]
    expected = np.where(rest > 0, own + rest, own * expected / whole[1])
    mean, size = whole[0], whole[0] * (1 - whole[0]) / expected - 1
    matched = stats.beta(mean * size, size - mean * size)
    matched = (
        stats.gamma(mean**2 / expected, scale=expected / mean) if model is poisson else matched
    )
    np.testing.assert_allclose(got["lower", "upper"].to_numpy().T, matched.interval(0.9), rtol=1e-5)


@pytest.mark.parametrize("model", [poisson, binomial])
def test_the_bootstrap_agrees_with_the_jackknife(model):
    fitted = model(counts(300))
    ratios = fitted.predict(replicates=500)["mse"] / fitted.predict(mse="jackknife")["mse"]
    assert ratios.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("model", [poisson, binomial])
def test_counts_with_no_extra_variation_give_the_regression(model):
    with pytest.warns(sae.SaeWarning, match="estimated at zero"):
        fitted = model(DATA.with_columns(y=pl.col("size") // 4), x=())
    got = fitted.predict()
    np.testing.assert_allclose(got["estimate"], (N // 4).sum() / N.sum())
    assert (got["mse"] > 0).all()


def test_large_counts_and_exposures_in_any_unit():
    large = DATA.with_columns(pl.col("y") * 10**7 + 1, pl.col("size") * 1e12)
    got = poisson(large).predict(replicates=5).filter("sampled", pl.col("direct") > 1e-9)
    np.testing.assert_allclose(got["estimate"], got["direct"], rtol=1e-5)
    scaled = poisson(DATA.with_columns(pl.col("size") * 1e-9)).predict(mse=None)
    np.testing.assert_allclose(scaled["estimate"], poisson().predict(mse=None)["estimate"] * 1e9)


@pytest.mark.parametrize("model", [poisson, binomial])
@pytest.mark.parametrize(
    ("data", "kind", "words"),
    [
        (poke(DATA, "y", 1.5), sae.DataError, ["`y`", "whole", "at 1"]),
        (poke(DATA, "size", -1), sae.DataError, ["`size`", "at 1"]),
        (poke(DATA, "size", None), sae.DataError, ["`size`", "1 null"]),
        (poke(poke(DATA, "size", 0), "y", 1), sae.DataError, ["`y`", "`size` cannot have: 1"]),
        (DATA.with_columns(y=0), sae.ModelError, ["every count is zero"]),
        (
            DATA.with_columns(pl.col("y") * (pl.col("zone") != "hill")),
            sae.ModelError,
            ["`zone[hill]`", "infinite"],
        ),
        (DATA[:4], sae.ModelError, []),
    ],
)
def test_counts_that_are_refused(model, data, kind, words):
    with quietly(), refused(kind, *words):
        model(data)


def test_a_count_out_of_nothing_is_no_sample():
    got = binomial(poke(poke(DATA, "size", 0), "y", 0)).predict(mse=None)
    assert got["sampled", "direct", "n"].row(1) == (False, None, 0)
    with refused(sae.DataError, "`size` cannot have: 1"):
        binomial(poke(DATA, "y", 10**4))


@pytest.mark.parametrize("model", [poisson, binomial])
@pytest.mark.parametrize("mse", ["bootstrap", "jackknife"])
def test_resampling_survives_a_level_that_loses_its_only_case(model, mse):
    rare = (
        pl.when(zone="hill")
        .then(pl.col("area") == pl.col("area").min().over("zone"))
        .otherwise("y")
    )
    with quietly():
        assert (model(DATA.with_columns(y=rare)).predict(mse=mse)["mse"] > 0).all()


def test_an_mse_that_rests_on_few_replicates_warns():
    x = np.append(np.sin(np.arange(40) * 1.7), 30)
    y = pl.Series([0] * 36 + [1, 1, 2, 1, None])
    with quietly():
        fitted = poisson(pl.DataFrame({"area": range(41), "y": y, "size": 100, "x": x}), x="x")
    with pytest.warns(sae.SaeWarning, match="a few replicates make nearly all"):
        fitted.predict(replicates=100, seed=2)
