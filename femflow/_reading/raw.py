"""A mesh as its file has it, before any cleaning."""

from dataclasses import dataclass, field
from typing import NamedTuple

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


class Block(NamedTuple):
    """Cells of one kind, corners first. Each is in the group that its label numbers, unless 0."""

    kind: str
    nodes: Array
    labels: Array | None = None
    groups: tuple[str, ...] = ()  # that all of them are in

    @property
    def dim(self) -> int:
        return KINDS[self.kind][0]

    @property
    def corners(self) -> Array:
        return self.nodes[:, : KINDS[self.kind][1]]


@dataclass
class Raw:
    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and label
    weld: bool = False  # whether the format repeats a point for each cell that uses it


def damaged(cause: str) -> InputError:
    return InputError(f"The file is cut off or damaged: {cause}. Save or copy it again.")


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
