"""Follow a stand: through a study's `times`, or for as long as it takes to show its attractor.

Either run is made with ever finer steps, until the extrapolated results agree to the tolerance.
Attractors are followed only where they cannot be solved for: on cycles, and where the lives cannot
be marched through. Means are then taken under a window that fades out smoothly at both ends, so a
part of a cycle leaves almost no bias, and the period need not be known.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...numerics.cohorts import stand
from . import problems
from .forest import (
    CYCLE,
    EQUILIBRIUM,
    IRREGULAR,
    Floats,
    Forest,
    Patch,
    Species,
    extrapolated,
    tally_scale,
)
from .problems import NoResultError

# The fineness of the first run, and the most runs, each twice as fine as the last.
_COARSEST, _MOST_LEVELS, _MOST_LONG_LEVELS = 0.24, 8, 6
# A trajectory at a loose tolerance begins coarser: at this times the root of `rtol`, but below 1.
# In random forests, runs from any coarser beginning agreed by chance now and then.
_FIRST_FINENESS, _ROUGHEST = 5, 0.96
# Steps in one call of the kernel. It bounds the log, and how far a rare species can grow unseen.
_STRETCH = 256
# A long run is costly and its cohorts are merged, so its tolerance is this many times `rtol`.
LONG_RUN_TOLERANCE = 3
# The moments at which a window is sampled, and the most windows at one fineness.
_SAMPLES, _MOST_WINDOWS = 4096, 16
# A window on a cycle holds so many periods. Any other is doubled at most so many times.
_PERIODS, _MOST_DOUBLINGS = 5, 7
# A population that has fallen to this share of its peak, and still falls, has died out.
_DEAD = 1e-9
# A swing below this share of the mean is the noise of merging cohorts, and no cycle.
_QUIET = 5e-3


def trajectories(forest: Forest, times: Floats) -> tuple[Floats, Floats]:
    """Return the tally (times × species × columns) and the states at these times."""
    tallies, states = list[Floats](), list[Floats]()
    forest.budget.renew()
    first = min(max(_FIRST_FINENESS * math.sqrt(forest.rtol), _COARSEST), _ROUGHEST)
    # Events come at jumps, and where the classes of an inventory pass each other.
    is_uneven = bool(forest.traced.life.switches) or max(map(len, forest.start.sizes)) > 1
    coarser = math.ceil(math.log2(first / _COARSEST))
    for level in range(_MOST_LEVELS + coarser):
        patch = Patch(forest, tuple(range(forest.count)), forest.start, first / 2**level)
        try:
            # Steps must halve even where the times are so close that they set them.
            log = patch.run_to(times, 0.5**level)
        except NoResultError as error:
            # Long steps may overshoot to where a rate has no value.
            if level > 2 + coarser or error.code != problems.NOT_A_NUMBER:
                raise
            tallies, states = [], []
            continue
        tallies.append(log.tally)
        states.append(log.states)
        if level > 1:
            patch.check(outgrown=max(forest.rtol, (_COARSEST / 2**level) ** 2))
        limits = converged(tallies, states, forest.rtol, is_uneven)
        # Where trees ride on a boundary the order is erratic, so the runs themselves must agree.
        if patch.stand.clock[stand.HAS_RIDERS] and not _agree(tallies, states, forest.rtol):
            continue
        if limits is not None:
            return limits
        # A stand that rests on a limit converges evenly, but at first order.
        tally, state = ([2 * b - a for a, b in pairwise(runs)] for runs in (tallies, states))
        if is_uneven and _agree(tally, state, forest.rtol / 2):
            return _same_sign(tally[-1], tallies[-1]), _same_sign(state[-1], states[-1])
    raise NoResultError(problems.TOO_FINE)


def _agree(tallies: list[Floats], states: list[Floats], rtol: float) -> bool:
    """Return whether the last three results are within `rtol` of each other."""
    if len(tallies) < 3:
        return False
    spreads = np.ptp(tallies[-3:], axis=0), np.ptp(states[-3:], axis=0)
    return _is_within(tallies[-1], states[-1], *spreads, rtol)


def _is_within(
    tally: Floats, state: Floats, tally_error: Floats, state_error: Floats, rtol: float
) -> bool:
    # The flow of recruits is no output, and may jump.
    is_close = np.delete(tally_error <= rtol * tally_scale(tally), stand.RECRUITS, axis=-1)
    largest = np.abs(np.atleast_2d(state)).max(axis=0)
    return bool(is_close.all() and (state_error <= rtol * largest).all())


def _same_sign(limit: Floats, finest: Floats) -> Floats:
    """Return the limits, but the finest result where extrapolation takes a small amount past 0."""
    return np.where(limit * finest > 0, limit, finest)


def converged(
    tallies: list[Floats], states: list[Floats], rtol: float, is_uneven: bool = False
) -> tuple[Floats, Floats] | None:
    """Return the limits of ever finer runs, or None if they do not yet agree to `rtol`."""
    if len(tallies) < 3:
        return None
    tally, tally_error = extrapolated(tallies, is_uneven)
    state, state_error = extrapolated(states, is_uneven)
    if not _is_within(tally, state, tally_error, state_error, rtol):
        return None
    return _same_sign(tally, tallies[-1]), _same_sign(state, states[-1])


class _Window(NamedTuple):
    """A stand's means over a span of time."""

    tally: Floats
    states: Floats
    # By species, the mean rate of change of the logarithm of its number.
    growth: Floats
    # The sampled number of the species that swings most, or such a state, over its mean.
    signal: Floats


