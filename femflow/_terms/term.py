"""What the solver asks of an energy, and sums of energies."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from .._compiled import Array
from .._moving.flowmap import Deformation, FlowMap
from .._sums.origin import Origin

ROUNDING = 4e-15


@dataclass(slots=True)
class Load:
    """An energy and its gradient in the node positions, which terms add to.

    ``rounding`` bounds the energy's round-off, and ``noise`` its other errors of evaluation.
    """

    gradient: Array
    energy: float = 0.0
    rounding: float = 0.0
    noise: float = 0.0


class Discrete(ABC):
    """An energy as a function of one mesh's node positions."""

    variational = True  # whether the force is the gradient of the energy

    @abstractmethod
    def add_load(self, at: Deformation, load: Load) -> None:
        """Add the energy and its gradient."""

    @abstractmethod
    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        """Add the Hessian's sparse part, or a positive semidefinite stand-in if ``definite``."""

    def lagged(self, x: Array) -> "Discrete":
        """What an implicit step uses, with anything that it treats explicitly taken at ``x``."""
        return self

    def check(self, at: Deformation) -> None:  # noqa: B027
        """Raise ``InputError`` if the user's functions cannot be used at the start of a run."""

    def load(self, at: Deformation) -> Load:
        load = Load(np.zeros(at.x.shape))
        self.add_load(at, load)
        return load


class Energy(ABC):
    """A free energy E(ρ). Energies add with ``+``."""

    drifts = True  # whether it can pull mass away from a wall

    @abstractmethod
    def on(self, flow: FlowMap) -> Discrete:
        """The energy on a mesh."""

    def exponents(self, density: float) -> list[float]:
        """For each pressure in this energy, the m for which it goes as ρ^m near ``density``."""
        return []

    def singularities(self) -> dict[float, float]:
        """``{a: c}`` for each part c r^a / a, a < 2, of a kernel at r = 0. a = 0 is c log r."""
        return {}

    def __add__(self, other: "Energy") -> "Energy":
        if not isinstance(other, Energy):
            raise TypeError(f"{other!r} is not an energy. A kernel goes inside ff.Interaction.")
        return Sum([*_terms(self), *_terms(other)])

    def __radd__(self, other: int) -> "Energy":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __mul__(self, other: object) -> NoReturn:
        raise TypeError("Energies only add. Put a factor or a sign in nu, V or the kernel.")

    __rmul__ = __sub__ = __truediv__ = __mul__


class Sum(Energy):
    def __init__(self, terms: Sequence[Energy]) -> None:
        self.terms = tuple(terms)
        self.drifts = any(term.drifts for term in terms)

    def on(self, flow: FlowMap) -> Discrete:
        return Total([term.on(flow) for term in self.terms])

    def exponents(self, density: float) -> list[float]:
        return [m for term in self.terms for m in term.exponents(density)]

    def singularities(self) -> dict[float, float]:
        return Origin.total((1.0, Origin(t.singularities(), 0.0)) for t in self.terms).singular

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def _terms(energy: Energy) -> tuple[Energy, ...]:
    return energy.terms if isinstance(energy, Sum) else (energy,)


class Total(Discrete):
    def __init__(self, parts: Sequence[Discrete]) -> None:
        self.parts = parts
        self.variational = all(part.variational for part in parts)

    def add_load(self, at: Deformation, load: Load) -> None:
        for part in self.parts:
            part.add_load(at, load)

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        for part in self.parts:
            part.add_hessian(at, blocks, definite)

    def check(self, at: Deformation) -> None:
        for part in self.parts:
            part.check(at)

    def lagged(self, x: Array) -> Discrete:
        parts = [part.lagged(x) for part in self.parts]
        return self if all(a is b for a, b in zip(parts, self.parts)) else Total(parts)


class Spring(Discrete):
    """The energy ½ uᵀ K u of a regularizer on the map, with u = x − X."""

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
