"""Loops in machine code for maps that time does not drive, whose steps are very cheap.

A step of a small map takes a few nanoseconds, and a stage of the search (`settling.py`) takes as
long as hundreds of them. Where one species slowly excludes another, it is quicker to wait. So
`creep` follows an orbit for as long as it creeps one way, and leaves it where Newton's method can
finish at once. An orbit that swings to and fro is handed back early, to be searched for a cycle.

That is plain iteration, with no jump, and whatever the orbit has come to must still pass the tests
of an equilibrium. But beside a threshold of invasion the wait has no bound, and there
`finish_slow_approaches` and `look_ahead` follow the drift with Newton's method.

The other functions spare the search work: `lead_back` for further starts, and `nearest_return` for
cycles.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..routine import Routine
from ..trace import if_less, least, most
from . import certificates, newton
from .columns import in_any_column, in_every_column
from .equilibria import traced_are_near, try_equilibria
from .orbits import EQUILIBRIUM, UNSETTLED, Effort, Orbits
from .system import Flags, Floats, System, Vector

# An orbit creeps for at most so many steps. They take about as long as looking ahead does.
_MOST_STEPS = 2048
# Looking ahead is tested as in this stage of the search, which is the first in which the search for
# cycles would take such an orbit. So many steps come before it in that stage.
_SLOW_STAGE, _SLOW_STEPS = 4, 320
# Newton's method follows a drift in steps of one part in so many of each state: first to find its
# end, and then to confirm that. Each gets as many iterations as it has parts, times the third.
_ROUGH_DRIFT, _FINE_DRIFT, _LONGEST_DRIFT = 8, 32, 10
# The second time, each population that is to die out begins in turn larger by so many of those
# steps. That outweighs their error, which could take an orbit across the divide between outcomes.
_HEAD_START = 3.0
# An orbit that is still too near the divide in this stage of the search gets steps as fine as this.
_FINEST_STAGE, _FINEST_DRIFT = 10, 512
# The two ends must agree to this share of each state.
_SAME_END = 1e-3
# A state that a drift takes below this share of where it began may be on its way out.
_FADING = 1e-2
# An orbit within this share of an unstable equilibrium may need the push that `cycles.py` gives.
_LINGERING = 2e-4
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
# A population that has sunk below this falls no further while others creep. Numbers below 1e-308
# lose their digits, and the processor is dozens of times slower with them.
_SUNK = 1e-250
# Further starts are followed so many at a time, whose arrays stay in the processor's cache.
_STARTS_PER_CALL = 4096
# A further start is at rest once no state changes by this share between two looks.
_AT_REST = 1e-7


def can_be_iterated(system: System, clock: Floats) -> bool:
    """Say whether the loops here serve these points. A large map's steps are not cheap enough."""
    if not system.is_map or not system.is_traced or system.is_timed or system.recording.draws:
        return False
    return len(system.recording) <= _OPERATIONS_PER_LOOK and bool(np.isnan(clock).all())


def creep(
    system: System, orbits: Orbits, effort: Effort, steps: int, limit: int = _MOST_STEPS
) -> dict[str, Any]:
    """Move the orbits on as a follower does, by so many steps, and to `limit` if they creep."""
    bounds: dict[str, Any] = {"peak": orbits.peak, "due": steps, "limit": limit}
    y = orbits.y
    ended = _creeping(system)(effort.constants, orbits.which, y=y, low=y, high=y, **bounds)
    orbits.y, orbits.low, orbits.high = (ended[name].copy() for name in ("y", "low", "high"))
    taken = ended["taken"][:, 0]
    orbits.t = orbits.t + taken
    return {"taken": taken}


def finish_slow_approaches(system: System, orbits: Orbits, effort: Effort) -> None:
    """Settle the orbits that `creep` left still creeping, where it is plain how they will end.

    Beside the tests of `look_ahead`, whatever is to die out must be falling now.
    """
    if not len(rows := np.flatnonzero((orbits.kind == UNSETTLED) & (orbits.t >= _MOST_STEPS))):
        return
    slow = orbits[rows]
    before = slow.y
    creep(system, slow, effort, _SLOW_STEPS, limit=0)
    ends = _ends_of_drifts(system, slow, effort)[0]
    rises = in_any_column((ends.mean == 0) & (np.abs(slow.y) > np.abs(before)))
    ends.kind[rises] = UNSETTLED
    reached = _sure_to_reach(system, slow, ends, effort, _SLOW_STAGE)
    orbits[rows[reached]] = ends[reached]


