"""Fitting a model's parameters to data, by SciPy's trust-region least squares."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from .._compiled import Array
from .._errors import attach, warn
from .._progress import progress_bar
from . import derivatives, diagnosis, plateau
from .data import Data, bounds_of
from .derivatives import STEP, Limits
from .model import FAILURES, Model, Outcome, Parameters, check_like, describe, parameters_of
from .result import Fit
from .statistics import Linearised
from .variables import Variable, limits_of

_NEAR = 0.02  # within this change of each variable, a trial repeats the runs of an earlier one
_SETTLED = 0.05  # the search ends once its next step is this share of a standard error
_MOST_ROUNDS = 6  # of the search, each of which has gained on the last
_MOST_TRIALS = 50, 25  # the limit on trial points: so many, and so many more for each parameter


def fit(
    model: Callable[..., Any],
    data: Any,
    guess: Mapping[str, float],
    *,
    sigma: Any = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Find the parameters p that minimise Σ ((model(p) − data) / sigma)².

    The derivatives are those of ``derivatives``. A trial point at which the solver fails is stepped
    back from. At the end the model is called once more with its meshes twice as fine, to see
    whether their error matters.

    Args:
        model: A function of named numbers. It calls ``solve``, once or more, and gives an array.
        data: The measurements, in the shape of the model's result. Masked values are left out.
        guess: The first value of each parameter, by its name. One that is positive and has no
            bounds stays positive.
        sigma: The data's standard deviation: one number, or one for each. By default it is the same
            for all, and is estimated from the residuals.
        bounds: Pairs (lower, upper) by the parameters' names, with None for no bound.
        executor: A ``concurrent.futures`` executor or a Dask client, for the derivatives' calls.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.

    Returns:
        The ``Fit``, which has the parameters and their standard errors.

    Raises:
        InputError: An argument cannot be used. Any later exception, Ctrl-C included, has the best
            point so far as its ``fit``.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> def model(nu):
    ...     start = lambda x: 2 + np.cos(np.pi * x[0])
    ...     run = ff.solve(line, ff.Diffusion(nu=nu), start, 0.3, probes={"end": 0.0})
    ...     return run.probes["end"]([0.1, 0.2, 0.3])
    >>> round(ff.fit(model, [2.62, 2.36, 2.23], {"nu": 2.0}).parameters["nu"], 1)
    0.5
    """
    start = parameters_of("guess", guess)
    limits = bounds_of(bounds, start)
    measured = Data(data, sigma, len(start))
    with progress_bar(progress, unit="run", desc="Fitting") as bar:
        caller = Model(model, list(start), executor, bar.update)
        try:
            first = caller(start)
        except FAILURES as failure:
            failure.add_note(f"This was at the guess {describe(start)}. Another may avoid it.")
            raise
        measured.check(first)
        search = _Search(caller, measured, first, bar.set_postfix_str)
        try:
            result = search.complete(limits)
        except BaseException as error:
            attach(error, "fit", search.so_far())
            raise
    for message in result.warnings:
        warn(message)
    return result


class _Settled(Exception):
    """The search has come so near to the minimum that more steps would tell nothing."""


