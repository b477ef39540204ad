"""Trace one attempt at a step of a trajectory, with all that follows from it, as one program.

The program takes the step by one of three methods, accepts or refuses it, chooses the next length,
and says whether the point needs attention. `repeating.py` names the rows that it reads and writes,
and runs it until every point is done.
"""

import functools
import inspect
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..garbage import seldom_collected
from ..program import TapeProgram
from ..trace import Symbol, Symbols, Tape, Value, if_less, least, most
from .problems import FINEST_ATOL, STALLED, STIFF, TOO_BRIEF, UNSOLVED
from .repeating import (
    ATOL,
    ATTEMPTS_LEFT,
    DUE,
    END,
    HALT,
    MOST_GROWTH,
    NEXT_STEP,
    PER_STEP,
    RAREST,
    REFUSALS,
    RTOL,
    STATE,
    STATE_ROWS,
    STEP_START,
    STRAIN,
    TIME,
    Attempt,
)
from .steps import MOST_STEP_GROWTH, MOST_STRAIN, StepAttempt, Vector, reads, try_step
from .switched import try_switched_step
from .taylor import TaylorAttempt, digits_of, order_for, try_taylor_step

# Rates that read the time get at least this many steps, as a long one could miss a short season.
_FEWEST_FORCED_STEPS = 256
# With fewer steps than this left, changing to the implicit method does not pay.
_WORTH_A_RESTART = 60

Shapes = tuple[tuple[int, ...], ...]
Function = Callable[..., Sequence[Any]]
# Rates as a function of the states, the parameters and the time, the first two as flat lists.
Flat = Callable[[Vector, Vector, Any], Vector]


class Method(NamedTuple):
    """How to take a step: by Rodas5P, by Dormand and Prince's method, or by Taylor's.

    Attributes:
        explicit: whether it is one of the last two, which halt where a point is stiff.
        digits: for Taylor's method, the digits that set its order; else 0.
    """

    explicit: bool
    digits: int = 0


IMPLICIT = Method(explicit=False)


def explicit_first(rtol: float) -> list[Method]:
    """Return all the methods, in the order in which a point tries them."""
    return [Method(True, digits_of(rtol)), Method(True), IMPLICIT]


@functools.lru_cache(maxsize=64)
def attempt(
    rates: Function, rare: Function | None, states: Shapes, parameters: Shapes, method: Method
) -> Attempt | None:
    """Trace an attempt for functions of arrays of these shapes, as `solve` takes them."""

    def flat(function: Function) -> Flat:
        def call(y: Vector, constants: Vector, t: Any) -> Vector:
            arguments = *_shaped(y, states), *_shaped(constants, parameters)
            results = function(*arguments, **({"t": t} if _takes_time(function) else {}))
            return [item for result in results for item in np.asarray(result, dtype=object).flat]

        return call

    size, count = (sum(map(math.prod, shapes)) for shapes in (states, parameters))
    return flat_attempt(flat(rates), flat(rare) if rare else None, size, count, method)


