"""The samplers against JAGS, their diagnostics against ArviZ, and all that a posterior gives."""

import json

import arviz
import jags
import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from numpy.testing import assert_allclose
from polars_sae import bayes
from polars_sae._cli import main
from scipy import stats
from support import ROOT, X, areas, counts, lattice, poke, quietly, refused, run_python, units

DIRECT = {"y": "y", "variance": "variance", "x": X, "area": "area"}
UNIT = {"y": "y", "x": ["x1", "x2"], "area": "area"}


@pytest.mark.parametrize("name", jags.CASES)
def test_a_sampler_agrees_with_jags(name):
    *_, fit, population = jags.CASES[name]()
    expected = {
        key: np.array(values) for key, values in json.loads(jags.RESULTS.read_text())[name].items()
    }
    fit = fit(draws=8000)
    variance = fit.convergence.filter(parameter="area_variance")
    both = pl.concat(
        [each.select("estimate", "mc_error") for each in (fit.predict(**population), variance)]
    )
    errors = np.hypot(both["mc_error"], expected["mc_error"])
    assert np.abs((both["estimate"] - expected["mean"]) / errors).max() < 4
    assert_allclose(fit.predict(**population)["mse"], expected["variance"][:-1], rtol=0.12)


@pytest.mark.parametrize("draws", [50, 1000])
def test_convergence_agrees_with_arviz(draws):
    with quietly():
        fits = [
            jags.CASES[name]()[2](draws=draws)
            for name in ("multilevel, random", "counts, binomial 0, spatial 1")
        ]
    for fit in fits:
        for row in fit.convergence.rows(named=True):
            values = fit.parameter_draws()[row["parameter"]].to_numpy().reshape(4, -1)
            tail = arviz.ess(values, method="tail", prob=0.05)
            expected = [arviz.mcse(values), arviz.ess(values), tail, arviz.rhat(values)]
            assert list(row.values())[3:] == pytest.approx(
                [float(np.squeeze(each)) for each in expected]
            )


def test_short_chains_draw_a_warning():
    with pytest.warns(sae.SaeWarning, match="R-hat.*`area_variance`.*more `draws`"):
        fit = bayes.FayHerriot.fit(areas(), **DIRECT, t_effects=4, draws=30)
    assert not fit.converged
    with pytest.warns(sae.SaeWarning, match="R-hat"):
        fit.predict()


def test_an_outlier_gets_a_large_weight_a_low_cpo_and_a_better_model():
    data = poke(areas(60), "y", 25.0, [7])
    fits = {"normal": {}, "effects": {"t_effects": 3}, "errors": {"t_errors": 3}}
    fits = {name: bayes.FayHerriot.fit(data, **DIRECT, **options) for name, options in fits.items()}
    normal, effects, errors = (fit.predict() for fit in fits.values())
    assert effects["outlier_weight"].arg_max() == errors["outlier_weight"].arg_max() == 7
    assert errors["estimate"][7] < normal["estimate"][7] < effects["estimate"][7]
    assert fits["normal"].diagnose().residuals["log_cpo"].arg_min() == 7
    table = sae.compare(fits)
    assert table["lpml"].arg_min() == table["waic"].arg_max() == 0
    with refused(sae.OptionError, "only one of them is Bayesian"):
        sae.compare([fits["normal"], sae.FayHerriot.fit(data, **DIRECT)])


def test_cpo_waic_and_p_values_follow_from_the_draws():
    data = counts(30).drop_nulls().with_columns(exposure=pl.col("size") / 7)
    fit = bayes.PoissonLognormal.fit(
        data, y="y", exposure="exposure", x="x1", area="area", draws=500
    )
    draws, checks = fit.parameter_draws(), fit.diagnose()
    b0, b1, variance = (draws[name].to_numpy()[:, None, None] for name in draws.columns[2:])
    y, n, x = (data[name].to_numpy()[:, None] for name in ("y", "exposure", "x1"))
    z = np.arange(-8, 8, 0.08)
    density = (
        stats.poisson.pmf(y, n * np.exp(b0 + b1 * x + np.sqrt(variance) * z))
        @ stats.norm.pdf(z)
        * 0.08
    )
    assert_allclose(checks.residuals["log_cpo"], -np.log((1 / density).mean(0)), atol=1e-5)
    waic = -2 * (np.log(density.mean(0)) - np.log(density).var(0, ddof=1)).sum()
    assert sae.compare([fit])["waic"].item() == pytest.approx(waic)
    law = stats.poisson(n * fit.draws()["value"].to_numpy().reshape(27, -1))
    assert_allclose(checks.residuals["p_value"], (law.sf(y) + law.pmf(y) / 2).mean(1), atol=0.04)


