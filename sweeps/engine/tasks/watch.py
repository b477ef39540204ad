"""Supervise the calls of a model: name a point that takes long, and halt if every point fails.

`Watch` keeps a thread that looks at the calls in progress. When one is overdue it tells the user
which point that is, and how to set a `timeout`. It never ends a call.

`ModelCaller` is the way in which tasks call the model. It puts each call under the watch, and sends
it to another process if the model is isolated. It also counts failures until the first success, so
that a model with a plain bug stops the run at once, and does not fail a million points one by one.
"""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ...contract.call import Arrays, Batch, HaltError, ProcessLostError, call
from ...design.plan import Plan, point_text, ranges_text
from ...numerics.interruption import OverdueError, Stopwatch, running_stopwatch
from ...numerics.notice import COMPILERS
from ...numerics.stacks import frames_of
from .evaluation import Evaluated, checked_call, first_success
from .isolation import Isolation
from .pace import Pace
from .progress import duration

# No call is overdue before it has run this long.
PATIENT_SECONDS = 10.0
# No call is overdue before it has taken this many times its estimated cost.
_TIMES_EXPECTED = 10
# An overdue call is mentioned again whenever it has run this many times as long.
_REMINDER = 6
# A thread that is in one of these modules is compiling.
_COMPILERS = ("numba.core.dispatcher", *COMPILERS)
# So many points may fail before any succeeds. Then the whole design is sampled for one that does.
_FAILURES_BEFORE_SAMPLING = 16
# A crash or a timeout is slow, and so counts for this many failures.
_LOSS_WEIGHT = 4
# The search for a slow point in an isolated model lasts this many times the first overdue batch's
# limit. After that, batches may take what they need, so little work is ever lost.
_SEARCH_LENGTH = 3
# The first overdue batch is ended at this multiple of its allowed time: after the watch has spoken.
_FIRST_LIMIT = 1.1
# Its parts, which are far smaller, are ended at this multiple.
_PART_LIMIT = 0.2


@dataclass
class _Call:
    """A call of the model that is in progress."""

    batch: Batch
    start: float
    # The seconds after which it is next mentioned.
    allowed: float
    # It times the call for the `Pace`, if the call is a task's.
    stopwatch: Stopwatch | None
    mentioned: bool = False


