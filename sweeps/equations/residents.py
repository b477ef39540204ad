"""Find the state in which a set of residents are all present: an attractor, or else a saddle.

Growth when rare is measured in that state, so a state that is missed is a wrong answer. One run
from the study's start is not enough, and the search has three more parts:

- if a member dies out, the set is tried again from each density at which crowding or a threshold
  could matter, since it may have an Allee effect;
- if it still does not persist, Newton's method looks for an equilibrium with all its members, which
  may be a saddle;
- if it persists, it is also tried from far below and far above, since it may have another
  attractor, on which an invader fares otherwise.

Every such start keeps the totals that the equations conserve. Over most of a map, a set of
residents is the same as at many other points, so each distinct set is settled once.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..numerics.dynamics import maps, stepping
from ..numerics.dynamics.equilibria import interior_equilibria
from ..numerics.dynamics.finding_totals import conserved_weights, frequency_weights
from ..numerics.dynamics.invasion import RareGrowth
from ..numerics.dynamics.isoclines import have_no_equilibrium
from ..numerics.dynamics.orbits import (
    CYCLE,
    EQUILIBRIUM,
    IRREGULAR,
    NEGATIVE,
    UNCERTIFIED,
    UNSETTLED,
    Effort,
    Orbits,
)
from ..numerics.dynamics.scales import balancing_densities
from ..numerics.dynamics.settling import settle
from ..numerics.dynamics.system import Flags, Floats, System
from ..numerics.dynamics.totals import Totals
from .language.spec import DEFAULT_START

Rows = NDArray[np.int64]
GrowthOn = Callable[[Orbits, Effort, Rows], RareGrowth]
"""Gives invaders' growth from the residents' attractors, an effort, and their rows of the batch."""

# A set that dies out is tried from at most so many further starts. They are a power of ten apart,
# or half that for a map, whose populations crash from too large a start. Over a wider range of
# densities they are spread more thinly.
_MOST_FURTHER_STARTS = 12
# Further starts are settled so many at a time, if there are fewer sets than that.
_TRIALS_PER_CALL = 2048
# A set that persists is tried from these multiples of its mean state.
_FAR_BELOW = 1e-3
_FAR_ABOVE = 5.0
# The upper start is also at least so many times the highest density at which two terms balance.
_BEYOND_BALANCE = 3
# Two attractors are one if their means agree to this share.
_SAME_ATTRACTOR = 1e-3
# Further starts need only tell one attractor from another, so their tolerance is so many times the
# study's, up to the next value.
_ROUGHER = 100
_ROUGHEST_RTOL = 1e-4
# An unstable equilibrium is left by moving each state by up to this share.
_NUDGE = 0.05
# An odd number whose bits look random: 2⁶⁴ over the golden ratio.
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class StartingPoints:
    """A batch of points of one system. `effort` has a row of constants and totals for each."""

    system: System
    effort: Effort
    # Points × states.
    start: Floats
    # The period of the forcing, or NaN.
    clock: Floats

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: Rows) -> StartingPoints:
        if len(rows) == len(self) and np.array_equal(rows, np.arange(len(self))):
            return self
        totals = self.effort.totals and self.effort.totals[rows]
        effort = dataclasses.replace(
            self.effort, constants=self.effort.constants.take(rows, axis=0), totals=totals
        )
        return StartingPoints(self.system, effort, self.start.take(rows, axis=0), self.clock[rows])

    @functools.cached_property
    def reached(self) -> Orbits:
        """The attractor of each start. Several outputs share it, so only a copy may be changed."""
        return settle(self.system, np.arange(len(self)), self.start, self.clock, self.effort)

    def with_totals(self, absent: Flags | None = None) -> StartingPoints:
        """Return the points with the totals that they conserve while the `absent` states stay 0."""
        absent = np.zeros(self.start.shape, dtype=bool) if absent is None else absent
        weights = conserved_weights(self.system, self.effort.constants, self.start, absent)
        totals = Totals.starting_from(self.system, weights, self.start) if weights.size else None
        if totals is not None and not np.isnan(self.clock).all():
            totals = totals.kept_until(self._after_one_period())
        return dataclasses.replace(self, effort=dataclasses.replace(self.effort, totals=totals))

    def _after_one_period(self) -> Floats:
        """Return the states after every season has passed, since a brief one may change a total."""
        at = Orbits.starting(self.system, np.arange(len(self)), self.start, self.clock)
        follow = stepping.plain(self.system)
        follow(at, self.effort, steps=stepping.MOST_STEPS, span=self.clock, fine=True)
        return self.system.states(at.y, at.sign)

    def by_structure(self) -> Iterator[tuple[Rows, StartingPoints]]:
        """Yield the rows and points whose states are not frequencies, and then those whose are.

        The two need different systems. Each comes with its conserved totals.
        """
        weights = frequency_weights(self.system, self.effort.constants, self.start)
        are_frequencies = (weights > 0) @ np.ones(self.system.size, dtype=bool)
        if len(rows := np.flatnonzero(~are_frequencies)):
            yield rows, (self[rows] if are_frequencies.any() else self).with_totals()
        if len(rows := np.flatnonzero(are_frequencies)):
            constants = np.column_stack([self.effort.constants, weights])[rows]
            effort = dataclasses.replace(self.effort, constants=constants)
            system = self.system.with_frequencies
            points = StartingPoints(system, effort, self.start[rows], self.clock[rows])
            yield rows, points.with_totals()

    def start_of(self, members: Flags) -> tuple[Floats, Flags]:
        """Return the start with only these species, and whether some total needs the others.

        A member that the study starts at 0 gets the default start. What the absent species held of
        a conserved total goes to the other states.
        """
        system, totals = self.system, self.effort.totals
        owns = ownership(system)
        unstarted = members & ~((self.start != 0) @ owns.T)
        absent = ~members @ owns
        # States that would die away without their species are spared the wait.
        orphaned = ~members @ _marked(system.followers, owns.shape)
        if totals is not None:
            orphaned &= ~totals.involved
        start = np.where(absent | orphaned, 0, self.start + DEFAULT_START * (unstarted @ owns))
        if totals is None:
            return start, np.zeros(len(start), dtype=bool)
        return totals.restored(start, absent)


@functools.lru_cache(maxsize=64)
def ownership(system: System) -> Flags:
    """Return species × states: whether the state is part of the species' population."""
    return _marked(system.species, (len(system.species), system.size))


