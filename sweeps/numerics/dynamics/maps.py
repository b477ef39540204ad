"""Loops in machine code for maps that time does not drive, whose steps are very cheap.

A step of a small map takes a few nanoseconds, and a stage of the search (`settling.py`) takes as
long as hundreds of them. Where one species slowly excludes another, it is quicker to wait. So
`creep` follows an orbit for as long as it creeps one way, and leaves it where Newton's method can
finish at once. An orbit that swings to and fro is handed back early, to be searched for a cycle.

That is plain iteration, with no jump, and whatever the orbit has come to must still pass the tests
of an equilibrium. But beside a threshold of invasion the wait has no bound, and there
`finish_slow_approaches` looks ahead with Newton's method.

The other functions spare the search work that is in vain: `lead_back` for further starts, and
`nearest_return` and `only_wander` for cycles.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..routine import Routine
from ..trace import if_less, least, most
from . import certificates, newton
from .equilibria import are_near, try_equilibria
from .orbits import EQUILIBRIUM, UNSETTLED, Effort, Orbits
from .system import Flags, Floats, System, Vector

# An orbit creeps for at most so many steps. They take about as long as looking ahead does.
_MOST_STEPS = 2048
# Looking ahead is tested as in this stage of the search, which is the first in which the search for
# cycles would take such an orbit. So many steps come before it in that stage.
_SLOW_STAGE, _SLOW_STEPS = 4, 320
# The damping with which Newton's method follows a drift: to the end of a slow approach, and as
# `shooting.py` does.
_CAREFUL_DRIFT, _SHOOTING_DRIFT = 8.0, 2.0
# A state that such a drift takes below this share of where it began may be on its way out.
_FADING = 1e-2
# An orbit is looked at after every so many steps, or fewer if those exceed so many operations.
_STEPS_PER_LOOK, _OPERATIONS_PER_LOOK = 8, 1200
# A state has stopped creeping once it has turned back more often than this.
_MOST_TURNS = 3
# It has arrived once it has less than this share of itself left to go, or has fallen below the
# second share of its peak. Both are well within what `equilibria.py` asks.
_LEFT_TO_GO = 2e-4
_FALLEN = 3e-6
# A smaller change than this share of a state is rounding.
_ROUNDING = 1e-13


def can_be_iterated(system: System, clock: Floats) -> bool:
    """Say whether the loops here serve these points. A large map's steps are not cheap enough."""
    if not system.is_map or not system.is_traced or system.is_timed or system.recording.draws:
        return False
    return len(system.recording) <= _OPERATIONS_PER_LOOK and bool(np.isnan(clock).all())


def creep(
    system: System, orbits: Orbits, effort: Effort, steps: int, limit: int = _MOST_STEPS
) -> dict[str, Any]:
    """Move the orbits on as a follower does, by so many steps, and to `limit` if they creep."""
    bounds: dict[str, Any] = {"peak": orbits.peak, "cap": np.inf, "due": steps, "limit": limit}
    y = orbits.y
    ended = _creeping(system)(effort.constants, orbits.which, y=y, low=y, high=y, **bounds)
    orbits.y, orbits.low, orbits.high = (ended[name].copy() for name in ("y", "low", "high"))
    taken = ended["taken"][:, 0]
    orbits.t = orbits.t + taken
    return {"taken": taken}


def finish_slow_approaches(system: System, orbits: Orbits, effort: Effort) -> None:
    """Settle the orbits that `creep` left still creeping, where it is plain how they will end.

    Newton's method follows each one's drift to a root. That must be a stable equilibrium, whatever
    is absent there must be falling now, and the orbit itself must draw nearer at a steady pace.
    """
    if not len(rows := np.flatnonzero((orbits.kind == UNSETTLED) & (orbits.t >= _MOST_STEPS))):
        return
    slow = orbits[rows]
    before = slow.y
    creep(system, slow, effort, _SLOW_STEPS, limit=0)
    proposed = slow.copy()
    proposed.y, found = newton.nearby_roots(
        system, effort, slow.which, slow.y, slow.units(system), slow.began_absent, _CAREFUL_DRIFT
    )
    try_equilibria(system, proposed, effort)
    falls = np.abs(slow.y) <= np.abs(before)
    agrees = np.where(proposed.mean == 0, falls, np.sign(proposed.mean) == np.sign(slow.y))
    if len(kept := np.flatnonzero(found & (proposed.kind == EQUILIBRIUM) & agrees.all(axis=1))):
        rows, slow, proposed = rows[kept], slow[kept], proposed[kept]
        period = np.ones(len(rows))
        reached = certificates.is_reached(system, slow, proposed, effort, period, _SLOW_STAGE)
        orbits[rows[reached]] = proposed[reached]


def only_wander(
    system: System, orbits: Orbits, effort: Effort, scales: Floats, iterations: int
) -> Flags:
    """Mark the orbits for which shooting with a period of one step would be in vain.

    An orbit that goes slowly round a closed curve seems to be back after one step, and shooting
    would follow it round for all its `iterations`. The same method takes far less time in machine
    code. It gets twice as many here, and must neither find a root nor take any state towards 0.
    """
    given = orbits.which, orbits.y, scales, orbits.began_absent
    end, found = newton.nearby_roots(system, effort, *given, _SHOOTING_DRIFT, 2 * iterations)
    return np.asarray(~found & (np.abs(end) >= _FADING * np.abs(orbits.y)).all(axis=1))


