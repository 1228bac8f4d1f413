"""A job's outputs: what they may replace, and how they take their places."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import polars as pl

from polars_sae._errors import FileError, OptionError
from polars_sae._job import calls, writers
from polars_sae._job.chain import Chain
from polars_sae._job.file import Job, Options
from polars_sae._options import check_known, names
from polars_sae._scan.files import Files

#: The method of a fit that writes each kind of file.
_OF_FITS = {".fit": "save", ".html": "report"}

Writer = Callable[[Path], object]


class OutputError(FileError):
    """An output cannot be written."""


def manifest_path(job: Job) -> Path:
    if job.manifest is not None:
        return job.locate(job.manifest)
    return job.locate(next(iter(job.outputs))).parent / f"{job.path.stem}.manifest.json"


def writer(chain: Chain, path: Path, options: Options) -> Writer:
    """Checks an output, and gives the function that writes it to a draft."""
    suffix, sources = path.suffix.lower(), names("from", options["from"])
    own = {name: value for name, value in options.items() if name != "from"}
    if suffix in writers.SUFFIXES and sources:
        check_known(own, ["from"], "the output of a table")
        tables = {name: chain.table("from", name) for name in sources}
        writers.check(suffix, tables)
        return lambda draft: writers.write(suffix, tables, draft)
    if suffix not in _OF_FITS or len(sources) != 1:
        known = f"{', '.join(writers.SUFFIXES)} for a table, or {', '.join(_OF_FITS)} for one fit"
        raise OptionError(f"option `outputs`: a name must end in {known}")
    method = getattr(chain.fit("from", sources[0]), _OF_FITS[suffix])
    check_known(own, ["from", *list(calls.parameters(method))[1:]], f"a {suffix} output")
    arguments = calls.bind(method, own | {"path": path}, f"a {suffix} output", chain)
    return lambda draft: method(**arguments | {"path": draft})


def check_paths(job: Job, inputs: Iterable[Files]) -> None:
    """Links and letter case can give one file several names."""
    inputs, paths = list(inputs), [*map(job.locate, job.outputs), manifest_path(job)]
    read = [job.path, *(path for files in inputs for path in files.paths)]
    for i, path in enumerate(paths):
        place = path.resolve()
        existing = next(parent for parent in (place, *place.parents) if parent.exists())
        if place.exists() and any(place.samefile(file) for file in read):
            raise OptionError(f"option `outputs`: {path} is an input, and must not be replaced")
        if any(files.would_include(path) for files in inputs):
            raise OptionError(f"option `outputs`: {path} would be read as an input the next time")
        if str(place).lower() in (str(other.resolve()).lower() for other in paths[:i]):
            raise OptionError(f"option `outputs`: {path} would be written twice")
        if not (existing.is_file() if existing == place else existing.is_dir()):
            raise OutputError(f"the file {path} cannot be written, since {existing} is in its way")
        if not os.access(existing.parent if existing == place else existing, os.W_OK):
            raise OutputError(f"the file {path} cannot be written, for lack of permission")


class Drafts:
    """Files that are written beside their places, and take them only when all are whole."""

    def __init__(self) -> None:
        self._places: dict[Path, Path] = {}

    def __enter__(self) -> "Drafts":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            for draft, place in () if failure else self._places.items():
                with _writing(place):
                    draft.replace(place)
        finally:
            for draft in self._places:
                with contextlib.suppress(OSError):
                    draft.unlink()

    def add_text(self, path: Path, text: str) -> None:
        self.add(path, lambda draft: draft.write_bytes(text.encode()))

    def add(self, path: Path, write: Writer) -> Path:
        place = path.resolve()
        draft = place.with_name(f".polars-sae-{secrets.token_hex(6)}.draft")
        self._places[draft] = place
        with _writing(path):
            place.parent.mkdir(parents=True, exist_ok=True)
            draft.touch(exist_ok=False)
            if place.exists():
                draft.chmod(place.stat().st_mode | 0o600)
            write(draft)
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if place.exists():
                shutil.copymode(place, draft)
        return draft


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pl.exceptions.ComputeError) as error:
        if not isinstance(error, OSError) and "os error" not in str(error):
            raise
        cause = getattr(error, "strerror", None) or str(error).rpartition("written: ")[2]
        raise OutputError(f"the file {path} cannot be written: {cause}") from error
