"""The outputs `stable_states`, `state_X`, `basin_share` and their like, for typed equations.

`contract/states.py` declares them, and `numerics/states/search.py` has the method.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Set
from typing import Any

import numpy as np

from ...contract.declarations import Output
from ...contract.papers import MethodText
from ...contract.states import (
    MOST_STABLE,
    MOST_UNSTABLE,
    STATE_DIMENSIONS,
    VISITS,
    declare_states,
    in_slots,
)
from ...numerics.dynamics import orbits, stepping
from ...numerics.dynamics.system import Floats
from ...numerics.states.basins import Settled
from ...numerics.states.roots import MANY_STATES
from ...numerics.states.search import States, find_states, trial_count
from .. import problems
from ..language.spec import DEFAULT_START, Equations
from ..residents import Rows, StartingPoints
from ..tracing import TracedEquations

# The points that are searched together have about this many entries in their trials' Jacobians.
# That bounds the memory, and keeps a small system's arrays in the processor's cache.
_MOST_HELD = 1_000_000
# A point with no attractor at all has a problem only if the search may have failed. That every
# start grows without bound is an answer.
_PROBLEMS = {orbits.UNSETTLED: problems.UNSETTLED, orbits.UNCERTIFIED: problems.UNCERTIFIED}
# A point's search takes about as long as so many searches from one start: few if the equations are
# compiled whole, since most starts then get only a rough run.
COST, COST_IN_LOOPS = 5, 16
# A study with one axis gets these outputs unasked only if it has no more states than this.
MOST_BY_DEFAULT = MANY_STATES
_MENCK = (
    "Menck, P. J., Heitzig, J., Marwan, N. and Kurths, J. (2013). How basin stability complements "
    "the linear-stability paradigm. Nature Physics 9, 89–92."
)


@functools.lru_cache(maxsize=64)
def declare(equations: Equations) -> dict[str, Output]:
    """Return the outputs that these equations have of this group."""
    if not equations.has_attractor or equations.draws:
        return {}
    variables = {
        name: Output(
            equations.meanings.get(name, name),
            dims=equations.dims_of(name),
            units=equations.units.get(name, ""),
        )
        for name in equations.states
    }
    outputs = declare_states(
        variables,
        equations.units.get("t", ""),
        has_equilibria=equations.period is None,
        is_map=equations.is_map,
    )
    # Equations that use one of the names keep it for themselves.
    is_free = {*outputs, *STATE_DIMENSIONS}.isdisjoint([*equations.states, *equations.terms])
    return outputs if is_free else {}


def methods(equations: Equations) -> Iterator[MethodText]:
    """Yield the sentences on the search, for a report's methods paragraph."""
    if not (names := tuple(declare(equations))):
        return
    solved = "by Newton's method from many guesses, and " if equations.period is None else ""
    yield MethodText(
        names,
        f"Stable states were searched for {solved}by following the system from many starts; one "
        "with a very small basin may have been missed.",
    )
    ranges = ", ".join(
        f"{name} {low:g} to {high:g}" for name, (low, high) in equations.starts.items()
    )
    box = "up to twice each variable's greatest size at any state found"
    if ranges:
        is_whole = len(equations.starts) == len(equations.states)
        box = f"over {ranges}" if is_whole else f"over {ranges}, and otherwise {box}"
    yield MethodText(
        ("basin_share",),
        f"A basin's share is that of the starts that ended on its state (Menck et al. 2013). They "
        f"formed a Latin hypercube {box}.",
        (_MENCK,),
    )


