"""Turn the record of a pass through a stand at rest into the steps that `response.py` takes.

`equations/sizes/stability.py` has the equations. The disturbances y are, for each species, its
displacement in size ξ, its relative number η and its births per recruit, and last the running total
C of each sum. The unknowns u are the logarithms of the recruits, the sums and the states. A *row*
holds the coefficients of y and then of u.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiling import kernel
from .chains import part, short_part
from .marching import (
    AGE,
    ESTABLISHMENT,
    FIRST_SUM,
    IS_BORN,
    NO_EVENT,
    RECRUITS,
    RISK,
    SLOWEST,
)
from .programs import (
    FIRST_SUMMAND,
    KEY_SLOPE,
    M_ARRIVALS,
    M_BIRTHS,
    M_DEATH,
    M_ESTABLISHMENT,
    M_GROWTH,
    Marcher,
)

Floats = NDArray[np.float64]

# The places of a species' disturbances within its own part of y.
XI, ETA, MADE, PER_SPECIES = range(4)


class Steps(NamedTuple):
    """The linear equations along a pass."""

    # Steps × y × row: the change of y over each step, and how much that grows from end to end.
    changes: Floats
    trends: Floats
    # Steps × y: the ageing of the species that each element belongs to.
    ageing: Floats
    # The steps that take no time: births, and crossings of a switch.
    is_jump: NDArray[np.bool_]
    # By species: the step of its birth, and the rows of its newborn's size, sums and states.
    births: NDArray[np.int64]
    newborn: Floats


class _Pass(NamedTuple):
    """A recorded pass."""

    program: Marcher
    record: Floats
    # Rows of the record × species × results × (the size, the sums and the states).
    slopes: Floats
    facts: Floats


@short_part
def _result(done: _Pass, row: int, s: int, result: int) -> float:
    first = FIRST_SUM + len(done.program.is_ranked) + done.program.total_count
    return done.record[row, s, first + done.program.first_result + result]  # type: ignore[no-any-return]


@short_part
def _density(done: _Pass, row: int, s: int) -> float:
    return done.facts[s, RECRUITS] * math.exp(-done.record[row, s, RISK])  # type: ignore[no-any-return]


@part
def _feel(done: _Pass, row: int, s: int, felt: Floats) -> None:
    """Write the rows of an individual's size, and of the sums and the states as it feels them."""
    count, is_ranked = len(done.facts), done.program.is_ranked
    first_running = PER_SPECIES * count
    for q in range(len(felt)):
        for column in range(felt.shape[1]):
            felt[q, column] = 0
        felt[q, first_running + len(is_ranked) + count + q - 1 if q else PER_SPECIES * s + XI] = 1
    for m in range(len(is_ranked)):
        if not is_ranked[m]:
            continue
        felt[1 + m, first_running + m] = -1
        for other in range(count):
            if other == s or not done.record[row, other, -2] > 0:
                continue
            # The other species' part of the sum per unit of height passes it, or is passed.
            slope = _result(done, row, other, KEY_SLOPE)
            rise = max(slope * max(_result(done, row, other, M_GROWTH), 0.0), SLOWEST)
            packed = (
                _result(done, row, other, FIRST_SUMMAND + m) * _density(done, row, other) / rise
            )
            felt[1 + m, PER_SPECIES * other + XI] += packed * slope
            felt[1 + m, PER_SPECIES * s + XI] -= packed * _result(done, row, s, KEY_SLOPE)


@part
def _answer(done: _Pass, row: int, s: int, result: int, felt: Floats, into: Floats) -> None:
    """Write the row of the change in one result, through all that the individual feels."""
    for column in range(len(into)):
        into[column] = 0
        for q in range(len(felt)):
            if felt[q, column]:
                into[column] += done.slopes[row, s, result, q] * felt[q, column]


@part
def _add(done: _Pass, row: int, s: int, result: int, by: float, change: Floats, y: Floats) -> None:
    """Add a multiple of the change in growth, death, births or a summand to the rows of y."""
    target = PER_SPECIES * s + result - M_GROWTH
    if result == M_DEATH:
        by = -by
    elif result == M_BIRTHS:
        by *= math.exp(-done.record[row, s, RISK]) * done.facts[s, ESTABLISHMENT]
    elif result >= FIRST_SUMMAND:
        target = PER_SPECIES * len(done.facts) + result - FIRST_SUMMAND
        by *= _density(done, row, s)
    for column in range(len(change)):
        y[target, column] += by * change[column]


