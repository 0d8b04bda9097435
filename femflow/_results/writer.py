"""Adding frames to a stored run.

A frame's files are whole and on the disk before the ``.pvd`` lists it. So whenever a run dies,
what is there can be opened, loaded and resumed.
"""

import csv
import io
import json
import re
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from .._compiled import Array
from .._density.snapshot import Snapshot
from .._density.tracers import Seeds
from .._errors import InputError, warn
from .._space.geometry import Geometry
from . import boundary, codec, files, index, lock, probes, tracers
from .state import CELL_TYPES, State, frame_arrays, snapshot_of
from .store import Frame, Record, Replaced, Store, file_name

History = Mapping[str, list[Any]]
Listing = tuple[files.Growing, int, Callable[[int], str]]  # a file, its rows, and row k's text

_RESTARTS = 3  # the number of restart files that are kept, so that a damaged one costs little
_OURS = re.compile(
    r"\.?((frame|tracers)-\d{6}\.vtu|(frame|mesh|restart)-\d{6}\.npz|(domain|plan)\.npz"
    r"|(history|probes)\.csv|boundary\.vtp)"
    rf"({re.escape(files.PARTIAL)})?"
)


class Writer:
    """The writer of a stored run, which holds the run's lock until its ``with`` block ends.

    ``create`` or ``reopen`` gives it a ``store``.
    """

    store: Store

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: int | None = None
        # The last mesh that was written, and its number.
        self._mesh: tuple[int, codec.FrameMesh] | None = None
        self._tables: dict[str, files.Growing] = {}  # by their files' names

    def __enter__(self) -> "Writer":
        return self

    def __exit__(self, *_: object) -> None:
        lock.release(self._lock)

    def _claim(self, folder: Path, run: str) -> None:
        """Take the folder's lock, or raise ``InputError`` if another run holds it."""
        self._lock = lock.acquire(folder / ".lock")
        if self._lock is None:
            raise InputError(
                f"Another run is still writing to {self.path}. Give each run its own output, or "
                "wait for that one to end."
            )
        self._index = index.listing(self.path, folder, run)
        self._tracers = index.listing(index.tracers_path(self.path), folder, run)

    def create(self, geometry: Geometry, options: str, seeds: Sequence[Seeds | None]) -> None:
        """Start a run, in place of any earlier one."""
        folder = index.folder_of(self.path)
        header = {"format": "femflow", "version": index.FORMAT_VERSION, "run": uuid.uuid4().hex}
        self.store = Store(
            self.path, folder, header | {"first_version": header["version"]}, geometry, options
        )
        self.store.seeds = {k: start for k, start in enumerate(seeds) if start is not None}
        tracers_pvd = index.tracers_path(self.path)
        if self.store.seeds and tracers_pvd.exists() and not index.lists_tracers(tracers_pvd):
            raise InputError(
                f"The tracers would replace {tracers_pvd}, which is another file. Move it, or "
                "choose another output."
            )
        try:
            folder.mkdir(parents=True, exist_ok=True)
            taken = any(_OURS.fullmatch(f.name) or f.name == "run.json" for f in folder.iterdir())
            if taken and index.header(folder) is None:
                raise InputError(
                    f"The folder {folder} holds files that femflow did not write, with names "
                    "that it needs. Move them, or choose another output."
                )
            self._claim(folder, str(header["run"]))
            with suppress(PermissionError):
                self.path.unlink(missing_ok=True)
                if index.lists_tracers(tracers_pvd):
                    tracers_pvd.unlink()
            files.write_text(folder / "run.json", json.dumps(self.store.header))
            self._clear(0)
            domain = codec.pack_geometry(geometry) | tracers.pack_seeds(seeds)
            self.write("domain", None, domain | {"options": options})
            if walls := boundary.polydata(geometry):
                files.write_text(folder / "boundary.vtp", walls)
        except OSError as error:
            raise InputError(
                f"Cannot write output to {self.path}: {error}. Choose another path."
            ) from None

    def reopen(self) -> tuple[Record, dict[str, Array]]:
        """Open a stored run, to go on from its last frame that has a good restart file.

        The results are the run's record up to that frame, and the arrays of that restart file.
        """
        folder, header, _ = index.find(self.path)
        self._claim(folder, header["run"])
        folder, header, listed = index.find(self.path)  # as it is now that no one else writes
        self.store = store = Store.open(self.path, folder, header)
        record, frames = store.survey(listed), store.frames
        for place in reversed(range(len(frames))):
            try:
                restart = store.read("restart", frames[place].number)
                break
            except Replaced:
                raise
            except InputError as error:
                if place == len(frames) - 1:
                    damage = error
                if place == 0:
                    raise damage from None
        if place < len(frames) - 1:
            warn(f"The run goes on from t = {frames[place].t:g}, before its last frame. {damage}")
            del frames[place + 1 :]
            history = {name: column[: frames[-1].rows] for name, column in record.history.items()}
            record = Record.of(history, store.read("frame", frames[-1].number))
        return record, restart

    def plan(self, arrays: Mapping[str, Any]) -> None:
        """Write the ``arrays`` of the plan, which holds for all the frames to come.

        A run of an older format gets the present version, and its frames so far stay valid. In a
        resumed run, any files after the frame that it goes on from are removed.
        """
        store = self.store
        if store.header["version"] < index.FORMAT_VERSION:
            store.header |= {"version": index.FORMAT_VERSION}
            files.write_text(store.folder / "run.json", json.dumps(store.header))
        self.write("plan", None, arrays)
        if store.frames:
            for listing, count, entry in self._listings():
                listing.update(count, entry)
            self._clear(store.frames[-1].number + 1)

    def _clear(self, first: int) -> None:
        """Remove the files of the frames from the number ``first`` on.

        If that is 0, the run's unnumbered files go too, except for ``run.json``.
        """
        for file in self.store.folder.iterdir():
            number = re.search(r"\d{6}", file.name)
            if _OURS.fullmatch(file.name) and (int(number[0]) if number else 0) >= first:
                try:
                    file.unlink()
                except PermissionError:  # a viewer may hold any file open but an .npz
                    if file.suffix == ".npz":
                        raise

    def write(self, kind: str, number: int | None, arrays: Mapping[str, Any]) -> None:
        """Write an ``.npz`` file of this ``kind``, marked with the run's identifier."""
        store = self.store
        files.write_arrays(
            store.folder / file_name(kind, number), {**arrays, "run": store.header["run"]}
        )

    def _next(self) -> int:
        """Give the number of the next frame."""
        return self.store.frames[-1].number + 1 if self.store.frames else 0

    def append(self, state: State, record: Record, restart: Mapping[str, Any]) -> None:
        """Write a frame. If this is cut short, it can be done again."""
        store = self.store
        snapshot = snapshot_of(state)
        number = self._next()
        history, handover, counts = record
        frame = {"t": state.t, "energy": state.energy, "handover": handover, "counts": counts}
        if mesh := codec.frame_mesh(snapshot, store.geometry):
            if self._mesh is None or self._mesh[1] is not mesh:
                self.write("mesh", number, codec.pack_frame_mesh(mesh))
                self._mesh = number, mesh
            frame["mesh"] = self._mesh[0]
        rows_written = store.frames[-1].rows if store.frames else 0
        rows = codec.pack_rows(history, rows_written)
        self.write("frame", number, frame | codec.pack_snapshot(snapshot) | rows)
        _write_vtu(store.folder / f"frame-{number:06d}.vtu", *_frame_of(snapshot))
        if store.seeds:
            _write_vtu(store.folder / f"tracers-{number:06d}.vtu", *tracers.frame_of(snapshot))
        self.write("restart", number, restart)
        files.sync_folder(store.folder)
        store.last = number, state
        store.frames.append(Frame(number, state.t, len(history["t"])))
        self._publish(history)
        with suppress(OSError):  # another program may hold it, and it does no harm
            (store.folder / file_name("restart", number - _RESTARTS)).unlink()

    def _listings(self) -> list[Listing]:
        """Give each ``.pvd``, with its number of entries and the function that makes entry k."""
        store = self.store

        def entry(kind: str, place: int) -> str:
            return index.entry(store.folder, kind, *store.frames[place][:2])

        listings = [(self._index, "frame")]
        if store.seeds:
            listings.append((self._tracers, "tracers"))
        return [(listing, len(store), partial(entry, kind)) for listing, kind in listings]

    def _publish(self, history: History) -> list[Path]:
        """Bring each ``.pvd`` and each table up to date.

        The result has the paths of those that could not be, because another program holds them.
        """
        updates = [*self._listings(), self._table("history.csv", [*history.items()])]
        if recorded := probes.split(history)[1]:
            updates.append(self._table("probes.csv", [("t", history["t"]), *recorded.items()]))
        return [file.path for file, count, line in updates if not file.update(count, line)]

    def _table(self, name: str, columns: Sequence[tuple[str, list[Any]]]) -> Listing:
        """Give the CSV file of this ``name``, which has these titled ``columns``, as a listing."""
        store = self.store
        if name not in self._tables:
            csv.writer(head := io.StringIO()).writerow(_as_text(title) for title, _ in columns)
            head_line = head.getvalue().removesuffix("\r\n") + "\n"
            self._tables[name] = files.Growing(store.folder / name, head_line, "", store.folder)

        def row(k: int) -> str:
            return ",".join(repr(column[k] + 0) for _, column in columns) + "\n"

        return self._tables[name], store.frames[-1].rows, row

    def finish(self, history: History, status: str) -> None:
        """Set the status of the latest frame, and wait a moment for any file that is held."""
        store, number = self.store, self.store.frames[-1].number
        if store.status() != status:
            self.write("restart", number, {**store.read("restart", number), "status": status})
        for pause in (0.0, 0.1, 0.4):
            time.sleep(pause)
            if not (held := self._publish(history)):
                break
        files.sync_folder(self.path.parent)
        if self.path in held and self._index.written is None:
            raise PermissionError(f"another program holds {self.path}")
        if held:
            warn(
                f"{held[0]} lacks the latest steps, because another program holds it open. ff.load "
                "has them all. Close it, and ff.resume to the same t_end brings it up to date."
            )

    def keep_warnings(self, messages: Sequence[str]) -> list[str]:
        """Store any new ``messages`` with the run's warnings, and give them all.

        A failure to write is passed over, as a full disk has been reported already.
        """
        store = self.store
        if new := [message for message in messages if message not in store.warnings]:
            store.header |= {"warnings": store.warnings + new}
            with suppress(OSError):
                files.write_text(store.folder / "run.json", json.dumps(store.header))
        return store.warnings

    def keep_unwritten(self, state: State) -> None:
        """Add a ``state`` that could not be written as the store's last frame, in memory alone."""
        store = self.store
        if not store.frames or store.frames[-1].t != state.t:
            store.last = self._next(), state
            store.frames.append(Frame(self._next(), state.t, 0))


