"""Tables as Parquet, CSV and Excel."""

import io
import math
from collections.abc import Mapping
from pathlib import Path

import polars as pl
import polars.selectors as cs

from polars_sae._errors import ColumnError, DataError, OptionError, require_extra

SUFFIXES = (".parquet", ".csv", ".xlsx")

#: The rows, less the header, and the characters of a cell.
_EXCEL_LIMITS = (1_048_575, 32_767)


def check(suffix: str, tables: Mapping[str, pl.LazyFrame]) -> None:
    if suffix == ".xlsx":
        require_extra("xlsxwriter", "excel")
        if len({name.lower() for name in tables if len(name) <= 31}) < len(tables):
            raise OptionError("option `from`: sheets need names that differ, of 31 letters at most")
    elif len(tables) > 1:
        raise OptionError("option `from`: only a workbook can hold several tables")
    for name, dtype in (
        item for table in tables.values() for item in table.collect_schema().items()
    ):
        if suffix != ".parquet" and (dtype.is_nested() or dtype == pl.Binary):
            raise ColumnError(f"column `{name}` is a {type(dtype)}, which only Parquet can hold")


def write(suffix: str, tables: Mapping[str, pl.LazyFrame], path: Path) -> None:
    check(suffix, tables)
    if suffix == ".xlsx":
        return _write_workbook(tables, path)
    [table] = tables.values()
    if suffix == ".parquet":
        return table.sink_parquet(path)
    names = pl.Series("name", table.collect_schema().names())
    header = dict(zip(names, pl.select(_as_text(pl.lit(names))).to_series(), strict=True))
    text = (cs.string() | cs.categorical() | cs.enum()).as_expr().cast(pl.String)
    return (
        table.with_columns(text)
        .with_columns(_as_text(pl.col(pl.String)))
        .rename(header)
        .sink_csv(path)
    )


def _as_text(text: pl.Expr) -> pl.Expr:
    """A spreadsheet would take these for formulas, unless an apostrophe comes first."""
    formula = text.str.contains(r"^\s*[-=+@]") & ~text.str.contains(r"^[-+]?[0-9]*\.?[0-9]*$")
    return pl.when(formula).then(text.str.replace("^", "'")).otherwise(text)


def _write_workbook(tables: Mapping[str, pl.LazyFrame], path: Path) -> None:
    frames = {name: _fit_for_excel(table) for name, table in tables.items()}
    content, dates = io.BytesIO(), "yyyy-mm-dd"
    options = {"in_memory": True, "default_date_format": dates, "remove_timezone": True}
    with require_extra("xlsxwriter", "excel").Workbook(content, options) as book:
        quoted = book.add_format({"quote_prefix": True})
        for name, frame in frames.items():
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, 0)
            for i, row in enumerate([frame.columns, *frame.rows()]):
                for j, value in enumerate(map(_for_cell, row)):
                    if isinstance(value, str):
                        sheet.write_string(i, j, value, quoted)
                    else:
                        sheet.write(i, j, value)
            sheet.autofit()
    path.write_bytes(content.getvalue())


def _fit_for_excel(table: pl.LazyFrame) -> pl.DataFrame:
    rows, characters = _EXCEL_LIMITS
    frame = table.head(rows + 1).collect()
    if frame.height > rows:
        raise DataError(f"a sheet holds {rows} rows, and this table has more; write Parquet or CSV")
    for column in frame.select(cs.string() | cs.categorical() | cs.enum()).cast(pl.String):
        if (column.str.len_chars() > characters).any():
            problem = "has longer text than a cell can hold; write Parquet or CSV"
            raise DataError(f"column `{column.name}` {problem}")
    return frame


def _for_cell(value: object) -> object:
    """Excel keeps 15 digits, and has no infinity."""
    too_long = isinstance(value, int) and abs(value) >= 10**15
    return (
        str(value) if too_long or (isinstance(value, float) and not math.isfinite(value)) else value
    )
