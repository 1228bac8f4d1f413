"""The spatial, Rao-Yu and multivariate models, against dense matrices."""

import datetime
from types import SimpleNamespace

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from numpy.linalg import inv, slogdet
from scipy.linalg import block_diag
from support import assert_same, lattice, poke, quietly, refused

MODEL = {"y": "y", "variance": "variance", "x": "x", "area": "area"}


def spatial_covariance(links, count, variance, rho):
    w = np.zeros((count, count))
    w[links["area"], links["neighbor"]] = links["weight"] if "weight" in links.columns else 1
    filtered = np.eye(count) - rho * w / np.maximum(w.sum(1, keepdims=True), 1e-300)
    return variance * inv(filtered.T @ filtered)


def assert_equals_dense(fitted, y, x, noise, effects, mse_tolerance=2e-5):
    """`effects(theta)` is their covariance in all rows, and `y` is NaN where there is no sample."""
    theta, seen, restricted = (
        np.array(list(fitted.parameters.values())),
        ~np.isnan(y),
        fitted.options["method"] == "reml",
    )
    both, steps = np.ix_(seen, seen), 1e-4 * np.eye(len(theta))

    def solve(theta):
        w = inv((effects(theta) + noise)[both])
        return w, inv(x[seen].T @ w @ x[seen]), effects(theta)[:, seen] @ w

    def log_likelihood(theta):
        w, cov, _ = solve(theta)
        r = y[seen] - x[seen] @ cov @ x[seen].T @ w @ y[seen]
        constant = (seen.sum() - restricted * x.shape[1]) * np.log(2 * np.pi)
        return -(constant - slogdet(w)[1] - restricted * slogdet(cov)[1] + r @ w @ r) / 2

    def slopes(function, at=theta):
        return np.array([(function(at + step) - function(at - step)) / 2e-4 for step in steps])

    assert fitted.log_likelihood == pytest.approx(log_likelihood(theta), abs=1e-8)
    np.testing.assert_allclose(slopes(log_likelihood), 0, atol=1e-3)
    w, cov, b = solve(theta)
    beta = cov @ x[seen].T @ w @ y[seen]
    np.testing.assert_allclose(fitted.coefficients["estimate"], beta)
    np.testing.assert_allclose(fitted.coefficients["std_error"] ** 2, np.diag(cov))

    dg, db = slopes(effects), slopes(lambda t: solve(t)[2])
    error = inv([[np.sum((w @ p[both]) * (w @ q[both]).T) / 2 for p in dg] for q in dg])
    d, left = x - b @ x[seen], np.eye(len(y)) - b @ np.eye(len(y))[seen]
    g1, g2 = np.diag(left @ effects(theta)), (d @ cov * d).sum(1)
    g3 = np.einsum("aij,bij,ab->i", db @ inv(w), db, error)
    bend = np.einsum("abij,ab->ij", slopes(lambda t: slopes(effects, t)), error)
    g4 = (left @ bend * left).sum(1) / 2 * ("spatial_rho" in fitted.parameters)
    bias = error @ slopes(lambda t: -slogdet(solve(t)[1])[1]) / 2 * (not restricted)
    g5 = bias @ [(left @ p * left).sum(1) for p in dg]
    got = fitted.predict()
    np.testing.assert_allclose(got["estimate"], x @ beta + b @ (y - x @ beta)[seen])
    np.testing.assert_allclose(got["synthetic"], x @ beta)
    np.testing.assert_allclose(got["mse"], g1 + g2 + 2 * g3 - g4 - g5, rtol=mse_tolerance)
    assert got["sampled"].to_list() == seen.tolist()


def rows(count, periods, effects, seed=1):
    """Every ninth row has no sample."""
    rng, n = np.random.default_rng(seed), count * len(periods)
    x, variance = rng.normal(size=n), rng.uniform(0.2, 1, n)
    y = 5 + x + np.linalg.cholesky(effects + np.diag(variance)) @ rng.normal(size=n)
    y[4::9] = np.nan
    keys = {"area": np.repeat(range(count), len(periods)), "time": np.tile(periods, count)}
    return pl.DataFrame(keys | {"x": x, "variance": variance, "y": y}).fill_nan(None)


