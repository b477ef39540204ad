"""Run tasks on a dask.distributed cluster, and carry on when workers are lost.

Feeding the cluster. The driver keeps a bounded number of Dask's tasks in flight, and submits more
as they finish, so its memory does not grow with the study. Each of Dask's tasks costs the driver
some milliseconds, so quick items go several to a task, in a *bundle*. `on_worker.py` is the
workers' side.

Recovering from a lost worker. A worker may reach its walltime, run out of memory or lose its node.
The clusters that a run starts tell Dask not to retry, so the loss comes back here as KilledWorker.
Any of the bundle's items may be the cause. So each is submitted again alone, and with its model
isolated in a child process, where a crash fails one point and spares the worker. Meanwhile a
`WorkerSupply` replaces the worker, if the run started it.

The invariants are:

- The callback `done` gets each item's result exactly once, unless `map` raises.
- An item may *run* more than once, even on two workers at the same time. So tasks must be safe to
  repeat, and a task that writes must check its write token (see `store/lock.py`).
- An item under which `MOST_LOSSES` workers are lost stops the run, so repeats come to an end.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import importlib.metadata
import itertools
import logging
import pickle
import queue
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any, Protocol

from distributed import Client, Future, KilledWorker
from distributed.utils import silence_logging_cmgr

from ...contract.call import StoppedError
from ...errors import RunError, StudyError
from .executor import C, R, hooks
from .on_worker import Bundle, ContextPlugin, Reply, run_task

# Dask's tasks in flight for each thread: enough that no thread waits for the driver.
_TASKS_PER_THREAD = 3
# Further tasks in flight, so that there is work for the first workers that join.
_SPARE_TASKS = 16
# Bundles are sized so that the driver handles about this many per second, from all threads.
_BUNDLES_PER_SECOND = 30
# The time that a bundle aims at is at least this, so that a task's overhead is small beside it.
_SHORTEST_SECONDS = 0.2
# The longest time that a bundle aims at, however large the cluster is.
_LONGEST_SECONDS = 60.0
# The most items in a bundle, however quick they are.
_MOST_ITEMS = 256
# How often the driver counts the workers, and lets the supply start or stop some.
_POLL_SECONDS = 0.5
# After this long without any worker, the driver says that it waits, or gives up.
_PATIENT_SECONDS = 15.0
# How long the driver waits for the cluster to confirm a cancellation or a goodbye.
_CLOSING_SECONDS = 5.0
# Of the workers' messages, only this many are shown within `_RELAY_SECONDS`.
_MOST_RELAYED = 4
_RELAY_SECONDS = 10.0
# The run stops when this many workers have been lost under one item.
MOST_LOSSES = 10

# A function that runs on a worker. It returns what is wrong there, in words that follow "the worker
# at …", or None.
Check = Callable[[], str | None]


class WorkerSupply(Protocol):
    """The source of the workers that a run starts for itself: local processes or batch jobs."""

    # The most threads that it can have at once.
    threads: int

    def tend(self, tasks: int, finished: int) -> None:
        """Start, replace or let go of workers, given the tasks in flight and those finished."""


class Workers:
    """The executor on a Dask client's workers.

    Without a `supply`, the workers are whichever the client's owner provides. Each worker must pass
    the `check` before its first task.
    """

    def __init__(
        self, client: Client, supply: WorkerSupply | None = None, check: Check | None = None
    ) -> None:
        self._client, self._supply, self._check = client, supply, pickle.dumps(check)
        # Whether to wait for workers however long there are none.
        self.waits_for_workers = True
        # The name of the plugin that holds the present context on the workers, if there is one.
        self._plugin_name = ""
        # Whether every task isolates its model, and not only those that have lost a worker.
        self._isolated = False
        self._context: object = None
        # The threads that the workers had when they were last counted.
        self.threads = self._finished = 0
        # The times at which the latest messages were shown.
        self._relayed: list[float] = []
        self._idle_since: float | None = None
        self._processors: list[str] = []

    def _send_context(self, context: object) -> None:
        """Send a context to the workers in place of the last, unless they have it."""
        if self._plugin_name and context is self._context:
            return
        self.close()
        plugin = ContextPlugin(context, self._check)
        self._plugin_name, self._context = plugin.name, context
        self._isolated, self._idle_since = not hooks(context).trusted, time.monotonic()
        with _connected(self._client):
            self._client.subscribe_topic(plugin.name, self._relay)
            self._client.register_plugin(plugin)

    def _relay(self, event: tuple[float, str]) -> None:
        """Print a worker's message about a slow point, unless many workers say so at once."""
        now = time.monotonic()
        self._relayed = [then for then in self._relayed if now - then < _RELAY_SECONDS]
        if len(self._relayed) < _MOST_RELAYED:
            self._relayed.append(now)
            print(event[1], file=sys.stderr, flush=True)

    def map(
        self,
        task: Callable[[C, Any], R],
        context: C,
        items: Iterable[Any],
        done: Callable[[R], None],
    ) -> None:
        """Run the tasks as `Executor.map` describes, and repeat those whose worker is lost."""
        self._send_context(context)
        bundler = Bundler(items)
        running: dict[Any, tuple[Bundle, Future[Reply]]] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def submit(bundles: list[Bundle]) -> None:
            for bundle, future in zip(bundles, self._submit(task, bundles), strict=True):
                # `gather` would block for ever on a result that was lost with the last worker.
                loop: Any = self._client.loop
                awaited = asyncio.run_coroutine_threadsafe(_reply(future), loop.asyncio_loop)
                running[awaited] = bundle, future
                awaited.add_done_callback(finished.put)

        next_poll = 0.0
        try:
            while True:
                window = self._window()
                submit(bundler.take(window - len(running), window, self.threads))
                if not running:
                    return
                if time.monotonic() >= next_poll:
                    self._count_workers(len(running))
                    next_poll = time.monotonic() + _POLL_SECONDS
                for awaited in _drain(finished):
                    bundle, _ = running.pop(awaited)
                    reply = self._checked(awaited, bundle)
                    if reply.error is None:
                        bundler.ended(bundle, len(reply.results), reply.seconds)
                    else:
                        bundler.lost(bundle, len(reply.results))
                    for result in reply.results:
                        self._finished += 1
                        done(result)
        except BaseException:
            for awaited in running:
                awaited.cancel()
            self._try_briefly(self._client.cancel, [future for _, future in running.values()])
            self.close()
            raise

    def _window(self) -> int:
        """Return how many of Dask's tasks to keep in flight."""
        threads = self._supply.threads if self._supply else self.threads
        return _SPARE_TASKS + _TASKS_PER_THREAD * threads

    def _submit(self, task: Callable[[Any, Any], Any], bundles: list[Bundle]) -> list[Any]:
        """Submit a task for each bundle, and return their futures."""
        name = self._plugin_name
        # A task that lost its worker may be the cause, so it is isolated.
        pickled = [
            pickle.dumps((name, task, bundle, self._isolated or bundle.losses > 0))
            for bundle in bundles
        ]
        with _connected(self._client):
            return list(self._client.map(run_task, pickled, pure=False)) if bundles else []

    def _checked(self, awaited: concurrent.futures.Future[Reply], bundle: Bundle) -> Reply:
        """Return a bundle's reply, or raise its error if running it again would not help.

        A reply that is returned with an error has lost its worker, and its unfinished items must
        run again.
        """
        with _connected(self._client):
            reply = awaited.result()
        self._isolated |= reply.crashed
        if reply.results:
            self._note_processor(reply.processor)
        if reply.error is None:
            return reply
        if not isinstance(reply.error, KilledWorker | StoppedError):
            raise reply.error
        if bundle.losses + 1 >= MOST_LOSSES:
            raise RunError(
                f"workers were lost {MOST_LOSSES} times under one chunk. Give them more memory or "
                "walltime, or begin a store with a smaller `chunk`."
            )
        return reply

    def _note_processor(self, processor: str) -> None:
        """Say once that results come from workers that may round differently."""
        if processor in self._processors:
            return
        self._processors.append(processor)
        if len(self._processors) == 2:
            print(
                f"Note: the workers have different processors ({'; '.join(self._processors)}). "
                "A point's last digits may depend on which worker computed it, and a chaotic "
                "model's trajectory may differ altogether. To repeat a run bit for bit, ask for "
                "one type of node.",
                file=sys.stderr,
                flush=True,
            )

    def _count_workers(self, tasks: int) -> None:
        """Count the workers' threads, let the supply adjust them, and notice if there are none."""
        self.threads = _threads_of(self._client)
        if self._supply:
            self._supply.tend(tasks, self._finished)
        if self.threads:
            self._idle_since = time.monotonic()
        elif self._idle_since and time.monotonic() - self._idle_since > _PATIENT_SECONDS:
            if not self.waits_for_workers:
                raise RunError("no worker is left.")
            print("Waiting for workers to start.", file=sys.stderr, flush=True)
            self._idle_since = None

    def close(self) -> None:
        """Take the context back. Workers finish the writes that have begun, and no more."""
        if self._plugin_name:
            name, self._plugin_name, self._context = self._plugin_name, "", None
            self._try_briefly(self._client.unregister_worker_plugin, name)
            with contextlib.suppress(Exception):
                self._client.unsubscribe_topic(name)

    def _try_briefly(self, method: Callable[..., Any], argument: Any) -> None:
        """Call a method of the client, but neither wait long nor fail.

        Workers that cannot be told to stop will stop writing anyway, when their token is removed.
        """
        if self._client.status == "running":
            with contextlib.suppress(Exception):
                self._client.sync(method, argument, callback_timeout=_CLOSING_SECONDS)


