"""Tell whether equilibria are stable, mostly without finding any eigenvalue.

A map's equilibrium is stable if the powers of its Jacobian A die away. So A is squared again and
again, until one of two things proves the answer. No eigenvalue of a matrix exceeds its norm, so a
power with a norm below 1 shows that all lie inside the unit circle. And the trace is the sum of the
n eigenvalues, so a power with a trace above n shows that one lies outside.

A flow with the Jacobian J is first made into the map A = (I − hJ)⁻¹(I + hJ), which is Cayley's
transform. For any h > 0, it takes the eigenvalues with a negative real part, and only those, to the
inside of the unit circle.

The squarings run in machine code on several matrices at once, some twenty times faster than LAPACK
finds eigenvalues. What they leave open goes to `linearising.growth_of`: an equilibrium that is all
but neutral, or one at which rounding could mislead the squarings.
"""

from __future__ import annotations

import functools

import numpy as np

from ..routine import Routine
from ..trace import if_less
from .linearising import growth_of
from .matrices import MOST_TRACED, eliminated
from .scales import traced_fastest_rate
from .system import Flags, Floats, Vector, dot

# Up to this many states, the eigenvalues have a closed formula.
_FEW_STATES = 2
# So many squarings decide wherever the slowest mode has over a millionth of the fastest's pace.
_MOST_SQUARINGS = 22
# Both proofs must hold by this factor, which is far beyond any rounding.
_MARGIN = 2.0
# A power is squared only while Σ|Aᵢⱼ·Aⱼᵢ| is below this. That sum does not depend on the states'
# units, and where it is large beside the trace of the square, the square has lost digits.
_MOST_CANCELLING = 1e4
# h is this share of the shortest time scale. With a share of 1, I − hJ would often be singular.
_STEP = 0.4


def are_stable(slopes: Floats, is_map: bool) -> Flags:
    """Mark the Jacobians under which no disturbance grows by more than rounding can explain.

    They are those of `Linearised`, so a map's has had the identity taken off.
    """
    count, n, _ = slopes.shape
    if not count or not _FEW_STATES < n <= MOST_TRACED:
        return growth_of(slopes, is_map) <= 0
    nothing, which = np.zeros((1, 0)), np.zeros(count, dtype=np.int64)
    power = _as_a_map(n, is_map)(nothing, which, slopes=slopes.reshape(count, -1))["slopes"]
    verdict = _squarings(n)(nothing, which, power=power)["verdict"][:, 0]
    stable: Flags = verdict > 0
    if len(rows := np.flatnonzero(verdict == 0)):
        stable[rows] = growth_of(slopes[rows], is_map) <= 0
    return stable


@functools.cache
def _as_a_map(n: int, is_map: bool) -> Routine:
    """Compile the function from a Jacobian to the matrix A."""

    def body(_: Vector, slopes: Vector) -> dict[str, Vector]:
        rows = [slopes[k * n : (k + 1) * n] for k in range(n)]
        step = 1.0 if is_map else _STEP / traced_fastest_rate(rows)
        # A state that changes nothing, or that nothing changes, has an eigenvalue of exactly 0 and
        # no part in the others. That counts as stable, so it is made to decay at once.
        acts = [sum(map(abs, slopes[k::n])) for k in range(n)]
        felt = [sum(map(abs, row)) for row in rows]
        for k in range(n):
            rows[k] = [step * slope for slope in rows[k]]
            is_idle = if_less(0.0, acts[k], if_less(0.0, felt[k], 0.0, 1.0), 1.0)
            rows[k][k] -= is_idle
        forward = [[v + (j == k) for j, v in enumerate(row)] for k, row in enumerate(rows)]
        if not is_map:
            back = [[(j == k) - v for j, v in enumerate(row)] for k, row in enumerate(rows)]
            forward = eliminated([[*a, *b] for a, b in zip(back, forward, strict=True)])
        return {"slopes": [entry for row in forward for entry in row]}

    return Routine(body, 0, {"slopes": n * n})


@functools.cache
def _squarings(n: int) -> Routine:
    """Compile the loop. Its `verdict` is 1 for stable, −1 for unstable, and 0 for undecided."""

    def body(_: Vector, power: Vector, turn: Vector) -> dict[str, Vector]:
        rows, columns = (
            [power[k * n : (k + 1) * n] for k in range(n)],
            [power[k::n] for k in range(n)],
        )
        square = [dot(row, column) for row in rows for column in columns]
        sizes = zip(rows, columns, strict=True)
        cancelling = sum(dot([*map(abs, row)], [*map(abs, column)]) for row, column in sizes)
        # The sum of all the entries' sizes is a norm.
        norm, trace = sum(map(abs, square)), abs(sum(square[:: n + 1]))
        verdict = if_less(norm, 1 / _MARGIN, 1.0, if_less(_MARGIN * n, trace, -1.0, 0.0))
        is_sound = if_less(cancelling, _MOST_CANCELLING, 1.0, 0.0)
        return {
            "power": square,
            "turn": [turn[0] + 1],
            "verdict": [is_sound * verdict],
            "again": [is_sound * (1 - abs(verdict)) * (_MOST_SQUARINGS - 1 - turn[0])],
        }

    return Routine(body, 0, {"power": n * n, "turn": 1})
