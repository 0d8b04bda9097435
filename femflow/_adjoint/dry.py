"""The adjoint of the safeguard, with the set of dry nodes held as it is.

A dry node passes on all that it gets, in the shares of the demands on it. So its load is the mean
of its takers' loads, by those shares. Each demand gets only the part 1 − λ / G of what it asks, and
its derivatives count for that part. The change in the shares themselves then cancels.

A step's extrapolation can leave a node in debt even if it gives nothing. Such a node ``owes``:
its unknown is that debt, which no flux depends on, and ``filling.py`` has what becomes of it.
"""

import numpy as np

from .._compiled import Array
from .._fixed.safeguard import Withholding
from .._fixed.species import SpeciesOperator, SpeciesRates

_ROUNDED = 1e-9  # a debt that is this share of the shortfall is only rounding


class DryNodes:
    """The nodes of a ``species`` that have this ``withholding`` from their stated ``rates``.

    ``edges``, ``supplies`` and ``entering`` have the parts that are given of what each edge, each
    node's supplies and each facet's nodes ask for.
    """

    def __init__(
        self, species: SpeciesOperator, rates: SpeciesRates, withholding: Withholding
    ) -> None:
        self._demands = demands = withholding.demands
        self._boundaries = species.boundaries
        self.is_dry = demands.total > 0
        self._total = np.where(self.is_dry, demands.total, np.inf)
        self.is_dry[species.dirichlet] = False
        self.owes = withholding.debt > _ROUNDED * withholding.shortfall
        self.owes[species.dirichlet] = False
        self.is_dry |= self.owes
        given = np.maximum(1 - withholding.shortfall / self._total, 0)
        self.edges = np.ones(len(species.network.ends))
        self.edges[demands.edges] = given[demands.giver]
        self.supplies = np.where(demands.sinks > 0, given, 1.0)
        if species.boundaries and rates.entering is not None:
            self._leaving = np.maximum(-rates.entering, 0)
            self.entering = np.where(self._leaving > 0, given[species.boundaries.nodes], 1.0)

    def passed_on(self, load: Array, on_entering: Array | None) -> Array:
        """Give the ``load`` on g with its values at the dry nodes, from those of their takers.

        ``on_entering`` is any load that a probe has put on what enters through the facets.
        """
        demands = self._demands
        taken = np.bincount(demands.giver, demands.along * load[demands.taker], len(load))
        if self._boundaries and on_entering is not None:
            taken = taken - self._boundaries.gathered(self._leaving * on_entering)
        return np.where(self.is_dry & ~self.owes, taken / self._total, load)
