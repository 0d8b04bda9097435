"""Newton's method for a step in which cells exchange mass, as ``exchange.py`` describes.

The unknowns are the nodes' positions x and the multipliers π, as each cell's factor f follows from
those. The step is a minimum in x and a maximum in π. With s = ∂μ / ∂ log ρ, a = κ / (1 + κ s), and
G the gradients of the hat functions, a cell adds

    m f [ s / (1 + κ s) G Gᵀ    −s a G ]
        [ −s a Gᵀ               −a     ]

to the matrix for (δx, δπ̄). However stiff the pressure, no entry grows past about 1 / κ, so the
equations are close to linear and one factor usually serves a whole step.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._stepping.discretisation import SolveTolerance, StepFailed
from .._stepping.factors import Factor
from .._stepping.linear import Indefinite, Solve, factorization_cost
from .._stepping.work import Meter
from .contact import Contact
from .energy import EVALUATION
from .exchange import Exchange, Exchanged, pressures_and_rest
from .flowmap import Deformation, FlowMap
from .newton import HessianFactorizer, Iterate, Minimisation, Newton
from .state import MapState

_PROPPED = 1e-7  # the share added to π's diagonal, as some π have a mean of zero in every cell
_FARTHEST = 0.3  # the largest relative change of a cell's volume or mass in one iteration


class _Point(NamedTuple):
    """An ``iterate`` of the nodes, with the ``multipliers`` π and the ``cells`` that they give."""

    iterate: Iterate
    multipliers: Array
    cells: Exchanged


class SaddleSolver:
    """The linear solver for (δx, δπ) on the mesh of a ``flow``, with these ``pools`` of π."""

    def __init__(self, flow: FlowMap, pools: Array) -> None:
        self.pools = pools
        pattern, d = flow.pattern, flow.grid.cell_dim
        axis, first = np.arange(d), d * len(flow.grid)
        places = [
            (
                d * pattern.row[:, None, None] + axis[:, None],
                d * pattern.column[:, None, None] + axis,
            ),
            (first + pools[:, :, None, None], d * flow.cells[:, None, :, None] + axis),
            (first + pools[:, :, None], first + pools[:, None, :]),
            (first + np.arange(pools.max() + 1),) * 2,
        ]
        pairs = [np.reshape(np.broadcast_arrays(*place), (2, -1)) for place in places]
        rows, columns = np.hstack(pairs)
        self._solver = Indefinite(rows, columns, d)

    def factor(self, blocks: Array, coupling: Array, give: Array, diagonal: Array) -> Solve | None:
        """Give a function that solves with the matrix, or None if it is singular.

        ``blocks`` is the part for x. Each cell has its ``coupling`` (C, d + 1, d) of x to π̄, and
        its ``give``, which multiplies −π̄². The ``diagonal`` is subtracted from π's own.
        """
        n = self.pools.shape[1]
        couplings = np.repeat(coupling[:, None] / n, n, axis=1)
        parts = blocks, couplings, np.repeat(-give / n**2, n**2), -diagonal
        return self._solver.factor(np.concatenate([part.ravel() for part in parts]))


class ExchangeNewton(Newton):
    """Newton's iteration for one step from ``start``, in which the ``stiff`` cells exchange mass.

    After ``minimise``, ``exchanged`` has the factor by which each cell's mass is to be multiplied.
    The iterate's load lacks the pressure's part, so it must be evaluated anew with those masses.
    """

    most_iterations = 20

    def __init__(
        self,
        factorizer: HessianFactorizer,
        solver: SaddleSolver,
        start: MapState,
        stiff: Array,
        meter: Meter,
    ) -> None:
        super().__init__(factorizer, None, start.contact, meter)
        self.solver, self.start, self.stiff = solver, start, stiff
        self.exchanged = np.ones(len(stiff))
        self._solve: Solve | None = None
        self._last: _Point | None = None

    def keeps_factor(self, contact: Contact) -> bool:
        """Say that no factor serves the next step, by when the cells' gradients G have turned."""
        return False

    def minimise(
        self, problem: Minimisation, first: Deformation, tolerance: SolveTolerance
    ) -> Iterate:
        """Iterate from ``first``, until the correction is within the ``tolerance``.

        A later round of the same attempt goes on from the last one's multipliers and factor.
        """
        laws, rest = pressures_and_rest(problem.energy)
        mass = problem.flow.rho0.cell_mass
        exchange = Exchange(laws, mass, self._conductance(problem), self.solver.pools)
        problem = problem._replace(energy=rest)
        factor, last = self.factors.current, self._last
        if last is None or factor is None or factor.shift != problem.shift:
            guess = exchange.first_multipliers(self.start), np.zeros(len(mass))
            self._solve = None
        else:
            guess = last.multipliers, last.cells.log_factor
            self._solve = self._solve if problem.contact is self.contact else None
        self._last = None
        point = self._point(problem, exchange, first, *guess)
        previous_size = np.inf
        for _ in range(self.most_iterations):
            is_fresh = self._solve is None
            if is_fresh:
                self._factor(problem, exchange, point)
            move, rise, size, local = self._newton_step(problem, exchange, point)
            if not is_fresh and size > max(self.slow * previous_size, tolerance.absolute):
                self._factor(problem, exchange, point)
                move, rise, size, local = self._newton_step(problem, exchange, point)
            length = _FARTHEST / max(local, _FARTHEST)
            x = point.iterate.at.x + length * move
            problem.contact.follow(x)
            at = problem.flow.deform(x, problem.t)
            if not (at.volume > 0).all():
                raise StepFailed("a cell was crushed")
            multipliers = point.multipliers + length * rise
            point = self._point(problem, exchange, at, multipliers, point.cells.log_factor)
            imbalance = float(np.abs(exchange.imbalance(point.cells)).sum() / mass.sum())
            if max(size, imbalance) <= tolerance.absolute and local < self.local:
                self._last, self.exchanged = point, exchange.factors(point.cells)
                return point.iterate
            previous_size = size
        raise StepFailed("Newton's method did not converge")

    def _conductance(self, problem: Minimisation) -> Array:
        """Give each cell's κ. The mobility is read from the metric, as the nodes' mass over it."""
        flow, inertia = problem.flow, problem.metric.diagonal
        mobility = (flow.node_mass / np.maximum(inertia, 1e-300))[flow.cells].min(axis=1)
        area = self.start.at.volume ** (2 / flow.grid.cell_dim)
        return self.stiff * mobility / (problem.shift * area)

    def _point(
        self,
        problem: Minimisation,
        exchange: Exchange,
        at: Deformation,
        multipliers: Array,
        log_factor: Array,
    ) -> _Point:
        """Evaluate the step's equations. The ``problem`` has all the forces but the pressure's."""
        cells = exchange.cells(at.jacobian, multipliers, log_factor)
        self.meter.cost += 4 * EVALUATION.of(len(log_factor))
        iterate = self._evaluate(problem, at, problem.contact.follow(at.x))
        residual = iterate.residual + exchange.laws[0].gradient_under(at, cells.pressure)
        if not np.isfinite(residual.sum()):
            raise StepFailed(iterate.load.fault)
        gradient = problem.contact.project(iterate.frames, residual)
        return _Point(iterate._replace(residual=residual, gradient=gradient), multipliers, cells)

    def _factor(self, problem: Minimisation, exchange: Exchange, point: _Point) -> None:
        """Factor the matrix at a ``point``."""
        flow, contact, cells = problem.flow, problem.contact, point.cells
        at, frames = point.iterate.at, point.iterate.frames
        mass = exchange.mass * np.exp(cells.log_factor)
        softened = mass / (1 + exchange.conductance * cells.slope)
        give = softened * exchange.conductance
        blocks = problem.metric.blocks(problem.shift)
        problem.energy.add_hessian(at, blocks, False)
        exchange.laws[0].add_blocks(at, cells.pressure, softened * cells.slope, blocks)
        contact.restrict(frames, flow.pattern, blocks, point.iterate.residual)
        free = np.tile(np.eye(flow.grid.cell_dim), (len(at.x), 1, 1))
        free[contact.nodes] = frames.free
        gradients = np.einsum("caij,caj->cai", free[flow.cells], at.gradients)
        coupling = -(give * cells.slope)[:, None, None] * gradients
        pooled = exchange.pooled(give)
        diagonal = np.where(pooled > 0, _PROPPED * pooled, 1.0)
        self.meter.factorized(factorization_cost(flow.space, flow.grid.cell_dim + 1))
        if (solve := self.solver.factor(blocks, coupling, give, diagonal)) is None:
            raise StepFailed("the step's matrix was singular")

        def move_under(force: Array) -> Array:
            return solve(np.append(force, np.zeros(len(pooled))))[: force.size].reshape(force.shape)

        self._solve, self.contact = solve, contact
        self.factors.current = Factor(move_under, {}, problem.shift)

    def _newton_step(
        self, problem: Minimisation, exchange: Exchange, point: _Point
    ) -> tuple[Array, Array, float, float]:
        """Give the corrections of x and of π, and the two measures of ``FlowMap.change``."""
        assert self._solve is not None
        iterate = point.iterate
        both = self._solve(np.append(-iterate.gradient, exchange.imbalance(point.cells)))
        move, rise = np.split(both, [iterate.at.x.size])
        move = problem.contact.project(iterate.frames, move.reshape(iterate.at.x.shape))
        return move, rise, *problem.flow.change(iterate.at, move, problem.radius)
