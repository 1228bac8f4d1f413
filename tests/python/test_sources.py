"""Frames of other libraries, inputs of many batches, threads and interruption."""

import duckdb
import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from support import (
    ZONES,
    X,
    areas,
    assert_same,
    covariates,
    design,
    poke,
    refused,
    run_python,
    units,
)

SAMPLE, CENSUS = units()


def fit(data, **options):
    return sae.NestedError.fit(data, **{"y": "y", "x": X, "area": "area"} | options)


def with_awkward_column(frame):
    return frame.to_pandas().assign(unused=[object()] * frame.height)


CONVERSIONS = {
    "pandas": with_awkward_column,
    "pyarrow": lambda frame: frame.to_arrow(),
    "reader": lambda frame: frame.to_arrow().to_reader(max_chunksize=10),
    "duckdb": lambda frame: duckdb.connect().from_arrow(frame.to_arrow()),
}


@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_arrow_streams(convert):
    got = fit(convert(SAMPLE)).predict(census=convert(CENSUS))
    assert_same(got, fit(SAMPLE).predict(census=CENSUS))
    options = {"y": "y", "variance": "variance", "x": X, "area": "area"}
    got, expected = (sae.FayHerriot.fit(data, **options) for data in (convert(areas()), areas()))
    assert_same(got.predict(), expected.predict())


def test_a_path_is_no_frame():
    with refused(sae.OptionError, "`data`", "scan_parquet"):
        fit("sample.parquet")


def test_only_the_needed_columns_are_computed():
    failing = SAMPLE.lazy().with_columns(unused=pl.col("zone").cast(pl.Int64))
    assert fit(failing).rows_used == SAMPLE.height
    with pytest.raises(pl.exceptions.InvalidOperationError):
        fit(failing, x=["unused"])


def test_column_names_are_not_patterns():
    names = {"x1": "^x.*$", "x2": "*"}
    got = fit(SAMPLE.rename(names), x=[*names.values(), "zone"])
    assert got.parameters == fit(SAMPLE).parameters


