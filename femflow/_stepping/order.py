"""Choosing the order and the length of BDF steps together, where a kept factor makes them cheap.

A factor is exact for one length and one order, so both are held until a change is worth a new one.
The next order is the one that allows the longest step, as in DASSL (Brenan, Campbell and Petzold,
Numerical Solution of Initial-Value Problems in Differential-Algebraic Equations, chapter 5).
Orders above 2 are not A-stable. A mode that they amplify raises the higher differences first, and
so lowers the order.
"""

from collections.abc import Callable

from .control import HIGHEST_ORDER, LOWEST_ORDER, Control, Controller

ErrorAt = Callable[[int], float]  # the local error that the last step would have had at an order

_LEAST_GROWTH = 1.4  # the least growth of the length that repays a new factor
_LEAST_CUT = 0.8  # the mildest cut of the length, so that one cut serves for many steps
_MARGINAL = 0.8  # the share of tol from which the next step would risk being rejected
_CAUTION = 1.15  # divides a higher order's growth, as its estimate is the least sure
# Each order must reduce the error of the order below by this factor. A mode that the formula
# amplifies turns by more than 1/2 radian a step, and so fails this test.
_LEAST_GAIN = 0.4
_REVIEW = 4  # the held steps between looks at whether stiff modes inflate the estimate


def is_doubtful(control: Control, error: float, controller: Controller) -> bool:
    """Say whether the estimate ``error`` should be filtered, though that costs a solve."""
    return error > _MARGINAL * controller.tol or control.held % _REVIEW == _REVIEW - 1


def after_success(
    control: Control, dt: float, error_at: ErrorAt, highest: int, controller: Controller
) -> Control:
    """Give the order and the length of the step that follows one of length ``dt``.

    The past steps allow orders up to ``highest``. A formula of order k keeps its length for k − 1
    steps, as changes could make it unstable.
    """
    order = control.order
    holding = control._replace(next_dt=dt, held=control.held + 1)
    must_cut = error_at(order) > _MARGINAL * controller.tol
    if holding.held < order - 1 and not must_cut:
        return holding
    errors = _candidates(order, error_at, highest, controller)
    growths = {k: controller.growth(error, k) for k, error in errors.items()}
    if order + 1 in growths:
        growths[order + 1] /= _CAUTION
    best = max(growths, key=lambda k: min(growths[k], controller.most_growth))
    if growths[best] >= _LEAST_GROWTH:
        dt *= min(growths[best], controller.most_growth)
    elif must_cut and growths[best] < 1:
        dt *= min(growths[best], _LEAST_CUT)
    elif best >= order and not must_cut:
        return holding
    return control._replace(next_dt=dt, order=best, held=0)


def _candidates(
    order: int, error_at: ErrorAt, highest: int, controller: Controller
) -> dict[int, float]:
    """Give the orders that may follow ``order``, with their errors.

    An order above the lowest is a candidate only if its error is well under that of the order below
    it.
    """
    errors = {order: error_at(order)}
    if order > LOWEST_ORDER:
        errors = {order - 1: error_at(order - 1)} | errors
        if errors[order] > _LEAST_GAIN * errors[order - 1]:
            return {order - 1: errors[order - 1]}
    is_limited_by_error = controller.growth(errors[order], order) < controller.most_growth
    if order < min(highest, HIGHEST_ORDER) and is_limited_by_error:
        higher = error_at(order + 1)
        if higher < _LEAST_GAIN * errors[order]:
            errors[order + 1] = higher
    return errors


def after_failure(control: Control, failures: int) -> Control:
    """Give the control after so many ``failures`` of one step.

    From the second failure on, the past is no guide, and the order is the lowest.
    """
    return control._replace(held=0, order=control.order if failures == 1 else LOWEST_ORDER)
