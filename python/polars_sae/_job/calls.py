"""From a step's `call` and options to a function of the API and its arguments.

Both come from the API's own signatures, so a job can use whatever is public.
"""

import inspect
import os
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

import polars as pl

import polars_sae
from polars_sae import _native
from polars_sae._checks import Diagnostics
from polars_sae._errors import OptionError
from polars_sae._fit import Fit
from polars_sae._job import tables
from polars_sae._job.file import Options
from polars_sae._options import check_known

Function = Callable[..., Any]

#: Inputs do the work of the first. The others take functions, give pictures, or are only types.
_NOT_STEPS = ("scan", "evaluate", "plot", "Fit", "Diagnostics", "DirectComparison")


class Names(Protocol):
    """What the names in a job stand for."""

    def table(self, option: str, name: str) -> pl.LazyFrame: ...

    def fit(self, option: str, name: str) -> Fit: ...

    def file(self, path: str) -> str: ...


def library() -> dict[str, Function]:
    """The functions and the ways to make an object, by the names that Python has for them."""
    found: dict[str, Function] = {"join": tables.join, "sql": tables.sql}

    def add(prefix: str, module: types.ModuleType) -> None:
        for name in module.__all__:
            value = getattr(module, name)
            if name in _NOT_STEPS:
                continue
            if inspect.ismodule(value):
                add(f"{prefix}{name}.", value)
            elif hasattr(value, "fit"):
                found[f"{prefix}{name}.fit"] = value.fit
            elif callable(value) and not name.endswith(("Error", "Warning")):
                found[prefix + name] = value

    add("", polars_sae)
    return found


def member(owner: object, name: str) -> Function:
    """A method or a property that gives tables or a survey. Only outputs write files."""
    usable: dict[str, Function] = {}
    if not isinstance(owner, pl.LazyFrame):
        for public in (public for public in dir(type(owner)) if not public.startswith("_")):
            value = getattr(type(owner), public)
            function = value.fget if isinstance(value, property) else value
            wanted = (pl.DataFrame, type(owner), Diagnostics)
            if inspect.isfunction(function) and result_type(function) in wanted:
                usable[public] = types.MethodType(function, owner)
    if name not in usable:
        hint = _native.suggestion(name, list(usable))
        raise OptionError(f"option `call`: that step has no method `{name}`; {hint}")
    return usable[name]


def _hints(function: Function) -> dict[str, Any]:
    return typing.get_type_hints(function.__init__ if inspect.isclass(function) else function)


def result_type(function: Function) -> object:
    return function if inspect.isclass(function) else _hints(function).get("return")


def parameters(function: Function) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(function).parameters)


def with_defaults(function: Function, options: Options) -> Options:
    defaults = {name: p.default for name, p in parameters(function).items()}
    return {k: v for k, v in defaults.items() if v is not inspect.Parameter.empty} | options


def bind(function: Function, options: Options, owner: str, names: Names) -> Options:
    """The arguments, with tables, files, fits and expressions in place of their names."""
    check_known(options, list(parameters(function)), f"`{owner}`")
    for name in parameters(function).keys() - with_defaults(function, options).keys():
        raise OptionError(f"option `{name}`: is needed by `{owner}`")
    hints = _hints(function)
    return {name: _convert(name, value, [hints[name]], names) for name, value in options.items()}


def _alternatives(hints: Iterable[Any]) -> list[Any]:
    unions = (typing.Union, types.UnionType)
    flat = (typing.get_args(h) if typing.get_origin(h) in unions else (h,) for h in hints)
    return [hint for alternatives in flat for hint in alternatives]


def _convert(option: str, value: object, hints: list[Any], names: Names) -> object:
    hints = _alternatives(hints)
    kinds = [typing.get_origin(hint) or hint for hint in hints]
    if isinstance(value, str):
        if pl.LazyFrame in kinds:
            return names.table(option, value)
        if Fit in kinds:
            return names.fit(option, value)
        return names.file(value) if os.PathLike in kinds else value
    if pl.LazyFrame in kinds and Mapping not in kinds:
        raise OptionError(f"option `{option}`: takes the name of an input or of an earlier step")
    if isinstance(value, list):
        items = [typing.get_args(h)[0] for h, k in zip(hints, kinds, strict=True) if k is Iterable]
        return [_convert(option, item, items, names) for item in value]
    if not isinstance(value, dict):
        return value
    if pl.Expr in kinds and list(value) == ["sql"]:
        return tables.expression(option, value["sql"])
    values = [typing.get_args(h)[1] for h, k in zip(hints, kinds, strict=True) if k is Mapping]
    records = [typing.get_type_hints(hint) for hint in hints if typing.is_typeddict(hint)]
    return {
        key: _convert(option, item, [*values, *(r[key] for r in records if key in r)], names)
        for key, item in value.items()
    }
