"""Follow orbits to their attractors: the main loop of the search.

Simulation alone is sure to find the attractor that a start leads to, but it is slow to converge.
Newton's method is quick, but may land on any root. So the search goes in stages that use both:

1. Simulate, for twice as many steps as in the stage before. Steps need no time scale.
2. Try to finish at an equilibrium (`equilibria.py`), and from the third stage on at a cycle
   (`cycles.py`). What they propose is kept only if it passes the tests in `certificates.py`.
3. If a population has dwindled, see whether it could grow where the others settle without it.

An orbit that is left after the last stage is averaged as irregular (`irregular.py`). What one point
does depends on no other point.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from . import certificates, irregular, maps, stepping
from .columns import in_any_column, in_every_column
from .cycles import are_on, try_cycles
from .equilibria import rest_if_near, try_equilibria
from .invasion import IMMIGRATES, invader_within
from .linearising import linearise, rates_at
from .matrices import in_parts
from .newton import nearby_roots
from .orbits import (
    CYCLE,
    EQUILIBRIUM,
    IRREGULAR,
    NEGATIVE,
    UNBOUNDED,
    UNCERTIFIED,
    UNSETTLED,
    Effort,
    Orbits,
)
from .system import Flags, Floats, System

# The steps in each of the first two stages. Most orbits are near an equilibrium after those.
_FIRST_STEPS = 40
# The arrays of about so many orbits of a small system fit in the processor's cache.
_CACHED_ORBITS = 6000
# This many stages come to 41,000 steps, or some 1,000 cycles. Then an orbit is averaged as it is.
_STAGES = 11
# With random draws there is nothing for Newton's method to find. This many stages, each a 16th of
# the run that is averaged, let the orbit forget its start.
_RANDOM_STAGES = 4
# A slow orbit is pushed off an unstable equilibrium by this share of each state at first,
_GENTLE_KICK = 0.01
# and by this share from `_HARD_KICK_STAGE` on.
_HARD_KICK = 0.1
_HARD_KICK_STAGE = 6
# From this stage on, every orbit gets its own search for a cycle: also one that seems to approach
# an equilibrium, or that might yet join a cycle that is known.
_ALWAYS_TRY_CYCLES_STAGE = 4
# An orbit stops for its test once it is within this share of the equilibrium that is expected,
_NEAR_GOAL = 5e-4
# and what dies out there is below this share of its peak. The test demands no more.
_GOAL_OF_ZERO = 4e-6
# The logarithms within twice this below that bound count as below it.
_DEPTH = 1e6
# A forcing counts as switched off if the rates are the same at this many times in its period.
_FORCING_SAMPLES = 256
# A state beyond this size counts as growing without bound.
_HUGE = 1e100
# In one stage, a conserved total may pass through its states so many times.
_MOST_TURNOVERS = 1e11
# Logarithms are held above −300, so below this a ratio of two populations is no longer right.
_SUNK = -280.0
# Below this share of its peak, a population is tried for extinction.
_RARE = 1e-6
# So is one that the last run has halved, and taken below half this share of its peak.
_STILL_FALLING = 0.5
_SLOWLY_RARE = 1e-2
# A rare population is not felt if it changes the rates by less than this share.
_UNFELT = 1e-3
# A population that is sure to come back from next to nothing is put at this share of its peak.
_RETURNING = 1e-12


def settle(
    system: System,
    which: NDArray[np.int64],
    start: Floats,
    clock: Floats,
    effort: Effort,
    expected: Orbits | None = None,
) -> Orbits:
    """Return the attractor that each start leads to, or in its `kind` the reason for none.

    Args:
        system: the equations.
        which: each start's row in the constants of `effort`.
        start: starts × states.
        clock: the period of the forcing. It is NaN at all points or at none.
        effort: the constants and the tolerances.
        expected: for each point, the attractor that another start has reached. An orbit that comes
            to it needs no search of its own.
    """
    orbits = Orbits.starting(system, which, start, clock)
    if not system.size:
        orbits.kind[:] = EQUILIBRIUM
        return orbits
    if len(parts := in_parts(len(start), system.size**2)) > 1:
        # Newton's method holds a Jacobian for each orbit.
        for rows in parts:
            known = None if expected is None else expected[rows]
            orbits[rows] = settle(system, which[rows], start[rows], clock[rows], effort, known)
        return orbits
    orbits.kind[in_any_column(np.isnan(start))] = UNCERTIFIED
    _settle(system, orbits, effort, expected)
    if not np.isnan(clock).all() and not (system.recording.draws or system.has_jumps):
        # Where the forcing is switched off, a cycle keeps a period of its own.
        rows = np.flatnonzero(np.isin(orbits.kind, (IRREGULAR, UNSETTLED)))
        if len(rows := rows[_unforced(system, orbits[rows], effort)]):
            orbits[rows] = settle(system, which[rows], start[rows], clock[rows] * np.nan, effort)
    return orbits


def _settle(system: System, orbits: Orbits, effort: Effort, expected: Orbits | None = None) -> None:
    """Take the unsettled orbits through the stages of the search, in place."""
    rows, is_random = np.flatnonzero(orbits.kind == UNSETTLED), system.recording.draws
    for stage in range(_RANDOM_STAGES if is_random else _STAGES):
        if not len(rows):
            return
        # The first stages are short, and most of their time would go into fetching memory.
        parts = -(-len(rows) // _CACHED_ORBITS) if stage < _first_late_stage(orbits) else 1
        for part in np.array_split(rows, parts):
            active = orbits.part(part)
            known = None if expected is None or is_random else expected.part(part)
            _take_stage(system, active, effort, known, stage)
            orbits.put_part(part, active)
        rows = rows[orbits.kind[rows] == UNSETTLED]
    if len(rows):
        orbits[rows] = _averaged(system, orbits[rows], effort)


def _take_stage(
    system: System, orbits: Orbits, effort: Effort, known: Orbits | None, stage: int
) -> None:
    """Simulate for one stage, and try each way of settling that is due."""
    autonomous, is_random = np.isnan(orbits.clock).all(), system.recording.draws
    steps = _FIRST_STEPS * 2 ** max(0, stage - 1)
    # Cycles and extinctions are tried only once the orbit has had some time to come to rest.
    is_early = stage < _first_late_stage(orbits)
    sizes_before, began = None if is_early else orbits.sizes(system), orbits.y
    goal = _goal(system, orbits, effort, known, stage) if autonomous and is_early else None
    length = effort.run_length // 16 if is_random else steps
    _advance(system, orbits, effort, length, goal, may_creep=is_early)
    approaching = np.zeros(len(orbits), dtype=bool)
    if autonomous and not is_random:
        if not is_early:
            # What fell from the first step to the last is on no cycle yet.
            fell = (began == orbits.high) & (orbits.y == orbits.low) & (orbits.y < began)
            approaching |= in_any_column(fell)
        if known is not None and stage == 1 and not system.is_map:
            _join_early(system, orbits, known, effort)
        approaching |= _try_resting(system, orbits, effort, known, stage)
        if stage == 1 and maps.can_be_iterated(system, orbits.clock):
            maps.finish_slow_approaches(system, orbits, effort)
    if sizes_before is not None:
        tried = (orbits.kind == UNSETTLED) & (~approaching | (stage >= _ALWAYS_TRY_CYCLES_STAGE))
        if known is not None and stage < _ALWAYS_TRY_CYCLES_STAGE:
            tried &= ~_join_known_cycles(system, orbits, known, effort, tried, stage)
        if tried.any():
            rare = _dwindling(system, orbits, sizes_before)
            if not is_random:
                part = orbits[tried]
                rare[tried] |= try_cycles(system, part, effort, stage, 2 * steps)
                orbits[tried] = part
            rare &= (tried & (orbits.kind == UNSETTLED))[:, None]
            _try_extinctions(system, orbits, effort, rare)


def _first_late_stage(orbits: Orbits) -> int:
    """Return the stage from which cycles and extinctions are tried. Forced orbits seldom rest."""
    return 2 if np.isnan(orbits.clock).all() else 1


def _try_resting(
    system: System, orbits: Orbits, effort: Effort, known: Orbits | None, stage: int
) -> Flags:
    """Settle the orbits that have reached an equilibrium, and mark those that approach one."""
    searched = orbits.kind == UNSETTLED
    if known is not None:
        # Most come to the known one soon, which spares them Newton's method and the eigenvalues.
        arrived = rest_if_near(system, orbits, known)
        searched &= (known.kind != EQUILIBRIUM) | (~arrived & (stage >= 2))
        searched &= (known.kind != CYCLE) | (stage > 0 or system.is_map)
    approaching = np.zeros(len(orbits), dtype=bool)
    if searched.any():
        part = orbits if searched.all() else orbits[searched]
        kick = _GENTLE_KICK if stage < _HARD_KICK_STAGE else _HARD_KICK
        approaching[searched] = try_equilibria(system, part, effort, kick)
        if part is not orbits:
            orbits[searched] = part
    return approaching


def _averaged(system: System, orbits: Orbits, effort: Effort) -> Orbits:
    """Average the orbits that no stage has settled, give each its verdict, and return them."""
    before = orbits.sizes(system)
    irregular.measure(system, orbits, effort)
    orbits.kind[certificates.cannot_be_irregular(system, orbits, effort)] = UNSETTLED
    orbits.kind[certificates.fails_at_rest(system, orbits, effort)] = UNCERTIFIED
    orbits.kind[_unbounded(system, orbits)] = UNBOUNDED
    orbits.kind[certificates.went_negative(system, orbits)] = NEGATIVE
    rare = _dwindling(system, orbits, before, by_end=True)
    # A very slow decline has not yet come so far. It gets the same tests.
    now = np.abs(system.states(orbits.y, orbits.sign))
    fell = now <= _STILL_FALLING * np.minimum(before, _SLOWLY_RARE * orbits.peak)
    for population in map(list, system.populations):
        falls = fell[:, population].all(axis=1) & ~orbits.absent[:, population].all(axis=1)
        rare[:, population] |= (falls & (orbits.kind == UNSETTLED))[:, None]
    if not system.is_map:
        rare |= _unfelt_and_lower(system, orbits, effort, before)
    _try_extinctions(system, orbits, effort, rare & (orbits.kind != NEGATIVE)[:, None])
    return orbits


def _unfelt_and_lower(system: System, orbits: Orbits, effort: Effort, before: Floats) -> Flags:
    """Mark the populations that never regained their sizes `before`, and never mattered.

    Amid the others' chaos, that may be all that shows of a slow decline.
    """
    x, sizes = system.states(orbits.y, orbits.sign), orbits.sizes(system)
    marked, wandering = np.zeros(x.shape, dtype=bool), np.isin(orbits.kind, (IRREGULAR, UNSETTLED))
    for population in system.populations:
        own = np.isin(np.arange(system.size), population)
        if len(rows := np.flatnonzero(wandering & (sizes < before)[:, own].all(axis=1))):
            others, at_most = np.where(own, 0, x[rows]), np.where(own, sizes[rows], x[rows])
            without = linearise(system, effort, orbits.which[rows], others, orbits.absent[rows])
            unfelt = certificates.are_too_rare_to_matter(without, at_most, orbits.peak[rows])
            marked[rows[unfelt]] |= own
    return marked


def _join_known_cycles(
    system: System, orbits: Orbits, known: Orbits, effort: Effort, tried: Flags, stage: int
) -> Flags:
    """Settle the orbits that go to a cycle that is known already, and say which they are."""
    joins = tried & (known.kind == CYCLE)
    joins[joins] = certificates.is_reached(
        system, orbits[joins], known[joins], effort, known.period[joins], stage
    )
    orbits[joins] = known[joins]
    return np.asarray(joins)


def _join_early(system: System, orbits: Orbits, known: Orbits, effort: Effort) -> None:
    """Settle the orbits of a flow that are on a known cycle already, as most soon are."""
    joins = (orbits.kind == UNSETTLED) & (known.kind == CYCLE) & _has_lost_nothing(known)
    if len(rows := np.flatnonzero(joins)):
        rows = rows[are_on(system, orbits[rows], known[rows], effort)]
        orbits[rows] = known[rows]


def _has_lost_nothing(known: Orbits) -> Flags:
    """Mark the attractors on which nothing has died out. An orbit may only pass by any other."""
    return np.asarray(in_every_column((known.mean != 0) | known.began_absent))


def _goal(
    system: System, orbits: Orbits, effort: Effort, known: Orbits | None, stage: int
) -> dict[str, Floats] | None:
    """Return the section that stops a flow at the equilibrium that it is expected to reach.

    That is the one that another start has reached, or else the root that the first stage has come
    near. The orbit then takes the usual tests, only sooner.
    """
    if system.is_map or not system.is_traced or (known is None and stage == 0):
        return None
    if known is not None:
        root, is_goal = known.mean, (known.kind == EQUILIBRIUM) & _has_lost_nothing(known)
    else:
        x = system.states(orbits.y, orbits.sign)
        root, is_goal = nearby_roots(
            system, effort, orbits.which, x, orbits.peak, orbits.began_absent
        )
    # A state that dies out need only fall below a bound. For a logarithm, that is a very wide box.
    bound, logs = _GOAL_OF_ZERO * orbits.peak, system.logarithms
    dies = (np.abs(root) < _RARE * bound) & (orbits.sign != 0)
    origin = system.coordinates(np.where(dies, bound, root))[0]
    near = np.where(dies, bound, _NEAR_GOAL * np.abs(root) + 1e-300)
    origin[:, logs] -= _DEPTH * dies[:, logs]
    near[:, logs] = np.where(dies[:, logs], _DEPTH, _NEAR_GOAL)
    return {"origin": origin, "near": near, "is_goal": is_goal, "turns": np.ones(1)}


def _advance(
    system: System,
    orbits: Orbits,
    effort: Effort,
    steps: int,
    goal: dict[str, Floats] | None = None,
    may_creep: bool = False,
) -> None:
    """Simulate for about this many steps, and mark the orbits that blow up or go below 0.

    With `may_creep`, a map goes on for as long as it creeps towards an equilibrium.
    """
    if not system.recording.draws:
        orbits.t[:] = 0
    stretch = stepping.spans(orbits, steps, system.is_map)
    if effort.totals is not None and not system.is_map and "span" not in stretch:
        # At rest the steps grow without limit, and a total would gather the rates' rounding.
        local = linearise(
            system, effort, orbits.which, system.states(orbits.y, orbits.sign), orbits.absent
        )
        stretch["span"] = _MOST_TURNOVERS / effort.totals[orbits.which].turnover(
            local.x, local.term_sizes
        )
    if may_creep and maps.can_be_iterated(system, orbits.clock):
        followed = maps.creep(system, orbits, effort, steps)
    else:
        followed = stepping.plain(system)(orbits, effort, **stretch, section=goal)
    orbits.peak = np.fmax(orbits.peak, orbits.sizes(system))
    # A solution that blows up in finite time ends in ever shorter steps.
    halted = followed["taken"] <= 0 if np.isnan(orbits.clock).all() else ~followed["arrived"]
    orbits.kind[_unbounded(system, orbits) | halted] = UNBOUNDED
    orbits.kind[certificates.went_negative(system, orbits)] = NEGATIVE
    orbits.keep_totals(system, effort)
    if not system.is_smooth_at_zero:
        # Populations that sank together are not let back up by a ratio that rounding made.
        sunk = system.logarithms & (orbits.low < _SUNK)
        if sunk.any():
            orbits.y = np.where(sunk & (sunk.sum(axis=1, keepdims=True) > 1), orbits.low, orbits.y)


def _unbounded(system: System, orbits: Orbits) -> Flags:
    """Mark the orbits with a state that is huge, or is no number."""
    return np.asarray(~in_every_column(np.abs(system.states(orbits.y, orbits.sign)) < _HUGE))


def _dwindling(system: System, orbits: Orbits, before: Floats, by_end: bool = False) -> Flags:
    """Mark the states of the populations that were rare all through the last stretch, and fell.

    `before` has the sizes in the stretch before it. With `by_end`, only the size at the end of the
    stretch counts, and it must be smaller by another factor of `_RARE`.
    """
    sizes = np.abs(system.states(orbits.y, orbits.sign)) / _RARE if by_end else orbits.sizes(system)
    dwindling = np.zeros(sizes.shape, dtype=bool)
    for population in map(list, system.populations):
        # Each stage is measured by its own peak, as stages may have different units.
        share, earlier = (
            (v[:, population] / (orbits.peak[:, population] + 1e-300)).max(axis=1)
            for v in (sizes, before)
        )
        falling = (share <= earlier) & ~orbits.absent[:, population].all(axis=1)
        dwindling[:, population] = ((share < _RARE) & falling)[:, None]
    return dwindling


def _try_extinctions(system: System, orbits: Orbits, effort: Effort, rare: Flags) -> None:
    """Declare `rare` populations dead if they cannot grow where the others settle without them.

    A population that has all but vanished, and can come back, is spared the long way up from there.
    """
    if not len(rows := np.flatnonzero(rare.any(axis=1))):
        return
    trial, rare = orbits[rows], rare[rows]
    x = system.states(trial.y, trial.sign)
    # Far below its peak, a population may yet be above a threshold of its own.
    without = linearise(system, effort, trial.which, np.where(rare, 0, x), trial.absent)
    sure = certificates.are_too_rare_to_matter(without, x, trial.peak)
    if (seasonal := ~sure & ~np.isnan(trial.clock)).any() and not system.recording.draws:
        sure[seasonal] = _are_unfelt_in_every_season(
            system, trial[seasonal], effort, rare[seasonal]
        )
    if not len(rows := rows[sure]):
        return
    trial, rare = trial[sure], rare[sure]
    deep = (certificates.have_vanished(trial.sizes(system), trial.peak) | ~rare).all(axis=1)

    # Let the others settle with the rare populations taken out.
    others, signs = ~rare & ~trial.absent, trial.sign
    trial.y, trial.sign = (
        np.where(rare, 0, trial.y),
        np.where(rare & system.logarithms, 0, trial.sign),
    )
    trial.low, trial.high, trial.began_absent = (
        trial.y.copy(),
        trial.y.copy(),
        trial.began_absent | rare,
    )
    trial.kind[:], trial.turns[:], trial.stiff[:], trial.next_step[:] = UNSETTLED, 1, False, 0
    _settle(system, trial, effort)
    settled = (trial.kind <= IRREGULAR) & (trial.absent | ~rare).all(axis=1)

    # Ask each rare population whether it can invade that attractor.
    gone, returns = settled.copy(), np.zeros(len(trial), dtype=bool)
    for population in system.populations:
        if (asked := gone & rare[:, population[0]]).any():
            growth = invader_within(system, population).growth(
                trial[asked], effort, trial.peak[asked][:, population]
            )
            gone[asked] = (growth.rate <= growth.error) & (growth.trouble != IMMIGRATES)
            returns[asked] = growth.rate > growth.error
    gone &= certificates.stay_rare_on_the_way(system, orbits[rows], trial, rare)
    orbits[rows[gone]] = trial[gone]

    # Only a logarithm can be so small and yet be known not to be 0.
    returns &= deep & (system.logarithms | ~rare).all(axis=1) & ((trial.mean != 0) | ~others).all(1)
    back, rows, rare = trial[returns], rows[returns], rare[returns]
    back.y = np.where(rare, np.log(_RETURNING * back.peak), back.y)
    back.sign, back.began_absent = signs[returns], orbits.began_absent[rows]
    back.low, back.high = back.y.copy(), back.y.copy()
    back.kind[:], back.period[:], back.mean[:] = UNSETTLED, np.nan, np.nan
    orbits[rows] = back


def _are_unfelt_in_every_season(
    system: System, orbits: Orbits, effort: Effort, rare: Flags
) -> Flags:
    """Say whether the density of the `rare` states is nothing beside the forcing, at any time.

    `certificates.are_too_rare_to_matter` looks only at the start of the period, where a sine is 0.
    A population on the edge of extinction then has no term but its own crowding, however rare it
    is. Here the rates are compared with those of a far rarer population all through the period.
    """
    x = system.states(orbits.y, orbits.sign)
    felt, sizes = np.zeros(x.shape), []
    for t in _times_in_period(system, orbits, stepping.STEPS_PER_FORCING):
        now, rarer = (
            rates_at(system, effort.constants, orbits.which, states, t) - system.is_map * states
            for states in (x, np.where(rare, _RARE * x, x))
        )
        # Crowding changes the slope of a rate twice as much as it does the rate per head.
        change = np.where(rare, 2 * (now - rarer / _RARE), now - rarer)
        felt = np.maximum(felt, np.abs(change))
        sizes.append(np.abs(now))
    # Not the largest rate, which may belong to a brief pulse, but the upper quartile.
    room = np.sort(sizes, axis=0)[-len(sizes) // 4]
    return np.asarray(((felt <= _UNFELT * room) | (system.unread & ~rare)).all(axis=1))


def _times_in_period(system: System, orbits: Orbits, count: int) -> Floats:
    """Return evenly spaced times in each orbit's period of forcing, as times × orbits."""
    times = np.arange(count)[:, None] / count * orbits.clock
    return np.floor(times) if system.is_map else times


def _unforced(system: System, orbits: Orbits, effort: Effort) -> Flags:
    """Mark the orbits whose rates, at their present states, are the same all through a period."""
    x = np.where(orbits.absent, 1, system.states(orbits.y, orbits.sign))
    first, same = (
        rates_at(system, effort.constants, orbits.which, x, 0.0),
        np.ones(len(orbits), dtype=bool),
    )
    for t in _times_in_period(system, orbits, _FORCING_SAMPLES)[1:] if len(orbits) else ():
        same &= (rates_at(system, effort.constants, orbits.which, x, t) == first).all(axis=1)
        if not same.any():
            break
    return same
