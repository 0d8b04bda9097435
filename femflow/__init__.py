"""Wasserstein gradient flows on a finite-element mesh that moves with the mass."""

from . import kernels, shapes
from ._energy.interaction import Interaction
from ._energy.internal import Diffusion, InternalEnergy
from ._energy.potential import Potential
from ._energy.term import Energy
from ._errors import FemflowError, InputError, SolverError
from ._flow.regularizer import Laplacian
from ._reading.read import read_mesh
from ._results.solution import Solution
from ._results.state import State
from ._solve import load, resume, solve
from ._sweep import sweep

__version__ = "0.1.0"

__all__ = [
    "Diffusion",
    "Energy",
    "FemflowError",
    "InputError",
    "Interaction",
    "InternalEnergy",
    "Laplacian",
    "Potential",
    "Solution",
    "SolverError",
    "State",
    "kernels",
    "load",
    "read_mesh",
    "resume",
    "shapes",
    "solve",
    "sweep",
]
