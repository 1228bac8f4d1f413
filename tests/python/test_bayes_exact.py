"""The models that are solved by quadrature, against brute-force integration of dense formulas."""

import numpy as np
import polars as pl
import pytest
from dense import Model
from numpy.testing import assert_allclose
from polars_sae import ModelError, OptionError, bayes
from scipy import stats
from support import X, areas, design, means_of, refused, units

DIRECT = {"y": "y", "variance": "variance", "x": X, "area": "area"}


def posterior(model, thetas, log_priors, rows, indicators):
    """The weight of each set of variances, and under each the mean and variance of every target."""
    logs = np.array([model.log_likelihood(theta, True) for theta in thetas]) + log_priors
    means, variances = [], []
    for theta in thetas:
        w, cov, beta, _ = model.gls(theta)
        weights = theta[0] * indicators @ w
        d = rows - weights @ model.x
        means.append(rows @ beta + weights @ (model.y - model.x @ beta))
        variances.append(theta[0] * (1 - (weights * indicators).sum(1)) + (d @ cov * d).sum(1))
    return np.exp(logs - logs.max(0)), np.array(means), np.array(variances)


def hold(result, weights, means, variances):
    weights = weights / weights.sum(0)
    mean = (weights * means).sum(0)
    assert_allclose(result["estimate"], mean, rtol=1e-7)
    assert_allclose(result["mse"], (weights * (variances + (means - mean) ** 2)).sum(0), rtol=1e-5)
    law = stats.norm(means, np.sqrt(variances))
    below = [(weights * law.cdf(result[end].to_numpy())).sum(0) for end in ("lower", "upper")]
    assert_allclose(below[1] - below[0], 0.95, atol=1e-6)
    return below[0], [
        (weights * law.pdf(result[end].to_numpy())).sum(0) for end in ("lower", "upper")
    ]


def matching(psi, a, own=None):
    information = (1 / (psi + a) ** 2).sum()
    return information / ((psi / (psi + a)) ** 2).sum() if own is None else information * own