def arrays(data):
    return data["y"].to_numpy(), np.column_stack([np.ones(data.height), data["x"]])


LINKS = lattice(7)
SPATIAL = rows(51, [0], spatial_covariance(LINKS, 51, 1.5, 0.6))  # the last two are islands


def spatial(data=SPATIAL, neighbors=LINKS, **options):
    return sae.SpatialFayHerriot.fit(data, neighbors=neighbors, **MODEL | options)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    "links", [LINKS, LINKS[5:].with_columns(weight=pl.col("neighbor") % 3 + 1)]
)
def test_the_spatial_model(links, method):
    fitted, noise = spatial(neighbors=links.reverse(), method=method), np.diag(SPATIAL["variance"])
    assert_equals_dense(
        fitted, *arrays(SPATIAL), noise, lambda t: spatial_covariance(links, 51, *t)
    )


def test_a_large_spatial_model_s_random_probes_cost_little():
    links = lattice(25)
    data = rows(625, [0], spatial_covariance(links, 625, 1, 0.5))
    effects = lambda theta: spatial_covariance(links, 625, *theta)  # noqa: E731
    assert_equals_dense(
        spatial(data, links), *arrays(data), np.diag(data["variance"]), effects, 2e-3
    )


def test_a_spatial_variance_of_zero_gives_the_plain_fit():
    flat = SPATIAL.with_columns(y=pl.col("x") + (pl.col("area") * 7).sin() / 20)
    with pytest.warns(sae.SaeWarning, match="`area_variance` is at the edge"):
        fitted = spatial(flat)
    assert fitted.parameters == {"area_variance": 0, "spatial_rho": 0}
    with quietly():
        got, plain = fitted.predict(), sae.FayHerriot.fit(flat, **MODEL).predict()
    assert_same(got["estimate", "mse"], plain["estimate", "mse"], 1e-4)


def test_an_exact_area_keeps_its_value():
    got = spatial(poke(SPATIAL, "variance", 0.0), unusable_variance="exact").predict()
    assert got["estimate", "mse"].row(1) == pytest.approx((SPATIAL["y"][1], 0), abs=1e-6)


@pytest.mark.parametrize(
    ("links", "kind", "words"),
    [
        (poke(LINKS, "neighbor", 77), sae.DataError, ["`neighbor`", "1 key", "data lack", "77"]),
        (poke(LINKS, "area", 88), sae.DataError, ["`area`", "88"]),
        (poke(LINKS, "neighbor", None), sae.DataError, ["`neighbor` of `neighbors`", "1 null"]),
        (LINKS.with_columns(neighbor="area"), sae.DataError, ["own neighbour"]),
        (pl.concat([LINKS, LINKS[0]]), sae.DataError, ["twice: 0"]),
        (LINKS.with_columns(weight=-1), sae.DataError, ["`weight`", "negative"]),
        (LINKS.cast(pl.String), sae.ColumnError, ["String", "Int64"]),
        (LINKS.rename({"neighbor": "neighbour"}), sae.ColumnError, ["did you mean `neighbour`"]),
        (LINKS.clear(), sae.ModelError, ["no area has a neighbour"]),
    ],
)
def test_neighbours_that_are_refused(links, kind, words):
    with refused(kind, *words):
        spatial(neighbors=links)


def test_pairs_that_are_listed_once_warn():
    with pytest.warns(sae.SaeWarning, match="both ways round"):
        spatial(neighbors=LINKS.filter(pl.col("area") < pl.col("neighbor")))


@pytest.mark.parametrize("header", ["4", "0 4 districts ID"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("keys", [[1, 2, 30, 4], ["01", "02", "30", "04"]])
def test_a_gal_file(tmp_path, header, newline, keys):
    a, b, c, island = keys
    lines = [header, f"{a} 2", f"{b} {c}", f"{island} 0", "", f"{b} 1", f"{a} ", f"{c} 1", f"{a}"]
    (tmp_path / "w.gal").write_bytes(("\ufeff" + newline.join(lines)).encode())
    assert sae.neighbors(tmp_path / "w.gal").rows() == [(a, b), (a, c), (b, a), (c, a)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "first line"),
        ("2\n1 1\n2\n", "1 areas, and not 2"),
        ("1\n1 2\n3\n", "1 neighbours, and not 2"),
    ],
)
def test_a_broken_gal_file(tmp_path, text, words):
    (tmp_path / "w.gal").write_text(text)
    with refused(sae.FileError, "w.gal", words):
        sae.neighbors(tmp_path / "w.gal")


