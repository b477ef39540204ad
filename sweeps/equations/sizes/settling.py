"""Find the attractor that a stand goes to from its start.

The stand is followed coarsely, in ever longer stretches. After each, Newton's method proposes a
steady state near it, if need be without the species that are declining. A proposal is kept only if

- a tighter pass through the lives confirms it (`steady.py`),
- no disturbance of it grows (`stability.py`), and no species that it lacks can return,
- and the stand itself, which is followed by another scheme, is near it or heads straight for it.
  On a jump of recruitment, the stand may instead close in on it as its steps shrink.

If none is kept, the stand is followed to whatever it does reach (`following.py`).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...numerics.cohorts import stand
from . import problems
from .following import Followed, follow
from .forest import Attractor, Floats, Forest, Log, Patch, Species, Start
from .nodes import TooSharpError, can_solve
from .problems import NoResultError
from .sliding import switches_of_recruitment
from .stability import Linearised
from .steady import SteadyState, solve_steady

_FINENESS = 0.3
# The steps of each stretch. The first is about ten lives long.
_STRETCHES = (160, 160, 320, 640, 1280, 2560, 5120)
# From this stretch on, it is enough that the stand heads straight for the proposal.
_HEADING_FROM = 3
# Within this share of a steady state the stand has arrived, as far as such coarse steps can show.
_NEAR = 0.2
# A declining species below this share of the commonest is left out of the first proposal.
_FADING = 1e-3
# A change of numbers by less than this share in a step is within the error of the steps.
_ON_THE_EDGE = 2e-3
# A stand that crosses a jump is followed with steps so many times shorter, in turn. Each time, its
# mean distance from a state on the jump must fall to this share, unless it is near already.
_FINER, _CLOSING_IN = (3, 9), 0.7
# An age that no stand reaches unless nothing in it changes.
_FOR_EVER = 1e15


def is_stable(steady: SteadyState) -> bool | None:
    """Return whether the residents return to a steady state, or None if that cannot be told."""
    if not (steady.members or len(steady.states)):
        return True
    growing = Linearised(steady).growing
    # A stand may be near a jump and yet cycle across it, so nearness cannot stand in for the count.
    return None if growing is None and not steady.passes.jumps else growing == 0


def settle(
    forest: Forest, members: Species, start: Start, known: Sequence[Attractor] = ()
) -> Attractor:
    """Return the attractor that these species reach, or raise NoResultError.

    If they come to swing about the means of a `known` cycle, that is not followed again.
    """
    life, is_solved = forest.traced.life, can_solve(forest.traced)
    forest.budget.renew()
    if not members and not life.state_rates and is_solved:
        nothing = np.zeros(0)
        if bare := solve_steady(forest, (), (nothing, np.zeros(len(life.sums)), nothing), nothing):
            return bare
    if members:
        patch = Patch(forest, members, start, _FINENESS)
    else:  # The states need a cohort to be worked out in. It has no trees.
        empty = start._replace(numbers=[0 * numbers for numbers in start.numbers])
        patch = Patch(forest, (0,), empty, _FINENESS, rare=(0,))
    judged: list[tuple[SteadyState, bool]] = []
    for stretch, steps in enumerate(_STRETCHES if is_solved else _STRETCHES[:3]):
        log = patch.run(_FOR_EVER, steps)
        if patch.stand.clock[stand.FALLING_KEY]:
            raise NoResultError(problems.FALLING_KEY)
        late = Log(*(values[len(values) // 2 :] for values in log))
        if len(log.ages) > steps and late.ages[0] == late.ages[-1]:
            raise NoResultError(problems.NOT_A_NUMBER)  # Time stands still where a rate has a pole.
        if late.tally[-1, :, stand.NUMBER].max() > 1e30 * log.tally[0, :, stand.NUMBER].max() > 0:
            patch.check(outgrown=1.0)
            raise NoResultError(problems.UNBOUNDED)
        if not is_solved:
            continue
        is_late = stretch >= _HEADING_FROM
        kept = next(
            (s for s, holds in judged if holds and _arrives(late, members, s, is_late)), None
        )
        try:
            proposal = None if kept else _propose(forest, members, late, judged, is_late)
        except TooSharpError:
            break
        if proposal:
            has_arrived = _arrives(late, members, proposal, is_late)
            if proposal.passes.jumps and not has_arrived:
                has_arrived = _slides_to(patch, late, members, proposal)
            kept = proposal if has_arrived else None
        if kept is not None:
            kept.check()
            return kept
        if len(log.ages) <= steps:
            break
    # Oscillations that die away slowly need not be waited for.
    for steady, holds in judged:
        parts = np.array_split(_distances(log, members, steady).max(axis=1), 4)
        swings = np.array([part.max() for part in parts])
        if holds and (swings[1:] < 0.95 * swings[:-1]).all():
            steady.check()
            return steady
    # The first window holds some hundreds of steps, and several generations.
    span = float(log.ages[-1] - log.ages[0]) * 320 / len(log.ages)
    span = max([span, *(4 * Linearised(s).time_scale for s, _ in judged if s.members)])
    for cycle in known:
        means = np.average(log.tally[..., stand.NUMBER], axis=0, weights=_spans(log))
        usual = cycle.tally[list(members), stand.NUMBER]
        if isinstance(cycle, Followed) and np.abs(means - usual).max() < _NEAR * usual.max():
            return cycle
    try:
        return follow(patch, members, span)
    except NoResultError as error:
        if error.code in (problems.UNSETTLED, problems.TOO_FINE):
            patch.check(outgrown=0.1)  # A broken rule is the likelier cause.
        raise


def _spans(log: Log) -> Floats:
    """Return the time that each moment of a log stands for."""
    if len(log.ages) < 2:
        return np.ones(1)
    steps, spans = (log.ages[1:] - log.ages[:-1]) / 2, np.zeros(len(log.ages))
    spans[1:] = steps
    spans[:-1] += steps
    return spans


def _propose(
    forest: Forest,
    members: Species,
    late: Log,
    judged: list[tuple[SteadyState, bool]],
    is_late: bool,
) -> SteadyState | None:
    """Return a steady state near the stand that holds, and add each that is found to `judged`."""
    spans, count = _spans(late), len(members)
    weights = spans / spans.sum()
    numbers = late.tally[:, :count, stand.NUMBER]
    recruits = weights @ np.maximum(late.tally[:, :count, stand.RECRUITS], 0)
    if switches_of_recruitment(forest.traced):
        # Recruits may come in bursts between two moments of the log.
        recruits = np.maximum(recruits, np.diff(numbers, axis=0).clip(0).sum(axis=0) / spans.sum())
    first, last = (numbers[0] + 1e-300).tolist(), (numbers[-1] + 1e-300).tolist()
    trend = [math.log(b) - math.log(a) for a, b in zip(first, last, strict=True)]
    places = [
        p
        for p in sorted(range(count), key=trend.__getitem__)
        if recruits[p] > 0 and not (last[p] < _FADING * max(last) and trend[p] < -0.5)
    ]
    usual = np.abs(late.states).max(axis=0)
    # On the edge of its range, a species may last in coarse steps though it cannot in truth.
    doubtful = [p for p in places if trend[p] < is_late * _ON_THE_EDGE * len(late.ages)]
    # The fastest to decline are left out first. Between species that are nearly alike that order is
    # no guide, so late in the search each is also left out by itself.
    left_out = [doubtful[:n] for n in range(len(doubtful) + 1)]
    left_out += [[p] for p in doubtful[1:] if is_late]
    for absent in left_out:
        kept = sorted({*places} - {*absent})
        residents = tuple(members[p] for p in kept)
        guess = recruits[kept], weights @ late.sums, weights @ late.states
        steady = solve_steady(forest, residents, guess, usual)
        if steady is None and len(usual):
            # In the mean of wide swings, a newborn may starve. At their peak it does not.
            steady = solve_steady(forest, residents, (*guess[:2], late.states.max(axis=0)), usual)
        if steady:
            holds = next((h for s, h in judged if is_same(s, steady)), None)
            if holds is None:
                lacking = (s for s in members if s not in residents)
                holds = (
                    all(stays_out(steady, s) for s in lacking) and is_stable(steady) is not False
                )
                judged.append((steady, holds))
            if holds:
                return steady
    return None


def _slides_to(patch: Patch, late: Log, members: Species, steady: SteadyState) -> bool:
    """Return whether a stand that goes back and forth across a jump closes in as its steps shrink.

    A whole step on the fertile side lets in far too many recruits, so coarse steps swing widely
    about a state that rests on the jump. Those swings shrink with the steps, and a true cycle's
    do not.
    """

    def gap(log: Log) -> float:
        distances = _distances(log, members, steady)
        return float(np.average(distances, axis=0, weights=_spans(log)).max())

    last = gap(late)
    for finer in _FINER:
        patch = patch.refined(_FINENESS / finer)
        log = patch.run(_FOR_EVER, finer * _STRETCHES[0])
        now = gap(Log(*(values[len(values) // 2 :] for values in log)))
        if now > max(_CLOSING_IN * last, _NEAR / 2):
            return False
        last = now
    return True


def stays_out(steady: Attractor, species: int) -> bool:
    """Return whether an absent species can neither arrive nor grow."""
    try:
        rate, error = steady.invasion(species)
    except NoResultError as failure:
        if failure.code in (problems.IMMIGRATION, problems.UNSETTLED):
            return False
        raise
    return rate <= error


def is_same(first: Attractor, second: Attractor) -> bool:
    """Return whether two attractors have the same means, to well within their errors' reach."""
    pairs = (first.tally, second.tally), (first.states, second.states)
    return first.kind == second.kind and all(np.allclose(a, b, 5e-3, 0) for a, b in pairs)


