"""Direct estimates. `tests/reference/design_*.json` hold the same against R's package survey."""

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import t
from support import MULTISTAGE, TWO_STAGES, assert_same, naive_variance, poke, quietly, refused

ROWS = MULTISTAGE
ONE_STAGE = {"weight": "weight", "strata": "stratum", "cluster": "psu"}
REPLICATED = {"weight": "weight", "replicates": [f"rep{r}" for r in range(1, 9)]}
SURVEY = sae.Survey(ROWS, **TWO_STAGES)


@given(seed=st.integers(0, 10_000), stages=st.integers(0, 3), corrected=st.integers(0, 3))
def test_totals_and_ratios_against_the_recursive_formula(seed, stages, corrected):
    rng = np.random.default_rng(seed)
    cluster, fpc = ["c1", "c2", "c3"][:stages], ["f1", "f2", "f3"][: min(corrected, max(stages, 1))]
    index = np.indices([2, 3, 2, 2, 2]).reshape(5, -1)
    data = pl.DataFrame(dict(zip(["h", "c1", "c2", "c3"], index, strict=False))).with_columns(
        f1=(1 + pl.col("h")) / 2,
        f2=(1 + pl.col("c1")) / 4,
        f3=0.2 + pl.col("c2") / 3,
        domain=rng.integers(0, 2, 48),
        **dict(zip("wab", rng.lognormal(size=(3, 48)), strict=True)),
    )
    shuffled = data.sample(fraction=1, shuffle=True, seed=seed)
    survey = sae.Survey(shuffled, weight="w", strata="h", cluster=cluster, fpc=fpc)
    totals, ratios = survey.total("a", by="domain"), survey.ratio("a", "b", by="domain")
    for domain in range(2):
        a, b = (data[name] * data["w"] * (data["domain"] == domain) for name in "ab")
        ratio = a.sum() / b.sum()
        for got, estimate, z in [(totals, a.sum(), a), (ratios, ratio, (a - ratio * b) / b.sum())]:
            expected = estimate, naive_variance(data, z, "h", cluster, fpc)
            assert got.select("estimate", "mse").row(domain) == pytest.approx(expected, rel=1e-10)


def test_a_simple_random_sample_has_the_textbook_figures():
    y = ROWS["y"]
    (row,) = sae.Survey(ROWS).mean("y", level=0.9).rows(named=True)
    lower, upper = t.interval(0.9, len(y) - 1, y.mean(), y.std() / len(y) ** 0.5)
    expected = {"estimate": y.mean(), "mse": y.var() / len(y), "lower": lower, "upper": upper}
    expected |= {"design_effect": 1, "effective_n": len(y), "df": len(y) - 1, "n": len(y)}
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("rows", [2, 30, 5000, 5002, 300_000])
def test_the_t_quantile_at_any_degrees_of_freedom(rows):
    got = sae.Survey(pl.DataFrame({"y": np.arange(rows) ** 0.5 * 2})).mean("y", level=0.99)
    quantile = (got["upper"] - got["estimate"]) / got["mse"].sqrt()
    assert quantile.item() == pytest.approx(t.ppf(0.995, rows - 1), rel=1e-9)


def test_several_variables_equal_separate_calls_and_drop_their_own_nulls():
    survey = sae.Survey(
        poke(poke(ROWS, "y", None, [0, 1]), "x", np.nan), **TWO_STAGES, nulls="drop"
    )
    both = survey.mean(["y", "x"], by=["sex", "domain"])
    assert both.columns[:3] == ["sex", "domain", "response"]
    for name, dropped in [("y", 2), ("x", 1)]:
        one = both.filter(response=name).drop("response")
        assert_same(one, survey.mean(name, by=["sex", "domain"]))
        assert one["dropped"].sum() == dropped


def test_a_known_size_divides_the_total():
    data = ROWS.with_columns(size=pl.col("domain").replace_strict({"a": 500, "b": 300, "c": 350}))
    survey, size = sae.Survey(data, **TWO_STAGES), np.array([[500], [300], [350]])
    got = survey.mean("y", by="domain", size="size").select("estimate", "mse")
    totals = survey.total("y", by="domain").select("estimate", "mse").to_numpy()
    np.testing.assert_allclose(got, totals / size ** np.array([1, 2]), rtol=1e-12)
    with refused(sae.DataError, "`size`", "same in every row"):
        survey.mean("y", by="sex", size="size")
    with refused(sae.DataError, "smaller than the sample", '"a"'):
        sae.Survey(data.with_columns(size=3)).mean("y", by="domain", size="size")


