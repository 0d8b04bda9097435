"""A rough look at the rates round a pole, by a few steps of Arnoldi's method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig

from .._compiled import Array

_STEPS = 20
_EXHAUSTED = 1e-11  # a new direction that is this short, beside its product, is rounding
_RANGE = 1e9  # a rate that is this many times as far as the nearest is lost in its rounding
_SHARP = 1e-2  # a Ritz value whose doubt is this share of its distance stands for one rate alone


class Sighting(NamedTuple):
    """Estimates of some ``rates``, in the order of their distances from a ``pole``.

    Each may be out by about its entry in ``doubts``. Where the spectrum is dense, one estimate
    stands for many rates. If the sighting ``is_complete``, there are no others within sight.
    """

    pole: complex
    rates: Array
    doubts: Array
    is_complete: bool

    @property
    def distances(self) -> Array:
        return np.abs(self.rates - self.pole)

    @property
    def resolved(self) -> int:
        """The number of leading estimates that are sharp, with the first that is not."""
        is_blurred = self.doubts > _SHARP * self.distances
        return int(is_blurred.argmax()) + 1 if is_blurred.any() else len(self.rates)

    def reach(self, count: int) -> float:
        """Give the radius within which there is no rate but for the first ``count`` estimates."""
        if count >= len(self.rates):
            return float(
                _RANGE / 10 * self.distances[0] if self.is_complete else self.distances[-1]
            )
        return float(max(self.distances[count] - self.doubts[count], self.distances[count] / 2))

    def spread(self, place: int) -> float:
        """Give the distance from the estimate at this ``place`` to the fourth nearest of the rest.

        From a real pole, only the upper one of each complex pair counts.
        """
        rates = self.rates if self.pole.imag else self.rates[self.rates.imag >= 0]
        rate = self.rates[place]
        gaps = np.sort(
            np.abs(rates - (rate if self.pole.imag else rate.real + 1j * abs(rate.imag)))
        )
        return float(gaps[min(4, len(gaps) - 1)])

    def may_pass(self, cutoff: float) -> Array:
        """Mark the estimates that may stand for a rate whose real part is above the ``cutoff``."""
        return self.rates.real + 2 * self.doubts > cutoff + 1e-7 * self.distances


def sighted(operator: Callable[[Array], Array], pole: complex, start: Array) -> Sighting:
    """Look round a ``pole`` σ, where the ``operator`` has the eigenvalue 1 / (σ − λ) for a rate λ.

    ``start`` is a random vector.
    """
    first = operator(start)
    basis = np.empty((_STEPS + 1, len(first)), first.dtype)
    hessenberg = np.zeros((_STEPS + 1, _STEPS), first.dtype)
    basis[0] = first / np.linalg.norm(first)
    for steps in range(1, _STEPS + 1):
        vector, known = operator(basis[steps - 1]), basis[:steps]
        whole = np.linalg.norm(vector)
        for _ in range(2):
            shares = (known @ vector.conj()).conj()
            vector -= shares @ known
            hessenberg[:steps, steps - 1] += shares
            if (length := np.linalg.norm(vector)) > 0.1 * whole:
                break
        hessenberg[steps, steps - 1] = length
        if is_complete := bool(length <= _EXHAUSTED * whole):
            break
        basis[steps] = vector / length
    values, vectors = eig(hessenberg[:steps, :steps])
    sizes = np.abs(values)
    order = np.argsort(-sizes, kind="stable")[: (sizes > sizes.max() / _RANGE).sum()]
    doubts = length * np.abs(vectors[-1, order]) / sizes[order] ** 2
    return Sighting(pole, pole - 1 / values[order], doubts, is_complete)
