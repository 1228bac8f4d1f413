"""A sheet of a workbook, as the text of its cells."""

import datetime
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from polars_sae import _native
from polars_sae._errors import FileError, OptionError, require_extra
from polars_sae._scan.files import reading
from polars_sae._scan.layout import EXACT, HEAD, Grid, find_header
from polars_sae._scan.number_format import shown
from polars_sae._scan.settings import Settings

Rows = list[list[object]]


def read(path: Path, settings: Settings) -> Grid:
    with reading(path):
        values = _reader(path)(path, settings.sheet)
    rows = [[_text(value, settings.decimal or ".") for value in row] for row in values]
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    index = find_header(path, rows[: HEAD + (settings.header_row or 0)], settings)
    schema = dict.fromkeys(map(str, range(width)), pl.String)
    cells = pl.DataFrame(rows[index + 1 :], schema, orient="row")
    return Grid(path, rows[index], index + 1, cells.lazy(), "")


def _reader(path: Path) -> Callable[[Path, str | None], Rows]:
    with path.open("rb") as file:
        if file.read(4) == b"\xd0\xcf\x11\xe0":
            return _read_xls
    return _read_other if path.suffix.lower() in (".xlsb", ".ods") else _read_xlsx


def _is_whole(value: float) -> bool:
    return value.is_integer() and abs(value) < 2**53


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        digits = re.sub(r"^-?[1-9]\d{0,2}\.\d{3}$", rf"\g<0>{EXACT}", repr(value))
        return str(int(value)) if _is_whole(value) else digits.replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return "" if value is None else str(value)


def _choose(
    path: Path,
    sheet: str | None,
    names: list[str],
    visible: Mapping[str, Iterable[Iterable[object]]],
) -> str:
    """A sheet with one column is taken for notes, if another has more."""
    widths = {name: _width(rows) for name, rows in visible.items() if sheet is None}
    used = [name for name, width in widths.items() if 0 < width == max(widths.values())]
    if sheet is not None and sheet not in names:
        hint = _native.suggestion(sheet, names)
        raise OptionError(f"option `sheet`: {path} has no sheet `{sheet}`; {hint}")
    if sheet is None and len(used) > 1:
        listed = ", ".join(f"`{name}`" for name in used)
        raise FileError(f"the file {path} has the sheets {listed}; pass the `sheet` to read")
    return sheet or (used or list(visible) or names)[0]


def _width(rows: Iterable[Iterable[object]]) -> int:
    """Of the fullest of the first rows, up to 2."""
    widths = (sum(value not in (None, "") for value in row) for row in itertools.islice(rows, HEAD))
    return min(max(widths, default=0), 2)


def _read_xlsx(path: Path, sheet: str | None) -> Rows:
    """openpyxl is slow, but it alone shows formats, errors, and formulas that have no value."""
    openpyxl = require_extra("openpyxl", "excel")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for each in book.worksheets:
            each.reset_dimensions()
        visible = {s.title: s.values for s in book.worksheets if s.sheet_state == "visible"}
        name = _choose(path, sheet, book.sheetnames, visible)
        rows, blank = [], set()
        for row in book[name].rows:
            rows.append([shown(cell.value, cell.number_format) for cell in row])
            stored = (cell for cell in row if cell.value is None and hasattr(cell, "coordinate"))
            blank |= {cell.coordinate for cell in stored if cell.data_type == "n"}
        if blank:
            _refuse_uncomputed(path, openpyxl.load_workbook(file, read_only=True)[name], blank)
    return rows


def _refuse_uncomputed(path: Path, sheet: Any, blank: set[str]) -> None:
    sheet.reset_dimensions()
    for cell in (cell for row in sheet.rows for cell in row):
        if cell.data_type == "f" and cell.coordinate in blank:
            raise FileError(
                f"the file {path} has a formula with no value in cell {cell.coordinate}; open "
                "and save it in a spreadsheet program"
            )


def _read_xls(path: Path, sheet: str | None) -> Rows:
    xlrd = require_extra("xlrd", "excel")
    book = xlrd.open_workbook(path, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_NUMBER and _is_whole(cell.value):
            number_format = book.format_map[book.xf_list[cell.xf_index].format_key]
            return shown(int(cell.value), number_format.format_str)
        return cell.value

    visible = {s.name: map(s.row_values, range(s.nrows)) for s in book if not s.visibility}
    rows = book[_choose(path, sheet, book.sheet_names(), visible)].get_rows()
    return [[value(cell) for cell in row] for row in rows]


def _read_other(path: Path, sheet: str | None) -> Rows:
    """calamine gives values alone, with no formats."""
    calamine = require_extra("python_calamine", "excel")
    with calamine.CalamineWorkbook.from_path(path) as book:
        on_view = calamine.SheetVisibleEnum.Visible
        visible = (each.name for each in book.sheets_metadata if each.visible == on_view)
        rows = {name: book.get_sheet_by_name(name).to_python(nrows=HEAD) for name in visible}
        name = _choose(path, sheet, book.sheet_names, rows)
        return list(book.get_sheet_by_name(name).to_python(skip_empty_area=False))
