"""One step of Taylor's method, for smooth equations that are not stiff.

The step sums the solution's own series (`series.py`). Its order rises with the digits that are
wanted, so steps stay long at any tolerance, and the series is an interpolant as exact as the step.

The length is chosen after the series is known, so that its last terms just meet the tolerance. But
a series sees only the start of the step. It cannot tell that a population of 1e-100 will soon
matter, or that a term is 0 only for now. So a step must pass two more tests:

- At its end, the slope of the series must agree with the rates. Their difference, times the step's
  length over the order plus 1, is the first term that was left out, and is the estimate of error.
- No argument of an exponential or the like may leap towards 0, so that no bell curve or pair of
  steep thresholds lies unseen between the two ends.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..trace import Symbol, Value, do, if_less, least, most
from .series import Expansion, polynomial
from .steps import NO_SCALE, Allowed, Rates, Step, StepAttempt, Vector, squared_error
from .switched import without_jumps

# Below this order, Dormand and Prince's method is as fast, and stiffness is hard to tell.
_LOWEST_ORDER = 8
# The series may take this many operations, which are traced in about a tenth of a second.
_MOST_OPERATIONS = 12_000
# The last terms of a step come to this share of the allowed error. The error of a whole trajectory
# is then no larger than with Dormand and Prince's method at the same tolerance.
_AIM = 0.25
# A term is usually about this share of the one before it.
_DECAY = 0.25
# A step is at most this many times as long as the one before it.
_GROWTH = 3.0
# In the first step, no state changes by more than about this share of its size.
_FIRST_CHANGE = 0.1
# The argument of an exponential may move by this much in a step, plus half its distance from 0.
_FREE_CHANGE = 4.0
# After a refused step, the next is at most this share of its length.
_SHRINKING = 0.4
# If the series overflowed, the next has this share of its unit of time.
_AFTER_OVERFLOW = 1e-12
# A refused step adds this to the strain, and an overflow the second number. So a point is handed on
# after 13 refusals in a row, or after 3 overflows, as where a root of 0 has no series.
_STRAIN_OF_REFUSAL, _STRAIN_OF_OVERFLOW = 0.5, 2.5


@dataclass(frozen=True)
class TaylorAttempt(StepAttempt):
    """An attempt at a step by Taylor's method. Its interpolant is `terms`, and not `step.dense`."""

    # For each state, the terms of its series in powers of the time since the start over `unit`.
    terms: list[Vector] = field(default_factory=list)
    unit: Any = 1.0
    # How far the argument of an exponential moved at most, as a share of how far it may.
    leap_share: Any = 0.0
    # The size of the last terms, over the allowed error. It is not finite if they overflowed.
    last: Any = 0.0

    def following(self, most_growth: Value, rough: bool = True) -> Any:
        """Return a bound on the length of the next attempt, which chooses its own below that.

        The arguments are those of the methods of order 5, and play no part here.
        """
        growth = 1 / most(1.25 * self.leap_share, 1 / _GROWTH)
        shorter = if_less(self.last, math.inf, _SHRINKING * self.h, _AFTER_OVERFLOW * self.unit)
        longer = growth * self.h
        if self.planned is not self.h:
            # A step that ended at the landmark of a pulse says nothing about the next one's length.
            longer = if_less(self.h, self.planned, most(self.planned, longer), longer)
        return self.if_accepted(longer, shorter)

    def refusals(self, before: Value) -> Any:
        """Return a count like `strain`, but of refused steps: see `steps.MOST_STRAIN`."""
        added = if_less(self.last, math.inf, _STRAIN_OF_REFUSAL, _STRAIN_OF_OVERFLOW)
        return self.if_accepted(most(before - 0.25, 0.0), before + added)


def digits_of(rtol: float) -> int:
    """Return the number of digits that a tolerance asks for, which sets the order."""
    return min(max(round(-math.log10(rtol)), 1), 16)