def _frame_of(snapshot: Snapshot) -> tuple[Array, list[Any], dict[str, Array], dict[str, Any]]:
    """Give a snapshot's points, blocks of cells, point data and cell data, as meshio wants them."""
    points, cells, at_points, in_cells = frame_arrays(snapshot)
    blocks = [(CELL_TYPES[cells.shape[1] - 1], cells)]
    return points, blocks, at_points, {name: [values] for name, values in in_cells.items()}


def _write_vtu(path: Path, points: Array, blocks: list[Any], *arrays: Mapping[str, Any]) -> None:
    """Write a ``.vtu`` file atomically. ``arrays`` are the point data, and then the cell data."""
    import meshio

    named = ({_attribute(name): values for name, values in data.items()} for data in arrays)
    mesh = meshio.Mesh(points, blocks, *named)

    def write(partial: Path) -> None:
        meshio.vtu.write(partial, mesh, binary=True, compression=None)
        text = partial.read_bytes()
        for tag, data in zip((b"<PointData", b"<CellData"), arrays):
            if "density" in data:  # as the active scalars, by which ParaView colours it
                text = text.replace(tag + b">", tag + b' Scalars="density">', 1)
        partial.write_bytes(text)

    files.write_atomically(path, write)


def _as_text(title: str) -> str:
    """Put an apostrophe before a column's ``title`` if a spreadsheet would take it as a formula."""
    return f"'{title}" if title.lstrip().startswith(("=", "+", "-", "@")) else title


def _attribute(text: str) -> str:
    """Give ``text`` escaped as ASCII, for an XML attribute.

    meshio writes an attribute as it is, in the system's encoding.
    """
    return re.sub(r"""[^ -~]|[<>&"']""", lambda match: f"&#{ord(match[0])};", text)
