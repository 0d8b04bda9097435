"""Energies as functions of the nodes' positions, and their sums."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field

import numpy as np

from .._compiled import Array
from .._stepping.discretisation import EnergyValue
from .._stepping.work import Price
from .._terms.term import ROUNDING
from .flowmap import Deformation, FlowMap

# The cost of evaluating one term, by the number of cells. It includes a share of an iteration.
EVALUATION = Price(100, 0.1)


@dataclass(slots=True)
class Load:
    """An energy and its gradient in the node positions, which terms add to.

    ``rounding`` bounds the energy's round-off, and ``noise`` its other errors of evaluation.
    ``fault`` is the reason to report if either is not finite. ``fields`` has the nodal values of
    the fields that were solved on the way, by name.
    """

    gradient: Array
    energy: float = 0.0
    rounding: float = 0.0
    noise: float = 0.0
    fault: str = "the energy or its gradient was not finite"
    fields: dict[str, Array] = field(default_factory=dict)

    @property
    def value(self) -> EnergyValue:
        return EnergyValue(self.energy, self.rounding, self.noise)


class DiscreteEnergy(ABC):
    """An energy as a function of one mesh's node positions."""

    flow: FlowMap
    variational = True  # whether the force is the gradient of the energy

    @property
    def cost(self) -> float:
        """The cost of one call of ``add_load``, as ``Work`` counts it."""
        return EVALUATION.of(len(self.flow.cells))

    @abstractmethod
    def add_load(self, at: Deformation, load: Load) -> None:
        """Add the energy and its gradient to ``load``."""

    @abstractmethod
    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        """Add the Hessian's sparse part to ``blocks``, which has d × d values for each entry.

        If ``definite``, add a positive semidefinite stand-in for it instead.
        """

    def lagged(self, x: Array) -> "DiscreteEnergy":
        """Give the energy that an implicit step uses, with its explicit parts taken at ``x``."""
        return self

    def regrown(self, flow: FlowMap) -> "DiscreteEnergy":
        """Give this energy for ``flow``, in which sources have changed the cells' masses."""
        energy = copy(self)
        energy.flow = flow
        return energy

    def check(self, at: Deformation) -> None:  # noqa: B027
        """Raise ``InputError`` if the user's functions cannot be used at the start of a run."""

    def load(self, at: Deformation) -> Load:
        """Give the energy and its gradient, at the deformation ``at``."""
        load = Load(np.zeros(at.x.shape))
        self.add_load(at, load)
        return load


class EnergySum(DiscreteEnergy):
    """The sum of several energies, its ``parts``."""

    def __init__(self, parts: Sequence[DiscreteEnergy]) -> None:
        self.parts = parts
        self.variational = all(part.variational for part in parts)

    @property
    def cost(self) -> float:
        return sum(part.cost for part in self.parts)

    def add_load(self, at: Deformation, load: Load) -> None:
        for part in self.parts:
            part.add_load(at, load)

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        for part in self.parts:
            part.add_hessian(at, blocks, definite)

    def check(self, at: Deformation) -> None:
        for part in self.parts:
            part.check(at)

    def regrown(self, flow: FlowMap) -> DiscreteEnergy:
        return EnergySum([part.regrown(flow) for part in self.parts])

    def lagged(self, x: Array) -> DiscreteEnergy:
        parts = [part.lagged(x) for part in self.parts]
        return self if all(a is b for a, b in zip(parts, self.parts)) else EnergySum(parts)


class ConstantForce(DiscreteEnergy):
    """The energy with a constant ``gradient``, which is zero with the nodes at ``x``."""

    cost = 0.0

    def __init__(self, gradient: Array, x: Array) -> None:
        self.gradient, self.x = gradient, x

    def add_load(self, at: Deformation, load: Load) -> None:
        load.gradient += self.gradient
        load.energy += float(np.vdot(self.gradient, at.x - self.x))

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        pass


class Spring(DiscreteEnergy):
    """The energy ½ uᵀ K u of a regularizer on the map, with u = x − X."""

    cost = 0.0

    def __init__(self, flow: FlowMap, matrix: Array) -> None:
        self.flow, self.matrix = flow, matrix

    def add_load(self, at: Deformation, load: Load) -> None:
        displacement = at.x - self.flow.grid.points
        force = self.flow.pattern.multiply(self.matrix, displacement)
        energy = float(np.vdot(force, displacement)) / 2
        load.gradient += force
        load.energy += energy
        load.rounding += ROUNDING * energy

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        blocks += self.flow.pattern.blocks(self.matrix)
