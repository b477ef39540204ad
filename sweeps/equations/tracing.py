"""Make the equations, for a study's species, into a `System` that `numerics/` can follow.

There are two ways. A small model is written out element by element (`elements.py`), and compiled
for eight points at a time. Its `Recording` takes the states, the constants and the time. A large
model, and any with events or series, is run in loops on whole arrays (`whole_arrays.py`).

Questions about the equations' form, such as which states are a species, are put to an *outline*: a
small written-out system with one state for each name and species, on a few values of each index.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import StudyError
from ..numerics.dynamics.near_zero import exact_near_zero
from ..numerics.dynamics.populations import arrives_when_absent
from ..numerics.dynamics.system import Floats, System
from ..numerics.dynamics.watching import TracedWatcher, Watcher
from ..numerics.ode.filippov import with_sliding
from ..numerics.routine import Routine
from ..numerics.trace import Recording, Symbol
from .elements import Element, Scope, elements_of, operation_count
from .language.letters import Index
from .language.names import compared_parameters
from .language.spec import MOST_WRITTEN_OUT, Definition, Equations, TableDraw, cells_parameters
from .layout import Layout
from .membership import Membership, Names, inferred_membership, stated_membership

if TYPE_CHECKING:
    from .whole_arrays import ArrayEquations

# Equations that come to more operations than this are never written out.
MOST_OPERATIONS = 400_000
# Those with indices of their own are written out only up to these sizes. Written out they are about
# ten times as quick, and can slide along a threshold. But loops work out a kernel only once.
_FEW_STATES = 16
_FEW_OPERATIONS = 1500
# An outline keeps as many values of each index as this many operations allow, from these choices.
_OUTLINE_OPERATIONS = 2000
_OUTLINE_LENGTHS = (64, 32, 16, 8, 5, 3, 2)


@dataclass(frozen=True, eq=False)
class TracedEquations(Layout):
    """Equations for one list of species. Make one with `written_out`, which keeps its work."""

    @functools.cached_property
    def in_loops(self) -> bool:
        """Whether the equations are run on whole arrays, and not written out."""
        equations, operations = self.equations, operation_count(self)
        if equations.events or equations.series:
            return True
        has_tables = any(isinstance(draw, TableDraw) for draw in equations.draws.values())
        if (equations.indices or has_tables) and not equations.partition:
            return self.size > _FEW_STATES or operations > _FEW_OPERATIONS
        return self.size > MOST_WRITTEN_OUT or operations > MOST_OPERATIONS

    @functools.cached_property
    def arrays(self) -> ArrayEquations:
        """The equations as operations on whole arrays."""
        from .whole_arrays import ArrayEquations

        with np.errstate(all="ignore"):
            return ArrayEquations(self)

    @functools.cached_property
    def system(self) -> System:
        """The equations as `numerics/` follows them, with each species' states marked."""
        if not self.in_loops:
            return self.system_with([])
        from ..numerics.arrays.entry import loop_system

        few = self._with_two_species
        numbers = {block: k for k, block in enumerate(few.blocks)}
        last = len(few.species) - 1
        in_outline = self.by_block(numbers[name, min(k, max(last, 0))] for name, k in self.blocks)
        blocks = self.by_block(range(len(self.blocks)))
        with np.errstate(all="ignore"):
            program = self.arrays.program()
        system = loop_system(program, self.equations.is_map, blocks, few._outline, in_outline)
        return self._with_species(system, self.has_immigration)

    def system_with(self, further: Sequence[Element]) -> System:
        """Return the system in which these elements are further constants, and not worked out."""
        system = self._without_species(tuple(further))
        species = self._positions(self.membership.populations)
        tested = species[:1] if self.equations.indexed_states else species
        return self._with_species(system, any(arrives_when_absent(system, own) for own in tested))

    def _with_species(self, system: System, has_immigration: bool) -> System:
        species = self._positions(self.membership.populations)
        listed = (self.states[name] for name in self.equations.populations)
        never_negative = [k for place in listed for k in range(place.start, place.stop)]
        # A state that does not stay at 0 may be no population at all, but the logarithm of one.
        if not has_immigration:
            never_negative += [k for own in species for k in own]
        return dataclasses.replace(
            system,
            species=species,
            followers=self._positions(self.membership.followers),
            never_negative=tuple(never_negative),
        )

    @functools.cached_property
    def has_immigration(self) -> bool:
        """Whether, for some values of the parameters, a species can arrive where it is absent."""
        if not self.in_loops:
            return any(arrives_when_absent(self.system, own) for own in self.system.species)
        few = self._with_two_species
        numbers = {block: k for k, block in enumerate(few.blocks)}
        species = range(len(few.species) if self.equations.indexed_states else 1)
        return any(
            arrives_when_absent(few._outline, [numbers[name, k] for name in names])
            for names in self.membership.populations
            for k in species
        )

    @functools.cached_property
    def membership(self) -> Membership:
        """Which states make up each species."""
        if (stated := stated_membership(self.equations)) is not None:
            return stated
        if (few := self._with_two_species) is not self:
            return few.membership
        first = {name: k for k, (name, species) in enumerate(self.blocks) if not species}
        system = self._without_species(()) if self.equations.is_plain else self._outline
        return inferred_membership(self.equations, system, first)

    @functools.cached_property
    def _with_two_species(self) -> TracedEquations:
        """The equations for two species, which show all their form unless they name a third."""
        if self.equations.indexed_states and len(self.species) != 2:
            two = written_out(self.equations, two_of(self.species))
            with contextlib.suppress(StudyError):
                _ = two._outline
                return two
        return self

    @functools.cached_property
    def _outline(self) -> System:
        """The system with one state for each block, which stands for all its elements.

        Its rate is their mean rate, and what the events add to them counts as part of that.
        """
        for length in _OUTLINE_LENGTHS:
            indices = {
                name: index.thinned(length) for name, index in self.equations.indices.items()
            }
            thin = Layout(self.equations.with_indices(indices), self.species)
            if operation_count(thin) <= _OUTLINE_OPERATIONS:
                break
        if operation_count(thin) > MOST_OPERATIONS:
            raise StudyError("the equations have too many sums inside one another: `define` some")
        equations, n, count = thin.equations, len(thin.blocks), thin.constant_count

        def rates(inputs: list[Symbol]) -> list[Any]:
            x = [inputs[block] for block in thin.by_block(range(n))]
            scope = Scope(thin, x, inputs[n:-1], inputs[-1], in_outline=True)
            elements, flat = elements_of(thin, list(thin.states)), []
            for (name, at), state in zip(elements, x, strict=True):
                sets = (event.changes[name] for event in equations.events if name in event.changes)
                jumps = (scope.of(change, at) - state for change in sets)
                flat.append(sum(jumps, scope.of(equations.states[name], at)))
            return [sum(flat[k] for k in own) * (1 / len(own)) for own in thin.blocks.values()]

        with np.errstate(all="ignore"):
            recording = exact_near_zero(Recording(rates, n + count + 1), n, n + count + 1)
        return System(recording, n, count, equations.is_map)

    def _positions(self, groups: Sequence[Sequence[str]]) -> tuple[tuple[int, ...], ...]:
        """Return each species' flat states, from groups of names in a `Membership`."""
        species = range(len(self.species) if self.equations.indexed_states else 1)
        return tuple(
            tuple(k for name in names for k in self.blocks[name, i])
            for names in groups
            for i in species
        )

    def _without_species(self, further: Sequence[Element]) -> System:
        """Return the system with no species marked, made safe at densities of 0 and at switches."""
        n, count, is_map = self.size, self.constant_count + len(further), self.equations.is_map
        with np.errstate(all="ignore"):
            recording = exact_near_zero(self.as_typed(further), n, n + count + 1)
            if not is_map:
                recording = with_sliding(recording, n, n + count + 1)
        compared = (self.parameters[name] for name in compared_parameters(self.equations))
        exact = frozenset(k for place in compared for k in range(place.start, place.stop))
        return System(recording, n, count, is_map, exact=exact)

    def as_typed(self, further: Sequence[Element] = ()) -> Recording:
        """Record the equations as they are written, with these elements as further constants."""
        equations, n, count = self.equations, self.size, self.constant_count + len(further)

        def rates(inputs: list[Symbol]) -> list[Any]:
            end = n + self.constant_count
            scope = Scope(self, inputs[:n], inputs[n:end], inputs[-1])
            scope.known.update(zip(further, inputs[end:-1], strict=True))
            elements = self.elements(list(equations.states))
            return [scope.of(equations.states[name], at) for name, at in elements]

        with np.errstate(all="ignore"):
            return Recording(rates, n + count + 1)

    def elements(self, names: Sequence[str]) -> list[Element]:
        """Return every element of these states, terms or draws."""
        return elements_of(self, names)

    def values_of(self, elements: Sequence[Element]) -> Recording:
        """Record these elements as functions of the states, the constants and the time."""

        def values(inputs: list[Symbol]) -> list[Any]:
            scope = Scope(self, inputs[: self.size], inputs[self.size : -1], inputs[-1])
            return [scope.named(*element) for element in elements]

        with np.errstate(all="ignore"):
            return Recording(values, self.size + self.constant_count + 1)

    def watcher(self, names: Names, system: System) -> Watcher:
        """Return the elements of these terms as functions to watch along the system's orbits."""
        return _watcher(self, names, system)

    def _watched(self, elements: Sequence[Element]) -> Recording:
        """Record these elements with the care that the rates get near 0 and at switches.

        Each stands as the rate of a further state, its own integral. So where the states slide
        along a threshold, a harvest that switches there is the same mixture as in the rates.
        """
        n, m, inputs = self.size, len(elements), self.size + self.constant_count + 1
        rates, values = self.as_typed(), self.values_of(elements)

        def with_integrals(symbols: list[Symbol]) -> list[Any]:
            own = [*symbols[:n], *symbols[n + m :]]
            return [*rates(own), *values(own)]

        with np.errstate(all="ignore"):
            whole = exact_near_zero(Recording(with_integrals, inputs + m), n + m, inputs + m)
            if not self.equations.is_map:
                whole = with_sliding(whole, n + m, inputs + m)
        return Recording(lambda own: whole([*own[:n], *[0.0] * m, *own[n:]])[n:], inputs)

    def periods(self, constants: Floats) -> Floats:
        """Return the period of the forcing at each point, or NaN if there is no forcing."""
        if self.equations.period is None:
            return np.full(len(constants), np.nan)
        return np.array(self.constant_values((self.equations.period,), constants)[:, 0])

    def constant_values(self, definitions: tuple[Definition, ...], constants: Floats) -> Floats:
        """Return points × definitions, for definitions that read nothing but parameters."""
        return np.asarray(_of_constants(self, definitions)(constants, np.arange(len(constants))))


