"""Newton's method from guesses that may be far from any root.

Each iteration solves J·δ = −f, and moves the states by δ. Three changes suit it to populations:

- A state that is 0 is held there, so a guess chooses which populations are absent. For one that is
  present, f is its growth per head where it has one, which has no root at 0.
- An amount that would fall below 0 is cut to a hundredth instead. Once next to nothing is left it
  is set to 0, and the search goes on without it.
- A step that turns back, and is not much shorter than the last, is cut to half of that one. So the
  method bisects where it would else jump to and fro across a steep response.

A small system is iterated in machine code, since a map needs millions of guesses. Any other gets
its Jacobians from `linearise`. Both take their steps by the one rule in `_moved`.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..derivatives import jacobian
from ..dynamics.linearising import linearise
from ..dynamics.matrices import eliminated, solved
from ..dynamics.orbits import Effort
from ..dynamics.system import Flags, Floats, System, Vector, dot
from ..routine import Routine
from ..trace import Recording, do, if_less, least, most, on_arrays
from .region import Region
from .sorting import Rows

# The most states for which the whole iteration is compiled. Its length grows with their cube.
_MOST_COMPILED = 4
# Beside a fold, each iteration only halves the distance to the root.
_MOST_ITERATIONS = 60
# It has converged once no state moves by more than this share of itself,
_CONVERGED = 1e-9
# plus this share of its least size, as a state that is nearly 0 has the rounding of the others.
_ROUNDING = 1e-14
# A state below this share of its least size is taken for 0.
_NOTHING = 1e-12
# No step multiplies a state by more than about this.
_LONGEST = 10.0
# A step that must be cut to this share is closing in on a place where J is singular, and no root.
_HOPELESS = 1 / 300
# What `status` is while the method goes on, once it has converged, and once it has given up.
_GOING, _DONE, _FAILED = 0.0, 1.0, -1.0


def roots_from(
    system: System, effort: Effort, region: Region, which: Rows, guess: Floats
) -> tuple[Floats, Flags]:
    """Return where the method ends from each guess, and whether it converged there."""
    n, per_point = system.size, np.column_stack([region.least, region.signed])
    if system.is_traced and n <= _MOST_COMPILED and effort.totals is None:
        constants = np.column_stack([effort.constants, per_point])
        ended = _compiled(system)(constants, which, x=guess, limit=_LONGEST, left=_MOST_ITERATIONS)
        return ended["x"], ended["status"][:, 0] == _DONE

    x, last = guess.copy(), np.zeros(guess.shape)
    limit, status = np.full(len(x), _LONGEST), np.full(len(x), _GOING)
    for _ in range(_MOST_ITERATIONS):
        if not len(rows := np.flatnonzero(status == _GOING)):
            break
        step = newton_step(system, effort, which[rows], x[rows])
        inputs = [*x[rows].T, *step.T, *last[rows].T, *per_point[which[rows]].T, limit[rows]]
        moved = np.column_stack(_rule(n).play(inputs, on_arrays))
        x[rows], last[rows], limit[rows], status[rows] = moved[:, :n], moved[:, n:-2], *moved.T[-2:]
    return x, status == _DONE


def newton_step(system: System, effort: Effort, which: Rows, x: Floats) -> Floats:
    """Return Newton's step from each of the states `x`."""
    held = x == 0
    local = linearise(system, effort, which, x, held).holding_totals()
    units = np.where(held, 1, np.abs(x))
    change = np.where(held, 0, local.change)
    matrix = np.where(held[:, :, None] | held[:, None, :], 0, local.slopes)
    diagonal = np.arange(system.size)
    matrix[:, diagonal, diagonal] += held - np.where(system.per_capita[1] & ~held, change / x, 0)
    matrix *= units[:, None, :] / units[:, :, None]
    # Where nothing changes at all, as on grass alone, the matrix may be singular.
    return np.where(change.any(axis=1, keepdims=True), units * solved(matrix, -change / units), 0)