async def _reply(future: Future[Reply]) -> Reply:
    """Wait for a task's reply. The loss of its worker becomes a reply with that error."""
    try:
        reply: Reply = await future
    except KilledWorker as error:
        return Reply(error=error)
    return reply


def _drain(finished: queue.SimpleQueue[Any]) -> list[Any]:
    """Return all that is in the queue, after waiting a short while for the first."""
    try:
        first = finished.get(timeout=_POLL_SECONDS)
    except queue.Empty:
        return []
    return [first, *(finished.get() for _ in range(finished.qsize()))]


@contextlib.contextmanager
def _connected(client: Client) -> Iterator[None]:
    """Turn the errors of a client that has lost its scheduler into one RunError."""
    lost = RunError("the connection to the Dask scheduler was lost.")
    if client.status != "running":
        raise lost
    try:
        yield
    except (OSError, concurrent.futures.CancelledError):
        raise lost from None
    except Exception:
        if client.status != "running":
            raise lost from None
        raise


def _threads_of(client: Client) -> int:
    """Return the number of threads that the client's workers have now."""
    with _connected(client):
        return int(sum(client.nthreads().values()))


def check_workers(client: Client, check: Check) -> None:
    """Raise RunError if the scheduler or any present worker is unfit for the run."""
    # This comes from the standard library: a process without this package could not load our check.
    installed = (importlib.metadata.version, "forest-sweeps")
    with _connected(client):
        try:
            client.run_on_scheduler(*installed)
        except ImportError:
            raise RunError("forest-sweeps is not installed where the scheduler runs.") from None
        answers = client.run(*installed, on_error="return")
        lacking = [
            address for address, answer in answers.items() if isinstance(answer, ImportError)
        ]
        troubles = dict.fromkeys(lacking, "does not have forest-sweeps installed.")
        troubles = troubles or client.run(check, on_error="return")
    for address, why in troubles.items():
        # A worker that has just gone has a broken connection for its answer.
        if why and not isinstance(why, OSError):
            reason = why if isinstance(why, str) else f"cannot load the study: {why!r}"
            raise RunError(f"the worker at {address} {reason}")


