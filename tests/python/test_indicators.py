"""What `indicators` estimates, at which levels, and what it refuses."""

import numpy as np
import polars as pl
import polars_sae as sae
import pyarrow as pa
import pytest
from incomes import LINE, by_area, conditional, design, fit, measures, population
from scipy.stats import norm
from support import assert_same, poke, quietly, refused

SAMPLE, CENSUS = population()
FIT, LINKED = fit(SAMPLE), fit(SAMPLE, unit="id")
INCOME, MEMBERS = pl.col("income"), pl.col("members")
FOUR = ["mean", "headcount", "poverty_gap", "poverty_severity"]


def estimate(fitted=FIT, **options):
    return fitted.indicators(**{"census": CENSUS, "poverty_line": LINE, "mse": None} | options)


def test_result_columns_and_their_order():
    got = estimate(mse="bootstrap", census=CENSUS.reverse())
    own = ["n", "sampled", "poverty_line", "size"]
    assert got.columns == ["area", "indicator", "estimate", "mse", "cv", "lower", "upper", *own]
    assert got["area", "indicator"].rows() == [(area, name) for area in range(12) for name in FOUR]
    n = SAMPLE.filter(area=0).height
    assert got[own][:2].rows() == [(n, True, None, 60), (n, True, LINE, 60)]
    assert got[own][-1].rows() == [(0, False, LINE, 60)]
    rates = got.filter(pl.col("indicator") != "mean")
    assert rates["lower"].min() == 0
    assert (
        rates.select((pl.col("lower") < pl.col("estimate")) & (pl.col("upper") <= 1)).min().item()
    )


def written_out(y):
    """Each statistic of equally weighted values, by its textbook formula."""
    ratio, ranked = y / y.mean(), y.sort().gather(pl.int_range(5 * y.len()) // 5)
    return {
        "median": y.median(),
        "quantile[0.137]": y.sort().get((0.137 * y.len()).ceil().cast(int) - 1),
        "gini": ((2 * y.rank() - y.len() - 1) * ratio).sum() / y.len() ** 2,
        "quintile_share": ranked.tail(y.len()).sum() / ranked.head(y.len()).sum(),
        "entropy[0]": -ratio.log().mean(),
        "entropy[1]": (ratio * ratio.log()).mean(),
        "entropy[2]": ((ratio**2).mean() - 1) / 2,
        "entropy[-0.5]": ((ratio**-0.5).mean() - 1) / 0.75,
    }


@pytest.mark.parametrize("weight", [None, "members"])
def test_each_statistic_equals_its_expression_on_the_same_populations(weight):
    formulas = written_out(
        INCOME.repeat_by(MEMBERS).explode(empty_as_null=False) if weight else INCOME
    )
    own = [formula.alias(f"own {name}") for name, formula in formulas.items()]
    census = poke(CENSUS, "members", 0, range(5)).filter(pl.col("id") % 47 > 0)
    got = estimate(census=census, indicators=[*formulas, *own], census_weight=weight, simulations=3)
    ours, theirs = got["estimate"].to_numpy().reshape(12, 2, -1).transpose(1, 0, 2)
    np.testing.assert_allclose(ours, theirs, rtol=1e-11)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({}, {}),
        ({}, {"method": "ell", "by": "region"}),
        ({"unit": "id", "subarea": "village"}, {"by": ["area", "village"]}),
        ({"variance_x": "x", "weight": "w", "transform": "dual"}, {}),
    ],
)
def test_simulations_approach_the_exact_expectations(model, options):
    own = [INCOME.mean().alias("own mean"), (INCOME < LINE).mean().alias("own headcount")]
    indicators = ["mean", "headcount", *own]
    got = estimate(fit(SAMPLE, **model), indicators=indicators, simulations=4000, **options)
    mean, headcount, own_mean, own_headcount = got["estimate"].to_numpy().reshape(-1, 4).T
    np.testing.assert_allclose(own_mean, mean, rtol=0.01)
    np.testing.assert_allclose(own_headcount, headcount, atol=0.006)


