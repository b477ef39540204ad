"""Run a study from start to end: `sweeps.run`, and the part of it that `sweeps run` shares.

A run checks the study, locks its store, and hands both to the engine's `Loop`, which computes
whatever the store lacks. The engine knows nothing of analyses or of reading a study, so it is given
those two steps as functions. Figures and the report come last.
"""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ..analyses.common.analyse import Analysed
from ..design.plan import Plan
from ..engine.searches.loop import Loop, RunOutcome
from ..engine.searches.search import Changes
from ..engine.tasks.isolation import Isolation
from ..engine.tasks.placement import Placement
from ..errors import RunError, StudyError, SweepsWarning
from ..numerics import notice
from ..store.layout import footprint, refuse_if_too_large
from ..store.location import Location
from ..store.lock import Lock
from . import post_processor, summary
from .checking import Checked, StudyLike, check
from .post_processor import PostProcessor, in_this_process
from .trusting import opened

if TYPE_CHECKING:
    import xarray as xr


def run_checked(
    checked: Checked,
    placement: Placement,
    *,
    overwrite: bool = False,
    retry_failed: bool = False,
    draw: bool = True,
    progress: bool = True,
    post_process: PostProcessor = in_this_process,
) -> RunOutcome:
    """Compute, analyse and draw a study that has been checked.

    `placement` says where the tasks run, and `post_process` where the analysing and drawing are
    done.
    """

    def analyse(all_ok: bool) -> Analysed:
        """Analyse the store, on the run's workers if it has any."""
        # A design that does not compute every point rewrites its chunks in rounds. A worker's file
        # cache may still hold an earlier version, so such a store is not analysed on workers.
        if checked.plan.design.computes_every_point and (workers := placement.running_workers()):
            try:
                return post_processor.analyse(location, workers, all_ok)
            except Exception as error:
                # If the workers were not at fault, the error recurs below and is reported there.
                if progress:
                    print(f"Analysing without the workers, after: {error}", file=sys.stderr)
        analysed: Analysed = post_process(post_processor.analyse, location, None, all_ok)
        return analysed

    def replan(changes: Changes) -> tuple[Plan, Isolation | None]:
        """Return the plan of the larger design that a search asks for."""
        again = check(checked.study.set(changes), location.url, same_run=True)
        return again.plan, again.isolation

    with holding(checked) as lock, notice.shown(progress):
        location = lock.location
        # Closing the placement gives a cluster's jobs back before the figures are drawn.
        with contextlib.closing(placement):
            placement.check(checked.plan, checked.location, lock.token)
            loop = Loop(location, placement, lock, analyse, replan, progress, checked.fit)
            outcome = loop.run(checked.plan, checked.isolation, overwrite, retry_failed)
        if draw:
            post_process(
                post_processor.publish, location, outcome.analysed.made, outcome.tally.census
            )
    return outcome


@contextlib.contextmanager
def holding(checked: Checked) -> Iterator[Lock]:
    """Hold the store's lock, after checking that there is room for the study.

    An error of the storage becomes a RunError in plain words. That or an interruption gets a note
    that finished chunks are kept. The process in which the model was tried is closed at the end.
    """
    plan, location = checked.plan, checked.location
    try:
        refuse_if_too_large(location, footprint(plan, plan.chunks()))
        with Lock(location) as lock:
            try:
                yield lock
            except Exception as error:
                text = str(error) if isinstance(error, RunError) else location.explain(error)
                if text is None:
                    raise
                raise RunError(text) from None
    except (KeyboardInterrupt, RunError) as error:
        if _may_hold_chunks(location):
            error.add_note(
                f"Any finished chunks are kept in {location}. To go on, run the study again, "
                "without --overwrite."
            )
        raise
    finally:
        if checked.isolation:
            checked.isolation.close()


def _may_hold_chunks(location: Location) -> bool:
    """Return whether anything may have been stored. If the storage cannot be read, it may."""
    with contextlib.suppress(OSError):
        return not (location.is_local and location.is_vacant())
    return True


def run(
    study: StudyLike,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    *,
    workers: int | None = None,
    overwrite: bool = False,
    retry_failed: bool = False,
    draw: bool = True,
    progress: bool = True,
    trust: bool = False,
) -> xr.Dataset:
    """Compute what the store lacks, analyse it, and open it.

    Failed points, analyses that cannot be made, a fit that has not converged, and stored points
    that were computed again because the solver has been corrected, give a `SweepsWarning`.

    Args:
        study: a file, a ready study's name, a dict, a `Study`, or a store to run again.
        store: default: results/NAME.zarr.
        client: a dask.distributed client. Without one, this machine's cores are used.
        workers: start this many worker processes on this machine.
        overwrite: replace the store, whatever study it holds.
        retry_failed: try the failed points again.
        draw: write figures, tables and the report beside the store.
        progress: show the progress of a long run.
        trust: let a store that is given as `study` run the command that it holds.

    Returns:
        The results, as `sweeps.open` gives them.

    Raises:
        StudyError: with all of the study's errors, before anything is written.
        StoreError: if the store is in use, or holds another study.
        RunError: if the run is cut short. Finished chunks are kept.

    >>> import sweeps, tempfile
    >>> def doubling(r):
    ...     return {"years": 0.7 / r}
    >>> study = {"model": doubling, "design": {"grid": {"r": [0.07, 0.35]}}}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sweeps.run(study, f"{folder}/doubling.zarr", draw=False).years.values.round(1)
    array([10.,  2.])
    """
    if workers is not None and (client is not None or workers < 1):
        raise StudyError("`workers` must be at least 1, and cannot be given with `client`")
    placement = Placement(workers=workers, client=client)
    with notice.shown(progress):
        checked = check(opened(study, bool(trust)), store, overwrite, placement.on_workers)
    for note in checked.notes:
        warnings.warn(note, SweepsWarning, stacklevel=2)
    outcome = run_checked(
        checked,
        placement,
        overwrite=overwrite,
        retry_failed=retry_failed,
        draw=draw,
        progress=progress,
    )
    # An earlier solver's points were computed again. `kept` is then a sentence on what changed.
    if outcome.rechecked:
        warnings.warn(outcome.kept, SweepsWarning, stacklevel=2)
    if outcome.failed_points:
        lines = summary.census_lines(checked.location, outcome.tally.census)
        warnings.warn("\n".join(lines), SweepsWarning, stacklevel=2)
    for error in (*outcome.analysed.errors, *summary.unconverged(checked.location)):
        warnings.warn(error, SweepsWarning, stacklevel=2)
    reminder = summary.unverified(checked.plan, checked.location, outcome.analysed.made)
    if progress and reminder:
        print(reminder, file=sys.stderr)
    from ..store import reading  # It imports xarray, which the command may never need.

    return reading.open(checked.location.url)
