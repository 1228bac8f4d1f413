"""What a job can do to tables beside the API's own calls: SQL, joins, and expressions as steps."""

import re
from collections.abc import Mapping
from typing import Literal

import polars as pl

from polars_sae._errors import ColumnError, DataError, OptionError, warn
from polars_sae._options import Names, check_columns, names


def expression(option: str, sql: object) -> pl.Expr:
    if not isinstance(sql, str):
        raise OptionError(f"option `{option}`: takes SQL as text, not {sql!r}")
    try:
        return pl.sql_expr(sql)
    except pl.exceptions.PolarsError as error:
        raise OptionError(f"option `{option}`: {error}") from error


def derive(table: pl.LazyFrame, columns: object) -> pl.LazyFrame:
    """Each column may use those before it."""
    if not isinstance(columns, Mapping):
        raise OptionError('option `columns`: takes a table such as { poor = "income < 5000" }')
    for name, sql in columns.items():
        table = table.with_columns(_checked(table, f"columns.{name}", sql).alias(name))
    return table


def select_rows(table: pl.LazyFrame, sql: object) -> tuple[pl.LazyFrame, int]:
    """The rows that pass, and the number of the others."""
    passes = _checked(table, "filter", sql)
    if table.select(passes).collect_schema().dtypes() != [pl.Boolean]:
        raise OptionError("option `filter`: must be true or false for each row")
    counts = table.select(pl.len(), passes.sum().alias("in"), passes.null_count().alias("null"))
    rows, passed, unknown = counts.collect(engine="streaming").row(0)
    if unknown:
        warn(f"the `filter` is null in {unknown} of {rows} rows, which it leaves out")
    return table.filter(passes), rows - passed if passes.meta.root_names() else 0


def _checked(table: pl.LazyFrame, option: str, sql: object) -> pl.Expr:
    parsed = expression(option, sql)
    check_columns(parsed.meta.root_names(), table.collect_schema().names(), "the table")
    return parsed


def sql(tables: Mapping[str, pl.LazyFrame], *, query: str) -> pl.LazyFrame:
    if not isinstance(query, str) or re.search(r"\bread_\w+\W*\(", query, re.IGNORECASE):
        raise OptionError("option `query`: takes SQL over the job's own inputs and steps")
    return pl.SQLContext(tables).execute(query, eager=False)


def join(
    *,
    data: pl.LazyFrame,
    other: pl.LazyFrame,
    on: Names,
    unmatched: Literal["warn", "drop"] = "warn",
    suffix: str | None = None,
) -> pl.LazyFrame:
    """Every row of `data`, in order, with the columns of the row of `other` that has its key."""
    keys, ours, right = names("on", on), data.collect_schema(), other.collect()
    if not keys:
        raise OptionError("option `on`: must name the key, or keys")
    if unmatched not in ("warn", "drop"):
        raise OptionError('option `unmatched`: takes "warn" or "drop"')
    check_columns(keys, ours.names(), "`data`")
    check_columns(keys, right.columns, "`other`")
    shared = [name for name in right.columns if name in ours and name not in keys]
    if shared and not (isinstance(suffix, str) and suffix):
        problem = "is in both `data` and `other`; give a `suffix` for the columns of `other`"
        raise ColumnError(f"column `{shared[0]}` {problem}")
    right = right.rename({name: f"{name}{suffix}" for name in shared})
    for key in keys:
        if _kind(ours[key]) != _kind(right[key].dtype):
            raise ColumnError(
                f"column `{key}` is {ours[key]} in `data` but {right[key].dtype} in `other`, so "
                "its keys cannot match; give one of them `types`, or cast it in `columns`"
            )
    if repeated := _keys(right.filter(right.select(keys).is_duplicated()), keys):
        raise DataError(f"column `{'`, `'.join(keys)}` of `other` repeats keys: {repeated}")
    by_value = [_by_value(key, ours[key], right[key].dtype) for key in keys]
    left_keys = data.select(by_value).unique().collect(engine="streaming")
    right = right.with_columns(by_value)
    lost = _keys(right.join(left_keys, keys, how="anti", maintain_order="left"), keys)
    if lost and unmatched == "warn":
        warn(f"rows of `other` are left out, since `data` lacks their keys: {lost}")
    joined = data.join(
        right.lazy(),
        left_on=by_value,
        right_on=by_value,
        how="left",
        maintain_order="left",
        coalesce=False,
        suffix=" of other",
    )
    return joined.drop(f"{key} of other" for key in keys)


def _kind(dtype: pl.DataType) -> object:
    is_text = dtype in (pl.String, pl.Categorical, pl.Enum)
    return "number" if dtype.is_numeric() else "text" if is_text else dtype


def _by_value(key: str, ours: pl.DataType, theirs: pl.DataType) -> pl.Expr:
    if ours == theirs:
        return pl.col(key)
    whole = ours.is_integer() and theirs.is_integer()
    return pl.col(key).cast(pl.Int128 if whole else pl.Float64 if ours.is_numeric() else pl.String)


def _keys(rows: pl.DataFrame, keys: list[str]) -> str:
    distinct = rows.select(keys).unique(maintain_order=True)
    shown = ", ".join(repr(key if len(key) > 1 else key[0]) for key in distinct.head(5).rows())
    return shown + (f" and {distinct.height - 5} more" if distinct.height > 5 else "")


def apply(
    result: pl.Expr,
    *,
    data: pl.LazyFrame,
    into: str | None = None,
    over: Names = (),
    group_by: Names = (),
) -> pl.LazyFrame:
    """An expression's result becomes a column, or a column for each field of an estimate."""
    groups, keys, schema = names("over", over), names("group_by", group_by), data.collect_schema()
    check_columns([*result.meta.root_names(), *groups, *keys], schema.names(), "`data`")
    if groups and keys:
        raise OptionError("option `over`: does not apply together with `group_by`")
    if not isinstance(into, str | None):
        raise OptionError("option `into`: takes the name of the new column")
    result = result.over(groups) if groups else result
    [(name, dtype)] = data.select(result).collect_schema().items()
    if keys:
        return data.group_by(keys).agg(result.alias(into or name)).sort(keys)
    fields = [field.name for field in dtype.fields] if isinstance(dtype, pl.Struct) else []
    if "estimate" not in fields:
        return data.with_columns(result.alias(into or name))
    packed = "".join(schema) + " result"
    prefix = f"{into}_" if into else ""
    columns = (pl.col(packed).struct.field(field).alias(prefix + field) for field in fields)
    return data.with_columns(result.alias(packed)).with_columns(columns).drop(packed)
