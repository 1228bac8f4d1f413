"""Every way to get estimates, in the one form that the contract tests run.

A new model joins those tests by adding itself to `ESTIMATORS`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import polars as pl
import polars_sae as sae
from support import TERMS, X, areas, counts, means_of, quietly, units

PREDICT = {"mse", "level", "quantity", "seed", "replicates", "census_weight", "interval"}


@dataclass(frozen=True)
class Estimator:
    """`run(*frames, **options)` gives a frame of keys and results, sorted by key.

    The first frame is the sample, and has the columns `area`, `y`, `x1`, `x2` and `zone`.
    """

    name: str
    frames: Callable
    run: Callable
    #: For each option, other values, each of which must change the result.
    options: dict
    #: Columns that are in the square of the units of `y`.
    squared: tuple = ()
    #: Whether it runs inside Polars, which has its own class of error.
    in_query: bool = False
    #: Which of these it has. It reads its "keys" itself, its intervals are "normal", and its
    #: estimates come from "chains".
    traits: tuple = ("covariates", "keys", "area_effects", "normal")
    #: Whether its MSE is simulated, and so depends on the order of the rows.
    resampled: bool = False
    #: What rounding leaves of its results. A search by finite differences leaves less.
    tolerance: float = 1e-9
    own_columns: list = field(
        default_factory=lambda: ["direct", "synthetic", "shrinkage", "mse_fallback"]
    )


def split(options, **defaults):
    options = {"y": "y", "x": X, "area": "area"} | defaults | options
    predict = {name: options.pop(name) for name in PREDICT & set(options)}
    return options, predict


def fay_herriot_class(data, model=sae.FayHerriot, **options):
    options, predict = split(options, variance="variance")
    return model.fit(data, **options).predict(**predict)


def chain(data, area):
    """Each area's neighbours are those whose `k` differs by 1."""
    keys = data.lazy().select(pl.col(area), "k").drop_nulls()
    pairs = keys.join(keys, how="cross").filter((pl.col("k") - pl.col("k_right")).abs() == 1)
    return pairs.rename({"area_right": "neighbor"}, strict=False)


def with_place(frame):
    return frame.with_columns(pl.col("y") + (pl.col("area") / 3).sin() * 2, k=pl.col("area") + 0.5)


def spatial(data, **options):
    options, predict = split(options, variance="variance")
    return sae.SpatialFayHerriot.fit(
        data, neighbors=chain(data, options["area"]), **options
    ).predict(**predict)


def panel():
    """Four periods, with the first in the rows that the tests change."""
    wave = (pl.col("k") * 7.1 * pl.col("lag")).sin() * 4
    periods = pl.concat(with_place(areas()).with_columns(lag=lag) for lag in range(4))
    return periods.with_columns(pl.col("y") + wave)


def rao_yu(data, **options):
    options, predict = split(options, variance="variance")
    result = sae.RaoYu.fit(data, time="lag", **options).predict(**predict)
    return result.filter(lag=3).drop("lag")


def multivariate(data, **options):
    options, predict = split(options, y=["y", "other"], variance=["variance", "one"])
    data = data.lazy().with_columns(other=(pl.col("k") * 7.1).sin() * 3, one=1)
    fit = sae.MultivariateFayHerriot.fit(data, **options)
    return fit.predict(**predict).filter(response="y").drop("response")


def of_counts(model, size):
    def run(data, **options):
        options, predict = split(options, **{size: "size"})
        return model.fit(data, **options).predict(**predict)

    return run


def fay_herriot_expression(data, **options):
    options, predict = split(options, variance="variance")
    query = data.lazy().select(pl.col(options["area"]), sae.fay_herriot(**options, **predict))
    return tidy(query.unnest("fay_herriot"), options["area"])


def nested_error_census(sample, census, model=sae.NestedError, **options):
    options, predict = split(options)
    return model.fit(sample, **options).predict(census=census, **predict)


def nested_error_indicators(sample, census, **options):
    options, predict = split(options, transform="log")
    fit = sae.NestedError.fit(sample, **options)
    return fit.indicators(census=census, indicators="mean", **predict).drop("indicator")


