"""A fit of every model to the example data, and a prediction from it.

`tests/formats/` holds these fits as they were saved, so no entry may change.
"""

import polars as pl
import polars_sae as sae
from support import ROOT, X, areas, counts, lattice


def schools(**options):
    sample = pl.read_csv(ROOT / "data" / "schools_stratified.csv")
    return sae.NestedError.fit(sample, y="api00", x=["meals", "stype"], area="county", **options)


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
}


def predict(fit, **options):
    if isinstance(fit, sae.NestedError):
        options["census"] = pl.read_csv(ROOT / "data" / "schools.csv")
    return fit.predict(**options)
