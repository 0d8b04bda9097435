"""Pseudo-arclength continuation (Keller, 1977), with the stability of each state.

A step goes along the tangent, and Newton's method brings it back to the branch within the plane
across that tangent. So the parameter may turn back, as it does at a fold. The step's length follows
the angle between successive tangents.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .conserved import Conserved
from .curve import (
    Arc,
    Metric,
    Station,
    error_of,
    parameter_size,
    spectrum_of,
    station_at,
    station_near,
    unstable_count,
)
from .events import Crossing, crossings_on
from .failure import NoConvergence
from .family import Family
from .newton import BRIEF, NOISE, find_root
from .spectrum import Spectrum
from .steady import check_balance

_ANGLE = 0.15  # between successive tangents: steps aim at this, and are rejected at 2.5 times it
_STRAY = 0.25  # the furthest that Newton's method may move a point, over the step's length
_KINK = 1e-3  # a step this short may turn by any angle, as one does when a node runs dry
_WINDOW = 0.1  # the shortest step in which two events that undo each other are looked for
_SHORTEST = 1e-7
_MOST_STEPS = 5000
_GROWTH = 1000.0  # the branch ends once its peak has grown by this factor
_POWER = 3.0  # growth up to this power of the parameter does not count towards that
_EMPTY = 0.01  # of the scale: a first peak below this is taken as that much, to judge growth by
_AT_END = 1e-6  # a parameter that only tends to an end has reached it within this share


class Step(NamedTuple):
    """A new ``station``, with its number of ``unstable`` modes and the ``crossings`` before it."""

    station: Station
    unstable: int
    crossings: list[Crossing]


def along_parameter(family: Family, sign: float) -> Array:
    """Give the change of a point in which only the parameter rises, by this ``sign``."""
    return np.append(np.zeros(family.guess.size), np.sign(sign))


class Continuation:
    """The walk along a branch from a ``station``, with a first step of this ``length``.

    If the branch has come out of a branch point, that is its ``origin``.
    """

    def __init__(self, station: Station, length: float, origin: Array | None = None) -> None:
        self.family: Family = station.model.family
        self.conserved: Conserved = station.model.conserved
        self.station, self.length, self.origin = station, length, origin
        self.metric = Metric(self.family, station.point, np.zeros(len(self.family.scales)))
        self.spectrum = spectrum_of(station.model, 0, None)
        self._to_crossing = np.inf  # the length at which the next real rate is foreseen to cross
        self._to_any_crossing = np.inf  # the same for any rate, real or complex
        self._is_in_gap = self._has_leapt = False
        self._paced = 1.0  # the peak's growth in pace with the parameter, less whole decades
        peak = self._peak(station.point if origin is None else origin)
        self._highest = _GROWTH * max(peak, _EMPTY * self.family.far_scales.max())

    def _peak(self, point: Array) -> float:
        return float(self.family.by_species(point[:-1]).sum(axis=0).max())

    def steps(self) -> Iterator[Step]:
        """Yield the first station, and then each new one until the branch ends."""
        yield Step(self.station, unstable_count(self.spectrum), [])
        for count in range(_MOST_STEPS):
            longest = self.length
            station, extinction = self._advanced()
            check_balance(station.model.linearisation.problem, self.conserved, station.point[:-1])
            arc = Arc(self.station, station, self.metric)
            spectrum = spectrum_of(station.model, unstable_count(self.spectrum), self.spectrum.pole)
            crossings = [extinction] if extinction else crossings_on(arc, self.spectrum, spectrum)
            has_jumped = any(part.kind == "branch" and part.is_avoided for part in crossings)
            if has_jumped and arc.length > 10 * _KINK:
                self.length = arc.length / 4
                continue
            # A rate that was to cross and has not done so may have crossed and come back.
            if not crossings and arc.length > max(1.5 * self._to_any_crossing, _WINDOW):
                self.length = min(arc.length, longest) / 2
                continue
            yield Step(station, unstable_count(spectrum), crossings)
            self._discount_growth(arc)
            self._foresee(arc, spectrum)
            self.station, self.spectrum = station, spectrum
            self.metric = Metric(self.family, station.point, self.metric.largest)
            if self._has_ended() or (count > 4 and self._returns_on(arc)):
                return
        raise NoConvergence(f"it has not left its range in {_MOST_STEPS} steps")

    def _discount_growth(self, arc: Arc) -> None:
        """Note if the peak only keeps pace with the parameter on an ``arc``.

        Such growth is bounded within the range, unless the parameter is on its way to zero. So
        whole decades of it do not count towards the growth that ends the branch.
        """
        before, after = (self._peak(end.point) for end in (arc.first, arc.last))
        pace = np.log(np.abs(np.divide(arc.last.parameter, arc.first.parameter)))
        pace = abs(pace) if self.family.ends[0] * self.family.ends[1] > 0 else pace
        if before and 0 < np.log(after / before) <= _POWER * pace:
            self._paced *= after / before
        while self._paced >= 10:
            self._paced /= 10
            self._highest = max(self._highest, min(10 * self._highest, _GROWTH * after))

    def _foresee(self, arc: Arc, spectrum: Spectrum) -> None:
        """Extrapolate the real rates along the last ``arc``, which ends with this ``spectrum``.

        Where the state is not uniform, an irregular mesh makes a branch point imperfect: the branch
        bends away on to the other one, and goes on beyond a gap. Note if such a gap may be near.
        """
        count = min(len(self.spectrum.rates), len(spectrum.rates))
        old, new = self.spectrum.rates[:count], spectrum.rates[:count]
        steps = new.real / (old.real - new.real)
        self._to_any_crossing = arc.length * steps[steps > 0].min(initial=np.inf)
        steps = np.append(np.where((new.imag == 0) & (steps > 0), steps, np.inf), np.inf)
        first = int(steps.argmin())
        self._to_crossing, self._is_in_gap = arc.length * steps[first], False
        rho = self.family.by_species(arc.last.point[:-1])
        if steps[first] < np.inf and (np.ptp(rho, axis=1) > 1e-6 * rho.max(axis=1)).any():
            distance = steps[first] * abs(arc.last.parameter - arc.first.parameter)
            model = arc.last.model
            gap = error_of(model, spectrum.shapes[first]) * parameter_size(model)
            self._is_in_gap = distance < gap
        self._has_leapt &= self._is_in_gap

    def _leap(self, tangent: Array) -> Station | None:
        """Give the station as far beyond a gap as this one is before it, if it is in line."""
        to_end = abs((self._end_ahead() - self.station.parameter) / tangent[-1])
        length = min(2 * self._to_crossing, to_end)
        if self._has_leapt or not self._is_in_gap or length <= max(self.length, self._to_crossing):
            return None
        self._has_leapt = True
        with suppress(NoConvergence):
            start = self.station.point + length * tangent
            station = self._corrected(start, tangent, length == to_end)
            if self._accepts(station, tangent, length):
                return station
        return None

    def _has_ended(self) -> bool:
        """Say whether the branch is leaving its range, or has grown too far."""
        end = self._end_ahead()
        first, last = self.family.ends
        size = min(abs(last - first), abs(end) or np.inf)
        parameter = self.station.parameter
        is_leaving = parameter in (first, last) or abs(parameter - end) <= _AT_END * size
        return is_leaving or self._peak(self.station.point) >= self._highest

    def _end_ahead(self) -> float:
        return max(self.family.ends) if self.station.tangent[-1] > 0 else min(self.family.ends)

    def _returns_on(self, arc: Arc) -> bool:
        """Say whether an ``arc`` passes the origin, so that the branch is a closed loop."""
        if self.origin is None:
            return False
        gaps = [arc.metric.length(arc.at(share) - self.origin) for share in np.linspace(0, 1, 21)]
        return min(gaps) < 0.05 * arc.length

    def _advanced(self) -> tuple[Station, Crossing | None]:
        """Give the next station, with the event if a species has died out on the way."""
        cause = "it turns too sharply"
        tangent = self.metric.unit(self.station.tangent)
        if (station := self._leap(tangent)) is not None:
            return station, None
        while self.length > _SHORTEST:
            length = self.length
            # Newton's method is at its worst near a branch point, so a step should straddle one.
            if 0.7 * length < self._to_crossing < 1.4 * length:
                length = self._to_crossing - length / 2
            lasting = self._until_extinct(tangent)
            to_end = abs((self._end_ahead() - self.station.parameter) / tangent[-1])
            try:
                if lasting.min() < min(_KINK, to_end / 2):
                    return self._past_extinction(tangent, lasting)
                if lasting.min() < 0.999 * to_end:
                    length = min(length, 0.9 * lasting.min())
                lands = to_end <= 1.2 * length
                length = to_end if lands else length
                station = self._corrected(self.station.point + length * tangent, tangent, lands)
                if self._accepts(station, tangent, length):
                    return station, None
            except NoConvergence as failure:
                cause = str(failure)
            self.length = min(self.length, length) / 2
        raise NoConvergence(cause)

    def _corrected(self, start: Array, tangent: Array, lands: bool) -> Station:
        """Give the station near a ``start``. If the step ``lands``, it is at the range's end."""
        family, normal = self.family, self.metric.weights * tangent
        if not lands:
            return station_near(family, self.conserved, start, normal)
        start[-1] = self._end_ahead()
        root = find_root(family, self.conserved, start, None, BRIEF)
        return station_at(family, self.conserved, root, normal)

    def _accepts(self, station: Station, tangent: Array, length: float) -> bool:
        """Say whether a step of this ``length`` has kept to the branch. If so, set the next."""
        metric, ends = self.metric, self.family.ends
        stray = metric.length(station.point - self.station.point - length * tangent) / length
        angle = max(metric.angle(tangent, station.tangent), stray)
        is_smooth = angle <= 2.5 * _ANGLE and stray <= _STRAY
        if not min(ends) <= station.parameter <= max(ends) or not np.isfinite(angle):
            return False
        # A shorter step may reach a state that is truly steady, as it does round a slow fold.
        if station.root.error > NOISE >= self.station.root.error and length > 10 * _KINK:
            return False
        if not (is_smooth or (length < _KINK and stray < 10)):
            return False
        factor = np.clip(_ANGLE / max(angle, 1e-9), 0.5, 2) if is_smooth else 2.0
        self.length = min(1.0, factor * self.length if factor > 1 else factor * max(length, _KINK))
        return True

    def _until_extinct(self, tangent: Array) -> Array:
        """Give the length along the ``tangent`` at which each species' mass would be zero."""
        masses, slopes = (
            self.family.by_species(part[:-1]) @ self.family.network.weight
            for part in (self.station.point, tangent)
        )
        return np.where((slopes < 0) & (masses > 0), -masses / slopes, np.inf)

    def _past_extinction(self, tangent: Array, lasting: Array) -> tuple[Station, Crossing]:
        """Step on to the branch without the species that is dying out, and give that event.

        The branch that has been followed goes on into negative densities.
        """
        family, length = self.family, float(lasting.min())
        survives = np.append((lasting > 2 * length).repeat(len(family.network.space)), True)
        point = survives * (self.station.point + length * tangent)
        onward = along_parameter(family, tangent[-1])
        start = point + 0.1 * self.metric.unit(onward)
        start[-1] = np.clip(start[-1], min(family.ends), max(family.ends))
        root = find_root(family, self.conserved, start, None, BRIEF)
        self.length = 0.25
        crossing = Crossing("branch", point, onward, -tangent[None, :-1], 1, 0.0, 0.0)
        return station_at(family, self.conserved, root, onward), crossing
