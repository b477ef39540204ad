"""Tests that an answer must pass, whichever way the search came by it.

The search jumps with Newton's method, which can stop short, or land on an attractor that the start
would never reach. These tests take only the proposed answer and the equations:

- At an equilibrium each rate is 0 beside its own terms, and no disturbance grows.
- What is called extinct is so rare that its density no longer matters, and cannot come back
  while the others settle.
- A cycle closes, and the start's own orbit, followed with no jump, goes to it.
- An irregular attractor has room to be one.
- No population has been below 0.
"""

from __future__ import annotations

import numpy as np

from . import stepping
from .columns import in_any_column, in_every_column, largest_in_row
from .linearising import Linearised, linearise
from .orbits import EQUILIBRIUM, IRREGULAR, Effort, Orbits
from .stability import are_stable
from .system import Flags, Floats, System

# At an equilibrium from Newton's method, a rate may keep this share of its terms.
_SOLVED = 1e-9
# Where an orbit came to rest by itself, and so carries the solver's error, it may keep this share.
_RESTED = 1e-6
# A population is too rare to matter once its density changes the rates by less than this share.
_UNFELT = 1e-3
# A population at this share of its peak is too rare to matter, with no further test.
_VANISHED = 1e-40
# While a population is taken for extinct, another may still have to grow by this factor,
_SHORT_CLIMB = 3.0
# or by this power of the factor by which the first has fallen.
_CLIMB_PER_FALL = 0.25
# A cycle closes if it returns to within this share of each state's size.
_CLOSED = 1e-5
# An orbit of a flow is on an attractor once their extremes agree to this share of the range.
_ARRIVED = 1e-3
# A map needs a closer match, since a chaotic orbit can come far nearer to a cycle by chance.
_ARRIVED_BY_MAP = 1e-6
# An orbit's distance from an attractor is measured after each of this many stretches.
_STRETCHES = 5
# An approach is steady if its pace falls by no more than this factor from one stretch to the next.
_MOST_SLOWING = 1.5
# A state that hardly varies is measured against this share of the widest range of any state.
NARROWEST_RANGE = 0.05
# The solver's error may take a stage this share of its peak below 0.
_UNDERSHOOT = 1e-5


def is_at_rest(local: Linearised, tolerance: float = _SOLVED) -> Flags:
    """Mark the points at which every rate is 0 beside the size of its own terms."""
    return np.asarray(in_every_column(np.abs(local.change) <= tolerance * local.term_sizes))


def have_vanished(x: Floats, peak: Floats) -> Flags:
    """Mark the states that have fallen to next to nothing of their peak."""
    return np.asarray(np.abs(x) <= _VANISHED * peak)


def are_too_rare_to_matter(without: Linearised, x: Floats, peak: Floats) -> Flags:
    """Say whether the states that are 0 in `without` may be taken for 0, though the orbit has `x`.

    If their Jacobian is the same at their present densities as at none, and the other states do
    not feel them, then no threshold or equilibrium lies between that could stop their fall.
    """
    dying = (without.x == 0) & (x != 0)
    sure = in_every_column(~dying | have_vanished(x, peak))
    if sure.all():
        return np.asarray(sure)
    rows, system = np.flatnonzero(~sure), without.system
    if sure.any():
        without, x, dying = without[rows], x.take(rows, axis=0), dying.take(rows, axis=0)
    present = without.moved_to(np.where(dying, x, without.x))
    if not system.is_smooth_at_zero:
        without = without.moved_to(np.where(dying, _VANISHED * x, without.x))
    shifts = (np.abs(present.slopes - without.slopes) @ np.abs(x * dying)[..., None])[..., 0]
    felt = np.where(dying, shifts, np.abs(present.change - without.change))
    # A state that only they change, as the sick do the healthy, must hardly move in their lifetime.
    turnover = -largest_in_row(np.where(dying, -present.term_sizes / np.abs(x), -np.inf))[:, None]
    room = present.term_sizes + np.where(dying, 0, _UNFELT * np.abs(x) * turnover)
    sure[rows] = in_every_column((felt <= _UNFELT * room) | (system.unread & ~dying))
    return np.asarray(sure)