def _moved(
    x: Vector, step: Vector, last: Vector, sizes: Vector, signed: Vector, limit: Any
) -> tuple[Vector, Vector, Any, Any]:
    """Trace one move. Return the states, the move relative to them, the next limit and the status.

    `last` is the previous relative move, `sizes` are the states' least sizes, and `limit` bounds
    the length of a relative move.
    """

    def length(parts: Vector) -> Any:
        return functools.reduce(most, map(abs, parts))

    relative = [d / (abs(v) + size) for d, v, size in zip(step, x, sizes, strict=True)]
    wanted, half = length(relative), 0.5 * length(last)
    longer = least(1.5 * limit, _LONGEST)
    limit = if_less(dot(relative, last), 0.0, if_less(half, wanted, half, longer), longer)
    share = least(limit / (wanted + 1e-300), 1.0)

    moved, converged = [], 1.0
    for v, d, size, may_be_negative in zip(x, step, sizes, signed, strict=True):
        new = v + share * d
        new = if_less(0.0, may_be_negative, new, if_less(0.0, new, new, 0.01 * v))
        moved.append(if_less(abs(new), _NOTHING * size, 0.0, new))
        converged = if_less(abs(d), _CONVERGED * abs(v) + _ROUNDING * size, converged, 0.0)
    # A step that is no number fails both comparisons.
    going = if_less(sum(map(abs, relative)), np.inf, _GOING, _FAILED)
    status = if_less(0.0, converged, _DONE, if_less(_HOPELESS, share, going, _FAILED))
    return moved, [share * part for part in relative], limit, status


@functools.lru_cache(maxsize=32)
def _rule(n: int) -> Recording:
    """Record `_moved` as a function of one flat list, to be played on arrays."""

    def flat(inputs: Vector) -> Vector:
        x, step, last, sizes, signed = (inputs[k * n : (k + 1) * n] for k in range(5))
        moved, relative, limit, status = _moved(x, step, last, sizes, signed, inputs[-1])
        return [*moved, *relative, limit, status]

    return Recording(flat, 5 * n + 1)


def with_vector_exp(name: str, *operands: Any) -> Any:
    """Do an operation as `do` does, but `exp` in vector instructions, which saturate at e³⁰⁰."""
    is_traced_exp = name == "exp" and not isinstance(operands[0], float)
    return do("bounded_exp" if is_traced_exp else name, *operands)


@functools.lru_cache(maxsize=256)
def _compiled(system: System) -> Routine:
    """Compile the whole iteration. Its further constants are the least sizes, and `signed`."""
    n, count = system.size, system.constants
    growth, per_head = system.per_capita

    def body(p: Vector, x: Vector, last: Vector, **v: Vector) -> dict[str, Vector]:
        sizes, (limit,), (left,), (status,) = p[count:-n], v["limit"], v["left"], v["status"]
        change = growth.play([*x, *p[:count], 0.0], with_vector_exp)
        if system.is_map:
            change = [change[k] - (1.0 if per_head[k] else x[k]) for k in range(n)]
        units = [abs(value) + size for value, size in zip(x, sizes, strict=True)]
        rows = []
        for k, slopes in enumerate(jacobian(change, x)):
            row = [if_less(0.0, abs(x[j]), slopes[j] * units[j], 0.0) for j in range(n)]
            held = [float(j == k) for j in range(n + 1)]
            pairs = zip([*row, -change[k]], held, strict=True)
            rows.append([if_less(0.0, abs(x[k]), *pair) for pair in pairs])
        step = [unit * part for unit, part in zip(units, _solution(rows), strict=True)]
        moved, relative, limit, ending = _moved(x, step, last, sizes, p[-n:], limit)
        active = if_less(abs(status), 0.5, left, 0.0)
        status = if_less(0.0, active, ending, status)
        return {
            "x": [if_less(0.0, active, new, old) for new, old in zip(moved, x, strict=True)],
            "last": relative,
            "limit": [limit],
            "left": [left - 1],
            "status": [status],
            "again": [if_less(abs(status), 0.5, left - 1, 0.0)],
        }

    inputs = {"x": n, "last": n, "limit": 1, "left": 1, "status": 1}
    return Routine(body, count + 2 * n, inputs)


def _solution(rows: list[Vector]) -> Vector:
    """Trace the solution of a linear system, from rows that end in their right side."""
    if (n := len(rows)) > 1:
        scales = [do("div", 1.0, sum(map(abs, row[:n]))) for row in rows]
        rows = [[scale * entry for entry in row] for scale, row in zip(scales, rows, strict=True)]
    return [solution for (solution,) in eliminated(rows)]
