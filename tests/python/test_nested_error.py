import dense
import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from support import TERMS, X, assert_same, design, means_of, poke, quietly, refused, units

SAMPLE, CENSUS = units()
MEANS = means_of(CENSUS)


def fit(data=SAMPLE, **options):
    return sae.NestedError.fit(data, **{"y": "y", "x": X, "area": "area"} | options)


def dense_fit(sample, x, k, method):
    z = sample.select("area").to_dummies().to_numpy().astype(float)
    model = dense.Model(sample["y"].to_numpy(), x, np.diag(0 * k), [z @ z.T, np.diag(k)])
    if method == "henderson":
        forms = [dense.residual_maker(columns, 1 / k) for columns in (x, np.hstack([x, z]))]
        theta, covariance = model.quadratic_estimates(forms)
        return model, theta, (covariance, np.zeros(2))
    theta = model.maximise(method == "reml")
    return model, theta, model.likelihood_error(theta, method == "reml")


@pytest.mark.parametrize("method", ["reml", "ml", "henderson"])
@pytest.mark.parametrize("scale", [None, "k"])
@pytest.mark.parametrize("x2", [pl.col("x2"), pl.col("area") % 4], ids=["unit", "area-level"])
def test_against_dense_formulas(method, scale, x2):
    census = CENSUS.with_columns(x2=x2, k=pl.col("k") if scale else 1.0)
    sample = census.filter("in_sample")
    model, theta, error = dense_fit(sample, design(sample), sample["k"].to_numpy(), method)
    got = fit(sample, method=method, variance_scale=scale)
    assert list(got.parameters.values()) == pytest.approx(theta, rel=1e-9)
    assert got.log_likelihood == pytest.approx(model.log_likelihood(theta, method == "reml"))
    _, cov, beta, _ = model.gls(theta)
    np.testing.assert_allclose(got.coefficients["estimate"], beta, rtol=1e-8)
    np.testing.assert_allclose(got.coefficients["std_error"], np.sqrt(np.diag(cov)), rtol=1e-8)

    model_means, totals = [], []
    for (area,), population in census.group_by("area", maintain_order=True):
        indicator = (sample["area"] == area).to_numpy().astype(float)
        model_means.append(model.predict(theta, error, design(population).mean(0), indicator))
        rest = population.filter(~pl.col("in_sample"))
        mean, mse = model.predict(theta, error, design(rest).mean(0), indicator)
        observed, units_error = indicator @ model.y, theta[1] * rest["k"].sum()
        totals.append([observed + rest.height * mean, rest.height**2 * mse + units_error])

    def check(expected, **options):
        result = got.predict(**options).select("estimate", "mse")
        np.testing.assert_allclose(result, expected, rtol=1e-8)

    means, size = means_of(census), MEANS["size"].to_numpy()[:, None]
    check(model_means, means=means)
    for population in [{"census": census}, {"means": means, "size": "size"}]:
        check(totals, quantity="total", **population)
        check(totals / size ** np.array([1, 2]), **population)


def test_the_maximum_is_global():
    """Large areas that agree and single units that do not give the likelihood two peaks."""
    area = np.repeat(range(6), [40, 40, 1, 1, 1, 1])
    z = np.eye(6)[area]
    ratios, winners = np.concatenate([[0], np.geomspace(1e-3, 1e3, 50)]), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=84) + np.concatenate([[0, 0], rng.normal(0, 2.4, 4)])[area]
        curve = []
        for ratio in ratios:
            model = dense.Model(y, np.ones((84, 1)), 0, [ratio * z @ z.T + np.eye(84)])
            curve.append(model.log_likelihood([y @ model.gls([1])[3] @ y / 84], False))
        with quietly():
            got = fit(pl.DataFrame({"area": area, "y": y}), x=[], method="ml")
        assert got.log_likelihood >= max(curve) - 1e-9
        if curve[0] > curve[1] and (np.diff(curve) > 0).any():
            winners.append(got.on_boundary)
    assert set(winners) == {False, True}


def test_areas_a_million_times_further_apart_than_their_units():
    """The area effects then act as fixed ones, and the fit within areas is all that counts."""
    effects = np.random.default_rng(0).normal(0, 1e6, 15)
    got = fit(SAMPLE.with_columns(pl.col("y") + effects[SAMPLE["area"]]))
    columns = np.hstack([design(SAMPLE)[:, 1:], SAMPLE.select("area").to_dummies()])
    beta, squares, rank, _ = np.linalg.lstsq(columns, SAMPLE["y"], rcond=None)
    assert got.parameters["unit_variance"] == pytest.approx(
        squares[0] / (len(columns) - rank), 1e-6
    )
    assert got.parameters["area_variance"] == pytest.approx(np.var(effects[:13], ddof=1), 1e-5)
    np.testing.assert_allclose(got.coefficients["estimate"][1:], beta[:4], rtol=1e-5)


