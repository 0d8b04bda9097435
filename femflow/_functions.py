"""Users' functions, which are called by the names of their parameters."""

import inspect
import re
from collections.abc import Callable, Collection
from copy import copy
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from . import _checks
from ._clock import Clock
from ._compiled import Array, Arrays
from ._errors import InputError, warn
from ._raster import Raster
from ._raster.smoothing import smoothed
from ._series import TimeSeries

NAMES = ("x", "t", "rho")
GRADIENT = "\0gradient"  # the quantity ∇ρ, by a name that no species or field can have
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
    """The names that a function's parameters may have, besides ``x``, ``t`` and ``rho``.

    ``species`` names the species that the function belongs to, and stands for ``rho``. ``others``
    names the other species and the fields. ``start`` is the time at which the run begins.
    """

    species: str | None = None
    others: tuple[str, ...] = ()
    start: float = 0.0

    def quantity(self, parameter: str) -> str:
        """Give the quantity that a ``parameter`` names. A species or a field keeps its own name."""
        if parameter == self.species:
            return "rho"
        is_own_gradient = self.gradient_of(parameter) in ("rho", self.species or "rho")
        return GRADIENT if is_own_gradient else parameter

    def gradient_of(self, parameter: str) -> str | None:
        """Give the name of the density or field whose gradient a ``parameter`` names, if any."""
        variables = "rho", self.species, *self.others
        variable = parameter.removeprefix("grad_")
        return variable if variable in variables and parameter not in variables else None


def no_gradient(name: str) -> InputError:
    """Give the error for a function of this ``name``, other than a mobility, that asks for ∇ρ."""
    return InputError(
        f"{name} has a parameter named for the density's gradient, as grad_rho is, but only a "
        "mobility may depend on that. For a flux that does, give solve mobility=lambda rho, "
        "grad_rho: ...; for the energy ½ γ |∇ρ|², use ff.SurfaceTension. Otherwise rename it."
    )


def bound(owner: Owner, names: Names) -> Owner:
    """Give a copy of ``owner`` whose attribute ``function`` is bound to these ``names``."""
    copied: Any = copy(owner)
    copied.__dict__["function"] = copied.function.bound(names)
    return copied


def mapped(others: Arrays, pick: Callable[[Array], Array]) -> Arrays:
    """Apply ``pick`` to the values of each of the other species and the fields."""
    return {name: pick(values) for name, values in others.items()}


