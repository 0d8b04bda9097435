"""Pulling a load on one species' right-hand side g back to all that g depends on.

g = (the edges' fluxes) + w s + (what enters). A step takes most variables at its end. But lagging
potentials have older densities, and the coefficients of a drift or of a matrix mobility have the
step's first guess. So each of these three has a load of its own.
"""

from functools import cached_property
from typing import NamedTuple

from .._compiled import Array
from .._fixed.differences import Differences, Slopes
from .._fixed.fluxes import COUPLING, INTO, OUT_OF
from .._fixed.species import SpeciesOperator, SpeciesRates
from .._fixed.terms.base import Term
from .._fixed.terms.coupling import CouplingTerm
from .._fixed.terms.tension import TensionTerm
from .boundary import BoundarySlopes
from .dry import DryNodes
from .edges import EdgeSlopes
from .variables import NamedLoads


class _OnEdges(NamedTuple):
    """The ``slopes`` of a coefficient of the edges, and each flux's derivative ``in_it``."""

    slopes: Slopes
    in_it: Array


class SpeciesSlopes:
    """The derivatives of a ``species``' g at its stated ``rates``, with any ``dry`` nodes.

    Each is worked out when it is first wanted, by the ``differences``.
    """

    def __init__(
        self,
        species: SpeciesOperator,
        rates: SpeciesRates,
        differences: Differences,
        dry: DryNodes | None,
    ) -> None:
        self.species, self.rates, self.dry, self._differences = species, rates, dry, differences
        self.edges = EdgeSlopes(species, rates, differences, dry.edges if dry else None)
        self.boundary = BoundarySlopes(species, rates, differences) if species.boundaries else None
        lags = rates.coefficients.lagged is not None
        self._lagging = [term for term in species.far_potentials if lags and term.lags]

    def _of(self, term: Term) -> Slopes:
        if isinstance(term, CouplingTerm):
            return {term.field: float(term.sensitivity)}
        if isinstance(term, TensionTerm):
            return {term.field: float(term.share)}
        return term.slopes(self._differences)

    @cached_property
    def potentials(self) -> list[Slopes]:
        """The slopes of the potentials that depend on the present variables."""
        terms = [*self.species.potentials, *self.species.far_potentials]
        return [self._of(term) for term in terms if term not in self._lagging]

    @cached_property
    def lagging_potentials(self) -> list[Slopes]:
        return [*map(self._of, self._lagging)]

    @cached_property
    def supplies(self) -> list[Slopes]:
        return [self._of(term) for term in self.species.supplies if term.variables]

    @cached_property
    def nodal_mobility(self) -> Slopes:
        return self.species.mobility.nodal_slopes(self._differences)

    @cached_property
    def implicit_conductances(self) -> Slopes:
        """The slopes of the conductances, if they follow a mobility of the gradient."""
        mobility = self.species.mobility
        return mobility.conductance_slopes(self._differences) if mobility.gradient else {}

    def of_coefficients(self, at_guess: Differences) -> list[_OnEdges]:
        """Give the slopes of the coefficients that are held at the guess of these differences."""
        mobility, drift = self.species.mobility, self.species.drift
        if not (drift.variables or (mobility.variables and not mobility.nodal)):
            return []
        is_held = not mobility.gradient
        conducting = mobility.conductance_slopes(at_guess) if is_held or drift.upwinds else {}
        parts = [_OnEdges(conducting, self.edges.in_conductance)] if is_held and conducting else []
        if drift.pieces:
            rows, conductance = self.rates.coefficients.drift, mobility.conductances(at_guess.at)
            columns = drift.slopes(at_guess, rows, conductance, conducting)
            for column, slopes in zip((INTO, OUT_OF, COUPLING), columns):
                parts += [_OnEdges(slopes, self.edges.in_drift(column))] if slopes else []
        return parts


class Pullback:
    """A ``load`` on a species' g, pulled back through its ``slopes`` to each quantity within g.

    ``on_entering`` is any further load on what enters at the facets' nodes. The attribute ``load``
    has the values at the dry nodes too.
    """

    def __init__(self, slopes: SpeciesSlopes, load: Array, on_entering: Array | None) -> None:
        self.slopes, self._species, self._on_entering = slopes, slopes.species, on_entering
        self.load = slopes.dry.passed_on(load, on_entering) if slopes.dry else load

    @cached_property
    def on_fluxes(self) -> Array:
        return self.slopes.edges.along_edges(self.load)

    @cached_property
    def on_entering(self) -> Array:
        """The whole load on what the open boundaries ask to let in, (facets, nodes)."""
        assert self._species.boundaries is not None
        load = self.load[self._species.boundaries.nodes]
        load = load if self._on_entering is None else load + self._on_entering
        return load * self.slopes.dry.entering if self.slopes.dry else load

    @cached_property
    def on_potential(self) -> Array:
        edges, boundary = self.slopes.edges, self.slopes.boundary
        load = edges.pulled(edges.in_potential, self.load)
        if boundary and boundary.is_pulled:
            load += boundary.on_potential(self.on_entering)
        return load

    @cached_property
    def _on_net_rate(self) -> Array | None:
        """The load on v = σ (ρ − a) − s, if a drift's flux depends on that."""
        edges = self.slopes.edges
        if edges.coefficients.inertia is None:
            return None
        return edges.pulled(edges.in_net_rate, self.load)

    @property
    def on_inertia(self) -> Array | None:
        """The load that v puts on ρ, which is minus the one that it puts on the anchor a."""
        inertia, load = self.slopes.edges.coefficients.inertia, self._on_net_rate
        return None if inertia is None or load is None else inertia[0] * load

    @property
    def on_supply(self) -> Array:
        """The load on the rate s per unit of volume."""
        space, dry = self._species.space, self.slopes.dry
        load = self.load * dry.supplies if dry else self.load
        if self._on_net_rate is not None:
            load = load - self._on_net_rate / space.weights
        return space.without_storage.weights * load

    def on_variables(self) -> NamedLoads:
        """Give the loads on the densities and fields at the present time."""
        slopes, edges = self.slopes, self.slopes.edges
        named = NamedLoads(rho=edges.pulled(edges.in_density, self.load))
        if (on_inertia := self.on_inertia) is not None:
            named.add("rho", on_inertia)
        for term in slopes.potentials:
            named.pull(term, self.on_potential)
        for term in slopes.supplies:
            named.pull(term, self.on_supply)
        if slopes.nodal_mobility:
            named.pull(slopes.nodal_mobility, edges.pulled(edges.in_mobility, self.load))
        if slopes.implicit_conductances:
            named.pull(slopes.implicit_conductances, self.on_fluxes * edges.in_conductance)
        if slopes.boundary:
            slopes.boundary.pull_to_variables(self.on_entering, named)
        return named

    def on_older(self) -> NamedLoads:
        """Give the loads on the densities that the lagging potentials were taken at."""
        named = NamedLoads()
        for term in self.slopes.lagging_potentials:
            named.pull(term, self.on_potential)
        return named

    def on_guess(self, coefficients: list[_OnEdges]) -> NamedLoads:
        """Give the loads on the variables that these ``coefficients`` were taken at."""
        named = NamedLoads()
        for slopes, in_it in coefficients:
            named.pull(slopes, self.on_fluxes * in_it)
        return named
