"""Compile a program with LLVM: each operation becomes one instruction on a vector of points.

`program.py` explains blocks and lanes, and is the only caller of `load`. Object code is kept on
disk under a hash of the program and the processor. `interpreter.py` and `pieces.py`, which run long
programs, write their operations with the emitter here, so all three round alike. Logarithms and
their like are no single instructions, and come from `elementary.py`.
"""

from __future__ import annotations

import collections
import functools
import hashlib
import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features

from . import elementary
from .cache import kept_bytes
from .compiling import cache_folder
from .elementary import LN2, ROUNDER, Lanes
from .trace import EXP_BOUND, Operation

# The points that advance together. Eight doubles fill a cache line, or one AVX-512 register.
LANES = 8
# SplitMix64 (Steele, Lea and Flood 2014): the increment, then each round's shift and factor.
MIX = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))

# A program's operations, each with its position on the tape.
Steps = Sequence[tuple[int, Operation]]

_DOUBLE, _LONG = ir.DoubleType(), ir.IntType(64)
# The functions that LLVM has vector instructions for.
_INTRINSIC = ("fabs", "sqrt", "floor", "ceil", "rint")


def load(steps: Steps, updates: Mapping[int, Any], flag: int | float, lanes: int = LANES) -> int:
    """Compile or load a program, and return its address, which is valid until the process ends.

    With twice the usual `lanes`, the processor works on one half while the other waits for results.
    A short program is then faster, and gives the same bits, but takes twice as long to compile.
    """
    (machine, engine, _), name = toolchain(), _name(steps, updates, flag, lanes)
    if not engine.get_function_address(name):
        folder = cache_folder(__file__)
        code = kept_bytes(
            folder and folder / name,
            lambda: machine.emit_object(module_of(name, steps, updates, flag, lanes)),
        )
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
    return int(engine.get_function_address(name))


def is_kept(steps: Steps, updates: Mapping[int, Any], flag: int | float, lanes: int) -> bool:
    """Say whether `load` would find the program on disk."""
    folder = cache_folder(__file__)
    return folder is not None and os.path.exists(folder / _name(steps, updates, flag, lanes))


def _name(steps: Steps, updates: Mapping[int, Any], flag: int | float, lanes: int) -> str:
    digest = hashlib.sha256(repr((steps, updates, flag, lanes, toolchain()[2])).encode())
    return f"program_{digest.hexdigest()[:32]}"


def has_wide_registers() -> bool:
    """Say whether one register holds all the lanes. If not, the processor is kept busy already."""
    return "+avx512f" in toolchain()[2]


@functools.cache
def toolchain() -> tuple[Any, Any, str]:
    """Return LLVM's target machine, its execution engine, and the name of the processor.

    The processor is the one that numba compiles for, so numba's settings can narrow it.
    """
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    cpu = llvm.get_host_cpu_name() if cpu is None else cpu
    features = get_host_cpu_features() if features is None else features
    target = llvm.Target.from_triple(llvm.get_process_triple())
    # An engine owns its machine, so compiling needs a second.
    own, machine = (target.create_target_machine(cpu, features, opt=2, jit=True) for _ in range(2))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), own)
    return machine, engine, f"{target.triple} {cpu} {features}"


@functools.cache
def _has_fused_products() -> bool:
    """Say whether the processor rounds a·b + c only once, on which `elementary.py` relies."""
    target = toolchain()[2]
    return target.startswith(("aarch64", "arm64")) or "+fma" in re.split("[ ,]", target)


def module_of(
    name: str, steps: Steps, updates: Mapping[int, Any], flag: int | float, lanes: int = LANES
) -> Any:
    """Return an LLVM module with the function `int64 name(double *block, int64 *unused)`."""
    module = ir.Module(name)
    module.triple = llvm.get_process_triple()
    kind = ir.FunctionType(_LONG, [_DOUBLE.as_pointer(), _LONG.as_pointer()])
    function = ir.Function(module, kind, name)
    function.attributes.add("nounwind")
    # Values that do not fit the registers go on the stack, where none may straddle a cache line.
    function.attributes.alignstack = 8 * LANES
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(Emitter(builder, function.args[0], lanes).emit(steps, updates, flag))
    return llvm.parse_assembly(str(module))


