"""Move the types as small mutations would, until they rest, go round in circles, or lose one.

This integrates the canonical equation dx/dt = v(x) of `selection.py`. Each step solves its
linearisation exactly, which is the exponential Euler method. With the Jacobian J,

    step = F(t) v,  where F(t) = ∫ exp(Js) ds from 0 to t.

Time itself is of no interest, so t is made as long as it can be without moving any type further
than the present *reach*. Near an attractor t is infinite and F = −J⁻¹, which is Newton's method.
But unlike Newton's method, this never takes a repeller or a growing oscillation for a place of
rest. The reach shrinks when the velocity after a step is not what J foretold, and grows when it is.

What happens to one point between its climbs is written for that point alone. The steps themselves
are taken by `_Climbers`, for all the points that have the same number of types.
"""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import numpy as np

from ..asking import Flags, Floats
from .history import History
from .requests import (
    SAME_TYPE,
    AskForEach,
    Asking,
    Indices,
    JointTask,
    NoResultError,
    Trouble,
    survivors,
)
from .selection import MutationScale, SelectionSpeeds, selection_at

# The greatest reach, as a share of the range.
_LONGEST_STEP = 2.0**-5
# A climb that needs more steps has no result.
_MOST_STEPS = 2000
# An extinction is placed this exactly, and a type this near an end of the range is put at it.
_EXACT = 2.0**-17
# A step closes at most this share of the gap between two types, so that none passes another.
_MOST_CLOSING = 0.75

# A step's *miss* is how far its end would move for the part of the velocity that was not foreseen,
# as a share of its length. Above the first value the step is refused, and below the second the
# reach grows.
_LARGE_MISS = 0.4
_SMALL_MISS = 0.1
# The factors by which the reach grows, shrinks after a refusal, and shrinks after a type is lost.
_GROWTH_OF_REACH = 3
_SHRINKING_AT_A_MISS = 2.5
_SHRINKING_AT_A_LOSS = 3
# A step of Newton's below this share of the shortest ordinary step ends the climb.
_CONVERGED = 1 / 32
# A type is pinned once selection has thrown it back across a jump so many times.
_THROWS_TO_PIN = 2

# The mutations with which a rest at a kink or a jump is found again, in turn.
_FINER_MUTATIONS = (2.0**-13, 2.0**-16)
# Each gets so many steps, of at most so many mutations.
_FINER_STEPS = 30
_FINER_REACH = 8
# A type is dying out if its abundance falls by this factor each time that the mutations shrink.
_FADING = 3
# To see who is lost, the step that lost it is stretched by these factors in turn.
_BEYOND_A_LOSS = (1, 8, 64, 512)

# The path is searched for a loop after every so many steps.
_STEPS_BETWEEN_LOOKS = 32
# A suspected loop is followed again with at least so many steps across its width.
_STEPS_ACROSS_A_LOOP = 12
# A loop is closed if its bounds move by less than this share of its width.
_LOOP_DRIFT = 0.005

# F(t) starts from a series, at a time so short that the step is within this share of the reach,
# and that the norm of Jt is within the next.
_FIRST_SHARE_OF_REACH = 0.45
_FIRST_NORM = 1 / 64
# The time is then doubled at most so often, or until exp(Jt) has died away or blown up.
_MOST_DOUBLINGS = 64
_DIED_AWAY = 1e-4
_BLOWN_UP = 1e12


class _Stop(enum.Enum):
    """Why a stretch of climbing ended."""

    AT_REST = enum.auto()
    CIRCLING = enum.auto()
    OUT_OF_STEPS = enum.auto()
    # Two types have become one.
    MERGING = enum.auto()
    # The types do not hold together after the least step.
    LOSING = enum.auto()
    # They did not even where they began.
    APART = enum.auto()


class _Climb(NamedTuple):
    """A stretch of climbing that one point asks for. Its steps are entered in the `history`."""

    history: History
    fineness: MutationScale
    # No step is longer than this.
    longest: float
    most_steps: int


class _ClimbEnd(NamedTuple):
    """How a stretch of climbing ended."""

    stop: _Stop
    # The selection where the types stopped, and the traits that they last tried to reach.
    here: SelectionSpeeds
    ahead: Floats


def climb(fineness: MutationScale, history: History) -> Asking[bool]:
    """Move the history's types until they rest or all are lost. Return True if they only circle."""
    while count := len(history.x):
        stop, here, _ = yield from _follow(_Climb(history, fineness, _LONGEST_STEP, _MOST_STEPS))
        if stop is _Stop.OUT_OF_STEPS:
            raise NoResultError(Trouble.ENDLESS)
        if stop is _Stop.AT_REST:
            yield from _refine_rest(here, fineness.scale, history)
        if stop is _Stop.CIRCLING or len(history.x) == count:
            return stop is _Stop.CIRCLING
    return False


