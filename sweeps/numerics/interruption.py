"""Let the engine take back a batch of points that proves far slower than it expected.

A thread cannot be stopped from outside, so the solvers offer to stop: they call `checkpoint` before
each call of a compiled kernel, and give a kernel that may run long its points in `slices`. The
engine encloses a call of the model in `timed`. Once that call has used up its time, the next
checkpoint raises `OverdueError`, and the engine computes the points again in smaller batches.
Outside `timed`, both do nothing.

Smaller batches help only if the time grows with the number of points. A search that returns to
Python thousands of times a second takes nearly as long for a few points as for many, so it is
never stopped.
"""

from __future__ import annotations

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

# Python's own work between two kernels is a millisecond or less. If checkpoints are further apart
# than this on average, the time goes on the points.
_SECONDS_BETWEEN_SLOW_KERNELS = 0.004
# A slice of points aims at this many seconds: long enough that its call costs nothing.
_SLICE_SECONDS = 0.1
# A slice has at most this many times the points of the last, which may have been the easy ones.
_SLICE_GROWTH = 8


class OverdueError(BaseException):
    """A call of the model has used up its time. No `except Exception` may take it for a failure."""


class Stopwatch:
    """Times one call of a model, in the thread that makes it.

    Args:
        limit: the seconds of this thread's CPU time after which a checkpoint stops the call.
    """

    def __init__(self, limit: float = math.inf) -> None:
        self.limit = limit
        self._start, self._checkpoints = time.monotonic(), 0
        # The thread's CPU time at the first checkpoint since any compiling.
        self._cpu_start: float | None = None

    def discount_compiling(self) -> None:
        """Forget the time so far, which went on compiling. Any thread may call this."""
        self._cpu_start, self._start = None, time.monotonic()

    @property
    def seconds(self) -> float:
        """The time that the call has taken, without that in which it waited for other threads."""
        if (cpu_start := self._cpu_start) is not None:
            return time.thread_time() - cpu_start
        return time.monotonic() - self._start

    @property
    def grows_with_points(self) -> bool:
        """Whether fewer points would take less time. A model without checkpoints is taken to."""
        return self.seconds >= _SECONDS_BETWEEN_SLOW_KERNELS * self._checkpoints

    def check(self, counts: bool = True) -> None:
        """Raise OverdueError if the call should stop here. Only a kernel's first slice counts."""
        if self._cpu_start is None:
            self._cpu_start, self._checkpoints = time.thread_time(), 1
        elif counts:
            self._checkpoints += 1
        if self.seconds > self.limit and self.grows_with_points:
            raise OverdueError


_running: contextvars.ContextVar[Stopwatch | None] = contextvars.ContextVar("watch", default=None)


@contextlib.contextmanager
def timed(limit: float = math.inf) -> Iterator[Stopwatch]:
    """Time the block, and let its checkpoints stop it after `limit` seconds."""
    stopwatch = Stopwatch(limit)
    token = _running.set(stopwatch)
    try:
        yield stopwatch
    finally:
        _running.reset(token)


def running_stopwatch() -> Stopwatch | None:
    """Return the stopwatch of the `timed` block that this thread is in, if any."""
    return _running.get()


def checkpoint() -> None:
    """Offer to stop here. Call it only where an exception leaves no shared state half made."""
    if (stopwatch := _running.get()) is not None:
        stopwatch.check()


def slices(points: int, first: int = 64) -> Iterator[slice]:
    """Yield the rows of `points` in parts for a kernel, with a checkpoint before each.

    Every part but the last is a multiple of `first`. Where the call cannot be stopped anyway, there
    is one part. The parts depend on the clock, so a point's result must not depend on its part.
    """
    stopwatch = _running.get()
    size = first if stopwatch is not None and stopwatch.limit < math.inf else points
    start = 0
    while start < points:
        if stopwatch is not None:
            stopwatch.check(counts=start == 0)
        began = time.perf_counter()
        yield slice(start, min(start + size, points))
        start += size
        seconds = max(time.perf_counter() - began, _SLICE_SECONDS / _SLICE_GROWTH)
        size = first * max(1, int(size / first * _SLICE_SECONDS / seconds))
