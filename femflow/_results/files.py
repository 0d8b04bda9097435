"""Writing files so that a reader, or a crash, never meets half of one."""

import errno
import io
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._compiled import Array
from .._errors import InputError

PARTIAL = ".partial"


def write_atomically(
    path: Path, write: Callable[[Path], object], staging: Path | None = None
) -> None:
    """Have ``write`` fill a temporary file, and then rename that to ``path``.

    The temporary file is in the folder ``staging``, or by default beside ``path``.
    """
    partial = (staging or path.parent) / f".{path.name[-100:]}{PARTIAL}"
    try:
        write(partial)
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    """Make the renamings in a folder last through a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_text(path: Path, text: str, staging: Path | None = None) -> None:
    """Write a UTF-8 text file atomically."""
    write_atomically(path, lambda partial: partial.write_bytes(text.encode()), staging)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write an ``.npz`` file atomically."""

    def write(partial: Path) -> None:
        with partial.open("wb") as file:
            np.savez(file, **arrays)

    write_atomically(path, write)


def read_arrays(path: Path) -> dict[str, Array]:
    """Give the arrays in an ``.npz`` file. Nothing in it is unpickled."""
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
            return dict(archive)
    except Exception as error:  # damage to a zip file shows as any error at all
        raise InputError(
            f"The stored run's file {path} is missing or damaged: {error}. Keep the .pvd and "
            "its folder of frames together, or run it again."
        ) from None


class Growing:
    """A text file with a ``head``, rows and a ``foot``. Only new rows are written each time."""

    def __init__(self, path: Path, head: str, foot: str, staging: Path) -> None:
        self.path = path
        self.head, self.foot = head, foot
        self.staging = staging
        # The number of rows in the file, and the byte at which they end.
        self.written: tuple[int, int] | None = None

    def update(self, count: int, row: Callable[[int], str]) -> bool:
        """Bring the file up to ``count`` rows, where ``row(k)`` gives the text of row k.

        The result is False if another program holds the file, as can happen on Windows.
        """
        try:
            self._update(count, row)
        except PermissionError:
            return False
        return True

    def _update(self, count: int, row: Callable[[int], str]) -> None:
        """Append the new rows, or write the whole file if its size is not as it was left."""
        foot = self.foot.encode()
        done, end = self.written or (0, -1)
        if not (self.path.is_file() and self.path.stat().st_size == end + len(foot) and end >= 0):
            text = (self.head + "".join(map(row, range(count)))).encode()
            write_atomically(
                self.path, lambda partial: partial.write_bytes(text + foot), self.staging
            )
            self.written = count, len(text)
        elif count > done:
            text = "".join(map(row, range(done, count))).encode()
            with self.path.open("r+b", buffering=0) as file:
                file.seek(end)
                if file.write(text + foot) != len(text + foot):  # one call, which no kill can split
                    file.seek(end)
                    file.truncate(end + file.write(foot))
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                os.fsync(file.fileno())
            self.written = count, end + len(text)