def test_simulated_units_share_their_effects():
    fitted = fit(SAMPLE, transform=None, subarea="village")
    square = (INCOME.mean() ** 2).alias("square")
    got = estimate(fitted, indicators=["mean", square], simulations=20_000)
    mean, square = got.filter(area=11)["estimate"]
    area, subarea, unit = fitted.parameters.values()
    assert square - mean**2 == pytest.approx(area + subarea / 3 + unit / 60, rel=0.08)


def test_an_expression_sees_each_unit_s_own_columns():
    census = poke(CENSUS, "x", None, [30, 100]).sample(fraction=1, shuffle=True, seed=1)
    census = census.with_columns(pl.col("zone").cast(pl.Enum(["hill", "coast"])))
    hill = MEMBERS.filter(pl.col("zone") == "hill").sum().alias("hill")
    observed = INCOME.filter(pl.col("id") == 1).sum().alias("observed")
    with pytest.warns(sae.SaeWarning, match="dropped 2 rows"):
        got = estimate(LINKED, census=census, indicators=[hill, observed], nulls="drop")
    expected = census.drop_nulls().group_by("area").agg(hill).sort("area")["hill"]
    assert got["estimate"][::2].to_list() == expected.to_list()
    assert got["estimate"][1] == pytest.approx(SAMPLE["income"][1])


def test_the_linked_eb_keeps_observed_values():
    mean, variance = conditional(LINKED, SAMPLE, CENSUS)
    terms = np.column_stack(
        [np.exp(mean + variance / 2), norm.cdf(np.log(LINE), mean, variance**0.5)]
    )
    terms[SAMPLE["id"]] = measures(SAMPLE["income"].to_numpy())[:, :2]
    # Units that are known not to be sampled need no key.
    census = CENSUS.with_columns(id=pl.when(pl.col("id").is_in(SAMPLE["id"].implode())).then("id"))
    got = estimate(LINKED, census=census, indicators=FOUR[:2], census_weight="members")
    np.testing.assert_allclose(got["estimate"], by_area(CENSUS, terms, CENSUS["members"]))
    assert_same(estimate(LINKED, method="census_eb"), estimate())


def test_a_fully_observed_area_has_no_error():
    census = CENSUS.filter((pl.col("area") > 0) | pl.col("id").is_in(SAMPLE["id"].implode()))
    got = estimate(
        LINKED, census=census, indicators=["mean", "median"], mse="bootstrap", simulations=2
    )
    incomes = SAMPLE.filter(area=0)["income"]
    assert got["estimate"][:2].to_list() == pytest.approx([incomes.mean(), incomes.median()])
    assert got["mse"][:2].to_list() == [0, 0]


def test_links_that_fail_are_not_silent():
    with pytest.warns(sae.SaeWarning, match="lacks 2 sampled units"):
        estimate(LINKED, census=CENSUS[2:])
    with refused(sae.DataError, "`id`", "(0, 1) twice"):
        estimate(LINKED, census=poke(CENSUS, "id", 1, [40]))
    with refused(sae.DataError, "`id`", "no sampled unit", "census_eb"):
        estimate(LINKED, census=CENSUS.with_columns(pl.col("id") + 1000))
    with refused(sae.ColumnError, "`id`", "Int64", "String"):
        estimate(LINKED, census=CENSUS.cast({"id": pl.String}))


def test_ell_ignores_the_sample_s_effects():
    mean = design(CENSUS) @ FIT.coefficients["estimate"].to_numpy()
    expected = norm.cdf(np.log(LINE), mean, sum(FIT.parameters.values()) ** 0.5)
    got = estimate(indicators="headcount", method="ell")
    np.testing.assert_allclose(got["estimate"], by_area(CENSUS, expected))
    assert not got["sampled"].any()


def test_several_lines_equal_one_at_a_time():
    census = CENSUS.with_columns(local=LINE + MEMBERS)
    lines = {"12": LINE, "local": "local", "0.6 of median": {"share_of_median": 0.6}}
    got = estimate(census=census, poverty_line=lines.values())
    for label, line in lines.items():
        alone = estimate(census=census, poverty_line=line, indicators=FOUR[1:])
        named = alone.with_columns(pl.col("indicator") + f"[{label}]")
        assert_same(got.filter(pl.col("indicator").str.ends_with(f"[{label}]")), named)
    assert got["poverty_line"][1:4].to_list() == [LINE, None, 0.6 * SAMPLE["income"].median()]


