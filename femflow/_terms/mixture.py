"""Species that move as one, so that one flow map can carry them all.

They share all their pressures, and differ only in their sources and in what they produce of a
field. Their sum then obeys the equation of a single species, and only the sources change its
composition.
"""

from dataclasses import replace
from typing import Any

from .equation import Equation, Scales
from .field import Coupling, alike
from .shared import SharedCeiling, SharedPressure, unshared
from .system import System
from .term import Piece


def difference_in_motion(system: System) -> str | None:
    """Say why the species of a ``system`` cannot ride one flow map, if they cannot."""
    if len(system) == 1:
        return None
    everyone, first = tuple(system.names), system.first
    shared = [
        piece
        for equation in system
        for piece in equation.pieces
        if isinstance(piece, SharedPressure | SharedCeiling)
    ]
    if not shared:
        return "there are several species"
    if any(piece.species != everyone for piece in shared):
        return "not all the species share the pressure"
    for equation in system:
        if equation.laws or equation.interactions or equation.gamma:
            return f"the species {equation.name!r} has a pressure or a kernel of its own"
        if equation.open_boundaries:
            return f"mass crosses the boundary {equation.open_boundaries[0].condition!r}"
        if not _move_alike(first, equation):
            return f"the species {first.name!r} and {equation.name!r} differ in more than sources"
    return None


def _moving_pieces(equation: Equation) -> list[Piece]:
    """Give the pieces that set a species' velocity."""
    return [
        piece
        for piece in equation.pieces
        if not (piece.supplies or (isinstance(piece, Coupling) and not piece.sensitivity))
    ]


def _statement(piece: Any) -> Any:
    """Give what tells a piece's velocity from another's, in a form that ``alike`` compares."""
    if isinstance(piece, Coupling):
        return {"field": piece.field.name, "sensitivity": piece.sensitivity}
    return {type(piece).__name__: piece.function.given if piece.functions else piece}


def _move_alike(one: Equation, other: Equation) -> bool:
    """Say whether two species have the same velocity everywhere, whatever their densities."""
    wanted, left = _moving_pieces(one), [*map(_statement, _moving_pieces(other))]
    for statement in map(_statement, wanted):
        matches = [k for k, candidate in enumerate(left) if alike(statement, candidate)]
        if not matches:
            return False
        del left[matches[0]]
    if left or (one.mobility is None) != (other.mobility is None):
        return False
    if one.mobility is None or other.mobility is None:
        return True
    mobilities = one.mobility, other.mobility
    stated = [m.function.given if m.table is None else m.table for m in mobilities]
    return not one.mobility.function.variables and alike(*stated)


def mixture(system: System) -> Equation:
    """Give the equation of the sum of a ``system``'s species, which must move as one.

    It has the sources of them all among its pieces, and the species themselves as its ``members``.
    A lone species is its own mixture.
    """
    first = system.first
    if len(system) == 1:
        return first
    pieces = [unshared(piece) for piece in first.pieces if not piece.supplies]
    pieces += [piece for equation in system for piece in equation.pieces if piece.supplies]
    scales = Scales(*map(max, zip(*(equation.scales for equation in system))))
    scales = scales._replace(linear=all(equation.scales.linear for equation in system))
    return replace(first, pieces=tuple(pieces), name=None, scales=scales, members=(*system,))
