"""The faults that call for a new mesh of drops, beside those of any moving mesh."""

import numpy as np

from ..._density.reference import ReferenceDensity
from ..._geometry import simplex
from ..contact import Contact
from ..flowmap import Deformation
from ..remesh.monitor import Finding, MeshMonitor
from ..remesh.sizing import Sizing

AT_A_WALL = "a contact line has met a wall"
UNEVEN = "a drop's cells have grown uneven"

_UNEVEN = 4.0  # the factor by which a cell may outgrow its drop, or fall behind it
_SHALLOW = 0.1  # the share of the way to its cells' centres by which a node may overlap


class DropMonitor(MeshMonitor):
    """The judge of the deformations of a mesh whose nodes carry the mass."""

    def __init__(self, rho0: ReferenceDensity, sizing: Sizing) -> None:
        super().__init__(rho0, sizing)
        self.is_dry_facet = (rho0.node_mass == 0)[self.grid.boundary].all(axis=1)
        self.drop = self.grid.components[self.grid.cells[:, 0]]

    def inspect(self, at: Deformation, contact: Contact) -> Finding:
        findings = super().inspect(at, contact), self.unevenness(at)
        return max(findings, key=lambda finding: finding.severity)

    def collision(self, at: Deformation, contact: Contact) -> Finding:
        """Find an overlap, or else a facet of the contact line that has come to lie on a wall.

        Such a facet's nodes have no mass, and only a new mesh lets the density rise there. Drops
        merge far faster than they slide, so an overlap is too deep unless it is ``_SHALLOW``.
        """
        overlap = super().collision(at, contact)
        if overlap.severity and super().collision(self._drawn_in(at), contact).severity:
            return overlap._replace(severity=3.0)
        landed = self.grid.boundary[self.is_dry_facet & ~contact.front]
        if overlap.severity or not len(landed):
            return overlap
        return Finding(2.0, AT_A_WALL, at.x[landed[0, 0]])

    def _drawn_in(self, at: Deformation) -> Deformation:
        """Give the deformation with each node moved a little towards the centres of its cells."""
        grid = self.grid
        centres = np.column_stack([grid.gather(axis) for axis in at.x[grid.cells].mean(axis=1).T])
        centres /= np.diff(grid.stars[0])[:, None]
        x = at.x + _SHALLOW * (centres - at.x)
        volume, gradients = simplex.volumes_and_gradients(x, grid.cells)
        return Deformation(x, volume, volume / grid.volumes, gradients, at.t)

    def unevenness(self, at: Deformation) -> Finding:
        """Find the cell whose volume has changed most, relative to its drop's.

        A neck that fills squeezes its cells, and a film that drains stretches them.
        """
        growth = np.bincount(self.drop, at.volume) / np.bincount(self.drop, self.grid.volumes)
        change = np.abs(np.log(at.jacobian / growth[self.drop]))
        severity = change / (self.grid.cell_dim * np.log(_UNEVEN * self.allowance))
        worst = severity.argmax()
        return Finding(float(severity[worst]), UNEVEN, at.x[self.grid.cells[worst, 0]])
