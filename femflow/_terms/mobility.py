"""The mobility M, by which the mass answers a gradient of δE/δρ."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .._functions import Function


class Mobility:
    """``table`` has a value or a matrix for all cells, or for each; else it is a ``function``.

    Values have shape (n,), and matrices (n, d, d).
    """

    def __init__(self, function: Function, table: Array | None = None) -> None:
        self.function, self.table = function, table

    @classmethod
    def of(
        cls, given: Any, dim: int, count: int, kept: Array, subdomains: Mapping[str, Array]
    ) -> "Mobility":
        """For a mesh with ``count`` cells, of which the run has those in ``kept``."""
        if callable(given):
            return cls(Function("The mobility", given))
        if isinstance(given, Mapping):
            table = _by_name(given, dim, count, subdomains)
        else:
            table = _table(_checks.real_array("mobility", given), dim, count)
        good, lowest = _sound(table)
        if not good.all() or not table.any():
            raise InputError(f"mobility {_WORDS[table.ndim]} {lowest[good.argmin()]:g}. {_RULE}.")
        return cls.stored(table if len(table) == 1 else table[kept])

    @classmethod
    def stored(cls, table: Array) -> "Mobility":
        return cls(Function("The mobility", 1.0), table)

    @property
    def uniform(self) -> bool:
        return self.table is not None and len(self.table) == 1

    def at(self, x: Array, t: float, rho: Array) -> Array:
        """At points (d, n), which are the cells' centres unless it is uniform or a function.

        A step's iterates may take ρ past where a value vanishes, so there it is cut off at 0.
        """
        d, n = x.shape
        if self.table is not None:
            return np.broadcast_to(self.table, (n, *self.table.shape[1:]))
        table = _table(self.function.result(x, t, rho), d, n)
        table = np.broadcast_to(table, (n, *table.shape[1:]))
        if "rho" in self.function.uses and table.ndim == 1 and t > 0:
            table = np.maximum(table, 0)
        good, lowest = _sound(table)
        self.function.require(good, lowest, x, t, _RULE)
        return table


_RULE = "Give positive values, or symmetric matrices with positive eigenvalues"
_WORDS = {1: "has the value", 3: "is not symmetric, or has the eigenvalue"}


def _table(values: Array, dim: int, count: int) -> Array:
    if values.shape in ((), (count,), (1, count)):
        return values.reshape(-1)
    if values.shape in ((dim, dim), (dim, dim, 1), (dim, dim, count)):
        matrices = np.moveaxis(values.reshape(dim, dim, -1), 2, 0)
        return matrices.ravel() if dim == 1 else matrices
    raise InputError(
        f"mobility has shape {values.shape}. Give a number, a ({dim}, {dim}) matrix, or one of "
        f"those for each of the {count} cells or points, along the last axis."
    )


def _by_name(
    given: Mapping[Any, Any], dim: int, count: int, subdomains: Mapping[str, Array]
) -> Array:
    """Cells that no name covers have the mobility 1."""
    table = np.ones(count)
    for name, value in given.items():
        if not subdomains:
            raise InputError(
                f"Unknown subdomain {name!r}: the mesh has none. Name them with Physical groups in "
                "Gmsh, or with mesh.with_subdomains."
            )
        cells = subdomains[_checks.choice("subdomain", str(name), subdomains)]
        own = _table(_checks.real_array(f"mobility[{name!r}]", value), dim, 1)
        if own.ndim != table.ndim:
            own, table = (
                a[:, None, None] * np.eye(dim) if a.ndim == 1 else a for a in (own, table)
            )
        table[cells] = own
    return table


def _sound(table: Array) -> tuple[Array, Array]:
    """Which entries can be used, and each one's least eigenvalue. A value may be zero."""
    if table.ndim == 1:
        return np.isfinite(table) & (table >= 0), table
    finite = np.isfinite(table).all(axis=(1, 2))
    lowest = np.where(
        finite, np.linalg.eigvalsh(np.nan_to_num(table, posinf=0, neginf=0))[:, 0], np.nan
    )
    skew = np.abs(table - table.swapaxes(1, 2)).max(axis=(1, 2))
    return (lowest > 0) & (skew <= 1e-9 * np.abs(table).max(axis=(1, 2))), lowest
