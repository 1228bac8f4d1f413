"""`diagnose` and `compare`, against dense formulas, SciPy and lme4."""

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from fits import FITS, panel, smooth_areas, two_responses
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import stats
from support import ROOT, X, areas, counts, design, lattice, poke, quietly, refused, units

CORN = pl.read_csv(ROOT / "data" / "corn_segments.csv")
OF_CORN = {"y": "corn_hectares", "x": ["corn_pixels", "soy_pixels"], "area": "county"}
UNIT = {"y": "y", "x": X, "area": "area"}
DIRECT = UNIT | {"variance": "variance"}


def figures(checks, column="value"):
    return dict(checks.statistics.select("statistic", column).rows())


def same(values):
    return np.equal.outer(*[np.asarray(values)] * 2)


def hold_against_dense(checks, y, x, effects, errors, area, apart=False):
    """Cook's distances come from fitting again without the rows."""
    v = effects + errors

    def gls(kept):
        w = inv(v[np.ix_(kept, kept)])
        return np.linalg.solve(x[kept].T @ w @ x[kept], x[kept].T @ w @ y[kept])

    w, beta = inv(v), gls(np.full(len(y), True))
    information, r = x.T @ w @ x, y - x @ beta
    p = w - w @ x @ inv(information) @ x.T @ w

    def cook(deleted):
        change = gls(~deleted) - beta
        return change @ information @ change / len(beta)

    close = {"rtol": 1e-6, "atol": 1e-9}
    got = checks.residuals
    assert_allclose(got["marginal"], r, **close)
    assert_allclose(got["conditional"], errors @ w @ r, **close)
    assert_allclose(got["fitted"], y - errors @ w @ r, **close)
    assert_allclose(got["leverage"], 1 - np.diag(errors @ p), **close)
    assert_allclose(got["cook"], [cook(row) for row in np.eye(len(y), dtype=bool)], **close)
    members = [np.asarray(area) == key for key in np.unique(area)]
    distances = [cook(z) for z in members]
    assert_allclose(checks.effects["cook"], np.repeat(distances, 1 + apart), **close)
    members = np.eye(len(y)) if apart else np.array(members, float)
    assert_allclose(
        checks.effects["standardised"], [z @ w @ r / np.sqrt(z @ p @ z) for z in members], **close
    )
    found = figures(checks)
    assert found["effective_parameters"] == pytest.approx(len(y) - np.trace(errors @ p))
    if not apart:
        slopes = inv(information)[1:, 1:]
        assert_allclose(
            checks.collinearity["variance_inflation"],
            np.diag(slopes) * np.diag(inv(slopes)),
            **close,
        )
        explained, shared, own = (
            np.var(x @ beta, ddof=1),
            np.diag(effects).mean(),
            np.diag(errors).mean(),
        )
        assert found["marginal_r2"] == pytest.approx(explained / (explained + shared + own))
        assert found["intraclass_correlation"] == pytest.approx(shared / (shared + own))
    return r @ w @ r, -2 * stats.multivariate_normal(cov=errors).logpdf(errors @ w @ r)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    "options", [{}, {"variance_scale": "k"}, {"subarea": "half"}, {"transform": "box_cox"}], ids=str
)
def test_a_nested_error_fit(method, options):
    half = pl.int_range(pl.len()) % 2
    data = units(25)[0].with_columns(
        pl.col("y") + (pl.col("area") * 2 + half * 5).sin() * 2, half=half
    )
    data = data.sample(fraction=1, shuffle=True, seed=1)
    fit = sae.NestedError.fit(data, **UNIT, method=method, **options)
    found, y, area = fit.parameters, data["y"].to_numpy(), data["area"]
    y = stats.boxcox(y, found["lambda"]) if "lambda" in found else y
    effects = same(area) * (
        found["area_variance"] + found.get("subarea_variance", 0) * same(data["half"])
    )
    errors = found["unit_variance"] * np.diag(
        data["k"] if "variance_scale" in options else np.ones(len(y))
    )
    checks = fit.diagnose()
    squares, deviance = hold_against_dense(checks, y, design(data), effects, errors, area)
    assert (checks.residuals["transformed"] ** 2).sum() == pytest.approx(squares)
    assert checks.residuals.select("area", "row").equals(
        data.select("area", row=pl.int_range(len(y)))
    )

    n, p, rho = len(y), 5, figures(checks)["effective_parameters"]
    price = {
        "ml": n * (n - p - 1) / (n - p) / (n - p - 2) * (rho + 1)
        + n * (p + 1) / (n - p) / (n - p - 2),
        "reml": (n - p - 1) / (n - p - 2) * (rho + 1) + (p + 1) / (n - p - 2),
    }
    assert figures(checks)["conditional_aic"] == pytest.approx(deviance + 2 * price[method])


