"""Where the table is among the rows of a CSV file or a sheet: its header, and its end."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from polars_sae._errors import FileError
from polars_sae._scan.settings import Settings

#: How many rows are looked at for the header.
HEAD = 200

#: The column with each row's number in its file.
ROW = "row"

#: It ends the text of a workbook's number such as 1.234, whose point cannot group thousands.
EXACT = "e0"

_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_TOTAL = re.compile(r"(grand )?totale?s?:?|(ins)?gesamt", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Grid:
    """Cells as text, in the columns "0", "1" and so on, from the row after the header on."""

    path: Path
    header: list[str]
    header_row: int
    rows: pl.LazyFrame
    #: The decimal mark that its kind of file usually has. Text in a workbook has none.
    usual_decimal: str


def find_header(path: Path, rows: Sequence[Sequence[str]], settings: Settings) -> int:
    """Its index. A title is a row that has few cells, or that an empty row parts from a header."""
    if settings.header_row is not None:
        if not any(map(str.strip, (rows[settings.header_row - 1 :] or [[]])[0])):
            raise FileError(f"the file {path} has nothing in its `header_row`")
        return settings.header_row - 1
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    counts = sorted(len(row) for row in filled if row)
    if not counts:
        raise FileError(f"the file {path} is empty")
    width = counts[-1 - len(counts) // 10]
    ends = [max((j for j, cell in enumerate(row) if cell.strip()), default=-1) for row in rows]
    # A header may lack the names of its first columns, and so be told by reaching the last.
    index = next(i for i, row in enumerate(filled) if 2 * len(row) > width or ends[i] == max(ends))
    below = [i for i in range(index + 1, len(rows)) if filled[i]]
    if all(map(_NUMBER.fullmatch, filled[index])):
        raise FileError(
            f"the file {path} has only numbers in row {index + 1}, where the columns' names "
            "should be; add a header, or pass `header_row` or `separator`"
        )
    short = len(below) > 1 and ends[index] < ends[below[0]] and len(filled[below[0]]) >= width
    if short or (len(below) > 1 and _heads(rows[below[0]], [rows[i] for i in below[1:]])):
        if below[0] > index + 1 and len(filled[index]) < len(filled[below[0]]):
            return below[0]
        raise FileError(
            f"the file {path} may have its columns' names in row {index + 1} or in row "
            f"{below[0] + 1}; pass that one as `header_row`"
        )
    return index


def _heads(row: Sequence[str], below: list[Sequence[str]]) -> bool:
    """Whether it has a word above every column of numbers, of which there is one at least."""
    columns = [[cell.strip() for cell in column] for column in zip(row, *below, strict=False)]
    numeric = [top for top, *cells in columns if all(map(_NUMBER.fullmatch, cells))]
    missing = ("na", "n/a", "nan", "null", "#n/a")
    words = (re.search(r"^[^\W\d].*", top) and top.lower() not in missing for top in numeric)
    return bool(numeric) and all(words)


def body(grid: Grid, settings: Settings) -> pl.LazyFrame:
    """The rows that have anything in them, trimmed, with their numbers."""
    cells = [str(j) for j in range(len(grid.header))]
    rows = grid.rows.select(pl.col(cells).str.strip_chars().replace("", None))
    rows = rows.with_row_index(ROW, grid.header_row + 1)
    rows = rows.filter(pl.any_horizontal(pl.col(cells).is_not_null()))
    if settings.last_row is not None:
        return rows.filter(pl.col(ROW) <= settings.last_row)
    _refuse_footer(grid.path, rows.tail(20).collect(engine="streaming").rows())
    return rows


def _refuse_footer(path: Path, last: list[tuple[object, ...]]) -> None:
    """A total, or notes after an empty row, would pass for an area."""
    rows = [(int(str(row[0])), [str(c) for c in row[1:] if c is not None]) for row in last]
    for i, (number, cells) in list(enumerate(rows))[1:]:
        apart = number > rows[i - 1][0] + 1 and len(rows[i - 1][1]) > 2
        notes = (apart or ": " in cells[0]) and all(len(later) == 1 for _, later in rows[i:])
        alone = sum(bool(_TOTAL.fullmatch(cells[0])) for _, cells in rows) == 1
        total = alone and _TOTAL.fullmatch(cells[0]) and all(len(c) == 1 for _, c in rows[i + 1 :])
        if (notes and len(rows[i - 1][1]) > 1) or total:
            raise FileError(
                f'the file {path} has "{cells[0]}" in row {number}, which looks like a note or a '
                f"total; pass last_row={rows[i - 1][0]} to end before it, "
                f"or last_row={rows[-1][0]} to keep it"
            )
