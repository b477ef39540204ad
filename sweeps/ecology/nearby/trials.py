"""Call a model at *trials*: copies of a batch's points, each with one parameter changed.

A search goes where the study does not, so a trial may be out of range, be invalid, fail to converge
or make the model raise. None of that is the point's fault, and each only leaves that trial without
a value. A call that raises is halved until the trials that raise are alone, so that no trial's
result depends on the others. Every trial keeps its point's seed.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...contract.call import Arrays, Batch, ContractError, HaltError
from ...contract.labelled import aligned, axes_of, is_blank
from ...contract.model import Model, cost_of, usage_of
from ...contract.nearby import Varied
from ...contract.question import call_for
from ...contract.setting import Setting
from ...errors import suggest

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Faults = NDArray[np.int8]

# Why a trial has no value. They are negative, so that one array can hold them beside classes.
UNANSWERED, INVALID, OUT_OF_RANGE = -1, -2, -3

# One call of the model gets no more trials than this, which keeps its arrays in the cache.
_MOST_TRIALS = 2**14
# Nor do their arguments and results take more than this.
_BYTES_PER_CALL = 8 * 2**20
# A call of a solver takes about this long, however few its points.
_CHEAP_SECONDS = 0.005


class Changer(Protocol):
    """What the study knows, and a model does not: how to change one parameter at a point."""

    @property
    def varied(self) -> tuple[Varied, ...]:
        """The numbers that can be changed, in the order of the dimension `parameter`."""

    @property
    def needed(self) -> frozenset[str]:
        """The names that a batch must have in `study_values`."""

    def matter(self, batch: Batch) -> NDArray[np.bool_]:
        """Return which of the numbers can reach the model, as points × parameters."""

    def changed(
        self, batch: Batch, which: Indices, values: Floats, faults: Faults
    ) -> Iterator[tuple[Indices, Batch]]:
        """Yield rows of the batch, and their arguments with `varied[which]` set to `values`.

        A row whose parameters are then out of range is in no group, and gets a code in `faults`.
        """


def _element(values: NDArray[Any], index: Any) -> NDArray[Any]:
    """Return one element of a parameter at each point."""
    return np.asarray(values[:, *index])


class Trials:
    """One output of a model, at the points of a batch and at trials near them."""

    def __init__(self, model: Model, batch: Batch, changer: Changer, output: str) -> None:
        self._model, self._batch, self._changer, self._output = model, batch, changer, output
        # All that the model returns at the points themselves. An error here is the point's own.
        self.returned = call_for(model, batch, {output})
        if output not in self.returned:
            advice = suggest(output, self.returned)
            raise ContractError(f"`of` names '{output}', which the model does not return. {advice}")
        # The model may fill the same array again at its next call.
        self.own = self.returned[output].copy()
        if self.own.shape[:1] != (batch.size,):
            raise ContractError(f"the output {output} must have the points on its first axis")
        self.own_faults = self._faults(self.returned, batch.size)
        self.problem = np.array(self.returned.get("problem", np.zeros(batch.size, np.int16)))
        # Each varied parameter's value, as points × parameters.
        self.values: Floats = np.column_stack(
            [_element(batch.study_values[item.parameter], item.element) for item in changer.varied]
        )
        # Which of those can reach the model. Under `pairs`, most belong to other species.
        self.matter = changer.matter(batch)

    @property
    def one_by_one(self) -> bool:
        """Whether trials cost the same alone as together, so that none should be made in vain."""
        return self._model.takes == "scalars"

    @functools.cached_property
    def cheap_trials(self) -> float:
        """How many trials cost so little that a call may as well have them, if it saves another."""
        model, batch = self._model, self._batch
        if self.one_by_one or not model.nogil:
            return 0.0
        values = {**batch.shared, **{name: array[0] for name, array in batch.by_point.items()}}
        try:
            cost = cost_of(
                model, Setting(usage_of(model).species, frozenset({self._output}), values)
            )
        except LookupError:
            return 0.0
        return _CHEAP_SECONDS / cost if cost else 0.0

    def sizes(self, points: Indices, which: Indices) -> Floats:
        """Return a scale for values that are 0: their parameter's largest element, or else 1."""
        largest = np.column_stack(
            [
                np.abs(self._batch.study_values[item.parameter]).reshape(len(self.own), -1).max(1)
                for item in self._changer.varied
            ]
        )[points, which]
        return np.where(np.isfinite(largest) & (largest > 0), largest, 1.0)

    def at(self, points: Indices, which: Indices, values: Floats) -> tuple[NDArray[Any], Faults]:
        """Return the output at each trial, and why a trial has none, or 0.

        A trial is one of the batch's `points`, with the parameter `which` set to one of `values`.
        """
        batch, is_text = self._batch, self.own.dtype.kind in "UTO"
        shape = (len(points), *self.own.shape[1:])
        results = np.full(shape, "", object) if is_text else np.full(shape, np.nan)
        faults = np.zeros(len(points), np.int8)
        arrays = (*batch.by_point.values(), *batch.study_values.values(), self.own)
        fitting = _BYTES_PER_CALL // max(1, sum(array[:1].nbytes for array in arrays))
        step = max(1, min(_MOST_TRIALS, fitting))
        for first in range(0, len(points), step):
            part = slice(first, first + step)
            copies = batch.take(points[part])
            for rows, group in self._changer.changed(
                copies, which[part], values[part], faults[part]
            ):
                self._fill(group, first + rows, results, faults)
        return results, faults

    def _fill(self, group: Batch, places: Indices, results: NDArray[Any], faults: Faults) -> None:
        """Compute a group of trials, and enter them at their `places`."""
        everything = np.arange(group.size)
        waiting = list(everything[:, None]) if self.one_by_one else [everything]
        while waiting:
            rows = waiting.pop()
            part = group if len(rows) == group.size else group.take(rows)
            try:
                returned = call_for(self._model, part, {self._output})
                results[places[rows]] = self._like_own(returned[self._output], len(rows))
                faults[places[rows]] = self._faults(returned, len(rows))
            except HaltError:
                raise
            except (Exception, SystemExit):
                if len(rows) == 1:
                    faults[places[rows]] = UNANSWERED
                else:
                    waiting += np.array_split(rows, 2)

    def _like_own(self, values: NDArray[Any], size: int) -> NDArray[Any]:
        """Return the output of some trials, with the shape and the labels that the points' has."""
        shape = (size, *self.own.shape[1:])
        if values.shape == (size,) and is_blank(values):
            return np.full(shape, np.nan)
        axes = zip(axes_of(values), axes_of(self.own), strict=True)
        for axis, (here, wanted) in enumerate(axes):
            if axis and here.labels is not None and wanted.labels is not None:
                values = aligned(values, axis, here.labels, wanted.labels, self._output)
        if values.shape != shape:
            raise ContractError(f"the output {self._output} changes its shape")
        return values

    def _faults(self, returned: Arrays, size: int) -> Faults:
        """Return the fault that the model reports of each row, by `problem` or `status`, or 0."""
        faults = np.zeros(size, np.int8)
        if "status" in returned and returned["status"].dtype.kind in "UTO":
            words = returned["status"].astype(str)
            faults[~np.isin(words, ("", "ok"))] = UNANSWERED
            faults[words == "invalid"] = INVALID
        # Without declared problems, `problem` is a result of the function's own.
        if "problem" in returned and self._model.problems and np.any(returned["problem"]):
            codes, problems = np.nan_to_num(returned["problem"]), self._model.problems
            invalid = [code for code, problem in problems.items() if problem.status == "invalid"]
            faults[codes != 0] = UNANSWERED
            faults[np.isin(codes, invalid)] = INVALID
        return faults
