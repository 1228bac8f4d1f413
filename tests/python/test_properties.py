"""Whatever the numbers, there is a sound result or an error of ours."""

from functools import partial

import numpy as np
import polars as pl
import polars_sae as sae
from hypothesis import given, settings
from hypothesis import strategies as st
from support import quietly

EDGES = st.sampled_from([0.0, 1.0, 2.0, 1e-300, 1e-30, 1e9, 1e30, 1e300])
SIZES = st.floats(0.01, 100)


def frames(**columns):
    def of(values):
        row = st.fixed_dictionaries({name: make(values) for name, make in columns.items()})
        return st.lists(row, min_size=1, max_size=14).map(pl.DataFrame)

    return of(SIZES) | of(SIZES | EDGES)


def signed(values):
    return values | values.map(lambda value: -value)


def assert_sound(result):
    figures = result.select("estimate", "mse", "lower", "upper", "synthetic", "shrinkage")
    assert np.isfinite(figures.to_numpy()).all()
    assert (result["mse"] >= 0).all()
    assert result["shrinkage"].is_between(0, 1).all()


@settings(max_examples=400)
@given(
    frames(y=signed, x=signed, variance=lambda values: values),
    st.sampled_from(["reml", "ml", "fay_herriot", "prasad_rao"]),
)
def test_fay_herriot(data, method):
    options = {"x": "x", "area": "index", "method": method, "unusable_variance": "exact"}
    try:
        with quietly():
            fit = sae.FayHerriot.fit(data.with_row_index(), y="y", variance="variance", **options)
            result = fit.predict()
    except sae.SaeError:
        return
    assert_sound(result)
    low, high = np.sort(result.select("direct", "synthetic").to_numpy()).T
    slack = 1e-12 * np.maximum(abs(low), abs(high))
    assert result.select(pl.col("estimate").is_between(low - slack, high + slack).all()).item()


@settings(max_examples=400)
@given(
    frames(y=signed, x=signed, k=lambda values: values, area=lambda _: st.integers(0, 3)),
    st.sampled_from(["reml", "ml", "henderson"]),
    st.sampled_from([None, "k"]),
)
def test_nested_error(data, method, scale):
    options = {"x": "x", "area": "area", "method": method, "variance_scale": scale}
    try:
        with quietly():
            fit = sae.NestedError.fit(data, y="y", **options)
            result = fit.predict(census=pl.concat([data] * 3))
    except sae.SaeError:
        return
    assert_sound(result)
    assert result["n"].sum() == data.height


@settings(max_examples=300)
@given(
    frames(
        y=signed,
        x=signed,
        w=lambda values: values,
        psu=lambda _: st.integers(0, 3),
        area=lambda _: st.integers(0, 2),
    ),
    st.sampled_from([{}, {"cluster": "psu"}, {"strata": "psu", "single_cluster": "average"}]),
    st.sampled_from([None, "linear", "raking"]),
)
def test_survey(data, design, calibration):
    survey = sae.Survey(data, weight="w", **design)
    population = {"x": "x", "by": "area", "census": pl.concat([data] * 3)}
    for estimate in [
        lambda survey: survey.mean("y", by="area"),
        lambda survey: survey.ratio("y", "x", by="area"),
        lambda survey: survey.proportion("psu", by="area"),
        lambda survey: survey.quantile("y", 0.5, by="area"),
        lambda survey: survey.greg("y", **population),
    ]:
        try:
            with quietly():
                totals = {"size": 100, "x": 50}
                calibrated = calibration and survey.calibrate(
                    totals, size="size", method=calibration
                )
                result = estimate(calibrated or survey)
        except sae.SaeError:
            continue
        assert not any(result.select(pl.col(pl.Float64).is_finite().not_().any()).row(0))
        assert not (result["mse"] < 0).any()
        assert not (result["lower"] > result["upper"]).any()


@settings(max_examples=400)
@given(
    frames(
        y=lambda values: values,
        x=signed,
        w=lambda values: values,
        area=lambda _: st.integers(0, 2),
        subarea=lambda _: st.integers(0, 1),
    ),
    st.sampled_from([None, "log", "log_shift", "box_cox", "dual"]),
    st.sampled_from([{}, {"weight": "w"}, {"subarea": "subarea"}, {"variance_x": "x"}]),
    st.sampled_from([None, "bootstrap", "wild"]),
    SIZES | EDGES,
)
def test_indicators(data, transform, model, mse, line):
    options = {"indicators": ["mean", "headcount", "poverty_severity", "gini", "entropy[0]"]}
    options |= {"mse": mse, "simulations": 2} | ({"replicates": 2} if mse else {})
    try:
        with quietly():
            fit = sae.NestedError.fit(data, y="y", x="x", area="area", transform=transform, **model)
            result = fit.indicators(census=pl.concat([data] * 3), poverty_line=line, **options)
    except sae.SaeError:
        return
    assert not any(result.select(pl.col(pl.Float64).is_finite().not_().any()).row(0))
    assert not ((result["mse"] < 0) | (result["lower"] > result["upper"])).any()
    assert (
        result.filter(indicator="headcount")["estimate"].is_between(0, 1).sum() == len(result) / 5
    )


def area_level_fits(data):
    """One of each kind. The counts are the whole parts of other columns."""
    model = {"y": "y", "variance": "variance", "x": "x", "area": "index"}
    chain = {i: [j for j in (i - 1, i + 1) if 0 <= j < data.height] for i in range(data.height)}
    panel = data.with_columns(time=pl.col("index") % 3, index=pl.col("index") // 3)
    both = {"y": ["y", "x"], "variance": ["variance"] * 2, "area": "index"}
    counts = data.with_columns(
        y=pl.col("y").abs().floor(), n=(pl.col("y").abs() + pl.col("variance")).ceil()
    )
    variants = [
        {"method": method}
        for method in ["adjusted_reml", "yoshimori_lahiri", "sinha_rao", "observed_best"]
    ]
    variants += [{"transform": "log"}, {"x_mse": {"x": "variance"}}, {"huber": 1, "limit": 1}]
    return [
        *(partial(sae.FayHerriot.fit, data, **model, **variant) for variant in variants),
        lambda: sae.SpatialFayHerriot.fit(data, **model, neighbors=sae.neighbors(chain)),
        partial(sae.RaoYu.fit, panel, **model, time="time"),
        partial(sae.MultivariateFayHerriot.fit, data, **both),
        partial(sae.PoissonGamma.fit, counts, y="y", exposure="variance", x="x", area="index"),
        partial(sae.BetaBinomial.fit, counts, y="y", trials="n", x="x", area="index"),
    ]


@settings(max_examples=150)
@given(
    frames(y=signed, x=signed, variance=lambda values: values),
    st.sampled_from(
        [{}, {"mse": "jackknife"}, {"mse": "double_bootstrap", "replicates": 2}, {"by": []}]
    ),
)
def test_the_area_level_family(data, options):
    for fit in area_level_fits(data.with_row_index()):
        try:
            with quietly():
                result = fit().predict(**options)
        except sae.SaeError:
            continue
        assert np.isfinite(result["estimate", "mse", "lower", "upper"].to_numpy()).all()
        assert ((result["mse"] >= 0) & (result["lower"] <= result["upper"])).all()
