"""Gmsh's $Periodic section, which links the nodes of one curve or surface to those of another."""

from collections.abc import Iterator

import numpy as np

from .._compiled import Array
from .._errors import InputError
from .stream import Cursor

_AFFINE = -1  # stands for the word Affine, where a count of pairs would otherwise come


def _entries(
    body: bytes, version: float, order: str | None, size: str
) -> Iterator[tuple[Array, Array]]:
    """Yield each link's affine map, as 16 numbers or none, and its pairs of tags, (n, 2).

    Before version 4.1 a mark precedes a map, and from then on a count does. Version 2 has this
    section as text even in a binary file.
    """
    if version < 4 or order is None:
        cursor = Cursor(body.replace(b"Affine", b"%d" % _AFFINE))
    else:
        cursor = Cursor(body, order)
    tag, count = (size, size) if version >= 4.1 else ("i4", "i8")
    for _ in range(cursor.integers(tag, 1)[0]):
        cursor.table("i4", 3)  # the dimension, and the two entities
        affine, (pairs,) = np.empty(0), cursor.integers(count, 1)
        if version >= 4.1 or pairs < 0:
            affine = cursor.table("f8", pairs if version >= 4.1 else 16).ravel()
            (pairs,) = cursor.integers(count, 1)
        yield affine, cursor.table(tag, pairs, 2)


def links(
    body: bytes, version: float, order: str | None, size: str, points: Array, tags: Array
) -> list[Array]:
    """Give the links in the section's ``body``, as ``Raw.periodic`` has them.

    ``order`` is the byte order, or None for text, and ``size`` is the type of a count. The nodes
    have these ``points`` and ``tags``. A link that has a map but lists no pairs moves every node.
    A section that cannot be read gives an empty link, which matters only to a periodic run.
    """
    try:
        entries = list(_entries(body, version, order, size))
    except (InputError, ValueError, OverflowError):
        return [np.empty((2, 0, 3))]
    by_tag, found = np.argsort(tags), []
    for affine, pairs in entries:
        if len(affine) == 16 and not len(pairs):
            matrix = affine.reshape(4, 4)
            found.append(np.array([points, points @ matrix[:3, :3].T + matrix[:3, 3]]))
            continue
        nodes = by_tag[np.searchsorted(tags, pairs, sorter=by_tag).clip(max=len(tags) - 1)]
        found.append(points[nodes[(tags[nodes] == pairs).all(axis=1), ::-1].T])
    return found
