"""How much the functional owes to edges that ``_fixed/upwind.py`` has partly closed.

The adjoint holds each edge as open as it was, though other data would have closed it further or
less. Opening them all would change the functional by about Σ load × (the flux that is held back).
"""

import numpy as np

from .._errors import warn
from .species import Pullback

_NOTICED = 0.02  # the share of the fluxes' whole effect that is worth a warning


class Closing:
    """The effects of the fluxes that were held back, and of all the fluxes in the same steps."""

    def __init__(self) -> None:
        self._held_back = self._whole = 0.0

    def note(self, pullbacks: list[Pullback]) -> None:
        """Add the effects in one step."""
        for pullback in pullbacks:
            edges = pullback.slopes.edges
            if (openness := edges.coefficients.openness) is not None:
                fluxes = edges.in_open_conductance * edges.coefficients.stated_conductance
                effects = np.abs(pullback.on_fluxes * fluxes)
                self._held_back += float(effects @ (1 - openness))
                self._whole += float(effects @ openness)

    def warn(self) -> None:
        """Warn if the edges that were closed matter."""
        if self._held_back > _NOTICED * self._whole:
            warn(
                "The gradient may be wrong, as the mesh does not resolve a drift or a potential. "
                "The run then closes some edges, and the gradient holds them as they were. Refine "
                "the mesh where the density is steep."
            )
