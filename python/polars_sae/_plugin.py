"""The one place where expressions become calls of the plugin."""

import numbers
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import polars as pl
from polars.plugins import register_plugin_function

from polars_sae import _native
from polars_sae._errors import OptionError
from polars_sae._options import to_json

IntoExpr: TypeAlias = str | pl.Expr
IntoExprs: TypeAlias = IntoExpr | Iterable[IntoExpr]


class Inputs:
    """Packs an expression's inputs into one struct, which lets Polars run groups in parallel.

    Each input gets a tag. The struct's fields are named `tag:name`, and the options hold the tags.
    """

    def __init__(self) -> None:
        self._fields: list[pl.Expr] = []

    def one(self, option: str, value: IntoExpr) -> str:
        if not isinstance(value, str | pl.Expr):
            raise OptionError(
                f"option `{option}`: takes column names or expressions, not {type(value).__name__}"
            )
        tag = str(len(self._fields))
        expr = pl.col(value) if isinstance(value, str) else value
        self._fields.append(expr.name.prefix(f"{tag}:"))
        return tag

    def one_or_number(self, option: str, value: IntoExpr | float) -> str:
        if isinstance(value, numbers.Real):
            return self.one(option, pl.lit(float(value)).alias(option))
        return self.one(option, value)  # type: ignore[arg-type]

    def optional(self, option: str, value: IntoExpr | None) -> str | None:
        return None if value is None else self.one(option, value)

    def many(self, option: str, values: IntoExprs) -> list[str]:
        if isinstance(values, str | pl.Expr) or not isinstance(values, Iterable):
            return [self.one(option, values)]
        return [self.one(option, value) for value in values]

    def call(
        self, function: str, options: Mapping[str, object], *, aggregates: bool = False
    ) -> pl.Expr:
        """The call, under the name of the first input."""
        text = to_json(options)
        _native.check_expression(function, text)
        return register_plugin_function(
            plugin_path=_native.__file__,
            function_name=function,
            args=pl.struct(self._fields),
            kwargs={"options": text},
            returns_scalar=aggregates,
            changes_length=aggregates,
            use_abs_path=True,
        ).name.replace("^0:", "")
