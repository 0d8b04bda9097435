"""The exceptions that femflow raises."""

from typing import Any


class FemflowError(Exception):
    """The base of every femflow error."""


class InputError(FemflowError, ValueError):
    """An argument or a file cannot be used. The message gives the value, cause and fix."""


class SolverError(FemflowError):
    """A run cannot go on. ``solution`` holds it up to its last good state."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution
