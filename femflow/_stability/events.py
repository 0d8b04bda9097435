"""The places on a branch where its stability changes.

An event shows as a change in the number of unstable modes between two stations. The k-th largest
real part is a continuous function along the branch, and the event is at its zero. That is sought on
the cubic arc between the stations, and not by Newton's method, which fails at a branch point. The
arc also bridges the small gap that an irregular mesh leaves in place of such a point.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._compiled import Array
from .._results.state import State
from .curve import Arc, error_of, parameter_size, spectrum_of, station_near, unstable_count
from .failure import NoConvergence
from .spectrum import Spectrum

_BRACKET = 0.125  # the share of an arc, on each side of an event, in which it is sought again
_EXACT = 1e-6  # of an arc's length: a distance from the branch that needs no second search
_SMOOTH = 0.02  # the angle within which the branch must follow an arc, for that second search
_PLACE = 1e-6  # the share of an arc to which a zero is found
_PERFECT = 1e-4  # a smaller imperfection of a branch point is within the arc's own error
_OSCILLATES = 0.01  # a frequency over the change in a rate along the arc, for it to count as one


class Crossing(NamedTuple):
    """An event at a ``point``, where the branch has this ``tangent``.

    ``shapes`` has the modes that cross the imaginary axis there, and ``gained`` is the change in
    the number of unstable ones. Parameters within the ``blur`` cannot be told apart on this mesh.
    ``error`` is the mesh's relative error in the mode. A branch point ``is_avoided`` if the
    equation itself is imperfect there, so that the arc has jumped between two separate branches.
    """

    kind: str
    point: Array
    tangent: Array
    shapes: Array
    gained: int
    frequency: float
    blur: float
    error: float = 0.0
    is_avoided: bool = False

    def joined(self, later: "Crossing") -> "Crossing | None":
        """Give this and a ``later`` crossing as one of a multiple mode, or None if they are two."""
        is_alike = self.kind == later.kind != "fold" and self.gained * later.gained > 0
        if not is_alike or abs(later.point[-1] - self.point[-1]) > self.blur:
            return None
        share = later.gained / (self.gained + later.gained)
        return self._replace(
            point=self.point + share * (later.point - self.point),
            shapes=np.vstack([self.shapes, later.shapes]),
            gained=self.gained + later.gained,
        )


@dataclass(frozen=True, eq=False)
class Event:
    """A ``"fold"``, a ``"branch"`` point or a ``"hopf"`` point, at this ``parameter``.

    ``multiplicity`` is the number of modes that change their stability there, where a complex pair
    counts once. ``frequency`` is the angular frequency of a Hopf point's oscillation, and is 0
    for the other kinds. ``state`` is the steady state.

    >>> def logistic(rate):
    ...     return ff.Diffusion() + ff.Source(lambda rho: rho * (rate - rho))
    >>> patch = ff.shapes.interval(0, np.pi, 30)
    >>> (event,) = ff.branch(patch, logistic, 0, (0.5, 1.5), boundary=ff.Value(0)).events
    >>> event.kind, round(event.parameter, 2), event.multiplicity
    ('branch', 1.0, 1)
    """

    kind: str
    parameter: float
    multiplicity: int
    frequency: float
    state: State = field(repr=False)


class _Search:
    """The spectra along an ``arc``, which has these at its ends."""

    def __init__(self, arc: Arc, first: Spectrum, last: Spectrum, unstable: int) -> None:
        self.arc, self.unstable, self.pole = arc, unstable, first.pole
        self.keeps_all = not (first.left_out or last.left_out)
        self._spectra = {0.0: first, 1.0: last}

    def spectrum(self, share: float) -> Spectrum:
        if share not in self._spectra or len(self._spectra[share].rates) < self.unstable:
            self._spectra[share] = spectrum_of(
                self.arc.model(share), self.unstable, self.pole, self.keeps_all
            )
        return self._spectra[share]

    def zero(self, k: int) -> float | None:
        """Give the share at which the k-th largest real part is zero, if it passes through that."""

        def growth(share: float) -> float:
            return float(self.spectrum(share).rates[k].real)

        ends = np.array([growth(0.0), growth(1.0)])
        small = _PLACE * np.ptp(ends)
        for share in sorted(self._spectra):  # another copy of a multiple rate may have found it
            if abs(growth(share)) <= small:
                return share
        if ends.prod() > 0:
            return None
        share = brentq(lambda s: growth(s) * (abs(growth(s)) > small), 0, 1, xtol=_PLACE)
        return float(share)


def crossings_on(arc: Arc, first: Spectrum, last: Spectrum) -> list[Crossing]:
    """Give the events along an ``arc`` in their order. Its ends have these spectra."""
    if first.left_out != last.left_out:  # the counts can be compared only with all the modes
        first, last = (
            spectrum_of(end.model, len(old.rates), old.pole, keeps_all=True)
            for end, old in ((arc.first, first), (arc.last, last))
        )
    before, after = unstable_count(first), unstable_count(last)
    search = _Search(arc, first, last, max(before, after))
    found: list[tuple[float, Crossing]] = []
    shared = min(len(search.spectrum(end).rates) for end in (0.0, 1.0))  # nodes may have emptied
    for k in range(min(before, after), min(max(before, after), shared)):
        if (share := search.zero(k)) is None:
            continue
        rate = search.spectrum(share).rates[k]
        change = abs(search.spectrum(1.0).rates[k].real - search.spectrum(0.0).rates[k].real)
        oscillates = abs(rate.imag) > _OSCILLATES * change
        if not (oscillates and rate.imag < 0):
            crossing = _crossing(search, k, share, oscillates, after > before)
            is_avoided = _imperfection(search, k, share, change) > max(crossing.error, _PERFECT)
            found.append((share, crossing._replace(is_avoided=is_avoided)))
    if arc.first.tangent[-1] * arc.last.tangent[-1] < 0:
        found = _with_turn(arc, found)
    return [crossing for _, crossing in sorted(found, key=lambda pair: pair[0])]


def _crossing(search: _Search, k: int, share: float, oscillates: bool, gains: bool) -> Crossing:
    """Give the crossing of the k-th rate, which is at about this ``share`` of the search's arc."""
    if (short := _shorter_arc(search.arc, share)) is not None:
        ends = (
            spectrum_of(end.model, k + 1, search.pole, search.keeps_all)
            for end in (short.first, short.last)
        )
        closer = _Search(short, next(ends), next(ends), k + 1)
        if (place := closer.zero(k)) is not None:
            search, share = closer, place
    spectrum, arc = search.spectrum(share), search.arc
    point, shape = arc.point(share), spectrum.shapes[k]
    model = arc.first.model
    error, space = error_of(model, shape), model.family.network.space
    # An irregular mesh splits a multiple mode by less than its error. An interval has none.
    splitting = 0.0 if space.point_dim == 1 and not space.joined else error
    return Crossing(
        "hopf" if oscillates else "branch",
        point,
        arc.at(share, 1),
        (shape if oscillates else shape.real if spectrum.rates[k].imag >= 0 else shape.imag)[None],
        1 if gains else -1,
        abs(float(spectrum.rates[k].imag)) * oscillates,
        max(splitting, _PLACE) * parameter_size(model),
        error,
    )


