"""The measurements that a model is fitted to, and the bounds on its parameters."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .derivatives import Limits
from .model import Outcome, Parameters, describe, labels_of


class Data:
    """The user's ``values``, of which those that are not masked are ``used``.

    ``sigma`` has the standard deviation of each one that is used, or is None if none was given.
    """

    def __init__(self, data: Any, sigma: Any, parameter_count: int) -> None:
        self.values = _checks.real_array("data", _unmasked(data))
        self._labels = labels_of(data)
        self.used = np.ones(self.values.shape, bool)
        if isinstance(data, list | tuple | np.ma.MaskedArray):
            self.used = ~np.ma.getmaskarray(np.ma.asarray(data))
        if (is_bad := self.used & ~np.isfinite(self.values)).any():
            raise InputError(
                f"data is {self.values[is_bad][0]} at the index {_first(is_bad)}. To leave out "
                "missing values, mask them with np.ma.masked_invalid(data)."
            )
        self.count = int(self.used.sum())
        if self.count < parameter_count:
            raise InputError(
                f"There are {self.count} data, which cannot determine {parameter_count} "
                "parameters. Give more data, or hold some of the parameters fixed in the model."
            )
        self.sigma = None if sigma is None else self._deviations(sigma)

    def _deviations(self, sigma: Any) -> Array:
        given = _checks.real_array("sigma", _unmasked(sigma))
        try:
            given = np.broadcast_to(given, self.values.shape)
        except ValueError:
            raise InputError(
                f"sigma has shape {given.shape}, and data has {self.values.shape}. Give one "
                "standard deviation for all the data, or one for each."
            ) from None
        if (is_bad := self.used & ~((given > 0) & (given < math.inf))).any():
            raise InputError(
                f"sigma is {given[is_bad][0]:g} at the index {_first(is_bad)}. Give a positive "
                "standard deviation; to leave a value out, mask it in data."
            )
        return given[self.used]

    def check(self, first: Outcome) -> None:
        """Raise ``InputError`` unless the model's ``first`` outcome has a value for each datum."""
        if first.values.shape != self.values.shape:
            raise InputError(
                f"data has shape {self.values.shape}, but the model gives {first.values.shape}. "
                "Make the model give one value for each measurement, in the same layout."
            )
        for ours, theirs in zip(self._labels, first.labels):
            if ours != theirs and set(ours) == set(theirs):
                raise InputError(
                    f"data has the labels {ours!r:.80}, but the model gives {theirs!r:.80}. Values "
                    "are matched by their places, so put both in one order, as with reindex_like."
                )
        if (is_bad := self.used & ~np.isfinite(first.values)).any():
            raise InputError(
                f"At the guess {describe(first.parameters)} the model gives "
                f"{first.values[is_bad][0]} at the index {_first(is_bad)}. Give another guess, or "
                "mask that value in data."
            )

    def weighted(self, values: Array) -> Array:
        """Give those of the ``values`` that stand for used data, each over its deviation."""
        return values[self.used] / (1.0 if self.sigma is None else self.sigma)

    def misfit(self, outcome: Outcome) -> Array:
        """Give the weighted residuals of an ``outcome``."""
        return self.weighted(np.asarray(outcome.values - self.values))

    def gains(self, old: Outcome, new: Outcome) -> bool:
        """Say whether a ``new`` outcome fits better than an ``old`` one, by more than chance."""
        before, after = (float(np.sum(self.misfit(each) ** 2)) for each in (old, new))
        return before - after > after / self.count

    def variance(self, outcome: Outcome, parameter_count: int) -> float:
        """Give the variance of the weighted data that an ``outcome``'s residuals suggest."""
        freedom = self.count - parameter_count
        return float(np.sum(self.misfit(outcome) ** 2)) / freedom if freedom else math.inf


def _unmasked(values: Any) -> Any:
    if labels_of(values):  # pandas gives objects for its own types of number
        with suppress(TypeError, ValueError):
            if np.asarray(values).dtype == object:
                return values.to_numpy(dtype=float, na_value=np.nan)
    return values.data if isinstance(values, np.ma.MaskedArray) else values


def _first(mask: Array) -> list[int]:
    return np.argwhere(mask)[0].tolist()


def bounds_of(bounds: Any, guess: Parameters) -> dict[str, Limits]:
    """Give the user's ``bounds`` as pairs of numbers, with the ``guess`` between them."""
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping):
        raise InputError(
            f"bounds is {bounds!r:.80}. Give a dict of pairs by the parameters' names, such as "
            f"{{{next(iter(guess))!r}: (0, None)}}."
        )
    limits = {}
    for name, pair in bounds.items():
        _checks.choice("parameter in bounds", name, guess)
        try:
            low, high = pair
            low, high = (
                float(-math.inf if low is None else low),
                float(math.inf if high is None else high),
            )
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high:
            raise InputError(
                f"bounds[{name!r}] is {pair!r:.80}. Give (lower, upper), with None for no bound. "
                "To hold a parameter fixed, leave it out of guess and set it in the model."
            )
        if not low <= guess[name] <= high:
            raise InputError(
                f"guess[{name!r}] is {guess[name]:g}, which is outside its bounds, {low:g} to "
                f"{high:g}. Give a guess between them."
            )
        limits[name] = low, high
    return limits
