"""Searching the user's functions of place for features that are narrower than the cells.

A mesh takes a function at a few points of each cell, and two meshes can miss the same thin layer.
So each function is probed at many more points. A value is *hidden* as far as it lies outside the
range that the cell's nodes see, or outside the range that the middles of the cells round it see.
A smooth function has next to nothing hidden. Nor has a jump, which a mesh only misplaces. That
leaves *in doubt* the lesser side of each cell that it cuts, which matters in a layer of few cells.

What is hidden is measured by its effect. For a source, a flux, a value or a storage that is its
share of ∫ |f|. For a mobility it is also its share of ∫ 1 / M, which a barrier rules. For a
potential it is the mean of exp(|hidden| / θ) − 1, where θ is about what the pressure can climb.

A raster needs no probes, as its pixels are known. Nothing of it is hidden in a source or a storage,
which are integrated. For a mobility, see ``_raster/doubt.py``.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array
from .._errors import InputError, warn
from .._fixed.narrow import is_integrated
from .._functions import GRADIENT, Function, Names
from .._geometry import scatter, simplex
from .._geometry.grid import Grid
from .._raster import Raster
from .._raster.doubt import doubts
from .._space import lumped, rasters
from .._space.geometry import Geometry
from .._space.narrow import Simplices, is_load
from .._space.space import Space
from .._terms.boundary import Flux
from .._terms.equation import Equation
from .._terms.internal import pressure_slope
from .._terms.system import System
from .resolution import LARGE

PROBES = 50_000  # the points at which each function is probed, in a run with no ``accuracy``
_CHUNK = 200_000  # the points that are probed at a time, which bounds memory
_MISPLACED = 0.1  # the share that jumps may leave in doubt on a line; elsewhere half of it cancels
# Only what passes this share of a cell's amount counts. A smooth peak within a cell hides less.
_STANDS_OUT = 0.1


class Datum(NamedTuple):
    """A ``function`` of place in a species' ``equation``.

    It acts on the domain's ``facets`` with these numbers, or else in the cells. Its ``kind`` is
    ``"amount"``, ``"conductivity"``, ``"potential"``, ``"load"`` or ``"timed load"``. A load is a
    source or a flux that depends on no unknown. The fixed mesh integrates every load. It also
    integrates a timed load, unless that load's narrow part moves or lasts only briefly.
    """

    function: Function
    equation: Equation
    kind: str
    facets: Array | None = None


class Finding(NamedTuple):
    """The share of a ``datum`` that is ``hidden`` in each cell, and that a jump leaves in doubt."""

    datum: Datum
    hidden: Array
    in_doubt: Array


def data_of(system: System, storage: Any = None) -> Iterator[Datum]:
    """Give each function of place in the system, and the ``storage`` if that is one."""

    def of_species(equation: Equation) -> Iterator[Datum]:
        for piece in equation.pieces:
            for function in [] if piece.nodal_values else piece.functions:  # nodes hide nothing
                kind = _kind_of_supply(function) if piece.supplies else "amount"
                yield Datum(function, equation, "potential" if piece.pulls else kind)
        for facets, condition in equation.open_boundaries:
            kind = _kind_of_supply(condition.function) if isinstance(condition, Flux) else "amount"
            yield Datum(condition.function, equation, kind, facets)
        if equation.mobility:
            yield Datum(equation.mobility.function, equation, "conductivity")

    data = [datum for equation in system for datum in of_species(equation)]
    first = system.first
    for field in system.field_equations:
        data.append(Datum(field.diffusivity.function, first, "conductivity"))
        data += [
            Datum(function, first, "load" if function.raster else "amount")
            for function in (field.decay, field.source)
        ]
        data += [
            Datum(condition.function, first, "amount", np.flatnonzero(condition.sides))
            for condition in field.conditions
        ]
    if callable(storage) and not isinstance(storage, Raster):
        function = Function("The storage", storage, known=("x",)).bound(Names())
        data.append(Datum(function, first, "amount"))
    return (datum for datum in data if "x" in datum.function.uses)


def _kind_of_supply(function: Function) -> str:
    if not is_load(function):
        return "amount"
    return "timed load" if "t" in function.uses else "load"


class Survey:
    """The probing of a ``system``'s functions on a ``geometry``'s mesh, or on another ``grid``.

    A function of time is probed at a few times of the run, and at some of its ``landings``. A mesh
    that ``moves`` keeps no channel of a raster, and in a radius integrates none, so it is probed.
    """

    def __init__(
        self,
        system: System,
        geometry: Geometry,
        landings: Array,
        grid: Grid | None = None,
        moves: bool = False,
    ) -> None:
        self.geometry, self._moves = geometry, moves
        self.grid = geometry.domain.grid if grid is None else grid
        self._levels = {e.name: e.scales.density / 2 for e in system if e.name}
        self._levels |= {field.name: 1.0 for field in system.field_equations}
        middle, span = len(landings) // 2, system.first.scales.time
        self._times = np.union1d([0, 0.419 * span, span], [*landings[:3], *landings[middle:][:2]])
        self._is_walled = np.zeros(len(self.grid), bool)
        self._is_walled[self.grid.boundary] = True
        for open_boundary in (part for equation in system for part in equation.open_boundaries):
            self._is_walled[geometry.domain.facets.nodes[open_boundary.facets]] = grid is not None

    def warn_of_hidden_data(self, data: Sequence[Datum]) -> None:
        """Warn of each function that the mesh would get far wrong."""
        most_in_doubt = _MISPLACED * min(self.grid.cell_dim, 2)
        for datum, hidden, in_doubt in self.findings(data, PROBES):
            is_missed = hidden.sum() > LARGE or in_doubt.sum() > most_in_doubt
            if is_missed and not self._is_integrated(datum):
                worst = self.grid.cells[(hidden + in_doubt).argmax()]
                centre = self.grid.points[worst].mean(axis=0)
                warn(
                    f"{datum.function.name} changes within a cell near "
                    f"{self.geometry.place(centre)}, so the result may be wrong. Refine the mesh "
                    "there, or give accuracy=0.01 to have that done."
                )

    def _is_integrated(self, datum: Datum) -> bool:
        """Say whether a datum is a timed load whose true amount the fixed mesh finds."""
        if datum.kind != "timed load" or self._moves or self.grid is not self.geometry.domain.grid:
            return False
        simplices = Simplices.of_domain(self.geometry, datum.facets)
        return is_integrated(datum.function, simplices, datum.equation.scales.time, self._times)

    def findings(self, data: Sequence[Datum], probes: int) -> Iterator[Finding]:
        """Give a finding for each of the ``data``, from about so many ``probes`` of it.

        A function that fails gets none, and is left for the run to report.
        """
        grid = self.grid
        for datum in data:
            raster = datum.function.raster
            if raster and datum.facets is None and not self.geometry.is_embedded:
                if datum.kind == "conductivity" and not self._moves:
                    yield self._of_pixels(datum, raster)
                    continue
                if datum.kind == "load" and not (self._moves and self.geometry.symmetry):
                    continue
            nodes, cells = grid.cells, np.arange(len(grid.cells))
            if datum.facets is not None:
                facets = self.geometry.domain.facets
                cells = facets.sides[datum.facets] // nodes.shape[1]
                nodes = facets.nodes[datum.facets]
            if nodes.shape[1] == 1 or not len(nodes):
                continue
            times = self._times.tolist() if "t" in datum.function.uses else [0.0]
            try:
                with np.errstate(all="ignore"):
                    sums = sum(
                        self._amounts(datum, nodes, t, probes // min(len(times), 3)) for t in times
                    )
            except (InputError, ArithmeticError):
                continue
            hidden, in_doubt, whole = np.nan_to_num(sums)
            total = np.maximum(whole.sum(axis=1, keepdims=True), 1e-300)
            shares = ((amount / total).max(axis=0) for amount in (hidden, in_doubt))
            yield Finding(datum, *(np.bincount(cells, share, len(grid.cells)) for share in shares))

    def _of_pixels(self, datum: Datum, raster: Raster) -> Finding:
        """Give the finding for a conductivity that is a raster."""
        cells = rasters.conduction_in(raster, Space(self.grid, self.geometry.origin))
        return Finding(datum, *doubts(cells, self.grid.cells, self.grid.volumes))

    def _amounts(self, datum: Datum, nodes: Array, t: float, probes: int) -> Array:
        """Give the hidden, the doubtful and the whole amounts, (3, measures, simplices).

        The simplices have these ``nodes``. A conductivity has two measures: itself and its inverse.
        """
        corners, degree = nodes.shape[1], self.geometry.degree
        centre = np.full((1, corners), 1 / corners)
        at_nodes, inner = np.eye(corners), centre
        if degree > 1:
            at_nodes = lumped.element(corners - 1, degree).nodes
            inner = simplex.gauss_rule(corners - 1, 2 * degree - 2)[0]
        nodal, middles = (self._values(datum, nodes, local, t) for local in (at_nodes, inner))
        ranges = np.array([_range(nodal), self._range_around(nodes, middles, nodal)])
        parts = []
        per_simplex = max(probes // len(nodes), 2 * corners)
        step = max(_CHUNK // per_simplex, 1)
        for start in range(0, len(nodes), step):
            chunk = np.s_[start : start + step]
            local = scatter.dealt(corners, per_simplex, np.arange(len(nodes))[chunk])
            values = self._values(datum, nodes[chunk], local, t)
            parts.append(_measured(datum, values, ranges[..., chunk, None]))
        edges = self.grid.points[nodes[:, 1:]] - self.grid.points[nodes[:, :1]]
        return np.concatenate(parts, axis=2) * np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))

    def _values(self, datum: Datum, nodes: Array, local: Array, t: float) -> Array:
        """Give a function at the points ``local`` of each simplex, (components, simplices, points).

        It is NaN where it is not finite. A matrix is taken by its diagonal. A gradient is about the
        steepest that the cells can hold, as a shallow one might cancel a slope in the function.
        """
        points = local @ self.grid.points[nodes] + self.geometry.origin
        x, function = points.reshape(-1, points.shape[2]).T.copy(), datum.function
        levels = self._levels | {"rho": datum.equation.scales.density / 2}
        local_values = {name: np.full(x.shape[1], levels[name]) for name in function.variables}
        if GRADIENT in function.uses:
            size = self.grid.volumes.mean() ** (1 / self.grid.cell_dim)
            local_values[GRADIENT] = np.full(x.shape, levels["rho"] / size)
        values = function.result(x, t, local_values.pop("rho", None), local_values)
        if values.shape[-1:] != x.shape[1:]:
            values = np.broadcast_to(values[..., None], (*values.shape, x.shape[1]))
        values = values.diagonal().T if values.ndim == 3 else values
        return np.where(np.isfinite(values), values, np.nan).reshape(-1, *points.shape[:2])

    def _range_around(self, nodes: Array, middles: Array, at_nodes: Array) -> Array:
        """Give the least and the highest value in the middles of the simplices round each one.

        At a wall, where none lie beyond, the values ``at_nodes`` there count too.
        """
        bounds = []
        for sign in (-1, 1):
            seen = np.fmax.reduce(sign * middles, axis=2)[:, :, None]
            on_wall = np.where(
                self._is_walled[nodes], sign * at_nodes[:, :, : nodes.shape[1]], -np.inf
            )
            seen = (
                np.fmax(seen, on_wall)
                if nodes is self.grid.cells
                else seen.repeat(nodes.shape[1], 2)
            )
            highest = np.full((len(seen), len(self.grid)), -np.inf)
            for row, values in zip(highest, seen):
                np.maximum.at(row, nodes.ravel(), np.nan_to_num(values.ravel(), nan=np.inf))
            bounds.append(sign * highest[:, nodes].max(axis=2))
        return np.array(bounds)


def _range(values: Array) -> Array:
    """Give the least and the highest of each simplex's ``values``.

    A simplex with a singular value at a node has an infinite range, so nothing is outside it.
    """
    low, high = values.min(axis=2), values.max(axis=2)
    return np.array([np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)])


def _measured(datum: Datum, values: Array, ranges: Array) -> Array:
    """Give the means of the hidden, the doubtful and the whole amounts in each simplex.

    ``values`` has the probes, (components, simplices, points). ``ranges`` has the least and the
    highest value at each simplex's nodes, and then those in the middles of the simplices round it.
    A simplex holds a jump if nearly all of the change round it lies within it.
    """
    seen = values
    for low, high in ranges:
        seen = np.clip(seen, low, high)
    widths = ranges[:, 1] - ranges[:, 0]
    if datum.kind == "potential":
        climb = pressure_slope(datum.equation.all_laws, datum.equation.scales.density)
        theta = max(climb, 0.01 * float(np.nanmax(values) - np.nanmin(values))) + widths.min(axis=0)
        height = np.minimum(np.abs(values - seen) / np.maximum(theta, 1e-300), 10)
        values, seen = np.exp(height), np.ones_like(values)
    measures = [(values, seen)]
    if datum.kind == "conductivity":  # a value of 0 is a barrier of a very high resistance
        floor = 1e-12 * np.nanmax(values)
        measures.append((1 / np.maximum(values, floor), 1 / np.maximum(seen, floor)))
    spread = np.ptp(values, axis=2)
    has_jump = (spread > 0.9 * widths[1, :, :, 0]) & (datum.kind != "potential")
    amounts = []
    for true, taken in measures:
        whole = np.nan_to_num(np.abs(true)).mean(axis=2).sum(axis=0)
        hidden = np.nan_to_num(np.abs(true - taken)).mean(axis=2).sum(axis=0)
        low, mean, high = true.min(axis=2), true.mean(axis=2), true.max(axis=2)
        least = _STANDS_OUT * whole
        lesser_side = np.minimum(mean - low, high - mean) * (has_jump & (high - low > least))
        amounts.append([hidden * (hidden > least), np.nan_to_num(lesser_side).sum(axis=0), whole])
    return np.swapaxes(amounts, 0, 1)