def _refine_rest(rest: SelectionSpeeds, scale: float, history: History) -> Asking[None]:
    """Find a rest at a kink or a jump again, since it is only as exact as mutations are small."""
    fading = np.ones(len(history.x), dtype=bool)
    for mutation in _FINER_MUTATIONS:
        if rest.smooth.all():
            return
        mutations = np.where(rest.smooth, rest.mutations, mutation)
        finer = MutationScale(mutations, scale, discounts_error=True)
        end = yield from _follow(_Climb(history, finer, _FINER_REACH * mutation, _FINER_STEPS))
        if end.stop not in (_Stop.AT_REST, _Stop.OUT_OF_STEPS):
            return
        fading &= end.here.abundance < rest.abundance / _FADING
        rest = end.here
    # Selection is driving such a type to extinction, and only the mutations' size holds it back.
    if fading.any():
        yield from _drop(int(fading.argmax()), rest, scale, history, merging=False)


def _follow(stretch: _Climb) -> Asking[_ClimbEnd]:
    """Take steps until the types rest or circle, or until one is lost, which is then dropped."""
    history, scale = stretch.history, stretch.fineness.scale
    end: _ClimbEnd = yield JointTask(_climb_together, len(history.x), stretch)
    if end.stop is _Stop.APART:
        raise NoResultError(Trouble.UNSETTLED)
    if end.stop is _Stop.MERGING:
        lower, abundance = int(np.diff(history.x).argmin()), end.here.abundance
        rarer = lower + 1 if abundance[lower + 1] < abundance[lower] else lower
        yield from _drop(rarer, end.here, scale, history, merging=True)
    if end.stop is _Stop.LOSING:
        yield from _after_a_loss(end.ahead, end.here, scale, history)
    return end


def _climb_together(climbs: list[_Climb], ask: AskForEach) -> list[_ClimbEnd | None]:
    """Take each point to the end of its climb. A point that fails on the way gets None."""
    climbers = _Climbers(climbs, ask)
    while climbers.going.any():
        climbers.step()
    return climbers.ends


