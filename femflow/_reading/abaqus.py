"""Abaqus input files. meshio knows neither the plane elements nor parts and local systems."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._errors import warn
from .abaqus_cards import Options, cards, choice
from .abaqus_words import FACES, POINT_ELEMENTS, SHELLS, cell_type, faces_called, is_harmless
from .frames import axes, cartesian
from .raw import Block, Raw, damaged, face_of, joined, renumbered, unsupported
from .references import Deck
from .stream import decode_name, numbers

_OF_NUMBERS = "node", "element", "elgen", "elset", "nset", "system", "instance"
_SURFACE_TYPES = "element", "node"  # the others are not made of the mesh's faces

Sets = dict[str, Array]  # each set's numbers, by its name as it was first spelt


class _Elements(NamedTuple):
    kind: str
    rows: Array  # each has an element's number, and then its nodes
    shell: bool


@dataclass
class _Part:
    """Nodes and elements that share one numbering: a part, an instance, or the top level."""

    nodes: list[Array] = field(default_factory=list)  # rows of a number and three coordinates
    elements: list[_Elements] = field(default_factory=list)
    elset: Sets = field(default_factory=dict)
    nset: Sets = field(default_factory=dict)
    faces: list[tuple[str, Array, str]] = field(default_factory=list)  # name, elements, label

    def chosen(self, name: str, wanted: Array, label: str = "all") -> Iterator[Block]:
        """Yield the ``wanted`` elements, or their faces with a ``label``, as the group ``name``.

        A blank label stands for all their exposed faces.
        """
        for kind, rows, shell in self.elements:
            if not (chosen := np.isin(rows[:, 0], wanted)).any():
                continue
            block = Block(kind, rows[chosen, 1:], groups=(name,), alias=True)
            if (faces := faces_called(label, kind, shell)) is None:
                yield block
            for corners in faces or []:
                face = face_of(block, [int(k) for k in corners], name)
                if not label:
                    exposed = [
                        self._face_counts[frozenset(row)] == 1 for row in face.nodes.tolist()
                    ]
                    face = face._replace(nodes=face.nodes[exposed])
                yield face

    @cached_property
    def _face_counts(self) -> Counter[frozenset[int]]:
        """How many elements each face belongs to."""
        tables = (
            rows[:, [1 + int(k) for k in corners]]
            for kind, rows, _ in self.elements
            for corners in FACES[kind]
        )
        return Counter(frozenset(row) for table in tables for row in table.tolist())

    def raw(self) -> Raw:
        table = np.vstack([np.empty((0, 4)), *self.nodes])
        blocks = [Block(kind, rows[:, 1:]) for kind, rows, _ in self.elements]
        for name, members in self.elset.items():
            if not name.startswith("_"):  # Abaqus makes such sets for its surfaces
                blocks += self.chosen(name, members)
        for name, members, label in self.faces:
            blocks += self.chosen(name, members, label)
        sets = {name: np.flatnonzero(np.isin(table[:, 0], v)) for name, v in self.nset.items()}
        sets = {name: nodes for name, nodes in sets.items() if not name.startswith("_")}
        return Raw(table[:, 1:], renumbered(table[:, 0], blocks), node_sets=sets)


def _values(body: bytes, dtype: type = float) -> Array:
    return numbers(body.replace(b",", b" "), dtype)


def _rows(body: bytes, width: int) -> Array:
    """Give the first ``width`` fields of each line. Fields that are left out or blank are zero."""
    lines = body.strip().split(b"\n") if body.strip() else []
    values = _values(body)
    columns = len(_values(lines[0])) if lines else 0
    if (
        columns
        and len(values) == columns * len(lines)
        and {x.count(b",") for x in lines} == {columns - 1}
    ):
        return np.pad(
            values.reshape(-1, columns)[:, :width], ((0, 0), (0, max(width - columns, 0)))
        )
    rows = [line.split(b",") if b"," in line else line.split() for line in lines if line.strip()]
    words = [word.strip() or b"0" for row in rows for word in (row + [b""] * width)[:width]]
    return numbers(b" ".join(words)).reshape(len(rows), width)


def _placed(points: Array, placement: Array) -> Array:
    """Give an instance's points, shifted and then turned about the line through two points."""
    from scipy.spatial.transform import Rotation

    points = points + placement[:3] if len(placement) else points
    if len(placement) > 3:
        start, axis = placement[3:6], placement[6:9] - placement[3:6]
        turn = Rotation.from_rotvec(placement[9] * axis / np.linalg.norm(axis), degrees=True)
        points = start + turn.apply(points - start)
    return points


def _system(values: Array) -> tuple[Array, Array]:
    """Give the origin and the axes of a *SYSTEM card.

    Its ``values`` are up to three points: the origin, one on the x axis, and one in the x-y plane.
    """
    points = np.pad(values, (0, -len(values) % 3)).reshape(-1, 3)
    if len(points) < 2:
        return points.sum(axis=0), np.eye(3)
    along = points[1] - points[0]
    if len(points) == 2:  # the z axis stays
        return points[0], axes(along * [1, 1, 0], np.cross([0, 0, 1], along))
    return points[0], axes(along, points[2] - points[0])


