"""Saved fits: see `docs/saving.md`."""

import copy
import decimal
import json
import pickle
import struct

import msgpack
import numpy as np
import polars as pl
import polars_sae as sae
import pytest
import xxhash
from fits import BAYES, DIRECT, FITS, predict, schools
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, X, areas, assert_same, poke, quietly, refused, run_python, units

FORMATS = ROOT / "tests" / "formats"
START = 16 + 4 + 8 + 8


def body_of(saved):
    return msgpack.unpackb(saved[START:])


def file_of(body):
    """As the manual describes it."""
    packed = bytes(body) if isinstance(body, bytearray) else msgpack.packb(body)
    envelope = struct.pack("<IQQ", 1, len(packed), xxhash.xxh3_64_intdigest(packed))
    return b"polars-sae fit\r\n" + envelope + packed


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.fit"


def test_every_model_is_among_the_fits():
    public = [getattr(module, name) for module in (sae, sae.bayes) for name in module.__all__]
    with quietly():
        assert {type(make()) for make in (FITS | BAYES).values()} == {
            each for each in public if hasattr(each, "fit")
        }


@pytest.mark.parametrize("name", FITS | BAYES)
def test_a_loaded_fit_is_the_same_fit(name, path):
    with quietly():
        fit = (FITS | BAYES)[name]()
    fit.save(path)
    for loaded in [sae.load(path), pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)]:
        assert type(loaded) is type(fit)
        assert (repr(loaded), loaded.options) == (repr(fit), fit.options)
        assert (loaded.parameters, loaded.warnings) == (fit.parameters, fit.warnings)
        with quietly():
            options = {"mse": "bootstrap", "replicates": 10} if name in FITS else {}
            options = {} if isinstance(fit, sae.MQuantile | sae.ModelBasedDirect) else options
            assert predict(loaded, **options).equals(predict(fit, **options))


@pytest.mark.parametrize("saved", sorted(FORMATS.glob("fit-*/*.fit")), ids=lambda path: path.name)
def test_the_files_of_every_format_give_what_they_gave(saved):
    expected, fit = pl.read_parquet(saved.with_suffix(".parquet")), sae.load(saved)
    with quietly():
        got = predict(fit, mse=None).select(expected.columns)
    if "mc_error" in expected:
        assert ((got["estimate"] - expected["estimate"]).abs() < 7 * expected["mc_error"]).all()
    else:
        assert_same(got, expected, 1e-6)


def test_a_pickle_of_format_1_opens():
    fit = pickle.loads((FORMATS / "fit-1" / "nested_error.pickle").read_bytes())
    assert_same(fit.coefficients, schools().coefficients)


@pytest.mark.parametrize(
    "key",
    [
        pl.col("area").cast(pl.UInt8),
        pl.col("area").cast(pl.Int128) * 2**60 * -(2**30),
        pl.col("area").cast(pl.Float32),
        pl.col("area").cast(pl.Decimal(10, 2)),
        pl.col("area").cast(pl.Date),
        pl.format("0{}é", "area"),
        pl.col("area").cast(pl.String).cast(pl.Categorical),
        pl.col("area").cast(pl.String).cast(pl.Categorical(pl.Categories("own"))),
        pl.col("area").cast(pl.String).cast(pl.Enum([str(i) for i in range(40, -1, -1)])),
    ],
    ids=str,
)
def test_keys_levels_and_dropped_rows_come_back(key, path):
    order = pl.Enum(["plain", "unused", "hill", "coast"])
    x1 = pl.col("x1").cast(pl.Decimal(20, 6))
    change = lambda f: f.with_columns(x1, pl.col("zone").cast(order), area=key)  # noqa: E731
    data = change(poke(poke(areas(), "y", np.nan), "x2", None, [5]))
    fit = sae.FayHerriot.fit(data, **DIRECT, nulls="drop")
    fit.save(path)
    assert sae.load(path).rows_dropped == 2
    assert_same(sae.load(path).predict(), fit.predict(), 0)

    sample, census = units()
    sample, census = change(poke(sample, "y", None, [3])), change(census)
    fit = sae.NestedError.fit(sample, y="y", x=X, area="area", nulls="drop")
    fit.save(path)
    assert sae.load(path).rows_dropped == 1
    for mse in ["analytic", "wild"]:
        with quietly():
            assert_same(
                sae.load(path).predict(census=census, mse=mse),
                fit.predict(census=census, mse=mse),
                0,
            )


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"subarea": "stype"}])
def test_without_rows_there_are_only_moments(options, path):
    with quietly():
        fit = schools(**options)
        fit.save(path, rows=False)
        body, loaded = body_of(path.read_bytes()), sae.load(path)
        assert_same(predict(loaded), predict(fit), 1e-9)
    assert body["rows"] is None
    assert sum(area["count"] for area in body["moments"]["moments"]["tallies"]) == 200
    with refused(sae.OptionError, "saved without"):
        predict(loaded, mse="wild")


def test_a_fit_that_needs_its_rows_says_so(path):
    with refused(sae.OptionError, "`rows`", "`weight`"):
        schools(weight="pw").save(path, rows=False)
    assert not path.exists()


