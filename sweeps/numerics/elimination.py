"""Solve the linear system of an implicit step on a tape, at a cost that follows its nonzeros.

This is Gaussian elimination with the pivots on the diagonal, as in `ode/steps.py`, but in an order
that keeps the matrix sparse: next comes the state whose row and column have the least product of
other entries (Markowitz 1957, Management Science 3, 255). The order depends only on which entries
are always 0, so every point takes the same path. A chain or a ring of states then takes a few
operations for each.

Once every pivot would take many operations, the rest of the matrix is treated as full. Written out,
its operations would grow with the cube of its size, so they are left to loops (`interpreter.py`):

    ("factor", *entries)                 factors a matrix that is given row by row
    ("substitute", factors, *right side) solves with it
    ("solved", solution, k)              the entry number k of that solution
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import Any, NamedTuple

from .trace import Symbol, Tape

Vector = list[Any]

# A pivot that takes more multiplications than this is left to the loops,
_MOST_WRITTEN_OUT = 256
# unless no more than so many states are left. Such short loops would run slower than straight code.
_FEW_LEFT = 32


class _Pivot(NamedTuple):
    """An eliminated state, one over its pivot, and its column of L and its row of U, by state."""

    state: int
    reciprocal: Any
    lower: dict[int, Any]
    upper: dict[int, Any]


def sparse_solver(matrix: list[Vector], tape: Tape) -> Callable[[Vector], Vector]:
    """Return a function that solves a traced system for a right side, which it overwrites."""
    rows = {
        i: {j: a for j, a in enumerate(row) if type(a) is Symbol or a != 0 or i == j}
        for i, row in enumerate(matrix)
    }
    pivots = _eliminate(rows)
    rest = list(rows)
    if rest:
        factors = tape.record("factor", *(rows[i].get(j, 0.0) for i in rest for j in rest))

    def solved(x: Vector) -> Vector:
        for pivot in pivots:
            for i, multiplier in pivot.lower.items():
                x[i] = x[i] - multiplier * x[pivot.state]
        if rest:
            solution = tape.record("substitute", factors, *(x[i] for i in rest))
            for k, i in enumerate(rest):
                x[i] = tape.record("solved", solution, float(k))
        for state, reciprocal, _, upper in reversed(pivots):
            for j, entry in upper.items():
                x[state] = x[state] - entry * x[j]
            x[state] = x[state] * reciprocal
        return x

    return solved


def _eliminate(rows: dict[int, dict[int, Any]]) -> list[_Pivot]:
    """Take the cheap pivots out of the rows, and leave there the system of the other states."""
    columns: dict[int, set[int]] = {j: set() for j in rows}
    for i, row in rows.items():
        for j in row:
            columns[j].add(i)

    def cost(k: int) -> int:
        return (len(rows[k]) - 1) * (len(columns[k]) - 1)

    pivots, waiting = [], sorted((cost(k), k) for k in rows)
    while waiting and (waiting[0][0] <= _MOST_WRITTEN_OUT or len(rows) <= _FEW_LEFT):
        listed, k = heapq.heappop(waiting)
        # A state is listed again whenever its cost changes.
        if k not in rows or listed != cost(k):
            continue
        upper, lower = rows.pop(k), {}
        reciprocal = 1 / upper.pop(k)
        for j in upper:
            columns[j].remove(k)
        for i in sorted(columns.pop(k) - {k}):
            row = rows[i]
            lower[i] = row.pop(k) * reciprocal
            for j, entry in upper.items():
                row[j] = row.get(j, 0.0) - lower[i] * entry
                columns[j].add(i)
        for touched in lower.keys() | upper.keys():
            heapq.heappush(waiting, (cost(touched), touched))
        pivots.append(_Pivot(k, reciprocal, lower, upper))
    return pivots
