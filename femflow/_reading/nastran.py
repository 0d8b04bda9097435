"""Nastran's bulk data, in small, large and free fields. meshio ignores coordinate systems."""

import os
import re
from collections.abc import Iterator

import numpy as np

from .._compiled import Array
from .frames import axes, cartesian
from .raw import KINDS, Raw, damaged, mixed, renumbered, unsupported
from .references import Deck

_CELLS = {
    "line": "CBAR CBEAM CROD CTUBE CBEND",
    "triangle": "CTRIA3 CTRIA6 CTRIAR CTRIAX CPLSTN3 CPLSTN6 CPLSTS3 CPLSTS6 CTRAX3 CTRAX6",
    "quad": "CQUAD CQUAD4 CQUAD8 CQUAD9 CQUADR CQUADX CQUADX4 CQUADX8 CSHEAR "
    "CPLSTN4 CPLSTN8 CPLSTS4 CPLSTS8",
    "tetra": "CTETRA",
    "pyramid": "CPYRA CPYRAM",
    "wedge": "CPENTA",
    "hexahedron": "CHEXA",
}
_KINDS = {card: kind for kind, cards in _CELLS.items() for card in cards.split()}
# Properties, materials, loads, constraints, springs, point masses, tables and solver settings.
_HARMLESS = re.compile(
    r"P[A-Z]\w*|MAT\w+|SPC\w*|MPC\w*|FORCE\d?|MOMENT\d?|GRAV|ACCEL\d?|RFORCE\d?|[DRST]?LOAD\w*|LSEQ|"
    r"TEMP\w*|EIG\w+|TAB\w+|RB[AE]\w+|RROD|RSPLINE|CONM\d|CMASS\d|CELAS\d|CDAMP\d|CBUSH\w*|CGAP|"
    r"CVISC|CONV\w*|CHBDY\w|Q(BDY\d|VOL|HBDY|VECT)|RAD\w+|[ABCQU]SET\d?|OMIT\d?|SUPORT\d?|SET\d?|"
    r"[SE]POINT|FREQ\d?|TSTEP\w*|NL\w+|DAREA|DELAY|DPHASE|TIC|DMIG?|DTI|MDLPRM|NSM\w*|BAROR|BEAMOR|"
    r"BC(T\w+|BODY\w*|ONP|PROP\w*)|BSURF\w?|DESVAR|DV[PMC]REL\d|DRESP\d|DCON\w+|DOPTPRM|DEQATN|"
    r"DLINK|DSCREEN|DTPL|SEQGP|AERO\w*|FLUTTER|FLFACT|MKAERO\d|SPLINE\d|TRIM|ECHO\w*|CORD[13]\w"
)
_INCLUDE = re.compile(rb"""(?im)^[ \t]*INCLUDE[ \t]*(?:'([^']+)'|"([^"]+)"|([^\s$]+)).*""")
_MAY_ALTERNATE = "CTRIAX6", "CTRAX6"  # triangles whose nodes may go round, with a corner first


def _bulk_data(deck: Deck) -> bytes:
    """Give the text after any BEGIN BULK, with each included file in its place."""

    def included(match: re.Match[bytes]) -> bytes:
        name = b"".join(part.strip() for part in match[match.lastindex or 0].split(b"\n"))
        return _bulk_data(deck.included(os.fsdecode(name)))

    if re.search(rb"^\s*BEGIN\s+(BULK\s+)?(SUPER|MODULE)", deck.text, re.M | re.I):
        raise unsupported("a Nastran superelement (BEGIN SUPER or MODULE)")
    text = re.split(rb"^\s*BEGIN\s+BULK.*", deck.text, maxsplit=1, flags=re.M | re.I)[-1]
    return _INCLUDE.sub(included, text)


