"""Checks a job, and runs it."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path

import polars as pl

from polars_sae._errors import DataError, SaeError
from polars_sae._fit import load
from polars_sae._job import outputs
from polars_sae._job.chain import Chain, Input, open_input, words_of_fits
from polars_sae._job.file import Job
from polars_sae._job.log import Log
from polars_sae._job.manifest import Manifest
from polars_sae._job.rehearsal import Rehearsal, Unknown
from polars_sae._options import names


@dataclasses.dataclass(frozen=True)
class Checked:
    job: Job
    inputs: dict[str, Input]
    rehearsal: Rehearsal


def check(path: Path, log: Log) -> Checked:
    job, inputs = Job.read(path), {}
    words = job.words()
    for name, step in job.steps.items():
        if step["call"] == "load" and isinstance(step.get("path"), str):
            with log.place(f"step `{name}`"):
                words += words_of_fits([load(job.locate(step["path"]))])
    for name, options in job.inputs.items():
        with log.place(f"input `{name}`", options["path"]):
            inputs[name] = open_input(job, options, words)
    schemas = {name: each.frame.collect_schema() for name, each in inputs.items()}
    for name, each in inputs.items():
        for column in each.doubts:
            if column in words and _reads(job, schemas, name, column):
                with log.place(f"input `{name}`"):
                    raise DataError(each.doubts[column])

    rehearsal = _rehearse(job, schemas, log)
    for name, options in job.outputs.items():
        with log.place(f"output `{name}`"), contextlib.suppress(Unknown):
            outputs.writer(rehearsal, job.locate(name), options)
            if options.get("rows") is False:
                rehearsal.check_without_rows(*names("from", options["from"]))
    outputs.check_paths(job, [*(each.files for each in inputs.values()), *rehearsal.files])
    return Checked(job, inputs, rehearsal)


def _rehearse(job: Job, schemas: Mapping[str, pl.Schema], log: Log) -> Rehearsal:
    rehearsal = Rehearsal(job, log)
    with log.muted():
        rehearsal.run({name: pl.LazyFrame(schema=schema) for name, schema in schemas.items()})
    return rehearsal


def _reads(job: Job, schemas: Mapping[str, pl.Schema], input: str, column: str) -> bool:
    """Whether the job would miss this column of an input."""

    def fault(schema: pl.Schema) -> str:
        try:
            _rehearse(job, {**schemas, input: schema}, Log(verbose=False))
        except (SaeError, pl.exceptions.PolarsError) as error:
            return str(error)
        return ""

    without = fault(pl.Schema(item for item in schemas[input].items() if item[0] != column))
    named = any(f"{mark}{column}{mark}" in without for mark in "`\"'")
    return named and without != fault(schemas[input])


def run(path: Path, log: Log) -> list[Path]:
    """The files that it wrote."""
    checked = check(path, log)
    job, chain = checked.job, Chain(checked.job, log)
    files = {name: each.files.paths for name, each in checked.inputs.items()}
    manifest = Manifest(chain, files, (each.pattern for each in checked.rehearsal.files))
    chain.run({name: each.frame for name, each in checked.inputs.items()})

    written, last = {}, outputs.manifest_path(job)
    with outputs.Drafts() as drafts:
        for name, options in job.outputs.items():
            with log.place(f"output `{name}`"):
                place = job.locate(name)
                written[place] = drafts.add(place, outputs.writer(chain, place, options))
        drafts.add_text(last, manifest.text(written))
    return [*written, last]
