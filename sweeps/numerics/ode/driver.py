"""Integrate trajectories: trace one attempt at a step, and repeat it until every point is done.

The attempt is compiled into a program that updates a block (see `../program.py`). The block has a
column, or lane, for each of eight points, and the rows that are named below. Each lane keeps its
own time and length of step, so the program does all the routine work: it takes the step, accepts or
refuses it, and chooses the next length.

The program flags a lane only when a time to record has passed, or something has gone wrong. The
kernel `integrate` deals with those lanes, and gives each lane that is done to the next point.
"""

import functools
import inspect
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiling import inline, kernel
from ..machine_code import LANES
from ..program import TapeProgram, run
from ..routine import new_block
from ..trace import Symbols, Tape, Value, if_less, least, most
from .problems import FINEST_ATOL, STALLED, STIFF, TOO_BRIEF, UNSOLVED, VANISHED
from .steps import MOST_STEP_GROWTH, MOST_STRAIN, Vector, reads, try_step
from .switched import try_switched_step
from .taylor import order_for, try_taylor_step

# The rows of the block.
(
    TIME,
    NEXT_STEP,  # the length to try next, or 0 before the first attempt
    MOST_GROWTH,  # the largest factor by which that length may grow
    ATTEMPTS_LEFT,
    END,  # the last time to record
    DUE,  # the next time to record
    RTOL,
    ATOL,
    STEP_START,  # the time at which the last attempt began
    PER_STEP,  # one over that attempt's length, or over the unit of time of its series
    HALT,  # 0 to go on, or else the point's problem
    STRAIN,  # the evidence of stiffness: see `steps.MOST_STRAIN`
    RAREST,  # the size of the smallest growing population that `atol` is too coarse for
    STATE,  # the first row of the states, each with its interpolant, and then of the parameters
) = range(14)
# Rows per state: its value, its value as the step began, and three terms of its interpolant. With
# Taylor's method there are more: its value, and then all the terms of its series.
STATE_ROWS = 5

# Rates that read the time get at least this many steps, as a long one could miss a short season.
_FEWEST_FORCED_STEPS = 256
# With fewer steps than this left, changing to the implicit method does not pay.
_WORTH_A_RESTART = 60

Shapes = tuple[tuple[int, ...], ...]
Function = Callable[..., Sequence[Any]]
# Rates as a function of the states, the parameters and the time, the first two as flat lists.
Flat = Callable[[Vector, Vector, Any], Vector]


class Attempt(NamedTuple):
    """The program of an attempt at a step, and the rows that each state has in its block."""

    program: TapeProgram
    state_rows: int


@functools.lru_cache(maxsize=64)
def attempt(
    rates: Function, rare: Function | None, states: Shapes, parameters: Shapes, digits: int = 0
) -> Attempt | None:
    """Trace an attempt for functions of arrays of these shapes, as `solve` takes them.

    It is implicit, or with `digits` by Taylor's method.
    """

    def flat(function: Function) -> Flat:
        def call(y: Vector, constants: Vector, t: Any) -> Vector:
            arguments = *_shaped(y, states), *_shaped(constants, parameters)
            results = function(*arguments, **({"t": t} if _takes_time(function) else {}))
            return [item for result in results for item in np.asarray(result, dtype=object).flat]

        return call

    size, count = (sum(map(math.prod, shapes)) for shapes in (states, parameters))
    return flat_attempt(flat(rates), flat(rare) if rare else None, size, count, digits=digits)


def flat_attempt(
    rates: Flat,
    rare: Flat | None,
    size: int,
    parameters: int,
    explicit: bool = False,
    logarithms: Collection[int] = (),
    longest: Callable[[Vector], Value] | None = None,
    typed: bool = False,
    populations: Collection[int] = (),
    digits: int = 0,
) -> Attempt | None:
    """Trace an attempt at a step, as a program that updates the rows of a block.

    Args:
        rates: the equations.
        rare: gives the populations' sizes, and then as many numbers that are positive where they
            grow. See `solve`.
        size: the number of states.
        parameters: the number of parameters.
        explicit: whether to use the explicit method, which halts where a point is stiff.
        logarithms: the states that are logarithms. Their absolute error is held to rtol.
        longest: gives a bound on the step's length from the parameters.
        typed: whether these are typed equations. Their switches are located, and `atol` is a share
            of each state's own scale. The last `size` parameters are then those scales: the size of
            the start, or for a state that starts at 0, its largest size so far with a minus sign.
        populations: the states that are populations, but no logarithms.
        digits: if above 0, use Taylor's method for this many digits. The result is None if it does
            not suit the equations.
    """
    tape = Tape()
    row = tape.input
    state_rows = order_for(digits) + 2 if digits else STATE_ROWS
    y = [row(STATE + state_rows * i) for i in range(size)]
    first = STATE + state_rows * size
    constants = [row(first + i) for i in range(parameters)]
    t, left = row(TIME), row(END) - row(TIME)
    if len(slopes := rates(list(y), list(constants), t)) != size:
        raise ValueError(f"the rates must match the states: {len(slopes)} values for {size}")

    floors = [row(ATOL)] * size
    method: Any = try_step
    if typed:
        floors = [row(ATOL) * abs(scale) + FINEST_ATOL for scale in constants[-size:]]
        usual = [abs(scale) + abs(value) for scale, value in zip(constants[-size:], y, strict=True)]
        per_unit = [1.0 if i in logarithms else per_scale(usual[i]) for i in range(size)]
        method = functools.partial(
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
        tried = method(*task, allowed, explicit)
    h, taken = tried.h, tried.step
    now = tried.if_accepted(if_less(h, left, t + h, row(END)), t)
    following, attempts = tried.following(row(MOST_GROWTH)), row(ATTEMPTS_LEFT) - 1
    stalled = if_less(now, now + following, if_less(0.0, attempts, 0.0, 1.0), 1.0)
    # An attempt that aims at a threshold may be too short to move the time, and still arrive.
    stalled = if_less(tried.share, 1.0, if_less(0.0, attempts, 0.0, 1.0), stalled)
    strain = tried.strain(row(STRAIN)) if explicit or digits else 0.0
    slow = if_less(MOST_STRAIN, strain, if_less(_WORTH_A_RESTART * h, left, 1.0, 0.0), 0.0)
    if digits:
        # Strain that comes from refused steps means that the series fail, and not stiffness.
        failing = if_less(MOST_STRAIN, strain, if_less(0.0, tried.strained, 0.0, 1.0), 0.0)
        failing = tried.if_accepted(
            0.0, if_less(tried.error, math.inf, failing, strain - MOST_STRAIN)
        )
        halt = if_less(0.0, most(failing, stalled), UNSOLVED, tried.if_accepted(slow * STIFF, 0.0))
    elif explicit:
        # The implicit method may also get through where this one stalls.
        halt = if_less(0.0, stalled + slow, STIFF, 0.0)
    else:
        halt = stalled * STALLED
    halt = if_less(0.0, tried.unresolved, TOO_BRIEF, halt)

    rarest: Value = math.inf
    if rare is not None:
        reported = rare(taken.end, list(constants), now)
        for amount, growth in zip(
            reported[: len(reported) // 2], reported[len(reported) // 2 :], strict=True
        ):
            rarest = if_less(0.0, growth, least(amount, rarest), rarest)
        coarse = if_less(10 * row(RTOL) * rarest, row(ATOL), rarest, math.inf)
        rarest = tried.if_accepted(coarse, math.inf)

    updates = {
        TIME: now,
        NEXT_STEP: following,
        MOST_GROWTH: tried.if_accepted(MOST_STEP_GROWTH, 1.0),
        ATTEMPTS_LEFT: attempts,
        STEP_START: t,
        PER_STEP: 1 / (tried.unit if digits else h),
        HALT: halt,
        STRAIN: strain,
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
    attention = if_less(now, row(DUE), if_less(rarest, math.inf, 1.0, abs(halt)), 1.0)
    return Attempt(TapeProgram(tape, updates, attention, first + parameters), state_rows)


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


Floats = NDArray[np.float64]


@kernel
def integrate(
    address: int,
    code: NDArray[np.int64],
    rows: int,
    state_rows: int,
    inputs: Floats,
    which: NDArray[np.int64],
    size: int,
    times: Floats,
    rtol: float,
    atol: float,
    max_steps: int,
    floor: float,
    kept: NDArray[np.int64],
    recorded: Floats,
    problem: NDArray[np.int8],
    reached: Floats,
) -> None:
    """Fill `recorded` (kept states, points, times, width) for the points in `which`.

    A row of `inputs` is a point's `size` initial values, then its parameters. `kept` has the
    position among the former at which each recorded array starts. A point that is too stiff leaves
    its states, time and `atol` in `reached`, and the next method goes on from there. With one
    method only, `reached` is empty.
    """
    block = new_block(rows)
    point, due, restarts = np.zeros((3, LANES), np.int64)
    for lane in range(LANES):
        block[END, lane], block[RTOL, lane] = times[-1], rtol

    # Lanes are bits. An idle lane goes on computing, and nothing is read from it.
    busy, starting, waiting = 0, 0, 0
    while True:
        for lane in range(LANES):
            if not busy >> lane & 1 and waiting < len(which):
                point[lane], restarts[lane], block[ATOL, lane] = which[waiting], 0, atol
                problem[which[waiting]] = 0
                waiting += 1
                busy |= 1 << lane
                starting |= 1 << lane
            if starting >> lane & 1:
                _load(block, lane, state_rows, inputs[point[lane]], size, max_steps)
                p, due[lane] = point[lane], 0
                # Go on from where the other method stopped, unless this is a restart: a finer
                # `atol` is needed from the very beginning.
                if len(reached) and reached[p, size] > 0 and not restarts[lane]:
                    for i in range(size):
                        block[STATE + state_rows * i, lane] = reached[p, i]
                    block[TIME, lane] = reached[p, size]
                    block[ATOL, lane] = reached[p, size + 1]
                    while times[due[lane]] <= reached[p, size]:
                        due[lane] += 1
                block[DUE, lane] = times[due[lane]]
        if not busy:
            return
        starting, before = 0, busy
        while busy == before and not starting:
            flagged = run(address, code, block) & busy
            for lane in range(LANES):
                if not flagged >> lane & 1:
                    continue
                p, rarest = point[lane], block[RAREST, lane]
                if block[HALT, lane] == TOO_BRIEF:
                    problem[p] = TOO_BRIEF
                elif rarest < np.inf:
                    # A population grows while too small for `atol`. Start again: first with a
                    # tolerance that suits its size, and then with the finest.
                    if block[ATOL, lane] > FINEST_ATOL:
                        finer = 0.0 if restarts[lane] else 1e-3 * rtol * rarest
                        block[ATOL, lane] = max(finer, FINEST_ATOL)
                        restarts[lane] += 1
                        starting |= 1 << lane
                        continue
                    problem[p] = VANISHED
                else:
                    first = last = due[lane]
                    while last < len(times) and times[last] <= block[TIME, lane]:
                        last += 1
                    _record(block, lane, state_rows, times, first, last, floor, kept, recorded, p)
                    if last < len(times):
                        due[lane], block[DUE, lane] = last, times[last]
                        if not block[HALT, lane]:
                            continue
                        problem[p] = block[HALT, lane]
                        if problem[p] == STIFF and len(reached):
                            for i in range(size):
                                reached[p, i] = block[STATE + state_rows * i, lane]
                            reached[p, size] = block[TIME, lane]
                            reached[p, size + 1] = block[ATOL, lane]
                busy &= ~(1 << lane)


@inline
def _load(
    block: Floats, lane: int, state_rows: int, inputs: Floats, size: int, max_steps: int
) -> None:
    """Put a point's inputs into a lane, at time 0."""
    block[TIME, lane] = block[NEXT_STEP, lane] = block[STRAIN, lane] = 0.0
    block[MOST_GROWTH, lane], block[ATTEMPTS_LEFT, lane] = 100.0, max_steps
    for i in range(size):
        block[STATE + state_rows * i, lane] = inputs[i]
    for i in range(size, len(inputs)):
        block[STATE + (state_rows - 1) * size + i, lane] = inputs[i]


@inline
def _record(
    block: Floats,
    lane: int,
    state_rows: int,
    times: Floats,
    first: int,
    last: int,
    floor: float,
    kept: NDArray[np.int64],
    recorded: Floats,
    p: int,
) -> None:
    """Interpolate the step just taken at the times from `first` up to `last`."""
    start, per_step = block[STEP_START, lane], block[PER_STEP, lane]
    for array in range(len(kept)):
        for i in range(recorded.shape[3]):
            r = STATE + state_rows * (kept[array] + i)
            if state_rows > STATE_ROWS:
                for k in range(np.uint64(first), np.uint64(last)):
                    done, value = (times[k] - start) * per_step, 0.0
                    for term in range(state_rows - 1):
                        value = value * done + block[np.uint64(r + state_rows - 1 - term), lane]
                    recorded[array, p, k, i] = max(value, floor)
                continue
            after, before = block[r, lane], block[r + 1, lane]
            d0, d1, d2 = block[r + 2, lane], block[r + 3, lane], block[r + 4, lane]
            for k in range(np.uint64(first), np.uint64(last)):  # Unsigned needs no wrap-around.
                done = (times[k] - start) * per_step
                bend = (1 - done) * (d0 + done * (d1 + done * d2))
                recorded[array, p, k, i] = max(before + done * (after - before + bend), floor)
