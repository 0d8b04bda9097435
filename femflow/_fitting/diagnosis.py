"""What is doubtful about a fit: its search, its parameters, and the meshes of its model."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import chdtrc

from .._compiled import Array
from .derivatives import Limits
from .model import FAILURES, Model, check_like
from .statistics import Linearised
from .variables import Variable

_VAGUE = 0.5  # the standard error over its parameter's scale, from which the fit says little
_ENTANGLED = 10.0  # the factor by which the other parameters raise the standard error of such a one
_BY_CHANCE = 1e-6  # residuals that sigma explains less often than this are not noise
_RICHARDSON = 4 / 3  # the error over its fall when the cells are halved, at second order
_COMPARABLE = 0.5  # the mesh's error over the residuals, from which it may be most of them


def of_search(last: Linearised, has_converged: bool) -> Iterator[str]:
    """Warn if the search has not reached a minimum, or if the residuals cannot be the noise."""
    freedom = last.data.count - len(last.point)
    # By the residuals' own scatter, no minimum is more than √freedom standard errors away.
    if not has_converged or last.is_short_of_minimum(min(3, max(freedom, 1) ** 0.5 / 2), 1e-3):
        yield (
            "The fit has not converged: the misfit still falls beyond its last point, where the "
            "model fails or is not smooth, or the trials ran out. Start again from these "
            "parameters, or give bounds."
        )
    if last.data.sigma is None and not freedom:
        yield (
            "The standard errors are unknown, as there are only as many data as parameters. Give "
            "sigma, or more data."
        )
    chance = chdtrc(freedom, freedom * last.scatter) if freedom else 1.0
    if last.data.sigma is not None and chance < _BY_CHANCE and last.scatter > 2:
        yield (
            f"The residuals are {math.sqrt(last.scatter):.3g} times sigma, so the standard errors "
            "are too small. The model may lack something, sigma may be too low, or this may be "
            "only a local minimum: look at plot(), and try another guess."
        )


def of_parameters(
    last: Linearised,
    variables: Mapping[str, Variable],
    guess: Mapping[str, float],
    bounds: Mapping[str, Limits],
) -> Iterator[str]:
    """Warn of parameters that end on a bound, and of those that the data do not determine."""
    errors = np.sqrt(np.diag(last.covariance))
    wanted = last.point + last.shift(last.residuals)
    descent = -last.residuals @ last.jacobian
    entangled = []
    for k, (name, variable) in enumerate(variables.items()):
        value, (low, high) = last.point[k], variable.limits
        scale = max(variable.rate(value), 0 if variable.is_logarithmic else abs(value))
        alone = (
            math.sqrt(last.variance) / last.sensitivities[k] if last.sensitivities[k] else np.inf
        )
        bound = low if value - low <= high - value else high
        gap = abs(value - bound)
        first_gap = abs(guess[name] - bound)
        is_near = gap < 1e-3 * max(scale, first_gap) or gap < 0.1 * alone < np.inf
        is_near &= gap <= first_gap + 0.1 * scale and descent[k] * (bound - value) >= 0
        if math.isfinite(bound) and (
            gap < 1e-6 * scale or (is_near and not low < wanted[k] < high)
        ):
            fix = "Widen the bound, or hold it fixed in the model"
            if name not in bounds:
                fix = "A positive guess stays positive: give it bounds, such as (None, None)"
            yield (
                f"The parameter {name} ends on its bound, {bound:g}, so the standard errors do not "
                f"hold. {fix}."
            )
        elif last.variance == math.inf or errors[k] <= _VAGUE * scale:
            continue
        elif errors[k] > _ENTANGLED * alone and alone <= _VAGUE * scale:
            entangled.append(k)
        else:
            yield (
                f"The data do not determine {name}, as the model hardly depends on it: it is "
                f"{value:.3g} ± {errors[k]:.2g}. Try another guess, hold it fixed in the model, or "
                "add data that feel it."
            )
    if entangled:
        _, vectors = last.directions()
        partners = np.flatnonzero(np.abs(vectors[-1]) > 0.2)
        names = [list(variables)[k] for k in np.union1d(entangled, partners)]
        yield (
            f"The data cannot tell the parameters {', '.join(names[:-1])} and {names[-1]} apart: a "
            "change in one is made up for by the others. Hold one of them fixed in the model, or "
            "add data of another kind."
        )


def of_mesh(last: Linearised, model: Model) -> Iterator[str]:
    """Warn if the error of the model's runs is comparable with the residuals, or biases the fit.

    The error is found by one more call, on meshes twice as fine. If that cannot be made, the fixed
    mesh's own estimate of its relative error stands in.
    """
    outcome, data = last.outcome, last.data
    if not outcome.scripts:
        return
    bias, moved = 0.0, ""
    try:
        check_like(outcome, finer := model(outcome.parameters, outcome.scripts, is_finer=True))
    except (*FAILURES, ValueError, IndexError):  # the model may count on its mesh's own cells
        error = max(script.error for script in outcome.scripts) * _rms(
            data.weighted(outcome.values)
        )
    else:
        change = _RICHARDSON * data.weighted(np.asarray(finer.values - outcome.values))
        error, shifts = _rms(change), last.shift(change)
        ratios = np.abs(shifts) / np.maximum(np.sqrt(np.diag(last.covariance)), 1e-300)
        bias, name = ratios.max(), list(outcome.parameters)[ratios.argmax()]
        moved = f", and it moves {name} by about {shifts[ratios.argmax()]:.2g}"
    noise = max(_rms(last.residuals), 0.0 if data.sigma is None else 1.0)
    if error > _COMPARABLE * noise or bias > 3:
        yield (
            "The mesh is too coarse for these data: its own error is about "
            f"{error / max(noise, 1e-300):.2g} times the residuals{moved}. The standard errors "
            "leave that out. Refine the mesh, or give solve a higher degree."
        )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
