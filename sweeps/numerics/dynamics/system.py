"""A traced system of equations, what can be read from its form, and its coordinates.

The states x obey dx/dt = f(x, p, t) in a flow, or x' = f(x, p, t) in a map, with constants p. The
solvers do not follow x itself, but *coordinates* y. In a flow, a state that is a factor of its own
rate, dx/dt = x·g, is followed as

    y = log |x|,   with dy/dt = g,

so that it can fall to 1e-100 and return with all its digits. Its sign is kept beside it, and a sign
of 0 means that it is absent. For any other state, y = x.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..derivatives import TINY
from ..trace import Recording, Symbol, Value, do, if_less, reference
from .near_zero import Quotients, is_smooth_at_zero

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Vector = list[Any]


def dot(a: Vector, b: Vector) -> Any:
    """Return the scalar product of two lists of traced values."""
    return sum(x * y for x, y in zip(a, b, strict=True))


@dataclass(frozen=True, eq=False)
class System:
    """A system of differential equations (a flow) or of difference equations (a map).

    Systems compare by identity, so that each can be the key under which its compiled code is kept.

    Attributes:
        recording: takes the states, the constants and the time, and gives the rates of change, or
            for a map the next values.
        size: the number of states.
        constants: the number of constants, which are the parameters as one flat list.
        is_map: whether time is discrete.
        species: for each species, the states that make up its population.
        followers: for each species, other states that vanish in its wake, such as its litter.
        never_negative: the states that are sure to be populations, so that a value below 0 means
            nothing.
        exact: the constants that are compared with the values of an index, and so are not to be
            moved even by a rounding error.
    """

    recording: Recording
    size: int
    constants: int
    is_map: bool
    species: tuple[tuple[int, ...], ...] = ()
    followers: tuple[tuple[int, ...], ...] = ()
    never_negative: tuple[int, ...] = ()
    exact: frozenset[int] = frozenset()

    # Whether `recording` is a tape that can be played. Large systems are evaluated in loops.
    is_traced: ClassVar[bool] = True

    @property
    def has_jumps(self) -> bool:
        """Whether events move the states of a flow at an instant."""
        return False

    def rates(self, x: Sequence[Value], p: Sequence[Value], t: Value) -> Vector:
        """Trace the rates, or a map's next values, at states `x`, constants `p` and time `t`."""
        return self.recording([*x, *p, t])

    def only(self, kept: Sequence[int]) -> System:
        """Return the smaller system of the `kept` states, with all others held at exactly 0."""
        n = len(kept)

        def reduced(inputs: list[Symbol]) -> Vector:
            values = dict(zip(kept, inputs, strict=False))
            results = self.recording([*(values.get(k, 0.0) for k in range(self.size)), *inputs[n:]])
            return [results[k] for k in kept]

        def renumbered(states: Sequence[int]) -> tuple[int, ...]:
            return tuple(kept.index(k) for k in states if k in kept)

        present = [i for i, own in enumerate(self.species) if own[0] in kept]
        return System(
            Recording(reduced, n + self.constants + 1),
            n,
            self.constants,
            self.is_map,
            tuple(renumbered(self.species[i]) for i in present),
            tuple(renumbered(own) for i, own in enumerate(self.followers) if i in present),
            renumbered(self.never_negative),
            self.exact,
        )

    def floored(self, sizes: Floats) -> Floats:
        """Return the sizes against which states of these sizes are judged. Here, their own."""
        return sizes

    @cached_property
    def with_frequencies(self) -> System:
        """Return the system in which the equations see frequencies that sum to exactly 1.

        Its further constants are each state's weight in that sum. Where the sum is 1 nothing
        changes, but an error in the sum can no longer grow.
        """
        n, count = self.size, self.constants

        def normalised(inputs: list[Symbol]) -> Vector:
            x, p, weights = inputs[:n], inputs[n : n + count], inputs[n + count : -1]
            factor = 1 / (sum(w * v for w, v in zip(weights, x, strict=True)) + TINY)
            shares = [v * if_less(0.0, w, factor, 1.0) for w, v in zip(weights, x, strict=True)]
            return self.rates(shares, p, inputs[-1])

        recording = Recording(normalised, 2 * n + count + 1)
        return replace(self, recording=recording, constants=count + n)

    @cached_property
    def states_read(self) -> list[frozenset[int]]:
        """List the states on which each state's equation depends."""

        def joined(_: str, *operands: Any) -> frozenset[int]:
            return frozenset().union(*(o for o in operands if isinstance(o, frozenset)))

        others = [0.0] * (self.constants + 1)
        read = self.recording.play([*(frozenset([k]) for k in range(self.size)), *others], joined)
        return [joined("", states) for states in read]

    @cached_property
    def unread(self) -> Flags:
        """Mark the states of no species that no other depends on, such as a total of the dead."""
        read = [j for k, states in enumerate(self.states_read) for j in states if j != k]
        return ~np.isin(np.arange(self.size), read) & ~self.in_species

    @cached_property
    def in_species(self) -> Flags:
        """Mark the states that belong to some species."""
        return np.isin(np.arange(self.size), [k for own in self.species for k in own])

    @cached_property
    def in_populations(self) -> Flags:
        """Mark the states that belong to one of `populations`."""
        return np.isin(np.arange(self.size), [k for own in self.populations for k in own])

    @cached_property
    def quotas(self) -> list[tuple[int, int]]:
        """List the pairs of a population and what may be its store per head, as in Droop's model.

        The population's growth depends on the store, but the store's does not depend on it.
        """
        divisible, read = self.per_capita[1] & (not self.is_map), self.states_read
        return [
            (population, quota)
            for population in np.flatnonzero(divisible).tolist()
            for quota in sorted(read[population])
            if not divisible[quota] and population not in read[quota]
        ]

    @cached_property
    def is_smooth_at_zero(self) -> bool:
        """Say whether no power, logarithm or ratio of the states makes extinction singular."""
        return is_smooth_at_zero(self.recording, range(self.size), self.size + self.constants + 1)

    @cached_property
    def constants_read(self) -> list[int]:
        """List the constants on which the equations depend."""
        return [i for i in range(self.constants) if self.size + i in self.recording.reads]

    @property
    def is_timed(self) -> bool:
        """Whether the equations depend on the time."""
        return self.size + self.constants in self.recording.reads

    @cached_property
    def per_capita(self) -> tuple[Recording, Flags]:
        """Return the rates per head, and mark the states that have one.

        A state has a rate per head if it is a factor of every term of its rate. For any other
        state, the recording gives the rate itself.
        """
        divisible = np.zeros(self.size, dtype=bool)

        def divided(inputs: list[Symbol]) -> Vector:
            results = self.recording(inputs)
            for k, rate in enumerate(results):
                if (quotient := Quotients(inputs[k]).of(reference(rate))) is not None:
                    results[k], divisible[k] = quotient, True
            return results

        return Recording(divided, self.size + self.constants + 1), divisible

    @cached_property
    def logarithms(self) -> Flags:
        """Mark the states that are followed as logarithms."""
        return self.per_capita[1] & (not self.is_map)

    @cached_property
    def populations(self) -> list[tuple[int, ...]]:
        """List the sets of states that may die out together.

        They are the species, and each other state that has a rate per head, such as a predator.
        """
        taken = {k for own in self.species for k in own}
        alone = [(k,) for k in np.flatnonzero(self.per_capita[1]).tolist() if k not in taken]
        return [*self.species, *alone]

    def field(self, y: Vector, p: Vector, sign: Vector, t: Value) -> tuple[Vector, Vector]:
        """Trace the states at the coordinates `y`, and the rates of those coordinates."""
        if not self.logarithms.any():
            return y, self.rates(y, p, t)
        logs = list(zip(self.logarithms, sign, strict=True))
        x = [s * do("bounded_exp", u) if log else u for u, (log, s) in zip(y, logs, strict=True)]
        rates = zip(self.per_capita[0]([*x, *p, t]), logs, strict=True)
        return x, [if_less(0.0, abs(s), rate, 0.0) if log else rate for rate, (log, s) in rates]

    def coordinates(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the coordinates of these states, and their signs."""
        y, sign, own = np.array(x, float, order="C"), np.ones(x.shape), x[..., self.logarithms]
        y[..., self.logarithms] = np.log(np.abs(own) + (own == 0))
        sign[..., self.logarithms] = np.sign(own)
        return y, sign

    def states(self, y: Floats, sign: Floats) -> Floats:
        """Return the states at these coordinates and signs. It undoes `coordinates`."""
        x = y.copy()
        x[..., self.logarithms] = np.exp(y[..., self.logarithms])
        return x * sign
