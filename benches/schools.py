"""Prints the design-based study of docs/accuracy.md: samples from the California schools."""

import warnings
from pathlib import Path

import polars as pl
import polars_sae as sae

SCHOOLS = pl.read_csv(Path(__file__).parents[1] / "data" / "schools.csv")
X = ["meals", "ell", "stype"]
COUNTIES = SCHOOLS.group_by("county").agg(pl.mean("meals", "ell"), size=pl.len())


def survey(sample):
    return sae.Survey(sample, weight="sample_weight", strata="stype", fpc="stratum_size")


def direct(sample):
    return survey(sample).mean("api00", by="county")


def synthetic(sample):
    return survey(sample).synthetic("api00", by="county", x=X, census=SCHOOLS)


def sample_size_dependent(sample):
    own = direct(sample).select("county", "estimated_size", own="estimate", variance="mse")
    both = (
        synthetic(sample)
        .select("county", "size", rough="estimate", error="mse")
        .join(own, on="county", how="left")
    )
    composite = sae.composite(
        "own", "rough", size="size", estimated_size="estimated_size", mse=None
    )
    return both.select("county", composite).unnest("composite")


def greg(sample):
    return survey(sample).greg("api00", by="county", x=X, census=SCHOOLS)


def fay_herriot(sample):
    counties = COUNTIES.join(direct(sample), on="county", how="left")
    counties = counties.with_columns(sae.smooth_variance("mse", n="n"))
    return sae.FayHerriot.fit(
        counties, y="estimate", variance="mse", x=["meals", "ell"], area="county"
    ).predict()


def nested_error(sample):
    return sae.NestedError.fit(sample, y="api00", x=X, area="county").predict(census=SCHOOLS)


def study(replicates):
    estimators = (direct, synthetic, sample_size_dependent, greg, fay_herriot, nested_error)
    population = SCHOOLS.with_columns(n=pl.when(stype="E").then(200).otherwise(100))
    design = {"y": "api00", "area": "county", "strata": "stype", "n": "n", "replicates": replicates}
    results = sae.evaluate(population, {f.__name__: f for f in estimators}, **design)
    return results.group_by("estimator", maintain_order=True).agg(
        estimated=pl.mean("samples") / replicates,
        bias=pl.col("relative_bias").abs().mean(),
        rrmse=pl.mean("rrmse"),
        efficiency=pl.median("efficiency"),
        coverage=pl.mean("coverage"),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SaeWarning)
    print("| estimator | counties estimated | absolute bias | RRMSE | efficiency | coverage |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for name, estimated, bias, rrmse, efficiency, coverage in study(500).rows():
        covered = "" if coverage is None else f"{coverage:.0%}"
        print(
            f"| {name.replace('_', ' ')} | {estimated:.0%} | {bias:.1%} | {rrmse:.1%} "
            f"| {efficiency:.2f} | {covered} |"
        )