def look_ahead(system: System, orbits: Orbits, effort: Effort, stage: int) -> Flags:
    """Settle the slow orbits whose end is plain, in place, and mark those that are worth shooting.

    An orbit that moves slowly seems to be back after one step. Shooting with that period is
    Newton's method for an equilibrium, which takes far less time in machine code. It is still of
    use beside an unstable equilibrium, and where the equations have no Jacobian at 0.
    """
    ends, found = _ends_of_drifts(system, orbits, effort)
    to_shoot = found & in_every_column(np.abs(ends.y - orbits.y) <= _LINGERING * np.abs(orbits.y))
    if not system.is_smooth_at_zero:
        to_shoot |= found | ~in_every_column(np.abs(ends.y) >= _FADING * np.abs(orbits.y))
    reached = _sure_to_reach(system, orbits, ends, effort, stage)
    orbits[reached] = ends[reached]
    return np.asarray(to_shoot & (ends.kind != EQUILIBRIUM))


def _ends_of_drifts(system: System, orbits: Orbits, effort: Effort) -> tuple[Orbits, Flags]:
    """Return where each drift leads, settled if at a stable equilibrium, and mark the roots."""
    ends = orbits.copy()
    ends.y, found = _drift(system, orbits, effort, orbits.y, _ROUGH_DRIFT)
    if found.any():
        roots = ends[found]
        try_equilibria(system, roots, effort)
        ends[found] = roots
    return ends, found


def _drift(
    system: System, orbits: Orbits, effort: Effort, start: Floats, parts: int
) -> tuple[Floats, Flags]:
    given = orbits.which, start, orbits.units(system), orbits.began_absent
    return newton.nearby_roots(system, effort, *given, parts, parts * _LONGEST_DRIFT)


def _sure_to_reach(
    system: System, orbits: Orbits, ends: Orbits, effort: Effort, stage: int
) -> NDArray[np.int64]:
    """Return the rows of the orbits that go to the stable equilibria among `ends`.

    The orbit itself must draw nearer at a steady pace. But so does one that will pass a saddle on
    the other side, so a finer drift must have the same end, though a loser gets a head start.
    """
    keeps_sign = in_every_column((ends.mean == 0) | (np.sign(ends.mean) == np.sign(orbits.y)))
    if not len(rows := np.flatnonzero((ends.kind == EQUILIBRIUM) & keeps_sign)):
        return rows
    period = np.ones(len(rows))
    rows = rows[certificates.is_reached(system, orbits[rows], ends[rows], effort, period, stage)]
    if not len(rows):
        return rows
    is_sure = _end_alike(system, orbits[rows], ends.mean[rows], effort, _FINE_DRIFT)
    if stage >= _FINEST_STAGE and len(left := rows[~is_sure]):
        is_sure[~is_sure] = _end_alike(system, orbits[left], ends.mean[left], effort, _FINEST_DRIFT)
    return np.asarray(rows[is_sure])