def test_a_fay_herriot_fit():
    fit, data = sae.FayHerriot.fit(areas(), **DIRECT), areas().drop_nulls()
    effects, errors = fit.parameters["area_variance"] * np.eye(27), np.diag(data["variance"])
    checks = fit.diagnose()
    _, deviance = hold_against_dense(
        checks, data["y"].to_numpy(), design(data), effects, errors, data["area"]
    )
    found = figures(checks)
    assert found["conditional_aic"] == pytest.approx(deviance + 2 * found["effective_parameters"])
    assert_allclose(checks.residuals["fitted"], fit.predict().filter("sampled")["estimate"])


def test_a_spatial_fit():
    fit, data = FITS["spatial"](), smooth_areas().drop_nulls()
    w = np.zeros((36, 36))
    w[tuple(lattice(6).to_numpy().T)] = 1
    spread = inv(np.eye(36) - fit.parameters["spatial_rho"] * w / w.sum(1, keepdims=True))
    effects = fit.parameters["area_variance"] * (spread @ spread.T)[:33, :33]
    y, errors = data["y"].to_numpy(), np.diag(data["variance"])
    hold_against_dense(fit.diagnose(), y, design(data), effects, errors, data["area"])
    with refused(sae.OptionError, "`neighbors`", "spatial already"):
        fit.diagnose(neighbors=lattice(6))


def test_a_rao_yu_fit():
    with quietly():
        fit, data = FITS["rao_yu"](), panel().drop_nulls().sort("area", "year")
    steps = np.minimum.outer(*[data["year"].to_numpy() + 1] * 2)
    effects = same(data["area"]) * (
        fit.parameters["area_variance"] + fit.parameters["time_variance"] * steps
    )
    y, errors = data["y"].to_numpy(), np.diag(data["variance"])
    hold_against_dense(fit.diagnose(), y, design(data), effects, errors, data["area"])


def test_a_multivariate_fit():
    fit = FITS["multivariate"]()
    data = two_responses().with_columns(pl.when(pl.col("y").is_not_null()).then("other"))
    fit = sae.MultivariateFayHerriot.fit(
        data, **{k: fit.options[k] for k in ("y", "variance", "x", "area")}
    )
    data, (a, b, c) = data.drop_nulls(), fit.parameters.values()
    y, errors = (
        data.select("y", "other").to_numpy().ravel(),
        np.diag(data.select("variance", "one").to_numpy().ravel()),
    )
    x, effects = np.kron(design(data), np.eye(2)), np.kron(np.eye(27), [[a, b], [b, c]])
    hold_against_dense(
        fit.diagnose(), y, x, effects, errors, np.repeat(data["area"], 2), apart=True
    )


@pytest.mark.parametrize("name", ["poisson_gamma", "beta_binomial"])
def test_the_residuals_of_counts_are_pearson_s(name):
    fit, data = FITS[name](), counts().drop_nulls()
    predicted, (s,) = fit.predict(mse=None).filter("sampled"), fit.parameters.values()
    mean, n = predicted["synthetic"].to_numpy(), data["size"].to_numpy()
    law = (
        stats.nbinom(s, s / (s + n * mean))
        if name == "poisson_gamma"
        else stats.betabinom(n, s * mean, s * (1 - mean))
    )
    checks = fit.diagnose()
    assert_allclose(checks.residuals["transformed"], (data["y"] - law.mean()) / law.std())
    assert_allclose(checks.residuals["fitted"], predicted["estimate"])
    assert "residual_shapiro_wilk" not in figures(checks)