class _Search:
    """The search for the least misfit of a ``model`` to the ``data``, from its ``first`` outcome.

    ``best`` is the best outcome so far, and ``linearised`` the latest Jacobian. ``show`` is given a
    line about each better point.
    """

    variables: dict[str, Variable]

    def __init__(
        self, model: Model, data: Data, first: Outcome, show: Callable[[str], Any]
    ) -> None:
        self.model, self.data, self.show = model, data, show
        self.best = first
        self.linearised: Linearised | None = None
        self._origin = first.parameters  # where the runs that ``best`` repeats made their choices
        self._has_failed = False  # whether the last trial was no better
        self._unit = 1.0  # the norm of the residuals at the start of SciPy's search

    def complete(self, bounds: Mapping[str, Limits]) -> Fit:
        """Search to the end, and give the fit with all that is doubtful about it.

        The variables suit the point at which they were chosen. So a search that stalls short of a
        minimum, or is taken off a plateau, starts again with new ones.
        """
        guess = self.best.parameters
        limits = {name: limits_of(value, bounds.get(name)) for name, value in guess.items()}
        found = derivatives.quotients(self.model, self.best, derivatives.first_steps(guess), limits)
        last = self._linearise([quotient.slope for quotient in found.values()], limits)
        for _ in range(_MOST_ROUNDS):
            start = self.best
            self.variables = {
                name: Variable.of(value, limits[name], found[name], reach)
                for (name, value), reach in zip(start.parameters.items(), last.reaches())
            }
            has_converged = self._minimise()
            if self.best is not start:
                point = self.best.parameters
                steps = {name: each.step_at(point[name]) for name, each in self.variables.items()}
                found = derivatives.quotients(self.model, self.best, steps, limits)
            last = self._linearise([quotient.slope for quotient in found.values()], limits)
            if (better := plateau.way_off(last, self.model)) is not None:
                self.best, self._origin, has_converged = better, better.parameters, False
            elif not (last.is_short_of_minimum(0.5, 1e-5) and self.data.gains(start, self.best)):
                break
            steps = derivatives.first_steps(self.best.parameters)
            found = derivatives.quotients(self.model, self.best, steps, limits)
            last = self._linearise([quotient.slope for quotient in found.values()], limits)
        messages = [
            *self.best.warnings,
            *derivatives.doubts(found),
            *diagnosis.of_search(last, has_converged),
            *diagnosis.of_parameters(last, self.variables, guess, bounds),
            *diagnosis.of_mesh(last, self.model),
        ]
        return Fit(self.data, self.best, last.covariance, messages)

    def so_far(self) -> Fit:
        """Give the best point so far, with the covariance of the latest Jacobian."""
        count = len(self.best.parameters)
        covariance = np.full((count, count), np.nan)
        if self.linearised is not None:
            covariance = self.linearised._replace(outcome=self.best).covariance
        message = "The fit was stopped before its end, and this is the best point until then."
        return Fit(self.data, self.best, covariance, [message])

    def _minimise(self) -> bool:
        """Run SciPy's search, and say whether it ended before its limit of trials."""
        count, self._has_failed = len(self.variables), False
        self._unit = float(np.linalg.norm(self.data.misfit(self.best))) or 1.0
        bounds = np.array([[*map(each.at, each.limits)] for each in self.variables.values()])
        with suppress(_Settled), np.errstate(invalid="ignore", divide="ignore"):
            result = least_squares(
                self._residuals,
                np.ones(count),
                self._jacobian,
                bounds.T,
                ftol=1e-6,
                xtol=1e-7,
                gtol=1e-14,
                max_nfev=_MOST_TRIALS[0] + _MOST_TRIALS[1] * count,
            )
            return bool(result.status > 0)
        return True

    def _residuals(self, z: Array) -> Array:
        """Give the residuals at a trial point. If the model fails there they are infinite.

        Near the minimum the trials repeat one another's runs, so that the misfit is smooth.
        """
        point = {name: each.parameter(v) for (name, each), v in zip(self.variables.items(), z)}
        if self._distance(point, self.best.parameters) < 1e-9:
            return self.data.misfit(self.best) / self._unit
        assert self.linearised is not None
        if self._has_failed and self.linearised.distance(point) < _SETTLED:
            raise _Settled  # the trust region has shrunk to nothing, as it does at a small jump
        self._has_failed = True
        is_near = self._distance(point, self._origin) <= _NEAR
        try:
            outcome = self.model(point, self.best.scripts if is_near else ())
            check_like(self.best, outcome)
        except FAILURES:
            return np.full(self.data.count, np.inf)
        misfit = self.data.misfit(outcome)
        if (norm := np.linalg.norm(misfit)) < np.linalg.norm(self.data.misfit(self.best)):
            self.best, self._origin = outcome, self._origin if is_near else point
            self._has_failed = False
            self.show(f"rms misfit {norm / np.sqrt(len(misfit)):.3g}")
        return misfit / self._unit

    def _distance(self, a: Parameters, b: Parameters) -> float:
        return max(
            abs(each.at(a[name]) - each.at(b[name])) for name, each in self.variables.items()
        )

    def _jacobian(self, z: Array) -> Array:
        """Give the residuals' derivatives at the best point, which is where SciPy asks for them."""
        last = self.linearised
        assert last is not None
        if last.outcome is not self.best:
            is_near = self._distance(self.best.parameters, last.outcome.parameters) <= _NEAR
            if is_near and last._replace(outcome=self.best).distance_to_minimum() < _SETTLED:
                raise _Settled
            last = self._linearise(self._forward_slopes(), last.limits)
        if last.distance_to_minimum() < _SETTLED:
            raise _Settled
        rates = [each.rate(self.best.parameters[name]) for name, each in self.variables.items()]
        return last.jacobian * rates / self._unit

    def _forward_slopes(self) -> list[Array]:
        """Give the slopes from one call for each parameter, or from more for one that fails.

        A forward difference wants a shorter step than a central one, unless the model is noisy.
        """
        base, steps, limits = self.best, {}, {}
        for name, variable in self.variables.items():
            value, limits[name] = base.parameters[name], variable.limits
            step = variable.step_at(value) / (10 if variable.step <= 1.001 * STEP else 1)
            steps[name] = step if value + step <= variable.limits[1] else -step
        results = self.model.near(base, [{n: base.parameters[n] + h} for n, h in steps.items()])
        slopes = []
        for (name, step), values in zip(steps.items(), results):
            if isinstance(values, Exception):
                found = derivatives.quotients(self.model, base, {name: abs(step)}, limits)
                slopes.append(found[name].slope)
            else:
                slopes.append(np.asarray((values - base.values) / step))
        return slopes

    def _linearise(self, slopes: list[Array], limits: Mapping[str, Limits]) -> Linearised:
        jacobian = np.column_stack([self.data.weighted(slope) for slope in slopes])
        self.linearised = Linearised(self.data, self.best, jacobian, limits)
        return self.linearised