@seldom_collected()
def flat_attempt(
    rates: Flat,
    rare: Flat | None,
    size: int,
    parameters: int,
    method: Method,
    logarithms: Collection[int] = (),
    longest: Callable[[Vector], Value] | None = None,
    typed: bool = False,
    populations: Collection[int] = (),
) -> Attempt | None:
    """Trace an attempt at a step, as a program that updates the rows of a block.

    Args:
        rates: the equations.
        rare: gives the populations' sizes, and then as many numbers that are positive where they
            grow. See `solve`.
        size: the number of states.
        parameters: the number of parameters.
        method: the kind of step. The result is None if it is Taylor's, and does not suit the rates.
        logarithms: the states that are logarithms. Their absolute error is held to rtol.
        longest: gives a bound on the step's length from the parameters.
        typed: whether these are typed equations. Their switches are located, and `atol` is a share
            of each state's own scale. The last `size` parameters are then those scales: the size of
            the start, or for a state that starts at 0, its largest size so far with a minus sign.
        populations: the states that are populations, but no logarithms.
    """
    tape = Tape()
    row, (explicit, digits) = tape.input, method
    # If a series is of a lower order than it has rows for, the others stay 0.
    state_rows = order_for(digits) + 2 if digits else STATE_ROWS
    y = [row(STATE + state_rows * i) for i in range(size)]
    first = STATE + state_rows * size
    constants = [row(first + i) for i in range(parameters)]
    t, left = row(TIME), row(END) - row(TIME)
    if len(slopes := rates(list(y), list(constants), t)) != size:
        raise ValueError(f"the rates must match the states: {len(slopes)} values for {size}")

    floors = [row(ATOL)] * size
    of_order_5: Any = try_step
    if typed:
        floors = [row(ATOL) * abs(scale) + FINEST_ATOL for scale in constants[-size:]]
        usual = [abs(scale) + abs(value) for scale, value in zip(constants[-size:], y, strict=True)]
        per_unit = [1.0 if i in logarithms else per_scale(usual[i]) for i in range(size)]
        of_order_5 = functools.partial(
            try_switched_step, per_unit=per_unit, logarithms=logarithms, populations=populations
        )

    def allowed(sizes: Vector) -> Vector:
        own = enumerate(sizes)
        return [row(RTOL) if i in logarithms else floors[i] + row(RTOL) * s for i, s in own]

    limit = least(row(END) / _FEWEST_FORCED_STEPS, left) if reads(slopes, t) else left
    limit = least(longest(list(constants)), left) if longest else limit
    task = (lambda point, now: rates(point, list(constants), now), y, t, row(NEXT_STEP), limit)
    if digits:
        tried: Any = try_taylor_step(*task, allowed, digits, {*logarithms, *populations})
        if tried is None:
            return None
    else:
        tried = of_order_5(*task, allowed, explicit, chooses_first=explicit)
    h, taken = tried.h, tried.step
    now = tried.if_accepted(if_less(h, left, t + h, row(END)), t)

    rarest: Value = math.inf
    if rare is not None:
        reported = rare(taken.end, list(constants), now)
        for amount, growth in zip(
            reported[: len(reported) // 2], reported[len(reported) // 2 :], strict=True
        ):
            rarest = if_less(0.0, growth, least(amount, rarest), rarest)
        coarse = if_less(10 * row(RTOL) * rarest, row(ATOL), rarest, math.inf)
        rarest = tried.if_accepted(coarse, math.inf)

    updates = _control(row, tried, now, explicit, typed)
    updates |= {
        TIME: now,
        STEP_START: t,
        PER_STEP: 1 / (tried.unit if digits else h),
        RAREST: rarest,
    }
    for i in range(size):
        interpolant = tried.terms[i] if digits else (y[i], *(d[i] for d in taken.dense))
        values = (tried.if_accepted(taken.end[i], y[i]), *interpolant)
        updates |= dict(enumerate(values, start=STATE + state_rows * i))
        if typed and i not in logarithms:
            scale = constants[i - size]
            largest = if_less(0.0, scale, scale, -most(abs(values[0]), -scale))
            updates[first + parameters - size + i] = largest
    attention = if_less(now, row(DUE), if_less(rarest, math.inf, 1.0, abs(updates[HALT])), 1.0)
    return Attempt(TapeProgram(tape, updates, attention, first + parameters), state_rows)


def _control(
    row: Callable[[int], Symbol], tried: StepAttempt, now: Any, explicit: bool, typed: bool
) -> dict[int, Any]:
    """Return the rows that steer the next attempt, and the reason to halt if there is one."""
    left = row(END) - row(TIME)
    following, attempts = tried.following(row(MOST_GROWTH), typed), row(ATTEMPTS_LEFT) - 1
    spent = if_less(0.0, attempts, 0.0, 1.0)
    # An attempt that aims at a threshold may be too short to move the time, and still arrive.
    stalled = if_less(tried.share, 1.0, spent, if_less(now, now + following, spent, 1.0))
    rows = {
        NEXT_STEP: following,
        MOST_GROWTH: tried.if_accepted(MOST_STEP_GROWTH, 1.0),
        ATTEMPTS_LEFT: attempts,
    }

    def if_stiff(strain: Any) -> Any:
        pays = if_less(_WORTH_A_RESTART * tried.h, left, STIFF, 0.0)
        return if_less(MOST_STRAIN, strain, pays, 0.0)

    if isinstance(tried, TaylorAttempt):
        rows[STRAIN], rows[REFUSALS] = tried.strain(row(STRAIN)), tried.refusals(row(REFUSALS))
        halt = if_less(MOST_STRAIN, rows[REFUSALS], UNSOLVED, if_stiff(rows[STRAIN]))
        rows[HALT] = if_less(0.0, stalled, UNSOLVED, halt)
    elif explicit:
        rows[STRAIN] = tried.strain(row(STRAIN))
        # The implicit method may also get through where this one stalls.
        rows[HALT] = if_less(0.0, stalled, STIFF, if_stiff(rows[STRAIN]))
    else:
        # A point's first implicit attempt does nothing but find the length of its first step.
        at_first = {NEXT_STEP: most(least(tried.first, left), 1e-300), HALT: 0.0}
        rows = {
            k: if_less(0.0, row(NEXT_STEP), value, at_first.get(k, row(k)))
            for k, value in (rows | {HALT: stalled * STALLED}).items()
        }
    return rows | {HALT: if_less(0.0, tried.unresolved, TOO_BRIEF, rows[HALT])}


def per_scale(scale: Any) -> Any:
    """Return one over the size of a state's scale, or 0 if it has none yet."""
    return if_less(FINEST_ATOL, abs(scale), 1 / abs(scale), 0.0)


def _takes_time(function: Function) -> bool:
    """Say whether the function has a required keyword-only argument `t`."""
    t = inspect.signature(function).parameters.get("t")
    return t is not None and t.kind is t.KEYWORD_ONLY and t.default is t.empty


def _shaped(items: Vector, shapes: Shapes) -> list[Any]:
    """Cut a flat list of symbols into arrays of these shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = np.split(np.array(items, dtype=object), ends)
    return [p.reshape(shape).view(Symbols)[()] for p, shape in zip(parts, shapes, strict=False)]
