"""The options of `scan`, checked."""

import codecs
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Literal, TypeAlias, get_args

from polars_sae import _native
from polars_sae._errors import OptionError
from polars_sae._options import Names, names, one_or_several

Format: TypeAlias = Literal["parquet", "ipc", "csv", "excel", "stata", "sas", "spss"]

_OF_CELLS = ("types", "null_values", "decimal", "header_row", "last_row")
_APPLY = {
    "csv": (*_OF_CELLS, "separator", "encoding"),
    "excel": (*_OF_CELLS, "sheet"),
    "stata": ("encoding", "labels"),
    "spss": ("encoding", "labels"),
    "sas": ("encoding",),
}


@dataclasses.dataclass(kw_only=True)
class Settings:
    format: Format | None = None
    types: Mapping[str, str] | None = None
    null_values: Iterable[str] | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    last_row: int | None = None
    labels: Names = ()

    def __post_init__(self) -> None:
        _choose("format", self.format, get_args(Format))
        _choose("decimal", self.decimal, (".", ","))
        _require("types", isinstance(self.types, Mapping | None), 'such as {"county": "text"}')
        for kind in (self.types or {}).values():
            _choose("types", kind, ("text", "number"))
        if self.null_values is not None:
            self.null_values = [str(value) for value in one_or_several(self.null_values)]
        self.labels = tuple(names("labels", self.labels))
        mark = "," if self.separator is None else self.separator
        usable = isinstance(mark, str) and len(mark) == 1 and mark.isascii() and mark not in '"\r\n'
        _require("separator", usable, 'that is one character, such as ";"')
        _require("sheet", isinstance(self.sheet, str | None), "that is a sheet's name")
        for option, row in [("header_row", self.header_row), ("last_row", self.last_row)]:
            _require(option, row is None or (type(row) is int and 0 < row < 2**32), "from 1 up")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, TypeError, ValueError):
            _require("encoding", False, 'such as "utf-8", "cp1252" or "cp1251"')

    def check_applies(self, format: Format) -> None:
        for field in dataclasses.fields(self):
            given = getattr(self, field.name) != field.default
            if given and field.name not in ("format", *_APPLY.get(format, ())):
                raise OptionError(f'option `{field.name}`: does not apply to the format "{format}"')


def _choose(option: str, value: object, valid: tuple[str, ...]) -> None:
    if value is not None and value not in valid:
        hint = _native.suggestion(str(value), list(valid))
        raise OptionError(f"option `{option}`: unknown value `{value}`; {hint}")


def _require(option: str, holds: bool, what: str) -> None:
    if not holds:
        raise OptionError(f"option `{option}`: takes a value {what}")