class Emitter:
    """Writes a program's LLVM instructions. `data` points to the block."""

    def __init__(self, builder: Any, data: Any, lanes: int = LANES) -> None:
        self.builder, self.data, self.lanes = builder, data, lanes
        self.vector, self.integers = (ir.VectorType(kind, lanes) for kind in (_DOUBLE, _LONG))
        # The inputs that are not loaded yet: the row of each, by its position on the tape.
        self._unread: dict[int, int] = {}
        self._constants: dict[str, Any] = {}
        self.values: dict[int, Any] = {}

    def emit(self, steps: Steps, updates: Mapping[int, Any], flag: int | float) -> Any:
        """Write the whole program, and return the value that has a bit for each flagged lane.

        To spare registers, an input is loaded when it is first needed, and a result is stored as
        soon as it is known, unless its row has yet to be read.
        """
        self._unread = {position: op[1] for position, op in steps if op[0] == "input"}
        input_in = {row: position for position, row in self._unread.items()}
        rows_of = collections.defaultdict(list)
        for row, source in updates.items():
            rows_of[repr(source)].append(row)
        left = dict(updates)
        for position, (name, *sources) in steps:
            if name != "input":
                self.values[position] = self.instruction(name, *map(self.value, sources))
                for row in rows_of.get(repr(position), ()):
                    if input_in.get(row) not in self._unread:
                        self.builder.store(self.value(left.pop(row)), self._address(row), align=8)
        flagged = self.builder.fcmp_ordered(">", self.value(flag), self.value(0.0))
        for row, value in [(row, self.value(source)) for row, source in left.items()]:
            self.builder.store(value, self._address(row), align=8)
        return self.builder.zext(self.builder.bitcast(flagged, ir.IntType(self.lanes)), _LONG)

    def instruction(self, name: str, *operands: Any) -> Any:
        builder = self.builder
        match name, operands:
            case "add" | "sub" | "mul" | "div" | "neg", _:
                return getattr(builder, "f" + name)(*operands)
            case "if_less", (left, right, then, otherwise):
                return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)
            case "mul_add", _:
                return self._intrinsic("fmuladd", *operands)
            case "sub_mul", (a, b, term):
                return self._intrinsic("fmuladd", builder.fneg(a), b, term)
            case "mul_sub", (a, b, term):
                return self._intrinsic("fmuladd", a, b, builder.fneg(term))
            case "bounded_exp", (power,):
                return self._bounded_exp(power)
            case "random", (key, count):
                return self._random(key, count)
            case "rough_power", (base, exponent):
                return elementary.rough_power(Lanes(builder, base), Lanes(builder, exponent)).value
        if name in elementary.FUNCTIONS and _has_fused_products():
            return builder.call(self._function(name, len(operands)), operands)
        return (self._intrinsic if name in _INTRINSIC else self.lane_by_lane)(name, *operands)

    def _intrinsic(self, name: str, *operands: Any) -> Any:
        return self._call(f"llvm.{name}.v{self.lanes}f64", self.vector, operands)

    def _function(self, name: str, count: int) -> Any:
        """Return one of `elementary.FUNCTIONS`, which a module holds once however often it is used.

        A lane whose argument is beyond the function's limit gets the C library's result.
        """
        module, symbol = self.builder.module, f"{name}_on_{self.lanes}_lanes"
        if symbol in module.globals:
            return module.globals[symbol]
        function = ir.Function(module, ir.FunctionType(self.vector, [self.vector] * count), symbol)
        function.linkage = "internal"
        function.attributes.add("nounwind")
        builder = ir.IRBuilder(function.append_basic_block())
        operands = [Lanes(builder, argument) for argument in function.args]
        result = elementary.FUNCTIONS[name](*operands).value
        if name in elementary.LIMITS:
            inner = Emitter(builder, None, self.lanes)
            limit = inner.value(elementary.LIMITS[name])
            beyond = builder.fcmp_ordered(">", abs(operands[0]).value, limit)
            lanes = builder.bitcast(beyond, ir.IntType(self.lanes))
            with builder.if_then(builder.icmp_unsigned("!=", lanes, lanes.type(0)), likely=False):
                slow = inner.lane_by_lane(name, *function.args)
                builder.ret(builder.select(beyond, slow, result))
        builder.ret(result)
        return function

    def lane_by_lane(self, name: str, *operands: Any) -> Any:
        """Call a function of the C library once per lane, as it has no vector forms."""
        result = ir.Constant(self.vector, ir.Undefined)
        for lane in map(ir.IntType(32), range(self.lanes)):
            own = [self.builder.extract_element(operand, lane) for operand in operands]
            result = self.builder.insert_element(result, self._call(name, _DOUBLE, own), lane)
        return result

    def _call(self, name: str, kind: Any, operands: Sequence[Any]) -> Any:
        signature = ir.FunctionType(kind, [kind] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, operands)

    def _bounded_exp(self, power: Any) -> Any:
        """Return exp(power) in vector instructions, with the power clipped to ±EXP_BOUND.

        With k the whole number nearest to power / ln 2, and r = power − k ln 2, the result is
        2ᵏ·exp(r). As |r| < 0.35, 14 terms of the series give exp(r) in full precision. Adding 1.5 ×
        2⁵² rounds to k and leaves it in the lowest bits, from where it is shifted into the exponent
        of a double.
        """
        builder, value, do = self.builder, self.value, self.instruction
        low, high, shift = value(-EXP_BOUND), value(EXP_BOUND), value(ROUNDER)
        rest = do("if_less", high, power, high, do("if_less", power, low, low, power))
        shifted = do("mul_add", rest, value(1 / math.log(2)), shift)
        for part in LN2:
            rest = do("sub_mul", do("sub", shifted, shift), value(part), rest)
        # Estrin's scheme, whose products do not wait for each other.
        terms = [value(1 / math.factorial(n)) for n in range(14)]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            unpaired = terms[-1:] if len(terms) % 2 else []
            terms = [do("mul_add", b, rest, a) for a, b in pairs] + unpaired
            rest = do("mul", rest, rest)
        exponent = builder.add(builder.bitcast(shifted, self.integers), self._bits(1023))
        return do(
            "mul", terms[0], builder.bitcast(builder.shl(exponent, self._bits(52)), self.vector)
        )

    def _random(self, key: Any, count: Any) -> Any:
        """Return a uniform draw in (0, 1) that is a hash of the bits of `key` and `count`."""
        builder, (increment, rounds), bits = self.builder, MIX, self._bits(0)
        for source in (count, key, count):
            bits = builder.add(
                builder.xor(bits, builder.bitcast(source, self.integers)), self._bits(increment)
            )
            for shift, factor in rounds:
                bits = builder.mul(
                    builder.xor(bits, builder.lshr(bits, self._bits(shift))), self._bits(factor)
                )
        one_to_two = builder.or_(builder.lshr(bits, self._bits(12)), self._bits(1023 << 52))
        return builder.fsub(builder.bitcast(one_to_two, self.vector), self.value(1 - 2.0**-53))

    def value(self, source: int | float) -> Any:
        """Return an operand as a vector: an earlier result, or a constant in every lane."""
        if not isinstance(source, int):
            if (key := repr(source)) not in self._constants:
                self._constants[key] = ir.Constant(self.vector, [source] * self.lanes)
            return self._constants[key]
        if source in self._unread:
            row = self._unread.pop(source)
            self.values[source] = self.builder.load(self._address(row), align=8)
        return self.values[source]

    def _bits(self, value: int) -> Any:
        """Return an unsigned 64-bit constant in every lane, in the signed form that LLVM takes."""
        return ir.Constant(self.integers, [value - 2**64 * (value >= 2**63)] * self.lanes)

    def _address(self, row: int) -> Any:
        element = self.builder.gep(self.data, [_LONG(row * self.lanes)])
        return self.builder.bitcast(element, self.vector.as_pointer())
