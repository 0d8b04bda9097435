"""The arguments of users' functions on the fixed mesh, and central differences in them.

Nothing is known of a user's function but its values. So its derivative is a central difference,
which is right to about ten digits. The rest of the Jacobian follows by the chain rule.
"""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled import Array, Arrays, kernel
from .._functions import Undefined
from .._space.space import Space

# The derivatives of some array, by the name of the variable. Each is a sparse matrix or a
# ``LinearOperator``, with a column for each node.
Slopes = dict[str, Any]


class Arguments(NamedTuple):
    """The time, a species' density ``rho`` at the nodes, and the other species and the fields."""

    t: float
    rho: Array
    others: Arrays

    def value_of(self, name: str) -> Array:
        """Give the variable of this ``name``, which is ``"rho"`` for the species' own density."""
        return self.rho if name == "rho" else self.others[name]

    def with_value(self, name: str, values: Array) -> "Arguments":
        """Give the same arguments, but with other ``values`` of one variable."""
        if name == "rho":
            return self._replace(rho=values)
        return self._replace(others={**self.others, name: values})

    def sampled(self, sample: Callable[[Array], Array]) -> "Arguments":
        """Give the variables at the points within cells where ``sample`` evaluates a function.

        A polynomial may dip below zero between its nodes, so the density is cut off there.
        """
        others = {name: sample(values).ravel() for name, values in self.others.items()}
        return Arguments(self.t, sample(self.rho).ravel().clip(0), others)


@kernel
def _colour(start: Array, column: Array, colours: Array) -> None:
    """Give each node the lowest colour that none of its neighbours has yet."""
    taken_by = np.full(len(colours) + 1, -1)
    for node in range(len(colours)):
        for neighbour in column[start[node] : start[node + 1]]:
            if neighbour < node:
                taken_by[colours[neighbour]] = node
        colours[node] = 0
        while taken_by[colours[node]] == node:
            colours[node] += 1


class Differences:
    """Takes central differences about the arguments ``at``, on the nodes of a ``space``.

    ``steps`` has each variable's step at each node. The variables that are ``densities`` are never
    taken below zero, so at an empty node their difference is one-sided.
    """

    def __init__(
        self, space: Space, at: Arguments, steps: Arrays, densities: Collection[str]
    ) -> None:
        self.space, self.at, self.steps, self.densities = space, at, steps, densities

    def bounds(self, name: str) -> tuple[Array, Array]:
        """Give the lower and the upper values of a variable, between which it is differenced."""
        values, step = self.at.value_of(name), self.steps[name]
        lower = np.maximum(values - step, 0) if name in self.densities else values - step
        return lower, values + step

    def quotient(
        self, function: Callable[[Arguments], Array], name: str, moved: Array | bool
    ) -> tuple[Array, Array]:
        """Give a function's rise as a variable changes at the ``moved`` nodes, and that change.

        If the function is undefined above the present values, as a mobility is beyond a full node,
        the difference is one-sided.
        """
        at = self.at
        values = self.at.value_of(name)
        lower, upper = (np.where(moved, bound, values) for bound in self.bounds(name))
        below = function(at.with_value(name, lower))
        try:
            return function(at.with_value(name, upper)) - below, upper - lower
        except Undefined:
            upper = np.where(lower < values, values, upper)
            return function(at.with_value(name, upper)) - below, upper - lower

    def pointwise(self, function: Callable[[Arguments], Array], names: Collection[str]) -> Slopes:
        """Give the diagonal derivatives of a ``function`` that acts on each node alone."""
        quotients = {name: self.quotient(function, name, True) for name in sorted(names)}
        return {name: sp.diags_array(rise / run) for name, (rise, run) in quotients.items()}

    @cached_property
    def _colours(self) -> Array:
        """A colour for each node, such that no cell has two nodes of one colour."""
        colours = np.empty(len(self.space), np.int64)
        _colour(self.space.pattern.start, self.space.pattern.column, colours)
        return colours

    def by_cells(
        self,
        function: Callable[[Arguments], Array],
        names: Collection[str],
        cells: Array,
        rows: Array,
        height: int,
    ) -> Slopes:
        """Give the derivatives of a sum of parts, each of which depends on the nodes of one cell.

        Row k of the ``function``'s result is the part of ``cells[k]``. The sum is a vector of
        length ``height``, and ``rows`` says where in it each entry of each part is added. No cell
        has two nodes of one colour, so all the nodes of a colour are differenced at once.
        """
        unknowns = self.space.cell_unknowns[cells]
        rows = rows.reshape(len(cells), -1)
        slopes = {}
        for name in sorted(names):
            slopes[name] = sp.csr_array((height, len(self.space)))
            for colour in np.unique(self._colours[unknowns]):
                rise, run = self.quotient(function, name, self._colours == colour)
                part, corner = np.nonzero(self._colours[unknowns] == colour)
                columns = unknowns[part, corner]
                entries = rise.reshape(rows.shape)[part] / run[columns, None]
                places = rows[part].ravel(), columns.repeat(rows.shape[1])
                slopes[name] += sp.csr_array((entries.ravel(), places), shape=slopes[name].shape)
        return slopes

    def assembled(self, matrices: Callable[[Arguments], Array], names: Collection[str]) -> Slopes:
        """Give the derivatives of each entry of the matrix assembled from cells' ``matrices``."""
        pattern = self.space.pattern
        return self.by_cells(
            matrices, names, np.arange(len(pattern.slot)), pattern.slot, pattern.size
        )
