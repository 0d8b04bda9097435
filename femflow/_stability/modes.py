"""``modes``: the growth rates and the shapes of small disturbances of a steady state."""

from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._blas import serial_blas
from .._compiled import Array
from .._errors import InputError, SolverError, recording
from .._geometry.domain import Mesh
from .._results.state import State, sampled, snapshot_of
from .._run.statement import Energies
from .doubts import doubt_about, doubt_about_rates, warn_of
from .failure import NoConvergence
from .family import Family
from .linearisation import Linearisation
from .spectrum import rightmost
from .steady import first_root, pencil_of


class Modes:
    """A steady ``state`` and its leading modes. The mode k goes as exp(``rates[k]`` × t).

    ``rates`` is in the order of falling real part, and is complex only if some mode oscillates.
    ``warnings`` has the message of each warning that was given.

    >>> found = ff.modes(ff.shapes.interval(0, np.pi, 100), ff.Diffusion(), 1, count=2)
    >>> found.rates.round(2).tolist(), round(abs(float(found.shape_at(0, np.pi / 3))), 2)
    ([-1.0, -4.0], 0.5)
    """

    def __init__(self, state: State, rates: Array, shapes: Array) -> None:
        self.state = state
        self.rates = rates if rates.imag.any() else rates.real
        self.warnings: list[str] = []
        self._shapes = [normalised(shape, rate) for shape, rate in zip(shapes, rates)]

    def shape_at(self, k: int, points: Any, species: str | None = None) -> Array:
        """Give the change in the density that the mode ``k`` makes at ``points`` (d, ...).

        The mode's value of largest magnitude, over all nodes and species, is 1. It is complex if
        its rate is, and is 0 outside the mesh. With several species it is their sum, unless one
        ``species`` is named.
        """
        count = len(self.rates)
        if _checks.whole_number("k", k, -count) >= count:
            raise InputError(
                f"k is {k}, but there are {count} modes. Give 0 to {count - 1}, or ask for more "
                "of them with count."
            )
        snapshot, names = snapshot_of(self.state), self.state.species
        by_species = self._shapes[k].reshape(-1, len(snapshot.space))
        values = by_species.sum(axis=0)
        if species is not None:
            values = by_species[names.index(_checks.choice("species", species, names))]
        return sampled(snapshot, points, partial(snapshot.space.evaluate, values), 0.0)

    def plot(self, path: Any = None, *, species: str | None = None, normal: Any = "z") -> Any:
        """Draw each mode's real part, and give the matplotlib figure. With ``path``, save it too.

        With several species a panel shows the one that the mode changes most, unless a ``species``
        is named. In 3D it is a cut across the axis ``normal``.
        """
        from . import pictures

        if species is not None:
            _checks.choice("species", species, self.state.species)
        snapshot = snapshot_of(self.state)
        return pictures.plot_modes(snapshot, self.rates, self._shapes, path, species, normal)

    def __repr__(self) -> str:
        return f"Modes(rates=[{', '.join(f'{rate:.6g}' for rate in self.rates)}], {self.state})"


def normalised(shape: Array, rate: complex) -> Array:
    """Give a mode's ``shape`` with 1 as its value of largest magnitude. A real rate's is real."""
    shape = shape / shape[np.abs(shape).argmax()]
    return shape if rate.imag else shape.real


def modes(mesh: Mesh, energy: Energies, density: Any, count: int = 6, **options: Any) -> Modes:
    """Find the steady state near ``density``, stable or not, and its ``count`` leading modes.

    A small disturbance of that state is a sum of modes v(x) exp(λt), so the state is stable if each
    rate λ has a negative real part. Each mass that the equation conserves keeps the value that it
    has in ``density``, and no mode changes it.

    Args:
        mesh: A scikit-fem mesh of the whole domain. It stays fixed.
        energy: The terms, as in ``solve``. None of them may depend on the time.
        density: A guess of the steady state, in any form that ``solve`` takes.
        count: The number of modes. They are those whose rates have the largest real parts.
        **options: ``boundary``, ``mobility``, ``degree``, ``symmetry``, ``storage`` and
            ``corner_angle``, as in ``solve``.

    Returns:
        The ``state`` and the ``rates``, with ``shape_at(k, points)`` and ``plot()``.

    Raises:
        InputError: An argument cannot be used.
        SolverError: No steady state was found, or its rates were not. The error's ``solution`` has
            no rates, and has as its ``state`` the steady state, or failing that the guess.

    >>> line = ff.shapes.interval(-6, 6, 200)
    >>> found = ff.modes(line, ff.Diffusion() + ff.Potential(lambda x: x[0] ** 2 / 2), 1, count=3)
    >>> found.rates.round(2).tolist()
    [-1.0, -2.0, -3.0]
    """
    count = _checks.whole_number("count", count, 1)
    options.pop("progress", None)  # the work is too short for a bar
    with recording() as warnings, serial_blas(), np.errstate(all="ignore"):
        family = Family(mesh, lambda _: energy, density, [0.0], options)
        try:
            root, conserved = first_root(family)
        except NoConvergence as failure:
            kept = _without_rates(family.state(0.0, family.guess))
            raise SolverError(no_steady_state(failure), kept) from None
        y = root.point[:-1]
        state = family.state(0.0, y)
        pencil = pencil_of(family, conserved, Linearisation(family.problem(0.0, y), y))
        if count > pencil.dimension:
            raise InputError(
                f"count is {count}, but the steady state has only {max(pencil.dimension, 0)} modes "
                "on this mesh: a node has none if it is empty or held. Ask for fewer, or refine "
                "the mesh."
            )
        try:
            spectrum = rightmost(pencil, count)
            warn_of(doubt_about(family, root, state) or doubt_about_rates(pencil, spectrum))
        except NoConvergence as failure:
            raise SolverError(
                f"The steady state was found, but not its rates: {failure}. Ask for fewer modes, "
                "or add a little diffusion to each species.",
                _without_rates(state),
            ) from None
    found = Modes(state, spectrum.rates, spectrum.shapes)
    found.warnings = list(warnings)
    return found


def _without_rates(state: State) -> Modes:
    return Modes(state, np.empty(0), np.empty((0, 0)))


def no_steady_state(failure: NoConvergence, where: str = "") -> str:
    """Give the message for the ``failure`` of Newton's method at the user's density."""
    return (
        f"No steady state was found{where}. Newton's method failed from density, as {failure}, and "
        "a run from there came near none. The equation may have none, as when its mass grows, "
        "blows up or travels for ever. If it has one, give a closer density or a finer mesh."
    )
