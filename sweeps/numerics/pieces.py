"""Start a long program at once in the interpreter, and compile it if it comes to be run often.

LLVM takes as long over one operation as the interpreter takes to do it some 25,000 times. A study
of a few points, and most programs of any study, never get that far. So the interpreter counts a
program's runs, and has it compiled after `RUNS_INTERPRETED` of them, in the middle of a kernel's
work. A program that an earlier run has compiled is loaded from the start. Both ways give the same
bits (see `interpreter.py`), so no result depends on when they change places.

LLVM's time grows faster than the length of a function. The listing is therefore cut into *pieces*
of bounded length, each of which becomes a function, and passes values on through the block's rows.
To the interpreter, a piece is one more kind of instruction.
"""

from __future__ import annotations

import _thread
import ctypes
import hashlib
import marshal
import struct
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import NDArray

from . import interpreter, modules
from .interpreter import ALARM, ENCODED, FIRST, RUNS_LEFT
from .listing import ON_MATRICES, Instruction, Listing
from .machine_code import LANES, Emitter

# By then, interpreting has cost about a fifth of what compiling will. Waiting longer would save
# little in a first run, and would leave more studies to be interpreted in every later one.
RUNS_INTERPRETED = 5000
# The instructions in a piece. LLVM takes longer over each in longer pieces, which run no faster.
_PIECE = 250
# Compiling more instructions than this would take minutes, and gigabytes of memory.
_MOST_COMPILED = 1_000_000

_ROW = f"<{LANES} x double>"
# The commonest operations in LLVM's own language, as `machine_code.py` writes them. Text is far
# quicker to make than llvmlite's objects. Any other operation is a call to a function.
_FUSED = f"{{r}} = call {_ROW} @llvm.fmuladd.v{LANES}f64({_ROW} %s, {_ROW} {{1}}, {_ROW} %s)"
_IN_TEXT = {
    **{name: f"{{r}} = f{name} {_ROW} {{0}}, {{1}}" for name in ("add", "sub", "mul", "div")},
    "neg": f"{{r}} = fneg {_ROW} {{0}}",
    "fabs": f"{{r}} = call {_ROW} @llvm.fabs.v{LANES}f64({_ROW} {{0}})",
    "mul_add": _FUSED % ("{0}", "{2}"),
    "sub_mul": f"{{r}}n = fneg {_ROW} {{0}}\n" + _FUSED % ("{r}n", "{2}"),
    "mul_sub": f"{{r}}n = fneg {_ROW} {{2}}\n" + _FUSED % ("{0}", "{r}n"),
    "if_less": f"{{r}}c = fcmp olt {_ROW} {{0}}, {{1}}\n"
    f"{{r}} = select <{LANES} x i1> {{r}}c, {_ROW} {{2}}, {_ROW} {{3}}",
}

# As with machine code, what a kernel may be running is kept until the process ends.
_loaded: dict[str, LongProgram] = {}


def load(listing: Listing) -> LongProgram:
    """Return a listing's program, ready to run. The caller holds numba's compiler lock."""
    # This version of marshal writes equal values alike, whether or not they are one object.
    name = f"pieces_{hashlib.sha256(marshal.dumps(tuple(listing), 2)).hexdigest()[:32]}"
    if name not in _loaded:
        _loaded[name] = LongProgram(name, listing)
    return _loaded[name]


class LongProgram:
    """A listing that is interpreted at first, and compiled later.

    Attributes:
        code: the array that a kernel passes on to the interpreter.
        rows: the number of rows that the block must have.
    """

    def __init__(self, name: str, listing: Listing) -> None:
        self._name, self._listing = name, listing
        self.code = np.zeros(3, np.int64)
        # The encoded instructions: those that are interpreted, and then those of the pieces.
        self._versions: list[NDArray[Any]] = []
        self._alarm = ctypes.CFUNCTYPE(None)(self._on_alarm)
        self._compiling = threading.Lock()
        if (file := modules.file_of(__file__, name)) and file.exists():
            self.rows = listing.rows
            self._compile()
            return
        instructions, self.rows = interpreter.encoded(listing)
        self._use(instructions)
        if sum(map(len, listing.segments)) <= _MOST_COMPILED:
            self.code[ALARM] = ctypes.cast(self._alarm, ctypes.c_void_p).value or 0
            self.code[RUNS_LEFT] = RUNS_INTERPRETED

    def _use(self, instructions: NDArray[Any]) -> None:
        self._versions.append(instructions)
        self.code[FIRST] = instructions.ctypes.data

    def _on_alarm(self) -> None:
        """Compile the program, from within a kernel. Other threads go on interpreting it."""
        try:
            # The first thread takes this lock, and never releases it.
            if self._compiling.acquire(blocking=False):
                self._compile()
        except KeyboardInterrupt:
            # No exception can pass through the kernel, so it is raised again for its caller.
            threading.Timer(0.1, _thread.interrupt_main).start()

    def _compile(self) -> None:
        """Compile the pieces or load them from disk, and let the interpreter call them."""
        listing = self._listing
        pieces: list[Sequence[Instruction]] = []
        numbers = []
        for segment in listing.segments:
            first = len(pieces)
            pieces += _cut(segment)
            numbers.append(range(first, len(pieces)))
        order = [k for segment in listing.order for k in numbers[segment]]
        compiled = [k for k, piece in enumerate(pieces) if piece[0][0] not in ON_MATRICES]
        names = [f"{self._name}_{k}" for k in compiled]

        def write(module: Any) -> str:
            stored = _passed_on(pieces, order, listing.lasting)
            forms = _forms(module, {own[0]: len(own) - 2 for k in compiled for own in pieces[k]})
            named = zip(names, compiled, strict=True)
            return "\n".join(_text(name, pieces[k], stored[k], forms) for name, k in named)

        instructions = np.zeros(len(pieces), ENCODED)
        instructions["address"][compiled] = modules.addresses(__file__, self._name, write, names)
        for k in sorted({*range(len(pieces))} - {*compiled}):
            instructions[k] = interpreter.encode(pieces[k], int)[0]
        self._use(np.concatenate([instructions[order], interpreter.ending(listing)]))


