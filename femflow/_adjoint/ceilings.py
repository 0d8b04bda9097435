"""Whether a run's steps have met a ceiling, at which its result is a rough function of the data.

The pressure jumps each time that a node fills, and it matters where in a step that happens. So the
derivative swings about the slope that a larger change would show, and shorter steps do not cure it.
"""

from .._compiled import Array
from .._errors import warn
from .._terms.shared import SharedCeiling
from .._terms.system import System


class Ceilings:
    """The ceilings of a ``system``, each with the places of the species whose sum it holds."""

    def __init__(self, system: System) -> None:
        names = [equation.name for equation in system]
        self._levels = [
            (c.level, [*map(names.index, c.species)] if isinstance(c, SharedCeiling) else [k])
            for k, equation in enumerate(system)
            for c in equation.ceilings
        ]
        self._reached: set[float] = set()

    def note(self, rho: Array) -> None:
        """Note any ceiling whose pressure acts at the densities ``rho``, (species, nodes)."""
        self._reached |= {top for top, held in self._levels if rho[held].sum(axis=0).max() > top}

    def warn(self) -> None:
        """Warn if a ceiling has been reached."""
        if self._reached:
            warn(
                f"The gradient may be wrong, as the density reaches its ceiling of "
                f"{min(self._reached):g}, and the result is then a rough function of the data. A "
                "smooth pressure, such as ff.Diffusion(m=10), gives a smooth one."
            )
