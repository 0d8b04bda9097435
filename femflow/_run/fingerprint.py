"""Values of an equation's functions, by which ``resume`` tells it from another one."""

from collections.abc import Callable, Iterable

import numpy as np

from .._compiled import Array, Arrays
from .._geometry.setting import Setting
from .._geometry.walls import FREE
from .._terms.term import Equation

_PLACES = 4000  # at most, at which a potential is sampled


def fingerprint(equation: Equation, setting: Setting, density: float) -> dict[str, Array]:
    """Over the densities, places and distances that a run from the peak ``density`` may meet."""
    grid = setting.domain.grid
    centres = grid.points[grid.cells[:: 1 + len(grid.cells) // _PLACES]].mean(axis=1)
    if (setting.kinds == FREE).any():
        middle, some = centres.mean(axis=0), centres[:: 1 + len(centres) // 200]
        centres = np.vstack([centres, *(middle + k * (some - middle) for k in (1.5, 3, 10))])
    distances = np.ptp(grid.points, axis=0).max() * np.geomspace(1e-3, 10, 100)
    places = (centres + setting.origin).T.copy()
    return {
        "pressure": _total(
            (law.specific for law in equation.laws), density * np.geomspace(1e-3, 1e2, 60)
        ),
        "potential": _total((term.value for term in equation.potentials), places),
        "kernel": _total((term.kernel for term in equation.interactions), distances),
    }


def _total(functions: Iterable[Callable[[Array], Array]], argument: Array) -> Array:
    total = np.zeros(argument.shape[-1])
    for function in functions:
        try:
            with np.errstate(all="ignore"):
                total += function(argument)
        except Exception:  # it need not be defined where the run has not been
            total += np.nan
    return total


def difference(own: Arrays, stored: Arrays) -> str | None:
    """The part of the equation that has changed, if one has."""
    for name, values in own.items():
        old = stored.get(name, values)
        typical = np.median(np.abs(old[np.isfinite(old)])) if np.isfinite(old).any() else 0.0
        if not np.allclose(values, old, rtol=1e-8, atol=1e-10 * typical, equal_nan=True):
            return name
    return None
