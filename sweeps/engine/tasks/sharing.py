"""Share out among all cores the chunks that prove far slower than was planned.

A store's chunks are laid out before any point is computed, from an estimate. If that is a thousand
times too low, one chunk may hold the whole study, and one core would work while the others wait.
So a round of tasks has up to three stages:

1. Each task is attempted. One whose chunk proves slow gives it up, having written no result.
2. The points of such a chunk are computed in pieces, each by a task that returns its results.
3. The chunk's own task runs again, and is handed those results in place of calling the model.

A chunk is thus still written once, by one task. This is the only case in which results pass through
the driver. It holds a few chunks at a time, and their points are slow, so the traffic is small.
"""

from __future__ import annotations

import dataclasses
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...design.chunks import Region
from ...design.plan import BATCH_SECONDS
from ..executors.executor import Executor
from .batches import FinishedBatch, Rows, SlowChunkError, finished_batches
from .task import Job, SharedResults, run_with_token

Task = Callable[[Job, Any], Any]

# A thread gives up at most this many chunks in a round. Beyond that there are enough slow chunks to
# keep every core busy as they are, and each that is given up loses some seconds of work.
_MOST_GIVEN_UP = 8
# The most pieces of one chunk.
_MOST_PIECES = 64
# The driver gathers the results of at most so many bytes at a time, or those of one chunk.
_MOST_BYTES = 128 * 2**20

# For each thread, the token of its latest round and the number of chunks it has given up in it.
_this_thread = threading.local()


class _GivenUp(NamedTuple):
    """The answer of a task that has given up its chunk."""

    item: Any
    region: Region
    rows: Rows
    cost: float


@dataclasses.dataclass(frozen=True)
class SharedRound:
    """One round of tasks, in which slow chunks are shared out.

    Attributes:
        executor: where the tasks run.
        job: the context of the tasks.
        token: the write token of the round.
        threads: returns the number of threads that the executor has at present.
        advance: is told of the points of each piece, for the progress bar.
    """

    executor: Executor
    job: Job
    token: str
    threads: Callable[[], int]
    advance: Callable[[int], None]

    def run(self, task: Task, items: Iterable[Any], done: Callable[[Any, bool], None]) -> None:
        """Run the task for each item. `done` gets each result, and whether its chunk was shared."""
        given_up: list[_GivenUp] = []

        def attempted(result: Any) -> None:
            if isinstance(result, _GivenUp):
                given_up.append(result)
            else:
                done(result, False)

        self.executor.map(partial(_attempt, self.token, task), self.job, items, attempted)
        for group in self._groups(given_up):
            finishing = zip((chunk.item for chunk in group), self._computed(group), strict=True)
            self.executor.map(
                partial(_finish, self.token, task), self.job, finishing, lambda r: done(r, True)
            )

    def _groups(self, chunks: list[_GivenUp]) -> Iterator[list[_GivenUp]]:
        """Yield one chunk per thread at a time, which is as much as a kill can lose in any run."""
        chunk_bytes = math.prod(self.job.chunks.block) * self.job.plan.bytes_per_point
        while chunks:
            count = max(1, min(self.threads(), _MOST_BYTES // chunk_bytes))
            yield chunks[:count]
            chunks = chunks[count:]

    def _computed(self, group: list[_GivenUp]) -> list[SharedResults]:
        """Compute the points of these chunks in pieces, and return the results of each chunk."""
        fewest = self.job.caller.pace.fewest_points
        pieces = []
        for number, chunk in enumerate(group):
            size = max(BATCH_SECONDS / chunk.cost, len(chunk.rows) / _MOST_PIECES)
            size = fewest * math.ceil(size / fewest)
            for start in range(0, len(chunk.rows), size):
                pieces.append((number, start, chunk.region, chunk.rows[start : start + size]))
        finished: dict[tuple[int, int], list[FinishedBatch]] = {}

        def collect(piece: tuple[int, int, list[FinishedBatch]]) -> None:
            number, start, batches = piece
            finished[number, start] = batches
            self.advance(sum(math.prod(batch.shape) for batch in batches))

        self.executor.map(_compute_piece, self.job, pieces, collect)
        results = [SharedResults(chunk.region, chunk.rows, []) for chunk in group]
        # In the order of the points, so that failures are recorded as one task would record them.
        for number, start in sorted(finished):
            results[number].batches.extend(finished[number, start])
        return results


def _attempt(token: str, task: Task, job: Job, item: Any) -> Any:
    """Run a task that may give up its chunk."""
    if getattr(_this_thread, "token", None) != token:
        _this_thread.token, _this_thread.given_up = token, 0
    try:
        with job.sharing(may_give_up=_this_thread.given_up < _MOST_GIVEN_UP):
            return run_with_token(token, task, job, item)
    except SlowChunkError as slow:
        _this_thread.given_up += 1
        return _GivenUp(item, slow.region, slow.rows, slow.cost)


def _compute_piece(
    job: Job, piece: tuple[int, int, Region, Rows]
) -> tuple[int, int, list[FinishedBatch]]:
    """Compute some points of a chunk, and return their results with the piece's place."""
    number, start, region, rows = piece
    batches = []
    for batch in finished_batches(job, region, job.plan.design.columns(region), rows):
        # An output may be a view of an argument, which the next batch writes over.
        batch.result.outputs = {name: np.array(a) for name, a in batch.result.outputs.items()}
        batches.append(batch)
    return number, start, batches


def _finish(token: str, task: Task, job: Job, item_and_results: tuple[Any, SharedResults]) -> Any:
    """Run the task of a chunk whose points have been computed in pieces."""
    item, results = item_and_results
    with job.sharing(results=results):
        return run_with_token(token, task, job, item)
