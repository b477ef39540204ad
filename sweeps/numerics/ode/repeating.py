"""Repeat a compiled attempt at a step until every point has been through all its times.

The attempt, which `driver.py` traces, is a program that updates a block (see `../program.py`). The
block has a column, or lane, for each of eight points, and the rows that are named below. Each lane
keeps its own time and length of step, so the program does all the routine work: it takes the step,
accepts or refuses it, and chooses the next length.

The program flags a lane only when a time to record has passed, or something has gone wrong. The
kernel `integrate` deals with those lanes, and gives each lane that is done to the next point.
"""

import time
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic
from numpy.typing import NDArray

from ..compiling import inline, kernel
from ..elementary import Lanes
from ..interruption import slices
from ..loops.calling import borrowed
from ..machine_code import LANES
from ..program import TapeProgram, run
from .problems import FINEST_ATOL, STIFF, TOO_BRIEF, VANISHED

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
    REFUSALS,  # the like evidence that the series of Taylor's method fail
    RAREST,  # the size of the smallest growing population that `atol` is too coarse for
    STATE,  # the first row of the states, each with its interpolant, and then of the parameters
) = range(15)
# Rows per state: its value, its value as the step began, and three terms of its interpolant. With
# Taylor's method there are more: its value, and then all the terms of its series.
STATE_ROWS = 5

# Twice the lanes save a quarter of the time, and compile in a tenth of a second. So they pay for
# this many seconds of work, which is foreseen from this many points.
_WORTH_WIDENING, _TRIAL_POINTS = 0.4, 256

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


class Attempt:
    """The program of an attempt at a step, and the rows that each state has in its block."""

    def __init__(self, program: TapeProgram, state_rows: int) -> None:
        self.program, self.state_rows = program, state_rows
        # The points that this process has integrated with it, and the seconds that they took.
        self._points, self._seconds = 0, 0.0

    def run(self, which: Integers, inputs: Floats, times: Floats, *arguments: Any) -> None:
        """Call `integrate` for these points, with its further arguments.

        A short program is compiled again for twice the lanes once that is likely to pay, which the
        first few points tell. The results are the same bit for bit.
        """
        first, padded = len(which) if self._points else _TRIAL_POINTS, np.append(times, [0] * LANES)
        for some in (which[:first], which[first:]):
            for part in (some[rows] for rows in slices(len(some), first=_TRIAL_POINTS)):
                (address, code, rows), lanes = self.program.entry, LANES
                foreseen = self._seconds * (1 + len(which) / max(self._points, 1))
                if len(part) > LANES and foreseen > _WORTH_WIDENING and self.program.can_widen:
                    address, lanes = self.program.wide_address, 2 * LANES
                room = _new_block(rows, lanes), np.zeros((3, lanes), np.int64), np.zeros(LANES)
                due = padded[: len(times)]
                began = time.thread_time()
                integrate(address, code, *room, self.state_rows, part, inputs, due, *arguments)
                self._seconds += time.thread_time() - began
                self._points += len(part)


def _new_block(rows: int, lanes: int) -> Floats:
    """Return a block of zeros in which no row straddles a cache line."""
    memory = np.zeros(rows * lanes + 8)
    skip = -(memory.ctypes.data // 8) % 8
    return memory[skip : skip + rows * lanes].reshape(rows, lanes)


@kernel
def integrate(
    address: int,
    code: Integers,
    block: Floats,
    by_lane: Integers,
    sums: Floats,
    state_rows: int,
    which: Integers,
    inputs: Floats,
    times: Floats,
    size: int,
    rtol: float,
    atol: float,
    max_steps: int,
    floor: float,
    kept: Integers,
    recorded: Floats,
    problem: NDArray[np.int8],
    reached: Floats,
) -> None:
    """Fill `recorded` (kept states, points, times, width) for the points in `which`.

    A row of `inputs` is a point's `size` initial values, then its parameters. `kept` has the
    position among the former at which each recorded array starts. A point that is too stiff leaves
    its states, time and `atol` in `reached`, and the next method goes on from there. With one
    method only, `reached` is empty.

    `block`, `by_lane` and `sums` are room to work in. `_record_series` reads whole vectors of
    `times`, so the memory after the last must be that of a longer array.
    """
    block, by_lane, sums, inputs, times, kept, recorded = borrowed(
        (block, by_lane, sums, inputs, times, kept, recorded)
    )
    # For each lane: its point, the number of its next time to record, and its restarts so far.
    point, due, restarts, lanes = by_lane[0], by_lane[1], by_lane[2], block.shape[1]
    for lane in range(lanes):
        block[END, lane], block[RTOL, lane] = times[-1], rtol

    # Lanes are bits. An idle lane goes on computing, and nothing is read from it.
    busy, starting, waiting = 0, 0, 0
    while True:
        for lane in range(lanes):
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
            while flagged:
                lane = trailing_zeros(flagged)
                flagged &= flagged - 1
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
                    if state_rows == STATE_ROWS:
                        _record(block, lane, times, first, last, floor, kept, recorded, p)
                    else:
                        _record_series(
                            block,
                            lane,
                            state_rows,
                            times,
                            first,
                            last,
                            floor,
                            kept,
                            recorded,
                            p,
                            sums,
                        )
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
    block[TIME, lane] = block[NEXT_STEP, lane] = block[STRAIN, lane] = block[REFUSALS, lane] = 0.0
    block[MOST_GROWTH, lane], block[ATTEMPTS_LEFT, lane] = 100.0, max_steps
    for i in range(size):
        block[STATE + state_rows * i, lane] = inputs[i]
    for i in range(size, len(inputs)):
        block[STATE + (state_rows - 1) * size + i, lane] = inputs[i]


@inline
def _record(
    block: Floats,
    lane: int,
    times: Floats,
    first: int,
    last: int,
    floor: float,
    kept: Integers,
    recorded: Floats,
    p: int,
) -> None:
    """Interpolate the step just taken at the times from `first` up to `last`."""
    start, per_step = block[STEP_START, lane], block[PER_STEP, lane]
    for array in range(len(kept)):
        for i in range(recorded.shape[3]):
            r = STATE + STATE_ROWS * (kept[array] + i)
            after, before = block[r, lane], block[r + 1, lane]
            d0, d1, d2 = block[r + 2, lane], block[r + 3, lane], block[r + 4, lane]
            for k in range(np.uint64(first), np.uint64(last)):  # Unsigned needs no wrap-around.
                done = (times[k] - start) * per_step
                bend = (1 - done) * (d0 + done * (d1 + done * d2))
                recorded[array, p, k, i] = max(before + done * (after - before + bend), floor)


@inline
def _record_series(
    block: Floats,
    lane: int,
    state_rows: int,
    times: Floats,
    first: int,
    last: int,
    floor: float,
    kept: Integers,
    recorded: Floats,
    p: int,
    sums: Floats,
) -> None:
    """Do as `_record` does for a step of Taylor's method, at `LANES` times at once."""
    start, per_unit = block[STEP_START, lane], block[PER_STEP, lane]
    for k in range(first, last, LANES):
        for array in range(len(kept)):
            for i in range(recorded.shape[3]):
                highest = STATE + state_rows * (kept[array] + i + 1) - 1
                _sum_series(
                    (block, times, sums), (highest, lane, state_rows - 1, k), start, per_unit
                )
                for j in range(np.uint64(min(LANES, last - k))):
                    recorded[array, p, np.uint64(k) + j, i] = max(sums[j], floor)


def _write_sums(_: Any, arrays: Any, places: Any, start: Any, per_unit: Any) -> Any:
    """Put a state's values at `LANES` times, from times[k] on, into `sums`.

    `arrays` are the block, the times and the sums. `places` are the row of the highest term, the
    lane, the number of terms, and k. This is a numba intrinsic, since numba would not use vector
    instructions for so short a loop.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        given = zip(arrays, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        block, times, sums = (context.make_array(kind)(context, builder, a) for kind, a in given)
        highest, lane, count, k = cgutils.unpack_tuple(builder, arguments[1])
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def spread(value: Any) -> Lanes:
            one = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
            everywhere = ir.VectorType(ir.IntType(32), LANES)(None)
            return Lanes(builder, builder.shuffle_vector(one, one, everywhere))

        due = builder.bitcast(builder.gep(times.data, [k]), vector.as_pointer())
        elapsed = Lanes(builder, builder.load(due, align=8)) - spread(arguments[2])
        x, total = elapsed * spread(arguments[3]), cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, count) as loop:
            place = [builder.sub(highest, loop.index), lane]
            term = builder.load(cgutils.get_item_pointer(context, builder, arrays[0], block, place))
            so_far = Lanes(builder, builder.load(total))
            builder.store(x.call("fmuladd", so_far, spread(term)).value, total)
        builder.store(builder.load(total), builder.bitcast(sums.data, vector.as_pointer()), align=8)

    return types.void(arrays, places, start, per_unit), generate


_sum_series = intrinsic(_write_sums)