@pytest.mark.parametrize(
    ("model", "options", "weight"),
    [
        ({"weight": "w"}, {}, pl.col("w")),
        ({"transform": None}, {"survey": SAMPLE.reverse(), "survey_weight": "w"}, pl.col("w")),
        ({"weight": "w"}, {"survey": SAMPLE, "census_weight": "members"}, pl.col("w") * MEMBERS),
    ],
)
def test_a_share_of_the_weighted_median(model, options, weight):
    weights = SAMPLE.select(weight).to_series().to_numpy()
    median = np.quantile(SAMPLE["income"].to_numpy(), 0.5, weights=weights, method="inverted_cdf")
    got = estimate(fit(SAMPLE, **model), poverty_line={"share_of_median": 0.5}, **options)
    assert got["poverty_line"][1] == median / 2


def test_several_levels_equal_one_at_a_time():
    levels = [["area"], ["region", "zone"], ["region"], []]
    options = {"indicators": [*FOUR, "total"], "census_weight": "members"}
    got = estimate(by=levels, **options)
    apart = pl.concat([estimate(by=level, **options) for level in levels], how="diagonal")
    assert got.columns[:4] == ["area", "region", "zone", "indicator"]
    assert_same(got, apart[got.columns])
    totals = got.filter(indicator="total")
    assert totals["estimate"][:12].sum() == pytest.approx(totals["estimate"][-1])
    assert totals["size"][-1] == CENSUS["members"].sum()
    # The sample's units are known by area, and so not by zone.
    regions = SAMPLE.group_by("region").len().sort("region")["len"]
    assert totals["n"][12:].to_list() == [None] * 4 + [*regions, SAMPLE.height]
    linked = estimate(LINKED, by="zone", indicators="mean")["n"]
    assert linked.to_list() == SAMPLE.group_by("zone").len().sort("zone")["len"].to_list()


def test_a_census_weight_equals_repeated_rows():
    repeated = CENSUS[np.repeat(range(CENSUS.height), CENSUS["members"])]
    assert_same(estimate(census_weight="members"), estimate(census=repeated))
    nobody = estimate(census=poke(CENSUS, "members", 0, range(60)), census_weight="members")
    assert nobody["estimate"].is_null().to_list() == [True] * 4 + [False] * 44


@pytest.mark.parametrize("line", [LINE, "local", 4.0, 60.0])
@pytest.mark.parametrize("transform", [None, "log"])
def test_benchmarked_regions_equal_their_direct_estimates(transform, line):
    local = {"local": LINE + MEMBERS if line == "local" else line}
    sample, census = SAMPLE.with_columns(**local), CENSUS.with_columns(**local)
    options = {"survey": sample, "survey_weight": "w", "benchmark": "region", "poverty_line": line}
    options |= {"census": census, "census_weight": "members", "by": [["region"], ["area"]]}
    with quietly():
        got = estimate(fit(SAMPLE, transform=transform), **options)
    terms = measures(sample["income"].to_numpy(), sample["local"].to_numpy())
    regions = sample.with_columns(area=pl.col("region") == "south")
    direct = by_area(regions, terms, sample["w"] * sample["members"])
    np.testing.assert_allclose(got["estimate"][:8], direct, atol=1e-14)
    areas = got[8:].filter(pl.col("area") % 2 == 1).group_by("indicator", maintain_order=True)
    north = areas.agg(pl.col("estimate").dot("size") / pl.sum("size"))["estimate"]
    np.testing.assert_allclose(north, direct[:4], atol=1e-14)
    assert got.filter(indicator="headcount")["estimate"].is_between(0, 1).all()
    if transform:
        assert (np.diff(got["estimate"].to_numpy().reshape(-1, 4)[:, 1:]) <= 0).all()


def test_a_benchmark_multiplies_the_odds_of_a_headcount():
    before, after = (
        estimate(indicators="headcount", poverty_line=8, **options)["estimate"].to_numpy()
        for options in [{}, {"benchmark": [], "survey": SAMPLE}]
    )
    factors = after / (1 - after) / (before / (1 - before))
    np.testing.assert_allclose(factors, factors[0])
    assert abs(factors[0] - 1) > 0.01


