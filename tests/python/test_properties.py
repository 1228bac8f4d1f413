"""Whatever the numbers, there is a sound result or an error of ours."""

from functools import partial

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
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
        assert_finite(result)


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
    assert_finite(result)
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


def assert_finite(result):
    """A figure may be null, but not NaN or infinite."""
    floats = result.select(pl.col(pl.Float64))
    assert not any(column.is_finite().not_().any() for column in floats)
    if {"mse", "lower"} <= set(result.columns):
        assert not ((result["mse"] < 0) | (result["lower"] > result["upper"])).any()


def check_each(*calls):
    for call in calls:
        try:
            with quietly():
                result = call()
        except sae.SaeError:
            continue
        assert_finite(result)


UNITS = frames(y=signed, x=signed, w=lambda values: values, area=lambda _: st.integers(0, 2))
SHORT = {"chains": 2, "draws": 20, "warmup": 20}


def with_outcomes(data):
    size = pl.col("y").abs()
    return data.with_columns(
        flag=pl.col("y") > 1,
        count=size.floor(),
        amount=pl.col("y").clip(0),
        of_area=1 + pl.first("w").over("area"),
        n=(size + pl.col("w")).ceil(),
    )


def check_fit(model, data, options, **predict):
    try:
        with quietly():
            fit = model.fit(data, **{"y": "y", "x": "x", "area": "area"} | options)
    except sae.SaeError:
        return
    check_each(
        lambda: fit.coefficients,
        partial(fit.predict, **predict),
        lambda: fit.diagnose(replicates=5).statistics,
        lambda: fit.diagnose(replicates=5).residuals,
    )


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sae.NestedError, {}),
        (sae.NestedError, {"random_slopes": "x"}),
        (sae.NestedError, {"spline": "x"}),
        (sae.LogisticMixed, {"y": "flag"}),
        (sae.LogisticMixed, {"y": "count", "trials": "n"}),
        (sae.PoissonMixed, {"y": "count", "exposure": "w"}),
        (sae.TwoPart, {"y": "amount"}),
        (sae.RobustNestedError, {"bias_correction": 3}),
        (sae.MQuantile, {}),
        (sae.ModelBasedDirect, {}),
        (sae.InformativeNestedError, {"weight": "w", "area_weight": "of_area"}),
        (sae.MultivariateNestedError, {"y": ["y", "w"]}),
        (sae.bayes.NestedError, {"draws": 20}),
        (sae.bayes.Multilevel, SHORT),
        (sae.bayes.Multilevel, SHORT | {"error_variance": "random"}),
        (sae.bayes.LogisticMixed, SHORT | {"y": "flag"}),
    ],
    ids=lambda value: getattr(value, "__name__", None),
)
@settings(max_examples=100)
@given(UNITS)
def test_the_unit_level_family(model, options, data):
    plain = "bayes" in model.__module__ or model in (sae.MQuantile, sae.ModelBasedDirect)
    census = pl.concat([data] * 3 + [data.head(1).with_columns(area=pl.col("area") + 9)])
    check_fit(
        model,
        with_outcomes(data),
        options,
        census=census,
        **{} if plain else {"mse": "bootstrap", "replicates": 3},
    )


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sae.bayes.FayHerriot, {"variance": "w", "draws": 20}),
        (sae.bayes.FayHerriot, {"variance": "w", "draws": 20, "prior": "datta_rao_smith"}),
        (sae.bayes.FayHerriot, SHORT | {"variance": "w", "t_effects": 3, "variance_df": "n"}),
        (sae.bayes.Unmatched, SHORT | {"variance": "w", "y": "amount"}),
        (
            sae.bayes.Unmatched,
            SHORT | {"variance": "w", "y": "amount", "link": "log_share", "base": "n"},
        ),
        (sae.bayes.BinomialLogit, SHORT | {"y": "count", "trials": "n"}),
        (sae.bayes.PoissonLognormal, SHORT | {"y": "count", "exposure": "w"}),
    ],
    ids=lambda value: getattr(value, "__name__", None),
)
@settings(max_examples=100)
@given(UNITS)
def test_the_bayesian_models_of_areas(model, options, data):
    check_fit(model, with_outcomes(data).with_columns(area=pl.int_range(pl.len())), options)


MARGINS = [{"by": "area", "total": pl.sum("w").over("area")}, {"by": [], "total": pl.sum("w")}]
SYMPTOM = {"earlier": "w", "census": "n", "current": "of_area"}


@pytest.mark.parametrize(
    "expression",
    [
        *(
            sae.benchmark("y", target=pl.first("x"), weight="w", method=m)
            for m in ["ratio", "difference"]
        ),
        *(
            sae.benchmark("y", target=1, weight="w", mse="n", method=m)
            for m in ["optimal", "constrained_bayes"]
        ),
        *(sae.smooth_variance("w", n="n", method=m) for m in ["pooled", "log_linear"]),
        sae.rake("amount", margins=MARGINS),
        sae.composite("y", "x", variance="w"),
        sae.james_stein("y", variance="w", x="x"),
        sae.components("w", births="amount", deaths="count", migration="x"),
        sae.vital_rates(
            births="w",
            deaths="n",
            birth_rate="w",
            death_rate="w",
            birth_rate_change=1,
            death_rate_change=1,
        ),
        sae.population_regression("w", earlier="n", symptoms=[SYMPTOM], total=100),
    ],
    ids=lambda _: "",
)
@settings(max_examples=150)
@given(UNITS)
def test_the_expressions(expression, data):
    try:
        with quietly():
            result = with_outcomes(data).select(result=expression)
    except pl.exceptions.ComputeError as error:
        assert "panic" not in str(error)  # noqa: PT017
        return
    assert_finite(result.unnest("result") if result.schema["result"] == pl.Struct else result)


@settings(max_examples=200)
@given(UNITS)
def test_selection_and_comparison(data):
    areas = data.with_columns(area=pl.int_range(pl.len()), estimate="y", mse="w")
    check_each(
        *(
            partial(sae.select_covariates, data, y="y", x=["x", "w"], area="area", method=m)
            for m in ["stepwise", "lasso", "fence"]
        ),
        lambda: sae.compare_direct(areas.with_columns(estimate="x"), areas, area="area").statistics,
        lambda: sae.Survey(data, weight="w").synthetic(
            "y", x="x", by="area", census=pl.concat([data] * 3)
        ),
    )
