"""Points of a branch with their rates, the length along it, and the arcs between its points."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from .._compiled import Array
from .conserved import Conserved
from .family import Family
from .levels import felt_shares
from .newton import BRIEF, LinearModel, Root, Treatment, find_root
from .spectrum import Spectrum, rightmost
from .steady import pencil_of, without_traces
from .symmetry import mode_error, roughness

_STEPS = 25  # the fewest steps across the parameter's range
_CHANGE = 0.25  # the most by which one step changes a density, over its root mean square
_FADED = 0.1  # a species counts as having at least this share of its largest size so far
_NEUTRAL = 1e-8  # a real part that is this share of the leading rates' size counts as zero
_SPARE = 2  # the stable modes that are followed, beside all the unstable ones


class Metric:
    """The inner product in which the longest step from a ``point`` has the length 1.

    Each species is measured against the felt share of its own size, or of a part of the ``largest``
    that it has had. A parameter that keeps its sign is measured against itself too, so that a range
    of several decades has steps in each.
    """

    def __init__(self, family: Family, point: Array, largest: Array) -> None:
        shares = family.network.weight / family.network.weight.sum()
        sizes = np.sqrt(family.by_species(point[:-1]) ** 2 @ shares)
        self.largest = np.maximum(largest, sizes)
        sizes = np.maximum(sizes, _FADED * np.where(self.largest, self.largest, family.far_scales))
        sizes *= felt_shares(family, point)
        first, last = family.ends
        span = abs(last - first)
        if first * last > 0:
            span = min(span, 2 * abs(point[-1] * np.log(last / first)))
        self.weights = np.append(np.outer((_CHANGE * sizes) ** -2, shares), (_STEPS / span) ** 2)

    def dot(self, first: Array, second: Array) -> float:
        return float(first @ (self.weights * second))

    def length(self, change: Array) -> float:
        return float(np.sqrt(self.dot(change, change)))

    def unit(self, change: Array) -> Array:
        return change / self.length(change)

    def angle(self, first: Array, second: Array) -> float:
        return float(np.arccos(np.clip(self.dot(self.unit(first), self.unit(second)), -1, 1)))


class Station(NamedTuple):
    """A steady point of a branch, with the branch's ``tangent`` and the linear ``model`` there."""

    root: Root
    tangent: Array
    model: LinearModel

    @property
    def point(self) -> Array:
        return self.root.point

    @property
    def parameter(self) -> float:
        return float(self.point[-1])


def station_at(family: Family, conserved: Conserved, root: Root, normal: Array) -> Station:
    """Give the station at a ``root``. Its tangent has a positive product with the ``normal``."""
    root = root._replace(point=without_traces(family, root.point))
    model = LinearModel(family, conserved, root.point, normal, root.treatment)
    return Station(root, model.tangent(), model)


def station_near(family: Family, conserved: Conserved, start: Array, normal: Array) -> Station:
    """Give the station in the plane through a ``start``, across the ``normal``."""
    return station_at(family, conserved, find_root(family, conserved, start, normal, BRIEF), normal)


def unstable_count(spectrum: Spectrum) -> int:
    """Count the rates whose real parts are positive beyond rounding."""
    return int((spectrum.rates.real > _NEUTRAL * np.abs(spectrum.rates).max(initial=0)).sum())


def spectrum_of(
    model: LinearModel, unstable: int, pole: float | None, keeps_all: bool = False
) -> Spectrum:
    """Give all the unstable modes at a ``model``'s point, and a few stable ones.

    There are at least as many as ``unstable``. Those that only move a pattern along a symmetry are
    left out, as the mesh's error decides their sign, unless it ``keeps_all``. ``pole`` is as in
    ``rightmost``.
    """
    linear, patterns = model.linearisation, model.patterns
    pencil = pencil_of(model.family, model.conserved, linear)
    if pencil.dimension < 1:  # sinks have emptied every node
        return Spectrum(np.empty(0, complex), np.empty((0, linear.y.size)), 0.0)
    shares = linear.weights / linear.problem.volume
    patterns = patterns[:0] if keeps_all else patterns
    error = roughness(
        model.family.network, linear.rates.rho / model.family.by_species(linear.sizes)
    )
    slowest = error**2 * linear.cell_rate  # the mesh's error in a rate of such a pattern
    count = unstable + _SPARE + len(patterns)
    while True:
        found = rightmost(pencil, count, pole)
        shapes = found.shapes / linear.sizes
        overlaps = (np.abs((shapes * shares) @ patterns.T) ** 2).sum(axis=1)
        overlaps /= np.abs(shapes) ** 2 @ shares
        overlaps *= np.abs(found.rates) < slowest
        moving = np.argsort(-overlaps)[: len(patterns)]
        kept = np.setdiff1d(np.arange(len(shapes)), moving[overlaps[moving] > 0.3])
        spectrum = Spectrum(
            found.rates[kept], found.shapes[kept], found.pole, len(shapes) - len(kept)
        )
        if unstable_count(spectrum) < len(kept) or count >= pencil.dimension:
            return spectrum
        count *= 2


def error_of(model: LinearModel, shape: Array) -> float:
    """Give about the relative error that the mesh makes in a mode of this ``shape``."""
    family = model.family
    return mode_error(family.network, family.by_species(shape / model.linearisation.sizes))


def parameter_size(model: LinearModel) -> float:
    """Give the size of a ``model``'s parameter. It is not zero, even in a range that has zero."""
    first, last = model.family.ends
    return float(max(abs(model.point[-1]), 0.0 if first * last > 0 else 0.1 * abs(last - first)))


class Arc:
    """The cubic through two stations and their tangents, as a share s goes from 0 to 1."""

    def __init__(self, first: Station, last: Station, metric: Metric) -> None:
        self.first, self.last, self.metric = first, last, metric
        self.length = metric.length(last.point - first.point)
        slopes = [self.length * metric.unit(end.tangent) for end in (first, last)]
        self.at = CubicHermiteSpline([0, 1], [first.point, last.point], slopes)

    def point(self, share: float) -> Array:
        """Give the point at a ``share`` of the way, with no negative density."""
        point = self.at(share)
        return np.append(np.maximum(point[:-1], 0), point[-1])

    def model(self, share: float) -> LinearModel:
        """Give the linear model at the arc's own point, which is only nearly steady."""
        known = self.first.model
        return LinearModel(known.family, known.conserved, self.point(share), None, Treatment.PLAIN)
