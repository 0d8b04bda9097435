"""The reasons for which a steady state's rates may be wrong, as the ends of warnings."""

import numpy as np

from .._errors import warn
from .._results.state import State, snapshot_of
from .._run.resolution import LARGE, is_too_sharp, unresolved_at
from .._terms.internal import concave_at
from .conserved import outside_modes, outside_support
from .family import Family
from .levels import levels_of
from .linearisation import Linearisation
from .newton import NOISE, Root
from .resolvent import Pencil
from .spectrum import Spectrum, rightmost
from .symmetry import mode_error

_SENSITIVE = 1e-4  # rates that two searches find further apart than this share are in doubt
_ROUGH = 2 * LARGE  # for a mode's estimated error, which is about twice that of its rate
_RISEN = 10.0  # a peak that has grown by this factor is on its way to blow-up


def doubt_about(family: Family, root: Root, state: State) -> str | None:
    """Say in a sentence or two why the rates of a steady ``state`` may be wrong, or give None."""
    y = root.point[:-1]
    problem, rho = family.problem(float(root.point[-1]), y), family.by_species(y)
    parts = zip(problem.system, rho, snapshot_of(state).parts, outside_support(problem, rho))
    for (equation, values, part, is_dry), base in zip(parts, levels_of(family, root.point)):
        whose = f" of {equation.name!r}" if equation.name else ""
        if not values.any():
            continue
        if not equation.gamma and (level := concave_at(equation.laws, values.min(), values.max())):
            return (
                f"the density{whose} reaches {level:.3g}, where U is concave. That is diffusion "
                "backwards in time, and its rates have no bound. Add ff.SurfaceTension."
            )
        if (where := unresolved_at(part)) or is_too_sharp(part, base):
            return (
                f"the density{whose} is not resolved near {where or 'its peak'}, where it changes "
                "too fast for the cells. Refine the mesh there."
            )
        if equation.is_supplied and equation.transports and is_dry.sum() > len(problem.dirichlet):
            return (
                f"the density{whose} has a front, beyond which a source and a pull both act. Rates "
                "of modes out there depend on the cells. Compare two meshes, or add a little "
                "ff.Diffusion(m=1)."
            )
    if root.error > NOISE:
        return (
            f"the state is steady only to about {root.error:.1g} of its peak, as it creeps along a "
            "mode whose rate is nearly zero. Take the sign of that rate as unknown."
        )
    return None


def doubt_about_event(linear: Linearisation, error: float) -> str | None:
    """Say why an event beside this state may be misplaced, or give None.

    ``error`` is the mesh's relative error in the event's mode.
    """
    if error > LARGE:
        return (
            "the mode of an event changes too fast for the cells. That event and later ones may be "
            "far out, or be due to the mesh alone. Refine the mesh."
        )
    if not (outside_modes(linear.problem, linear.rates.rho).ravel() & ~linear.is_held).any():
        return None
    return (
        "the density has a front, and its rates jump whenever that passes a node. Events may be "
        "misplaced by as much, or be due to the mesh alone. Compare two meshes."
    )


def doubt_about_rates(pencil: Pencil, spectrum: Spectrum) -> str | None:
    """Say why the rates in the ``spectrum`` of a ``pencil`` may be wrong, or give None."""
    return (
        _at_front(pencil, spectrum)
        or _sensitivity(pencil, spectrum)
        or _too_rough(pencil, spectrum)
    )


def _too_rough(pencil: Pencil, spectrum: Spectrum) -> str | None:
    """Say so if a mode changes too fast for the cells. One that does not diffuse may do so."""
    linear = pencil.linearisation
    spreads = [[s.pressures.spreads or bool(s.equation.gamma)] for s in linear.problem.species]
    if not np.all(spreads):
        return None
    for k, shape in enumerate(spectrum.shapes / linear.sizes):
        if mode_error(linear.problem.network, shape.reshape(linear.rates.rho.shape)) > _ROUGH:
            return (
                f"the mode {k} changes too fast for the cells, and its rate may be far out. Refine "
                "the mesh, or give a lower count."
            )
    return None


def _at_front(pencil: Pencil, spectrum: Spectrum) -> str | None:
    """Say so if a mode lies so much at the edge of a support that its rate may be far out.

    The support is known only to the nearest node. That misplaces about a third of the last nodes'
    volume, and changes a rate by as much of the mode's weight as lies there.
    """
    linear = pencil.linearisation
    is_dry = (pencil.is_held & ~linear.is_held).reshape(linear.rates.rho.shape)
    is_last = np.concatenate([linear.problem.network.highest(1.0 * row) for row in is_dry])
    weights = linear.weights * np.abs(spectrum.shapes / linear.sizes) ** 2
    errors = weights @ is_last / weights.sum(axis=1) / 3
    sizes = np.abs(spectrum.rates)
    if (is_unsure := sizes[:-1] < errors[:-1] * sizes[1:]).any():
        return (
            f"the density has a front, and the rate of the mode {is_unsure.argmax()} is zero "
            "within the error that this causes. Take its sign as unknown."
        )
    if not (errors > LARGE).any():
        return None
    k = int((errors > LARGE).argmax())
    return (
        f"the density has a front, and the mode {k} lies much in its last cells. Its rate may be "
        f"{errors[k]:.0%} out, and later ones more. Refine the mesh at the front, or give a lower "
        "count."
    )


def _sensitivity(pencil: Pencil, spectrum: Spectrum) -> str | None:
    """Say so if a second search, from other vectors and another pole, finds other rates.

    Transport through an open domain is far from normal, and rounding can then move its rates.
    """
    system = pencil.linearisation.problem.system
    if not any(equation.transports and not equation.keeps_mass for equation in system):
        return None
    size = float(np.abs(spectrum.rates).max())
    again = rightmost(pencil, len(spectrum.rates), spectrum.pole + 0.01 * size, seed=1)
    if (gap := np.abs(again.rates.real - spectrum.rates.real).max()) <= _SENSITIVE * size:
        return None
    return (
        f"rounding moves the rates by {gap:.2g} or more, as transport far outweighs diffusion. "
        "Disturbances can then grow for long whatever the rates are. Follow one with ff.solve."
    )


def has_outrun_mesh(first: State, last: State) -> bool:
    """Say whether a peak has risen far since the ``first`` state, and is lost in the ``last``."""
    pairs = zip(snapshot_of(first).parts, snapshot_of(last).parts)
    return any(
        late.density.max() > _RISEN * early.density.max() > 0 and is_too_sharp(late)
        for early, late in pairs
    )


def warn_of(doubt: str | None, where: str = "") -> None:
    """Give the warning for a ``doubt``, if there is one."""
    if doubt:
        warn(f"The stability{where} is in doubt: {doubt}")
