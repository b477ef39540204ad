"""One step of a flow, explicit or implicit, with an estimate of its error.

The explicit step is Dormand and Prince's (1980) pair of orders 5 and 4. The implicit step is the
linearly implicit Euler method, (I − h·J)·δ = h·f, taken in 1, 2, 3, … parts and extrapolated to
parts of no length (Deuflhard 1985; Hairer and Wanner 1996, section IV.9). Its order does not depend
on J being exact, so the extras of an orbit need no cross-derivatives.

Both work in the rows of `work`, which is `ROWS` × the length of the orbit's vector.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import layout as at
from .calling import callee, small
from .instructions import put, run_section, slopes
from .layout import Floats, Machine
from .motion import advance

# The rows of `work`. The first seven are the rates at the stages: at the start first, and at the
# end last. Then come the vector at the step's end, its error, and room for the table of the
# extrapolation.
START, END_RATES, END, ERROR, SPARE, _TABLE = 0, 6, 7, 8, 9, 10
_MOST_PARTS = 7
ROWS = _TABLE + _MOST_PARTS

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR_WEIGHTS = np.array(
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
)


class Matrices(NamedTuple):
    """The Jacobians of the states and of a rare type, and room for the factors of I − h·J."""

    states: Floats
    states_factored: Floats
    rare: Floats
    rare_factored: Floats

    @classmethod
    def for_sizes(cls, states: int, stages: int) -> Matrices:
        """Return empty matrices, which take no memory unless an orbit proves stiff."""
        return cls(*(np.empty((size, size)) for size in (states, states, stages, stages)))


@callee
def explicit_step(
    machine: Machine, mode: int, z: Floats, t: float, h: float, latest: float, work: Floats
) -> None:
    """Take an explicit step. No rate is taken after the time `latest`, where a switch may lie.

    The row `SPARE` is left with the sixth stage, by which stiffness is seen.
    """
    for stage in range(1, 7):
        point = work[END if stage == 6 else SPARE]
        for k in range(len(z)):
            change = 0.0
            for j in range(stage):
                change += _WEIGHTS[stage, j] * work[j, k]
            point[k] = z[k] + h * change
        advance(machine, mode, False, point, min(t + _NODES[stage] * h, latest), work[stage])
    for k in range(len(z)):
        error = 0.0
        for j in range(7):
            error += _ERROR_WEIGHTS[j] * work[j, k]
        work[ERROR, k] = h * error


@small
def order_of(stiff: bool, rtol: float) -> int:
    """Return the power of the step's length with which its estimated error grows."""
    return _MOST_PARTS if stiff and rtol < 1e-7 else 5


@callee
def linearise(machine: Machine, z: Floats, t: float, matrices: Matrices) -> None:
    """Fill in the Jacobians at z. That of a rare type is in the units of its stages."""
    m, own, stages = machine.memory, machine.own, len(machine.kept) + at.STAGES
    m[at.TIME] = t
    put(m, at.STATES, machine.kept, z, 0)
    run_section(machine, at.SLOPES)
    slopes(machine, machine.kept, matrices.states)
    if len(own):
        units = z[stages + len(own) :]
        for j in range(len(own)):
            m[at.STATES + own[j]] = at.RARE * max(z[stages + j], 1e-30) * units[j]
        run_section(machine, at.SLOPES)
        slopes(machine, own, matrices.rare)
        for j in range(len(own)):
            m[at.STATES + own[j]] = 0.0
            for k in range(len(own)):
                matrices.rare[j, k] *= units[k] / units[j]


@callee
def implicit_step(
    machine: Machine,
    mode: int,
    z: Floats,
    t: float,
    h: float,
    latest: float,
    parts: int,
    matrices: Matrices,
    work: Floats,
) -> None:
    """Take an implicit step of the order `parts`, with the Jacobians from `linearise`."""
    n, point, change, moved = len(machine.kept), work[END], work[SPARE], work[1]
    for count in range(1, parts + 1):
        _factor(matrices.states, h / count, matrices.states_factored)
        _factor(matrices.rare, h / count, matrices.rare_factored)
        moved[:] = 0.0
        for part in range(1, count + 1):
            for k in range(len(z)):
                point[k] = z[k] + moved[k]
            advance(machine, mode, False, point, min(t + h * part / count, latest), change)
            _substitute(matrices.states_factored, change, 0)
            if mode == at.DISTURBED:
                _substitute(matrices.states_factored, change, n)
            _substitute(matrices.rare_factored, change, n + at.STAGES)
            for k in range(len(z)):
                moved[k] += h / count * change[k]
        # Aitken and Neville's scheme. The table holds its last row, with the best value first.
        for k in range(len(z)):
            work[_TABLE + count - 1, k] = moved[k]
            for j in range(count - 1, 0, -1):
                finer, coarser = work[_TABLE + j, k], work[_TABLE + j - 1, k]
                work[_TABLE + j - 1, k] = finer + (finer - coarser) / (count / j - 1)
    for k in range(len(z)):
        point[k] = z[k] + work[_TABLE, k]
        work[ERROR, k] = work[_TABLE, k] - work[_TABLE + 1, k]
    advance(machine, mode, False, point, min(t + h, latest), work[END_RATES])


@callee
def _factor(jacobian: Floats, h: float, lu: Floats) -> None:
    """Factor I − h·J into triangles, skipping the zeros of a sparse or a banded matrix.

    Rows are not exchanged, since that would leak rounding errors into states that are exactly 0. A
    pivot near 0 spoils the step, which is then refused and shortened.
    """
    n = len(lu)
    for i in range(n):
        for j in range(n):
            lu[i, j] = -h * jacobian[i, j]
        lu[i, i] += 1.0
    for k in range(n):
        last = n - 1
        while last > k and lu[k, last] == 0:
            last -= 1
        for i in range(k + 1, n):
            if lu[i, k] != 0:
                factor = lu[i, k] = lu[i, k] / lu[k, k]
                for j in range(np.uint64(k + 1), np.uint64(last + 1)):
                    lu[i, j] -= factor * lu[k, j]


@callee
def _substitute(lu: Floats, vector: Floats, first: int) -> None:
    """Solve with the factors, in place, for the part of a vector that begins at `first`."""
    n = len(lu)
    x = vector[first : first + n]
    for i in range(n):
        total = x[i]
        for j in range(i):
            total -= lu[i, j] * x[j]
        x[i] = total
    for i in range(n - 1, -1, -1):
        total = x[i]
        for j in range(i + 1, n):
            total -= lu[i, j] * x[j]
        x[i] = total / lu[i, i]
