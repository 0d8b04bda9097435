"""Potentials and sources that are given node by node: on a run's mesh, and in its stored plan."""

from dataclasses import replace
from itertools import count

import numpy as np

from .._compiled import Array, Arrays
from .._errors import InputError
from .._geometry.domain import Domain
from .._space.geometry import Geometry
from .._terms.equation import Equation
from .._terms.potential import Potential
from .._terms.source import Source
from .._terms.term import Piece


def placed(equations: list[Equation], domain: Domain, origin: Array) -> list[Equation]:
    """Give the equations with their nodal values on the user's ``domain``, or on its refinement."""

    def on_domain(piece: Piece) -> Piece:
        nodal = piece.nodal_values
        return piece.with_nodal_values(nodal.on(domain, origin)) if nodal else piece

    return [replace(equation, pieces=(*map(on_domain, equation.pieces),)) for equation in equations]


def packed(equation: Equation, k: int) -> dict[str, Array]:
    """Give the arrays by which a plan stores the nodal values in the ``equation`` of species k.

    They are the user's own, and those at the nodes of the run's mesh, which may be finer.
    """
    arrays = {}
    for kind in (Source, Potential):
        functions = filter(None, (piece.nodal_values for piece in equation.of_kind(kind)))
        for n, nodal in enumerate(functions):
            arrays[f"nodal_given {kind.label} {k} {n}"] = nodal.given
            arrays[f"nodal_values {kind.label} {k} {n}"] = nodal.values
    return arrays


def restored(equation: Equation, k: int, plan: Arrays, geometry: Geometry) -> Equation:
    """Give the ``equation`` of species k with the nodal values that its stored ``plan`` has.

    The user may have left those terms out. Raise ``InputError`` if any has other values.
    """
    pieces = list(equation.pieces)
    for kind in (Source, Potential):
        unmatched = {
            place: nodal
            for place, piece in enumerate(pieces)
            if isinstance(piece, kind) and (nodal := piece.nodal_values)
        }
        for n in count():
            if (given := plan.get(f"nodal_given {kind.label} {k} {n}")) is None:
                break
            same = (p for p, nodal in unmatched.items() if np.array_equal(nodal.given, given, True))
            if unmatched.pop(place := next(same, len(pieces)), None) is None:
                pieces.append(kind(given))
            on_mesh = replace(
                pieces[place].functions[0].given,
                domain=geometry.domain,
                origin=geometry.origin,
                values=plan[f"nodal_values {kind.label} {k} {n}"],
            )
            pieces[place] = pieces[place].with_nodal_values(on_mesh)
        if unmatched:
            raise InputError(
                f"The {kind.label}'s values at the nodes are not the stored run's. Leave that term "
                "out; to change it, start a new run with density=state."
            )
    return replace(equation, pieces=tuple(pieces))
