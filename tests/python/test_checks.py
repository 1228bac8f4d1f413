"""Checks of estimates and covariates, and whether each test keeps its level and finds its fault."""

import numpy as np
import polars as pl
import polars_sae as sae
import power
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import ROOT, poke, quietly, refused

SAMPLE = pl.read_csv(ROOT / "data" / "schools_stratified.csv")
SCHOOLS = pl.read_csv(ROOT / "data" / "schools.csv")
SURVEY = sae.Survey(SAMPLE, weight="pw", strata="stype", fpc="fpc")
MODEL = pl.DataFrame(
    {
        "area": range(5),
        "estimate": [10.0, 12, 9, 15, 11],
        "mse": [0.5, 1, 0.4, 2, 1],
        "size": [1, 2, 3, 4, 0],
    }
).with_columns(state=pl.col("area") // 2 % 2)
DIRECT = pl.DataFrame(
    {"area": [3, 2, 1, 0, 4], "estimate": [21.0, 8, 13, 10.5, 9], "mse": [4.0, 1, 2, 1.5, 0]}
)


def test_the_comparison_with_direct_estimates():
    states = pl.DataFrame({"state": [0, 1], "estimate": [11.0, 13], "mse": [0.25, 1]})
    result = sae.compare_direct(
        MODEL, DIRECT, area="area", regions=states, by="state", weight="size"
    )
    m, d = np.array([10, 12, 9, 15]), np.array([10.5, 13, 8, 21])
    mse, v = np.array([0.5, 1, 0.4, 2]), np.array([1.5, 2, 1, 4])
    found, line = {row[0]: row[1:] for row in result.statistics.rows()}, stats.linregress(m, d)
    w = ((m - d) ** 2 / (mse + v)).sum()
    assert found["brown"] == pytest.approx((w, stats.chi2(4).sf(w)))
    assert (found["bias_intercept"][0], found["bias_slope"][0]) == pytest.approx(
        (line.intercept, line.slope)
    )
    assert found["overlap"] == pytest.approx((0.75, 1 - 0.95**4))
    assert (found["areas_compared"][0], found["areas_left_out"][0]) == (4, 1)
    gain = 1 - np.sqrt(mse) / m / (np.sqrt(v) / d)
    assert_allclose(result.areas["cv_gain"], gain)
    assert found["median_cv_gain"][0] == pytest.approx(np.median(gain))
    assert_allclose(result.regions["gap"], [34 / 3 - 11, 87 / 7 - 13])
    assert_allclose(result.regions["z"], [2 / 3, 87 / 7 - 13])
    totals = sae.compare_direct(MODEL, DIRECT, area="area", regions=states.head(1))
    assert totals.regions["estimate"].item() == 57


def test_what_cannot_be_compared_is_named():
    with pytest.warns(sae.SaeWarning, match="not among the model's: 4"):
        sae.compare_direct(MODEL.head(4), DIRECT, area="area")
    with refused(sae.ModelError, "too few areas"):
        sae.compare_direct(MODEL.with_columns(mse=None), DIRECT, area="area")
    with refused(sae.DataError, "repeated area"):
        sae.compare_direct(MODEL, poke(DIRECT, "area", 3), area="area")
    with refused(sae.OptionError, "`by`", "several rows"):
        sae.compare_direct(MODEL, DIRECT, area="area", regions=DIRECT)


def test_covariates_are_compared_with_the_census():
    census = poke(SCHOOLS, "stype", "X", range(100)).with_columns(pl.col("meals") + 10)
    result = SURVEY.compare_covariates(["meals", "stype"], census=census)
    assert result["term"].to_list() == ["meals", "stype[E]", "stype[H]", "stype[M]", "stype[X]"]
    mean, meals = SURVEY.mean("meals").row(0, named=True), result.row(0, named=True)
    gap = mean["estimate"] - census["meals"].mean()
    assert meals["standardised_difference"] == pytest.approx(gap / census["meals"].std(ddof=0))
    assert meals["p_value"] == pytest.approx(2 * stats.t(197).cdf(gap / mean["mse"] ** 0.5))
    assert result.select("survey", "census").row(4) == pytest.approx((0, 100 / 6194))


def test_a_level_that_the_sample_lacks_is_tested_too():
    result = SURVEY.compare_covariates("stype", census=poke(SCHOOLS, "stype", "X", range(3000)))
    assert (result["p_value"] < 0.01).all()
    with refused(sae.ColumnError, "`meals`", "text in the census"):
        SURVEY.compare_covariates("meals", census=SCHOOLS.cast({"meals": pl.String}))


def test_reliability():
    frame = pl.DataFrame(
        {"cv": [0.165, 0.2, 0.4, None, 0.1, 0.1, 0.1], "n": [50, 50, 50, 50, 20, 5, None]}
    )

    def initials(**options):
        return "".join(word[0] for word in frame.select(sae.reliability(**options))["reliability"])

    assert initials() == "rcuurrr"
    assert initials(min_n=(30, 10)) == "rcuucuu"
    assert initials(max_cv=0.3) == "rruurrr"
    for bad in [{"max_cv": (0.3, 0.1)}, {"max_cv": [1, 2, 3]}, {"min_n": (1, 2)}, {"n": "n"}]:
        with refused(sae.OptionError, "`m"):
            initials(**bad)


@pytest.mark.parametrize("name", power.TESTS)
def test_a_test_holds_its_level_and_finds_its_fault(name):
    """Of 200 sound data sets, a test at 5% rejects over 21 once in a thousand times."""
    with quietly():
        assert power.rejections(name, faulty=False, replicates=200) <= 21 / 200
        assert power.rejections(name, faulty=True, replicates=40) >= 0.7
