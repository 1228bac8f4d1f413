import json

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from support import ROOT, TERMS, X, assert_same, means_of, poke, refused, units

SAMPLE, CENSUS = units()


def eblups(moments):
    joined = moments.join(means_of(CENSUS), on="area", how="right").sort("area")
    eblup = sae.nested_error("moments", means=[*TERMS, "k"], size="size")
    return joined.select("area", eblup).unnest("nested_error")


def by_area(data, **options):
    return data.group_by("area").agg(sae.moments("y", X, variance_scale="k", **options))


EXPECTED = sae.NestedError.fit(SAMPLE, y="y", x=X, area="area", variance_scale="k").predict(
    census=CENSUS
)


def test_the_values_are_as_documented():
    (moments,) = SAMPLE.select(sae.moments("y", ["x1"], variance_scale="k"))["moments"]
    z, k = SAMPLE.select("x1", "y").to_numpy(), SAMPLE["k"].to_numpy()
    mean = np.average(z, axis=0, weights=1 / k)
    products = ((z - mean).T / k) @ (z - mean)
    scales = [np.sum(1 / k), k.sum(), np.log(k).sum()]
    expected = [*z[0], *(mean - z[0]), *products[np.tril_indices(2)], *scales, *(z.mean(0) - z[0])]
    assert moments["values"] == pytest.approx(expected, rel=1e-12)
    assert (moments["n"], moments["dropped"]) == (SAMPLE.height, 0)
    columns = [{"name": "x1"}, {"name": "y"}]
    assert json.loads(moments["header"]) == {
        "version": 1,
        "columns": columns,
        "variance_scale": "k",
    }


def test_the_aggregation_gives_the_fit_of_the_rows():
    assert_same(eblups(by_area(SAMPLE)), EXPECTED)
    assert_same(eblups(by_area(SAMPLE.lazy()).collect(engine="streaming")), EXPECTED)


def test_parts_with_different_levels_merge_to_the_whole():
    options = {"y": "y", "x": X, "area": "area", "variance_scale": "k"}
    parts = [sae.area_moments(part, **options) for part in SAMPLE.partition_by("zone")]
    nothing = parts[0].with_columns(pl.lit(None, parts[0].schema["moments"]).alias("moments"))
    merged = pl.concat([nothing, *parts]).group_by("area").agg(sae.merge_moments("moments"))
    assert_same(eblups(merged), EXPECTED)


def test_small_areas_merge_into_large_ones():
    villages = sae.area_moments(SAMPLE, y="y", x=X, area=["area", "x2"], variance_scale="k")
    assert_same(eblups(villages.group_by("area").agg(sae.merge_moments())), EXPECTED)


def test_saved_moments_of_format_1_still_open():
    saved = pl.read_parquet(ROOT / "tests" / "formats" / "moments-1.parquet")
    schools = pl.read_csv(ROOT / "data" / "schools_stratified.csv")
    means = pl.read_csv(ROOT / "data" / "county_school_means.csv")
    fit = sae.NestedError.fit(
        schools, y="api00", x=["meals", "stype"], area="county", variance_scale="tested"
    )
    eblup = sae.nested_error("moments", means=["meals", "stype[H]", "stype[M]"])
    got = means.join(saved, on="county", how="left").select("county", eblup)
    assert_same(got.unnest("nested_error").sort("county"), fit.predict(means=means))


def test_dropped_rows_are_counted():
    holed = poke(SAMPLE, "y", None, [0, 1])
    streamed = sae.area_moments(holed, y="y", x=X, area="area", variance_scale="k", nulls="drop")
    for moments in (streamed, by_area(holed, nulls="drop").sort("area")):
        counts = moments["moments"].struct.unnest().select("n", "dropped")
        assert counts.rows()[:2] == [(0, 1), (SAMPLE.filter(area=1).height - 1, 1)]
        assert moments.select(sae.merge_moments())["moments"][0]["dropped"] == 2
        assert not eblups(moments)["sampled"][0]
    with pytest.warns(sae.SaeWarning, match="dropped 1 row with a null area"):
        sae.area_moments(poke(SAMPLE, "area", None), y="y", area="area", nulls="drop")


def test_area_moments_reads_nothing_until_it_is_collected():
    calls = []
    watched = SAMPLE.lazy().map_batches(lambda batch: calls.append(1) or batch)
    query = sae.area_moments(watched, y="y", area="area")
    assert query.collect_schema().names() == ["area", "moments"]
    assert not calls
    assert query.filter(pl.col("area") < 3).select("area").collect()["area"].to_list() == [0, 1, 2]
    assert calls


def test_moments_of_different_models_do_not_mix():
    mixed = pl.concat(SAMPLE.select(sae.moments("y", x)) for x in ["x1", "x2"])
    with refused(pl.exceptions.ComputeError, "mixes", "`x1`", "`x2`"):
        mixed.select(sae.merge_moments())


VALUES, HEADER = pl.field("values"), pl.field("header")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (VALUES.list.head(5), "damaged"),
        (VALUES * np.nan, "damaged"),
        (VALUES * -1, "damaged"),
        (pl.field("n") * -1, "damaged"),
        (HEADER.str.head(30), "damaged"),
        (pl.lit(None, pl.String).alias("header"), "damaged"),
        (HEADER.str.replace(":1,", ":2,"), "upgrade"),
        (pl.field("n").cast(pl.Float64), "struct that `moments`"),
    ],
)
def test_damaged_moments_are_refused(damage, words):
    damaged = by_area(SAMPLE).with_columns(pl.col("moments").struct.with_fields(damage))
    with refused(pl.exceptions.ComputeError, "`moments`", words):
        damaged.select(sae.merge_moments())