def stay_rare_on_the_way(system: System, orbits: Orbits, ends: Orbits, rare: Flags) -> Flags:
    """Say whether the `rare` states have no time to recover before the others reach their `ends`.

    It is not enough that they cannot grow there. If a population of that attractor is itself still
    rare, the community has a succession before it, in which they may return and change its course.
    So its climb must be short beside their fall. That is a rule of thumb and no proof. An orbit
    that fails it is followed further.
    """
    left = np.abs(system.states(orbits.y, orbits.sign)) / (orbits.peak + 1e-300)
    fall = 1 / (largest_in_row(np.where(rare, left, 0)) + 1e-300)
    climb = np.maximum(_SHORT_CLIMB, fall**_CLIMB_PER_FALL)[:, None]
    is_far = np.abs(ends.mean) / climb > orbits.sizes(system)
    return np.asarray(~in_any_column(is_far & system.in_populations))


def fails_at_rest(system: System, orbits: Orbits, effort: Effort) -> Flags:
    """Mark the orbits that stopped moving at a state that is no stable equilibrium."""
    failed = (orbits.kind == EQUILIBRIUM) & np.isnan(orbits.clock)
    if system.recording.draws or not failed.any():
        return np.zeros(len(orbits), dtype=bool)
    resting = orbits[failed]
    # A map can put a population at exactly 0, where it stays. With an exponential in the
    # equations, underflow is the likelier cause, and then the true orbit would return.
    killed = system.is_map and not system.recording.uses("exp", "pow")
    local = linearise(system, effort, resting.which, resting.mean, resting.began_absent | killed)
    stable = are_stable(local.holding_totals().slopes, system.is_map)
    failed[failed] = ~(is_at_rest(local, _RESTED) & stable)
    return np.asarray(failed)


def closes(system: System, end: Orbits, start: Floats, scales: Floats) -> Flags:
    """Say whether one turn has led back to `start`. A rare population counts like any other."""
    own = system.floored(np.maximum(np.abs(end.low), np.abs(end.high)))
    sizes = np.where(system.in_populations, own, np.maximum(own, scales))
    sizes = np.where(system.logarithms, np.maximum(1, end.high - end.low), sizes)
    return np.asarray((np.abs(end.y - start) <= _CLOSED * sizes).all(axis=1))


