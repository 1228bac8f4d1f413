"""What every estimator promises, whatever its model: see `docs/input.md` and `docs/results.md`."""

import datetime
from functools import partial

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from estimators import ESTIMATORS
from scipy.stats import norm
from support import X, poke, refused
from support import assert_same as assert_close

COMMON = ["estimate", "mse", "cv", "lower", "upper", "n", "sampled"]


def pytest_generate_tests(metafunc):
    """Runs a test on each estimator that has the traits which the test is marked as needing."""
    needs = {trait for mark in metafunc.definition.iter_markers("needs") for trait in mark.args}
    chosen = [estimator for estimator in ESTIMATORS if needs <= set(estimator.traits)]
    metafunc.parametrize("estimator", chosen, ids=lambda estimator: estimator.name)


@pytest.fixture
def frames(estimator):
    return list(estimator.frames())


@pytest.fixture
def expected(estimator, frames):
    return estimator.run(*frames)


@pytest.fixture
def run(estimator, frames):
    """Runs with `every` applied to all frames, and then `sample` to the first."""

    def run(every=lambda frame: frame, sample=lambda frame: frame, **options):
        first, *others = map(every, frames)
        return estimator.run(sample(first), *others, **options)

    return run


def assert_same_posterior(got, expected):
    """A last digit sends a chain elsewhere, so two runs agree only to their Monte Carlo errors."""
    exact = [*expected.columns[: expected.columns.index("estimate")], "n", "sampled", "direct"]
    assert got.schema == expected.schema
    assert_close(got[exact], expected[exact])
    error = np.hypot(got["mc_error"], expected["mc_error"])
    assert ((got["estimate"] - expected["estimate"]).abs() <= 5 * error).all()
    widths = [(result["upper"] - result["lower"]).mean() for result in (got, expected)]
    for ours, theirs in [widths, (got["mse"].median(), expected["mse"].median())]:
        assert ours == pytest.approx(theirs, rel=0.2, abs=0)


@pytest.fixture
def assert_same(estimator):
    """`drawn_again` is whether a bootstrap's random numbers fall to other rows."""

    def check(got, expected, tolerance=0, drawn_again=False):
        if "chains" in estimator.traits:
            return assert_same_posterior(got, expected)
        simulated = ["mse", "cv", "lower", "upper"] if drawn_again and estimator.resampled else []
        assert_close(
            got.drop(simulated), expected.drop(simulated), max(tolerance, estimator.tolerance)
        )
        if simulated:
            assert got["mse"].mean() == pytest.approx(expected["mse"].mean(), rel=0.2)

    return check


@pytest.fixture
def fails(estimator):
    return lambda kind, *words: refused(kind, *words, in_query=estimator.in_query)


def derive(*expressions, **named):
    return lambda frame: frame.with_columns(*expressions, **named)


def test_result_columns(estimator, expected):
    assert expected.columns == ["area", *COMMON, *estimator.own_columns]
    assert expected["area"].is_sorted()
    assert expected.schema["n"] == pl.Int64
    assert expected.schema["sampled"] == pl.Boolean
    assert not any(expected.select(pl.col(pl.Float64).is_nan().any()).row(0))
    assert (expected["mse"] > 0).all()


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
@pytest.mark.needs("normal")
def test_cv_and_interval_follow_from_the_mse(run, level):
    result = run(sample=derive(-pl.col("y")), level=level)
    estimate, error = result["estimate"].to_numpy(), np.sqrt(result["mse"].to_numpy())
    lower, upper = norm.interval(level, estimate, error)
    np.testing.assert_allclose(result["cv"], error / np.abs(estimate), rtol=1e-12)
    np.testing.assert_allclose(result["lower"], lower, rtol=1e-9)
    np.testing.assert_allclose(result["upper"], upper, rtol=1e-9)


def test_without_an_mse_its_columns_are_null(estimator, run, expected):
    nulls = [pl.lit(None, pl.Float64).alias(name) for name in ["mse", "cv", "lower", "upper"]]
    assert_close(run(mse=None)[COMMON], expected.with_columns(nulls)[COMMON], estimator.tolerance)


@pytest.mark.needs("area_effects")
def test_an_unsampled_area_gets_the_synthetic_estimate(expected):
    unsampled, sampled = (expected.filter(sampled=flag) for flag in (False, True))
    assert unsampled.height >= 2
    np.testing.assert_allclose(unsampled["estimate"], unsampled["synthetic"], rtol=1e-12)
    assert (unsampled["shrinkage"] == 0).all()
    assert unsampled["mse"].min() > sampled["mse"].median()


def test_every_option_changes_the_result(estimator, run, expected):
    results = [expected]
    for name, values in estimator.options.items():
        for value in values:
            result = run(**{name: value})
            for earlier in results:
                with pytest.raises(AssertionError):
                    assert_close(result, earlier, max(1e-6, estimator.tolerance))
            results.append(result)


