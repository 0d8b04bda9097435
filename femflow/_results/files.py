"""Writing files so that a reader, or a crash, never meets half of one."""

import io
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._compiled import Array
from .._errors import InputError

PARTIAL = ".partial"


def write_atomically(
    path: Path, write: Callable[[Path], object], staging: Path | None = None
) -> None:
    """Have ``write`` fill a file in ``staging``, by default the same folder, and rename it."""
    partial = (staging or path.parent) / f".{path.name[-100:]}{PARTIAL}"
    try:
        write(partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str, staging: Path | None = None) -> None:
    write_atomically(path, lambda partial: partial.write_bytes(text.encode()), staging)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    def write(partial: Path) -> None:
        with partial.open("wb") as file:
            np.savez(file, **arrays)

    write_atomically(path, write)


def read_arrays(path: Path) -> dict[str, Array]:
    """The arrays in an ``.npz`` file. Nothing in it is unpickled."""
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
            return dict(archive)
    except (
        OSError,
        ValueError,
        EOFError,
        TypeError,
        NotImplementedError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(
            f"The stored run's file {path} is missing or damaged: {error}. Keep the .pvd and "
            "its folder of frames together, or run it again."
        ) from None