def test_intervals_of_proportions_are_wilsons_and_stay_within_range():
    survey = sae.Survey(
        ROWS.with_columns(poor=(pl.col("y") < 35 + 99 * (pl.col("stratum") == 2)).cast(pl.Int8)),
        weight="weight",
    )
    got = survey.mean("poor", by=["stratum", "domain", "sex"]).drop_nulls("mse")
    assert {0.0, 1.0} <= set(got["estimate"])
    for p, mse, n, df, lower, upper in got["estimate", "mse", "n", "df", "lower", "upper"].rows():
        assert 0 <= lower <= p <= upper <= 1
        size = p * (1 - p) / mse if mse else n
        for bound in (lower, upper):
            score = t.ppf(0.975, df) ** 2 * bound * (1 - bound) / size
            assert (p - bound) ** 2 == pytest.approx(score, abs=1e-12)
        assert lower < upper
    shares = survey.proportion(["poor", "sex"], by="domain")
    ones = shares.filter(response="poor", category="1").drop("response", "category")
    assert_same(ones, survey.mean("poor", by="domain"))


def test_equal_values_have_a_variance_of_exactly_zero():
    got = sae.Survey(ROWS.with_columns(y=0.1), **TWO_STAGES).mean("y", by="domain")
    assert got.select("estimate", "mse", "design_effect").rows() == [(0.1, 0, None)] * 3


def test_a_shift_by_a_billion_leaves_the_design_effect():
    shifted = sae.Survey(ROWS.with_columns(pl.col("y") + 1e9), **TWO_STAGES)
    got, expected = (s.mean("y", by="domain")["mse", "design_effect"] for s in (shifted, SURVEY))
    assert_same(got, expected, 1e-6)


@pytest.mark.parametrize("design", [ONE_STAGE, REPLICATED | {"replicate_method": "brr"}])
def test_a_domain_in_one_cluster_has_no_variance_for_its_mean(design):
    survey = sae.Survey(ROWS, **design)
    means = survey.mean("y", by=["stratum", "psu"])
    assert means.select(pl.col("mse", "lower", "df").is_null().all()).row(0) == (True,) * 3
    assert means["estimate"].null_count() == 0
    assert (survey.total("y", by=["stratum", "psu"])["mse"] > 0).all()

    calibrated = survey.calibrate({"sex": {"f": 600, "m": 550}, "x": 5800}, method="raking")
    for means in (calibrated.mean(y, by=["stratum", "psu"]) for y in ["y", "stratum"]):
        assert means["mse"].is_null().all()
    assert calibrated.proportion("sex")["mse"].to_list() == [0, 0]


def test_a_cluster_that_was_certain_is_a_stratum_of_the_next_stage():
    rows = ROWS.with_columns(psus=1, ssus=10, city=pl.col("stratum") * 10 + pl.col("psu"))
    got = sae.Survey(rows, **TWO_STAGES | {"strata": "city"}).mean("y", by="city")
    expected = sae.Survey(rows, weight="weight", strata="city", cluster="ssu", fpc="ssus")
    assert_same(got, expected.mean("y", by="city"))
    assert (got["mse"] > 0).all()


@pytest.mark.parametrize("design", [ONE_STAGE, REPLICATED | {"replicate_method": "brr"}])
def test_skipping_the_variance_keeps_the_same_rows(design):
    holed = poke(poke(ROWS, "stratum", None), "rep1", None)
    with quietly():
        survey = sae.Survey(holed, **design, nulls="drop").calibrate({"x": 5800})
        assert survey.total("x", mse=None)["estimate", "mse"].row(0) == (pytest.approx(5800), None)


def test_a_stratum_with_one_cluster_is_named():
    design = ONE_STAGE | {"strata": "thin_stratum"}
    with refused(sae.ModelError, "stratum", ": 7.", '"certainty"', '"adjust"', '"average"'):
        sae.Survey(ROWS, **design).mean("y")
    assert sae.Survey(ROWS, **design).mean("y", mse=None)["mse"].item() is None
    with refused(sae.ModelError, "cluster of stage 1", "(1, 1)"):
        sae.Survey(ROWS.filter(ssu=1), **TWO_STAGES).mean("y")

    certain = ROWS.with_columns(share=pl.when(thin_stratum=7).then(1.0).otherwise(1e-20))
    expected = sae.Survey(ROWS, **design, single_cluster="certainty").total("y")["mse"].item()
    assert sae.Survey(certain, **design, fpc="share").total("y")["mse"].item() == expected

    clusters = ROWS.group_by("thin_stratum", "psu").agg(z=pl.col("y").dot("weight"))
    lone = (clusters.filter(thin_stratum=7)["z"].item() - clusters["z"].mean()) ** 2
    got = sae.Survey(ROWS, **design, single_cluster="adjust").total("y")["mse"].item()
    assert got == pytest.approx(expected + lone, rel=1e-12)
    alone = sae.Survey(ROWS, **design, single_cluster="adjust").total("y", by="thin_stratum")[-1]
    assert alone["mse"].item() == pytest.approx((alone["estimate"].item() * (1 - 1 / 21)) ** 2)


