"""Place the special points of stable cycles along one parameter.

The attractors are known at a row of values. A cycle that has no like at the next value is followed
towards it by natural continuation: Newton's method on the return map (`dynamics/shooting.py`)
starts from the cycle at the last value at which it was stable. The steps shrink whenever that
fails, until they are about 1e-9 of the parameter. The cycle's leading multiplier then tells how it
ends:

| the cycle | special point |
| --- | --- |
| has a multiplier of −1 | flip: its period doubles |
| can be invaded, or loses a population | transcritical |
| has a multiplier of 1 | fold |
| has a complex multiplier of size 1, or runs into an equilibrium | other |

Newton's method also fails where a cycle shrinks to a point or halves its period, and those places
are known from their other side. So a fold, or an end with no such multiplier, is kept only if the
orbit just beyond it goes somewhere else altogether.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..dynamics import cycles, shooting
from ..dynamics.orbits import CYCLE, EQUILIBRIUM, Effort, Orbits
from ..dynamics.settling import settle
from ..dynamics.system import Flags, Floats, System
from . import recovery
from .search import States
from .sorting import Rows, of_same_point
from .special import Place

# Longer cycles of a map or of a forced system are not followed. Among chaos they are countless.
LONGEST = 8
# Nor are more cycles than this, the shortest first.
_MOST_FOLLOWED = 32
# Each round tries so many values, evenly spaced over its reach.
_TRIED = 6
_MOST_ROUNDS, _ITERATIONS = 40, 40
# A cycle is followed until its reach is this share of the parameter's size.
_PRECISION = 1e-9
# Cycles at neighbouring values are alike if their periods and extremes agree to this share.
_ALIKE = 0.25
# A multiplier is on the unit circle if its logarithm is within this of 0. Towards a fold it nears 1
# only as the square root of the distance.
_CRITICAL = 0.05
# A cycle attracts strongly if that logarithm is below minus this.
_STRONG = 1.0
# A population that has fallen to this share on the way is being lost.
_LOST = 1e-3
# The orbit beyond an end is tried this share of a step further on.
_BEYOND = 0.01
# It has gone elsewhere if an extreme differs by this share of the state's size.
_ELSEWHERE = 0.05
# Two ends are one if they agree to this share.
_SAME = 1e-4


class Conditions(NamedTuple):
    """The equations' constants at some values of the parameter."""

    effort: Effort
    clock: Floats
    # Whether the model is valid at the value. The other arrays have a row for it even if not.
    usable: Flags


@dataclass
class _Followed:
    """Cycles on their way from one value of the parameter to the next."""

    cycle: Orbits
    # The last value at which each was stable, the value to reach, and how far to try next.
    at: Floats
    goal: Floats
    reach: Floats
    # The logarithm of the leading multiplier there, and of the fastest invader's growth in a turn.
    multiplier: NDArray[np.complex128]
    invasion: Floats


def of_cycles(
    system: System, conditions: Callable[[Floats], Conditions], values: Floats, states: States
) -> list[Place]:
    """Return where the cycles among the `states`, which belong to the rising `values`, end."""
    rows, goals = _without_a_like(system, states, len(values))
    if not len(rows):
        return []
    began, at = states.attractors[rows], values[states.attractors.which[rows]]
    step, nothing = values[goals] - at, np.full(len(rows), np.nan)
    followed = _Followed(began.copy(), at, values[goals], step.copy(), nothing + 0j, nothing.copy())
    least = _PRECISION * np.maximum(np.abs(at), np.abs(step))
    for _ in range(_MOST_ROUNDS):
        going = (np.abs(followed.reach) > least) & (followed.at != followed.goal)
        if not going.any():
            break
        _advance(system, conditions, followed, np.flatnonzero(going))

    ended = np.flatnonzero(
        (np.abs(followed.reach) <= least) & np.isfinite(followed.multiplier.real)
    )
    kinds = np.array([_kind(system, followed, began, row) for row in ended.tolist()], dtype=str)
    is_real = np.ones(len(ended), dtype=bool)
    if len(doubtful := np.flatnonzero((kinds == "fold") | (kinds == ""))):
        beyond = (followed.at + _BEYOND * step)[ended[doubtful]]
        is_real[doubtful] = _goes_elsewhere(
            system, conditions(beyond), followed.cycle[ended[doubtful]]
        )
    places: list[Place] = []
    # An invasion is placed more exactly than the loss that is its other side.
    for k in sorted(np.flatnonzero(is_real), key=lambda k: -followed.invasion[ended[k]]):
        place = Place(
            followed.at[ended[k]], str(kinds[k]) or "other", followed.cycle.mean[ended[k]]
        )
        room = _SAME * max(abs(place.at), abs(step[ended[k]]))
        if not any(p.kind == place.kind and abs(p.at - place.at) <= room for p in places):
            places.append(place)
    return places


def _turns(system: System, orbits: Orbits) -> Floats:
    """Return the steps or the periods of the forcing in each cycle, or NaN for a free one."""
    period = np.where(np.isnan(orbits.period), orbits.clock, orbits.period)
    return np.rint(period / np.nan_to_num(orbits.clock, nan=1 if system.is_map else np.nan))


def _extremes(system: System, orbits: Orbits) -> Floats:
    """Return the states at the orbits' lowest and at their highest coordinates."""
    return np.stack([system.states(end, orbits.sign) for end in (orbits.low, orbits.high)])


def _are_close(system: System, some: Orbits, others: Orbits, share: float, sizes: Floats) -> Flags:
    """Say whether the extremes of pairs of orbits agree to this share of the `sizes`."""
    gaps = np.abs(_extremes(system, some) - _extremes(system, others))
    return np.asarray((gaps <= share * sizes).all(axis=(0, 2)))


