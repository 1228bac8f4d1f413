"""From a path, a glob or a folder to files of one format."""

import contextlib
import dataclasses
import fnmatch
import glob
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

from polars_sae import _native
from polars_sae._errors import FileError, OptionError, SaeError
from polars_sae._scan.settings import Format

_SUFFIXES: dict[Format, tuple[str, ...]] = {
    "parquet": (".parquet", ".parq", ".pq"),
    "ipc": (".arrow", ".arrows", ".feather", ".ipc"),
    "csv": (".csv", ".tsv", ".tab", ".txt", ".psv"),
    "excel": (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"),
    "stata": (".dta",),
    "sas": (".sas7bdat", ".xpt"),
    "spss": (".sav", ".zsav", ".por"),
}


def format_of(path: Path) -> Format | None:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return next((format for format, known in _SUFFIXES.items() if suffix in known), None)


@dataclasses.dataclass(frozen=True)
class Files:
    pattern: Path
    paths: list[Path]
    format: Format
    #: How many parts of each path come before any partition.
    fixed: int = 0

    @classmethod
    def find(cls, path: object, format: Format | None, folder: Path = Path()) -> "Files":
        """A relative path starts from `folder`, whose own name is never taken for a glob."""
        if not isinstance(path, str | os.PathLike) or "://" in os.fspath(path):
            raise OptionError(f"option `path`: takes a local file, glob or folder, not {path!r}")
        own = Path(path).expanduser()
        pattern = folder / own
        fixed = len(pattern.parts)
        if pattern.exists() or not glob.has_magic(str(own)):
            matches = [pattern]
        else:
            found = glob.glob(str(own), root_dir=folder, recursive=True)
            fixed -= len(list(itertools.dropwhile(lambda p: not glob.has_magic(p), own.parts)))
            matches = [
                folder / match for match in found if _is_data((folder / match).parts[fixed:])
            ]
        paths = sorted({file for match in matches for file in _files_in(match)})
        if not paths:
            raise FileError(f"{pattern} has no files")
        formats = {format or format_of(file): file for file in paths}
        if None in formats:
            raise FileError(f"the file {formats[None]} has no known suffix; pass `format`")
        (only, *others) = (known for known in formats if known is not None)
        if others:
            raise FileError(
                f"{pattern} has files of several formats, such as {formats[only].name} and "
                f"{formats[others[0]].name}; choose with a glob such as `*{formats[only].suffix}`"
            )
        while fixed > len(pattern.parts) - len(own.parts) and "=" in pattern.parts[fixed - 1]:
            fixed -= 1
        return cls(pattern, paths, only, fixed)

    def would_include(self, path: Path) -> bool:
        """Whether a file of this name would be one of them."""
        pattern, parts = self.pattern.resolve().parts, path.resolve().parts
        if "**" in pattern:
            start = pattern.index("**")
            pattern, parts = (*pattern[:start], pattern[-1]), (*parts[:start], parts[-1])
        return len(parts) >= len(pattern) and all(
            part == wanted or fnmatch.fnmatch(part, wanted)
            for part, wanted in zip(parts, pattern, strict=False)
        )


def _is_data(parts: tuple[str, ...]) -> bool:
    """Spark, editors and Excel leave files of their own beside the data."""
    return not any(part.startswith((".", "_", "~$")) and "=" not in part for part in parts)


def _files_in(path: Path) -> list[Path]:
    if not path.exists():
        near = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = _native.suggestion(path.name, near)
        raise FileError(f"the file {path} does not exist" + (f"; {hint}" if "?" in hint else ""))
    if not path.is_dir():
        return [path]
    inside = [entry for entry in path.iterdir() if _is_data((entry.name,))]
    return [file for entry in inside for file in _files_in(entry)]


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Each reader has exceptions of its own for a file that is not what it should be."""
    try:
        yield
    except (SaeError, Warning, MemoryError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise FileError(f"the file {path} cannot be read: {cause}") from error
