"""Turn a tape into a program that a numba kernel can run.

A program works on a *block*: an array with a row for each value and a column for each of eight
points. A column is called a *lane*. One run reads the tape's inputs from their rows, does each
operation on all lanes at once, and writes the results back into rows.

Lanes never mix, and there is no scalar remainder loop, so a point's result cannot depend on its
lane or on its neighbours.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic
from numpy.typing import NDArray

from . import machine_code
from .garbage import seldom_collected
from .listing import NEED_A_LISTING, listing_of
from .trace import Operation, Tape, Value, needed, reference

# A program of up to so many operations and results is compiled at once, as one function, in a
# fraction of a second. A longer one starts in the interpreter: see `pieces.py`.
LONGEST_WHOLE = 2500
# The most operations that may be asked for as one function, by `address`. LLVM takes some seconds
# over this many, and its time grows faster than their number.
MOST_COMPILED = 40_000
# In a step of a small model, each operation waits for the one before it, and twice the lanes take
# hardly longer. A program of more operations than this has enough to do, and too few registers.
_LONGEST_WIDE = 800


class Entry(NamedTuple):
    """What a kernel needs in order to `run` a program.

    Attributes:
        address: the address of the machine code, or of the interpreter.
        code: tells the interpreter where its instructions are. Machine code ignores it.
        rows: the number of rows that the block must have.
    """

    address: int
    code: NDArray[np.int64]
    rows: int


class TapeProgram:
    """The operations of a tape that some results need, ready to compile.

    Args:
        tape: the operations. The number of an input is its row in the block.
        updates: by row, the value that each run writes there.
        flag: a value that is above 0 in the lanes that need the caller's attention.
        rows: the number of rows in the block.
    """

    @seldom_collected()
    def __init__(self, tape: Tape, updates: Mapping[int, Value], flag: Value, rows: int) -> None:
        self.updates = {row: reference(value) for row, value in updates.items()}
        self.flag, self.rows = reference(flag), rows
        fused = [_fused(operation, tape.operations) for operation in tape.operations]
        self.steps = [(i, fused[i]) for i in needed(fused, [*self.updates.values(), self.flag])]

    @functools.cached_property
    @seldom_collected()
    def address(self) -> int:
        """The address of the program as one compiled function, which needs no further rows."""
        with global_compiler_lock:
            return machine_code.load(self.steps, self.updates, self.flag)

    @property
    def can_widen(self) -> bool:
        """Whether `wide_address` may be used, and is likely to be the faster for each point."""
        return (
            len(self.steps) <= _LONGEST_WIDE
            and machine_code.has_wide_registers()
            and NEED_A_LISTING.isdisjoint(operation[0] for _, operation in self.steps)
        )

    @functools.cached_property
    def is_kept_wide(self) -> bool:
        """Whether `wide_address` was compiled by an earlier run."""
        return machine_code.is_kept(self.steps, self.updates, self.flag, 2 * machine_code.LANES)

    @functools.cached_property
    def wide_address(self) -> int:
        """The same as `address`, for a block with twice the lanes."""
        with global_compiler_lock:
            return machine_code.load(self.steps, self.updates, self.flag, 2 * machine_code.LANES)

    @functools.cached_property
    @seldom_collected()
    def entry(self) -> Entry:
        """The program, ready to run. It is compiled, or loaded from disk, on first use."""
        if len(self.steps) + len(self.updates) <= LONGEST_WHOLE and NEED_A_LISTING.isdisjoint(
            operation[0] for _, operation in self.steps
        ):
            return Entry(self.address, np.zeros(1, np.int64), self.rows)
        from . import interpreter, pieces

        listing = listing_of(self.steps, self.updates, self.flag, self.rows)
        with global_compiler_lock:
            program = pieces.load(listing)
            return Entry(interpreter.address(), program.code, program.rows)


def _fused(operation: Operation, tape: Sequence[Operation]) -> Operation:
    """Return a sum or difference with a product as one fused multiply-add, and others as they are.

    Fusing changes the rounding. It is decided here, and not by an optimiser, so that compiled and
    interpreted programs round alike.
    """
    name, *sources = operation
    if name not in ("add", "sub"):
        return operation
    # An operand is the number of an earlier operation, or a float constant. If both operands are
    # products, the second is fused. mul_sub is a·b − c, and sub_mul is c − a·b.
    for side in (1, 0):
        if type(sources[side]) is int and tape[sources[side]][0] == "mul":
            kind = "mul_add" if name == "add" else "sub_mul" if side else "mul_sub"
            return (kind, *tape[sources[side]][1:], sources[1 - side])
    return operation


def _run(typing_context: Any, address: Any, code: Any, block: Any) -> Any:
    """Run a program once on a block (rows × LANES), and return a bit for each flagged lane.

    This is a numba intrinsic: kernels call it as `run(address, code, block)`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in ((block, arguments[2]), (code, arguments[1]))
        ]
        kind = ir.FunctionType(ir.IntType(64), [pointer.type for pointer in pointers])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)

    return types.int64(address, code, block), generate


run = intrinsic(_run)
