"""Compute the outputs of typed equations for a batch of points.

The outputs come in groups, and only the groups that a study wants are computed. `OUTPUT_GROUPS`
lists them. The first describes the states themselves, and is defined here:

- `attractor`, `period`, and each state's `mean_`, `min_` and `max_`, on the attractor that the
  start leads to;
- each state under its own name, through the study's `times`;
- on request, the same for each term (`terms.py`).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..contract.declarations import Output
from ..numerics.dynamics import orbits
from ..numerics.dynamics.finding_totals import unheld_frequencies
from ..numerics.dynamics.linearising import rates_at
from ..numerics.dynamics.orbits import Effort
from ..numerics.dynamics.stepping import with_brief_pulses
from ..numerics.dynamics.system import Flags, Floats, System
from ..numerics.dynamics.trajectories import trajectories
from . import crowding, pair, partition, problems, terms, timing
from .language.spec import DEFAULT_START, START_TIME, SUMMARIES, Equations
from .residents import Rows, StartingPoints, distinct
from .states import outputs as every_state
from .tracing import TracedEquations, on_meshes, written_out

# The classes of the output `attractor`, in the order of the codes of `orbits`.
_ATTRACTORS = ("equilibrium", "cycle", "irregular")
_PROBLEMS_OF_ORBITS = {
    orbits.UNSETTLED: problems.UNSETTLED,
    orbits.UNCERTIFIED: problems.UNCERTIFIED,
    orbits.UNBOUNDED: problems.UNBOUNDED,
    orbits.NEGATIVE: problems.NEGATIVE,
}
# A mean round a cycle is good to so many times the tolerance.
_MEAN_PRECISION = 1e3
# The rates are compared one period apart at these shares of it. They are no simple fractions, at
# which a wrong period could repeat by chance.
_PHASES = (0.137, 0.419, 0.773)
# The two must agree to this share of the rates' size.
_PERIODIC = 1e-6
# A division by a state that is 0 gives a rate beyond this, in place of infinity.
_VAST = 1e200
# The most states and constants of a batch that is run in loops. The search holds some 30 copies.
_MOST_HELD = 1_000_000


@dataclass(frozen=True)
class OutputGroup:
    """Outputs about the long run that are computed together."""

    # Returns those that the equations have, which may be none.
    declare: Callable[[Equations], dict[str, Output]]
    # Returns at least the wanted ones, and `problem`: 0, or a code of `problems.py`. The points are
    # valid and know their conserved totals. There may be none, and arrays must have their shapes
    # even then. A point's result must not depend on the others.
    compute: Callable[[TracedEquations, StartingPoints, Set[str]], dict[str, Any]]
    # Where several groups find a problem at one point, the highest priority is reported, and then
    # the first in the table.
    priority: int = 0


def _declare_states(equations: Equations) -> dict[str, Output]:
    outputs = {}
    if equations.has_attractor:
        outputs["attractor"] = Output("attractor", categories=_ATTRACTORS)
        outputs["period"] = Output("period of the cycle", units=equations.units.get("t", ""))
    for name in equations.states:
        meaning, units = equations.meanings.get(name, name), equations.units.get(name, "")
        dims = equations.dims_of(name)
        if equations.has_attractor:
            for prefix, word in SUMMARIES.items():
                outputs[prefix + name] = Output(f"{word} {meaning}", dims=dims, units=units)
        outputs[name] = Output(meaning, dims=("time", *dims), units=units)
    return outputs | terms.declare(equations)


def attractor_outputs(equations: Equations) -> tuple[str, ...]:
    """Return the names of the outputs that describe the attractor of the study's own start."""
    summaries = (prefix + name for name in equations.states for prefix in SUMMARIES)
    return ("attractor", "period", *summaries)


