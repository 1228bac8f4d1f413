"""What all models share: jackknives, bootstraps, groups, differences and benchmarks."""

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from scipy.linalg import pinv
from support import (
    X,
    areas,
    assert_same,
    design,
    means_of,
    poke,
    quietly,
    refused,
    run_python,
    units,
)

AREA = pl.col("area")
EXTRA = {"region": AREA // 10, "kind": AREA % 3, "size": 100 + 7 * AREA}
DATA = areas().with_columns(**EXTRA)
SAMPLE, CENSUS = units(30)
MEANS = means_of(CENSUS)


def fay_herriot(data=DATA, **options):
    return sae.FayHerriot.fit(data, y="y", variance="variance", x=X, area="area", **options)


def nested_error(data=SAMPLE, **options):
    return sae.NestedError.fit(data, y="y", x=X, area="area", **options)


FIT = fay_herriot()


@pytest.mark.parametrize("form", ["jackknife", "weighted_jackknife"])
@pytest.mark.parametrize("unit_level", [False, True])
def test_the_jackknife_of_either_level(unit_level, form):
    fit, rows = (nested_error, SAMPLE) if unit_level else (fay_herriot, DATA.drop_nulls("y"))
    member = np.arange(30)[:, None] == rows["area"].to_numpy()
    n, residual = member.sum(1), lambda beta: member @ (rows["y"].to_numpy() - design(rows) @ beta)
    targets = (
        np.column_stack([np.ones(30), MEANS[:, 1:3], MEANS[:, 4:6]]) if unit_level else design(DATA)
    )

    def figures(data):
        fitted = fit(data)
        a, beta = fitted.parameters["area_variance"], fitted.coefficients["estimate"].to_numpy()
        weight = a / (a * n + fitted.parameters.get("unit_variance", DATA["variance"].to_numpy()))
        return np.array([targets @ beta + weight * residual(beta), a * (1 - weight * n)])

    whole, sampled = figures(rows), np.flatnonzero(n)
    changes = np.array([figures(rows.filter(AREA.ne(area))) - whole for area in sampled])
    leverages = member @ np.diag(design(rows) @ pinv(design(rows)))
    weights = 1 - (
        leverages[sampled] if "weighted" in form else np.full(len(sampled), 1 / len(sampled))
    )
    expected = whole[1] + weights @ (changes[:, 0] ** 2 - changes[:, 1])
    got = nested_error().predict(means=MEANS, mse=form) if unit_level else FIT.predict(mse=form)
    np.testing.assert_allclose(got["mse"], expected)


def test_a_negative_jackknife_term_is_left_out_and_flagged():
    data = (
        areas()
        .drop_nulls()
        .with_columns(y=pl.col("x1") + (AREA * 3).sin() * pl.col("variance").sqrt() * 1.6)
    )
    with quietly():
        fitted = fay_herriot(data)
    with pytest.warns(sae.SaeWarning, match="negative.*`mse_fallback`"):
        got = fitted.predict(mse="jackknife")
    assert got["mse_fallback"].any()
    assert (got["mse"] > 0).all()


def test_a_jackknife_that_cannot_fit_says_so():
    with refused(sae.ModelError, "jackknife", "`zone[one]`", "bootstrap"):
        fay_herriot(poke(DATA, "zone", "one")).predict(mse="jackknife")


@pytest.mark.parametrize("transform", [None, "log"])
def test_many_areas_are_deleted_in_groups(transform):
    fitted = fay_herriot(areas(2500).with_columns(pl.col("y") + 20), transform=transform)
    got, expected = fitted.predict(mse="conditional_jackknife"), fitted.predict(mse="area_specific")
    # The jackknife follows each area's own residual, as this formula does.
    np.testing.assert_allclose(got["mse"], expected["mse"], rtol=2e-3)


@pytest.mark.parametrize("transform", ["log", "logit", "arcsine"])
def test_the_unconditional_jackknife_agrees_with_the_bootstrap(transform):
    data = areas(150).with_columns(
        y=(pl.col("y") / 4 - 3).tanh() / 2.5 + 0.5, variance=pl.col("variance") / 300
    )
    fitted = fay_herriot(data, transform=transform)
    ratios = (
        fitted.predict(mse="bootstrap", replicates=1000)["mse"]
        / fitted.predict(mse="jackknife")["mse"]
    )
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    assert ratios.std() < 0.09


@pytest.mark.parametrize(
    "predict",
    [
        fay_herriot(method="ml").predict,
        lambda **options: nested_error(method="ml").predict(census=CENSUS, **options),
    ],
)
def test_the_double_bootstrap_removes_the_bias_of_the_single_one(predict):
    formula = predict()["mse"].mean()
    single, double = (
        predict(mse=mse, replicates=6000)["mse"].mean() for mse in ["bootstrap", "double_bootstrap"]
    )
    assert single < 0.98 * formula
    assert abs(double - formula) < abs(single - formula) / 2


def test_estimated_variances_are_drawn_again_in_a_bootstrap():
    known, estimated = (
        fay_herriot(DATA.with_columns(df=3), variance_df=df).predict(
            mse="bootstrap", replicates=999
        )
        for df in [None, "df"]
    )
    assert (estimated["mse"] / known["mse"]).median() > 1.05


@pytest.mark.parametrize(
    "predict",
    [
        fay_herriot(areas(400)).predict,
        lambda **options: nested_error().predict(census=CENSUS, **options),
    ],
)
def test_bootstrap_intervals_are_about_normal_where_the_model_is(predict):
    normal, got = predict(level=0.9), predict(interval="bootstrap", replicates=1999, level=0.9)
    assert_same(got.drop("lower", "upper"), normal.drop("lower", "upper"))
    for end in ["lower", "upper"]:
        ratios = (got[end] - got["estimate"]) / (normal[end] - got["estimate"])
        assert 0.98 < ratios.mean() < 1.06
        assert ratios.std() < 0.05


def test_bootstrap_intervals_follow_a_skewed_error():
    data = areas(100).with_columns(y=(pl.col("y") / 2).exp())
    data = data.with_columns(variance=pl.col("variance") * pl.col("y") ** 2 / 4)
    fitted = fay_herriot(data, transform="log")
    # The mean ratio of the lower ends has a simulation error of 0.006 with 1,999 replicates.
    got, exact = fitted.predict(interval="bootstrap", replicates=49_999), fitted.predict()
    for end in ["lower", "upper"]:
        assert (got[end] / exact[end]).mean() == pytest.approx(1, abs=0.04)


def error_covariance():
    """Of the EBLUPs' errors, but for the covariances that come from the area variance."""
    result, z, a = FIT.predict(), design(DATA), FIT.parameters["area_variance"]
    d = z * (1 - result["shrinkage"].to_numpy())[:, None]
    covariance = d @ np.linalg.inv(z[:-3].T / (a + DATA["variance"][:-3].to_numpy()) @ z[:-3]) @ d.T
    np.fill_diagonal(covariance, result["mse"])
    return result["estimate"].to_numpy(), covariance


@pytest.mark.parametrize("quantity", ["mean", "total"])
def test_groups_have_the_covariances_of_their_areas(quantity):
    weights = (np.arange(3)[:, None] == DATA["region"].to_numpy()) * DATA["size"].to_numpy()
    sizes, (estimates, covariance) = weights.sum(1), error_covariance()
    weights = weights / (sizes[:, None] if quantity == "mean" else 1)
    options = {"areas": DATA.reverse(), "by": "region", "size": "size", "quantity": quantity}
    got = FIT.predict(**options)
    assert got.columns[0] == "region"
    np.testing.assert_allclose(got["estimate"], weights @ estimates)
    np.testing.assert_allclose(got["mse"], np.diag(weights @ covariance @ weights.T))
    np.testing.assert_allclose(got["size"], sizes)


@pytest.mark.parametrize(
    "options", [{"mse": "bootstrap", "replicates": 3000}, {"mse": "jackknife"}]
)
def test_resampling_finds_those_covariances_too(options):
    data = areas(200).with_columns(**EXTRA)
    formula, got = (
        fay_herriot(data).predict(areas=data, by="kind", **given) for given in [{}, options]
    )
    np.testing.assert_allclose(got["mse"], formula["mse"], rtol=0.08)


def test_differences_have_the_covariance_of_their_areas():
    pairs = pl.DataFrame({"area": [28, 1, 5], "area_right": [29, 2, 5]})
    got, (estimates, covariance) = FIT.predict(differences=pairs), error_covariance()
    assert got["area", "area_right"].rows() == [(1, 2), (5, 5), (28, 29)]
    contrasts = np.eye(30)[got["area"]] - np.eye(30)[got["area_right"]]
    np.testing.assert_allclose(got["estimate"], contrasts @ estimates)
    np.testing.assert_allclose(got["mse"], np.diag(contrasts @ covariance @ contrasts.T))


@pytest.mark.parametrize("options", [{}, {"weight": "k"}])
def test_groups_of_a_unit_level_model(options):
    fitted, regions = nested_error(**options), {"areas": DATA, "by": "region", "quantity": "total"}
    got, each = (
        fitted.predict(census=CENSUS, **regions),
        fitted.predict(census=CENSUS, quantity="total"),
    )
    sums = each.group_by(AREA // 10).agg(pl.sum("estimate", "n", "mse")).sort("area")
    assert_same(got["estimate", "n"], sums["estimate", "n"])
    assert (got["mse"] > sums["mse"]).all()
    bootstrap = fitted.predict(census=CENSUS, **regions, mse="bootstrap", replicates=4000)
    np.testing.assert_allclose(bootstrap["mse"], got["mse"], rtol=0.1)


def test_groups_and_changes_of_a_panel():
    panel = pl.concat(areas(seed=year).with_columns(year=year) for year in range(4))
    with quietly():
        fitted = sae.RaoYu.fit(panel, y="y", variance="variance", x=X, area="area", time="year")
    each, got = fitted.predict(mse=None), fitted.predict(areas=DATA, by="region", replicates=3)
    means = each.group_by("year", region=AREA // 10).agg(pl.mean("estimate")).sort("region", "year")
    assert_same(got["region", "year", "estimate"], means["region", "year", "estimate"])
    change = fitted.predict(
        differences=pl.DataFrame({"area": 0, "year": 3, "year_right": 2}), mse=None
    )
    assert change["estimate"].item() == pytest.approx(each["estimate"][3] - each["estimate"][2])


@pytest.mark.parametrize("method", ["ratio", "difference", "optimal", "constrained_bayes"])
def test_a_model_s_benchmark_equals_the_expression_on_its_sampled_areas(method):
    got = FIT.predict(areas=DATA, size="size", benchmark="region", benchmark_method=method)
    before = FIT.predict().hstack(DATA["region", "size"])
    target = pl.col("direct").dot("size") / pl.sum("size")
    mse = "mse" if method in ["optimal", "constrained_bayes"] else None
    expression = sae.benchmark("estimate", target=target, weight="size", method=method, mse=mse)
    expected = (
        before[:-3].select(expression.over("region"))["estimate"].append(before["estimate"][-3:])
    )
    np.testing.assert_allclose(got["estimate"], expected)
    np.testing.assert_allclose(got["unbenchmarked"], before["estimate"])


def test_the_mse_of_benchmarked_regions_is_that_of_their_targets():
    data = DATA[:-3].with_columns(known=pl.col("region") + 10)
    options = {"areas": data, "size": "size", "by": "region", "replicates": 4000}
    share = pl.col("size") / pl.sum("size")
    direct = (
        data.group_by("region")
        .agg(share.dot("y"), variance=(share**2).dot("variance"))
        .sort("region")
    )
    got = fay_herriot(data).predict(benchmark=[["region"], ["kind"], []], **options)
    np.testing.assert_allclose(got["estimate"], direct["size"])
    np.testing.assert_allclose(got["mse"], direct["variance"], rtol=0.08)
    got = fay_herriot(data).predict(benchmark={"by": "region", "target": "known"}, **options)
    np.testing.assert_allclose(got["estimate", "mse"], [[10, 0], [11, 0], [12, 0]], atol=1e-12)


def test_a_unit_level_model_benchmarks_to_its_sample_means():
    got = (
        nested_error(weight="k")
        .predict(census=CENSUS, benchmark=[], quantity="total")
        .filter("sampled")
    )
    assert got["estimate"].sum() == pytest.approx(got["direct"].sum())


TABLE = (
    FIT.predict()
    .hstack(DATA["region", "kind", "size"])
    .with_columns(truth=pl.col("estimate") + AREA.sin())
)


def mean_over(*keys):
    mean = pl.col("truth").dot("size") / pl.sum("size")
    return {"by": keys, "target": mean.over(keys) if keys else mean}


@pytest.mark.parametrize("method", ["ratio", "difference", "optimal"])
def test_nested_and_crossed_constraints_take_the_least_change(method):
    levels = [(), ("region",), ("kind",), ("region", "sampled")]
    options = {"weight": "size", "method": method, "mse": "mse" if method == "optimal" else None}
    got = TABLE.select(
        sae.benchmark("estimate", constraints=[mean_over(*keys) for keys in levels], **options)
    )
    estimate, size, mse, truth = TABLE["estimate", "size", "mse", "truth"].to_numpy().T
    labels = [
        TABLE.select(pl.struct("size", *keys).struct.with_fields(size=0).hash()).to_numpy()
        for keys in levels
    ]
    b = np.vstack([(label == np.unique(label)).T * size for label in labels])
    freedom = {"ratio": estimate / size, "difference": 1 / size, "optimal": mse}[method]
    expected = estimate + freedom * (
        b.T @ pinv(b * freedom @ b.T, rtol=1e-11) @ b @ (truth - estimate)
    )
    np.testing.assert_allclose(got["estimate"], expected, rtol=1e-9)


def test_constraints_that_contradict():
    expression = sae.benchmark(
        "estimate", target=1, weight="size", constraints=[mean_over("region")]
    )
    with refused(sae.ModelError, "contradict", in_query=True):
        TABLE.select(expression)


def test_constrained_bayes_matches_the_mean_and_the_spread():
    estimate, size, mse = TABLE["estimate", "size", "mse"].to_numpy().T
    options = {"target": 9, "weight": "size", "method": "constrained_bayes", "mse": "mse"}
    got, b = (
        TABLE.select(sae.benchmark("estimate", **options))["estimate"].to_numpy(),
        size / size.sum(),
    )
    draws = np.random.default_rng(1).normal(estimate, mse**0.5, (40_000, 30))
    assert b @ got == pytest.approx(9)
    assert b @ (got - 9) ** 2 == pytest.approx(
        ((draws - (draws @ b)[:, None]) ** 2 @ b).mean(), rel=0.003
    )
    assert np.corrcoef(got, estimate)[0, 1] == pytest.approx(1)


def test_a_benchmark_that_leaves_the_range_warns():
    rates = DATA.with_columns(y=(pl.col("y") / 2 - 5).tanh() / 2.2 + 0.5, variance=0.002, most=0.9)
    with pytest.warns(sae.SaeWarning, match="out of their range"):
        fay_herriot(rates, transform="logit").predict(
            areas=rates, benchmark={"target": "most"}, mse=None
        )


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"by": "region"}, sae.OptionError, ["`areas`", "`region`"]),
        ({"by": "region", "areas": DATA[1:]}, sae.DataError, ["`areas` lacks: 0"]),
        ({"by": "region", "areas": poke(DATA, "area", 77)}, sae.DataError, ["no estimate", "77"]),
        ({"by": "region", "areas": poke(DATA, "area", 0)}, sae.DataError, ["repeated"]),
        (
            {"by": "region", "areas": poke(DATA, "region", None)},
            sae.DataError,
            ["`region` of `areas`", "null"],
        ),
        (
            {"by": "region", "areas": DATA.cast({"area": pl.String})},
            sae.ColumnError,
            ["String", "Int64"],
        ),
        ({"by": [], "areas": DATA, "size": "x1"}, sae.DataError, ["`x1`", "negative"]),
        ({"by": [], "mse": "design"}, sae.OptionError, ["groups or differences"]),
        ({"areas": DATA}, sae.OptionError, ["`areas`", "does not apply"]),
        ({"areas": DATA, "size": "size"}, sae.OptionError, ["`size`", "does not apply"]),
        ({"quantity": "total"}, sae.OptionError, ["needs `size`"]),
        ({"differences": DATA}, sae.ColumnError, ["`area_right`"]),
        ({"differences": DATA.with_columns(area_right=40)}, sae.DataError, ["`area_right`", "40"]),
        ({"differences": DATA, "by": []}, sae.OptionError, ["together with"]),
        ({"benchmark": [], "mse": "jackknife"}, sae.OptionError, ["benchmarked", "bootstrap"]),
        ({"benchmark": {"targets": "y"}}, sae.OptionError, ["did you mean `target`"]),
        (
            {"benchmark": {"target": "x1"}, "areas": DATA},
            sae.DataError,
            ["`x1`", "same in every row"],
        ),
        (
            {"benchmark": [[], []], "benchmark_method": "constrained_bayes"},
            sae.OptionError,
            ["one level"],
        ),
        ({"benchmark_method": "optimal"}, sae.OptionError, ["without a `benchmark`"]),
        ({"interval": "bootstrap", "mse": None}, sae.OptionError, ["`interval`"]),
        ({"interval": "bootstrap", "replicates": 38}, sae.OptionError, ["at least 39"]),
        ({"mse": "jackknife", "seed": 1}, sae.OptionError, ["`seed`"]),
        ({"replicates": 9}, sae.OptionError, ["`replicates`"]),
    ],
)
def test_what_is_refused(options, kind, words):
    with refused(kind, *words):
        FIT.predict(**options)


