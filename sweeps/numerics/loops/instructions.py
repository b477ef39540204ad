"""Run the instructions of a program of loops. `layout.py` describes them.

Places in the memory are unsigned, since numba would else test each for being negative, and the
loops could not become vector instructions.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..compiling import inline
from ..trace import EXP_BOUND
from . import layout as at
from .calling import callee
from .functions import function_of
from .layout import Floats, Integers, Machine

# A constant factor below this is taken as 0. The tails of a kernel would else give products below
# the smallest normal number, on which a processor is a hundred times slower.
_NEGLIGIBLE = 1e-200
_place: Any = np.uint64


@callee
def run(code: Integers, begin: int, end: int, m: Floats) -> None:
    """Run the instructions from `begin` up to `end` on the memory `m`."""
    for k in range(begin, end):
        operation, n = code[k, at.OPERATION], _place(code[k, at.INNER])
        dr, da = _place(code[k, at.RESULT + 2]), _place(code[k, at.FIRST + 2])
        db, dc = _place(code[k, at.SECOND + 2]), _place(code[k, at.THIRD + 2])
        done = 0
        if operation == at.ACCUMULATE and dr == 1 and da == 1 and db == 0:
            done = _four_columns_at_a_time(code, k, m)
        for row in range(done, code[k, at.OUTER]):
            r = _place(code[k, at.RESULT] + row * code[k, at.RESULT + 1])
            a = _place(code[k, at.FIRST] + row * code[k, at.FIRST + 1])
            b = _place(code[k, at.SECOND] + row * code[k, at.SECOND + 1])
            if operation == at.ACCUMULATE:
                _accumulate(m, n, r, dr, a, da, b, db)
            elif operation <= at.MUL and dr == 1 and da <= 1 and db <= 1 and n >= 8:
                _arithmetic_in_a_row(operation, m, n, r, a, da, b, db)
            elif operation == at.MUL:
                for i in range(n):
                    m[r + i * dr] = m[a + i * da] * m[b + i * db]
            elif operation == at.DIV:
                for i in range(n):
                    m[r + i * dr] = m[a + i * da] / m[b + i * db]
            elif operation == at.EXP or operation == at.BOUNDED_EXP:
                bound = np.inf if operation == at.EXP else EXP_BOUND
                for i in range(n):
                    x = m[a + i * da]
                    m[r + i * dr] = math.exp(-bound if x < -bound else bound if x > bound else x)
            else:
                c = _place(code[k, at.THIRD] + row * code[k, at.THIRD + 1])
                for i in range(n):
                    m[r + i * dr] = _one(operation, m, a + i * da, b + i * db, c + i * dc)


@inline
def _four_columns_at_a_time(code: Integers, k: int, m: Floats) -> Any:
    """Do most of a matrix times a vector, and return the number of columns that are done.

    The result is then read and written a quarter as often, which nearly halves the time.
    """
    if code[k, at.RESULT + 1] != 0:
        return 0
    n, r, done = _place(code[k, at.INNER]), _place(code[k, at.RESULT]), code[k, at.OUTER] // 4 * 4
    da, db = _place(code[k, at.FIRST + 1]), _place(code[k, at.SECOND + 1])
    for column in range(0, done, 4):
        a, b = (
            _place(code[k, at.FIRST]) + _place(column) * da,
            _place(code[k, at.SECOND]) + _place(column) * db,
        )
        f0, f1, f2, f3 = m[b], m[b + db], m[b + db + db], m[b + db + db + db]
        a1, a2, a3 = a + da, a + da + da, a + da + da + da
        if f0 != 0 or f1 != 0 or f2 != 0 or f3 != 0:
            for i in range(n):
                m[r + i] += (m[a + i] * f0 + m[a1 + i] * f1) + (m[a2 + i] * f2 + m[a3 + i] * f3)
    return done


@inline
def _accumulate(m: Floats, n: Any, r: Any, dr: Any, a: Any, da: Any, b: Any, db: Any) -> None:
    """Add the products of two operands to the result."""
    if dr == 0:
        # Four sums, which do not wait for each other.
        s0, s1, s2, s3, one, four = m[r], 0.0, 0.0, 0.0, _place(1), _place(4)
        for quarter in range(n // four):
            i = quarter * four
            j, k, last = i + one, i + one + one, i + four - one
            s0, s1 = s0 + m[a + i * da] * m[b + i * db], s1 + m[a + j * da] * m[b + j * db]
            s2, s3 = s2 + m[a + k * da] * m[b + k * db], s3 + m[a + last * da] * m[b + last * db]
        for i in range(n // four * four, n):
            s0 += m[a + i * da] * m[b + i * db]
        m[r] = (s0 + s1) + (s2 + s3)
    elif dr == 1 and da == 1 and db == 0:
        # This is a column of a matrix times a vector. Those of absent species cost nothing.
        factor = m[b]
        if factor != 0:
            for i in range(n):
                m[r + i] += m[a + i] * factor
    else:
        for i in range(n):
            m[r + i * dr] += m[a + i * da] * m[b + i * db]


@inline
def _arithmetic_in_a_row(
    operation: int, m: Floats, n: Any, r: Any, a: Any, da: Any, b: Any, db: Any
) -> None:
    """Copy, add, subtract or multiply operands that each lie in a row or are one number."""
    x, y, sign = m[a], m[b], -1.0 if operation == at.SUB else 1.0
    if operation == at.COPY:
        if da:
            for i in range(n):
                m[r + i] = m[a + i]
        else:
            for i in range(n):
                m[r + i] = x
    elif operation == at.MUL:
        if da and db:
            for i in range(n):
                m[r + i] = m[a + i] * m[b + i]
        else:
            row, factor = (a, y) if da else (b, x)
            stride = da | db
            for i in range(n):
                m[r + i] = m[row + i * stride] * factor
    elif da and db:
        for i in range(n):
            m[r + i] = m[a + i] + sign * m[b + i]
    elif da:
        for i in range(n):
            m[r + i] = m[a + i] + sign * y
    else:
        for i in range(n):
            m[r + i] = x + sign * m[b + i * db]


@inline
def _one(operation: int, m: Floats, a: Any, b: Any, c: Any) -> Any:
    """Return one element of any operation, from the places of its operands."""
    x, y = m[a], m[b]
    if operation >= at.POW:
        return function_of(operation, x, y)
    if operation <= at.SUB:
        return x if operation == at.COPY else x + y if operation == at.ADD else x - y
    if operation <= at.MAX:
        # As in NumPy, a NaN on either side is kept.
        return x if math.isnan(x) or (x < y if operation == at.MIN else x > y) else y
    if operation <= at.EQUAL:
        holds = x < y if operation == at.LESS else x <= y if operation == at.AT_MOST else x == y
        return 1.0 if holds else 0.0
    if operation == at.SELECT:
        return y if x > 0 else m[c]
    if operation == at.FLUSH:
        return 0.0 if abs(x) < _NEGLIGIBLE else x
    if operation == at.TAKE:
        return m[b + _place(x)]
    # The last row of a table of m[c] rising times that is not after x, or else the first.
    low, high = 0, int(m[c])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if m[b + _place(middle)] <= x else (low, middle)
    return float(low)


@inline
def run_section(machine: Machine, section: int) -> Any:
    """Run one section, and return the place of its output."""
    sections = machine.sections
    run(machine.code, sections[section, at.BEGIN], sections[section, at.END], machine.memory)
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
                run(code, k, k + 1, m)


@inline
def put(m: Floats, first: int, places: Integers, values: Floats, skipped: int) -> None:
    """Write values, from number `skipped` on, at these places counted from `first`."""
    for k in range(len(places)):
        m[_place(first + places[k])] = values[_place(skipped + k)]


@inline
def take(m: Floats, first: int, places: Integers, values: Floats, skipped: int) -> None:
    """Read what `put` would write."""
    for k in range(len(places)):
        values[_place(skipped + k)] = m[_place(first + places[k])]


@inline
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
