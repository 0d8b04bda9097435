"""Whether a mesh is fine enough for the density on it."""

import numpy as np

from .._checks import place
from .._compiled import Array
from .._density.material import Material
from .._density.snapshot import Snapshot
from .._errors import warn
from .._geometry import simplex

_BLURRED = 0.25  # a Gaussian gives this when its deviation is 0.8 of an edge


def blurring(material: Material, x: Array) -> tuple[float, int]:
    """The L¹ change when each cell is averaged with those round it, and the cell that leads it."""
    grid, mass, volume = material.grid, material.cell_mass, simplex.volumes(x, material.grid.cells)
    around = (grid.gather(mass) / grid.gather(volume))[grid.cells].mean(axis=1)
    change = np.abs(mass - around * volume)
    return float(change.sum() / mass.sum()), int(change.argmax())


def warn_if_unresolved(snapshot: Snapshot) -> None:
    material = snapshot.material
    change, cell = blurring(material, snapshot.x)
    if change > _BLURRED:
        where = place(snapshot.x[material.grid.cells[cell]].mean(axis=0) + material.origin)
        warn(
            f"The final density is not resolved: near {where} it changes within a cell or two, so "
            "its height and shape there may be far out. Refine the mesh there."
        )
