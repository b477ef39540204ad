"""Tell which states make up a species' population, from the equations alone.

A state that carries a species' index may be a life stage, but also a quota, a trait, a resource,
an enemy or a litter pool. Three questions sort them:

1. Which states stay at 0 once all are 0? A quota is taken up even then, so it drops out.
2. Which of those produce each other when all are rare? Juveniles and adults do, and so do the two
   sexes. Such states form a group. A consumer and its resource do not: when both are rare, they
   never meet.
3. Can a group that another produces also multiply by itself, as a second patch can? Then it belongs
   to the population. If not, as with litter, it merely follows the population.

The equations are asked at random positive values of all parameters, so the answer is the same at
every point of a study.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..trace import Tape, needed, on_arrays, reference
from .system import Flags, Floats, System

# The number of random states and parameters at which each question is asked.
_TRIALS = 200
# States are made rare by this factor, so that terms in which two of them meet are negligible.
_RARE = 1e-60
# The trials of equations with more operations take much memory, and are spared where possible.
_LONG = 5000


class Population(NamedTuple):
    """States that live and die together, and others that vanish in their wake."""

    population: tuple[int, ...]
    followers: tuple[int, ...]


class _Trials:
    """Random states and parameters at which to evaluate the equations, as states × trials."""

    def __init__(self, system: System) -> None:
        self.system, random = system, np.random.RandomState(0)
        # Half of the trials are near 1. The others are spread widely, since numbers written into
        # the equations may be in any units.
        spread = np.repeat([1.0, 12.0], _TRIALS // 2)
        self.x = 10 ** (spread * random.uniform(-1, 1, (system.size, _TRIALS)))
        self._constants = 10 ** random.uniform(-1.5, 0.5, (system.constants, _TRIALS))
        self._t = np.arange(_TRIALS) * (1.0 if system.is_map else 0.618034)
        self._tape, count = Tape(), system.size + system.constants + 1
        symbols = system.recording([self._tape.input(k) for k in range(count)])
        self._results = list(map(reference, symbols))

    def rates(self, x: Sequence[Any] | Floats, states: Sequence[int]) -> Floats:
        """Return the rates of some states, at a cost that follows the length of their equations.

        An entry of `x` may have a further axis before that of the trials.
        """
        inputs, results = [*x, *self._constants, self._t], [self._results[k] for k in states]
        values: dict[int, Any] = {}

        def value(source: int | float) -> Any:
            return values[source] if type(source) is int else source

        for position in needed(self._tape.operations, results):
            name, *sources = self._tape.operations[position]
            is_input = name == "input"
            values[position] = (
                inputs[sources[0]] if is_input else on_arrays(name, *map(value, sources))
            )
        return np.array(np.broadcast_arrays(self._t, *map(value, results)))[1:]

    def scaled(self, states: Collection[int], factor: float, x: Floats | None = None) -> Floats:
        """Return a copy of `x`, or of the trial states, with some states times a factor."""
        x = (self.x if x is None else x).copy()
        x[list(states)] *= factor
        return x

    def can_grow(self, x: Floats, states: Sequence[int]) -> bool:
        """Say whether any of these states increases in any trial."""
        return bool((self.rates(x, states) > self.system.is_map * x[list(states)]).any())


@np.errstate(all="ignore")
def groups_among(system: System, candidates: Collection[int]) -> list[Population]:
    """Return each set of these states that could be a population by itself."""
    trials = _Trials(system)
    # Arrivals from outside do not stop a state from being a population, if nothing else is one.
    arrivals = trials.rates(0 * trials.x, range(system.size))
    allowed = 0 * arrivals if _staying_absent(trials, candidates) else arrivals
    states = _staying_absent(trials, candidates, allowed)
    produces = _production(trials, states)
    # `reaches[a, b]`: a gives rise to b through any chain of states (Warshall's algorithm).
    reaches = np.eye(len(states), dtype=bool) | produces
    for k in range(len(states)):
        reaches |= reaches[:, k, None] & reaches[k]

    names = np.array(states, dtype=int)
    together = reaches & reaches.T
    # A group that nothing else produces stays absent by itself. A resource only feeds production.
    apart = np.zeros(len(states), dtype=bool)
    for own in np.unique(together, axis=0):
        apart[own] = len(_staying_absent(trials, names[own].tolist(), allowed)) == own.sum()
    groups = []
    for k in range(len(states)):
        # Each group is taken once, at its first state.
        if not apart[k] or together[k].argmax() != k:
            continue
        offspring = names[together[k] | (reaches[k] & ~apart)].tolist()
        offspring = np.isin(names, _staying_absent(trials, offspring, allowed))
        population = together[k].copy()
        for later in np.flatnonzero(offspring & ~together[k]):
            alone = trials.scaled(names[offspring & ~together[later]], 0)
            if trials.can_grow(alone, names[together[later]].tolist()):
                population |= offspring & reaches[:, later]
        followers = offspring & ~population
        groups.append(
            Population(tuple(names[population].tolist()), tuple(names[followers].tolist()))
        )
    return groups


@np.errstate(all="ignore")
def arrives_when_absent(system: System, own: Collection[int]) -> bool:
    """Say whether, for some values of the parameters, these states can leave 0 together."""
    if len(system.recording) > _LONG and system.per_capita[1][list(own)].all():
        return False
    return len(_staying_absent(_Trials(system), own)) < len(own)


def _staying_absent(
    trials: _Trials, candidates: Collection[int], allowed: Floats | None = None
) -> list[int]:
    """Return the largest set of the candidates whose rates are 0 or `allowed` when all are 0."""
    states = sorted(candidates)
    while True:
        rates = trials.rates(trials.scaled(states, 0), states)
        excess = rates if allowed is None else rates - allowed[states]
        arrives = (np.abs(excess) > 1e-12 * np.abs(rates)).any(axis=1)
        if not np.any(arrives):
            return states
        states = np.array(states)[~arrives].tolist()


def _production(trials: _Trials, states: list[int]) -> Flags:
    """Return a table of whether the state of each row gives rise to that of each column."""
    # Arrivals would drown the rates of rare states, which are then tried at ordinary sizes.
    arrivals = trials.rates(trials.scaled(states, 0), states)
    rare = trials.scaled(states, 1.0 if (np.abs(arrivals) > 0).any() else _RARE)
    produces, is_needed = np.zeros((2, len(states), len(states)), dtype=bool)
    for column, target in enumerate(states):
        read = trials.system.states_read[target] - {target}
        if not (rows := [row for row, source in enumerate(states) if source in read]):
            continue
        sources = [states[row] for row in rows]
        # Without the target, even production of a higher order stands out, as F·M does.
        for x in (rare, trials.scaled([target], 0, rare)):
            (before,) = trials.rates(x, [target])
            (after,) = trials.rates(_each_scaled(x, sources, 2), [target])
            produces[rows, column] |= (after - before > 1e-6 * np.abs(before)).any(axis=-1)
        if trials.can_grow(trials.x, [target]):
            (without,) = trials.rates(_each_scaled(trials.x, sources, 0), [target])
            level = trials.system.is_map * trials.x[target]
            declines, grows = (without < level).any(axis=-1), (without > level).any(axis=-1)
            is_needed[rows, column] = declines & ~grows
    # Two sexes that meet by mass action produce nothing when rare, but each needs the other.
    return np.asarray(produces | (is_needed & is_needed.T))


def _each_scaled(x: Floats, states: list[int], factor: float) -> list[Floats]:
    """Give the trials a further axis, along which each of these states in turn is scaled."""
    varied = list(x)
    for state, is_own in zip(states, np.eye(len(states), dtype=bool), strict=True):
        varied[state] = x[state] * np.where(is_own, factor, 1)[:, None]
    return varied
