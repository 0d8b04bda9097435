"""Pressures that several species share: the energy ∫ U(Σ ρₖ), which counts once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compiled import Array
from .._errors import InputError
from .ceiling import Ceiling
from .internal import InternalEnergy, PressureLaw
from .term import Piece, Sampler

_DENSITIES = np.geomspace(1e-30, 1e30, 241)  # at which two users' functions U are compared


@dataclass(frozen=True)
class SharedPressure(Piece):
    """A ``law`` of the sum of the named ``species``. Each feels the potential U′(Σ ρₖ)."""

    law: PressureLaw
    species: tuple[str, ...]
    label = "shared pressure"
    pulls = True

    @property
    def closed(self) -> bool:
        return True

    @classmethod
    def sample(cls, pieces: Sequence[Any], sampler: Sampler) -> Array:
        return sampler.of_densities([piece.law.specific for piece in pieces])


class SharedPenalty(SharedPressure):
    """The pressure that holds a ceiling which several species share."""

    label = ""


@dataclass(frozen=True)
class SharedCeiling(Ceiling):
    """A ceiling on the sum of the ``species`` with these names."""

    species: tuple[str, ...] = ()
    label = "shared ceiling"

    def holding(self, head: float) -> Piece:
        return SharedPenalty(self.law(head), self.species)


def with_sharing(
    names: Sequence[str | None], pieces: Sequence[Sequence[Piece]]
) -> list[tuple[Piece, ...]]:
    """Give each species' ``pieces``, with the ``shared`` ones made to name their sharers.

    A piece that no other species has is its own species' alone. It is refused if another species
    shares a different one of the same kind, which is far more likely a slip than meant.
    """
    marked = [
        (name, piece)
        for name, stated in zip(names, pieces)
        for piece in stated
        if getattr(piece, "shared", False)
    ]

    def settled(name: str | None, piece: Any) -> Piece:
        if not getattr(piece, "shared", False):
            return piece
        sharers = [(other, twin) for other, twin in marked if _are_same(piece, twin)]
        species = tuple(dict.fromkeys(str(other) for other, _ in sharers))
        if len(species) == 1:
            _refuse_rivals(name, piece, marked)
            return piece
        if isinstance(piece, Ceiling):
            return SharedCeiling(piece.level, species, shared=True)
        return SharedPressure(sharers[0][1], species)  # type: ignore[arg-type]

    return [tuple(settled(name, p) for p in stated) for name, stated in zip(names, pieces)]


def _are_same(piece: Any, other: Any) -> bool:
    """Say whether two pieces state the same. Two functions U do if they have the same values."""
    if piece == other or not (type(piece) is type(other) is InternalEnergy):
        return bool(piece == other)
    with np.errstate(all="ignore"):
        values = [law.specific(_DENSITIES) for law in (piece, other)]
    return bool(np.allclose(values[0], values[1], rtol=1e-9, atol=0, equal_nan=True))


def _refuse_rivals(name: str | None, piece: Piece, marked: list[tuple[str | None, Piece]]) -> None:
    """Raise ``InputError`` if another species has ``marked`` another such piece as shared."""
    for other, rival in marked:
        if other != name and rival.label == piece.label:
            raise InputError(
                f"The species {name!r} has {piece!r}, and {other!r} has {rival!r}. Both are "
                "shared, but they differ, so neither acts on a sum of species. Give all the "
                "species that share a pressure the very same term, and leave shared=True out of "
                "any that is one species' own."
            )


def unshared(piece: Piece) -> Piece:
    """Give a shared piece as it acts on the sum of its species. Any other is left as it is."""
    if isinstance(piece, SharedCeiling):
        return Ceiling(piece.level)
    return piece.law if isinstance(piece, SharedPressure) else piece
