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

FORMAT_VERSION = 5


def output_path(value: Any) -> Path:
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
    return path.with_name(f"{path.stem}_frames")


def header(folder: Path) -> dict[str, Any] | None:
    """That of the run in this folder, if there is one."""
    try:
        found = json.loads((folder / "run.json").read_bytes())
        return found if found["format"] == "femflow" else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def listing(path: Path, folder: Path, run: str) -> Growing:
    head = (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- femflow run {run} -->\n'
        '<VTKFile type="Collection" version="0.1">\n  <Collection>\n'
    )
    return Growing(path, head, "  </Collection>\n</VTKFile>\n", folder)


def tracers_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}_tracers{path.suffix}")


def lists_tracers(path: Path) -> bool:
    """Whether it is a ``.pvd`` that femflow has written for the tracers of a run."""
    try:
        with path.open("rb") as file:
            return bool(re.search(rb"(?s)<!-- femflow run .*/tracers-\d{6}\.vtu", file.read(2000)))
    except OSError:
        return False


def entry(folder: Path, kind: str, number: int, t: float) -> str:
    file = quoteattr(f"{folder.name}/{kind}-{number:06d}.vtu")
    return f'    <DataSet timestep="{float(t)!r}" part="0" file={file}/>\n'


def find(path: Path) -> tuple[Path, dict[str, Any], int]:
    """The folder of the run at ``path``, its header, and how many frames the ``.pvd`` counts.

    Either may have been renamed, and the old name given to another run.
    """
    parser: Any = ElementTree.XMLPullParser()
    data = path.read_bytes()
    parser.feed(data.rstrip(b"\0"))  # what there is of it, if a power cut took its end
    listed: list[Path] = []
    with suppress(ElementTree.ParseError):
        for _, element in parser.read_events():
            if element.tag == "DataSet":
                listed.append(Path(element.attrib["file"]))
    named, own = path.parent / listed[0].parent.name, folder_of(path)
    if mark := re.search(rb"<!-- femflow run (\w+) -->", data):
        folders = [named, own, *path.parent.iterdir()]
    else:  # there are only names to go by
        folders = [own, named]
    for folder in folders:
        found = header(folder)
        if found and (found["run"] == mark[1].decode() if mark else upgrade.lacks_mark(found)):
            break
    else:
        if header(named) is None:
            raise FileNotFoundError(f"{named / 'run.json'} is missing or damaged")
        raise InputError(
            f"Another run has replaced the frames that {path} lists, in {named.name}. If you "
            "moved its own folder, put that beside it, under any name."
        )
    if found["version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {found['version']}, and this femflow reads up to "
            f"{FORMAT_VERSION}. Upgrade femflow."
        )
    return folder, found, min(int(listed[-1].stem[-6:]) + 1, 2 * len(listed) + 1000)