def _spelt(sets: Sets, name: str) -> str:
    """Give the spelling that ``sets`` already has for a name, as Abaqus ignores case."""
    return next((known for known in sets if known.lower() == name.lower()), name)


def _add(sets: Sets, name: bytes | None, members: Array) -> None:
    if name:
        key = _spelt(sets, decode_name(name))
        sets[key] = np.union1d(sets.get(key, members[:0]), members)


class _Model:
    """The parts and instances so far. ``size`` is the bytes read, which bound any count."""

    def __init__(self) -> None:
        self.top = self.part = _Part()
        self.parts: dict[bytes, _Part] = {}
        self.instances: dict[bytes, tuple[_Part, Array]] = {}
        self.system, self.size, self.tied = _system(np.empty(0)), 0, False

    def take(self, keyword: str, options: Options, body: bytes) -> None:
        self.size += len(body)
        if keyword in ("element", "instance") and {"library", "file"} & options.keys():
            raise unsupported(
                f"an *{keyword.upper()} from another analysis", "Export it as one flat input file"
            )
        if keyword in _OF_NUMBERS and (name := re.search(rb"<\w{1,80}>", body)):
            raise unsupported(
                f"the *PARAMETER {name[0].decode()}", "Give the .pes file that Abaqus makes of it"
            )
        if keyword == "node":
            self._nodes(options, body)
        elif keyword == "element":
            self._elements(options, body)
        elif keyword == "elgen":
            self._generate(options, body)
        elif keyword in ("elset", "nset"):
            self._set(keyword, options, body)
        elif keyword == "surface":
            self._surface(options, body)
        elif keyword == "system":
            self.system = _system(_values(body))
        elif keyword == "part":
            self.part = self.parts[options["name"].lower()] = _Part()
        elif keyword == "instance":
            old = self.parts[options["part"].lower()]
            self.part = _Part(
                [*old.nodes], [*old.elements], {**old.elset}, {**old.nset}, [*old.faces]
            )
            self.instances[options["name"].lower()] = self.part, _values(body)
        elif keyword in ("endpart", "endinstance"):
            self.part = self.top
        elif keyword == "tie":
            self.tied = True
        elif keyword != "assembly" and not is_harmless(keyword):
            raise unsupported(f"the Abaqus keyword *{keyword[:40].upper()}")
        if keyword in ("part", "endpart", "instance", "endinstance"):
            self.system = _system(np.empty(0))

    def _nodes(self, options: Options, body: bytes) -> None:
        rows, kind = _rows(body, 4), choice(options.get("system", b"R"), "rcs").upper()
        if kind not in ("R", "C", "S"):
            raise unsupported(f"*NODE, SYSTEM={kind[:20]}")
        local = rows[:, 1:]
        if kind == "S":  # Abaqus gives the longitude, then the latitude
            local = np.column_stack([local[:, 0], 90 - local[:, 2], local[:, 1]])
        points = self.system[0] + cartesian(local, kind) @ self.system[1]
        self.part.nodes.append(np.column_stack([rows[:, 0], points]))
        _add(self.part.nset, options.get("nset"), rows[:, 0].astype(int))

    def _elements(self, options: Options, body: bytes) -> None:
        name = choice(options["type"], []).upper()
        if re.fullmatch(POINT_ELEMENTS, name):
            return
        kind, count = cell_type(name)
        # Spare nodes may follow: one that orients a beam, or in CalculiX any.
        whole, spare = divmod(len(_values(body.lstrip().partition(b"\n")[0])), 1 + count)
        if (whole and spare) or (kind == "line" and name.startswith("B")):
            rows = _rows(body, 1 + count).astype(int)
        else:
            values = _values(body, int)
            if len(values) % (1 + count):
                raise damaged(f"its elements of type {name[:40]} do not each have {count} nodes")
            rows = values.reshape(-1, 1 + count)
        if kind == "line" and count == 3:
            rows = self._ends_first(rows)
        self.part.elements.append(_Elements(kind, rows, bool(re.fullmatch(SHELLS, name))))
        _add(self.part.elset, options.get("elset"), rows[:, 0])

    def _ends_first(self, rows: Array) -> Array:
        """Give the rows of quadratic lines with their two ends first.

        Abaqus lists end, middle, end, but some writers put the middle last.
        """
        table = np.vstack([np.empty((0, 4)), *self.part.nodes])
        if len(rows) and np.isin(rows[0, 1:], table[:, 0]).all():
            a, b, c = (table[table[:, 0] == node][0, 1:] for node in rows[0, 1:])
            if np.linalg.norm(b - a) > np.linalg.norm(c - a):
                return rows
        return rows[:, [0, 1, 3, 2]]

    def _generate(self, options: Options, body: bytes) -> None:
        """Add the rows, layers and blocks of copies that *ELGEN makes of a master element."""
        for master, *steps in _rows(body, 10).astype(int):
            masters = [
                (elements, row)
                for elements in self.part.elements
                for row in elements.rows[elements.rows[:, 0] == master]
            ]
            if not masters:
                raise damaged(f"*ELGEN copies element {master}, which it does not list")
            counts, node_steps, element_steps = np.array([s or 1 for s in steps]).reshape(3, 3).T
            made = sum(len(elements.rows) for elements in self.part.elements) + counts.prod(
                dtype=float
            )
            if counts.min() < 1 or made > sum(map(len, self.part.nodes)) * 10 + self.size:
                raise damaged(f"*ELGEN claims {made:,.0f} elements, more than its nodes allow")
            (like, row), copies = masters[0], np.indices(counts).reshape(3, -1).T
            rows = np.column_stack(
                [row[0] + copies @ element_steps, row[1:] + (copies @ node_steps)[:, None]]
            )
            self.part.elements.append(like._replace(rows=rows[1:]))
            _add(self.part.elset, options.get("elset"), rows[:, 0])

    def _members(self, kind: str, words: list[bytes], part: _Part) -> Iterator[tuple[_Part, Array]]:
        """Yield each part, with its numbers, that the ``words`` stand for.

        A word is a number, a set's name, or ``instance.set``. The assembly's sets span instances.
        """
        yield part, np.array([int(word) for word in words if word.isdigit()], int)
        for word in {word for word in words if not word.isdigit()}:
            instance, _, set_name = word.partition(b".")
            owners = [part, *(p for p, _ in self.instances.values() if part is self.top)]
            if set_name and instance.strip(b'"').lower() in self.instances:
                owner = self.instances[instance.strip(b'"').lower()][0]
                yield from self._members(kind, [set_name.strip(b'"')], owner)
                continue
            for owner in owners:
                sets = getattr(owner, kind)
                if (name := _spelt(sets, decode_name(word))) in sets:
                    yield owner, sets[name]

    def _set(self, kind: str, options: Options, body: bytes) -> None:
        part = self.part
        if "instance" in options:
            part = self.instances[options["instance"].lower()][0]
        if kind == "nset" and "elset" in options:  # the nodes of those elements
            for owner, listed in list(self._members("elset", [options["elset"]], part)):
                for _, rows, _ in owner.elements:
                    _add(owner.nset, options[kind], rows[np.isin(rows[:, 0], listed), 1:].ravel())
        if "generate" in options:
            for first, last, step in _rows(body, 3).astype(int):
                members = range(first, last + 1, step or 1)[: self.size]
                _add(
                    getattr(part, kind),
                    options[kind],
                    np.arange(members.start, members.stop, members.step),
                )
            return
        words = [word for word in (w.strip(b' \t"') for w in re.split(rb"[,\n]", body)) if word]
        for owner, listed in list(self._members(kind, words, part)):
            _add(getattr(owner, kind), options[kind], listed)

    def _surface(self, options: Options, body: bytes) -> None:
        kind, name = choice(options.get("type", b"element"), _SURFACE_TYPES), options["name"]
        if "combine" in options or "crop" in options:
            self._combine(name, choice(options.get("combine", b"crop"), ["union"]), body)
            return
        for line in body.split(b"\n") if kind in ("element", "node") else []:
            where, _, face = (word.strip(b' \t"') for word in line.partition(b","))
            label = face.partition(b",")[0].strip().decode("latin-1").upper()
            for owner, members in list(
                self._members("nset" if kind == "node" else "elset", [where], self.part)
            ):
                if kind == "node":
                    _add(owner.nset, name, members)
                else:
                    owner.faces.append((decode_name(name), members, label))

    def _combine(self, name: bytes, how: str, body: bytes) -> None:
        """Add a surface that is a union of others. Any other combination gets a warning."""
        title = decode_name(name)
        if how != "union":
            warn(
                f"The surface {title!r} is left out: of those made from others, only unions count."
            )
            return
        words = [word.strip(b' \t"') for word in re.split(rb"[,\n]", body)]
        instances = self.instances if self.part is self.top else {}
        for prefix, owner in [(b"", self.part), *((k + b".", v[0]) for k, v in instances.items())]:
            wanted = {decode_name(word.lower().removeprefix(prefix)).lower() for word in words}
            owner.faces += [(title, *face[1:]) for face in owner.faces if face[0].lower() in wanted]
        for owner, members in list(self._members("nset", words, self.part)):
            _add(owner.nset, name, members)

    def raw(self) -> Raw:
        """Give one mesh of the top level and the instances, or the parts if there are none."""
        placed = list(self.instances.values()) or [(p, np.empty(0)) for p in self.parts.values()]
        pieces = []
        for part, placement in [*placed, (self.top, np.empty(0))]:
            if part.elements:
                pieces.append(part.raw())
                pieces[-1].points = _placed(pieces[-1].points, placement)
        return joined(pieces, weld=self.tied) if pieces else Raw(np.empty((0, 3)), [])


def read(deck: Deck) -> Raw:
    model = _Model()
    for card in cards(deck):
        model.take(*card)
    return model.raw()
