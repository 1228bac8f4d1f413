"""Executors in processes of their own give what one machine gives: see `docs/spark.md`."""

import os
import sys
from pathlib import Path

import numpy as np
import polars as pl
import polars_sae as sae
import pyspark
import pytest
from polars_sae._spark import Cluster
from pyspark.sql import SparkSession
from support import MULTISTAGE, TWO_STAGES, X, assert_same, poke, refused, units

SAMPLE, CENSUS = (frame.with_columns(pl.format("0{}", "area").alias("area")) for frame in units(40))
CENSUS = CENSUS.with_row_index("id").cast({"id": pl.Int64})
SAMPLE = CENSUS.filter("in_sample")
MODEL = {"y": "y", "x": X, "area": "area"}
POOR = {"poverty_line": 9, "census_weight": "k", "by": [["area"], ["zone"]]}


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    """Makes a frame of five partitions, each with rows of every area."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_LOCAL_HOSTNAME", "localhost")
        patch.setenv("SPARK_HOME", str(Path(pyspark.__file__).parent))
        patch.setenv("SPARK_SCALA_VERSION", "2.13")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        folder = tmp_path_factory.mktemp("spark")
        patch.chdir(folder)
        settings = {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
            "spark.sql.execution.arrow.maxRecordsPerBatch": "100",
        }
        session = (
            SparkSession.builder.master("local-cluster[2,1,1024]")
            .config(map=settings)
            .getOrCreate()
        )

        def distribute(frame):
            path = folder / str(len(list(folder.iterdir())))
            frame.write_parquet(path)
            return session.read.parquet(str(path)).repartition(5)

        yield distribute
        session.stop()


@pytest.mark.parametrize("options", [{"variance_scale": "k"}, {"transform": "log", "shift": 1}])
def test_a_fit_and_its_predictions(spark, options, tmp_path):
    here, there = (
        sae.NestedError.fit(data, **MODEL, **options) for data in [SAMPLE, spark(SAMPLE)]
    )
    assert there.parameters == pytest.approx(here.parameters, rel=1e-8)
    assert there.log_likelihood == pytest.approx(here.log_likelihood, rel=1e-10)
    there.save(tmp_path / "a.fit")
    mse = None if "transform" in options else "analytic"
    got = sae.load(tmp_path / "a.fit").predict(census=spark(CENSUS), mse=mse)
    assert_same(got, here.predict(census=CENSUS, mse=mse), 1e-8)


@pytest.mark.parametrize(
    ("model", "mse"),
    [({"transform": "log"}, "bootstrap"), ({"unit": "id", "variance_x": "x1"}, "wild")],
)
def test_indicators_with_their_bootstrap(spark, model, mse):
    fit, census = sae.NestedError.fit(SAMPLE, **MODEL, **model), spark(CENSUS)
    here, there = (
        fit.indicators(census=c, **POOR, mse=mse, replicates=500) for c in [CENSUS, census]
    )
    simulated = ["mse", "cv", "lower", "upper"]
    assert_same(there.drop(simulated), here.drop(simulated), 1e-9)
    # Effects that differed between partitions would average out, most of all in unsampled areas.
    ratios = here.with_columns(ratio=there["mse"] / here["mse"]).drop_nulls("area")
    assert np.allclose(ratios.group_by("sampled").agg(pl.mean("ratio"))["ratio"], 1, atol=0.15)
    assert there.equals(fit.indicators(census=census, **POOR, mse=mse, replicates=500))


@pytest.mark.parametrize("design", [TWO_STAGES, {"weight": "weight", "strata": "stratum"}])
def test_taylor_estimates(spark, design):
    data = MULTISTAGE.with_columns(
        half=pl.col("psu") % 2, **{"y.a b": pl.col("y") > pl.median("y")}
    )
    here, there = sae.Survey(data, **design), sae.Survey(spark(data), **design)
    for method, *columns in [
        ("mean", "y"),
        ("total", "y"),
        ("ratio", "y", "ssu"),
        ("proportion", "y.a b"),
    ]:
        assert_same(
            getattr(there, method)(*columns, by="half"), getattr(here, method)(*columns, by="half")
        )


def test_only_states_reach_the_driver(spark, monkeypatch):
    sizes, replies = [], Cluster.replies

    def measured(*arguments):
        for reply in replies(*arguments):
            sizes[-1] += len(reply)
            yield reply

    monkeypatch.setattr(Cluster, "replies", measured)
    for copies in [20, 200]:
        sizes.append(0)
        rows = spark(pl.concat([CENSUS] * copies))
        fit = sae.NestedError.fit(rows, **MODEL)
        fit.indicators(census=rows, poverty_line=9, replicates=2)
        sae.Survey(rows, weight="k", strata="zone").mean("y", by="area")
    assert 0 < sizes[1] < 1.1 * sizes[0]


def test_a_retried_task_counts_nothing_twice(spark, tmp_path):
    def fail_once(batches):
        context = pyspark.TaskContext.get()
        for i, batch in enumerate(batches):
            if i == 1 and context.attemptNumber() == 0:
                (tmp_path / str(os.getppid())).touch()
                raise RuntimeError("the first attempt fails after some of its rows")
            yield batch

    rows = spark(CENSUS)
    failing, rows = (rows.mapInArrow(read, rows.schema) for read in [fail_once, lambda b: b])
    fit = sae.NestedError.fit(failing, **MODEL)
    assert fit.rows_used == CENSUS.height
    assert_same(
        fit.coefficients.drop("p_value"),
        sae.NestedError.fit(CENSUS, **MODEL).coefficients.drop("p_value"),
        1e-8,
    )
    assert list(tmp_path.iterdir())
    options = {"poverty_line": 9, "replicates": 5}
    assert_same(fit.indicators(census=failing, **options), fit.indicators(census=rows, **options))


def test_faults_are_counted_over_all_partitions(spark):
    gaps = spark(poke(CENSUS, "x1", None, range(0, 700, 100)))
    fit = sae.NestedError.fit(SAMPLE, **MODEL)
    with refused(sae.DataError, "`x1` has 7 null"):
        sae.NestedError.fit(gaps, **MODEL)
    with refused(sae.DataError, "`x1` has 7 null"):
        fit.indicators(census=gaps, indicators="mean")
    assert sae.NestedError.fit(gaps, **MODEL, nulls="drop").rows_dropped == 7
    with refused(sae.DataError, '"moor"'):
        fit.indicators(census=spark(poke(CENSUS, "zone", "moor")), indicators="mean")
    with refused(sae.DataError, "has 2 values", "above 3"):
        sae.NestedError.fit(spark(poke(SAMPLE, "y", -3.0, [1, 50])), **MODEL, transform="log")


def test_what_cannot_be_distributed_says_so(spark):
    rows, fit = spark(CENSUS), sae.NestedError.fit(SAMPLE, **MODEL)
    for call in [
        lambda: sae.NestedError.fit(rows, **MODEL, transform="box_cox"),
        lambda: fit.indicators(census=rows, indicators="gini"),
        lambda: sae.Survey(rows).quantile("y", 0.5),
        lambda: sae.Survey(rows).calibrate({"x1": 1}),
        lambda: sae.FayHerriot.fit(rows, y="y", variance="k", area="id"),
    ]:
        with refused(sae.OptionError, "distributed"):
            call()
