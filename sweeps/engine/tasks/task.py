"""One task: build the points of a chunk, call the model on them, and write the chunk.

`compute_chunk` reads what the store has of its chunk, and computes only what is lacking. So it is
safe to repeat, and the one function begins, resumes and mends a store. Results go straight from the
worker to the store. Only a `Tally` of counts returns to the *driver*, the process that leads the
run, unless the chunk proves so slow that `sharing.py` shares it out.

A worker may outlive a run that was killed, or go on with a task that the driver has given up for
lost, and by then the store may hold newer results or another study. So every write of a task passes
a `WriteGuard`, which checks the write token that `store/lock.py` describes.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...contract.call import Arrays, StoppedError
from ...contract.status import NO_REASON, Status, all_ok, is_all_ok
from ...design.chunks import Chunks, Region, shape_of
from ...design.plan import Plan
from ...design.points import Points
from ...store import failures, outdated
from ...store.chunk_io import ChunkIO, blank_outputs
from ...store.inventory import Census
from ...store.location import Location
from ...store.lock import check_token
from ..executors.executor import Hooks
from .batches import FinishedBatch, Rows, finished_batches, select
from .evaluation import Evaluated
from .isolation import Isolation
from .watch import ModelCaller


class WriteGuard:
    """Lets a process's tasks write only while their run goes on and still holds the store.

    With no `run_token`, and outside `using_token`, the store's lock is not checked.
    """

    def __init__(self, location: Location, run_token: str | None) -> None:
        self._location, self._run_token = location, run_token
        self._this_thread = threading.local()
        # Set when the run stops. Tasks look at it between batches, to give up early.
        self.closed = threading.Event()
        self._writers = 0
        self._changed = threading.Condition()

    @contextlib.contextmanager
    def using_token(self, token: str) -> Iterator[None]:
        """Check this token in place of the run's, in this thread alone.

        Dask may run a task of an earlier round again in another thread of the same process.
        """
        self._this_thread.token = token
        try:
            yield
        finally:
            del self._this_thread.token

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Enclose a write. Raise StoppedError after `close`, and HaltError if the token is gone."""
        with self._changed:
            if self.closed.is_set():
                raise StoppedError
            self._writers += 1
        try:
            if token := getattr(self._this_thread, "token", self._run_token):
                check_token(self._location, token)
            yield
        finally:
            with self._changed:
                self._writers -= 1
                self._changed.notify_all()

    def close(self) -> None:
        """Refuse further writes, and wait until those that have begun are over."""
        with self._changed:
            self.closed.set()
            self._changed.wait_for(lambda: not self._writers)


class GuardedChunkIO(ChunkIO):
    """A `ChunkIO` whose every change passes a `WriteGuard`."""

    def __init__(self, location: Location, plan: Plan, chunks: Chunks, guard: WriteGuard) -> None:
        super().__init__(location, plan, chunks)
        self._guard = guard

    def forget(self, *args: Any, **kwargs: Any) -> None:
        with self._guard.writing():
            super().forget(*args, **kwargs)

    def write(self, *args: Any, **kwargs: Any) -> None:
        with self._guard.writing():
            super().write(*args, **kwargs)

    def write_factors(self, *args: Any, **kwargs: Any) -> None:
        with self._guard.writing():
            super().write_factors(*args, **kwargs)


class SharedResults(NamedTuple):
    """The results of a chunk's points, which other tasks have computed. See `sharing.py`."""

    region: Region
    rows: Rows
    batches: list[FinishedBatch]


