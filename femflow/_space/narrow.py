"""The search for the simplices in which a function of place is more than its nodes can see.

A source or a flux is usually taken at the nodes. A narrow well may lie between them, so the
function is also sampled at many points that are scattered over the simplices.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._checks import shaped
from .._compiled import Array
from .._errors import InputError
from .._functions import Function
from .._geometry import scatter
from .facets import FacetSpace
from .geometry import Geometry
from .space import Space

MISSED = 0.03  # the share of a function's integral that the nodes may miss
_POINTS = 60_000  # the points at which a function is sampled, in all the simplices together
_SLIGHT = 1e-3  # a miss is left alone if it is this share of its simplex's amount, or of the whole
_AGES = 0.0, 0.031, 0.173, 0.367, 0.593, 0.827, 1.0  # when to sample, as shares of a run's span


class Simplices(NamedTuple):
    """Cells or facets, each with so many ``corners``, and with these ``nodes`` and ``weights``.

    ``basis`` gives the values of their basis functions at barycentric points. Under a symmetry,
    ``factor`` gives the measure's weight at each radius.
    """

    places: Array  # the nodes' positions, as users' functions take them: (d, simplices, nodes)
    corners: int
    nodes: Array
    weights: Array
    basis: Callable[[Array], Array]
    factor: Callable[[Array], Array] | None

    @classmethod
    def of_cells(cls, space: Space) -> "Simplices":
        nodes, weights = space.cell_unknowns, space.cell_weights
        x = space.for_users(space.places(space.element.nodes)).reshape(-1, *nodes.shape)
        return cls(x, space.cell_dim + 1, nodes, weights, space.element.values, space.factor)

    @classmethod
    def of_facets(cls, facets: FacetSpace, chosen: Array) -> "Simplices":
        space, nodes = facets.space, facets.unknowns[chosen]
        x = space.for_users(facets.places[chosen]).reshape(-1, *nodes.shape)
        return cls(x, space.cell_dim, nodes, facets.area[chosen], facets.values, space.factor)

    @classmethod
    def of_domain(cls, geometry: Geometry, facets: Array | None) -> "Simplices":
        """Give the domain's ``facets`` with these numbers, or else its cells."""
        if facets is None:
            return cls.of_cells(geometry.space.without_storage)
        return cls.of_facets(FacetSpace(geometry.space, geometry.domain.facets), facets)

    def positions(self, chosen: Array, local: Array) -> Array:
        """Give the places (d, chosen, points) of those simplices' barycentric points."""
        basis = self.basis(local.reshape(-1, self.corners)).reshape(*local.shape[:2], -1)
        return (basis @ self.places[:, chosen].transpose(1, 2, 0)).transpose(2, 0, 1)

    def scattered(self) -> tuple[Array, Array]:
        """Give the barycentric points at which a function is searched, and their places."""
        everywhere = np.arange(len(self.nodes))
        local = scatter.dealt(self.corners, _POINTS // len(everywhere), everywhere)
        return local, self.positions(everywhere, local)

    def around(self, chosen: Array) -> Array:
        """Mark the simplices that share a node with any of the ``chosen`` ones."""
        return np.asarray(np.isin(self.nodes, self.nodes[chosen]).any(axis=1))

    def factor_at(self, x: Array) -> Array:
        """Give the symmetry's weight at the places ``x`` (d, ...), which is 1 if there is none."""
        return np.ones(x.shape[1:]) if self.factor is None else self.factor(x[0])


class Sampled(NamedTuple):
    """A user's ``function`` of place, taken at each of a few ``times``."""

    function: Function
    times: Sequence[float]

    @classmethod
    def over(cls, function: Function, span: float) -> "Sampled":
        """Take a function at times that are spread over a run's ``span``, if it depends on time."""
        return cls(function, [span * age for age in _AGES] if "t" in function.uses else [0.0])

    def __call__(self, x: Array) -> Array:
        """Give the values (times, ...) at the places ``x`` (d, ...).

        They are 0 wherever the function fails. The run reports that, if it gets there.
        """
        function, points = self.function, np.ascontiguousarray(x.reshape(len(x), -1))
        values = np.zeros((len(self.times), points.shape[1]))
        for row, t in zip(values, self.times):
            try:
                with np.errstate(all="ignore"):
                    row[:] = shaped(function.name, function.result(points, t), points, row.shape)
            except (InputError, ArithmeticError):
                continue
        return np.where(np.isfinite(values), values, 0).reshape(-1, *x.shape[1:])


class Narrow(NamedTuple):
    """The ``chosen`` simplices, whose nodes misjudge a function, and their neighbours.

    Each was sampled at its points ``local``, where the function has the ``samples``, (times,
    chosen, points). ``elsewhere`` is ∫ |f| over all the other simplices, summed over the times.
    """

    chosen: Array
    local: Array
    samples: Array
    elsewhere: float

    def spots(self, simplices: Simplices) -> Array:
        """Give the places (d, n) of the most outlying sample of each simplex, at each time."""
        departure = np.abs(self.samples - np.median(self.samples, axis=2, keepdims=True))
        is_spot = np.zeros(self.local.shape[:2], bool)
        is_spot[np.arange(len(self.chosen)), departure.argmax(axis=2)] = True
        simplex, point = np.nonzero(is_spot)
        return simplices.positions(self.chosen[simplex], self.local[simplex, point, None])[:, :, 0]


def is_load(function: Function) -> bool:
    """Say whether a source's or a flux's function depends on the place, and on no unknown."""
    return "x" in function.uses and not function.variables


def _moves(samples: Array) -> bool:
    """Say whether a function's ``samples`` (times, ...) have a new shape at every time.

    A few wells that stay in their places, each with its own rate, give a matrix of lower rank.
    """
    rows = samples.reshape(len(samples), -1) / np.abs(samples).max()
    squared_singular_values = np.linalg.eigvalsh(rows @ rows.T)
    return len(rows) > 1 and squared_singular_values[0] > _SLIGHT**2 * squared_singular_values[-1]


def search(sampled: Sampled, simplices: Simplices) -> Narrow | None:
    """Find where the nodes misjudge a function.

    The result is None if their plain values serve. It is also None if the function moves, as its
    integrals at a few times then say nothing of the others.
    """
    count, nodes_each = simplices.nodes.shape
    if nodes_each == 1 or not count:
        return None
    (local, x), sizes = simplices.scattered(), simplices.weights.sum(axis=1)
    samples, nodal = sampled(x), sampled(simplices.places)
    basis = simplices.basis(local.reshape(-1, simplices.corners)).reshape(count, -1, nodes_each)
    interpolant_means = (nodal * basis.mean(axis=1)).sum(axis=2)
    missed = sizes * np.abs(samples.mean(axis=2) - interpolant_means).sum(axis=0)
    amounts = sizes * np.abs(samples).mean(axis=2).sum(axis=0)
    if missed.sum() <= MISSED * amounts.sum() or _moves(np.concatenate([samples, nodal], axis=2)):
        return None
    order = np.argsort(missed)
    is_wrong = missed > _SLIGHT * amounts
    is_wrong[order[missed[order].cumsum() <= _SLIGHT * amounts.sum()]] = False
    is_chosen = simplices.around(np.flatnonzero(is_wrong))
    chosen = np.flatnonzero(is_chosen)
    return Narrow(chosen, local[chosen], samples[:, chosen], float(amounts[~is_chosen].sum()))
