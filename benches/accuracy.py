"""Prints the tables of docs/accuracy.md: each estimator on data drawn from its own model."""

import argparse
import warnings

import numpy as np
import polars as pl
import polars_sae as sae
from studies.areas import correlated, fay_herriot, resampling, variants
from studies.bayes import bayesian, disease_maps
from studies.traditional import demographic, shrinkage, survey
from studies.units import nested_error, poverty, pseudo_eblup
from unit_family import family


def summarise(study, replicates):
    """For sampled and unsampled areas: the mean MSE over the true one, and the coverage."""
    results = pl.concat(
        result.select(
            "estimate", "mse", "lower", "upper", "sampled", estimator=pl.lit(label), truth=truth
        )
        for _ in range(replicates)
        for label, result, truth in next(study)
    )
    ratio = pl.mean("mse") / (pl.col("estimate") - pl.col("truth")).pow(2).mean()
    coverage = pl.col("truth").is_between("lower", "upper").mean()
    figures = (
        results.drop_nulls()
        .group_by("estimator", "sampled", maintain_order=True)
        .agg(ratio, coverage)
    )
    for (label,), rows in figures.group_by("estimator", maintain_order=True):
        cells = [f"{ratio:.3f} | {coverage:.1%}" for *_, ratio, coverage in rows.rows()]
        cells += ["| "] * (2 - len(cells))
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    quick = (
        fay_herriot,
        variants,
        nested_error,
        pseudo_eblup,
        shrinkage,
        survey,
        demographic,
    )
    studies = {
        study.__name__: study
        for study in (*quick, correlated, resampling, poverty, bayesian, disease_maps, family)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--replicates", type=int, default=2000, help="slow studies take fewer")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sae.SaeWarning)
    print("| estimator | MSE ratio | coverage | unsampled: MSE ratio | unsampled: coverage |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for study in map(studies.get, options.names):
        share = 1 if study in quick else {bayesian: 10, disease_maps: 10, family: 20}.get(study, 5)
        summarise(study(np.random.default_rng(1)), options.replicates // share)
