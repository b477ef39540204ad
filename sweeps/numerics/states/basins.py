"""The map from a start to an attractor, with a list of the attractors that are known so far.

`dynamics/settling.py` takes any start to its attractor, and certifies what it finds. Most starts,
though, only go where another has gone before, and to see that is far less work than to find the
place anew. So each start is tried in three ways:

1. It is followed roughly, until it comes close to a stable equilibrium that is known.
2. It is followed for longer, until its states range as they do on any known attractor. In a flow
   that may take as many steps as the full search has, but they cost far less.
3. Otherwise it gets the full search. What that finds is compared with the list, and added if new.

The first two can only put a start in the wrong basin, if it lies within the solver's error of a
divide. They never add to the list, so every attractor in it has passed the certificates.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ...contract.states import in_slots, places_within
from ..dynamics import cycles, stepping
from ..dynamics.columns import in_every_column
from ..dynamics.orbits import CYCLE, EQUILIBRIUM, IRREGULAR, UNSETTLED, Effort, Orbits
from ..dynamics.settling import settle
from ..dynamics.system import Flags, Floats, System, Vector
from ..ode.steps import MOST_STEP_GROWTH, try_step
from ..routine import Routine
from ..trace import Recording, do, if_less, least
from .newton import with_vector_exp
from .region import Region
from .roots import Roots
from .sorting import Rows, first_alike, of_same_point

# What a start gets in place of an attractor's row: if it reaches none, and if it takes an amount
# below 0, where the equations mean nothing.
NOWHERE, MEANINGLESS = -1, -2

# Further starts need only tell one attractor from another, so their tolerance is so many times the
# study's, up to the next value.
_ROUGHER, _ROUGHEST_RTOL = 100, 1e-4
# The rough run looks out for so many equilibria at each point, in so many steps of a flow or a map.
_WATCHED, _ROUGH_STEPS, _ROUGH_ITERATIONS = 3, 200, 2000
# Its error in a step is well below the spacing of the trial starts.
_ROUGH_RTOL = 1e-3
# With up to this many states it takes implicit steps. They cost little more than explicit ones, and
# need not stay short beside an equilibrium.
_MOST_IMPLICIT = 8
# With up to this many, it follows two orbits side by side.
_MOST_PAIRED = 2
# Below this logarithm a ratio of two populations soon goes wrong, and may let them back up. Only
# the full search knows how to go on from there.
_SUNK = -200.0
# An orbit is close to an equilibrium within this share of each state. The share is less if the
# equilibrium damps its oscillations weakly, as a cycle may then lie close round it, but at least
_CLOSE = 0.05
# this, which is what the full search accepts.
_CLOSEST = 1e-3
# It is also no more than this share of the distance to any other equilibrium.
_OF_THE_WAY = 0.25
# An orbit is on an irregular attractor if its range covers this share of the attractor's,
_COVERED = 0.5
# and goes beyond it by no more than this share.
_BEYOND = 0.1
# An orbit's range is looked at after each of these runs of steps,
_JOINING_STEPS = (64, 64, 128, 256, 512, 1024, 2048, 4096)
# but after longer ones than this only beside an irregular attractor, whose search is the dearest.
_REGULAR_STEPS = 1024
# A flow's orbit that has joined none by then gets up to so many runs of so many steps. With those
# before, they come to the 41,000 steps for which the full search waits.
_LONG_RUNS, _LONG_STEPS = 16, 2048
# It is then chaotic if, in so many more, a twin that starts this share of its range away
_TWIN_RUNS, _TWIN = 4, 1e-6
# gets this share away. On a cycle, the solver's errors part the two by a hundred times less.
_PARTED = 0.05
# Those runs must cover this share of an irregular attractor's range, to be on it.
_FILLED = 0.75
# The peaks of so many further runs are in order by chance once in two million times.
_CREEPING_RUNS = 10
# The most starts of one point in each wave of full searches. No further wave follows once so many
# have failed to settle, as each of those takes the longest run that there is.
_WAVES, _MOST_FAILURES = (2, 6, 16, np.inf), 3
# Two attractors are one if their means and extremes agree to this share of their range,
_SAME_RANGE = 0.02
# or to this if both are irregular, since a run of any length gives other extremes,
_SAME_IRREGULAR = 0.25
# plus this share of each state's size.
_SAME_SIZE = 1e-5


class Settled(NamedTuple):
    """A start for each point, and what the full search has made of it at the study's tolerance."""

    start: Floats
    orbits: Orbits


