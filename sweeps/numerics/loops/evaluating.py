"""Evaluate a program of loops at given states: its sections, its Jacobian, and leading growth.

In every kernel, row k of the arrays has the constants in row `which[k]`, the kept states `x[k]` and
the time `t[k]`.
"""

from __future__ import annotations

import numpy as np

from ..compiling import kernel
from . import layout as at
from .calling import borrowed, small
from .instructions import changes_at, load, put, run, run_section, take
from .layout import Floats, Integers, Machine

# The power method stops once its two bounds agree to this share.
BRACKET = 1e-9
# A stage with less than this share of the whole is left out of the bounds.
_EMPTY = 1e-200
# It gives up if its bounds do not close in by half in this many iterations.
_PATIENCE = 200
# The multiple that is taken off, as a share of the lower bound. Once the bounds are near each
# other, it is dropped if a step leaves more than the second share of their range.
_SHIFT = 0.28
_HELPS = 0.9
# The columns of a Jacobian that are written at once, which fill a cache line of each row.
_TILE = 8


@kernel
def outputs(
    machine: Machine,
    section: int,
    constants: Floats,
    which: Integers,
    x: Floats,
    t: Floats,
    places: Integers,
    results: Floats,
) -> None:
    """Fill `results` with these places of one section's output."""
    machine = borrowed(machine)
    m = machine.memory
    for k in range(len(which)):
        load(machine, constants[which[k]])
        m[at.TIME] = t[k]
        put(m, at.STATES, machine.kept, x[k], 0)
        take(m, run_section(machine, section), places, results[k], 0)


@kernel
def jacobians(
    machine: Machine,
    sums: Integers,
    constants: Floats,
    which: Integers,
    x: Floats,
    rare: Floats,
    results: Floats,
) -> None:
    """Fill `results` with the Jacobian of the kept states, or of a rare type at `rare`.

    A column is the tangent for a change in one state. That change mostly reaches the others through
    a few sums, such as the total leaf area, and would then go through every column of every kernel.
    So each sum s is held still, which leaves the direct effects D and shows ∂s/∂x. One more tangent
    gives the sum's own effect, and J = D + Σ (∂f/∂s)·(∂s/∂x) takes the square of the states, and
    not their cube.

    `sums` has a row for each: the instructions of the tangent that complete it, and its place.
    """
    machine = borrowed(machine)
    m, states = machine.memory, machine.own if len(machine.own) else machine.kept
    n, change, output = len(states), changes_at(machine), machine.sections[at.TANGENT, at.OUTPUT]
    effects, shares, columns = np.empty((len(sums), n)), np.empty(len(sums)), np.empty((_TILE, n))
    for k in range(len(which)):
        load(machine, constants[which[k]])
        put(m, at.STATES, machine.kept, x[k], 0)
        put(m, at.STATES, machine.own, rare[k], 0)
        run_section(machine, at.SLOPES)
        for s in range(len(sums)):
            _tangent_of_sum(machine, sums[s, 0], sums[s, 1])
            take(m, output, states, effects[s], 0)
        for first in range(0, n, _TILE):
            count = min(_TILE, n - first)
            for j in range(count):
                m[change + states[first + j]] = 1.0
                _tangent_past_sums(machine, sums, shares)
                m[change + states[first + j]] = 0.0
                take(m, output, states, columns[j], 0)
                for s in range(len(sums)):
                    _add_multiple(columns[j], shares[s], effects[s])
            for row in range(n):
                for j in range(count):
                    results[k, row, first + j] = columns[j, row]


@small
def _tangent_of_sum(machine: Machine, completed: int, place: int) -> None:
    """Run the tangent for a change of 1 in one sum, and of 0 in every state."""
    begin, end = machine.sections[at.TANGENT, at.BEGIN], machine.sections[at.TANGENT, at.END]
    run(machine, begin, begin + completed)
    machine.memory[place] = 1.0
    run(machine, begin + completed, end)


@small
def _tangent_past_sums(machine: Machine, sums: Integers, shares: Floats) -> None:
    """Run the tangent, and take each sum's change out of it into `shares`."""
    m, begin, done = machine.memory, machine.sections[at.TANGENT, at.BEGIN], 0
    for s in range(len(sums)):
        run(machine, begin + done, begin + sums[s, 0])
        shares[s], m[sums[s, 1]], done = m[sums[s, 1]], 0.0, sums[s, 0]
    run(machine, begin + done, machine.sections[at.TANGENT, at.END])


@small
def _add_multiple(total: Floats, factor: float, values: Floats) -> None:
    if factor != 0:
        for j in range(len(total)):
            total[j] += factor * values[j]


@kernel
def leading_factors(
    machine: Machine, constants: Floats, which: Integers, x: Floats, units: Floats, factors: Floats
) -> None:
    """Find the factor by which a rare type multiplies in each step of a map, by the power method.

    For a matrix A with no negative entry and a positive vector v, the leading eigenvalue lies
    between the least and the greatest of (A·v)ₖ / vₖ (Collatz 1942; Wielandt 1950). Each
    multiplication by A narrows that range. `factors` gets the ratio of the sums of A·v and v, which
    lies within it. It gets NaN if the bounds do not meet, as when a type breeds every other year.

    Size distributions mostly settle without swinging, which means that A's other eigenvalues are
    positive. Taking a multiple of v from A·v then speeds the method up, and keeps v positive if the
    multiple is below the lower bound. That is done for as long as it helps.
    """
    machine = borrowed(machine)
    m, own, change = machine.memory, machine.own, changes_at(machine)
    stages, after = np.empty(len(own)), np.empty(len(own))
    for k in range(len(which)):
        load(machine, constants[which[k]])
        put(m, at.STATES, machine.kept, x[k], 0)
        for j in range(len(own)):
            stages[j] = 1.0
            m[at.STATES + own[j]] = at.RARE * units[k, j]
        run_section(machine, at.SLOPES)
        factors[k], mark, waited, shift, width = np.nan, np.inf, 0, _SHIFT, np.inf
        while waited < _PATIENCE:
            for j in range(len(own)):
                m[change + own[j]] = stages[j] * units[k, j]
            take(m, run_section(machine, at.TANGENT), own, after, 0)
            for j in range(len(own)):
                after[j] /= units[k, j]
            low, high, before, total = _bounds(stages, after)
            if not (low >= 0 and 0 < total < np.inf):
                break
            if high - low <= BRACKET * low:
                factors[k] = total / before
                break
            if high - low > _HELPS * width and high - low < _SHIFT * low:
                shift = 0.0
            width = high - low
            mark, waited = (width, 0) if width < 0.5 * mark else (mark, waited + 1)
            scale = 1 / total
            for j in range(len(own)):
                stages[j] = max(after[j] - shift * low * stages[j], 0.0) * scale


@small
def _bounds(before: Floats, after: Floats) -> tuple[float, float, float, float]:
    """Return the least and the greatest ratio of two vectors' entries, and the sum of each."""
    low, high, sum_before, sum_after = np.inf, 0.0, 0.0, 0.0
    for j in range(len(before)):
        sum_before, sum_after = sum_before + before[j], sum_after + after[j]
        if before[j] > _EMPTY or after[j] < 0:
            ratio = after[j] / before[j]
            low, high = min(low, ratio), max(high, ratio)
        elif after[j] > 1e10 * _EMPTY:
            high = np.inf  # An empty stage is being filled again.
    return low, high, sum_before, sum_after
