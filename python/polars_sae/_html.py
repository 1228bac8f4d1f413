"""Pieces of HTML. Anything that is not `Markup` is text, and is escaped."""

import html
from collections.abc import Iterable

import polars as pl


class Markup(str):
    __slots__ = ()


def tag(name: str, *children: object, **attributes: str) -> Markup:
    inside = "".join(c if isinstance(c, Markup) else html.escape(str(c)) for c in children)
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(v)}"' for key, v in attributes.items())
    end = "" if name in ("br", "img", "meta") else f"{inside}</{name}>"
    return Markup(f"<{name}{pairs}>{end}")


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> Markup:
    def cell(value: object) -> Markup:
        if isinstance(value, bool):
            return tag("td", "yes" if value else "no")
        if isinstance(value, int | float):
            return tag("td", number(value), align="right")
        return tag("td", "" if value is None else value)

    head = tag("thead", tag("tr", *(tag("th", name) for name in header)))
    return tag("table", head, tag("tbody", *(tag("tr", *map(cell, row)) for row in rows)))


def frame(data: pl.DataFrame) -> Markup:
    return table(data.columns, data.iter_rows())


def number(value: float) -> str:
    """Six digits, or all that a large number has before its point."""
    if isinstance(value, int):
        return str(value)
    return f"{value:.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"
