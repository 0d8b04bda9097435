"""One species on the fixed mesh: the right-hand side g of w ρ̇ = g(ρ), and the energy.

At node i, g is the sum of the fluxes in along its edges, of wᵢ s, and of what its share of an open
boundary lets in. A node of given density is a Dirichlet node. Its g leaves out the boundary's
reaction, which is whatever holds it at that value. ``terms/`` has each kind of term's part.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._functions import ALONE, Undefined
from .._stepping.discretisation import EnergyValue
from .._terms.term import ROUNDING
from . import fluxes, upwind
from .differences import Arguments
from .fluxes import MOBILITY, NET_RATE, POTENTIAL, PRESSURE
from .terms.base import FarPotential, LocalPotential, Setting, Supply
from .terms.boundary import OpenBoundaries
from .terms.drift import DriftTerm
from .terms.kinds import terms_of
from .terms.mobility import MobilityTerm
from .terms.pressure import Pressures


class Coefficients(NamedTuple):
    """What stays the same while a step to the time ``t`` is solved.

    The conductances do not, if the mobility depends on ∇ρ. ``evaluate`` then renews them.
    """

    t: float
    conductance: Array  # of each edge, as far as it is open
    stated_conductance: Array  # of each edge, before any has closed
    drift: Array  # a row for each edge, as ``fluxes`` takes it
    potential: Array  # the part of V that depends on no density or field
    dirichlet_values: Array
    lagged: Array | None = None  # the part of W∗ρ that is taken from an older density
    openness: Array | None = None  # the shares of the conductances that ``upwind`` has kept
    is_acute: bool = False  # whether all edges of negative conductance are closed
    inertia: tuple[float, Array] | None = None  # σ and a, where the fluxes want ρ̇ = σ (ρ − a)

    def opened(self, shares: Array) -> "Coefficients":
        """Give the coefficients with only these ``shares`` of the conductances."""
        return self._replace(conductance=shares * self.conductance, openness=shares)

    def acute(self) -> "Coefficients":
        """Give the coefficients without the edges of negative conductance."""
        return self._replace(conductance=self.conductance.clip(0), is_acute=True)

    def conducting(self, conductance: Array) -> "Coefficients":
        """Give the coefficients with another stated ``conductance``, closed as far as these are."""
        new = self._replace(conductance=conductance, stated_conductance=conductance)
        if self.openness is not None:
            new = new.opened(self.openness)
        return new.acute() if self.is_acute else new


class SpeciesRates(NamedTuple):
    """A density, with all that has been evaluated there."""

    rho: Array
    others: Arrays  # the other species, and the fields
    coefficients: Coefficients
    nodes: Array  # the rows that ``fluxes`` takes
    potential: Array  # V, the sum of the local potentials
    rhs: Array  # g
    jitter: float  # the relative error of W∗ρ
    produced: Array | float  # the supplies' part of g
    entering: Array | None  # the open boundaries' part, by the nodes of their facets
    withholding: Any = None  # what ``safeguard`` has taken out of these rates, if anything

    @property
    def arguments(self) -> Arguments:
        """The arguments that the terms have been evaluated with."""
        return Arguments(self.coefficients.t, self.rho, self.others)


class SpeciesOperator:
    """The right-hand side g of a ``setting``'s equation, set up ``at`` densities that the run has.

    ``depends_on`` has the densities and fields that the terms name. ``feels`` has those,
    and also any that a local potential or a supply depends on in another way, as a coupling does.
    """

    def __init__(self, setting: Setting, at: Arguments) -> None:
        self.equation = equation = setting.equation
        self.network, self.space = setting.network, setting.network.space
        self.scale = equation.scales.density
        self.transports = equation.transports
        self.is_pulled = equation.is_pulled

        self.pressures = Pressures(equation.laws, self.scale)
        self.mobility = MobilityTerm(setting, at)
        self.has_limited_flux = bool(self.mobility.gradient and self.mobility.gradient.is_limited)
        self.fullest = self.mobility.fullest(at, self.scale)
        self.boundaries = (
            OpenBoundaries(setting, self.mobility) if equation.open_boundaries else None
        )
        self.dirichlet = self.boundaries.dirichlet if self.boundaries else np.empty(0, int)
        self.drift = DriftTerm(setting, self.mobility, at, self.dirichlet)

        self.terms = terms_of(setting)
        potentials = [term for term in self.terms if isinstance(term, LocalPotential)]
        self.potentials = [term for term in potentials if term.variables]
        self.far_potentials = [term for term in self.terms if isinstance(term, FarPotential)]
        self.supplies = [term for term in self.terms if isinstance(term, Supply)]
        external = [term for term in potentials if not term.variables]
        self._timed = [term for term in external if term.is_timed]
        constant = (term.values(at) for term in external if not term.is_timed)
        self._constant_potential = sum(constant, np.zeros(len(self.space)))

        self.in_mu = self.is_pulled or self.drift.upwinds  # whether the fluxes need all of μ
        self.form = self._form_of_fluxes()
        is_plain = self.form == fluxes.BY_PRESSURE and not self.mobility.nodal
        self.has_linear_fluxes = is_plain and self.pressures.linear
        self._linear: tuple[Coefficients, Array] | None = None
        self.may_sink = bool(self.supplies or (self.boundaries and self.boundaries.fluxes))
        self.depends_on = frozenset().union(
            *(function.variables for function in equation.functions)
        )
        self.feels = self.depends_on.union(
            *(term.variables for term in self.potentials + self.supplies)
        )
        self.depends_on |= self.feels - {"rho", *(field.name for field in equation.field_equations)}

    def _form_of_fluxes(self) -> fluxes.Form:
        """Choose the means that the fluxes take.

        A film with M = ρᵏ has a contact line that moves only if k < 2. From there on it takes the
        entropy mean, as any other would let the line slip at a speed that the cells' size sets.
        """
        equation = self.equation
        if not self.in_mu:
            return fluxes.BY_PRESSURE
        if equation.gamma and equation.mobility and self.mobility.nodal:
            is_pinned = equation.mobility.power_when_faint(self.space.x, self.scale) >= 2
            return fluxes.BY_ENTROPY if is_pinned else fluxes.BY_POTENTIAL
        return fluxes.BY_POTENTIAL

    @cached_property
    def dirichlet_entries(self) -> Array:
        """The entries of the Dirichlet nodes' rows, in a matrix that is stored by columns."""
        return np.flatnonzero(np.isin(self.space.pattern.column, self.dirichlet))

    def check(self, at: Arguments) -> None:
        """Raise ``InputError`` if the user's functions cannot be used at these densities."""
        self.pressures.check(at.rho, convex=not self.equation.gamma)
        for term in self.terms:
            term.check(at)

    def coefficients(self, at: Arguments) -> Coefficients:
        """Give the coefficients of a step, ``at`` its end time and a guess of its densities."""
        conductance = self.mobility.conductances(at)
        drift = self.drift.rows(at, conductance)
        potential = sum((term.values(at) for term in self._timed), self._constant_potential)
        values = self.boundaries.dirichlet_values(at.t) if self.boundaries else np.empty(0)
        return Coefficients(at.t, conductance, conductance, drift, potential, values)

    def upwinded(
        self, coefficients: Coefficients, start: SpeciesRates, reopening: float
    ) -> Coefficients:
        """Give the ``coefficients`` with the edges closed that ``upwind`` closes at ``start``.

        An edge closes at once, but opens again by only the share ``reopening`` of the way. Long
        steps could otherwise swing about the steady state for ever.
        """
        if not self.in_mu or coefficients.conductance.min() >= 0:
            return coefficients
        shares = upwind.openness(*self.flux_arguments(start.nodes, coefficients)[:-1])
        if (before := start.coefficients.openness) is not None:
            shares = np.minimum(shares, before + reopening * (shares - before))
        return coefficients.opened(shares)

    def lagged_potential(self, at: Arguments) -> Array | None:
        """Give the sum of the far potentials that lag, if any does."""
        parts = [term.values(at) for term in self.far_potentials if term.lags]
        return np.sum(parts, axis=0) if parts else None

    def local_parts(self, at: Arguments, coefficients: Coefficients) -> tuple[Array, Array]:
        """Give the rows for ``fluxes``, with their column of potentials left empty, and V."""
        nodes = self.pressures.nodes(at.rho, self.in_mu)
        if self.mobility.nodal:
            nodes[:, MOBILITY] = self.mobility.at_nodes(at)
        return nodes, sum([term.values(at) for term in self.potentials], coefficients.potential)

    def supply(self, at: Arguments) -> Array:
        """Give the sum s of the supplies at the nodes.

        A supply such as ρ log ρ has a limit at ρ = 0, but no value. It is taken at a trace of ρ.
        """
        try:
            parts = [term.values(at) for term in self.supplies]
        except Undefined:
            at = at._replace(rho=np.maximum(at.rho, 1e-100 * self.scale))
            parts = [term.values(at) for term in self.supplies]
        return sum(parts[1:], parts[0])

    def exchange(self, at: Arguments, potential: Array) -> tuple[Array | float, Array | None]:
        """Give what the supplies add at each node, and what enters at each node of each facet.

        ``potential`` is V + W∗ρ, which an outflow depends on.
        """
        produced = self.space.without_storage.weights * self.supply(at) if self.supplies else 0.0
        return produced, self.boundaries.rates(at, potential) if self.boundaries else None

    def _on_boundary(self, entering: Array | None) -> Array | float:
        """Give the open boundaries' part of g, from what is ``entering`` at each facet's nodes."""
        if self.boundaries is None or entering is None:
            return 0.0
        return self.boundaries.gathered(entering)

    def evaluate(
        self, rho: Array, coefficients: Coefficients, others: Arrays = ALONE
    ) -> SpeciesRates:
        """Give g(ρ) as the equation states it, before any safeguard."""
        at = Arguments(coefficients.t, rho, others)
        if self.mobility.gradient:
            coefficients = coefficients.conducting(self.mobility.conductances(at))
        nodes, potential = self.local_parts(at, coefficients)
        jitter = 0.0
        lagged = coefficients.lagged
        if self.is_pulled:
            nodes[:, POTENTIAL] = potential if lagged is None else potential + lagged
        for term in self.far_potentials:
            if lagged is None or not term.lags:
                values, error = term.values_and_jitter(at)
                nodes[:, POTENTIAL] += values
                jitter += error
        produced, entering = self.exchange(at, nodes[:, POTENTIAL])
        if coefficients.inertia is not None:
            shift, anchor = coefficients.inertia
            nodes[:, NET_RATE] = shift * (rho - anchor) - produced / self.space.weights
        ends, conductance, drift, _, nu, form = self.flux_arguments(nodes, coefficients)
        rhs = self.network.over_edges(
            lambda edges: fluxes.into_nodes(
                ends[edges], conductance[edges], drift[edges], nodes, nu, form
            )
        )
        if not self.equation.keeps_mass:
            rhs += produced + self._on_boundary(entering)
        return SpeciesRates(
            rho, others, coefficients, nodes, potential, rhs, jitter, produced, entering
        )

    def along_edges(self, rates: SpeciesRates) -> Array:
        """Give the edges' part of g."""
        if self.equation.keeps_mass:
            return rates.rhs
        return rates.rhs - rates.produced - self._on_boundary(rates.entering)

    def flux_arguments(
        self, nodes: Array, coefficients: Coefficients
    ) -> tuple[Array, Array, Array, Array, float, fluxes.Form]:
        """Give the first arguments of each kernel in ``fluxes``."""
        ends = self.network.ends
        nu = self.pressures.nu
        return ends, coefficients.conductance, coefficients.drift, nodes, nu, self.form

    def linear_matrix(self, coefficients: Coefficients) -> Array:
        """Give the matrix of minus the edges' part of g, by columns, if that part is linear.

        It is kept for as long as the conductances and the drift stay the same.
        """
        if self._linear is not None:
            known, matrix = self._linear
            if known.conductance is coefficients.conductance and known.drift is coefficients.drift:
                return matrix
        pattern, ones = self.space.pattern, np.ones(len(self.space))
        empty, full = (self.pressures.nodes(rho, False) for rho in (0 * ones, ones))
        matrix = np.zeros(pattern.size)
        arguments = self.flux_arguments(empty, coefficients)
        fluxes.add_secants(*arguments, full, ones, self.network.entries, pattern.diagonal, matrix)
        self._linear = coefficients, matrix
        return matrix

    def inflow(self, rates: SpeciesRates, rising: Array | float) -> Array | None:
        """Give the rate in through each facet, when the Dirichlet values are ``rising`` so fast.

        The reaction at a Dirichlet node is w ρ̇ − g. With no open boundary the result is None.
        """
        if self.boundaries is None or rates.entering is None:
            return None
        reaction = -rates.rhs
        reaction[self.dirichlet] += self.space.weights[self.dirichlet] * rising
        return (rates.entering + self.boundaries.shared_out(reaction)).sum(axis=1)

    def energy(self, rates: SpeciesRates) -> EnergyValue:
        """Give the species' energy, Σ w (U(ρ) + V ρ + ½ ρ W∗ρ)."""
        weights = self.space.weights
        rho = rates.rho
        internal = self.pressures.energy(rho)
        if not self.is_pulled:
            size = weights @ (np.abs(internal) + rates.nodes[:, PRESSURE])
            return EnergyValue(float((weights * internal).sum()), ROUNDING * float(size), 0.0)
        for term in self.potentials:
            internal = internal + term.energy_correction(rates.arguments)
        external = rho * rates.potential
        interaction = rho * (rates.nodes[:, POTENTIAL] - rates.potential) / 2
        size = weights @ (np.abs(internal) + rates.nodes[:, PRESSURE] + np.abs(external))
        pairs = float(weights @ np.abs(interaction))
        energy = float((weights * (internal + external + interaction)).sum())
        return EnergyValue(energy, ROUNDING * float(size + 8 * pairs), 2 * rates.jitter * pairs)
