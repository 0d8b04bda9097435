"""Checks of users' arguments, and of what their functions return."""

import math
import numbers
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ._compiled import Array
from ._errors import InputError

_TAKEN = ("x", "t", "rho", "density", "jacobian", "velocity", "displacement")
_NOT_XML = r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]"


def number(
    name: str, value: Any, *, above: float | None = None, least: float | None = None
) -> float:
    """Give ``value`` as a finite float, which must be > ``above`` and ≥ ``least``.

    Here and in the other checks, ``name`` is what the InputError calls a bad value.
    """
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} is {value!r}, which is not a number. Give a real number.")
    result = float(value)
    if not math.isfinite(result):
        raise InputError(f"{name} is {result}. Give a finite number.")
    if above is not None and result <= above:
        raise InputError(f"{name} is {result:g}. Give a number greater than {above:g}.")
    if least is not None and result < least:
        raise InputError(f"{name} is {result:g}. Give a number of at least {least:g}.")
    return result


def whole_number(name: str, value: Any, least: int) -> int:
    """Give ``value`` as an int, which must be at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    """Give ``value`` back, or raise InputError if it is not one of the ``known`` strings."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        fix = f"Use one of: {', '.join(map(repr, known))}" if known else "There is none to name"
        raise InputError(f"Unknown {name} {value!r}. {fix}.")
    return value


def label(what: str, value: Any) -> str:
    """Give ``value`` as the name of a species or a field.

    The name goes into XML files, so it may have no control characters. Nor may it be one that
    functions' parameters or frames' arrays already use.
    """
    if not isinstance(value, str) or not value or re.search(_NOT_XML, value):
        raise InputError(f"{what} is {value!r:.80}. Give some text, with no control characters.")
    if value in _TAKEN:
        raise InputError(
            f"{what} is {value!r}, which functions or frames already use. Choose one other than "
            f"{', '.join(_TAKEN)}."
        )
    return str(value)


def flag(name: str, value: Any) -> bool:
    """Give ``value`` if it is true or false, and else raise ``InputError``."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Give True or False.")
    return bool(value)


def function(name: str, value: Any, *, optional: bool = False) -> Any:
    """Give ``value`` back if it is callable, or is None and ``optional``. Else raise InputError."""
    if not callable(value) and not (optional and value is None):
        raise InputError(f"{name} is {value!r}, which cannot be called. Give a function.")
    return value


def as_path(name: str, value: Any) -> Path:
    """Give ``value`` as an absolute path."""
    if not isinstance(value, str | os.PathLike) or "\0" in os.fspath(value):
        raise InputError(f"{name} is {value!r}. Give a file's path.")
    return Path(value).expanduser().absolute()


def real_array(name: str, value: Any) -> Array:
    """Give ``value`` as an array of floats. It must be real, regular and not masked."""
    if np.ma.is_masked(value):
        where = ", ".join(map(str, np.argwhere(np.ma.getmaskarray(value))[0]))
        at_index = f" at the index {where}" if where else ""
        raise InputError(
            f"{name} is masked{at_index}, and the number under a "
            "mask is no value. Leave those entries out, or give them values with .filled()."
        )
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not a regular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} is {value!r:.80}, of type {array.dtype}. Give real numbers.")
    return array.astype(float, copy=False)


def call(name: str, user: Callable[..., Any], argument: Array, shape: tuple[int, ...]) -> Array:
    """Call a user's function on an array. It must return an array of ``shape``, or one number."""
    values = real_array(f"The result of {name}", attempt(name, user, argument))
    return shaped(name, values, argument, shape)


def attempt(name: str, user: Callable[..., Any], argument: Array) -> Any:
    """Give ``user(argument)``, and turn the usual errors of array code into an InputError."""
    try:
        with np.errstate(all="ignore"):
            return user(argument)
    except InputError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} failed on an array of shape {argument.shape}: {type(error).__name__}: "
            f"{error}. It gets NumPy arrays, with all its points at once. Use "
            "x[0] and x[1] for the coordinates, and np.where and np.exp for `if` and math.exp."
        ) from error


def shaped(name: str, values: Array, argument: Array, shape: tuple[int, ...]) -> Array:
    """Give the ``values`` that a user's function returned for ``argument``, in this ``shape``.

    One number is repeated, and a leading axis of length 1 is added or dropped. Any other mismatch
    raises InputError.
    """
    if values.shape == shape:
        return values
    if values.ndim == 0:
        return np.full(shape, values)
    if values.shape == (1, *shape) or (1, *values.shape) == shape:  # in 1D, x stands for x[0]
        return values.reshape(shape)
    raise InputError(
        f"{name} returned shape {values.shape} for an argument of shape {argument.shape}. "
        f"It must return shape {shape}."
    )


def evaluated(name: str, user: Callable[..., Any], points: Array, *, vector: bool = False) -> Array:
    """Evaluate a user's function of position at ``points`` (d, n).

    The values have shape (n,), or (d, n) for a ``vector``, and must be finite.
    """
    values = call(name, user, points, points.shape if vector else points.shape[1:])
    if not np.isfinite(values).all():
        bad = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"{name} is {values[tuple(bad)]} at {place(points[:, bad[-1]])}. "
            "It must be finite wherever the mesh goes."
        )
    return values


def pointwise(name: str, user: Callable[..., Any], points: Array) -> None:
    """Raise InputError if a function's value at one point depends on the other points.

    The last five ``points`` are evaluated among all the others, and then alone. A random function,
    which does not even agree with itself, passes.
    """

    def at_last(count: int) -> Array:
        return call(name, user, points[..., -count:].copy(), (count,))

    if (count := points.shape[-1]) > 5:
        among, alone, again = (np.nan_to_num(at_last(n), posinf=0, neginf=0) for n in (count, 5, 5))
        if (alone == again).all() and np.abs(alone - among[-5:]).max() > 1e-6 * np.abs(among).max():
            raise InputError(
                f"{name} gives {among[-1]:g} at a point among many, and {alone[-1]:g} at the same "
                "point among five. Each value must depend on its own point alone: give sums and "
                "norms axis=0, and work out any normalising constant beforehand."
            )


def place(point: Array) -> str:
    """Format a point's coordinates for a message."""
    return "(" + ", ".join(f"{value:.8g}" for value in point) + ")"
