"""One species on the fixed mesh: the right-hand side g of w ρ̇ = g(ρ), its Jacobian, and the energy.

At node i, g is the sum of the fluxes in along its edges, of wᵢ s, and of what its share of an open
boundary lets in. A node of given density is a Dirichlet node. Its g leaves out the boundary's
reaction, which is whatever holds it at that value.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._errors import warn
from .._functions import ALONE, Undefined
from .._geometry import simplex
from .._space.geometry import Geometry
from .._stepping.discretisation import EnergyValue
from .._terms.equation import Equation
from .._terms.potential import Potential
from .._terms.source import Source
from .._terms.term import ROUNDING
from . import fluxes, tension, upwind
from .convolution import Convolution
from .edge_coefficients import EdgeCoefficients
from .fluxes import MOBILITY, NET_RATE, POTENTIAL, PRESSURE
from .narrow import Simplices, local_means
from .network import Network
from .open_boundaries import OpenBoundaries
from .pressure import Pressures

MOST_GROWTH = 0.9  # the highest rate of growth in a step's matrix, over its shift σ


class Coefficients(NamedTuple):
    """What stays the same while a step to the time ``t`` is solved."""

    t: float
    conductance: Array  # of each edge
    drift: Array  # a row for each edge, as ``fluxes`` takes it
    potential: Array  # the part of V that depends on no density or field
    dirichlet_values: Array
    lagged: Array | None = None  # the part of W∗ρ that is taken from an older density
    openness: Array | None = None  # the shares of the conductances that ``upwind`` has kept
    inertia: tuple[float, Array] | None = None  # σ and a, where the fluxes want ρ̇ = σ (ρ − a)

    def opened(self, shares: Array) -> "Coefficients":
        """With only these shares of the conductances."""
        return self._replace(conductance=shares * self.conductance, openness=shares)


class SpeciesRates(NamedTuple):
    """A density, with all that has been evaluated there."""

    rho: Array
    others: Arrays  # the other species, and the fields
    coefficients: Coefficients
    nodes: Array  # the rows that ``fluxes`` takes
    potential: Array  # V, with the fields' part
    rhs: Array  # g
    jitter: float  # the relative error of W∗ρ
    produced: Array | float  # the sources' part of g
    entering: Array | None  # the open boundaries' part, by the nodes of their facets
    withholding: Any = None  # what ``safeguard`` has taken out of these rates, if anything


class SpeciesOperator:
    """g, for one ``equation``. It is set up at a density ``rho`` that it may have at ``t``."""

    def __init__(
        self,
        network: Network,
        geometry: Geometry,
        equation: Equation,
        t: float,
        rho: Array,
        others: Arrays = ALONE,
    ) -> None:
        self.network, self.space, self.equation = network, network.space, equation
        self.scale, self.transports = equation.scales.density, equation.transports
        self.pressures = Pressures(equation.laws, self.scale)
        self.convolutions = [Convolution(geometry, term) for term in equation.interactions]
        self.edge_coefficients = EdgeCoefficients(network, equation, t, rho, others)
        self.is_pulled = equation.is_pulled
        self.feels = [(term.field.name, term.sensitivity) for term in equation.couplings]
        self.feels += [(tension.name_of(equation.name), 1.0)] if equation.gamma else []
        self.fullest = self._fullest(t, rho)
        self.in_mu = self.is_pulled or self.edge_coefficients.upwinds
        self.form = self._form_of_fluxes()
        self.boundaries: OpenBoundaries | None = None
        self.dirichlet = np.empty(0, int)
        if equation.open_boundaries:
            self.boundaries = OpenBoundaries(
                equation.open_boundaries, geometry.domain.facets, self.edge_coefficients
            )
            self.dirichlet = self.edge_coefficients.dirichlet = self.boundaries.dirichlet
        self.may_sink = bool(equation.sources or (self.boundaries and self.boundaries.fluxes))
        self._sort_potentials(t)
        self._sources = [self._source(term) for term in equation.sources]
        # The names of the densities and fields that its functions depend on.
        self.depends_on = frozenset().union(*(function.local for function in equation.functions))

    def _form_of_fluxes(self) -> int:
        """Choose the means that the fluxes take.

        A film with M = ρᵏ has a contact line that moves only if k < 2. From there on it takes the
        entropy mean, as any other would let the line slip at a speed that the cells' size sets.
        """
        equation = self.equation
        if not self.in_mu:
            return fluxes.BY_PRESSURE
        if equation.gamma and equation.mobility and self.edge_coefficients.nodal:
            is_pinned = equation.mobility.power_when_faint(self.space.x, self.scale) >= 2
            return fluxes.BY_ENTROPY if is_pinned else fluxes.BY_POTENTIAL
        return fluxes.BY_POTENTIAL

    def _fullest(self, t: float, rho: Array) -> float:
        """The density above ``rho`` at which the mobility vanishes, so that none can pass it."""
        mobility, x = self.equation.mobility, self.space.x[:, :1]
        if not (self.edge_coefficients.nodal and mobility and mobility.function.uses == {"rho"}):
            return np.inf

        def is_open(levels: Array) -> Array:
            return mobility.function.result(x.repeat(len(levels), 1), t, levels) > 0

        levels = np.geomspace(1, 1e3, 64) * (rho.mean() or self.scale)
        for _ in range(12):
            if (open_ := is_open(levels)).all() or not open_[0]:
                return np.inf
            levels = np.linspace(levels[open_.argmin() - 1], levels[open_.argmin()], 64)
        return float(levels[-1]) if rho.max() <= (1 + 1e-9) * levels[-1] else np.inf

    def _sort_potentials(self, t: float) -> None:
        """Into those that change with each iterate, with each step, and never."""
        potentials = self.equation.potentials
        self._local = [term.function for term in potentials if term.function.local]
        self._external = [term for term in potentials if not term.function.local]
        self._timed = [term for term in self._external if "t" in term.function.uses]
        still = (
            self._at_nodes(term, t) for term in self._external if "t" not in term.function.uses
        )
        self._potential = sum(still, np.zeros(len(self.space)))

    def _source(self, term: Source) -> Callable[[float, Array, Arrays], Array]:
        """s at the nodes. One that changes within a cell is taken by its means, if it can be."""
        space = self.space.without_storage
        means = local_means(term.function, Simplices.of_cells(space))
        if means is None:
            return partial(term.function, space.x)
        values = space.assemble_vector(space.cell_weights * means) / space.weights
        return lambda *_: values

    def _at_nodes(self, term: Potential, t: float) -> Array:
        """V. Where it is singular right at a node, its mean over the cells round it."""
        space, values = self.space, term.value(self.space.x, t)
        if np.isfinite(values).all():
            return values
        return np.where(np.isfinite(values), values, space.average(term.function(space.centres, t)))

    def check(self, t: float, rho: Array) -> None:
        """Raise ``InputError`` if the user's functions cannot be used here."""
        space = self.space
        self.pressures.check(rho, convex=not self.equation.gamma)
        for potential in self._external:
            sizes = simplex.edge_length(space.mesh.volumes, space.cell_dim)
            step = np.maximum(1e-3 * sizes, 4 * np.spacing(np.abs(space.origin).max()))
            self._warn_of_jumps(potential, t, potential.check(space.centres, t, step))
        for interaction in self.equation.interactions:
            interaction.check(space.points, space.mesh.volumes)

    def _warn_of_jumps(self, potential: Potential, t: float, values: Array) -> None:
        """Look for a step in V along the edges. A large mesh has a sample of them searched."""
        ends = self.network.ends[:: 1 + len(self.network.ends) // 50_000]
        a, b = (self.space.x[:, nodes] for nodes in ends.T)
        with np.errstate(all="ignore"):  # V may be singular at a node
            jump = potential.find_jump(a, b, t, values)
        if jump:
            warn(
                f"The potential V jumps by {jump.height:.3g} at {jump.place}. The fixed mesh "
                "spreads that step over a cell, so fluxes across it are of first order and may be "
                "far out. Refine the mesh towards the step, and smooth it over a few cells there."
            )

    def coefficients(self, t: float, rho: Array, others: Arrays = ALONE) -> Coefficients:
        """Those of the time ``t``, for which ``rho`` is the best guess of the density."""
        conductance, drift = self.edge_coefficients.at(t, rho, others)
        potential = sum((self._at_nodes(term, t) for term in self._timed), self._potential)
        values = self.boundaries.dirichlet_values(t) if self.boundaries else np.empty(0)
        return Coefficients(t, conductance, drift, potential, values)

    def upwinded(
        self, coefficients: Coefficients, start: SpeciesRates, reopening: float
    ) -> Coefficients:
        """With the conductances that ``upwind`` gives for a step from ``start``.

        An edge closes at once, but opens again by only the share ``reopening`` of the way. Long
        steps could otherwise swing about the steady state for ever.
        """
        if not self.in_mu or coefficients.conductance.min() >= 0:
            return coefficients
        shares = upwind.openness(*self.flux_arguments(start.nodes, coefficients)[:-1])
        if (before := start.coefficients.openness) is not None:
            shares = np.minimum(shares, before + reopening * (shares - before))
        return coefficients.opened(shares)

    def lagged_convolution(self, rho: Array, others: Arrays) -> Array | None:
        """W∗ρ, for the interactions whose treatment is explicit in their source."""
        parts = [
            convolution(rho, others)[0] for convolution in self.convolutions if convolution.lags
        ]
        return np.sum(parts, axis=0) if parts else None

    def _nodes(self, rho: Array, others: Arrays, coefficients: Coefficients) -> tuple[Array, Array]:
        """The rows for ``fluxes``, with their column of potentials left empty, and V."""
        nodes, x, t = self.pressures.nodes(rho, self.in_mu), self.space.x, coefficients.t
        if self.edge_coefficients.nodal and self.equation.mobility:
            nodes[:, MOBILITY] = self.equation.mobility.at(x, t, rho, others)
        parts = [function(x, t, rho, others) for function in self._local]
        parts += [sensitivity * others[name] for name, sensitivity in self.feels]
        return nodes, sum(parts, coefficients.potential)

    def sources(self, t: float, rho: Array, others: Arrays) -> Array:
        """s at the nodes. One such as ρ log ρ has a limit at ρ = 0, but no value."""
        try:
            return np.sum([source(t, rho, others) for source in self._sources], axis=0)
        except Undefined:
            rho = np.maximum(rho, 1e-100 * self.scale)
            return np.sum([source(t, rho, others) for source in self._sources], axis=0)

    def _exchange(
        self, rho: Array, others: Arrays, potential: Array, t: float
    ) -> tuple[Array | float, Array | None]:
        """What sources give each node, and what enters at each node of each facet."""
        produced: Array | float = 0.0
        if self.equation.sources:
            produced = self.space.without_storage.weights * self.sources(t, rho, others)
        pull = potential if self.is_pulled else None
        entering = self.boundaries.rates(t, rho, others, pull) if self.boundaries else None
        return produced, entering

    def _on_boundary(self, entering: Array | None) -> Array | float:
        if self.boundaries is None or entering is None:
            return 0.0
        return self.boundaries.gathered(entering)

    def evaluate(
        self, rho: Array, coefficients: Coefficients, others: Arrays = ALONE
    ) -> SpeciesRates:
        """g(ρ), as the equation states it, before any safeguard."""
        nodes, potential = self._nodes(rho, others, coefficients)
        jitter, lagged = 0.0, coefficients.lagged
        if self.is_pulled:
            nodes[:, POTENTIAL] = potential if lagged is None else potential + lagged
        for convolution in self.convolutions:
            if lagged is None or not convolution.lags:
                values, own = convolution(rho, others)
                nodes[:, POTENTIAL] += values
                jitter += own
        produced, entering = self._exchange(rho, others, nodes[:, POTENTIAL], coefficients.t)
        if coefficients.inertia is not None:
            shift, anchor = coefficients.inertia
            nodes[:, NET_RATE] = shift * (rho - anchor) - produced / self.space.weights
        ends, conductance, drift, _, nu, form = self.flux_arguments(nodes, coefficients)
        rhs = self.network.over_edges(
            lambda some: fluxes.into_nodes(
                ends[some], conductance[some], drift[some], nodes, nu, form
            )
        )
        if not self.equation.keeps_mass:
            rhs += produced + self._on_boundary(entering)
        return SpeciesRates(
            rho, others, coefficients, nodes, potential, rhs, jitter, produced, entering
        )

    def along_edges(self, rates: SpeciesRates) -> Array:
        """The edges' part of g."""
        if self.equation.keeps_mass:
            return rates.rhs
        return rates.rhs - rates.produced - self._on_boundary(rates.entering)

    def flux_arguments(
        self, nodes: Array, coefficients: Coefficients
    ) -> tuple[Array, Array, Array, Array, float, int]:
        """The first arguments of each kernel in ``fluxes``."""
        ends, nu = self.network.ends, self.pressures.nu
        return ends, coefficients.conductance, coefficients.drift, nodes, nu, self.form

    def inflow(self, rates: SpeciesRates, rising: Array | float) -> Array | None:
        """The rate through each facet, when the Dirichlet values are ``rising`` so fast.

        The reaction at a Dirichlet node is w ρ̇ − g.
        """
        if self.boundaries is None or rates.entering is None:
            return None
        reaction = -rates.rhs
        reaction[self.dirichlet] += self.space.weights[self.dirichlet] * rising
        return (rates.entering + self.boundaries.shared_out(reaction)).sum(axis=1)

    def energy(self, rates: SpeciesRates) -> EnergyValue:
        """Σ w (U(ρ) + V ρ + ½ ρ W∗ρ)"""
        weights, rho = self.space.weights, rates.rho
        internal = self.pressures.energy(rho)
        if not self.is_pulled:
            size = weights @ (np.abs(internal) + rates.nodes[:, PRESSURE])
            return EnergyValue(float((weights * internal).sum()), ROUNDING * float(size), 0.0)
        external = rho * rates.potential
        interaction = rho * (rates.nodes[:, POTENTIAL] - rates.potential) / 2
        size = weights @ (np.abs(internal) + rates.nodes[:, PRESSURE] + np.abs(external))
        pairs = float(weights @ np.abs(interaction))
        energy = float((weights * (internal + external + interaction)).sum())
        return EnergyValue(energy, ROUNDING * float(size + 8 * pairs), 2 * rates.jitter * pairs)

    def own_block(
        self, rates: SpeciesRates, shift: float, step: Array, damping: Array | None = None
    ) -> tuple[Array, Array]:
        """σ w − ∂g/∂ρ, by secants over a ``step`` in each node's density.

        With it go the secants of the total rates of production and of inflow, (2, nodes). Of an
        interaction, only a node's effect on itself is kept.

        Growth that outruns σ would lead to an unstable root, and is cut down. Where species react,
        the factor ``damping`` does that for all their sources alike.
        """
        rho, others, inertia = rates.rho, rates.others, shift * self.space.weights
        moved, potential = self._nodes(rho + step, others, rates.coefficients)
        if not np.isfinite(moved.sum()):  # beyond a barrier in U, or too near it
            step = np.where(np.isfinite(moved).all(axis=1), step, -1e-6 * rho)
            moved, potential = self._nodes(rho + step, others, rates.coefficients)
        for convolution in self.convolutions:
            potential = potential + (0 if convolution.lags else convolution.stiffness * step)
        totals, passed_on = self._exchange_secants(rates, rho + step, others, step)
        if not self.equation.keeps_mass:
            cut, most = totals if damping is None else totals[1:], MOST_GROWTH * inertia
            cut *= most / np.maximum(cut.sum(axis=0), most)
            totals[0] *= 1.0 if damping is None else damping
        moved[:, NET_RATE] = shift * step
        matrix = self._secant_matrix(rates, moved, potential, step, totals) - passed_on
        # A Dirichlet row keeps the size of its column, however long the step.
        diagonal = np.abs(matrix[self.space.pattern.diagonal[self.dirichlet]])
        self._clear_dirichlet_rows(matrix, totals)
        matrix[self.space.pattern.diagonal[self.dirichlet]] = diagonal
        matrix[self.space.pattern.diagonal] += inertia
        return matrix, totals

    def cross_block(
        self, rates: SpeciesRates, name: str, step: Array, damping: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """−∂g/∂u, for the other species or the field u of this ``name``, as in ``own_block``."""
        others = {**rates.others, name: rates.others[name] + step}
        moved, potential = self._nodes(rates.rho, others, rates.coefficients)
        totals, passed_on = self._exchange_secants(rates, rates.rho, others, step)
        totals[0] *= damping
        matrix = self._secant_matrix(rates, moved, potential, step, totals) - passed_on
        self._clear_dirichlet_rows(matrix, totals)
        return matrix, totals

    def _exchange_secants(
        self, rates: SpeciesRates, rho: Array, others: Arrays, step: Array
    ) -> tuple[Array, Array | float]:
        """Of each node's production and inflow, from ``rates`` to ``rho`` and ``others``.

        With them goes the matrix of the inflow that a facet passes on to its other nodes.
        """
        totals = np.zeros((2, len(rho)))
        if self.equation.keeps_mass:
            return totals, 0.0
        potential, t = rates.nodes[:, POTENTIAL], rates.coefficients.t
        produced, entering = rates.produced, rates.entering
        if rates.withholding is not None:
            produced, entering = self._exchange(rates.rho, rates.others, potential, t)
        more_produced, more_entering = self._exchange(rho, others, potential, t)
        totals[0] = (more_produced - produced) / step
        if self.boundaries is None or entering is None or more_entering is None:
            return totals, 0.0
        facets = self.boundaries.facets
        slopes = facets.amounts(more_entering - entering) / step[facets.unknowns]
        totals[1] = facets.gathered(slopes)
        return totals, facets.spreading(slopes)

    def _secant_matrix(
        self, rates: SpeciesRates, moved: Array, potential: Array, step: Array, totals: Array
    ) -> Array:
        """Minus g's secants, as each node in turn takes its ``moved`` row and its ``potential``."""
        pattern = self.space.pattern
        moved[:, POTENTIAL] = rates.nodes[:, POTENTIAL] + (potential - rates.potential)
        moved[:, NET_RATE] += rates.nodes[:, NET_RATE] - step * totals[0] / self.space.weights
        matrix = np.zeros(pattern.size)
        matrix[pattern.diagonal] = -totals.sum(axis=0)
        arguments = self.flux_arguments(rates.nodes, rates.coefficients)
        fluxes.add_secants(*arguments, moved, step, self.network.entries, pattern.diagonal, matrix)
        return matrix

    def _clear_dirichlet_rows(self, matrix: Array, totals: Array) -> None:
        """What those rows held is the derivative of the reaction, which counts as inflow."""
        if len(self.dirichlet):
            rows = self._dirichlet_rows
            totals[1] += np.bincount(self.space.pattern.row[rows], matrix[rows], totals.shape[1])
            matrix[rows] = 0

    @cached_property
    def _dirichlet_rows(self) -> Array:
        """Their entries. The matrix is stored by columns, so the pattern's column is its row."""
        return np.flatnonzero(np.isin(self.space.pattern.column, self.dirichlet))