def test_row_order_does_not_matter(run, expected, assert_same):
    got = run(lambda frame: frame.sample(fraction=1, shuffle=True, seed=1))
    assert_same(got, expected, drawn_again=True)


def test_chunks_do_not_matter(run, expected, assert_same):
    assert_same(run(lambda frame: pl.concat(frame.iter_slices(7), rechunk=False)), expected)


def test_files_do_not_matter(run, expected, tmp_path, assert_same):
    def as_files(frame):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        for i, part in enumerate(frame.sort("zone", descending=True).iter_slices(11)):
            part.write_parquet(folder / f"{i:03}.parquet", row_group_size=4)
        return pl.scan_parquet(folder)

    assert_same(run(as_files), expected, drawn_again=True)


LABELS = [f"the area with the number {i:02}" for i in range(40)]
AREA = pl.col("area")
LABEL = AREA.replace_strict(range(40), LABELS)
KEYS = {
    **{str(t): AREA.cast(t) for t in [pl.Int8, pl.UInt16, pl.Int128, pl.Float32, pl.Decimal(9, 2)]},
    "huge": AREA.cast(pl.UInt64) + (2**64 - 100),
    "sparse": (AREA - 7) * 10**17,
    "short text": AREA.cast(pl.String).str.zfill(2),
    "long text": LABEL,
    "Categorical": LABEL.cast(pl.Categorical),
    "Enum": LABEL.cast(pl.Enum(LABELS)),
    "Date": pl.lit(datetime.date(1969, 12, 25)) + pl.duration(days=AREA),
}


@pytest.mark.parametrize("key", KEYS.values(), ids=KEYS)
def test_keys_of_any_type_come_back_as_they_went_in(run, expected, key, assert_same):
    assert_same(run(derive(area=key)), expected.with_columns(area=key))


def test_an_enum_key_sorts_in_its_own_order(run, expected, assert_same):
    key = LABEL.cast(pl.Enum(LABELS[::-1]))
    reversed_rows = expected.with_columns(area=key).reverse()
    assert_same(run(derive(area=key)), reversed_rows, drawn_again=True)


