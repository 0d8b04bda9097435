"""Users' functions, which are called by the names of their parameters."""

import inspect
import re
from collections.abc import Callable, Collection
from copy import copy
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from . import _checks
from ._compiled import Array, Arrays
from ._errors import InputError, warn
from ._series import TimeSeries

NAMES = ("x", "t", "rho")
ALONE: Arrays = {}  # the values of the other species and the fields, where there are none

_TIME_LIKE = re.compile(
    r"_*(t+|tau|t_?\d+|t_\w+|(\w+_)?time(s|_\w+)?|(sec|second|minute|hour|day|week|month|year)s?)_*",
    re.IGNORECASE,
)
_DENSITY_LIKE = re.compile(r"[uchn]|theta|(rho|conc|dens|temp|head|sat)\w*", re.IGNORECASE)

Owner = TypeVar("Owner")


class Undefined(InputError):
    """A user's function has given a value that cannot be used. A shorter step may avoid it."""


class Names(NamedTuple):
    """A species' ``own`` name, which stands for ``rho``, and those of the others and the fields."""

    own: str | None = None
    others: tuple[str, ...] = ()


def bound(owner: Owner, names: Names) -> Owner:
    """A copy of anything that has a ``function``, with that function's parameters settled."""
    other: Any = copy(owner)
    other.__dict__["function"] = other.function.bound(names)
    return other


def mapped(others: Arrays, pick: Callable[[Array], Array]) -> Arrays:
    return {name: pick(values) for name, values in others.items()}


class Function:
    """A function of some of the ``known`` names, or a constant. With ``rho`` go the run's names.

    A lone parameter with another name gets the quantity ``lone``. If ``always``, so does one that
    is called ``t`` or ``rho``. ``uses`` has the quantities that it depends on.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        lone: str = "x",
        known: Collection[str] = NAMES,
        always: bool = False,
    ) -> None:
        self.name, self.given, self._rules = name, given, (lone, known, always)
        if not callable(given):
            self.given = _checks.real_array(name, given)
            if not np.isfinite(self.given).all():
                raise InputError(f"{name} is {given!r}. Give finite numbers, or a function.")
        self._read(Names())

    def bound(self, names: Names) -> "Function":
        """As a run with these names calls it. Refuses any other parameter."""
        other, known = copy(self), list(self._rules[1])
        other._read(names)
        known += filter(None, [names.own, *names.others]) if "rho" in known else []
        if unknown := sorted(other.uses - set(known)):
            name = names.own if names.own and unknown[0] == "rho" else unknown[0]
            raise InputError(
                f"{self.name} has the parameter {name!r}, which femflow cannot fill. "
                f"Name its parameters {', '.join(known)}, or give that one a default."
            )
        if "t" in known:
            other._warn_if_meant_for_time()
        if "rho" in known and not self._rules[2]:
            other._warn_if_meant_for_density()
        return other

    def _warn_if_meant_for_density(self) -> None:
        if self.uses == {"x"} and _DENSITY_LIKE.fullmatch(self._renamed or ""):
            warn(
                f"{self.name} has the lone parameter {self._renamed!r}, so it is getting the "
                "position, and not the density. For the density, name it rho. If the position is "
                "meant, name it x."
            )

    def _warn_if_meant_for_time(self) -> None:
        """A function of one quantity that is not the time, though it looks as if it were."""
        if self.uses not in ({"x"}, {"rho"}):
            return
        if _is_interpolant(self.given):
            sign = "is an interpolant"
        elif self._renamed and _TIME_LIKE.fullmatch(self._renamed):
            sign = f"has the lone parameter {self._renamed!r}"
        else:
            return
        (own,), timed = self.uses, "x, t" if self._rules[2] else "t"
        warn(
            f"{self.name} {sign}, so it is getting the {'position' if own == 'x' else 'density'}, "
            f"and not the time. For the time, use ff.TimeSeries(times, values), or lambda {timed}: "
            f"f(t). If this is meant, say so with lambda {own}: f({own})."
        )

    def _read(self, names: Names) -> None:
        """Work out from the function's signature which quantity each parameter gets."""
        lone, _, always = self._rules
        try:
            listed = [] if self.constant else [*inspect.signature(self.given).parameters.values()]
        except (TypeError, ValueError):
            listed = [inspect.Parameter("_", inspect.Parameter.VAR_POSITIONAL)]
        stars = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
        needed = [p for p in listed if p.default is p.empty and p.kind not in stars]
        self._renamed = None  # a lone parameter that does not get what it is called
        meant = {p: "rho" if p.name == names.own else p.name for p in needed}
        self._positional = [meant[p] for p in needed if p.kind != p.KEYWORD_ONLY]
        self._keywords = {p.name: meant[p] for p in needed if p.kind == p.KEYWORD_ONLY}
        for first in (needed or listed)[: len(needed) <= 1]:
            nameless = first.kind == first.VAR_POSITIONAL or isinstance(self.given, np.ufunc)
            named = needed and first.name in (names.own, *names.others)
            free = not named and (always or (needed and first.name not in NAMES))
            series = isinstance(self.given, TimeSeries)
            if first.kind < first.KEYWORD_ONLY and (nameless or free) and not series:
                self._positional, self._renamed = [lone], first.name
        self.uses = frozenset([*self._positional, *self._keywords.values()])

    @property
    def called(self) -> str:
        """Its name within a sentence."""
        return self.name[0].lower() + self.name[1:]

    @property
    def local(self) -> frozenset[str]:
        """The densities and fields that it depends on."""
        return self.uses - {"x", "t"}

    @property
    def constant(self) -> bool:
        return not callable(self.given)

    def result(self, x: Array, t: float, rho: Array | None = None, others: Arrays = ALONE) -> Array:
        """Whatever real array it gives, at points (d, n)."""
        if self.constant:
            return self.given
        values = {"x": x, "t": t, "rho": rho, **others}

        def call(_: Array) -> Any:
            return self.given(
                *map(values.get, self._positional),
                **{k: values[v] for k, v in self._keywords.items()},
            )

        result = _checks.attempt(self.name, call, x if "x" in self.uses or rho is None else rho)
        if isinstance(result, list | tuple):  # a vector or a matrix, with some entries constant
            return _stacked(f"The result of {self.called}", result)
        return _checks.real_array(f"The result of {self.called}", result)

    def __call__(
        self, x: Array, t: float, rho: Array | None = None, others: Arrays = ALONE
    ) -> Array:
        """A finite value for each point."""
        values = _checks.shaped(self.name, self.result(x, t, rho, others), x, x.shape[1:])
        self.require(np.isfinite(values), values, x, t, "It must be finite")
        return values

    def vectors(
        self, x: Array, t: float, rho: Array | None = None, others: Arrays = ALONE
    ) -> Array:
        """A finite vector for each point, (d, n)."""
        values, (d, n) = self.result(x, t, rho, others), x.shape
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
        if "x" in self.uses and not self.local:
            _checks.pointwise(self.name, lambda p: self.result(p, t), x)


def _is_interpolant(given: Any) -> bool:
    """Whether it is a table of one variable, from SciPy or ``np.interp``."""
    if isinstance(given, partial):
        return given.func is np.interp
    return any(kind.__module__.startswith("scipy.interpolate") for kind in type(given).__mro__)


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