def _marked(states: tuple[tuple[int, ...], ...], shape: tuple[int, ...]) -> Flags:
    """Return species × states, true at the positions that `states` lists for each species."""
    marks = np.zeros(shape, dtype=bool)
    for row, own in zip(marks, states, strict=False):
        row[list(own)] = True
    return marks


def distinct(table: Floats) -> tuple[Rows, Rows]:
    """Return the index of one row of each kind, and for every row the number of its kind.

    This is `np.unique` over rows, but far quicker, since it sorts only a hash of each. Rows are of
    one kind only if they are equal. A clash of hashes could at worst split a kind in two.
    """
    bits = (table + 0.0).view(np.uint64)
    factors = _HASH_FACTOR ** np.arange(1, table.shape[1] + 1, dtype=np.uint64)
    hashes = (bits ^ bits >> np.uint64(29)) @ factors
    order = np.argsort(hashes)
    is_first = np.append(True, np.diff(hashes[order]) != 0)
    if is_first.all():
        return np.arange(len(table)), np.arange(len(table))
    again = np.flatnonzero(~is_first)
    earlier, later = (table.take(order[rows], axis=0) for rows in (again - 1, again))
    is_first[again[np.flatnonzero(earlier != later) // max(1, table.shape[1])]] = True
    kind_of_row = np.empty(len(table), dtype=np.int64)
    kind_of_row[order] = np.cumsum(is_first) - 1
    return order[is_first], kind_of_row


class Residents:
    """A set of residents at each point, settled. The absent species start at exactly 0.

    Attributes:
        persists: for each point, whether a state with all the members was found.
        attracts: whether that state is an attractor.
        kind: the kind of orbit, as `numerics/dynamics/orbits.py` codes it.
        mean: points × states, averaged over time.
    """

    def __init__(self, points: StartingPoints, members: Flags) -> None:
        """Settle the species that are `members`, which is points × species."""
        # The private arrays have a row for each distinct set, which `_set_of` gives for each point.
        first, self._set_of = _distinct_sets(points, members)
        self._members, self._system = members[first], points.system
        # Sets × states. A resource is neither present nor absent.
        self._present = self._members @ ownership(self._system)
        self._absent = ~self._members @ ownership(self._system)
        self._sets = points[first].with_totals(self._absent)
        totals = self._sets.effort.totals
        self._effort = dataclasses.replace(points.effort, totals=totals and totals[self._set_of])
        # The solvers get `_shared`, in which `_which` is the row of each set.
        self._shared, self._which = _sharing_constants(self._sets.effort)

        self._main, self._persists = self._settled(np.arange(len(first)), self._sets.start)
        self._try_further_starts()
        self._attracts = self._persists.copy()
        if np.isnan(points.clock).all() and not self._system.recording.draws:
            self._try_equilibria()
        self.persists = self._persists[self._set_of]
        self.attracts = self._attracts[self._set_of]
        self.kind = self._main.kind[self._set_of]
        self.mean = self._main.mean[self._set_of]

    def attractors(self, rows: Rows) -> Orbits:
        """Return the settled orbits of these points."""
        attractors = self._main[self._set_of[rows]]
        attractors.which = rows
        return attractors

    def growth(self, growth_on: GrowthOn, rows: Rows) -> RareGrowth:
        """Return the invaders' growth on the settled orbits of these points."""
        return growth_on(self.attractors(rows), self._effort, rows)

    def growth_elsewhere(
        self, growth_on: GrowthOn, wanted: Flags
    ) -> Iterator[tuple[Rows, RareGrowth]]:
        """Yield rows of the `wanted` points, and the growth on another attractor of their set."""
        main, is_wanted = self._main, np.zeros(len(self._main), dtype=bool)
        is_wanted[self._set_of[wanted]] = True
        is_regular = self._attracts & (main.kind <= CYCLE) & self._present.any(axis=1)
        sets = np.flatnonzero(is_wanted & is_regular)
        if not len(sets):
            return
        mean = main.mean[sets]
        beyond = _BEYOND_BALANCE * 10 ** self._balances(sets, mean)[1]
        factors = [np.full(len(sets), _FAR_BELOW), np.fmax(beyond, _FAR_ABOVE)]
        if self._system.is_map:
            factors.append(np.full(len(sets), _FAR_ABOVE))
        # All the starts are settled in one call, since with few sets most of its time is overhead.
        trials, mean = np.tile(sets, len(factors)), np.tile(mean, (len(factors), 1))
        starts = self._scaled(trials, mean, np.concatenate(factors))
        if not len(unclear := np.flatnonzero(~self._lead_back(trials, starts))):
            return
        trials, starts, mean = trials[unclear], starts[unclear], mean[unclear]
        other, persists = self._settled(trials, starts, main[trials])
        is_same = np.isclose(other.mean, mean, rtol=_SAME_ATTRACTOR, atol=0).all(axis=1)
        for factor in range(len(factors)):
            new = np.flatnonzero(persists & ~is_same & (unclear // len(sets) == factor))
            # For each set, its row of `other` if that is a new attractor.
            new_row = np.full(len(main), -1)
            new_row[trials[new]] = new
            if len(rows := np.flatnonzero(wanted & (new_row[self._set_of] >= 0))):
                attractors = other[new_row[self._set_of[rows]]]
                attractors.which = rows
                yield rows, growth_on(attractors, self._effort, rows)

    def _settled(
        self, sets: Rows, start: Floats, expected: Orbits | None = None
    ) -> tuple[Orbits, Flags]:
        """Return where the sets go from these starts, and whether all their members are there.

        `expected` is where another start has led each set. With it, the run is a rough one.
        """
        clock, effort = self._sets.clock[sets], self._shared
        if not len(sets):
            return Orbits.starting(self._system, sets, start, clock), np.zeros(0, dtype=bool)
        if expected is not None:
            rough = max(effort.rtol, min(_ROUGHER * effort.rtol, _ROUGHEST_RTOL))
            effort = dataclasses.replace(effort, rtol=rough)
        reached = settle(self._system, self._which[sets], start, clock, effort, expected)
        owns = ownership(self._system).T
        alive = ((reached.mean > 0) @ owns) & ~((reached.mean < 0) @ owns)
        persists = (alive == self._members[sets]).all(axis=1) & (reached.kind <= IRREGULAR)
        if expected is not None:
            # A start that is made up may take a resource below 0, where the equations mean nothing.
            persists &= ~((reached.mean < 0) & (expected.mean >= 0)).any(axis=1)
        return reached, persists

    def _lead_back(self, sets: Rows, start: Floats) -> Flags:
        """Mark the starts that plainly go where their sets have gone already."""
        return maps.lead_back(self._system, self._shared, self._main, sets, start)

    def _adopt(self, sets: Rows, start: Floats) -> Rows:
        """Keep what these starts reach if all the members are there, and return those sets."""
        reached, persists = self._settled(sets, start)
        self._main[sets[persists]], self._persists[sets[persists]] = reached[persists], True
        return sets[persists]

    def _balances(self, sets: Rows, x: Floats) -> tuple[Floats, Floats]:
        """Return the least and greatest log10 of a factor on `x` at which two terms balance."""
        constants = self._shared.constants.take(self._which[sets], axis=0)
        return balancing_densities(self._system.recording, x, self._present[sets], constants)

    def _scaled(self, sets: Rows, x: Floats, factor: Floats) -> Floats:
        """Return the states `x` with the members' densities multiplied by each set's factor."""
        return self._with_totals(sets, np.where(self._present[sets], factor[:, None], 1) * x)

    def _with_totals(self, sets: Rows, x: Floats) -> Floats:
        """Return the states `x`, changed as needed to have the sets' conserved totals."""
        totals = self._sets.effort.totals
        return x if totals is None else totals[sets].restored(x, self._absent[sets])[0]

    def _try_further_starts(self) -> None:
        """Try each set that lost a member from a ladder of densities, from the highest down."""
        main, present = self._main, self._present
        # Only a set that is wholly gone is worth the long runs that an irregular attractor takes.
        died_out = (main.kind == IRREGULAR) & ~((main.mean > 0) & present).any(axis=1)
        may_recover = (main.kind <= CYCLE) | (main.kind == NEGATIVE) | died_out
        if not len(sets := np.flatnonzero(~self._persists & may_recover)):
            return
        # Resources are put where they settled, since their own starts may be far from that.
        mean, start = main.mean[sets], self._sets.start[sets]
        start = np.where(~present[sets] & (np.abs(mean) > 0), mean, start)
        lowest, highest = self._balances(sets, start)
        # These are powers of ten. The first start is half a power above the highest balance.
        highest += 0.5
        widest = (highest - lowest) / (_MOST_FURTHER_STARTS - 1)
        spacing = np.maximum(widest, 0.5 if self._system.is_map else 1.0)
        powers = highest - np.arange(_MOST_FURTHER_STARTS)[:, None] * spacing
        # All the trials, with the highest rung of every set first.
        rungs, rows = np.nonzero(powers > lowest - 0.05)
        sets, start = sets[rows], self._scaled(sets[rows], start[rows], 10 ** powers[rungs, rows])
        left = np.flatnonzero(~self._lead_back(sets, start))
        while len(left):
            # A call's time is mostly overhead if it has few trials, so it may take several rungs.
            tried = left[rungs[left] <= rungs[left[:_TRIALS_PER_CALL][-1]]]
            self._try_starts(sets[tried], start[tried], rungs[tried])
            left = left[len(tried) :]
            left = left[~self._persists[sets[left]]]

    def _try_starts(self, sets: Rows, start: Floats, rungs: Rows) -> None:
        """Adopt, for each set, the start on the highest rung from which it persists."""
        reached, persists = self._settled(sets, start, self._main[sets])
        # A rough run only picks the starts that are worth a run at the full tolerance.
        promising = persists | (reached.kind == UNSETTLED)
        for rung in np.unique(rungs[promising]):
            tried = promising & (rungs == rung) & ~self._persists[sets]
            self._adopt(sets[tried], start[tried])

    def _try_equilibria(self) -> None:
        """Solve for an equilibrium of each set of several species that has not persisted."""
        main, persists, system = self._main, self._persists, self._system
        several = self._members.sum(axis=1) > 1
        sets = np.flatnonzero(~persists & several & (main.kind <= UNCERTIFIED))
        constants, which = self._shared.constants, self._which
        sets = sets[~have_no_equilibrium(system, constants, which[sets], self._present[sets])]
        for guess in self._guesses(sets) if len(sets) else ():
            left = ~persists[sets]
            tried = sets[left]
            guess = self._with_totals(tried, guess[left])
            positive = self._present[tried] | (guess > 0) & system.per_capita[1]
            roots, converged, stable = interior_equilibria(
                system, self._shared, which[tried], guess, positive, self._absent[tried]
            )
            tried, roots, stable = tried[converged], roots[converged], stable[converged]
            # An unstable equilibrium may have a cycle round it, which is then what invaders meet.
            nudged = roots[~stable] * (1 + _NUDGE * np.cos(1.0 + 2.0 * np.arange(system.size)))
            self._attracts[
                self._adopt(tried[~stable], self._with_totals(tried[~stable], nudged))
            ] = True
            # Residents that never came to rest may be wandering near it.
            taken = ~persists[tried] & (stable | (main.kind[tried] < UNSETTLED))
            tried, roots = tried[taken], roots[taken]
            resting = Orbits.starting(system, which[tried], roots, self._sets.clock[tried])
            resting.kind[:], resting.mean[:] = EQUILIBRIUM, roots
            main[tried], persists[tried], self._attracts[tried] = resting, True, stable[taken]

    def _guesses(self, sets: Rows) -> list[Floats]:
        """Return three starts for Newton's method.

        They are the mean of the members' states when alone; that with each member at its full
        density; and the study's start.
        """
        row, species = np.nonzero(self._members[sets])
        first, kind = self._distinct_members(sets, row, species)
        alone = np.eye(self._members.shape[1], dtype=bool)[species[first]]
        points = self._sets[sets[row[first]]]
        start = points.start_of(alone)[0]
        when_alone = Residents(dataclasses.replace(points, start=start), alone).mean
        each = np.where(when_alone > 0, when_alone, start).take(kind, axis=0)
        total = np.column_stack([np.bincount(row, weights=column) for column in each.T])
        middle = total / self._members[sets].sum(axis=1, keepdims=True)
        return [middle, np.where(self._present[sets], total, middle), self._sets.start[sets]]

    def _distinct_members(self, sets: Rows, row: Rows, species: Rows) -> tuple[Rows, Rows]:
        """Apply `distinct` to these members of these rows of `sets`, as each would be alone.

        A point has many sets, which give a member the same start unless they share out a total.
        """
        points, owns = self._sets[sets], ownership(self._system)
        constants, point = points.effort.constants, np.arange(len(sets))
        if points.effort.totals is None:
            columns = [constants.take(_varying(constants), axis=1), np.nan_to_num(points.clock)]
            point = distinct(np.column_stack(columns))[1]
        start = points.start.take(row, axis=0) * (owns | ~owns.any(axis=0)).take(species, axis=0)
        return distinct(np.column_stack([point[row], species, start]))


def _distinct_sets(points: StartingPoints, members: Flags) -> tuple[Rows, Rows]:
    """Apply `distinct` to all that a set of residents can feel of its point."""
    system, constants = points.system, points.effort.constants
    read = np.intersect1d(system.constants_read, _varying(constants)).astype(int)
    constants = constants.take(read, axis=1)
    if not members.all():
        # A product of numbers is many times quicker than one of flags.
        is_felt = ~members @ _felt_only_with(system)[:, read].astype(float) == 0
        constants = np.where(is_felt, constants, 0)
    others = np.column_stack([members, points.start, points.clock])
    others[np.isnan(others)] = 0
    return distinct(np.hstack([constants, others.take(_varying(others), axis=1)]))


def _sharing_constants(effort: Effort) -> tuple[Effort, Rows]:
    """Return the effort with one row for each run of equal rows, and the new place of each row.

    The sets of one point are neighbours, and have the same constants. With a copy for each, much of
    the solvers' time would go into fetching them. Conserved totals differ from set to set.
    """
    if effort.totals is not None:
        return effort, np.arange(len(effort.constants))
    bits = effort.constants.view(np.uint64)
    is_first = np.append(True, (bits[1:] != bits[:-1]).any(axis=1))
    constants = effort.constants.compress(is_first, axis=0)
    return dataclasses.replace(effort, constants=constants), np.cumsum(is_first) - 1


def _varying(table: Floats) -> Rows:
    """Return the columns that are not the same in every row."""
    return np.flatnonzero((table != table[0]).any(axis=0))


@functools.lru_cache(maxsize=64)
def _felt_only_with(system: System) -> Flags:
    """Return species × constants: those that nothing reads while the species is absent."""
    only_with = np.ones((len(system.species), system.constants), dtype=bool)
    for row, own in zip(only_with, system.species, strict=True):
        row[system.only([k for k in range(system.size) if k not in own]).constants_read] = False
    return only_with
