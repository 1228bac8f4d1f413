"""Files as people have them."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Literal

import polars as pl

from polars_sae._errors import DataError
from polars_sae._options import Names, known_options
from polars_sae._scan import cells, columnar, statistical, text, workbook
from polars_sae._scan.files import Files, reading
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
    table = read(Files.find(path, settings.format), settings, lambda _, usual: usual)
    return table.frame.with_columns(_failing(name, why) for name, why in table.doubts.items())


def read(files: Files, settings: Settings, spell: Spelling) -> cells.Table:
    """`spell` names a column, given its name in the file and the one that it usually gets."""
    settings.check_applies(files.format)
    with reading(files.pattern):
        if files.format in ("csv", "excel"):
            open_one = text.read if files.format == "csv" else workbook.read
            return cells.typed([open_one(path, settings) for path in files.paths], settings, spell)
        if files.format in ("parquet", "ipc"):
            table = cells.Table(columnar.read(files))
        else:
            parts = (statistical.read(path, files.format, settings) for path in files.paths)
            table = cells.Table(pl.concat(parts, how="vertical_relaxed").lazy())
        written = table.frame.collect_schema().names()
    names = cells.distinct_names(written, [spell(name, name) for name in written])
    changed = {old: new for old, new in zip(written, names, strict=True) if old != new}
    return dataclasses.replace(table, frame=table.frame.rename(changed)) if changed else table


def _failing(name: str, message: str) -> pl.Expr:
    """A column that is an error only to a query that uses it."""

    def fail(_: pl.Series) -> pl.Series:
        raise DataError(message)

    return pl.nth(0).map_batches(fail, pl.Float64, is_elementwise=True).alias(name)
