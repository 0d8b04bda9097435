"""A stored run: a ``.pvd`` and a folder of frames. ``writer`` adds to it."""

import csv
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, overload

import numpy as np

from .._compiled import Array, Arrays
from .._density.tracers import Seeds
from .._errors import InputError, warn
from .._space.geometry import Geometry
from . import codec, files, tracers, upgrade
from .state import State


class Replaced(InputError):
    """The error that a stored file belongs to another run."""


class Frame(NamedTuple):
    """The number and the time of a stored frame that is whole."""

    number: int
    t: float
    rows: int  # the number of rows in the history, up to this frame


class Record(NamedTuple):
    """All that a run has to show up to its latest frame, beside the states."""

    history: Mapping[str, Any]
    handover: str
    counts: tuple[int, int, int]  # the attempts, evaluations and factorizations

    @classmethod
    def of(cls, history: Mapping[str, Any], frame: Arrays) -> "Record":
        """Give the record of a ``history`` that ends at a stored ``frame``."""
        return cls(history, str(frame["handover"]), upgrade.counts(frame, len(history["t"]) - 1))


class Store(Sequence[State]):
    """The frames of one run. They are read when asked for, so memory does not grow with them."""

    def __init__(
        self, path: Path, folder: Path, header: dict[str, Any], geometry: Geometry, options: str
    ) -> None:
        self.path, self.folder, self.header, self.geometry = path, folder, header, geometry
        self.options = options  # the run's options, as JSON
        self.seeds: dict[int, Seeds] = {}  # the tracers' starting points, by the species' indices
        self.frames: list[Frame] = []
        self.last: tuple[int, State] | None = None  # a frame's number, and its state in memory
        self._mesh: tuple[int, codec.FrameMesh] | None = None  # the last mesh read, and its number

    @property
    def warnings(self) -> list[str]:
        return [str(message) for message in self.header.get("warnings", [])]

    @classmethod
    def open(cls, path: Path, folder: Path, header: dict[str, Any]) -> "Store":
        """Give the store of the run in a ``folder``. It has no frames until ``survey`` is run."""
        data = upgrade.mesh(files.read_arrays(folder / "domain.npz"))
        store = cls(path, folder, header, codec.unpack_geometry(data), str(data["options"]))
        store.seeds = tracers.unpack_seeds(data)
        return store

    def survey(self, listed: int) -> Record:
        """Find the frames that are whole, warn of the others, and give the run's record.

        It looks at the first ``listed`` frames, which the ``.pvd`` counts, and at any that were
        finished while another program held the ``.pvd``.
        """
        count = max([listed, *(number + 1 for number in self.restarts())])
        parts, errors = [], []
        rows = 0
        for number in range(count):
            try:
                frame = self.read("frame", number)
                self._state(frame)
            except Replaced:
                raise
            except InputError as error:
                errors.append((number, error))
                continue
            parts.append(codec.unpack_rows(frame))
            if errors and errors[-1][0] == number - 1:
                parts[-1] = self._with_lost_rows(
                    parts[-1], self.frames[-1].t if self.frames else -1
                )
            rows += len(parts[-1]["t"])
            last = frame
            self.frames.append(Frame(number, float(frame["t"]), rows))
        if not self.frames:
            raise errors[0][1]
        if errors:
            lost = ", ".join(str(number) for number, _ in errors[:10])
            warn(f"{len(errors)} of {count} frames are left out (number {lost}). {errors[0][1]}")
        history = {
            name: np.concatenate([part[name] for part in parts]).astype(column.dtype)
            for name, column in parts[0].items()
        }
        return Record.of(history, last)

    def _with_lost_rows(self, part: dict[str, Array], after: float) -> dict[str, Array]:
        """Give a frame's rows of the history, led by those of the damaged frames before it.

        The lost rows are those past the time ``after`` in ``history.csv``, if that can be read.
        """
        with suppress(OSError, ValueError, LookupError, TypeError, csv.Error):
            with (self.folder / "history.csv").open(encoding="utf-8", newline="") as file:
                lost = [
                    row for row in csv.DictReader(file) if after < float(row["t"]) < part["t"][0]
                ]
            return {
                name: np.append(
                    [float(upgrade.table_row(row)[name]) for row in lost], column
                ).astype(column.dtype)
                for name, column in part.items()
            }
        return part

    def restarts(self) -> list[int]:
        """Give the numbers of the frames that have a restart file, the latest first."""
        return sorted(
            (int(file.stem[8:]) for file in self.folder.glob("restart-" + 6 * "[0-9]" + ".npz")),
            reverse=True,
        )

    def read(self, kind: str, number: int | None = None) -> dict[str, Array]:
        """Give a file's arrays in the present format. Raise ``Replaced`` if it is another run's."""
        data = files.read_arrays(self.folder / file_name(kind, number))
        if str(data["run"]) != self.header["run"]:
            raise Replaced(
                f"Another run has replaced the frames at {self.path}. Give each run its own "
                "output, or keep a run's states with list(solution.states)."
            )
        if kind == "frame":
            return upgrade.frame(data, len(self.geometry.domain.facets.nodes))
        return upgrade.mesh(data) if kind == "mesh" else data

    @property
    def times(self) -> list[float]:
        return [frame.t for frame in self.frames]

    def status(self) -> str:
        """Give the run's status, from the restart file of its last frame."""
        try:
            return str(self.read("restart", self.frames[-1].number)["status"])
        except InputError:  # it is damaged, or a run that is still going has cleared it away
            return "stopped"

    def __len__(self) -> int:
        return len(self.frames)

    @overload
    def __getitem__(self, place: int) -> State: ...
    @overload
    def __getitem__(self, place: slice) -> list[State]: ...
    def __getitem__(self, place: int | slice) -> State | list[State]:
        if isinstance(place, slice):
            return [self[k] for k in range(len(self))[place]]
        number = self.frames[place].number
        if self.last is not None and self.last[0] == number:
            return self.last[1]
        return self._state(self.read("frame", number))

    def _state(self, frame: dict[str, Array]) -> State:
        snapshot = codec.unpack_snapshot(frame, self.geometry, self._mesh_of(frame), self.seeds)
        return State(float(frame["t"]), float(frame["energy"]), snapshot)

    def _mesh_of(self, frame: dict[str, Array]) -> codec.FrameMesh:
        """Give a frame's mesh, which is the domain's unless the frame names a stored one."""
        if "mesh" not in frame:
            return self.geometry
        number = int(frame["mesh"])
        if self._mesh is None or self._mesh[0] != number:
            data = self.read("mesh", number)
            self._mesh = number, codec.unpack_frame_mesh(data, self.geometry)
        return self._mesh[1]

    def __repr__(self) -> str:
        return f"<{len(self)} states in {self.path}>"


def file_name(kind: str, number: int | None = None) -> str:
    """Give the name of an ``.npz`` file of this ``kind``, with its frame's ``number`` if any."""
    return f"{kind}.npz" if number is None else f"{kind}-{number:06d}.npz"
