"""Evolution as a question: it turns a model with a community into the model that `evolve` runs.

The new model has no species. Each parameter that had a value per species has one value for all
types, except the trait and what the study derives from it. Its outputs describe where evolution
ends. This module translates in both directions: a point's parameters and a row of scaled traits
become the community's arguments, and each point's `Evolved` becomes a row of the outputs.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...contract.call import Arrays, Batch, BatchFunction, HaltError
from ...contract.community import type_names
from ...contract.declarations import (
    REQUIRED,
    SPECIES_DIMS,
    Dimension,
    Output,
    Parameter,
    Problem,
    accepts,
)
from ...contract.model import Model, cost_of, engine_keywords, is_stochastic
from ...contract.question import Question
from ...contract.setting import Setting, typical_values, varying_names
from ...contract.status import LAST_MODEL_REASON
from ..asking import Flags, Floats, ask
from .course import ENDINGS, GRID, Evolved, course, most_invasions
from .history import EVENTS
from .requests import Indices, SettledRows, Trouble, run_together

REVISION = 1
"""Raise this when a change of the method changes results, so that no store mixes the two."""
MOST_TYPES = 20
"""The highest `most` that a study may ask for."""

# Beside `most` residents, each row of a call has room for this many mutants.
_SPARE_COLUMNS = 8
# For the estimate of cost: a typical point needs so many rows, each about as dear as one point of
# the model, and so many seconds of this package's own work.
_TYPICAL_ROWS = 300
_OWN_SECONDS = 0.002
# The nodes of the stored tree that show the lineages' bends, beyond those at their ends.
_NODES_FOR_BENDS = 112

_UNDECLARED = Parameter()

ValueOf = Callable[[str, tuple[str, ...] | None], Any]
"""Gives a formula the value of a name, with the indices written after it, if there are any.

The values broadcast against each other. A name that the study does not know gives None.
"""


@dataclass(frozen=True)
class TypeRule:
    """A rule of `derive` that depends on the trait, and so is applied to each set of types."""

    name: str
    # ("i",) for a value per type, or ("i", "j") for a value per pair.
    indices: tuple[str, ...]
    # The right side. Like the question, it must be fit to pickle, hash and compare.
    formula: Callable[[ValueOf], Any]


@dataclass(frozen=True)
class EvolutionQuestion(Question):
    """What a study asks under `evolve`."""

    replaces_model: ClassVar[bool] = True
    # A batch calls the community some dozens of times, for all its points together.
    seconds_per_call: ClassVar[float] = 0.1

    trait: str
    low: float
    high: float
    # The founder's trait: a number, or the name of the parameter that holds it.
    start: float | str
    # The most types that may coexist.
    most: int
    # Each rule comes after those that it reads.
    rules: tuple[TypeRule, ...] = ()
    # The parameters that the rules and `start` read.
    reads: tuple[str, ...] = ()
    # Whether the tree and the fitness landscape are kept by a study that lists no outputs.
    with_pictures: bool = True

    @property
    def per_type(self) -> tuple[str, ...]:
        """The names whose values differ between types: the trait, and what follows from it."""
        return (self.trait, *(rule.name for rule in self.rules))

    @property
    def tree_nodes(self) -> int:
        """The length of the stored tree. Each invasion may begin a lineage, which has two ends."""
        return 2 * most_invasions(self.most) + _NODES_FOR_BENDS

    def unscaled(self, x: Floats) -> Floats:
        """Return traits in the model's units, never beyond the range, where it may be invalid."""
        return np.asarray(np.clip(self.low * (1 - x) + self.high * x, self.low, self.high))

    def extend(self, model: Model) -> Model:
        function = _Evolution(model, self)
        trait = model.parameters.get(self.trait, _UNDECLARED)
        meaning = f"{trait.meaning}, {self.trait}" if trait.meaning else self.trait
        mutants = self.unscaled(GRID).tolist()
        problems = {code: Problem(*trouble.value) for trouble, code in function.codes.items()}
        return Model(
            function=function,
            parameters=function.parameters,
            outputs=self._outputs(meaning, trait.units),
            dimensions={
                **model.dimensions,
                "type": Dimension("type, by rising trait", values=range(1, self.most + 1)),
                "mutant": Dimension(meaning, units=trait.units, values=mutants),
                "node": Dimension("node of the tree", values=range(self.tree_nodes)),
            },
            problems={**model.problems, **problems},
            tables=model.tables,
            cost=None if model.cost is None else function.cost,
            check=function.check,
            stochastic=None if model.stochastic is None else function.is_stochastic,
            nogil=model.nogil,
            reference=model.reference,
        )

    def _outputs(self, meaning: str, units: str) -> dict[str, Output]:
        """Declare the outputs, given the meaning and the units of the trait."""
        picture = partial(Output, on_request=not self.with_pictures)
        of_tree = partial(picture, dims=("node",), diagnostic=True)
        return {
            "richness": Output("number of types", dtype=int),
            "traits": Output(meaning, dims=("type",), units=units),
            "abundance": Output("abundance", dims=("type",)),
            "ending": Output("how evolution ends", categories=ENDINGS),
            "fitness": picture("growth when rare", dims=("mutant",)),
            "tree_trait": of_tree(meaning, units=units),
            "tree_time": of_tree("trait change so far", units=units),
            "tree_event": of_tree("event in the tree", categories=(*EVENTS, "none")),
        }


