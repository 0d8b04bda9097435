"""Users' functions, which are called by the names of their parameters."""

import inspect
from collections.abc import Collection
from typing import Any

import numpy as np

from . import _checks
from ._compiled import Array
from ._errors import InputError

_NAMES = ("x", "t", "rho")


class Undefined(InputError):
    """A user's function has given a value that cannot be used. A shorter step may avoid it."""


class Function:
    """A function of some of the ``known`` names, or a constant.

    A lone parameter with another name gets the quantity ``lone``, and so does any lone parameter
    at all if ``always``. ``uses`` has the quantities that it depends on.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        lone: str = "x",
        known: Collection[str] = _NAMES,
        always: bool = False,
    ) -> None:
        self.name, self.given = name, given
        self._positional: list[str] = []
        self._keywords: list[str] = []
        if not callable(given):
            self.given = _checks.real_array(name, given)
            if not np.isfinite(self.given).all():
                raise InputError(f"{name} is {given!r}. Give finite numbers, or a function.")
        else:
            self._read(lone, known, always)
        self.uses = frozenset(self._positional + self._keywords)

    def _read(self, lone: str, known: Collection[str], always: bool) -> None:
        try:
            listed = list(inspect.signature(self.given).parameters.values())
        except (TypeError, ValueError):
            listed = [inspect.Parameter("_", inspect.Parameter.VAR_POSITIONAL)]
        needed = [
            p
            for p in listed
            if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ]
        first = (needed or listed)[:1]
        if (
            len(needed) <= 1
            and first
            and first[0].kind not in (first[0].KEYWORD_ONLY, first[0].VAR_KEYWORD)
        ):
            nameless = first[0].kind == first[0].VAR_POSITIONAL or isinstance(self.given, np.ufunc)
            if always or nameless or (needed and first[0].name not in _NAMES):
                self._positional = [lone]
                return
        for parameter in needed:
            if parameter.name not in known:
                raise InputError(
                    f"{self.name} has the parameter {parameter.name!r}, which femflow cannot fill. "
                    f"Name its parameters {', '.join(known)}, or give that one a default."
                )
            keyword = parameter.kind == parameter.KEYWORD_ONLY
            (self._keywords if keyword else self._positional).append(parameter.name)

    @property
    def constant(self) -> bool:
        return not callable(self.given)

    def result(self, x: Array, t: float, rho: Array | None = None) -> Array:
        """Whatever real array it gives, at points (d, n)."""
        if self.constant:
            return self.given
        values = {"x": x, "t": t, "rho": rho}

        def call(_: Array) -> Any:
            return self.given(
                *map(values.get, self._positional), **{k: values[k] for k in self._keywords}
            )

        result = _checks.attempt(self.name, call, x if "x" in self.uses or rho is None else rho)
        if isinstance(result, list | tuple):  # a vector or a matrix, with some entries constant
            return _stacked(f"The result of {self.name}", result)
        return _checks.real_array(f"The result of {self.name}", result)

    def __call__(self, x: Array, t: float, rho: Array | None = None) -> Array:
        """A finite value for each point."""
        values = _checks.shaped(self.name, self.result(x, t, rho), x, x.shape[1:])
        self.require(np.isfinite(values), values, x, t, "It must be finite")
        return values

    def vectors(self, x: Array, t: float) -> Array:
        """A finite vector for each point, (d, n)."""
        values, (d, n) = self.result(x, t), x.shape
        if values.shape not in ((d,), (d, 1), (d, n), *(((), (n,)) if d == 1 else ())):
            raise InputError(
                f"{self.name} has shape {values.shape}, and the mesh is {d}D. Give {d} components, "
                f"each a number or a value for each point."
            )
        values = np.broadcast_to(values.reshape(d, -1), x.shape)
        total = values.sum(axis=0)
        self.require(np.isfinite(total), total, x, t, "It must be finite")
        return values

    def require(self, good: Array, values: Array, x: Array, t: float, rule: str) -> None:
        if not good.all():
            bad = int(good.argmin())
            where = f"{_checks.place(x[:, bad])} and t = {t:.6g}"
            raise Undefined(f"{self.name} is {values[bad]:g} at {where}. {rule}.")

    def check(self, x: Array, t: float) -> None:
        """Refuse a function of place whose value at one point depends on the others."""
        if "x" in self.uses:
            _checks.pointwise(self.name, lambda p: self.result(p, t, np.ones(p.shape[1])), x)


def _stacked(name: str, rows: list[Any] | tuple[Any, ...]) -> Array:
    parts = [
        _stacked(name, r) if isinstance(r, list | tuple) else _checks.real_array(name, r)
        for r in rows
    ]
    deepest = max((part.ndim for part in parts), default=0)
    parts = [part.reshape(part.shape + (1,) * (deepest - part.ndim)) for part in parts]
    try:
        return np.array(np.broadcast_arrays(*parts))
    except ValueError as error:
        raise InputError(f"{name} is not a regular array of numbers: {error}") from None