def _cards(data: bytes) -> Iterator[list[str]]:
    """Each card's name and fields, with its continuations."""
    text = re.sub(r"\$.*|^(#|//).*", "", data.decode("latin-1").upper(), flags=re.M)
    card: list[str] = []
    for line in filter(str.strip, text.split("\n")):
        if "," in line[:80]:
            name, *fields = line.split(",")
            count = 4 if "*" in name else 8
            marked = len(fields) == count + 1 and fields[-1].strip()[:1] in "+*"
            fields = fields[:count] if marked else fields + [""] * (count - len(fields))
        else:
            line = line.expandtabs(8)
            name, width = line[:8], 16 if "*" in line[:8] else 8
            fields = [line[at : at + width] for at in range(8, 72, width)]
        name, fields = name.strip(), [field.strip() for field in fields]
        if name[:1] in "+*":
            card += fields
            continue
        if card:
            yield card
        if name.startswith("ENDDATA"):
            return
        card = [name.rstrip("*_ "), *fields]  # meshio writes CTETRA_ for a second-order CTETRA
    if card:
        yield card


def _real(word: str) -> float:
    try:
        return float(word or 0)
    except ValueError:  # 1.5-3 and 1.5D-3 are 1.5E-3
        return float(re.sub(r"(?<=[\d.])D?(?=[+-])|D", "E", word.replace(" ", "")))


def _in_basic(points: Array, system: int, systems: dict[int, list[str]], depth: int = 0) -> Array:
    if system == 0:
        return points
    if system not in systems:
        raise unsupported(f"grid points in coordinate system {system}, which no CORD2 card defines")
    if depth > 50:
        raise damaged("its coordinate systems refer to one another in a circle")
    name, _, parent, *values = systems[system]
    defining = np.array([_real(word) for word in (values + [""] * 9)[:9]]).reshape(3, 3)
    origin, on_z, towards_x = _in_basic(defining, int(parent or 0), systems, depth + 1)
    frame = axes(on_z - origin, towards_x - origin)[[1, 2, 0]]
    return origin + cartesian(points, name[-1]) @ frame


def _corners(nodes: list[int], places: dict[int, Array]) -> list[int]:
    """Give a triangle's corners, which are its first three ``nodes`` or every other one.

    Solvers differ in that. Of the two choices, the corners span the larger area.
    """

    def area(corners: list[int]) -> float:
        a, b, c = (places[node] for node in corners)
        return float(np.linalg.norm(np.cross(b - a, c - a)))

    choices = [nodes[:3], nodes[::2]] if len(nodes) == 6 else []
    return max((c for c in choices if places.keys() >= {*c}), key=area, default=nodes[:3])


def read(deck: Deck) -> Raw:
    grids, cells, systems, default = [], [], {}, 0
    for card in _cards(_bulk_data(deck)):
        name = card[0]
        if "=" in "".join(card) and (name in _KINDS or name[:1] in "=G"):
            raise unsupported("Nastran's replication (=)")
        if name == "GRID":
            card += [""] * 4
            grids.append([int(card[1]), int(card[2] or -1), *map(_real, card[3:6])])
        elif name in _MAY_ALTERNATE:
            nodes = [int(word or 0) for word in (card + [""] * 6)[3:9]]
            cells.append(("triangle", nodes, int(card[2] or 0)))
        elif name in _KINDS:
            corners = [int(word) for word in card[3 : 3 + (KINDS[_KINDS[name]][1] or 0)] if word]
            cells.append((_KINDS[name], corners, int(card[2]) if card[2].isdigit() else 0))
        elif name == "CONROD":
            cells.append(("line", [int(word) for word in card[2:4]], 0))
        elif name in ("CORD2R", "CORD2C", "CORD2S"):
            systems[int(card[1])] = card
        elif name == "GRDSET":
            default = int(card[2] or 0)
        elif name.isdigit() and not any(map(_real, card[1:])):
            continue  # Mentat writes an empty property with no name
        elif not _HARMLESS.fullmatch(name):
            raise unsupported(f"the Nastran card {name[:20]}")
    table = np.array(grids).reshape(-1, 5)
    points, system = table[:, 2:], np.where(table[:, 1] < 0, default, table[:, 1])
    for number in np.unique(system):
        points[system == number] = _in_basic(points[system == number], int(number), systems)
    if any(kind == "triangle" and len(nodes) == 6 for kind, nodes, _ in cells):
        places = dict(zip(table[:, 0].astype(int).tolist(), points))
        cells = [
            (kind, _corners(nodes, places) if kind == "triangle" else nodes, label)
            for kind, nodes, label in cells
        ]
    return Raw(points, renumbered(table[:, 0], mixed(cells)))
