"""Reads the user's frame for Rust: only the columns that it asks for, whole or in batches."""

import sys
from collections.abc import Generator, Iterator
from typing import Any, Protocol, TypeAlias

import polars as pl
import polars.selectors as cs

from polars_sae import _progress
from polars_sae._errors import ColumnError, OptionError
from polars_sae._spark import Cluster, SparkFrame, is_spark


class ArrowStream(Protocol):
    """A pandas or PyArrow table, a DuckDB relation, or anything else that exports Arrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Frame: TypeAlias = pl.DataFrame | pl.LazyFrame | ArrowStream | SparkFrame


class Source:
    def __init__(self, data: Frame, option: str = "data", *, reread: bool = False) -> None:
        """A stream may serve only once, so one that is to be `reread` is held in memory."""
        # pandas converts every column and its index to export a stream, so it waits for `_select`.
        self._pandas: Any = None
        self._once = self._hold = self._was_read = False
        pandas = sys.modules.get("pandas")
        self.cluster = Cluster(data, option) if is_spark(data) else None
        if self.cluster is not None:
            pass
        elif isinstance(data, pl.DataFrame | pl.LazyFrame):
            self._frame = data.lazy()
        elif pandas is not None and isinstance(data, pandas.DataFrame):
            self._pandas = data.copy(deep=False)
        elif hasattr(data, "__arrow_c_stream__"):
            self._frame = pl.scan_arrow_c_stream(data)
            self._once = not reread
            if reread:
                self._frame = self._frame.collect().lazy()
        elif option == "neighbors":
            raise OptionError("option `neighbors`: takes a frame, which `sae.neighbors` can make")
        else:
            raise OptionError(
                f"option `{option}`: takes a DataFrame, a LazyFrame or an Arrow stream, "
                f"not {type(data).__name__}; open a file with `sae.scan` or `pl.scan_parquet`"
            )

    def column_names(self) -> list[str]:
        if self.cluster is not None:
            return self.cluster.column_names()
        if self._pandas is not None:
            return [name for name in self._pandas.columns if isinstance(name, str)]
        return self._frame.collect_schema().names()

    def without_rows(self) -> "Source":
        """The same columns, to check options against and to find the shape of a result."""
        if self.cluster is not None:
            raise self.cluster.refusal()
        if self._pandas is not None:
            return Source(self._pandas.iloc[:0])
        return Source(pl.DataFrame(schema=self._frame.collect_schema()))

    def expect_rereading(self) -> None:
        """The columns that are read next will be read again, so a stream's must be held."""
        self._hold = self._once

    def collect(self, columns: list[str]) -> pl.DataFrame:
        return self._select(columns).collect()

    def batches(self, columns: list[str], rows: int) -> Generator[pl.DataFrame, None, None]:
        """The columns with no rows, so that their types are checked first, and then the data."""
        query = self._select(columns)
        yield pl.DataFrame(schema=query.collect_schema())
        if self._hold:
            query = self._frame = query.collect().lazy()
            self._hold = False
        # These types would be rebuilt row by row on arrival. Rust has seen them, so the rows can
        # cross as text and as codes.
        query = query.with_columns(
            cs.categorical().as_expr().cast(pl.String), cs.enum().as_expr().to_physical()
        )
        batches = query.collect_batches(chunk_size=rows, engine="streaming")
        # A computation that reads again shows its own progress.
        first, self._was_read = not self._was_read, True
        yield from _with_progress(batches) if first else batches

    def _select(self, columns: list[str]) -> pl.LazyFrame:
        if self.cluster is not None:
            raise self.cluster.refusal()
        if self._pandas is not None:
            return pl.from_pandas(self._pandas[columns]).lazy()
        query = self._frame.select(cs.by_name(columns))
        for name, dtype in query.collect_schema().items():
            if dtype == pl.Object:
                raise ColumnError(f"column `{name}` has the type Object; cast it to a Polars type")
        return query


def optional(frame: Frame | None, option: str) -> Source | None:
    return None if frame is None else Source(frame, option)


def population(means: Frame | None, census: Frame | None) -> tuple[Source, bool]:
    """Whichever of the two is given, and whether that is the census."""
    if means is not None and census is None:
        return Source(means, "means"), False
    if census is not None and means is None:
        return Source(census, "census"), True
    raise OptionError("option `means`: give the population as either `means` or `census`")


def _with_progress(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    progress = _progress.line("Reading", unit=" rows", unit_scale=True)
    if progress is None:
        yield from batches
        return
    with progress:
        for batch in batches:
            yield batch
            progress.update(batch.height)
