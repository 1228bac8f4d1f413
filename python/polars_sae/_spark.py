"""A PySpark DataFrame as a source of states: executors reduce its rows where they are."""

import functools
import itertools
import sys
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any, Protocol

import polars as pl

from polars_sae import _errors, _native
from polars_sae._errors import OptionError, SaeError

if TYPE_CHECKING:
    from polars_sae._source import ArrowStream


class SparkFrame(Protocol):
    """A `pyspark.sql.DataFrame`."""

    def mapInArrow(self, func: Any, schema: Any) -> Any: ...


def is_spark(data: object) -> bool:
    return "pyspark" in sys.modules and callable(getattr(type(data), "mapInArrow", None))


class Cluster:
    def __init__(self, frame: Any, option: str) -> None:
        self._frame, self._option = frame, option

    def column_names(self) -> list[str]:
        return list(self._frame.columns)

    def refusal(self) -> OptionError:
        return OptionError(
            f"option `{self._option}`: is a Spark DataFrame, and this cannot be distributed, since "
            "it needs the rows on one machine. If they fit there, pass its `.toArrow()`"
        )

    def empty(self, columns: list[str]) -> pl.DataFrame:
        from pyspark.sql.pandas.types import to_arrow_schema

        return pl.DataFrame(to_arrow_schema(self._select(columns).schema).empty_table())

    def replies(self, columns: list[str], task: tuple[str, bytes]) -> Generator[bytes, None, None]:
        """One for each partition that has rows.

        They are results of a query, so Spark keeps just one of a task's attempts. It holds them
        until they are fetched, so that the driver has only a couple at a time.
        """
        work = functools.partial(_reply, _native.__version__, columns, task)
        schema = "reply binary, error string, message string"
        # PySpark would take a dot in a name for a field of a struct.
        plain = [f"c{j}" for j in range(len(columns))]
        replies = self._select(columns).toDF(*plain).mapInArrow(work, schema).persist()
        try:
            replies.count()
            for row in replies.toLocalIterator(prefetchPartitions=True):
                if row.error is not None:
                    raise getattr(_errors, row.error)(row.message)
                yield bytes(row.reply)
        finally:
            replies.unpersist()

    def _select(self, columns: list[str]) -> Any:
        return self._frame.select(*("`" + name.replace("`", "``") + "`" for name in columns))


def _reply(
    version: str, columns: list[str], task: tuple[str, bytes], batches: Iterator[Any]
) -> Iterator[Any]:
    """On an executor. A fault of the data is a result too, since trying again would not mend it."""
    import pyarrow as pa
    from pyspark import TaskContext

    from polars_sae._source import Source

    batches = (batch.rename_columns(columns) for batch in batches)
    first, context = next(batches, None), TaskContext.get()
    if first is None or context is None:
        return
    rest = itertools.chain([first], batches)
    rows: ArrowStream = pa.RecordBatchReader.from_batches(first.schema, rest)
    reply = error = message = None
    try:
        if version != _native.__version__:
            versions = f"polars-sae {_native.__version__}, and the driver has {version}"
            raise SaeError(f"an executor has {versions}; install the same on all")
        reply = _native.reply(Source(rows), context.partitionId(), *task)
    except SaeError as refusal:
        error, message = type(refusal).__name__, str(refusal)
    columns = [
        pa.array([reply], pa.binary()),
        *(pa.array([t], pa.string()) for t in (error, message)),
    ]
    yield pa.RecordBatch.from_arrays(columns, ["reply", "error", "message"])
