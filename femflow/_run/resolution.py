"""Whether a mesh is fine enough for the density on it."""

from dataclasses import replace

import numpy as np

from .._checks import place
from .._compiled import Array
from .._density.material import Material
from .._density.snapshot import Nodal, Snapshot
from .._density.transfer import hand_over
from .._errors import warn
from .._geometry import simplex
from .._geometry.grid import Grid

_BLURRED = 0.25  # a Gaussian gives this when its deviation is 0.8 of an edge
_SKEW = 3.0  # the weight of obtuse angles in a cell that is still sound


def blurring(material: Material, x: Array, fixed: bool) -> tuple[float, int]:
    """The L¹ change when each cell is averaged with those round it, and the cell that leads it.

    On a ``fixed`` mesh, a cell with a very obtuse angle counts for as much more as it errs.
    """
    grid, mass = material.grid, material.cell_mass
    volume, slope = simplex.volumes_and_slopes(x, grid.cells)
    around = (grid.gather(mass) / grid.gather(volume))[grid.cells].mean(axis=1)
    change = np.abs(mass - around * volume)
    if fixed:  # without the absolute value, this sum is the dimension
        skew = sum(
            np.abs((slope[:, a] * slope[:, b]).sum(axis=1))
            * ((x[grid.cells[:, a]] - x[grid.cells[:, b]]) ** 2).sum(axis=1)
            for a, b in simplex.edge_pairs(grid.dim)
        )
        change *= np.maximum(1, skew / (_SKEW * grid.dim))
    return float(change.sum() / max(mass.sum(), 1e-300)), int(change.argmax())


def blurring_if_fixed(snapshot: Snapshot, domain: Grid) -> float:
    """That of a moving mesh's density, were it handed to the domain's own mesh."""
    material = snapshot.material
    profile = hand_over(
        material.grid.moved(snapshot.x), material.profile, material.cell_mass, domain
    )
    return blurring(replace(material, grid=domain, profile=profile), domain.points, True)[0]


def warn_if_above(level: float, peak: float) -> None:
    if peak > 1.02 * level:
        warn(
            f"The density ends at {peak:.4g}, above the ceiling of {level:g}. More mass may have "
            "been fed in than the domain has room for."
        )


def warn_if_unresolved(snapshot: Snapshot) -> None:
    material = snapshot.material
    change, cell = blurring(material, snapshot.x, isinstance(snapshot, Nodal))
    if change > _BLURRED:
        where = place(snapshot.x[material.grid.cells[cell]].mean(axis=0) + material.origin)
        whose = "".join(f" of {name!r}" for name in snapshot.names)
        warn(
            f"The final density{whose} is not resolved: near {where} it changes too fast for the "
            "size or the shape of the cells, and may be far out. Refine the mesh there."
        )
