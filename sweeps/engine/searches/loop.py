"""The driver of a run: compute what the search asks for, analyse, and ask whether that is all.

One pass makes the store ready for the plan, hands each of the search's rounds to an executor, marks
the store finished and has it analysed. If the search then wants a larger design, the study is
planned again and another pass follows, which finds the earlier points in the store.

The engine does not know the analyses. `workflow/running.py` hands in the function that makes them.
"""

from __future__ import annotations

import contextlib
import json
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

from ...contract.status import Status
from ...design.plan import Plan
from ...errors import RunError, StoreError, SweepsError, count
from ...store import arrays, creation, outdated
from ...store.analyses import remove_analyses
from ...store.folder import Folder
from ...store.growing import FURTHER
from ...store.inventory import take_census
from ...store.location import Location, no_lock_check
from ...store.lock import Lock
from ...store.outdated import Recheck
from ..fitting.fit import FitPlan, Fitter
from ..special_points import record_special_points
from ..tasks.isolation import Isolation
from ..tasks.placement import Placement
from ..tasks.progress import Progress
from ..tasks.sharing import SharedRound
from ..tasks.task import Job, Tally
from .refine import Refine
from .search import AllAtOnce, Changes, Search, UntilNarrow

if TYPE_CHECKING:
    import xarray as xr

# How often the count of changed points is saved while an outdated store is checked. A kill loses
# the count, though not the results, of at most this many seconds of work.
_SAVE_EVERY_SECONDS = 5.0


class AnalysisOutcome(Protocol):
    """What the driver needs to know of a store's analyses."""

    @property
    def made(self) -> Mapping[str, xr.Dataset]:
        """The analyses, by name."""

    @property
    def errors(self) -> list[str]:
        """A message for each analysis that could not be made."""


@dataclass(frozen=True)
class RunOutcome:
    """What a run did, for its summary and its exit code."""

    tally: Tally
    analysed: AnalysisOutcome
    # What the store already had, in words. Empty if it was new, or lacked nothing.
    kept: str = ""
    # Whether this run has checked the points of an earlier solver. `kept` then says what changed.
    rechecked: bool = False

    @property
    def failed_points(self) -> int:
        return self.tally.census.statuses[Status.FAILED]


