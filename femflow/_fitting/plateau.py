"""The way off a plateau of the misfit, where the slopes say nothing.

A diffusivity that is decades too low brings nothing to the probes, and one that is decades too high
has levelled everything. Such a parameter is tried at ten, a hundred and a thousand times its value,
and at as many times less.
"""

from collections.abc import Iterator

import numpy as np

from .model import FAILURES, Model, Outcome, check_like
from .statistics import Linearised

_DECADES = 3  # that are tried each way, even if nothing changes
_MOST_DECADES = 30  # while the change in the model grows with the parameter
_GROWING = 3.0  # the factor in that change over a decade, for it to count as growing


def way_off(last: Linearised, model: Model) -> Outcome | None:
    """Give a far better outcome, if one differs by decades in a parameter that is hardly felt.

    That is a parameter whose doubling would change the residuals by less than their scatter. If all
    of them are so, any gain is worth a new search.
    """
    data, base = last.data, last.outcome
    scatter = np.sqrt(np.mean(last.residuals**2))
    is_faint = (last.sensitivities * np.abs(last.point) < scatter) & (last.point != 0)
    found = [
        outcome
        for name, faint in zip(base.parameters, is_faint)
        for factor in ((10.0, 0.1) if faint else ())
        for outcome in _decades(last, model, name, factor)
    ]
    best = min([base, *found], key=lambda each: float(np.linalg.norm(data.misfit(each))))
    is_lost = (last.sensitivities * np.abs(last.point) < scatter).all()
    return best if data.gains(base, best) or (is_lost and best is not base) else None


def _decades(last: Linearised, model: Model, name: str, factor: float) -> Iterator[Outcome]:
    """Yield the outcomes at successive multiples by a ``factor``, until the misfit rises."""
    data, base, (low, high) = last.data, last.outcome, last.limits[name]
    previous, change = base, 0.0
    for decade in range(1, _MOST_DECADES + 1):
        value = min(max(factor * previous.parameters[name], low), high)
        if value == previous.parameters[name]:
            return
        try:
            check_like(base, outcome := model(base.parameters | {name: value}))
        except FAILURES:
            return
        if data.gains(outcome, previous):
            return
        yield outcome
        earlier, change = change, float(np.linalg.norm(data.misfit(outcome) - last.residuals))
        if decade >= _DECADES and not change > _GROWING * earlier:
            return
        previous = outcome
