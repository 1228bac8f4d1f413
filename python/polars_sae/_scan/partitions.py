"""The columns that Hive folders such as `year=2024` stand for."""

import re
import urllib.parse

import polars as pl

from polars_sae._errors import FileError
from polars_sae._scan.files import Files


def partition_columns(files: Files) -> list[pl.Series]:
    """Each has a value for every file. A folder above the given path is no partition."""
    rows = []
    for path in files.paths:
        folders = path.parent.parts[files.fixed :]
        rows.append(dict(folder.split("=", 1) for folder in folders if "=" in folder))
        if rows[-1].keys() != rows[0].keys():
            raise FileError(f"the files {files.paths[0]} and {path} are partitioned by other keys")
    return [_typed(key, [row[key] for row in rows]) for key in rows[0]]


def _typed(key: str, written: list[str]) -> pl.Series:
    values = [
        None if v == "__HIVE_DEFAULT_PARTITION__" else urllib.parse.unquote(v) for v in written
    ]
    column = pl.Series(urllib.parse.unquote(key), values, pl.String)
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", value) for value in column.drop_nulls()):
        return column.cast(pl.Int64)
    dates = column.str.to_date("%Y-%m-%d", strict=False)
    return dates if dates.cast(pl.String).equals(column) else column