def test_the_corn_data():
    """AIC, BIC and the leverages are those of lme4 1.1-31."""
    checks = sae.NestedError.fit(CORN, **OF_CORN).diagnose()
    found = figures(checks)
    assert found["residual_shapiro_wilk"] == pytest.approx(0.9872, abs=5e-5)
    assert [found["aic"], found["bic"], found["effective_parameters"]] == pytest.approx(
        [308.3666, 316.2842, 10.38471], rel=1e-5
    )
    assert_allclose(checks.residuals["leverage"][:3], [0.5782804, 0.5427191, 0.5240732], rtol=1e-5)


@pytest.mark.parametrize("count", [3, 4, 5, 6, 11, 12, 50, 5000])
def test_normality_agrees_with_scipy(count):
    y = np.random.default_rng(count).gamma(60, size=count)
    data = pl.DataFrame({"area": range(count), "y": y, "v": 1e-3})
    checks = sae.FayHerriot.fit(data, y="y", variance="v", area="area").diagnose()
    found, expected = figures(checks), stats.shapiro(y)
    assert found["residual_shapiro_wilk"] == pytest.approx(expected.statistic, abs=1e-7)
    assert figures(checks, "p_value")["residual_shapiro_wilk"] == pytest.approx(
        expected.pvalue, rel=1e-4
    )
    assert found["effect_skewness"] == pytest.approx(stats.skew(y))
    assert found["effect_excess_kurtosis"] == pytest.approx(stats.kurtosis(y))


def test_moran_s_i_has_the_moments_of_cliff_and_ord():
    data = areas(36).drop_nulls()
    fit = sae.FayHerriot.fit(data, **DIRECT)
    checks, w = fit.diagnose(neighbors=lattice(6)), np.zeros((36, 36))
    w[tuple(lattice(6).to_numpy().T)] = 1
    w = w[:33, :33] / w[:33, :33].sum(1, keepdims=True)
    x = (
        design(data)
        / np.sqrt(fit.parameters["area_variance"] + data["variance"].to_numpy())[:, None]
    )
    m, e = np.eye(33) - x @ np.linalg.pinv(x), checks.residuals["transformed"].to_numpy()
    i, mean = e @ w @ e / (e @ e), np.trace(m @ w) / 28
    second = (np.trace(m @ w @ m @ w.T) + np.trace(m @ w @ m @ w) + np.trace(m @ w) ** 2) / (
        28 * 30
    )
    assert figures(checks)["moran_i"] == pytest.approx(i)
    assert figures(checks, "p_value")["moran_i"] == pytest.approx(
        stats.norm(mean, np.sqrt(second - mean**2)).sf(i)
    )


def test_the_test_of_effects_is_chi_squared_under_known_variances():
    data = areas().drop_nulls().with_columns(pl.col("variance") * 2.2)
    root = np.sqrt(data["variance"].to_numpy())
    squares = np.linalg.lstsq(design(data) / root[:, None], data["y"].to_numpy() / root)[1][0]
    with quietly():
        checks = sae.FayHerriot.fit(data, **DIRECT).diagnose(replicates=20_000)
    assert figures(checks)["datta_hall_mandal"] == pytest.approx(squares)
    assert figures(checks, "p_value")["datta_hall_mandal"] == pytest.approx(
        stats.chi2(22).sf(squares), abs=0.012
    )


@pytest.mark.parametrize("name", FITS)
def test_every_fit_has_finite_checks_that_survive_saving(name, tmp_path):
    with quietly():
        fit = FITS[name]()
    fit.save(tmp_path / "a.fit")
    checks = fit.diagnose()
    # A two-part fit checks its positive values, and a multivariate one each response.
    rows = {"two_part": 113, "multivariate_units": 400}
    assert checks.residuals.height == rows.get(name, fit.rows_used)
    assert checks.residuals["transformed"].is_finite().all()
    assert sae.load(tmp_path / "a.fit").diagnose().statistics.equals(checks.statistics)


