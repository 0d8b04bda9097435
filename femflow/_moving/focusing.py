"""Watching the foci of one moving mesh, which are its growing peaks and a hole that closes.

``remesh/grading.py`` says what a focus is, and what sizes it wants.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._compiled import Array
from .._density.reference import ReferenceDensity
from .._geometry import simplex
from .._stepping.state import RunState
from .remesh.grading import Focus, Grading
from .remesh.monitor import Finding
from .state import MapState

OUTRUN = "the density changes over too short a distance for its cells"
CLOSED = "the hole has closed"

_OUTGROWN = 1.6  # the growth of the cells, over the sizes wanted, at which a mesh is replaced
# By dimension: the largest size of a new cell, over w + s, with which a focus counts as resolved.
_COARSEST = {1: 0.1, 2: 0.5, 3: 0.6}
_CORE = 2.0  # the radius of a focus's core, in widths
# The least share of the mass that a core counts for, in the error of a step. A hole's counts for
# more, as the errors in its cells' volumes add up to the error in the far smaller hole's.
_PEAK_SHARE, _HOLE_SHARE = 0.2, 2.0
# A hole gets no finer mesh once its time left is this share of the time gone. The steps in which
# it closes then stay far longer than the clock's rounding.
_LAST_MOMENT = 1e-8


class FocusMonitor:
    """The judge of whether the mesh of ``rho0`` still resolves the foci of a ``grading``.

    A step's error is a mean over the mass, of which a focus may hold next to none. So in that mean
    each cell's mass is multiplied by its ``emphasis``, which is None if the mesh has no focus.
    """

    def __init__(self, grading: Grading, rho0: ReferenceDensity) -> None:
        self.grading, self.grid = grading, rho0.grid
        x, mass = rho0.grid.points, rho0.cell_mass
        self.hole = grading.hole(x)
        self.emphasis: Array | None = None
        self.first_excess = 1.0  # it is more if the limit on the nodes has coarsened the mesh
        if foci := grading.foci(self.grid, x, mass):
            self.first_excess = max(1.0, float(self._excess(foci, x).max()))
            self.emphasis = np.ones(len(mass))
            for k, (place, width) in enumerate(foci):
                is_near = np.linalg.norm(grading.places(x) - place, axis=1) <= _CORE * width
                core = is_near[self.grid.cells].any(axis=1)
                share = _HOLE_SHARE if self.hole and k == 0 else _PEAK_SHARE
                factor = share / max(mass[core].sum() / rho0.mass, 1e-100)
                self.emphasis[core] = np.maximum(self.emphasis[core], factor)

    @property
    def lacks_nodes(self) -> bool:
        """Whether the limit on the nodes has made this mesh too coarse for its foci."""
        return self.grading.slope * self.first_excess > _COARSEST[self.grid.cell_dim]

    def _excess(self, foci: Sequence[Focus], x: Array) -> Array:
        """Give each cell's size over the size that the ``foci`` want, with the nodes at ``x``."""
        places, cells = self.grading.places(x), self.grid.cells
        sizes = simplex.edge_length(simplex.volumes(places, cells), self.grid.cell_dim)
        return sizes / self.grading.lengths(foci, places[cells].mean(axis=1))

    def inspect(self, state: RunState[Any, MapState]) -> Finding | None:
        """Give the cause to regrade the mesh of a ``state``, or None if there is none."""
        y, x = state.y, state.y.at.x
        if self.hole and x.argmin() in y.contact.nodes:
            return Finding(2.0, CLOSED, x[x.argmin()])
        if not (foci := self.grading.foci(self.grid, x, y.rho0.cell_mass)):
            return None
        excess = self._excess(foci, x)
        severity = float(excess.max()) / (_OUTGROWN * self.first_excess)
        if severity <= 1 or self._is_about_to_close(state):
            return None
        return Finding(severity, OUTRUN, x[self.grid.cells[excess.argmax(), 0]])

    def _is_about_to_close(self, state: RunState[Any, MapState]) -> bool:
        """Say whether there is a hole whose edge will reach the axis within the last moment."""
        x = state.y.at.x
        if (hole := self.grading.hole(x)) is None:
            return False
        edge = x.argmin()
        soon = self.grading.places(x[edge] + _LAST_MOMENT * state.t * state.velocity()[edge])
        return bool(hole.place[0] - soon[0] >= hole.width)