@part
def _cross(done: _Pass, row: int, s: int, felt: Floats, change: Floats, y: Floats) -> None:
    """Add the jump at a switch, which an individual crosses earlier or later when disturbed."""
    record, is_ranked = done.record, done.program.is_ranked
    switch = FIRST_SUMMAND + len(is_ranked) + done.program.total_count + int(record[row, s, -1])
    speed = done.slopes[row, s, switch, 0] * max(_result(done, row, s, M_GROWTH), 0.0)
    for m in range(len(is_ranked)):
        for other in range(len(done.facts) * is_ranked[m]):
            passed = _density(done, row, other) * record[row, other, -2] / record[row, s, -2]
            passed *= _result(done, row, other, FIRST_SUMMAND + m)
            speed -= done.slopes[row, s, switch, 1 + m] * passed
    if not speed:
        return
    _answer(done, row, s, switch, felt, change)
    for result in range(M_GROWTH, FIRST_SUMMAND + len(is_ranked)):
        before, after = _result(done, row, s, result), _result(done, row + 1, s, result)
        if result == M_GROWTH:
            before, after = max(before, 0.0), max(after, 0.0)
        _add(done, row, s, result, (after - before) / speed, change, y)


@kernel
def linearise(
    program: Marcher, record: Floats, slopes: Floats, facts: Floats, steps: Steps, work: Floats
) -> None:
    """Fill the `steps`, which start as zeros. `work` has room for two sets of rows of y, and more.

    Over an ordinary step, the rates at its two ends are averaged.
    """
    done, count, size = _Pass(program, record, slopes, facts), len(facts), steps.ageing.shape[1]
    felt, change = work[2, : slopes.shape[3]], work[3, 0]
    for row in range(len(record)):
        now, earlier = work[row & 1], work[1 - (row & 1)]
        for i in range(size):
            for column in range(len(change)):
                now[i, column] = 0
        ageing, shares = 0.0, 0.0
        for s in range(count):
            share, event = record[row, s, -2], record[row, s, -1]
            _feel(done, row, s, felt)
            for result in range(M_GROWTH, (FIRST_SUMMAND + len(program.is_ranked)) * (share > 0)):
                _answer(done, row, s, result, felt, change)
                if result >= M_BIRTHS:
                    change[PER_SPECIES * s + ETA] += _result(done, row, s, result)
                _add(done, row, s, result, share, change, now)
            if row:
                span = record[row, s, AGE] - record[row - 1, s, AGE]
                steps.ageing[row - 1, PER_SPECIES * s + XI] = span
                steps.ageing[row - 1, PER_SPECIES * s + ETA] = span
                ageing, shares = ageing + span, shares + share + record[row - 1, s, -2]
            if event == NO_EVENT or row == len(steps.is_jump):
                continue
            steps.is_jump[row] = True
            if event != IS_BORN:
                _cross(done, row, s, felt, change, steps.changes[row])
                continue
            steps.births[s], taking = row, facts[s, ESTABLISHMENT]
            for result, by in (
                (M_ARRIVALS, taking / facts[s, RECRUITS]),
                (M_ESTABLISHMENT, 1 / taking),
            ):
                _answer(done, row, s, result, felt, change)
                for column in range(len(change)):
                    steps.changes[row, PER_SPECIES * s + MADE, column] += by * change[column]
            for q in range(len(felt)):
                for column in range(len(change)):
                    steps.newborn[s, q, column] = felt[q, column]
        if row and not steps.is_jump[row - 1]:
            clock = 2 * ageing / max(shares, 1e-300)
            for i in range(size):
                for column in range(len(change)):
                    mean = (now[i, column] + earlier[i, column]) / 2
                    steps.changes[row - 1, i, column] = clock * mean
                    steps.trends[row - 1, i, column] = clock * (now[i, column] - earlier[i, column])