def lead_back(
    system: System, effort: Effort, known: Orbits, rows: NDArray[np.int64], start: Floats
) -> Flags:
    """Mark the starts that plainly go to the equilibrium that is in their row of `known`.

    They must come as near to it as `equilibria.rest_if_near` demands, and stay at or above 0 on
    the way. Most further starts of a set of residents do, and they need no search of their own.
    """
    back = known.kind[rows] == EQUILIBRIUM
    if not can_be_iterated(system, known.clock) or not back.any():
        return np.zeros(len(rows), dtype=bool)
    rows, y = rows[back], start[back]
    # A large start must not widen what counts as near to 0.
    cap = known.peak.take(rows, axis=0)
    ended = _creeping(system)(
        effort.constants, known.which[rows], y=y, low=y, high=y, cap=cap, limit=_MOST_STEPS
    )
    peak = np.minimum(np.maximum(ended["high"], -ended["low"]), cap)
    is_sound = ended["is_sound"][:, 0] > 0
    back[back] = is_sound & are_near(ended["y"], known.mean.take(rows, axis=0), peak)
    return np.asarray(back)


@functools.lru_cache(maxsize=256)
def _creeping(system: System) -> Routine:
    """Compile the loop.

    It takes from `due` to `limit` steps. A state's peak is at least `peak` and at most `cap`.
    `last` is its change between the last two looks, and `turns` counts the reversals of that.
    `crept` says whether any state was still creeping at the last look.
    """
    steps = min(_STEPS_PER_LOOK, _OPERATIONS_PER_LOOK // max(1, len(system.recording)))

    def body(p: Vector, y: Vector, low: Vector, high: Vector, **v: Vector) -> dict[str, Vector]:
        before, taken = y, v["taken"][0] + steps
        for _ in range(steps):
            y = system.rates(y, p, 0.0)
            low, high = list(map(least, y, low)), list(map(most, y, high))
        changes, turns = [new - old for new, old in zip(y, before, strict=True)], []
        creeps: Any = 0.0
        is_sound: Any = 1.0
        for k, (change, last) in enumerate(zip(changes, v["last"], strict=True)):
            turns.append(v["turns"][k] + if_less(change * last, 0.0, 1.0, 0.0))
            size, pace = abs(y[k]), abs(change)
            # If the changes shrink by a fixed factor, pace² / (|last| − pace) is left to go.
            goes_on = if_less(_LEFT_TO_GO * size * (abs(last) - pace), pace * pace, 1.0, 0.0)
            goes_on = if_less(_ROUNDING * size, pace, goes_on, 0.0)
            peak = least(most(most(high[k], -low[k]), v["peak"][k]), v["cap"][k])
            goes_on = if_less(size, least(_FALLEN * peak, abs(before[k])), 0.0, goes_on)
            creeps = if_less(_MOST_TURNS, turns[k], creeps, most(goes_on, creeps))
            if k in system.never_negative:
                is_sound = if_less(low[k], 0.0, 0.0, is_sound)
        # Just after a quick change, a slow one would seem to be the end of it. So one more look.
        going = is_sound * most(creeps, v["crept"][0]) * (v["limit"][0] - taken)
        return {
            "y": y,
            "crept": [creeps],
            "low": low,
            "high": high,
            "last": changes,
            "turns": turns,
            "taken": [taken],
            "is_sound": [is_sound],
            "again": [if_less(taken, v["due"][0], 1.0, going)],
        }

    inputs = dict.fromkeys(("y", "low", "high", "peak", "cap", "last", "turns"), system.size)
    return Routine(
        body, system.constants, inputs | dict.fromkeys(("taken", "due", "limit", "crept"), 1)
    )


def nearest_return(
    system: System, orbits: Orbits, effort: Effort, units: Floats, steps: int, near: Any = -1.0
) -> tuple[Floats, Floats]:
    """Return how near each orbit comes to where it is now, in `units`, and the steps that it took.

    It stops after so many `steps`, or as soon as it is within `near`. The orbits are not moved.
    """
    ended = _returning(system)(
        effort.constants,
        orbits.which,
        y=orbits.y,
        origin=orbits.y,
        units=units,
        nearest=np.inf,
        near=near,
        due=steps,
    )
    return ended["nearest"][:, 0], ended["taken"][:, 0]


@functools.lru_cache(maxsize=256)
def _returning(system: System) -> Routine:
    def body(p: Vector, y: Vector, origin: Vector, units: Vector, **v: Vector) -> dict[str, Vector]:
        y, taken = system.rates(y, p, 0.0), v["taken"][0] + 1
        gaps = [abs(a - b) / unit for a, b, unit in zip(y, origin, units, strict=True)]
        # An orbit that is no number any more has not come back.
        distance = if_less(sum(gaps), np.inf, functools.reduce(most, gaps), np.inf)
        return {
            "y": y,
            "taken": [taken],
            "nearest": [least(distance, v["nearest"][0])],
            "again": [if_less(v["near"][0], distance, v["due"][0] - taken, 0.0)],
        }

    inputs = dict.fromkeys(("y", "origin", "units"), system.size)
    return Routine(
        body, system.constants, inputs | dict.fromkeys(("nearest", "near", "due", "taken"), 1)
    )
