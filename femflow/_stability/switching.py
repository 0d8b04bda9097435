"""The first step from a branch point on to the branch that crosses there."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations

import numpy as np

from .._compiled import Array
from .conserved import Conserved
from .continuation import along_parameter
from .curve import Metric, Station, station_near
from .events import Crossing
from .failure import NoConvergence
from .family import Family
from .modes import normalised

_LENGTHS = (0.25, 1.0, 0.06, 0.015, 0.004, 0.001)  # of the first step, in the order of trial
_FURTHEST = 2.0  # the greatest distance of the first station from the branch point
_ALIKE = 0.05  # two sides whose parameters differ by less than this share of the step are alike


def first_station(
    family: Family, conserved: Conserved, crossing: Crossing, side: int
) -> tuple[Station, float]:
    """Give the first station of the new branch at a ``crossing``, and its distance from there.

    The branch has two sides. Side 1 is the one on which the parameter goes the further towards the
    second end of its range. If they are alike, it is the one on which the mode's peak is positive.
    """
    metric = Metric(family, crossing.point, np.zeros(len(family.scales)))
    onward = metric.unit(along_parameter(family, family.ends[1] - family.ends[0]))
    for length in _LENGTHS:
        for direction in _directions(crossing, metric, onward):
            tried = (
                _station(family, conserved, crossing, metric, sign * length * direction)
                for sign in (1, -1)
            )
            sides = [station for station in tried if station is not None]
            if len(sides) == 2 and metric.dot(onward, sides[1].point - sides[0].point) > (
                _ALIKE * length
            ):
                sides.reverse()
            if len(sides) >= (1 if side > 0 else 2):
                station = sides[side < 0]
                return station, min(1.0, metric.length(station.point - crossing.point))
    raise NoConvergence(
        "Newton's method found no state there within the parameter's range that has no negative "
        "density"
    )


def _directions(crossing: Crossing, metric: Metric, onward: Array) -> Iterator[Array]:
    """Yield the directions in which the new branch may leave, each across the old one.

    A multiple mode has branches only in some of its combinations, such as a square's stripes and
    its checks. Newton's method turns to the nearest of those, if it starts near enough.
    """
    modes = [metric.unit(np.append(normalised(shape, 0), 0.0)) for shape in crossing.shapes]
    mixed = [a + share * b for a, b in combinations(modes, 2) for share in (0.5, -0.5, 1, -1)]
    tangent = metric.unit(crossing.tangent)
    for mode in [*modes, *mixed] if crossing.gained else [onward]:
        yield metric.unit(mode - metric.dot(mode, tangent) * tangent)


def _station(
    family: Family, conserved: Conserved, crossing: Crossing, metric: Metric, step: Array
) -> Station | None:
    """Give the station in the plane across a ``step`` from the crossing, if one is near."""
    start = crossing.point + step
    if metric.length(np.append(np.minimum(start[:-1], 0), 0.0)) > 0.1 * metric.length(step):
        return None
    with suppress(NoConvergence):
        station = station_near(family, conserved, start, metric.weights * step)
        move = station.point - crossing.point
        is_in_range = min(family.ends) < station.parameter < max(family.ends)
        has_left = metric.dot(move, step) > 0.5 * metric.dot(step, step)
        if is_in_range and has_left and metric.length(move) <= _FURTHEST:
            return station
    return None
