"""The linear least-squares problem about one point, which gives the parameters' covariance."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from .._compiled import Array
from .data import Data
from .derivatives import Limits
from .model import Outcome, Parameters

# With columns of unit length, a singular value under this is lost in the error of the differences.
_SINGULAR = 1e-4
_INVOLVED = 0.03  # the least component of a singular vector by which a parameter takes part in it


class Linearised(NamedTuple):
    """The weighted residuals r + J δ of a model near an ``outcome``, where J is the ``jacobian``.

    The parameters must stay within their ``limits``.
    """

    data: Data
    outcome: Outcome
    jacobian: Array
    limits: Mapping[str, Limits]

    @property
    def residuals(self) -> Array:
        return self.data.misfit(self.outcome)

    @property
    def point(self) -> Array:
        return np.array(list(self.outcome.parameters.values()))

    @property
    def scatter(self) -> float:
        """The variance of the weighted data that the residuals suggest."""
        return self.data.variance(self.outcome, len(self.point))

    @property
    def variance(self) -> float:
        """The variance s² of the weighted data. It is 1 if the user has given their deviations."""
        return self.scatter if self.data.sigma is None else 1.0

    @property
    def sensitivities(self) -> Array:
        """The length of each column of J."""
        return np.linalg.norm(self.jacobian, axis=0)

    @property
    def _lengths(self) -> Array:
        return np.where(self.sensitivities > 0, self.sensitivities, 1.0)

    def reaches(self) -> list[float]:
        """Give the change in each parameter that would change the model by the residuals' norm."""
        norm = float(np.linalg.norm(self.residuals))
        return [norm / length if length else math.inf for length in self.sensitivities.tolist()]

    def directions(self) -> tuple[Array, Array]:
        """Give the singular values and the right singular vectors of J, with unit columns."""
        _, values, vectors = np.linalg.svd(self.jacobian / self._lengths, full_matrices=False)
        return values, vectors

    @property
    def covariance(self) -> Array:
        """The matrix s² (JᵀJ)⁻¹. A parameter that the data leave free has an infinite variance."""
        values, vectors = self.directions()
        is_seen = values > _SINGULAR
        root = vectors[is_seen] / values[is_seen, None] / self._lengths
        is_free = (np.abs(vectors[~is_seen]) > _INVOLVED).any(axis=0) | (self.variance == math.inf)
        covariance = root.T @ root * (0.0 if is_free.all() else self.variance)
        covariance[is_free] = covariance[:, is_free] = np.nan
        covariance[is_free, is_free] = np.inf
        return covariance

    def shift(self, change: Array) -> Array:
        """Give the parameters' change that best makes up for a ``change`` of the residuals."""
        return -np.linalg.lstsq(self.jacobian / self._lengths, change, _SINGULAR)[0] / self._lengths

    def distance(self, parameters: Parameters) -> float:
        """Give the distance to other ``parameters``, in standard errors.

        The standard errors are those of the residuals' own scatter, if that is the less. So data
        with no noise are fitted to the last digits.
        """
        change = np.linalg.norm(self.jacobian @ (np.array(list(parameters.values())) - self.point))
        variance = min(self.variance, self.scatter, float(np.sum(self.residuals**2)))
        return float(change) / math.sqrt(variance) if variance else 0.0

    def step_to_minimum(self) -> Array:
        """Give Gauss and Newton's step, within the limits."""
        unit = self._lengths / (np.linalg.norm(self.residuals) or 1.0)
        room = (np.array(list(self.limits.values())).T - self.point) * unit
        misfit = self.residuals / (np.linalg.norm(self.residuals) or 1.0)
        return lsq_linear(self.jacobian / self._lengths, -misfit, room, method="bvls").x / unit

    def distance_to_minimum(self) -> float:
        """Give the ``distance`` of Gauss and Newton's step."""
        return self.distance(dict(zip(self.limits, self.point + self.step_to_minimum())))

    def is_short_of_minimum(self, distance: float, share: float) -> bool:
        """Say whether the minimum is over a ``distance`` away, and over a ``share`` of a parameter.

        The share keeps data that have no noise from asking for more digits than the model has.
        """
        is_far = (np.abs(self.step_to_minimum()) > share * np.abs(self.point)).any()
        return bool(is_far and self.distance_to_minimum() > distance)