def test_rows_with_no_domain_keep_their_clusters():
    hidden = pl.when((pl.col("psu") > 1) | (pl.col("stratum") > 1)).then("domain")
    with pytest.warns(sae.SaeWarning, match=r"dropped \d+ rows"):
        got = sae.Survey(ROWS.with_columns(hidden), **TWO_STAGES, nulls="drop").total(
            "y", by="domain"
        )
    other = sae.Survey(ROWS.with_columns(hidden.otherwise(pl.lit("z"))), **TWO_STAGES)
    assert_same(got, other.total("y", by="domain").head(3))


def test_a_replicate_that_empties_a_domain_is_left_out_with_a_warning():
    data = ROWS.with_columns(rep1=pl.when(domain="b").then(0).otherwise("rep1"))
    survey = sae.Survey(data, **REPLICATED, replicate_scale=1)
    with pytest.warns(sae.SaeWarning, match='empty.*: "b"$'):
        got = survey.mean("y", by="domain")
    others = sae.Survey(data, **REPLICATED, replicate_scale=[0] + [1] * 7)
    with quietly():
        assert got["mse"][1] == others.mean("y", by="domain")["mse"][1]


def test_quantiles_of_equal_weights_and_at_the_edges():
    data = pl.DataFrame({"y": range(1, 11), "w": 0.1})
    got = sae.Survey(data, weight="w").quantile("y", [0.05, 0.3, 0.5, 0.99])
    assert got.select("q", "estimate").rows() == [(0.05, 1), (0.3, 3), (0.5, 5), (0.99, 10)]
    assert got["mse"].is_null().to_list() == [True, True, False, True]


@pytest.mark.parametrize("cluster", [[], ["psu", "ssu"]])
def test_many_batches_add_up(cluster):
    """Strata that are copies of one another add their totals and their variances."""
    design = TWO_STAGES | {"cluster": cluster, "fpc": ["share"] * max(1, len(cluster))}
    data = ROWS.with_columns(share=0.25)
    copies = data.join(pl.DataFrame({"copy": range(7000)}), how="cross", maintain_order="left")
    got = sae.Survey(copies, **design | {"strata": ["copy", "stratum"]}).total("y", by="domain")
    one = sae.Survey(data, **design).total("y", by="domain")
    columns = ["estimate", "mse", "n", "df", "estimated_size"]
    assert_same(got[columns], one.select(pl.col(columns) * 7000))


def test_impossible_designs_are_named():
    def mean(data, **options):
        return sae.Survey(data, **TWO_STAGES | options).mean("y", by="domain")

    with refused(sae.DataError, "`weight`", "1 negative", '"a"'):
        mean(poke(ROWS, "weight", -1))
    with refused(sae.DataError, "`psu`", "1 null"):
        mean(poke(ROWS, "psu", None))
    with refused(sae.DataError, "`psus`", "same in every row"):
        mean(poke(ROWS, "psus", 99))
    with refused(sae.DataError, "`psus`", "same in every row of 1"):
        mean(ROWS.with_columns(pl.col("psus") + pl.col("psu")))
    with refused(sae.DataError, "`psus`", "gives 2 a population of 3", "sample of 4"):
        mean(ROWS.with_columns(psus=3))
    with refused(sae.ColumnError, "`wieght`", "did you mean `weight`"):
        sae.Survey(ROWS, weight="wieght")
    with refused(sae.DataError, "`id`", "1000 categories"):
        sae.Survey(pl.DataFrame({"id": range(2000)})).proportion("id")


@pytest.mark.parametrize(
    ("options", "option"),
    [
        (TWO_STAGES | {"cluster": "psu"}, "fpc"),
        ({"fpc": "psus"}, "weight"),
        ({"replicate_method": "brr"}, "replicate_method"),
        ({"stratum": "stratum"}, "strata"),
        (REPLICATED, "replicate_method"),
        (REPLICATED | {"replicate_method": "fay"}, "rho"),
        (REPLICATED | {"replicate_method": "fay", "rho": 1}, "rho"),
        (REPLICATED | {"replicate_method": "brr", "rho": 0.5}, "rho"),
        (REPLICATED | {"replicate_method": "jkn"}, "replicate_scale"),
        (REPLICATED | {"replicate_scale": [1, 1]}, "replicate_scale"),
        (REPLICATED | {"replicate_method": "brr", "strata": "stratum"}, "strata"),
        (REPLICATED | {"replicate_method": "brr", "weight": None}, "weight"),
    ],
)
def test_options_that_do_not_make_a_design(options, option):
    with refused(sae.OptionError, f"`{option}`"):
        sae.Survey(ROWS, **options)


def test_a_stream_serves_more_than_once():
    survey = sae.Survey(ROWS.to_arrow().to_reader(), **TWO_STAGES)
    for _ in range(2):
        assert_same(survey.mean("y", by="domain"), SURVEY.mean("y", by="domain"))
    assert "clusters: `psu`, `ssu`" in repr(survey)
    assert sae.Survey(ROWS, **survey.options).options == survey.options
