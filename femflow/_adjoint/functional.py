"""The user's functional J = ∫ final ρ(T) + Σ weights · probe(times), as loads on each step.

Every part is a linear measurement of one state, with a weight at each step. A probe measures the
densities or a field. On a boundary it measures what enters through the facets, and the reaction
w ρ̇ − g of the Dirichlet nodes.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import _checks
from .._compiled import Array
from .._density.snapshot import Snapshot
from .._density.subdomains import cells_named
from .._errors import InputError, warn
from .._fixed.problem import DiscreteProblem
from .._geometry import simplex
from .._geometry.domain import Domain
from .._probe import Probe
from .._results.probes import ProbeRecord
from .._results.solution import Solution
from .._space.nodal import NodalValues, to_refinement
from .._space.space import Space

# What a load is on: ("rho", k), ("rhs", k) or ("entering", k) of species k, or ("field", name).
Quantity = tuple[str, Any]

_NOTICED = 0.02  # the relative difference that is worth a warning


class Loads(NamedTuple):
    """The loads on one state: its densities, their right-hand sides g, and its fields by name.

    ``entering`` has the load on what enters at each facet's nodes, by the species' place.
    """

    rho: Array
    rhs: Array | None
    entering: dict[int, Array]
    fields: dict[str, Array]

    @property
    def is_on_rates(self) -> bool:
        """Whether any load is on something other than the densities themselves."""
        return self.rhs is not None or bool(self.fields)


class Functional:
    """The functional of a ``solution``, with the user's ``final`` and ``probes``.

    The run had the ``stated`` probes, on the mesh of a discrete ``problem``, which a ``snapshot``
    shows. That mesh is the ``users`` domain or a refinement of it. ``weights`` has the weight of
    each measurement at each step, (steps + 1, measurements).
    """

    def __init__(
        self,
        solution: Solution,
        final: Any,
        probes: Any,
        stated: Mapping[str, Probe],
        problem: DiscreteProblem,
        snapshot: Snapshot,
        users: Domain,
    ) -> None:
        self._problem, self._snapshot, self._users = problem, snapshot, users
        self._shape = len(problem.species), len(problem.space)
        names = [*probes]
        columns = [_by_steps(solution, name, probes[name]) for name in names]
        measurements = [self._of_probe(stated[name]) for name in names]
        if final is not None:
            columns.append(1.0 * (solution.history["t"] == solution.history["t"][-1]))
            measurements.append(self._of_final(final))
        self.weights = np.column_stack(columns)
        self._matrices = _matrices(measurements)

        fields = [field.equation.name for field in problem.fields]
        self._at_fronts = {  # the probes of a density at a point, by their columns
            column: solution.probes[name]
            for column, name in enumerate(names)
            if not (isinstance(stated[name].at, str) or stated[name].of in fields)
            and any((getattr(part, "exponent", 1) or 1) > 1 for part in snapshot.parts)
        }
        self._sharpened = np.zeros((2, len(columns)))

    @property
    def last_step(self) -> int:
        """The number of the last step that has any weight, or 0 if none has."""
        return int(np.flatnonzero(self.weights.any(axis=1)).max(initial=0))

    def loads(self, number: int) -> Loads | None:
        """Give the loads on the state after the step of this ``number``, if there are any."""
        if not (weights := self.weights[number]).any():
            return None
        rho, rhs = np.zeros((2, *self._shape))
        entering, fields = {}, {}
        for (kind, which), matrix in self._matrices.items():
            load = matrix @ weights
            if kind == "field":
                fields[which] = load
            elif kind == "entering":
                entering[which] = load
            else:
                (rho if kind == "rho" else rhs)[which] = load
        return Loads(rho, rhs if entering else None, entering, fields)

    def _species(self, name: str | None) -> list[int]:
        """Give the place of the species of this ``name``, or with no name, of them all."""
        return [*range(self._shape[0])] if name is None else [self._problem.names.index(name)]

    def _of_probe(self, probe: Probe) -> Iterator[tuple[Quantity, Array]]:
        """Yield the loads for which a ``probe`` has the weight 1."""
        problem, space = self._problem, self._problem.space
        domain = problem.geometry.domain
        is_field = probe.of is not None and probe.of not in problem.names
        if not isinstance(probe.at, str):
            cell, local = self._snapshot.locate_near(np.array([probe.at]) - space.origin)
            basis = space.element.values(local)[0] * (cell[0] >= 0)
            load = np.bincount(space.cell_unknowns[cell[0]], basis, len(space))
        elif probe.at in domain.regions:
            weights = (space.without_storage if is_field else space).cell_weights
            load = space.assemble_vector(weights * cells_named(domain, probe.at)[:, None])
        else:
            is_member = domain.facets.members[probe.at][:, None]
            for k in self._species(probe.of):
                if boundaries := problem.species[k].boundaries:
                    shares = boundaries.shared_out(np.ones(len(space)))
                    yield ("rhs", k), -boundaries.gathered(is_member * shares)
                    yield ("entering", k), (is_member * np.ones_like(shares)).ravel()
            return
        if is_field:
            yield ("field", probe.of), load
        else:
            yield from ((("rho", k), load) for k in self._species(probe.of))

    def _of_final(self, final: Any) -> Iterator[tuple[Quantity, Array]]:
        """Yield the loads of ∫ final ρ, by the rule that ``State.integrate`` has."""
        space = self._problem.space
        if not isinstance(final, Mapping):
            load = self._integrated("final", final, space)
            yield from ((("rho", k), load) for k in self._species(None))
            return
        for name, given in final.items():
            (k,) = self._species(_checks.choice("species in final", name, self._problem.names))
            yield ("rho", k), self._integrated(f"final[{name!r}]", given, space)

    def _integrated(self, name: str, given: Any, space: Space) -> Array:
        """Give ∫ f φ for each basis function φ, where f is a function, a number or nodal values."""
        local = simplex.quadrature(space.cell_dim)[0] if space.degree == 1 else space.element.nodes
        given = NodalValues.of(name, given)
        if isinstance(given, NodalValues):
            values = given.on(self._users, space.origin).values
            refined = to_refinement(self._users, self._problem.geometry.domain) @ values
            samples = refined[space.mesh.cells] @ local.T
        elif callable(given):
            x = space.for_users(space.places(local))
            samples = _checks.evaluated(name, given, x).reshape(-1, len(local))
        else:
            return _checks.number(name, given) * space.weights
        if space.degree == 1:
            return space.load(samples)
        return space.assemble_vector(space.cell_weights * samples)

    def note(self, number: int, rho: Array) -> None:
        """Note how far a fitted front has moved the probes from the nodal densities ``rho``."""
        if not (self._at_fronts and self.weights[number].any()):
            return
        plain = sum(
            rho[k] @ matrix for (kind, k), matrix in self._matrices.items() if kind == "rho"
        )
        for column, record in self._at_fronts.items():
            recorded, interpolated = record.values[number], max(np.asarray(plain)[column], 0.0)
            sizes = abs(recorded - interpolated), max(recorded, interpolated)
            self._sharpened[:, column] += abs(self.weights[number, column]) * np.array(sizes)

    def warn_of_fronts(self) -> None:
        """Warn if the fitted fronts that have been noted make up much of the probes' values."""
        moved, sizes = self._sharpened
        if moved.sum() > _NOTICED * sizes.sum():
            name = self._at_fronts[int(moved.argmax())].name
            warn(
                f"The gradient may be wrong, as the probe {name!r} is read at a front that is "
                "fitted within the cells, and the gradient is that of the linear density between "
                "the nodes. Refine the mesh there, or probe a subdomain."
            )


