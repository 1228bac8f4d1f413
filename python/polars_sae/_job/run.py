"""Checks a job, and runs it."""

import contextlib
import dataclasses
from pathlib import Path

import polars as pl

from polars_sae._errors import DataError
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
    for name, each in inputs.items():
        # If another input has the column too, only a run can tell which is meant.
        others = [
            c
            for k, other in inputs.items()
            if k != name
            for c in other.frame.collect_schema()
            if c not in other.doubts
        ]
        for column in (
            column for column in each.doubts if column in words and column not in others
        ):
            with log.place(f"input `{name}`"):
                raise DataError(each.doubts[column])

    rehearsal = Rehearsal(job, log)
    with log.muted():
        rehearsal.run({k: pl.LazyFrame(schema=v.frame.collect_schema()) for k, v in inputs.items()})
    for name, options in job.outputs.items():
        with log.place(f"output `{name}`"), contextlib.suppress(Unknown):
            outputs.writer(rehearsal, job.locate(name), options)
            if options.get("rows") is False:
                rehearsal.check_without_rows(*names("from", options["from"]))
    outputs.check_paths(job, [*(each.files for each in inputs.values()), *rehearsal.files])
    return Checked(job, inputs, rehearsal)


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
