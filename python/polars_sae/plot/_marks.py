"""What the pictures have in common."""

from typing import Any, TypeAlias

import polars as pl

from polars_sae._errors import DataError, OptionError, require_extra
from polars_sae._options import check_columns
from polars_sae._source import Frame, Source

#: An Altair chart, whose package may not be installed.
Chart: TypeAlias = Any

MOST_POINTS = 2_000
BINS = 60
SIZE = {"width": 420, "height": 300}
BLUE, ORANGE, GREY = "#2a6fb0", "#d9730d", "#777777"


def altair() -> Any:
    return require_extra("altair", "plot")


def collected(frame: Frame, option: str = "estimates") -> pl.DataFrame:
    source = Source(frame, option)
    return source.collect(source.column_names())


def keys(frame: pl.DataFrame, first: str = "estimate") -> list[str]:
    """The columns before the `first` figure."""
    check_columns([first], frame.columns, "the frame")
    return frame.columns[: frame.columns.index(first)]


def figures(frame: pl.DataFrame, first: str = "estimate", **columns: str) -> pl.DataFrame:
    """Some columns under the chart's own names, with each row's keys as one `label`.

    Vega-Lite would read a dot or a bracket in a user's name as a path.
    """
    check_columns(columns.values(), frame.columns, "the frame")
    for column in columns.values():
        if not (frame.schema[column].is_numeric() or frame.schema[column] in (pl.Boolean, pl.Null)):
            raise OptionError(f"column `{column}` must be numeric to be plotted")
    parts = [pl.col(key).cast(pl.String) for key in keys(frame, first)]
    label = pl.concat_str(parts or pl.int_range(pl.len()), separator=", ", ignore_nulls=True)
    numbers = {new: frame[old].cast(pl.Float64).fill_nan(None) for new, old in columns.items()}
    return frame.select(**numbers, label=label) if frame.height <= 1e6 else frame.select(**numbers)


def present(frame: pl.DataFrame, *columns: str, what: str) -> pl.DataFrame:
    if (rows := frame.drop_nulls(columns)).is_empty():
        raise DataError(f"there is nothing to plot, since no row has {what}")
    return rows


def chart(frame: pl.DataFrame) -> Chart:
    return altair().Chart({"values": frame.to_dicts()}, **SIZE)


def axis(channel: str, field: str, title: str, **options: object) -> Any:
    alt = altair()
    options.setdefault("scale", alt.Scale(zero=False))
    return getattr(alt, channel)(f"{field}:Q", title=title, **options)


def thinned(ordered: pl.DataFrame, most: int = MOST_POINTS) -> pl.DataFrame:
    """Evenly spaced rows and all near both ends, each with its `rank` from 1."""
    count, ends = ordered.height, most // 8
    rows = range(count)
    if count > most:
        middle = range(ends, count - ends, -(-(count - 2 * ends) // (most - 2 * ends)))
        rows = [*range(ends), *middle, *range(count - ends, count)]  # type: ignore[assignment]
    return ordered[list(rows)].with_columns(rank=pl.Series(rows) + 1)


def scatter(frame: pl.DataFrame, x: str, y: str) -> Chart:
    """The columns `x` and `y` under these titles: as points if they are few, or else as counts."""
    alt = altair()
    if frame.height <= MOST_POINTS:
        points = chart(frame).mark_circle(color=BLUE, opacity=0.6, size=36)
        return points.encode(axis("X", "x", x), axis("Y", "y", y), tooltip="label:N")
    cells: list[pl.Expr] = []
    edges: dict[str, pl.Expr] = {}
    for name in "xy":
        low, high = frame.select(low=pl.min(name), high=pl.max(name)).row(0)
        width = (high - low or 1) / BINS
        cells.append(((pl.col(name) - low) / width).cast(pl.Int32).clip(0, BINS - 1))
        edges |= {name: low + pl.col(name) * width, f"{name}2": low + (pl.col(name) + 1) * width}
    counts = frame.group_by(cells).len().sort("x", "y").with_columns(**edges)
    colour = alt.Color(
        "len:Q", title="rows", scale=alt.Scale(type="log", range=["#9ecae1", "#08306b"])
    )
    encoding = axis("X", "x", x), axis("Y", "y", y), alt.X2("x2:Q"), alt.Y2("y2:Q"), colour
    return chart(counts).mark_rect().encode(*encoding)


def line(*points: tuple[float, float]) -> Chart:
    """A dashed line of reference."""
    frame = pl.DataFrame(points, schema=["x", "y"], orient="row")
    return chart(frame).mark_line(color=GREY, strokeDash=[4, 3]).encode(x="x:Q", y="y:Q")


def span(frame: pl.DataFrame, *columns: str) -> tuple[float, float]:
    low, high = pl.min_horizontal(pl.min(*columns)), pl.max_horizontal(pl.max(*columns))
    return frame.select(low=low, high=high).row(0)
