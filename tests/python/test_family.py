"""Counts, slopes, splines and several responses, against R's packages and dense formulas."""

import json

import dense
import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import ROOT, X, assert_same, design, means_of, poke, quietly, refused, units

R = json.loads((ROOT / "tests" / "reference" / "family" / "results.json").read_text())
HOUSEHOLDS = pl.read_csv(ROOT / "data" / "households.csv").with_columns(
    housed=pl.min_horizontal("rooms", "members") - 1,
    trips=(pl.col("spending") / 20).round(),
    curved=pl.col("rent") + 6 * (pl.col("spending") / 12).sin(),
)
UNIT = {"y": "y", "x": X, "area": "area"}


def agrees(fit, name, tolerance):
    assert_allclose(fit.coefficients["estimate"], R[name]["coefficients"], rtol=tolerance)
    assert_allclose(list(fit.parameters.values()), R[name]["parameters"], rtol=tolerance)
    if "std_errors" in R[name]:
        assert_allclose(fit.coefficients["std_error"], R[name]["std_errors"], rtol=2e-3)


def test_counts_agree_with_glmer():
    options = {"area": "district", "data": HOUSEHOLDS}
    fit = sae.LogisticMixed.fit(y="housed", trials="members", x=["urban", "rent"], **options)
    agrees(fit, "binomial", 1e-4)
    fit = sae.PoissonMixed.fit(y="trips", exposure="members", x=["urban", "rooms"], **options)
    agrees(fit, "poisson", 1e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_slopes_agree_with_lmer(method):
    options = {"y": "rent", "x": ["rooms", "members", "urban"], "area": "district"}
    fit = sae.NestedError.fit(HOUSEHOLDS, **options, random_slopes="rooms", method=method)
    agrees(fit, method, 1e-4)
    assert [fit.log_likelihood] == pytest.approx(R[method]["log_likelihood"], abs=1e-5)


def test_a_spline_agrees_with_mgcv():
    options = {"y": "curved", "x": ["spending", "rooms"], "area": "district"}
    fit = sae.NestedError.fit(HOUSEHOLDS, **options, spline="spending", knots=8)
    agrees(fit, "spline", 1e-4)
    many = fit.predict(census=HOUSEHOLDS.with_columns(n=1e12), size="n", mse=None)
    assert_allclose(many["estimate"], R["spline"]["means"], rtol=1e-6)


def test_the_median_line_agrees_with_rlm():
    fit = sae.MQuantile.fit(HOUSEHOLDS, y="income", x=["rooms", "members"], area="district")
    agrees(fit, "median", 2e-5)


def flags(m=30):
    """Area 1 has only zeros."""
    frames = [f.with_columns(y=(pl.col("y") > 10) & (pl.col("area") != 1)) for f in units(m)]
    return [frame.with_columns(pl.col("y").cast(pl.Int64)) for frame in frames]


@pytest.mark.parametrize("model", [sae.LogisticMixed, sae.PoissonMixed])
def test_the_likelihood_and_the_best_prediction_are_their_integrals(model):
    sample, census = flags()
    if model is sae.PoissonMixed:
        sample = sample.with_columns(pl.col("y") * (1 + pl.col("area") % 5))
    fit = model.fit(sample, **UNIT, quadrature_points=40)
    beta, sd = fit.coefficients["estimate"].to_numpy(), fit.parameters["area_variance"] ** 0.5
    law, mean = (
        (stats.bernoulli, special.expit) if model is sae.LogisticMixed else (stats.poisson, np.exp)
    )
    z = np.linspace(-9, 9, 1801)

    def means(rows):
        return mean((design(rows) @ beta)[:, None] + sd * z)

    total, expected = 0, []
    for area in range(30):
        rows = sample.filter(area=area)
        weights = (
            law.pmf(rows["y"].to_numpy()[:, None], means(rows)).prod(0) * stats.norm.pdf(z) / 100
        )
        total += np.log(weights.sum())
        expected.append(weights @ means(census.filter(area=area)).mean(0) / weights.sum())
    assert fit.log_likelihood == pytest.approx(total, abs=1e-6)
    result = fit.predict(census=census, mse="jackknife")
    assert_allclose(result["estimate"], expected, rtol=1e-5)
    assert (result["lower"] >= 0).all()
    assert result["direct"][1] == 0 < result["estimate"][1]


def test_counts_and_cells_give_what_their_rows_give():
    (sample, census), options = flags(), {"y": "y", "x": ["x2", "zone"], "area": "area"}
    grouped = [
        f.group_by("area", "x2", "zone").agg(pl.sum("y"), n=pl.len()) for f in (sample, census)
    ]
    rows = sae.LogisticMixed.fit(sample, **options).predict(census=census, mse="jackknife")
    fit = sae.LogisticMixed.fit(grouped[0], **options, trials="n")
    assert_same(fit.predict(census=grouped[1], size="n", mse="jackknife"), rows, 1e-5)


@pytest.mark.parametrize("model", [sae.LogisticMixed, sae.PoissonMixed])
def test_separation_names_its_term(model):
    sample = flags()[0].with_columns(pl.col("y") * (pl.col("zone") != "hill"))
    with refused(sae.ModelError, "separation", "`zone[hill]` picks"):
        model.fit(sample, **UNIT)


def test_what_a_model_of_counts_refuses():
    sample, census = flags()
    with refused(sae.ModelError, "separation", "`z`"):
        sae.LogisticMixed.fit(
            sample.with_columns(z=pl.col("y") + pl.col("k") / 9), y="y", x=["x1", "z"], area="area"
        )
    with refused(sae.DataError, "`y`", "other than 0 and 1"):
        sae.LogisticMixed.fit(poke(sample, "y", 2), **UNIT)
    with refused(sae.ModelError, "all zeros"):
        sae.PoissonMixed.fit(sample.with_columns(y=0), **UNIT)
    with refused(sae.OptionError, "`quadrature_points`"):
        sae.LogisticMixed.fit(sample, **UNIT, quadrature_points=1000)
    with refused(sae.OptionError, "`means`", "`census`"):
        sae.LogisticMixed.fit(sample, **UNIT).predict(means=means_of(census))


def sloped(m=25):
    slope = (pl.col("area") * 2.3).sin() * 1.5
    return [frame.with_columns(pl.col("y") + slope * pl.col("x1")) for frame in units(m)]


def test_the_mse_with_slopes_is_the_second_order_one():
    sample, census = sloped()
    fit, means = sae.NestedError.fit(sample, **UNIT, random_slopes="x1"), means_of(census)
    theta, area, x = (
        np.array(list(fit.parameters.values())),
        sample["area"].to_numpy(),
        design(sample),
    )
    same, one, x1 = area[:, None] == area, x[:, 0], x[:, 1]
    parts = [same * 1.0, same * (x1[:, None] + x1), same * np.outer(x1, x1), np.diag(one)]
    model = dense.Model(sample["y"].to_numpy(), x, 0, parts)
    assert fit.log_likelihood == pytest.approx(model.log_likelihood(theta, True))
    (_, cov, beta, _), error = model.gls(theta), model.likelihood_error(theta, True)[0]

    expected = []
    for i, row in enumerate(means.select(pl.lit(1.0), pl.exclude("area", "k", "size")).to_numpy()):

        def with_data(t, i=i, z=row[:2]):
            return (area == i) * (x[:, :2] @ np.array([t[:2], t[1:3]]) @ z)

        def weights(t, with_data=with_data):
            return np.linalg.solve(model.covariance(t), with_data(t))

        b, z = weights(theta), row[:2]
        slopes = np.array([weights(theta + 1e-20j * e).imag / 1e-20 for e in np.eye(4)])
        g1 = z @ np.array([theta[:2], theta[1:3]]) @ z - b @ with_data(theta)
        g3 = np.trace(slopes @ model.covariance(theta) @ slopes.T @ error)
        d = row - b @ x
        expected.append([row @ beta + b @ (model.y - x @ beta), g1 + d @ cov @ d + 2 * g3])
    assert_allclose(fit.predict(means=means)["estimate", "mse"], expected, rtol=1e-7)


def test_a_singular_covariance_is_reported():
    rng, area = np.random.default_rng(0), np.repeat(range(40), 4)
    x, effects = np.tile([-1, -1, 1, 1], 40), rng.normal(size=40)[area]
    errors = np.repeat(rng.normal(size=80), 2) * np.tile([1, -1], 80)
    data = pl.DataFrame({"area": area, "x": x, "y": effects * (2 + x) + errors})
    with pytest.warns(sae.SaeWarning, match="singular"):
        fit = sae.NestedError.fit(data, y="y", x="x", area="area", random_slopes="x")
    intercept, both, slope, _ = fit.parameters.values()
    assert fit.on_boundary
    assert both**2 == pytest.approx(intercept * slope)
    assert (fit.predict(means=data.group_by("area").mean())["mse"] > 0).all()


def test_what_slopes_and_splines_refuse():
    sample, census = sloped()
    for kind, word, options in [
        (sae.ColumnError, "`k`", {"random_slopes": "k"}),
        (sae.OptionError, "`weight`", {"random_slopes": "x1", "weight": "k"}),
        (sae.OptionError, "`knots`", {"knots": 3}),
        (sae.ColumnError, "numeric", {"spline": "zone"}),
    ]:
        with refused(kind, word):
            sae.NestedError.fit(sample, **UNIT, **options)
    with refused(sae.OptionError, "does not apply"):
        sae.NestedError.fit(sample, **UNIT, random_slopes="x1").indicators(
            census=census, indicators="mean"
        )


def test_several_responses_are_one_dense_model():
    other = pl.col("y") / 2 + (pl.col("area") * 1.7).sin() + (pl.col("k") * 9).sin()
    sample, census = (frame.with_columns(z=other) for frame in units(20))
    fit = sae.MultivariateNestedError.fit(sample, y=["y", "z"], x=X, area="area")
    area, x = sample["area"].to_numpy(), design(sample)
    entries = [np.diag([1, 0]), 1 - np.eye(2), np.diag([0, 1])]
    parts = [np.kron(e, m) for m in (area[:, None] == area, np.eye(len(area))) for e in entries]
    model = dense.Model(np.append(sample["y"], sample["z"]), np.kron(np.eye(2), x), 0, parts)
    theta = np.array(list(fit.parameters.values()))
    _, cov, beta, p = model.gls(theta)
    scores = [model.y @ p @ part @ p @ model.y - np.trace(p @ part) for part in parts]
    assert_allclose(scores, 0, atol=1e-3)
    assert fit.log_likelihood == pytest.approx(model.log_likelihood(theta, True))
    assert_allclose(
        fit.coefficients["estimate", "std_error"].to_numpy().T,
        [beta, np.diag(cov) ** 0.5],
        rtol=1e-7,
    )

    shares = (p @ model.y).reshape(2, -1) @ (area[:, None] == np.arange(20))
    effects = (np.array([theta[:2], theta[1:3]]) @ shares).T
    values = design(census) @ beta.reshape(2, -1).T + effects[census["area"]]
    values = np.where(census["in_sample"].to_numpy()[:, None], census["y", "z"], values)
    expected = [values[census["area"] == i].mean(0) for i in range(20)]
    assert_allclose(fit.predict(census=census, mse=None)["estimate"], np.ravel(expected), rtol=1e-7)


def test_two_parts_are_their_own_models_multiplied():
    sample, census = (
        f.with_columns(y=(pl.col("y") / 3).exp() * (pl.col("k") + pl.col("area") % 3 > 2.5))
        for f in units(30)
    )
    fit = sae.TwoPart.fit(sample, **UNIT)
    first = sae.LogisticMixed.fit(sample.with_columns(pl.col("y") > 0), **UNIT)
    second = sae.NestedError.fit(sample.filter(pl.col("y") > 0), **UNIT, transform="log")
    assert_allclose(
        fit.coefficients["estimate"],
        [*first.coefficients["estimate"], *second.coefficients["estimate"]],
    )
    # In a census of copies of one unit, the mean of a product is the product of the means.
    one = census.unique("area", keep="first").with_columns(n=1e12)
    chance, both = (f.predict(census=one, size="n", mse=None)["estimate"] for f in (first, fit))
    amount = second.predict(census=pl.concat([one] * 20), mse=None)["estimate"]
    assert_allclose(both, chance * amount, rtol=1e-6)
    whole = fit.predict(census=sample, replicates=5)
    assert_allclose(whole["estimate"], whole["direct"])
    assert_allclose(whole["mse"], 0, atol=1e-20)
    with refused(sae.DataError, "`y`", "negative"):
        sae.TwoPart.fit(poke(sample, "y", -1), **UNIT)


@pytest.mark.parametrize("mse", ["bootstrap", "jackknife"])
def test_the_logistic_mse_knows_that_the_sample_is_in_the_census(mse):
    """Three quarters of each area are sampled."""
    rng = np.random.default_rng(0)
    chance = special.expit(rng.normal(size=1000))
    data = pl.DataFrame({"area": range(1000), "y": rng.binomial(15, chance), "n": 15, "size": 20})
    fit = sae.LogisticMixed.fit(data, y="y", trials="n", area="area", quadrature_points=7)
    result = fit.predict(census=data, size="size", mse=mse)
    errors = result["estimate"] - (data["y"] + rng.binomial(5, chance)) / 20
    assert result["mse"].mean() == pytest.approx(errors.pow(2).mean(), rel=0.1)


def test_a_bootstrap_sample_with_no_fit_is_drawn_again():
    sample, census = units(30)
    rare = pl.col("zone") == "hill"
    keep = ~rare | (rare.cum_sum() <= 2)
    sample = sample.with_columns(y=(pl.col("y") / 9).exp() * (keep & ((pl.col("k") > 1.5) | rare)))
    with quietly():
        fit = sae.TwoPart.fit(sample, **UNIT)
    with pytest.warns(sae.SaeWarning) as caught:
        assert fit.predict(census=census)["mse"].is_finite().all()
    assert any("others were drawn" in str(each.message) for each in caught)
