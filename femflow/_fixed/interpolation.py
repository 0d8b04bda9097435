"""The error of linear interpolation round each node of a network."""

import numpy as np

from .._compiled import Array
from .network import Network


class InterpolationError:
    """Gives the mean of ρ − (its P1 interpolant) round each node of a ``network``.

    On an even mesh that is Σⱼ Mᵢⱼ (ρᵢ − ρⱼ) / 2wᵢ, with the true mass matrix M. The sum is taken
    about the gradient that fits the node's neighbours best, so that it vanishes for a linear ρ on
    any mesh. That turns each Mᵢⱼ into Mᵢⱼ (1 − qᵢ·dᵢⱼ), where dᵢⱼ = xⱼ − xᵢ, and

        (Σⱼ Mᵢⱼ dᵢⱼ dᵢⱼᵀ) qᵢ = Σⱼ Mᵢⱼ dᵢⱼ.
    """

    def __init__(self, network: Network) -> None:
        self.weight, coupling = network.weight, network.coupling
        self.ends = np.ascontiguousarray(network.ends.T, np.intp)
        along = np.ascontiguousarray(network.space.edge_vectors(network.entries[:, 0]).T)
        dim = len(along)
        moments = np.empty((len(self.weight), dim, dim))
        for a, b in zip(*np.triu_indices(dim)):
            product = coupling * along[a] * along[b]
            moments[:, a, b] = moments[:, b, a] = self._at_ends(product, product)
        # On a surface the edges leave the normal open, or span it only by their curvature.
        slack = 1e-12 if dim == network.space.cell_dim else 1e-3
        moments += slack * np.einsum("naa->n", moments)[:, None, None] * np.eye(dim)
        offsets = np.column_stack([self._at_ends(coupling * row, -coupling * row) for row in along])
        tilts = np.linalg.solve(moments, offsets[:, :, None])[:, :, 0].T.copy()
        first, second = (sum(q[end] * row for q, row in zip(tilts, along)) for end in self.ends)
        self._at_first, self._at_second = coupling * (1 - first), coupling * (1 + second)

    def _at_ends(self, at_first: Array, at_second: Array) -> Array:
        """Give the sum at each node of its edges' values, which differ at their two ends."""
        count = len(self.weight)
        return np.bincount(self.ends[0], at_first, count) + np.bincount(
            self.ends[1], at_second, count
        )

    def __call__(self, rho: Array) -> Array:
        fall = rho[self.ends[0]] - rho[self.ends[1]]
        return self._at_ends(self._at_first * fall, -self._at_second * fall) / self.weight / 2