def check_given(final: Any, probes: Any) -> None:
    """Raise ``InputError`` unless the user's ``final`` and ``probes`` state a functional."""
    if not isinstance(probes, Mapping):
        raise InputError(
            f"probes is {probes!r:.80}. Give a dict by the names of the run's probes, such as "
            '{"well": (times, weights)}.'
        )
    if not probes and (final is None or (isinstance(final, Mapping) and not final)):
        raise InputError(
            "There is nothing to differentiate. Give final=f for ∫ f ρ at the end, or "
            'probes={"well": (times, weights)} for a weighted sum of what probes have measured.'
        )


def _by_steps(solution: Solution, name: str, pair: Any) -> Array:
    """Give the weight of a probe's value at each step, from the user's times and weights."""
    record: ProbeRecord = solution.probes[name]
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise InputError(f"probes[{name!r}] is {pair!r:.80}. Give a pair (times, weights).")
    times = _checks.real_array(f"The times of probes[{name!r}]", pair[0])
    weights = _checks.real_array(f"The weights of probes[{name!r}]", pair[1])
    if weights.ndim and weights.size != times.size:
        raise InputError(
            f"probes[{name!r}] has times of shape {times.shape} and weights of shape "
            f"{weights.shape}. Give a weight for each time."
        )
    if not np.isfinite(weights).all():
        raise InputError(
            f"probes[{name!r}] has the weight {weights[~np.isfinite(weights)].flat[0]}. Give "
            "finite weights, with 0 for a measurement that is missing."
        )
    if solution.status == "steady":
        times = np.where(times == np.inf, record.times[-1], times)
    interpolation = record.weights(times)
    is_cut_off = (interpolation @ record.values < 0) & (record.values.min() >= 0)
    return (weights.ravel() * ~is_cut_off) @ interpolation


def _matrices(measurements: list[Iterator[tuple[Quantity, Array]]]) -> dict[Quantity, Any]:
    """Give the matrix from the weights of the ``measurements`` to the load on each quantity."""
    entries = defaultdict[Quantity, list[tuple[Array, ...]]](list)
    heights = {}
    for column, measurement in enumerate(measurements):
        for quantity, load in measurement:
            rows, heights[quantity] = np.flatnonzero(load), len(load)
            entries[quantity].append((load[rows], rows, np.full(len(rows), column)))
    matrices = {}
    for quantity, parts in entries.items():
        values, *places = map(np.concatenate, zip(*parts))
        shape = heights[quantity], len(measurements)
        matrices[quantity] = sp.csc_array((values, tuple(places)), shape)
    return matrices