def nested_error_means(sample, census, **options):
    options, predict = split(options)
    fit = sae.NestedError.fit(sample, **options)
    return fit.predict(means=population_means(census, options), size="size", **predict)


def nested_error_expression(sample, census, method="reml", **options):
    options, predict = split(options)
    area = options["area"]
    moments = sae.area_moments(sample.lazy(), **options)
    means = population_means(census, options).lazy()
    terms = [*TERMS, "k"] if "variance_scale" in options else TERMS
    eblup = sae.nested_error("moments", means=terms, size="size", method=method, **predict)
    query = moments.join(means, on=area, how="right").select(pl.col(area), eblup)
    return tidy(query.unnest("nested_error"), area)


def james_stein(data, **options):
    options, predict = split(options, variance="variance")
    area = options.pop("area")
    query = data.lazy().select(pl.col(area), sae.james_stein(**options, **predict))
    return tidy(query.unnest("james_stein"), area)


def of_survey(method, *arguments):
    def run(sample, *census, area="area", x=X, **options):
        design = {name: options.pop(name) for name in {"nulls", "nuls", "weight"} & set(options)}
        population = {"x": x, "census": census[0]} if census else {}
        estimator = getattr(sae.Survey(sample, **{"weight": "k"} | design), method)
        return estimator("y", *arguments, by=area, **population, **options)

    return run


def two_fold_units():
    half = pl.int_range(pl.len()).over("area") % 2
    effect = (pl.col("area") * 2 + half * 5).sin() * 1.5
    return [frame.with_columns(pl.col("y") + effect, half=half) for frame in units()]


def changed_units(**columns):
    return lambda: [frame.with_columns(**columns) for frame in units(25)]


def of_two_responses(sample, census, **options):
    sample = sample.lazy().with_columns(other=(pl.col("k") * 9).sin() + pl.col("wave"))
    result = nested_error_census(
        sample, census, sae.MultivariateNestedError, **{"y": ["y", "other"]} | options
    )
    return result.filter(response="y").drop("response")


def of_family(model, frames, options, traits=(), own=(), resampled=True, name="", **fixed):
    run = (
        of_two_responses
        if model is sae.MultivariateNestedError
        else partial(nested_error_census, model=model, **fixed)
    )
    return Estimator(
        model.__name__ + name,
        frames,
        run,
        UNCERTAINTY | {"quantity": ["total"]} | options | ({"seed": [1]} if resampled else {}),
        traits=("covariates", "keys", *traits),
        resampled=resampled,
        tolerance=1e-4,
        own_columns=["direct", "synthetic", *own, "mse_fallback"],
    )


def of_chains(name, frames, run, options, squared=(), traits=(), own=(), **fixed):
    def short(*frames, **given):
        with quietly():
            return run(*frames, **fixed | {"chains": 2, "draws": 500, "warmup": 300} | given)

    return Estimator(
        f"bayes.{name}",
        frames,
        short,
        UNCERTAINTY | {"interval": ["highest_density"], "prior": [{"half_normal": 0.01}]} | options,
        squared,
        traits=("covariates", "keys", "chains", *traits),
        own_columns=["direct", "synthetic", *own, "mc_error", "ess_bulk", "ess_tail", "r_hat"],
    )


def population_means(census, options):
    return means_of(census.lazy().collect(), options["area"])


def tidy(query, area):
    return query.filter(pl.col("estimate").is_not_null()).sort(area).collect()