class Basins:
    """The attractors of a batch of points, as far as they are known, and the way to them.

    Attributes:
        known: a row for each attractor. Rows are added, and never moved.
        rough: the effort with which all starts but the study's own are followed.
    """

    def __init__(
        self, system: System, effort: Effort, clock: Floats, region: Region, roots: Roots
    ) -> None:
        """Begin with the stable ones among the `roots`."""
        self._system, self._effort, self._clock, self._region = system, effort, clock, region
        self._signed, self._failures = region.signed.copy(), np.zeros(len(clock), dtype=int)
        rough = max(effort.rtol, min(_ROUGHER * effort.rtol, _ROUGHEST_RTOL))
        self.rough = dataclasses.replace(effort, rtol=rough)
        stable = roots.growth < 0
        if not system.is_smooth_at_zero:
            # A power or a ratio has no one Jacobian at 0, so only an orbit can show stability.
            stable &= in_every_column(roots.x != 0)
        which, x = roots.which[stable], roots.x[stable]
        self.known = Orbits.starting(system, which, x, clock[which])
        self.known.kind[:], self.known.mean[:] = EQUILIBRIUM, x
        self.from_roots = np.flatnonzero(stable)

        self._watched = in_slots(len(clock), which, np.arange(len(which)), _WATCHED)
        self._rough_constants = None
        if system.is_traced and len(which):
            reach = _reach(region, roots, self.from_roots)
            ends = [in_slots(len(clock), which, end, _WATCHED) for end in (x - reach, x + reach)]
            columns = [effort.constants, *(end.reshape(len(clock), -1) for end in ends)]
            self._rough_constants = np.column_stack([*columns, region.least])

    def of_own_start(self, settled: Settled | None = None) -> tuple[Rows, Any]:
        """Return the row that each point's own start leads to, and the kind of orbit that it has.

        It is followed at the study's tolerance. A state that it takes below 0 is no amount.
        Where it is the very start that has been `settled` already, that work is not done again.
        """
        which, start = np.arange(len(self._clock)), self._with_totals(self._region.start)
        rows = self._rough_run(np.tile(which, 2), np.tile(start, (2, 1)))[: len(which)]
        kind = np.full(len(which), EQUILIBRIUM, np.int8)
        if len(left := np.flatnonzero(rows < 0)):
            reached = Orbits.starting(self._system, left.copy(), start[left], self._clock[left])
            is_new = np.ones(len(left), dtype=bool)
            if settled is not None:
                is_new = (settled.start[left] != start[left]).any(axis=1)
                reached[~is_new] = settled.orbits[left[~is_new]]
                reached.which = left
            if len(new := left[is_new]):
                clock = self._clock[new]
                reached[is_new] = settle(self._system, new, start[new], clock, self._effort)
            self._signed[left] |= (self.extremes(reached)[0] < 0) & (reached.kind <= IRREGULAR)[
                :, None
            ]
            rows[left], kind[left] = self._listed(reached), reached.kind
        return rows, kind

    def of(self, points: Rows, starts: Floats) -> Rows:
        """Return the row of `known` that each start leads to, or NOWHERE or MEANINGLESS.

        `starts` is trials × points × states, with an even number of trials, and the result is
        trials × points.
        """
        which = np.tile(points, len(starts))
        start = self._with_totals(starts.reshape(-1, self._system.size), which)
        rows = self._rough_run(which, start)
        left = np.flatnonzero(rows < 0)
        left, listed = left[np.argsort(which[left], kind="stable")], 0
        # The full search takes each point's starts in waves. What one wave finds may spare the next
        # its work, and a point is given up once a few starts have failed.
        for size in _WAVES:
            if len(again := left[np.isin(which[left], self.known.which[listed:])]):
                rows[again] = self._joining_run(which[again], start[again])
            left = left[(rows[left] < 0) & (self._failures[which[left]] < _MOST_FAILURES)]
            is_due, listed = places_within(which[left]) < size, len(self.known)
            if len(some := left[is_due]):
                rows[some] = self._searched(which[some], start[some])
            left = left[~is_due]
        return rows.reshape(starts.shape[:2])

    def _searched(self, which: Rows, start: Floats) -> Rows:
        """Return the row that the full search finds for each start."""
        clock = self._clock[which]
        expected = Orbits.starting(self._system, which, start, clock)
        # A cycle takes the most work to find again. An orbit is given to it if it draws steadily
        # nearer, though, and on that way it may yet turn off to any other attractor that moves.
        likeliest = np.where(self._moving_counts() == 1, self._first(CYCLE), NOWHERE)[which]
        expected[likeliest >= 0] = self.known[likeliest[likeliest >= 0]]
        reached = settle(self._system, which, start, clock, self.rough, expected)
        if len(wandering := np.flatnonzero(reached.kind == IRREGULAR)):
            reached.kind[wandering[self._creeps(reached[wandering])]] = UNSETTLED
        return self._listed(reached)

    def extremes(self, orbits: Orbits) -> tuple[Floats, Floats]:
        """Return the least and the greatest value of each state on each orbit."""
        ends = [self._system.states(end, orbits.sign) for end in (orbits.low, orbits.high)]
        at_rest = (orbits.kind == EQUILIBRIUM)[:, None]
        return (
            np.where(at_rest, orbits.mean, np.minimum(*ends)),
            np.where(at_rest, orbits.mean, np.maximum(*ends)),
        )

    def _with_totals(self, x: Floats, which: Any = slice(None)) -> Floats:
        """Return the starts, scaled to have their points' conserved totals."""
        totals = self._effort.totals
        return x if totals is None else totals[which].restored(x, x == 0)[0]

    def _moving_counts(self) -> Rows:
        """Return the number of each point's known attractors that are no equilibria."""
        moves = self.known.kind != EQUILIBRIUM
        return np.bincount(self.known.which[moves], minlength=len(self._clock))

    def _first(self, kind: int) -> Rows:
        """Return each point's first attractor of this kind, or −1."""
        rows = np.flatnonzero(self.known.kind == kind)
        points, first = np.unique(self.known.which[rows], return_index=True)
        table = np.full(len(self._clock), NOWHERE)
        table[points] = rows[first]
        return table

    def _rough_run(self, which: Rows, start: Floats) -> Rows:
        """Return the known equilibrium that each start soon comes close to, or NOWHERE.

        The second half of `which` must repeat the first.
        """
        system, rows = self._system, np.full(len(which), NOWHERE)
        if self._rough_constants is None:
            return rows
        orbits = 2 if system.size <= _MOST_PAIRED else 1
        tried = np.flatnonzero(self._watched[:, 0][which] >= 0).reshape(orbits, -1).T
        y = start.take(tried, axis=0)
        y, sign = system.coordinates(y) if system.logarithms.any() else (y, None)
        width, points = orbits * system.size, which[tried[:, :1]]
        ended = _rough_loop(system, orbits)(
            self._rough_constants,
            points[:, 0],
            y=y.reshape(-1, width),
            left=_ROUGH_ITERATIONS if system.is_map else _ROUGH_STEPS,
            **({} if sign is None else {"sign": sign.reshape(-1, width)}),
        )
        number = ended["reached"].astype(np.int64)
        rows[tried] = np.where(number > 0, self._watched[points, number - 1], NOWHERE)
        return rows

    def _joining_run(self, which: Rows, start: Floats) -> Rows:
        """Return the known attractor whose range each start's orbit comes to have, or NOWHERE."""
        system, known, rows = self._system, self.known, np.full(len(which), NOWHERE)
        is_listed = np.bincount(known.which, minlength=len(self._clock)) > 0
        is_irregular = np.bincount(known.which, known.kind == IRREGULAR, len(self._clock)) > 0
        left = np.flatnonzero(is_listed[which] & np.isfinite(start).all(axis=1))
        orbits = Orbits.starting(system, which[left], start[left], self._clock[which[left]])
        for steps in _JOINING_STEPS:
            due = np.flatnonzero(is_irregular[orbits.which] | (steps <= _REGULAR_STEPS))
            if not len(due):
                break
            part = orbits.part(due)
            own = self._run_on(part, steps)
            orbits.put_part(due, part)
            rows[left[due]] = self._ranging_as(own, part.which, _COVERED)
            going = rows[left] < 0
            going[due] &= np.isfinite(own).all(axis=(0, 2))
            left, orbits = left[going], orbits[going]
        if len(left) and system.is_traced and not system.is_map:
            rows[left] = self._long_run(orbits)
        return rows

    def _long_run(self, orbits: Orbits) -> Rows:
        """Return the known attractor that each orbit comes to after a long transient, or NOWHERE.

        An orbit is followed for as long as its range keeps changing. It may join an equilibrium or
        a cycle at any time. But chaos may be only a transient, or have a cycle within its range,
        and it is such late orbits that find those. So one joins an irregular attractor only if it
        is still chaotic after as many steps as the full search would wait for a cycle.
        """
        rows, left = np.full(len(orbits), NOWHERE), np.arange(len(orbits))
        before = np.stack(self.extremes(orbits))
        can_move = self._moving_counts() > 0
        for runs_left in reversed(range(_LONG_RUNS)):
            own = self._run_on(orbits, _LONG_STEPS)
            like = self._ranging_as(own, orbits.which, _COVERED)
            kind = np.where(like >= 0, self.known.kind[like], UNSETTLED)
            if len(some := np.flatnonzero(kind == CYCLE)):
                # Transient chaos may range just as a cycle within it does, but not in each turn.
                cycle = self.known[like[some]]
                like[some[~cycles.are_on(self._system, orbits[some], cycle, self.rough)]] = NOWHERE
            wanders = kind == IRREGULAR
            rows[left] = np.where(wanders, NOWHERE, like)
            sizes = self._region.least[orbits.which]
            # What is rare and only dwindles is left to the full search's test of extinction.
            dwindles = (own[0] >= 0) & (own[1] < np.minimum(before[1], _CLOSEST * sizes))
            has_stopped = _ranges_as(own, np.where(dwindles, own, before), CYCLE, sizes, _COVERED)
            has_stopped |= ~can_move[orbits.which] & _spirals_slowly(own, before, runs_left)
            going = wanders | (like < 0) & ~has_stopped & np.isfinite(own).all(axis=(0, 2))
            left, orbits, before = left[going], orbits[going], own[:, going]
            if not len(left):
                return rows
        if (wanders := wanders[going]).any():
            rows[left[wanders]] = self._chaos_joined(orbits[wanders])
        return rows

    def _chaos_joined(self, orbits: Orbits) -> Rows:
        """Return the known attractor that each orbit fills, or NOWHERE if it may not be chaotic.

        The sign of chaos is that a twin, which starts a hair's breadth away, parts from the orbit.
        """
        twins, parted, ranges = orbits.copy(), np.zeros(len(orbits), dtype=bool), []
        twins.y += _TWIN * (orbits.high - orbits.low)
        for _ in range(_TWIN_RUNS):
            ranges.append(self._run_on(orbits, _LONG_STEPS))
            if len(near := np.flatnonzero(~parted)):
                twin, own = twins[near], orbits[near]
                twin.t[:] = 0
                follow = stepping.plain(self._system)
                lap = follow(twin, self.rough, steps=stepping.MOST_STEPS, span=own.t)
                is_far = np.abs(twin.y - own.y) > _PARTED * cycles.ranges(self._system, own)
                twins[near], parted[near] = twin, lap["arrived"] & is_far.any(axis=1)
        lows, highs = np.stack(ranges, axis=1)
        whole = np.stack([lows.min(axis=0), highs.max(axis=0)])
        like = self._ranging_as(whole, orbits.which, _FILLED)
        return np.where(parted & (self.known.kind[like] == IRREGULAR), like, NOWHERE)

    def _run_on(self, orbits: Orbits, steps: int) -> Floats:
        """Move the orbits on in place. Return their two extremes, or NaN if those mean nothing."""
        system = self._system
        orbits.t[:] = 0
        stepping.plain(system)(orbits, self.rough, **stepping.spans(orbits, steps, system.is_map))
        orbits.peak = np.fmax(orbits.peak, orbits.sizes(system))
        own = np.stack(self.extremes(orbits))
        if not system.is_smooth_at_zero:
            own[:, ((orbits.low < _SUNK) & system.logarithms).any(axis=1)] = np.nan
        return own

    def _ranging_as(self, own: Floats, which: Rows, covered: float) -> Rows:
        """Return the known attractor that has each of these pairs of extremes, or NOWHERE.

        Of an irregular one's range, it is enough that they cover the share `covered`.
        """
        known, rows, sizes = self.known, np.full(len(which), NOWHERE), self._region.least[which]
        order, ranges = np.argsort(known.which, kind="stable"), np.stack(self.extremes(known))
        for others in in_slots(len(self._clock), known.which[order], order, _WATCHED)[which].T:
            if (others >= 0).any():
                is_like = _ranges_as(own, ranges[:, others], known.kind[others], sizes, covered)
                rows = np.where((others >= 0) & is_like, others, rows)
        return rows

    def _creeps(self, orbits: Orbits) -> Flags:
        """Mark the orbits on which an extreme of some state moves one way all the time.

        Beside a special point an orbit drifts so slowly that it passes for irregular, and each
        start would then add an attractor of its own. On a heteroclinic cycle the troughs deepen.
        """
        system, peaks = self._system, []
        for _ in range(_CREEPING_RUNS):
            orbits.t[:] = 0
            stepping.plain(system)(
                orbits, self.rough, **stepping.spans(orbits, _REGULAR_STEPS, system.is_map)
            )
            peaks.append(np.hstack([orbits.low, orbits.high]))
        changes = np.diff(peaks, axis=0)
        one_way = np.asarray((changes > 0).all(axis=0) | (changes < 0).all(axis=0))
        sunk = system.logarithms & (np.min(peaks, axis=0)[:, : system.size] < _SUNK)
        return np.asarray(one_way.any(axis=1) | sunk.any(axis=1))

    def _listed(self, reached: Orbits) -> Rows:
        """Return each settled orbit's row in `known`, after adding those that are new."""
        np.add.at(self._failures, reached.which, reached.kind == UNSETTLED)
        low, high = self.extremes(reached)
        floor = -_SAME_SIZE * (np.abs(high) + self._region.least[reached.which])
        # An orbit that overflows is no number, whichever way it went.
        negative = (~(low >= floor) & ~self._signed[reached.which]).any(axis=1)
        rows = np.where(negative, MEANINGLESS, NOWHERE)
        usable = np.flatnonzero(~negative & (reached.kind <= IRREGULAR))

        before = len(self.known)
        pairs = zip(vars(self.known).values(), vars(reached[usable]).values(), strict=True)
        both = Orbits(*map(np.concatenate, pairs))
        first = first_alike(both.which, functools.partial(self._are_same, both, before))
        is_kept = first == np.arange(len(both))
        rows[usable], self.known = (np.cumsum(is_kept) - 1)[first[before:]], both[is_kept]
        return rows

    def _are_same(self, orbits: Orbits, listed: int, some: Rows, others: Rows) -> Flags:
        """Say whether pairs of orbits are on one attractor. The first `listed` rows all differ."""
        one, other = orbits[some], orbits[others]
        first, second = (np.stack([*self.extremes(o), o.mean]) for o in (one, other))
        irregular = (one.kind == IRREGULAR) & (other.kind == IRREGULAR)
        room = np.where(irregular, _SAME_IRREGULAR, _SAME_RANGE)[:, None] * (second[1] - second[0])
        room += _SAME_SIZE * (np.abs(second).max(axis=0) + 1e-3 * self._region.least[one.which])
        return np.asarray((np.abs(first - second) <= room).all(axis=(0, 2)) & (some >= listed))


