"""A system of equations that is evaluated in loops, as `../dynamics/` follows it.

The search for attractors touches a system's equations only through a few functions: those that move
orbits on, and those that give rates and Jacobians. This module supplies them for a `LoopSystem`.
Everything else, the certificates included, is the code that traced equations use.

Two things differ. No state is followed as a logarithm. And states come in *blocks*, one for each
name and species, whose elements share their units. An element that is far smaller than the largest
of its block, such as the tail of a size distribution, is judged against that largest.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..dynamics import linearising, stepping, trajectories
from ..dynamics.orbits import Effort, Orbits
from ..dynamics.system import Flags, Floats, System
from ..interruption import checkpoint, slices
from ..loops import evaluating, following, steps
from ..loops import layout as at
from ..loops.layout import Integers, Machine
from ..ode.problems import ENDLESS_EVENT, STALLED
from . import calculus
from .program import LoopProgram

_NONE = np.zeros(0, np.int64)
# Forcing that does not repeat gets at least this many steps, as in `ode/driver.py`.
_FEWEST_FORCED_STEPS = 256


@dataclass(frozen=True, eq=False)
class Loops:
    """A program of loops in which only the `kept` states are followed, and all others are 0.

    It stands where a traced system has its recording.
    """

    program: LoopProgram
    kept: Integers
    # The block of each of the program's states.
    all_blocks: Integers

    @property
    def draws(self) -> bool:
        return self.uses("random")

    def uses(self, *operations: str) -> bool:
        return not self.program.operations.isdisjoint(operations)

    @functools.cached_property
    def blocks(self) -> Integers:
        """The block of each kept state, numbered from 0."""
        return np.unique(self.all_blocks[self.kept], return_inverse=True)[1].astype(np.int64)

    def machine(self, own: Integers = _NONE) -> Machine:
        return self.program.machine(self.kept, own, self.blocks)

    def output(
        self, section: int, constants: Floats, which: Any, x: Floats, t: Any, places: Any = None
    ) -> Floats:
        """Return some places of a section's output at each `x`: by default, the kept ones."""
        places = self.kept if places is None else places
        results, times = np.empty((len(x), len(places))), np.zeros(len(x)) + t
        arrays = (floats(constants), integers(which), floats(x), times, places, results)
        evaluating.outputs(self.machine(), section, *arrays)
        return results

    def jacobians(
        self, constants: Floats, which: Any, x: Floats, own: Integers = _NONE, rare: Any = 0.0
    ) -> Floats:
        """Return the Jacobian of the kept states, or of the states `own` at the sizes `rare`."""
        size = len(own) or len(self.kept)
        results, rare = np.empty((len(x), size, size)), np.zeros((len(x), len(own))) + rare
        arrays = (floats(constants), integers(which), floats(x), rare, results)
        checkpoint()
        evaluating.jacobians(self.machine(own), self.program.shared_sums, *arrays)
        return results

    def event_sections(self, part: int) -> list[int]:
        """Return the number of one of the sections of each event."""
        count = len(self.program.jumps)
        return [at.EVENTS + k * at.SECTIONS_PER_EVENT + part for k in range(count)]


def floats(values: Any) -> Floats:
    """Return an array of the one type for which the kernels are compiled."""
    return _plain(np.ascontiguousarray(values, np.float64))


def integers(values: Any) -> Integers:
    return _plain(np.ascontiguousarray(values, np.int64))


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    return array if array.flags.writeable else array.copy()


