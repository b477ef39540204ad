"""What the kernels for cohorts are built with, and how a compiled program runs over a chain.

A *chain* holds one species' cohorts, from the largest to the newest: it has a row for each value
and a column for each cohort. A program works on a block of eight lanes. So the cohorts are copied
into the block eight at a time, row by row, and the results are copied back into the same rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

from ..compiling import kernel
from ..program import run

F = TypeVar("F", bound=Callable[..., Any])
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

LANES = 8
# The first rows of a chain. ABOVE and BELOW are the trees that a cohort stands for in the band
# above it and in the band below, and TREES is their sum. The rows named FIRST hold the values at
# the start of a step. Only the rows from SIZE to the last side last from one step to the next.
FIRST_SIZE, FIRST_ABOVE, FIRST_BELOW, FIRST_GROWTH, FIRST_DEATH, GROWTH, DEATH, TREES = range(8)
# A cohort's weight in its species, by number and size, a row of ones, and room to work.
WEIGHT, ONES, SPARE = range(8, 11)
# These are the same for all cohorts, and are kept in the block alone.
STEP_ROW, AGE_ROW, TIME_ROW = range(11, 14)
# From FIRST_SIDE on, a row for each switch in growth or death says which side a cohort is on.
SIZE, ABOVE, BELOW, BORN, FIRST_SIDE = range(14, 19)

_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}


def part(function: F) -> F:
    """Compile a function for kernels to call. It cannot make an array.

    numba counts references whenever an array is handed on, which would cost more than the
    arithmetic. These functions do not.
    """
    return cast(F, register_jitable(forceinline=False, **_OPTIONS)(function))


def outer_part(function: F) -> F:
    """Compile a kernel for Python to call. Like a `part`, it counts no references."""
    compiled = kernel(function)
    getattr(compiled, "targetoptions", {}).update(_nrt=False)
    return compiled


def short_part(function: F) -> F:
    """Compile a `part` into each of its callers."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def _copy_lanes(typing_context: Any, target: Any, to: Any, source: Any, start: Any) -> Any:
    """Copy eight numbers between flat places of two arrays, in one vector instruction.

    This is a numba intrinsic: kernels call it as `copy_lanes(target, to, source, start)`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def lanes(kind: Any, array: Any, place: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            vector = ir.VectorType(ir.DoubleType(), LANES)
            return builder.bitcast(cgutils.gep(builder, data, place), vector.as_pointer())

        values = builder.load(lanes(source, *arguments[2:]), align=8)
        builder.store(values, lanes(target, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.none(target, types.int64, source, types.int64), generate


copy_lanes = intrinsic(_copy_lanes)


def _keep_apart(typing_context: Any, is_rare: Any) -> Any:
    """Tell LLVM not to copy this function into its callers, and to keep it small if it is rare.

    This is a numba intrinsic: a `part` begins with `keep_apart(is_rare)`. Both requests shorten the
    first compilation by seconds.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        if is_rare.literal_value:
            builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(is_rare), generate


keep_apart = intrinsic(prefer_literal=True)(_keep_apart)


@part
def run_over(program: Integers, block: Floats, chain: Floats, start: int, stop: int) -> None:
    """Run a program for the cohorts from `start`, which is a multiple of 8, up to `stop`.

    `program` has its address, the places at which its two lists end, the rows that it reads, and
    the rows that it writes. The block is left with the values of the last eight cohorts.
    """
    keep_apart(True)
    address, room = program[0], chain.shape[1]
    reads, writes = program[3 : program[1]], program[program[1] : program[2]]
    while start < stop:
        for n in range(len(reads)):
            copy_lanes(block, reads[n] * LANES, chain, reads[n] * room + start)
        run(address, program, block)
        for n in range(len(writes)):
            copy_lanes(chain, writes[n] * room + start, block, writes[n] * LANES)
        start += LANES


@short_part
def fill(block: Floats, row: int, value: float) -> None:
    """Give a row of a block one value in every lane."""
    for lane in range(LANES):
        block[row, lane] = value


@part
def dot(first: Floats, second: Floats, length: int) -> float:
    """Return the sum of so many products, in four parts that need not wait for each other."""
    keep_apart(False)
    a = b = c = d = 0.0
    for quarter in range(length >> 2):
        k = 4 * quarter
        a, b = a + first[k] * second[k], b + first[k + 1] * second[k + 1]
        c, d = c + first[k + 2] * second[k + 2], d + first[k + 3] * second[k + 3]
    for k in range(length & ~3, length):
        a += first[k] * second[k]
    return (a + b) + (c + d)
