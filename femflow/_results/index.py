"""The ``.pvd`` that lists a run's frames, and the way from it to the run's own folder."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from .._checks import as_path
from .._errors import InputError
from . import upgrade
from .files import Growing

FORMAT_VERSION = 6


def output_path(value: Any) -> Path:
    """Give the user's ``output`` as a path. Raise ``InputError`` if it cannot be a ``.pvd``."""
    path = as_path("output", value)
    if path.suffix.lower() != ".pvd" or os.path.isdir(path) or not path.name.isprintable():
        raise InputError(
            f"output is {str(value)!r}. Give the name of a file that ends in .pvd, such as "
            "'out/run.pvd', with no control characters."
        )
    return path


@contextmanager
def understood(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading a stored run into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, ElementTree.ParseError) as error:
        raise InputError(
            f"{path} is not a run that femflow stored, or part of it is missing: "
            f"{type(error).__name__}: {error}. Give the .pvd that was solve's output, with its "
            "folder of frames beside it."
        ) from None


def folder_of(path: Path) -> Path:
    """Give the folder in which a new run at the ``.pvd`` ``path`` keeps its frames."""
    return path.with_name(f"{path.stem}_frames")


def header(folder: Path) -> dict[str, Any] | None:
    """Give the contents of a folder's ``run.json``, or None if it has none of femflow's."""
    try:
        contents = json.loads((folder / "run.json").read_bytes())
        return contents if contents["format"] == "femflow" else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def listing(path: Path, folder: Path, run: str) -> Growing:
    """Give the ``.pvd`` at ``path`` as a file that grows, marked with the identifier ``run``."""
    head = (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- femflow run {run} -->\n'
        '<VTKFile type="Collection" version="0.1">\n  <Collection>\n'
    )
    return Growing(path, head, "  </Collection>\n</VTKFile>\n", folder)


def tracers_path(path: Path) -> Path:
    """Give the path of the tracers' ``.pvd``, beside the run's ``.pvd`` at ``path``."""
    return path.with_name(f"{path.stem}_tracers{path.suffix}")


def lists_tracers(path: Path) -> bool:
    """Say whether ``path`` is a ``.pvd`` that femflow has written for the tracers of a run."""
    try:
        with path.open("rb") as file:
            return bool(re.search(rb"(?s)<!-- femflow run .*/tracers-\d{6}\.vtu", file.read(2000)))
    except OSError:
        return False


def entry(folder: Path, kind: str, number: int, t: float) -> str:
    """Give the line of a ``.pvd`` that lists one ``.vtu``, of the kind "frame" or "tracers"."""
    file = quoteattr(f"{folder.name}/{kind}-{number:06d}.vtu")
    return f'    <DataSet timestep="{float(t)!r}" part="0" file={file}/>\n'


def find(path: Path) -> tuple[Path, dict[str, Any], int]:
    """Give the folder of the run at ``path``, its header, and the ``.pvd``'s count of frames.

    The ``.pvd`` or the folder may have been renamed, and the old name given to another run. So the
    folder is known by the run's identifier, if the ``.pvd`` is marked with one.
    """
    parser: Any = ElementTree.XMLPullParser()
    data = path.read_bytes()
    parser.feed(data.rstrip(b"\0"))  # what there is of it, if a power cut took its end
    listed: list[Path] = []
    with suppress(ElementTree.ParseError):
        for _, element in parser.read_events():
            if element.tag == "DataSet":
                listed.append(Path(element.attrib["file"]))
    named = path.parent / listed[0].parent.name
    default = folder_of(path)
    if mark := re.search(rb"<!-- femflow run (\w+) -->", data):
        folders = [named, default, *path.parent.iterdir()]
    else:  # there are only names to go by
        folders = [default, named]
    for folder in folders:
        run_header = header(folder)
        if run_header and (
            run_header["run"] == mark[1].decode() if mark else upgrade.lacks_mark(run_header)
        ):
            break
    else:
        if header(named) is None:
            raise FileNotFoundError(f"{named / 'run.json'} is missing or damaged")
        raise InputError(
            f"Another run has replaced the frames that {path} lists, in {named.name}. If you "
            "moved its own folder, put that beside it, under any name."
        )
    if run_header["version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {run_header['version']}, and this femflow reads up to "
            f"{FORMAT_VERSION}. Upgrade femflow."
        )
    return folder, run_header, min(int(listed[-1].stem[-6:]) + 1, 2 * len(listed) + 1000)