def _ranges_as(own: Floats, known: Floats, kind: Any, sizes: Floats, covered: float) -> Flags:
    """Say whether orbits range as attractors of these kinds do. Both come as their two extremes."""
    width = known[1] - known[0]
    noise = _CLOSEST * np.where(known[1] == 0, sizes, np.abs(known[1]) * (width == 0))
    matches = (np.abs(own - known) <= _SAME_RANGE * width + noise).all(axis=0)
    room = _BEYOND * width + noise
    within = (own[0] >= known[0] - room) & (own[1] <= known[1] + room)
    covers = own[1] - own[0] >= covered * width
    joined = np.where(kind == IRREGULAR, (within & covers).all(axis=1), matches.all(axis=1))
    return np.asarray(joined)


def _spirals_slowly(own: Floats, before: Floats, runs: int) -> Flags:
    """Mark the ranges that lie within those `before`, but shrink too slowly for so many `runs`.

    Newton's method in the full search is the quicker way to the centre of such a spiral.
    """
    is_within = ((own[0] >= before[0]) & (own[1] <= before[1])).all(axis=1)
    shrinking = (own[1] - own[0]) / (before[1] - before[0])
    return np.asarray(is_within & (shrinking > _CLOSEST ** (1 / max(runs, 1))).all(axis=1))


