"""The job that the tests of the command line begin from, and what reads its results."""

import json
import os
import subprocess
import sys
from pathlib import Path

import polars as pl
import polars_sae as sae
from support import units

SAMPLE, CENSUS = units()
INPUTS = """
version = 1
[inputs]
sample = "in/sample.csv"
census = "in/census/*.parquet"
areas = "in/areas.csv"
"""
FIT = """
[steps.fit]
call = "NestedError.fit"
data = "sample"
y = "y"
x = ["x1", "x2", "zone"]
area = "area"
"""
JOB = (
    INPUTS
    + FIT
    + """
[steps.estimates]
call = "fit.predict"
census = "census"

[outputs]
"out/a.parquet" = "estimates"
"""
)


def output(job, name="a.parquet"):
    return pl.read_parquet(job.parent / "out" / name, glob=False)


def manifest(job):
    return json.loads((job.parent / "out" / "job.manifest.json").read_text())


def start(*arguments, prelude="", **options):
    code = f"{prelude}\nimport sys\nfrom polars_sae._cli import main\nsys.exit(main())"
    environment = os.environ | {"PYTHONPATH": str(Path(sae.__file__).parents[1])}
    options = {"stderr": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True} | options
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)], env=environment, **options
    )