def test_predictive_p_values_find_a_wild_unit():
    sample = units(30)[0]
    for data, faulty in [(sample, False), (poke(sample, "y", 25.0, [9]), True)]:
        table = sae.compare([bayes.NestedError.fit(data, y="y", x=X, area="area")])
        assert (table["predictive_largest_p"].item() < 0.01) == faulty
        assert 0.2 < table["predictive_chi_squared_p"].item() < 0.8


@pytest.fixture(scope="module")
def drawn():
    """A fit, and its draws with a row for each area."""
    fit = bayes.FayHerriot.fit(areas(), **DIRECT, t_effects=5, draws=1000)
    return fit, fit.draws()["value"].to_numpy().reshape(30, -1)


def test_intervals_and_exceedance(drawn):
    fit, values = drawn
    result = fit.predict(level=0.8, threshold=10)
    assert_allclose(result.select("lower", "upper"), np.quantile(values, [0.1, 0.9], axis=1).T)
    assert_allclose(result["exceedance"], (values > 10).mean(1))
    shortest = fit.predict(level=0.8, interval="highest_density").select("lower", "upper")
    assert_allclose(shortest, [arviz.hdi(row, 0.8) for row in values])
    with refused(sae.OptionError, "`interval`", "Bayesian"):
        sae.FayHerriot.fit(areas(), **DIRECT).predict(interval="highest_density")


def test_ranks_and_ensembles(drawn):
    fit, values = drawn
    result, ranks = fit.ranks(level=0.9), stats.rankdata(values, axis=0)
    order = stats.rankdata(ranks.mean(1)).astype(int)
    assert_allclose(result["mean_rank"], ranks.mean(1))
    assert result["rank"].to_list() == order.tolist()
    assert_allclose(
        result.select("lower", "upper"), np.quantile(ranks, [0.05, 0.95], axis=1).T, atol=1
    )
    assert_allclose(result["ordered_mean"], np.sort(values, axis=0).mean(1)[order - 1])
    assert_allclose(result["triple_goal"], np.quantile(values, (order - 0.5) / 30), atol=2e-3)


def test_groups_and_benchmarks(drawn):
    fit, values = drawn
    frame = areas().select("area", "zone", size=pl.col("x2") + 1, target=9.5)
    weights, options = (
        frame["size"].to_numpy() / frame["size"].sum(),
        {"areas": frame, "size": "size"},
    )
    whole = fit.predict(**options, by=[])
    assert whole["mse"].item() == pytest.approx((weights @ values).var(), rel=0.01)
    assert whole["estimate"].item() == pytest.approx(weights @ fit.predict()["estimate"].to_numpy())
    known = options | {"benchmark": {"by": [], "target": "target"}}
    assert weights @ fit.predict(**known)["estimate"].to_numpy() == pytest.approx(9.5)
    assert_allclose(weights @ fit.draws(**known)["value"].to_numpy().reshape(30, -1), 9.5)
    moved, plain = fit.predict(**options, benchmark="zone"), fit.predict()
    assert_allclose(moved["mse"], plain["mse"] + (moved["estimate"] - plain["estimate"]) ** 2)
    gaps = moved.join(frame, on="area").filter("sampled").group_by("zone")
    assert_allclose(
        gaps.agg(((pl.col("estimate") - pl.col("direct")) * pl.col("size")).sum())["estimate"],
        0,
        atol=1e-9,
    )
    assert_allclose(
        fit.predict(**options, quantity="total")["upper"], plain["upper"] * frame["size"]
    )


def test_arviz_gets_the_draws(drawn):
    fit, values = drawn
    posterior = fit.to_arviz(fit.draws()).posterior
    assert_allclose(posterior["value"].sel(area=3).values.ravel(), values[3])
    assert float(posterior["area_variance"].mean()) == pytest.approx(
        fit.parameters["area_variance"]
    )


def test_sensitivity_fits_again():
    *_, fit, population = jags.multilevel("unequal", "you_rao")
    priors = [{"inverse_gamma": [value, value]} for value in (0.001, 10)]
    vague, strong = fit().sensitivity(priors, **population).partition_by("prior", include_key=False)
    assert vague.equals(fit().predict(**population))
    assert strong.equals(fit(prior=priors[1]).predict(**population))
    assert (strong["unit_variance"] < vague["unit_variance"]).mean() > 0.8


def test_an_unmatched_model_gives_the_count_and_the_rate():
    fit = jags.unmatched("log_share")[2]()
    missed = fit.draws()["value"].to_numpy().reshape(10, -1)
    rates = missed / (missed + jags.MISSED["census_count"].to_numpy()[:, None])
    assert_allclose(
        fit.predict().select("rate", "rate_mse"), np.column_stack([rates.mean(1), rates.var(1)])
    )
    with refused(sae.DataError, "`y`", "far outside"):
        bayes.Unmatched.fit(areas(), **DIRECT, link="logit")


