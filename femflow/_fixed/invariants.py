"""Keeping the sums of masses that reactions conserve, which an unfinished iteration would not.

Nothing is known of a user's reactions but their values. A sum is conserved in a step if the same
sum of the rates vanishes at every node.
"""

import numpy as np

from .._compiled import Array
from .._functions import Undefined
from .mixture import Blend, Mixture

_VANISHES = 1e-13  # beside the rates themselves


def conserving(mixture: Mixture, before: Blend, rho: Array, anchor: Array, t: float) -> Array:
    """``rho``, with each species scaled so that the sums are those of the scheme's ``anchor``."""
    flows, network = mixture.flows, mixture.network
    some = [k for k, flow in enumerate(flows) if flow.equation.sources and not flow.openings]
    if len(some) < 2:
        return rho
    # Near a balance the rates are all rounding. Those of a shaken state have their true size.
    shaken = rho * np.random.default_rng(0).uniform(0.5, 1, rho.shape)
    try:
        rates = np.hstack([_rates(mixture, some, before, state, t) for state in (rho, shaken)])
    except Undefined:
        return rho
    limited = [before.points[k].produced / network.weight for k in some]
    rates = np.hstack([rates, limited])
    sizes = np.linalg.norm(rates, axis=1)
    sizes[sizes == 0] = sizes.max() or 1.0
    _, strengths, ways = np.linalg.svd(np.linalg.qr(rates.T / sizes, "r"))
    sums = ways[(strengths > _VANISHES).sum() :] / sizes
    if not len(sums):
        return rho
    masses, wanted = (np.array([network.masses(own) for own in a[some]]).T for a in (rho, anchor))
    roots = np.sqrt(masses)[:, :, None]
    matrices = sums * roots.transpose(0, 2, 1)
    change = np.linalg.pinv(matrices, 1e-12) @ sums @ (wanted - masses)[:, :, None]
    factors = 1 + np.divide(change, roots, np.zeros_like(change), where=roots > 0)[:, :, 0].T
    rho = rho.copy()
    rho[some] *= np.clip(factors, 0.5, 2)[:, network.grid.components]
    return rho


def _rates(mixture: Mixture, some: list[int], before: Blend, rho: Array, t: float) -> Array:
    others = {**before.points[0].others, **dict(zip(mixture.names, rho))}
    return np.array([mixture.flows[k].rates(t, rho[k], others) for k in some])
