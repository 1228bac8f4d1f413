"""CSV files. Polars reads a regular one where it is, and any other from a regular copy."""

import collections
import csv
import io
import itertools
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import polars as pl

from polars_sae._errors import FileError
from polars_sae._scan.encoding import find_encoding, is_compressed, open_text
from polars_sae._scan.layout import HEAD, Grid, find_header
from polars_sae._scan.settings import Settings

_SEPARATORS = ",;\t|"


def read(path: Path, settings: Settings) -> Grid:
    encoding = find_encoding(path, settings.encoding)
    with open_text(path, encoding) as file:
        lines = list(itertools.islice(file, HEAD + (settings.header_row or 0)))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    if declared:
        lines[0] = "\n"
    separator = settings.separator or (declared[1] if declared else _find_separator(path, lines))
    rows = list(_records(lines, separator))
    index = find_header(path, [row for _, row in rows], settings)
    header_line, header = rows[index]

    in_place = encoding in ("utf-8", "utf-8-sig") and not is_compressed(path)
    if in_place and _is_regular(path, header_line, separator, len(header)):
        cells = _scan(path, len(header), separator, header_line)
    else:
        with open_text(path, encoding) as file:
            body = itertools.islice(_records(file, separator, path), index + 1, settings.last_row)
            cells = _copy(path, body, header)
    usual_decimal = {",": ".", "\t": ".", "|": ".", ";": ","}.get(separator, ".")
    return Grid(path, header, index + 1, cells, usual_decimal)


def _records(
    lines: Iterable[str], separator: str, whole: Path | None = None
) -> Iterator[tuple[int, list[str]]]:
    """Each with the number of its last line. Quotes must match if the lines are a `whole` file."""
    strict, spaced = whole is not None, separator != " "
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=spaced, strict=strict)
    line = 0
    try:
        for row in reader:
            yield (line := reader.line_num), row
    except csv.Error as error:
        if whole is not None:
            problem = f"has a quote that is not closed as it should be, from line {line + 1} on"
            raise FileError(f"the file {whole} {problem}") from error


def _find_separator(path: Path, lines: list[str]) -> str:
    """The one that cuts the most rows into the same number of fields."""
    scores = {}
    for separator in _SEPARATORS:
        widths = [len(row) for _, row in _records(lines, separator) if len(row) > 1]
        scores[separator] = max(collections.Counter(widths).values(), default=0)
    later = [line for line in lines if line.strip()]
    later = later[len(later) // 2 + 1 :]
    only_decimal = not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in later)
    if only_decimal and 2 * max(scores[other] for other in _SEPARATORS[1:]) > scores[","]:
        del scores[","]
    (best, most), (second, next_most) = collections.Counter(scores).most_common(2)
    if most == next_most > 0:
        raise FileError(
            f"the file {path} can be cut into columns at {best!r} or at {second!r}; pass its "
            "`separator`"
        )
    return best if most else ","


def _is_regular(path: Path, skip: int, separator: str, width: int) -> bool:
    """Whether each line after the header is a whole row. Polars would pad a short one."""
    with path.open("rb") as file:
        if re.search(rb"\r[^\n]", file.read(1 << 16)):
            return False
    mark = f"\\x{ord(separator):02x}"
    field = f'(?:"(?:[^"\\r]|"")*"|[^"\\r{mark}]*)'
    line = pl.col("line").str.strip_suffix("\r")
    marks = line.str.replace_all('"[^"]*"', "").str.count_matches(separator, literal=True)
    regular = line.str.contains(f"^(?:{field}{mark})*{field}$") & (marks == width - 1)
    lines = pl.scan_lines(path, name="line", glob=False).slice(skip)
    return bool(lines.select(regular.all() & (pl.len() > 0)).collect(engine="streaming").item())


def _scan(source: Path | IO[bytes], width: int, separator: str, skip: int) -> pl.LazyFrame:
    schema = dict.fromkeys(map(str, range(width)), pl.String)
    return pl.scan_csv(
        source,
        has_header=False,
        schema=schema,
        separator=separator,
        skip_lines=skip,
        glob=False,
        raise_if_empty=False,
    )


def _copy(path: Path, rows: Iterable[tuple[int, list[str]]], header: list[str]) -> pl.LazyFrame:
    """The copy is a file with no name, which goes when the frame does."""
    width = len(header)
    named = max(j for j, name in enumerate(header, 1) if name.strip())
    with tempfile.TemporaryFile() as copy, io.TextIOWrapper(copy, "utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(range(width))
        for line, row in rows:
            if len(row) != width:
                if any(map(str.strip, row if len(row) < named else row[width:])):
                    raise FileError(
                        f"the file {path} has {len(row)} fields in line {line}, and {width} in its "
                        "header; mend the line, or pass `separator`, `header_row` or `last_row`"
                    )
                row = [*row, *[""] * width][:width]
            writer.writerow(row)
        file.flush()
        copy.seek(0)
        return _scan(copy, width, ",", 1)
