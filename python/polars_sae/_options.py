"""From Python arguments to the JSON that Rust reads and validates."""

import functools
import inspect
import json
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

import polars as pl

from polars_sae import _native
from polars_sae._errors import ColumnError, OptionError

Names: TypeAlias = str | Iterable[str]
Nulls: TypeAlias = Literal["error", "drop"]
Mse: TypeAlias = Literal["auto", "analytic"] | None
Quantity: TypeAlias = Literal["mean", "total"]
UnusableVariance: TypeAlias = Literal["error", "unsampled", "exact"]

P = ParamSpec("P")
R = TypeVar("R")


def known_options(function: Callable[P, R]) -> Callable[P, R]:
    """Answer an unknown keyword with the nearest one, or with all that there are."""
    valid = [name for name in inspect.signature(function).parameters if name not in ("cls", "self")]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        check_known(kwargs, valid, f"`{function.__qualname__.removesuffix('.__init__')}`")
        return function(*args, **kwargs)

    return checked


def check_known(given: Iterable[str], valid: list[str], owner: str) -> None:
    for name in given:
        if name not in valid:
            hint = _native.suggestion(str(name), valid)
            raise OptionError(f"option `{name}`: {owner} has no such option; {hint}")


def check_columns(wanted: Iterable[str], present: list[str], owner: str) -> None:
    for name in wanted:
        if name not in present:
            hint = _native.suggestion(str(name), present)
            raise ColumnError(f"column `{name}` is not in {owner}; {hint}")


def names(option: str, value: Names | None) -> list[str]:
    """One column name, or several, as a list."""
    if value is None:
        return []
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return [name(option, item) for item in (value if several else [value])]


def name(option: str, value: object) -> str:
    if not isinstance(value, str):
        raise OptionError(
            f"option `{option}`: takes column names, not {type(value).__name__}; "
            "derive columns with Polars first"
        )
    return value


def optional_name(option: str, value: object) -> str | None:
    return None if value is None else name(option, value)


def path_option(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"option `path`: takes the path of a file, not {type(path).__name__}")
    return os.path.expanduser(os.fsdecode(path))


def one_or_several(value: object) -> list[Any]:
    """Anything that is not a collection of values is one. None is none."""
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return list(value)
    return [] if value is None else [value]


def records(
    option: str, value: object, required: list[str], optional: Iterable[str] = ()
) -> list[Mapping[str, Any]]:
    """A list of mappings with these keys."""
    items: list[Any] = list(value) if isinstance(value, Iterable) else [value]
    for item in items:
        if isinstance(item, Mapping):
            check_known(item, [*required, *optional], f"an item of `{option}`")
        if not isinstance(item, Mapping) or not set(required) <= set(item):
            shape = ", ".join(f'"{key}": ...' for key in required)
            raise OptionError(f"option `{option}`: takes a list of {{{shape}}}")
    return items


def prediction(mse: str | None, **others: object) -> dict[str, object]:
    """The options of a prediction. Rust has a name for no MSE."""
    return {"mse": "none" if mse is None else mse, **others}


def to_json(options: Mapping[str, object]) -> str:
    return json.dumps(_plain("", options))


def _plain(option: str, value: object) -> object:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Mapping):
        return {key: _plain(key, item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(option, item) for item in value]
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return float(value)
    hint = "; derive a column with Polars first" if isinstance(value, pl.Expr) else ""
    raise OptionError(f"option `{option}`: {value!r} is not a valid value{hint}")