def largest_of_block(sizes: Floats, blocks: Integers) -> Floats:
    """Return, for each state along the last axis, the largest size in its block."""
    order = np.argsort(blocks, kind="stable")
    _, firsts, numbers = np.unique(blocks[order], return_index=True, return_inverse=True)
    largest = np.maximum.reduceat(sizes[..., order], firsts, axis=-1)
    return np.asarray(largest[..., numbers[np.argsort(order)]])


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopSystem(System):
    """A system whose `recording` is a `Loops`.

    Attributes:
        outline: a small traced system of the same form, with one state for each block. It answers
            the questions about form, such as whether a rare type's growth is linear.
        in_outline: for each of the program's states, its state in the outline.
    """

    recording: Loops  # type: ignore[assignment]
    outline: System
    in_outline: Integers

    is_traced: ClassVar[bool] = False

    @property
    def has_jumps(self) -> bool:
        return bool(self.recording.program.jumps)

    def only(self, kept: Sequence[int]) -> LoopSystem:
        numbers = {state: k for k, state in enumerate(kept)}

        def renumbered(states: Sequence[int]) -> tuple[int, ...]:
            return tuple(numbers[k] for k in states if k in numbers)

        present = [i for i, own in enumerate(self.species) if own[0] in numbers]
        return replace(
            self,
            recording=replace(self.recording, kept=self.recording.kept[list(kept)]),
            size=len(kept),
            species=tuple(renumbered(self.species[i]) for i in present),
            followers=tuple(
                renumbered(own) for i, own in enumerate(self.followers) if i in present
            ),
            never_negative=renumbered(self.never_negative),
        )

    def floored(self, sizes: Floats) -> Floats:
        if not self.size:
            return sizes
        largest = largest_of_block(sizes, self.recording.blocks)
        return np.asarray(np.maximum(sizes, following.SMALL_SHARE * largest))

    def _from_outline(self, marks: Flags) -> Flags:
        return np.asarray(marks[self.in_outline[self.recording.kept]])

    @functools.cached_property
    def unread(self) -> Flags:
        return self._from_outline(self.outline.unread) & ~self.in_species

    @functools.cached_property
    def quotas(self) -> list[tuple[int, int]]:
        return []

    @functools.cached_property
    def is_smooth_at_zero(self) -> bool:
        return self.outline.is_smooth_at_zero

    @functools.cached_property
    def per_capita(self) -> tuple[Any, Flags]:
        """Mark the states of the blocks that stay at 0 once all are 0. There is no recording."""
        return None, self._from_outline(self.outline.per_capita[1])

    @functools.cached_property
    def logarithms(self) -> Flags:
        return np.zeros(self.size, dtype=bool)

    @functools.cached_property
    def populations(self) -> list[tuple[int, ...]]:
        blocks = self.recording.blocks
        others = np.unique(blocks[self.per_capita[1] & ~self.in_species])
        return [*self.species, *(tuple(np.flatnonzero(blocks == b).tolist()) for b in others)]

    @property
    def is_timed(self) -> bool:
        return self.recording.program.is_timed

    @functools.cached_property
    def constants_read(self) -> list[int]:
        program = self.recording.program
        inputs, is_kept = program.inputs, np.isin(np.arange(program.size), self.recording.kept)
        ends = np.cumsum([node.size for node in inputs.states])
        present = [
            calculus.along_species(node, marks.reshape(node.shape))
            for node, marks in zip(inputs.states, np.split(is_kept, ends), strict=False)
        ]
        wanted = []
        for blocks in (program.rates, *(jump.states for jump in program.jumps)):
            wanted += [(*block, marks) for block, marks in zip(blocks, present, strict=True)]
        for jump in program.jumps:
            wanted += [(node, (), np.True_) for node in (jump.holds, *jump.schedule) if node]
        absent = {node: ~marks for node, marks in zip(inputs.states, present, strict=True)}
        felt = calculus.felt_inputs(wanted, absent, inputs.constants)
        return list(np.flatnonzero(np.concatenate([marks.ravel() for marks in felt])).tolist())

    def coordinates(self, x: Floats) -> tuple[Floats, Floats]:
        return x.astype(float), np.ones(x.shape)

    def states(self, y: Floats, sign: Floats) -> Floats:
        return y.copy()


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopFollower(stepping.Follower):
    """A follower whose loop is a kernel of `../loops/`, and which needs no `field` to trace."""

    field: Any = None
    loops: Loops
    # What is carried along, and the stages of the rare type if that is one.
    mode: int
    own: Any = ()

    def _run(self, orbits: Orbits, effort: Effort, inputs: dict[str, Any]) -> dict[str, Any]:
        batch = self.moved(effort.constants, orbits.which, inputs | {"stiff": orbits.stiff})
        orbits.stiff = batch.controls[:, at.STIFF] > 0
        return {
            "y": batch.z,
            **{name: batch.controls[:, k, None] for k, name in enumerate(at.CONTROLS)},
            **dict(zip(("low", "high"), batch.extremes.swapaxes(0, 1), strict=True)),
            **dict(zip(("least", "most"), batch.watched.swapaxes(0, 1), strict=True)),
        }

    def moved(
        self, constants: Floats, which: Any, inputs: dict[str, Any], times: Any = ()
    ) -> following.Batch:
        """Run the kernel on the `inputs` of `stepping.Follower`, recording at any `times`."""
        count, n, z = len(which), self.system.size, np.array(inputs["y"], float, order="C")

        def stacked(names: Sequence[str], *shape: int) -> Floats:
            stack = np.zeros((count, len(names), *shape))
            for k, name in enumerate(names):
                stack[:, k] = inputs.get(name, 0.0)
            return stack

        watched = np.empty((count, 2, self.extras if self.mode == at.WATCHING else 0))
        watched[:, 0], watched[:, 1] = np.inf, -np.inf
        has_section, is_map = "normal" in inputs, self.system.is_map
        batch = following.Batch(
            z=z,
            floor=stacked(["floor"], 0 if is_map else z.shape[1])[:, 0],
            controls=stacked(at.CONTROLS),
            relative=stacked(["relative"], 0 if is_map else n)[:, 0],
            section=stacked(["origin", "normal", "near"], n if has_section else 0),
            extremes=np.repeat(z[:, None, :n], 2, axis=1),
            watched=watched,
            times=np.array(times, float),
            recorded=np.full((count, len(times), n), np.nan),
            work=np.zeros((steps.ROWS, z.shape[1])),
            allowed=np.zeros(z.shape[1]),
        )
        machine = self.loops.machine(integers(self.own))
        constants, which = floats(constants), integers(which)
        for rows in slices(count, first=1):
            arguments = (machine, self.mode, constants, which[rows], batch.part(rows))
            if is_map:
                following.iterate(*arguments)
            else:
                following.integrate(*arguments, steps.Matrices.for_sizes(n, len(self.own)))
        return batch