@contextlib.contextmanager
def connect(address: str) -> Iterator[Client]:
    """Yield a client of the scheduler at this address, and close it afterwards."""
    try:
        client = Client(address, set_as_default=False, timeout=10)
    except OSError:
        raise RunError(f"no Dask scheduler answers at {address}") from None
    except ValueError as error:
        raise StudyError(f"--scheduler {address}: {error}. Write tcp://HOST:PORT.") from None
    try:
        yield client
    finally:
        # Closing while it tries to reconnect logs a traceback, of a loss that the run reports.
        with contextlib.suppress(OSError), silence_logging_cmgr(logging.CRITICAL):
            client.close(timeout=_CLOSING_SECONDS)


class Bundler:
    """Groups items into bundles, by a running estimate of the time that one item takes.

    Items go singly until that time is known, if their number is unknown, and near the end, so that
    the last of the work is spread over all workers.
    """

    def __init__(self, items: Iterable[Any]) -> None:
        self._fresh, self._left = iter(items), len(items) if isinstance(items, Sized) else 0
        # Items that a worker had no time for, and single items whose worker was lost.
        self._returned: deque[Any] = deque()
        self._suspects: deque[Bundle] = deque()
        self._seconds_per_item: float | None = None

    def take(self, count: int, window: int, threads: int) -> list[Bundle]:
        """Return at most `count` bundles, given the tasks in flight at once and the threads."""
        bundles = [self._suspects.popleft() for _ in range(min(count, len(self._suspects)))]
        seconds = min(_LONGEST_SECONDS, max(_SHORTEST_SECONDS, threads / _BUNDLES_PER_SECOND))
        fitting = int(seconds / self._seconds_per_item) if self._seconds_per_item else 1
        while len(bundles) < count:
            size = max(1, min(fitting, _MOST_ITEMS, self._left // window))
            items = [self._returned.popleft() for _ in range(min(size, len(self._returned)))]
            items += itertools.islice(self._fresh, size - len(items))
            if not items:
                break
            self._left -= len(items)
            bundles.append(Bundle(items, 2 * seconds))
        return bundles

    def ended(self, bundle: Bundle, done: int, seconds: float) -> None:
        """Note that a bundle's first `done` items took so long, and take the others back."""
        latest, before = seconds / done, self._seconds_per_item
        self._seconds_per_item = latest if before is None else (latest + 3 * before) / 4
        self._returned.extendleft(reversed(bundle.items[done:]))
        self._left += len(bundle.items) - done

    def lost(self, bundle: Bundle, done: int) -> None:
        """Take back the unfinished items of a lost worker. Each may be the cause, so goes alone."""
        self._suspects += (Bundle([item], losses=bundle.losses + 1) for item in bundle.items[done:])
