"""Maps and images as functions of place."""

import math
import zlib
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from . import labelled
from .pixels import Pixels

MOST_PIXELS = 100_000_000
_EXTENTS = {
    1: "left, right",
    2: "left, right, bottom, top",
    3: "left, right, bottom, top, low, high",
}


class Raster:
    """A map or an image as a function of ``x``, which is constant in each pixel.

    A raster may stand wherever a function of ``x`` may. As a density, a mobility, a storage, a
    source or a potential, all its pixels count, however large the cells are. The arguments are as
    in matplotlib's ``imshow``.

    Args:
        values: The pixels, which are copied. They are indexed by ``[column]`` in 1D, by
            ``[row, column]`` in 2D, and by ``[layer, row, column]`` in 3D. Those that are NaN,
            infinite or masked have no data, and must lie outside the domain.
        extent: The outer edges of the pixels, and not their centres. It is (left, right) in 1D and
            (left, right, bottom, top) in 2D. In 3D it goes on with (low, high), and layer 0 is at
            ``low``. It must hold the whole mesh.
        origin: ``"upper"`` if row 0 is at the top, or ``"lower"`` if it is at the bottom.

    The values may also be an ``xarray.DataArray``, which needs no other argument. Its coordinates
    are the pixels' centres. They must be evenly spaced, and may rise or fall. Its dimensions are
    known by names such as ``x``, ``lon``, ``easting``, ``y``, ``lat`` and ``z``, and are otherwise
    taken in the order (z, y, x). Dimensions of length 1 are dropped.

    >>> rain = ff.Raster([[1, 2], [3, 4]], extent=(0, 1, 0, 1))
    >>> float(rain([0.25, 0.75]))
    1.0
    >>> square = ff.shapes.rectangle((0, 0), (1, 1), size=0.15)
    >>> round(ff.solve(square, ff.Diffusion(), rain, 0.1, motion="fixed").final.mass, 9)
    2.5
    """

    def __init__(self, values: Any, extent: Any = None, origin: str = "upper") -> None:
        self.origin = _checks.choice("origin", origin, ("upper", "lower"))
        _refuse_huge(values)
        if labelled.is_data_array(values) and extent is None:
            values, extent, self.origin = labelled.unpacked(values)
        self.values, self._masked = _values(values)
        self.extent = _extent(extent, self.values.shape)

    @cached_property
    def pixels(self) -> Pixels:
        """The values and their places, in the form that femflow works with."""
        values = self.values.astype(float, copy=False)
        if self._masked is not None:
            values = np.where(self._masked, np.nan, values)
        first, last = np.reshape(self.extent, (-1, 2)).T.copy()
        if values.ndim > 1 and self.origin == "upper":
            first[1], last[1] = last[1], first[1]
        return Pixels(values, first, (last - first) / values.shape[::-1])

    def __call__(self, x: Any) -> Array:
        """Give the values at the points ``x`` (d, ...). Each must lie in a pixel that has data."""
        x, d = _checks.real_array("The position", x), self.values.ndim
        if d == 1 and (x.ndim < 2 or len(x) != 1):
            x = x[None]
        if x.shape[:1] != (d,):
            raise InputError(
                f"{self!r} is {d}D, but got points of shape {x.shape}. Give them as ({d}, n). For "
                "a map in a 3D mesh, use lambda x: raster(x[:2])."
            )
        points = x.reshape(d, -1)
        if not (inside := self.pixels.holds(points)).all():
            raise InputError(
                f"{self!r} does not cover the point {_checks.place(points[:, inside.argmin()])}. "
                "Give it an extent that holds the whole domain, in the mesh's coordinates."
            )
        values = self.pixels.at(points)
        if not (known := np.isfinite(values)).all():
            raise InputError(
                f"{self!r} has no data at {_checks.place(points[:, known.argmin()])}: the pixel "
                "there is masked or not finite. Give it a value, or leave it out of the mesh."
            )
        return values.reshape(x.shape[1:])

    @cached_property
    def checksum(self) -> int:
        """A number that tells this raster from any other, whatever the type of its values."""
        pixels = self.pixels
        frame = np.concatenate([pixels.first, pixels.step, pixels.counts]) + 0.0
        return zlib.crc32(np.nan_to_num(pixels.values, nan=np.inf).data, zlib.crc32(frame.data))

    def __eq__(self, other: object) -> bool:
        """Compare by the pixels, so that two species may each be given a copy."""
        if not isinstance(other, Raster):
            return NotImplemented
        return self is other or self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.values.shape)

    def __getstate__(self) -> dict[str, Any]:
        """Leave what has been worked out from the values out of a pickle."""
        return {name: value for name, value in vars(self).items() if name != "pixels"}

    def __repr__(self) -> str:
        shape = " × ".join(map(str, self.values.shape))
        return f"Raster({shape} pixels, extent={_checks.place(np.array(self.extent))})"


def _refuse_huge(values: Any) -> None:
    """Refuse too many pixels by their shape alone, before any is read or copied."""
    shape = getattr(values, "shape", ())
    if math.prod(shape) > MOST_PIXELS:
        raise InputError(
            f"The Raster's values have shape {tuple(shape)}, which is more than the limit of "
            f"{MOST_PIXELS:,} pixels. Crop them to the domain, or average them in blocks."
        )


def _values(given: Any) -> tuple[Array, Array | None]:
    """Give a read-only copy of the user's values, with masked ones as NaN or False.

    The second result is the mask of boolean values, which cannot show it themselves.
    """
    try:
        values = np.array(np.ma.getdata(given), order="C")
    except ValueError as error:
        raise InputError(f"The Raster's values are not a regular array: {error}") from None
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"The Raster's values are {given!r:.80}, of type {values.dtype}. Give an array of real "
            "numbers. To use a file, read it first, as with matplotlib.pyplot.imread."
        )
    if values.ndim not in _EXTENTS or not values.size:
        raise InputError(
            f"The Raster's values have shape {values.shape}. Give one or more pixels, in an array "
            "of 1, 2 or 3 dimensions."
        )
    _refuse_huge(values)
    masked = np.ma.getmaskarray(given).copy() if np.ma.is_masked(given) else None
    if masked is not None:
        values = np.where(masked, False if values.dtype == bool else np.nan, values)
    values.flags.writeable = False
    return values, masked if values.dtype == bool else None


def _extent(given: Any, shape: tuple[int, ...]) -> tuple[float, ...]:
    """Give the user's extent, which must have two different finite ends for each axis."""
    wanted = f"({_EXTENTS[len(shape)]}), the outer edges of the pixels"
    if given is None:
        raise InputError(f"The Raster has no extent, so its place is unknown. Give {wanted}.")
    extent = _checks.real_array("The Raster's extent", given)
    if extent.shape != (2 * len(shape),):
        is_coloured = len(shape) == 3 and shape[2] in (3, 4) and extent.shape == (4,)
        fix = "Choose one colour, as with values[:, :, 0]" if is_coloured else f"Give {wanted}"
        raise InputError(
            f"The Raster's extent is {given!r:.80}, but its values have shape {shape}. {fix}."
        )
    if not np.isfinite(extent).all() or (extent[::2] == extent[1::2]).any():
        raise InputError(
            f"The Raster's extent is {_checks.place(extent)}, which is empty or not finite along "
            f"an axis. Give {wanted}, in that order."
        )
    return tuple(extent.tolist())