def test_a_benchmark_of_no_poverty_warns():
    with pytest.warns(sae.SaeWarning, match='headcount of 0 or 1.*"north", "south"'):
        got = estimate(benchmark="region", survey=SAMPLE, indicators=FOUR[1:], poverty_line=1)
    assert (got["estimate"] == 0).all()


def test_an_area_s_sample_counts_when_the_census_lacks_its_subareas():
    census = CENSUS.with_columns(pl.col("village") + 10)
    with pytest.warns(sae.SaeWarning, match="sampled subareas are missing"):
        got = estimate(fit(SAMPLE, subarea="village"), census=census)
    assert_same(got["n", "sampled"], estimate()["n", "sampled"])


def test_intervals_follow_the_area_s_own_level():
    got = estimate(indicators="headcount", poverty_line=8, mse="bootstrap").filter("sampled")
    widths = got.sort("estimate").select(
        (pl.col("upper") - pl.col("estimate")) / pl.col("mse").sqrt()
    )
    assert widths[0].item() < 1.5 < 2.5 < widths[-1].item()


def test_regions_that_one_side_lacks():
    moved = CENSUS.with_columns(region=pl.when(area=11).then(pl.lit("isle")).otherwise("region"))
    with pytest.warns(sae.SaeWarning, match='not benchmarked: "isle"'):
        got = estimate(census=moved, benchmark="region", survey=SAMPLE)
    assert_same(got[-4:], estimate()[-4:])
    with refused(sae.DataError, "`region`", "census lacks", '"isle"'):
        estimate(benchmark="region", survey=poke(SAMPLE, "region", "isle"))
    with refused(sae.DataError, "`region` of `survey`", "1 null"):
        estimate(benchmark="region", survey=poke(SAMPLE, "region", None))


def test_indicators_with_no_value_are_null_and_named():
    nothing = INCOME.filter(pl.col("area") > 0).mean().alias("nothing")
    with pytest.warns(sae.SaeWarning, match="no finite value of `nothing`"):
        got = estimate(indicators=nothing, mse="bootstrap", replicates=3)
    assert got["estimate", "mse"].null_count().row(0) == (1, 1)
    with pytest.warns(sae.SaeWarning, match="an entropy leaves those out"):
        got = estimate(fit(SAMPLE, transform=None), indicators="entropy[0]")
    assert (got["estimate"] > 0).all()


def test_a_census_of_many_batches():
    copies, levels = 1500, [["area"], []]
    census = pl.concat([CENSUS] * copies).sort("zone", "area", descending=True)
    own = MEMBERS.filter(pl.col("zone") == "coast").mean()
    got = estimate(census=census, indicators=[*FOUR, own], by=levels, simulations=1)
    expected = estimate(indicators=[*FOUR, own], by=levels)
    assert_same(got, expected.with_columns(pl.col("size") * copies))
    with refused(sae.DataError, "`x`", "2 null"):
        estimate(census=poke(census, "x", None, [1, 1_000_000]))


def test_a_stream_serves_a_bootstrap():
    table, options = CENSUS.to_arrow(), {"mse": "bootstrap", "replicates": 300}
    stream = pa.RecordBatchReader.from_batches(table.schema, table.to_batches())
    assert_same(estimate(census=stream, **options), estimate(**options))


def test_a_census_that_changes_between_readings_is_refused():
    heights = iter(range(720, 0, -1))
    census = CENSUS.lazy().map_batches(lambda frame: frame.head(next(heights)))
    with refused(sae.ModelError, "census changed"):
        estimate(census=census, mse="bootstrap")


