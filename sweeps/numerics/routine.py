"""Run a traced function of named arrays on a batch of points, repeating it if it asks.

This is the usual way to call compiled equations from NumPy code. `Routine` traces the function
once. A kernel then copies the points into the lanes of a block (see `program.py`), runs the
program, and copies the results out. A lane whose point has finished gets the next one at once, so a
slow point holds up no other.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .compiling import kernel
from .garbage import seldom_collected
from .interruption import slices
from .machine_code import LANES
from .program import TapeProgram, run
from .trace import Symbol, Tape, Value

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

# A body that repeats goes over to twice the lanes once it has run for this long, which is about
# what it takes to compile that program. Its results are the same to the last bit.
_SECONDS_BEFORE_WIDENING = 0.08
# Loading it from disk takes only this share of that.
_LOADING = 0.03
# It may run long, so the engine can stop it after so many points (see `interruption.py`).
_FIRST_SLICE = 256


class Routine:
    """A compiled function that is called with one row of numbers per point.

    Args:
        body: the function to trace. It takes a list of symbols for the constants and, by keyword, a
            list for each input. It returns lists by name: new values of inputs, and further
            results. If one is called `again`, the body is repeated on each point for as long as
            that is above 0.
        constants: the number of constants.
        inputs: the number of values in each input, by its name.
    """

    @seldom_collected()
    def __init__(
        self,
        body: Callable[..., Mapping[str, Sequence[Value]]],
        constants: int,
        inputs: Mapping[str, int],
    ) -> None:
        tape, rows = Tape(), itertools.count()
        symbols = {name: [tape.input(next(rows)) for _ in range(n)] for name, n in inputs.items()}
        results = dict(body([tape.input(next(rows)) for _ in range(constants)], **symbols))
        (again,) = results.pop("again", [0.0])
        widths = {**inputs, **{name: len(values) for name, values in results.items()}}
        firsts = list(itertools.accumulate(widths.values(), initial=0))
        self._width, input_width = firsts[-1], sum(inputs.values())
        # For each name, the number of values that come before its own, and the number of those.
        self._places = dict(zip(widths, zip(firsts, widths.values(), strict=False), strict=True))
        # In the block, the constants lie between the inputs and the further results.
        places = {
            first + k + constants * (first >= input_width): (first, width, k)
            for first, width in self._places.values()
            for k in range(width)
        }
        updates = {
            self._places[name][0] + k + constants * (name not in inputs): value
            for name, values in results.items()
            for k, value in enumerate(values)
        }
        self._program = TapeProgram(tape, updates, again, self._width + constants)
        self._repeats = isinstance(again, Symbol)
        self._may_widen, self._seconds = self._repeats and self._program.can_widen, 0.0

        # Only what the program reads is copied in, and only what it writes is copied out.
        read = [operation[1] for _, operation in self._program.steps if operation[0] == "input"]
        self._copies = (
            _listed([(row, *places[row]) for row in read if row in places], 4),
            _listed([(row, row - input_width) for row in read if row not in places], 2),
            _listed([(row, *places[row]) for row in updates], 4),
        )

    def __call__(self, constants: Floats, which: Integers, **inputs: ArrayLike) -> dict[str, Any]:
        """Return all inputs and results by name, as arrays of points × values.

        Point k has the constants in row `which[k]`. Inputs that are left out are 0.
        """
        count = len(which)
        # The arrays lie one after another, each in one piece, which is how NumPy is quickest.
        numbers = np.zeros(count * self._width)
        arrays = {
            name: numbers[count * first : count * (first + width)].reshape(count, width)
            for name, (first, width) in self._places.items()
        }
        for name, values in inputs.items():
            array = np.asarray(values)
            arrays[name][...] = array[:, None] if array.ndim == 1 else array
        if count:
            (address, code, rows), lanes = self._program.entry, LANES
            if count > LANES and self._has_earned_widening():
                address, lanes = self._program.wide_address, 2 * LANES
            # Beside the block there is room to align it, and for the point that each lane has.
            room = np.zeros((rows + 1) * lanes), np.empty(lanes, np.int64)
            which, began = np.ascontiguousarray(which), time.perf_counter()
            for part in slices(count, _FIRST_SLICE if self._repeats else count):
                points = part.start, part.stop
                _repeat(address, code, *room, numbers, constants, which, *points, *self._copies)
            self._seconds += time.perf_counter() - began
        return arrays

    def _has_earned_widening(self) -> bool:
        if not self._may_widen or self._seconds <= _LOADING * _SECONDS_BEFORE_WIDENING:
            return False
        return self._seconds > _SECONDS_BEFORE_WIDENING or self._program.is_kept_wide


def _listed(rows: Sequence[tuple[int, ...]], width: int) -> NDArray[np.uint64]:
    """Return a table of indices. They are unsigned, so that numba need not test their signs."""
    return np.array(rows, np.uint64).reshape(-1, width)


@kernel
def _repeat(
    address: int,
    code: Integers,
    memory: Floats,
    point_in: Integers,
    numbers: Floats,
    constants: Floats,
    which: Integers,
    first: int,
    stop: int,
    inputs: NDArray[np.uint64],
    constants_read: NDArray[np.uint64],
    results: NDArray[np.uint64],
) -> None:
    """Run a program on each point from `first` to `stop` until it clears its flag, in `numbers`.

    `inputs` and `results` list a row of the block, and then its place in `numbers`: the values of a
    point that come before its array, that array's width, and its column. `constants_read` lists a
    row of the block and a column of `constants`. `point_in` has an entry for each lane. A lane with
    no point left runs on unheeded.
    """
    block = memory[-np.int64(memory.ctypes.data // 8) % 8 :]  # No row may straddle a cache line.
    count, lanes = np.uint64(len(which)), np.uint64(len(point_in))
    # `busy` has a bit for each lane with a point, and `free` for each that is ready for the next.
    following, busy, free = first, 0, (1 << len(point_in)) - 1
    while True:
        for lane in range(len(point_in)):
            if not free >> lane & 1:
                continue
            at = np.uint64(lane)
            if busy >> lane & 1:
                point = np.uint64(point_in[lane])
                for k in range(len(results)):
                    place = results[k, 1] * count + results[k, 2] * point + results[k, 3]
                    numbers[place] = block[results[k, 0] * lanes + at]
                busy ^= 1 << lane
            if following < stop:
                point, own = np.uint64(following), np.uint64(which[following])
                for k in range(len(inputs)):
                    place = inputs[k, 1] * count + inputs[k, 2] * point + inputs[k, 3]
                    block[inputs[k, 0] * lanes + at] = numbers[place]
                # Neighbouring points often share their constants, which the lane then has already.
                if following - first < len(point_in) or which[following] != which[point_in[lane]]:
                    for k in range(len(constants_read)):
                        row, column = constants_read[k, 0], constants_read[k, 1]
                        block[row * lanes + at] = constants[own, column]
                point_in[lane] = following
                following += 1
                busy |= 1 << lane
        if not busy:
            return
        free = 0
        while not free:
            free = busy & ~run(address, code, block)
