"""What every fitted model can tell about itself."""

import html
import json
import os
from collections.abc import Iterable
from typing import Any, Generic, Protocol, TypeVar

import polars as pl

from polars_sae import _native
from polars_sae._options import path_option


class Described(Protocol):
    def describe(self) -> tuple[str, str, pl.DataFrame, str]: ...

    def to_bytes(self, rows: bool) -> bytes: ...


Native = TypeVar("Native", bound=Described)


class Fit(Generic[Native]):
    """A fitted model, which cannot be changed. Printing it gives a summary."""

    __slots__ = ("_coefficients", "_native", "_options", "_record", "_text")

    def __init_subclass__(cls) -> None:
        _CLASSES.setdefault(cls.__name__, cls)

    def __init__(self, native: Native) -> None:
        if not hasattr(native, "describe") or isinstance(native, pl.DataFrame | pl.LazyFrame):
            raise TypeError(f"make a fit with `{type(self).__name__}.fit(data, ...)`")
        record, self._options, self._coefficients, self._text = native.describe()
        self._record: dict[str, Any] = json.loads(record)
        self._native = native

    @property
    def coefficients(self) -> pl.DataFrame:
        """A row for each `term`, with its `estimate`, `std_error`, z `statistic` and `p_value`."""
        return self._coefficients.clone()

    @property
    def parameters(self) -> dict[str, float]:
        """The variances, such as `area_variance`, and any parameters but the coefficients."""
        return dict(self._record["parameters"])

    @property
    def log_likelihood(self) -> float:
        """With its constants: restricted for REML, as in lme4, and otherwise the full one."""
        return float(self._record["log_likelihood"])

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `fit` after the data, defaults included."""
        return dict(json.loads(self._options))

    @property
    def rows_used(self) -> int:
        """The rows that the estimates rest on."""
        return int(self._record["rows_used"])

    @property
    def rows_dropped(self) -> int:
        """The rows left out by `nulls="drop"`."""
        return int(self._record["rows_dropped"])

    @property
    def sampled_areas(self) -> int:
        """The number of areas with data of their own."""
        return int(self._record["sampled_areas"])

    @property
    def iterations(self) -> int:
        """The steps of the search; 0 for an explicit method."""
        return int(self._record["iterations"])

    @property
    def converged(self) -> bool:
        """Always true, since a fit that does not converge is an error."""
        return bool(self._record["converged"])

    @property
    def on_boundary(self) -> bool:
        """Whether a variance of effects is estimated at zero, or another parameter at its limit."""
        return bool(self._record["on_boundary"])

    @property
    def warnings(self) -> list[str]:
        """What the fit warned of."""
        return list(self._record["warnings"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file, which `load` reads. It holds the data of the fit."""
        _native.write(path_option(path), self._native.to_bytes(True))

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickle, (self._native.to_bytes(True),)

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        title, *facts = self._text.split("\n\n")[0].splitlines()
        return "".join(
            [
                f"<p><strong>{html.escape(title)}</strong>",
                *(f"<br>{html.escape(fact)}" for fact in facts),
                "</p>",
                _table(self._coefficients.columns, self._coefficients.rows()),
                _table(["parameter", "estimate"], self.parameters.items()),
                *(f"<p><em>Warning: {html.escape(text)}.</em></p>" for text in self.warnings),
            ]
        )


#: By the name of their native class.
_CLASSES: dict[str, type[Fit[Any]]] = {}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit that was saved from Python or from Rust. It runs no code from the file.

    Returns:
        A fit of the class that was saved.
    """
    return _wrap(_native.load(path_option(path)))


def _unpickle(saved: bytes) -> Fit[Any]:
    """Pickles call this by name, so it must stay where it is."""
    return _wrap(_native.from_bytes(saved))


def _wrap(native: Described) -> Fit[Any]:
    return _CLASSES[type(native).__name__](native)


def _table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    def row(tag: str, cells: Iterable[object]) -> str:
        texts = (f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

    return f"<table>{row('th', header)}{''.join(row('td', cells) for cells in rows)}</table>"