def test_a_sampled_area_that_the_census_lacks():
    with pytest.warns(sae.SaeWarning, match="missing from the population.*: 0$"):
        assert_same(estimate(LINKED, census=CENSUS[60:]), estimate(LINKED)[4:])


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"indicators": "ginni"}, sae.OptionError, ["`ginni`", "did you mean `gini`"]),
        ({"indicators": "quantile[1]"}, sae.OptionError, ["between 0 and 1"]),
        ({"indicators": "entropy[nan]"}, sae.OptionError, ["exponent"]),
        ({"indicators": []}, sae.OptionError, ["at least one"]),
        ({"indicators": ["mean", INCOME.mean().alias("mean")]}, sae.OptionError, ["two results"]),
        ({"indicators": INCOME * 2}, sae.OptionError, ["one number", "List"]),
        ({"indicators": pl.all().mean()}, sae.OptionError, ["single column"]),
        ({"indicators": pl.mean("incomes")}, sae.ColumnError, ["`incomes` is not in the census"]),
        ({"poverty_line": None}, sae.OptionError, ["`poverty_line`", "`headcount`"]),
        ({"poverty_line": 0}, sae.OptionError, ["positive"]),
        ({"poverty_line": {"share": 0.6}}, sae.OptionError, ["share_of_median"]),
        ({"poverty_line": "x"}, sae.DataError, ["`x`", "positive"]),
        ({"by": [["area"], ["area"]]}, sae.OptionError, ["same level twice"]),
        ({"by": "regoin"}, sae.ColumnError, ["did you mean `region`"]),
        ({"census_weight": "x"}, sae.DataError, ["`x`", "negative"]),
        ({"method": "linked_eb"}, sae.OptionError, ["`unit`"]),
        ({"mse": "analytic"}, sae.OptionError, ['"analytic" does not apply']),
        ({"replicates": 50}, sae.OptionError, ["`replicates`", "does not apply"]),
        ({"mse": "bootstrap", "replicates": 0}, sae.OptionError, ["`replicates`", "from 1"]),
        ({"simulations": 10**7}, sae.OptionError, ["`simulations`", "1000000"]),
        ({"seed": -1}, sae.OptionError, ["`seed`", "whole number"]),
        ({"benchmark": "region"}, sae.OptionError, ["`survey`", "needed"]),
        ({"benchmark": [], "indicators": "gini"}, sae.OptionError, ["`benchmark`", "`gini`"]),
        ({"benchmark": [], "survey": SAMPLE[1:]}, sae.OptionError, ["another fit"]),
        ({"benchmark": [], "survey": poke(SAMPLE, "income", 9)}, sae.OptionError, ["another fit"]),
        (
            {"benchmark": [], "survey": SAMPLE.with_columns(area=10 - pl.col("area"))},
            sae.OptionError,
            ["another fit"],
        ),
        ({"poverty_line": {"share_of_median": 60}}, sae.OptionError, ["percentage"]),
        ({"poverty_line": pl.col("x")}, sae.OptionError, ["derive a column"]),
        ({"indicators": np.std}, sae.OptionError, ["Polars expressions"]),
        ({"survey": SAMPLE}, sae.OptionError, ["`survey`", "does not apply"]),
        ({"survey_weight": "w"}, sae.OptionError, ["`survey_weight`", "does not apply"]),
        (
            {"poverty_line": {"share_of_median": 1}, "census_weight": "members"},
            sae.OptionError,
            ["`survey`", "`members`"],
        ),
        ({"census": CENSUS.clear()}, sae.ModelError, ["no rows"]),
        ({"census": CENSUS[59:]}, sae.DataError, ["smaller than the sample: 0"]),
        ({"census": poke(CENSUS, "zone", "fen")}, sae.DataError, ["`zone`", '"fen"']),
        ({"census": CENSUS.cast({"area": pl.String})}, sae.ColumnError, ["Int64", "String"]),
    ],
)
def test_what_is_refused(options, kind, words):
    with quietly(), refused(kind, *words):
        estimate(**options)


@pytest.mark.parametrize("options", [{"mse": "wild"}, {"poverty_line": {"share_of_median": 0.6}}])
def test_a_fit_to_moments_keeps_its_rows_only_if_they_are_few(options):
    plain = fit(SAMPLE, transform=None)
    kept = estimate(fit(SAMPLE, transform=None, unit="id"), method="census_eb", **options)
    assert_same(estimate(plain, **options), kept)
    large = fit(pl.concat([SAMPLE] * 6000), transform=None)
    with refused(sae.OptionError, "needs the sample's rows"):
        estimate(large, **options)