def _attractors(
    traced: TracedEquations, points: StartingPoints, wanted: Set[str]
) -> dict[str, Any]:
    """Follow each point from its start, and describe the attractor that it reaches."""
    system, reached = points.system, points.reached.copy()
    ends = [system.states(end, reached.sign) for end in (reached.low, reached.high)]
    least, greatest, mean = np.minimum(*ends), np.maximum(*ends), reached.mean
    # A state that swings evenly about 0 has a mean of exactly 0, and not the solver's error.
    swing = np.minimum(-least, greatest)
    mean[np.abs(mean) < _MEAN_PRECISION * points.effort.fine_rtol * swing] = 0
    at_rest = (reached.kind == orbits.EQUILIBRIUM)[:, None]
    failures = [reached.kind == kind for kind in _PROBLEMS_OF_ORBITS]
    return {
        "attractor": np.minimum(reached.kind, orbits.IRREGULAR),
        "period": np.where(reached.kind == orbits.CYCLE, reached.period, np.nan),
        **by_state(traced, mean, "mean_", wanted),
        **by_state(traced, np.where(at_rest, mean, least), "min_", wanted),
        **by_state(traced, np.where(at_rest, mean, greatest), "max_", wanted),
        **terms.summaries(traced, system, reached, points.effort, wanted),
        "problem": np.select(failures, list(_PROBLEMS_OF_ORBITS.values()), 0),
    }


OUTPUT_GROUPS = (
    OutputGroup(_declare_states, _attractors),
    OutputGroup(pair.declare, pair.compute),
    OutputGroup(partition.declare, partition.compute, priority=1),
    OutputGroup(every_state.declare, every_state.compute),
    OutputGroup(crowding.declare, crowding.compute),
)
"""Every group, in the order of a store's outputs. That order is recorded, so add at the end."""


@np.errstate(all="ignore")
def solve(
    equations: Equations,
    values: Mapping[str, Any],
    outputs: Set[str],
    species: tuple[str, ...],
    seeds: NDArray[np.uint64] | None,
) -> dict[str, Any]:
    """Return these outputs and `problem`, given the batch's parameters as `values`."""
    traced = written_out(on_meshes(equations, values), species)
    parts = [
        _solve_part(traced, own, outputs, own_seeds)
        for _, own, own_seeds in in_batches(traced, values, seeds)
    ]
    return dict(joined(parts))


def in_batches(
    traced: TracedEquations, values: Mapping[str, Any], seeds: NDArray[np.uint64] | None
) -> Iterator[tuple[slice, Mapping[str, Any], NDArray[np.uint64] | None]]:
    """Cut a batch into parts whose states and constants fit in a bounded memory."""
    equations = traced.equations
    by_point = [*equations.spellings.values(), *(f"initial_{name}" for name in equations.states)]
    count, step = len(values[by_point[-1]]), _MOST_HELD // (traced.size + traced.constant_count)
    step = max(step if traced.in_loops else count, 1)
    for rows in (slice(first, first + step) for first in range(0, max(count, 1), step)):
        own = {**values, **{name: values[name][rows] for name in by_point if count > step}}
        yield rows, own, None if seeds is None else seeds[rows]


def joined(parts: list[Any]) -> Any:
    """Join the arrays that the parts of a batch gave under each name."""
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _solve_part(
    traced: TracedEquations,
    values: Mapping[str, Any],
    outputs: Set[str],
    seeds: NDArray[np.uint64] | None,
) -> dict[str, Any]:
    equations = traced.equations
    points, problem = prepared(traced, values, seeds)
    if equations.series:
        outside = timing.leaves_a_series(traced, points.effort.constants, values["times"], outputs)
        problem[outside] = problems.OUTSIDE_SERIES
    count, results = len(points), {}

    def record(rows: Rows, part: dict[str, Any]) -> None:
        """Enter the outputs of some points. A point keeps the first problem that it meets."""
        problem[rows] = np.where(problem[rows], problem[rows], part["problem"])
        for name in outputs & part.keys():
            if len(rows) == count:
                results[name] = part[name]
                continue
            blank = np.zeros((count, *part[name].shape[1:]), part[name].dtype)
            results.setdefault(name, blank)[rows] = part[name]

    rows = np.flatnonzero(problem == 0)
    valid = points if len(rows) == count else points[rows]
    through_time = terms.with_trajectories(equations)
    if outputs & through_time:
        for some, part in _trajectories(traced, valid, values, outputs):
            record(rows[some], part)
    long_run = outputs - through_time
    if not long_run:
        return results | {"problem": problem}

    groups = [group for group in OUTPUT_GROUPS if long_run & group.declare(equations).keys()]
    groups.sort(key=lambda group: -group.priority)
    # With no valid point, the outputs must still get their shapes.
    for some, alike in valid.by_structure() if len(rows) else [(rows, valid)]:
        for group in groups:
            record(rows[some], group.compute(traced, alike, outputs))
    problem[rows] = with_brief_pulses(
        problem[rows], valid.system, valid.start, valid.clock, valid.effort
    )
    return results | {"problem": problem}


