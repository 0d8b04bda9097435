"""Abaqus input files with one part. meshio does not know the plane elements, such as CPE3."""

import re
from collections.abc import Iterator

import numpy as np

from .._compiled import Array
from .._errors import InputError
from .raw import Block, Raw, renumbered
from .stream import decode_name, numbers

_FAMILIES = [
    (
        r"(?:[A-Z]*C|EMC)3D(\d+)",
        {
            4: "tetra",
            10: "tetra",
            5: "pyramid",
            6: "wedge",
            15: "wedge",
            8: "hexahedron",
            20: "hexahedron",
            27: "hexahedron",
        },
    ),
    (r"(?:T[23]D|DC1D|R2D)(\d)", {2: "line", 3: "line"}),
    (
        r"(?:CPEG|CPE|CPS|C?G?AX|DCAX|[AD]C2D|[MR]3D|SFM3D|STRI|D?S)(\d)",
        {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    ),
]
_FACES = {  # the corners of faces S1, S2, ...
    "triangle": ["01", "12", "20"],
    "quad": ["01", "12", "23", "30"],
    "tetra": ["012", "031", "132", "230"],
    "wedge": ["012", "354", "0341", "1452", "2530"],
    "hexahedron": ["0123", "4765", "0451", "1562", "2673", "3740"],
}


def _cards(data: bytes) -> Iterator[tuple[str, dict[str, bytes], bytes]]:
    """Each keyword, its parameters and its data."""
    data = re.sub(rb"^[ \t]*\*\*.*\n?", b"", data, flags=re.M)
    for card in re.split(rb"^[ \t]*\*", data, flags=re.M)[1:]:
        line, _, body = card.partition(b"\n")
        keyword, *parts = (part.partition(b"=") for part in line.split(b","))
        options = {key.strip().decode("latin-1").lower(): v.strip(b' \t"') for key, _, v in parts}
        yield keyword[0].strip().decode("latin-1").lower(), options, body


def _cell_type(name: str) -> tuple[str, int]:
    if beam := re.fullmatch(r"B[23]([123])\w*", name):
        return "line", 3 if beam[1] == "2" else 2
    for pattern, kinds in _FAMILIES:
        if (match := re.match(pattern, name)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    raise InputError(
        f"It has elements of type {name}. Export solid, plane or shell elements alone."
    )


def _values(body: bytes, dtype: type = float) -> Array:
    return numbers(body.replace(b",", b" "), dtype)


def _placed(points: Array, placement: Array) -> Array:
    """An instance's points: shifted, then turned about the line through two points."""
    from scipy.spatial.transform import Rotation

    points = points + placement[:3] if len(placement) else points
    if len(placement) > 3:
        start, axis = placement[3:6], placement[6:9] - placement[3:6]
        turn = Rotation.from_rotvec(placement[9] * axis / np.linalg.norm(axis), degrees=True)
        points = start + turn.apply(points - start)
    return points


def read(data: bytes) -> Raw:
    nodes, elements, placements = [np.empty((0, 4))], [], []
    sets: dict[str, list[Array]] = {}
    surfaces: list[tuple[str, bytes]] = []
    for keyword, options, body in _cards(data):
        if keyword == "include" or (keyword in ("node", "element") and "input" in options):
            raise InputError("It includes another file. Export it as one flat input file.")
        if keyword == "node" and body.strip():
            width = len(_values(body.strip().partition(b"\n")[0]))
            rows = _values(body).reshape(-1, width)[:, :4]
            nodes.append(np.pad(rows, ((0, 0), (0, 4 - rows.shape[1]))))
        elif keyword == "element":
            kind, count = _cell_type(options["type"].decode("latin-1").upper())
            rows = _values(body, int).reshape(-1, 1 + count)
            elements.append((kind, rows))
            if "elset" in options:
                sets.setdefault(decode_name(options["elset"]), []).append(rows[:, 0])
        elif keyword == "elset":
            members = _members(body, "generate" in options, sets, len(data))
            sets.setdefault(decode_name(options["elset"]), []).extend(members)
        elif keyword == "surface" and options.get("type", b"element").lower() == b"element":
            surfaces.append((decode_name(options["name"]), body))
        elif keyword == "instance":
            placements.append(_values(body))
    if len(placements) > 1:
        raise InputError(f"It has {len(placements)} instances. Merge them into one part.")
    blocks = [Block(kind, rows[:, 1:]) for kind, rows in elements]
    top = max((block.dim for block in blocks), default=0)
    for name, members in sets.items():
        blocks += [
            block._replace(groups=(name,))
            for block in _chosen(elements, members)
            if block.dim == top - 1
        ]
    for name, body in surfaces:
        for where, face in re.findall(rb"^(.*),\s*[SE](\d)\s*$", body, re.I | re.M):
            for block in _chosen(elements, _members(where, False, sets, len(data))):
                corners = [int(k) for k in _FACES[block.kind][int(face) - 1]]
                kind = ("line", "triangle", "quad")[len(corners) - 2]
                blocks.append(Block(kind, block.nodes[:, corners], groups=(name,)))
    table = np.vstack(nodes)
    points = _placed(table[:, 1:], placements[0]) if placements else table[:, 1:]
    return Raw(points, renumbered(table[:, 0], blocks))


def _members(body: bytes, generate: bool, sets: dict[str, list[Array]], most: int) -> list[Array]:
    """The element numbers in a list of numbers and other sets, or of ranges."""
    if generate:
        ranges = [[*_values(line, int), 1][:3] for line in body.split(b"\n") if line.strip()]
        return [np.array(range(first, last + 1, step)[:most]) for first, last, step in ranges]
    words = [word for word in (w.strip(b' \t"') for w in re.split(rb"[,\n]", body)) if word]
    named = {decode_name(word).lower() for word in words if not word.isdigit()}
    named |= {name.rpartition(".")[2] for name in named}
    listed = np.array([int(word) for word in words if word.isdigit()], int)
    return [
        listed,
        *(np.concatenate(parts) for name, parts in sets.items() if name.lower() in named),
    ]


def _chosen(elements: list[tuple[str, Array]], members: list[Array]) -> Iterator[Block]:
    wanted = np.concatenate([np.empty(0, int), *members])
    for kind, rows in elements:
        if (chosen := np.isin(rows[:, 0], wanted)).any():
            yield Block(kind, rows[chosen, 1:])
