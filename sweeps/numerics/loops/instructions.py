"""Run the instructions of a program of loops. `layout.py` describes them.

Places in the memory are unsigned, since numba would else test each for being negative.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from . import layout as at
from .calling import callee, small
from .layout import Floats, Integers, Machine

_place: Any = np.uint64


def _do_instruction(typing_context: Any, code: Any, k: Any, memory: Any) -> Any:
    """Call the function of instruction `k`. This is a numba intrinsic."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, m = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in ((code, arguments[0]), (memory, arguments[2]))
        )
        row = builder.gep(first, [builder.mul(arguments[1], arguments[1].type(at.WIDTH))])
        address = builder.load(builder.gep(row, [arguments[1].type(at.FUNCTION)]))
        kind = ir.FunctionType(ir.VoidType(), [m.type, row.type])
        builder.call(builder.inttoptr(address, kind.as_pointer()), [m, row])
        return context.get_dummy_value()

    return types.none(code, types.int64, memory), generate


_do: Any = intrinsic(_do_instruction)


@small
def run(machine: Machine, begin: int, end: int) -> None:
    """Run the instructions from `begin` up to `end`."""
    for k in range(begin, end):
        _do(machine.code, k, machine.memory)


@small
def run_section(machine: Machine, section: int) -> Any:
    """Run one section, and return the place of its output."""
    sections = machine.sections
    run(machine, sections[section, at.BEGIN], sections[section, at.END])
    return sections[section, at.OUTPUT]


@callee
def load(machine: Machine, constants: Floats) -> None:
    """Begin a point: take its constants, and work out what depends on those that have changed.

    So a growth kernel is computed once for as long as its own parameters stay the same.
    """
    m, code, sections = machine.memory, machine.code, machine.sections
    # The output of the constant section is one number, which is 0 in a new memory.
    changed = 0 if m[sections[at.CONSTANT, at.OUTPUT]] else at.ALWAYS
    first = at.STATES + 2 * sections[at.RATES, at.LENGTH]
    m[:first] = 0.0
    for k in range(len(machine.bits)):
        old, new = m[first + k], constants[k]
        if old != new or math.copysign(1.0, old) != math.copysign(1.0, new):
            m[first + k] = new
            changed |= machine.bits[k]
    if changed:
        for k in range(sections[at.CONSTANT, at.BEGIN], sections[at.CONSTANT, at.END]):
            if code[k, at.READS] & changed:
                _do(code, k, m)


@small
def put(m: Floats, first: int, places: Integers, values: Floats, skipped: int) -> None:
    """Write values, from number `skipped` on, at these places counted from `first`."""
    for k in range(len(places)):
        m[_place(first + places[k])] = values[_place(skipped + k)]


@small
def take(m: Floats, first: int, places: Integers, values: Floats, skipped: int) -> None:
    """Read what `put` would write."""
    for k in range(len(places)):
        values[_place(skipped + k)] = m[_place(first + places[k])]


@small
def changes_at(machine: Machine) -> Any:
    """Return the place of the change in the states."""
    return at.STATES + machine.sections[at.RATES, at.LENGTH]


@callee
def slopes(machine: Machine, states: Integers, matrix: Floats) -> None:
    """Fill in the Jacobian among these states, a column at a time. `SLOPES` must have been run."""
    m, change = machine.memory, changes_at(machine)
    m[change : 2 * change - at.STATES] = 0.0
    for column in range(len(states)):
        m[change + states[column]] = 1.0
        output = run_section(machine, at.TANGENT)
        for row in range(len(states)):
            matrix[row, column] = m[output + states[row]]
        m[change + states[column]] = 0.0