def test_graphs_and_mappings():
    lists = {"a": ("b", "c"), "b": ["a"], "c": []}
    assert sae.neighbors(lists).rows() == [("a", "b"), ("a", "c"), ("b", "a")]
    graph = SimpleNamespace(neighbors=lists, weights={"b": [3], "a": (1, 2), "c": []})
    assert sae.neighbors(graph)["weight"].to_list() == [1, 2, 3]


PERIODS = np.array([0, 1, 2, 4, 5])
LAGS = np.abs(PERIODS[:, None] - PERIODS)


def panel_covariance(theta, time_effects="ar1", links=None):
    theta = list(theta)
    areas = (
        theta.pop(0) * np.eye(36)
        if links is None
        else spatial_covariance(links, 36, theta.pop(0), theta.pop(0))
    )
    if time_effects == "ar1":
        time = theta[0] * theta[1] ** LAGS / (1 - theta[1] ** 2)
    else:
        time = theta[0] * (np.minimum.outer(PERIODS, PERIODS) + 1)
    return np.kron(areas, np.ones((5, 5))) + np.kron(np.eye(36), time)


PANEL = rows(36, PERIODS, panel_covariance([2, 0.5, 0.8, 0.4], links=lattice(6)))


def rao_yu(data=PANEL, **options):
    return sae.RaoYu.fit(data, **MODEL | {"time": "time"} | options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ml", "sampling_correlation": [0.4, 0.2]},
        {"time_effects": "random_walk"},
        {"neighbors": lattice(6)},
        {"neighbors": lattice(6), "time_effects": "random_walk", "sampling_correlation": [0.3]},
    ],
)
def test_the_rao_yu_model(options):
    present = np.arange(PANEL.height) % 13 > 0
    data, kept = PANEL.filter(present), np.ix_(present, present)
    correlations = np.array([1, *options.get("sampling_correlation", []), 0, 0, 0, 0, 0])[LAGS]
    sds = np.sqrt(data["variance"].to_numpy())
    noise = np.kron(np.eye(36), correlations)[kept] * np.outer(sds, sds)
    model = options.get("time_effects", "ar1"), options.get("neighbors")
    fitted = rao_yu(data.reverse(), **options)
    assert_equals_dense(
        fitted, *arrays(data), noise, lambda t: panel_covariance(t, *model)[kept], 2e-4
    )
    assert (fitted.sampled_areas, fitted.rows_used) == (36, data["y"].count())


TIME = pl.col("time")


@pytest.mark.parametrize(
    "time",
    [
        2000 + 5 * TIME,
        pl.date(2023, TIME + 1, 1).dt.month_end(),
        pl.date(2019 + TIME, 7, 1),
        pl.lit(datetime.date(2020, 1, 1)) + pl.duration(weeks=TIME),
        TIME.replace_strict(range(6), list("fedcba"), return_dtype=pl.Enum(list("fedcba"))),
    ],
)
def test_periods_of_any_kind_keep_their_gaps(time):
    assert rao_yu(PANEL.with_columns(time=time)).parameters == pytest.approx(rao_yu().parameters)


@pytest.mark.parametrize(
    ("data", "options", "kind", "words"),
    [
        (PANEL.cast({"time": pl.String}), {}, sae.ColumnError, ["`time`", "Enum"]),
        (PANEL.filter(TIME < 2), {}, sae.ModelError, ["too few periods", "3 or more"]),
        (poke(PANEL, "time", 0), {}, sae.DataError, ["repeated", "(0, 0)"]),
        (poke(PANEL, "time", 10**9), {}, sae.DataError, ["`time`", "evenly spaced"]),
        (PANEL, {"sampling_correlation": [0.9]}, sae.OptionError, ["`sampling_correlation`"]),
    ],
)
def test_panels_that_are_refused(data, options, kind, words):
    with refused(kind, *words):
        rao_yu(data, **options)


