"""The table of which term solves each kind of piece on the fixed mesh."""

from ..._terms.ceiling import Ceiling
from ..._terms.drift import Drift
from ..._terms.field import Coupling
from ..._terms.interaction import Interaction
from ..._terms.internal import PressureLaw
from ..._terms.potential import Potential
from ..._terms.shared import SharedPressure
from ..._terms.source import Source
from ..._terms.tension import SurfaceTension
from ..._terms.term import Piece
from .base import Setting, Supply, Term
from .coupling import CouplingTerm
from .interaction import InteractionTerm
from .potential import PotentialTerm
from .shared import SharedPressureTerm
from .source import SourceTerm
from .tension import TensionTerm

TERMS: dict[type[Piece], type[Term]] = {
    Potential: PotentialTerm,
    SharedPressure: SharedPressureTerm,
    Coupling: CouplingTerm,
    SurfaceTension: TensionTerm,
    Interaction: InteractionTerm,
    Source: SourceTerm,
}
_IN_THE_FLUXES = PressureLaw, Ceiling, Drift  # which ``pressure.py`` and ``drift.py`` solve


def terms_of(setting: Setting) -> list[Term]:
    """Give a term for each piece of the setting's equation that is not in the fluxes themselves."""
    equation = setting.equation
    for piece in equation.pieces:
        if not isinstance(piece, (*TERMS, *_IN_THE_FLUXES)):
            raise TypeError(f"No term solves {piece!r}. Add its kind to _fixed/terms/kinds.py.")
    terms = [
        term(piece, setting) for kind, term in TERMS.items() for piece in equation.of_kind(kind)
    ]
    for term in terms:
        flag = "supplies" if isinstance(term, Supply) else "pulls"
        if not getattr(term.piece, flag):
            raise TypeError(f"{term.piece!r} would be ignored. Set {flag} = True in its class.")
    return terms
