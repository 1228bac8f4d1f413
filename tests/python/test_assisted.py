"""Synthetic and GREG estimates."""

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from scipy.optimize import root
from scipy.special import expit
from support import X, assert_same, design, means_of, naive_variance, poke, quietly, refused, units

CENSUS = units(30)[1].with_columns(high=pl.col("y") > 10, weight=pl.col("k") + 4)
SAMPLE = CENSUS.filter("in_sample")
SURVEY = sae.Survey(SAMPLE, weight="weight", strata="zone")
W = SAMPLE["weight"].to_numpy()


def predictions(model, y):
    """The model's value for each unit of the census."""
    x = design(SAMPLE)
    if model == "ratio":
        return CENSUS["k"] * (W @ y) / (W @ SAMPLE["k"].to_numpy())
    if model == "post_stratified":
        means = SAMPLE.group_by("zone").agg(pl.col("y").dot("weight") / pl.sum("weight"))
        return CENSUS["zone"].replace_strict(dict(means.rows()))
    link = expit if model == "logistic" else np.asarray
    return link(
        design(CENSUS) @ root(lambda b: x.T @ (W * (y - link(x @ b))), np.zeros(5), tol=1e-13).x
    )


@pytest.mark.parametrize(
    ("model", "y", "x"),
    [
        ("linear", "y", X),
        ("ratio", "y", "k"),
        ("post_stratified", "y", "zone"),
        ("logistic", "high", X),
    ],
)
def test_against_the_formulas(model, y, x):
    values = SAMPLE[y].cast(pl.Float64).to_numpy()
    census = CENSUS.with_columns(fitted=predictions(model, values))
    areas = census.group_by("area").agg(pl.mean("fitted"), pl.len()).sort("area")
    residuals = W * (values - census.filter("in_sample")["fitted"].to_numpy())
    greg, differences = [], []
    for area, synthetic, size in areas.head(-2).rows():
        inside = (SAMPLE["area"] == area).to_numpy()
        z = residuals * inside / size
        greg.append([synthetic + z.sum(), naive_variance(SAMPLE, z, "zone")])
        if inside.sum() > 1:
            direct = np.average(values, weights=W * inside)
            variance = naive_variance(SAMPLE, W * inside * (values - direct) / (W @ inside), "zone")
            differences.append((synthetic - direct) ** 2 - variance)
    synthetic = areas.select("fitted", mse=np.mean(differences)).to_numpy()
    assert synthetic[0, 1] > 0

    options = {"x": x, "by": "area", "model": model, "census": CENSUS}
    got = SURVEY.synthetic(y, **options)
    np.testing.assert_allclose(got["estimate", "mse"], synthetic, rtol=1e-8)
    got = SURVEY.greg(y, **options)
    np.testing.assert_allclose(got["estimate", "mse"], [*greg, *synthetic[-2:]], rtol=1e-8)
    assert got["sampled"].to_list() == [True] * 28 + [False] * 2
    if model == "logistic":
        assert 0 <= got["lower"].min() < got["upper"].max() <= 1
    else:
        options |= {"census": None, "means": means_of(CENSUS), "size": "size"}
        assert_same(SURVEY.greg(y, **options), got)


def test_post_stratified_totals_add_up_to_the_calibrated_total():
    totals = SURVEY.synthetic("y", x="zone", by="area", census=CENSUS, quantity="total")
    calibrated = SURVEY.calibrate({"zone": dict(CENSUS["zone"].value_counts().rows())})
    assert totals["estimate"].sum() == pytest.approx(calibrated.total("y")["estimate"].item())


def test_a_level_with_no_cases_is_predicted_to_have_none():
    sample = SAMPLE.with_columns(pl.col("high") & (pl.col("zone") != "hill"))
    with quietly():
        got = sae.Survey(sample).synthetic("high", x=X, by="zone", census=CENSUS, model="logistic")
    assert got.filter(zone="hill")["estimate"].item() < 1e-8


def test_variances_that_explain_all_differences_warn():
    with pytest.warns(sae.SaeWarning, match="errs high"):
        got = SURVEY.synthetic("y", x="zone", by="zone", census=CENSUS)
    np.testing.assert_allclose(got["mse"], SURVEY.mean("y", by="zone")["mse"].mean())


def test_complete_separation_is_an_error():
    survey = sae.Survey(SAMPLE.with_columns(high=pl.col("x1") > 0))
    with refused(sae.ConvergenceError, "`x1`", "separate"):
        survey.greg("high", x="x1", census=CENSUS, model="logistic")


def test_the_population_is_checked():
    def greg(**options):
        return SURVEY.greg("y", **{"x": X, "by": "area"} | options)

    with pytest.warns(sae.SaeWarning, match="missing from the population.*: 5$"):
        greg(census=CENSUS.filter(pl.col("area") != 5))
    with refused(sae.DataError, "`zone`", '"fen"'):
        greg(census=poke(CENSUS, "zone", "fen"))
    with refused(sae.DataError, "`zone`", "1 null"):
        greg(census=poke(CENSUS, "zone", None))
    with pytest.warns(sae.SaeWarning, match="dropped 1 row"):
        got = greg(census=poke(CENSUS, "zone", None, [0]), nulls="drop")
    assert_same(got, greg(census=CENSUS.tail(-1)))
    with refused(sae.DataError, "smaller than the sample"):
        greg(census=CENSUS.unique("area"))
    with refused(sae.OptionError, "`size`"):
        greg(means=means_of(CENSUS))
    with refused(sae.OptionError, "logistic", "`census`"):
        greg(means=means_of(CENSUS), size="size", model="logistic")
    with refused(sae.DataError, "`y`", "from 0 to 1"):
        greg(census=CENSUS, model="logistic")
    for model in ["ratio", "post_stratified"]:
        with refused(sae.OptionError, "`x`", "one"):
            greg(census=CENSUS, model=model)
