"""Compute chosen points of a plan, without a store.

A run computes whole chunks and writes them (`tasks/`). Whatever else needs a model's results gets
them here, in one of two ways.

`PointEvaluator` gives checked outputs and a status for every point, on any executor. The points
are positions in the design, or any values of the sample's factors:

    with placement.executor(job, work) as executor:
        evaluator = PointEvaluator(job, executor)
        results = evaluator.at_values({"r": np.array([0.1, 0.2])})

`ModelProbe` serves the checks before a run (`probing/`), with `single_points` and `attempt`. Those
call the model one batch at a time and look at its raw arrays or its error, since its outputs may
not be known yet. A model may crash or hang, so it is called in another process wherever the run
would do that. The process is handed on to the run, and the model is loaded and compiled only once.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..contract.call import Arrays, Batch, HaltError, call
from ..contract.status import NO_REASON, Status
from ..design.design import Flat
from ..design.plan import Plan
from .executors.executor import Executor
from .tasks.evaluation import checked_call, evaluate
from .tasks.isolation import Isolation
from .tasks.placement import stays_in_process
from .tasks.progress import Progress
from .tasks.task import Job
from .tasks.watch import Watch

R = TypeVar("R")
# A point's place along each dimension of the design.
Position = tuple[int, ...]
Seeds = NDArray[np.uint64]

# A request is cut into about this many tasks, so that every core has work.
_TASKS = 16
# A task is given at least this much work, so that its overhead of some milliseconds is small.
_SHORTEST_TASK_SECONDS = 0.1


def single_points(plan: Plan, positions: Iterable[Position]) -> Iterator[tuple[Position, Batch]]:
    """Yield each position whose parameters are in range, with a batch of that one point."""
    for position in positions:
        batch, out_of_range = plan.at([position])
        if out_of_range is None:
            yield position, batch


def attempt(caller: Callable[[Batch], R], batch: Batch) -> R | BaseException:
    """Return the result of one call, or the error that the model raised.

    Only an error that halts the whole run, and an interruption, are raised here.
    """
    try:
        return caller(batch)
    except HaltError:
        raise
    except (Exception, SystemExit) as error:
        return error


@dataclass(frozen=True)
class PointResults:
    """The results of some points, in the order in which they were asked for."""

    # Each output has the points on its first axis, and its fill where the status is not ok.
    outputs: Arrays
    status: NDArray[np.int8]
    # Why one of the points has no result, in one line. Empty if there is nothing to say.
    trouble: str


@dataclass(frozen=True)
class Variant:
    """A plan as some points are to be computed with it. This base changes nothing.

    A subclass may change the model's arguments and results, as `verification.tightening` does.
    """

    plan: Plan

    def batch(self, columns: Arrays, indices: Arrays, size: int) -> tuple[Batch, Any]:
        """Return what `Points.batch` does, for `size` points in a row."""
        return self.plan.points(size).batch(columns, indices, (size,))

    def as_stored(self, name: str, values: NDArray[Any]) -> NDArray[Any]:
        """Return an output in the shape that the study's own plan gives it."""
        return values


# A function that makes a variant of a plan. It travels to the workers, where the plan already is.
Variation = Callable[[Plan], Variant]


@dataclass(frozen=True)
class _Task:
    """Some consecutive points of a request, of which the first is its point number `start`."""

    start: int
    flat: Flat
    # The values of the sample's factors, or None for those that the design has at `flat`.
    values: Arrays | None
    # None gives each point the random stream that it has in the run.
    seeds: Seeds | None
    variation: Variation


@dataclass(frozen=True)
class PointEvaluator:
    """Computes any points of a job's plan. It writes nothing, and may be asked many times.

    The job travels to each worker once, and the executor stays open between requests. With no
    executor, points are computed in the calling thread. Either way the model runs in a process of
    its own if the job is isolated. A point that is out of range or fails gets a status, as in a
    run, and raises no error.
    """

    job: Job
    executor: Executor | None = None
    # Whether a long request shows its progress.
    progress: bool = False

    def at_positions(
        self,
        flat: ArrayLike,
        seeds: Seeds | None = None,
        variations: Sequence[Variation] = (Variant,),
    ) -> PointResults:
        """Return the results at points of the design, which are numbered in C order.

        `seeds` replaces the points' own random streams. With several `variations`, each computes
        its own outputs at all the points, and a point has the highest of their status codes.
        """
        return self._evaluate(np.asarray(flat, dtype=np.int64), None, seeds, variations)

    def at_values(
        self, values: Mapping[str, ArrayLike], flat: ArrayLike = 0, seeds: Seeds | None = None
    ) -> PointResults:
        """Return the results for any values of the sample's factors, given as one column each.

        The rest of each point comes from its position `flat` in the design: the grid's values,
        its species and, without `seeds`, its random stream. By default that is the first point.
        """
        sample = self.job.plan.design.sample
        factors = [item.name for item in sample.swept] if sample else []
        if not factors or set(values) != set(factors):
            raise ValueError(f"give a column for each of the factors {factors}, not {list(values)}")
        columns = {name: np.asarray(column) for name, column in values.items()}
        shape = columns[factors[0]].shape
        if len(shape) != 1 or any(column.shape != shape for column in columns.values()):
            raise ValueError("the columns must have one dimension, and be of one length")
        positions = np.broadcast_to(np.asarray(flat, dtype=np.int64), shape)
        return self._evaluate(positions, columns, seeds, (Variant,))

    def _evaluate(
        self,
        flat: Flat,
        values: Arrays | None,
        seeds: Seeds | None,
        variations: Sequence[Variation],
    ) -> PointResults:
        outputs: Arrays = {}
        tasks = []
        for variation in variations:
            plan = variation(self.job.plan).plan
            for name in plan.outputs:
                kept = self.job.plan.outputs[name]
                outputs[name] = np.full((len(flat), *kept.shape), kept.fill, kept.dtype)
            size = self._task_size(plan, len(flat))
            for start in range(0, len(flat), size):
                rows = slice(start, start + size)
                own_values = None if values is None else {n: v[rows] for n, v in values.items()}
                own_seeds = None if seeds is None else seeds[rows]
                tasks.append(_Task(start, flat[rows], own_values, own_seeds, variation))
        status = np.full(len(flat), Status.OK, np.int8)
        troubles: dict[int, str] = {}

        def collect(finished: tuple[int, PointResults]) -> None:
            start, part = finished
            rows = slice(start, start + len(part.status))
            for name, array in part.outputs.items():
                outputs[name][rows] = array
            status[rows] = np.maximum(status[rows], part.status)
            if part.trouble:
                troubles[start] = part.trouble
            bar.advance(len(part.status))

        with Progress(len(flat) * len(variations), 0, self.progress) as bar:
            if self.executor is None:
                for task in tasks:
                    collect(_compute(self.job, task))
            else:
                self.executor.map(_compute, self.job, tasks, collect)
        return PointResults(outputs, status, troubles[min(troubles)] if troubles else "")

    def _task_size(self, plan: Plan, points: int) -> int:
        """Return the number of points in one task, which is also one batch."""
        fewest = math.ceil(_SHORTEST_TASK_SECONDS / plan.cost)
        return min(plan.batch_size(), max(fewest, math.ceil(points / _TASKS)))


