"""Stata, SAS and SPSS files, through pyreadstat."""

import re
from collections.abc import Mapping
from pathlib import Path

import polars as pl

from polars_sae._errors import DataError, FileError, OptionError, require_extra
from polars_sae._options import check_columns
from polars_sae._scan.files import reading
from polars_sae._scan.settings import Settings

_READERS = {"stata": "read_dta", "sas": "read_sas7bdat", "spss": "read_sav"}
_BY_SUFFIX = {".xpt": "read_xport", ".por": "read_por"}


def read(path: Path, format: str, settings: Settings) -> pl.DataFrame:
    pyreadstat = require_extra("pyreadstat", "readstat")
    reader = getattr(pyreadstat, _BY_SUFFIX.get(path.suffix.lower(), _READERS[format]))
    options = {"encoding": settings.encoding} if settings.encoding else {}
    if path.suffix.lower() == ".xpt" and path.stat().st_size % 80:
        raise FileError(f"the file {path} is truncated, since its records have 80 bytes each")
    with reading(path):
        frame, metadata = reader(str(path), output_format="polars", **options)
    check_columns(settings.labels, frame.columns, str(path))
    columns = {column.name: _plain(column) for column in frame}
    for name, shown in metadata.original_variable_types.items():
        padded = re.fullmatch(r"N(\d+)(\.0)?|Z(\d+)\.?|%0(\d+)\.0[fg]", shown or "")
        if padded and columns[name].dtype.is_integer() and name not in settings.labels:
            width = int(padded[1] or padded[3] or padded[4])
            columns[name] = columns[name].cast(pl.String).str.zfill(width)
    for name in settings.labels:
        columns[name] = _labelled(columns[name], metadata.variable_value_labels.get(name))
    return pl.DataFrame(columns)


def _plain(column: pl.Series) -> pl.Series:
    """These formats have empty text for a null, and may keep whole numbers as floats."""
    if column.dtype == pl.String:
        return column.replace("", None)
    whole = column.dtype.is_float() and ((column % 1 == 0) & (column.abs() < 2**53)).all()
    return column.cast(pl.Int64) if whole else column


def _labelled(codes: pl.Series, labels: Mapping[object, str] | None) -> pl.Series:
    """An Enum in the order of the codes. One that has no label stands for itself."""
    if not labels:
        raise OptionError(f"option `labels`: the column `{codes.name}` has no value labels")
    present = codes.drop_nulls().unique().sort()
    texts = [labels.get(code, str(code)) for code in present]
    if len(set(texts)) < len(texts):
        raise DataError(f"column `{codes.name}` has codes that share a label; read it as codes")
    return codes.replace_strict(present, texts, return_dtype=pl.String).cast(pl.Enum(texts))
