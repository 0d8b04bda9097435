"""The share of a density that its equation feels, where the rest is only a level.

A temperature is 300 K, but a reaction may double its rate with each kelvin. A change of a hundredth
is then a large one, and steps and errors must be measured against those few kelvins.
"""

from contextlib import suppress

import numpy as np

from .._compiled import Array
from .._fixed.problem import DiscreteProblem
from .._functions import Undefined
from .conserved import exchange
from .family import Family

_PROBE = 1e-5  # the share of a density by which it is lowered, three times over
_BENDS = 4.0  # the felt size, over the change within which the sources bend
_ROUNDING = 1e-13  # of a source: a third difference that says nothing


def felt_shares(family: Family, point: Array) -> Array:
    """Give the felt share of each species at a ``point``. It is 1 unless a source is steep."""
    problem, rho = family.problem(float(point[-1]), point[:-1]), family.by_species(point[:-1])
    shares = np.ones(len(rho))
    if not problem.system.keeps_mass:
        for k in np.flatnonzero(rho.any(axis=1)).tolist():
            with suppress(Undefined):
                shares[k] = min(1.0, _BENDS * _straight_share(problem, rho, k))
    return shares


def levels_of(family: Family, point: Array) -> Array:
    """Give the level that each species stands on. It is 0 if all of its density is felt."""
    rho = family.by_species(point[:-1])
    return np.minimum(rho.min(axis=1), (1 - felt_shares(family, point)) * rho.max(axis=1))


def _straight_share(problem: DiscreteProblem, rho: Array, k: int) -> float:
    """Give the share of the species ``k`` over which the sources stay nearly straight.

    For a source s it is the larger of |s″ / s‴| and √|s′ / s‴|, over ρ. That is θ / ρ for
    exp(ρ / θ), and is infinite for a parabola. It is the median over the nodes at which anything is
    exchanged, so a kink or a front does not count.
    """
    lowered = [rho * (1 - n * _PROBE * (np.arange(len(rho)) == k))[:, None] for n in range(4)]
    gains = np.array([exchange(problem, problem.rates(y.ravel(), 0.0)) for y in lowered])
    first, second, third = (np.abs(np.diff(gains, n, axis=0)[0]) for n in (1, 2, 3))
    spans = np.maximum(second / third, np.sqrt(first / third))  # in units of the probe
    is_bent = (third > _ROUNDING * np.abs(gains).max(axis=0)) & (spans > 4)  # or it has a kink
    spans = np.where(is_bent, spans, np.inf).min(axis=0)[first.any(axis=0)]
    return _PROBE * float(np.median(spans)) if len(spans) else np.inf
