"""Values of an equation's functions, by which ``resume`` tells it from another one."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from .._compiled import Array, Arrays
from .._functions import Function
from .._geometry.setting import Setting
from .._geometry.walls import FREE
from .._terms.scales import Scales, places
from .._terms.term import Equation


def fingerprint(equation: Equation, setting: Setting, scales: Scales) -> dict[str, Array]:
    """Over the densities, places, times and distances that the run may meet."""
    grid, x = setting.domain.grid, places(setting)
    if (setting.kinds == FREE).any():
        middle, some = x.mean(axis=1, keepdims=True), x[:, :: 1 + x.shape[1] // 200]
        x = np.hstack([x, *(middle + k * (some - middle) for k in (1.5, 3, 10))])
    densities = scales.density * np.geomspace(1e-3, 1e2, 60)
    distances = np.ptp(grid.points, axis=0).max() * np.geomspace(1e-3, 10, 100)

    def sampled(functions: list[Function], x: Array = x) -> Array:
        """Each of a few times has a fifth of the points, with densities up to the scale."""
        rows = []
        for part, share in enumerate((0, 0.137, 0.419, 0.733, 1)):
            some = np.ascontiguousarray(x[:, part % x.shape[1] :: 5])
            rho = scales.density * np.linspace(1, 0.01, some.shape[1])
            rows.append(
                _total([partial(f.result, t=share * scales.time, rho=rho) for f in functions], some)
            )
        return np.concatenate(rows)

    on_boundary = (grid.points[grid.boundary].mean(axis=1) + setting.origin).T
    return {
        "pressure": _total([law.specific for law in equation.laws], densities),
        "ceiling": np.array([min((term.level for term in equation.ceilings), default=0)]),
        "potential": sampled([term.function for term in equation.potentials]),
        "kernel": _total([term.kernel for term in equation.interactions], distances),
        "drift": sampled([term.function for term in equation.velocities]),
        "source": sampled([term.function for term in equation.sources]),
        "mobility": sampled([equation.mobility.function] if equation.mobility else []),
        "boundary": np.concatenate(
            [[], *(sampled([o.function], on_boundary[:, o.facets]) for o in equation.openings)]
        ),
    }


def _total(functions: Iterable[Callable[[Array], Array]], argument: Array) -> Array:
    total = np.zeros(argument.shape[-1])
    for function in functions:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(function(argument))
                constant = values.ndim and values.shape[-1] not in (1, len(total))
                total = total + (values[..., None] if constant else values)
        except Exception:  # it need not be defined where the run has not been
            total += np.nan
    return total.ravel()


def difference(own: Arrays, stored: Arrays) -> str | None:
    """The part of the equation that has changed, if one has."""
    for name, values in own.items():
        old = stored.get(name, values)
        typical = np.median(np.abs(old[np.isfinite(old)])) if np.isfinite(old).any() else 0.0
        if values.shape != old.shape or not np.allclose(
            values, old, rtol=1e-8, atol=1e-10 * typical, equal_nan=True
        ):
            return name
    return None