@dataclass(frozen=True)
class Job(Hooks):
    """All that a task needs beside its chunk's number. It travels to each worker once.

    It is the context that an `Executor` hands to each task, and its `Hooks` let the executor
    isolate the model and stop the writes.
    """

    plan: Plan
    location: Location
    chunks: Chunks
    retry_failed: bool = False
    # The write token of the run's lock.
    run_token: str | None = None
    # While an outdated store is checked: the outputs whose stored values are compared with the new.
    rechecked: tuple[str, ...] = ()
    # These three are not pickled: each process makes its own.
    write_guard: WriteGuard = field(init=False)
    caller: ModelCaller = field(init=False)
    # What each thread keeps for itself.
    _scratch: threading.local = field(init=False, default_factory=threading.local)

    def __post_init__(self) -> None:
        object.__setattr__(self, "write_guard", WriteGuard(self.location, self.run_token))
        object.__setattr__(self, "caller", ModelCaller(self.plan))

    @cached_property
    def io(self) -> ChunkIO:
        """The store's arrays, which are opened when this process first needs them."""
        return GuardedChunkIO(self.location, self.plan, self.chunks, self.write_guard)

    @property
    def trusted(self) -> bool:
        """Whether the model may run in a worker's own process: only an installed kernel may."""
        plan = self.plan
        return plan.source.trusted and plan.model.nogil and plan.timeout is None

    @property
    def crashed(self) -> bool:
        return bool(self.caller.isolation and self.caller.isolation.crashed)

    def arrive(self, isolated: bool, say: Callable[[str], None]) -> None:
        self.caller.watch.say = say
        if isolated:
            self.isolate()

    def isolate(self, isolation: Isolation | None = None) -> None:
        """From now on, call the model in processes of its own."""
        self.caller.isolation = isolation or Isolation(self.plan.source, self.plan.timeout)

    def stop(self) -> None:
        self.write_guard.close()
        if self.caller.isolation:
            self.caller.isolation.close()

    @cached_property
    def points_capacity(self) -> int:
        """The most points that the arrays of `points` hold."""
        return min(self.plan.batch_size(), math.prod(self.chunks.block))

    def points(self) -> Points:
        """Return this thread's arrays for the model's arguments, which each batch reuses."""
        if not hasattr(self._scratch, "points"):
            self._scratch.points = self.plan.points(self.points_capacity)
        points: Points = self._scratch.points
        return points

    def raise_if_stopped(self) -> None:
        """Raise StoppedError if the run has ended, so that a task gives up early."""
        if self.write_guard.closed.is_set():
            raise StoppedError

    @contextlib.contextmanager
    def sharing(
        self, may_give_up: bool = False, results: SharedResults | None = None
    ) -> Iterator[None]:
        """Let this thread's task give up a slow chunk, or hand it the results of one."""
        self._scratch.sharing = may_give_up, results
        try:
            yield
        finally:
            del self._scratch.sharing

    def batches(
        self, region: Region, columns: Arrays, rows: Rows | None
    ) -> Iterable[FinishedBatch]:
        """Return the results of these rows of a chunk, or of all, in batches."""
        may_give_up, shared = getattr(self._scratch, "sharing", (False, None))
        if shared is not None and shared.region == region:
            # The store may have changed since the chunk was given up, as when a file is lost.
            wanted = np.arange(math.prod(shape_of(region))) if rows is None else rows
            if np.array_equal(shared.rows, wanted):
                return list(shared.batches)
        return finished_batches(self, region, columns, rows, may_give_up)

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, tuple(getattr(self, item.name) for item in fields(self) if item.init)


@dataclass
class Tally:
    """What a task reports back: counts, never results."""

    # All points of the chunk, whether this task computed them or found them in the store.
    census: Census = field(default_factory=Census)
    computed: int = 0
    first_error: str = ""
    # The points of an outdated store whose results have changed.
    changed: int = 0

    def merge(self, other: Tally) -> None:
        self.census.merge(other.census)
        self.computed += other.computed
        self.changed += other.changed
        self.first_error = self.first_error or other.first_error

    def work_only(self) -> Tally:
        """Return the tally without its census, for a chunk that will be counted later."""
        return Tally(computed=self.computed, first_error=self.first_error, changed=self.changed)


def run_with_token(token: str, task: Callable[[Job, Any], Any], job: Job, item: Any) -> Any:
    """Run a task that may write only while the store has this token of its round."""
    with job.write_guard.using_token(token):
        return task(job, item)


