"""Keeping the sums of masses that reactions conserve, which an unfinished iteration would not.

Nothing is known of a user's reactions but their values. A sum is conserved in a step if the same
sum of the rates vanishes at every node.
"""

import numpy as np

from .._compiled import Array
from .._functions import Undefined
from .differences import Arguments
from .system import SystemOperator, SystemRates

_VANISHES = 1e-13  # beside the rates themselves
_ROUNDED = 1e-8  # of the whole mass: the most that a badly conditioned solve is taken to lose


def balanced(operator: SystemOperator, rho: Array, anchor: Array, gained: float) -> Array:
    """Give ``rho`` without the mass that rounding has added to what it has ``gained`` in a step.

    A reaction that is 1e14 times as fast as the step leaves few digits of the inertia in the
    matrix. The gap goes to the heaviest reacting species that is open, as ``conserving`` cannot
    mend those.
    """
    weights, free = operator.space.weights, rho.copy()
    free.flat[operator.dirichlet] = 0
    is_open = [bool(own.supplies and own.boundaries) for own in operator.species]
    masses, gap = free @ weights * is_open, ((rho - anchor) @ weights).sum() - gained
    if not abs(gap) < min(_ROUNDED * (rho @ weights).sum(), 1e-3 * masses.max()):
        return rho
    rho, heaviest = rho.copy(), masses.argmax()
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
    """``rho``, with each species scaled so that the sums are those of the scheme's ``anchor``.

    Through an open boundary the sums change. Such a species is held instead to its density less
    what its sources have ``made`` in the step. That is None if the species were solved for
    together, as every iterate then keeps the sums.
    """
    species, network = operator.species, operator.network
    some = [k for k, own in enumerate(species) if own.supplies]
    some = [k for k in some if made is not None or not species[k].boundaries]
    if len(some) < 2:
        return rho
    limited = np.array([before.species[k].produced / network.weight for k in some])
    if _are_independent(limited):
        return rho
    # Near a balance the rates are all rounding. Those of a shaken state have their true size.
    shaken = rho * np.random.default_rng(0).uniform(0.5, 1, rho.shape)
    try:
        reactions = np.hstack(
            [_reactions(operator, some, before, state, t) for state in (rho, shaken)]
        )
    except Undefined:
        return rho
    reactions = np.hstack([reactions, limited])
    sizes = np.linalg.norm(reactions, axis=1)
    sizes[sizes == 0] = sizes.max() or 1.0
    _, strengths, ways = np.linalg.svd(np.linalg.qr(reactions.T / sizes, "r"))
    sums = ways[(strengths > _VANISHES).sum() :] / sizes
    if not len(sums):
        return rho
    free, unreacted = rho.copy(), anchor.copy()
    free.flat[operator.dirichlet] = 0
    for k in some:
        if made is not None and species[k].boundaries:
            unreacted[k] = rho[k] - made[k]
    masses, gained = (
        np.array([network.masses(own) for own in rows[some]]).T for rows in (free, rho - unreacted)
    )
    roots = np.sqrt(masses)[:, :, None]
    matrices = sums * roots.transpose(0, 2, 1)
    change = np.linalg.pinv(matrices, 1e-12) @ sums @ -gained[:, :, None]
    factors = 1 + np.divide(change, roots, np.zeros_like(change), where=roots > 0)[:, :, 0].T
    rho = rho.copy()
    rho[some] += free[some] * (np.clip(factors, 0.5, 2) - 1)[:, network.space.components]
    return rho


def _are_independent(rates: Array) -> bool:
    """Whether clearly no sum of them vanishes."""
    gram = rates @ rates.T
    return bool(np.linalg.det(gram) > 1e-8 * gram.diagonal().prod() > 0)


def _reactions(
    operator: SystemOperator, some: list[int], before: SystemRates, rho: Array, t: float
) -> Array:
    others = {**before.species[0].others, **dict(zip(operator.names, rho))}
    return np.array([operator.species[k].supply(Arguments(t, rho[k], others)) for k in some])
