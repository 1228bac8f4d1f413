"""Prints the tables of docs/performance.md. Each job runs in a process of its own."""

import argparse
import os
import shutil
import statistics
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


class Job:
    """A process that runs one of `jobs.py` when it is told to."""

    def __init__(self, label, name, *arguments, python=sys.executable, threads=None):
        self.label, self.times = label, []
        self.process = subprocess.Popen(
            [python, HERE / "jobs.py", name, *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | ({"POLARS_MAX_THREADS": str(threads)} if threads else {}),
        )
        first = self.run()
        # Warming up matters little to a long job of ours. The peer compiles its code in that run.
        if first > 10 and python == sys.executable:
            self.times.append(first)

    def run(self):
        print(file=self.process.stdin, flush=True)
        seconds, self.megabytes = map(float, self.process.stdout.readline().split())
        return seconds

    def take_turn(self):
        spent = sum(self.times)
        while spent < 15 and sum(self.times) < spent + 0.3:
            self.times.append(self.run())


def compare(*jobs):
    """Prints a row for each, with its ratio to the first. They take turns, as a machine drifts."""
    for _ in range(7):
        for job in jobs:
            job.take_turn()
    for job in jobs:
        job.process.communicate()
        seconds = statistics.median(job.times)
        ratio = seconds / statistics.median(jobs[0].times)
        print(f"| {job.label} | {seconds:.3g} | {ratio:.3g} | {job.megabytes:,.0f} |", flush=True)


def peer(options, *job):
    """The job of svy-sae, in a list that is empty if there is no Python for it."""
    return [Job(*job, python=peer_environment(options.peer_python))] if options.peer_python else []


def microdata(_):
    for scale in (1, 10):
        folder, rows = inputs("microdata", scale), f"{10 * scale}M rows"
        compare(
            Job(f"{rows}: Polars' sum", "microdata_sum", folder),
            Job(f"{rows}: `NestedError`", "microdata_class", folder),
            Job(f"{rows}: `area_moments`, `nested_error`", "microdata_expression", folder),
        )


def shapes(_):
    for label, workload in [("Text", "text"), ("200 covariates", "wide"), ("1M areas", "sparse")]:
        compare(
            Job(f"{label}: Polars' sum", "microdata_sum", inputs(workload)),
            Job(f"{label}: `NestedError`", "microdata_class", inputs(workload)),
        )


def command_line(_):
    compare(
        Job("the API, writing Parquet", "microdata_to_file", inputs("microdata")),
        Job("`polars-sae run`", "microdata_job", inputs("microdata")),
    )


def selection(_):
    compare(
        Job("one fit of all 50", "candidates", HERE, "fit"),
        *(Job(method, "candidates", HERE, method) for method in ("stepwise", "lasso", "fence")),
    )


def checks(_):
    compare(
        Job("`diagnose`", "microdata_checks", inputs("microdata"), 0),
        Job("`report`", "microdata_checks", inputs("microdata"), 1),
    )


def areas(options):
    folder, counts = inputs("areas"), (100_000, 10_000, 1_000_000)
    compare(
        *(Job(f"{count:,} areas: `FayHerriot`", "areas_class", folder, count) for count in counts),
        *peer(options, "100,000 areas: svy-sae", "areas_peer", folder, 100_000),
    )


def groups(_):
    compare(
        Job("one model of 100,000 areas", "areas_expression", inputs("areas"), 1),
        Job("1,000 models of 100 areas", "areas_expression", inputs("areas"), 1000),
    )


def design(_):
    for scale in (1, 10):
        folder, rows = inputs("design", scale), f"{2 * scale}M rows"
        compare(
            Job(f"{rows}: Polars' weighted mean", "design_mean", folder),
            Job(f"{rows}: `Survey.mean`", "design_survey", folder),
        )


def poverty(options):
    folder, large = inputs("poverty"), inputs("poverty", 10)
    compare(
        *peer(options, "svy-sae: the four, 200 simulations", "poverty_peer", folder, 200, 0),
        Job("the four", "poverty_measures", folder, 0),
        Job("the four, 200 replicates", "poverty_measures", folder, 200),
        Job("Box-Cox", "poverty_box_cox", folder, 0),
        Job("Box-Cox, 200 replicates", "poverty_box_cox", folder, 200),
        Job("25M rows: the four", "poverty_measures", large, 0),
        Job("25M rows: the four, 200 replicates", "poverty_measures", large, 200),
    )
    compare(
        *peer(options, "svy-sae: Gini, 50 simulations", "poverty_peer", folder, 50, 1),
        Job("Gini, 50 simulations", "poverty_gini", folder),
        Job("25M rows: Gini, 50 simulations", "poverty_gini", large),
    )


def correlated(_):
    compare(
        Job("3,136 areas: `SpatialFayHerriot`", "lattice_class", inputs("lattice")),
        Job("3,136 areas: dense NumPy", "lattice_dense", inputs("lattice")),
        Job("31,329 areas: `SpatialFayHerriot`", "lattice_class", inputs("lattice", 10)),
    )
    compare(
        Job("3,000 areas, 6 periods: `RaoYu`", "panel", inputs("areas"), 3000),
        Job("30,000 areas, 6 periods: `RaoYu`", "panel", inputs("areas"), 30_000),
    )


def bootstrap(_):
    compare(
        Job("`NestedError`: the fit", "microdata_fit", inputs("microdata")),
        Job("`NestedError`: 1,000 replicates", "microdata_bootstrap", inputs("microdata")),
    )
    job = ("replicates", inputs("areas"))
    compare(
        Job("`FayHerriot`: one fit, one thread", *job, 0, threads=1),
        Job("`FayHerriot`: 200 replicates, one thread", *job, 200, threads=1),
        Job("`FayHerriot`: 200 replicates, two threads", *job, 200, threads=2),
    )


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