def test_an_unsampled_area_borrows_from_its_neighbours():
    risk = (pl.col("area") // 8 / 3).exp()
    data = pl.DataFrame({"area": range(64), "n": 200}).with_columns(y=(risk * 20).round())
    fit = bayes.PoissonLognormal.fit(
        poke(data, "y", None, [60]), y="y", exposure="n", area="area", neighbors=lattice(8)
    )
    assert fit.parameters["spatial_share"] > 0.8
    assert fit.predict()["estimate"][60] == pytest.approx(data["y"][60] / 200, rel=0.2)


def test_an_unsampled_area_of_a_multilevel_model_has_the_prior_s_spread():
    *_, fit, population = jags.multilevel("equal", "you_rao")
    fit, new = fit(), pl.DataFrame({"county": [11], "rooms": 2.0, "schooling": 0.0, "cars": 3.0})
    result = fit.predict(means=pl.concat([population["means"], new])).row(-1, named=True)
    d = fit.parameter_draws()
    mean = d["intercept"] + 2 * (d["rooms"] + 3 * d["rooms:cars"])
    spread = d["area_variance"] + 4 * (
        d["area_covariance[intercept, rooms]"] + d["slope_variance[rooms]"]
    )
    assert (result["estimate"], result["mse"]) == pytest.approx(
        (mean.mean(), mean.var(ddof=0) + spread.mean())
    )


MODELS = {
    "FayHerriot": lambda f: bayes.FayHerriot.fit(f(areas()), **DIRECT).predict(),
    "t": lambda f: bayes.FayHerriot.fit(f(areas()), **DIRECT, t_errors=4).predict(),
    "Unmatched": lambda f: bayes.Unmatched.fit(f(areas()), **DIRECT).predict(),
    "NestedError": lambda f: bayes.NestedError.fit(f(units()[0]), **UNIT).predict(
        census=f(units()[1])
    ),
    "Multilevel": lambda f: bayes.Multilevel.fit(
        f(units(30)[0]), **UNIT, error_variance="random"
    ).predict(census=f(units(30)[1])),
}


@pytest.mark.parametrize("name", MODELS)
def test_default_priors_follow_the_units(name):
    def rescaled(frame):
        frame = frame.with_columns(
            pl.col("y") * 1e9, pl.col("^variance$") * 1e18, pl.col("x1") * 1e-6, pl.col("x2") + 1e9
        )
        return frame.reverse()

    with quietly():
        plain, other = MODELS[name](lambda frame: frame), MODELS[name](rescaled)
    error = plain["mc_error"] * 6 if "mc_error" in plain else 1e-6
    assert ((other["estimate"] / 1e9 - plain["estimate"]).abs() < error).all()
    assert_allclose(other["mse"] / 1e18, plain["mse"], rtol=0.2 if "mc_error" in plain else 1e-5)


def test_threads_change_nothing_and_ctrl_c_stops_the_chains():
    digest = (
        "import test_bayes as t; print([t.MODELS[k](lambda f: f)['mse'].sum() for k in t.MODELS])"
    )
    assert run_python(digest, POLARS_MAX_THREADS="1") == run_python(digest, POLARS_MAX_THREADS="3")
    stopped = run_python("""if True:
        import signal, threading, jags
        fit = jags.CASES["logistic"]()[2]
        threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
        try:
            fit(warmup=1_000_000, chains=64)
        except KeyboardInterrupt:
            print("stopped")
    """)
    assert stopped.strip() == "stopped"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"t_effects": 2}, ["`t_effects`", "above 2"]),
        ({"t_effects": 4, "t_errors": 4}, ["`t_errors`", "does not apply"]),
        ({"prior": "you_rao"}, ["`prior`", "does not apply"]),
        ({"prior": "jeffreys"}, ["`prior`", "`flat`"]),
        ({"warmup": 50}, ["`warmup`", "quadrature"]),
        ({"chains": 0}, ["`chains`"]),
        ({"draws": 10**6, "chains": 64}, ["`draws`", "may be held"]),
    ],
)
def test_bad_options(options, words):
    with refused(sae.OptionError, *words):
        bayes.FayHerriot.fit(areas(), **DIRECT, **options)


def test_an_area_covariate_must_be_the_area_s():
    with refused(sae.DataError, "`k`", "varies within"):
        bayes.Multilevel.fit(units()[0], **UNIT, area_x={"x1": "k"})
    with refused(sae.OptionError, "`x3` is not in `x`"):
        bayes.Multilevel.fit(units()[0].with_columns(z="area"), **UNIT, area_x={"x3": "z"})