def test_direct_n_and_shrinkage():
    got = fit()
    result = got.predict(means=MEANS).filter("sampled")
    sample = SAMPLE.group_by("area").agg(direct=pl.col("y").mean(), n=pl.len().cast(pl.Int64))
    area, unit = got.parameters.values()
    expected = sample.with_columns(shrinkage=area / (area + unit / pl.col("n"))).sort("area")
    assert_same(result.select(expected.columns), expected)
    assert result["n"][0] == 1


def test_an_area_that_is_wholly_sampled_is_known():
    means = poke(MEANS, "size", SAMPLE.filter(area=3).height, [3])
    row = fit().predict(means=means, size="size").row(3, named=True)
    assert row["estimate"] == pytest.approx(SAMPLE.filter(area=3)["y"].mean(), rel=1e-14)
    assert row["mse"] == 0


def test_an_area_with_no_units_has_no_mean():
    row = fit().predict(means=poke(MEANS, "size", 0, [14]), size="size")[14]
    assert row.select("estimate", "mse", "n", "sampled").row(0) == (None, None, 0, False)


def test_a_sampled_area_outside_the_population_is_used_and_named():
    expected = fit().predict(census=CENSUS).filter(pl.col("area") != 5)
    with pytest.warns(sae.SaeWarning, match="missing from the population.*: 5$") as caught:
        assert_same(fit().predict(census=CENSUS.filter(pl.col("area") != 5)), expected)
    assert caught[0].filename == __file__

    moments = sae.area_moments(SAMPLE, y="y", x=X, area="area")
    joined = moments.join(MEANS.filter(pl.col("area") != 5), on="area", how="full", coalesce=True)
    eblup = sae.nested_error("moments", means=TERMS[::-1], size="size", area="area")
    with pytest.warns(sae.SaeWarning, match="missing from the population.*: 5$"):
        got = joined.select("area", eblup).unnest("nested_error").sort("area")
    assert_same(got.drop_nulls("estimate"), expected)


@pytest.mark.parametrize(
    ("in_sample", "in_census"),
    [(pl.UInt8, pl.Float64), (pl.Decimal(5, 1), pl.Int32), (pl.Categorical, pl.String)],
)
def test_keys_match_by_value(in_sample, in_census):
    def cast(frame, dtype):
        return frame.with_columns(pl.col("area").cast(pl.String).cast(dtype))

    got = fit(cast(SAMPLE, in_sample)).predict(census=cast(CENSUS, in_census))
    assert_same(got, cast(fit().predict(census=CENSUS), in_census).sort("area"))


def test_keys_on_both_sides_of_the_largest_signed_integer():
    moved = pl.col("area").cast(pl.UInt64) + (2**63 - 5)
    got = fit(SAMPLE.with_columns(moved)).predict(census=CENSUS.with_columns(moved))
    assert got["area"].min() < 2**63 < got["area"].max()
    assert_same(got, fit().predict(census=CENSUS).with_columns(moved))


def test_text_keys_do_not_match_numbers():
    with refused(sae.ColumnError, "`area`", "Int64", "String"):
        fit().predict(means=MEANS.cast({"area": pl.String}))


def test_levels_in_the_population():
    with refused(sae.DataError, "`zone`", '"fen"', "census"):
        fit().predict(census=poke(CENSUS, "zone", "fen"))
    with refused(sae.DataError, "`zone`", '"fen"'):
        fit().predict(means=MEANS.with_columns(pl.lit(0.1).alias("zone[fen]")))
    with refused(sae.DataError, "`zone[...]`", "level that the sample lacks"):
        fit(SAMPLE.filter(pl.col("zone") != "coast")).predict(means=MEANS)
    with refused(sae.ColumnError, "`zone`", "text in the sample", "numeric in the census"):
        fit().predict(census=CENSUS.with_columns(zone=1))
    for absent in ["coast", "hill"]:
        census = CENSUS.with_columns(pl.col("zone").replace(absent, "plain"))
        assert_same(
            fit().predict(census=census), fit().predict(means=means_of(census), size="size")
        )


