"""Values of an equation's functions, by which ``resume`` tells it from another one."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._functions import Function
from .._space.geometry import Geometry
from .._terms.equation import Equation, Scales
from .._terms.field import FieldEquation
from .._terms.mobility import Mobility
from .._terms.scales import places
from .._terms.system import System
from .._terms.term import Piece

_TIMES = 0, 0.137, 0.419, 0.733, 1  # shares of the run, uneven so as to match no period


def fingerprint(system: System, geometry: Geometry) -> dict[str, Array]:
    """Give sampled values of each part of the equations, by a name that starts with its kind."""
    fields = sorted(system.field_equations, key=lambda field: field.name)
    sampler = _Sampler(system, fields, geometry)
    parts = dict[str, Array]()
    for k, equation in enumerate(system):
        parts |= {f"{name} {k}": values for name, values in sampler.of_species(equation).items()}
    parts["field names"] = np.array([zlib.crc32(field.name.encode()) for field in fields], float)
    for k, field in enumerate(fields):
        samples = sampler.of_field(field, system.equations[-1].scales)
        parts |= {f"field {k} {place}": values for place, values in enumerate(samples)}
    return parts


class _Sampler:
    """The sampler of functions over the densities, places and times that a run may meet."""

    def __init__(self, system: System, fields: list[FieldEquation], geometry: Geometry) -> None:
        self.grid, self.x = geometry.domain.grid, places(geometry)
        if not geometry.is_walled:  # the mass may go far beyond the mesh
            middle = self.x.mean(axis=1, keepdims=True)
            thinned = self.x[:, :: 1 + self.x.shape[1] // 200]
            self.x = np.hstack([self.x, *(middle + k * (thinned - middle) for k in (1.5, 3, 10))])
        self.on_facets = (geometry.domain.facets.centres() + geometry.origin).T
        self.levels = {e.name: e.scales.density for e in system if e.name}
        self.levels |= {field.name: 1.0 for field in fields}

    def total(self, functions: list[Function], scales: Scales, x: Array) -> Array:
        """Give the sum of the ``functions`` at the points ``x`` (d, n), as one flat array.

        Each of five times has a fifth of the points. Along those points the densities fall from
        their scales towards zero.
        """
        rows = []
        for part, share in enumerate(_TIMES):
            points = np.ascontiguousarray(x[:, part % x.shape[1] :: len(_TIMES)])
            fall = np.linspace(1, 0.01, points.shape[1])
            others = {
                name: level * fall ** (k + 2) for k, (name, level) in enumerate(self.levels.items())
            }
            arguments = share * scales.time, scales.density * fall, others
            rows.append(_total([partial(_result, f, arguments) for f in functions], points))
        return np.concatenate(rows)

    def _coefficient(self, coefficient: Mobility | None, scales: Scales) -> Array:
        """Give the sample of a mobility or a diffusivity: its table or values, or 1 for None."""
        if coefficient is None:
            return np.ones(1)
        if coefficient.table is not None:
            return np.ravel(np.asarray(coefficient.table))
        return self.total([coefficient.function], scales, self.x)

    def of_species(self, equation: Equation) -> dict[str, Array]:
        """Give the samples of an equation's kinds of piece, its mobility and its boundary."""
        scales = equation.scales
        by_label = defaultdict[str, list[Piece]](list)
        for piece in equation.pieces:
            by_label[piece.label].append(piece)
        by_label.pop("", None)
        sampler = _PieceSampler(self, scales)
        samples = {label: pieces[0].sample(pieces, sampler) for label, pieces in by_label.items()}
        boundaries = (
            self.total([part.function], scales, self.on_facets[:, part.facets])
            for part in equation.open_boundaries
        )
        samples["mobility"] = self._coefficient(equation.mobility, scales)
        return samples | {"boundary": np.concatenate([[], *boundaries])}

    def of_field(self, field: FieldEquation, scales: Scales) -> list[Array]:
        """Give the samples of a field's equation, with each facet's data and kind of condition."""
        on_sides = np.zeros((2, self.on_facets.shape[1]))
        outer = len(self.grid.boundary)
        for condition, t in product(field.conditions, (0, _TIMES[2] * scales.time)):
            level = {field.name: np.full(condition.sides.sum(), 0.37)}
            function = partial(condition.function.result, t=t, others=level)
            values = _total([function], self.on_facets[:, condition.sides])
            on_sides[:, condition.sides] += [values, np.full(len(values), 2 + condition.flux)]
        if not on_sides[:, outer:].any():  # the facets inside the domain have no conditions
            on_sides = on_sides[:, :outer]
        inside = [
            self.total([function], scales, self.x) for function in (field.decay, field.source)
        ]
        diffusivity = self._coefficient(field.diffusivity, scales)
        return [field.production, field.sensitivity, *on_sides, *inside, diffusivity]


class _PieceSampler(NamedTuple):
    """The ``Sampler`` that the pieces of a species with these ``scales`` are given."""

    run: _Sampler
    scales: Scales

    def of_functions(self, functions: Sequence[Function]) -> Array:
        return self.run.total([*functions], self.scales, self.run.x)

    def of_densities(self, functions: Sequence[Callable[[Array], Array]]) -> Array:
        return _total(functions, self.scales.density * np.geomspace(1e-3, 1e2, 60))

    def of_distances(self, functions: Sequence[Callable[[Array], Array]]) -> Array:
        width = np.ptp(self.run.grid.points, axis=0).max()
        return _total(functions, width * np.geomspace(1e-3, 10, 100))


def _result(function: Function, arguments: tuple[float, Array, Arrays], x: Array) -> Array:
    """Give a function at the points ``x``, with the time, the density and the other variables."""
    return function.result(x, *arguments)


def _total(functions: Iterable[Callable[[Array], Array]], argument: Array) -> Array:
    """Give the sum of the ``functions`` at an ``argument``, flattened. It is NaN if one fails."""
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


def difference(present: Arrays, stored: Arrays) -> str | None:
    """Name the part of the equation whose fingerprint has changed, if any has.

    A part that one fingerprint lacks counts as zero there.
    """
    for name in {**present, **stored}:
        values = present[name] if name in present else np.zeros_like(stored[name])
        old = stored[name] if name in stored else np.zeros_like(values)
        typical = np.median(np.abs(old[np.isfinite(old)])) if np.isfinite(old).any() else 0.0
        if values.shape != old.shape or not np.allclose(
            values, old, rtol=1e-8, atol=1e-10 * typical, equal_nan=True
        ):
            return name.split()[0]
    return None