def _end_alike(system: System, orbits: Orbits, root: Floats, effort: Effort, parts: int) -> Flags:
    """Mark the drifts that end at `root`, whichever of its losers is given a head start."""
    losing = (root == 0) & ~certificates.have_vanished(orbits.y, orbits.peak)
    # The first trial of each orbit favours no population.
    states = np.arange(system.size)
    favoured = np.array([states < 0, *(np.isin(states, own) for own in system.populations)])
    is_tried = losing @ favoured.T
    is_tried[:, 0] = True
    rows, trial = np.nonzero(is_tried)
    tried, root = orbits[rows], root[rows]
    start = (1 + _HEAD_START / parts * favoured[trial]) * tried.y
    end, found = _drift(system, tried, effort, start, parts)
    room = _SAME_END * np.where(root == 0, tried.units(system), np.abs(root))
    differs = ~found | ~in_every_column(np.abs(end - root) <= room)
    return np.asarray(np.bincount(rows[differs], minlength=len(orbits)) == 0)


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
    tried = np.flatnonzero(back)
    for part in np.array_split(tried, -(-len(tried) // _STARTS_PER_CALL)):
        own, y = rows[part], start.take(part, axis=0)
        # A large start must not widen what counts as near to 0.
        root, cap = known.mean.take(own, axis=0), known.peak.take(own, axis=0)
        ended = _leading_back(system)(effort.constants, known.which[own], y=y, root=root, cap=cap)
        back[part] = ended["is_back"][:, 0] > 0
    return np.asarray(back)


def _steps_per_look(system: System) -> int:
    return min(_STEPS_PER_LOOK, _OPERATIONS_PER_LOOK // max(1, len(system.recording)))


def _held_up(system: System, y: Vector, before: Vector) -> Vector:
    """Trace the undoing of any fall from below `_SUNK`, unless ratios of such states may matter."""
    is_held = system.in_populations & system.is_smooth_at_zero
    return [
        if_less(old, _SUNK, if_less(0.0, new, most(new, old), new), new) if held else new
        for new, old, held in zip(y, before, is_held, strict=True)
    ]


@functools.lru_cache(maxsize=256)
def _leading_back(system: System) -> Routine:
    """Compile the loop. It ends near `root`, below 0, at rest elsewhere, or after `_MOST_STEPS`."""
    steps = _steps_per_look(system)

    def body(p: Vector, y: Vector, peak: Vector, cap: Vector, **v: Vector) -> dict[str, Vector]:
        before, taken = y, v["taken"][0] + steps
        lowest: Any = 0.0
        for _ in range(steps):
            lowest = functools.reduce(least, (y[k] for k in system.never_negative), lowest)
            y = system.rates(y, p, 0.0)
        lowest = functools.reduce(least, (y[k] for k in system.never_negative), lowest)
        y = _held_up(system, y, before)
        peak = [least(most(abs(x), own), c) for x, own, c in zip(before, peak, cap, strict=True)]
        moves: Any = 0.0
        for new, old, largest in zip(y, before, peak, strict=True):
            # What has fallen far, and is still falling, is at rest too.
            is_gone = if_less(abs(new), least(_AT_REST * largest, abs(old)), 1.0, 0.0)
            moves += if_less(_AT_REST * abs(new), abs(new - old), 1 - is_gone, 0.0)
        is_sound = if_less(lowest, 0.0, 0.0, 1.0)
        is_back = is_sound * traced_are_near(y, v["root"], peak)
        again = is_sound * (1 - is_back) * moves * (_MOST_STEPS - taken)
        return {"y": y, "peak": peak, "taken": [taken], "is_back": [is_back], "again": [again]}

    inputs = dict.fromkeys(("y", "root", "peak", "cap"), system.size)
    return Routine(body, system.constants, inputs | {"taken": 1})


@functools.lru_cache(maxsize=256)
def _creeping(system: System) -> Routine:
    """Compile the loop.

    It takes from `due` to `limit` steps. A state's peak is at least `peak`.
    `last` is its change between the last two looks, and `turns` counts the reversals of that.
    `crept` says whether any state was still creeping at the last look.
    """
    steps = _steps_per_look(system)

    def body(p: Vector, y: Vector, low: Vector, high: Vector, **v: Vector) -> dict[str, Vector]:
        before, taken = y, v["taken"][0] + steps
        for _ in range(steps):
            y = system.rates(y, p, 0.0)
            low, high = list(map(least, y, low)), list(map(most, y, high))
        y = _held_up(system, y, before)
        changes, turns = [new - old for new, old in zip(y, before, strict=True)], []
        creeps: Any = 0.0
        is_sound: Any = 1.0
        for k, (change, last) in enumerate(zip(changes, v["last"], strict=True)):
            turns.append(v["turns"][k] + if_less(change * last, 0.0, 1.0, 0.0))
            size, pace = abs(y[k]), abs(change)
            # If the changes shrink by a fixed factor, pace² / (|last| − pace) is left to go.
            goes_on = if_less(_LEFT_TO_GO * size * (abs(last) - pace), pace * pace, 1.0, 0.0)
            goes_on = if_less(_ROUNDING * size, pace, goes_on, 0.0)
            peak = most(most(high[k], -low[k]), v["peak"][k])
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
            "again": [if_less(taken, v["due"][0], 1.0, going)],
        }

    inputs = dict.fromkeys(("y", "low", "high", "peak", "last", "turns"), system.size)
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
