"""A mesh as its file has it, before any cleaning."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np

from .._compiled import Array
from .._errors import InputError

# The dimension and the number of corners of each kind of cell. Corners are in VTK's order.
KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, None),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
MAX_GROUPS = 200  # more labels than this are taken to number the cells, and not to group them
_BROKEN_HDF5 = "truncated file|bad object header|incorrect metadata checksum"  # in its errors


class Block(NamedTuple):
    """Cells of one kind, with their corners first among their ``nodes``.

    Each cell's entry in ``labels`` is the number of a group that it is in.
    """

    kind: str
    nodes: Array
    labels: Array | None = None
    groups: tuple[str, ...] = ()  # the named groups that all of the cells are in
    alias: bool = False  # whether it only names cells that another block lists

    @property
    def dim(self) -> int:
        return KINDS[self.kind][0]

    @property
    def corners(self) -> Array:
        return self.nodes[:, : KINDS[self.kind][1]]


@dataclass
class Raw:
    """The nodes, cells and groups in a file.

    Each link in ``periodic`` has the places of some nodes on a periodic side and those of their
    partners, (2, n, coordinates). ``walls`` names the groups of facets that no mass may cross, even
    where they have cells on both sides.
    """

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and label
    weld: bool = False  # whether the format repeats a point for each cell that uses it
    node_sets: dict[str, Array] = field(default_factory=dict)
    periodic: list[Array] = field(default_factory=list)
    walls: set[str] = field(default_factory=set)


def damaged(cause: str) -> InputError:
    return InputError(f"The file is cut off or damaged: {cause}. Save or copy it again.")


def unreadable(error: BaseException | str, name: str = "") -> InputError:
    """Give the error for a file on which the reader of the format ``name`` has failed.

    The file is called damaged only if the ``error`` shows that it is.
    """
    cause = error if isinstance(error, str) else f"{type(error).__name__}: {error}"
    if isinstance(error, ParseError) or re.search(_BROKEN_HDF5, cause):
        return damaged(cause[:200])
    return InputError(
        f"femflow's reader{name and ' of ' + name} failed on it ({cause:.200}). It may use a part "
        "of its format that the reader lacks. If it opens in the program that made it, export it "
        "as .msh or .vtu; if not, save or copy it again."
    )


def unsupported(what: str, fix: str = "Export the plain mesh, or convert it to .msh") -> InputError:
    """Give the error for a valid file with something unread in it that could change the domain."""
    return InputError(f"It has {what}, which femflow does not read. {fix}.")


def face_of(block: Block, corners: Sequence[int], name: str) -> Block:
    """One face of each of the block's cells, as a named group."""
    kind = ("vertex", "line", "triangle", "quad")[len(corners) - 1]
    return Block(kind, block.nodes[:, list(corners)], groups=(name,))


def in_space(points: Array) -> Array:
    """Give the ``points`` with three coordinates, along their last axis."""
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])]).astype(float)


def joined(pieces: Sequence[Raw], weld: bool = True) -> Raw:
    """Pieces as one mesh. If ``weld``, nodes of different pieces that coincide become one."""
    if len(pieces) == 1:
        return pieces[0]
    tables: list[Array] = []
    starts = []
    for piece in pieces:  # those that list the same nodes share them, slits and all
        points = in_space(piece.points)
        same = next((k for k, old in enumerate(tables) if np.array_equal(old, points)), len(tables))
        starts.append(sum(map(len, tables[:same])))
        if same == len(tables):
            tables.append(points)
    points = np.vstack(tables)
    number = np.arange(len(points))
    if weld and len(points) and np.isfinite(points).all():
        number = coincident(points, np.repeat(np.arange(len(tables)), [len(t) for t in tables]))
    whole = Raw(points, [])
    for piece, start in zip(pieces, starts):
        piece_nodes = number[start : start + len(piece.points)]
        for block in piece.blocks:
            if block.nodes.size and not 0 <= block.corners.min() <= block.corners.max() < len(
                piece_nodes
            ):
                raise damaged("a cell uses a node that it does not list")
            whole.blocks.append(block._replace(nodes=piece_nodes[block.corners]))
        whole.names |= piece.names
        whole.periodic += [in_space(link) for link in piece.periodic]
        for name, nodes in piece.node_sets.items():
            whole.node_sets[name] = np.append(
                whole.node_sets.get(name, piece_nodes[:0]), piece_nodes[nodes]
            )
    return whole


def coincident(points: Array, piece: Array | None = None) -> Array:
    """Give for each point the index of the first that is at the same place, up to rounding.

    If ``piece`` labels the points, two that have the same label are not matched directly.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import cKDTree

    near = 1e-10 * np.ptp(points, axis=0).max() + 4 * np.spacing(np.abs(points).max())
    a, b = cKDTree(points).query_pairs(near, output_type="ndarray").T
    if piece is not None:
        a, b = a[piece[a] != piece[b]], b[piece[a] != piece[b]]
    links = coo_array((np.ones(len(a), bool), (a, b)), shape=(len(points), len(points)))
    label = connected_components(links, directed=False)[1]
    return np.unique(label, return_index=True)[1][label]


def renumbered(tags: Array, blocks: list[Block]) -> list[Block]:
    """Blocks that refer to nodes by their ``tags``, as blocks that refer to them by position."""
    tags = tags.astype(np.int64)
    if len(tags) and (np.diff(tags) == 1).all():
        return [block._replace(nodes=block.corners - tags[0]) for block in blocks]
    order = np.argsort(tags, kind="stable")
    known = tags[order]
    if not len(known) or (np.diff(known) == 0).any():
        raise damaged("it has no nodes, or two with one number")
    result = []
    for block in blocks:
        place = np.minimum(np.searchsorted(known, block.corners), len(known) - 1)
        if (missing := known[place] != block.corners).any():
            raise damaged(f"a cell uses node {block.corners[missing][0]}, which it does not list")
        result.append(block._replace(nodes=order[place]))
    return result


def polygons(rows: list[list[int]]) -> list[Block]:
    """Faces with any number of corners."""
    sizes = sorted({len(row) for row in rows})
    if sizes and sizes[0] < 3:
        raise damaged(f"a face has {sizes[0]} corners")
    return [
        Block(
            {3: "triangle", 4: "quad"}.get(size, "polygon"),
            np.array([row for row in rows if len(row) == size]),
        )
        for size in sizes
    ]


def mixed(rows: Iterable[tuple[str, Sequence[int], int]]) -> list[Block]:
    """Blocks, from each cell's kind, nodes and label."""
    by_kind: dict[str, list[list[int]]] = {}
    for kind, nodes, label in rows:
        count = KINDS[kind][1] or 0
        if len(nodes) < count:
            raise damaged(f"a {kind} has {len(nodes)} nodes")
        by_kind.setdefault(kind, []).append([label, *nodes[:count]])
    tables = {kind: np.array(table, np.int64) for kind, table in by_kind.items()}
    return [Block(kind, table[:, 1:], table[:, 0]) for kind, table in tables.items()]
