"""The long run at one point: of the study's own start, and of any set of residents."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...numerics.cohorts import stand
from . import problems
from .forest import Attractor, Floats, Forest, Species
from .nodes import TooSharpError
from .patches import Clearing, Landscape, landscape_of
from .problems import NoResultError
from .settling import is_stable, settle
from .steady import SteadyState, solve_steady

# A resident that dies out is tried again from so many times its start, in case it has a threshold.
_CROWDS = (1e3, 1e6)


class Together(NamedTuple):
    """A state that has all of some species, and whether they return to it when disturbed."""

    state: Attractor
    attracts: bool


def living(state: Attractor) -> Species:
    """Return the species that an attractor has."""
    return tuple(s for s, number in enumerate(state.tally[:, stand.NUMBER].tolist()) if number > 0)


class Outcomes:
    """The attractors of one point. Each is found when it is first asked for."""

    def __init__(self, forest: Forest) -> None:
        largest = forest.traced.model.largest_size
        if not all(0 <= born < largest for born in forest.birth_sizes.tolist()):
            raise NoResultError(problems.BAD_BIRTH_SIZE)
        self.forest = forest
        self._alone: dict[Species, Attractor] = {}
        self._together: dict[Species, Together | None] = {}

    @functools.cached_property
    def clearing(self) -> Clearing:
        return Clearing(self.forest)

    @property
    def has_patches(self) -> bool:
        return self.forest.traced.disturbance is not None

    def reached(self, members: Species, crowd: float = 1.0) -> Attractor:
        """Return the attractor that these species reach, from a multiple of their starts."""
        if not self.has_patches:
            return settle(self.forest, members, self.forest.start_of(members, crowd))
        numbers = self.forest.start_of(members, crowd).numbers
        rain = np.array([numbers[s].sum() for s in members]) / self.clearing.mean_life
        return self._stable(landscape_of(self.clearing, members, rain))

    def _stable(self, landscape: Landscape | None) -> Landscape:
        assert landscape is not None
        if landscape.growing is None:
            raise NoResultError(problems.UNSETTLED)
        if landscape.growing > 1:
            raise NoResultError(problems.PATCHES_CYCLE)
        return landscape

    @functools.cached_property
    def of_the_start(self) -> Attractor:
        """The attractor of the study's own start. A species that is not in it may still arrive."""
        forest = self.forest
        started = tuple(s for s in range(forest.count) if forest.start.numbers[s].any())
        members = tuple(range(forest.count)) if forest.traced.model.has("arrivals") else started
        if members == started and len(members) == 1 and not self.has_patches:
            return self._first_try(members)
        if not self.has_patches:
            return settle(forest, members, forest.start)
        return self.reached(members)

    def _first_try(self, members: Species) -> Attractor:
        if members not in self._alone:
            self._alone[members] = self.reached(members)
        return self._alone[members]

    def alone(self, species: int) -> Attractor:
        """Return a species' own attractor, which is without it if it cannot live."""
        found = self.together((species,))
        return found.state if found else self._first_try((species,))

    def together(self, members: Species) -> Together | None:
        """Return a state with all these species, stable or not, or None if they have none."""
        if members not in self._together:
            self._together[members] = self._search(members)
        return self._together[members]

    def _search(self, members: Species) -> Together | None:
        mixed = self._from_monocultures(members) if len(members) > 1 else None
        if mixed and (mixed.attracts or self.has_patches):
            return mixed
        state = self._first_try(members)
        if living(state) == members:
            return Together(state, True)
        for crowd in _CROWDS if len(members) == 1 else ():
            with contextlib.suppress(NoResultError):  # So dense a start may break a rule.
                if living(state := self.reached(members, crowd)):
                    return Together(state, True)
        return mixed

    def _from_monocultures(self, members: Species) -> Together | None:
        """Try Newton's method from mixtures of the species' own steady states."""
        own = [self.alone(s) for s in members]
        if not all(map(living, own)):
            return None
        if landscapes := [state for state in own if isinstance(state, Landscape)]:
            rain = np.array([state.rains[min(state.rains)][0] for state in landscapes]) / len(own)
            landscape = landscape_of(self.clearing, members, rain, may_lose=False)
            if landscape is None or living(landscape) != members:
                return None
            return Together(landscape, self._stable(landscape).growing == 0)
        rests = [state for state in own if isinstance(state, SteadyState)]
        if len(rests) < len(own):
            return None
        states = np.array([state.states for state in rests])
        sum_count = len(self.forest.traced.life.sums)  # Those on nodes come after them.
        for shares in _mixtures(rests):
            guess = (
                shares * np.concatenate([state.recruits for state in rests]),
                shares @ np.array([state.sums[:sum_count] for state in rests]),
                shares @ states,
            )
            try:
                steady = solve_steady(self.forest, members, guess, np.abs(states).max(axis=0))
            except TooSharpError:
                return None
            if steady:
                steady.check()
                return Together(steady, bool(is_stable(steady)))
        return None


def _mixtures(rests: list[SteadyState]) -> Iterator[Floats]:
    """Yield the shares in which to mix the steady states of single species, to guess at their own.

    First come those at which all would grow alike, if each one's growth were the same mixture of
    its invasion rates. That is exact for species that are nearly alike, where Newton's method needs
    the closest guess. Then come equal shares.
    """
    count = len(rests)
    equations = np.ones((count + 1, count + 1)) - np.eye(count + 1)
    # A species that arrives from outside has no invasion rate.
    with contextlib.suppress(NoResultError, np.linalg.LinAlgError):
        for (i, rare), (j, resident) in itertools.permutations(enumerate(rests), 2):
            rate, error = resident.invasion(rare.members[0])
            equations[i, j] = rate * (abs(rate) > error)
        shares = np.linalg.solve(equations, np.eye(count + 1)[count])[:count]
        if (shares > 0).all():
            yield shares
    yield np.full(count, 1 / count)
