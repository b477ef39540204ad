"""Turn a design's swept values into a model's arguments, a batch of points at a time.

Each point starts from the study's parameters. The swept values are written over them, the rules of
`derive` are applied, and the result is checked against the parameters' ranges. If the design picks
species, as `pairs` does, each parameter is then cut down to the point's own. `arguments.py` gives
the values the types that the function expects.

This runs for every batch of every task, so `Points` reuses its arrays and rewrites only what
varies.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..contract.call import Arrays, Batch
from ..contract.declarations import SPECIES_DIMS, accepts
from ..contract.model import Model, engine_keywords
from ..contract.question import values_needed_by
from ..contract.setting import Setting
from ..contract.status import FIRST_RANGE_REASON
from ..study.inputs import Inputs
from ..study.precedence import Layer
from ..study.slots import Slot
from .arguments import FreshCopies, by_label, converter
from .design import StudyDesign
from .streams import Numbering


def varying(inputs: Inputs, design: StudyDesign) -> set[str]:
    """Return the names of the parameters that differ between points."""
    names = {address.name for address in inputs.swept.values()}
    for rule in inputs.rules:
        if any(source.name in names for source, _ in rule.sources.values()):
            names.add(rule.target.name)
    if design.species_roles:
        names |= {name for name, slot in inputs.slots.items() if _by_species(slot)}
    return names


def checked_at_each_point(inputs: Inputs, design: StudyDesign) -> dict[int, Slot]:
    """Return, by reason code, the parameters whose range cannot be checked before the run.

    These are the sampled and the derived ones. A grid's values are checked as the study is read.
    """
    axes = {axis.name for axis in design.axes}
    names = {address.name for name, address in inputs.swept.items() if name not in axes}
    names |= {rule.target.name for rule in inputs.rules}
    slots = [s for n, s in inputs.slots.items() if n in names and s.for_model and not s.choices]
    return dict(enumerate(slots, start=FIRST_RANGE_REASON))


def _by_species(slot: Slot) -> bool:
    return slot.dims[:1] == ("species",) and not slot.declared.fixed


@dataclass(frozen=True)
class Recipe:
    """The part of a plan that decides the model's arguments."""

    model: Model
    inputs: Inputs
    design: StudyDesign
    output_names: Sequence[str]
    seed: int
    common_random_numbers: bool
    numbering: Numbering = field(default_factory=Numbering)

    @property
    def species(self) -> tuple[str, ...]:
        """The species as the model sees them."""
        return self.design.model_species(self.inputs.species)

    def at(self, positions: Sequence[tuple[int, ...]]) -> tuple[Batch, Any]:
        """Return what `Points.batch` does, for a few positions from anywhere in the design."""
        regions = [tuple(slice(i, i + 1) for i in position) for position in positions]

        def joined(parts: list[Arrays]) -> Arrays:
            return {name: np.concatenate([p[name].ravel() for p in parts]) for name in parts[0]}

        columns = joined([self.design.columns(region) for region in regions])
        indices = joined([self.design.indices(region) for region in regions])
        return Points(self, len(regions)).batch(columns, indices, (len(regions),))

    def setting(self, typical: Batch | None = None) -> Setting:
        """Return what a model may know before it runs. The typical point is the middle one."""
        if typical is None:
            typical, _ = self.at([tuple(size // 2 for size in self.design.shape)])
        values = {**typical.shared, **{name: v[0] for name, v in typical.by_point.items()}}
        varies = frozenset(varying(self.inputs, self.design))
        return Setting(self.species, frozenset(self.output_names), values, varies)


class _Picks(NamedTuple):
    """Where each point of a batch finds its values, if the design picks its species."""

    # The point's row among the parameters' values.
    rows: NDArray[np.intp]
    # Points × roles: the positions of its species among the study's.
    species: NDArray[np.intp]


class Points:
    """One thread's argument arrays, for batches of up to `capacity` points.

    Values that never change are written once, and each batch rewrites only what varies.
    """

    def __init__(self, recipe: Recipe, capacity: int) -> None:
        self._recipe = recipe
        inputs, design = recipe.inputs, recipe.design
        self._seeded = bool(engine_keywords(recipe.model) & {"seed", "rng"})
        # If this is false, `batch` never looks at its `indices`, and a caller need not make them.
        self.needs_indices = self._seeded or bool(design.species_roles)
        self._needed_by_questions = values_needed_by(recipe.model)
        self._checked = checked_at_each_point(inputs, design)
        self._multipliers = design.sample.multipliers() if design.sample else {}
        # For each axis whose values are whole vectors, the lookup from labels to those.
        self._vectors = {
            axis.name: by_label(axis.values.tolist(), axis.vectors)
            for axis in design.axes
            if axis.vectors is not None
        }
        self._converters = {n: converter(slot, recipe.model) for n, slot in inputs.slots.items()}
        # Each parameter's values, with a row for each point. A fixed one needs no copies.
        self._values: Arrays = {}
        for name, slot in inputs.slots.items():
            rows = np.broadcast_to(slot.values, (capacity, *slot.values.shape))
            self._values[name] = rows if slot.declared.fixed else _repeated(slot.values, capacity)

        # The parameter that each swept name and each rule writes to.
        targets = [address.name for address in inputs.swept.values()]
        targets += [rule.target.name for rule in inputs.rules]
        # What the last batch wrote, for each swept name that alone writes to its parameter.
        self._last_written: dict[str, Any] = {
            name: None for name, address in inputs.swept.items() if targets.count(address.name) == 1
        }
        self._shared, self._by_point = self._divide_arguments(set(targets))
        # The arguments that have a row for each point, but are the same in every batch.
        self._unchanging = {
            slot.name: self._argument(slot, self._values[slot.name], None)
            for slot in self._by_point
            if slot.name not in targets and not design.species_roles
        }

    def _divide_arguments(self, changed: set[str]) -> tuple[Mapping[str, Any], list[Slot]]:
        """Return the arguments that a whole batch shares, and the parameters passed by point."""
        recipe = self._recipe
        model, slots = recipe.model, recipe.inputs.slots
        # A function with `takes: matrix` and no declared parameters gets whatever varies as one
        # array of points × factors, and each other parameter once, as a keyword.
        plain_matrix = model.takes == "matrix" and not model.parameters
        shared: dict[str, Any] = {}
        by_point = []
        for name, slot in slots.items():
            if not slot.for_model:
                continue
            constant = name not in changed
            if constant and slot.values.size and not slot.given.any():
                # An optional parameter that the study leaves out.
                shared[name] = None
            elif constant and slot.opaque:
                # A Python object, such as a date or a dict. The slot holds its position in a list,
                # and the function is needed to find the members of its own enumerations.
                shared[name] = slot.opaque.values(model.function)[slot.values.item()]
            elif constant and slot.arrives_as == "path" and not slot.dims:
                shared[name] = Path(slot.values.item())
            elif slot.declared.fixed or (constant and plain_matrix):
                value = self._typed(slot, slot.values[None].copy())[0, ...]
                value.flags.writeable = False
                shared[name] = value if value.ndim else value.item()
            else:
                by_point.append(slot)
        context = {"outputs": frozenset(recipe.output_names), "species": recipe.species}
        shared |= {name: value for name, value in context.items() if name in engine_keywords(model)}
        has_objects = any(slot.opaque for name, slot in slots.items() if name in shared)
        return FreshCopies(shared) if has_objects else shared, by_point

    def batch(
        self, columns: Arrays, indices: Arrays, shape: tuple[int, ...]
    ) -> tuple[Batch, NDArray[np.int16] | None]:
        """Return the arguments for a block of points, and which of the points are out of range.

        `columns` and `indices` broadcast to `shape`. The second result is None if all points are
        in range, and else has a reason code for each, or 0. The arrays last until the next call.
        """
        recipe, size = self._recipe, math.prod(shape)
        # Points that differ only in their species share one row of the parameters' values.
        distinct = shape
        if recipe.design.species_roles:
            distinct = np.broadcast_shapes((1,) * len(shape), *(c.shape for c in columns.values()))
        values = {name: array[: math.prod(distinct)] for name, array in self._values.items()}
        self._write_swept(values, columns, distinct)
        for rule in recipe.inputs.rules:
            rule.apply(values, recipe.inputs.precedence.spared.get((Layer.DERIVE, rule.text)))

        picks = None
        if roles := recipe.design.species_roles:
            rows = np.broadcast_to(np.arange(math.prod(distinct)).reshape(distinct), shape)
            species = [np.broadcast_to(indices[role], shape).ravel() for role in roles]
            picks = _Picks(rows.ravel(), np.column_stack(species))
        reasons = self._out_of_range(values, picks, size)
        by_point = {
            slot.name: self._unchanging[slot.name][:size]
            if slot.name in self._unchanging
            else self._argument(slot, values[slot.name], picks)
            for slot in self._by_point
        }
        seeds = None
        if self._seeded:
            keyed = recipe.numbering.seeds(recipe.seed, recipe.common_random_numbers, indices)
            seeds = np.array(np.broadcast_to(keyed, shape or 1)).ravel()
        batch = Batch(size, by_point, self._shared, recipe.inputs.columns, seeds)
        if needed := self._needed_by_questions:
            study_values = {n: values[n][picks.rows] if picks else values[n] for n in needed}
            picked = picks.species if picks else None
            batch = replace(batch, study_values=study_values, picked_species=picked)
        return batch, reasons

    @property
    def follow_from_axes(self) -> bool:
        """Whether a grid's axes alone set the arguments, so that `on_grid` can give them."""
        recipe = self._recipe
        return not (recipe.inputs.rules or recipe.design.sample or self.needs_indices)

    def on_grid(self, columns: Arrays, shape: tuple[int, ...]) -> Arrays:
        """Return the arguments for a block of a grid, as a `GridForm` takes them.

        The block's last axis gives the columns, and the others together the rows.
        """
        swept, arguments = self._recipe.inputs.swept, {}
        for slot in self._by_point:
            names = [name for name, address in swept.items() if address.name == slot.name]
            own = np.broadcast_shapes((1,) * len(shape), *(columns[name].shape for name in names))
            if math.prod(own[:-1]) > 1:
                own = (*shape[:-1], own[-1])
            values = _repeated(slot.values, math.prod(own))
            for name in names:
                self._write_column(name, columns[name], values, own)
            values = self._argument(slot, values, None)
            arguments[slot.name] = values.reshape(-1, own[-1], *values.shape[1:])
        return arguments

    def _write_swept(self, values: Arrays, columns: Arrays, shape: tuple[int, ...]) -> None:
        """Write each swept column, unless the last batch has left the same values."""
        for name, address in self._recipe.inputs.swept.items():
            if not self._already_written(name, columns[name], shape):
                self._write_column(name, columns[name], values[address.name], shape)

    def _write_column(
        self, name: str, column: NDArray[Any], array: NDArray[Any], shape: tuple[int, ...]
    ) -> None:
        """Write a swept column into the elements of its parameter's `array` that it addresses."""
        inputs = self._recipe.inputs
        target: Any = array.reshape(*shape, *array.shape[1:])
        element = target[(*(slice(None) for _ in shape), *inputs.swept[name].index, ...)]
        if name in self._vectors:
            column = self._vectors[name](column)
        else:
            column = column.reshape(column.shape + (1,) * (element.ndim - len(shape)))
        if name in self._multipliers:
            column = column * self._multipliers[name]
        # Elements that the study sets more specifically keep their values.
        spared = inputs.precedence.spared.get((Layer.DESIGN, name))
        element[...] = column if spared is None else np.where(spared, element, column)

    def _out_of_range(
        self, values: Arrays, picks: _Picks | None, size: int
    ) -> NDArray[np.int16] | None:
        """Return the code of each point's first parameter out of range, or None if none is."""
        reasons = None
        for code, slot in self._checked.items():
            valid = accepts(slot.declared, _of_own_species(slot, values[slot.name], picks))
            if slot.undeclared and slot.dims and np.isinf(slot.values).any():
                # The study may give an infinite element beside the one that varies.
                valid |= _of_own_species(slot, values[slot.name] == slot.values, picks)
            if not valid.all():
                reasons = np.zeros(size, dtype=np.int16) if reasons is None else reasons
                reasons[~valid.reshape(size, -1).all(axis=1) & (reasons == 0)] = code
        return reasons

    def _already_written(self, name: str, column: NDArray[Any], shape: tuple[int, ...]) -> bool:
        """Return whether the last batch left these values, as it does for a grid's inner axis.

        It also remembers these values, to compare the next batch with.
        """
        if name not in self._last_written:
            return False
        mark = (shape, column.shape, column.tobytes()) if column.size < math.prod(shape) else None
        same = mark is not None and mark == self._last_written[name]
        self._last_written[name] = mark
        return same

    def _argument(self, slot: Slot, values: NDArray[Any], picks: _Picks | None) -> NDArray[Any]:
        """Return a parameter's values, points first, in the shape and type that the model takes."""
        return _with_all_dims(slot, self._typed(slot, _of_own_species(slot, values, picks)))

    def _typed(self, slot: Slot, values: NDArray[Any]) -> NDArray[Any]:
        convert = self._converters[slot.name]
        return convert(values) if convert else values


def argument_of(slot: Slot, values: NDArray[Any], picked: NDArray[Any] | None) -> NDArray[Any]:
    """Return a parameter's values in the model's shape, given a batch's `picked_species`."""
    picks = None if picked is None else _Picks(np.arange(len(values)), picked)
    return _with_all_dims(slot, _of_own_species(slot, values, picks))


def _with_all_dims(slot: Slot, values: NDArray[Any]) -> NDArray[Any]:
    """Repeat one value per species where the model takes one per pair of them."""
    if len(slot.dims) < len(slot.declared.dims):
        return np.repeat(values[..., None], values.shape[1], axis=-1)
    return values


def _repeated(values: NDArray[Any], count: int) -> NDArray[Any]:
    return np.repeat(values[None], count, axis=0)


def _of_own_species(slot: Slot, values: NDArray[Any], picks: _Picks | None) -> NDArray[Any]:
    """Return a parameter with a row for each point, cut down to that point's species."""
    if picks is None:
        return values
    index = [picks.rows.reshape(-1, *(1,) * len(slot.dims))]
    for axis, dim in enumerate(slot.dims, start=1):
        along = picks.species if dim in SPECIES_DIMS else np.arange(values.shape[axis])[None]
        others = [other for other in range(1, values.ndim) if other != axis]
        index.append(np.expand_dims(along, others))
    return np.ascontiguousarray(values[tuple(index)])
