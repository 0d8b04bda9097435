"""A file's bytes as clean text, and as numbers that are counted before they are taken."""

import codecs
import gzip
import io
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._compiled import Array
from .._errors import InputError, warn
from .raw import damaged

MAX_UNZIPPED = 1 << 30  # the most bytes that a gzip may unpack to
MAX_RATIO = 100  # the most that it may grow by, if it unpacks to over a 32nd of MAX_UNZIPPED

_LAST = 918273645  # put after a text, to show that all of it was read
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNMARKED = {rb"(?:[\t-~]\0){8}": "utf-16-le", rb"(?:\0[\t-~]){8}": "utf-16-be"}


def _unzipped(data: bytes) -> bytes:
    limit = min(MAX_UNZIPPED, max(MAX_UNZIPPED // 32, MAX_RATIO * len(data)))
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            size = 0
            while size <= limit and (chunk := file.read(1 << 22)):  # measured before it is kept
                size += len(chunk)
            if size <= limit:
                file.seek(0)
                return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise damaged(f"gzip says: {error}") from None
    raise InputError(
        f"It is a gzip that unpacks to more than {limit:,} bytes, the limit for one of its size. "
        "If it is a mesh, unzip it first."
    )


def contents(path: Path, may_be_empty: bool = False) -> bytes:
    """The file, unzipped. Text has plain line ends and no byte-order mark, and is not UTF-16."""
    data = path.read_bytes()
    data = _unzipped(data) if data.startswith(b"\x1f\x8b") else data
    wide = [name for mark, name in _MARKS.items() if data.startswith(mark)]
    wide += [name for pattern, name in _UNMARKED.items() if re.match(pattern, data)]
    if wide:
        data = re.sub(rb"\A\s*<\?xml.*?\?>", b"", data.decode(wide[0]).encode())
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\0" not in data:
        if b"\r" in data:
            data = re.sub(rb"\r+\n", b"\n", data).replace(b"\r", b"\n")
        data = data.removesuffix(b"\x1a").lstrip()
    if not data and not may_be_empty:
        raise InputError(f"{path.name} is empty. Save or copy it again.")
    if data.startswith(b"version https://git-lfs"):
        raise InputError(f"{path.name} is a Git LFS pointer, not the mesh. Run `git lfs pull`.")
    return data


def decode_name(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        guess = name.decode("cp1252", "replace")
        warn(
            f"The group name {name!r} is not UTF-8, so its encoding is unknown. It was read as "
            f"Windows-1252: {guess!r}. If that is wrong, save the file as UTF-8."
        )
        return guess


def without_comments(data: bytes) -> bytes:
    return re.sub(rb"#[^\n]*", b"", data)


def numbers(text: bytes, dtype: Any = float) -> Array:
    """All the numbers in a text that holds nothing else."""
    with suppress(ValueError, DeprecationWarning):  # older NumPy warns, and stops short
        values = np.fromstring(b"%b %d" % (text, _LAST), dtype, sep=" ")
        if len(values) and values[-1] == _LAST:
            return values[:-1]
    if dtype is float and (fixed := re.sub(rb"(?<=[\d.])[dD](?=[-+\d])", b"e", text)) != text:
        return numbers(fixed)  # Fortran's exponents
    word = re.search(rb"[^\s\d.eE+-]\S*", text)
    culprit = f"{word[0][:30].decode('latin-1')!r}" if word else "something else"
    raise damaged(f"it has {culprit} in place of a number")


class Cursor:
    """Reads on through the numbers of a text, or through binary data in a given byte order."""

    def __init__(self, data: bytes, order: str | None = None, dtype: Any = float) -> None:
        self.order, self.at = order, 0
        self.data = numbers(data, dtype) if order is None else np.frombuffer(data, np.uint8)

    def left(self, kind: Any) -> int:
        """How many more numbers of this type there are."""
        return (len(self.data) - self.at) // self._width(kind)

    def _width(self, kind: Any) -> int:
        return 1 if self.order is None else np.dtype(kind).itemsize

    def peek(self, kind: Any, rows: int, columns: int = 1) -> Array:
        if min(rows, columns) < 0 or rows * columns > self.left(kind):
            raise damaged(f"a header claims {rows:,} entries, more than the file holds")
        values = self.data[self.at : self.at + rows * columns * self._width(kind)]
        if self.order is not None:
            values = values.view(np.dtype(kind).newbyteorder(self.order))
        return values.reshape(rows, columns)

    def table(self, kind: Any, rows: int, columns: int = 1) -> Array:
        table = self.peek(kind, rows, columns)
        self.at += table.size * self._width(kind)
        return table

    def integers(self, kind: Any, count: int) -> list[int]:
        return [int(value) for value in self.table(kind, count).ravel()]

    def finish(self) -> None:
        """Refuse what is left over: a header has then counted too few."""
        unread = self.data[self.at :]
        if len(unread) if self.order is None else unread.tobytes().strip():
            raise damaged("a section holds more than its header says")