UNCERTAINTY = {"mse": [None], "level": [0.8]}
AREA_OPTIONS = UNCERTAINTY | {
    "mse": [
        None,
        "area_specific",
        "jackknife",
        "weighted_jackknife",
        "bootstrap",
        "double_bootstrap",
    ],
    "interval": ["bootstrap"],
    "method": ["ml", "fay_herriot", "prasad_rao", "adjusted_reml", "yoshimori_lahiri"],
    "n": ["x2"],
    "transform": ["log"],
    "limit": [0.5],
    "huber": [1],
    "self_benchmark": ["x2"],
}
UNIT_OPTIONS = UNCERTAINTY | {
    "method": ["ml", "henderson"],
    "variance_scale": ["k"],
    "quantity": ["total"],
}
BOOTSTRAP = UNCERTAINTY | {"method": ["ml"], "seed": [1], "replicates": [50]}
DIRECT_OPTIONS = UNCERTAINTY | {"weight": [None]}
DIRECT_COLUMNS = ["df", "design_effect", "effective_n", "estimated_size", "dropped"]
Y, WAVE = pl.col("y"), (pl.col("area") * 2.3).sin()
FLAGS = changed_units(y=(pl.col("k") + 1.5 * WAVE + pl.col("x1") / 2 > 2).cast(pl.Int64))
COUNTS = {"mse": [None, "jackknife"]}