def is_reached(
    system: System, orbits: Orbits, proposed: Orbits, effort: Effort, period: Floats, stage: int
) -> Flags:
    """Say whether the orbits, left to themselves, go to the attractors that are proposed for them.

    Each is followed for some stretches of whole periods, and its extremes are compared with the
    attractor's. It must arrive, or else draw nearer at a steady pace, as it does where the
    attraction is too weak to wait for. A chaotic orbit beside a stable cycle does neither. A
    spiral round some other point does draw nearer with its far side, but its near side recedes.

    `stage` is the stage of the search (see `settling.py`). Later ones get longer stretches.
    """
    units, widths = orbits.units(system), orbits.high - orbits.low
    widest = np.minimum((widths / units).max(axis=1, keepdims=True), 1)
    scales = np.maximum(widths, NARROWEST_RANGE * widest * units) + 1e-300
    # On a cycle of a flow, Newton's method hardly moves an orbit that is there already.
    gap = np.abs(proposed.y - orbits.y) / np.minimum(scales, units)
    reached = (gap.max(axis=1) <= _ARRIVED) & (not system.is_map)
    span = period * (32 * stage if system.is_map else 1 + stage)
    rows = np.flatnonzero(~reached)
    # An orbit that hardly moves is tried again with a finer tolerance, as that may be the cause.
    for fine in (False, True):
        followed, distances = orbits[rows], np.empty((0, len(rows)))
        followed.t[:] = 0
        clearances = np.zeros((_STRETCHES, len(orbits)))
        for stretch in range(_STRETCHES if len(rows) else 0):
            stepping.summing(system)(
                followed,
                effort,
                steps=10 * stepping.MOST_STEPS,
                span=span[rows],
                fine=fine,
                extras=np.zeros_like(followed.y),
            )
            distance = _distance(system, followed, proposed[rows], scales[rows])
            clearances[stretch, rows] = _clearance(followed, proposed[rows], scales[rows])
            arrived = distance <= (_ARRIVED_BY_MAP if system.is_map else _ARRIVED)
            reached[rows[arrived]] = True
            distances = np.vstack([distances, distance])[:, ~arrived]
            rows, followed = rows[~arrived], followed[~arrived]
            if not len(rows):
                break
        if not len(rows):
            break
        gains = -np.diff(np.log(distances), axis=0)
        # The solver's own error damps a neutral oscillation a little.
        least = 1e-9 if system.is_map else 1e4 * effort.fine_rtol
        keeps_pace = (_MOST_SLOWING * gains[1:] >= gains[:-1]).all(axis=0)
        steady = (gains > least).all(axis=0) & keeps_pace
        steady &= system.is_map | (clearances[-1, rows] <= clearances[0, rows])
        unclear = (np.abs(gains) < 1e3 * effort.rtol).all(axis=0) & (not fine and not system.is_map)
        reached[rows[steady & ~unclear]] = True
        rows = rows[unclear]
    # A population that falls steadily also draws nearer to a root below 0, which it never reaches.
    return np.asarray(reached & ~went_negative(system, proposed))


def _distance(system: System, orbits: Orbits, proposed: Orbits, scales: Floats) -> Floats:
    """Return the largest difference between the extremes of orbit and attractor, in `scales`."""
    gaps = (
        np.maximum(np.abs(orbits.low - proposed.low), np.abs(orbits.high - proposed.high)) / scales
    )
    # A population that is proposed to die out has no logarithm to compare with.
    dying = (proposed.sign == 0) & (orbits.sign != 0)
    return np.asarray(np.where(dying, orbits.sizes(system) / orbits.peak, gaps).max(axis=1))


def _clearance(orbits: Orbits, proposed: Orbits, scales: Floats) -> Floats:
    """Return the widest gap between a state's ranges on orbit and attractor, or 0 if all meet."""
    gaps = np.maximum(orbits.low - proposed.high, proposed.low - orbits.high) / scales
    return np.asarray(np.where(proposed.sign == 0, 0, gaps).max(axis=1, initial=0))


def cannot_be_irregular(system: System, orbits: Orbits, effort: Effort) -> Flags:
    """Mark the irregular orbits of a flow in a plane, where Poincaré and Bendixson allow none.

    By their theorem, a bounded orbit of an unforced flow in two dimensions cannot be chaotic. Each
    state that moves is a dimension, and each conserved total takes one away.
    """
    if system.is_map or system.has_jumps or not np.isnan(orbits.clock).all():
        return np.zeros(len(orbits), dtype=bool)
    moving = (orbits.high - orbits.low > 1e-9 * orbits.units(system)) & ~system.unread
    dimensions = moving.sum(axis=1)
    if effort.totals is not None:
        weights = effort.totals.weights[orbits.which][..., : system.size] != 0
        binding = (weights & moving[:, None]).any(axis=2) & ~(weights & system.unread).any(axis=2)
        dimensions -= binding.sum(axis=1)
    return np.asarray((orbits.kind == IRREGULAR) & (dimensions <= 2))


def went_negative(system: System, orbits: Orbits) -> Flags:
    """Mark the orbits on whose last stretch a population was below 0."""
    watched = np.isin(np.arange(system.size), system.never_negative) & ~system.logarithms
    if not watched.any():
        return np.zeros(len(orbits), dtype=bool)
    below = orbits.low < -(1e-12 if system.is_map else _UNDERSHOOT) * orbits.peak
    return np.asarray(in_any_column(below & watched))
