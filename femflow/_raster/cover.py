"""The check that a raster has usable data all over a mesh."""

import numpy as np

from .._checks import place
from .._compiled import Array
from .._errors import InputError
from .overlap import overlap
from .raster import Raster

_TOUCHED = 1e-6  # a pixel is in the mesh if this share of it is, or of the mesh's volume
# A smooth outline cuts the corners of the stairs round the data. So a pixel with no data may be
# cut by the outline, if it is next to one that has data, and if all such pixels count for little.
_WHOLE = 0.999  # a pixel is not cut if more than this share of it is in the mesh
_ALL_RIMS = 0.05  # the share of the mesh that all such pixels may fill


def check_extent(raster: Raster, name: str, x: Array) -> None:
    """Raise InputError unless the raster, called ``name``, holds a mesh's nodes ``x`` (d, n)."""
    d = raster.values.ndim
    if len(x) != d:
        raise InputError(
            f"{name} is {raster!r}, which is {d}D, but the mesh has {len(x)} coordinates. Give a "
            f"raster with as many axes. For a map in a 3D mesh, give it one layer: values[None]."
        )
    if not (inside := raster.pixels.holds(x)).all():
        needed = np.column_stack([x.min(axis=1), x.max(axis=1)]).ravel()
        raise InputError(
            f"{name} is {raster!r}, which does not cover the domain: "
            f"{place(x[:, inside.argmin()])} is outside it. The extent must hold {place(needed)}. "
            "Check that both have the same coordinates, and that the extent gives the pixels' "
            "outer edges, not their centres."
        )


def check_pixels(
    raster: Raster, name: str, points: Array, cells: Array, origin: Array, sign: str
) -> None:
    """Raise InputError if a pixel within a flat mesh has no data, or has the wrong ``sign``.

    The mesh's ``points`` are measured from ``origin``. ``sign`` is ``"positive"``,
    ``"non-negative"`` or ``"any"``.
    """
    pixels = raster.pixels
    flat = pixels.values.ravel()
    is_wrong = flat <= 0 if sign == "positive" else flat < (-np.inf if sign == "any" else 0)
    if not (pixels.has_gaps or is_wrong.any()):
        return
    covered = np.zeros(len(flat), np.float32)
    if np.isfinite(flat).any():
        overlap(pixels, pixels.corners(points, cells, origin), covered=covered)
    else:
        covered[pixels.numbers(pixels.lattice((points + origin).T))] = 1
    volume = float(covered.sum(dtype=float))
    is_within = covered > _TOUCHED * min(volume, 1)
    gaps = np.flatnonzero(is_within & ~np.isfinite(flat))
    if len(gaps) and covered[gaps].sum() <= _ALL_RIMS * volume:
        gaps = gaps[(covered[gaps] > _WHOLE) | np.isnan(pixels.widened.ravel()[gaps])]
    if len(gaps):
        raise InputError(
            f"{name} has no data in {len(gaps):,} of its pixels within the domain: "
            f"{_pixel(raster, gaps[0])}. Give such pixels values, as with np.nan_to_num, or leave "
            "them out of the mesh."
        )
    if len(wrong := np.flatnonzero(is_within & is_wrong)):
        raise InputError(
            f"{name} must be {sign}, but {_pixel(raster, wrong[0])}, within the domain. Raise such "
            "pixels with np.maximum. If that value stands for no data, mask it, and leave it out "
            "of the mesh."
        )


def _pixel(raster: Raster, number: int) -> str:
    """Give a pixel's index, place and value, for a message."""
    pixels = raster.pixels
    index = ", ".join(map(str, np.unravel_index(number, pixels.values.shape)))
    return f"values[{index}], at {place(pixels.centre(number))}, is {pixels.values.flat[number]:g}"