@stepping.follower_of.register
def _follower(system: LoopSystem, carried: str) -> LoopFollower:
    mode = {"nothing": at.PLAIN, "sums": at.SUMMING, "tangent": at.DISTURBED}[carried]
    extras = 0 if mode == at.PLAIN else system.size
    return LoopFollower(system=system, extras=extras, loops=system.recording, mode=mode)


@dataclass(frozen=True, eq=False)
class LoopWatcher:
    """The watched functions of a program that otherwise has the system's own equations."""

    system: LoopSystem
    program: LoopProgram

    @functools.cached_property
    def count(self) -> int:
        lengths = self.program.inputs.graph.lengths
        return sum(math.prod(lengths[axis] for axis in part.axes) for part in self.program.watched)

    def at(self, constants: Floats, which: Any, x: Floats, t: Any) -> Floats:
        return self._loops.output(at.WATCHED, constants, which, x, t, np.arange(self.count))

    @functools.cached_property
    def _loops(self) -> Loops:
        return replace(self.system.recording, program=self.program)

    @functools.cached_property
    def follower(self) -> LoopFollower:
        return LoopFollower(
            system=self.system, extras=self.count, loops=self._loops, mode=at.WATCHING
        )


@linearising.rates_at.register
def _rates_at(system: LoopSystem, constants: Floats, which: Any, x: Floats, t: Any) -> Floats:
    return system.recording.output(at.RATES, constants, which, x, t)


@linearising.rates_and_slopes.register
def _rates_and_slopes(
    system: LoopSystem, constants: Floats, which: Any, x: Floats
) -> tuple[Floats, Floats, Floats]:
    loops = system.recording
    rates, sizes = (loops.output(part, constants, which, x, 0.0) for part in (at.RATES, at.SIZES))
    # No orbit can rest where an event's condition holds.
    for jump, section in zip(loops.program.jumps, loops.event_sections(at.HOLDS), strict=True):
        if jump.holds:
            rates[loops.output(section, constants, which, x, 0.0, np.arange(1))[:, 0] > 0] = np.nan
    return rates, system.floored(sizes), loops.jacobians(constants, which, x)


@trajectories.trajectories.register
def _trajectories(
    system: LoopSystem, start: Floats, clock: Floats, effort: Effort, times: Floats, atol: float
) -> tuple[Floats, NDArray[np.int8]]:
    longest = np.fmin(clock / stepping.STEPS_PER_FORCING, np.inf)
    if system.is_timed:
        longest = np.minimum(longest, times[-1] / _FEWEST_FORCED_STEPS)
    inputs = {
        "y": start,
        "end": times[-1],
        "left": np.inf if system.is_map else trajectories.MOST_STEPS + len(times),
        "turns": 1,
    }
    if not system.is_map:
        # A population's error stays relative however rare it becomes.
        floor = np.where(system.in_populations, 0, atol / effort.rtol * np.abs(start))
        inputs |= {"longest": longest, "rtol": effort.rtol, "relative": 1, "floor": floor}
    batch = _follower(system, "nothing").moved(effort.constants, range(len(start)), inputs, times)
    problem = np.where(np.isfinite(batch.recorded).all(axis=(1, 2)), 0, STALLED).astype(np.int8)
    problem[np.isneginf(batch.controls[:, at.LEFT])] = ENDLESS_EVENT
    return batch.recorded, problem
