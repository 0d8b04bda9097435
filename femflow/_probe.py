"""``Probe``, which says what a run is to measure after each step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _checks
from ._errors import InputError


@dataclass(frozen=True)
class Probe:
    """A measurement that a run takes after each of its steps, for ``solve(probes=...)``.

    In that dict, a bare point or name stands for its ``Probe``.

    Args:
        at: A point, or the name of a subdomain or a boundary. At a point, the probe measures the
            density, as ``State.density_at`` does. The point must be in the domain, unless the
            boundary is free. In a subdomain it measures the mass, as ``State.integrate`` does. At a
            boundary it measures the rate at which mass enters, as ``State.flux`` does.
        of: The name of one species, where the default is the sum of them all. It may also name a
            field, for the field's value at a point or its integral over a subdomain. A field cannot
            be measured at a boundary.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> probes = {"middle": 0.5, "fed": ff.Probe("left")}
    >>> run = ff.solve(line, ff.Diffusion(), 0, 2.0, boundary={"left": ff.Value(1)}, probes=probes)
    >>> round(float(run.probes["middle"](0.3)), 2)
    0.57
    """

    at: Any
    of: str | None = None

    def __post_init__(self) -> None:
        of = getattr(self.of, "name", self.of)  # a ``Field`` stands for its name
        if not (of is None or isinstance(of, str)):
            raise InputError(f"A probe's `of` is {of!r}. Give the name of a species or a field.")
        object.__setattr__(self, "of", of)
        if isinstance(self.at, str):
            return
        point = _checks.real_array("A probe's point", self.at)
        if not (1 <= point.size <= 3 and np.isfinite(point).all()):
            raise InputError(
                f"A probe is at {self.at!r}, which is not one finite point. Give its coordinates, "
                "such as (x, y), or the name of a subdomain or a boundary. Each point needs a "
                "probe of its own."
            )
        object.__setattr__(self, "at", tuple(point.ravel().tolist()))


def probes_of(given: Any) -> dict[str, Probe]:
    """Give the user's ``probes`` by their names. A bare point or name stands for its ``Probe``."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"probes is {given!r}, but each probe needs a name. Give a dict, such as "
            '{"well": (x, y), "lost": ff.Probe("outlet")}.'
        )
    for name in given:
        if not (isinstance(name, str) and name):
            raise InputError(f"A probe's name is {name!r}. Give a string that is not empty.")
    return {name: at if isinstance(at, Probe) else Probe(at) for name, at in given.items()}