def _imperfection(search: _Search, k: int, share: float, change: float) -> float:
    """Give ε in the normal form ȧ = ε + (p / p₀ − 1) a + … of the k-th mode's amplitude a.

    Its rate is zero at this ``share`` of the search's arc, and has this ``change`` along the arc.
    """
    arc = search.arc
    linear = (model := arc.model(share)).linearisation
    shape = search.spectrum(share).shapes[k] / linear.sizes
    drift = abs(shape @ (linear.residual / linear.sizes)) / (linear.weights @ np.abs(shape) ** 2)
    slope = change / abs(arc.last.parameter - arc.first.parameter)
    return float(drift * np.abs(shape).max() / (slope * parameter_size(model)))


def _shorter_arc(arc: Arc, share: float) -> Arc | None:
    """Give the arc between two new stations on either side of a ``share`` of this one.

    Give None if this arc is already exact, or if the branch strays from it. It does so where the
    mesh has made a branch point imperfect, and the longer arc is then the better one.
    """
    model, metric, stations = arc.first.model, arc.metric, []
    with suppress(NoConvergence):
        for place in (max(share - _BRACKET, 0.0), min(share + _BRACKET, 1.0)):
            start, slope = arc.point(place), arc.at(place, 1)
            station = station_near(model.family, model.conserved, start, metric.weights * slope)
            if metric.angle(station.tangent, slope) > _SMOOTH:
                return None
            stations.append((station, metric.length(station.point - start)))
        if max(distance for _, distance in stations) > _EXACT * arc.length:
            return Arc(stations[0][0], stations[1][0], metric)
    return None


def _with_turn(arc: Arc, found: list[tuple[float, Crossing]]) -> list[tuple[float, Crossing]]:
    """Give the crossings that were ``found``, with the place at which the parameter turns back.

    That is a fold if a real rate crosses zero there. Otherwise the rate only touches zero, and
    this branch is passing through the pitchfork at which it meets another.
    """
    turn = _turn(arc)
    real = [pair for pair in found if pair[1].kind == "branch" and abs(pair[0] - turn) < 0.25]
    if real:
        share, fold = min(real, key=lambda pair: abs(pair[0] - turn))
        others = [pair for pair in found if pair[1] is not fold]
        return [*others, (share, fold._replace(kind="fold"))]
    point, tangent = arc.point(turn), arc.at(turn, 1)
    if (short := _shorter_arc(arc, turn)) and short.first.tangent[-1] * short.last.tangent[-1] < 0:
        point = short.point(_turn(short))
    return [*found, (turn, Crossing("branch", point, tangent, tangent[None, :-1], 0, 0.0, 0.0))]


def _turn(arc: Arc) -> float:
    """Give the share of an ``arc`` at which its parameter has an extremum."""
    return float(brentq(lambda share: arc.at(share, 1)[-1], 0, 1))
