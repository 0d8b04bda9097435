"""A run on disk: a ``.pvd`` and a folder of frames.

The ``.pvd`` is replaced last, once all that it lists is complete. So whenever a run dies, what
the ``.pvd`` lists can be opened, loaded and resumed.
"""

import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, overload
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import numpy as np

from .._checks import as_path
from .._compiled import Array
from .._density.material import Material
from .._density.snapshot import Nodal
from .._errors import InputError
from .._geometry.setting import Setting
from . import codec, files
from .state import CELL_TYPES, State

FORMAT_VERSION = 2

_OURS = re.compile(
    r"\.?(frame-\d{6}\.vtu|(frame|mesh|restart)-\d{6}\.npz|domain\.npz|history\.csv)"
    rf"({re.escape(files.PARTIAL)})?"
)


class Store(Sequence[State]):
    """The frames of one run. They are read when asked for, so memory does not grow with them.

    ``options`` are the run's own, as JSON, and ``handover`` is its latest note on the motion.
    """

    def __init__(self, path: Path, folder: Path, run: str, setting: Setting, options: str) -> None:
        self.path, self.folder, self.run, self.setting = path, folder, run, setting
        self.options, self.handover = options, ""
        self._version = FORMAT_VERSION
        self.times: list[float] = []
        self._mesh: tuple[int, Material] | None = None  # the latest that was read
        self._written: tuple[int, Material] | None = None
        self._last: State | None = None
        self._rows = 0  # of the history, in the frames so far

    @classmethod
    def create(cls, path: Path, setting: Setting, options: str) -> "Store":
        """Start a run at ``path``, in place of any earlier one."""
        store = cls(path, path.with_name(f"{path.stem}_frames"), uuid.uuid4().hex, setting, options)
        try:
            store.folder.mkdir(parents=True, exist_ok=True)
            earlier = [file for file in store.folder.iterdir() if _OURS.fullmatch(file.name)]
            marker = store.folder / "run.json"
            if (earlier or marker.exists()) and not _is_marker(marker):
                raise InputError(
                    f"The folder {store.folder} holds files that femflow did not write, with names "
                    "that it needs. Move them, or choose another output."
                )
            path.unlink(missing_ok=True)
            store._mark()
            for file in earlier:
                file.unlink()
            store._write("domain.npz", {**codec.pack_setting(setting), "options": options})
        except OSError as error:
            raise InputError(
                f"Cannot write output to {path}: {error}. Choose another path."
            ) from None
        return store

    @classmethod
    def open(cls, path: Path) -> "Store":
        with understood(path):
            frames = list(ElementTree.fromstring(path.read_bytes()).iter("DataSet"))
            folder = path.parent / Path(frames[0].attrib["file"]).parent.name
            header = json.loads((folder / "run.json").read_bytes())
            if header["version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, and this femflow reads up to "
                    f"{FORMAT_VERSION}. Upgrade femflow."
                )
            data = files.read_arrays(folder / "domain.npz")
            store = cls(
                path, folder, header["run"], codec.unpack_setting(data), str(data["options"])
            )
            store._version = header["version"]
            store.times = [float(frame.attrib["timestep"]) for frame in frames]
        return store

    def _mark(self) -> None:
        header = {"format": "femflow", "version": FORMAT_VERSION, "run": self.run}
        files.write_text(self.folder / "run.json", json.dumps(header))
        self._version = FORMAT_VERSION

    def _write(self, name: str, arrays: Mapping[str, Any]) -> None:
        files.write_arrays(self.folder / name, {**arrays, "run": self.run})

    def read(self, kind: str, index: int) -> dict[str, Array]:
        data = files.read_arrays(self.folder / f"{kind}-{index:06d}.npz")
        if str(data["run"]) != self.run:
            raise InputError(
                f"Another run has replaced the frames at {self.path}. Give each run its own "
                "output, or keep a run's states with list(solution.states)."
            )
        return data

    def append(
        self,
        state: State,
        history: Mapping[str, list[Any]],
        restart: Mapping[str, Any],
        status: str,
    ) -> None:
        index, snapshot = len(self.times), state._snapshot
        if self._version != FORMAT_VERSION:  # an older run that goes on: its frames stay valid
            self._mark()
        frame = {"t": state.t, "energy": state.energy, "handover": self.handover}
        if not isinstance(snapshot, Nodal):
            if self._written is None or self._written[1] is not snapshot.material:
                self._write(f"mesh-{index:06d}.npz", codec.pack_material(snapshot.material))
                self._written = index, snapshot.material
            frame["mesh"] = self._written[0]
        rows = {f"history_{name}": column[self._rows :] for name, column in history.items()}
        self._write(f"frame-{index:06d}.npz", frame | codec.pack_snapshot(snapshot) | rows)
        files.write_atomically(
            self.folder / f"frame-{index:06d}.vtu", lambda p: _write_vtu(p, state)
        )
        self._write(f"restart-{index:06d}.npz", {**restart, "status": status})
        self._write_index([*self.times, state.t])
        self.times.append(state.t)
        self._last, self._rows = state, len(history["t"])
        self._write_csv(history)
        (self.folder / f"restart-{index - 1:06d}.npz").unlink(missing_ok=True)

    def keep_unwritten(self, state: State) -> None:
        """End the sequence, in memory alone, with a state that the disk would not take."""
        if state.t not in self.times[-1:]:
            self.times.append(state.t)
        self._last = state

    def status(self) -> str:
        try:
            return str(self.read("restart", len(self) - 1)["status"])
        except InputError:  # a run that is still going has moved on, and cleared that file away
            return "stopped"

    def conclude(self, status: str) -> None:
        """Set the status of the latest frame."""
        restart = self.read("restart", len(self) - 1)
        self._write(f"restart-{len(self) - 1:06d}.npz", {**restart, "status": status})

    def _write_index(self, times: list[float]) -> None:
        lines = [
            f'    <DataSet timestep="{float(t)!r}" part="0" '
            f"file={quoteattr(f'{self.folder.name}/frame-{k:06d}.vtu')}/>\n"
            for k, t in enumerate(times)
        ]
        text = (
            '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="0.1">\n'
            f"  <Collection>\n{''.join(lines)}  </Collection>\n</VTKFile>\n"
        )
        files.write_text(self.path, text, self.folder)

    def _write_csv(self, history: Mapping[str, list[Any]]) -> None:
        def write(partial: Path) -> None:
            with partial.open("w") as file:
                file.write(",".join(history) + "\n")
                for row in zip(*history.values()):
                    file.write(",".join(repr(value + 0) for value in row) + "\n")

        files.write_atomically(self.folder / "history.csv", write)

    def history(self) -> dict[str, Array]:
        """The history up to the latest frame."""
        parts = []
        for index in range(len(self)):
            frame = self.read("frame", index)
            parts.append(codec.unpack_rows(frame))
            self.handover = str(frame.get("handover", ""))
        history = {
            name: np.concatenate([rows[name] for rows in parts]).astype(column.dtype)
            for name, column in parts[0].items()
        }
        self._rows = len(history["t"])
        return history

    def __len__(self) -> int:
        return len(self.times)

    @overload
    def __getitem__(self, index: int) -> State: ...
    @overload
    def __getitem__(self, index: slice) -> list[State]: ...
    def __getitem__(self, index: int | slice) -> State | list[State]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        index = range(len(self))[index]
        if index == len(self) - 1 and self._last is not None:
            return self._last
        frame = self.read("frame", index)
        snapshot = codec.unpack_snapshot(frame, self.setting, lambda: self._material(frame))
        return State(float(frame["t"]), float(frame["energy"]), snapshot)

    def _material(self, frame: Mapping[str, Array]) -> Material:
        mesh = int(frame["mesh"])
        if self._mesh is None or self._mesh[0] != mesh:
            self._mesh = mesh, codec.unpack_material(self.read("mesh", mesh), self.setting.origin)
        return self._mesh[1]

    def __repr__(self) -> str:
        return f"<{len(self)} states in {self.path}>"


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


def _is_marker(path: Path) -> bool:
    try:
        return json.loads(path.read_bytes())["format"] == "femflow"
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _write_vtu(path: Path, state: State) -> None:
    import meshio

    points, cells, point_data, cell_data = state._fields()
    blocks = [(CELL_TYPES[cells.shape[1] - 1], cells)]
    mesh = meshio.Mesh(points, blocks, point_data, {name: [v] for name, v in cell_data.items()})
    meshio.vtu.write(path, mesh, binary=True, compression=None)