def _reach(region: Region, roots: Roots, stable: Rows) -> Floats:
    """Return how close each state must come to each of the `stable` roots, to be sure of it."""
    x, others = roots.x[stable], of_same_point(roots.which, roots.which[stable])
    # A state that is 0 is measured by its least size at any other equilibrium, such as a threshold.
    units = np.where(x == 0, region.least[roots.which[stable]], np.abs(x))
    for rows in others:
        size = np.abs(roots.x[rows])
        units = np.where((x == 0) & (size > 0), np.minimum(units, size), units)

    exponents = roots.exponents[stable]
    # A map's multiplier of 0 has an exponent of −∞, and damps at once.
    damping = np.nan_to_num(-exponents.real / np.abs(exponents), nan=1)
    share = np.maximum(_CLOSE * functools.reduce(np.minimum, damping.T), _CLOSEST)
    for rows in others:
        distance = functools.reduce(np.maximum, (np.abs(roots.x[rows] - x) / units).T)
        share = np.where(rows != stable, np.minimum(share, _OF_THE_WAY * distance), share)
    return np.asarray(share[:, None] * units)


@functools.lru_cache(maxsize=256)
def _rough_loop(system: System, orbits: int) -> Routine:
    """Compile the rough run. It ends with `reached` at the number of an equilibrium, from 1, or 0.

    Its further constants are the lower and the upper corners of the boxes round the equilibria, and
    each state's least size. It follows so many `orbits` of one point side by side. A small system's
    step is one long chain of operations that each wait for the last, so a second costs little more.
    """
    n, count = system.size, system.constants

    def whole(v: Vector) -> Vector:
        states, rates = system.field(v[:n], v[2 * n :], v[n : 2 * n], 0.0)
        return [*states, *rates]

    field, explicit = Recording(whole, 2 * n + count), n > _MOST_IMPLICIT

    constants = count + (2 * _WATCHED + 1) * n

    def one_step(inputs: Vector) -> Vector:
        """Trace a step of one orbit. Return its coordinates, its next step, and where it is."""
        y, sign, h, p = inputs[:n], inputs[n : 2 * n], inputs[2 * n], inputs[2 * n + 1 : -1]

        def states_and_rates(point: Vector) -> Vector:
            return field.play([*point, *sign, *p[:count]], with_vector_exp)

        def rates(point: Vector, _: Any) -> Vector:
            return states_and_rates(point)[n:]

        def allowed(sizes: Vector) -> Vector:
            return [
                _ROUGH_RTOL * (1.0 if log else size + floor)
                for log, size, floor in zip(system.logarithms, sizes, p[-n:], strict=True)
            ]

        if system.is_map:
            end = rates(y, None)
        else:
            tried = try_step(rates, y, inputs[-1], h, 1e60, allowed, explicit)
            end = [tried.if_accepted(new, old) for new, old in zip(tried.step.end, y, strict=True)]
            h = tried.following(MOST_STEP_GROWTH)
        x = states_and_rates(end)[:n]
        # An orbit that has blown up is at −1, and is waited for no longer.
        place = if_less(sum(map(abs, x)), np.inf, 0.0, -1.0)
        for value, log in zip(end, system.logarithms, strict=True):
            if log and not system.is_smooth_at_zero:
                place = if_less(value, _SUNK, -1.0, place)
        for k in range(_WATCHED):
            lower, upper = (p[count + (k + side * _WATCHED) * n :][:n] for side in (0, 1))
            inside: Any = 1.0
            for value, low, high in zip(x, lower, upper, strict=True):
                inside = if_less(low, value, if_less(value, high, inside, 0.0), 0.0)
            place = if_less(0.0, inside, k + 1.0, place)
        return [*end, h, place]

    step = Recording(one_step, 2 * n + constants + 2)

    def side_by_side(name: str, *operands: Any) -> list[Any]:
        each = (o if isinstance(o, list) else [o] * orbits for o in operands)
        return [do(name, *own) for own in zip(*each, strict=True)]

    def body(p: Vector, y: Vector, sign: Vector, **v: Vector) -> dict[str, Vector]:
        (left,), own = v["left"], [values[k::n] for values in (y, sign) for k in range(n)]
        results = step.play([*own, v["h"], *p, 0.0], side_by_side)
        *end, h, place = (r if isinstance(r, list) else [r] * orbits for r in results)
        # An orbit that has arrived goes on moving, but keeps its answer.
        reached = [
            if_less(0.0, abs(before), before, if_less(0.0, left, now, 0.0))
            for before, now in zip(v["reached"], place, strict=True)
        ]
        waiting = sum(if_less(0.0, abs(each), 0.0, 1.0) for each in reached)
        return {
            "y": [values[k] for k in range(orbits) for values in end],
            "h": h,
            "left": [left - 1],
            "reached": reached,
            "again": [least(left - 1, waiting)],
        }

    inputs = {"y": orbits * n, "sign": orbits * n, "h": orbits, "left": 1, "reached": orbits}
    return Routine(body, constants, inputs)
