"""What a job tells its user: where it is, what it warns of, and why it failed."""

import contextlib
import re
import sys
import warnings
from collections.abc import Iterator

import polars as pl

from polars_sae import _errors


def one_line(message: object) -> str:
    """Polars follows its reason with the plan, and data can hold any character."""
    text = " ".join(str(message).split("\n\n")[0].split())
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def ours(error: pl.exceptions.PolarsError) -> _errors.SaeError:
    """The error of this package that one of Polars stands for. An expression's has only words."""
    _, in_plugin, message = str(error).rpartition("the plugin failed with message: ")
    if isinstance(error, pl.exceptions.SQLInterfaceError | pl.exceptions.SQLSyntaxError):
        return _errors.OptionError(message)
    if not in_plugin:
        of_values = "conversion from" in message or isinstance(error, pl.exceptions.ComputeError)
        return _errors.DataError(message) if of_values else _errors.ColumnError(message)
    kinds = {
        "option `": _errors.OptionError,
        r"column `.*` (has the type|is given twice|is not in)": _errors.ColumnError,
        "column `": _errors.DataError,
        "no convergence": _errors.ConvergenceError,
    }
    kind = next((kinds[start] for start in kinds if re.match(start, message)), _errors.ModelError)
    return kind(message)


class Log:
    def __init__(self, *, verbose: bool) -> None:
        self.verbose = verbose
        #: Where the job is. After an error, that is where it was.
        self.current = ""
        self.warnings: list[dict[str, str]] = []
        self._muted = False

    @contextlib.contextmanager
    def place(self, place: str, what: str = "") -> Iterator[None]:
        self.current = place
        if self.verbose and not self._muted and what:
            print(one_line(f"{place}: {what}"), flush=True)
        with warnings.catch_warnings():
            warnings.simplefilter("always", _errors.SaeWarning)
            warnings.showwarning = lambda message, *_, **__: self._warn(place, message)
            yield
        self.current = ""

    @contextlib.contextmanager
    def muted(self) -> Iterator[None]:
        self._muted = True
        yield
        self._muted = False

    def _warn(self, place: str, message: object) -> None:
        warning = {"in": place, "message": one_line(message)}
        if not self._muted and warning not in self.warnings:
            self.warnings.append(warning)
            print(f"warning: {place}: {warning['message']}", file=sys.stderr, flush=True)