PRIORS = {
    "flat": ("flat", lambda a, psi, y: 1),
    "inverse gamma": (
        {"inverse_gamma": [0.01, 0.02]},
        lambda a, psi, y: stats.invgamma(0.01, scale=0.02).pdf(a),
    ),
    "half normal": (
        {"half_normal": 0.3},
        lambda a, psi, y: stats.norm(0, 0.3).pdf(a**0.5) / a**0.5,
    ),
    "auto": ("auto", lambda a, psi, y: stats.norm(0, y.std()).pdf(a**0.5) / a**0.5),
    "ganesh_lahiri": ("ganesh_lahiri", lambda a, psi, y: matching(psi, a)),
    "datta_rao_smith": (
        "datta_rao_smith",
        lambda a, psi, y: matching(psi, a, np.append((psi + a) ** 2, [1] * 3)),
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_fay_herriot(name):
    (prior, density), data = PRIORS[name], areas()
    y, psi = data["y"].to_numpy()[:27], data["variance"].to_numpy()[:27]
    model, grid = (
        Model(y, design(data)[:27], np.diag(psi), [np.eye(27)]),
        np.exp(np.arange(-40, 8, 0.1)),
    )
    with np.errstate(divide="ignore"):
        logs = np.log([np.broadcast_to(density(a, psi, y) * a, 30) for a in grid])
    weights, *moments = posterior(model, grid[:, None], 0, design(data), np.eye(30, 27))
    weights = weights[:, None] * np.exp(logs - logs.max(0))
    fit = bayes.FayHerriot.fit(data, **DIRECT, prior=prior)
    below, _ = hold(fit.predict(), weights, *moments)
    assert_allclose(below, 0.025, atol=1e-6)
    _, heights = hold(fit.predict(interval="highest_density"), weights, *moments)
    assert_allclose(*heights, rtol=1e-4)
    if name != "datta_rao_smith":
        assert fit.parameters["area_variance"] == pytest.approx(
            np.average(grid, weights=weights[:, 0]), rel=1e-5
        )
        cumulative = np.cumsum(weights[:, 0]) / weights[:, 0].sum()
        drawn = np.interp(
            np.log(fit.parameter_draws()["area_variance"]), np.log(grid) + 0.05, cumulative
        )
        assert stats.kstest(drawn, "uniform").pvalue > 0.001


@pytest.mark.parametrize("name", ["flat", "inverse gamma", "half normal"])
def test_nested_error(name):
    (prior, density), (sample, census) = PRIORS[name], units()
    members = np.equal.outer(np.arange(15), sample["area"].to_numpy()).astype(float)
    model = Model(
        sample["y"].to_numpy(), design(sample), 0, [members.T @ members, np.eye(sample.height)]
    )
    thetas = np.exp([(a, e) for a in np.arange(-36, 9, 0.3) for e in np.arange(-1.8, 2, 0.14)])
    a, e = thetas.T
    with np.errstate(divide="ignore"):
        logs = np.log(
            density(a, 0, 0) * a * (density(e, 0, 0) * e if name == "inverse gamma" else 1)
        )
    means = means_of(census)
    rows = np.column_stack([np.ones(15), means.select("x1", "x2", "^zone.*$")])
    weights, *moments = posterior(model, thetas, logs, rows, members)
    fit = bayes.NestedError.fit(sample, y="y", x=X, area="area", prior=prior)
    hold(fit.predict(means=means), weights[:, None], *moments)
    assert list(fit.parameters.values()) == pytest.approx(np.average(thetas, 0, weights), rel=1e-4)


def test_draws_have_the_exact_moments_of_a_finite_population():
    sample, census = units()
    fit = bayes.NestedError.fit(sample, y="y", x=X, area="area", draws=10_000)
    exact = fit.predict(census=census, threshold=10)
    drawn = fit.draws(census=census).group_by("area", maintain_order=True)
    drawn = drawn.agg(
        mean=pl.mean("value"), var=pl.var("value"), above=(pl.col("value") > 10).mean()
    )
    assert_allclose((drawn["mean"] - exact["estimate"]) / exact["mse"].sqrt(), 0, atol=0.02)
    assert_allclose(drawn["var"], exact["mse"], rtol=0.04)
    assert_allclose(drawn["above"], exact["exceedance"], atol=0.01)
    whole = fit.predict(census=sample)
    assert_allclose(whole["estimate"], whole["direct"])
    assert (whole["mse"] == 0).all()


def test_cpo_is_the_ratio_of_two_integrals():
    data = areas().drop_nulls()
    y, x, psi = data["y"].to_numpy(), design(data), data["variance"].to_numpy()

    def evidence(kept):
        model = Model(y[kept], x[kept], np.diag(psi[kept]), [np.eye(kept.sum())])
        return sum(
            a * np.exp(model.log_likelihood([a], True)) for a in np.exp(np.arange(-12, 6, 0.25))
        )

    checks = bayes.FayHerriot.fit(data, **DIRECT, prior="flat").diagnose()
    expected = np.log(
        [evidence(np.full(27, True)) / evidence(~row) for row in np.eye(27, dtype=bool)]
    )
    assert_allclose(checks.residuals["log_cpo"], expected, atol=0.15)
    found = dict(checks.statistics.select("statistic", "value").rows())
    assert found["lpml"] == pytest.approx(expected.sum(), abs=0.4)


def test_an_improper_posterior_is_refused():
    data = areas().head(6).with_columns(pl.col("x1"))
    options = DIRECT | {"x": ["x1", "x2"]}
    with refused(ModelError, "improper", "by only 2"):
        bayes.FayHerriot.fit(data.head(5), **options, prior="flat")
    with refused(ModelError, "no finite mean"):
        bayes.FayHerriot.fit(data, **options, prior="ganesh_lahiri")
    with refused(OptionError, "improper"):
        bayes.FayHerriot.fit(data, **options, prior={"inverse_gamma": [0, 0]})
    with refused(OptionError, "improper"):
        bayes.Unmatched.fit(areas(), **DIRECT, prior="flat")
    assert bayes.FayHerriot.fit(data.head(4), **options).predict()["mse"].is_finite().all()