class _Evolution(BatchFunction):
    """Evolution of one trait, to a community that no type can invade."""

    def __init__(self, model: Model, question: EvolutionQuestion) -> None:
        self._model, self._question = model, question
        # Each `Trouble` takes the highest code of a problem that the model leaves free.
        free = (code for code in range(LAST_MODEL_REASON, 0, -1) if code not in model.problems)
        self.codes = dict(zip(Trouble, free, strict=False))

        arguments = inspect.signature(model.function).parameters.values()
        named = {a.name: a for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)}
        takes_keywords = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
        # A function with `**parameters` and no declarations gets whatever the study names.
        self._takes_any = takes_keywords and not model.parameters
        self._model_names = frozenset({*model.parameters, *named} - engine_keywords(model))

        # The study gives the model's parameters, less those that evolve, and what the rules read.
        self.parameters = {
            name: _for_all_types(parameter, is_read=name in question.reads)
            for name, parameter in model.parameters.items()
            if name not in question.per_type
        }
        left_out = {*question.per_type, *(engine_keywords(model) - {"seed"})}
        keywords = {
            name: argument.replace(kind=argument.KEYWORD_ONLY)
            for name, argument in named.items()
            if name not in left_out
        }
        for name in question.reads:
            if name not in self.parameters:
                keywords.setdefault(name, inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY))
                if not self._takes_any:
                    self.parameters[name] = Parameter()
        signature = list(keywords.values())
        if self._takes_any:
            signature.append(inspect.Parameter("_others", inspect.Parameter.VAR_KEYWORD))
        self.__signature__ = inspect.Signature(signature)

    def of_batch(self, batch: Batch) -> Arrays:
        question = self._question
        start: Any = question.start
        if isinstance(start, str):
            start = {**batch.shared, **batch.by_point}[start]
        scaled = (start - question.low) / (question.high - question.low)
        courses = [course(x, question.most) for x in np.broadcast_to(scaled, batch.size).tolist()]
        width = question.most + _SPARE_COLUMNS
        with np.errstate(all="ignore"):
            results = run_together(courses, partial(self._settle, batch), width)
        return self._as_outputs(results)

    def check(self, setting: Setting) -> Iterator[tuple[str, str]]:
        if self._model.check:
            yield from self._model.check(self._with_two_types(setting))

    def is_stochastic(self, setting: Setting) -> bool:
        return is_stochastic(self._model, self._with_two_types(setting))

    def cost(self, setting: Setting) -> float:
        return _OWN_SECONDS + _TYPICAL_ROWS * cost_of(self._model, self._with_two_types(setting))

    def _with_two_types(self, setting: Setting) -> Setting:
        """Return what the model would see of two species, a third and two thirds up the range."""
        values, declared = typical_values(setting), self._model.parameters
        by_point, shared = {}, {}
        for name, value in values.items():
            is_fixed = declared.get(name, _UNDECLARED).fixed
            if isinstance(value, np.ndarray | np.generic) and not is_fixed:
                by_point[name] = np.asarray(value)[None]
            else:
                shared[name] = value
        pair, _ = self._arguments(Batch(1, by_point, shared), np.array([[1, 2]]) / 3)
        typical = {**pair.shared, **{name: value[0] for name, value in pair.by_point.items()}}
        varying = varying_names(setting) | (typical.keys() - values.keys())
        return Setting(type_names(2), frozenset(), typical, varying)

    def _settle(self, batch: Batch, points: Indices, x: Floats, residents: Flags) -> SettledRows:
        """Call the community on rows of types, each with the parameters of one of the `points`."""
        arguments, valid = self._arguments(batch.take(points), x)
        rows = SettledRows(
            holds=np.zeros(len(points), dtype=bool),
            growth=np.zeros(x.shape),
            error=np.zeros(x.shape),
            abundance=np.zeros(x.shape),
            problem=np.where(valid, 0, self.codes[Trouble.OUT_OF_RANGE]).astype(np.int16),
        )
        if not valid.any():
            return rows
        if not valid.all():
            arguments, residents = arguments.take(np.flatnonzero(valid)), residents[valid]
        assert self._model.community is not None
        answers = ask(self._model.community, arguments, residents, type_names(x.shape[1]))
        # An `abundance` that was left out is a single NaN, broadcast to every element.
        is_left_out = not any(answers.abundance.strides) and np.isnan(answers.abundance).all()
        if is_left_out and residents.any():
            raise HaltError("`evolve` needs each resident's `abundance`: this community gives none")
        rows.holds[valid] = answers.persists & answers.attracts & ~answers.doubtful
        rows.growth[valid] = answers.growth
        rows.error[valid] = answers.error
        rows.abundance[valid] = answers.abundance
        rows.problem[valid] = answers.problem
        return rows

    def _arguments(self, batch: Batch, x: Floats) -> tuple[Batch, Flags]:
        """Return the community's arguments for rows × types of scaled traits.

        With them comes whether each row's derived values lie in their parameters' valid ranges.
        """
        width, declared = x.shape[1], self._model.parameters
        per_type = _values_per_type(self._question, batch, self._question.unscaled(x))
        valid = np.ones(batch.size, dtype=bool)
        by_point = {}
        for name, values in (batch.by_point | per_type).items():
            if not self._model_takes(name):
                continue
            parameter = declared.get(name, _UNDECLARED)
            if name not in per_type:
                by_point[name] = _repeated(values, parameter.dims, width, first_axis=1)
                continue
            valid &= accepts(parameter, values).reshape(batch.size, -1).all(axis=1)
            if values.ndim <= len(parameter.dims):
                # A value per type, for a parameter per pair, holds whoever the other is.
                values = np.repeat(values[..., None], width, axis=-1)
            dtype = np.int64 if parameter.integer else float
            with np.errstate(invalid="ignore"):
                by_point[name] = np.ascontiguousarray(values, dtype)
        shared = {
            name: _repeated(value, declared.get(name, _UNDECLARED).dims, width, first_axis=0)
            for name, value in batch.shared.items()
            if self._model_takes(name)
        }
        return Batch(batch.size, by_point, shared, seeds=batch.seeds), valid

    def _model_takes(self, name: str) -> bool:
        return self._takes_any or name in self._model_names

    def _as_outputs(self, results: list[Any]) -> Arrays:
        """Return the results of `run_together` as arrays, padded to their dimensions' lengths."""
        question, size, nodes = self._question, len(results), self._question.tree_nodes
        outputs: Arrays = {
            "traits": np.full((size, question.most), np.nan),
            "abundance": np.full((size, question.most), np.nan),
            "fitness": np.full((size, len(GRID)), np.nan),
            "tree_trait": np.full((size, nodes), np.nan),
            "tree_time": np.full((size, nodes), np.nan),
            "richness": np.zeros(size, np.int16),
            "ending": np.zeros(size, np.int16),
            "problem": np.zeros(size, np.int16),
            # The code after the last event is "none".
            "tree_event": np.full((size, nodes), len(EVENTS), dtype=np.int8),
        }
        for point, result in enumerate(results):
            if not isinstance(result, Evolved):
                is_ours = isinstance(result, Trouble)
                outputs["problem"][point] = self.codes[result] if is_ours else result
                continue
            outputs["richness"][point] = len(result.x)
            outputs["ending"][point] = ENDINGS.index(result.ending)
            times, tree_x, events = result.history.tree(nodes)
            rows = {
                "traits": question.unscaled(result.x),
                "abundance": result.abundance,
                "fitness": result.fitness,
                "tree_trait": question.unscaled(tree_x),
                "tree_time": times * (question.high - question.low),
                "tree_event": np.array(events),
            }
            for name, values in rows.items():
                outputs[name][point, : len(values)] = values
        return outputs