def prepared(
    traced: TracedEquations, values: Mapping[str, Any], seeds: NDArray[np.uint64] | None
) -> tuple[StartingPoints, NDArray[np.int8]]:
    """Return the batch as points of the traced system, and any problem that shows at the start."""
    equations, system = traced.equations, traced.system
    constants, start = traced.constants_and_start(values)
    # The key of the random stream is a float, which holds 53 of the seed's 64 bits.
    constants[:, -1] = 0 if seeds is None else seeds >> np.uint64(11)
    clock = traced.periods(constants)

    problem = np.zeros(len(start), dtype=np.int8)
    if equations.period:
        if not system.recording.draws:
            problem[~_repeats(system, constants, start, clock)] = problems.NOT_PERIODIC
        is_fraction = system.is_map & (clock % 1 != 0)
        problem[~(clock > 0) | np.isinf(clock) | is_fraction] = problems.BAD_PERIOD
    if equations.events:
        of_events = timing.event_problems(traced, constants, clock)
        problem = np.where(of_events, of_events, problem)
    problem[unheld_frequencies(system, constants, start)] = problems.REPELLING_FREQUENCIES
    rates = rates_at(system, constants, np.arange(len(start)), start, 0.0)
    problem[(problem == 0) & ~(np.abs(rates) < _VAST).all(axis=1)] = problems.NOT_A_NUMBER
    if equations.has_start_time:
        began = constants[:, traced.parameters[START_TIME].start]
        late = began > values["times"][0] if "times" in values else False
        problem[late | (system.is_map & (began % 1 != 0))] = problems.BAD_START_TIME

    effort = Effort(constants, values["rtol"], values["run_length"])
    return StartingPoints(system, effort, start, clock), problem


def _repeats(system: System, constants: Floats, start: Floats, period: Floats) -> Flags:
    """Mark the points whose rates are the same one `period` later, as far as a few tries show."""
    which, repeats = np.arange(len(start)), np.ones(len(start), dtype=bool)
    # A state of 0 could hide the forcing.
    x = np.where(start == 0, DEFAULT_START, start)
    for phase in _PHASES:
        t = np.floor(phase * period) if system.is_map else phase * period
        now, later, at_zero = (
            rates_at(system, constants, which, x, time) for time in (t, t + period, 0 * t)
        )
        allowed = _PERIODIC * (np.abs(now) + np.abs(at_zero))
        repeats &= ~(np.abs(now - later) > allowed).any(axis=1)
    return repeats


def _trajectories(
    traced: TracedEquations, points: StartingPoints, values: Mapping[str, Any], wanted: Set[str]
) -> Iterator[tuple[Rows, dict[str, Any]]]:
    """Yield the rows of the points that share each `start_time`, and their states through time."""
    groups = [(np.arange(len(points)), 0.0)]
    if traced.equations.has_start_time and len(points):
        began = points.effort.constants[:, traced.parameters[START_TIME]]
        first, group_of = distinct(began)
        groups = [(np.flatnonzero(group_of == k), began[row, 0]) for k, row in enumerate(first)]
    for rows, start_time in groups:
        part = points if len(groups) == 1 else points[rows]
        times = np.array(values["times"], dtype=float) - start_time
        x, problem = trajectories(
            part.system, part.start, part.clock, part.effort, times, values["atol"]
        )
        watched = terms.through_time(traced, part.effort.constants, x, times, wanted)
        yield rows, by_state(traced, x, "", wanted) | watched | {"problem": problem}


def by_state(
    traced: TracedEquations, x: Floats, prefix: str, wanted: Set[str]
) -> dict[str, Floats]:
    """Split an array with the flat states on its last axis into outputs named prefix + state."""
    parts = traced.split(x, traced.states)
    return {prefix + name: part for name, part in parts.items() if prefix + name in wanted}