def _distances(log: Log, members: Species, steady: SteadyState) -> Floats:
    """Return moments × (species and states): how far each is from a steady state, as a share."""
    values = np.concatenate([log.tally[:, : len(members), stand.NUMBER], log.states], axis=1)
    target = np.concatenate([steady.tally[list(members), stand.NUMBER], steady.states])
    if target.all():
        return np.asarray(np.abs(values / target - 1))
    # What dies out is measured against its own start in the log, so it is near once it has fallen.
    gone = np.abs(values) / (np.abs(values[0]) + 1e-300) * _NEAR / 0.9
    gone[: len(gone) // 2] = 0
    is_rare = np.abs(values[-1]) < _FADING * np.abs(values[-1]).max(initial=0)
    is_rare[len(members) :] = True
    gone = np.where(is_rare | (np.abs(values[-1]) < 0.1 * np.abs(values[0])), gone, 1 + gone)
    off = np.abs(values / np.where(target == 0, 1, target) - 1)
    return np.asarray(np.where(target == 0, gone, off))


def _arrives(late: Log, members: Species, steady: SteadyState, may_be_heading: bool) -> bool:
    """Return whether the stand is near a steady state, or moves straight towards it."""
    far = _distances(late, members, steady).max(axis=0) > _NEAR
    if not (far.any() and may_be_heading):
        return not far.any()
    values = np.hstack([late.tally[:, : len(members), stand.NUMBER], late.states])[:, far]
    target = np.append(steady.tally[list(members), stand.NUMBER], steady.states)[far]
    # Means over eight parts smooth out the noise of the cohorts.
    gaps = np.abs([part.mean(axis=0) - target for part in np.array_split(values, 8)])
    is_heading = (np.diff(gaps, axis=0) < 0).all(axis=0)
    is_heading &= np.ptp(values, axis=0) < 2 * (gaps[0] - gaps[-1]) + 0.02 * np.abs(values[-1])
    # A stand that has come to rest a little way off shows only the error of its coarse steps.
    is_at_rest = (np.ptp(values, axis=0) < 0.02 * np.abs(values[-1])) & (gaps[-1] < np.abs(target))
    # Where a species can only just live, or only just not, coarse steps cannot tell which.
    step = (late.ages[-1] - late.ages[0]) / len(late.ages)
    is_slow = np.ptp(np.log(values), axis=0) < _ON_THE_EDGE * len(values)
    for column, place in enumerate(np.flatnonzero(far).tolist()):
        if place >= len(members):
            is_slow[column] = False
        elif members[place] not in steady.members:
            is_slow[column] &= abs(steady.invasion(members[place])[0]) * step < _ON_THE_EDGE
        else:
            is_slow[column] &= np.ptp(values[:, column]) < 1.1 * abs(
                np.diff(values[[0, -1], column])[0]
            )
    return bool((is_heading | is_at_rest | is_slow).all())
