"""Lay a long program out as a list of instructions on the rows of its block.

A short program keeps its intermediate values wherever LLVM puts them. A long one is interpreted
(`interpreter.py`) or compiled in pieces (`pieces.py`), so each value needs a row of the block. A
row is used again once its value is no longer needed, which keeps the block in the processor's
cache.

An *instruction* is the name of an operation, the row of its result, and its operands: rows (int) or
constants (float). Beside the arithmetic of a tape there are three more:

    ("copy", row, operand)
    ("factor", matrix, size)              factors the matrix that begins at that row, in place
    ("substitute", vector, matrix, size)  solves with those factors, in place

The last two come from `elimination.py`. The body of a subroutine (`subroutines.py`) is a list of
its own, which is run wherever it is called.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from .machine_code import Steps

Instruction = tuple[Any, ...]

# The operations of a tape that only a listing can hold.
NEED_A_LISTING = frozenset(("factor", "substitute", "solved", "argument", "body", "call", "result"))
# The instructions that loop over a matrix.
ON_MATRICES = ("factor", "substitute")


class Listing(NamedTuple):
    """A program as instructions.

    Attributes:
        segments: lists of instructions.
        order: the numbers of the segments as they are run. A subroutine's comes several times.
        flag: the row that holds the program's flag at the end.
        lasting: the number of rows that are read by others than the arithmetic instructions: those
            of the caller, of the flag, and of matrices and right sides. They come first.
        rows: the number of all rows.
    """

    segments: list[list[Instruction]]
    order: list[int]
    flag: int
    lasting: int
    rows: int


def listing_of(steps: Steps, updates: Mapping[int, Any], flag: int | float, rows: int) -> Listing:
    """Return the listing of a program whose caller uses the first so many `rows` of the block."""
    return _Writer(steps, int(rows)).listing({**updates, rows: flag})


class _Writer:
    """Gives each value of a program a row, and writes the instructions."""

    def __init__(self, steps: Steps, flag_row: int) -> None:
        self._flag_row, self._rows = flag_row, flag_row + 1
        self._operations = dict(steps)
        # The row of each value by its position on the tape. For a matrix, it is the first row.
        self._homes: dict[int, int] = {}
        self._vectors: dict[int, int] = {}
        # The subroutine, by its number, of each position that depends on an argument.
        self._within: dict[int, float] = {}
        # By subroutine: its steps, and the rows of its arguments by their numbers.
        self._bodies: dict[float, list[Any]] = {}
        self._arguments: dict[float, dict[int, int]] = {}
        self._main = []
        for step in steps:
            position, operation = step
            name = operation[0]
            if name == "input":
                self._homes[position] = int(operation[1])
            elif name == "argument":
                self._within[position], self._homes[position] = operation[1], self._new_rows(1)
                own = self._arguments.setdefault(operation[1], {})
                own[int(operation[2])] = self._homes[position]
            elif self._within and name != "call" and (number := self._subroutine(operation)):
                self._within[position] = number
                self._bodies.setdefault(number, []).append(step)
            else:
                self._main.append(step)
                if name == "factor":
                    self._homes[position] = self._new_rows(len(operation) - 1)
                    self._vectors[position] = self._new_rows(math.isqrt(len(operation) - 1))
        self._lasting = self._rows
        self._segments: list[list[Instruction]] = []
        self._order: list[int] = []
        # The segment of each subroutine that has been written.
        self._written: dict[float, int] = {}

    def listing(self, updates: Mapping[int, Any]) -> Listing:
        """Write the whole program, which ends by copying its `updates` to their rows."""
        # What a subroutine reads from outside itself must last as long as the results.
        kept = {source for source in updates.values() if type(source) is int}
        for body in self._bodies.values():
            kept.update(s for _, operation in body for s in operation[1:] if type(s) is int)
        code = self._write(self._main, kept, self._begin_segment())
        # An update must not overwrite an input that a later update reads.
        for source in sorted({s for s in updates.values() if type(s) is int}):
            if self._operations[source][0] == "input" and self._homes[source] in updates:
                code.append(("copy", copied := self._new_rows(1), self._homes[source]))
                self._homes[source] = copied
        code += [("copy", int(row), self._operand(source)) for row, source in updates.items()]
        return Listing(self._segments, self._order, self._flag_row, self._lasting, self._rows)

    def _subroutine(self, operation: Instruction) -> float:
        """Return the number of the subroutine on whose arguments an operation depends, or 0."""
        for source in operation[1:]:
            if type(source) is int and source in self._within:
                return self._within[source]
        return 0.0

    def _new_rows(self, count: int) -> int:
        self._rows += count
        return self._rows - count

    def _operand(self, source: int | float) -> int | float:
        return self._homes[source] if type(source) is int else source

    def _begin_segment(self) -> list[Instruction]:
        self._order.append(len(self._segments))
        self._segments.append([])
        return self._segments[-1]

    def _write(self, steps: Steps, kept: set[int], code: list[Instruction]) -> list[Instruction]:
        """Add these steps to `code`, and return the segment in which they end.

        They take new rows, and give each up after its last use, unless its value is `kept`.
        """
        homes, free, held = self._homes, list[int](), set[int]()
        last_use = {s: i for i, operation in steps for s in operation[1:] if type(s) is int}
        for position, (name, *sources) in steps:
            if name in ("factor", "substitute", "call"):
                code = self._write_special(position, name, sources, code)
                name = ""
            elif name in ("solved", "result"):
                name, operands = "copy", [self._part_of(sources[0], int(sources[1]))]
            else:
                operands = [homes[s] if type(s) is int else s for s in sources]
            for source in sources:
                if source in held and type(source) is int and last_use[source] == position:
                    held.remove(source)
                    free.append(homes[source])
            if name:
                homes[position] = row = free.pop() if free else self._new_rows(1)
                code.append((name, row, *operands))
                if position not in kept:
                    held.add(position)
        return code

    def _part_of(self, whole: int, number: int) -> int:
        """Return the row of one result of a "substitute" or a "call"."""
        name, first = self._operations[whole][:2]
        if name == "substitute":
            return self._vectors[first] + number
        return self._homes[self._operations[first][1 + number]]

    def _write_special(
        self, position: int, name: str, sources: list[Any], code: list[Instruction]
    ) -> list[Instruction]:
        """Write a step that has many operands, and return the segment in which it ends."""
        if name == "factor":
            matrix, size = self._homes[position], math.isqrt(len(sources))
            by_column = (sources[i * size + j] for j in range(size) for i in range(size))
            code += [("copy", matrix + k, self._operand(s)) for k, s in enumerate(by_column)]
            code.append((name, matrix, size))
            return code
        first, *given = sources
        if name == "substitute":
            vector = self._vectors[first]
            code += [("copy", vector + k, self._operand(s)) for k, s in enumerate(given)]
            code.append((name, vector, self._homes[first], len(given)))
            return code
        number = self._within[first]
        code += [
            ("copy", row, self._operand(given[k])) for k, row in self._arguments[number].items()
        ]
        if number in self._written:
            self._order.append(self._written[number])
        else:
            self._written[number] = len(self._segments)
            # The body's last step only lists its results.
            *body, (_, (_, *results)) = self._bodies[number]
            self._write(body, set(results), self._begin_segment())
        return self._begin_segment()
