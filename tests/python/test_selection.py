"""`select_covariates` against fits of each model, and `evaluate` against exact sampling theory."""

import itertools

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from numpy.testing import assert_allclose
from support import ROOT, covariates, poke, quietly, refused

NOISE = [f"z{j}" for j in range(4)]
CANDIDATES = ["x1", *NOISE, "zone", "x2"]


def data(by_area, seed=0, m=80):
    """The response follows `x1`, `x2` and `zone`."""
    rng = np.random.default_rng(seed)
    area = np.arange(m) if by_area else np.repeat(np.arange(m), rng.integers(1, 7, m))
    frame, n = covariates(rng, len(area)), len(area)
    noise = {name: rng.normal(size=m)[area] + j * frame["x1"] / 4 for j, name in enumerate(NOISE)}
    v = rng.uniform(0.3, 2, n) if by_area else np.ones(n)
    signal = pl.col("x1") * 1.5 - pl.col("x2") + 3 * (pl.col("zone") == "hill")
    return frame.with_columns(
        **noise, area=area, v=v, y=signal + rng.normal(size=m)[area] + rng.normal(0, v**0.5)
    )


def select(frame, by_area, **options):
    options = {
        "y": "y",
        "x": CANDIDATES,
        "area": "area",
        "variance": "v" if by_area else None,
    } | options
    return sae.select_covariates(frame, **options)


def chosen(result):
    return set(result.filter("selected")["covariate"])


@pytest.mark.parametrize("by_area", [False, True])
@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_stepwise_finds_the_best_of_all_subsets(by_area, criterion):
    frame, own = data(by_area), {"variance": "v"} if by_area else {}
    model = sae.FayHerriot if by_area else sae.NestedError
    subsets = [frozenset(s) for k in range(8) for s in itertools.combinations(CANDIDATES, k)]
    with quietly():
        fits = [
            model.fit(frame, y="y", x=list(s), area="area", method="ml", **own) for s in subsets
        ]
    values = dict(zip(subsets, sae.compare(fits)[criterion], strict=True))
    result, best = select(frame, by_area, criterion=criterion), min(values, key=values.get)
    assert chosen(result) == best
    assert_allclose(
        result["change"], [values[best ^ {x}] - values[best] for x in CANDIDATES], atol=2e-3
    )


@pytest.mark.parametrize("by_area", [False, True])
@pytest.mark.parametrize("method", ["stepwise", "lasso", "fence"])
def test_each_method_usually_finds_the_true_model(by_area, method):
    found = [chosen(select(data(by_area, seed), by_area, method=method)) for seed in range(20)]
    assert all(each >= {"x1", "x2", "zone"} for each in found)
    assert sum(len(each) == 3 for each in found) >= 14
    nothing = [
        chosen(select(data(by_area, seed), by_area, method=method, x=NOISE[0], keep=[]))
        for seed in range(20)
    ]
    assert nothing.count(set()) >= 17


@pytest.mark.parametrize("method", ["stepwise", "lasso", "fence"])
def test_kept_collinear_and_badly_scaled_candidates(method):
    frame = data(False).with_columns(
        twice=pl.col("x1") * 2, one=0.1, x2=pl.col("x2") + 1e9, y=pl.col("y") * 1e-9
    )
    result = select(frame, False, method=method, x=[*CANDIDATES, "twice", "one"], keep=["z0", "x1"])
    assert chosen(result) == {"x1", "x2", "zone", "z0"}
    assert result["change"].is_null().to_list() == [False] * 7 + [True] * 2


def test_bad_input():
    frame = data(False)
    with refused(sae.ModelError, "`twice` cannot be kept"):
        select(
            frame.with_columns(twice=pl.col("x1") * 2),
            False,
            x=["x1", "twice"],
            keep=["x1", "twice"],
        )
    with refused(sae.ColumnError, "`x9` is not in `x`"):
        select(frame, False, keep="x9")
    with refused(sae.OptionError, "`seed`", "does not apply"):
        select(frame, False, seed=1)
    with refused(sae.OptionError, "twice as many rows"):
        select(data(True, m=12), True, method="fence")
    with refused(sae.ModelError, "within areas"):
        select(data(True), False)
    with pytest.warns(sae.SaeWarning, match="dropped 1 row"):
        select(poke(frame, "z1", None), False, nulls="drop")


SCHOOLS = pl.read_csv(ROOT / "data" / "schools.csv")
DESIGN = {"y": "api00", "area": "stype", "strata": "stype", "n": 40}


def direct(sample):
    survey = sae.Survey(sample, weight="sample_weight", strata="stype", fpc="stratum_size")
    return survey.mean("api00", by="stype")


def test_evaluate_recovers_the_variance_of_a_sample_mean():
    truth = (
        SCHOOLS.group_by("stype")
        .agg(estimate=pl.mean("api00"), s2=pl.var("api00"), size=pl.len())
        .sort("stype")
    )
    estimators = {
        "direct": direct,
        "high": lambda _: truth.head(2).with_columns(pl.col("estimate") * 1.1),
        "none": lambda _: None,
    }
    result = sae.evaluate(SCHOOLS, estimators, **DESIGN, replicates=1500)
    ours, high, none = result.partition_by("estimator")
    rrmse = (truth["s2"] * (1 / 40 - 1 / truth["size"])).sqrt() / truth["estimate"]
    assert_allclose(ours["rrmse"], rrmse, rtol=0.06)
    assert_allclose(ours["coverage"], 0.95, atol=0.02)
    assert_allclose(ours["mse_ratio"], 1, atol=0.12)
    assert_allclose(high["relative_bias"][:2], 0.1)
    assert_allclose(high["efficiency"][:2], ours["rrmse"][:2] / 0.1)
    assert high["samples"].to_list() == [1500, 1500, 0]
    assert none["rrmse"].null_count() == high["coverage"].null_count() == 3


def test_clusters_are_drawn_whole_and_weights_give_unbiased_totals():
    sizes = dict(SCHOOLS["county"].value_counts().rows())

    def count(sample):
        assert all(sizes[county] == n for county, n in sample["county"].value_counts().rows())
        return sample.unique("county").select(all=1, estimate=pl.sum("sample_weight"))

    truth = pl.DataFrame({"all": [1], "truth": [57]})
    result = sae.evaluate(
        SCHOOLS, {"count": count}, area="all", truth=truth, cluster="county", n=3, replicates=5
    )
    assert result["rrmse"].item() == 0


def test_evaluate_names_what_is_wrong():
    with refused(sae.OptionError, "`n`", '"H"'):
        sae.evaluate(SCHOOLS, {"direct": direct}, **DESIGN | {"n": 900})
    with refused(sae.ColumnError, "`estimate`", "the result of `bad`"):
        sae.evaluate(SCHOOLS, {"bad": lambda sample: sample}, **DESIGN)
    with refused(sae.ColumnError, "`worse` fails on a sample"):
        sae.evaluate(SCHOOLS, {"worse": lambda sample: direct(sample.drop("api00"))}, **DESIGN)