def test_a_job_ranks_and_reports(tmp_path):
    (tmp_path / "job.toml").write_text(f"""
        version = 1
        inputs.districts = "{ROOT}/data/districts.csv"
        [steps.fit]
        call = "bayes.PoissonLognormal.fit"
        data = "districts"
        y = "cases"
        exposure = "exposure"
        area = "district"
        prior.half_normal = 2
        [steps]
        estimates = {{ call = "fit.predict", threshold = 1, filter = "exceedance > 0.5" }}
        ranks = {{ call = "fit.ranks" }}
        [outputs]
        "ranks.csv" = "ranks"
        "fit.html" = "fit"
        "fit.fit" = "fit"
    """)
    assert main(["run", str(tmp_path / "job.toml")]) == 0
    assert pl.read_csv(tmp_path / "ranks.csv").equals(sae.load(tmp_path / "fit.fit").ranks())
    page = (tmp_path / "fit.html").read_text()
    assert all(words in page for words in ['alt="Traces"', 'alt="Conditional predictive', "waic"])


def rare_counts(**options):
    data = pl.DataFrame({"area": range(6), "y": [0, 9, 1, 40, 3, None], "size": 5})
    with quietly():
        return bayes.PoissonLognormal.fit(data, y="y", exposure="size", area="area", **options)


@pytest.mark.parametrize("seed", range(3))
def test_an_infinite_mean_is_null(seed):
    fit = rare_counts(prior={"inverse_gamma": [0.001, 0.001]}, seed=seed)
    with pytest.warns(sae.SaeWarning) as caught:
        result = fit.predict()
    assert any("so long a tail" in str(each.message) for each in caught)
    assert result["estimate"].is_null().to_list() == result["mse"].is_null().to_list()
    assert result["estimate"].is_null().to_list() == [False] * 5 + [True]
    assert result["upper"].is_finite().all()


def test_alike_areas_share_their_ranks_and_shares_are_attainable():
    rng = np.random.default_rng(0)
    sample = pl.DataFrame({"area": np.repeat(range(20), 40), "y": rng.random(800) < 0.03})
    census = pl.DataFrame({"area": np.repeat(range(100, 110), 30)})
    with quietly():
        fit = bayes.LogisticMixed.fit(sample, y="y", area="area")
        ranks = fit.ranks(census=census)
        above = [fit.predict(census=census, threshold=t)["exceedance"] for t in (0, 1e-9)]
    assert_allclose(ranks["mean_rank"], 5.5, atol=0.15)
    assert above[0].equals(above[1])


def test_draws_reach_arviz_in_any_order_or_not_at_all():
    fit = bayes.FayHerriot.fit(areas(), **DIRECT, draws=50)
    draws = fit.draws()
    values = [fit.to_arviz(d).posterior["value"] for d in (draws, draws.sort("draw"))]
    assert values[0].equals(values[1])
    with refused(sae.OptionError, "every chain and draw"):
        fit.to_arviz(draws.filter(chain=0))
    with refused(sae.ColumnError, "`chain`"):
        fit.to_arviz(fit.predict())


def test_multilevel_refuses_what_has_no_answer_and_doubts_its_prior():
    incomes, means = (pl.read_csv(ROOT / "data" / f"county_{n}.csv") for n in ("incomes", "means"))
    model = {"y": "income", "x": "rooms", "area": "county"}
    thin = incomes.filter((pl.col("county") != 3) | pl.col("county").is_first_distinct())
    with refused(sae.ModelError, "too few units", ": 3"):
        bayes.Multilevel.fit(thin, **model, error_variance="unequal", prior="you_rao")
    flat = incomes.with_columns(pl.col("income") * (pl.col("county") != 1))
    with refused(sae.ModelError, "follows exactly", ": 1"):
        bayes.Multilevel.fit(flat, **model, error_variance="random")
    with quietly():
        large = incomes.with_columns(pl.col("income") * 1e4)
        assert "Rescale" in "".join(bayes.Multilevel.fit(large, **model, prior="you_rao").warnings)
        fit = bayes.Multilevel.fit(incomes, **model, area_x={"rooms": ["cars"]})
        plain = bayes.NestedError.fit(incomes, **model)
    with refused(sae.DataError, "`cars`", "differs"):
        fit.predict(means=means.with_columns(pl.col("cars") + 5))
    with refused(sae.OptionError, "integrates"):
        sae.compare([fit, plain])


def test_a_benchmark_keeps_intervals_in_range():
    data = counts().with_columns(all=1, target=0.99)
    fit = bayes.BinomialLogit.fit(data, y="y", trials="size", x=X, area="area")
    target = {"by": "all", "target": "target"}
    with pytest.warns(sae.SaeWarning, match="out of their range"):
        assert fit.predict(areas=data, size="size", benchmark=target)["upper"].max() == 1
