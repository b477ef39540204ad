"""Move orbits on in time, one after another: iterate a map, or take adaptive steps of a flow.

A step of a flow ends early in four cases:

- at a timed event, or a time to record, since those are known beforehand;
- at a switch of the time, which bisection finds before the step is taken;
- where an event's condition comes to hold, which bisection on the step's own length finds to the
  precision of the time. The condition is also tried inside each step, on a cubic interpolant;
- at the end of the stretch.

`dynamics/stepping.py` describes what the arrays mean. This is the same contract, in loops.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiling import kernel
from . import layout as at
from . import steps
from .calling import borrowed, callee, small
from .instructions import load, put, run_section
from .layout import Floats, Integers, Machine
from .motion import SAME_TIME, advance, apply_events, event_count, holding, next_time
from .steps import END, END_RATES, ERROR, SPARE, START, Matrices

# A state's error is held to rtol of its own size, down to this share of the largest in its block.
SMALL_SHARE = 1e-3
# An attempt with such an error was far too long, and counts as only this part of a step.
_WILD_ERROR, _WILD_COST = 1e4, 1 / 16
# Beyond this product of a step's length and the fastest rate, stability limits the explicit step.
_STABILITY_LIMIT = 3.0
# The methods change places after about so many steps in a row at which the other would do better.
# An implicit step costs more with every state, so large systems wait for longer.
_PATIENCE = 15
# Halving an interval this often takes it below the precision of the time.
_BISECTIONS = 60
# Implicit steps have no good interpolant, so a turn is cut into this many to find its extremes.
_STIFF_STEPS_A_TURN = 1024


class Batch(NamedTuple):
    """The arrays of a batch of orbits, each with a row per orbit. They are changed in place."""

    # The states and the extras, the floor of each one's allowed error, and the `CONTROLS`.
    z: Floats
    floor: Floats
    controls: Floats
    # For each state, 1 if its allowed error grows with its size.
    relative: Floats
    # The section, as rows × (origin, normal, near) × states.
    section: Floats
    # Rows × (least, greatest) × the states, and the same for the watched functions.
    extremes: Floats
    watched: Floats
    # The times to record, and rows × times × states.
    times: Floats
    recorded: Floats
    # Room for one orbit at a time: the rows of `steps.py`, and the error allowed to each entry.
    work: Floats
    allowed: Floats

    def part(self, rows: slice) -> Batch:
        """Return some of the orbits, in the same memory."""
        shared = ("times", "work", "allowed")
        return Batch(*(a if name in shared else a[rows] for name, a in self._asdict().items()))


@kernel
def iterate(machine: Machine, mode: int, constants: Floats, which: Integers, batch: Batch) -> None:
    """Iterate a map from each orbit, until its end or its last step."""
    machine, batch = borrowed(machine), borrowed(batch)
    after = batch.work[SPARE]
    for k in range(len(which)):
        load(machine, constants[which[k]])
        z, controls, extremes, due = batch.z[k], batch.controls[k], batch.extremes[k], 0
        while True:
            t = controls[at.T]
            due = _record(batch, k, due, t)
            if not (t < controls[at.STOP] and controls[at.LEFT] > 0):
                break
            if mode == at.WATCHING:
                _watch(machine, z, t, batch.watched[k])
            advance(machine, mode, True, z, t, after)
            _copy(after, z)
            _widen(extremes, z, 0)
            controls[at.T], controls[at.LEFT] = t + 1, controls[at.LEFT] - 1


@kernel
def integrate(
    machine: Machine,
    mode: int,
    constants: Floats,
    which: Integers,
    batch: Batch,
    matrices: Matrices,
) -> None:
    """Integrate a flow from each orbit, until its end, its last step, or its section."""
    machine, batch = borrowed(machine), borrowed(batch)
    for k in range(len(which)):
        load(machine, constants[which[k]])
        _integrate_one(machine, mode, batch, k, borrowed(matrices), batch.work)


@callee
def _integrate_one(
    machine: Machine, mode: int, batch: Batch, k: int, matrices: Matrices, work: Floats
) -> None:
    z, c, n = batch.z[k], batch.controls[k], len(machine.kept)
    allowed, largest = batch.allowed, np.empty((2, n + 1))
    levels = np.empty(machine.sections[at.SWITCHES, at.LENGTH])
    t, rtol, stiff, span = c[at.T], c[at.RTOL], c[at.STIFF] > 0, c[at.STOP] - c[at.T]
    # `jumped` is a rare type's growth in events. It may be −∞, which no step could carry.
    jumped = apply_events(machine, mode, z, t, t, -1, work[SPARE])
    # `fresh` says that the rates at the start of the step are not those at the end of the last.
    fresh, linearised, extended = True, False, False
    due, unsuited, widest, last_event = 0, 0, 0.0, t
    while not math.isnan(jumped):
        if fresh:
            advance(machine, mode, False, z, t, work[START])
            _widen(batch.extremes[k], z, 0)
            if mode == at.WATCHING:
                _widen(batch.watched[k], work[START], n)
            fresh = False
        due = _record(batch, k, due, t)
        if not (t < c[at.STOP] and c[at.LEFT] > 0 and c[at.TURNS] > 0):
            break
        if c[at.H] <= 0:
            c[at.H] = _first_length(z, work[START], n)
        longest = c[at.LONGEST]
        if stiff and mode == at.SUMMING:
            longest = min(longest, span / _STIFF_STEPS_A_TURN)
        wanted = min(c[at.H], longest)
        stop = _next_stop(machine, t, batch.times[due] if due < len(batch.times) else c[at.STOP])
        latest, end = _before_any_switch(machine, t, min(t + wanted, stop), levels)
        if not end > t:
            break  # The steps have shrunk to nothing, as where a solution blows up.
        h, order = end - t, steps.order_of(stiff, rtol)
        if stiff and not linearised:
            steps.linearise(machine, z, t, matrices)
            linearised = True
        _step(machine, mode, z, t, h, latest, order if stiff else 0, matrices, work)

        # A state that leaves 0 at a kink has no size against which any step could be accurate.
        widest = max(widest, h)
        _allow(machine, batch, k, work[END], h < 1e-9 * widest, largest, allowed)
        error = _error(work, allowed)
        c[at.LEFT] -= 1.0 if error < _WILD_ERROR else _WILD_COST
        factor = min(6.0, max(0.1, 0.9 * (error + 1e-30) ** (-1 / order)))
        if error > 1:
            c[at.H] = h * factor
            continue
        # A step that was cut short says little of the next one's length.
        c[at.H] = max(h * factor, c[at.H] if h < 0.99 * wanted else 0.0)
        unsuited = unsuited + 1 if _is_unsuited(stiff, h, matrices, work, allowed, n) else 0

        crossed = -1
        if event_count(machine):
            share, crossed = _until_a_condition(
                machine, mode, z, t, h, latest, order if stiff else 0, matrices, work
            )
            if share < 1:
                end = latest = min(t + share * h, latest)
                h *= share
        if mode == at.SUMMING and not stiff:
            _widen_between(batch.extremes[k], z, h, work)
        if mode == at.WATCHING:
            _widen(batch.watched[k], work[END_RATES], n)
        _count_crossing(batch.section[k], c, z, work[END], t, h)
        _copy(work[END], z)
        _copy(work[END_RATES], work[START])
        _widen(batch.extremes[k], z, 0)
        before, t, linearised, fresh = t, end, False, latest < end
        if crossed >= 0 or _next_stop(machine, before, np.inf) <= t * (1 + SAME_TIME):
            jumped += apply_events(machine, mode, z, before, t, crossed, work[SPARE])
            fresh = True
        elif fresh and event_count(machine):
            jumped += apply_events(machine, mode, z, t, t, -1, work[SPARE])
        if crossed >= 0:
            # A stretch never ends at a jump, since no section could be laid across the orbit there.
            if c[at.LEFT] <= 0 and not extended:
                c[at.LEFT], extended = 2.0, True
            c[at.H], last_event = min(c[at.H], max(0.25 * (t - last_event), 1e-10 * t)), t
        if unsuited > _PATIENCE + (0 if stiff else n):
            stiff, unsuited = not stiff, 0
    c[at.T], c[at.STIFF] = t, stiff
    if math.isnan(jumped):
        c[at.LEFT], z[:] = -np.inf, np.nan
    elif mode == at.INVADED:
        z[n + at.SIZE] += jumped


@callee
def _step(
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
    """Take an implicit step in so many parts, or with none an explicit one."""
    if parts:
        steps.implicit_step(machine, mode, z, t, h, latest, parts, matrices, work)
    else:
        steps.explicit_step(machine, mode, z, t, h, latest, work)


@callee
def _copy(source: Floats, target: Floats) -> None:
    for j in range(len(target)):
        target[j] = source[j]


@callee
def _widen(extremes: Floats, values: Floats, first: int) -> None:
    """Let the least and the greatest values so far take in those from number `first` on."""
    for j in range(extremes.shape[1]):
        value = values[first + j]
        if value < extremes[0, j]:
            extremes[0, j] = value
        if value > extremes[1, j]:
            extremes[1, j] = value


@small
def _watch(machine: Machine, z: Floats, t: float, extremes: Floats) -> None:
    machine.memory[at.TIME] = t
    put(machine.memory, at.STATES, machine.kept, z, 0)
    _widen(extremes, machine.memory, run_section(machine, at.WATCHED))


@callee
def _record(batch: Batch, k: int, due: int, t: float) -> int:
    """Record the states at the times that have come, and return the number of the next time."""
    while due < len(batch.times) and batch.times[due] <= t:
        _copy(batch.z[k], batch.recorded[k, due])
        due += 1
    return due


@callee
def _first_length(z: Floats, rates: Floats, n: int) -> float:
    """Return the time in which the states would change by 1 %. Any guess is soon corrected."""
    size, speed = 0.0, 0.0
    for j in range(n):
        size, speed = max(size, abs(z[j])), max(speed, abs(rates[j]))
    return 0.01 * size / speed if size > 0 and 0 < speed < np.inf else 1.0


@callee
def _next_stop(machine: Machine, t: float, end: float) -> float:
    """Return the time of the next timed event, or `end` if that is no later but for rounding."""
    soonest = np.inf
    for event in range(event_count(machine)):
        soonest = min(soonest, next_time(machine, event, t))
    return soonest if soonest < end * (1 - SAME_TIME) else end


@callee
def _has_switched(machine: Machine, t: float, levels: Floats, remember: bool) -> bool:
    """Say whether the switches of the time differ at `t` from their `levels`, or set those."""
    m = machine.memory
    m[at.TIME] = t
    output = run_section(machine, at.SWITCHES)
    for j in range(len(levels)):
        if remember:
            levels[j] = m[output + j]
        elif abs(levels[j] - m[output + j]) > 0:
            return True
    return False


@callee
def _before_any_switch(machine: Machine, t: float, end: float, levels: Floats) -> Any:
    """Return the last time before a switch and the first after it, or `end` twice if none comes."""
    if not len(levels):
        return end, end
    _has_switched(machine, t, levels, True)
    if not _has_switched(machine, end, levels, False):
        return end, end
    for _ in range(_BISECTIONS):
        middle = t + 0.5 * (end - t)
        if not t < middle < end:
            break
        t, end = (t, middle) if _has_switched(machine, middle, levels, False) else (middle, end)
    return t, end


@callee
def _allow(
    machine: Machine,
    batch: Batch,
    k: int,
    end: Floats,
    lenient: bool,
    largest: Floats,
    allowed: Floats,
) -> None:
    """Fill in the error that each entry may have. If `lenient`, blocks that were 0 may have any."""
    z, blocks, n = batch.z[k], machine.blocks, len(machine.kept)
    for j in range(n):
        largest[0, j] = largest[1, j] = 0.0
    for j in range(n):
        largest[0, blocks[j]] = max(largest[0, blocks[j]], abs(z[j]))
        largest[1, blocks[j]] = max(largest[1, blocks[j]], abs(z[j]), abs(end[j]))
    for j in range(len(z)):
        size = max(abs(z[j]), abs(end[j]))
        if j < n:
            size = batch.relative[k, j] * (size + SMALL_SHARE * largest[1, blocks[j]])
            if lenient and largest[0, blocks[j]] == 0:
                size = np.inf
        allowed[j] = batch.controls[k, at.RTOL] * (size + batch.floor[k, j]) + 1e-290


@callee
def _error(work: Floats, allowed: Floats) -> float:
    """Return the largest share of its allowance that any error takes. NaN counts as infinite."""
    worst = 0.0
    for j in range(len(allowed)):
        share = abs(work[ERROR, j]) / allowed[j]
        if math.isnan(share) or math.isinf(work[END, j]):
            return np.inf
        worst = max(worst, share)
    return worst


@callee
def _is_unsuited(
    stiff: bool, h: float, matrices: Matrices, work: Floats, allowed: Floats, n: int
) -> bool:
    """Say whether the other method would have done better at this step."""
    if stiff:
        fastest = 0.0
        for matrix in (matrices.states, matrices.rare):
            for j in range(len(matrix)):
                fastest = max(fastest, abs(matrix[j, j]))
        return h * fastest < _STABILITY_LIMIT + n / 8
    # The last two stages are at one time, so their differences give the fastest rate.
    rates, states = 0.0, 0.0
    for j in range(len(allowed)):
        rates += ((work[END_RATES, j] - work[END_RATES - 1, j]) / allowed[j]) ** 2
        states += ((work[END, j] - work[SPARE, j]) / allowed[j]) ** 2
    return h * h * rates > (0.8 * _STABILITY_LIMIT) ** 2 * states


@small
def _between(z: Floats, h: float, work: Floats, j: int, share: float) -> Any:
    """Return entry j at a share of the step, by Hermite's cubic."""
    change, first, last = work[END, j] - z[j], h * work[START, j], h * work[END_RATES, j]
    bend = (1 - share) * (first - change) - share * (last - change)
    return z[j] + share * (change + (1 - share) * bend)


