"""The three ways in which a piece can enter one species' equation on the fixed mesh,

    w ρ̇ = (the fluxes that μ = U′(ρ) + V + W drives)  +  w s.

A ``LocalPotential`` adds to V, a ``FarPotential`` to W, and a ``Supply`` to s. Each gives its
values at the nodes, and their ``slopes`` in the variables that it depends on. The fluxes, the
energy, Newton's matrix and the true Jacobian follow from those. The pressure, the mobility, a drift
and the open boundaries enter the fluxes themselves, and ``species.py`` has one object for each of
them.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from ..._compiled import Array
from ..._space.geometry import Geometry
from ..._terms.equation import Equation
from ..differences import Arguments, Differences, Slopes
from ..network import Network


class Setting(NamedTuple):
    """Where a term is set up: one species' ``equation``, on the ``network`` of a ``geometry``."""

    equation: Equation
    geometry: Geometry
    network: Network


class Term(ABC):
    """One ``piece`` of an equation, on the fixed mesh.

    ``variables`` has the names that its values depend on: ``"rho"`` for the species' own density,
    and those of other species and of fields. By default they are those of the piece's function.
    """

    cost = 0.0  # the ``Work`` of its values, if they take more than a few array operations

    def __init__(self, piece: Any, setting: Setting) -> None:
        self.piece = piece
        self.setting = setting
        self.space = setting.network.space
        self.variables = frozenset().union(*(function.variables for function in piece.functions))

    @abstractmethod
    def values(self, at: Arguments) -> Array:
        """Give the term at each node, for these densities and fields."""

    def slopes(self, differences: Differences) -> Slopes:
        """Give the derivative of the ``values`` in each of the ``variables``.

        This default is right only if the value at a node depends on the variables at that node.
        """
        return differences.pointwise(self.values, self.variables)

    def check(self, at: Arguments) -> None:  # noqa: B027
        """Raise ``InputError`` if the user's functions cannot be used at the start of a run."""


class LocalPotential(Term):
    """A part V of δE/δρ, which adds ∫ ρ V to the energy.

    One with no ``variables`` is evaluated once a step if it ``is_timed``, and otherwise once a run.
    """

    @property
    def is_timed(self) -> bool:
        """Whether any of the piece's functions depends on the time."""
        return any("t" in function.uses for function in self.piece.functions)

    def energy_correction(self, at: Arguments) -> Array | float:
        """Give the term's energy per unit of volume less ρ V, for a V that is no given function."""
        return 0.0


class FarPotential(Term):
    """A part W of δE/δρ that is linear in the densities of all the nodes. It adds ½ ∫ ρ W.

    Newton's matrix has only its ``stiffness``: how much a node's density raises W there, above its
    neighbours'. If it ``lags``, an implicit step takes it from an older density.
    """

    stiffness: Array | float = 0.0
    lags = False

    def values_and_jitter(self, at: Arguments) -> tuple[Array, float]:
        """Give the ``values``, and their relative error if a fast sum has one."""
        return self.values(at), 0.0

    @abstractmethod
    def slopes(self, differences: Differences) -> Slopes:
        """Give the linear map from each variable to the ``values``."""


class Supply(Term):
    """A rate s at which mass is added, per unit of volume."""