def compute_chunk(job: Job, index: int, wanted: NDArray[np.bool_] | None = None) -> Tally:
    """Compute and write the points that a chunk lacks, or of those only the `wanted` ones."""
    plan, io, region = job.plan, job.io, job.chunks[index]
    chunk = io.read(index)
    # Which points to compute. None means all, which is the usual case and needs no mask.
    todo = wanted
    if chunk is None:
        io.forget(index)
        chunk = io.blank(index)
        if wanted is not None:
            blank_outputs(plan, chunk, ...)
    else:
        lacking = chunk["status"] == Status.PENDING
        if job.retry_failed:
            lacking |= chunk["status"] == Status.FAILED
        todo = np.asarray(lacking if wanted is None else lacking & wanted)

    tally = Tally(computed=chunk["status"].size if todo is None else int(todo.sum()))
    factors_due = io.owns_factors(index) and (tally.computed > 0 or not io.factors_intact(index))
    columns = plan.design.columns(region) if tally.computed or factors_due else {}
    if factors_due:
        io.write_factors(index, columns)
    if tally.computed:
        # In an outdated store, the earlier solver's values at the points that have any.
        before: Arrays = {}
        if job.rechecked and todo is not None:
            answered = todo & outdated.has_values(chunk, job.rechecked)
            if answered.any():
                before = {name: chunk[name][answered] for name in job.rechecked}
            # A point that fails this time must not keep those values.
            blank_outputs(plan, chunk, todo)
        failed = _fill(job, region, columns, todo, chunk)
        if before:
            after = {name: chunk[name][answered] for name in before}
            tally.changed = outdated.count_changed(before, after)
        tally.first_error = failed.detailed[0].error if failed.detailed else ""
        # The record of failures goes first, since a chunk with failed points is damaged without it.
        with job.write_guard.writing():
            _record_failures(job, index, todo, failed, chunk["status"])
        io.write(index, chunk)
    tally.census.add(chunk["status"], chunk.get("reason"))
    return tally


def _fill(
    job: Job, region: Region, columns: Arrays, todo: NDArray[np.bool_] | None, chunk: Arrays
) -> failures.FailureLog:
    """Compute the points in `todo` into the chunk, a batch at a time, and return their failures.

    `columns` has the values of the swept parameters over the chunk's `region` of the design.
    """
    shape, failed = shape_of(region), failures.FailureLog()
    if todo is None:
        chunk["status"] = all_ok(shape)
    rows = None if todo is None else np.flatnonzero(todo)
    for where, batch_shape, result in job.batches(region, columns, rows):
        if result.errors and todo is not None and shape:
            _keep_stored_values(result, chunk, where)
        _place(result, chunk, where, batch_shape)
        if not result.errors:
            continue
        swept, places = select(columns, where), select(job.plan.design.indices(region), where)
        for row, error in sorted(result.errors.items()):
            position = [_item(values, batch_shape, row) for values in places.values()]
            parameters = {name: _item(values, batch_shape, row) for name, values in swept.items()}
            failed.add(failures.Failure(position, parameters, error))
    return failed


def _keep_stored_values(result: Evaluated, chunk: Arrays, where: tuple[Any, ...]) -> None:
    """Give failed points the values that the chunk has for them.

    So a point that fails when it runs again for a further output keeps the outputs that it had.
    """
    rows = list(result.errors)
    for name, values in result.outputs.items():
        values[rows] = chunk[name][tuple(along[rows] for along in where)]


def _place(
    result: Evaluated, chunk: Arrays, where: tuple[Any, ...], batch_shape: tuple[int, ...]
) -> None:
    """Copy a batch's results into the chunk."""
    for name, values in result.outputs.items():
        chunk[name][where] = values.reshape(batch_shape + values.shape[1:])
    if result.status is not None:
        if is_all_ok(chunk["status"]):
            # The array that `all_ok` gives stands for all points at once, and cannot be written.
            chunk["status"] = chunk["status"].copy()
        chunk["status"][where] = result.status.reshape(batch_shape)
    elif not is_all_ok(chunk["status"]):
        chunk["status"][where] = Status.OK
    if result.reason is not None and "reason" not in chunk:
        chunk["reason"] = np.full(chunk["status"].shape, NO_REASON, dtype=np.int16)
    if "reason" in chunk:
        chunk["reason"][where] = (
            NO_REASON if result.reason is None else result.reason.reshape(batch_shape)
        )


def _item(values: NDArray[Any], shape: tuple[int, ...], row: int) -> Any:
    """Return a column's value at one row of a batch of this shape."""
    return np.broadcast_to(values, shape).flat[row].item()


def _record_failures(
    job: Job,
    index: int,
    todo: NDArray[np.bool_] | None,
    failed: Iterable[failures.Failure],
    status: NDArray[np.int8],
) -> None:
    """Store the chunk's new failures, with the earlier ones of points that were not tried again."""
    position = job.chunks.position(index)
    if is_all_ok(status) or not (status == Status.FAILED).any():
        failures.remove(job.location, position)
        return
    if todo is not None:
        origin = [part.start for part in job.chunks[index]]
        earlier = failures.read(job.location, position)
        not_retried = (
            failure for failure in earlier if not todo[tuple(np.subtract(failure.position, origin))]
        )
        failed = itertools.chain(not_retried, failed)
    failures.write(job.location, position, failed)