@dataclass(frozen=True)
class Loop:
    """Drives a run in a store whose lock it holds."""

    # The location that the lock has handed out, which checks the lock at each change.
    location: Location
    placement: Placement
    lock: Lock
    # Makes and stores the analyses of the finished store, given whether all its points are ok.
    analyse: Callable[[bool], AnalysisOutcome]
    # Returns the plan of the study with these changes, and the processes in which its model was
    # probed.
    replan: Callable[[Changes], tuple[Plan, Isolation | None]]
    # Whether to show progress on the standard error.
    progress: bool
    # For a posterior: the fit that gives the design its points.
    fit: FitPlan | None = None

    def run(
        self, plan: Plan, isolation: Isolation | None, overwrite: bool, retry_failed: bool
    ) -> RunOutcome:
        """Compute and analyse the plan's design, and each larger one that its search asks for."""
        computed, kept = 0, None
        stored = None if overwrite else creation.stored_attrs(self.location)
        rechecked = bool(stored and outdated.warning(stored, ""))
        while True:
            search = search_of(plan)
            tally, kept_now = self._compute(search, plan, isolation, overwrite, retry_failed)
            # Later passes find only what this run has computed itself.
            kept = kept_now if kept is None else kept
            tally.computed = computed = computed + tally.computed
            record_special_points(plan, self.location)
            analysed = self.analyse(tally.census.statuses[Status.OK] == plan.design.points)
            changes, why = search.next_design(analysed.made)
            if why and self.progress:
                print(why, file=sys.stderr)
            if not changes or analysed.errors:
                return RunOutcome(tally, analysed, kept, rechecked)
            plan, isolation = self.replan(changes)
            overwrite = retry_failed = False

    def _compute(
        self, search: Search, plan: Plan, isolation: Isolation | None, overwrite: bool, retry: bool
    ) -> tuple[Tally, str]:
        """Fill the store for one plan. Return the counts, and in words what it already had."""
        location, lock = self.location, self.lock
        earlier_growths = (creation.stored_attrs(location) or {}).get("grown", 0)
        chunks, is_new = creation.prepare_store(location, plan, overwrite)
        left = total = plan.design.points
        kept, has_grown = "", False
        if not is_new:
            statuses = take_census(location).statuses
            left = statuses[Status.PENDING] + (statuses[Status.FAILED] if retry else 0)
            attrs = arrays.root_attrs(location)
            has_grown = attrs.get("grown", 0) > earlier_growths
            if left or has_grown:
                kept = _kept_text(total - left - statuses[Status.INFERRED], attrs)
        recheck = RecheckCounter(location)
        if recheck.under_way:
            kept = "its stored points come from an earlier solver, and are computed again"
            if self.progress and not has_grown:
                print(f"{location}: {kept}", file=sys.stderr)
        if has_grown and self.progress:
            print(f"{location} has grown to {count(total, 'point')}: {kept}", file=sys.stderr)
        # Figures and analyses of earlier results must not outlive those results.
        if left or has_grown:
            Folder(location.figures_folder, location.check_lock).clear()
        if left and not is_new:
            remove_analyses(location)
            creation.mark_finished(location, False)

        if self.fit:
            fitter = Fitter(
                self.fit, location, self.placement, lock.previous_run_died, self.progress
            )
            lock.progress = lambda: fitter.status
            plan = fitter.complete(plan)

        # Tasks check the lock through their write guard, once per chunk and not once per file.
        unchecked = replace(location, check_lock=no_lock_check)
        job = Job(plan, unchecked, chunks, retry, lock.token, recheck.outputs)
        tally = self._run_rounds(search, job, left, isolation, recheck)
        if left and self.placement.on_workers:
            # A worker may have been killed in the middle of a write.
            location.remove_partial_files()
        creation.mark_finished(location, True)
        if recheck.under_way:
            kept = arrays.root_attrs(location)[outdated.DONE]
        lock.progress = lambda: "all points are computed, and the analyses are being made"
        return tally, kept

    def _run_rounds(
        self,
        search: Search,
        job: Job,
        points_left: int,
        isolation: Isolation | None,
        recheck: RecheckCounter,
    ) -> Tally:
        """Run the search's rounds, each under a write token of its own, and sum their counts."""
        lock, total, tally = self.lock, job.plan.design.points, Tally()
        bar = Progress(None if search.open_ended else total, total - points_left, self.progress)
        lock.progress = bar.__str__

        def done(result: Any, was_shared: bool) -> None:
            counted = step.take(result)
            tally.merge(counted)
            recheck.add(counted.changed)
            # The pieces of a shared chunk have moved the bar already.
            bar.advance(0 if was_shared else counted.computed)

        # The model may be what killed the last run, and is then isolated.
        placed = self.placement.executor(job, points_left, lock.previous_run_died, isolation)
        try:
            with bar, recheck, placed as executor:
                for step in search.steps(job):
                    with lock.round() as token:
                        tasks = SharedRound(
                            executor, job, token, self.placement.threads, bar.advance
                        )
                        tasks.run(step.task, step.items, done)
        except StoreError as error:
            # A StoreError promises that nothing was written, which may be untrue by now.
            raise RunError(str(error)) from None
        return tally


def _kept_text(points: int, attrs: dict[str, Any]) -> str:
    """Say what a store already has, given the number of its points that need no more work."""
    if FURTHER not in attrs:
        return f"kept {count(points, 'point')} already computed"
    further = json.loads(attrs[FURTHER])
    text = (
        f"kept the outputs of {count(further['points'], 'point')}, where the model runs again "
        f"to add {', '.join(further['outputs'])}"
    )
    return f"{text}, and {count(points, 'point')} whole" if points else text


class RecheckCounter:
    """Counts the points that change while an outdated store is checked, and stores the count.

    It is a context around a run's tasks, and does nothing in a store that needs no check. See
    `store/outdated.py`.
    """

    def __init__(self, location: Location) -> None:
        self._location, self._saved_at = location, time.monotonic()
        self._recheck = Recheck.stored(arrays.root_attrs(location))
        self.under_way = self._recheck is not None
        self.outputs = tuple(self._recheck.outputs) if self._recheck else ()

    def __enter__(self) -> None:
        if self._recheck:
            self._recheck.runs += 1
            self._save()

    def add(self, changed: int) -> None:
        """Count further points whose results have changed."""
        if self._recheck and changed:
            self._recheck.changed += changed
            if time.monotonic() > self._saved_at + _SAVE_EVERY_SECONDS:
                self._save()

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None:
            self._save()
            return
        # The storage may be what cut the run short, and that error is the one to show.
        with contextlib.suppress(OSError, SweepsError):
            self._save()

    def _save(self) -> None:
        if self._recheck:
            arrays.update_root(self._location, self._recheck.attrs())
            self._saved_at = time.monotonic()


def search_of(plan: Plan) -> Search:
    """Return the search that a study asks for."""
    if plan.design.refine:
        return Refine()
    sobol = plan.resolved["design"].get("sobol", {})
    return UntilNarrow(sobol["n"], **sobol["until"]) if "until" in sobol else AllAtOnce()
