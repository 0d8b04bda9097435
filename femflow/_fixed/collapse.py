"""Telling when mass has collapsed into a node, past what a fixed mesh can follow."""

import numpy as np

from .._stepping.field_solver import FieldSolver
from .fluxes import PRESSURE
from .system import SystemOperator, SystemRates

_SPIKE = 0.2  # the neighbours' mean density, over the node's own, where mass has collapsed
_GROWN = 2.0  # the least growth of the peak in a collapse
_WEIGHTY = 0.01  # the least share of the mass in it
_LATTICE = 3.5  # a node's stiffness times this is 4π in the plane, and less at a wall or a corner


def collapsed(operator: SystemOperator, rates: SystemRates) -> bool:
    """Say whether a node has drawn in its neighbours' mass, and no pressure could have stopped it.

    A peak that is only narrower than the cells does not count, as it is not held together by its
    own attraction.
    """
    network = operator.network
    weight = network.weight
    d = operator.geometry.body_dim
    for k, (species, species_rates) in enumerate(zip(operator.species, rates.species)):
        equation = species.equation
        rho = species_rates.rho
        if not equation.is_pulled or rho.max() < _GROWN * species.scale:
            continue
        mass = weight * rho
        mass_near = network.around(mass)
        spikes = mass_near - mass <= _SPIKE * rho * (network.around(weight) - weight)
        spikes &= (rho >= _GROWN * species.scale) & (mass >= _WEIGHTY * mass.sum())
        if spikes.any() and species.pressures.exist:
            singular = equation.singularities()
            pull = sum(c * weight ** (a / d) for a, c in singular.items()) * mass_near**2 / 2
            for field in (field for field in operator.fields if isinstance(field, FieldSolver)):
                produced_near = network.around(weight * (field.equation.production @ rates.rho))
                pull = pull - field.equation.sensitivity[k] * mass_near * produced_near / (
                    _LATTICE * field.stiffness
                )
            spikes &= pull > d * network.around(weight * species_rates.nodes[:, PRESSURE])
            spikes &= equation.can_blow_up(d, species.scale)
        if np.any(spikes):
            return True
    return False