def test_a_fit_without_rows_asks_for_its_own_sample(tmp_path):
    fit = sae.NestedError.fit(CORN, **OF_CORN)
    fit.save(tmp_path / "a.fit", rows=False)
    bare = sae.load(tmp_path / "a.fit")
    with refused(sae.OptionError, "`data`", "is needed"):
        bare.diagnose()
    with refused(sae.OptionError, "`data`", "not the sample"):
        bare.diagnose(data=poke(CORN, "corn_hectares", 90.0))
    assert bare.diagnose(data=CORN).residuals.equals(fit.diagnose().residuals)


def test_dropped_rows_keep_their_numbers_and_a_lone_level_has_no_distance():
    data = poke(poke(units()[0], "x1", None, [2]), "zone", "fen", [5])
    rows = sae.NestedError.fit(data, **UNIT, nulls="drop").diagnose().residuals
    assert rows["row"].head(4).to_list() == [0, 1, 3, 4]
    assert rows.filter(pl.col("cook").is_null()).select(
        "row", pl.col("leverage").round(9)
    ).rows() == [(5, 1)]


def test_compare_gives_the_figures_of_each_fit():
    fits = {
        str(k): sae.NestedError.fit(CORN, **OF_CORN | {"x": OF_CORN["x"][:k]}, method="ml")
        for k in (1, 2)
    }
    for row in sae.compare(fits).rows(named=True):
        fit = fits[row.pop("model")]
        assert row == pytest.approx({name: figures(fit.diagnose())[name] for name in row})
        assert row["aic"] == pytest.approx(
            -2 * fit.log_likelihood + 2 * (fit.coefficients.height + 2)
        )
    assert sae.compare([FITS["poisson_gamma"](), FITS["beta_binomial"]()]).height == 2


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"x": "corn_pixels"}, "REML cannot"),
        ({"method": "ml"}, "different methods"),
        ({"method": "henderson"}, "no likelihood"),
        ({"transform": "log"}, "transform"),
        ({"y": "soy_pixels", "x": "corn_pixels"}, "soy_pixels"),
        ({"data": CORN.head(30)}, "36 and 30 rows"),
        ({"data": poke(CORN, "corn_hectares", 90.0)}, "different values"),
    ],
)
def test_compare_refuses_other_likelihoods(change, reason):
    with quietly():
        fits = [sae.NestedError.fit(**{"data": CORN} | OF_CORN | each) for each in ({}, change)]
    with refused(sae.OptionError, "`fits`", reason):
        sae.compare(fits)


@pytest.mark.parametrize("model", [sae.NestedError, sae.LogisticMixed, sae.bayes.NestedError])
def test_compare_sees_other_rows_with_the_same_mean_and_spread(model):
    data = units()[1].with_columns(y=(pl.col("y") > 10).cast(pl.Int64)).sort("y", "area")

    def fit(rows, area="area"):
        with quietly():
            return model.fit(rows, y="y", x="x1", area=area)

    without_a_zero = [data[1:], data.filter(pl.int_range(pl.len()) != (data["y"] == 0).sum() - 1)]
    for pair in [without_a_zero, [data, data.with_columns(pl.col("y").reverse())]]:
        with refused(sae.OptionError, "different rows in the area"):
            sae.compare([fit(rows) for rows in pair])
    regrouped = fit(data.with_columns(pair=pl.col("area") // 2), "pair")
    assert sae.compare([fit(data), fit(data.reverse()), regrouped]).height == 3


@pytest.mark.parametrize("model", [sae.PoissonGamma, sae.bayes.PoissonLognormal])
def test_compare_sees_other_areas_with_the_same_counts(model):
    data = poke(counts(), "y", 0, [4, 7])
    with quietly():
        fits = [
            model.fit(poke(data, "y", None, [row]), y="y", exposure="size", area="area")
            for row in (4, 7)
        ]
    with refused(sae.OptionError, "different rows in the area 7"):
        sae.compare(fits)


@pytest.mark.parametrize("column", ["y", "x1"])
def test_compare_sees_a_change_of_units(column):
    for model, data, options in [
        (sae.NestedError, units()[0], UNIT),
        (sae.FayHerriot, areas().drop_nulls(), DIRECT),
    ]:
        centred = pl.col(column) - pl.mean(column)
        fits = [model.fit(data.with_columns(centred * unit), **options) for unit in (1, 2)]
        with refused(sae.OptionError, "not comparable"):
            sae.compare(fits)