def _compute(job: Job, task: _Task) -> tuple[int, PointResults]:
    """Compute one task, wherever the executor has put it."""
    job.raise_if_stopped()
    variant = task.variation(job.plan)
    plan, design = variant.plan, variant.plan.design
    indices = design.indices_at(task.flat)
    if task.values is None:
        columns = design.columns_at(task.flat)
    else:
        columns = design.grid_columns_at(indices) | task.values
    size = len(task.flat)
    if task.variation is Variant and size <= job.points_capacity:
        # A fit asks thousands of times for a few points, and to make their arrays would take long.
        batch, out_of_range = job.points().batch(columns, indices, (size,))
    else:
        batch, out_of_range = variant.batch(columns, indices, size)
    if task.seeds is not None and batch.seeds is not None:
        batch = dataclasses.replace(batch, seeds=task.seeds)
    isolated = job.caller.isolation.call if job.caller.isolation else None
    caller = functools.partial(checked_call, plan, isolated=isolated)
    result = evaluate(plan, batch, out_of_range, caller)

    # An output may be a view of an argument, which this thread's next task writes over.
    outputs = {name: variant.as_stored(name, a).copy() for name, a in result.outputs.items()}
    status = np.full(batch.size, Status.OK, np.int8) if result.status is None else result.status
    first_error = next(iter(result.errors.values()), "")
    trouble = first_error.splitlines()[-1] if first_error else ""
    if not trouble and result.reason is not None and result.reason.max() != NO_REASON:
        trouble = plan.reasons()[int(result.reason.max())].message
    return task.start, PointResults(outputs, status, trouble)


class ModelProbe:
    """Makes callers of a model. With `isolate`, none of them calls it in this process.

    As a context manager it ends the model's process after an error, and else leaves it running.
    """

    def __init__(self, isolate: bool) -> None:
        self._isolate = isolate
        self.isolation: Isolation | None = None

    def for_trial(self, plan: Plan) -> Callable[[Batch], Arrays]:
        """Return a caller for the first, timed calls.

        Any process is started now, so that its start does not count towards the model's cost.
        """
        apart = not (plan.source.inline or plan.model.nogil)
        isolated = self._isolate or apart or plan.timeout is not None
        if isolated:
            self._started(plan)
        return self._caller(plan, isolated)

    def for_examination(self, plan: Plan, limit: float | None = None) -> Callable[[Batch], Arrays]:
        """Return a caller for points all over the design, each ended after `limit` seconds.

        It isolates more readily than the run, since a crash here would come again at every run. The
        limit holds only in an isolated process.
        """
        here = plan.source.inline and not self._isolate
        return self._caller(plan, not (here and stays_in_process(plan, plan.design.points)), limit)

    def _started(self, plan: Plan) -> Isolation:
        if self.isolation is None:
            self.isolation = Isolation(plan.source, plan.timeout)
            self.isolation.start()
        return self.isolation

    def _caller(
        self, plan: Plan, isolated: bool, limit: float | None = None
    ) -> Callable[[Batch], Arrays]:
        watch = Watch(plan)

        def caller(batch: Batch) -> Arrays:
            if isolated and limit:
                # Started by the call, its process keeps imports and compiling off the clock.
                self.isolation = self.isolation or Isolation(plan.source, plan.timeout)
                return self.isolation.call(batch, limit)
            isolation = self._started(plan) if isolated else None
            with watch.over(batch), np.errstate(all="ignore"):
                return isolation.call(batch) if isolation else call(plan.model, batch)

        return caller

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind and self.isolation:
            self.isolation.close()
