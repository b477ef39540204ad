"""Move an orbit onto a cycle, with Newton's method on the return map.

This is the shooting method (Kuznetsov, Elements of Applied Bifurcation Theory, chapter 10). The
return map P takes a point to where its orbit is one period later, so a point y on a cycle has P(y)
= y. Newton's method solves that by the steps

    (I − M)·δ = P(y) − y,   y ← y + δ,

where M is the Jacobian of P, and P(y) − y is the *miss*. The eigenvalues of M are the cycle's
Floquet multipliers.

A *clocked* system is a map, or is forced, so its period is a whole number of steps or of periods of
the forcing. Otherwise the period is unknown too. It is then the time that the orbit takes to come
back through a *section*: the plane through y that lies across the flow.

Going round at the fine tolerance takes six times the steps of a *rough* lap, at the study's own
tolerance. So a flow's laps are only as accurate as their use demands:

1. While the miss is far above the rough lap's error, that lap gives both P and M.
2. After that, P comes from a fine lap. A cycle counts as closed only by such a lap.
3. M is made *precise*, by fine laps, if a multiplier is near the unit circle, if the rough lap
   strays from the fine one, if the method stalls, or if a state all but vanishes on the way. A
   map's M is always precise.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import stepping
from .columns import in_any_column, in_every_column, largest_in_row
from .linearising import rates_at
from .matrices import solved, spectral_radius
from .orbits import Effort, Orbits
from .system import Flags, Floats, System

# Two turns that agree to this share are one cycle, gone round twice.
SAME = 1e-5
# A population that Newton's method takes down to this share is on its way out.
_FADED = 1e-5
# Any other state that it takes down to this share is 0.
_NOTHING = 1e-12
# A state is still sinking if it has lost half its size, and the last step has left less than this.
_SINKING = 0.99
# A state that falls below this share of its range in each turn has a trough.
_TROUGH = 0.1
# A rough lap gives the miss as long as that is this many times the tolerance of a step.
_ROUGH_ERRORS = 100
# A rough Jacobian is not trusted if its lap ends further than this from the fine one, in shares of
# the cycle's range,
_STRAYED = 1e-3
# or if the largest multiplier is within this of 1. At the default tolerance, that is about a
# thousand times its error.
_DOUBTFUL = 0.02
# An iteration has stalled if it leaves more than this share of the miss.
_STALLED = 0.5
# After so many stalls in a row, a fine lap shows whether the rough laps' errors are the cause.
_MOST_STALLS = 3
# A return map with a multiplier above this plainly repels,
_REPELLING = 1.2
# and one above this is folded so often that Newton's method would land on its roots by chance.
_FOLDED = 100.0
# An orbit that is this far from such a cycle leaves it by itself. It is then enough to locate the
# cycle to the second share.
_APART = 1e-6
_LOCATED = 1e-3
# A guess whose period has grown by this factor has left the cycle that its orbit was near, if any.
_MOST_LENGTHENING = 4.0
# A map's cycle is given up after so many iterations with no miss below this share of the best.
_MOST_IDLE, _GAIN = 8, 0.8
# A flow's is given up once its miss has changed so often between rising and falling, with no such
# gain. Of some 9,000 guesses that closed in the end, in ten models, 21 had wandered for so long.
_MOST_REVERSALS = 5


class Shot(NamedTuple):
    """What became of each orbit in `shoot`."""

    # Whether it came onto a cycle. With `for_attractors`, one that repels may be only roughly hit.
    closed: Flags
    # The Jacobian of its return map, in units of the scales.
    matrices: Floats
    # As orbits × states, the populations that the method was taking towards 0.
    fading: Flags


def shoot(
    system: System,
    orbits: Orbits,
    effort: Effort,
    scales: Floats,
    clocked: bool,
    most_iterations: int,
    precise: bool = False,
    for_attractors: bool = False,
) -> Shot:
    """Move each orbit onto a cycle, and correct its period, in at most `most_iterations`.

    `scales` has the size against which a change in each coordinate is judged. With `precise`, no
    lap is rough. With `for_attractors`, a flow's repelling cycles are located only roughly, unless
    the orbit lies on one. Chaos is full of them, and they would else take nearly all of the time.
    """
    n, count = system.size, len(orbits)
    shot = Shot(np.zeros(count, bool), np.zeros((count, n, n)), np.zeros((count, n), bool))
    orbits.t[:] = 0
    guess, past = orbits.copy(), _Past.starting(system, orbits, scales, precise)
    for iteration in range(most_iterations):
        scale, section, shrunk = past.scales, None, np.ones(len(guess))
        if not clocked:
            flow = velocity(system, guess, effort) / scale
            speed = np.sqrt((flow**2).sum(axis=1))
            if iteration == 0:
                past.speed = speed
            # The scale shrinks with the cycle, so that a point never passes for one.
            shrunk = np.minimum(speed / past.speed, 1)
            scale = scale * shrunk[:, None]
            section = _Section(flow / speed[:, None], speed / shrunk)
            # After a long step the period is out by more than a weak attraction's whole signal.
            _retime(system, guess, effort, scale, section, past)
        lap = _lap(system, guess, effort, scale, section, past)
        missed = largest_in_row(np.abs(lap.miss))
        done = lap.is_fine & _has_closed(system, guess, effort, scale, clocked, lap)
        sinking, vanished = _sinking(system, past, lap.peaks, iteration)
        done &= ~sinking
        radius = np.full(len(guess), np.nan) if system.is_map else spectral_radius(lap.matrix)
        is_clear = np.abs(radius - 1) >= _DOUBTFUL + 1e3 * effort.rtol

        # Damped by the miss, it follows the orbit's own drift and takes no leap to another cycle.
        least = np.where(is_clear & (radius < 1), 0, 1e-4 * 0.1 ** max(0, iteration - 3))
        damping = 2 * missed + np.maximum(least, 1e-10)
        miss, held = _holding_totals(system, guess, effort, scale, lap.miss, lap.matrix)
        step = solved((1 + damping)[:, None, None] * np.eye(n) - held, miss)
        step /= np.maximum(1, 2 * largest_in_row(np.abs(step))[:, None])
        step[done] = 0
        length = largest_in_row(np.abs(step))
        past.leapt = length > np.maximum(0.01, 10 * largest_in_row(np.abs(miss)))
        guess.y += np.where(system.logarithms, np.log1p(step * scale), step * scale)
        guess.y[done[:, None] & vanished] = 0
        guess.period -= lap.late + (lap.later * step).sum(axis=1)

        # Decide how accurate the next lap must be. A cycle that is in doubt is closed once more.
        stalled = missed > _STALLED * past.miss
        past.miss, past.was_fine = missed, lap.is_fine
        past.stalls = np.where(stalled & ~lap.is_fine, past.stalls + 1, 0)
        is_slow = lap.is_small & (stalled | (_DOUBTFUL * length > missed))
        in_doubt = ~past.precise & (lap.has_strayed | np.where(done, ~is_clear, is_slow))
        past.precise, done = past.precise | in_doubt, done & ~in_doubt

        # Drop the orbits that are done, that lose a population, or that go astray.
        fading = _fading(system, guess, past.sizes)
        lost = in_any_column(fading) | ~np.isfinite(lap.size + guess.period) | ~(guess.period > 0)
        if for_attractors and not system.is_map:
            located, hopeless = _repelled(guess, past, radius, stalled, length)
            done |= located
            lost |= ~done & (hopeless | (guess.period > _MOST_LENGTHENING * past.period))
        if for_attractors and system.is_map:
            lost |= ~done & _slides(guess, past)
        if not (system.is_map or precise):
            lost |= ~done & _wanders(past, missed * shrunk)
        going = ~done & ~lost & (lap.size < 1) & (shrunk > 1e-3) & (iteration + 1 < most_iterations)
        if not going.all():
            ended = past.rows[~going]
            orbits[ended], shot.closed[ended] = guess[~going], (done & ~lost)[~going]
            shot.matrices[ended], shot.fading[ended] = lap.matrix[~going], fading[~going]
            guess, past = guess[going], past[going]
        if not len(guess):
            break
    return shot


@dataclass
class _Past:
    """What `shoot` remembers of the orbits that it is still working on."""

    # Each one's place among all the orbits.
    rows: NDArray[np.int64]
    # The first guess: its scales, coordinates, states' sizes, period, and speed in those scales.
    scales: Floats
    y: Floats
    sizes: Floats
    period: Floats
    speed: Floats
    # Each state's largest size on the first lap, and on the last.
    first_peaks: Floats
    last_peaks: Floats
    # The last miss, and whether the last step was a long one.
    miss: Floats
    leapt: Flags
    # Whether the last miss came from a fine lap, and whether the Jacobian must do so too.
    was_fine: Flags
    precise: Flags
    # The rough iterations in a row that have stalled.
    stalls: Floats
    # The iterations in a row at which the return map repelled, and how many of all such stalled.
    repulsions: Floats
    setbacks: Floats
    # The last miss that was a clear gain on all before it, and the iterations since then.
    best_miss: Floats
    idle: Floats
    # A flow's last miss in the first guess's scales, whether that was a rise, and how often it has
    # changed between rising and falling since the last gain.
    last_miss: Floats
    rose: Flags
    reversals: Floats

    @classmethod
    def starting(cls, system: System, orbits: Orbits, scales: Floats, precise: bool) -> _Past:
        count = len(orbits)
        return cls(
            rows=np.arange(count),
            scales=scales,
            y=orbits.y.copy(),
            sizes=np.abs(system.states(orbits.y, orbits.sign)),
            period=orbits.period.copy(),
            speed=np.ones(count),
            first_peaks=np.zeros(scales.shape),
            last_peaks=np.zeros(scales.shape),
            miss=np.full(count, np.inf),
            leapt=np.ones(count, dtype=bool),
            was_fine=np.zeros(count, dtype=bool),
            precise=in_any_column(_all_but_vanish(system, orbits)) | (precise or system.is_map),
            stalls=np.zeros(count),
            repulsions=np.zeros(count),
            setbacks=np.zeros(count),
            best_miss=np.full(count, np.inf),
            idle=np.zeros(count),
            last_miss=np.full(count, np.inf),
            rose=np.zeros(count, dtype=bool),
            reversals=np.zeros(count),
        )

    def __getitem__(self, marked: Flags) -> _Past:
        rows = np.flatnonzero(marked)
        return _Past(*(array.take(rows, axis=0) for array in vars(self).values()))


def _repelled(
    guess: Orbits, past: _Past, radius: Floats, stalled: Flags, step: Floats
) -> tuple[Flags, Flags]:
    """Mark the guesses that have located a repelling cycle, and those that wander among many.

    `radius` is the size of the largest multiplier, and `step` the length of the last step. An orbit
    that is truly near a stable cycle loses nothing by being marked: it draws nearer by itself, to
    where the return map does not repel, and the next stage of the search finds it there.
    """
    repels = radius > _REPELLING
    past.repulsions = np.where(repels, past.repulsions + 1, 0)
    past.setbacks = past.setbacks + (repels & stalled)
    apart = largest_in_row(np.abs(guess.y - past.y) / past.scales) > _APART
    apart |= past.miss > _LOCATED
    located = apart & (past.repulsions >= 2) & (np.maximum(step, past.miss) <= _LOCATED)
    return located, apart & ((past.setbacks >= 2) | (radius > _FOLDED))


class _Section(NamedTuple):
    """The plane across the flow at each guess, in units of the scales."""

    # The unit vector along the flow, and the speed of the flow.
    normal: Floats
    speed: Floats

    def beyond(self, gap: Floats, rows: Any = slice(None)) -> Floats:
        """Return how far past the plane lie the points that are this `gap` from the guesses."""
        return np.asarray((gap * self.normal[rows]).sum(axis=1))


class _Lap(NamedTuple):
    """One turn from each guess, in units of the scales. An unclocked one ends on the section."""

    # The change of the coordinates in one period, in their own units, and the largest share that
    # this is of any state's scale.
    gap: Floats
    size: Floats
    # Each state's largest size on the way.
    peaks: Floats
    miss: Floats
    matrix: Floats
    # How long after its return to the section the period ends, and the gradient of that time.
    late: Floats
    later: Floats
    # Whether the miss was too small for a rough lap, whether it comes from a fine one, and whether
    # the two laps disagreed.
    is_small: Flags
    is_fine: Flags
    has_strayed: Flags


def _lap(
    system: System,
    guess: Orbits,
    effort: Effort,
    scale: Floats,
    section: _Section | None,
    past: _Past,
) -> _Lap:
    """Go once round from each guess, and finely where that is needed. A clocked one has no section.

    The guess's period is corrected before its first fine lap, which often spares a further one.
    """
    logs = system.logarithms
    end, matrix = _return_map(system, guess, effort, scale, section, past.precise)
    is_small, has_strayed = np.zeros((2, len(guess)), dtype=bool)
    is_fine = past.precise | (past.stalls >= _MOST_STALLS)
    if not past.precise.all():
        across, overdue = (end.y - guess.y) / scale, np.zeros(len(guess))
        if section is not None:
            beyond = section.beyond(across)
            across -= section.normal * beyond[:, None]
            overdue = np.where(past.was_fine, 0, beyond / section.speed)
        errors = _ROUGH_ERRORS * effort.rtol * _error_scales(system, guess, scale)
        is_small = in_every_column(np.abs(across) * scale <= errors)
        is_fine |= is_small
        if len(rows := np.flatnonzero(is_fine & ~past.precise)):
            guess.period[rows] -= overdue[rows]
            finely = after_one_period(system, guess[rows], effort, scale[rows])
            strayed = (finely.y - guess.y[rows]) / scale[rows] - across[rows]
            has_strayed[rows] = ~in_every_column(np.abs(strayed) <= _STRAYED)
            end.y[rows], end.stiff[rows] = finely.y, finely.stiff
    # Long steps may be held back by stability where the short ones of a fine lap are not.
    guess.stiff, guess.next_step = np.where(is_fine, end.stiff, guess.stiff), end.next_step

    # The step is taken in the states themselves, in which totals are conserved.
    gap = end.y - guess.y
    miss, growth = np.where(logs, np.expm1(gap), gap) / scale, np.where(logs, np.exp(gap), 1)
    matrix *= growth[:, :, None]
    size, late, later = largest_in_row(np.abs(miss)), np.zeros(len(guess)), np.zeros(miss.shape)
    if section is not None:
        # Slide the end along the flow back to the section.
        ahead = velocity(system, end, effort) * growth / scale
        delay = section.normal / section.beyond(ahead)[:, None]
        late, later = (delay * miss).sum(axis=1), (delay[:, :, None] * matrix).sum(axis=1)
        miss, matrix = miss - ahead * late[:, None], matrix - ahead[:, :, None] * later[:, None]
    return _Lap(
        gap, size, end.sizes(system), miss, matrix, late, later, is_small, is_fine, has_strayed
    )


def _has_closed(
    system: System, guess: Orbits, effort: Effort, scale: Floats, clocked: bool, lap: _Lap
) -> Flags:
    """Mark the laps that came back to their starts, as nearly as a fine lap can tell."""
    tolerance = 1e-12 if system.is_map else 30 * effort.fine_rtol
    closed = lap.size <= tolerance * (1 if clocked else np.maximum(1, 1e-5 / scale.min(axis=1)))
    if not system.is_traced:
        # With no logarithms, a population that is on its way out would seem to have arrived.
        returned = np.abs(lap.gap) <= SAME / 10 * system.floored(np.abs(guess.y))
        closed &= (returned | ~system.in_populations).all(axis=1)
    return np.asarray(closed)


def _sinking(system: System, past: _Past, peaks: Floats, iteration: int) -> tuple[Flags, Flags]:
    """Mark the guesses with a state that is still on its way down, and the states that are gone.

    Near the threshold of extinction a population hardly changes in a turn, at any small size. So
    its lap closes long before Newton's method has arrived, and would pass for a tiny cycle. No
    population is marked as gone: for that, it must be shown that it cannot grow when rare.
    """
    if iteration == 0:
        past.first_peaks = peaks
    sinking = (2 * peaks < past.first_peaks) & (peaks < _SINKING * past.last_peaks)
    gone = (peaks <= _NOTHING * past.first_peaks) & ~system.logarithms
    past.last_peaks = peaks
    return in_any_column(sinking & ~gone), gone & ~system.in_populations


def _slides(guess: Orbits, past: _Past) -> Flags:
    """Mark the guesses of a map that only slide round a closed curve, and count towards that.

    On such a curve every orbit nearly returns after some number of steps, but by a miss that never
    shrinks. Were a cycle locked on the curve, a later stage would find its orbit close to it.
    """
    gains = past.miss < _GAIN * past.best_miss
    past.best_miss = np.where(gains, past.miss, past.best_miss)
    past.idle = np.where(gains, 0, past.idle + 1)
    return np.asarray((past.idle >= _MOST_IDLE) & (guess.period > np.fmax(guess.clock, 1)))


def _wanders(past: _Past, miss: Floats) -> Flags:
    """Mark the guesses of a flow that go to and fro with no gain, and count towards that.

    Newton's method does so where there is no cycle, as just beyond a fold. A guess that is on its
    way to a distant cycle may gain nothing for long too, but its miss changes steadily.
    """
    gains, rises = miss < _GAIN * past.best_miss, miss > past.last_miss
    past.best_miss = np.where(gains, miss, past.best_miss)
    past.reversals = np.where(gains, 0, past.reversals + (rises != past.rose))
    past.last_miss, past.rose = miss, rises
    return np.asarray(past.reversals >= _MOST_REVERSALS)


def _fading(system: System, guess: Orbits, start: Floats) -> Flags:
    """Mark the states of the populations that have fallen far below their sizes at the `start`."""
    fallen = np.abs(system.states(guess.y, guess.sign)) <= _FADED * start
    fading = np.zeros(start.shape, dtype=bool)
    for population in map(list, system.populations if fallen.any() else ()):
        faded = fallen[:, population].all(axis=1) & start[:, population].any(axis=1)
        fading[:, population] |= np.asarray(faded)[:, None]
    return fading


def _retime(
    system: System, guess: Orbits, effort: Effort, scale: Floats, section: _Section, past: _Past
) -> None:
    """Correct the period of each guess that has leapt, so that its lap ends on the section.

    Each correction squares the error, so a rough guess needs a second only after a large first one.
    """
    rows = np.flatnonzero(past.leapt)
    for _ in range(2):
        if not len(rows):
            return
        end = after_one_period(system, guess[rows], effort, scale[rows], past.precise[rows])
        beyond = section.beyond((end.y - guess.y[rows]) / scale[rows], rows)
        guess.period[rows] -= beyond / section.speed[rows]
        rows = rows[past.precise[rows] | (np.abs(beyond) > 1e-2)]


def velocity(system: System, orbits: Orbits, effort: Effort) -> Floats:
    """Return the rates of change of the orbits' coordinates."""
    x = system.states(
        np.where(system.logarithms, np.maximum(orbits.y, -300), orbits.y), orbits.sign
    )
    rates = rates_at(system, effort.constants, orbits.which, x, 0.0)
    return np.asarray(rates / np.where(system.logarithms & (x != 0), x, 1))


