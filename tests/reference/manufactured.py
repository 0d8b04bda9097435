"""Problems with a known answer: a density is chosen, and the source that it needs is worked out.

Derivatives are central differences of the formulas, so nothing here shares code with femflow.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

import femflow as ff

STEP = 1e-4


def gradient(f, x):
    return np.array([f(x + e[:, None]) - f(x - e[:, None]) for e in STEP * np.eye(len(x))]) / (
        2 * STEP
    )


def divergence(f, x):
    return np.einsum("iin->n", gradient(f, x))


@dataclass
class Manufactured:
    """S ∂ρ/∂t = div(M (ν ∇ρ^m + ρ ∇V) − ρ b) + s, with the solution `exact(x, t)`.

    `V(x, t)`, `b(x, t)` and `mobility(x, rho)` may be None. A `mobility` gives values, or one
    matrix. The divergence has the measure r^`power`. `rest(x, t)` is the part of δE/δρ that comes
    from terms which the caller adds.
    """

    exact: object
    m: float = 1.0
    nu: float = 1.0
    V: object = None
    b: object = None
    mobility: object = None
    storage: object = None
    power: int = 0
    rest: object = None

    def flux(self, x, t):
        rho = self.exact(x, t)
        flux = -self.nu * gradient(lambda y: self.exact(y, t) ** self.m, x)
        for potential in filter(None, (self.V, self.rest)):
            flux -= rho * gradient(partial(potential, t=t), x)
        if self.mobility:
            mobility = np.asarray(self.mobility(x, rho))
            flux = mobility @ flux if mobility.ndim == 2 else mobility * flux
        return flux + (rho * np.array(self.b(x, t)) if self.b else 0)

    def source(self, x, t):
        rate = (self.exact(x, t + STEP) - self.exact(x, t - STEP)) / (2 * STEP)
        spreading = self.power * self.flux(x, t)[0] / x[0] if self.power else 0
        rate *= self.storage(x) if self.storage else 1
        return rate + divergence(lambda y: self.flux(y, t), x) + spreading

    def terms(self, relative=False):
        """A `relative` source is in proportion to the density, as growth is."""
        if relative:
            source = ff.Source(lambda x, t, rho: rho * self.source(x, t) / self.exact(x, t))
        else:
            source = ff.Source(self.source)
        more = [kind(f) for kind, f in ((ff.Potential, self.V), (ff.Drift, self.b)) if f]
        return sum(more, ff.Diffusion(self.m, self.nu) + source)

    def inflow(self, normal):
        """The `Flux` on a flat boundary with this outward normal."""
        return ff.Flux(lambda x, t: -np.array(normal) @ self.flux(x, t))
