"""Growth, decay and reactions."""

from typing import Any

from .._functions import Function
from .._space.nodal import NodalValues
from .term import Piece


class Source(Piece):
    """A source or a sink of mass: ∂ρ/∂t = s.

    ``s`` is a number, a value for each node of the mesh, or a function of any of ``x``, ``t`` and
    ``rho``. A reaction's parameters name the species and fields that it uses. A sink never takes
    more than is there.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> final = ff.solve(line, ff.Diffusion() + ff.Source(lambda rho: -rho), 1, 1).final
    >>> round(final.mass, 2)  # 1/e
    0.37
    """

    label = "source"
    supplies = True

    def __init__(self, s: Any) -> None:
        self.s = s
        self.function = Function("The source", NodalValues.of("The source", s), lone="rho")

    @property
    def keeps_order(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"Source({self.s!r})"
