"""Run a listing (see `listing.py`) without compiling it, one instruction at a time on all lanes.

Each kind of instruction is a small function in machine code, which is made once, of the very
operations that `machine_code.py` writes for a compiled program. So the two round alike, bit for
bit, and it does not matter to any result which of them runs.

An encoded instruction is the address of such a function, and the places of its result and its
operands, in bytes from the start of the block. The function takes the block and the instruction,
and returns the next instruction. Instructions of one kind mostly come in runs, which it does
without returning. A compiled piece of a program (`pieces.py`) is a function of the same form.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import NDArray

from . import modules
from .listing import Instruction, Listing
from .machine_code import LANES, Emitter

# The bytes in a row of the block.
ROW = 8 * LANES
# An encoded instruction. A constant's 64 bits take the last two places.
ENCODED = np.dtype([("address", np.int64), ("places", np.int32, 6)])
# The entries of the array `code` that a kernel passes on to the interpreter: the address of the
# first instruction, the runs that are left until an alarm, and the function to call then.
FIRST, RUNS_LEFT, ALARM = range(3)

_INT, _LONG, _BYTES = ir.IntType(32), ir.IntType(64), ir.IntType(8).as_pointer()
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_STEP = ir.FunctionType(_BYTES, [_BYTES, _BYTES])


def encoded(listing: Listing) -> tuple[NDArray[Any], int]:
    """Return a listing's encoded instructions, and the rows that they need with their constants."""
    constants: dict[str, int] = {}

    def row_of(constant: float) -> int:
        return constants.setdefault(constant.hex(), listing.rows + len(constants))

    segments = [encode(segment, row_of) for segment in listing.segments]
    filling = np.zeros(len(constants), ENCODED)
    filling["address"] = _address("constant", 0)
    filling["places"][:, 0] = ROW * np.array([*constants.values()])
    values = np.array([*map(float.fromhex, constants)])
    filling["places"][:, 4:] = values.view(np.int32).reshape(-1, 2)
    parts = [filling, *(segments[k] for k in listing.order), ending(listing)]
    return np.concatenate(parts), listing.rows + len(constants)


def encode(code: Sequence[Instruction], row_of: Callable[[float], int]) -> NDArray[Any]:
    """Encode instructions, with each constant in the row that `row_of` gives."""
    kinds = {instruction[0]: len(instruction) - 2 for instruction in code}
    addresses = {name: _address(name, operands) for name, operands in kinds.items()}
    places = [
        place if type(place) is int else row_of(place)
        for instruction in code
        for place in (*instruction, 0, 0, 0, 0)[1:6]
    ]
    result = np.zeros(len(code), ENCODED)
    result["address"] = [addresses[instruction[0]] for instruction in code]
    result["places"][:, :5] = ROW * np.array(places).reshape(-1, 5)
    return result


def ending(listing: Listing) -> NDArray[Any]:
    """Return the last instruction, which has no address, and gives the place of the flag."""
    result = np.zeros(1, ENCODED)
    result["places"][0, 0] = ROW * listing.flag
    return result


class _StepWriter:
    """Writes a function that takes the block and an instruction, and returns the next one."""

    def __init__(self, module: Any, name: str, kind: Any = _STEP) -> None:
        self.builder = modules.new_function(module, name, kind)
        self.block, self.instruction = self.builder.function.args
        emitter = Emitter(self.builder, None)
        # `do` writes one operation on vectors, and `constant` gives a number in every lane.
        self.do, self.constant = emitter.instruction, emitter.value

    def load(self, place: Any) -> Any:
        """Return the row of the block at this number of bytes."""
        return self.builder.load(self._pointer(self.block, place, _VECTOR), align=8)

    def store(self, value: Any, place: Any) -> None:
        self.builder.store(value, self._pointer(self.block, place, _VECTOR), align=8)

    def address_in(self, instruction: Any) -> Any:
        return self.field(instruction, 0, _LONG)

    def place_in(self, instruction: Any, number: int) -> Any:
        return self.builder.sext(self.field(instruction, 8 + 4 * number, _INT), _LONG)

    def field(self, instruction: Any, offset: int, kind: Any) -> Any:
        return self.builder.load(self._pointer(instruction, _LONG(offset), kind))

    def after(self, instruction: Any) -> Any:
        return self.builder.gep(instruction, [_LONG(ENCODED.itemsize)])

    def _pointer(self, base: Any, offset: Any, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(base, [offset]), kind.as_pointer())


@functools.cache
def address() -> int:
    """Return the address of the interpreter, which kernels call as they would a program."""
    return modules.addresses(__file__, "interpreter", _write_interpreter)[0]


def _write_interpreter(module: Any) -> None:
    """Write `int64 interpreter(block, code)`, which returns a bit for each flagged lane."""
    kind = ir.FunctionType(_LONG, [_BYTES, _LONG.as_pointer()])
    writer = _StepWriter(module, "interpreter", kind)
    builder = writer.builder
    first, left, alarm = (
        builder.gep(writer.instruction, [_LONG(k)]) for k in (FIRST, RUNS_LEFT, ALARM)
    )
    # Threads share the count. One may undo another's subtraction, which only delays the alarm.
    runs = builder.load_atomic(left, "monotonic", 8)
    with builder.if_then(builder.icmp_signed(">", runs, _LONG(0))):
        builder.store_atomic(builder.sub(runs, _LONG(1)), left, "monotonic", 8)
        with builder.if_then(builder.icmp_signed("==", runs, _LONG(1))):
            called = ir.FunctionType(ir.VoidType(), []).as_pointer()
            builder.call(builder.inttoptr(builder.load(alarm), called), [])
    start = builder.inttoptr(builder.load_atomic(first, "acquire", 8), _BYTES)

    def run(instruction: Any) -> Any:
        function = builder.inttoptr(writer.address_in(instruction), _STEP.as_pointer())
        return builder.call(function, [writer.block, instruction])

    last = _repeat(writer, start, run, "!=", _LONG(0))
    flagged = builder.fcmp_ordered(">", writer.load(writer.place_in(last, 0)), writer.constant(0.0))
    builder.ret(builder.zext(builder.bitcast(flagged, ir.IntType(LANES)), _LONG))


