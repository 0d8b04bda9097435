"""Fields on the moving mesh, as the species that it carries produce them and take them up."""

import numpy as np

from .._compiled import Array, Arrays
from .._functions import ALONE
from .._stepping.field_solver import FieldSolution, FieldSolver
from .._terms.equation import Equation
from .._terms.field import FieldEquation
from .flowmap import FlowMap


class CarriedField:
    """A field's equation on the mesh of a ``flow``, for the species of an ``equation``."""

    def __init__(self, equation: Equation, field_equation: FieldEquation, flow: FlowMap) -> None:
        self.name, self.production = field_equation.name, field_equation.production
        self.solver = FieldSolver(field_equation, flow.space, flow.rho0.groups)
        self._species = [str(member.name) for member in equation.members]
        self._uses_species = bool(field_equation.decay.variables | field_equation.source.variables)

    def solve(
        self, flow: FlowMap, x: Array, t: float, amounts: Array | None = None
    ) -> FieldSolution:
        """Solve for the field with the nodes at ``x``, at the time ``t``.

        ``amounts`` has each species' mass in each cell, over the cell's mass in the ``flow``. By
        default they are the flow's own.
        """
        self.solver.move(x)
        amounts = flow.rho0.shares if amounts is None else amounts
        masses = flow.node_mass[None]
        if amounts is not None:
            at_corners = flow.cell_matrices.sum(axis=2) * np.atleast_2d(amounts)[:, :, None]
            masses = np.array([flow.space.assemble_vector(species) for species in at_corners])
        rho, others = None, ALONE
        if self._uses_species:
            densities = masses / self.solver.space.weights
            rho, others = densities.sum(axis=0), dict(zip(self._species, densities))
        return self.solver.solve(self.production @ masses, t, rho, others)


class SourceFields:
    """The fields that move no mass, and any others that the sources depend on."""

    def __init__(self, equation: Equation, flow: FlowMap) -> None:
        self._used = {name for source in equation.sources for name in source.function.variables}
        self._fields = [
            CarriedField(equation, field, flow)
            for field in equation.field_equations
            if field.name in self._used or not field.sensitivity.any()
        ]

    def for_sources(self, flow: FlowMap, x: Array, t: float, amounts: Array) -> Arrays:
        """Give the nodal values of the fields that the sources name."""
        used = (field for field in self._fields if field.name in self._used)
        return {field.name: field.solve(flow, x, t, amounts).values for field in used}

    def shown(self, flow: FlowMap, x: Array, t: float) -> Arrays:
        """Give the nodal values of all these fields, for output."""
        return {field.name: field.solve(flow, x, t).values for field in self._fields}
