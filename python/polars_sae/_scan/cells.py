"""From the text of cells to named and typed columns."""

import collections
import dataclasses
import re
from collections.abc import Callable, Sequence

import polars as pl

from polars_sae._errors import FileError
from polars_sae._options import check_columns
from polars_sae._scan.column_types import FILE, Column, settle, unguarded
from polars_sae._scan.layout import ROW, Grid, body
from polars_sae._scan.settings import Settings


@dataclasses.dataclass(frozen=True)
class Table:
    frame: pl.LazyFrame
    #: Columns that can be read in two ways, each with the reason. Reading one is an error.
    doubts: dict[str, str] = dataclasses.field(default_factory=dict)


def tidy(name: str) -> str:
    """Lower case with `_` for spaces, but for the level in a term such as `zone[North]`."""
    column, bracket, level = re.sub("[\ufeff\u200b]", "", name).strip().partition("[")
    return "_".join(column.lower().split()) + bracket + level


def distinct_names(written: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Columns that would share a name, such as `n` and `N`, keep their own."""
    counts = collections.Counter(wanted)
    return [new if counts[new] == 1 else old for old, new in zip(written, wanted, strict=True)]


def typed(grids: list[Grid], settings: Settings, spell: Callable[[str, str], str]) -> Table:
    """The files are one table, so they get the same types. It has the column `FILE` too."""
    headers = [_names(grid, spell) for grid in grids]
    names, parts = headers[0], []
    for number, (grid, header) in enumerate(zip(grids, headers, strict=True)):
        if different := sorted(set(header) ^ set(names)):
            raise FileError(
                f"only one of the files {grids[0].path} and {grid.path} has `{different[0]}`"
            )
        cells = (pl.col(str(header.index(name))).alias(str(j)) for j, name in enumerate(names))
        parts.append(body(grid, settings).select(ROW, pl.lit(number).alias(FILE), *cells))
    rows = pl.concat(parts)

    known = {tidy(name): name for name in names} | {name: name for name in names}
    given = settings.types or {}
    types = {known.get(name) or known.get(tidy(name), name): given[name] for name in given}
    check_columns(types, names, str(grids[0].path))
    columns = [Column(str(j), name, types.get(name)) for j, name in enumerate(names)]
    settle(rows, columns, grids, settings)
    named = zip(columns, grids[0].header, strict=True)
    columns = [column for column, name in named if name.strip() or column.counts["filled"]]
    doubts = {column.name: column.doubt for column in columns if column.doubt}
    return Table(
        rows.select(FILE, *(column.values.alias(column.name) for column in columns)), doubts
    )


def _names(grid: Grid, spell: Callable[[str, str], str]) -> list[str]:
    header = pl.select(unguarded(pl.lit(pl.Series(grid.header)))).to_series()
    written = [name.strip() or f"column_{j}" for j, name in enumerate(header, 1)]
    names = distinct_names(written, [spell(name, tidy(name)) for name in written])
    [(name, count)] = collections.Counter(names).most_common(1)
    if count > 1:
        raise FileError(f"the file {grid.path} has {count} columns named `{name}`; rename one")
    return names