def _repeat(
    writer: _StepWriter, start: Any, run: Callable[[Any], Any], comparison: str, compared: Any
) -> Any:
    """Write a loop that runs instructions for as long as the next one's address compares so.

    It runs at least one, and the first that it leaves is returned.
    """
    builder, before = writer.builder, writer.builder.block
    loop, done = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    instruction = builder.phi(_BYTES)
    following = run(instruction)
    instruction.add_incoming(start, before)
    instruction.add_incoming(following, builder.block)
    goes_on = builder.icmp_signed(comparison, writer.address_in(following), compared)
    builder.cbranch(goes_on, loop, done)
    builder.position_at_end(done)
    return following


@functools.cache
def _address(name: str, operands: int) -> int:
    """Return the address of the function for one kind of instruction."""
    symbol = f"interpret_{name}"

    def write(module: Any) -> None:
        writer = _StepWriter(module, symbol)

        def run(instruction: Any) -> Any:
            result, *places = (writer.place_in(instruction, k) for k in range(1 + operands))
            if name == "factor":
                _write_factor(writer, result, *places)
            elif name == "substitute":
                _write_substitute(writer, result, *places)
            elif name == "constant":
                value = writer.field(instruction, ENCODED.itemsize - 8, ir.DoubleType())
                vector = ir.Constant(_VECTOR, ir.Undefined)
                for lane in range(LANES):
                    vector = writer.builder.insert_element(vector, value, _INT(lane))
                writer.store(vector, result)
            else:
                values = list(map(writer.load, places))
                writer.store(values[0] if name == "copy" else writer.do(name, *values), result)
            return writer.after(instruction)

        own = writer.address_in(writer.instruction)
        writer.builder.ret(_repeat(writer, writer.instruction, run, "==", own))

    return modules.addresses(__file__, symbol, write)[0]


# A matrix lies in the block column by column. In the functions below, everything is counted in
# bytes: `height` is a column's length, and `i`, `j` and `k` are multiples of `ROW`.


def _rows(writer: _StepWriter, start: Any, stop: Any) -> Any:
    """Write a loop over the multiples of `ROW` from `start` up to `stop`."""
    return cgutils.for_range_slice(writer.builder, start, stop, _LONG(ROW))


def _column(writer: _StepWriter, matrix: Any, height: Any, k: Any) -> Any:
    builder = writer.builder
    return builder.add(matrix, builder.mul(builder.udiv(k, _LONG(ROW)), height))


def _subtract(writer: _StepWriter, vector: Any, column: Any, k: Any, start: Any, stop: Any) -> None:
    """Take the column times the vector's entry `k` from the vector, between `start` and `stop`."""
    add = writer.builder.add
    factor = writer.load(add(vector, k))
    with _rows(writer, start, stop) as (i, _):
        entry, old = writer.load(add(column, i)), writer.load(add(vector, i))
        writer.store(writer.do("sub_mul", entry, factor, old), add(vector, i))


def _forward(writer: _StepWriter, vector: Any, matrix: Any, height: Any, columns: Any) -> None:
    """Substitute forward with the first `columns` of the lower triangle."""
    with _rows(writer, _LONG(0), columns) as (k, _):
        below = writer.builder.add(k, _LONG(ROW))
        _subtract(writer, vector, _column(writer, matrix, height, k), k, below, height)


def _write_factor(writer: _StepWriter, matrix: Any, height: Any) -> None:
    """Factor a matrix into L and U in place, with the pivots' reciprocals on the diagonal.

    One column is finished at a time, so that all that is written stays in the fastest cache.
    """
    add = writer.builder.add
    with _rows(writer, _LONG(0), height) as (j, _):
        column = _column(writer, matrix, height, j)
        _forward(writer, column, matrix, height, j)
        per_pivot = writer.do("div", writer.constant(1.0), writer.load(add(column, j)))
        writer.store(per_pivot, add(column, j))
        with _rows(writer, add(j, _LONG(ROW)), height) as (i, _):
            writer.store(writer.do("mul", writer.load(add(column, i)), per_pivot), add(column, i))


def _write_substitute(writer: _StepWriter, vector: Any, matrix: Any, height: Any) -> None:
    """Solve with a factored matrix, overwriting the right side."""
    builder = writer.builder
    _forward(writer, vector, matrix, height, height)
    with _rows(writer, _LONG(0), height) as (done, _):
        k = builder.sub(builder.sub(height, _LONG(ROW)), done)
        column, entry = _column(writer, matrix, height, k), builder.add(vector, k)
        per_pivot = writer.load(builder.add(column, k))
        writer.store(writer.do("mul", writer.load(entry), per_pivot), entry)
        _subtract(writer, vector, column, k, _LONG(0), k)
