"""The equation M ẏ = F(y) of the fixed mesh, linearised at one state.

The Jacobian F′ is dense if there is a field or an interaction. Each field becomes an unknown of its
own here, with its own sparse equation. So only an interaction is left as an operator.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from .._compiled import Array
from .._fixed import jacobian
from .._fixed.problem import DiscreteProblem
from .._fixed.system import SystemRates
from .._fixed.terms.field import FixedField

_FAINT = 1e-10  # of a species' size: the least density that the norm tells from zero
_LEAST = 1e-6  # of a species' scale: the least size that it counts as having
_POWERS = 8  # the steps of the power method that estimate the highest rate


class Border(NamedTuple):
    """One more unknown u and one more equation for a linear system.

    The system gains the term ``column`` × u, and the equation ``row``·x + ``corner`` × u = a value.
    """

    column: Array
    row: Array
    corner: float = 0.0


def residual(problem: DiscreteProblem, rates: SystemRates) -> tuple[Array, Array]:
    """Give F at these ``rates``, and a mask of the nodes that are held at a given density.

    Those are the Dirichlet nodes, and the empty ones that would lose mass. As in a run, the latter
    give only what they get.
    """
    is_held = ((rates.rho == 0) & (rates.rhs < 0)).ravel()
    if is_held.any():
        rates = problem.guarded(rates, np.zeros(len(rates.rho)))
    is_held[problem.dirichlet] = True
    return np.where(is_held, 0.0, rates.rhs.ravel()), is_held


class Linearisation:
    """A ``problem`` linearised at the densities ``y``.

    The unknowns are the changes x in the densities, and then those in the fields. ``matrix`` is
    the sparse part of the derivative of F and of the fields' residuals, and ``far`` applies the
    rest. The ``borders`` take the means out of the fields that float.

    ``sizes`` has each species' peak at each of its unknowns, and ``units`` goes on with the sizes
    of the fields. ``weights`` is the lumped mass w, and ``mass`` is M.
    """

    def __init__(self, problem: DiscreteProblem, y: Array) -> None:
        self.problem, self.y = problem, y
        self.rates = rates = problem.rates(y, 0.0)
        self.residual, self.is_held = residual(problem, rates)
        count, nodes = rates.rho.shape
        self.weights = np.tile(problem.space.weights, count)
        peaks = rates.rho.max(axis=1)
        scales = problem.scales[:, 0]
        self.sizes = np.where(peaks > 0, np.maximum(peaks, _LEAST * scales), scales).repeat(nodes)
        field_sizes = [*map(problem.size_of, problem.fields, rates.fields)]
        self.units = np.append(self.sizes, np.repeat(field_sizes, nodes))
        self.mass: Any = sp.diags_array(self.weights)
        if any(species.drift.upwinds for species in problem.species):
            self.mass = problem.mass(y)
        self._assemble()

    def _assemble(self) -> None:
        """Set ``matrix`` and ``borders``, and keep the operators."""
        problem, rates = self.problem, self.rates
        count, nodes = rates.rho.shape
        names = [*(problem.names or [""]), *(field.equation.name for field in problem.fields)]
        blocks = [[sp.csr_array((nodes, nodes)) for _ in names] for _ in names]
        self._operators: list[tuple[int, int, Any]] = []
        steps, slopes = jacobian.by_variables(problem, rates)
        for k, of_species in enumerate(slopes):
            for name, parts in of_species.items():
                j = k if name == "rho" else names.index(name)
                blocks[k][j] = sum(filter(sp.issparse, parts), blocks[k][j])
                self._operators += [(k, j, part) for part in parts if not sp.issparse(part)]
        self._responses = []
        self.borders: list[Border] = []
        for j, (field, solved) in enumerate(zip(problem.fields, rates.fields), count):
            arguments = 0.0, rates.rho, problem.names, solved.values, steps
            self._responses.append(field.species_slopes(*arguments))
            if isinstance(field, FixedField):
                self._add_field(blocks, j, field, field.production_slopes(*arguments))
            else:  # a tension's field is a sparse multiple of its species
                weights = sp.diags_array(field.space.weights)
                blocks[j][j] = -weights
                for k, slope in self._responses[-1].items():
                    blocks[j][k] = weights @ slope
        self.matrix = sp.csr_array(sp.block_array(blocks)) if len(names) > 1 else blocks[0][0]

    def _add_field(self, blocks: list[list[Any]], j: int, field: FixedField, slopes: Array) -> None:
        """Fill in the row ``j`` of the ``blocks`` with a field's equation, w s′ x − A φ = 0.

        ``slopes`` has the derivative s′ of the field's source in each species. Where the field
        floats, one node is held at zero. One border then takes the mean out of the source, and
        another takes it out of the field that the species feel.
        """
        pattern, weights, count = field.pattern, field.space.weights, len(slopes)
        floating = [field.piece == piece for piece in np.unique(field.piece[field.floats])]
        is_free = ~field.is_dirichlet
        is_free[[int(piece.argmax()) for piece in floating]] = False
        stiffness = sp.csr_array((field.matrix, pattern.column, pattern.start))
        held = sp.diags_array(field.stiffness * ~is_free)
        blocks[j][j] = -(sp.diags_array(1.0 * is_free) @ stiffness + held)
        for k, slope in enumerate(slopes):
            blocks[j][k] = sp.diags_array(weights * slope * is_free)
        for piece in floating:
            shares = weights * piece / (weights @ piece)
            load, source, felt, level = np.zeros((4, len(blocks), len(weights)))
            load[j], source[:count], level[j] = weights * piece * is_free, shares * slopes, shares
            felt[:count] = [row[j] @ (1.0 * piece) for row in blocks[:count]]
            self.borders.append(Border(load.ravel(), source.ravel(), -1.0))
            self.borders.append(Border(felt.ravel(), level.ravel(), -1.0))

    @property
    def has_far_part(self) -> bool:
        return bool(self._operators)

    def far(self, change: Array) -> Array:
        """Apply the interactions' part of F′ to a real ``change`` in the densities."""
        by_species = change.reshape(self.rates.rho.shape)
        result = np.zeros_like(by_species)
        for k, j, operator in self._operators:
            result[k] += operator.matvec(by_species[j])
        return result.ravel()

    @cached_property
    def norms(self) -> Array:
        """The factors by which a change is multiplied, before its Euclidean norm is taken.

        That norm is the root of ∫ x² / ρ, with each species in units of its size. A drift or a
        potential makes F′ far from normal in L², but a Fokker–Planck operator is symmetric in this.
        """
        nearby = np.concatenate([self.problem.network.highest(rho) for rho in self.rates.rho])
        shares = self.weights / self.problem.volume
        return np.sqrt(shares / (nearby / self.sizes + _FAINT)) / self.sizes

    @cached_property
    def highest_rate(self) -> float:
        """About the largest magnitude of any rate, by the power method."""
        change = np.random.default_rng(0).normal(size=self.y.size) / self.norms * ~self.is_held
        rate = 0.0
        for _ in range(_POWERS):
            if not (length := np.linalg.norm(self.norms * change)):
                break
            by_species = change.reshape(self.rates.rho.shape) / length
            fields = [
                sum(
                    (aslinearoperator(slope) @ by_species[k] for k, slope in response.items()),
                    np.zeros(by_species.shape[1]),
                )
                for response in self._responses
            ]
            sparse_part = (self.matrix @ np.concatenate([*by_species, *fields]))[: self.y.size]
            change = (sparse_part + self.far(by_species)) / self.weights * ~self.is_held
            rate = float(np.linalg.norm(self.norms * change))
        return rate

    @cached_property
    def cell_rate(self) -> float:
        """A typical rate at which one node's density relaxes, such as 2d D / h² for diffusion."""
        rates = np.abs(self.matrix.diagonal()[: self.y.size] / self.weights)
        rates = rates[(rates > 0) & ~self.is_held]
        return float(np.median(rates)) if len(rates) else self.highest_rate or 1.0

    @property
    def domain_rate(self) -> float:
        """A typical rate at which the whole domain relaxes, such as 2d D / L² for diffusion."""
        space = self.problem.space
        return float(self.cell_rate * len(space) ** (-2 / space.cell_dim))
