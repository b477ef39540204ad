"""Cut the points of a chunk into batches, and take each through the model.

The batches follow the `Pace` of the process. If a chunk turns out to be far slower than was
planned, its task may also give it up, so that `sharing.py` can spread it over all the cores.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...contract.call import Arrays
from ...contract.grid_form import GridForm, grid_form_of
from ...design.chunks import Chunks, Region, shape_of
from ...design.plan import Plan
from ...design.points import Points
from ...numerics.interruption import OverdueError, timed
from .evaluation import Evaluated, checked_results, evaluate
from .pace import SLOW_SECONDS
from .watch import ModelCaller

# Positions in a chunk, counted through its points in C order.
Rows = NDArray[np.intp]

# A chunk is given up only if it would take this many times what was planned for it, and this many
# times the work that giving it up loses.
_TIMES_PLANNED = 4
# A model's form for a grid gets this many points at a time, about a millisecond's work, and is used
# only if a row of the chunk is long enough for vector code.
_POINTS_PER_BLOCK = 2**21
_FEWEST_COLUMNS = 64


class Batching(Protocol):
    """What the batches need of a task's `Job`."""

    @property
    def plan(self) -> Plan: ...

    @property
    def caller(self) -> ModelCaller: ...

    def points(self) -> Points:
        """Return this thread's arrays for the model's arguments."""

    def raise_if_stopped(self) -> None:
        """Raise StoppedError if the run has ended."""


class FinishedBatch(NamedTuple):
    """A batch with its results."""

    # The batch's index into the chunk, and the shape of what that selects.
    where: tuple[Any, ...]
    shape: tuple[int, ...]
    result: Evaluated


@dataclass(eq=False)
class SlowChunkError(BaseException):
    """A task gives up its chunk, of which it has written nothing, to have it shared out."""

    region: Region
    # The points that the task was to compute, and the seconds that each now seems to take.
    rows: Rows
    cost: float


def finished_batches(
    job: Batching, region: Region, columns: Arrays, rows: Rows | None, may_give_up: bool = False
) -> Iterator[FinishedBatch]:
    """Compute points of a chunk, and yield each batch. Its results last until the next one.

    Args:
        job: the plan, and the means to call its model.
        region: the chunk's part of the design.
        columns: the values of the swept parameters over that region.
        rows: the points to compute. None means all, which go in blocks and need no index.
        may_give_up: whether to raise SlowChunkError if the points prove slow enough to share.
    """
    plan, pace, shape = job.plan, job.caller.pace, shape_of(region)
    points, total = job.points(), math.prod(shape) if rows is None else len(rows)
    if rows is None and (form := _grid_form(job, shape)):
        yield from _blocks_of_a_grid(job, form, columns, shape)
        return
    indices = plan.design.indices(region) if points.needs_indices else {}
    # Blocks follow one another in C order, so rows can take over from them at any point.
    blocks = iter(Chunks.of_about(plan.batch_size(), shape))
    done, began = 0, time.monotonic()
    while done < total:
        job.raise_if_stopped()
        if rows is None and shape and not pace.is_as_planned:
            rows = np.arange(total)
        where: tuple[Any, ...]
        if rows is None or not shape:
            where = next(blocks)
            batch_shape = shape_of(where)
        else:
            where = np.unravel_index(rows[done : done + pace.batch_size()], shape)
            batch_shape = where[0].shape
        size = math.prod(batch_shape)
        arguments = points.batch(select(columns, where), select(indices, where), batch_shape)
        try:
            with timed(pace.limit(size)) as stopwatch:
                result = evaluate(plan, *arguments, job.caller)
        except OverdueError:
            pace.stopped(size, stopwatch)
            rows = np.arange(total) if rows is None else rows
        else:
            pace.finished(size, stopwatch)
            yield FinishedBatch(where, batch_shape, result)
            done += size
        if may_give_up and not pace.is_as_planned and total - done > pace.fewest_points:
            lost = (time.monotonic() - began) * bool(done)
            worth = max(SLOW_SECONDS, _TIMES_PLANNED * max(plan.cost * total, lost))
            if pace.cost * (total - done) > worth:
                raise SlowChunkError(region, np.arange(total) if rows is None else rows, pace.cost)


def _grid_form(job: Batching, shape: tuple[int, ...]) -> GridForm | None:
    """Return the model's form for a whole grid, if it has one that suits a chunk of this shape."""
    plan = job.plan
    is_wide = bool(shape) and shape[-1] >= _FEWEST_COLUMNS
    if not is_wide or job.caller.isolation or not job.points().follow_from_axes:
        return None
    # A small study is over before a second kernel could be loaded.
    is_large = plan.design.points >= _POINTS_PER_BLOCK
    return grid_form_of(plan.model, plan.outputs.keys(), plan.species) if is_large else None


def _blocks_of_a_grid(
    job: Batching, form: GridForm, columns: Arrays, shape: tuple[int, ...]
) -> Iterator[FinishedBatch]:
    """Compute a whole chunk with the model's form for a grid."""
    for where in Chunks.of_about(_POINTS_PER_BLOCK, shape):
        job.raise_if_stopped()
        block = shape_of(where)
        arguments = job.points().on_grid(select(columns, where), block)
        returned = form.compute((math.prod(block[:-1]), block[-1]), **arguments)
        yield FinishedBatch(where, block, checked_results(job.plan, returned, math.prod(block)))


def select(columns: Arrays, where: tuple[Any, ...]) -> Arrays:
    """Return a batch's part of each column.

    A column has length 1 along the dimensions that do not change it, and stays so, to be broadcast.
    """
    whole: Any = slice(None) if where and isinstance(where[0], slice) else np.zeros(1, dtype=int)
    return {
        name: values[tuple(i if n > 1 else whole for i, n in zip(where, values.shape, strict=True))]
        for name, values in columns.items()
    }
