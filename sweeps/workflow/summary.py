"""The lines of text that tell a user what a study will take, and what became of its points.

`estimate_lines` serves `sweeps check`, before a run. The others serve the end of a run and `sweeps
status`. This file imports no xarray, which a run may load only in its second process.
"""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping
from typing import Any

from ..analyses.common.analyse import Packed
from ..contract.call import LAST_WORDS
from ..contract.fit import UNCONVERGED_TEXT, rests_on_unconverged_fit
from ..contract.status import Status
from ..contract.traits import IMPORT_AGAIN, stored_traits
from ..design.plan import Plan
from ..engine.executors.executor import cores
from ..engine.tasks.progress import duration
from ..errors import abridged, count
from ..store import arrays, failures, verified
from ..store.inventory import Census, reason_messages
from ..store.layout import footprint, size_text
from ..store.location import Location

# The most causes of failure to print. The rest are counted, and left to the report.
_MOST_CAUSES = 10


def census_lines(location: Location, census: Census) -> Iterator[str]:
    """Yield the number of points with each status, and the reasons for those that are not ok."""
    yield f"{count(census.total, 'point')}: {census}"
    messages = reason_messages(location) if census.reasons else {}
    for code, points in census.reasons.most_common():
        yield f"  {points:,}: {messages[code]}"
    if census.statuses[Status.FAILED]:
        yield from _failure_lines(location, census.statuses[Status.FAILED])


def _failure_lines(location: Location, failed: int) -> Iterator[str]:
    """Yield each cause of failure once, and the whole traceback of the commonest."""
    causes = failures.causes(location)
    for rank, cause in enumerate(causes[:_MOST_CAUSES]):
        example = cause.example
        where = abridged([f"{name} = {value}" for name, value in example.parameters.items()])
        more = f", and at {count(cause.points - 1, 'more point')}" if cause.points > 1 else ""
        yield f"  failed at {where or 'the base values'}{more}:"
        is_whole = rank == 0 or example.error.startswith(LAST_WORDS)
        lines = example.error.splitlines() if is_whole else [example.cause]
        yield from (f"    {line}" for line in lines)
    if rest := causes[_MOST_CAUSES:]:
        points = count(sum(cause.points for cause in rest), "point")
        yield f"  and {count(len(rest), 'more cause')} at {points}: see the report"
    if (unknown := failed - sum(cause.points for cause in causes)) > 0:
        yield f"  {unknown:,}: {failures.UNRECORDED}"
    if not stored_traits(arrays.root_attrs(location)).can_compute_again:
        yield f"  When you have those results, {IMPORT_AGAIN}."
        return
    yield f"  To watch one fail: sweeps debug {shlex.quote(str(location))}"
    yield "  To try just the failed points again, add --retry-failed."


def unverified(plan: Plan, location: Location, analyses: Mapping[str, Any]) -> str:
    """Return a reminder to run `sweeps verify`, if the results depend on numerical settings.

    It is empty if the store has a verification, whose own notes give the verdict.
    """
    settings = () if verified.NAME in analyses else plan.numerical_settings
    return verified.warning(settings, {}, str(location))


def unconverged(location: Location) -> list[str]:
    """Return a warning if the store's draws are of a fit that has not converged, or else none."""
    return [UNCONVERGED_TEXT] if rests_on_unconverged_fit(arrays.root_attrs(location)) else []


def analysis_lines(analyses: Mapping[str, Any]) -> Iterator[str]:
    """Yield each analysis's notes, which state its findings in words."""
    for name in analyses:
        # To unpack an analysis from the second process would import xarray here.
        if isinstance(analyses, Packed):
            notes = analyses.notes[name]
        else:
            notes = analyses[name].attrs["notes"]
        yield from (f"{name}: {note}" for note in notes)


def estimate_lines(plan: Plan) -> Iterator[str]:
    """Yield a study's model, outputs and size, and a rough time for its run on this machine."""
    design, chunks = plan.design, plan.chunks()
    shape = " × ".join(f"{size:,} {dim}" for dim, size in design.sizes.items())
    room = footprint(plan, chunks)
    seconds = plan.cost * design.points
    yield f"{plan.name}: the study is valid"
    yield "model    " + "\n         ".join(plan.source.lines())
    yield f"outputs  {', '.join(plan.outputs)}"
    yield f"points   {design.points:,}" + (f" ({shape})" if shape else "")
    yield f"chunks   {len(chunks):,}, of up to {count(room.points_per_chunk, 'point')}"
    yield f"files    about {room.files:,}"
    yield f"size     {size_text(room.raw_bytes)} before compression"
    yield (
        f"time     roughly {duration(seconds / min(cores(), len(chunks)))} of computing on "
        f"{count(cores(), 'core')} ({duration(seconds)} on one)"
    )
    yield from (f"base     {line}" for line in plan.inputs.precedence.replaced)
