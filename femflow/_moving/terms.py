"""The kinds of piece that a moving mesh can carry, and the energy that they give it.

A problem with any other kind of piece is solved on the fixed mesh.
"""

from .._terms.ceiling import Ceiling
from .._terms.drift import Drift
from .._terms.equation import Equation
from .._terms.field import Coupling
from .._terms.interaction import Interaction
from .._terms.internal import PressureLaw
from .._terms.potential import Potential
from .._terms.source import Source
from .._terms.tension import SurfaceTension
from .drop.tension import TensionEnergy
from .energy import DiscreteEnergy, EnergySum
from .field import FieldEnergy
from .flowmap import FlowMap
from .interaction import InteractionEnergy
from .mean_field import WithMeanField
from .potential import PotentialEnergy
from .pressure import pressure
from .weak import WeakFlowMap, WeakPotential, weak_pressure

CARRIED = PressureLaw, Ceiling, Potential, Interaction, Coupling, Drift, Source, SurfaceTension


def discrete_energy(equation: Equation, flow: FlowMap) -> EnergySum:
    """Give the energy E(x) of the nodes' positions, with the laws and any tension first in it.

    ``Equation.scaled`` has already added each ceiling's penalty to the laws. A drift and a source
    have no energy, and ``implicit.py`` deals with them.
    """
    is_weak = isinstance(flow, WeakFlowMap)
    of_law = weak_pressure if is_weak else pressure
    of_potential = WeakPotential if is_weak else PotentialEnergy
    pulling = [field for field in equation.field_equations if field.sensitivity.any()]
    far: list[DiscreteEnergy] = [FieldEnergy(equation, field, flow) for field in pulling]
    far += [InteractionEnergy(flow, interaction) for interaction in equation.interactions]
    if flow.emphasis is not None and equation.laws:  # the mesh is graded towards a focus
        far = [WithMeanField(energy) for energy in far]
    return EnergySum(
        [
            *(of_law(flow, law) for law in equation.laws),
            *([TensionEnergy(flow, equation)] if equation.gamma else []),
            *(of_potential(flow, potential) for potential in equation.potentials),
            *far,
        ]
    )
