"""A mobility's function, which alone of a user's functions may depend on the gradient ∇ρ."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._functions import ALONE, GRADIENT, NAMES, Function, Names, no_gradient

_FAINT = 1e-6  # the share of the density's scale at which the powers are measured
# Two sizes of ∇ρ, over the density's scale by the domain's diameter, for a front at which the
# gradient vanishes, and two for a front at which it is unbounded.
_SHALLOW, _STEEP = (1e-6, 1e-3), (1e6, 1e9)


class MobilityFunction(Function):
    """The function of a mobility M(x, t, ρ, ∇ρ), on a domain whose diameter L is this ``length``.

    The gradient, (d, n), is passed among the ``others``, under the key ``GRADIENT``. Code that only
    samples the function for its typical size leaves it out, and it then has the size ρ / L.
    """

    def __init__(self, name: str, given: object, length: float) -> None:
        super().__init__(name, given, known=(*NAMES, GRADIENT))
        self.length = length

    @property
    def variables(self) -> frozenset[str]:
        """The names of the densities and fields that the function or its gradient depends on."""
        names = super().variables
        return names - {GRADIENT} | {"rho"} if GRADIENT in names else names

    def result(self, x: Array, t: float, rho: Array | None = None, others: Arrays = ALONE) -> Array:
        if GRADIENT in self.uses and GRADIENT not in others and rho is not None:
            others = {**others, GRADIENT: self._typical_gradient(x, rho)}
        return super().result(x, t, rho, others)

    def _typical_gradient(self, x: Array, rho: Array) -> Array:
        """Give a gradient of the size ρ / L, with equal components, at each of the points ``x``."""
        return np.ones_like(x) * rho / (self.length * np.sqrt(len(x)))

    def _powers(self, x: Array, rho: float, size: float) -> tuple[float, float]:
        """Give k and q for which M ∝ ρᵏ |∇ρ|^q, near the density ``rho`` and ∇ρ of ``size`` / L.

        M is averaged over the points ``x``, with any other species and fields equal to ``rho``.
        """
        level = np.full(x.shape[1], rho)
        gradient = self._typical_gradient(x, np.full(x.shape[1], size))
        others = dict.fromkeys(self.variables - {"rho"}, level)
        with np.errstate(all="ignore"):
            plain, denser, steeper = (
                np.abs(self.result(x, 0.0, a * level, {**others, GRADIENT: b * gradient})).mean()
                for a, b in ((1, 1), (2, 1), (1, 2))
            )
            k, q = np.log2([denser / plain, steeper / plain]).round(2).tolist()
        return k, q

    def saturates(self, x: Array, scale: float) -> bool:
        """Say whether the flux M ∇ρ stops growing as ∇ρ steepens, so that a jump can last.

        M is sampled at the points ``x``, at densities somewhat below this ``scale``.
        """
        return self._powers(x, scale / 4, _STEEP[0] * scale)[1] <= -1

    def exponent_at_front(self, x: Array, scale: float, m: float) -> float:
        """Give the exponent of the porous medium whose fronts have the shape of this flow's.

        Let the pressure be ρ^m, and M = ρᵏ |∇ρ|^q at densities far below this ``scale``. At a
        distance s behind a front that moves, ρ then goes as s^((q + 1) / (k + q + m − 1)). So the
        result is 1 + (k + q + m − 1) / (q + 1). If that is above 2 the front is infinitely steep,
        so it must come from the powers at steep gradients, and otherwise from those at shallow
        ones. If M has no such powers, the result is m + k + q. M is sampled at the points ``x``.
        """
        if self.variables != {"rho"}:
            return m
        for sizes in (_STEEP, _SHALLOW):
            (k, q), again = (self._powers(x, _FAINT * scale, size * scale) for size in sizes)
            if (k, q) == again and q > -1 and np.isfinite(k + q):
                exponent = 1 + (k + q + m - 1) / (q + 1)
                if exponent > 2 or sizes is _SHALLOW:
                    return exponent
        return m + round(k + q, 1) if np.isfinite(k + q) else m


def refuse_gradient(name: str, function: Callable[..., Any], names: Names) -> None:
    """Raise InputError if a ``function`` that is given only the density seems to expect ∇ρ.

    ``name`` is what the message calls it, and ``names`` has the run's species and fields.
    """
    try:
        parameters = [*inspect.signature(function).parameters]
    except (TypeError, ValueError):
        return
    if parameters and names.quantity(parameters[0]) == GRADIENT:
        raise no_gradient(name)
