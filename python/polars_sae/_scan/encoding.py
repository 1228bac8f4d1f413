"""Opens a text file in the encoding that it has."""

import codecs
import gzip
import io
import re
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from polars_sae._errors import FileError, warn

_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_OTHER_FORMATS = {b"PK\x03\x04": "excel", b"\xd0\xcf\x11\xe0": "excel", b"PAR1": "parquet"}
_BLOCK = 1 << 20


def is_compressed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _open_bytes(path: Path) -> BinaryIO:
    return cast(BinaryIO, gzip.open(path) if is_compressed(path) else path.open("rb"))


def open_text(path: Path, encoding: str) -> TextIO:
    return io.TextIOWrapper(_open_bytes(path), encoding, newline="")


def find_encoding(path: Path, given: str | None) -> str:
    """One that decodes the whole file."""
    with _open_bytes(path) as file:
        start = file.read(4096)
    for magic, format in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise FileError(f'the file {path} is not text; it may need format="{format}"')
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), given)
    if encoding is None and start.count(0) > len(start) / 8:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    line = _first_undecodable(path, encoding or "utf-8")
    if line is None:
        return codecs.lookup(encoding or "utf-8").name
    if encoding is None and _is_western(path):
        word = _first_accented_word(path)
        warn(
            f"the file {path} is not UTF-8, and is read as Western European Windows text, in "
            f'which line {line} has "{word}". Pass encoding="cp1252" if that is right, or else '
            'its own code page, such as "cp1250"'
        )
        return "cp1252"
    raise FileError(
        f"the file {path} is not {encoding or 'UTF-8'} text at line {line}; pass its `encoding`, "
        'such as "cp1252" for Western Europe, "cp1251" for Cyrillic or "cp1256" for Arabic'
    )


def _first_undecodable(path: Path, encoding: str) -> int | None:
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    with _open_bytes(path) as file:
        try:
            while block := file.read(_BLOCK):
                line += decoder.decode(block).count("\n")
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return line + error.object[: error.start].count(b"\n")
    return None


def _is_western(path: Path) -> bool:
    """Western words have few accents in a row, and none that together happen to be UTF-8."""
    foreign = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]")
    with _open_bytes(path) as file:
        return not any(foreign.search(block) for block in iter(lambda: file.read(_BLOCK), b""))


def _first_accented_word(path: Path) -> str:
    with open_text(path, "cp1252") as file:
        line = next(line for line in file if not line.isascii())
    return str(re.findall(r"\w*[^\x00-\x7f]\w*", line)[0])
