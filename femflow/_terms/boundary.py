"""Boundaries that mass crosses."""

from typing import Any, NamedTuple

from .._compiled import Array
from .._errors import InputError
from .._functions import Function


class Condition:
    def __init__(self, function: Function) -> None:
        self.function = function
        if function.constant and function.given.ndim:
            raise InputError(
                f"{function.name} is {function.given!r:.80}. Give one number, or a function."
            )

    def __repr__(self) -> str:
        given = self.function.given
        return f"{type(self).__name__}({given.item() if self.function.constant else given!r})"


class Value(Condition):
    """A boundary where ρ = ``g``: a number, or a function of ``x`` and ``t``."""

    def __init__(self, g: Any) -> None:
        super().__init__(Function("The boundary's value", g, known=("x", "t")))
        if self.function.constant and self.function.given < 0:
            raise InputError(f"The boundary's value is {g}, but it is a density. Give 0 or more.")


class Flux(Condition):
    """A boundary where ``q`` enters, per unit of boundary and time.

    ``q`` is a number, or a function of any of ``x``, ``t`` and ``rho``. With ``rho`` it is a Robin
    condition. A negative ``q`` never takes more than is there.
    """

    def __init__(self, q: Any) -> None:
        super().__init__(Function("The boundary's flux", q))


class Outflow(Condition):
    """Drift and potential carry mass out. Nothing comes in, and nothing diffuses across."""

    def __init__(self) -> None:
        super().__init__(Function("outflow", 0.0))

    def __repr__(self) -> str:
        return "'outflow'"


class Opening(NamedTuple):
    facets: Array  # their places in the domain's boundary
    condition: Condition

    @property
    def function(self) -> Function:
        return self.condition.function
