"""The arguments of `NestedError.indicators`, and a user's own indicators as expressions."""

from collections.abc import Iterable, Mapping
from typing import Literal, TypeAlias

import polars as pl

from polars_sae._errors import OptionError
from polars_sae._options import Names, names, one_or_several

Indicator: TypeAlias = str | pl.Expr
PovertyLine: TypeAlias = float | str | Mapping[Literal["share_of_median"], float]
Levels: TypeAlias = Names | Iterable[Iterable[str]]

USUAL = ("mean", "headcount", "poverty_gap", "poverty_severity")


def levels(by: Levels | None) -> list[list[str]] | None:
    """The keys of one level, or a list of such lists."""
    if by is None:
        return None
    items = one_or_several(by)
    if any(isinstance(item, list | tuple) for item in items):
        return [names("by", item) for item in items]
    return [names("by", items)]


class Expressions:
    """Aggregations of the response and any columns of the census, for Rust to call on."""

    def __init__(self, indicators: list[object], y: str) -> None:
        self._y = y
        self._expressions = [item for item in indicators if isinstance(item, pl.Expr)]
        if any(callable(item) for item in indicators):
            raise OptionError(
                "option `indicators`: takes names and Polars expressions, such as "
                f'`pl.col("{y}").std()`, not functions'
            )
        for expression in self._expressions:
            if expression.meta.has_multiple_outputs():
                raise OptionError(f"option `indicators`: {expression} must give a single column")
        roots = (name for item in self._expressions for name in item.meta.root_names())
        self.columns = list(dict.fromkeys(name for name in roots if name != y))
        self.options = [
            {"custom": item.meta.output_name()} if isinstance(item, pl.Expr) else item
            for item in indicators
        ]
        self._batches: list[pl.DataFrame] = []

    def keep(self, batch: pl.DataFrame, first: bool) -> None:
        """Takes the next rows of the census's `columns`."""
        self._batches = [batch] if first else [*self._batches, batch]

    def evaluate(self, drawn: pl.DataFrame) -> pl.DataFrame:
        """A row for each `population`, from its units' `value` and their `unit` in the census."""
        frame = drawn["value"].to_frame(self._y)
        if self.columns:
            if len(self._batches) > 1:
                empty, *batches = self._batches
                self._batches = [pl.concat(batches).cast(empty.schema).rechunk()]
            frame = frame.hstack(self._batches[0][drawn["unit"]])
        population = drawn["population"].set_sorted().alias("".join(frame.columns) + " population")
        numbered = (item.alias(str(i)) for i, item in enumerate(self._expressions))
        groups = frame.with_columns(population).group_by(population.name, maintain_order=True)
        values = groups.agg(numbered).drop(population.name)
        for expression, dtype in zip(self._expressions, values.dtypes, strict=True):
            if not (dtype.is_numeric() or dtype == pl.Boolean):
                raise OptionError(
                    f"option `indicators`: `{expression.meta.output_name()}` must reduce a "
                    f"population to one number, as `.mean()` does, but gives {dtype}"
                )
        return values
