"""Choose the executor for a run's tasks, and check that its workers are fit for the study.

Unless the user asks for workers, tasks run in threads of this process:

- A compiled kernel that releases the GIL is called directly, in a thread for each core.
- A function that was passed in from Python is called in the caller's own thread, if the work is
  brief.
- Any other model is isolated: each thread hands its batches to a child process (see
  `isolation.py`). So is every model that has a `timeout`, or that may have crashed before.

Workers are local processes, a Dask cluster that the user has started, or batch jobs. Before a
worker computes anything, it must show that it has the same libraries and the same model, and that
it sees the same store. dask.distributed is imported only if there are workers.
"""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ...design.plan import Plan
from ...errors import StoreError
from ...sources.source import ModelSource
from ...store.creation import versions
from ...store.location import Location
from ..executors.executor import Executor, Threads, cores
from .child import load_trouble
from .isolation import Isolation
from .pace import SLOW_SECONDS
from .task import Job

if TYPE_CHECKING:
    from ..executors.batch.profile import Profile
    from ..executors.workers import Check, Workers

# Work that takes less than this is not worth starting a process for every core. It gets one core,
# and the others only if it proves slow.
_QUICK_SECONDS = 1.0
# A function that was passed in stays in its caller's process, where a debugger and `print` reach
# it, if all its points take less than this.
_INLINE_SECONDS = 3.0
# How long a worker waits to see the run's token, since a network file system may show it late.
_VISIBLE_SECONDS = 5.0


@dataclass
class Placement:
    """Where the user wants a run's tasks to go.

    At most one of the four public fields is set. With none, the run uses this machine's cores. A
    cluster starts when it is first needed, and lasts until `close`.
    """

    # The number of local worker processes.
    workers: int | None = None
    # The address of a running Dask scheduler.
    scheduler: str | None = None
    # The user's own `distributed.Client`.
    client: Any = None
    # The batch jobs to ask for.
    profile: Profile | None = None
    _check: Check | None = None
    _workers: Workers | None = None
    _started: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    @property
    def on_workers(self) -> bool:
        """Whether tasks go to Dask's workers, and not to threads of this process."""
        return bool(self.workers or self.scheduler or self.client or self.profile)

    def check(self, plan: Plan, location: Location, lock_key: str) -> None:
        """Check the workers that are there now, before the store is touched.

        Workers that join later get the same check before their first task. `lock_key` is the write
        token of the run, which each worker must be able to see.
        """
        if not self.on_workers:
            return
        from ..executors import workers

        self._check = functools.partial(
            _worker_trouble, plan.source, location, lock_key, versions()
        )
        if self.scheduler is not None:
            self.client = self._started.enter_context(workers.connect(self.scheduler))
        if self.client is not None:
            workers.check_workers(self.client, self._check)

    @contextlib.contextmanager
    def executor(
        self, job: Job, points: int, isolate: bool = False, isolation: Isolation | None = None
    ) -> Iterator[Executor]:
        """Yield the executor for a job that has `points` left to compute.

        When the block ends, none of the job's tasks writes any more. `isolate` asks to isolate the
        model, as when it may have crashed the last run. `isolation` has the processes in which the
        model was probed, to be used again.
        """
        try:
            # Checking a finished store is not worth a wait in a queue.
            if self.on_workers and (points or not self.profile):
                self._workers = self._workers or self._start(job.location)
                self._workers.waits_for_workers = True
                with contextlib.closing(self._workers):
                    yield self._workers
            else:
                yield _threads(job, points, isolate, isolation)
        finally:
            job.stop()

    def threads(self) -> int:
        """Return the number of tasks that can run at once at present."""
        return self._workers.threads if self._workers else cores()

    def running_workers(self) -> Executor | None:
        """Return the workers that have computed, if any, for work such as the analyses.

        That work is not worth a wait in a queue, so their `map` raises RunError if none of them is
        left.
        """
        if self._workers:
            self._workers.waits_for_workers = False
        return self._workers

    def _start(self, location: Location) -> Workers:
        """Start the cluster, unless it is the user's, and return the executor on it."""
        from ..executors.workers import Workers

        if self.client is not None:
            cluster: Any = contextlib.nullcontext((self.client, None))
        elif self.profile is not None:
            from ..executors.batch.fleet import batch_cluster

            cluster = batch_cluster(self.profile, location)
        else:
            from ..executors.local_cluster import local_cluster

            cluster = local_cluster(self.workers or cores())
        client, supply = self._started.enter_context(cluster)
        return self._started.enter_context(contextlib.closing(Workers(client, supply, self._check)))

    def close(self) -> None:
        """Stop the workers that this placement started, and disconnect from any others."""
        self._started.close()


def _threads(job: Job, points: int, isolate_model: bool, isolation: Isolation | None) -> Threads:
    """Return an executor in this process, and isolate the job's model if it must be."""
    plan = job.plan
    crashed = isolation is not None and isolation.crashed
    if not (isolate_model or crashed) and stays_in_process(plan, points):
        return Threads(cores() if plan.model.nogil else 0)
    job.isolate(isolation)
    is_quick = plan.cost * points < _QUICK_SECONDS
    return Threads(cores(), time.monotonic() + SLOW_SECONDS if is_quick else 0.0)


def stays_in_process(plan: Plan, points: int) -> bool:
    """Return whether a run of so many points on this machine calls the model without isolation."""
    brief = plan.source.inline and plan.cost * points < _INLINE_SECONDS
    return plan.timeout is None and (plan.model.nogil or brief)


def _worker_trouble(
    source: ModelSource, location: Location, run_token: str, driver_versions: dict[str, str]
) -> str | None:
    """Run on a worker, and return what is wrong with it, in words that follow "the worker at …".

    The token has a random name, so no other store of the same path can have it.
    """
    here, wanted = _comparable(versions()), _comparable(driver_versions)
    if differing := [f"{n} {here[n]}, not {wanted[n]}" for n in wanted if here[n] != wanted[n]]:
        return f"has {'; '.join(differing)}. Use the same environment everywhere."
    if why := load_trouble(source):
        return f"cannot run the model: {why}\nInstall the same code, or use file.py:function."
    deadline = time.monotonic() + _VISIBLE_SECONDS
    try:
        while not location.exists(run_token):
            if time.monotonic() > deadline:
                return (
                    f"does not see the store {location.url}, or sees another of that "
                    "name. Put it on a shared file system or on S3, with -o."
                )
            time.sleep(0.2)
    except StoreError as error:
        return f"does not see the store: {error}"
    return None


def _comparable(by_library: dict[str, str]) -> dict[str, str]:
    """Return the versions without Python's patch number, which may differ between machines."""
    return by_library | {"python": ".".join(by_library["python"].split(".")[:2])}
