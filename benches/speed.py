"""Prints the tables of docs/performance.md. Each job runs in a process of its own."""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
WORK = HERE.parent / "build" / "bench"


def inputs(workload, scale=1):
    """The folder that holds a workload, which is written on first use."""
    folder = WORK / f"{workload}-{scale}"
    if not (folder / "done").exists():
        command = [HERE / "workloads.py", folder, workload, "--scale", str(scale)]
        subprocess.run([sys.executable, *command], check=True)
        (folder / "done").touch()
    return folder


def peer_environment(python):
    environment = WORK / "peer"
    if not (environment / "done").exists():
        subprocess.run([python, "-m", "venv", environment], check=True)
        subprocess.run([environment / "bin/pip", "install", "-q", "svy-sae==0.4.1"], check=True)
        (environment / "done").touch()
    return environment / "bin" / "python"


def row(label, job, *arguments, baseline=None, python=sys.executable, threads=None):
    """Runs a job, prints its row, and returns its seconds."""
    command = [python, HERE / "jobs.py", job, *map(str, arguments)]
    limit = {"POLARS_MAX_THREADS": str(threads)} if threads else {}
    output = subprocess.check_output(command, text=True, env=os.environ | limit)
    seconds, megabytes = json.loads(output.splitlines()[-1])
    ratio = seconds / (baseline or seconds)
    print(f"| {label} | {seconds:.3g} | {ratio:.3g} | {megabytes:,.0f} |", flush=True)
    return seconds


def microdata(_):
    for scale in (1, 10):
        folder, rows = inputs("microdata", scale), f"{10 * scale}M rows"
        floor = row(f"{rows}: Polars' sum", "microdata_sum", folder)
        row(f"{rows}: `NestedError`", "microdata_class", folder, baseline=floor)
        row(
            f"{rows}: `area_moments`, `nested_error`",
            "microdata_expression",
            folder,
            baseline=floor,
        )


def shapes(_):
    for label, workload in [("Text", "text"), ("200 covariates", "wide"), ("1M areas", "sparse")]:
        floor = row(f"{label}: Polars' sum", "microdata_sum", inputs(workload))
        row(f"{label}: `NestedError`", "microdata_class", inputs(workload), baseline=floor)


def command_line(_):
    folder = inputs("microdata")
    api = row("the API, writing Parquet", "microdata_to_file", folder)
    row("`polars-sae run`", "microdata_job", folder, baseline=api)


def selection(_):
    one = row("one fit of all 50", "candidates", HERE, "fit")
    for method in ("stepwise", "lasso", "fence"):
        row(method, "candidates", HERE, method, baseline=one)


def checks(_):
    row("`diagnose`", "microdata_checks", inputs("microdata"), 0)
    row("`report`", "microdata_checks", inputs("microdata"), 1)


def areas(options):
    folder = inputs("areas")
    ours = row("100,000 areas: `FayHerriot`", "areas_class", folder, 100_000)
    for count in (10_000, 1_000_000):
        row(f"{count:,} areas: `FayHerriot`", "areas_class", folder, count, baseline=ours)
    if options.peer_python:
        python = peer_environment(options.peer_python)
        row("100,000 areas: svy-sae", "areas_peer", folder, 100_000, baseline=ours, python=python)


def groups(_):
    folder = inputs("areas")
    one = row("one model of 100,000 areas", "areas_expression", folder, 1)
    row("1,000 models of 100 areas", "areas_expression", folder, 1000, baseline=one)


def design(_):
    for scale in (1, 10):
        folder, rows = inputs("design", scale), f"{2 * scale}M rows"
        floor = row(f"{rows}: Polars' weighted mean", "design_mean", folder)
        row(f"{rows}: `Survey.mean`", "design_survey", folder, baseline=floor)


def poverty(options):
    folder, peers = inputs("poverty"), [None, None]
    if options.peer_python:
        python = peer_environment(options.peer_python)
        peers = [
            row(f"svy-sae: {label}", "poverty_peer", folder, *numbers, python=python)
            for label, *numbers in [("the four, 200 simulations", 200, 0), ("Gini", 50, 1)]
        ]
    for scale in (1, 10):
        folder, rows = inputs("poverty", scale), f"{2.5 * scale:g}M rows"
        jobs = [("the four", "poverty_measures", 0), ("with MSE", "poverty_measures", 200)]
        if scale == 1:
            jobs += [("Box-Cox", "poverty_box_cox", 0), ("with MSE", "poverty_box_cox", 200)]
        for label, job, replicates in jobs:
            row(f"{rows}: {label}", job, folder, replicates, baseline=peers[0])
        row(f"{rows}: Gini", "poverty_gini", folder, baseline=peers[1])


def correlated(_):
    ours = row("3,136 areas: `SpatialFayHerriot`", "lattice_class", inputs("lattice"))
    row("3,136 areas: dense NumPy", "lattice_dense", inputs("lattice"), baseline=ours)
    row("31,329 areas: `SpatialFayHerriot`", "lattice_class", inputs("lattice", 10), baseline=ours)
    few = row("3,000 areas, 6 periods: `RaoYu`", "panel", inputs("areas"), 3000)
    row("30,000 areas, 6 periods: `RaoYu`", "panel", inputs("areas"), 30_000, baseline=few)


def bootstrap(_):
    fit = row("`NestedError`: the fit", "microdata_fit", inputs("microdata"))
    row("`NestedError`: 1,000 replicates", "microdata_bootstrap", inputs("microdata"), baseline=fit)
    folder = inputs("areas")
    fit = row("`FayHerriot`: one fit, one thread", "replicates", folder, 0, threads=1)
    for threads in (1, 2):
        label = f"`FayHerriot`: 200 replicates, {threads} thread{'s' * (threads - 1)}"
        row(label, "replicates", folder, 200, baseline=fit, threads=threads)


def against_r(_):
    if shutil.which("Rscript"):
        for script in ("lme4.py", "sampling.py"):
            subprocess.run([sys.executable, HERE / script], check=True)


if __name__ == "__main__":
    jobs = (
        microdata,
        shapes,
        command_line,
        areas,
        groups,
        design,
        poverty,
        correlated,
        bootstrap,
        selection,
        checks,
        against_r,
    )
    benchmarks = {job.__name__: job for job in jobs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(benchmarks), help=", ".join(benchmarks))
    parser.add_argument("--peer-python", help="Python 3.12 or later, to install and time svy-sae")
    options = parser.parse_args()
    for name in options.names:
        print(f"\n{name}\n", flush=True)
        if name != "against_r":
            print("| job | seconds | ratio | peak MB |\n| --- | ---: | ---: | ---: |")
        benchmarks[name](options)