def _for_all_types(parameter: Parameter, is_read: bool) -> Parameter:
    """Return a parameter without its axes of species. One that a rule reads is not optional."""
    dims = tuple(dim for dim in parameter.dims if dim not in SPECIES_DIMS)
    default = REQUIRED if is_read and parameter.default is None else parameter.default
    choices = None if parameter.choices == "species" else parameter.choices
    return dataclasses.replace(parameter, dims=dims, default=default, choices=choices, by_row=False)


def _repeated(values: Any, dims: tuple[str, ...], width: int, first_axis: int) -> Any:
    """Undo `_for_all_types`: repeat the study's one value along each axis of species."""
    if values is None:
        return None
    for axis, dim in enumerate(dims, start=first_axis):
        if dim in SPECIES_DIMS:
            values = np.repeat(np.expand_dims(values, axis), width, axis=axis)
    return values


def _values_per_type(question: EvolutionQuestion, batch: Batch, traits: Floats) -> Arrays:
    """Return the trait and each rule's value, as rows × types or rows × types × types."""
    per_type: Arrays = {question.trait: traits}
    for rule in question.rules:
        with np.errstate(all="ignore"):
            values = rule.formula(partial(_operand, rule, per_type, batch))
        shape = (batch.size, *[traits.shape[1]] * len(rule.indices))
        per_type[rule.name] = np.broadcast_to(values, shape)
    return per_type


def _operand(
    rule: TypeRule, per_type: Arrays, batch: Batch, name: str, indices: tuple[str, ...] | None
) -> Any:
    """Return a name's value in a rule, with an axis of rows and one for each index of the rule.

    In a rule for `alpha[i, j]`, `x[i]` is rows × types × 1, and `x[j]` is rows × 1 × types.
    """
    if name in batch.by_point:
        return batch.by_point[name].astype(float).reshape(-1, *[1] * len(rule.indices))
    if name not in per_type:
        return batch.shared.get(name)
    values = per_type[name]
    if indices is None:
        indices = rule.indices[: values.ndim - 1]
    # This transposes `d[j, i]`, and takes the diagonal for `d[i, i]`.
    in_order = "".join(index for index in rule.indices if index in indices)
    ordered = np.einsum(f"p{''.join(indices)}->p{in_order}", values)
    missing = [1 + axis for axis, index in enumerate(rule.indices) if index not in indices]
    # It is made contiguous because NumPy's strided and vector loops may round differently.
    return np.expand_dims(np.ascontiguousarray(ordered), missing)