@pytest.fixture(scope="module")
def large():
    """Three batches, in which the reference level and some areas come last."""
    rng = np.random.default_rng(0)
    n = 1_200_000
    area = rng.integers(0, 50 + np.arange(n) // 100_000)
    zone = pl.Series(["plain", "hill", "coast"])[rng.integers(0, 1 + np.arange(n) // 550_000)]
    x1 = rng.normal(size=n)
    y = x1 + rng.normal(size=70)[area] + rng.normal(size=n)
    return pl.DataFrame({"area": area, "x1": x1 + 1e9, "zone": zone, "y": y})


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(ZONES)])
def test_batches_add_up_to_the_fit_of_all_rows(large, dtype):
    x = ["x1", "zone"]
    got = fit(large.cast({"zone": dtype}), x=x, method="henderson")
    assert got.coefficients["term"].to_list() == ["intercept", "x1", "zone[hill]", "zone[plain]"]
    columns = large.select(pl.col("x1") - 1e9, hill=pl.col("zone") == "hill", y="y", area="area")
    columns = columns.with_columns(plain=large["zone"] == "plain").cast(pl.Float64)
    within = columns.select(pl.exclude("area") - pl.exclude("area").mean().over("area"))
    squares = np.linalg.lstsq(within.drop("y"), within["y"], rcond=None)[1][0]
    degrees = large.height - large["area"].n_unique() - 3
    assert got.parameters["unit_variance"] == pytest.approx(squares / degrees, rel=1e-11)
    reverse = fit(large.reverse(), x=x, method="henderson")
    assert_same(got.predict(census=large), reverse.predict(census=large.reverse()))


def test_nulls_are_counted_over_all_batches(large):
    holed = poke(large, "y", None, [5, 600_000, 1_199_999])
    with refused(sae.DataError, "`y`", "3 null"):
        fit(holed, x=[])
    got = fit(holed, x=[], nulls="drop")
    assert (got.rows_used, got.rows_dropped) == (large.height - 3, 3)


def test_results_are_identical_on_any_number_of_threads():
    code = """
import polars as pl, polars_sae as sae, support
sample = pl.concat([support.units(3000)[1]] * 7).lazy()
print(sae.NestedError.fit(sample, y="y", x=support.X, area="area").parameters)
print(sae.area_moments(sample, y="y", x=support.X, area="area").collect().row(-1))
print(sae.FayHerriot.fit(support.areas(50_000), y="y", variance="variance", area="area").parameters)
"""
    assert len({run_python(code, POLARS_MAX_THREADS=threads) for threads in "128"}) == 1


def test_ctrl_c_stops_an_endless_source_that_shows_its_progress():
    code = """
import io, os, signal, sys, time
import polars as pl, polars_sae as sae
from polars.io.plugins import register_io_source

class Terminal(io.StringIO):
    def isatty(self):
        return True

def endless(*_):
    while "rows" not in terminal.getvalue():
        yield batch
    os.kill(os.getpid(), signal.SIGINT)
    while not stopped:
        yield batch

batch = pl.DataFrame({"area": range(100_000), "y": 1.0})
stopped, terminal = False, Terminal()
sys.stderr, sae._progress.DELAY = terminal, 0.01
try:
    sae.NestedError.fit(register_io_source(endless, schema=batch.schema), y="y", area="area")
except KeyboardInterrupt:
    stopped = True
    time.sleep(0.3)
    print("stopped")
"""
    assert run_python(code) == "stopped\n"


def test_no_data_type_aborts_the_process():
    code = """
import polars as pl, polars_sae as sae
ones = pl.Series("v", [1, 1, 2, 2, 3, 3])
types = [pl.Datetime("ns", "UTC"), pl.Duration("ms"), pl.Time, pl.Binary]
columns = [ones.cast(dtype) for dtype in types] + [
    ones.reshape((6, 1)),
    pl.Series([[1]] * 6),
    ones.to_frame().to_struct(),
    ones.ext.to(pl.Extension("unknown", pl.Int64)),
    pl.Series([None] * 6),
    pl.Series([object()] * 6),
]
calls = [
    lambda data: sae.NestedError.fit(data, y="v", area="area"),
    lambda data: sae.NestedError.fit(data, y="y", x="v", area="area"),
    lambda data: sae.FayHerriot.fit(data, y="y", variance="y", area="v"),
    lambda data: data.select(sae.fay_herriot("y", variance="y", x="v")),
    lambda data: data.select(sae.merge_moments("v")),
    lambda data: data.select(sae.rake("y", margins=[{"by": "v", "total": 1}])),
]
for column in columns:
    for call in calls:
        try:
            call(pl.DataFrame({"v": column, "area": ones, "y": [1, 3, 2, 6, 8, 9]}))
        except (sae.SaeError, pl.exceptions.PolarsError) as error:
            assert "`v`" in str(error) or column.dtype == pl.Object, (column.dtype, error)
            print("refused")
"""
    assert run_python(code) == "refused\n" * 60


def test_a_key_with_a_nul_character_reaches_the_message():
    data = pl.DataFrame({"area": ["a\0b"] * 2, "y": [1.0, 2.0]})
    with refused(pl.exceptions.ComputeError, "repeated", "a\\0b"):
        data.select(sae.fay_herriot("y", variance="y", area="area"))


@pytest.mark.parametrize("nulls", [False, True])
@pytest.mark.parametrize(
    "extra",
    [
        pl.col("area").sin() + 1e9,
        pl.col("area").sin() + pl.col("x1") ** 2 / 1e5,
        (pl.col("area") % 3).cast(pl.String),
        (pl.col("x1").abs() * 64 % 5).cast(pl.String),
    ],
    ids=["of areas", "nearly of areas", "text of areas", "more text"],
)
def test_a_long_batch_gives_what_moments_by_area_give(extra, nulls):
    """Pooled moments of many rows are taken about one origin, and those by area row by row."""
    rng = np.random.default_rng(0)
    data = covariates(rng, 20_003).with_columns(area=rng.integers(0, 40, 20_003))
    data = data.with_columns(
        z=extra, y=design(data).sum(1) + rng.normal(size=20_003) + np.cos(data["area"].to_numpy())
    )
    options = {"y": "y", "x": ["z", *X], "area": "area", "nulls": "drop"}
    sample = poke(data, "zone", None, [0, 300, 20_002]) if nulls else data
    fit = sae.NestedError.fit(sample, **options)
    census = pl.concat([data] * 2).with_columns(pl.col("x2") + 1)
    terms = fit.coefficients["term"].to_list()[1:]
    level = lambda term: pl.col(term.split("[")[0]) == term[:-1].split("[")[1]  # noqa: E731
    means = census.group_by("area").agg(
        size=pl.len(),
        **{
            t: (level(t) if "[" in t else pl.col(t) - pl.first(t)).mean()
            + (0 if "[" in t else pl.first(t))
            for t in terms
        },
    )
    joined = sae.area_moments(sample, **options).join(means, on="area").sort("area")
    expected = joined.select(sae.nested_error("moments", means=terms, size="size").struct.unnest())
    assert_same(fit.predict(census=census)["estimate", "mse"], expected["estimate", "mse"], 1e-9)


@pytest.mark.parametrize("rows", [[3], range(300)])
def test_vast_values_in_one_area_of_a_long_census_leave_the_others_alone(rows):
    census = pl.concat([CENSUS] * 15).sort("area", maintain_order=True)
    clean, spoilt = (
        fit(SAMPLE).predict(census=c) for c in (census, poke(census, "x1", 1e20, rows))
    )
    assert_same(spoilt[1:], clean[1:], 1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_a_long_sample_with_no_unit_variance_is_refused(seed):
    rng, area = np.random.default_rng(seed), np.repeat(range(4), 50_000)
    x = rng.normal(size=200_000) / 3 + area
    data = pl.DataFrame({"area": area, "x": x, "y": 2.1 * x + rng.normal(size=4)[area]})
    with refused(sae.ModelError, "unit variance is zero"):
        fit(data, x="x")