def responses():
    rng, names = np.random.default_rng(2), "abc"
    sds, x = rng.uniform(0.4, 1, (60, 3)), rng.normal(size=60)
    noise = [np.outer(s, s) * [[1, 0.3, -0.2], [0.3, 1, 0], [-0.2, 0, 1]] for s in sds]
    effects = np.array([[1, 0.5, 0.2], [0.5, 2, -0.6], [0.2, -0.6, 1.5]])
    y = np.array(
        [rng.multivariate_normal([at, 2, -at], effects + n) for at, n in zip(x, noise, strict=True)]
    )
    y.flat[::7], y[9] = np.nan, np.nan
    columns = {name: y[:, i] for i, name in enumerate(names)}
    columns |= {
        names[i] + names[j]: [n[i, j] for n in noise] for i in range(3) for j in range(i, 3)
    }
    return pl.DataFrame({"area": range(60), "x": x} | columns).fill_nan(None), y, block_diag(*noise)


def multivariate(data, **options):
    columns = {
        "y": ["a", "b", "c"],
        "variance": ["aa", "bb", "cc"],
        "covariance": ["ab", "ac", "bc"],
    }
    return sae.MultivariateFayHerriot.fit(data, x="x", area="area", **columns | options)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_multivariate_model(method):
    data, y, noise = responses()
    fitted = multivariate(
        data.with_columns(ab=pl.when(pl.col("a").is_not_null()).then("ab")), method=method
    )
    x = np.vstack([np.kron(np.eye(3), [1, at]) for at in data["x"]])
    entries = np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])
    assert_equals_dense(
        fitted, y.ravel(), x, noise, lambda theta: np.kron(np.eye(60), theta[entries])
    )
    assert list(fitted.parameters)[:3] == [
        "area_variance[a]",
        "area_covariance[a, b]",
        "area_variance[b]",
    ]
    assert fitted.coefficients["term"][1:3].to_list() == ["a:x", "b:intercept"]


def test_each_response_may_have_its_own_units():
    data, _, _ = responses()
    scaled = data.with_columns(pl.col("b", "ab", "bc") * 1e9, pl.col("bb") * 1e18)
    got, expected = (multivariate(frame).predict() for frame in [scaled, data])
    np.testing.assert_allclose(
        got["estimate"] / np.tile([1, 1e9, 1], 60), expected["estimate"], rtol=1e-6
    )


def test_responses_that_cannot_serve():
    data, _, _ = responses()
    with refused(sae.DataError, "`ab`", "correlations of 1", ": 1"):
        multivariate(poke(data, "ab", 5.0))
    with refused(sae.ModelError, "both `a` and `b`"):
        multivariate(poke(poke(data, "a", None, range(30)), "b", None, range(30, 60)))
    with refused(sae.OptionError, "`covariance`", "3"):
        multivariate(data, covariance="ab")
    with pytest.warns(sae.SaeWarning, match="singular"):
        fitted = multivariate(
            data.with_columns(c=pl.col("x") + pl.col("area").sin() / 9), covariance=()
        )
    with quietly():
        assert (fitted.predict()["mse"] > 0).all()


@pytest.mark.parametrize(
    "fitted",
    [spatial, lambda: rao_yu(sampling_correlation=[0.4]), lambda: multivariate(responses()[0])],
)
def test_the_bootstrap_agrees_with_the_formula(fitted):
    formula, bootstrap = fitted().predict(), fitted().predict(mse="bootstrap", replicates=400)
    ratios = (bootstrap["mse"] / formula["mse"]).to_numpy()
    assert 0.92 < ratios.mean() < 1.04
    np.testing.assert_allclose(ratios, 1, atol=0.3)


def biennial():
    """A persistent series, with null rows between its samples."""
    lags = np.abs(np.subtract.outer(range(11), range(11)))
    data = rows(60, range(11), np.kron(np.eye(60), 1 + 0.9**lags / 0.19))
    return data.with_columns(pl.when(TIME % 2 == 0).then("y"))


def test_samples_at_even_lags_take_the_positive_correlation():
    with quietly():
        assert rao_yu(biennial()).parameters["time_rho"] > 0.7


def test_a_sampling_correlation_that_no_samples_have_is_refused():
    with refused(sae.OptionError, "`sampling_correlation`", "no effect"):
        rao_yu(biennial(), sampling_correlation=[0.4])
