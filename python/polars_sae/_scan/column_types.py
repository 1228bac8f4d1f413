"""The type of each column of text, from all its values."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

from polars_sae._errors import DataError
from polars_sae._scan.layout import EXACT, ROW, Grid
from polars_sae._scan.settings import Settings

#: The column with the index of each row's file.
FILE = " file"

_MISSING = ["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "#NULL!", ".", ".."]
_SPACES = " \u00a0\u202f\u2009'\u2019"
_SIGN = "[-+\u2212]?"

#: A leading zero, or more digits than a number can hold.
_CODE = "^(0[0-9]|[0-9]{19,}$)"

#: A whole number, or a code that would pass for a power of ten. Programs write `1e+05` or `1e21`.
_LETTERED = "^-?[0-9]+(E[0-9]+|e[0-9])?$"


def _number(decimal: str) -> str:
    """The other mark, spaces and apostrophes may group thousands, also in the Indian way."""
    other = "," if decimal == "." else "."
    western = f"[1-9][0-9]{{0,2}}([{other}{_SPACES}][0-9]{{3}})+"
    grouped = f"{western}|[1-9][0-9]?([{other}][0-9]{{2}})+[{other}][0-9]{{3}}"
    digits = f"(([0-9]+|{grouped})([{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return f"^{_SIGN}{digits}([eE][-+]?[0-9]+)?$"


#: Perhaps with a unit, or in an accountant's brackets.
_NUMERIC = (
    rf"^[(]?{_SIGN}[\p{{Sc}}\s]*{_SIGN}[.,]?[0-9][0-9.,{_SPACES}]*"
    r"([eE][-+]?[0-9]+)?[%\p{Sc})]?$"
)


@dataclasses.dataclass
class Column:
    #: Its name among the cells.
    key: str
    name: str
    #: The type that the user gave it.
    given: str | None
    values: pl.Expr = dataclasses.field(init=False)
    doubt: str = ""
    counts: dict[str, Any] = dataclasses.field(default_factory=dict)


def settle(
    rows: pl.LazyFrame, columns: list[Column], grids: list[Grid], settings: Settings
) -> None:
    """Gives each column its `values`, and any `doubt`."""
    missing = _MISSING if settings.null_values is None else list(settings.null_values)
    numbers = pl.Series(missing, dtype=pl.String).cast(pl.Float64, strict=False).drop_nans()
    for column in columns:
        cell = pl.col(column.key)
        is_missing = cell.is_in(missing)
        if numbers.count():
            is_missing |= (
                cell.cast(pl.Float64, strict=False)
                .is_in(numbers.drop_nulls().to_list())
                .fill_null(False)
            )
        column.values = (
            unguarded(cell) if column.given == "text" else pl.when(~is_missing).then(cell)
        )
    typer = _Typer(rows, grids, settings)
    typer.count(columns, _plain_counts)
    # Most columns are plain numbers, and are spared the patterns.
    others = [c for c in columns if c.given != "text" and not typer.settle_plain(c)]
    typer.count(others, _pattern_counts)
    for column in others:
        fitting = _fitting(column, ".,")
        typer.seen |= set(fitting if len(fitting) == 1 and not _is_code(column) else [])
    for column in others:
        typer.settle_other(column)


def _plain_counts(column: Column) -> Mapping[str, pl.Expr]:
    values = column.values
    return {
        "filled": values.count(),
        "whole": values.cast(pl.Int64, strict=False).count(),
        "plain": values.cast(pl.Float64, strict=False).count(),
        "grouped": values.str.contains(r"^[-+]?([1-9][0-9]{0,2}\.[0-9]{3}|[0-9]+)$").all(),
        "code": values.str.contains(_CODE).any(),
        "lettered": values.str.contains(_LETTERED).all(),
    }


def _pattern_counts(column: Column) -> Mapping[str, pl.Expr]:
    values = column.values
    dotted_date = values.str.contains(r"^[0-9]{1,2}\.[0-9]{1,2}\.[0-9]{4}$")
    words = pl.when(dotted_date | ~values.str.contains(_NUMERIC)).then(values)
    return {
        ".": values.str.contains(_number(".")).sum(),
        ",": values.str.contains(_number(",")).sum(),
        "has .": values.str.contains(".", literal=True).any(),
        "has ,": values.str.contains(",", literal=True).any(),
        "words": words.count(),
        "marks": (words.min() == words.max()) | ~words.str.contains(r"\pL").any(),
        "boolean": values.str.contains("^(?i)(true|false)$").all(),
        "date": (values.str.len_bytes() == 10).all() & (_dates(values).count() == values.count()),
        "initials": values.str.contains("^[A-Z]{2}$").all() & (pl.col(column.key) == "NA").any(),
    }


def unguarded(text: pl.Expr) -> pl.Expr:
    """Without the apostrophe that tells a spreadsheet text from a formula, or the mark `EXACT`."""
    return text.str.replace(rf"^'([-=+@])|^(-?[0-9]+[.,][0-9]{{3}}){EXACT}$", "${1}${2}")


def _dates(values: pl.Expr) -> pl.Expr:
    return values.str.to_date("%Y-%m-%d", strict=False, cache=False)


def _is_code(column: Column) -> bool:
    return column.counts["code"] and column.given != "number"


def _as_text(column: Column) -> str:
    return f'types={{"{column.name}": "text"}}'


def _fitting(column: Column, marks: str) -> list[str]:
    """The decimal marks with which all its values are numbers."""
    return [mark for mark in marks if column.counts[mark] == column.counts["filled"]]


class _Typer:
    def __init__(self, rows: pl.LazyFrame, grids: list[Grid], settings: Settings) -> None:
        self.rows, self.grids, self.settings = rows, grids, settings
        self.usual = settings.decimal or grids[0].usual_decimal
        #: The decimal marks that some column is sure to have.
        self.seen: set[str] = set()

    def count(self, columns: list[Column], of: Callable[[Column], Mapping[str, pl.Expr]]) -> None:
        wanted = [(column, *item) for column in columns for item in of(column).items()]
        if wanted:
            query = self.rows.select(item[2].alias(str(i)) for i, item in enumerate(wanted))
            counts = query.collect(engine="streaming").row(0)
            for (column, name, _), count in zip(wanted, counts, strict=True):
                column.counts[name] = count

    def settle_plain(self, column: Column) -> bool:
        counts = column.counts
        if _is_code(column):
            return False
        if counts["whole"] == counts["filled"]:
            column.values = column.values.cast(pl.Int64 if counts["filled"] else pl.Float64)
        elif counts["lettered"] and column.given is None:
            self._doubt_code(column, column.values.str.contains("[eE]"))
        elif (
            counts["plain"] == counts["filled"]
            and not counts["grouped"]
            and self.settings.decimal != ","
        ):
            column.values = column.values.cast(pl.Float64)
            self.seen.add(".")
        else:
            return False
        return True

    def settle_other(self, column: Column) -> None:
        counts, values = column.counts, column.values
        as_text = _as_text(column)
        mostly_numbers = counts["words"] < counts["filled"] and (
            2 * counts["words"] <= counts["filled"] or counts["marks"]
        )
        if counts["date"] and column.given is None:
            column.values = _dates(values)
        elif counts["boolean"] and column.given is None:
            column.values = values.str.to_lowercase() == "true"
        elif _is_code(column) and any(counts[f"has {m}"] for m in _fitting(column, ".,")):
            self._doubt_code(column, values.str.contains(_CODE))
        elif _is_code(column):
            column.values = unguarded(values)
        elif fitting := _fitting(column, self.settings.decimal or ".,"):
            self._settle_number(column, fitting)
        elif mostly_numbers or column.given == "number":
            mark = self.settings.decimal or max(".,", key=lambda mark: counts[mark])
            remedy = f"list it in `null_values` if it is missing, pass `decimal`, or pass {as_text}"
            odd = ~values.str.contains(_number(mark))
            self._doubt(column, odd, f"is no plain number, though it looks numeric; {remedy}")
        elif counts["initials"] and self.settings.null_values is None:
            problem = f'may be a code or a missing value; pass {as_text} or null_values=["NA"]'
            self._doubt(column, pl.col(column.key) == "NA", problem)
        else:
            column.values = unguarded(values)

    def _settle_number(self, column: Column, fitting: list[str]) -> None:
        marks = [mark for mark in ".," if column.counts[f"has {mark}"]]
        if len(fitting) > 1 and marks:
            fitting = self._resolve(marks[0])
        elif fitting == ["."] and "," in marks and not self.usual:
            fitting = []
        if not fitting:
            problem = 'may have a decimal mark or a mark of thousands; pass decimal="." or ","'
            return self._doubt(column, column.values.str.contains(marks[-1], literal=True), problem)
        mark, values = fitting[0], column.values
        grouping = _SPACES + ("," if mark == "." else ".")
        values = values.str.replace_all(f"[{grouping}]", "")
        values = values.str.replace_many([mark, "\u2212"], [".", "-"])
        whole = mark not in marks and self._are_whole(values)
        column.values = values.cast(pl.Int64 if whole else pl.Float64)

    def _resolve(self, mark: str) -> list[str]:
        """The decimal mark of values such as 1,234, if the file's kind and other columns agree."""
        if self.usual and (self.seen == {mark} or (not self.seen and mark == self.usual)):
            return [mark]
        return [self.usual] if self.seen == {self.usual} else []

    def _are_whole(self, values: pl.Expr) -> bool:
        whole = self.rows.select(values.cast(pl.Int64, strict=False).count() == values.count())
        return bool(whole.collect(engine="streaming").item())

    def _doubt_code(self, column: Column, odd: pl.Expr) -> None:
        self._doubt(column, odd, f'may be a number or a code; pass {_as_text(column)}, or "number"')

    def _doubt(self, column: Column, odd: pl.Expr, problem: str) -> None:
        file, row, value = (
            self.rows.filter(odd).select(FILE, ROW, column.key).head(1).collect().row(0)
        )
        place = f"in row {row} of {self.grids[file].path}"
        column.doubt = f'column `{column.name}` has "{value}" {place}, which {problem}'

        def fail(_: pl.Series) -> pl.Series:
            raise DataError(column.doubt)

        column.values = (
            pl.col(column.key).alias(column.name).map_batches(fail, pl.Float64, is_elementwise=True)
        )
