"""The result of a fit."""

from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .data import Data
from .model import Outcome


class Fit:
    """The best ``parameters`` of a model and their ``standard_errors``, as dicts by name.

    ``covariance`` is their matrix, in the order of the guess. ``values`` is the model's result with
    them, and ``residuals`` is that less the data, masked where the data are. ``warnings`` has the
    messages of the fit's warnings.

    >>> line = ff.fit(lambda a, b: a + b * np.arange(4), [1.1, 2.9, 4.9, 7.1], {"a": 3, "b": 3})
    >>> line
    Fit(a = 1 ± 0.12, b = 2 ± 0.063; 4 data, rms residual 0.1)
    """

    def __init__(self, data: Data, best: Outcome, covariance: Array, warnings: list[str]) -> None:
        self.parameters = dict(best.parameters)
        self.covariance = covariance
        self.standard_errors = dict(zip(best.parameters, np.sqrt(np.diag(covariance)).tolist()))
        self.values = best.values
        self.residuals = best.values - data.values
        if not data.used.all():
            self.residuals = np.ma.array(self.residuals, mask=~data.used)
        self.warnings = warnings
        self._data = data

    def plot(self, path: Any = None, *, x: Any = None) -> Any:
        """Draw the model through the data, above the residuals, and give the figure.

        ``x`` has the times or the places along one axis of the data, and each row or column along
        that axis is a curve. By default the data are numbered along their longest axis.
        """
        from .._results import charts

        data, shape = self._data, self._data.values.shape or (1,)
        x = np.arange(max(shape)) if x is None else _checks.real_array("x", x)
        if x.ndim != 1 or len(x) not in shape:
            raise InputError(
                f"x has shape {x.shape}, and the data have {shape}. Give a time or a place for "
                "each value along one of their axes."
            )
        axis = len(shape) - 1 - shape[::-1].index(len(x))
        deviations = np.zeros(data.values.shape)
        deviations[data.used] = 0.0 if data.sigma is None else data.sigma
        curves = [
            np.moveaxis(np.reshape(array, shape), axis, -1).reshape(-1, len(x))
            for array in (self.values, np.where(data.used, data.values, np.nan), deviations)
        ]
        return charts.plot_fit(x, curves[0], curves[1], curves[2], self._estimates(), path)

    def _estimates(self) -> str:
        errors = self.standard_errors
        return ", ".join(
            f"{name} = {_rounded(value, errors[name])} ± {errors[name]:.2g}"
            for name, value in self.parameters.items()
        )

    def __repr__(self) -> str:
        rms = np.sqrt(np.mean(np.square(self.residuals)))
        return f"Fit({self._estimates()}; {self._data.count} data, rms residual {rms:.3g})"


def _rounded(value: float, error: float) -> str:
    """Give a ``value`` to about the second digit of its ``error``, and to three digits at least."""
    digits = 2 + np.ceil(np.log10(abs(value) / error)) if value and 0 < error < np.inf else 6
    return f"{value:.{int(np.clip(digits, 3, 12))}g}"
