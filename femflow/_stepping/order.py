"""Choosing the order and the length of BDF steps together, where a kept factor makes them cheap.

A factor is exact for one length and one order, so both are held until a change is worth a new one.
The next order is the one that allows the longest step, as in DASSL (Brenan, Campbell and Petzold,
Numerical Solution of Initial-Value Problems in Differential-Algebraic Equations, chapter 5).
Orders above 2 are not A-stable. A mode that they amplify raises the higher differences first, and
so lowers the order.
"""

from collections.abc import Callable
from dataclasses import dataclass

from .control import StepControl

LOWEST, HIGHEST = 2, 5


@dataclass
class OrderControl:
    """The next step has this ``order``. ``held`` counts steps since it or the length changed."""

    order: int = LOWEST
    held: int = 0

    least_growth: float = 1.4  # that repays a new factor
    least_cut: float = 0.8  # so that one cut serves for many steps
    marginal: float = 0.8  # the share of tol from which the next step would risk being rejected
    caution: float = 1.15  # against a higher order, whose estimate is the least sure
    least_gain: float = 0.4  # in error, by an order; an amplified mode turns over 1/2 radian a step
    review: int = 4  # the held steps between looks at whether stiff modes inflate the estimate

    def is_doubtful(self, error: float, control: StepControl) -> bool:
        """Whether an estimate should be filtered, though that costs a solve."""
        return error > self.marginal * control.tol or self.held % self.review == self.review - 1

    def accept(
        self, dt: float, error_at: Callable[[int], float], most: int, control: StepControl
    ) -> None:
        """Set the next step, from the error that this one would have had at orders up to ``most``.

        A formula of order k keeps its length for k − 1 steps, as changes could make it unstable.
        """
        self.held += 1
        order, error = self.order, error_at(self.order)
        must_cut = error > self.marginal * control.tol
        control.dt = dt
        if self.held < order - 1 and not must_cut:
            return
        errors = self._candidates(error_at, most, control)
        growths = {k: control.growth(own, k) for k, own in errors.items()}
        if order + 1 in growths:
            growths[order + 1] /= self.caution
        best = max(growths, key=lambda k: min(growths[k], control.most_growth))
        if growths[best] >= self.least_growth:
            control.dt = dt * min(growths[best], control.most_growth)
        elif must_cut and growths[best] < 1:
            control.dt = dt * min(growths[best], self.least_cut)
        elif best >= order and not must_cut:
            return
        self.order, self.held = best, 0

    def _candidates(
        self, error_at: Callable[[int], float], most: int, control: StepControl
    ) -> dict[int, float]:
        """The orders that may come next, with their errors. Each must gain on the one below."""
        order, errors = self.order, {self.order: error_at(self.order)}
        if order > LOWEST:
            errors = {order - 1: error_at(order - 1)} | errors
            if errors[order] > self.least_gain * errors[order - 1]:
                return {order - 1: errors[order - 1]}
        if (
            order < min(most, HIGHEST)
            and control.growth(errors[order], order) < control.most_growth
        ):
            higher = error_at(order + 1)
            errors |= {order + 1: higher} if higher < self.least_gain * errors[order] else {}
        return errors

    def retreat(self, attempt: int) -> None:
        """After a step that has failed. Twice in a row, the past is no guide to what comes."""
        self.held = 0
        self.order = self.order if attempt == 0 else LOWEST