def _print(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class Watch:
    """Tells the user of calls that take long. Its thread lives only while there are calls."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        # On a worker this is replaced by a function that reaches the driver.
        self.say: Callable[[str], None] = _print
        # The call in progress in each thread.
        self._calls: dict[int, _Call] = {}
        self._changing = threading.Lock()
        self._thread_runs = False
        # The time of the longest call that was overdue but ended. Another like it is no news.
        self._longest = 0.0

    def allowed(self, batch: Batch) -> float:
        """Return the seconds after which a call on this batch is overdue."""
        expected = self._plan.cost * batch.size
        return max(PATIENT_SECONDS, _TIMES_EXPECTED * expected, 3 * self._longest)

    @contextlib.contextmanager
    def over(self, batch: Batch) -> Iterator[None]:
        """Watch the call on this batch that the `with` block makes."""
        thread = threading.get_ident()
        watched = _Call(batch, time.monotonic(), self.allowed(batch), running_stopwatch())
        with self._changing:
            self._calls[thread] = watched
            if not self._thread_runs:
                self._thread_runs = True
                threading.Thread(target=self._keep_watch, name="sweeps-watch", daemon=True).start()
        try:
            yield
            if watched.mentioned:
                self._longest = max(self._longest, time.monotonic() - watched.start)
        finally:
            with self._changing:
                del self._calls[thread]

    def _keep_watch(self) -> None:
        """Look at the calls in progress again and again, until there are none."""
        while True:
            time.sleep(PATIENT_SECONDS / 40)
            with self._changing:
                if not self._calls:
                    self._thread_runs = False
                    return
                # Under the lock, as a batch's arrays are reused when its call ends.
                notices = [self._notice(thread, watched) for thread, watched in self._calls.items()]
            for notice in filter(None, notices):
                self.say(notice)

    def _notice(self, thread: int, watched: _Call) -> str | None:
        """Return the message for a thread's call if it is overdue, and otherwise None."""
        frames = frames_of(thread)
        if any(frame.f_globals.get("__name__") in _COMPILERS for frame in frames):
            # Compiling is no point's own time.
            watched.start = time.monotonic()
            if watched.stopwatch:
                watched.stopwatch.discount_compiling()
        seconds = time.monotonic() - watched.start
        if seconds < watched.allowed:
            return None
        row = 0 if watched.batch.size == 1 else None
        # A function of one point at a time is called in a loop, whose variable tells the point.
        for frame in frames:
            if frame.f_code.co_filename == call.__code__.co_filename:
                row = frame.f_locals.get("point", row)
        watched.allowed, watched.mentioned = _REMINDER * seconds, True
        plan, batch = self._plan, watched.batch
        what = (
            f"a batch of {batch.size:,} points ({ranges_text(plan, batch)})"
            if row is None
            else f"the point at {point_text(plan, batch, row)}"
        )
        if plan.timeout:
            advice = f"It fails when it reaches the `timeout` of {plan.timeout:g} s."
        else:
            # The engine's own solvers give up by themselves in the end, so they do not hang.
            reason = "If that is too long" if plan.source.trusted else "If it hangs"
            advice = (
                f"{reason}, stop the run and set `timeout` (seconds per point) in the study: "
                "such points then fail, and the others go on."
            )
        return f"Taking long: {what} has run for {duration(seconds)}. {advice}"


class ModelCaller:
    """Calls the model for a job's tasks, and halts the run if the model fails everywhere.

    The threads of one process share it.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        # While this is None, the model runs in the task's own thread.
        self.isolation: Isolation | None = None
        self.watch = Watch(plan)
        self.pace = Pace(plan)
        self._search_ends: float | None = None
        self._failures = 0
        # Whether any call has succeeded, and else the error that halts the run once it is known.
        self._works = False
        self._halt: HaltError | None = None
        self._counting = threading.Lock()

    def __call__(self, batch: Batch) -> Evaluated:
        try:
            return self._call(batch)
        except HaltError:
            raise
        except (Exception, SystemExit) as error:
            if batch.size == 1 and not self._works:
                self._count_failure(_LOSS_WEIGHT if isinstance(error, ProcessLostError) else 1)
            raise

    def _call(self, batch: Batch) -> Evaluated:
        with self.watch.over(batch):
            result = checked_call(self._plan, batch, self._isolated if self.isolation else None)
        self._works = True
        return result

    def _isolated(self, batch: Batch) -> Arrays:
        """Call the model in another process.

        That process cannot tell which point it is at. So the first overdue batch is ended with
        OverdueError, to be shared out in smaller batches. Those that are overdue in turn are ended
        with ProcessLostError, which makes `evaluate` split them, until the slow point is alone and
        the watch can name it.
        """
        assert self.isolation is not None
        start, ends = time.monotonic(), self._search_ends
        if self._plan.timeout or batch.size == 1 or (ends is not None and start > ends):
            return self.isolation.call(batch)
        limit = self.watch.allowed(batch) * (_FIRST_LIMIT if ends is None else _PART_LIMIT)
        try:
            return self.isolation.call(batch, limit)
        except ProcessLostError:
            if ends is None and time.monotonic() - start >= limit:
                self._search_ends = time.monotonic() + _SEARCH_LENGTH * limit
                if running_stopwatch():
                    raise OverdueError from None
            raise

    def _count_failure(self, weight: int) -> None:
        """Count a failed point. After too many, raise HaltError unless some other point works."""
        with self._counting:
            self._failures += weight
            if (
                self._halt is None
                and not self._works
                and self._failures > _FAILURES_BEFORE_SAMPLING
            ):
                try:
                    first_success(self._plan, self._call)
                except HaltError as halt:
                    self._halt = halt
                self._works = self._halt is None
            if self._halt is not None:
                raise self._halt
