"""The pixels and the extent of an ``xarray.DataArray``. xarray itself is never imported."""

import sys
from typing import Any

import numpy as np

from .._compiled import Array
from .._errors import InputError

_AXES = (
    ("x", "lon", "longitude", "easting", "east", "r"),
    ("y", "lat", "latitude", "northing", "north"),
    ("z", "depth", "height", "elevation", "level"),
)
_UNEVEN = 1e-3  # the share of a pixel by which a coordinate may be off its even place


def is_data_array(given: Any) -> bool:
    """Say whether this is a DataArray. If xarray has not been imported, nothing can be one."""
    return isinstance(given, getattr(sys.modules.get("xarray"), "DataArray", ()))


def unpacked(array: Any) -> tuple[Array, list[float], str]:
    """Give the values, the extent and the origin that state the same raster as a DataArray.

    Its coordinates are the pixels' centres. Dimensions of length 1, such as a file's only band,
    are dropped. The others are ordered by their names, or failing that are taken as (z, y, x).
    """
    array = array.squeeze()
    if array.ndim not in (1, 2, 3):
        raise InputError(
            f"The DataArray has the dimensions {array.dims}. Choose 1, 2 or 3 with .isel or .sel."
        )
    names = _in_order_of_axes(list(array.dims))
    ends = [_ends(array, name) for name in names]
    values = np.asarray(array.transpose(*names[::-1]))
    falling = [axis for axis, (first, last) in enumerate(ends) if first > last]
    values = np.flip(values, tuple(values.ndim - 1 - axis for axis in falling if axis != 1))
    return (
        values,
        [end for pair in ends for end in sorted(pair)],
        "upper" if 1 in falling else "lower",
    )


def _in_order_of_axes(names: list[Any]) -> list[Any]:
    """Give the dimensions in the order of x[0], x[1] and x[2]."""
    axes = {
        name: axis
        for name in names
        for axis, known in enumerate(_AXES)
        if str(name).lower() in known
    }
    free = (axis for axis in range(3) if axis not in axes.values())
    axes |= {name: next(free) for name in reversed(names) if name not in axes}
    return sorted(names, key=axes.__getitem__)


def _ends(array: Any, name: Any) -> tuple[float, float]:
    """Give the outer edges of the first and the last pixel along one dimension."""
    if name not in array.coords or array[name].dtype.kind not in "iuf":
        raise InputError(
            f"The DataArray has no numbers as coordinates along {name!r}. Give it the pixels' "
            "centres with .assign_coords, or choose one slice with .isel, or give an extent."
        )
    stated = np.asarray(array[name])
    centres = stated.astype(float)
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    rounding = 2 * float(np.spacing(np.abs(stated).max()))
    if not (step and np.abs(centres - even).max() <= _UNEVEN * abs(step) + rounding):
        steps = np.diff(centres)
        raise InputError(
            f"The DataArray's coordinate {name!r} has steps from {steps.min():g} to "
            f"{steps.max():g}, but pixels are all of one size. Make it even, with .interp."
        )
    return float(centres[0] - step / 2), float(centres[-1] + step / 2)