def compute(traced: TracedEquations, points: StartingPoints, wanted: Set[str]) -> dict[str, Any]:
    """Return the wanted outputs of this group, and `problem`."""
    if not len(points):
        return _blank(traced)
    size = points.system.size
    step = max(1, _MOST_HELD // (trial_count(points.system) * size**2))
    parts = []
    for first in range(0, len(points), step):
        rows = np.arange(first, min(first + step, len(points)))
        reached = points.reached[rows] if "attractor" in wanted else None
        parts.append(_of_some(traced, points[rows], wanted, reached))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def nowhere_absent(start: Floats) -> Floats:
    """Return the study's start with every state present, as a stable state must resist all."""
    largest = np.abs(start).max(axis=1, keepdims=True)
    return np.where(
        start == 0, np.where(largest > 0, DEFAULT_START * largest, DEFAULT_START), start
    )


def box_of(traced: TracedEquations) -> tuple[Floats, Floats]:
    """Return the lowest and the highest trial start that the study gives each state, or NaN."""
    low, high = np.full((2, traced.size), np.nan)
    for name, ends in traced.equations.starts.items():
        low[traced.states[name]], high[traced.states[name]] = ends
    return low, high


def searched(
    traced: TracedEquations,
    points: StartingPoints,
    trials: int,
    skip_unsettled: bool,
    reached: orbits.Orbits | None = None,
) -> States:
    """Return the states of each point, from so many trial starts.

    `reached` has the attractors of the study's own start, if they are known already.
    """
    return find_states(
        points.system,
        points.effort,
        nowhere_absent(points.start),
        points.clock,
        box_of(traced),
        list(traced.states.values()),
        trials=trials,
        given_up=np.asarray(points.start.all(axis=1) & skip_unsettled),
        settled=None if reached is None else Settled(points.start, reached),
    )


def _of_some(
    traced: TracedEquations, points: StartingPoints, wanted: Set[str], reached: orbits.Orbits | None
) -> dict[str, Any]:
    count = len(points)
    # Where the study's own start never settles, `attractor` takes the point's result with it.
    states = searched(traced, points, trial_count(points.system), "attractor" in wanted, reached)
    attractors, unstable = states.attractors, states.unstable
    number = np.bincount(attractors.which, minlength=count)
    failures = [(number == 0) & (states.own_kind == kind) for kind in _PROBLEMS]
    results = {"stable_states": number, "problem": np.select(failures, list(_PROBLEMS.values()), 0)}

    by_attractor = {
        "state_attractor": attractors.kind,
        "state_period": np.where(attractors.kind == orbits.CYCLE, attractors.period, np.nan),
        "basin_share": states.share,
        "recovery_rate": states.recovery,
        **by_name(traced, "state_", attractors.mean),
        **by_name(traced, "state_min_", states.least),
        **by_name(traced, "state_max_", states.greatest),
    }
    if any(f"orbit_{name}" in wanted for name in traced.states):
        by_attractor |= by_name(traced, "orbit_", _visited(points, attractors))

    def laid_out(which: Rows, arrays: dict[str, Any], slots: int) -> dict[str, Any]:
        return {
            name: in_slots(count, which, arrays[name], slots) for name in wanted & arrays.keys()
        }

    return {
        **results,
        **laid_out(attractors.which, by_attractor, MOST_STABLE),
        **laid_out(unstable.which, by_name(traced, "unstable_", unstable.x), MOST_UNSTABLE),
    }


def by_name(traced: TracedEquations, prefix: str, x: Floats) -> dict[str, Floats]:
    """Split an array with the flat states on its last axis into outputs named prefix + state."""
    return {prefix + name: part for name, part in traced.split(x, traced.states).items()}


def _visited(points: StartingPoints, attractors: orbits.Orbits) -> Floats:
    """Return successive states on each attractor of a map, as attractors × visits × states."""
    moving, visits = attractors.copy(), []
    for _ in range(VISITS):
        stepping.plain(points.system)(moving, points.effort, steps=1)
        visits.append(moving.y)
    return np.stack(visits, axis=1)


def _blank(traced: TracedEquations) -> dict[str, Any]:
    """Return the outputs of no points at all, in their shapes."""
    results: dict[str, Any] = {"problem": np.zeros(0, np.int8)}
    for prefix, slots in (
        *((prefix, (MOST_STABLE,)) for prefix in ("state_", "state_min_", "state_max_")),
        ("unstable_", (MOST_UNSTABLE,)),
        ("orbit_", (MOST_STABLE, VISITS)),
    ):
        results |= by_name(traced, prefix, np.zeros((0, *slots, traced.size)))
    results |= dict.fromkeys(
        ("state_period", "basin_share", "recovery_rate"), np.zeros((0, MOST_STABLE))
    )
    counts = {
        "stable_states": np.zeros(0, int),
        "state_attractor": np.zeros((0, MOST_STABLE), np.int8),
    }
    return results | counts
