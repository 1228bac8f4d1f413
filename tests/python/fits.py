"""A fit of every model to the example data, and a prediction from it.

`tests/formats/` holds these fits as they were saved, so no entry may change.
"""

import polars as pl
import polars_sae as sae
from polars_sae import bayes
from support import ROOT, X, areas, counts, lattice


def schools(model=sae.NestedError, **options):
    sample = pl.read_csv(ROOT / "data" / "schools_stratified.csv").with_columns(
        high=pl.col("api00") > 700, gain=(pl.col("api00") - pl.col("api99") - 20).clip(0)
    )
    return model.fit(sample, **{"y": "api00", "x": ["meals", "stype"], "area": "county"} | options)


def panel():
    wave = (pl.col("area") * 7.1 * pl.col("year")).sin() * 4
    return pl.concat(areas(25).with_columns(year=t) for t in range(4)).with_columns(
        pl.col("y") + wave
    )


def two_responses():
    return areas().with_columns(other=(pl.col("area") * 7.1).sin() * 3 + pl.col("x1"), one=1)


def smooth_areas():
    return areas(36).with_columns(pl.col("y") + (pl.col("area") / 5).sin() * 2)


AREA = {"x": X, "area": "area"}
DIRECT = {"y": "y", "variance": "variance", **AREA}

FITS = {
    "fay_herriot": lambda: sae.FayHerriot.fit(areas(), **DIRECT, method="ml", transform="log"),
    "spatial": lambda: sae.SpatialFayHerriot.fit(smooth_areas(), **DIRECT, neighbors=lattice(6)),
    "rao_yu": lambda: sae.RaoYu.fit(panel(), **DIRECT, time="year", time_effects="random_walk"),
    "multivariate": lambda: sae.MultivariateFayHerriot.fit(
        two_responses(), y=["y", "other"], variance=["variance", "one"], **AREA
    ),
    "poisson_gamma": lambda: sae.PoissonGamma.fit(counts(), y="y", exposure="size", **AREA),
    "beta_binomial": lambda: sae.BetaBinomial.fit(counts(), y="y", trials="size", **AREA),
    "nested_error": schools,
    "nested_error_scaled": lambda: schools(variance_scale="api99"),
    "nested_error_log": lambda: schools(transform="log", shift=10),
    "nested_error_box_cox": lambda: schools(transform="box_cox", weight="pw"),
    "nested_error_slopes": lambda: schools(random_slopes="meals"),
    "nested_error_spline": lambda: schools(x=["ell", "stype"], spline="ell", knots=5),
    "logistic": lambda: schools(sae.LogisticMixed, y="high", x="stype"),
    "poisson": lambda: schools(sae.PoissonMixed, y="gain", x="stype", quadrature_points=9),
    "two_part": lambda: schools(sae.TwoPart, y="gain", x="stype"),
    "robust": lambda: schools(sae.RobustNestedError, bias_correction=3),
    "m_quantile": lambda: schools(sae.MQuantile, bias_adjusted=True),
    "model_based_direct": lambda: schools(sae.ModelBasedDirect),
    "informative": lambda: schools(sae.InformativeNestedError, x="meals", weight="pw"),
    "multivariate_units": lambda: schools(sae.MultivariateNestedError, y=["api00", "api99"]),
}


#: Their draws depend on the processor's rounding, so a saved one agrees only to their error.
BAYES = {
    "bayes_fay_herriot": lambda: bayes.FayHerriot.fit(areas(), **DIRECT, prior="flat"),
    "bayes_t": lambda: bayes.FayHerriot.fit(areas(), **DIRECT, t_effects=4),
    "bayes_unmatched": lambda: bayes.Unmatched.fit(areas(), **DIRECT, prior={"half_normal": 2}),
    "bayes_binomial": lambda: bayes.BinomialLogit.fit(counts(), y="y", trials="size", **AREA),
    "bayes_poisson": lambda: bayes.PoissonLognormal.fit(
        counts(36), y="y", exposure="size", **AREA, neighbors=lattice(6)
    ),
    "bayes_nested_error": lambda: schools(bayes.NestedError),
    "bayes_multilevel": lambda: schools(bayes.Multilevel, x="meals", error_variance="random"),
    "bayes_logistic": lambda: schools(bayes.LogisticMixed, y="high", x="stype"),
}


def predict(fit, **options):
    if fit.options["area"] == ["county"]:
        options["census"] = pl.read_csv(ROOT / "data" / "schools.csv")
    return fit.predict(**options)


if __name__ == "__main__":
    # Adds the files of new entries to those of the present format.
    for name, make in (FITS | BAYES).items():
        if not (path := ROOT / "tests" / "formats" / "fit-1" / f"{name}.fit").exists():
            make().save(path)
            estimates = predict(make(), mse=None).drop("mse", "cv", "lower", "upper")
            estimates.write_parquet(path.with_suffix(".parquet"))