def test_keys_of_several_columns(run, expected, assert_same):
    parts = {"state": (AREA // 4).cast(pl.String), "county": AREA % 4}
    got = run(derive(**parts), area=["state", "county"])
    assert_same(got, expected.select(**parts).hstack(expected.drop("area")))


NUMERIC = [pl.Int8, pl.UInt8, pl.Int16, pl.UInt32, pl.Int128, pl.UInt128]
NUMERIC += [pl.Float16, pl.Float32, pl.Decimal(10, 3)]


@pytest.mark.parametrize("dtype", NUMERIC, ids=str)
@pytest.mark.needs("covariates")
def test_any_numeric_type_is_read(run, expected, dtype, assert_same):
    assert_same(run(derive(pl.col("x2").cast(dtype))), expected)


@pytest.mark.needs("covariates")
def test_booleans_are_zero_and_one(run, assert_same):
    flag = pl.col("x2") > 2
    assert_same(run(derive(flag)), run(derive(flag.cast(pl.Float64))))


@pytest.mark.parametrize("dtype", [pl.Categorical, pl.Enum(["fen", "coast", "plain", "hill"])])
@pytest.mark.needs("covariates")
def test_text_covariates_of_any_type(run, expected, dtype, assert_same):
    assert_same(run(derive(pl.col("zone").cast(dtype))), expected, drawn_again=True)


def used(estimator, *columns):
    """Those of the columns that the estimator reads."""
    traits = {"x1": "covariates", "x2": "covariates", "zone": "covariates", "area": "keys"}
    return [name for name in columns if name == "y" or traits[name] in estimator.traits]


def test_nulls_are_an_error_with_their_count(estimator, run, fails):
    for column in used(estimator, "x1", "zone", "area"):
        with fails(sae.DataError, f"`{column}`", "2 null", 'nulls="drop"'):
            run(sample=partial(poke, column=column, value=None, rows=[2, 9]))


def test_nan_is_an_error_with_its_count(estimator, run, fails):
    for column in used(estimator, "y", "x1"):
        with fails(sae.DataError, f"`{column}`", "1 null or NaN"):
            run(sample=partial(poke, column=column, value=np.nan))


def test_dropping_nulls_equals_leaving_their_rows_out(estimator, run, assert_same):
    expected = run(sample=lambda frame: frame.filter(~pl.int_range(pl.len()).is_in([2, 9])))
    # A dropped row stays in a survey's design, which counts for the variance.
    same = ["area", "estimate", "n"] if "dropped" in expected.columns else expected.columns
    for column in used(estimator, "y", "x2", "zone"):
        value = np.nan if column == "y" else None
        got = run(sample=partial(poke, column=column, value=value, rows=[2, 9]), nulls="drop")
        assert_same(got[same], expected[same])


def test_infinity_is_an_error_with_its_key(estimator, run, fails, frames):
    place = f"at {frames[0]['area'][20]}" if "keys" in estimator.traits else "at row 20"
    if estimator.name in ("NestedError-subarea", "rao_yu"):
        place = place.replace("at ", "at (")
    for column in used(estimator, "y", "x1"):
        with fails(sae.DataError, f"`{column}`", "1 infinite", place):
            run(sample=partial(poke, column=column, value=-np.inf, rows=[20]), nulls="drop")


@pytest.mark.needs("keys")
def test_a_fraction_is_no_key(run, fails):
    with fails(sae.DataError, "`area`", "whole", "2.5"):
        run(derive(AREA.cast(pl.Float64)), lambda frame: poke(frame, "area", 2.5))


def test_a_column_of_the_wrong_type_is_named(run, fails):
    with fails(sae.ColumnError, "`y`", "String", "numeric"):
        run(derive(pl.col("y").cast(pl.String)))


@pytest.mark.needs("covariates")
def test_collinear_terms_are_named(run, fails):
    with fails(sae.ModelError, "`x3` is collinear with `x1`, `zone[hill]` in"):
        run(derive(x3=1e9 + pl.col("x1") / 3 - (pl.col("zone") == "hill")), x=[*X, "x3"])


@pytest.mark.parametrize("value", [0.0, 0.1, 1e9 + 0.1, "same"])
@pytest.mark.needs("covariates")
def test_a_constant_term_is_named(run, fails, value):
    with fails(sae.ModelError, "`x3` is constant"):
        run(derive(x3=pl.lit(value)), x=[*X, "x3"])


@pytest.mark.needs("covariates")
def test_a_repeated_term_is_named(run, fails):
    with fails(sae.ModelError, "`x1`", "collinear"):
        run(x=["x1", "x1"])


@pytest.mark.parametrize("areas", [0, 1])
@pytest.mark.needs("area_effects")
def test_too_few_areas(run, fails, areas):
    with fails(sae.ModelError, "too few areas"):
        run(sample=lambda frame: frame.filter(AREA > 0, areas >= AREA), x=["x1"])


@pytest.mark.needs("covariates")
def test_covariates_near_a_billion_lose_nothing(estimator, run, expected, assert_same):
    # Means of such values are themselves rounded to 1e-7, unless we are the ones to take them.
    ours = estimator.name not in ("NestedError-means", "nested_error")
    assert_same(run(derive(pl.col("x1", "x2") + 1e9)), expected, 1e-9 if ours else 1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e12, 1e-60, 1e60])
def test_a_change_of_units_changes_nothing_else(estimator, run, unit, assert_same):
    if "counts" in estimator.traits:
        return assert_same(run(derive(pl.col("x1") / unit)), run())
    squared = [pl.col(name) * unit**2 for name in estimator.squared]
    linear = pl.col("^(estimate|lower|upper|direct|synthetic|mc_error)$")
    for options in [{}, *({"method": method} for method in estimator.options.get("method", []))]:
        got = run(derive(pl.col("y") * unit, pl.col("x1") / unit, *squared), **options)
        assert_same(got, run(**options).with_columns(linear * unit, pl.col("mse") * unit**2))


@pytest.mark.needs("area_effects")
def test_a_variance_of_zero_warns_and_gives_the_regression(run):
    wobble = pl.col("x1") * 64 % 3 - 1
    with pytest.warns(sae.SaeWarning, match="area variance is estimated at zero.*Try"):
        result = run(sample=derive(y=pl.col("x2") + wobble - wobble.mean().over("area")))
    assert (result["shrinkage"] == 0).all()
    assert (result["mse"] > 0).all()


@pytest.mark.needs("area_effects")
def test_an_unknown_value_lists_the_valid_ones(run):
    with refused(sae.OptionError, "`method`", "REML", "`reml`", "`ml`"):
        run(method="REML")


def test_an_unknown_option_suggests_the_nearest(run):
    with refused(sae.OptionError, "`nuls`", "did you mean `nulls`"):
        run(nuls="drop")


@pytest.mark.needs("covariates")
def test_an_unknown_column_suggests_the_nearest(estimator, run):
    kind = (
        pl.exceptions.ColumnNotFoundError
        if estimator.name in ("fay_herriot", "james_stein")
        else sae.ColumnError
    )
    with refused(kind, "zones", "zone"):
        run(x=["x1", "zones"])


@pytest.mark.parametrize("level", [0, 1, 95, float("nan"), "high"])
def test_an_impossible_level(run, level):
    with refused(sae.OptionError, "`level`"):
        run(level=level)


def test_an_option_that_does_not_apply(run):
    with refused(sae.OptionError, "`level`", "does not apply"):
        run(mse=None, level=0.9)
