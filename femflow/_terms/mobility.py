"""The mobility M, by which the mass answers a gradient of δE/δρ."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array, Arrays
from .._errors import InputError
from .._functions import ALONE, GRADIENT, Function
from .._geometry.domain import Domain
from .gradient import MobilityFunction


class Mobility:
    """A mobility, as a ``table`` of values or, if that is None, as a ``function``.

    A table has numbers (n,) or matrices (n, d, d), where n is 1 or the number of cells. A ``plain``
    mobility, such as a field's diffusivity, must be positive and may depend on place alone.
    """

    def __init__(self, function: Function, table: Array | None, plain: bool = False) -> None:
        self.function = function
        self.table = table
        self.plain = plain

    @classmethod
    def of(
        cls, given: Any, domain: Domain, name: str = "mobility", plain: bool = False
    ) -> "Mobility":
        """Make a mobility from the user's function, number, matrix, array or dict by subdomain."""
        if callable(given):
            if plain:
                return cls(Function(f"The {name}", given, known=("x",)), None, plain)
            diameter = float(np.linalg.norm(np.ptp(domain.grid.points, axis=0)))
            return cls(MobilityFunction(f"The {name}", given, diameter), None)
        if isinstance(given, Mapping):
            table = _by_name(name, given, domain)
        else:
            table = _table(
                name, _checks.real_array(name, given), domain.grid.point_dim, domain.counts[1]
            )
        good, lowest = _sound(table, plain)
        if not good.all() or not table.any():
            raise InputError(f"{name} {_WORDS[table.ndim]} {lowest[good.argmin()]:g}. {_RULE}.")
        return cls.of_table(table if len(table) == 1 else table[domain.cells])

    @classmethod
    def of_table(cls, table: Array) -> "Mobility":
        """Make a mobility from a ``table`` that needs no checking."""
        return cls(Function("The mobility", 1.0), table)

    @property
    def uniform(self) -> bool:
        return self.table is not None and len(self.table) == 1

    @property
    def by_cells(self) -> bool:
        return self.table is not None and len(self.table) > 1

    @property
    def has_gradient(self) -> bool:
        """Whether the mobility depends on ∇ρ."""
        return GRADIENT in self.function.uses

    def saturates(self, x: Array, scale: float) -> bool:
        """Say whether the flux is limited, at the points ``x`` and densities of this ``scale``."""
        if self.has_gradient and isinstance(self.function, MobilityFunction):
            return self.function.saturates(x, scale)
        return False

    def exponent_at_front(self, x: Array, scale: float, m: float) -> float:
        """Give the exponent that shapes a front, under the pressure ρ^m and this mobility."""
        if self.has_gradient and isinstance(self.function, MobilityFunction):
            return self.function.exponent_at_front(x, scale, m)
        return m + self.power_when_faint(x, scale)

    def at(self, x: Array, t: float, rho: Array | None = None, others: Arrays = ALONE) -> Array:
        """Give the mobility at the points ``x`` (d, n), as numbers (n,) or matrices (n, d, d).

        If the mobility is given by cells, the points must be the cells' centres. A step's iterates
        may take ρ past where the mobility vanishes, so after t = 0 a scalar function of the
        densities or fields is cut off at 0.
        """
        d, n = x.shape
        if self.table is not None:
            return np.broadcast_to(self.table, (n, *self.table.shape[1:]))
        table = _table(self.function.name, self.function.result(x, t, rho, others), d, n)
        table = np.broadcast_to(table, (n, *table.shape[1:]))
        if self.function.variables and table.ndim == 1 and self.function.start + t > 0:
            table = np.maximum(table, 0)
        good, lowest = _sound(table, self.plain)
        self.function.require(good, lowest, x, t, _RULE)
        return table

    def power_when_faint(self, x: Array, scale: float) -> float:
        """Give the k > 0 for which M ∝ ρᵏ at densities far below this ``scale``.

        The result is 0 if M does not vanish with ρ, or if it depends on other species or fields.
        """
        if self.function.variables != {"rho"}:
            return 0.0
        faint = np.full(x.shape[1], _FAINT * scale)
        with np.errstate(all="ignore"):
            low, high = (np.abs(self.function.result(x, 0.0, k * faint)).mean() for k in (1, 2))
            power = float(np.log2(high / low))
        return round(power, 2) if 0 < power < np.inf else 0.0


_FAINT = 1e-6  # the share of the density's scale at which the mobility's power is measured
_RULE = "Give positive values, or symmetric matrices with positive eigenvalues"
_WORDS = {1: "has the value", 3: "is not symmetric, or has the eigenvalue"}


def _table(name: str, values: Array, dim: int, count: int) -> Array:
    """Give the user's values as numbers (n,) or matrices (n, d, d), where n is 1 or ``count``."""
    if values.shape in ((), (count,), (1, count)):
        return values.reshape(-1)
    if values.shape in ((dim, dim), (dim, dim, 1), (dim, dim, count)):
        matrices = np.moveaxis(values.reshape(dim, dim, -1), 2, 0)
        return matrices.ravel() if dim == 1 else matrices
    raise InputError(
        f"{name} has shape {values.shape}. Give a number, a ({dim}, {dim}) matrix, or one of "
        f"those for each of the {count} cells or points, along the last axis."
    )


def _by_name(what: str, by_subdomain: Mapping[Any, Any], domain: Domain) -> Array:
    """Give a table by cells, from a dict by subdomain. Cells that no name covers get 1."""
    table = np.ones(domain.counts[1])
    dim = domain.grid.point_dim
    for name, value in by_subdomain.items():
        if not domain.regions:
            raise InputError(
                f"Unknown subdomain {name!r}: the mesh has none. Name them with Physical groups in "
                "Gmsh, or with mesh.with_subdomains."
            )
        cells = domain.regions[_checks.choice("subdomain", str(name), domain.regions)]
        entry = _table(what, _checks.real_array(f"{what}[{name!r}]", value), dim, 1)
        if entry.ndim != table.ndim:
            entry, table = (
                a[:, None, None] * np.eye(dim) if a.ndim == 1 else a for a in (entry, table)
            )
        table[cells] = entry
    return table


def _sound(table: Array, plain: bool) -> tuple[Array, Array]:
    """Give a mask of the table's usable entries, and each entry's least eigenvalue.

    A matrix must be symmetric and positive definite. A number must be finite and positive, though
    it may be zero if the mobility is not ``plain``.
    """
    if table.ndim == 1:
        return np.isfinite(table) & (table > 0 if plain else table >= 0), table
    finite = np.isfinite(table).all(axis=(1, 2))
    lowest = np.where(
        finite, np.linalg.eigvalsh(np.nan_to_num(table, posinf=0, neginf=0))[:, 0], np.nan
    )
    skew = np.abs(table - table.swapaxes(1, 2)).max(axis=(1, 2))
    return (lowest > 0) & (skew <= 1e-9 * np.abs(table).max(axis=(1, 2))), lowest