@callee
def _widen_between(extremes: Floats, z: Floats, h: float, work: Floats) -> None:
    """Let the extremes take in those of the states that turn within the step."""
    for j in range(extremes.shape[1]):
        change, first, last = work[END, j] - z[j], h * work[START, j], h * work[END_RATES, j]
        if (first > 0) != (last > 0):
            # The slope is first + b·s + a·s², and Newton's method finds its root.
            a, share = 3 * (first + last - 2 * change), first / (first - last)
            b = last - first - a
            for _ in range(3):
                share -= (first + share * (b + share * a)) / (b + 2 * a * share)
            if 0 < share < 1:
                value = _between(z, h, work, j, share)
                extremes[0, j] = min(extremes[0, j], value)
                extremes[1, j] = max(extremes[1, j], value)


@callee
def _until_a_condition(
    machine: Machine,
    mode: int,
    z: Floats,
    t: float,
    h: float,
    latest: float,
    parts: int,
    matrices: Matrices,
    work: Floats,
) -> Any:
    """Take the step again up to where a condition first holds. Return its share, and the event."""
    low, high, retaken = 0.0, np.inf, False
    for eighth in range(1, 8):
        for j in range(len(machine.kept)):
            work[SPARE, j] = _between(z, h, work, j, eighth / 8)
        if holding(machine, work[SPARE], min(t + eighth / 8 * h, latest), 0) >= 0:
            # The interpolant only suggests this, and a true step decides.
            _step(machine, mode, z, t, eighth / 8 * h, latest, parts, matrices, work)
            if holding(machine, work[END], min(t + eighth / 8 * h, latest), 0) >= 0:
                high, retaken = eighth / 8, True
                break
            _step(machine, mode, z, t, h, latest, parts, matrices, work)
    if not retaken:
        if holding(machine, work[END], latest, 0) < 0:
            return 1.0, -1
        high = 1.0
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        if not t + low * h < t + middle * h < t + high * h:
            break
        _step(machine, mode, z, t, middle * h, latest, parts, matrices, work)
        holds = holding(machine, work[END], min(t + middle * h, latest), 0) >= 0
        low, high = (low, middle) if holds else (middle, high)
    _step(machine, mode, z, t, high * h, latest, parts, matrices, work)
    return high, holding(machine, work[END], min(t + high * h, latest), 0)


@callee
def _count_crossing(
    section: Floats, controls: Floats, z: Floats, end: Floats, t: float, h: float
) -> None:
    """Count an upward crossing of the section, and a turn if it is near the section's origin."""
    before, after = 0.0, 0.0
    for j in range(section.shape[1]):
        before += section[1, j] * (z[j] - section[0, j])
        after += section[1, j] * (end[j] - section[0, j])
    if before < 0 <= after:
        share, is_near = before / (before - after), True
        for j in range(section.shape[1]):
            is_near &= abs(z[j] + share * (end[j] - z[j]) - section[0, j]) < section[2, j]
        controls[at.CROSSINGS] += 1
        controls[at.BACK] = t + share * h
        controls[at.TURNS] -= is_near
