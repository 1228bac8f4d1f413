"""Reads a job file, and checks its shape."""

import dataclasses
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from polars_sae._errors import FileError, OptionError
from polars_sae._options import check_known
from polars_sae._scan.encoding import find_encoding, open_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

FORMAT = 1
MOST_BYTES = 10_000_000

Options = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Job:
    path: Path
    inputs: dict[str, Options]
    #: In the order in which they run.
    steps: dict[str, Options]
    #: By path. Each has `from`, and any options of its own.
    outputs: dict[str, Options]
    manifest: str | None

    @classmethod
    def read(cls, path: Path) -> "Job":
        document = _parse(path)
        version = document.get("version")
        if type(version) is not int or version < 1:
            raise OptionError(f"option `version`: a job file must begin with `version = {FORMAT}`")
        if version > FORMAT:
            raise OptionError(
                f"option `version`: this is a job file of format {version}, and this release reads "
                f"format {FORMAT}; upgrade polars-sae"
            )
        check_known(document, ["version", "manifest", "inputs", "steps", "outputs"], "a job file")
        inputs, steps = _tables(document, "inputs", "path"), _tables(document, "steps", "call")
        for name in [*inputs, *steps]:
            if not name.isidentifier() or (name in inputs and name in steps):
                problem = "an input or a step needs a name of its own, of letters, digits and `_`"
                raise OptionError(f"option `{name}`: {problem}")
        outputs, manifest = _tables(document, "outputs", "from"), document.get("manifest")
        if not outputs:
            raise OptionError('option `outputs`: needs one at least, such as "a.csv" = "a_step"')
        if not isinstance(manifest, str | None):
            raise OptionError("option `manifest`: takes a path")
        return cls(path, inputs, steps, outputs, manifest)

    @property
    def folder(self) -> Path:
        return self.path.parent

    def locate(self, path: str) -> Path:
        if not path or "\0" in path:
            raise OptionError(f"option `path`: {path!r} is not the name of a file")
        return self.folder / Path(path).expanduser()

    def words(self) -> list[str]:
        """Everything in it that could be the name of a column."""
        tables = [*self.inputs.values(), *self.steps.values()]
        values = [(k, v) for table in tables for k, v in table.items() if k not in ("call", "path")]
        return list(dict.fromkeys(word for key, value in values for word in words_in(key, value)))


def words_in(key: str, value: object) -> Iterator[str]:
    if isinstance(value, Mapping):
        for inner, item in value.items():
            yield from [] if key == "columns" else [inner]
            yield from words_in("sql" if key == "columns" else inner, item)
    elif isinstance(value, list):
        for item in value:
            yield from words_in(key, item)
    elif isinstance(value, str) and key in ("filter", "query", "sql"):
        names = re.findall(r"""'[^']*'|"([^"]+)"|\b([^\W\d]\w*)\b(?!\()""", value)
        yield from (quoted or plain for quoted, plain in names if quoted or plain)
    elif isinstance(value, str):
        yield value


def _parse(path: Path) -> Options:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise OSError(f"it is larger than the {MOST_BYTES // 10**6} MB that a job may be")
        with open_text(path, find_encoding(path, "utf-8")) as file:
            return dict(tomllib.loads(file.read()))
    except FileError as error:
        raise OptionError(f"the job file {path} is not UTF-8 text") from error
    except (OSError, EOFError) as error:
        raise OptionError(f"the job file {path} cannot be read: {error}") from error
    except (ValueError, RecursionError) as error:
        hint = "; write a path with / or in single quotes" if "escape" in str(error).lower() else ""
        raise OptionError(f"the job file {path} is not valid TOML: {error}{hint}") from error


def _tables(document: Options, section: str, main: str) -> dict[str, Options]:
    """An entry may be no more than the value of its `main` option."""
    entries = document.get(section, {})
    if not isinstance(entries, dict):
        raise OptionError(f"option `{section}`: takes named tables, such as [{section}.name]")
    tables = {name: e if isinstance(e, dict) else {main: e} for name, e in entries.items()}
    for name, table in tables.items():
        if not isinstance(table.get(main), str | list if main == "from" else str):
            hint = "; put a path in quotes" if main == "from" else ""
            raise OptionError(f"option `{main}`: `{section}.{name}` needs it, as text{hint}")
    return tables
