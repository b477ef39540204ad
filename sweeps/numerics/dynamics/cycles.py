"""Find the limit cycle that an orbit is near, and test that it attracts.

The orbit is followed until it comes back near to where it was, which gives a guess of the period.
Newton's method (`shooting.py`) then closes the cycle and gives its Floquet multipliers. The cycle
is stable if none of them lies outside the unit circle. `shooting.py` also explains the words
*clocked* and *section*.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from . import certificates, maps, stepping
from .columns import in_any_column
from .equilibria import push, try_equilibria
from .matrices import eigenvalues, leading_modes
from .orbits import CYCLE, EQUILIBRIUM, UNSETTLED, Effort, Orbits
from .shooting import SAME, after_one_period, shoot, velocity
from .stepping import MOST_STEPS
from .system import Flags, Floats, System

# The longest cycle of an unforced map that is looked for, in steps. Longer ones count as irregular.
LONGEST_MAP_CYCLE = 256
# The longest cycle of a forced system that is looked for, in periods of the forcing.
LONGEST_FORCED_CYCLE = 64
# An orbit has returned when it is back within this share of its range.
_RETURN = 0.05
# A small map takes less time to iterate than to shoot. So in these stages of the search, which end
# before the last, its cycles are looked for only once it returns to within the second share.
_WAITING_STAGES, _CLOSE_RETURN = range(5, 10), 5e-4
# A multiplier is not known better than this, so one within it of 1 counts as stable.
_NEUTRAL = 1e-6
# After a period doubling, the search waits for twice as many returns, up to this many.
_MOST_TURNS = 32
# An orbit leaves a cycle with a multiplier below this so slowly that it is pushed off. Any other it
# leaves by itself, unless it lies exactly on it.
_WEAK = 1.02
# An orbit within this share of its range from an unstable cycle may be pushed off it.
_LINGERING = 1e-4
# An orbit is on a known cycle if their extremes agree to this share of the range.
_ON_CYCLE = 1e-3
# From this stage of the search on, a flow in a plane gets no rough laps (see `shooting.py`).
_PRECISE_STAGE = 6
# Turns are counted on a section that lies this share of the cycle's range ahead of its start, so
# that the first turn is sure to cross it.
_AHEAD = 1e-5


def try_cycles(system: System, orbits: Orbits, effort: Effort, stage: int, steps: int) -> Flags:
    """Settle the orbits that are near a stable cycle, and push those stuck at an unstable one.

    `orbits` is changed in place. A later `stage` of the search looks for longer cycles, with more
    iterations. `steps` bounds the wait for a return. The result marks, as orbits × states, the
    populations that Newton's method was taking towards 0.
    """
    fading, iterations = np.zeros(orbits.y.shape, dtype=bool), 8 + 12 * stage
    clocked = system.is_map or not np.isnan(orbits.clock).all()
    # Guess each period. `scales` is the size against which a change in each coordinate is judged.
    if clocked:
        scales = orbits.units(system)
        turns = _returns_by_clock(system, orbits.copy(), effort, scales, stage)
        period = turns * np.nan_to_num(orbits.clock, nan=1)
        if maps.can_be_iterated(system, orbits.clock) and (at_once := turns == 1).any():
            slow = orbits[at_once]
            period[at_once] = np.where(maps.look_ahead(system, slow, effort, stage), 1, np.nan)
            orbits[at_once] = slow
    else:
        scales = ranges(system, orbits)
        period = _return_time(system, orbits, effort, scales, steps)
    if not len(rows := np.flatnonzero(period > 0)):
        return fading
    proposed, scales = orbits[rows], scales[rows]
    proposed.period = period[rows]
    # A plane has no room for chaos, so an orbit that is still there has a cycle that is delicate.
    is_delicate = not clocked and system.size <= 2 and stage >= _PRECISE_STAGE
    closed, matrices, fading[rows] = shoot(
        system,
        proposed,
        effort,
        scales,
        clocked,
        iterations,
        precise=is_delicate,
        for_attractors=not is_delicate,
    )

    multipliers = eigenvalues(matrices)
    stable = closed & (np.abs(multipliers).max(axis=1) <= 1 + _NEUTRAL)
    if np.isnan(orbits.clock).all():
        # Beside a Hopf point or a flip, the method may have shrunk the cycle to a point.
        try_equilibria(system, proposed, effort)
    rested = proposed.kind == EQUILIBRIUM
    cycling = stable & ~rested
    cycles = proposed[cycling]
    if clocked:
        _shorten(system, cycles, effort, scales[cycling], turns[rows[cycling]], clocked)
        measure(system, cycles, effort, scales[cycling])
    else:
        _measure_least_period(system, cycles, effort, scales[cycling])
    proposed[cycling] = cycles

    # Keep only the attractors that the orbits would reach by themselves.
    settled = proposed.kind != UNSETTLED
    settled[settled] = certificates.is_reached(
        system, orbits[rows[settled]], proposed[settled], effort, period[rows[settled]], stage
    )
    orbits[rows[settled]] = proposed[settled]
    fading[rows[settled]] = False

    unstable = closed & ~stable & ~rested
    # A multiplier below −1 means a period doubling, so the attractor may be twice as long.
    flipped = rows[unstable & (multipliers.real.min(axis=1) < -1)]
    orbits.turns[flipped] = np.minimum(2 * orbits.turns[flipped], _MOST_TURNS)
    distance = (np.abs(proposed.y - orbits.y[rows]) / scales).max(axis=1)
    if (near := unstable & (distance <= _LINGERING)).any():
        growth, direction = leading_modes(matrices[near], is_map=True)
        size = np.where(np.abs(growth) < _WEAK, 1e-2, 1e-6 * (distance[near] <= 1e-7))
        # A population is moved by a share of what it is now, so that it cannot cross 0.
        y, counted = orbits.y[rows[near]], system.in_populations & ~system.logarithms
        room = np.where(counted, np.minimum(np.abs(y) / scales[near], 1), 1)
        orbits.y[rows[near]] += push(direction, room, size) * scales[near]
    return fading


def ranges(system: System, orbits: Orbits) -> Floats:
    """Return each coordinate's range over the last stretch, as the scale of its changes.

    A cycle that is near its birth is small, and must be judged by its own size. No scale is above
    the coordinate's unit, or far below those of the others.
    """
    units, width = orbits.units(system), orbits.high - orbits.low
    widest = np.minimum((width / units).max(axis=1, keepdims=True), 1)
    return np.clip(width, certificates.NARROWEST_RANGE * widest * units + 1e-300, units)


def are_on(system: System, orbits: Orbits, cycles: Orbits, effort: Effort) -> Flags:
    """Say whether the orbits of a flow have, in their next turn, the extremes of these cycles."""
    followed = orbits.copy()
    turn = stepping.once_round(cycles.period, fine=False)
    lap = stepping.summing(system)(followed, effort, **turn, extras=np.zeros_like(orbits.y))
    gaps = np.maximum(np.abs(followed.low - cycles.low), np.abs(followed.high - cycles.high))
    scales = np.maximum(cycles.high - cycles.low, ranges(system, cycles))
    return np.asarray(lap["arrived"] & (gaps <= _ON_CYCLE * scales).all(axis=1))


def measure(
    system: System,
    orbits: Orbits,
    effort: Effort,
    scales: Floats,
    section: dict[str, Floats] | None = None,
) -> dict[str, Any]:
    """Go once round each cycle, and record its means, its extremes and its kind.

    An orbit that does not close stays unsettled, and one that does not move is an equilibrium. The
    result is the follower's, which counts the crossings of any `section`.
    """
    y, t = orbits.y, orbits.t
    lap = _summed_lap(system, orbits, effort, section)
    closes = lap["arrived"] & certificates.closes(system, orbits, y, scales)
    # A lap that starts in a deep trough seems to close at any depth, though the depth sets the time
    # that the state takes to come back. A second lap, from where the first ended, must be the same.
    is_off = ~system.logarithms & (np.abs(orbits.y - y) > SAME * system.floored(np.abs(y)))
    if len(rows := np.flatnonzero(closes & in_any_column(is_off))):
        again = orbits[rows]
        again.t = t[rows]
        room = SAME * np.maximum(again.sizes(system), ~system.logarithms * scales[rows])
        change = _summed_lap(system, again, effort)["extras"] - lap["extras"][rows]
        is_same = (np.abs(change) <= room * again.period[:, None]).all(axis=1)
        closes[rows] = is_same & certificates.closes(system, again, y[rows], scales[rows])
    orbits.y, orbits.t, orbits.mean = y, t, lap["extras"] / orbits.period[:, None]
    still = (orbits.high - orbits.low <= 1e-7 * orbits.units(system)).all(axis=1)
    orbits.kind[:] = np.where(closes, np.where(still, EQUILIBRIUM, CYCLE), UNSETTLED)
    orbits.kind[certificates.fails_at_rest(system, orbits, effort)] = UNSETTLED
    return lap


def _summed_lap(
    system: System, orbits: Orbits, effort: Effort, section: dict[str, Floats] | None = None
) -> dict[str, Any]:
    """Move the orbits once round, finely. The result's `extras` are the states' integrals."""
    floors = 1e-3 * orbits.sizes(system) * orbits.period[:, None]
    turn, sums = stepping.once_round(orbits.period), np.zeros_like(orbits.y)
    return stepping.summing(system)(
        orbits, effort, **turn, extras=sums, floors=floors, section=section
    )


def _measure_least_period(system: System, cycles: Orbits, effort: Effort, scales: Floats) -> None:
    """Measure unclocked cycles, and once more if their periods prove to be multiples of the least.

    The turns are counted on the cycle itself. The orbit that led to it may have made fewer.
    """
    direction = velocity(system, cycles, effort) / scales
    direction /= np.abs(direction).max(axis=1, keepdims=True)
    section = {
        "origin": cycles.y + _AHEAD * direction * scales,
        "normal": direction / scales,
        "near": np.zeros(scales.shape),
        "turns": np.ones(len(cycles)),
    }
    turns = measure(system, cycles, effort, scales, section)["crossings"][:, 0]
    if len(rows := np.flatnonzero(turns > 1)):
        several = cycles[rows]
        _shorten(system, several, effort, scales[rows], turns[rows], clocked=False)
        is_shorter = several.period < cycles.period[rows]
        rows, several = rows[is_shorter], several[is_shorter]
        measure(system, several, effort, scales[rows])
        cycles[rows] = several


def _returns_by_clock(
    system: System, orbits: Orbits, effort: Effort, units: Floats, stage: int
) -> Any:
    """Return the fewest steps, or periods of the forcing, after which each orbit is back.

    It is back when it is about as near to its start as it ever comes. The result is NaN for an
    orbit that does not come near. The orbits may be moved on in place.
    """
    unforced = np.isnan(orbits.clock).all()
    if unforced:
        count = min(8 * 2**stage, LONGEST_MAP_CYCLE)
    else:
        count = min(2 * 2**stage, LONGEST_FORCED_CYCLE)
    noise = 1e-11 if system.is_map else 10 * effort.rtol
    if maps.can_be_iterated(system, orbits.clock):
        nearest, _ = maps.nearest_return(system, orbits, effort, units, count)
        near = np.minimum(3 * nearest + noise, _RETURN)
        nearest, turns = maps.nearest_return(system, orbits, effort, units, count, near)
        is_due = (stage not in _WAITING_STAGES) | (turns == 1) | (nearest <= _CLOSE_RETURN)
        return np.where(is_due & (nearest <= near), turns, np.nan)
    start, distances = orbits.y, np.full((count, len(orbits)), np.inf)
    rows = np.arange(len(orbits))
    for turn in range(count):
        stepping.plain(system)(
            orbits, effort, steps=MOST_STEPS, span=np.nan_to_num(orbits.clock, nan=1)
        )
        distances[turn, rows] = (np.abs(orbits.y - start[rows]) / units[rows]).max(axis=1)
        if turn == 1 and stage % 3 and not unforced:
            # Most orbits creep one way, and longer returns are then looked for only now and then.
            rows = rows[distances[1] < distances[0]]
            orbits = orbits[rows]
        if not len(rows):
            break
    near = distances <= np.minimum(3 * distances.min(axis=0) + noise, _RETURN)
    return np.where(near.any(axis=0), near.argmax(axis=0) + 1.0, np.nan)


def _return_time(
    system: System, orbits: Orbits, effort: Effort, scales: Floats, steps: int
) -> Floats:
    """Return each orbit's time to come back through its section, or NaN."""
    moving = orbits.copy()
    normal = velocity(system, moving, effort) / scales**2
    section = {
        "origin": moving.y,
        "normal": normal,
        "near": _RETURN * scales,
        "turns": moving.turns,
    }
    followed = stepping.plain(system)(moving, effort, steps=steps, section=section)
    return np.where(followed["turns"][:, 0] <= 0, followed["back"][:, 0] - orbits.t, np.nan)


def _shorten(
    system: System, cycles: Orbits, effort: Effort, scales: Floats, turns: Floats, clocked: bool
) -> None:
    """Reduce each period to the least one, since a cycle also repeats after any multiple of it."""
    for parts in range(2, int(turns.max(initial=1)) + 1):
        # A crossing at the very end may or may not have been counted.
        while len(rows := np.flatnonzero(turns % parts == 0 if clocked else turns >= parts)):
            part = cycles[rows]
            part.period /= parts
            end = after_one_period(system, part, effort, scales[rows])
            rows = rows[(np.abs(end.y - cycles.y[rows]) <= SAME * scales[rows]).all(axis=1)]
            if not len(rows):
                break
            cycles.period[rows] /= parts
            turns[rows] = np.ceil(turns[rows] / parts)