def _window(patch: Patch, span: float) -> _Window:
    """Advance a stand by a span of time, and return its means. Rare species are kept at 1."""
    count, own = len(patch.species), patch.stand
    moments = np.linspace(patch.age, patch.age + span, _SAMPLES + 1)
    # Integrals are sampled, and not values, so that no brief pulse of births is missed.
    integrals = np.zeros((len(moments), own.tally.size + own.states.shape[1] + count))
    taken_off = np.zeros(count)
    while True:
        log = patch.run(moments[-1], _STRETCH)
        numbers = log.tally[..., stand.NUMBER]
        logs = np.log(np.maximum(numbers, 1e-300)) + taken_off
        values = np.hstack([log.tally.reshape(len(logs), -1), log.states, logs])
        gains = np.diff(log.ages)[:, None] * (values[1:] + values[:-1]) / 2
        running = np.cumsum(np.vstack([integrals[-1], gains]), axis=0)
        later = np.flatnonzero(moments >= log.ages[0]) if len(gains) else np.zeros(0, int)
        at = np.minimum(moments[later], log.ages[-1])
        step = np.minimum(np.searchsorted(log.ages, at, "right"), len(gains)) - 1
        since = (at - log.ages[step])[:, None]
        slopes = (values[step + 1] - values[step]) / np.diff(log.ages)[step, None]
        integrals[later] = running[step] + since * (values[step] + since * slopes / 2)
        for place in np.flatnonzero(~own.present & (numbers[-1] > 0)).tolist():
            patch.scale(place, 1 / numbers[-1, place])
            taken_off[place] += math.log(numbers[-1, place])
        if len(log.ages) <= _STRETCH:
            break

    samples = np.diff(integrals, axis=0) * _SAMPLES / span
    weights = _fading(np.linspace(0, 1, _SAMPLES))
    means = np.average(samples[:, :-count], axis=0, weights=weights)
    tally = means[: own.tally.size].reshape(own.tally.shape) * own.present[:, None]
    changes = np.gradient(samples[:, -count:], span / _SAMPLES, axis=0)
    watched = [*np.flatnonzero(own.present) * own.tally.shape[1]]
    watched += range(own.tally.size, len(means))
    relative = samples[:, watched] / (np.abs(samples[:, watched]).mean(axis=0) + 1e-300)
    signal = relative[:, np.ptp(relative, axis=0).argmax()] if watched else np.ones(_SAMPLES)
    return _Window(tally, means[own.tally.size :], np.average(changes, 0, weights), signal)


def _fading(share: Floats) -> Floats:
    """Return the weights of a window, at these shares of the way through it."""
    return np.sin(np.pi * share) ** 4


