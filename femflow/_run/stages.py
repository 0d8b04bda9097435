"""A run that goes on from the ``State`` of an earlier one: its species, and its time."""

from collections.abc import Mapping
from typing import Any

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .._geometry.domain import Domain
from .._results.state import State, snapshot_of
from .._terms.equation import Equation
from .coverage import check_covered
from .earlier import Earlier

_SHORTEST = 1e-12  # the shortest run, as a share of the time at which it starts


def by_species(density: Any, equations: list[Equation]) -> Any:
    """Give the user's ``density``, with a state of named species made a dict of those species."""
    names = [equation.name for equation in equations if equation.name]
    if not (isinstance(density, State) and names):
        return density
    if set(density.species) != set(names):
        has = f"the species {list(density.species)}" if density.species else "no named species"
        example = f"state[{density.species[0]!r}]" if density.species else "state"
        raise InputError(
            f"energy names the species {names}, but density is a state with {has}. Give a dict "
            f"with an entry for each of them, as in {{{names[0]!r}: {example}, ...}}; a species "
            "that starts empty has the density 0."
        )
    return {name: density[name] for name in names}


def start_of(density: Any) -> float:
    """Give the time at which a run starts: that of the states in its ``density``, or else 0."""
    entries = density if isinstance(density, Mapping) else {None: density}
    times = {
        name: _checks.number("The state's time", entry.t, least=0)
        for name, entry in entries.items()
        if isinstance(entry, State)
    }
    first, last = min(times.values(), default=0.0), max(times.values(), default=0.0)
    if last - first > 1e-14 * last:
        listed = ", ".join(f"{name!r} at t = {t:.15g}" for name, t in times.items())
        raise InputError(
            f"density has states of different times, {listed}, but a run has one clock. Give "
            "states of one time, or give the others as functions, with state.density_at."
        )
    return last


def end_after(t_end: float, start: float) -> float:
    """Give ``t_end``, or raise InputError unless it is clearly after a state's time ``start``."""
    if t_end <= start:
        raise InputError(
            f"t_end is {t_end:.15g}, but density is a state at t = {start:.15g}, and the run "
            "starts there. Give a later t_end: to go on for a time T, give state.t + T."
        )
    if t_end - start < _SHORTEST * start:
        raise InputError(
            f"t_end is only {t_end - start:.3g} after the state's time {start:.15g}, so the times "
            "between would be lost in rounding. Give a later t_end, or start the clock at 0 with "
            "density=state.density_at."
        )
    return t_end


def with_states_checked(
    densities: list[Any], domain: Domain, origin: Array, symmetry: str | None
) -> list[Any]:
    """Give each species' density, with each state made an ``Earlier`` that suits the ``domain``."""
    return [
        _earlier(entry, domain, origin, symmetry) if isinstance(entry, State) else entry
        for entry in densities
    ]


def _earlier(state: State, domain: Domain, origin: Array, symmetry: str | None) -> Earlier:
    """Give one species' ``state`` as a start, or raise InputError if the mesh cannot take it."""
    snapshot = snapshot_of(state)
    if len(state.species) > 1:
        raise InputError(
            f"density is a state with the species {list(state.species)}, where one species is "
            f"wanted. Pick one, as in state[{state.species[0]!r}], or make energy a dict with the "
            "same names and give the whole state as the density."
        )
    old, new = (
        f"{grid.cell_dim}D" + (f" in {grid.point_dim}D space" * (grid.point_dim > grid.cell_dim))
        for grid in (snapshot.grid, domain.grid)
    )
    if old != new:
        raise InputError(
            f"density is a state on a mesh that is {old}, but mesh is {new}. Give a mesh of the "
            "state's dimension, or a function that takes its values from state.density_at."
        )
    if (earlier_symmetry := snapshot.geometry.symmetry) != symmetry:
        raise InputError(
            f"symmetry is {symmetry!r}, but density is a state with symmetry={earlier_symmetry!r}, "
            f"whose mass is that of another body. Give symmetry={earlier_symmetry!r} again."
        )
    earlier = Earlier(snapshot)
    if not earlier.is_on(domain.grid, origin):
        check_covered(snapshot, domain, origin)
    return earlier