@functools.lru_cache(maxsize=32)
def written_out(equations: Equations, species: tuple[str, ...]) -> TracedEquations:
    """Return the equations for these species. Nothing is traced until it is first needed."""
    return TracedEquations(equations, species)


def on_meshes(equations: Equations, values: Mapping[str, Any]) -> Equations:
    """Return the equations on meshes with the numbers of cells that these parameters give."""
    meshes = cells_parameters(equations.indices)
    cells = tuple(int(values.get(name, len(mesh))) for name, mesh in meshes.items())
    return equations if cells == tuple(map(len, meshes.values())) else _refined(equations, cells)


@functools.lru_cache(maxsize=32)
def _refined(equations: Equations, cells: tuple[int, ...]) -> Equations:
    meshes = zip(cells_parameters(equations.indices).values(), cells, strict=True)
    return equations.with_indices(
        {m.name: Index.mesh(m.name, m.letters, *m.ends, count) for m, count in meshes if m.ends}
    )


@functools.lru_cache(maxsize=64)
def _watcher(traced: TracedEquations, names: Names, system: System) -> Watcher:
    if traced.in_loops:
        from ..numerics.arrays.system import LoopSystem, LoopWatcher

        assert isinstance(system, LoopSystem)
        return LoopWatcher(system, traced.arrays.program(names))
    elements = traced.elements(names)
    return TracedWatcher(system, traced._watched(elements), traced.constant_count, len(elements))


@functools.lru_cache(maxsize=64)
def _of_constants(traced: TracedEquations, definitions: tuple[Definition, ...]) -> Any:
    """Return a function from the constants, and each point's row of them, to these values."""
    if traced.in_loops:
        from ..numerics.arrays.system import LoopSystem, LoopWatcher

        assert isinstance(traced.system, LoopSystem)
        watcher = LoopWatcher(traced.system, traced.arrays.program_of_constants(definitions))
        return lambda p, which: watcher.at(p, which, np.zeros((len(which), traced.size)), 0.0)

    def body(p: list[Symbol]) -> dict[str, list[Any]]:
        return {"values": [Scope(traced, [], p, 0.0).of(each, ()) for each in definitions]}

    routine = Routine(body, traced.constant_count, {})
    return lambda p, which: routine(p, which)["values"]


def two_of(species: Sequence[str]) -> tuple[str, ...]:
    """Return the first two species, making up any that are missing. Two are quick to trace."""
    return (*species, "1", "2")[:2]


def membership_of(equations: Equations, species: Sequence[str]) -> Membership:
    """Return each species' states, or none at a fault, which the model's check reports."""
    with contextlib.suppress(StudyError):
        return written_out(equations, tuple(species)).membership
    return Membership()
