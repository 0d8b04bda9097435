"""Calling a user's model: afresh, or so that its runs repeat those of an earlier call."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import FemflowError, InputError, SolverError, recording, silenced
from .._run.study import STUDY, Script, Study
from .._sweep import sweep

Parameters = dict[str, float]
FAILURES = FemflowError, ArithmeticError  # the errors that other values of the parameters may avoid


class Outcome(NamedTuple):
    """A model's ``values`` at some ``parameters``, with the ``scripts`` of its runs.

    Its ``warnings`` have been held back, as most calls are only trials. If the model gives a table
    from pandas, ``labels`` has those of each axis.
    """

    parameters: Parameters
    values: Array
    scripts: tuple[Script, ...]
    warnings: list[str]
    labels: tuple[list[Any], ...] = ()


def labels_of(table: Any) -> tuple[list[Any], ...]:
    """Give the labels along each axis of a pandas ``table``, or none for anything else."""
    return tuple(map(list, table.axes)) if hasattr(table, "iloc") else ()


def parameters_of(name: str, given: Any) -> Parameters:
    """Give the user's argument ``name`` as a dict of finite numbers, or raise ``InputError``."""
    given = given.to_dict() if len(labels_of(given)) == 1 else given
    if not (isinstance(given, Mapping) and given and all(isinstance(key, str) for key in given)):
        raise InputError(
            f"{name} is {given!r:.80}. Give a dict of numbers by the names of the model's "
            "arguments, such as {'nu': 0.5}."
        )
    return {key: _checks.number(f"{name}[{key!r}]", value) for key, value in given.items()}


def describe(parameters: Parameters) -> str:
    """Give the ``parameters`` as text, for a message."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in parameters.items())


class Model:
    """A user's ``function`` of the parameters with these ``names``.

    Batches of calls go to the ``executor``, if there is one. ``counted`` is told of each call.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        names: Sequence[str],
        executor: Any,
        counted: Callable[[int], Any] = lambda calls: None,
    ) -> None:
        self.function = _checks.function("model", function)
        self.executor, self.counted = executor, counted
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(
                f"executor is {executor!r:.80}. Give a concurrent.futures executor or a Dask "
                "client, or None to run everything in this process."
            )
        _check_signature(function, names)

    def __call__(
        self, parameters: Parameters, scripts: Sequence[Script] = (), is_finer: bool = False
    ) -> Outcome:
        """Call the model. Its runs repeat any ``scripts``, or are on meshes twice as fine."""
        try:
            return _called(self.function, parameters, scripts, is_finer)
        finally:
            self.counted(1)

    def near(self, base: Outcome, changes: Sequence[Parameters]) -> list[Array | Exception]:
        """Give the values after each of the ``changes`` to the parameters of the ``base``.

        The runs repeat the base's. A call that fails has its error in place of its values.
        """
        call = partial(_values_near, self.function, base)
        if self.executor is None:
            results = []
            for change in changes:
                results.append(call(change))
                self.counted(1)
            return results
        cases = [{"change": change} for change in changes]
        results = sweep(call, cases, executor=self.executor, progress=False)
        self.counted(len(changes))
        for result in results:
            if isinstance(result, BaseException) and not isinstance(result, FAILURES):
                raise result
        return results


def _check_signature(function: Callable[..., Any], names: Sequence[str]) -> None:
    """Raise ``InputError`` unless the ``function`` can be called with just these ``names``."""
    try:
        signature = inspect.signature(function)
        signature.bind(**dict.fromkeys(names))
    except ValueError:  # some compiled functions have no signature
        return
    except TypeError as error:
        raise InputError(
            f"The model takes {signature}, and the parameters are {', '.join(names)}: {error}. It "
            "is called with each parameter by its name, so give it an argument for each."
        ) from None


def _called(
    function: Callable[..., Any], parameters: Parameters, scripts: Sequence[Script], is_finer: bool
) -> Outcome:
    token = STUDY.set(study := Study(scripts, is_finer))
    try:
        with silenced(), recording() as warnings:
            result = function(**parameters)
    finally:
        STUDY.reset(token)
    if result is None or isinstance(result, Mapping) or hasattr(result, "history"):
        raise InputError(
            f"The model gives {result!r:.80}. It must give numbers, such as "
            'solution.probes["well"](times) or solution.final.density_at(points).'
        )
    values = np.array(_checks.real_array("The model's result", result))
    return Outcome(parameters, values, tuple(study.recorded), list(warnings), labels_of(result))


def _values_near(
    function: Callable[..., Any], base: Outcome, change: Parameters
) -> Array | Exception:
    try:
        outcome = _called(function, base.parameters | change, base.scripts, False)
        check_like(base, outcome)
    except FAILURES as failure:
        return failure
    return outcome.values


def check_like(base: Outcome, outcome: Outcome) -> None:
    """Raise ``SolverError`` unless an ``outcome`` has a finite value wherever the ``base`` has."""
    where = f"At {describe(outcome.parameters)} the model gives"
    if outcome.values.shape != base.values.shape:
        raise SolverError(
            f"{where} the shape {outcome.values.shape}, and elsewhere {base.values.shape}. Give "
            "values at fixed times and places, and not one for each step or each moving cell."
        )
    if not np.isfinite(outcome.values[np.isfinite(base.values)]).all():
        raise SolverError(f"{where} a value that is not finite.")