def _holding_totals(
    system: System, orbits: Orbits, effort: Effort, scale: Floats, miss: Floats, matrix: Floats
) -> tuple[Floats, Floats]:
    """Return the miss and the Jacobian with each turn made to restore the conserved totals.

    Each value of a total has a cycle of its own, and Newton's step would else wander between them.
    """
    if effort.totals is None or system.is_map:
        return miss, matrix
    x, totals = system.states(orbits.y, orbits.sign), effort.totals[orbits.which]
    units = scale * np.where(system.logarithms & (x != 0), x, 1)
    ratios = units[:, :, None] / units[:, None, :]
    pull, slopes = totals.attracting(
        x, np.zeros(x.shape), np.zeros(matrix.shape), np.ones(len(x)), orbits.absent
    )
    return miss + pull / units, matrix + slopes / ratios


def after_one_period(
    system: System, orbits: Orbits, effort: Effort, scale: Floats, fine: Flags | bool = True
) -> Orbits:
    """Move the orbits on by one period and return them, with NaN for any that did not get there."""
    held = None if system.is_map else _held_to(system, orbits, scale)
    turn = stepping.once_round(orbits.period, fine)
    lap = stepping.plain(system)(orbits, effort, **turn, scales=held)
    orbits.y[~lap["arrived"]] = np.nan
    return orbits