def _cut(segment: list[Instruction]) -> Iterator[Sequence[Instruction]]:
    """Cut a segment into pieces. An instruction that loops over a matrix stands alone."""
    first, length = 0, 0
    for k, instruction in enumerate(segment):
        is_alone = instruction[0] in ON_MATRICES
        if k > first and (is_alone or length >= _PIECE):
            yield segment[first:k]
            first, length = k, 0
        length += _PIECE if is_alone else 1
    if segment:
        yield segment[first:]


def _passed_on(
    pieces: Sequence[Sequence[Instruction]], order: Sequence[int], lasting: int
) -> list[set[int]]:
    """Return the rows that each piece must store, because something later reads them."""
    stored: list[set[int]] = [set() for _ in pieces]
    wanted: set[int] = set()
    for k in reversed(order):
        if pieces[k][0][0] in ON_MATRICES:
            continue
        stored[k].update(row for _, row, *_ in pieces[k] if row < lasting or row in wanted)
        for _, row, *operands in reversed(pieces[k]):
            wanted.discard(row)
            wanted.update(operand for operand in operands if type(operand) is int)
    return stored


def _forms(module: Any, operands: Mapping[str, int]) -> dict[str, str]:
    """Return the text of operations with so many operands, and add what it calls to the module."""
    row = ir.VectorType(ir.DoubleType(), LANES)
    for name, count in (("fmuladd", 3), ("fabs", 1)):
        kind = ir.FunctionType(row, [row] * count)
        cgutils.get_or_insert_function(module, kind, f"llvm.{name}.v{LANES}f64")
    forms = dict(_IN_TEXT)
    for name in sorted(operands.keys() - {"copy", *_IN_TEXT}):
        kind = ir.FunctionType(row, [row] * operands[name])
        builder = modules.new_function(module, f"do_{name}", kind)
        builder.function.linkage = "internal"
        builder.ret(Emitter(builder, None).instruction(name, *builder.function.args))
        arguments = ", ".join(f"{_ROW} {{{k}}}" for k in range(operands[name]))
        forms[name] = f"{{r}} = call {_ROW} @do_{name}({arguments})"
    return forms


def _text(
    name: str, piece: Sequence[Instruction], stored: set[int], forms: Mapping[str, str]
) -> str:
    """Return a piece's function. It loads a row when it first needs it, and stores it at once."""
    # Rows that do not fit the registers go on the stack, where none may straddle a cache line.
    lines = [f"define i8* @{name}({_ROW}* %block, i8* %instruction) nounwind alignstack(64) {{"]
    values: dict[int, str] = {}
    last_writes = {instruction[1]: k for k, instruction in enumerate(piece)}

    def place_of(row: int) -> str:
        pointer = f"%p{len(lines)}"
        lines.append(f"{pointer} = getelementptr {_ROW}, {_ROW}* %block, i64 {row}")
        return f"{_ROW}* {pointer}, align 8"

    def value_of(operand: int | float) -> str:
        if not isinstance(operand, int):
            bits = struct.pack(">d", operand).hex()
            return "<" + ", ".join([f"double 0x{bits}"] * LANES) + ">"
        if operand not in values:
            values[operand] = f"%row{operand}"
            lines.append(f"%row{operand} = load {_ROW}, {place_of(operand)}")
        return values[operand]

    for k, (operation, row, *operands) in enumerate(piece):
        given = list(map(value_of, operands))
        values[row] = given[0] if operation == "copy" else f"%v{k}"
        if operation != "copy":
            lines.append(forms[operation].format(*given, r=values[row]))
        if row in stored and last_writes[row] == k:
            lines.append(f"store {_ROW} {values[row]}, {place_of(row)}")
    following = f"%next = getelementptr i8, i8* %instruction, i64 {ENCODED.itemsize}"
    return "\n".join([*lines, following, "ret i8* %next", "}"])
