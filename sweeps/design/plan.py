"""The plan: a checked study, with all that a worker needs to compute any chunk of it.

`planning.py` makes a plan, and it is pickled to each worker once. Beside the study's parts it
decides two sizes. A *chunk* is what one task computes and writes as one file per array. A *batch*
is the part of a chunk that goes to the model in one call. Neither size changes any result.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..contract.call import Arrays, Batch
from ..contract.declarations import Problem, valid_range
from ..contract.model import Model
from ..contract.setting import Setting
from ..contract.values import value_text
from ..errors import MOST_VALUES, abridged
from ..sources.source import ModelSource
from ..study.inputs import Inputs
from .chunks import Chunks
from .design import StudyDesign
from .model_warnings import ModelWarnings
from .outputs import Coordinate, Kept
from .points import Points, Recipe, checked_at_each_point, varying
from .streams import Numbering

# A task should dwarf its overhead of some milliseconds, and lose little when it is interrupted.
TASK_SECONDS = 1.0
TASK_BYTES = 16 * 2**20
# Long runs get longer tasks, and so fewer files.
MANY_CHUNKS = 10_000
LONGEST_TASK_SECONDS = 120.0
# Large stores get larger chunks, since a cluster's quota counts files.
MANY_LARGE_CHUNKS = 2_000
LARGEST_TASK_BYTES = 64 * 2**20
# Short runs get shorter tasks, so that every core has work to the end.
FEW_CHUNKS = 100
SHORTEST_TASK_SECONDS = 0.05
# But a task computes for so many times what its call of the model takes with hardly any points.
CALLS_PER_TASK = 10
# A task writes a file for each factor, and should compute for many times as long as that takes.
SECONDS_PER_FACTOR = 0.005
# A design that computes only some points works in rounds, and each round rewrites its chunks.
REFINED_TASK_BYTES = 2 * 2**20

# A batch's arrays should stay in the processor's cache, and it should not delay Ctrl-C.
BATCH_POINTS = 100_000
BATCH_BYTES = 12 * 2**20
BATCH_SECONDS = 1.0

# The seconds that a point is taken to need, until the model says or a trial measures it.
DEFAULT_COST = 1e-4


@dataclass(frozen=True)
class Plan:
    """A study that has been checked and is ready to run."""

    name: str
    source: ModelSource
    inputs: Inputs
    design: StudyDesign
    seed: int
    common_random_numbers: bool
    # The most seconds that a point may take, and the points in a chunk, if the study sets them.
    timeout: float | None
    chunk: int | None
    # The study with defaults and tables written out, as the store keeps it.
    resolved: Mapping[str, Any]
    output_names: Sequence[str] = ()
    # The outputs that the study would keep if it listed none.
    default_outputs: Sequence[str] = ()
    # Empty until a model that declares no outputs has been tried.
    outputs: Mapping[str, Kept] = field(default_factory=dict)
    # The labels along the outputs' own dimensions.
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    # The seconds that one point takes on one core.
    cost: float = DEFAULT_COST
    stochastic: bool = False
    # None if the model has not been examined.
    model_warnings: ModelWarnings | None = None
    numbering: Numbering = field(default_factory=Numbering)

    @property
    def model(self) -> Model:
        return self.source.load()

    @property
    def species(self) -> tuple[str, ...]:
        """The species as the model sees them."""
        return self.design.model_species(self.inputs.species)

    @property
    def numerical_settings(self) -> list[str]:
        """The steps, tolerances and lengths of run on which the study's outputs may depend."""
        slots = self.inputs.slots
        unused = self.source.unused_settings(self.species, self.output_names)
        return [name for name in slots if slots[name].declared.tighten and name not in unused]

    def reasons(self) -> dict[int, Problem]:
        """Return every code that the store's `reason` array may hold, with its meaning."""
        ranges = {
            code: Problem("invalid", f"{slot.name} must be {valid_range(slot.declared)}")
            for code, slot in checked_at_each_point(self.inputs, self.design).items()
        }
        return {**self.model.problems, **ranges}

    @property
    def recipe(self) -> Recipe:
        """The part of the plan that decides the model's arguments."""
        return Recipe(
            self.model,
            self.inputs,
            self.design,
            self.output_names,
            self.seed,
            self.common_random_numbers,
            self.numbering,
        )

    def points(self, capacity: int) -> Points:
        """Return argument arrays for batches of up to `capacity` points."""
        return Points(self.recipe, capacity)

    def at(self, positions: Sequence[tuple[int, ...]]) -> tuple[Batch, Any]:
        """Return what `Points.batch` does, for a few positions from anywhere in the design."""
        return self.recipe.at(positions)

    def setting(self) -> Setting:
        """Return what the model may know of the study before it runs."""
        return self.recipe.setting()

    @property
    def bytes_per_point(self) -> int:
        """The size of one point's outputs and status."""
        return 1 + sum(output.bytes_per_point for output in self.outputs.values())

    def chunks(self) -> Chunks:
        """Return the chunks for a new store. An existing store keeps its own."""
        design = self.design
        points = self._points_per_chunk() if self.chunk is None else self.chunk
        whole = design.sample.whole_dims if design.sample else ()
        return Chunks.of_about(points, design.shape, [list(design.sizes).index(d) for d in whole])

    def _points_per_chunk(self) -> int:
        """Return as many points as fit both a task's time and its memory."""
        design = self.design
        cost = self.cost * design.computed_share
        run_seconds = cost * design.points
        seconds = max(SHORTEST_TASK_SECONDS, min(TASK_SECONDS, run_seconds / FEW_CHUNKS))
        seconds = max(seconds, min(LONGEST_TASK_SECONDS, run_seconds / MANY_CHUNKS))
        seconds = max(seconds, min(TASK_SECONDS, CALLS_PER_TASK * self.source.seconds_per_call()))
        if self.source.is_program and self.model.takes != "scalars":
            # Each task pays for the program's start.
            seconds = max(seconds, TASK_SECONDS)
        factors = len(design.sample.swept) if design.sample else 0
        factor_bytes = 8 * factors
        if design.species_roles:
            # A pool has hundreds of factors, each stored once for all the pairs of a draw.
            factor_bytes //= math.prod(design.sizes[role] for role in design.species_roles)
            seconds = max(seconds, min(TASK_SECONDS, factors * SECONDS_PER_FACTOR))
        point_bytes = self.bytes_per_point + factor_bytes
        room = min(LARGEST_TASK_BYTES, point_bytes * design.points // MANY_LARGE_CHUNKS)
        room = max(TASK_BYTES, room) if design.computes_every_point else REFINED_TASK_BYTES
        return design.aligned(max(1, int(min(seconds / cost, room // point_bytes))))

    def batch_size(self) -> int:
        """Return the most points that go to the model in one call."""
        slots = self.inputs.slots.values()
        arguments = sum(slot.values.nbytes for slot in slots if not slot.declared.fixed)
        fitting = BATCH_BYTES // (arguments + self.bytes_per_point)
        # A batch gets no longer than one point may take, so it should need far less.
        seconds = min(BATCH_SECONDS, (self.timeout or math.inf) / 4)
        return max(1, min(BATCH_POINTS, fitting, math.ceil(seconds / self.cost)))


def point_text(plan: Plan, batch: Batch, row: int = 0, most: int | None = MOST_VALUES) -> str:
    """Name one point of a batch for a message, as in "m.oak = 0.1, K = 5".

    The values past the `most` first are only counted.
    """
    parts = [f"{name} = {short_text(values[row])}" for name, values in _varied(plan, batch).items()]
    return abridged(parts, most) or "the base values"


def ranges_text(plan: Plan, batch: Batch) -> str:
    """Name a whole batch for a message, as in "m.oak from 0.1 to 0.3"."""
    parts = []
    for name, values in _varied(plan, batch).items():
        if values.dtype.kind in "iuf":
            low, high = short_text(values.min()), short_text(values.max())
            parts.append(f"{name} = {low}" if low == high else f"{name} from {low} to {high}")
    return abridged(parts) or f"the first at {point_text(plan, batch)}"


def short_text(value: Any) -> str:
    """Return a value for a message: ten digits, and no more than six items of a list."""
    return value_text(value, digits=10, most=6)


def _varied(plan: Plan, batch: Batch) -> Arrays:
    """Return the values that vary, under their swept names if possible, or else by parameter."""
    varied: Arrays = {}
    unnamed = varying(plan.inputs, plan.design) & batch.by_point.keys()
    for name, address in plan.inputs.swept.items():
        if address.name in batch.by_point and not plan.design.species_roles:
            element: Any = (slice(None), *address.index)
            varied[name] = batch.by_point[address.name][element]
            unnamed.discard(address.name)
    return varied | {name: batch.by_point[name] for name in sorted(unnamed)}