def test_results_are_identical_on_any_number_of_threads():
    code = """
import polars_sae as sae, support
data, links = support.areas(900), support.lattice(30)
model = {"y": "y", "variance": "variance", "area": "area"}
print(sae.SpatialFayHerriot.fit(data, **model, neighbors=links).predict()["mse"].sum())
for mse in ["jackknife", "double_bootstrap"]:
    print(sae.FayHerriot.fit(data, **model).predict(mse=mse, interval="bootstrap").row(0))
"""
    assert len({run_python(code, POLARS_MAX_THREADS=threads) for threads in "128"}) == 1


def test_a_transformed_benchmark_s_replicates_have_unbiased_targets():
    y = np.random.default_rng(1).lognormal(0, 0.5, 400)
    data = areas(400).with_columns(y=y, variance=0.09 * y**2)
    got = fay_herriot(data, transform="log").predict(by=[], benchmark=[], replicates=500)
    assert got["mse"].item() == pytest.approx(data["variance"].sum() / 400**2, rel=0.25)


def test_a_replicate_that_cannot_be_spread_out_is_shifted():
    data = DATA.with_columns(y=(AREA * 3).sin() * pl.col("variance").sqrt() * 1.6)
    fitted = sae.FayHerriot.fit(data, y="y", variance="variance", area="area")
    assert (fitted.predict(benchmark=[], benchmark_method="constrained_bayes")["mse"] > 0).all()
