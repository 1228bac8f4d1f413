"""The mean test score of every county in California, from a sample of 200 schools.

All 6,194 schools were tested, so the estimates can be set beside the truth.
"""

import importlib.util
from pathlib import Path

import polars as pl

import polars_sae as sae
from polars_sae._native import EXAMPLES


def run(folder: Path) -> None:
    files = {name: pl.scan_csv(text.encode()) for name, text in EXAMPLES}
    sample, schools = files["schools_stratified.csv"], files["schools.csv"]
    output = folder / "county_scores.parquet"

    # The model learns how scores follow from what is known of every school.
    fit = sae.NestedError.fit(sample, y="api00", x=["meals", "ell", "stype"], area="county")
    estimates = fit.predict(census=schools.drop("api00"))

    # The sample is large enough for the state's mean, and the counties are made to agree with that.
    survey = sae.Survey(sample, weight="pw", strata="stype", fpc="fpc")
    state = survey.mean("api00")["estimate"].item()
    (
        estimates.lazy()
        .join(schools.group_by("county").agg(size=pl.len()), on="county", maintain_order="left")
        .with_columns(published=sae.benchmark("estimate", target=state, weight="size"))
        .sink_parquet(output, mkdir=True)
    )
    print(fit, end="\n\n")
    _show(_beside_the_truth(output, schools, survey.mean("api00", by="county")))
    print(f"\nBenchmarked to the state's mean of {state:.1f}, and written to {output}")
    if all(map(importlib.util.find_spec, ["altair", "vl_convert"])):
        report = folder / "report.html"
        direct = survey.mean("api00", by="county").with_columns(sae.smooth_variance("mse", n="n"))
        fit.report(report, estimates=estimates, direct=direct)
        print(f"The model's checks are in {report}")
    else:
        print("With the extra `plot`, the demo writes a report of the model's checks too")


def _beside_the_truth(output: Path, schools: pl.LazyFrame, direct: pl.DataFrame) -> pl.DataFrame:
    return (
        pl.scan_parquet(output)
        .join(schools.group_by("county").agg(truth=pl.mean("api00")), on="county")
        .join(
            direct.lazy().select("county", weighted="estimate"),
            on="county",
            how="left",
        )
        .select(
            "county",
            "n",
            "truth",
            sample_mean="direct",
            sample_error=pl.col("direct") - pl.col("truth"),
            weighted="weighted",
            weighted_error=pl.col("weighted") - pl.col("truth"),
            estimate="published",
            estimate_error=pl.col("published") - pl.col("truth"),
            root_mse=pl.col("mse").sqrt(),
        )
        .sort("county")
        .collect()
    )


def _show(comparison: pl.DataFrame) -> None:
    errors = (
        comparison.group_by(sampled=pl.col("n") > 0)
        .agg(pl.len().alias("counties"), pl.col("^.*_error$").abs().mean())
        .sort("sampled", descending=True)
    )

    with pl.Config(
        tbl_rows=-1,
        tbl_cols=-1,
        tbl_width_chars=140,
        float_precision=1,
        tbl_formatting="ASCII_MARKDOWN",
        tbl_cell_numeric_alignment="RIGHT",
        tbl_hide_column_data_types=True,
        tbl_hide_dataframe_shape=True,
    ):
        print(comparison, "Mean absolute error:", errors, sep="\n\n")
