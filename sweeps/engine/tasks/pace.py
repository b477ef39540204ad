"""Fit the batches to the time that points really take, which may be far more than was estimated.

A compiled model is not tried before the run, and no estimate can foresee that some points are
chaotic or stiff. So each batch is timed. While the estimate holds, nothing changes. A batch that
takes many times too long is stopped if the model allows it (see `numerics/interruption.py`), and
later batches are made smaller. They grow again as soon as the points are quick.

No result depends on its batch, so none depends on the clock either.
"""

from __future__ import annotations

import functools
import math

from ...design.plan import BATCH_SECONDS, Plan
from ...numerics.interruption import Stopwatch

# No batch is slow before it has taken this long, so that stopping one is rare and loses little.
SLOW_SECONDS = 2.0
# No batch is slow before it has taken this many times its estimate.
_TIMES_EXPECTED = 8
# A batch that was stopped is taken to need this many times the time that it had.
_TIMES_STOPPED = 8
# After a quick batch, the next has at most this many times its points.
_MOST_GROWTH = 8
# Compiled equations solve this many points side by side, in the time of one.
_LANES = 8


class Pace:
    """What the threads of one process have learnt of the time that a study's points take."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        # The seconds that a point is now expected to take. It is never below the plan's estimate.
        self.cost = plan.cost
        # The time of the quickest batch that was made smaller, which bounds a call's fixed cost.
        self._quickest = math.inf

    @property
    def is_as_planned(self) -> bool:
        return self.cost == self._plan.cost

    @functools.cached_property
    def _planned_size(self) -> int:
        return self._plan.batch_size()

    @property
    def fewest_points(self) -> int:
        """The smallest batch that is worth making."""
        return min(self._planned_size, _LANES if self._plan.model.nogil else 1)

    def batch_size(self) -> int:
        """Return the most points for the next batch."""
        if self.is_as_planned:
            return self._planned_size
        # If even small batches take long, most of that may be fixed, as a program's start is.
        seconds = BATCH_SECONDS if self._quickest == math.inf else 3 * self._quickest
        fitting = int(max(BATCH_SECONDS, seconds) / self.cost)
        return min(self._planned_size, self.fewest_points * max(1, fitting // self.fewest_points))

    def slow_after(self, points: int) -> float:
        """Return the seconds after which a batch of so many points counts as slow."""
        return max(SLOW_SECONDS, _TIMES_EXPECTED * self.cost * points)

    def limit(self, points: int) -> float:
        """Return the seconds after which a batch is stopped. A user's own code never is."""
        may_stop = self._plan.source.trusted and points > self.fewest_points
        return self.slow_after(points) if may_stop else math.inf

    def stopped(self, points: int, stopwatch: Stopwatch) -> None:
        """Learn from a batch that was stopped unfinished."""
        self.cost = max(self.cost, _TIMES_STOPPED * stopwatch.seconds / points)

    def finished(self, points: int, stopwatch: Stopwatch) -> None:
        """Learn from a batch that has its results."""
        seconds, planned = stopwatch.seconds, self._plan.cost
        if self.is_as_planned and seconds < self.slow_after(points):
            return
        if not self.is_as_planned and points <= self.batch_size():
            self._quickest = min(self._quickest, seconds)
        measured = seconds / points if stopwatch.grows_with_points else 0.0
        cost = max(measured, self.cost / _MOST_GROWTH)
        self.cost = cost if cost > 2 * planned else planned