class Function:
    """A user's function, or a constant, with the quantity that each of its parameters gets.

    ``name`` is what messages call it, and ``given`` is what the user gave. The parameters may have
    any of the ``known`` names. If those include ``rho``, the names of the run's species and fields
    are allowed too.

    A lone parameter gets the quantity ``lone``, unless it is named ``x``, ``t``, ``rho``, or for a
    species or a field, or for the gradient of one. If ``always`` is true, even one named ``t`` or
    ``rho`` gets it. ``uses`` is the set of quantities that the function depends on.

    The ``t`` that the methods take is the run's age. The user's function gets ``start`` + t.

    ``raster`` is what the user gave, if that is a ``Raster``. It is taken pixel by pixel, unless
    ``smooths_pixels`` is set.
    """

    start = 0.0
    smooths_pixels = False

    def __init__(
        self,
        name: str,
        given: Any,
        lone: str = "x",
        known: Collection[str] = NAMES,
        always: bool = False,
    ) -> None:
        self.name = name
        self.given = given
        self.raster = given if isinstance(given, Raster) else None
        self._lone = lone
        self._known = known
        self._always = always
        if not callable(given):
            self.given = _checks.real_array(name, given)
            if not np.isfinite(self.given).all():
                raise InputError(f"{name} is {given!r}. Give finite numbers, or a function.")
        self._read(Names())

    def bound(self, names: Names) -> "Function":
        """Give a copy for a run with these ``names`` of species and fields.

        Raise InputError if a required parameter has a name that the run cannot fill.
        """
        copied = copy(self)
        copied.start = names.start
        known = list(self._known)
        copied._read(names)
        if "rho" in known:
            known += filter(None, [names.species, *names.others])
        if unknown := sorted(copied.uses - set(known)):
            if GRADIENT in unknown:
                raise no_gradient(self.name)
            known = ["grad_rho" if name == GRADIENT else name for name in known]
            name = names.species if names.species and unknown[0] == "rho" else unknown[0]
            raise InputError(
                f"{self.name} has the parameter {name!r}, which femflow cannot fill. "
                f"Name its parameters {', '.join(known)}, or give that one a default."
            )
        if "t" in known:
            copied._warn_if_meant_for_time()
        if "rho" in known and not self._always:
            copied._warn_if_meant_for_density()
        return copied

    def _warn_if_meant_for_density(self) -> None:
        """Warn if a lone parameter gets the position, but is named like a density."""
        if self.uses == {"x"} and _DENSITY_LIKE.fullmatch(self._renamed or ""):
            warn(
                f"{self.name} has the lone parameter {self._renamed!r}, so it is getting the "
                "position, and not the density. For the density, name it rho. If the position is "
                "meant, name it x."
            )

    def _warn_if_meant_for_time(self) -> None:
        """Warn if a function of the position or density alone looks like a function of time."""
        if self.uses not in ({"x"}, {"rho"}):
            return
        if _is_interpolant(self.given):
            sign = "is an interpolant"
        elif self._renamed and _TIME_LIKE.fullmatch(self._renamed):
            sign = f"has the lone parameter {self._renamed!r}"
        else:
            return
        (quantity,) = self.uses
        meaning = "position" if quantity == "x" else "density"
        timed = "x, t" if self._always else "t"
        warn(
            f"{self.name} {sign}, so it is getting the {meaning}, "
            f"and not the time. For the time, use ff.TimeSeries(times, values), or lambda {timed}: "
            f"f(t). If this is meant, say so with lambda {quantity}: f({quantity})."
        )

    def _read(self, names: Names) -> None:
        """Work out from the function's signature which quantity each parameter gets."""
        try:
            parameters = (
                [] if self.constant else [*inspect.signature(self.given).parameters.values()]
            )
        except (TypeError, ValueError):
            parameters = [inspect.Parameter("_", inspect.Parameter.VAR_POSITIONAL)]
        stars = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
        required = [p for p in parameters if p.default is p.empty and p.kind not in stars]
        # The name of a lone parameter, if that gets ``lone`` whatever it is called.
        self._renamed = None
        quantity_of = {p: names.quantity(p.name) for p in required}
        self._positional = [quantity_of[p] for p in required if p.kind != p.KEYWORD_ONLY]
        self._keywords = {p.name: quantity_of[p] for p in required if p.kind == p.KEYWORD_ONLY}
        if parameters and len(required) <= 1:
            first = (required or parameters)[0]
            is_nameless = first.kind == first.VAR_POSITIONAL or isinstance(self.given, np.ufunc)
            is_run_name = required and (
                first.name in (names.species, *names.others) or names.gradient_of(first.name)
            )
            is_free = not is_run_name and (self._always or (required and first.name not in NAMES))
            is_series = isinstance(self.given, TimeSeries)
            if first.kind < first.KEYWORD_ONLY and (is_nameless or is_free) and not is_series:
                self._positional = [self._lone]
                self._renamed = first.name
        self.uses = frozenset([*self._positional, *self._keywords.values()])

    @property
    def name_in_sentence(self) -> str:
        """The function's name as it stands within a sentence, with a small first letter."""
        return self.name[0].lower() + self.name[1:]

    @property
    def variables(self) -> frozenset[str]:
        """The names of the densities and fields that the function depends on."""
        return self.uses - {"x", "t"}

    @property
    def constant(self) -> bool:
        return not callable(self.given)

    def result(self, x: Array, t: float, rho: Array | None = None, others: Arrays = ALONE) -> Array:
        """Give the function's result at the points ``x`` (d, n), as a real array of any shape.

        ``rho`` has the density at those points, and ``others`` the other species and the fields.
        """
        if self.constant:
            return self.given
        if self.raster:
            pixels = self.raster.pixels
            return smoothed(pixels, x) if self.smooths_pixels else pixels.anywhere(x)
        values = {"x": x, "t": self.start + t, "rho": rho, **others}

        def call(_: Array) -> Any:
            return self.given(
                *map(values.get, self._positional),
                **{k: values[v] for k, v in self._keywords.items()},
            )

        result = _checks.attempt(self.name, call, x if "x" in self.uses or rho is None else rho)
        if isinstance(result, list | tuple):  # a vector or a matrix, with some entries constant
            return _stacked(f"The result of {self.name_in_sentence}", result)
        return _checks.real_array(f"The result of {self.name_in_sentence}", result)

    def __call__(
        self, x: Array, t: float, rho: Array | None = None, others: Arrays = ALONE
    ) -> Array:
        """Give the values (n,) at the points ``x`` (d, n). They must be finite."""
        values = _checks.shaped(self.name, self.result(x, t, rho, others), x, x.shape[1:])
        self.require(np.isfinite(values), values, x, t, "It must be finite")
        return values

    def vectors(
        self, x: Array, t: float, rho: Array | None = None, others: Arrays = ALONE
    ) -> Array:
        """Give the vectors (d, n) at the points ``x`` (d, n). They must be finite."""
        values = self.result(x, t, rho, others)
        d, n = x.shape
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
        """Raise Undefined at the first point that is not ``good``, quoting the ``rule``."""
        if not good.all():
            bad = int(good.argmin())
            where = f"{_checks.place(x[:, bad])} and t = {Clock(self.start).text(t)}"
            raise Undefined(f"{self.name} is {values[bad]:g} at {where}. {rule}.")

    def check(self, x: Array, t: float) -> None:
        """Raise InputError if a function of place has values that depend on the other points."""
        if "x" in self.uses and not self.variables:
            _checks.pointwise(self.name, lambda p: self.result(p, t), x)


def _is_interpolant(given: Any) -> bool:
    """Say whether a user's function is an interpolant from SciPy, or a partial of ``np.interp``."""
    if isinstance(given, partial):
        return given.func is np.interp
    return any(kind.__module__.startswith("scipy.interpolate") for kind in type(given).__mro__)


def _stacked(name: str, rows: list[Any] | tuple[Any, ...]) -> Array:
    """Stack the entries of a nested list into one array, repeating those that are constant."""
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
