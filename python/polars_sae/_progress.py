"""Progress lines, for work that lasts and has someone watching."""

import sys
from typing import Any

from tqdm import tqdm

#: Seconds of work before progress is shown.
DELAY = 1.5


def line(description: str, **options: Any) -> "tqdm[Any] | None":
    """A line that clears itself, if this is a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(desc=description, delay=DELAY, leave=False, **options) if watched else None


class Share:
    """The share of a computation that is done, which Rust reports."""

    def __init__(self) -> None:
        bar_format = "{l_bar}{bar}| {elapsed}<{remaining}"
        self._line = line("Estimating", total=1.0, bar_format=bar_format, miniters=0)

    def show(self, share: float) -> None:
        if self._line is not None:
            self._line.update(max(0.0, min(share, 0.9999) - self._line.n))

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