def test_a_damaged_file_is_refused(path):
    schools().save(path)
    saved = path.read_bytes()
    assert body_of(file_of(body_of(saved))) == body_of(saved)
    changes = [(saved[:end], "truncated") for end in [0, 7, 18, 30, START, len(saved) - 1]]
    changes += [
        (saved[:16] + b"\2" + saved[17:], "upgrade polars-sae"),
        (saved[:500] + bytes([saved[500] ^ 1]) + saved[501:], "checksum"),
        (saved + b"\n", "checksum"),
        (pickle.dumps(decimal.Decimal(1)), "not a saved fit"),
        (file_of(body_of(saved) | {"model": "Other", "version": "9.0"}), "needs version 9.0"),
    ]
    for content, words in changes:
        path.write_bytes(content)
        with refused(sae.FileError, str(path), words):
            sae.load(path)
    with refused(sae.FileError, "cannot be read"):
        sae.load(path.with_name("absent"))


def test_estimates_that_have_changed_are_not_passed_over(path):
    schools().save(path)
    body = body_of(path.read_bytes())
    path.write_bytes(file_of(body | {"options": json.dumps(schools(method="ml").options)}))
    with pytest.warns(sae.SaeWarning, match="not those that version"):
        sae.load(path)


def places(value, path=()):
    items = value.items() if isinstance(value, dict) else ()
    for key, item in enumerate(value[:3]) if isinstance(value, list) else items:
        yield from places(item, (*path, key))
    if path:
        yield path


HOSTILE = [None, 0, -1, 2**32, 2**63, 1e308, np.nan, -0.5, "", "a", [], [[]], {}, True, "cut"]
#: Lists, maps and text that claim a vast length, and lists within lists.
BYTES = [bytes([mark]) + b"\xff" * 4 for mark in (0xDD, 0xDF, 0xDB, 0xC6)] + [b"\x91" * 100_000]


@pytest.mark.parametrize("name", [*FITS, *BAYES, "nested_error_log-no-rows"])
@given(st.data())
def test_a_forged_file_gives_a_fit_or_our_error(tmp_path_factory, name, data):
    body = body_of((FORMATS / "fit-1" / f"{name}.fit").read_bytes())
    body["options"] = json.loads(body["options"])
    body["options"].get("sampling", {}).update({"chains": 2, "draws": 20})
    *parents, last = data.draw(st.sampled_from(list(places(body))))
    holder, value = body, data.draw(st.sampled_from(HOSTILE))
    for key in parents:
        holder = holder[key]
    holder[last] = value
    if value == "cut":
        del holder[last]
    if isinstance(body.get("options"), dict):
        body["options"] = json.dumps(body["options"])
    path = tmp_path_factory.getbasetemp() / "forged.fit"
    path.write_bytes(file_of(body))
    try:
        with quietly():
            estimates = predict(sae.load(path), mse=None)["estimate"]
    except sae.SaeError:
        return
    assert estimates.is_finite().all()


@settings(max_examples=1000)
@given(st.data())
def test_forged_bytes_give_a_fit_or_our_error(tmp_path_factory, data):
    """The checksum is made to agree, so that the decoder meets them."""
    name = data.draw(st.sampled_from(["spatial", "nested_error_log-no-rows", "robust"]))
    body = bytearray((FORMATS / "fit-1" / f"{name}.fit").read_bytes()[START:])
    marks = [
        i for i in range(len(body) - 9) if body[i] != 0xCB and 0xCB not in body[max(i - 8, 0) : i]
    ]
    place = data.draw(st.sampled_from(marks))
    body[place : place + data.draw(st.integers(0, 2))] = data.draw(
        st.sampled_from(BYTES) | st.binary(max_size=2)
    )
    path = tmp_path_factory.getbasetemp() / "forged.fit"
    path.write_bytes(file_of(body))
    try:
        with quietly():
            coefficients = sae.load(path).coefficients
    except sae.FileError:
        return
    assert coefficients["estimate"].is_finite().all()


def test_a_full_disk_leaves_the_earlier_file(path):
    path.write_text("earlier")
    printed = run_python(f"""
import resource, signal, fits, polars_sae as sae
fit = fits.schools()
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
try: fit.save({str(path)!r})
except sae.FileError as error: print(error)
""")
    assert "cannot be written" in printed
    assert [(file.name, file.read_text()) for file in path.parent.iterdir()] == [
        (path.name, "earlier")
    ]


@pytest.mark.parametrize("options", [{}, {"variance_scale": "k"}, {"transform": "log"}])
def test_a_file_without_rows_has_no_respondents_values(options, path):
    sample = units()[0].filter(pl.len().over("area") > 1)
    sae.NestedError.fit(sample, y="y", x=X, area="area", **options).save(path, rows=False)
    records = np.array(body_of(path.read_bytes())["moments"]["moments"]["records"])
    values = np.append(sample["y"], np.log(sample["y"]))
    assert np.abs(records[:, None] - values).min() > 1e-9
