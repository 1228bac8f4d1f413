"""Files as people have them."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Literal

import polars as pl

from polars_sae._options import Names, known_options
from polars_sae._scan import cells, columnar, statistical, text, workbook
from polars_sae._scan.column_types import FILE
from polars_sae._scan.files import Files, reading
from polars_sae._scan.partitions import partition_columns
from polars_sae._scan.settings import Format, Settings

Spelling = Callable[[str, str], str]


@known_options
def scan(
    path: str | os.PathLike[str],
    *,
    format: Format | None = None,
    types: Mapping[str, Literal["text", "number"]] | None = None,
    null_values: Iterable[str] | None = None,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    last_row: int | None = None,
    labels: Names = (),
) -> pl.LazyFrame:
    """Open a file, a glob or a folder of partitions as a LazyFrame.

    The layout of a CSV file or a workbook is found from the file, and its types from all its rows.
    Its headers become lower case, with `_` for spaces. Where a file can be read in two ways, an
    error names the option that settles it.

    Args:
        path: Parquet, Arrow IPC, CSV, Excel, Stata, SAS or SPSS.
        format: Which of them, if the suffix does not say.
        types: Columns that are "text" as it is written, or a "number" whatever zeros lead.
        null_values: What stands for a missing value beside an empty cell, in place of `NA`, `.`
            and the like.
        decimal: The decimal mark. The other mark then groups thousands.
        separator: Of a CSV file's fields.
        encoding: Of text that has no byte-order mark, such as "cp1250".
        sheet: Of a workbook that has several.
        header_row: The number of the row with the columns' names, from 1.
        last_row: That of the last row of data.
        labels: Columns of a Stata or SPSS file to read as their value labels, and not their codes.
    """
    settings = Settings(
        format=format,
        types=types,
        null_values=null_values,
        decimal=decimal,
        separator=separator,
        encoding=encoding,
        sheet=sheet,
        header_row=header_row,
        last_row=last_row,
        labels=labels,
    )
    return read(Files.find(path, settings.format), settings, lambda _, usual: usual).frame


def read(files: Files, settings: Settings, spell: Spelling) -> cells.Table:
    """`spell` names a column, given its name in the file and the one that it usually gets."""
    settings.check_applies(files.format)
    with reading(files.pattern):
        keys = partition_columns(files)
        if files.format in ("csv", "excel"):
            open_one = text.read if files.format == "csv" else workbook.read
            grids = [open_one(path, settings) for path in files.paths]
            table = cells.typed(grids, settings, spell)
            written, frame = table.frame.collect_schema().names(), table.frame
            named = (key.alias(spell(key.name, cells.tidy(key.name))) for key in keys)
            own = (pl.lit(k).gather(pl.col(FILE)) for k in named if k.name not in written)
            return dataclasses.replace(table, frame=frame.with_columns(own).drop(FILE))
        frame = _with_own_types(files, keys, settings)
        written = frame.collect_schema().names()
    names = cells.distinct_names(written, [spell(name, name) for name in written])
    changed = {old: new for old, new in zip(written, names, strict=True) if old != new}
    return cells.Table(frame.rename(changed) if changed else frame)


def _with_own_types(files: Files, keys: list[pl.Series], settings: Settings) -> pl.LazyFrame:
    parts, values = [], [key.to_list() for key in keys]
    for own, run in itertools.groupby(range(len(files.paths)), lambda i: [v[i] for v in values]):
        paths = [files.paths[i] for i in run]
        if files.format in ("parquet", "ipc"):
            frame = columnar.read(paths, files.format)
        else:
            frames = (statistical.read(path, files.format, settings) for path in paths)
            frame = pl.concat(frames, how="vertical_relaxed").lazy()
        present = frame.collect_schema()
        absent = ((k, value) for k, value in zip(keys, own, strict=True) if k.name not in present)
        parts.append(
            frame.with_columns(pl.lit(value, k.dtype).alias(k.name) for k, value in absent)
        )
    return pl.concat(parts, how="vertical_relaxed") if len(parts) > 1 else parts[0]
