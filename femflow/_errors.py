"""The exceptions that femflow raises, and its warnings."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any


class FemflowError(Exception):
    """The base of every femflow error.

    >>> issubclass(ff.InputError, ff.FemflowError)
    True
    """


class InputError(FemflowError, ValueError):
    """An argument or a file cannot be used. The message gives the value, cause and fix.

    >>> ff.Diffusion(m=-1)
    Traceback (most recent call last):
    femflow._errors.InputError: m is -1...
    """


class SolverError(FemflowError):
    """A run cannot go on. ``solution`` holds it up to its last good state.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> try:
    ...     ff.solve(line, ff.Diffusion(), lambda x: 1 + x[0], 1, scheme="explicit", dt=0.1)
    ... except ff.SolverError as error:
    ...     status = error.solution.status
    >>> status
    'stopped'
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class FemflowWarning(UserWarning):
    """A result may be wrong. The message gives the place and the fix.

    >>> import warnings
    >>> warnings.simplefilter("error", ff.FemflowWarning)  # to stop at any doubt
    """


# While this holds a list, ``warn`` puts its messages there and does not issue them.
HELD: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class _Recording(list[str]):
    """A list of warnings' messages, each of which is also passed on.

    ``outer`` is what ``HELD`` held before. If that is None, the warning is issued as usual.
    """

    outer: list[str] | None


@contextmanager
def recording() -> Iterator[list[str]]:
    """Yield a list that collects the block's warnings, each once, without holding them back."""
    messages = _Recording()
    messages.outer = HELD.get()
    token = HELD.set(messages)
    try:
        yield messages
    finally:
        HELD.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the warnings that are given within the block."""
    token = HELD.set([])
    try:
        yield
    finally:
        HELD.reset(token)


def warn(message: str) -> None:
    """Issue a FemflowWarning that points at the user's line, unless warnings are being held."""
    held = HELD.get()
    while isinstance(held, _Recording):
        if message not in held:
            held.append(message)
        held = held.outer
    if held is not None:
        return held.append(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FemflowWarning, stacklevel=level)


def attach(error: BaseException, name: str, work: object) -> None:
    """Put the ``work`` done so far on an exception of any type, as its attribute ``name``."""
    with suppress(AttributeError):
        setattr(error, name, work)
        error.add_note(f"The work so far is in this exception's .{name}.")
