"""The record of a run. `docs/jobs.md` describes it."""

import datetime
import json
import os
import re
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path

import polars as pl

from polars_sae import _native
from polars_sae._errors import FileError
from polars_sae._job.chain import Chain
from polars_sae._job.file import Options

FORMAT = 1


def _now() -> str:
    return datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds")


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


class Manifest:
    """It takes the fingerprints of the inputs on a thread of its own, while the steps run."""

    def __init__(
        self, chain: Chain, inputs: Mapping[str, list[Path]], others: Iterable[Path]
    ) -> None:
        self._chain, self._inputs, self._others = chain, inputs, list(dict.fromkeys(others))
        paths = [chain.job.path, *self._others, *(p for paths in inputs.values() for p in paths)]
        self._started, self._stamps = _now(), {path: _stamp(path) for path in paths}
        self._hashes: dict[Path, str] = {}
        self._thread = threading.Thread(target=self._hash, daemon=True)
        self._thread.start()

    def _hash(self) -> None:
        try:
            self._hashes.update((path, _native.fingerprint(str(path))) for path in self._stamps)
        except FileError:
            return

    def _file(self, path: Path, draft: Path | None = None) -> Options:
        if draft is None and self._stamps[path] != _stamp(path):
            raise FileError(f"the file {path} changed while the job ran; run it again")
        folder = self._chain.job.folder
        inside = Path(os.path.commonpath([folder, path])) if folder.anchor == path.anchor else None
        return {
            "path": (Path(os.path.relpath(path, folder)) if inside == folder else path).as_posix(),
            "bytes": (draft or path).stat().st_size,
            "xxh128": self._hashes.get(draft or path) or _native.fingerprint(str(draft or path)),
        }

    def text(self, drafts: Mapping[Path, Path]) -> str:
        self._thread.join()
        job, records, warnings = self._chain.job, self._chain.records, self._chain.log.warnings
        steps = {name: dict(records[name]) for name in job.steps}
        for name, step in steps.items():
            own = (w["message"] for w in warnings if w["in"] == f"step `{name}`")
            counts = (re.match(r"dropped (\d+) row", message) for message in own)
            step["rows_dropped"] += sum(int(count[1]) for count in counts if count)
        document = {
            "format": FORMAT,
            "version": _native.__version__,
            "polars_version": pl.__version__,
            "started": self._started,
            "finished": _now(),
            "job": self._file(job.path),
            "inputs": {
                name: {"files": [self._file(path) for path in paths], **records[name]}
                for name, paths in self._inputs.items()
            },
            "other_files": [self._file(path) for path in self._others],
            "steps": steps,
            "warnings": warnings,
            "outputs": [self._file(path, draft) for path, draft in drafts.items()],
        }
        return json.dumps(document, indent=2, ensure_ascii=False, default=str) + "\n"
