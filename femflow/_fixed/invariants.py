"""Keeping the sums of masses that reactions conserve, which an unfinished iteration would not.

Nothing is known of a user's reactions but their values. A sum is conserved in a step if the same
sum of the rates vanishes at every node.
"""

import numpy as np

from .._compiled import Array
from .._functions import Undefined
from .differences import Arguments
from .system import SystemOperator, SystemRates

_VANISHES = 1e-13  # a sum of rates that is this small, beside the rates themselves, is zero
_ROUNDED = 1e-8  # of the whole mass: the most that a badly conditioned solve is taken to lose


def balanced(operator: SystemOperator, rho: Array, anchor: Array, gained: float) -> Array:
    """Give ``rho`` with the total mass of the ``anchor``, plus the mass ``gained`` in the step.

    This mends only a gap that rounding can explain. A reaction that is 1e14 times as fast as the
    step leaves few digits of the inertia in the matrix. The gap goes to the heaviest species that
    has both a source and an open boundary, as ``conserving`` cannot mend such a species.
    """
    weights = operator.space.weights
    free = rho.copy()
    free.flat[operator.dirichlet] = 0
    is_open = [bool(species.supplies and species.boundaries) for species in operator.species]
    masses = free @ weights * is_open
    gap = ((rho - anchor) @ weights).sum() - gained
    if not abs(gap) < min(_ROUNDED * (rho @ weights).sum(), 1e-3 * masses.max()):
        return rho
    rho = rho.copy()
    heaviest = masses.argmax()
    rho[heaviest] -= gap / masses[heaviest] * free[heaviest]
    return rho


def conserving(
    operator: SystemOperator,
    before: SystemRates,
    rho: Array,
    anchor: Array,
    made: Array | None,
    t: float,
) -> Array:
    """Give ``rho`` with the species scaled, so that the conserved sums are those of the ``anchor``.

    ``before`` has the rates at the step's start, and ``t`` is the time of its end.

    An open boundary changes the sums. So for a species that has one, the anchor is replaced by its
    density less what its sources have ``made`` in the step. ``made`` is None if the species were
    solved for together. Every iterate then keeps the sums, and such a species is left alone.
    """
    species, network = operator.species, operator.network
    reacting = [k for k in range(len(species)) if species[k].supplies]
    reacting = [k for k in reacting if made is not None or not species[k].boundaries]
    if len(reacting) < 2:
        return rho
    start_rates = np.array([before.species[k].produced / network.weight for k in reacting])
    if _are_independent(start_rates):
        return rho
    # Near a balance the rates are all rounding. Those of a shaken state have their true size.
    shaken = rho * np.random.default_rng(0).uniform(0.5, 1, rho.shape)
    try:
        reactions = np.hstack(
            [_reactions(operator, reacting, before, state, t) for state in (rho, shaken)]
        )
    except Undefined:
        return rho
    reactions = np.hstack([reactions, start_rates])
    sizes = np.linalg.norm(reactions, axis=1)
    sizes[sizes == 0] = sizes.max() or 1.0
    _, singular_values, directions = np.linalg.svd(np.linalg.qr(reactions.T / sizes, "r"))
    sums = directions[(singular_values > _VANISHES).sum() :] / sizes
    if not len(sums):
        return rho
    free = rho.copy()
    unreacted = anchor.copy()
    free.flat[operator.dirichlet] = 0
    for k in reacting:
        if made is not None and species[k].boundaries:
            unreacted[k] = rho[k] - made[k]
    masses, gained = (
        np.array([network.masses(row) for row in rows[reacting]]).T
        for rows in (free, rho - unreacted)
    )
    roots = np.sqrt(masses)[:, :, None]
    matrices = sums * roots.transpose(0, 2, 1)
    change = np.linalg.pinv(matrices, 1e-12) @ sums @ -gained[:, :, None]
    factors = 1 + np.divide(change, roots, np.zeros_like(change), where=roots > 0)[:, :, 0].T
    rho = rho.copy()
    rho[reacting] += free[reacting] * (np.clip(factors, 0.5, 2) - 1)[:, network.space.components]
    return rho


def _are_independent(rates: Array) -> bool:
    """Say whether the rows of ``rates`` are clearly linearly independent."""
    gram = rates @ rates.T
    return bool(np.linalg.det(gram) > 1e-8 * gram.diagonal().prod() > 0)


def _reactions(
    operator: SystemOperator, reacting: list[int], before: SystemRates, rho: Array, t: float
) -> Array:
    """Give the sources of the ``reacting`` species at ``rho``, with the fields of ``before``."""
    others = {**before.species[0].others, **dict(zip(operator.names, rho))}
    return np.array([operator.species[k].supply(Arguments(t, rho[k], others)) for k in reacting])
