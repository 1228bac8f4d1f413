"""Parquet and Arrow IPC, which carry their own types, apart from those of Hive partitions."""

import re
from pathlib import Path
from typing import Any

import polars as pl

from polars_sae._scan.files import Files


def read(files: Files) -> pl.LazyFrame:
    if files.format == "ipc" and not all(map(_is_ipc_file, files.paths)):
        return pl.concat(pl.read_ipc_stream(path) for path in files.paths).lazy()
    scan = pl.scan_parquet if files.format == "parquet" else pl.scan_ipc
    parts = {part for path in files.paths for part in path.parent.parts}
    pairs = [part.split("=", 1) for part in parts if "=" in part]
    options: dict[str, Any] = {"hive_partitioning": bool(pairs) and not files.pattern.is_file()}
    frame = scan(files.paths, glob=False, **options)
    # Polars would read `county=01001` as a number.
    padded = {key for key, value in pairs if re.match(r"0\d", value)}
    if padded and options["hive_partitioning"]:
        schema = frame.collect_schema()
        options["hive_schema"] = {k: pl.String if k in padded else schema[k] for k, _ in pairs}
        frame = scan(files.paths, glob=False, **options)
    return frame


def _is_ipc_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"ARROW1"