def _are_alike(system: System, some: Orbits, others: Orbits) -> Flags:
    """Say whether pairs of orbits could be one cycle at neighbouring values."""
    turns, sizes = _turns(system, some), np.maximum(some.sizes(system), others.sizes(system))
    same_period = np.where(
        np.isnan(turns),
        np.abs(some.period - others.period) <= _ALIKE * some.period,
        turns == _turns(system, others),
    )
    same_states = ((some.mean == 0) == (others.mean == 0)).all(axis=1)
    close = _are_close(system, some, others, _ALIKE, sizes)
    return np.asarray((others.kind == some.kind) & same_period & same_states & close)


def _without_a_like(system: System, states: States, count: int) -> tuple[Rows, Rows]:
    """Return the row of each cycle that has no like at a neighbouring value, and that value's."""
    known = states.attractors
    # What a forced system leaves at rest, such as bare ground, is followed like its cycles.
    is_periodic = (known.kind == CYCLE) | (known.kind == EQUILIBRIUM) & ~np.isnan(known.clock)
    rows = np.flatnonzero(is_periodic & (states.recovery > 0) & ~(_turns(system, known) > LONGEST))
    rows, goals = np.tile(rows, 2), np.concatenate([known.which[rows] + side for side in (-1, 1)])
    inside = (goals >= 0) & (goals < count)
    rows, goals = rows[inside], goals[inside]
    has_like, asked = np.zeros(len(rows), dtype=bool), np.isin(goals, known.which)
    for others in of_same_point(known.which, goals[asked]):
        has_like[asked] |= _are_alike(system, known[rows[asked]], known[others])
    rows, goals = rows[~has_like], goals[~has_like]
    first = np.argsort(known.period[rows], kind="stable")[:_MOST_FOLLOWED]
    return rows[first], goals[first]


def _advance(
    system: System, conditions: Callable[[Floats], Conditions], followed: _Followed, rows: Rows
) -> None:
    """Try some further values for these cycles, and move each to the last before it first fails."""
    at, goal = followed.at[rows, None], followed.goal[rows, None]
    values = at + followed.reach[rows, None] * np.arange(1, _TRIED + 1) / _TRIED
    values = np.where((goal - values) * (goal - at) <= 0, goal, values).ravel()
    effort, clock, usable = conditions(values)
    before = followed.cycle[rows.repeat(_TRIED)]
    tried, turns = before.copy(), _turns(system, before)
    tried.which, tried.clock = np.arange(len(values)), clock
    if is_clocked := not np.isnan(turns).all():
        tried.period = turns * np.nan_to_num(clock, nan=1)
    scales = tried.units(system) if is_clocked else cycles.ranges(system, tried)

    good = usable & shooting.shoot(system, tried, effort, scales, is_clocked, _ITERATIONS).closed
    closed = tried[good]
    cycles.measure(system, closed, effort, scales[good])
    tried[good] = closed
    # Beside a saddle the period changes too fast for Newton's method alone, but orbits converge.
    attracts = followed.multiplier.real[rows].repeat(_TRIED) < -_STRONG
    if len(again := np.flatnonzero(usable & ~good & attracts & (not is_clocked))):
        start = system.states(before.y[again], before.sign[again])
        tried[again], good[again] = settle(system, again, start, clock[again], effort), True
    sizes = np.maximum(before.peak, tried.sizes(system))
    good &= (tried.kind == before.kind) & _are_close(system, before, tried, 2 * _ALIKE, sizes)
    multiplier, invasion = np.full(len(values), np.nan + 0j), np.full(len(values), np.nan)
    if good.any():
        exponent, growth = recovery.on_cycles(system, tried[good], effort)
        multiplier[good], invasion[good] = (
            exponent * tried.period[good],
            growth * tried.period[good],
        )
    good &= (multiplier.real < 0) & (invasion < 0)

    passed = np.cumprod(good.reshape(-1, _TRIED), axis=1).sum(axis=1)
    moved, last = rows[passed > 0], (np.arange(len(rows)) * _TRIED + passed - 1)[passed > 0]
    followed.cycle[moved], followed.at[moved] = tried[last], values[last]
    followed.multiplier[moved], followed.invasion[moved] = multiplier[last], invasion[last]
    # The next reach goes beyond the value that failed, as it may only have been too far for Newton.
    followed.reach[rows] *= np.where(passed == _TRIED, 2, 1.2 / _TRIED)


def _kind(system: System, followed: _Followed, began: Orbits, row: int) -> str:
    """Return the kind of special point at which a cycle ends, or "" if nothing explains it."""
    multiplier, invasion = followed.multiplier[row], followed.invasion[row]
    if invasion > max(multiplier.real, -_CRITICAL):
        return "transcritical"
    if multiplier.real < -_CRITICAL:
        return ""
    if abs(multiplier.imag) > _CRITICAL:
        return "flip" if abs(multiplier.imag) > np.pi - _CRITICAL else "other"
    now, before = np.abs(followed.cycle.mean[row]), np.abs(began.mean[row])
    return "transcritical" if (now < _LOST * before).any() else "fold"


def _goes_elsewhere(system: System, beyond: Conditions, last: Orbits) -> Flags:
    """Say whether an orbit that starts on each cycle leaves it, under the conditions beyond."""
    start = system.states(last.y, last.sign)
    reached = settle(system, np.arange(len(last)), start, beyond.clock, beyond.effort)
    # Chaos is another attractor, even if it ranges just as the cycle did.
    stays = (reached.kind <= CYCLE) & _are_close(
        system, last, reached, _ELSEWHERE, last.sizes(system)
    )
    return np.asarray(beyond.usable & ~stays)
