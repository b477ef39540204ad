"""The interface of an executor, and the executor that runs tasks in this process.

An executor maps a function over items, and hands each result to a callback. What all tasks share,
such as the study's plan, is their *context*, which is sent to each worker only once. The engine
uses executors to compute chunks, and the analyses to reduce a large store. `workers.Workers` is the
executor on a cluster.
"""

from __future__ import annotations

import functools
import itertools
import os
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

# The types of a task's context and of its result.
C = TypeVar("C")
R = TypeVar("R")


# The tasks in one of Dask's local graphs: enough that the pause between graphs is lost in them.
_WINDOW = 4096


class Executor(Protocol):
    """A way of running many independent tasks."""

    def map(
        self,
        task: Callable[[C, Any], R],
        context: C,
        items: Iterable[Any],
        done: Callable[[R], None],
    ) -> None:
        """Run `task(context, item)` for each item, a bounded number at a time.

        All three must pickle, and a task must be safe to repeat. The context travels to each worker
        once, and serves until a call brings another. `done` gets each result in the calling thread,
        in any order, and may raise to stop the rest. A task's exception is raised here.
        """

    def close(self) -> None:
        """Take the last context back from the workers. A later `map` starts afresh."""


class Hooks:
    """The calls by which an executor looks after a context.

    A context inherits from this if its tasks write, or run code that may crash. Others need not.
    """

    @property
    def trusted(self) -> bool:
        """Whether the tasks may run their code in a worker's own process, until one crashes."""
        return True

    @property
    def crashed(self) -> bool:
        """Whether a task in this process has crashed the child process that ran its code."""
        return False

    def arrive(self, isolated: bool, say: Callable[[str], None]) -> None:
        """Prepare for the first task on a worker.

        If `isolated`, code that may crash must run in child processes. `say` shows the user a
        message.
        """

    def stop(self) -> None:
        """Make this process's tasks write no more, and give up when they can."""


def hooks(context: object) -> Hooks:
    """Return a context's hooks, or ones that do nothing if it has none."""
    return context if isinstance(context, Hooks) else Hooks()


def cores() -> int:
    """Return how many cores this process may use: a batch job gets only part of a node."""
    from dask.system import CPU_COUNT

    return int(CPU_COUNT or os.cpu_count() or 1)


@dataclass(frozen=True)
class Threads:
    """An executor on Dask's local scheduler, which needs no set-up and no time to start.

    With a `count` of 0, tasks run in the caller's own thread, which is safe for any function. Until
    `time.monotonic()` reaches `singly_until`, they run one at a time.
    """

    count: int
    singly_until: float = 0.0

    def map(
        self,
        task: Callable[[C, Any], R],
        context: C,
        items: Iterable[Any],
        done: Callable[[R], None],
    ) -> None:
        import dask.local
        import dask.threaded

        def finished(key: Any, result: R, *state: Any) -> None:
            done(result)

        turn = threading.Lock()

        def in_turn(item: Any) -> R:
            wait = self.singly_until - time.monotonic()
            has_turn = wait > 0 and turn.acquire(timeout=wait)
            try:
                return task(context, item)
            finally:
                if has_turn:
                    turn.release()

        # The fourth of Dask's five callbacks is the one that follows each task.
        callbacks = [(None, None, None, finished, None)]
        waiting = iter(items)
        pool = ThreadPoolExecutor(max(1, self.count), thread_name_prefix="sweeps")
        try:
            while window := list(itertools.islice(waiting, _WINDOW)):
                # Dask takes independent tasks from the end of its order.
                graph = {
                    ("chunk", f"{len(window) - i:05}"): (functools.partial(in_turn, item),)
                    for i, item in enumerate(window)
                }
                if self.count:
                    dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks)
                else:
                    dask.local.get_sync(graph, list(graph), callbacks=callbacks)
        except BaseException:
            hooks(context).stop()
            raise
        finally:
            # A kernel may be minutes from its end, and after `stop` its task can do no harm.
            pool.shutdown(wait=False, cancel_futures=True)

    def close(self) -> None:
        """Do nothing, since no context outlasts a `map`."""