def _steady_window(patch: Patch, span: float, tolerance: float) -> tuple[_Window, float]:
    """Return the first window that agrees with the one before it, and its span."""
    own, last = patch.stand, None
    peaks = np.zeros(len(patch.species))
    for attempt in range(_MOST_WINDOWS):
        window = _window(patch, span)
        numbers, rare = window.tally[:, stand.NUMBER], ~own.present
        peaks = np.maximum(peaks, numbers)
        dead = (numbers > 0) & (numbers < _DEAD * peaks.max()) & (window.growth < 0)
        for place in np.flatnonzero(dead).tolist():
            patch.scale(place, 0.0)
        values, largest = own.states[stand.VALUE], own.states[stand.LARGEST]
        amounts = np.abs(window.states)
        faded = (amounts < _DEAD * largest) & (amounts < np.abs(last.states) / 2 if last else False)
        faded &= amounts > 0
        values[faded] = 0
        if last is not None and not dead.any() and not faded.any():
            change = np.abs(window.tally - last.tally) - tolerance * np.abs(window.tally)
            drift = np.abs(window.states - last.states) - tolerance * np.abs(window.states)
            pace = np.abs(window.growth) + patch.fineness / own.clock[stand.STEP] / 10
            wavers = (np.abs(window.growth - last.growth) > tolerance * pace)[rare]
            swings = np.ptp(window.signal), np.ptp(last.signal)
            is_fading = swings[0] > _QUIET and not 0.95 < swings[0] / swings[1] < 1.05
            if not ((change > 0).any() or (drift > 0).any() or wavers.any() or is_fading):
                return window, span
        # A window of whole periods has no bias, however short. Any other is lengthened.
        period = _period(window.signal, span) if np.ptp(window.signal) > _QUIET else math.nan
        if math.isfinite(period):
            span = _PERIODS * period * (1 + attempt // 4)
        elif last is not None:
            span *= 2 if attempt < _MOST_DOUBLINGS else 1
        last = window
    raise NoResultError(problems.UNSETTLED)


def _period(signal: Floats, span: float) -> float:
    """Return the least time after which a signal repeats, or NaN if it does not."""
    x, half = signal - signal.mean(), len(signal) // 2
    # The mean squared difference from itself at each lag, against that of unrelated values.
    products = np.correlate(x, x[:half], "valid")
    squares = np.cumsum(np.append(0, x**2))
    mismatch = 1 - 2 * products / (squares[half] + squares[half:] - squares[: half + 1])
    dips = 1 + np.flatnonzero((mismatch[1:-1] <= mismatch[:-2]) & (mismatch[1:-1] < mismatch[2:]))
    dips = dips[mismatch[dips] < 0.01]
    if not len(dips):
        return math.nan
    # The farthest of the first few repeats gives the most digits.
    turns = max(n for n in range(1, min(len(dips), 8) + 1) if abs(dips[n - 1] / dips[0] - n) < 0.2)
    before, at, after = mismatch[dips[turns - 1] - 1 : dips[turns - 1] + 2]
    lag = dips[turns - 1] + (before - after) / (2 * (before - 2 * at + after))
    return float(lag / turns * span / (len(signal) - 1))


@dataclass(eq=False)
class Followed:
    """An attractor that was found by following a stand."""

    kind: int
    period: float
    tally: Floats
    states: Floats
    sums: Floats
    # The stand at the end of the finest run, and the span of its last window.
    patch: Patch
    span: float
    _invasions: dict[int, tuple[float, float]] = field(default_factory=dict)

    def invasion(self, species: int) -> tuple[float, float]:
        if species not in self._invasions:
            self._invasions[species] = self._invade(species)
        return self._invasions[species]

    def _invade(self, species: int) -> tuple[float, float]:
        forest = self.patch.forest
        forest.budget.renew()
        if has_arrivals(self.patch, species):
            raise NoResultError(problems.IMMIGRATION)
        tolerance, rates = LONG_RUN_TOLERANCE * forest.rtol, []
        patch, span = self.patch.refined(_COARSEST / 2, rare=(species,)), self.span
        for level in range(1, _MOST_LONG_LEVELS):
            patch = patch.refined(_COARSEST / 2**level)
            window, span = _steady_window(patch, span, max(tolerance, patch.fineness**2 / 3))
            rates.append(window.growth[-1:])
            if len(rates) > 2:
                patch.check(outgrown=1.0)
                (rate,), (error,) = extrapolated(rates)
                pace = abs(rate) + patch.fineness / patch.stand.clock[stand.STEP] / 10
                if error <= tolerance * pace:
                    return float(rate), float(tolerance * pace)
        raise NoResultError(problems.TOO_FINE)

    def distribution(self, edges: Floats) -> Floats:
        counts, patch = np.zeros((self.patch.forest.count, len(edges))), self.patch
        patch.forest.budget.renew()
        patch, shares = patch.refined(patch.fineness), np.linspace(0, 1, 257)[1:]
        for share, end in zip(_fading(shares), patch.age + self.span * shares, strict=True):
            patch.run_to(np.array([end]))
            counts[list(patch.species)] += share / _fading(shares).sum() * patch.larger_than(edges)
        return counts


def has_arrivals(patch: Patch, species: int) -> bool:
    """Return whether a species would arrive in this stand from outside."""
    if not patch.forest.traced.model.has("arrivals"):
        return False
    copy = patch.refined(patch.fineness, rare=(species,))
    copy.scale(-1, 0.0)
    copy.stand.present[-1] = True
    return bool(copy.run(copy.age, 1).tally[0, -1, stand.RECRUITS])


def follow(patch: Patch, members: Species, span: float) -> Followed:
    """Go on with a stand until its means converge. `span` is a first guess at the window."""
    forest, tallies, states, periods = patch.forest, [], [], []
    tolerance = LONG_RUN_TOLERANCE * forest.rtol
    for level in range(1, _MOST_LONG_LEVELS):
        patch = patch.refined(_COARSEST / 2**level)
        window, span = _steady_window(patch, span, max(tolerance / 3, patch.fineness**2 / 3))
        tallies.append(window.tally)
        states.append(window.states)
        is_quiet = np.ptp(window.signal) < _QUIET
        periods.append(math.nan if is_quiet else _period(window.signal, span))
        if math.isfinite(periods[-1]):
            span = _PERIODS * periods[-1]
        if (limits := converged(tallies, states, tolerance)) is None:
            continue
        patch.check(outgrown=max(forest.rtol, patch.fineness**2))
        tally = np.zeros((forest.count, forest.tally_width))
        tally[list(members)] = limits[0][: len(members)]
        period = periods[-1]
        if abs(periods[-2] / period - 1) < 0.05:
            period += (period - periods[-2]) / 3
        kind = EQUILIBRIUM if is_quiet else CYCLE if math.isfinite(period) else IRREGULAR
        return Followed(kind, period, tally, limits[1], patch.stand.sums.copy(), patch, span)
    raise NoResultError(problems.TOO_FINE)