def try_taylor_step(
    rates: Rates,
    y: Sequence[Symbol],
    t: Symbol,
    wanted: Symbol,
    longest: Value,
    allowed: Allowed,
    digits: int,
    exact: Collection[int] = (),
) -> TaylorAttempt | None:
    """Try one step from the states `y` at the time `t`, or return None if the method is unsuited.

    It is unsuited to rates with a jump or a kink, and to those whose series cost more than they
    save. That depends on their form alone.

    Args:
        rates: the equations.
        wanted: a bound on the length from the last attempt, or 0 for a first step.
        longest: a further bound on the length.
        allowed: gives the error that each state may have.
        digits: about how many digits `allowed` asks for: see `digits_of`.
        exact: the states that need no allowance for rounding errors in their rates.
    """
    slopes = rates(list(y), t)
    expansion = Expansion(slopes, y, t)
    order = _best_order(expansion, len(y), digits) if expansion.is_smooth else 0
    if not order or (smooth := without_jumps(slopes, y, t, exact)) is None:
        return None

    speed = _weighted(slopes, _weights(allowed([abs(value) for value in y]))) + 1e-290
    bound = least(if_less(0.0, wanted, wanted, _FIRST_CHANGE * 10.0**digits / speed), longest)
    unit = bound * (1 / _GROWTH)
    terms, of_rates, arguments = expansion.series(order, unit)

    # Two terms set the length, since every other term of a symmetric solution is 0.
    weights = _weights(allowed([most(abs(own[0]), abs(own[1])) for own in terms]))
    last = _weighted([most(abs(own[-1]), _DECAY * abs(own[-2])) for own in terms], weights)
    reach = do("rough_power", last * (1 / _AIM) + 1e-300, -1 / order)
    h = if_less(reach, _GROWTH, reach * unit, bound)
    reach, planned = least(reach, _GROWTH), h
    if smooth.limit:
        h = smooth.limit(planned)
        reach = h / unit

    end = [polynomial(own, reach) for own in terms]
    errors = [
        (rate - polynomial(own, reach)) * (h * (1 / (order + 1)))
        for rate, own in zip(smooth.rates(end, t + h), of_rates, strict=True)
    ]
    taken = Step(end, errors, [])
    error = squared_error(list(y), taken, allowed, smooth.slack(h, end, [h] * len(y)))
    leaps = [
        polynomial([0.0, *map(abs, own[1:4])], reach) / (_FREE_CHANGE + 0.5 * abs(own[0]))
        for own in arguments
    ]
    # A formula that `where` does not choose may be NaN, which must not hide the others.
    leap_share = functools.reduce(lambda so_far, leap: most(leap, so_far), leaps, 0.0)
    return TaylorAttempt(
        h,
        taken,
        if_less(1.0, leap_share, error + 1.0, error),
        _strained(expansion, terms, weights, reach, h),
        planned=planned,
        terms=terms,
        unit=unit,
        leap_share=leap_share,
        last=last,
    )


def order_for(digits: int) -> int:
    """Return the highest order for this many digits. On small food webs, no higher one paid."""
    return max(digits + 5, _LOWEST_ORDER)


def _best_order(expansion: Expansion, size: int, digits: int) -> int:
    """Return the order that covers most time for its work, or 0 if none beats that of order 5.

    A step of order p is about 10^(−digits / p) long. Dormand and Prince's step works out the rates
    seven times. The other numbers are the two methods' own operations, and a fit to measurements.
    """
    evaluation = expansion.evaluation
    speeds = {0: 10 ** (-digits / 5) / (7 * evaluation + 45 * size + 200)}
    for order in range(_LOWEST_ORDER, order_for(digits) + 1):
        if (work := expansion.operations(order)) <= _MOST_OPERATIONS:
            speeds[order] = 0.6 * 10 ** (-digits / order) / (work + 2 * evaluation + 300)
    return max(speeds, key=speeds.__getitem__)


def _weights(errors: Vector) -> Vector:
    """Return one over each allowed error, or 0 for a state that has no scale yet."""
    return [if_less(NO_SCALE, error, 1 / error, 0.0) for error in errors]


def _weighted(values: Vector, weights: Vector) -> Any:
    return sum(abs(value) * weight for value, weight in zip(values, weights, strict=True))


def _strained(
    expansion: Expansion, terms: list[Vector], weights: Vector, reach: Any, h: Any
) -> Any:
    """Return 1 if stability held the step back, and 0 if accuracy did.

    The series of a mode that decays at the rate λ has the terms (λh)ᵏ/k!, and is stable up to about
    λh = 1.35 + 0.375 × order. There an early term is not much larger than the last. If that holds
    for the whole solution, within a factor of 3, an implicit method of low order would do better.
    A small but sudden change looks the same, so the Jacobian must confirm the rate of that mode.
    """
    order = len(terms[0]) - 1
    early, limit = min((order + 1) // 3, 5), 1.35 + 0.375 * order
    ratio = limit ** (early - order) * math.factorial(order) / math.factorial(early)
    first, last = (_weighted([own[k] for own in terms], weights) for k in (early, order))
    pull = _weighted(expansion.along([own[-1] for own in terms]), weights)
    is_fast = if_less(0.5 * limit * last, h * pull, 1.0, 0.0)
    return if_less(first, 3 * ratio * last * _power(reach, order - early), is_fast, 0.0)


def _power(x: Any, n: int) -> Any:
    """Return xⁿ by repeated squaring."""
    return x if n == 1 else _power(x * x, n // 2) * (x if n % 2 else 1.0)
