"""Parquet and Arrow IPC, which carry their own types."""

from pathlib import Path

import polars as pl


def read(paths: list[Path], format: str) -> pl.LazyFrame:
    if format == "parquet":
        return pl.scan_parquet(paths, glob=False, hive_partitioning=False)
    if all(map(_is_ipc_file, paths)):
        return pl.scan_ipc(paths, glob=False, hive_partitioning=False)
    return pl.concat(pl.read_ipc_stream(path) for path in paths).lazy()


def _is_ipc_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"ARROW1"
