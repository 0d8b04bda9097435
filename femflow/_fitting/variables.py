"""The variables that the least-squares search moves, each of which is of order 1."""

import math
from typing import NamedTuple

from .derivatives import STEP, Limits, Quotient

_LONGEST = 0.5  # the longest step of a difference in z
_SHORTEST = 1e-10  # the shortest in p, as a share of it


class Variable(NamedTuple):
    """A parameter p as a function of a variable z, which is 1 at the ``guess``.

    It is p = guess × exp(scale (z − 1)) if it ``is_logarithmic``, and otherwise
    p = guess + scale (z − 1). SciPy takes the first radius of its trust region from the norm of z.
    ``step`` is the change of z over which the model has been found to be straight.
    """

    guess: float
    scale: float
    is_logarithmic: bool
    limits: Limits
    step: float

    @classmethod
    def of(cls, guess: float, limits: Limits, quotient: Quotient, reach: float) -> "Variable":
        """Give the variable of a parameter whose slope at the ``guess`` is this ``quotient``.

        Its scale is the guess, or less if the model bends sooner, as it does in a map's coordinate.
        A guess of 0 has the scale ``reach``, the change that could remove the first residuals. So
        may one that is all but 0 to the model.
        """
        if not guess:
            scale = reach if 0 < reach < math.inf else quotient.step / STEP
            is_all = quotient.first > 0.5  # the model is 0 too, so the shortest step has served
            step = STEP if is_all else min(STEP, quotient.step / scale)
            return cls(guess, scale, False, limits, step)
        scale = min(abs(guess), quotient.step / STEP)
        is_logarithmic = guess > 0 and limits[0] >= 0
        if not is_logarithmic and quotient.step > abs(guess) and 0 < reach < math.inf:
            scale = max(scale, min(reach, quotient.step / STEP))
        step = min(quotient.step / scale, _LONGEST)
        return cls(guess, scale / guess if is_logarithmic else scale, is_logarithmic, limits, step)

    def parameter(self, z: float) -> float:
        """Give p at ``z``."""
        change = self.scale * (float(z) - 1)
        p = self.guess * math.exp(min(change, 700)) if self.is_logarithmic else self.guess + change
        return min(max(p, self.limits[0]), self.limits[1])

    def at(self, p: float) -> float:
        """Give z at ``p``."""
        if self.is_logarithmic:
            return 1 + math.log(p / self.guess) / self.scale if p > 0 else -math.inf
        return 1 + (p - self.guess) / self.scale

    def rate(self, p: float) -> float:
        """Give dp/dz at ``p``."""
        return self.scale * p if self.is_logarithmic else self.scale

    def step_at(self, p: float) -> float:
        """Give the step in the parameter for differences at ``p``."""
        growth = 1.0 if self.is_logarithmic else max(1.0, abs(self.at(p) - 1))
        return max(self.step * self.rate(p) * growth, _SHORTEST * abs(p))


def limits_of(guess: float, bounds: Limits | None) -> Limits:
    """Give the range of a parameter. A positive ``guess`` with no ``bounds`` stays positive."""
    return bounds or (0.0 if guess > 0 else -math.inf, math.inf)