class _Climbers:
    """Points that climb in step. Every array has a row for each, whether or not it is `going`.

    At a jump in fitness, selection may throw a type back and forth for ever, and so keep the steps
    of all the others short. Such a type is pinned. When the others come to rest it is freed again,
    unless they have hardly moved since.
    """

    def __init__(self, climbs: list[_Climb], ask: AskForEach) -> None:
        self._ask, self._histories = ask, [each.history for each in climbs]
        self._x = x = np.array([history.x for history in self._histories])
        mutations, scales, discounts = zip(*(each.fineness for each in climbs), strict=True)
        by_type = np.array([np.full(x.shape[1], mutation) for mutation in mutations])
        self._fineness = MutationScale(by_type, np.array(scales), np.array(discounts))
        self._longest = np.array([each.longest for each in climbs])
        self._steps_left = np.array([each.most_steps for each in climbs])
        self._reach, self._ahead, self._pinned_at = self._longest.copy(), x.copy(), x.copy()
        self._throws, self._arrived = np.zeros(x.shape, dtype=int), np.zeros(len(x), dtype=bool)
        # Each point's traits after each step, since a loop was last suspected.
        self._paths = [[traits] for traits in x.copy()]

        self.ends: list[_ClimbEnd | None] = [None] * len(x)
        self._rows = rows = np.arange(len(x))
        self._here, holds, self.going = selection_at(x, self._fineness, ask, rows)
        self._stop(rows[self.going & ~holds], _Stop.APART)

    def _stop(self, rows: Any, stop: _Stop) -> None:
        for row in rows:
            self.ends[row] = _ClimbEnd(stop, self._here.at(row), self._ahead[row].copy())
            self.going[row] = False

    def step(self) -> None:
        """Let each point try one step, or else stop."""
        self._stop(self._rows[self.going & (self._steps_left == 0)], _Stop.OUT_OF_STEPS)
        self._steps_left -= 1
        merging = (self._x[:, 1:] - self._x[:, :-1] < SAME_TYPE).any(axis=1)
        self._stop(self._rows[self.going & merging], _Stop.MERGING)

        if not len(rows := self._rows[self.going]):
            return
        here = self._here.at(rows).without(self._throws[rows] >= _THROWS_TO_PIN)
        flow, is_newton = _flow(here, self._reach[rows])
        moves = ~self._arrived[rows] & _times(flow, here.velocity).any(axis=1)
        if not moves.all():
            self._rest_or_unpin(rows[~moves])
            kept = np.flatnonzero(moves)
            rows, here, flow, is_newton = rows[kept], here.at(kept), flow[kept], is_newton[kept]
        if len(rows):
            self._try_to_move(rows, here, flow, is_newton)

    def _rest_or_unpin(self, rows: Indices) -> None:
        """Deal with the points whose free types have come to rest."""
        moved = np.abs(self._x[rows] - self._pinned_at[rows]).max(axis=1)
        rests = (self._throws[rows] < _THROWS_TO_PIN).all(axis=1)
        rests |= moved < self._here.mutations[rows].min(axis=1)
        self._stop(rows[rests], _Stop.AT_REST)
        self._throws[rows], self._arrived[rows] = 0, False

    def _try_to_move(
        self, rows: Indices, here: SelectionSpeeds, flow: Floats, is_newton: Flags
    ) -> None:
        """Measure the selection after each step, and take the step or shorten the reach."""
        x, step, throws = self._x[rows], _times(flow, here.velocity), self._throws[rows]
        self._ahead[rows] = ahead = _stepped(x, step)
        length, size = np.abs(ahead - x).max(axis=1), np.abs(step).max(axis=1)
        fineness = MutationScale(*(values[rows] for values in self._fineness))
        measured, holds, goes_on = selection_at(ahead, fineness, self._ask, rows)
        self.going[rows] = goes_on
        self._stop(rows[goes_on & ~holds & ~(length > _EXACT)], _Stop.LOSING)
        there = measured.without(throws >= _THROWS_TO_PIN)

        # A type that has reached an end of the range stops there, whatever was foreseen.
        inside = (ahead > 0) & (ahead < 1)
        foreseen = here.velocity + _times(here.jacobian, ahead - x)
        surprise = np.where(inside | (there.velocity != 0), there.velocity - foreseen, 0.0)
        miss = np.abs(_times(flow, surprise)).max(axis=1) / size
        missed = miss > _LARGE_MISS
        # A shorter step is never refused, since the mutants cannot resolve it.
        shortest = here.mutations.min(axis=1) / 4
        refused = (length > shortest) & (missed | _overshot(here, there, ahead - x, inside))
        taken, reach = goes_on & holds & ~refused, self._reach[rows]
        grows = (miss < _SMALL_MISS) | (reach < shortest / _GROWTH_OF_REACH)
        reach = np.minimum(self._longest[rows], np.where(grows, reach * _GROWTH_OF_REACH, reach))
        shortened = length / np.where(holds, _SHRINKING_AT_A_MISS, _SHRINKING_AT_A_LOSS)
        self._reach[rows] = np.where(taken, reach, shortened)

        # A short step of Newton's that misses has come as near as these mutations allow.
        near_enough = np.where(missed, shortest, shortest * _CONVERGED)
        self._arrived[rows] = taken & is_newton & (size < near_enough)
        thrown = (here.velocity * there.velocity < 0) & (taken & missed & ~is_newton)[:, None]
        self._throws[rows] = throws = throws + thrown
        pins = (thrown & (throws >= _THROWS_TO_PIN)).any(axis=1)
        self._pinned_at[rows[pins]] = ahead[pins]

        moved, ahead = rows[taken], ahead[taken]
        self._x[moved] = ahead
        for values, new in zip(self._here, measured, strict=True):
            values[moved] = new[taken]
        for row, traits, mutation in zip(moved.tolist(), ahead, 4 * shortest[taken], strict=True):
            self._histories[row].move(traits)
            self._paths[row].append(traits)
            if len(self._paths[row]) % _STEPS_BETWEEN_LOOKS == 0:
                self._look_for_a_loop(row, mutation)

    def _look_for_a_loop(self, row: int, mutation: float) -> None:
        """Stop a point that circles. Long steps may make a loop, so short ones must show it too."""
        path = np.array(self._paths[row])
        if not _circles(path, mutation):
            return
        fine = float(np.ptp(path[len(path) // 2 :], axis=0).max()) / _STEPS_ACROSS_A_LOOP
        if self._longest[row] < 2 * fine:
            self._stop([row], _Stop.CIRCLING)
        self._longest[row], self._reach[row] = fine, min(self._reach[row], fine)
        self._paths[row] = [path[-1]]


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each point's matrix by its vector."""
    return np.asarray(matrices @ vectors[..., None])[..., 0]


def _flow(here: SelectionSpeeds, reach: Floats) -> tuple[Floats, Flags]:
    """Return F(t) for the longest t within `reach`, and whether it leads all the way to a rest.

    The time is doubled with exp(Jt) = I + J F(t) and F(2t) = F(t) + F(t) exp(Jt).
    """
    velocity = here.velocity
    moving = (here.jacobian.any(axis=2) | (velocity != 0))[:, None]
    jacobian, identity = here.jacobian * moving, np.eye(velocity.shape[1]) * moving
    rate_of_travel = np.abs(velocity).max(axis=1) / (_FIRST_SHARE_OF_REACH * reach)
    rate_of_change = np.abs(jacobian).sum(axis=2).max(axis=1) / _FIRST_NORM
    time = 1 / np.maximum(rate_of_travel, rate_of_change)[:, None, None]
    exponent = time * jacobian
    flow = time * (identity + exponent / 2 + exponent @ exponent / 6)
    doubling, is_newton = np.asarray(velocity.any(axis=1)), np.ones(len(velocity), dtype=bool)
    flow[~doubling] = identity[~doubling]
    for _ in range(_MOST_DOUBLINGS):
        if not doubling.any():
            break
        exponential = identity + jacobian @ flow
        largest = np.abs(exponential).max(axis=(1, 2))
        doubled = flow + flow @ exponential
        too_far = (largest > _BLOWN_UP) | (np.abs(_times(doubled, velocity)).max(axis=1) > reach)
        doubling[largest < _DIED_AWAY] = False
        is_newton[doubling & too_far] = False
        doubling[too_far] = False
        flow[doubling] = doubled[doubling]
    return flow, is_newton


def _stepped(x: Floats, step: Floats) -> Floats:
    """Return the traits after a step, cut so that no type passes another or leaves the range."""
    closing = (step[..., :-1] - step[..., 1:]) / (x[..., 1:] - x[..., :-1])
    closing = closing.max(axis=-1, initial=0, keepdims=True)
    ahead = x + step / np.fmax(1, closing / _MOST_CLOSING)
    ahead[(ahead < _EXACT) & (step < 0)] = 0
    ahead[(ahead > 1 - _EXACT) & (step > 0)] = 1
    return np.asarray(np.sort(ahead))


def _overshot(here: SelectionSpeeds, there: SelectionSpeeds, step: Floats, inside: Flags) -> Flags:
    """Mark the points whose step went past the edge of an interval that is free of selection.

    With a kink at the resident, mutants on both sides may decline over a whole interval of traits.
    A type should stop at its edge, which is where the slope ahead, taken as linear, reaches 0.
    """
    stopped = inside & (here.velocity != 0) & (there.slopes <= 0).all(axis=2)
    if not stopped.any():
        return np.zeros(len(step), dtype=bool)
    before, after = (
        np.where(here.velocity < 0, slopes[..., 1], slopes[..., 0])
        for slopes in (here.slopes, there.slopes)
    )
    return np.asarray((stopped & (np.abs(step) * after / (after - before) > _EXACT)).any(axis=1))


def _circles(path: Floats, mutation: float) -> bool:
    """Return whether the last two thirds of the path each go twice round the same loop."""
    third = len(path) // 3
    earlier, later = path[-2 * third : -third], path[-third:]
    widest = int(np.ptp(later, axis=0).argmax())
    width = np.ptp(later[:, widest])
    travelled = min(np.abs(np.diff(part[:, widest])).sum() for part in (earlier, later))
    drift = max(np.abs(end(earlier, axis=0) - end(later, axis=0)).max() for end in (np.min, np.max))
    # The mutants of a resident span four mutations, and two turns cross the width four times.
    return bool(width > 4 * mutation and travelled > 4 * width and drift < _LOOP_DRIFT * width)


def _drop(
    lost: int, here: SelectionSpeeds, scale: float, history: History, merging: bool
) -> Asking[None]:
    """End one type's lineage, and those of any others that cannot stay without it."""
    others = np.delete(np.arange(len(history.x)), lost)
    history.keep(others, merging)
    kept = yield from survivors(history.x, here.abundance[others], scale)
    if kept is None:
        raise NoResultError(Trouble.UNSETTLED)
    history.keep(kept)


def _after_a_loss(
    ahead: Floats, here: SelectionSpeeds, scale: float, history: History
) -> Asking[None]:
    """Take the tiny step after which the types do not hold together, and drop those that are lost.

    At the very edge the model may be unable to say who is lost. A little further on it can.
    """
    x = history.x
    for stretch in _BEYOND_A_LOSS:
        beyond = _stepped(x, (ahead - x) * stretch)
        kept = yield from survivors(beyond, here.abundance, scale)
        if kept is not None and len(kept) < len(x):
            history.move(beyond)
            history.keep(kept)
            return
    raise NoResultError(Trouble.UNSETTLED)
