"""The pressure laws at the nodes of a fixed mesh, where the density may be zero."""

from collections.abc import Sequence

import numpy as np

from ..._compiled import Array
from ..._terms.internal import PressureLaw, is_power_law
from ..fluxes import ENTHALPY, LOG, MOBILITY, PRESSURE, RHO

_DRY = 1e-14  # of the scale; below it fast diffusion is linear, or its slope would be infinite


class Pressures:
    """The sum of the pressure ``laws``, for densities of about ``scale``.

    ``nu`` is the linear diffusion that is left as the density vanishes. A law other than a power is
    not asked about densities below its ``faintest``: there, p is taken to be linear.
    """

    def __init__(self, laws: Sequence[PressureLaw], scale: float) -> None:
        self.powers = [law for law in laws if is_power_law(law) and law.nu]
        self.dry = _DRY * scale
        self.nu = sum((law.nu for law in self.powers if law.m == 1), 0.0)
        # The laws that are not powers, each with its faintest density and its share of ``nu``.
        self.others: list[tuple[PressureLaw, float, float]] = []
        for law in laws:
            if not is_power_law(law):
                floor = law.faintest * scale
                linear = law.is_linear_when_faint(scale)
                nu = float(law.pressure(np.array([floor]))[0]) / floor if linear else 0.0
                self.others.append((law, floor, nu))
                self.nu += nu
        self.exist = bool(self.powers or self.others)
        self.spreads = self.nu > 0 or any(law.m < 1 for law in self.powers)  # to all nodes at once
        self.linear = not self.others and all(law.m == 1 for law in self.powers)

    def nodes(self, rho: Array, in_mu: bool) -> Array:
        """Give the nodes' rows for ``fluxes``, with a mobility of 1 and no potential.

        They have ρ and p. If ``in_mu`` is true, they also have the enthalpy, and log ρ if ``nu`` is
        not zero.
        """
        nodes = np.zeros((7, len(rho))).T
        nodes[:, RHO], nodes[:, MOBILITY] = rho, 1
        if in_mu and self.nu:
            nodes[:, LOG] = np.log(np.maximum(rho, 1e-300))
        for power in self.powers:
            wet = rho if power.m >= 1 else np.maximum(rho, self.dry)
            specific = power.nu * wet ** (power.m - 1) if power.m != 1 else power.nu
            nodes[:, PRESSURE] += specific * rho
            if in_mu and power.m != 1:
                nodes[:, ENTHALPY] += power.m / (power.m - 1) * specific
        for law, floor, nu in self.others:
            wet = np.maximum(rho, floor)
            specific = law.pressure(wet) / wet
            nodes[:, PRESSURE] += specific * rho
            if in_mu:
                nodes[:, ENTHALPY] += law.specific(wet) + specific - nu * np.log(wet)
        return nodes

    def energy(self, rho: Array) -> Array:
        """Give U(ρ) at each node."""
        total = np.zeros(len(rho))
        for power in self.powers:
            total += rho * power.specific(np.maximum(rho, 1e-300))
        for law, floor, nu in self.others:
            wet = np.maximum(rho, floor)
            total += rho * (law.specific(wet) + nu * np.log(np.maximum(rho, 1e-300) / wet))
        return total

    def exponent(self, peak: float) -> float:
        """Give the largest m for which a pressure goes as ρ^m near the ``peak``, and at least 1."""
        laws = [*self.powers, *(law for law, _, _ in self.others)]
        return max([1.0, *(law.exponent(peak) or 1.0 for law in laws)])

    def check(self, rho: Array, convex: bool) -> None:
        """Raise ``InputError`` if a law other than a power cannot be used at these densities."""
        for law, floor, _ in self.others:
            law.check(rho[rho >= floor], convex)