def test_an_enum_chooses_the_reference_level():
    sample = SAMPLE.cast({"zone": pl.Enum(["fen", "plain", "hill", "coast"])})
    assert fit(sample).coefficients["term"].to_list()[3:] == ["zone[hill]", "zone[coast]"]
    assert_same(fit(sample).predict(census=CENSUS), fit().predict(census=CENSUS))


def test_impossible_populations_are_named():
    def predict(means):
        return fit().predict(means=means, size="size")

    with refused(sae.DataError, "`size`", "smaller than the sample: 4"):
        predict(poke(MEANS, "size", 1, [4]))
    with refused(sae.DataError, "`size`", "negative", "at 14"):
        predict(poke(MEANS, "size", -1, [14]))
    with refused(sae.DataError, "`area`", "repeated"):
        predict(poke(MEANS, "area", 0))
    with refused(sae.DataError, "`zone[hill]`", "share"):
        predict(MEANS.with_columns(pl.col("zone[hill]") * 100))
    with refused(sae.DataError, "`zone[...]`", "more than 1: 1"):
        predict(poke(poke(MEANS, "zone[hill]", 0.7), "zone[plain]", 0.7))
    with refused(sae.ColumnError, "`zone[hill]`", "`means`"):
        predict(MEANS.drop("zone[hill]"))
    with refused(sae.DataError, "`area`", "smaller than the sample"):
        fit().predict(census=CENSUS.unique("area"))
    with refused(sae.DataError, "`k`", "below that of the sample"):
        fit(variance_scale="k").predict(means=MEANS.with_columns(k=0.01), size="size")
    with refused(sae.ModelError, "no rows"):
        fit().predict(census=CENSUS.clear())


def test_nulls_in_the_population_are_refused_or_dropped_with_a_warning():
    for name, frame in [("census", CENSUS), ("means", MEANS)]:
        holed = poke(frame, "x1", None, [frame.height - 1])
        with refused(sae.DataError, "`x1`", "1 null"):
            fit().predict(**{name: holed})
        with pytest.warns(sae.SaeWarning, match="dropped 1 row"):
            got = fit().predict(**{name: holed}, nulls="drop")
        assert_same(got, fit().predict(**{name: frame.head(-1)}))


def test_options_that_do_not_go_together():
    for options in [{}, {"means": MEANS, "census": CENSUS}]:
        with refused(sae.OptionError, "`means`", "`census`"):
            fit().predict(**options)
    with refused(sae.OptionError, "`size`", "does not apply"):
        fit().predict(census=CENSUS, size="k")
    with refused(sae.OptionError, "total", "`size`"):
        fit().predict(means=MEANS, quantity="total")


def test_samples_that_do_not_determine_the_model():
    with refused(sae.DataError, "`k`", "zero or negative", "at 0"):
        fit(poke(SAMPLE, "k", 0.0, [0]), variance_scale="k")
    with refused(sae.ModelError, "too few units"):
        fit(SAMPLE.unique("area"), x=["x1"])
    with refused(sae.ModelError, "too few areas", "`zone[a1]`"):
        fit(SAMPLE.with_columns(zone=pl.format("a{}", "area")))
    with refused(sae.ModelError, "unit variance is zero"):
        fit(SAMPLE.with_columns(y=pl.col("x1") / 3 + pl.col("area")))
    with refused(sae.DataError, "`id`", "levels", "identifier"):
        fit(pl.concat([SAMPLE] * 30).with_row_index("id").cast({"id": pl.String}), x=["id"])


def test_the_expression_matches_means_to_terms_by_name():
    joined = sae.area_moments(SAMPLE, y="y", x=X, area="area").join(MEANS, on="area")
    with refused(pl.exceptions.ComputeError, "`x2`", "named by term"):
        joined.select(sae.nested_error("moments", means=["x1"]))
    with refused(pl.exceptions.ComputeError, "`k`", "`zone[hill]`"):
        joined.select(sae.nested_error("moments", means=[*TERMS, "k"]))
    with refused(pl.exceptions.ComputeError, "`x1`", "1 null"):
        poke(joined, "x1", None).select(sae.nested_error("moments", means=TERMS))


def test_rows_with_a_null_key_are_no_area_of_their_own():
    sample = poke(SAMPLE, "area", None, range(5, 15))
    moments = sample.group_by("area").agg(sae.moments("y", X))
    joined = moments.join(MEANS, on="area", how="full", coalesce=True)
    eblup = sae.nested_error("moments", means=TERMS, area="area", nulls="drop")
    got = joined.select("area", eblup).unnest("nested_error").drop_nulls("area").sort("area")
    assert_same(got, fit(sample, nulls="drop").predict(means=MEANS))
