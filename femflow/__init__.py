"""Wasserstein gradient flows on a finite-element mesh that moves with the mass."""

from . import _compiling, kernels, shapes
from ._errors import FemflowError, FemflowWarning, InputError, SolverError
from ._fitting.derivatives import derivatives
from ._fitting.fit import fit
from ._fitting.result import Fit
from ._moving.regularizer import Laplacian
from ._probe import Probe
from ._raster import Raster
from ._reading.read import read_mesh
from ._results.distance import wasserstein
from ._results.probes import ProbeRecord
from ._results.solution import Solution
from ._results.state import State
from ._series import TimeSeries
from ._solve import load, resume, solve
from ._stability.branch import Branch, branch
from ._stability.events import Event
from ._stability.modes import Modes, modes
from ._sweep import sweep
from ._terms.boundary import Flux, Periodic, Value
from ._terms.ceiling import Ceiling
from ._terms.drift import Drift
from ._terms.field import Charge, Chemotaxis, Field
from ._terms.interaction import Interaction
from ._terms.internal import Diffusion, InternalEnergy
from ._terms.potential import Potential
from ._terms.source import Source
from ._terms.tension import SurfaceTension
from ._terms.term import Energy

__version__ = "0.1.0"

_compiling.listen()

__all__ = [
    "Branch",
    "Ceiling",
    "Charge",
    "Chemotaxis",
    "Diffusion",
    "Drift",
    "Energy",
    "Event",
    "FemflowError",
    "FemflowWarning",
    "Field",
    "Fit",
    "Flux",
    "InputError",
    "Interaction",
    "InternalEnergy",
    "Laplacian",
    "Modes",
    "Periodic",
    "Potential",
    "Probe",
    "ProbeRecord",
    "Raster",
    "Solution",
    "SolverError",
    "Source",
    "State",
    "SurfaceTension",
    "TimeSeries",
    "Value",
    "branch",
    "derivatives",
    "fit",
    "kernels",
    "load",
    "modes",
    "read_mesh",
    "resume",
    "shapes",
    "solve",
    "sweep",
    "wasserstein",
]
