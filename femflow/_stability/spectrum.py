"""The rates of largest real part: the rightmost eigenvalues λ of F′ v = λ M v.

ARPACK finds the rates that are nearest to a pole σ, from the operator (σ M − F′)⁻¹ M. Those need
not be the rightmost. A hot spot may grow a million times as fast as the slow modes decay, and an
oscillation lies far up the imaginary axis. So the search has two parts.

- *Clearing* a pole takes all the rates near it that could be wanted, and records the disc that is
  then known to hold no more. The modes that are found are deflated, and the pole is looked at again
  from a new random vector. That shows the further copies of a multiple rate.
- The *survey* looks from real poles in a geometric series, up to the highest rate of the mesh. Each
  shows the outliers among the rates of its own magnitude. Wherever one may lie to the right of the
  last wanted rate, and is in no cleared disc, another pole is cleared.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .._compiled import Array
from .arnoldi import Sighting, sighted
from .failure import NoConvergence
from .resolvent import Pencil, Resolvent

_BAND = 7.0  # a pole of the survey sees the rates that are up to this factor above or below it
_TOLERANCE = 1e-10  # ARPACK's
_DENSE = 64  # up to this many modes, all the rates are found from a dense matrix
_MOST_DENSE = 2500  # the most modes for which that is done if the search fails
_MOST_POLES = 400
_DEEPEST = 10  # the most poles that may wait for others
_NEAR = 1e-4  # a pole is too near to a rate at this share of its distance from the next few
_FAR = 4.0  # a pole is too far from a cluster of rates at this multiple of the cluster's width
_VERIFIED = 1e-5  # the largest error that a mode's residual may show, over the rates' size
_MOST_AT_ONCE = 40  # the most rates that ARPACK is asked for


class Spectrum(NamedTuple):
    """Complex ``rates`` in the order of falling real part, and their ``shapes`` as rows.

    ``pole`` is a good first pole for a state that is like this one. ``left_out`` is the number of
    modes that a branch has dropped, as they only move a pattern along a symmetry.
    """

    rates: Array
    shapes: Array
    pole: float
    left_out: int = 0


def rightmost(pencil: Pencil, count: int, pole: float | None = None, seed: int = 0) -> Spectrum:
    """Give the ``count`` rates of largest real part, or all of them if there are fewer.

    The search starts at a real ``pole``, which by default is zero, from vectors with this ``seed``.
    """
    search = _Search(pencil, min(count, pencil.dimension), seed)
    pole = pole or pencil.least_shift
    if pencil.dimension <= max(_DENSE, 4 * count):
        return search.by_dense_matrix(pole)
    try:
        return search.by_poles(pole)
    except NoConvergence:
        if pencil.dimension > _MOST_DENSE:
            raise
        return _Search(pencil, count, seed).by_dense_matrix(pole)


class _Search:
    """The search for ``count`` rates of a ``pencil``. Vectors are times the norms' factors."""

    def __init__(self, pencil: Pencil, count: int, seed: int) -> None:
        self.pencil, self.count = pencil, count
        self.norms = pencil.linearisation.norms
        self.random = np.random.default_rng(seed)
        self.basis = np.empty((0, len(self.norms)))  # orthonormal rows that span the found modes
        self.rates = np.empty(0, complex)
        self.discs: list[tuple[complex, float]] = []
        self._resolvents: dict[complex, Resolvent] = {}
        self._harvested: set[complex] = set()

    @property
    def cutoff(self) -> float:
        """The real part of the last wanted rate among those that have been found."""
        if len(self.rates) < self.count:
            return -np.inf
        return float(np.sort(self.rates.real)[-self.count])

    def _operator(self, pole: complex, is_deflated: bool = True) -> Callable[[Array], Array]:
        """Give (σ M − F′)⁻¹ M, with the modes that have been found taken out of its results."""
        if pole not in self._resolvents:
            kept = [old for old in self._resolvents if old in self._harvested][-1:]
            self._resolvents = {old: self._resolvents[old] for old in kept}
            self._resolvents[pole] = Resolvent(self.pencil, pole if pole.imag else pole.real)
        resolvent, mass, norms = self._resolvents[pole], self.pencil.linearisation.mass, self.norms
        basis = self.basis if is_deflated else self.basis[:0]

        def apply(vector: Array) -> Array:
            result = norms * resolvent.solve(mass @ (vector.ravel() / norms))
            return result - (basis @ result) @ basis if len(basis) else result

        return apply

    def _start(self) -> Array:
        vector = self.random.normal(size=len(self.norms)) * ~self.pencil.is_held
        return vector - (self.basis @ vector) @ self.basis

    def _look(self, pole: complex) -> Sighting:
        return sighted(self._operator(pole), pole, self._start())

    def by_dense_matrix(self, pole: float) -> Spectrum:
        """Find all the rates, from the operator's matrix at a pole that is close to none."""
        free = np.eye(len(self.norms))[~self.pencil.is_held]
        for _ in range(2):
            rates, vectors = self._within(free, pole)
            distances = np.sort(np.abs(rates - pole))
            typical = float(distances[min(self.count + 2, len(distances) - 1)])
            if distances[0] > 1e-4 * typical:
                break
            pole += typical / np.pi
        return self._leading(rates, vectors, pole)

    def _within(self, basis: Array, pole: complex) -> tuple[Array, Array]:
        """Give the rates and the modes in the invariant space that the rows of a ``basis`` span.

        Changes of the conserved sums have no rate, and nor have modes that are too fast to tell
        from those.
        """
        operator = self._operator(pole, is_deflated=False)
        values, vectors = eig(basis @ np.array([operator(row) for row in basis]).T)
        sizes = np.abs(values)
        kept = np.argsort(-sizes)[: self.pencil.dimension]
        kept = kept[(sizes[kept] > 1e-12 * sizes.max()) | (np.arange(len(kept)) < self.count)]
        return pole - 1 / values[kept], vectors[:, kept].T @ basis

    def _leading(self, rates: Array, vectors: Array, pole: float) -> Spectrum:
        """Give the wanted ones of these modes. Of a complex pair, the upper rate comes first."""
        # Rounding can turn a double rate into a complex pair.
        is_real = np.abs(rates.imag) <= 1e-8 * np.abs(rates - pole)
        shapes = vectors / self.norms
        shapes[is_real] = np.where(rates.imag[:, None] < 0, shapes.imag, shapes.real)[is_real]
        rates = np.where(is_real, rates.real, rates).astype(complex)
        order = np.lexsort((-rates.imag, -rates.real))[: self.count]
        return Spectrum(rates[order], shapes[order], pole)

    def by_poles(self, pole: float) -> Spectrum:
        """Clear the first ``pole``, and then each that the survey calls for."""
        home = self._clear(pole)
        known = max(radius - abs(centre) for centre, radius in self.discs)
        pole = _BAND * max(known, 0.1 * abs(home), self.pencil.least_shift)
        suspects: list[tuple[complex, float]] = []
        least = 0.0
        while pole / _BAND < 2 * self.pencil.linearisation.highest_rate:
            seen = self._look(pole)
            sizes = np.abs(seen.rates)
            is_in_band = (sizes >= least) & (sizes < 1.5 * _BAND * pole) & (seen.rates.imag >= 0)
            suspects += zip(seen.rates[is_in_band], 2 * seen.doubts[is_in_band])
            least, pole = 0.7 * _BAND * pole, _BAND**2 * pole
        for rate, doubt in sorted(suspects, key=lambda suspect: -suspect[0].real):
            while (place := self._uncovered(rate, doubt)) is not None:
                if len(self.discs) > _MOST_POLES:
                    raise NoConvergence("too many rates lie near the imaginary axis")
                self._clear(place)
        first = abs(home) if home.imag else home.real
        if self._harvested != {home} or home.imag:  # a real pole, well clear of all the rates
            home = np.pi * max(float(np.abs(self.rates).max()), abs(home))
        spectrum = self._leading(*self._within(self.basis, home), first)
        self._verify(spectrum, home)
        return spectrum

    def _verify(self, spectrum: Spectrum, pole: complex) -> None:
        """Refuse modes that do not solve their equation, as errors of deflation would leave."""
        operator = self._operator(pole, is_deflated=False)
        size = max(float(np.abs(spectrum.rates).max()), abs(pole))
        for rate, shape in zip(spectrum.rates, spectrum.shapes * self.norms):
            image = operator(shape.real) + (1j * operator(shape.imag) if rate.imag else 0)
            error = abs(pole - rate) * np.linalg.norm((pole - rate) * image - shape)
            if not error <= _VERIFIED * size * np.linalg.norm(shape):
                raise NoConvergence("the modes that ARPACK gave were inaccurate")

    def _uncovered(self, rate: complex, doubt: float) -> complex | None:
        """Give a pole near a suspected ``rate`` that is in no cleared disc, if one is needed.

        The discs must hold the rightmost place at which the rate may be. If it is complex, they
        must also hold the upright line through it, as far as its ``doubt`` reaches. An estimate far
        from the real axis is always examined, as it may stand for the middle of a row of rates.
        """
        if rate.real + max(doubt, rate.imag / 2) <= self.cutoff + 1e-7 * abs(rate):
            return None
        place = complex(max(rate.real + doubt, self.cutoff) + 1e-6 * abs(rate), rate.imag)
        if not self._is_covered(place):
            return place if rate.imag else place.real
        if not rate.imag:
            return None
        x, height = max(rate.real, self.cutoff), max(rate.imag - doubt, 0.0)
        chords = [
            (centre.imag, np.sqrt(radius**2 - (x - centre.real) ** 2))
            for centre, radius in self.discs
            if radius > abs(x - centre.real)
        ]
        for middle, half in sorted(chords, key=lambda chord: chord[0] - chord[1]):
            if middle - half <= height:
                height = max(height, middle + half)
        return complex(x, height) if height < rate.imag + doubt else None

    def _clear(self, pole: complex, depth: int = 0) -> complex:
        """Take the wanted rates near a ``pole``. Give the pole, which may have been moved.

        ``depth`` is the number of poles that are waiting for this one to be cleared.
        """
        for _ in range(_MOST_POLES):
            seen = self._look(pole)
            if (further := self._further_off(seen)) is not None:
                pole = further
                continue
            is_wanted = seen.may_pass(self.cutoff)[: seen.resolved]
            if not is_wanted.any():
                self.discs.append((pole, seen.reach(seen.resolved - (not seen.is_complete))))
                return pole
            first = int(is_wanted.argmax())
            if depth < _DEEPEST and (beyond := self._beyond(seen, first, depth)) is not None:
                self._clear(beyond, depth + 1)
                continue
            rate, doubt = complex(seen.rates[first]), float(seen.doubts[first])
            offset = max(seen.spread(first), 2 * doubt)
            if not offset or seen.distances[first] <= _FAR * offset:
                missing = self.count - int((self.rates.real > rate.real).sum())
                if self._harvest(pole, min(first + max(missing, 1) + 2, _MOST_AT_ONCE)):
                    continue
                offset = min(doubt, seen.distances[first] / _FAR)
            # ARPACK converges slowly if the pole is far from a cluster of rates.
            self.discs.append((pole, seen.reach(first)))
            height = abs(rate.imag)
            pole = complex(rate.real + offset, height) if height > offset else rate.real + offset
        raise NoConvergence("ARPACK did not converge")

    def _beyond(self, seen: Sighting, first: int, depth: int) -> complex | None:
        """Give a pole past the rightmost estimate, if several lie to the right of the ``first``.

        Clearing that one before raises the cutoff, and spares taking a long row of rates from its
        wrong end. The strides grow with the ``depth``, so that they soon pass the row's right end.
        """
        is_further = (seen.rates.real > seen.rates[first].real) & (seen.doubts < seen.distances / 4)
        is_further &= seen.may_pass(self.cutoff)
        if is_further.sum() < 4:
            return None
        last = int(np.where(is_further, seen.rates.real, -np.inf).argmax())
        rate = seen.rates[last]
        real = rate.real + max(2 * seen.doubts[last], seen.distances[last] * 8.0**depth)
        place = complex(real, abs(rate.imag)) if rate.imag else real
        return None if self._is_covered(place) else place

    def _is_covered(self, place: complex) -> bool:
        return any(abs(place - centre) <= radius for centre, radius in self.discs)

    def _further_off(self, seen: Sighting) -> complex | None:
        """Give another pole if one rate is so near that the others are lost in its rounding.

        That rate may be one that has been deflated.
        """
        nearest = np.abs(np.append(self.rates, seen.rates[0]) - seen.pole).min()
        others = seen.distances[min(4, len(seen.rates) - 1)]
        if nearest < _NEAR * others:
            return seen.pole + 0.03 * others
        size = max(abs(seen.pole), self.pencil.linearisation.domain_rate)
        is_dazzled = len(seen.rates) < 5 and nearest < _NEAR**2 * size
        return seen.pole + _NEAR * size if is_dazzled else None

    def _harvest(self, pole: complex, count: int) -> bool:
        """Find and deflate up to ``count`` rates nearest to a ``pole``. Say if any was found."""
        size = len(self.norms)
        if len(self.basis) > min(10 * self.count + 200, self.pencil.dimension - 2 * count - 20):
            raise NoConvergence("too many rates have nearly the same real part")
        operator = self._operator(pole)
        start = operator(self._start())
        # ARPACK's tolerance is relative only for eigenvalues that are not tiny.
        unit = np.linalg.norm(start) / np.linalg.norm(operator(start))
        scaled = LinearOperator((size, size), lambda v: unit * operator(v), dtype=start.dtype)
        try:
            vectors = eigs(
                scaled, count, v0=start, ncv=max(3 * count, 20), tol=_TOLERANCE, maxiter=30
            )[1].T
        except ArpackError as error:
            vectors = getattr(error, "eigenvectors", np.empty((size, 0))).T
        parts = np.vstack([vectors.real, vectors.imag[vectors.imag.any(axis=1)]])
        if not len(parts):
            return False
        parts -= (parts @ self.basis.T) @ self.basis
        new, lengths, _ = np.linalg.svd(parts.T, full_matrices=False)
        new = np.ascontiguousarray(new.T[lengths > 1e-6 * lengths[0]])
        self.rates = np.append(self.rates, self._within(new, pole)[0])
        self.basis = np.vstack([self.basis, new])
        self._harvested.add(pole)
        return True