def _error_scales(system: System, orbits: Orbits, scale: Floats) -> Floats:
    """Return the scales that hold a small cycle's error to its range, as far as rounding allows."""
    return np.maximum(scale, 1e-4 * orbits.units(system))


def _held_to(system: System, orbits: Orbits, scale: Floats) -> Floats:
    """Return a lap's `scales` for the follower, with NaN for the states that have troughs.

    The time that such a state takes to come back depends on its digits while it is small.
    """
    scales = _error_scales(system, orbits, scale)
    has_trough = ~system.logarithms & (orbits.low > 0) & (orbits.low < _TROUGH * scales)
    return np.where(has_trough & ~_all_but_vanish(system, orbits), np.nan, scales)


def _all_but_vanish(system: System, orbits: Orbits) -> Flags:
    """Mark the states whose troughs are too deep for a plain lap to follow, however fine.

    Only a logarithm's or a population's error stays relative so far down. For any other state it
    takes the disturbances of a precise lap to keep the steps short while it recovers.
    """
    ends = np.abs(orbits.low), np.abs(orbits.high)
    is_deep = np.minimum(*ends) < stepping.DEEPEST_TROUGH * np.maximum(*ends)
    return np.asarray(is_deep & ~system.logarithms & ~system.in_populations)


def _return_map(
    system: System,
    orbits: Orbits,
    effort: Effort,
    scale: Floats,
    section: _Section | None,
    precise: Flags,
) -> tuple[Orbits, Floats]:
    """Return the orbits one period later, and the Jacobian of that map in units of `scale`.

    Each orbit is copied once per state, and each copy carries a disturbance of that state round the
    cycle, which gives one column of the Jacobian. With a `section`, one copy is spared: a
    disturbance along the flow only shifts the orbit in time, so the Jacobian takes the velocity at
    the start to that at the end. That gives the column of the fastest state from the others.
    """
    count, n = orbits.y.shape
    each, states = np.arange(count), np.broadcast_to(np.arange(n), (count, n))
    section = None if n == 1 or system.has_jumps else section
    if section is not None:
        fastest = np.abs(section.normal).argmax(axis=1)
        states = states[:, :-1] + (states[:, :-1] >= fastest[:, None])
    copies_each = states.shape[1]
    rows = np.repeat(each, copies_each)
    copies = orbits[rows]
    lap = stepping.with_tangent(system)(
        copies,
        effort,
        **stepping.once_round(copies.period, precise[rows]),
        scales=None if system.is_map else _held_to(system, orbits, scale)[rows],
        extras=(np.arange(n) == states.reshape(-1, 1)) * scale[rows],
        floors=np.where(precise, 100, 10)[rows, None] * scale[rows],
    )
    end = copies if copies_each == 1 else copies[each * copies_each]
    end.y[~lap["arrived"][::copies_each]] = np.nan
    matrix = np.zeros((count, n, n))
    matrix[rows, :, states.ravel()] = lap["extras"] / scale[rows]
    if section is not None:
        whole = velocity(system, end, effort) / scale / section.speed[:, None]
        rest = whole - (matrix * section.normal[:, None, :]).sum(axis=2)
        matrix[each, :, fastest] = rest / section.normal[each, fastest, None]
    absent = orbits.absent & end.absent
    return end, np.where(absent[:, :, None] | absent[:, None, :], 0, matrix)