ESTIMATORS = [
    Estimator("FayHerriot", lambda: [areas()], fay_herriot_class, AREA_OPTIONS, ("variance",)),
    Estimator(
        "fay_herriot",
        lambda: [areas()],
        fay_herriot_expression,
        AREA_OPTIONS,
        ("variance",),
        in_query=True,
        own_columns=["synthetic", "shrinkage", "mse_fallback"],
    ),
    *(
        Estimator(
            f"FayHerriot-{method}",
            lambda: [areas()],
            partial(fay_herriot_class, method=method),
            UNCERTAINTY | {"seed": [1], "limit": [0.2]},
            ("variance",),
            traits=("covariates", "keys", "normal"),
            resampled=True,
            tolerance=1e-6,
        )
        for method in ["sinha_rao", "observed_best"]
    ),
    *(
        Estimator(
            run.__name__,
            lambda run=run: [panel() if run is rao_yu else with_place(areas())],
            run,
            UNCERTAINTY | {"mse": [None, "bootstrap"], "method": ["ml"], "n": ["x2"]},
            ("variance",),
            traits=("covariates", "keys", "normal"),
            tolerance=1e-5,
            own_columns=["direct", "synthetic", "mse_fallback"],
        )
        for run in [spatial, rao_yu, multivariate]
    ),
    *(
        Estimator(
            model.__name__,
            lambda: [counts(30)],
            of_counts(model, size),
            UNCERTAINTY | {"mse": [None, "jackknife", "conditional_jackknife"], "seed": [1]},
            traits=("covariates", "keys", "counts"),
            resampled=True,
            tolerance=1e-6,
        )
        for model, size in [(sae.PoissonGamma, "exposure"), (sae.BetaBinomial, "trials")]
    ),
    Estimator("NestedError-census", units, nested_error_census, UNIT_OPTIONS),
    Estimator("NestedError-means", units, nested_error_means, UNIT_OPTIONS),
    Estimator("NestedError-weight", units, partial(nested_error_census, weight="k"), UNIT_OPTIONS),
    Estimator(
        "NestedError-subarea",
        two_fold_units,
        partial(nested_error_census, subarea="half"),
        BOOTSTRAP,
        traits=("covariates", "keys", "normal"),
        resampled=True,
    ),
    Estimator(
        "NestedError-transform",
        units,
        partial(nested_error_census, transform="log"),
        BOOTSTRAP | {"quantity": ["total"], "shift": [5], "variance_x": ["x1"], "weight": ["k"]},
        traits=("covariates", "keys"),
        resampled=True,
    ),
    Estimator(
        "NestedError.indicators",
        units,
        nested_error_indicators,
        BOOTSTRAP | {"mse": [None, "wild"], "census_weight": ["k"], "transform": ["box_cox"]},
        traits=("covariates", "keys"),
        resampled=True,
        own_columns=["poverty_line", "size"],
    ),
    *(
        Estimator(
            f"bayes.{model.__name__}",
            frames,
            partial(run, model=model),
            UNCERTAINTY | {"prior": ["flat"], "interval": ["highest_density"]},
            squared,
            traits=("covariates", "keys"),
            tolerance=1e-6,
            own_columns=["direct", "synthetic", "shrinkage"],
        )
        for model, frames, run, squared in [
            (sae.bayes.FayHerriot, lambda: [areas()], fay_herriot_class, ("variance",)),
            (sae.bayes.NestedError, units, nested_error_census, ()),
        ]
    ),
    *(
        of_chains(
            name,
            lambda: [areas()],
            partial(fay_herriot_class, model=model),
            {"n": ["x2"]},
            ("variance",),
            own=own,
            **fixed,
        )
        for name, model, own, fixed in [
            ("FayHerriot-t", sae.bayes.FayHerriot, ["outlier_weight"], {"t_effects": 5}),
            ("Unmatched", sae.bayes.Unmatched, [], {}),
        ]
    ),
    *(
        of_chains(
            model.__name__, lambda: [counts(30)], of_counts(model, size), {}, traits=["counts"]
        )
        for model, size in [
            (sae.bayes.PoissonLognormal, "exposure"),
            (sae.bayes.BinomialLogit, "trials"),
        ]
    ),
    of_chains(
        "Multilevel",
        changed_units(),
        partial(nested_error_census, model=sae.bayes.Multilevel),
        {"quantity": ["total"], "error_variance": ["random"], "prior": ["you_rao"]},
    ),
    of_chains(
        "LogisticMixed",
        FLAGS,
        partial(nested_error_census, model=sae.bayes.LogisticMixed),
        {"quantity": ["total"]},
        traits=["counts"],
    ),
    of_family(sae.LogisticMixed, FLAGS, COUNTS, ["counts"]),
    of_family(
        sae.PoissonMixed, changed_units(y=(pl.col("k") * (1.5 + WAVE)).round()), COUNTS, ["counts"]
    ),
    of_family(sae.TwoPart, changed_units(y=(Y / 9).exp() * (pl.col("k") + 1.5 * WAVE > 1.5)), {}),
    of_family(sae.RobustNestedError, units, {"huber": [1], "bias_correction": [3]}, ["normal"]),
    of_family(
        sae.MQuantile, units, {"huber": [1], "bias_adjusted": [True]}, ["normal"], resampled=False
    ),
    of_family(sae.ModelBasedDirect, changed_units(), {}, ["normal"], resampled=False),
    of_family(sae.InformativeNestedError, units, {}, ["normal"], ["shrinkage"], weight="k"),
    of_family(sae.MultivariateNestedError, changed_units(wave=WAVE), {}, ["normal"]),
    of_family(
        sae.NestedError,
        changed_units(y=Y + 1.5 * WAVE * pl.col("x1")),
        {"method": ["ml"]},
        ["normal"],
        ["shrinkage"],
        resampled=False,
        name="-slopes",
        random_slopes="x1",
    ),
    of_family(
        sae.NestedError,
        changed_units(y=Y + 2 * (2 * pl.col("x1")).sin()),
        {"knots": [4]},
        ["normal"],
        ["shrinkage"],
        name="-spline",
        spline="x1",
    ),
    Estimator("nested_error", units, nested_error_expression, UNIT_OPTIONS, in_query=True),
    Estimator(
        "james_stein",
        lambda: [areas()],
        james_stein,
        UNCERTAINTY | {"limit": [0.5]},
        ("variance",),
        in_query=True,
        traits=("covariates", "normal"),
        own_columns=["synthetic", "shrinkage"],
    ),
    *(
        Estimator(
            f"Survey.{method}",
            lambda: [units()[1]],
            of_survey(method, *arguments),
            DIRECT_OPTIONS,
            traits=("keys",),
            own_columns=DIRECT_COLUMNS,
        )
        for method, *arguments in [("mean",), ("total",), ("ratio", "k"), ("quantile", 0.5)]
    ),
    *(
        Estimator(
            f"Survey.{method}",
            units,
            of_survey(method),
            DIRECT_OPTIONS | {"quantity": ["total"]},
            traits=("covariates", "keys"),
            own_columns=columns,
        )
        for method, columns in [
            ("synthetic", ["direct", "size", "dropped"]),
            ("greg", ["direct", "synthetic", "size", "dropped"]),
        ]
    ),
]
